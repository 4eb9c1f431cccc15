"""From a belief to remaining life, under a stated future use."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from datetime import timedelta
from functools import partial

import numpy as np
import pandas as pd

from bayes_iohmm.data.fleet import Schema
from bayes_iohmm.data.time.parsing import MICROSECONDS
from bayes_iohmm.errors import InputError
from bayes_iohmm.model.kernels.passage import FirstPassage, Life
from bayes_iohmm.model.use import Habits, Use
from bayes_iohmm.prognosis.mixture import Mixture
from bayes_iohmm.prognosis.walk import Moment

Future = str | Sequence[str] | Mapping[str, float] | None
Duration = float | timedelta

SO_FAR = "so-far"
_FARTHEST = 100  # times the longest training life; a quantile beyond it is given as infinite
_SPENT = 1e-4  # of the least survival that is asked for: a member's own then counts as 0
_AGE_PART = 0.6  # of that least survival, left to age alone on the first try. The chains get the rest.


class Forecaster:
    """Turns what is believed of a unit at one row into its remaining life.

    Calling it with a `Moment` gives one row of `Fit.predict`, whose arguments it takes.
    """

    columns = ("rul_mean", "rul_median", "rul_lower", "rul_upper", "p_fail", "horizon", "stage")

    def __init__(
        self,
        mixture: Mixture,
        *,
        level: float = 0.95,
        cap: Duration | None = None,
        horizon: Duration | None = None,
        future: Future = None,
    ) -> None:
        schema = mixture.schema
        cap, horizon = in_time_unit("cap", cap, schema), in_time_unit("horizon", horizon, schema)
        check_forecast(schema, level=level, cap=cap, horizon=horizon, future=future)
        self.mixture, self.level, self.cap, self.step = mixture, level, cap, schema.step
        self.horizon = (
            float(f"{max(0.1 * mixture.typical_life, 1) * self.step:.1g}") if horizon is None else horizon
        )
        self._farthest = _FARTHEST * max(mixture.longest_life, 100)
        self._passages = [FirstPassage(chain.parameters) for chain in mixture.chains]
        self._weights = np.array([*(chain.weight for chain in mixture.chains), mixture.age_only_weight])
        self._use = _use_rule(future, schema, mixture.habits)

    def life(self, moment: Moment, *, at_least: int = 0, down_to: float) -> Life:
        """Mix the members' survival curves and mean lives, in steps.

        The curve has at least `at_least` steps, and goes on until it has fallen to `down_to`.
        """
        use, needed = self._use(moment.action, moment.action_counts), min(at_least, self._farthest + 1)
        members = [
            partial(own.life, belief, use)
            for own, belief in zip(self._passages, moment.beliefs, strict=False)
        ]
        if self.mixture.age_only:
            members.append(partial(self.mixture.age_only.life, moment.age))
        # The heaviest shows how far to go. Only another with a far longer tail makes all go further.
        first = members[0](
            at_least=needed,
            down_to=down_to / (1 + 3 * (1 - self._weights[0]) * (down_to < 1)),
            at_most=self._farthest,
        )
        steps = max(len(first.survival), self._reach_by_age(moment.age, down_to))
        lives, weights, spent = [first] * len(members), self._weights[: len(members)], _SPENT * down_to
        while len(members) > 1:
            for index, member in enumerate(members):
                known = lives[index].survival
                if (index and lives[index] is first) or (len(known) < steps and known[-1] > spent):
                    lives[index] = member(at_least=needed, down_to=spent, at_most=steps)
            survival = np.zeros(steps)
            for weight, life in zip(weights, lives, strict=True):
                survival[: len(life.survival)] += weight * life.survival[:steps]
            if survival[-1] <= down_to or steps >= self._farthest:
                return Life(survival, float(weights @ [life.mean for life in lives]))
            steps = min(3 * steps, self._farthest)
        return first

    def _reach_by_age(self, age: int, down_to: float) -> int:
        """The steps in which age alone's share falls well below `down_to`. Its tail is often the longest."""
        if not self.mixture.age_only or self._weights[-1] <= down_to:
            return 0
        level = _AGE_PART * down_to / self._weights[-1]
        life = self.mixture.age_only.life(age, down_to=level, at_most=self._farthest)
        return int(min(life.quantile(1 - level), self._farthest))

    def stage_probs(self, moment: Moment) -> np.ndarray:
        """The probability of each stage of the heaviest chain."""
        draws = self.mixture.chains[0].parameters.draws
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
        chance = min(max(1 - float(life.survival[horizon]), 0.0), 1.0)
        return *(count * self.step for count in steps), chance, self.horizon, stage


def in_time_unit(name: str, value: Duration | None, schema: Schema) -> float | None:
    """Check the argument called `name`, and turn a duration into a number in the schema's unit of time."""
    if value is None:
        return None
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
    actions, mix = [schema.actions.index(name) for name in names], np.zeros(len(schema.actions))
    if not isinstance(future, Mapping):
        mix[actions[-1]] = 1.0
        return Use(actions[:-1], mix)
    mix[actions] = list(future.values())
    if not (mix.min() >= 0 and 0 < mix.sum() < math.inf):
        raise InputError(f"The future use is {dict(future)}. Give shares of 0 or more, not all 0.")
    return Use([], mix / mix.sum())
