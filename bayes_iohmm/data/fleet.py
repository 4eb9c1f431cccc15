"""A fleet's histories as flat arrays."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayes_iohmm.common.errors import InputError
from bayes_iohmm.data.doubts import Doubt, Finding
from bayes_iohmm.data.schema import RAN, REPAIRED, STEP_COUNT, Clock, Schema
from bayes_iohmm.data.time.column import ticks
from bayes_iohmm.data.time.step_size import step_in_ticks

_BY_ROW = ("times", "actions", "readings", "recorded", "doubts")
_BY_LIFE = ("unseen", "stands_for", "undated", "attributes", "ordered_at", "repaired_at")


class LifePrior(NamedTuple):
    """The log-normal life that is expected before any has been seen."""

    median: float  # in steps
    spread: float


@dataclass(frozen=True, eq=False)
class Fleet:
    """The lives of some units, with one row for each step that they ran. `read_fleet` makes one.

    A unit that was renewed has several lives, next to each other and oldest first. `len(fleet)` counts lives.

    Attributes
    ----------
    schema : Schema
        How the table was read, with the names of its `sensors` and `actions`.
    units : tuple of str
        Each life's unit.
    failed, replaced : numpy.ndarray
        Whether each life failed right after its last row, or was replaced there without having failed.
    offsets : numpy.ndarray
        Life `i` holds the rows `offsets[i]:offsets[i + 1]`.
    times : numpy.ndarray
        Each row's time.
    actions : numpy.ndarray
        Each row's action, as a place in `schema.actions`.
    readings : numpy.ndarray
        `[row, sensor]`, with NaN where a reading is missing or cannot be believed.
    recorded : numpy.ndarray
        False for the rows that fill a gap in the table. They have no readings, unless the table was written
        only on change.
    notes : tuple of str
        What the reader did that you should know.
    outcomes_known : bool
        False if the table did not say which units failed.
    unseen : numpy.ndarray or None
        The same as `entry`, but None where every life was seen from new.

    Examples
    --------
    >>> fleet = bi.simulate_fleet(4, censored=0.5).fleet
    >>> len(fleet), fleet.in_service.tolist()
    (4, [False, False, True, True])
    """

    schema: Schema
    units: tuple[str, ...]  # (lives,)
    failed: np.ndarray  # (lives,) bool: failed right after its last row
    replaced: np.ndarray  # (lives,) bool: replaced right after its last row, without having failed
    offsets: np.ndarray  # (lives + 1,) int64
    times: np.ndarray  # (rows,) the table's numbers or datetime64; objects for timestamps with a zone
    actions: np.ndarray  # (rows,) int64, into `schema.actions`
    readings: np.ndarray  # (rows, sensors) float64, NaN where missing
    recorded: np.ndarray  # (rows,) bool
    notes: tuple[str, ...] = ()  # what the reader did that the user should know
    outcomes_known: bool = True  # False if the table did not say which units failed
    unseen: np.ndarray | None = None  # (lives,) int64: see `entry`. None where every life is seen from new.
    stands_for: np.ndarray | None = None  # (lives,): see `multiplicity`. None unless it is a weighted sample.
    # Where anything is doubted: the same lives with their standstill, and with the readings as they came.
    records: Fleet | None = None
    doubts: np.ndarray | None = None  # (rows, sensors + 1) of `Doubt`. Only `records` have them.
    findings: tuple[Finding, ...] = ()  # doubts about whole columns, and about work orders
    # (lives,): when a part was ordered, in ticks, or infinity. None if the work orders tell of no such order.
    ordered_at: np.ndarray | None = None
    undated: np.ndarray | None = None  # (lives,) bool: nothing tells its age at its first row
    # Loads that the schema lacks. Only `records` have such actions, in the places after the schema's.
    new_loads: tuple[str, ...] = ()
    attributes: np.ndarray | None = None  # (lives, `schema.attribute_names`) of text, empty where unknown
    # (lives,) of arrays: the times of its repairs, in ticks. Unlike a flag, a time outlasts its row.
    repaired_at: np.ndarray | None = None
    life_prior: LifePrior | None = None  # which only a fit sets

    def __len__(self) -> int:
        return len(self.units)

    @property
    def lengths(self) -> np.ndarray:
        """The number of rows in each life."""
        return np.diff(self.offsets)

    @property
    def entry(self) -> np.ndarray:
        """The steps that each life ran before its first row: 0 unless it was first seen part-way."""
        return np.zeros(len(self), dtype=np.int64) if self.unseen is None else self.unseen

    @property
    def multiplicity(self) -> np.ndarray:
        """How many times each life counts: 1, unless this is a sample that favours failures."""
        return np.ones(len(self)) if self.stands_for is None else self.stands_for

    @property
    def life_of_row(self) -> np.ndarray:
        """The number of each row's life."""
        return np.repeat(np.arange(len(self)), self.lengths)

    @property
    def ages(self) -> np.ndarray:
        """The steps from the first row of its life to each row."""
        return np.arange(self.offsets[-1]) - np.repeat(self.offsets[:-1], self.lengths)

    @property
    def latest(self) -> np.ndarray:
        """Whether each life is its unit's most recent."""
        names = np.array(self.units, dtype=object)
        return np.append(names[1:] != names[:-1], True)

    @property
    def in_service(self) -> np.ndarray:
        """Whether each life still goes on."""
        return self.latest & ~self.failed & ~self.replaced

    @property
    def can_hold_out(self) -> bool:
        """Whether there are units and failures enough to cross-validate."""
        return len(set(self.units)) >= 3 and self.failed.sum() >= 2

    @property
    def as_recorded(self) -> Fleet:
        """The same lives before anything was left out of them."""
        if self.records is None:
            return self
        by_row = {name: getattr(self.records, name) for name in ("offsets", *_BY_ROW)}
        return replace(self, records=None, **by_row)

    @property
    def stopped(self) -> np.ndarray:
        """Whether the machine stood still in each row. Only `records` have such rows."""
        kinds = np.zeros(len(self.actions), np.int8) if self.doubts is None else self.doubts[:, -1]
        return kinds >= Doubt.STANDSTILL

    @property
    def counted(self) -> np.ndarray:
        """Whether each row is a step of its life. A life that never ran keeps its first."""
        counted = ~self.stopped
        counted[self.offsets[:-1]] |= ~np.logical_or.reduceat(counted, self.offsets[:-1])
        return counted

    @cached_property
    def repaired(self) -> np.ndarray:
        """Whether a repair follows each row, and its life goes on."""
        flags = np.zeros(len(self.actions), dtype=bool)
        if self.repaired_at is not None:
            times = ticks(self.times)
            for start, end, repairs in zip(self.offsets, self.offsets[1:], self.repaired_at, strict=False):
                if len(repairs):
                    rows = times[start:end].searchsorted(repairs, side="right") - 1
                    flags[start + rows[rows >= 0]] = True
            flags[self.offsets[1:][self.failed | self.replaced] - 1] = False
        return flags

    @property
    def encoded_attributes(self) -> np.ndarray:
        """Each life's attributes as numbers, with NaN where they are unknown."""
        names = self.schema.attribute_names
        cells = np.full((len(self), len(names)), "", object) if self.attributes is None else self.attributes
        columns = (one.encoded(cells[:, names.index(one.name)]) for one in self.schema.attributes)
        return np.hstack([np.empty((len(self), 0)), *columns])

    def steps_on_order(self, rows: np.ndarray) -> np.ndarray:
        """The steps for which a part has been on order at each of these rows, or NaN if none is.

        An order counts from the last row before it, as a renewal does.
        """
        if self.ordered_at is None or not len(rows):
            return np.full(len(rows), np.nan)
        lives = np.searchsorted(self.offsets, rows, side="right") - 1
        steps = (ticks(self.times[rows]) - self.ordered_at[lives]) / step_in_ticks(self.schema)
        goes_on = np.isfinite(steps) & ~(self.failed | self.replaced)[lives]
        counts = np.where(rows == self.offsets[lives + 1] - 1, goes_on, steps > 1e-6 - 1)
        return np.where(counts, steps, np.nan)

    def with_rows(self, rows: np.ndarray, **changes: Any) -> Fleet:
        """The same lives, made of these rows. They may repeat, and must rise unless `offsets` are given."""
        taken = {name: values[rows] for name in _BY_ROW if (values := getattr(self, name)) is not None}
        taken["offsets"] = np.searchsorted(rows, self.offsets)
        return replace(self, **taken | changes)

    def with_sensors(self, columns: Sequence[int]) -> Fleet:
        """Keep only these sensors. The norms, which are of all the sensors together, are dropped."""
        names = tuple(self.schema.sensors[column] for column in columns)
        levels = tuple(level for level in self.schema.levels if level.sensor in names)
        return replace(
            self,
            schema=replace(self.schema, sensors=names, levels=levels, norms=None),
            readings=np.take(self.readings, columns, axis=1),
            doubts=None if self.doubts is None else np.take(self.doubts, [*columns, -1], axis=1),
            records=self.records and self.records.with_sensors(columns),
        )

    def take(
        self, lives: Sequence[int] | np.ndarray, rows: Sequence[int] | np.ndarray | None = None
    ) -> Fleet:
        """Pick some lives, and perhaps cut them short.

        Parameters
        ----------
        lives : list of int
            Their places in this fleet.
        rows : list of int, optional
            How many of its first rows each keeps. A life that is cut short is censored.

        Returns
        -------
        Fleet

        Examples
        --------
        >>> bi.simulate_fleet(4).fleet.take([0, 2], rows=[5, 8]).lengths.tolist()
        [5, 8]
        """
        lives = np.asarray(lives, dtype=np.int64)
        whole = self.lengths[lives]
        lengths = whole if rows is None else np.minimum(rows, whole)
        offsets, index = rows_of(self.offsets[lives], lengths)
        cut = lengths < whole
        lasts = self.offsets[lives] + lengths - 1
        by_life = {name: values[lives] for name in _BY_LIFE if (values := getattr(self, name)) is not None}
        if self.records is not None:
            ends = self.records.offsets[lives + 1]
            if cut.any():
                ends[cut] = np.flatnonzero(self.records.counted)[lasts[cut]] + 1
            by_life["records"] = self.records.take(lives, ends - self.records.offsets[lives])
        if self.ordered_at is not None and cut.any():
            by_life["ordered_at"][cut & np.isnan(self.steps_on_order(lasts))] = np.inf
        if self.repaired_at is not None and cut.any():
            repairs = by_life["repaired_at"]
            for life, time in zip(np.flatnonzero(cut), ticks(self.times[lasts[cut] + 1]), strict=True):
                repairs[life] = repairs[life][repairs[life] < time]
        return self.with_rows(
            index,
            units=tuple(self.units[life] for life in lives),
            failed=self.failed[lives] & ~cut,
            replaced=self.replaced[lives] & ~cut,
            offsets=offsets,
            **by_life,
        )

    def require_outcomes(self) -> None:
        """Refuse to go on if nothing says which units failed: a guess would bias every life."""
        if not self.outcomes_known:
            raise InputError(
                "The table does not say which units failed. Name its failure column with --failed, give a "
                "limit with --fails-at or work orders with --events, or pass --all-failed if every unit ran "
                "to failure (in Python: failed=..., all_failed=True)."
            )

    def to_frame(self) -> pd.DataFrame:
        """Write the recorded rows as a table, which reads back as this fleet.

        Returns
        -------
        pandas.DataFrame
            With the columns that the schema names.

        Examples
        --------
        >>> list(bi.simulate_fleet(2).fleet.to_frame())
        ['unit', 'time', 'action', 'vibration', 'temperature', 'pressure', 'current', 'failed']
        """
        if self.records is not None:
            return self.as_recorded.to_frame()
        schema = self.schema
        failed, replaced = schema.flag_columns
        columns = {schema.unit: np.array(self.units, dtype=object)[self.life_of_row], schema.time: self.times}
        if schema.action_column:
            columns[schema.action_column] = np.array(schema.actions + self.new_loads, object)[self.actions]
        columns |= dict(zip(schema.sensors, self.readings.T, strict=True))
        if self.attributes is not None:
            columns |= dict(zip(schema.attribute_names, self.attributes[self.life_of_row].T, strict=True))
        if self.repaired.any():  # one in a gap is flagged on the row before that
            written = np.maximum.accumulate(np.arange(len(self.actions)) * self.recorded)
            columns[REPAIRED] = 1 * np.isin(np.arange(len(written)), written[self.repaired])
        if clock := self._written_clock():
            ran = np.cumsum(~self.stopped) - ~self.stopped
            steps = ran - np.repeat(ran[self.offsets[:-1]] - self.entry, self.lengths)
            columns[str(clock.column)] = clock.new + clock.step * steps
        if schema.running or self.stopped.any():
            columns[RAN.column] = 1 * ~self.stopped
        if failed and self.outcomes_known:
            columns[failed] = self._on_last_rows(self.failed)
        if replaced and (renewed := self.replaced | ~self.latest).any():
            columns[replaced] = self._on_last_rows(renewed)
        return pd.DataFrame(columns)[self.recorded].reset_index(drop=True)

    def _written_clock(self) -> Clock | None:
        """The column of ages that a table needs to give `entry` back."""
        clock = self.schema.clock
        if clock and clock.column not in (None, self.schema.time, *self.schema.sensors):
            return clock
        times = self.times[self.offsets[:-1][np.append(True, self.latest[:-1])]]
        misleading = clock and (ages := as_ages(times)) is not None and clock.entry(ages).any()
        return STEP_COUNT if self.entry.any() or misleading else None

    def _on_last_rows(self, flags: np.ndarray) -> np.ndarray:
        column = np.zeros(len(self.actions), dtype=np.int64)
        column[self.offsets[1:] - 1] = flags
        return column


def pad_lives(fleet: Fleet, before: Any, after: Any) -> tuple[Fleet, np.ndarray]:
    """Add so many copies of each life's first and last row, without readings.

    Also returns how far each row lies after its life's old rows, or before them if negative.
    """
    lengths = before + fleet.lengths + after
    rows = rows_of(fleet.offsets[:-1] - before, lengths)[1]
    sources = np.clip(rows, np.repeat(fleet.offsets[:-1], lengths), np.repeat(fleet.offsets[1:] - 1, lengths))
    longer = fleet.with_rows(sources, records=None)
    longer.readings[rows != sources] = np.nan
    return longer, rows - sources


def as_ages(times: np.ndarray) -> np.ndarray | None:
    """Numbers or durations as a `Clock` shows them, or None for dates, which are no ages."""
    if times.dtype.kind == "m":
        return times / np.timedelta64(1, "us")
    return times.astype(float) if times.dtype.kind in "fiu" else None


def rows_of(starts: np.ndarray, lengths: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The offsets of these runs of rows when laid end to end, and the rows."""
    offsets = np.concatenate([[0], np.cumsum(lengths)])
    return offsets, np.arange(offsets[-1]) + np.repeat(starts - offsets[:-1], lengths)


def forward_fill_indices(written: np.ndarray, order: np.ndarray, starts: np.ndarray) -> np.ndarray:
    """For each row, the last that was written, looking back no further than a start."""
    stops = written[order]
    stops[starts] = True
    sources = np.arange(len(written))
    sources[order] = order[np.maximum.accumulate(np.where(stops, np.arange(len(order)), 0))]
    return sources
