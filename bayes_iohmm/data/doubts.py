"""The kinds of doubt about a record, and their words.

A fleet keeps its doubts in an array with a row for each step. It has a column for each sensor, and a last
one for what concerns the whole row.
"""

from collections.abc import Sequence
from enum import IntEnum
from typing import Any, NamedTuple

import numpy as np

from bayes_iohmm.data.formats.cells import counted, listed


class Doubt(IntEnum):
    NONE = 0
    # A reading that is left out:
    MARKER = 1
    FROZEN = 2
    OUTSIDE = 3
    STEP = 4
    # The same, where the reading went the way of wear:
    FAR_OUTSIDE = 5
    LEAP = 6
    # A reading that counts as the most worn that was ever seen:
    BEYOND = 7
    # A row that counts:
    UNRECOVERED = 8
    GAP = 9
    # A row that counts, but whose readings do not, since it is not known how its load shifts them:
    NEW_LOAD = 10
    # A row that does not count, as its readings show or as the user said:
    STANDSTILL = 11
    STOPPED = 12


class Finding(NamedTuple):
    """One row of the audit. Where it is about a whole table or column, the other places are empty."""

    unit: str = ""
    column: str = ""
    start: Any = None
    end: Any = None
    finding: str = ""
    treated_as: str = ""


_LOOK = "; look at the unit, as this may be damage"
_NO_STEP = "standstill, with no wear and no evidence"

# What was found, in words that can follow "is" or "was"; and what it is treated as.
WORDS = {
    Doubt.MARKER: ("a marker for no reading, such as -9999", "no reading"),
    Doubt.FROZEN: ("frozen at one value", "no reading"),
    Doubt.OUTSIDE: ("outside the histories' range, as after a change of unit or scale", "no reading"),
    Doubt.STEP: ("off by a step that the other sensors do not show", "no reading"),
    Doubt.FAR_OUTSIDE: (f"far beyond the histories' range, or in another unit{_LOOK}", "no reading"),
    Doubt.LEAP: (f"off by a step that the other sensors do not show{_LOOK}", "no reading"),
    Doubt.BEYOND: (f"far beyond the histories' range{_LOOK}", "the most worn reading in the histories"),
    Doubt.UNRECOVERED: (
        "still worn after a renewal, as the readings did not recover; check the work order",
        "a new life",
    ),
    Doubt.GAP: (
        "without a row for longer than most lives; check the time",
        "running or idle, with no readings",
    ),
    Doubt.NEW_LOAD: ("at a load that the histories never had", "running at any load, with no readings"),
    Doubt.STANDSTILL: ("standing still, as the readings show", _NO_STEP),
    Doubt.STOPPED: ("standing still", _NO_STEP),
}
MAY_BE_DAMAGE = (Doubt.FAR_OUTSIDE, Doubt.LEAP, Doubt.BEYOND)
ONCE = (Doubt.UNRECOVERED, Doubt.GAP)  # marked on one row, though they bear on the rest of the life


def no_doubts(rows: int, sensors: int) -> np.ndarray:
    return np.zeros((rows, sensors + 1), dtype=np.int8)


class Tally:
    """Counts one life's doubts as its rows come, to say what is doubtful behind each answer."""

    def __init__(self, sensors: Sequence[str]) -> None:
        self._subjects = (*sensors, "the unit")
        self._counts: dict[tuple[int, int], int] = {}  # by column and kind
        self._latest = no_doubts(1, len(sensors))[0]

    def add(self, doubts: np.ndarray) -> None:
        """Take in the doubts of the life's next rows, of which there is at least one."""
        self._latest = doubts[-1]
        for column in np.flatnonzero(doubts.any(axis=0)).tolist():
            for kind, count in enumerate(np.bincount(doubts[:, column]).tolist()):
                if kind and count:
                    self._counts[column, kind] = self._counts.get((column, kind), 0) + count

    def __str__(self) -> str:
        """The `data_quality` of an answer at the last row. What still goes on comes first."""
        subjects: dict[tuple[bool, int, int], list[str]] = {}
        for (column, kind), count in sorted(self._counts.items()):
            over = bool(self._latest[column] != kind)
            if not (over and kind == Doubt.STOPPED):  # nothing is doubtful about a stop that the user named
                subjects.setdefault((over, kind, count), []).append(self._subjects[column])
        sentences = []
        for (over, kind, count), names in sorted(subjects.items()):
            verb = (("is", "are"), ("was", "were"))[over][len(names) > 1]
            what, mark, advice = WORDS[Doubt(kind)][0].partition(";")
            rows = "" if kind in ONCE else f" ({counted(count, 'row')})"
            sentences.append(f"{listed(names, 30)} {verb} {what}{rows}{mark}{advice}")
        return "; ".join(sentences)
