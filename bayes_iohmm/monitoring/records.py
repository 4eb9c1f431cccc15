"""One record at a time, for live monitoring, with the meaning that it would have as a row of a table."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from datetime import datetime, timedelta
from functools import lru_cache, partial
from typing import Any, NamedTuple, TypeVar

import numpy as np
import pandas as pd

from bayes_iohmm.data import limits
from bayes_iohmm.data.columns.actions import JOINT, ActionIndex
from bayes_iohmm.data.columns.loads import level
from bayes_iohmm.data.columns.sensors import find_sensors
from bayes_iohmm.data.fleet import STEP_COUNT, Clock, Schema
from bayes_iohmm.data.formats.cells import BadCell, flag, label, matches, quoted, unit_name
from bayes_iohmm.data.formats.numerals import BLANK, COMMA, DOUBTFUL_MARKS, POINT, Marks, parse_reading
from bayes_iohmm.data.formats.sources import as_pandas
from bayes_iohmm.data.time.column import LARGEST_TIME, not_a_number
from bayes_iohmm.data.time.daylight import clock_change
from bayes_iohmm.data.time.parsing import parse_timestamp, since_epoch
from bayes_iohmm.data.time.resampling import pool
from bayes_iohmm.data.time.step_size import describe, is_whole, position, step_in_ticks
from bayes_iohmm.errors import InputError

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


class _Keys(NamedTuple):
    """A record's own spelling of the schema's columns."""

    unit: Any
    time: Any
    loads: list[Any]
    failed: Any
    replaced: Any
    sensors: list[Any]
    clock: Clock | None
    age: Any


def as_record(given: Any) -> Mapping[Any, Any]:
    """One row, however Python holds it."""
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
        self._lasting = [
            *schema.sensors,
            *filter(None, [schema.action_column]),
            *(one.column for one in schema.loads),
        ]

    def parse(self, record: Mapping[Any, Any]) -> Row:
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

        readings = [
            read(key, marks.read) if form in DOUBTFUL_MARKS else value
            for key, (value, form) in zip(keys.sensors, numerals, strict=True)
        ]
        unit, (ticks, moment) = read(keys.unit, unit_name), read(keys.time, self._time, marks)
        if len(keys.loads) > 1:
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
            readings=np.array(readings),
            failed=keys.failed is not None and read(keys.failed, flag),
            replaced=keys.replaced is not None and read(keys.replaced, flag),
            ticks=ticks,
            moment=moment,
            clock=clock,
            age=age,
        )

    def unit_of(self, record: Mapping[Any, Any]) -> str:
        return label(record.get(_key_of(self.schema.unit, record), "")) if record else ""

    def lasting_cells(self, record: Mapping[Any, Any]) -> dict[str, Any]:
        """The readings and loads, by the schema's names."""
        return {name: record[key] for name in self._lasting if (key := _key_of(name, record)) in record}

    def completed(self, record: Mapping[Any, Any], earlier: Mapping[str, Any]) -> Mapping[Any, Any]:
        """The record, with those `lasting_cells` of an earlier one that it leaves out or leaves empty."""
        keyed = {_key_of(name, record): cell for name, cell in earlier.items()}
        return {
            **record,
            **{key: cell for key, cell in keyed.items() if parse_reading(record.get(key))[1] == BLANK},
        }

    def steps_between(self, earlier: Row, later: Row) -> int:
        """1 for the next row, more after a gap, 0 for a repeat, negative for a row out of order."""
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

    def resample(self, held: Sequence[Row], row: Row) -> Row:
        """The first row of a step, pooled with those that were held back in the step before."""
        rows = [*(other for other in held if other.position == row.position - 1), row]
        actions, readings = np.array([one.action for one in rows]), np.array([one.readings for one in rows])
        actions, readings = pool(np.zeros_like(actions), actions, readings)
        return row._replace(action=int(actions[0]), readings=readings[0])

    def _find_keys(self, keys: tuple[Any, ...]) -> _Keys:
        schema, names = self.schema, [label(key) for key in keys]

        def key_of(name: str | None, required: bool = False) -> Any:
            found = [] if name is None else matches(name, names)
            if len(found) > 1 or (required and not found):
                raise InputError(
                    f"The row needs one column {quoted(name)}, and has {len(found)}. Correct its names."
                )
            return keys[found[0]] if found else None

        clock = schema.clock
        if self._age and not (clock and matches(self._age, [clock.column or ""])):
            clock = Clock(self._age, schema.step, schema.step)
        elif not self._age and key_of(STEP_COUNT.column) is not None:
            clock = STEP_COUNT
        return _Keys(
            key_of(schema.unit, required=True),
            key_of(schema.time, required=True),
            [key_of(name, required=True) for name in schema.load_columns(names)],
            key_of(schema.flag_columns[0]),
            key_of(schema.flag_columns[1]),
            [keys[index] for index in find_sensors("The row", schema.sensors, names)],
            clock,
            key_of(clock.column, required=True) if clock and clock.column else None,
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


def _key_of(name: str, record: Mapping[Any, Any]) -> Any:
    """The record's own spelling of a name, if it has one."""
    if name in record:
        return name
    return next((list(record)[index] for index in matches(name, map(label, record))), name)


def _is_duration(cell: Any) -> bool:
    return isinstance(cell, timedelta | np.timedelta64) and not pd.isna(cell)


def _age(cell: Any, marks: Marks) -> float:
    return pd.Timedelta(cell) / pd.Timedelta(microseconds=1) if _is_duration(cell) else marks.read(cell)
