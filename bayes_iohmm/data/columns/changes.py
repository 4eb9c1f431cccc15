"""Logs that write a row, or a cell, only when a value changes."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd

from bayes_iohmm.data.columns.lives import LifeIndex
from bayes_iohmm.data.formats.cells import label
from bayes_iohmm.data.formats.numerals import BLANK, Numbers
from bayes_iohmm.data.formats.raw_table import RawTable

_TELLING_REPEATS = 20  # so many would be expected by chance, and there is none
_GAPS = 0.2  # the share of rows that must come late
_SAMPLE = 20_000

HELD = (
    "The table has a row only when a value changes, so each value holds until the next. "
    "If readings are missing instead, pass --not-on-change."
)


def shows_only_changes(table: RawTable, columns: Sequence[int], lives: LifeIndex, steps: np.ndarray) -> bool:
    """Whether rows come at odd times, and never repeat the one before although their values often recur.

    `steps` lie between the rows of each life.
    """
    if len(steps) == 0 or np.mean(np.abs(steps / np.median(steps) - 1) > 0.4) < _GAPS:
        return False
    rows = lives.order[:_SAMPLE]
    life = np.searchsorted(lives.offsets, np.arange(len(rows)), side="right")
    cells = [table.columns[column] for column in columns]
    values = [own.values[rows] if isinstance(own, Numbers) else own.iloc[rows].to_numpy() for own in cells]
    frame = pd.DataFrame(dict(enumerate([life, *values])))
    states = pd.factorize(pd.util.hash_pandas_object(frame, index=False))[0]
    expected = ((np.bincount(states)[states] - 1) / np.bincount(life)[life]).sum()
    return bool(expected >= _TELLING_REPEATS and np.diff(states).all())


def hold_readings(table: RawTable, columns: Sequence[int], lives: LifeIndex) -> None:
    """Fill empty cells from the row before. A new life inherits no reading."""
    for column in columns:
        numbers = table.numerals(column)
        table.columns[column] = numbers[_sources(numbers.forms != BLANK, lives.order, lives.offsets[:-1])]


def hold_loads(table: RawTable, columns: Sequence[int], lives: LifeIndex) -> None:
    """The same for loads, which go on through a renewal."""
    starts = lives.offsets[np.unique(np.array(lives.units, dtype=object), return_index=True)[1]]
    for column in columns:
        codes, names = table.convert(column, label)
        written = np.array(list(map(bool, names)))[codes]
        table.columns[column] = table.cells(column).iloc[_sources(written, lives.order, starts)]


def _sources(written: np.ndarray, order: np.ndarray, starts: np.ndarray) -> np.ndarray:
    """For each of the table's rows, the last that was written, looking back no further than a start."""
    stops = written[order]
    stops[starts] = True
    sources = np.arange(len(written))
    sources[order] = order[np.maximum.accumulate(np.where(stops, np.arange(len(order)), 0))]
    return sources
