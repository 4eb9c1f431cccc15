"""Work orders in a table of their own, and the rows at which they end lives."""

from __future__ import annotations

from collections.abc import Container, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise

import numpy as np
import pandas as pd
from scipy.linalg import orth

from bayes_iohmm.common.errors import InputError
from bayes_iohmm.data.doubts import Finding
from bayes_iohmm.data.formats.cells import counted, quoted, quoted_list, unit_key
from bayes_iohmm.data.schema import Schema
from bayes_iohmm.data.time.column import ticks as ticks_of
from bayes_iohmm.data.time.step_size import describe, step_in_ticks

DAY = 86_400_000_000  # in ticks
CONTEXT = 24  # rows on either side of the day, which show the level and the noise
_CLEAR = (
    10.0  # a change point's likelihood-ratio statistic, beyond 2 for each sensor: noise seldom gets there
)
_LATE = 2.0  # in steps: how long after a unit's last row an event is still plainly its end
_SAME_JOB = 0.05  # of a fairly long life: no part wears out so soon


def same_job(lengths: np.ndarray) -> float:
    """The steps within which two work orders are for one renewal, from the steps in each life."""
    return float(np.floor(_SAME_JOB * np.quantile(lengths, 0.75)))


@dataclass(frozen=True)
class Events:
    """The work orders that renewed units, with those that did not as `ordered` and `repairs`."""

    origin: str
    units: np.ndarray  # of names
    times: pd.Index  # rising
    failures: np.ndarray  # False for a replacement
    findings: tuple[Finding, ...] = ()  # the orders that were left out, though their kind ends a life
    until: float = -np.inf  # the time of the last row, if `at_rows` sees only some of the units
    ordered: Events | None = None  # when parts were ordered, which ends no life
    repairs: Events | None = None  # which end none either
    dated: bool = False  # those at midnight have only a date, though the readings have hours
    sensors: tuple[str, ...] = ()  # whose readings show a renewal. Without any, all numbers do.
    component: str | None = None  # that they are all for

    @cached_property
    def ticks(self) -> np.ndarray:
        return ticks_of(self.times)

    def take(self, rows: np.ndarray) -> Events:
        return replace(self, units=self.units[rows], times=self.times[rows], failures=self.failures[rows])

    def one_for_each_job(self, schema: Schema, notes: list[str]) -> Events:
        """Keep the first of the orders for one renewal. It is a failure if any of them is."""
        if not schema.same_job:
            return self
        job = np.arange(len(self.units))
        reach = schema.same_job * step_in_ticks(schema)
        for events in pd.Series(job).groupby(self.units).indices.values():
            for earlier, event in pairwise(events.tolist()):
                if self.ticks[event] - self.ticks[job[earlier]] <= reach:
                    job[event] = job[earlier]
        # Two orders within a step end the same life anyway.
        again = np.flatnonzero(self.ticks - self.ticks[job] >= step_in_ticks(schema))
        if len(again):
            notes.append(
                f"{counted(len(again), 'order')} in {self.origin} came within "
                f"{describe(schema.same_job * schema.step, schema.time_unit)} of another, as in unit "
                f"{quoted(self.units[again[0]])}. Each such pair counts as one renewal, at its first date."
            )
        what = "a second work order for one renewal", "part of the first"
        found = [Finding(self.units[n], "", self.times[job[n]], self.times[n], *what) for n in again]
        failures = np.bincount(job, self.failures, len(job)) > 0
        parts = self.ordered
        if parts:  # one that was ordered between the two has been fitted
            starts = self.ticks[job]
            stops = np.nextafter(self.ticks, np.inf)
            fitted = [part for n in again for part in parts.between(self.units[n], (), starts[n], stops[n])]
            parts = parts.take(np.setdiff1d(np.arange(len(parts.units)), fitted))
        joined = replace(self, failures=failures, findings=(*self.findings, *found), ordered=parts)
        return joined.take(np.unique(job))

    def parts_ordered(
        self, units: Sequence[str], offsets: np.ndarray, ticks: np.ndarray, schema: Schema
    ) -> np.ndarray | None:
        """`Fleet.ordered_at` for these lives: the time of the first order for a part since each began."""
        if not (parts := self.ordered):
            return None
        names = set(units)
        times = np.full(len(units), np.inf)
        for life, (unit, first) in enumerate(zip(units, offsets[:-1], strict=True)):
            ended = ticks[first - 1] if life and units[life - 1] == unit else -np.inf
            renewed = max([ended, *self.ticks[self.between(unit, names, -np.inf, ticks[first])]])
            placed = parts.ticks[parts.between(unit, names, renewed, np.inf)]
            times[life] = min(placed[placed > renewed], default=np.inf)
        return np.where(times <= max(ticks.max(), self.until) + _LATE * step_in_ticks(schema), times, np.inf)

    def between(self, unit: str, others: Container[str], start: float, stop: float) -> np.ndarray:
        """Find this unit's events, from `start` until just before `stop`.

        They may spell its name in any way that is not the name of one of the `others`.
        """
        spellings = self._by_name.get(unit_key(unit), {})
        lists = [events for name, events in spellings.items() if name == unit or name not in others]
        found = np.sort(np.concatenate([np.empty(0, np.int64), *lists]))
        return found[(self.ticks[found] >= start) & (self.ticks[found] < stop)]

    @cached_property
    def _by_name(self) -> dict[str, dict[str, np.ndarray]]:
        """The events under each spelling of a unit's name: a spreadsheet may have turned 007 into 7."""
        found: dict[str, dict[str, np.ndarray]] = {}
        for name, events in pd.Series(self.ticks).groupby(self.units).indices.items():
            found.setdefault(unit_key(name), {})[name] = events
        return found

    def at_rows(
        self,
        names: Sequence[str],
        units: np.ndarray,
        ticks: np.ndarray,
        notes: list[str],
        readings: np.ndarray | None,
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """Place the events at rows, which are in order of `units` (places in `names`) and then of time.

        `dated` events need the `readings`, with NaN in a standstill, and last a code for the load.
        Returns whether a failure follows each row, whether a replacement does, `since` and `late`, which are
        as a `LifeIndex` has them for the life that a row begins or ends.
        """
        intervals = np.diff(ticks.astype(float))[np.diff(units) == 0]
        if (intervals < 0).any():
            raise InputError(
                f"Time starts again within a unit, so the events in {self.origin} could fall in several "
                "lives. Let the time run on, or flag the ends of lives and leave out --events."
            )
        margin = _LATE * (np.median(intervals) if len(intervals) else 0)
        owners = self.owners(names)
        bounds = np.searchsorted(units, np.arange(len(names) + 1))
        rows = np.full(len(owners), -1)
        since = np.full(len(ticks), np.nan)
        moments = self.ticks.copy()
        for unit in np.unique(owners[owners >= 0]):
            events = np.flatnonzero(owners == unit)
            start = bounds[unit]
            stop = bounds[unit + 1]
            if readings is not None:
                ran = start + np.flatnonzero(~np.isnan(readings[start:stop, :-1]).all(axis=1))
                running = ticks[ran], readings[ran, :-1], readings[ran, -1]
                for event in events[moments[events] % DAY == 0]:
                    moments[event] = _renewal_on(moments[event], *running)
            before = np.searchsorted(ticks[start:stop], moments[events], side="right")
            rows[events] = np.where(before > 0, start + before - 1, -1)
            if (early := events[before == 0]).size:
                since[start] = ticks[start] - moments[early[-1]]
        beyond = (rows >= 0) & (self.ticks > max(ticks.max(), self.until) + margin)
        used = (rows >= 0) & ~beyond
        failed, replaced = np.zeros((2, len(ticks)), dtype=bool)
        failed[rows[used & self.failures]] = replaced[rows[used & ~self.failures]] = True

        unused = {
            f"of no unit in the table ({quoted_list(self.units[owners < 0])})": owners < 0,
            "before their unit's first row": (owners >= 0) & (rows < 0),
            "after the table's last row": beyond,
        }
        if reasons := [f"{found.sum():,} {reason}" for reason, found in unused.items() if found.any()]:
            notes.append(
                f"{(~used).sum():,} of {counted(len(used), 'event')} in {self.origin} match no unit or time, "
                f"and end no life: {'; '.join(reasons)}."
            )
        waits = np.full(len(ticks), np.inf)
        np.minimum.at(waits, rows[used], (moments - ticks[rows])[used])
        return failed, replaced, since, np.where((waits > margin) & (waits < np.inf), waits, 0)

    def owners(self, names: Sequence[str]) -> np.ndarray:
        """Each event's unit among these, or -1."""
        exact = {name: number for number, name in enumerate(names)}
        alike: dict[str, int] = {}
        for name, number in exact.items():
            alike[unit_key(name)] = -1 if unit_key(name) in alike else number
        owner = {name: exact.get(name, alike.get(unit_key(name), -1)) for name in set(self.units)}
        return np.array([owner[name] for name in self.units], dtype=np.int64)


def _renewal_on(midnight: int, ticks: np.ndarray, readings: np.ndarray, loads: np.ndarray) -> int:
    """The time of the last row before the readings step most on this day, if they clearly do.

    Failing that, it is the row before the day's first stop, or else midnight. All these rows ran.
    """
    first, stop = np.searchsorted(ticks, [midnight + 1, midnight + DAY])
    near = slice(max(first - CONTEXT, 0), stop + CONTEXT)
    ticks, readings = ticks[near], readings[near]
    in_day = (ticks < midnight + DAY) & np.append(ticks[1:] > midnight, ticks[-1:] >= midnight)
    if len(ticks) < 2 or not in_day.any():
        return midnight
    # A step that the load explains counts for little, but a renewal may come with a change of load.
    evidence = np.zeros(len(ticks))
    for weight, levels in ((0.75, pd.get_dummies(loads[near])), (0.25, np.ones(len(ticks)))):
        known = np.column_stack([np.arange(len(ticks)), levels]).astype(float)
        evidence += weight * in_day * sum(_step_evidence(values, known) for values in readings.T)
    if evidence.max() > _CLEAR + 2 * readings.shape[1]:
        return max(ticks[evidence.argmax()], midnight)
    stops = in_day & np.append(np.diff(ticks) > 2 * np.median(np.diff(ticks)), True)
    return max(ticks[stops.argmax()], midnight) if stops.any() else midnight


def _step_evidence(values: np.ndarray, known: np.ndarray) -> np.ndarray:
    """Twice the log-likelihood that a step after each row adds to a regression on what is `known`."""
    read = ~np.isnan(values)
    basis = orth(known[read]) if read.any() else known[read]
    rest = values[read] - basis @ (basis.T @ values[read])
    freedom = len(rest) - basis.shape[1] - 1
    if freedom < 2 or rest @ rest <= 1e-18 * (values[read] @ values[read]):
        return np.zeros(len(values))
    lengths = np.arange(1, len(rest) + 1) - (basis.cumsum(axis=0) ** 2).sum(axis=1)
    explained = rest.cumsum() ** 2 / np.maximum(lengths, 1e-6) / (rest @ rest)
    return np.append(0, -freedom * np.log1p(-np.minimum(explained, 0.99)))[read.cumsum()]
