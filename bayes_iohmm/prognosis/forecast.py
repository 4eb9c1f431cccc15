"""From a belief to remaining life, under a stated future use."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from datetime import timedelta
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayes_iohmm.common.errors import InputError
from bayes_iohmm.common.spacing import allocate_by_weight
from bayes_iohmm.data.fleet import Fleet
from bayes_iohmm.data.schema import Schema
from bayes_iohmm.data.time.parsing import MICROSECONDS
from bayes_iohmm.data.time.step_size import read_duration
from bayes_iohmm.model.kernels.passage import FirstPassage
from bayes_iohmm.model.kernels.simd import LANES
from bayes_iohmm.model.parameters import Parameters
from bayes_iohmm.model.remaining_life import RemainingLife, mixture
from bayes_iohmm.model.use import Habits, Use
from bayes_iohmm.prognosis.answers import NOTES, ask_at, notes_at
from bayes_iohmm.prognosis.follower import Moment, Uncertainty
from bayes_iohmm.prognosis.pool import life_from, spaced_horizons
from bayes_iohmm.prognosis.stack import Stack

Future = str | Sequence[str] | Mapping[str, float] | None
Duration = float | timedelta | str

SO_FAR = "so-far"
_FARTHEST = 100  # times the longest training life; a quantile beyond it is given as infinite
_ROUGHLY = np.array([0.5, 1, 2])
_NO_DOUBT = Uncertainty()


class World(NamedTuple):
    """One draw of one chain, taken for the truth."""

    chain: int
    draw: int
    passage: FirstPassage


class Forecaster:
    """Turns what is believed of a unit at one row into its remaining life.

    Calling it with a `Moment` gives one row of `Fit.predict`, whose arguments it takes. `models` may give
    other draws for each chain, such as fewer for a quicker answer.
    """

    columns = ("rul_mean", "rul_median", "rul_lower", "rul_upper", "p_fail", "horizon", "stage")

    def __init__(
        self,
        stack: Stack,
        *,
        level: float = 0.95,
        cap: Duration | None = None,
        horizon: Duration | None = None,
        future: Future = None,
        models: Sequence[Parameters] | None = None,
    ) -> None:
        schema = stack.schema
        cap, horizon = in_time_unit("cap", cap, schema), in_time_unit("horizon", horizon, schema)
        check_forecast(schema, level=level, cap=cap, horizon=horizon, future=future)
        self.level = level
        self.cap = cap
        self.step = schema.step
        self.horizon = default_horizon(stack) if horizon is None else horizon
        self.trackers = stack.trackers(models)
        self._stack = stack
        self._passages = [FirstPassage(tracker.parameters) for tracker in self.trackers]
        self._judge = stack.judge
        self._farthest = _FARTHEST * max(stack.longest_life, 100)
        self._horizons = spaced_horizons(self._farthest)
        self._use = _use_rule(future, schema, stack.heaviest.gem.habits)

    def ask(self, fleet: Fleet, rows: np.ndarray, question: Callable[[Forecaster, Moment], Any]) -> list[Any]:
        """Follow the fleet, and put a question to this forecaster at each of the rows, which rise."""
        return ask_at(self.trackers, fleet, rows, partial(question, self), self._judge)

    def answers(self, fleet: Fleet, rows: np.ndarray) -> pd.DataFrame:
        """The forecast and the notes at each of the rows, for `answer_table`."""
        return pd.DataFrame(self.ask(fleet, rows, Forecaster._with_notes), columns=[*self.columns, NOTES])

    def _with_notes(self, moment: Moment) -> tuple[Any, ...]:
        return *self(moment), notes_at(moment)

    def life(
        self, moment: Moment, *, at_least: int = 0, down_to: float = 1.0, use: Use | None = None
    ) -> RemainingLife:
        """Forecast `at_least` so many steps, and more until survival is `down_to` that.

        It mixes the forecasts under each reading of the records, and damage is a competing risk.
        """
        uncertainty = moment.uncertainty or _NO_DOUBT
        risks = uncertainty.damage_probs, uncertainty.damage_hazards
        if not uncertainty.alternatives and moment.pace == 1:
            return self._pooled(moment, at_least, down_to, use).with_risks(*risks)
        readings = [(one.weight, one.moment) for one in uncertainty.alternatives]
        readings.insert(0, (1 - sum(weight for weight, _ in readings), moment))
        # No history shows how a unit at another pace goes on, so that is known only roughly.
        paces = [one.pace * (_ROUGHLY if one.pace != 1 else np.ones(1)) for _, one in readings]
        steps = max(
            len(self._pooled(one, math.ceil(at_least * some.min()), down_to, use).survival) / some.min()
            for (_, one), some in zip(readings, paces, strict=True)
        )
        lives = list[RemainingLife]()
        weights = list[float]()
        for (weight, one), some in zip(readings, paces, strict=True):
            life = self._pooled(one, math.ceil(steps * some.max()), 1.0, use)
            lives += map(life.at_pace, some)
            weights += [weight / len(some)] * len(some)
        return mixture(lives, np.array(weights), math.ceil(steps)).with_risks(*risks)

    def _pooled(self, moment: Moment, at_least: int, down_to: float, use: Use | None) -> RemainingLife:
        """Pool the models' curves, in steps of wear."""
        use = use or self._use(moment.action, moment.action_counts)
        needed = min(at_least, self._farthest + 1)
        if self._stack.pool.is_lone:  # it is followed step by step, which is exact
            passage = self._passages[0]
            belief = moment.beliefs[0]
            return passage.life(belief, use, at_least=needed, down_to=down_to, at_most=self._farthest)
        pairs = zip(self._passages, moment.beliefs, strict=False)
        horizons = self._horizons
        by_chain = np.array([passage.chances(belief, use, horizons) for passage, belief in pairs])
        chances = self._stack.pooled_at(by_chain, moment, use.wear(self._stack.speeds, horizons + 1))
        return life_from(chances, horizons, needed, down_to)

    def fails_within(self, moment: Moment, horizons: np.ndarray) -> np.ndarray:
        """The chance of failing within each of these numbers of steps, which rise."""
        return self.life(moment, at_least=int(horizons[-1]) + 1).fails_within(horizons)

    def worlds(self, count: int) -> list[World]:
        """So many equally likely worlds. Only the chains have any."""
        turns = allocate_by_weight([weight + 1e-12 for weight, _, _ in self._stack.chains], count)
        counts = Counter(chain for chain, _ in turns)
        worlds = []
        for chain, turn in turns:
            draws = self.trackers[chain].parameters
            draw = int((turn + 0.5) / counts[chain] * draws.draws)
            worlds.append(World(chain, draw, FirstPassage(draws.take([draw]))))
        return worlds

    def in_world(
        self, chain: int, draw: int, passage: FirstPassage, moment: Moment, steps: int
    ) -> RemainingLife:
        """At least so many steps of the curve in one of the `worlds`."""
        belief = moment.beliefs[chain].take([draw] * LANES, axis=-1)
        use = self._use(moment.action, moment.action_counts)
        steps = min(steps, self._farthest + 1)
        return passage.life(belief, use, at_least=steps, down_to=1.0, at_most=steps)

    def stage_probs(self, moment: Moment) -> np.ndarray:
        """The probability of each stage of the heaviest chain."""
        draws = self.trackers[0].parameters.draws
        return moment.beliefs[0][..., :draws].sum(axis=(0, 2)) / draws

    def __call__(self, moment: Moment) -> tuple[float, ...]:
        tail = (1 - self.level) / 2
        horizon = min(int(self.horizon / self.step + 1e-9), self._farthest)
        cap = math.inf if self.cap is None else self.cap / self.step
        needed = horizon if self.cap is None else max(horizon, min(int(cap), self._farthest))
        life = self.life(moment, at_least=needed + 1, down_to=tail if self.cap is None else 1.0)
        steps = life.capped_mean(cap), *(min(life.quantile(p), cap) for p in (0.5, tail, 1 - tail))
        by_stage = self.stage_probs(moment)
        stage = float(by_stage @ np.arange(1, len(by_stage) + 1))
        chance = float(life.fails_within(horizon))
        return *(count * self.step for count in steps), chance, self.horizon, stage


def default_horizon(stack: Stack) -> float:
    """A round number near a tenth of a typical life, in the unit of time."""
    return float(f"{max(0.1 * stack.typical_life, 1) * stack.schema.step:.1g}")


def in_time_unit(name: str, value: Duration | None, schema: Schema) -> float | None:
    """Check the argument called `name`, and turn a duration or text into a number in the unit of time."""
    if value is None:
        return None
    if isinstance(value, str):
        value = read_duration(name, value)
    if isinstance(value, timedelta | np.timedelta64):
        if not schema.time_unit:
            raise InputError(
                f"{name} is a duration, and the times are plain numbers. Give a number in their unit."
            )
        value = pd.Timedelta(value) / pd.Timedelta(microseconds=MICROSECONDS[schema.time_unit])
    if not isinstance(value, int | float | np.number) or not 0 <= value < math.inf:
        raise InputError(f"{name} is {value}. Give a time of 0 or more, in the unit of the time column.")
    return value


def check_forecast(
    schema: Schema,
    *,
    level: float = 0.95,
    cap: Duration | None = None,
    horizon: Duration | None = None,
    future: Future = None,
) -> None:
    """Refuse bad arguments of a forecast. It needs no fit, so a command can call it first."""
    if not isinstance(level, float | np.floating) or not 0 < level < 1:
        raise InputError(f"level is {level}. Give a probability between 0 and 1, such as 0.95.")
    for name, value in (("cap", cap), ("horizon", horizon)):
        in_time_unit(name, value, schema)
    if future is not None and not _means_so_far(future, schema):
        _stated_use(future, schema)


def _use_rule(future: Future, schema: Schema, habits: Habits) -> Callable[[int, np.ndarray], Use]:
    """Make the function that gives a unit's future use from its last action and its count of each."""
    if future is None:
        return habits.use
    return _as_so_far if _means_so_far(future, schema) else partial(_always, _stated_use(future, schema))


def _means_so_far(future: Future, schema: Schema) -> bool:
    return isinstance(future, str) and future == SO_FAR and SO_FAR not in schema.actions


def _as_so_far(last: int, counts: np.ndarray) -> Use:
    return Use([last], counts / counts.sum())


def _always(use: Use, last: int, counts: np.ndarray) -> Use:
    return use


def _stated_use(future: str | Sequence[str] | Mapping[str, float], schema: Schema) -> Use:
    names = [str(name) for name in ([future] if isinstance(future, str | int | float) else future)]
    unknown = [name for name in names if name not in schema.actions]
    if unknown or not names:
        problem = f"names the unknown action {unknown[0]!r}" if unknown else "is empty"
        raise InputError(f"The future use {problem}. Choose from: {', '.join([*schema.actions, SO_FAR])}.")
    actions = [schema.actions.index(name) for name in names]
    mix = np.zeros(len(schema.actions))
    if not isinstance(future, Mapping):
        mix[actions[-1]] = 1.0
        return Use(actions[:-1], mix, usual=mix)
    mix[actions] = list(future.values())
    if not (mix.min() >= 0 and 0 < mix.sum() < math.inf):
        raise InputError(f"The future use is {dict(future)}. Give shares of 0 or more, not all 0.")
    mix /= mix.sum()
    return Use([], mix, usual=mix)
