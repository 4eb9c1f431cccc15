"""Failure as a limit on a reading."""

from __future__ import annotations

import math
import re
from typing import Any

import numpy as np

from bayes_iohmm.common.errors import InputError
from bayes_iohmm.data.fleet import rows_of
from bayes_iohmm.data.formats.cells import BadCell, counted, label, listed, quoted
from bayes_iohmm.data.formats.numerals import Marks
from bayes_iohmm.data.schema import Limit

_RISING = {">=": True, "≥": True, "<=": False, "≤": False}


def as_limit(given: Any, decimal: str | None) -> Limit:
    """Read a limit from text such as `crack_mm>=27`."""
    if isinstance(given, Limit):
        return given
    if parts := isinstance(given, str) and re.fullmatch(r"(.+?)(>=|<=|≥|≤)([^<>=]+)", label(given)):
        try:
            value = (Marks.with_decimal(decimal) if decimal else Marks()).read(parts[3])
        except BadCell as problem:
            raise InputError(f"In --fails-at, {problem}") from None
        if math.isfinite(value):
            return Limit(parts[1].strip(), _RISING[parts[2]], value)
    raise InputError(
        f"Cannot read the limit {given!r}. Give --fails-at a column, >= or <=, and a number, "
        "all in quotes: 'crack_mm>=27'."
    )


class Crossings:
    """Where lives first pass a limit. One that is past it from the start keeps its first row."""

    def __init__(self, limit: Limit, values: np.ndarray, offsets: np.ndarray) -> None:
        rows = np.where(limit.is_passed(values), np.arange(len(values)), len(values))
        before = np.minimum.reduceat(rows, offsets[:-1]) - offsets[:-1]
        self._limit, self._at_once = limit, before == 0
        self.crossed = before < np.diff(offsets)
        self.lengths = np.clip(before, 1, np.diff(offsets))
        self.offsets, self.rows = rows_of(offsets[:-1], self.lengths)
        within = ~limit.is_passed(values) & ~np.isnan(values)
        within[self.rows] = False
        self._came_back = np.logical_or.reduceat(within, offsets[:-1])
        self._dropped = len(values) - len(self.rows)

    def notes(self, units: tuple[str, ...]) -> list[str]:
        def named(lives: np.ndarray) -> str:
            return listed(dict.fromkeys(quoted(units[life]) for life in np.flatnonzero(lives)), 5)

        notes = []
        if self.crossed.any():
            notes.append(
                f"{self.crossed.sum():,} of {len(units):,} lives are past the limit {self._limit}, and count "
                f"as failed: {named(self.crossed)}. Left out {counted(self._dropped, 'row')} from there on."
            )
        if self._at_once.any():
            doubt = " Check which way the limit points." if self._at_once.mean() > 0.5 else ""
            notes.append(f"Past the limit from the very first row: {named(self._at_once)}.{doubt}")
        if self._came_back.any():
            notes.append(
                f"The reading comes back within the limit in {named(self._came_back)}. If that is a repair, "
                "flag the row before it as replaced. If the crossing is a glitch, blank it."
            )
        return notes
