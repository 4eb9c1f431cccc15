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
_SAMPLE = 20_000  # rows, which are enough to tell a log of changes

HELD = (
    "The table has a row only when a value changes, so each value holds until the next. "
    "If readings are missing instead, pass --not-on-change."
)


def shows_only_changes(table: RawTable, columns: Sequence[int], lives: LifeIndex, steps: np.ndarray) -> bool:
    """Tell whether rows come at odd times, and never repeat the one before although their values often recur.

    `steps` lie between the rows of each life.
    """
    if len(steps) == 0 or np.mean(np.abs(steps / np.median(steps) - 1) > 0.4) < _GAPS:
        return False
    rows = lives.order[:_SAMPLE]
    life = np.searchsorted(lives.offsets, np.arange(len(rows)), side="right")
    cells = [table.columns[column] for column in columns]
    values = [
        column.values[rows] if isinstance(column, Numbers) else column.iloc[rows].to_numpy()
        for column in cells
    ]
    frame = pd.DataFrame(dict(enumerate([life, *values])))
    states = pd.factorize(pd.util.hash_pandas_object(frame, index=False))[0]
    expected = ((np.bincount(states)[states] - 1) / np.bincount(life)[life]).sum()
    return bool(expected >= _TELLING_REPEATS and np.diff(states).all())


def hold_readings(table: RawTable, columns: Sequence[int], lives: LifeIndex) -> None:
    """Fill empty cells from the row before. A new life inherits no reading."""
    for column in columns:
        numbers = table.numerals(column)
        table.columns[column] = numbers[last_written(numbers.forms != BLANK, lives.order, lives.offsets[:-1])]


def hold_loads(table: RawTable, columns: Sequence[int], lives: LifeIndex) -> None:
    """Hold each load until the next is written. Unlike readings, loads go on through a renewal."""
    starts = lives.offsets[np.unique(np.array(lives.units, dtype=object), return_index=True)[1]]
    for column in columns:
        codes, names = table.convert(column, label)
        written = np.array(list(map(bool, names)))[codes]
        table.columns[column] = table.cells(column).iloc[last_written(written, lives.order, starts)]


def last_written(written: np.ndarray, order: np.ndarray, starts: np.ndarray) -> np.ndarray:
    """Give for each of the table's rows the last that was written, looking back no further than a start."""
    stops = written[order]
    stops[starts] = True
    sources = np.arange(len(written))
    sources[order] = order[np.maximum.accumulate(np.where(stops, np.arange(len(order)), 0))]
    return sources
