"""A fleet's histories as flat arrays, and the schema that a model remembers of them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayes_iohmm.data.formats.cells import name_key
from bayes_iohmm.errors import InputError


class Limit(NamedTuple):
    """A life fails when a reading first crosses this. Its last row is the one before."""

    sensor: str
    rising: bool  # True for >=, and False for <=
    value: float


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

    @property
    def action_column(self) -> str | None:
        return self.action or ("action" if len(self.actions) > 1 else None)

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
        lists = {name: tuple(value) for name, value in fields.items() if isinstance(value, list)}
        limit = fields.get("fails_at")
        return cls(**{**fields, **lists, "fails_at": Limit(*limit) if limit else None})


@dataclass(frozen=True, eq=False)
class Fleet:
    """Lives of units, one row a time step. Life `i` holds rows `offsets[i]:offsets[i + 1]`.

    A unit that was replaced has several lives, next to each other and oldest first.
    A gap in the table is filled with rows that have no readings and are not `recorded`.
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

    def __len__(self) -> int:
        return len(self.units)

    @property
    def lengths(self) -> np.ndarray:
        """Rows in each life."""
        return np.diff(self.offsets)

    @property
    def entry(self) -> np.ndarray:
        """The steps that each life ran before its first row: 0 unless it was first seen part-way."""
        return np.zeros(len(self), dtype=np.int64) if self.unseen is None else self.unseen

    @property
    def life_of_row(self) -> np.ndarray:
        return np.repeat(np.arange(len(self)), self.lengths)

    @property
    def ages(self) -> np.ndarray:
        """Steps since the first row of each row's life."""
        return np.arange(self.offsets[-1]) - np.repeat(self.offsets[:-1], self.lengths)

    @property
    def latest(self) -> np.ndarray:
        """Which lives are their unit's most recent."""
        names = np.array(self.units, dtype=object)
        return np.append(names[1:] != names[:-1], True)

    @property
    def in_service(self) -> np.ndarray:
        """Which lives go on."""
        return self.latest & ~self.failed & ~self.replaced

    def take(
        self, lives: Sequence[int] | np.ndarray, rows: Sequence[int] | np.ndarray | None = None
    ) -> Fleet:
        """The given lives, each cut to its first `rows` if given. A life cut short is censored."""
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
        )

    def require_outcomes(self) -> None:
        """Refuse to go on if nothing says which units failed: a guess would bias every life."""
        if not self.outcomes_known:
            raise InputError(
                "The table does not say which units failed. Name its failure column with --failed, or pass "
                "--all-failed if every unit ran to failure (in Python: failed=..., all_failed=True)."
            )

    def to_frame(self) -> pd.DataFrame:
        """The recorded rows as a table with the schema's columns, which reads back as this fleet."""
        schema, (failed, replaced) = self.schema, self.schema.flag_columns
        columns = {schema.unit: np.array(self.units, dtype=object)[self.life_of_row], schema.time: self.times}
        if schema.action_column:
            columns[schema.action_column] = np.array(schema.actions, dtype=object)[self.actions]
        columns |= dict(zip(schema.sensors, self.readings.T, strict=True))
        if failed and self.outcomes_known:
            columns[failed] = self._on_last_rows(self.failed)
        if replaced and (renewed := self.replaced | ~self.latest).any():
            columns[replaced] = self._on_last_rows(renewed)
        return pd.DataFrame(columns)[self.recorded].reset_index(drop=True)

    def _on_last_rows(self, flags: np.ndarray) -> np.ndarray:
        column = np.zeros(len(self.actions), dtype=np.int64)
        column[self.offsets[1:] - 1] = flags
        return column


def rows_of(starts: np.ndarray, lengths: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The offsets of these runs of rows when laid end to end, and the rows."""
    offsets = np.concatenate([[0], np.cumsum(lengths)])
    return offsets, np.arange(offsets[-1]) + np.repeat(starts - offsets[:-1], lengths)
