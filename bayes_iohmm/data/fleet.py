"""A fleet's histories as flat arrays, and the schema that a model remembers of them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayes_iohmm.data.formats.cells import matches, name_key
from bayes_iohmm.errors import InputError


class Limit(NamedTuple):
    """A life fails when a reading first crosses this. Its last row is the one before."""

    sensor: str
    rising: bool  # True for >=, and False for <=
    value: float

    def is_passed(self, readings: Any) -> Any:
        return readings >= self.value if self.rising else readings <= self.value

    def __str__(self) -> str:
        return f"{self.sensor} {'>=' if self.rising else '<='} {self.value:.12g}"


class Load(NamedTuple):
    """One of several columns whose combination is the action."""

    column: str
    bins: tuple[float, ...] = ()


class Clock(NamedTuple):
    """What tells a life's age at its first row. Durations are in microseconds."""

    column: str | None = None  # of ages. None where the time column is only taken to be one.
    new: float = 1.0  # what it shows at a new life's first row
    step: float = 1.0  # and what it adds in a step
    oldest: int = 10_000  # in steps: a time column that begins beyond this is a calendar

    def entry(self, shown: Any) -> np.ndarray:
        """The steps that lives ran before a first row at which the clock shows this."""
        steps = np.maximum(np.rint((shown - self.new) / self.step), 0)
        if self.column is None:  # one step late is only another way to count
            steps = np.where((steps > 1) & ~self.is_calendar(shown), steps, 0)
        return steps.astype(np.int64)

    def is_calendar(self, shown: Any) -> Any:
        return np.logical_and(self.column is None, (shown - self.new) / self.step > self.oldest)


FROM_TIME_ONE = Clock()  # as simulated lives run
# In this column `Fleet.to_frame` counts a life's steps, where nothing else would tell them.
STEP_COUNT = Clock("age_at_row")


@dataclass(frozen=True)
class Schema:
    """How a table becomes a fleet. A model keeps it, so later tables need no options."""

    sensors: tuple[str, ...]
    actions: tuple[str, ...] = ("run",)
    unit: str = "unit"
    time: str = "time"
    action: str | None = None
    failed: str | None = None
    step: float = 1.0  # time between rows, in `time_unit`
    time_unit: str = ""  # "days", "hours", ... for timestamps; empty for a numeric time column
    controllable: bool = True  # False where the operator cannot choose the action
    replaced: str | None = None
    bins: tuple[float, ...] = ()  # the edges that cut a continuous load into `actions`
    resampled: bool = False  # rows are averaged to one a step
    failed_throughout: bool = False  # a failure is flagged on all of a life's rows
    # How the histories were written, for a later table that does not show it:
    day_first: bool | None = None
    decimal: str | None = None
    thousands: str | None = None
    decimal_named: bool = False  # by the user, so it overrules what other columns show
    encoding: str | None = None
    sensors_named: bool = False  # by the user, so none may be left out
    fails_at: Limit | None = None
    clock: Clock | None = FROM_TIME_ONE  # None where nothing tells ages
    loads: tuple[Load, ...] = ()  # if there are several. `action` then names their combination.
    events: bool = False  # work orders ended the lives
    component: str | None = None  # whose work orders count
    on_change: bool = False  # a value holds until the next is written
    by_file: bool = False  # each file may stand for a unit
    numbered: bool = False  # the time is a row's number in its file

    @property
    def action_column(self) -> str | None:
        return self.action or ("action" if len(self.actions) > 1 else None)

    def load_columns(self, names: Sequence[str]) -> list[str]:
        """The columns that must give the action in a table with these names."""
        if self.action_column and matches(self.action_column, names):
            return [self.action_column]
        if len(self.actions) == 1 and not any(matches(load.column, names) for load in self.loads):
            return []
        return [load.column for load in self.loads] or [str(self.action_column)]

    @property
    def flag_columns(self) -> tuple[str | None, str | None]:
        """Where a later table may flag failures and replacements, even if the histories did not."""
        taken = {name_key(name) for name in (self.unit, self.time, self.action, *self.sensors)}
        free = {"failed", "replaced"} - taken - {name_key(self.failed), name_key(self.replaced)}
        failed, replaced = (name if name in free else None for name in ("failed", "replaced"))
        return self.failed or failed, self.replaced or replaced

    def to_json(self) -> dict[str, Any]:
        return asdict(self)

    @classmethod
    def from_json(cls, fields: dict[str, Any]) -> Schema:
        lists: dict[str, Any] = {
            name: tuple(value) for name, value in fields.items() if isinstance(value, list)
        }
        limit, clock = fields.get("fails_at"), fields.get("clock")
        lists["loads"] = tuple(Load(column, tuple(bins)) for column, bins in fields.get("loads", ()))
        lists |= {"fails_at": limit and Limit(*limit), "clock": clock and Clock(*clock)}
        return cls(**fields | lists)


@dataclass(frozen=True, eq=False)
class Fleet:
    """The lives of some units, with one row for each time step. `read_fleet` makes one.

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
        `[row, sensor]`, with NaN where a reading is missing.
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
        """For each row, the number of its life."""
        return np.repeat(np.arange(len(self)), self.lengths)

    @property
    def ages(self) -> np.ndarray:
        """For each row, the steps since the first row of its life."""
        return np.arange(self.offsets[-1]) - np.repeat(self.offsets[:-1], self.lengths)

    @property
    def latest(self) -> np.ndarray:
        """For each life, whether it is its unit's most recent."""
        names = np.array(self.units, dtype=object)
        return np.append(names[1:] != names[:-1], True)

    @property
    def in_service(self) -> np.ndarray:
        """For each life, whether it still goes on."""
        return self.latest & ~self.failed & ~self.replaced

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
        return replace(
            self,
            units=tuple(self.units[life] for life in lives),
            failed=self.failed[lives] & (lengths == whole),
            replaced=self.replaced[lives] & (lengths == whole),
            offsets=offsets,
            times=self.times[index],
            actions=self.actions[index],
            readings=self.readings[index],
            recorded=self.recorded[index],
            unseen=None if self.unseen is None else self.unseen[lives],
            stands_for=None if self.stands_for is None else self.stands_for[lives],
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
        schema, (failed, replaced) = self.schema, self.schema.flag_columns
        columns = {schema.unit: np.array(self.units, dtype=object)[self.life_of_row], schema.time: self.times}
        if schema.action_column:
            columns[schema.action_column] = np.array(schema.actions, dtype=object)[self.actions]
        columns |= dict(zip(schema.sensors, self.readings.T, strict=True))
        if clock := self._written_clock():
            columns[str(clock.column)] = clock.new + clock.step * (self.entry[self.life_of_row] + self.ages)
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


def as_ages(times: np.ndarray) -> np.ndarray | None:
    """Numbers or durations as a `Clock` shows them. None for dates, which are no ages."""
    if times.dtype.kind == "m":
        return times / np.timedelta64(1, "us")
    return times.astype(float) if times.dtype.kind in "fiu" else None


def rows_of(starts: np.ndarray, lengths: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The offsets of these runs of rows when laid end to end, and the rows."""
    offsets = np.concatenate([[0], np.cumsum(lengths)])
    return offsets, np.arange(offsets[-1]) + np.repeat(starts - offsets[:-1], lengths)
