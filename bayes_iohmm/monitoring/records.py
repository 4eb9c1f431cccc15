"""One record at a time, for live monitoring, with the meaning that it would have as a row of a table."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from datetime import datetime, timedelta
from functools import lru_cache, partial
from typing import Any, NamedTuple, TypeVar

import numpy as np
import pandas as pd

from bayes_iohmm.common.errors import InputError
from bayes_iohmm.data import limits
from bayes_iohmm.data.ages import age_columns
from bayes_iohmm.data.columns.actions import JOINT, ActionIndex
from bayes_iohmm.data.columns.loads import level
from bayes_iohmm.data.columns.sensors import find_sensors
from bayes_iohmm.data.columns.standstill import cell_fails, is_missing, row_doubts, shown_standstill
from bayes_iohmm.data.conditions import Condition
from bayes_iohmm.data.doubts import Doubt, is_stopped, no_doubts
from bayes_iohmm.data.formats.cells import BadCell, flag, label, matches, quoted, unit_name
from bayes_iohmm.data.formats.numerals import BLANK, COMMA, DOUBTFUL_MARKS, POINT, Marks, parse_reading
from bayes_iohmm.data.formats.sources import as_pandas
from bayes_iohmm.data.levels import Level
from bayes_iohmm.data.schema import RAN, STEP_COUNT, Clock, Schema
from bayes_iohmm.data.time.column import LARGEST_TIME, not_a_number
from bayes_iohmm.data.time.daylight import clock_change
from bayes_iohmm.data.time.parsing import parse_timestamp, since_epoch
from bayes_iohmm.data.time.step_size import describe, is_whole, position, step_in_ticks

T = TypeVar("T")


class Row(NamedTuple):
    unit: str
    time: Any  # as given
    position: float  # on the time axis, in steps
    action: int  # into `schema.actions`
    readings: np.ndarray  # (sensors,), NaN where missing
    failed: bool  # right after this row
    replaced: bool  # right after this row
    ticks: float  # the time as a number: its own, or microseconds
    moment: datetime | None  # the time, if it is a timestamp
    clock: Clock | None  # what tells the unit's age
    age: float  # what that shows, or NaN
    doubts: np.ndarray  # (sensors + 1,): those that it raises by itself

    @property
    def stopped(self) -> bool:
        return bool(is_stopped(self.doubts))

    @property
    def kind_of_time(self) -> str:
        """As `kind_of` says it of a table's times."""
        if self.moment is None:
            return "durations" if _is_duration(self.time) else "numbers"
        return f"timestamps {'with' if self.moment.tzinfo else 'without'} a zone"


class StreamError(InputError):
    """Unlike a bad row, this is a reason to stop."""


class _Places(NamedTuple):
    """A record's own spelling of the schema's columns."""

    unit: Any
    time: Any
    loads: list[Any]
    failed: Any
    replaced: Any
    sensors: list[Any]
    clock: Clock | None
    age: Any
    test: Condition | None  # for running
    tested: Any


def as_record(given: Any) -> Mapping[Any, Any]:
    """Give one row as a mapping, however Python holds it."""
    if isinstance(given, Mapping):
        return given
    if hasattr(given, "_asdict"):
        return given._asdict()
    if hasattr(type(given), "__arrow_c_stream__") and not isinstance(given, pd.Series | pd.DataFrame):
        given = as_pandas(given)
    if isinstance(given, pd.DataFrame):
        if len(given) != 1:
            raise InputError(f"The frame has {len(given):,} rows. Give the monitor one row at a time.")
        return given.to_dict("records")[0]
    if hasattr(given, "keys"):
        return dict(zip(given.keys(), given, strict=True))
    raise InputError(
        f"A {type(given).__name__} has no column names. Give a row as a dict or a pandas Series."
    )


class RowParser:
    """Reads records from `csv.DictReader` or JSON.

    None is a missing cell, as JSON's null. `csv.DictReader` pads a short line with it, so refuse those first.
    """

    def __init__(self, schema: Schema, age: str | None = None) -> None:
        self.schema, self._age = schema, age
        self._marks = Marks(schema.decimal, schema.thousands)
        self._action_index = ActionIndex(schema)
        self._keys = lru_cache(maxsize=64)(self._find_keys)
        levels = {level.sensor: level for level in schema.levels}
        known = [levels.get(name, Level(name, -np.inf, np.inf)) for name in schema.sensors]
        self._levels = np.array([(level.low, level.high, level.rest, level.fallen) for level in known]).T
        self._has_markers = any(level.markers for level in known)
        self._lasting = [
            *schema.sensors,
            *filter(None, [schema.action_column]),
            *(one.column for one in schema.loads),
        ]

    def parse(
        self, record: Mapping[Any, Any], was_stopped: bool = False, written: Mapping[Any, Any] | None = None
    ) -> Row:
        """Give a record's meaning.

        `was_stopped` is true of the unit's row before. In a log of changes, `written` is the bare record.
        """
        if None in record:  # where csv.DictReader puts surplus cells
            if any(map(label, record[None])):
                raise InputError(
                    "The row has more cells than the header. Quote any cell that holds the separator."
                )
            record = {key: cell for key, cell in record.items() if key is not None}
        keys = self._keys(tuple(record))
        numerals = [parse_reading(record[key]) for key in keys.sensors]
        forms = [form for _, form in numerals]
        marks = self._marks.unless_shown(forms.count(POINT), forms.count(COMMA))

        def read(key: Any, meaning: Callable[..., T], *more: Any) -> T:
            try:
                return meaning(record[key], *more)
            except BadCell as problem:
                raise InputError(f"Column {quoted(key)}: {problem}") from None

        readings = np.array(
            [
                read(key, marks.read) if form in DOUBTFUL_MARKS else value
                for key, (value, form) in zip(keys.sensors, numerals, strict=True)
            ]
        )
        if self.schema.missing:
            readings[is_missing(readings, self.schema.missing)] = np.nan
        if keys.test:
            stands = read(keys.tested, partial(cell_fails, keys.test, self.schema.missing), marks)
        else:
            fresh = (
                True if written is None else np.array([bool(label(written.get(key))) for key in keys.sensors])
            )
            stands = self._stands(np.where(fresh, readings, np.nan))
        stopped = was_stopped if np.isnan(stands) else bool(stands)
        doubts = self._doubts(readings, stopped, Doubt.STOPPED if keys.test else Doubt.STANDSTILL)
        unit, (ticks, moment) = read(keys.unit, unit_name), read(keys.time, self._time, marks)
        if stopped:
            action = 0  # whatever the cell says, such as `off`
        elif len(keys.loads) > 1:
            loads = zip(keys.loads, self.schema.loads, strict=True)
            name = JOINT.join(read(key, partial(level, load), marks) for key, load in loads)
            action = read(keys.loads[0], lambda _: self._action_index(name, marks))
        else:
            action = read(keys.loads[0], self._action_index, marks) if keys.loads else 0
        clock, age = None if moment else keys.clock, ticks
        if keys.age is not None:
            clock, age = keys.clock, read(keys.age, _age, marks)
            if clock and self._age and clock != self.schema.clock and _is_duration(record[keys.age]):
                clock = Clock(clock.column, step_in_ticks(self.schema), step_in_ticks(self.schema))
        return Row(
            unit=unit,
            time=record[keys.time],
            position=float(position(ticks, self.schema)),
            action=action,
            readings=readings,
            failed=keys.failed is not None and read(keys.failed, flag),
            replaced=keys.replaced is not None and read(keys.replaced, flag),
            ticks=ticks,
            moment=moment,
            clock=clock,
            age=age,
            doubts=doubts,
        )

    def _stands(self, readings: np.ndarray) -> float:
        rests, fallen = self._levels[2:]
        if (
            not ((fallen - readings) * rests > 0).any() and (readings * rests > 0).any()
        ):  # the usual case, quickly
            return 0.0
        return shown_standstill(self.schema, dict(zip(self.schema.sensors, readings[:, None], strict=True)))[
            0
        ]

    def _doubts(self, readings: np.ndarray, stopped: bool, stop: Doubt) -> np.ndarray:
        low, high = self._levels[:2]
        if not (stopped or self._has_markers or ((readings < low) | (readings > high)).any()):
            return no_doubts(1, len(readings))[0]
        return row_doubts(self.schema, readings[None], np.array([stopped]), stop, [])[0]

    @property
    def age_columns(self) -> list[str]:
        return age_columns(self._age or (self.schema.clock and self.schema.clock.column))

    def place_of(self, record: Mapping[Any, Any]) -> tuple[str, float]:
        """Give a record's unit, and its time in ticks."""
        try:
            cells = [record.get(key_of(name, record)) for name in (self.schema.unit, self.schema.time)]
            return unit_name(cells[0]), self._time(cells[1], self._marks)[0]
        except BadCell as problem:
            raise InputError(f"In the row, {problem}") from None

    def unit_of(self, record: Mapping[Any, Any]) -> str:
        return label(record.get(key_of(self.schema.unit, record), "")) if record else ""

    def lasting_cells(self, record: Mapping[Any, Any]) -> dict[str, Any]:
        """Give the readings and loads, by the schema's names."""
        return {name: record[key] for name in self._lasting if (key := key_of(name, record)) in record}

    def completed(self, record: Mapping[Any, Any], earlier: Mapping[str, Any]) -> Mapping[Any, Any]:
        """Fill in what a record leaves out or empty from the `lasting_cells` of an earlier one."""
        keyed = {key_of(name, record): cell for name, cell in earlier.items()}
        return {
            **record,
            **{key: cell for key, cell in keyed.items() if parse_reading(record.get(key))[1] == BLANK},
        }

    def steps_between(self, earlier: Row, later: Row) -> int:
        """Give 1 for the next row, more after a gap, 0 for a repeat, and less for a row out of order."""
        steps = later.position - earlier.position
        whole = round(steps)
        if whole <= 0 or (whole <= limits.MAX_GAP_STEPS and (steps == whole or is_whole(steps))):
            return whole
        raise InputError(
            f"Unit {quoted(later.unit)} goes from {earlier.time} to {later.time}, which is not a whole "
            f"number of steps of {describe(self.schema.step, self.schema.time_unit)}, "
            f"up to {limits.MAX_GAP_STEPS:,}. "
            + (clock_change(earlier.moment, later.moment) or "Correct the time.")
        )

    def _find_keys(self, keys: tuple[Any, ...]) -> _Places:
        schema, names = self.schema, [label(key) for key in keys]

        def own_key(name: str | None, required: bool = False) -> Any:
            found = [] if name is None else matches(name, names)
            if len(found) > 1 or (required and not found):
                raise InputError(
                    f"The row needs one column {quoted(name)}, and has {len(found)}. Correct its names."
                )
            return keys[found[0]] if found else None

        clock = schema.clock
        if self._age and not (clock and matches(self._age, [clock.column or ""])):
            clock = Clock(self._age, schema.step, schema.step)
        elif not self._age and own_key(STEP_COUNT.column) is not None:
            clock = STEP_COUNT
        test = RAN if own_key(RAN.column) is not None else schema.running
        return _Places(
            own_key(schema.unit, required=True),
            own_key(schema.time, required=True),
            [own_key(name, required=True) for name in schema.load_columns(names)],
            own_key(schema.flag_columns[0]),
            own_key(schema.flag_columns[1]),
            [keys[index] for index in find_sensors("The row", schema.sensors, names)],
            clock,
            own_key(clock.column, required=True) if clock and clock.column else None,
            test,
            test and own_key(test.column, required=True),
        )

    def _time(self, cell: Any, marks: Marks) -> tuple[float, datetime | None]:
        if not self.schema.time_unit:
            if not abs(ticks := marks.read(cell)) < LARGEST_TIME:
                raise not_a_number(cell)
            return ticks, None
        if _is_duration(cell):
            return _age(cell, marks), None
        moment = parse_timestamp(cell, self.schema.day_first)
        return since_epoch(moment), moment


def key_of(name: str, record: Mapping[Any, Any]) -> Any:
    """Give the record's own spelling of a name, if it has one."""
    if name in record:
        return name
    return next((list(record)[index] for index in matches(name, map(label, record))), name)


def _is_duration(cell: Any) -> bool:
    return isinstance(cell, timedelta | np.timedelta64) and not pd.isna(cell)


def _age(cell: Any, marks: Marks) -> float:
    return pd.Timedelta(cell) / pd.Timedelta(microseconds=1) if _is_duration(cell) else marks.read(cell)
