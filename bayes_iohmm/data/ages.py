"""How long each life had run before its first row, by a column of ages or by the time column."""

from __future__ import annotations

from dataclasses import replace
from datetime import timedelta
from itertools import compress
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayes_iohmm.data import limits
from bayes_iohmm.data.columns.lives import LifeIndex
from bayes_iohmm.data.formats.cells import label, listed, matches, quoted
from bayes_iohmm.data.formats.raw_table import RawTable
from bayes_iohmm.data.schema import STEP_COUNT, Clock, Schema
from bayes_iohmm.data.time.step_size import step_in_ticks

_CLEAR_LOG_RATIO = 4.0  # of two likelihoods
_WEIBULL_SHAPES = np.geomspace(1, 30, 30)[:, None]  # from no wear to very regular wear

UNKNOWN = -1  # in place of the steps before a first row, where nothing tells them


class Spans(NamedTuple):
    """What a clock shows at the two ends of each life."""

    units: tuple[str, ...]
    first: np.ndarray
    last: np.ndarray
    dated: np.ndarray | bool = False  # lives whose age is known otherwise

    @classmethod
    def of(cls, units: tuple[str, ...], offsets: np.ndarray, values: np.ndarray) -> Spans:
        values = values.astype(float)
        return cls(units, values[offsets[:-1]], np.fmax.reduceat(values, offsets[:-1]))

    @property
    def runs_on(self) -> np.ndarray:
        """Lives that were seen to begin, while the clock went on from the life before."""
        names = np.array(self.units, dtype=object)
        return np.append(False, (names[1:] == names[:-1]) & (self.first[1:] > self.last[:-1]))

    def entry(self, clock: Clock) -> np.ndarray:
        return np.where(self.runs_on | self.dated, 0, clock.entry(self.first))


def find_entry(
    table: RawTable, lives: LifeIndex, schema: Schema, named: str | None
) -> tuple[Clock | None, np.ndarray]:
    """The clock that tells this table's ages, and each life's steps before its first row, or `UNKNOWN`.

    `named` is the user's column of ages.
    """
    clock = schema.clock
    remedy = "The model was fitted with those ages. Add them, or name them with --age."
    if named is not None:
        clock = clock if clock and matches(named, [clock.column or ""]) else None
        remedy = "Correct --age."
    elif table.find(str(STEP_COUNT.column)) is not None:
        clock = STEP_COUNT
    if not (name := named or (clock and clock.column)):
        return clock, _entry_by_time(lives, schema, table.notes)
    column = table.require(name, remedy)
    if not table.in_order:
        return _entry_by_ages(table, column, lives, schema, clock)

    # Of a table that was merged from many exports, only some rows may have an age.
    known = np.flatnonzero(table.cells(column).notna().to_numpy()[lives.order])
    offsets = np.searchsorted(known, lives.offsets)
    has_age = np.diff(offsets) > 0
    entry = np.zeros(len(lives.units), np.int64)
    if not has_age.all():
        others = replace(table, names=["" if n == column else name for n, name in enumerate(table.names)])
        by_time = replace(schema, clock=None) if schema.clock and schema.clock.column else schema
        entry = find_entry(others, lives, by_time, None)[1]
    if not has_age.any():
        return schema.clock, entry
    units = tuple(compress(lives.units, has_age))
    aged = lives._replace(order=lives.order[known], offsets=np.unique(offsets), units=units)
    clock, later = _entry_by_ages(table, column, aged, schema, clock)
    before = aged.ticks[aged.offsets[:-1]] - lives.ticks[lives.offsets[:-1][has_age]]
    entry[has_age] = np.maximum(later - np.rint(before / step_in_ticks(schema)), 0)
    return clock, entry


def _entry_by_time(lives: LifeIndex, schema: Schema, notes: list[str]) -> np.ndarray:
    """Count from the last event before a unit's rows or, without one, by a time column that is an age."""
    steps = np.ceil(np.nan_to_num(lives.since) / step_in_ticks(schema) - 1e-9) - 1
    entry = np.where(steps <= limits.MAX_GAP_STEPS, np.maximum(steps, 0), 0).astype(np.int64)
    if entry.any():
        notes.append(_part_way(lives.units, entry, "counting from the last event before the first row."))
    undated = np.isnan(lives.since)
    if lives.times.dtype.kind != "M":
        spans = Spans.of(lives.units, lives.offsets, lives.ticks)._replace(dated=~undated)
        notes += entry_notes(spans, schema.clock, schema)
        if schema.clock:
            entry += spans.entry(schema.clock)
            undated &= schema.clock.is_calendar(spans.first)
    return np.where(undated & np.isin(lives.offsets[:-1], lives.unit_offsets), UNKNOWN, entry)


def _entry_by_ages(
    table: RawTable, column: int, lives: LifeIndex, schema: Schema, clock: Clock | None
) -> tuple[Clock, np.ndarray]:
    """Read a column of ages. If its `clock` is not known, it is found from how the ages rise."""
    cells = table.cells(column)
    step = schema.step
    if cells.dtype.kind == "m" or isinstance(cells.iloc[0], timedelta):
        spans = pd.to_timedelta(cells, errors="coerce") / pd.Timedelta(microseconds=1)
        ages = spans.to_numpy(float, na_value=np.nan)[lives.order]
        step = step_in_ticks(schema)
    else:
        ages = table.values(column)[lives.order]
    known = np.flatnonzero(~np.isnan(ages))
    within = np.diff(lives.life_of_row[known]) == 0
    rows = lives.order[known]
    rises = np.diff(ages[known])[within]
    if (rises < 0).any():
        problem = "the age falls. If the unit was replaced, flag the last row of its old life."
        raise table.error(rows[1:][within][np.argmax(rises < 0)], column, problem)
    found = Spans.of(lives.units, lives.offsets, ages)
    if clock is None:
        ran = ~(lives.stopped[rows[1:]] | lives.stopped[rows[:-1]])[within]
        steps = np.diff(lives.ticks[known].astype(float))[within][ran].sum() / step_in_ticks(schema)
        # Ages may have a unit of their own. New is an age of 0, or of one step.
        rise = float(rises[ran].sum() / (steps or 1))
        own = rise if rise > 0 and abs(rise / step - 1) > 0.02 else step
        clock = Clock(table.names[column], float(np.fmin.reduce(found.first, initial=own)), own)
        if own != step or not rises.any():
            table.notes.append(f"A step counts as {own:.4g} in the ages of {quoted(clock.column)}.")
    for row, age in zip(lives.order[lives.offsets[:-1]], found.first, strict=True):
        if not age >= 0:
            what = f"{quoted(cells.iloc[row])} is no age" if label(cells.iloc[row]) else "the age is missing"
            raise table.error(row, column, f"{what}. Give a number, 0 or more, on each life's first row.")
        if age / clock.step > limits.MAX_GAP_STEPS:
            problem = f"the age {quoted(cells.iloc[row])} is over the limit of {limits.MAX_GAP_STEPS:,} steps"
            raise table.error(row, column, f"{problem}. Give the time since the unit was new.")
    table.notes += entry_notes(found, clock, schema)
    return clock, found.entry(clock)


def clock_of_times(lives: LifeIndex, step: float) -> Clock | None:
    """The time column as a clock of age, if the histories show that it is one and no calendar.

    New lives must begin together, near zero. Those that begin later were either first seen part-way or
    installed later. They then either fail at the same times as the others, or last as long.
    """
    spans = Spans.of(lives.units, lives.offsets, lives.ticks)
    failed = lives.failed
    _, first, counts = np.unique(np.rint(spans.first / step), return_index=True, return_counts=True)
    new = float(spans.first[first[counts.argmax()]])
    lengths = (spans.last - spans.first) / step + 1
    if not 0 <= new / step <= max(1.5, np.median(lengths) / 4) or spans.runs_on.mean() > 0.2:
        return None
    clock = Clock(None, new, step, 2 * int((spans.last.max() - new) / step + 1))
    entry = spans.entry(clock)
    together = np.mean((entry == 0) & ~spans.runs_on)
    log_ratio = _log_likelihood(entry, lengths, failed) - _log_likelihood(0 * entry, lengths, failed)
    needed = -_CLEAR_LOG_RATIO if together >= 0.8 else _CLEAR_LOG_RATIO
    return clock if together >= 0.2 and log_ratio > needed else None


def _log_likelihood(entry: np.ndarray, lengths: np.ndarray, failed: np.ndarray) -> float:
    """The maximised Weibull log-likelihood, less a constant, of lives left-truncated at `entry`."""
    if not failed.any():
        return 0.0
    ages = entry + lengths
    start, end = entry / ages.max(), ages / ages.max()
    exposure = (end**_WEIBULL_SHAPES - start**_WEIBULL_SHAPES).sum(axis=1, keepdims=True)
    hazards = np.log(_WEIBULL_SHAPES / exposure) + _WEIBULL_SHAPES * np.log(end[failed])
    return float((hazards - np.log(ages[failed])).sum(axis=1).max())


def entry_notes(spans: Spans, clock: Clock | None, schema: Schema) -> list[str]:
    """Notes on what was assumed of the lives' ages."""
    time = quoted(schema.time)
    undated = ~(spans.runs_on | spans.dated)
    if clock is None:
        starts = spans.first[undated] / step_in_ticks(schema)
        if len(starts) < 3 or np.ptp(starts) <= 2:
            return []
        return [
            f"Units begin at different times, and a fit counts each as new at its first row. If {time} is a "
            "unit's age, or another column is, name it with --age."
        ]

    notes = []
    entry = spans.entry(clock)
    if entry.any():
        basis = (
            f"as {quoted(clock.column)} says."
            if clock.column
            else f"taking {time} for a unit's age, as in the histories. If it is not, give ages with --age."
        )
        notes.append(_part_way(spans.units, entry, basis))
    if (late := undated & clock.is_calendar(spans.first)).any():
        notes.append(
            f"{time} begins too late to be an age in {_named(spans.units, late)}, so their ages are "
            "unknown. Give them with --age."
        )
    return notes


def _part_way(units: tuple[str, ...], entry: np.ndarray, basis: str) -> str:
    return f"First seen part-way, after up to {entry.max():,} steps: {_named(units, entry > 0)}, {basis}"


def _named(units: tuple[str, ...], lives: np.ndarray) -> str:
    names = listed(map(quoted, compress(units, lives)), 5)
    return f"{lives.sum():,} of {len(lives):,} lives ({names})"
