"""Whether the plant still behaves as its histories did: in its failures, its pace of wear and its readings.

Each comparison is a sequential test on every row since the fit, so it needs no memory of earlier looks.
The histories were few, so each null hypothesis allows for what so few lives might not have shown.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri

from bayes_iohmm.common.spacing import evenly_spaced
from bayes_iohmm.data.doubts import MAY_BE_DAMAGE, Doubt
from bayes_iohmm.data.fleet import Fleet, rows_of
from bayes_iohmm.data.formats.cells import counted, listed
from bayes_iohmm.data.present import starts_again
from bayes_iohmm.data.time.column import ticks
from bayes_iohmm.data.time.parsing import MICROSECONDS
from bayes_iohmm.data.time.step_size import step_in_ticks
from bayes_iohmm.features.evidence import Evidence
from bayes_iohmm.features.survival import LogNormal, true_ages
from bayes_iohmm.inference.iohmm import PointFit
from bayes_iohmm.model.kernels.likelihood import filtered_means
from bayes_iohmm.prognosis.answers import places
from bayes_iohmm.prognosis.fitted import Fit
from bayes_iohmm.prognosis.members.chain import Chain

USUAL, FAST, SLOW = PACES = range(3)

_NOT_NEW = 0.02  # the prior chance that a life's first row finds it worn. It must not pass for fast wear.
_TINY = 1e-100

ENDED = ("failed", "replaced")


class Paces(NamedTuple):
    likelihoods: np.ndarray  # (rows, paces): of the life up to each row, and of its failure at the last
    hazards: np.ndarray  # (rows,): the chance of failing right after each row, at the usual pace


def filter_paces(point: PointFit, evidence: Evidence) -> Paces:
    """Filter under one chain that has each wear class at each pace.

    The paces are equally likely at first, so their filtered probabilities are as their likelihoods.
    """
    initial, moves, *emissions = point.iohmm.expand(point.estimate)
    initial = (1 - _NOT_NEW) * initial + _NOT_NEW * initial.mean(axis=1, keepdims=True)
    moves = np.concatenate(at_each_pace(moves), axis=1)
    has_pace = np.eye(len(PACES)).repeat(len(initial), axis=1)[..., None]  # [pace, class, 1]
    fails = moves[:, None, ..., -1] * has_pace
    probes = np.concatenate([np.broadcast_to(has_pace, fails.shape), fails], axis=1)

    whole, seen = evidence.from_new(point.health_index.unseen_mix)
    data = point.observe(replace(whole, unseen=None))
    if point.iohmm.attributes:
        data = data._replace(class_ratios=np.tile(data.class_ratios, len(PACES)))
    means = filtered_means(data, probes, np.tile(initial, (len(PACES), 1)) / len(PACES), moves, *emissions)
    likelihoods, failing = np.hsplit(np.maximum(means[seen], 0.0), 2)
    hazards = failing[:, USUAL] / (likelihoods[:, USUAL] + _TINY)
    failures = evidence.offsets[1:][evidence.failed] - 1
    likelihoods[failures] = failing[failures]
    return Paces(likelihoods + _TINY, hazards)


def at_each_pace(moves: np.ndarray) -> list[np.ndarray]:
    """The moves as they are, taken twice in a step, and taken in half of the steps."""
    stages = moves.shape[-2]
    jumps = moves.shape[-1] - 1
    usual = np.zeros((*moves.shape[:-1], 2 * jumps))
    usual[..., :jumps] = moves[..., :-1]
    usual[..., -1] = moves[..., -1]
    fast = np.zeros_like(usual)
    fast[..., -1] = moves[..., -1]
    for jump in range(min(jumps, stages)):
        both = moves[..., : stages - jump, jump, None] * moves[..., jump:, :]
        fast[..., : stages - jump, jump : jump + jumps] += both[..., :-1]
        fast[..., : stages - jump, -1] += both[..., -1]
    slow = usual / 2
    slow[..., 0] += 0.5
    return [usual, fast, slow]


class SinceFit(NamedTuple):
    is_new: np.ndarray  # (rows,): whether the unit outlasted this row is known now, and was not at the fit
    steps: np.ndarray  # (rows,): the time since the fit, in whole steps


def restarts(lives: Fleet) -> np.ndarray:
    """How often its unit's time had started again by each life. On a calendar it never does."""
    return pd.Series(np.append(False, starts_again(lives))).groupby(list(lives.units)).cumsum().to_numpy()


def last_rows(fleet: Fleet) -> pd.DataFrame:
    """Each `unit`'s last `time` in ticks, `restarts` and `status`. Kept at a fit, it tells what is new."""
    records = fleet.as_recorded
    table = places(records, records.offsets[1:] - 1)
    table["time"] = ticks(pd.Index(table["time"]))
    table["restarts"] = restarts(fleet)
    table["status"] = np.select([fleet.failed, fleet.replaced], ENDED, "running")
    return table[fleet.latest].reset_index(drop=True)


def since_fit(lives: Fleet, at_fit: pd.DataFrame) -> SinceFit:
    """Place each row against the `last_rows` at the fit.

    Without dates, each unit may have a clock of its own, so all rows of a unit that has joined since are new.
    """
    life = lives.life_of_row
    is_dated = pd.Index(lives.times).dtype.kind == "M"
    times = ticks(pd.Index(lives.times))
    known = at_fit.sort_values(["restarts", "time"], kind="stable").drop_duplicates("unit", keep="last")
    latest = known["time"].max()
    marks = known.set_index("unit").reindex(list(lives.units))
    joined = marks["time"].isna().to_numpy()
    mark = marks["time"].fillna(latest if is_dated else -np.inf).to_numpy()[life]
    was_running = ~(marks["status"].isin(ENDED).to_numpy() | joined)[life]
    new_restarts = (restarts(lives) - marks["restarts"].fillna(0).to_numpy())[life]
    is_new = np.where(new_restarts, new_restarts > 0, (times > mark) | ((times == mark) & was_running))

    rows = np.arange(len(times))
    last_heard = np.maximum.reduceat(rows * lives.recorded, lives.offsets[:-1])
    is_new &= ~lives.in_service[life] | (rows < last_heard[life])

    steps = (times - latest) / step_in_ticks(lives.schema)
    if not is_dated:
        unit = pd.Index(lives.units).factorize()[0][life]
        by_unit = pd.DataFrame({"is_new": is_new, "steps": steps}).groupby(unit)
        steps = by_unit["is_new"].cumsum() + joined[life] * by_unit["steps"].transform("first").clip(lower=0)
    return SinceFit(is_new, np.rint(np.asarray(steps)).astype(np.int64))


_YEARS = 10  # between false alarms, at the least
_FAILURES_SHARE = 0.3  # of the false alarms. The shares of all the tests add up to 1 (Bonferroni).
_READINGS_SHARE = 0.2

# The changes that are looked for:
_BATCH = 0.5  # the share of new parts that fail at half their life, with no sign of it
_SUDDEN_RATE = 2.0  # further failures in a typical life, at any age
_ODD_SHARE = 0.7  # of the lives, that wear twice or half as fast
_SHIFT_RATE = 2.0  # times that a sensor goes off in a typical life

_OFF = (Doubt.OUTSIDE, Doubt.STEP, *MAY_BE_DAMAGE)  # a frozen sensor says nothing of the histories
_LASTING = 3  # rows, that make a sensor off and not a glitch
_CLEAR = 3.0  # a likelihood ratio at which a life is counted as having the other pace
_MOSTLY_READ = 0.9  # a life with more gaps may have stood idle in them, and so only look slow
_MOST_HISTORIES = 200  # that are filtered again at each update
_START = 0.1  # of a typical life: the rows that show how it began, and the time between cohorts


class _PaceTest(NamedTuple):
    pace: int
    words: str
    confidence: float  # that another pace is no error of the fit
    share: float  # of the false alarms


_PACE_TESTS = (
    _PaceTest(FAST, "faster", confidence=0.975, share=0.45),
    _PaceTest(SLOW, "more slowly", confidence=0.9999, share=0.05),  # it breaks nothing, so it can wait
)


@dataclass(frozen=True, eq=False)
class Drift:
    """The lives of a record, beside a fit's histories."""

    fit: Fit
    lives: Fleet
    since: SinceFit

    @classmethod
    def of(cls, fit: Fit, lives: Fleet, since: SinceFit) -> Drift:
        """Keep the lives that ran since the fit, and the one before each."""
        kept = np.logical_or.reduceat(since.is_new, lives.offsets[:-1])
        kept = kept | np.roll(kept, -1) | lives.latest
        rows = kept[lives.life_of_row]
        return cls(fit, lives.take(np.flatnonzero(kept)), SinceFit(since.is_new[rows], since.steps[rows]))

    @property
    def failures(self) -> int:
        return int(self._fails[self.since.is_new].sum())

    @property
    def expected(self) -> float:
        """The sum of each row's chance of ending in failure, given the readings up to it."""
        return float(self._paces.hazards[self.since.is_new].sum())

    @property
    def findings(self) -> list[str]:
        """A sentence with both counts for each way in which the plant has left its histories."""
        if not self.since.is_new.any():
            return []
        return [*self._sudden_failures(), *self._odd_pace(), *self._shifted_readings()]

    def _sudden_failures(self) -> Iterator[str]:
        hazards = self._paces.hazards
        centre, spread, _ = self._lifetime
        # Jeffreys' estimate of a rate that none of the histories showed is the least that is believed.
        usual = np.maximum(-np.log1p(-hazards.clip(max=1 - 1e-9)), self._per_step(0.5 / self._training_count))
        ages = true_ages(self.lives) + np.array([[0.5], [1.5]])
        survival = np.log1p(-_BATCH * ndtr((np.log(2 * ages) - centre) / spread))
        further = (survival[0] - survival[1], self._per_step(_SUDDEN_RATE))
        tests = [log_ratios(self._fails, usual, usual + hazard) for hazard in further]
        if (rows := self._changed_rows(tests, _FAILURES_SHARE)) is None:
            return
        text = f"Parts fail sooner than forecast. {self._failure_counts}"
        rows &= hazards < self._per_step(1.0)
        if 0 < (sudden := self._fails[rows].sum()) < self.failures:
            expected = _approximate(hazards[rows].sum())
            text += f" Lately {sudden:,} came while the risk was low, where {expected} were expected."
        yield text

    def _odd_pace(self) -> Iterator[str]:
        lives = self.lives
        read = pd.Series(~np.isnan(lives.readings).all(axis=1)).groupby(lives.life_of_row).transform("mean")
        is_new, steps = self.since
        starts = pd.Series(steps).where(is_new).groupby(lives.life_of_row).transform("min").to_numpy()[is_new]
        cohorts = (starts // self._start_rows).astype(np.int64)
        for pace, words, confidence, share in _PACE_TESTS:
            ratios = self._pace_ratios(pace, confidence) * (pace == FAST or read.to_numpy() >= _MOSTLY_READ)
            bound = self._bound(share) / self._start_rows
            if (first := changed_cohort(cohorts, steps[is_new], ratios[is_new], bound)) is None:
                continue
            among = np.unique(lives.life_of_row[is_new][cohorts >= first])
            found = _has_pace(self._paces, self._evidence, pace)[among].sum()
            before = _has_pace(self._history_paces, self._histories, pace)
            expected = len(among) * (before.sum() + 0.5) / (len(before) + 1)
            yield (
                f"Parts wear {words} than in the histories: clearly so in {found:,} of {len(among):,} recent "
                f"lives, where {_approximate(expected)} were expected. {self._failure_counts}"
            )

    def _pace_ratios(self, pace: int, confidence: float) -> np.ndarray:
        """Each row's log-likelihood ratio, if many of the lives have that pace.

        If the fit has the log of the pace wrong by d, a life's ratio raised to the power 1 - 2 d / log 2
        still has a mean of at most 1, as far as lives are log-normal. The chain may also misjudge the pace of
        all lives at some age. So a ratio is divided by the histories' mean at its age, where that is over 1.
        """
        failures = max(self.fit.gem.evidence.lifetimes.failed.sum(), 1)
        error = ndtri(confidence) * self._lifetime.spread / math.sqrt(failures)
        power = max(1 - 2 * error / math.log(2), 0.0)
        base_rate = 1 / (self._training_count + 1)  # the chance that a life outdoes all of the histories

        def ratios(paces: Paces) -> np.ndarray:
            excess = (paces.likelihoods[:, pace] / paces.likelihoods[:, USUAL]) ** power - 1
            return (1 + _ODD_SHARE * excess) / (1 + base_rate * excess)

        ages = self.lives.ages
        means = mean_by_age(ratios(self._history_paces), self._histories.offsets)
        logs = np.log(ratios(self._paces) / means.take(ages, mode="clip").clip(min=1))
        return _increments(logs, ages)

    def _shifted_readings(self) -> Iterator[str]:
        # The rule of three: a rate that the histories could have had without showing it, with a chance of 5%.
        usual = 3 / self._training_count
        signs = dict([*self._sensors_off(), *self._odd_starts()])
        for words, (events, exposure) in signs.items():
            ratios = log_ratios(events, usual * exposure, (usual + _SHIFT_RATE) * exposure)
            if (rows := self._changed_rows([ratios], _READINGS_SHARE / len(signs))) is not None:
                units = dict.fromkeys(self.lives.units[i] for i in self.lives.life_of_row[rows & events])
                expected = -np.expm1(-usual * exposure[rows]).sum()
                yield (
                    f"The readings differ from the histories: {words} in {counted(len(units), 'unit')} "
                    f"({listed(list(units), 5)}), where at most {_approximate(expected)} were expected."
                )

    def _sensors_off(self) -> Iterator[tuple[str, tuple[np.ndarray, np.ndarray]]]:
        """For each sensor, the rows at which it goes off, and the share of a life that each is at risk."""
        records = self.lives.as_recorded
        life = self.lives.life_of_row
        for column, sensor in enumerate(self.lives.schema.sensors):
            marks = np.zeros(len(life), dtype=bool)
            if records.doubts is not None:
                marks = np.isin(records.doubts[records.counted, column], _OFF)
            so_far = pd.Series(marks).groupby(life).cumsum().to_numpy()
            # A unit's faulty sensor outlasts its parts, and counts once.
            inherited = np.append(False, ((so_far[self.lives.offsets[1:] - 1] > 0) & ~self.lives.latest)[:-1])
            at_risk = (so_far - marks < _LASTING) & ~inherited[life]
            yield f"{sensor} is off", (at_risk & (so_far == _LASTING), self._per_step(at_risk))

    def _odd_starts(self) -> Iterator[tuple[str, tuple[np.ndarray, np.ndarray]]]:
        """The same for renewed parts whose health index begins beyond that of every new part before them."""
        training = self._chain.training_lives
        direction = self._chain.gem.health_index.direction
        rows = self._start_rows
        before = _start_levels(training, direction, rows)[training.entry == 0]
        levels = _start_levels(self._evidence, direction, rows)
        life = self.lives.life_of_row
        judged = (np.append(False, ~self.lives.latest[:-1]) & ~np.isnan(levels))[life]
        judged &= (self.lives.ages == rows - 1) & (np.isfinite(before).sum() > self._training_count / 2)
        for words, sign in (("more", 1), ("less", -1)):
            beyond = sign * levels > np.fmax.reduce(sign * before, initial=-np.inf)
            yield f"a new part looks {words} worn than any did then", (judged & beyond[life], 1.0 * judged)

    def _changed_rows(self, tests: list[np.ndarray], share: float) -> np.ndarray | None:
        """The rows from the change on, if one of these tests finds one. They split the share equally."""
        is_new, steps = self.since
        bound = self._bound(share / len(tests))
        starts = (change_point(steps[is_new], ratios[is_new], bound) for ratios in tests)
        start = max((start for start in starts if start is not None), default=None)
        return None if start is None else is_new & (steps >= start)

    def _bound(self, share: float) -> float:
        """The steps between false alarms for a test with this share. Without dates, a step is a day."""
        schema = self.fit.schema
        days = schema.step * MICROSECONDS[schema.time_unit] / MICROSECONDS["days"] if schema.time_unit else 1
        return _YEARS * max(365 / days, 1) / share

    @property
    def _start_rows(self) -> int:
        return math.ceil(_START * self.fit.typical_life)

    @property
    def _failure_counts(self) -> str:
        expected = _approximate(self.expected)
        return f"{counted(self.failures, 'failure')} since the fit, where {expected} were expected."

    def _per_step(self, per_life: float | np.ndarray) -> np.ndarray:
        return np.asarray(per_life) / self.fit.typical_life

    @property
    def _training_count(self) -> float:
        return float(self.fit.gem.evidence.multiplicity.sum())

    @property
    def _chain(self) -> Chain:
        """The heaviest chain, but one with wear classes if any has them: only that knows how paces differ."""
        chains = [chain for _, chain in self.fit.stack.leaders]
        return max(chains, key=lambda chain: chain.parameters.classes > 1)

    @cached_property
    def _lifetime(self) -> LogNormal:
        return self.fit.gem.evidence.lifetimes.log_normal()

    @cached_property
    def _evidence(self) -> Evidence:
        return self._chain.gem.health_index(self.lives)

    @cached_property
    def _paces(self) -> Paces:
        return filter_paces(self._chain.gem, self._evidence)

    @cached_property
    def _histories(self) -> Evidence:
        training = self._chain.training_lives
        return training.take(evenly_spaced(len(training.failed), _MOST_HISTORIES))

    @cached_property
    def _history_paces(self) -> Paces:
        return filter_paces(self._chain.gem, self._histories)

    @cached_property
    def _fails(self) -> np.ndarray:
        return np.isin(np.arange(len(self.lives.actions)), self.lives.offsets[1:][self.lives.failed] - 1)


def mean_by_age(values: np.ndarray, offsets: np.ndarray) -> np.ndarray:
    """The mean over the lives at each row since their first. One that has ended keeps its last value."""
    lengths = np.diff(offsets)
    _, ages = rows_of(np.zeros_like(lengths), lengths)
    return np.bincount(ages, _increments(values, ages)).cumsum() / len(lengths)


def _increments(values: np.ndarray, ages: np.ndarray) -> np.ndarray:
    """Each row's value less the one before, which is 0 at the start of a life."""
    return values - np.where(ages > 0, np.roll(values, 1), 0.0)


def _has_pace(paces: Paces, evidence: Evidence, pace: int) -> np.ndarray:
    at_ends = paces.likelihoods[evidence.offsets[1:] - 1]
    return at_ends[:, pace] > _CLEAR * at_ends[:, USUAL]


def _start_levels(evidence: Evidence, direction: np.ndarray, rows: int) -> np.ndarray:
    """The mean health index over each life's first rows, or NaN if it has fewer."""
    lengths = np.diff(evidence.offsets)
    firsts = evidence.offsets[:-1, None] + np.minimum(np.arange(rows), lengths[:, None] - 1)
    return pd.DataFrame(evidence.features[firsts] @ direction).mean(axis=1).where(lengths >= rows).to_numpy()


def _approximate(count: float) -> str:
    return f"{count:,.1f}" if count >= 0.095 else f"{max(count, 0.01):.2f}"


def log_ratios(events: np.ndarray, usual: np.ndarray, changed: np.ndarray) -> np.ndarray:
    """The log-likelihood ratio of each row's event or lack of it, from its cumulative hazard either way."""
    with np.errstate(divide="ignore", invalid="ignore"):  # a row of no hazard has no event
        return np.where(events, np.log(np.expm1(-changed) / np.expm1(-usual)), usual - changed)


def change_point(steps: np.ndarray, ratios: np.ndarray, bound: float) -> int | None:
    """The likeliest step of a change by the Shiryaev-Roberts test, or None if R never reached the bound.

    Each row has its step, and its log-likelihood ratio given the rows before it. With C(t) their sum up to
    step t, R(t) is the sum over k <= t of exp(C(t) - C(k - 1)). While nothing has changed, R(t) - t is a
    supermartingale. So however often it is looked at, R reaches a bound B within n steps with a chance of at
    most n / B, and on average takes at least B steps to reach it.
    """
    times, places = np.unique(steps, return_inverse=True)
    sums = np.append(0.0, np.bincount(places, ratios, len(times)).cumsum())
    alarms = np.flatnonzero(sums[1:] + np.logaddexp.accumulate(-sums[:-1]) >= np.log(bound))
    return int(times[sums[: alarms[0] + 1].argmin()]) if len(alarms) else None


def changed_cohort(cohorts: np.ndarray, steps: np.ndarray, ratios: np.ndarray, bound: float) -> int | None:
    """The same for a change that holds for all of each life from some cohort on. The bound counts cohorts.

    A life is then judged whole, so it cannot raise an alarm by making up for its own earlier rows.
    """
    times, places = np.unique(steps, return_inverse=True)
    by_time = np.zeros(len(times))
    log_r = np.full(len(times), -np.inf)
    highest = log_r.copy()
    likeliest = np.zeros(len(times), dtype=np.int64)
    order = np.argsort(-cohorts, kind="stable")
    for rows in np.split(order, np.flatnonzero(np.diff(cohorts[order])) + 1):
        by_time += np.bincount(places[rows], ratios[rows], len(times))
        sums = by_time.cumsum()
        log_r = np.logaddexp(log_r, sums)
        likeliest[sums > highest] = cohorts[rows[0]]
        highest = np.maximum(highest, sums)
    alarms = np.flatnonzero(log_r >= np.log(bound))
    return int(likeliest[alarms[0]]) if len(alarms) else None
