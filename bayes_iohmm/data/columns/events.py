"""Work orders in a table of their own, and the rows at which they end lives."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayes_iohmm.data.formats.cells import BadCell, counted, label, listed, name_key, quoted, unit_key
from bayes_iohmm.errors import InputError

_FAILURES = {"failure", "failed", "fail", "breakdown", "corrective"}
_REPLACEMENTS = {"replacement", "replaced", "replace", "preventive"}
_LATE = 2.0  # in steps: how long after a unit's last row an event is still plainly its end


def is_failure(cell: Any) -> bool:
    if (word := name_key(cell)) not in _FAILURES | _REPLACEMENTS:
        problem = f"{quoted(cell)} is no known event" if label(cell) else "the event is missing"
        raise BadCell(f"{problem}. Write failure or replacement, or delete the row if nothing was renewed.")
    return word in _FAILURES


class Endings(NamedTuple):
    """For each row: whether an event follows it, and for a unit's first, the time since the one before."""

    failed: np.ndarray
    replaced: np.ndarray
    since: np.ndarray  # NaN on other rows, and where there was none


@dataclass(frozen=True)
class Events:
    origin: str
    units: np.ndarray  # of names
    ticks: np.ndarray  # rising
    failures: np.ndarray  # False for a replacement
    until: float = -np.inf  # the time of the last row, if `at_rows` sees only some of the units

    def between(self, unit: str, start: float, stop: float) -> np.ndarray:
        """Which events are this unit's, from `start` until just before `stop`."""
        own = self._by_name.get(unit_key(unit), {})
        found = own.get(unit, next(iter(own.values())) if len(own) == 1 else np.empty(0, np.int64))
        return found[(self.ticks[found] >= start) & (self.ticks[found] < stop)]

    @cached_property
    def _by_name(self) -> dict[str, dict[str, np.ndarray]]:
        """The events under each spelling of a unit's name: a spreadsheet may have turned 007 into 7."""
        found: dict[str, dict[str, np.ndarray]] = {}
        for name, events in pd.Series(self.ticks).groupby(self.units).indices.items():
            found.setdefault(unit_key(name), {})[name] = events
        return found

    def at_rows(
        self, names: Sequence[str], units: np.ndarray, ticks: np.ndarray, notes: list[str]
    ) -> Endings:
        """The rows are in order of `units`, which index `names`, and then of time."""
        intervals = np.diff(ticks.astype(float))[np.diff(units) == 0]
        if (intervals < 0).any():
            raise InputError(
                f"Time starts again within a unit, so the events in {self.origin} could fall in several "
                "lives. Let the time run on, or flag the ends of lives and leave out --events."
            )
        margin = _LATE * (np.median(intervals) if len(intervals) else 0)
        owners, bounds = self.owners(names), np.searchsorted(units, np.arange(len(names) + 1))
        rows, since = np.full(len(owners), -1), np.full(len(ticks), np.nan)
        for unit in np.unique(owners[owners >= 0]):
            own, start = np.flatnonzero(owners == unit), bounds[unit]
            before = np.searchsorted(ticks[start : bounds[unit + 1]], self.ticks[own], side="right")
            rows[own] = np.where(before > 0, start + before - 1, -1)
            if (early := own[before == 0]).size:
                since[start] = ticks[start] - self.ticks[early[-1]]
        beyond = (rows >= 0) & (self.ticks > max(ticks.max(), self.until) + margin)
        used = (rows >= 0) & ~beyond
        failed, replaced = np.zeros((2, len(ticks)), dtype=bool)
        failed[rows[used & self.failures]] = replaced[rows[used & ~self.failures]] = True

        strangers = listed(map(quoted, dict.fromkeys(self.units[owners < 0])), 5)
        unused = {
            f"of no unit in the table ({strangers})": owners < 0,
            "before their unit's first row": (owners >= 0) & (rows < 0),
            "after the table's last row": beyond,
        }
        if reasons := [f"{found.sum():,} {reason}" for reason, found in unused.items() if found.any()]:
            notes.append(
                f"{(~used).sum():,} of {counted(len(used), 'event')} in {self.origin} match no unit or time, "
                f"and end no life: {'; '.join(reasons)}."
            )
        if (late := used & (self.ticks > ticks[rows] + margin)).any():
            notes.append(
                f"{counted(late.sum(), 'event')} came over {_LATE:g} steps after the last row before, as in "
                f"unit {quoted(self.units[late.argmax()])}. The life ends at that row."
            )
        return Endings(failed, replaced, since)

    def owners(self, names: Sequence[str]) -> np.ndarray:
        """Each event's unit among these, or -1."""
        exact, alike = {name: number for number, name in enumerate(names)}, dict[str, int]()
        for name, number in exact.items():
            alike[unit_key(name)] = -1 if unit_key(name) in alike else number
        owner = {name: exact.get(name, alike.get(unit_key(name), -1)) for name in set(self.units)}
        return np.array([owner[name] for name in self.units], dtype=np.int64)
