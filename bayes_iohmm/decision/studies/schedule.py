"""When work falls due if the advice is followed: a unit's `due_in`, and a fleet's schedule and spares.

Simulated lives show at what share of its remaining life a unit is told to order, by the mean life that it
seemed to have. The forecast gives the remaining life itself, so no unit is due after it is expected to fail.
"""

import math
from functools import cached_property, partial
from numbers import Real
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import ndtr

from bayes_iohmm.common.errors import InputError
from bayes_iohmm.data.fleet import Fleet
from bayes_iohmm.decision.policy.advice import steps_to_wait
from bayes_iohmm.decision.policy.candidates import leading_chains
from bayes_iohmm.decision.policy.problem import new_classes
from bayes_iohmm.decision.policy.stack_policy import Assessment, StackPolicy
from bayes_iohmm.decision.studies.simulator import Log, Strategy, logged_lives
from bayes_iohmm.model.remaining_life import RemainingLife
from bayes_iohmm.model.use import Use
from bayes_iohmm.prognosis.answers import ask_at, chosen_rows
from bayes_iohmm.prognosis.follower import Moment
from bayes_iohmm.prognosis.forecast import Forecaster

PERIODS = 6

_FUTURES = 255  # equally likely, of each unit
_RANKS = (np.arange(_FUTURES) + 0.5) / _FUTURES
_LIFETIMES_AHEAD = 10  # a unit that is due later than this is never due
_LIVES, _FEWEST_LIVES = 400, 40  # that are simulated at a capacity
_MOST_STEPS = 400_000  # in all of them, unless that leaves too few
_GROUPS = 64  # of simulated rows, by their mean remaining life
_TAIL = 0.01  # the survival down to which a forecast is followed
_FLEETS = 2560  # that are simulated
_AT_ONCE = 40
_MOST_SHARED = 0.9  # of the variance in a unit's remaining life
_MOST_PERIODS = 1000
_MOST_LIFETIMES = 100


class _OrderShares(NamedTuple):
    """When simulated units ordered: for each group of rows, its futures from the shortest life on."""

    edges: np.ndarray  # (groups - 1,): between their mean remaining lives
    shares: np.ndarray  # (groups, futures): of the life, after which the order came
    in_time: np.ndarray  # (groups, futures): the part came before the failure


class Timing:
    """When a unit will be told to order, from its forecast and from lives simulated under the advice."""

    def __init__(self, policy: StackPolicy) -> None:
        self.policy = policy
        stack = policy.stack
        self._forecaster = Forecaster(stack, models=[tracker.parameters for tracker in policy.trackers])
        self._oldest = math.ceil(_LIFETIMES_AHEAD * stack.typical_life)
        self._order_shares: dict[tuple[int, int], _OrderShares] = {}
        mixes = policy.problem.mixes
        self._uses = [Use([], mix, usual=mix) for mix in mixes] if len(mixes) > 1 else [None]

    def __call__(self, moment: Moment, found: Assessment, capacity: int) -> tuple[float, float]:
        """`due_in` and `p_fail_before_stop`, for a unit that stays at this capacity."""
        stops = self.policy.problem.stops
        step = self.policy.stack.schema.step
        is_due = found.ruling.replaces[-1]
        if is_due and not stops:
            return 0.0, math.nan
        to_stop = int(stops.steps_until(moment.time)) if stops else 0
        life = self.life(moment, capacity, to_stop)
        before_stop = float(life.fails_within(to_stop - 1)) if to_stop else 0.0
        if is_due:
            return found.steps_to_order * step, before_stop
        orders, failures = self.futures(moment, life, found, capacity)
        due = np.sort(np.minimum(orders, np.maximum(failures - 1, 1)))[_FUTURES // 2]
        return float(due * step if due <= self._oldest else math.inf), before_stop

    def life(self, moment: Moment, capacity: int, at_least: int = 0) -> RemainingLife:
        return self._forecaster.life(moment, at_least=at_least, down_to=_TAIL, use=self._uses[capacity])

    def futures(
        self, moment: Moment, life: RemainingLife, found: Assessment, capacity: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """The steps until the order and until the failure, in each future from the shortest life on.

        The unit stays at this capacity, and is left to fail. An order that never comes is infinite.
        """
        failures = np.searchsorted(-life.survival, _RANKS - 1) + 1.0
        if found.ruling.replaces[-1]:
            return np.full(_FUTURES, float(found.steps_to_order)), failures
        key = self.policy.load_of(moment), capacity
        if key not in self._order_shares:
            self._order_shares[key] = self._learn(*key)
        learnt = self._order_shares[key]
        group = learnt.edges.searchsorted(life.mean)
        # Orders are placed at whole intervals from the coming choice, which is to run on.
        first = found.steps_to_order
        interval = self.policy.problem.interval
        choices = np.rint((learnt.shares[group] * failures - first) / interval)
        last_in_time = (failures - self.policy.problem.lead - 1 - first) // interval
        choices = np.where(learnt.in_time[group], np.minimum(choices, last_in_time), choices)
        return first + interval * np.maximum(choices, 1), failures

    @cached_property
    def new_lives(self) -> tuple[np.ndarray, np.ndarray]:
        """The steps that new units last under the advice, and whether they fail, as (loads, lives)."""
        lasts, fails = [], []
        for load in range(len(self.policy.by_load)):
            log = self._simulated(load, None)
            ends = np.flatnonzero(np.isnan(log.age))
            picked = np.arange(_LIVES) * len(ends) // _LIVES
            lasts.append(np.diff(ends, prepend=-1)[picked] - 1)
            fails.append(log.broken[ends[picked] - 1] == 1)
        return np.array(lasts), np.array(fails)

    def _learn(self, load: int, capacity: int) -> _OrderShares:
        log = self._simulated(load, capacity)
        ends = np.isnan(log.age)
        failures = _steps_to_next(ends)
        orders = _steps_to_next(log.ordered == 1)
        orders = np.where(orders < failures, orders, np.inf)
        running = np.flatnonzero(~ends & (orders > 0))
        if not len(running):  # the chains alone would order at once
            return _OrderShares(np.empty(0), np.zeros((1, _FUTURES)), np.zeros((1, _FUTURES), dtype=bool))
        running = running[np.argsort(log.remaining[running], kind="stable")]
        groups = np.array_split(running, max(min(_GROUPS, len(running) // _FUTURES), 1))
        by_life = (group[np.argsort(failures[group], kind="stable")] for group in groups)
        picked = np.array([group[(_RANKS * len(group)).astype(int)] for group in by_life])
        edges = log.remaining[[group[0] for group in groups[1:]]]
        in_time = orders[picked] + self.policy.problem.lead < failures[picked]
        return _OrderShares(edges, orders[picked] / failures[picked], in_time)

    def _simulated(self, load: int, capacity: int | None) -> Log:
        """Lives in each chain's own world. At a given capacity they run on to failure."""
        stack = self.policy.stack
        logs = []
        steps = min(_LIVES * stack.typical_life, max(_MOST_STEPS, _FEWEST_LIVES * stack.typical_life))
        for place, share in leading_chains(stack).items():
            solved = self.policy.by_load[load][place]
            strategy = Strategy.of(solved)._replace(age=self._oldest)
            if capacity is not None:
                strategy = strategy._replace(capacity=capacity, waiting=capacity, only_logs=True)
            logs.append(logged_lives(solved, solved.model, strategy, math.ceil(share * steps), [3, place]))
        return Log(*np.hstack(logs))


def _steps_to_next(marked: np.ndarray) -> np.ndarray:
    """From each row to the first marked one that is not before it, or else to the end."""
    rows = np.arange(len(marked))
    return np.minimum.accumulate(np.where(marked, rows, len(rows))[::-1])[::-1] - rows


class _Endings(NamedTuple):
    """How a present life may end, from its shortest future to its longest."""

    steps: np.ndarray  # (futures,)
    failed: np.ndarray  # (futures,)
    variance: float  # of the log of its remaining life
    load: int
    to_stop: int  # steps


def schedule_of(
    timing: Timing, fleet: Fleet, period: float, periods: int, level: float, seed: int
) -> pd.DataFrame:
    """The table of `Plan.schedule`."""
    problem = timing.policy.problem
    step = fleet.schema.step
    _check(period, periods, level, longest_span(timing.policy.stack.typical_life) * step)
    length = max(math.floor(period / step + 1e-9), 1)
    counts = _fleet_counts(timing, fleet, length, periods, seed)
    counts = np.concatenate([counts, counts.sum(axis=1, keepdims=True)], axis=1)
    spend = counts @ [problem.preventive, problem.corrective]

    edges = np.arange(periods + 1) * length * step
    table = {"start": np.append(edges[:-1], 0), "end": np.append(edges[1:], edges[-1])}
    figures = {"replacements": counts[..., 0], "failures": counts[..., 1], "parts": counts.sum(axis=-1)}
    for name, values in (figures | {"spend": spend}).items():
        lower, upper = np.quantile(values, [(1 - level) / 2, (1 + level) / 2], axis=0, method="inverted_cdf")
        table |= {name: values.mean(axis=0), f"{name}_lower": lower, f"{name}_upper": upper}
    return pd.DataFrame(table, index=pd.Index([*range(1, periods + 1), "all"], name="period"))


def spares_for(timing: Timing, fleet: Fleet, service_level: float, seed: int) -> int:
    """The number of failures within the lead time that is not exceeded with this chance."""
    check_service_level(service_level)
    if not (lead := timing.policy.problem.lead):
        return 0
    failures = _fleet_counts(timing, fleet, lead + 1, 1, seed)[..., 1]
    return int(np.quantile(failures, service_level, method="inverted_cdf"))


def check_service_level(service_level: float) -> None:
    if not isinstance(service_level, Real) or not 0 < service_level < 1:
        raise InputError(f"service_level is {service_level!r}. Give a chance between 0 and 1, such as 0.95.")


def _fleet_counts(timing: Timing, fleet: Fleet, length: int, periods: int, seed: int) -> np.ndarray:
    """Count replacements and failures in periods of so many steps, as (fleets, periods, 2).

    All units of a fleet share one error in the length of life, through a Gaussian copula.
    """
    policy = timing.policy
    rng = np.random.default_rng(seed)
    counts = np.zeros((_FLEETS, periods, 2))
    running = fleet.take(np.flatnonzero(fleet.in_service))
    if not len(running):
        return counts
    rows = chosen_rows(running, every_row=False)
    records = running.as_recorded
    on_order = dict(zip(rows.tolist(), records.steps_on_order(records.offsets[1:] - 1), strict=True))
    found = ask_at(policy.trackers, running, rows, partial(_endings, timing, on_order), policy.stack.judge)
    steps, breaks, variances, loads, to_stops = map(np.array, zip(*found, strict=True))
    life_sd = _log_life_sd(policy)
    interval = policy.problem.interval
    shared = np.minimum(life_sd**2 / np.maximum(variances, 1e-12), _MOST_SHARED)
    lasts, fails = timing.new_lives

    for first in range(0, _FLEETS, _AT_ONCE):
        fleets, units = np.divmod(np.arange(_AT_ONCE * len(running)), len(running))
        errors = rng.standard_normal(_AT_ONCE)
        own_errors = rng.standard_normal(len(units))
        scores = shared[units] ** 0.5 * errors[fleets] + (1 - shared[units]) ** 0.5 * own_errors
        futures = np.minimum(ndtr(scores) * _FUTURES, _FUTURES - 1).astype(int)
        times, failed = steps[units, futures], breaks[units, futures]
        while (within := times < length * periods).any():
            fleets, units, times, failed = fleets[within], units[within], times[within], failed[within]
            np.add.at(counts, (first + fleets, (times // length).astype(int), failed.astype(int)), 1)
            lives = loads[units], rng.integers(lasts.shape[1], size=len(units))
            ends = times + 1 + lasts[lives] * np.exp(life_sd * errors[fleets])
            failed = fails[lives]
            to_stop = to_stops[units]
            stops = np.maximum(np.rint((ends - to_stop) / interval), (times - to_stop) // interval + 1)
            times = np.where(failed, np.rint(ends), to_stop + interval * stops)
    return counts


def longest_span(typical_life: float) -> float:
    """The most steps that all the periods together may cover."""
    return _MOST_LIFETIMES * typical_life


def _check(period: float, periods: int, level: float, span: float) -> None:
    if not isinstance(periods, int | np.integer) or not 1 <= periods <= _MOST_PERIODS:
        raise InputError(f"periods is {periods!r}. Give a whole number from 1 to {_MOST_PERIODS:,}.")
    if not isinstance(level, Real) or not 0 < level < 1:
        raise InputError(f"level is {level!r}. Give a probability between 0 and 1, such as 0.95.")
    if not isinstance(period, Real) or not 0 < period <= span / periods:
        raise InputError(
            f"period is {period!r}. Give a number above 0 and at most {span / periods:,.6g}, "
            "in the unit of remaining life."
        )


def _endings(timing: Timing, on_order: dict[int, float], moment: Moment) -> _Endings:
    """`on_order` has the steps since a part was ordered at each row, or NaN."""
    policy = timing.policy
    problem = timing.policy.problem
    found = policy.assess(moment)
    is_waiting = not math.isnan(on_order[moment.row])
    capacity = problem.waiting if is_waiting else found.capacity
    orders, failures = timing.futures(moment, timing.life(moment, capacity), found, capacity)
    parts = steps_to_wait(problem, on_order[moment.row], moment.time) if is_waiting else orders + problem.lead
    to_stop = int(problem.stops.steps_until(moment.time)) if problem.stops else 0
    spread = float(np.log(failures).var())
    return _Endings(np.minimum(parts, failures), failures <= parts, spread, policy.load_of(moment), to_stop)


def _log_life_sd(policy: StackPolicy) -> float:
    """The standard deviation of the log of a new unit's mean life, over all the chains' draws."""
    logs, weights = [], []
    for (problem, policies), (weight, _, _) in zip(policy.by_load[0], policy.stack.chains, strict=True):
        for draw in range(len(policies) - 1):
            model = policies.models.take([draw])
            logs.append(np.log1p(problem.mean_remaining(model)[..., 0] @ new_classes(model)).mean())
            weights.append((weight + 1e-12) / (len(policies) - 1))
    return float(np.cov(logs, aweights=weights, bias=True) ** 0.5)
