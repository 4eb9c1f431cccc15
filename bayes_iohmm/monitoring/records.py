"""One record at a time, for live monitoring, with the meaning that it would have as a row of a table."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from datetime import timedelta
from functools import lru_cache
from typing import Any, NamedTuple, TypeVar

import numpy as np

from bayes_iohmm.data import limits
from bayes_iohmm.data.columns.actions import ActionIndex
from bayes_iohmm.data.columns.sensors import find_sensors
from bayes_iohmm.data.fleet import Schema
from bayes_iohmm.data.formats.cells import BadCell, flag, label, matches, quoted, unit_name
from bayes_iohmm.data.formats.numerals import COMMA, DOUBTFUL_MARKS, POINT, Marks, parse_number
from bayes_iohmm.data.time.column import LARGEST_TIME, not_a_number
from bayes_iohmm.data.time.parsing import parse_timestamp, since_epoch
from bayes_iohmm.data.time.resampling import pool
from bayes_iohmm.data.time.step_size import describe, is_whole, position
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


class _Keys(NamedTuple):
    """A record's own spelling of the schema's columns."""

    unit: Any
    time: Any
    action: Any
    failed: Any
    replaced: Any
    sensors: list[Any]


class RowParser:
    """Reads records from `csv.DictReader` or JSON. To match `as_fleet`, a caller does as follows.

    - After a row that is `failed` or `replaced`, the unit's next row starts a new life, at any time.
    - Where `steps_between` two rows is n > 1, n - 1 steps lie between them. Those have no readings, and
      the action of the earlier row.
    - If `schema.resampled`, rows 0 steps from the last one used are held back. The next row that is
      not goes through `resample` with them.

    None is a missing cell, as JSON's null. `csv.DictReader` pads a short line with it, so refuse those first.
    """

    def __init__(self, schema: Schema) -> None:
        self.schema = schema
        self._marks = Marks(schema.decimal, schema.thousands)
        self._action_index = ActionIndex(schema)
        self._keys = lru_cache(maxsize=64)(self._find_keys)
        self._seen_working: set[str] = set()

    def parse(self, record: Mapping[Any, Any]) -> Row:
        if None in record:  # where csv.DictReader puts surplus cells
            if any(map(label, record[None])):
                raise InputError(
                    "The row has more cells than the header. Quote any cell that holds the separator."
                )
            record = {key: cell for key, cell in record.items() if key is not None}
        keys = self._keys(tuple(record))
        numerals = [parse_number(record[key]) for key in keys.sensors]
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
        unit, place = read(keys.unit, unit_name), read(keys.time, self._position, marks)
        action = 0 if keys.action is None else read(keys.action, self._action_index, marks)
        failed = keys.failed is not None and read(keys.failed, flag)
        replaced = keys.replaced is not None and read(keys.replaced, flag)
        if self.schema.failed_throughout:
            failed = self._fails_now(unit, failed, replaced)
        return Row(unit, record[keys.time], place, action, np.array(readings), failed, replaced)

    def steps_between(self, earlier: Row, later: Row) -> int:
        """1 for the next row, more after a gap, 0 for a repeat, negative for a row out of order."""
        steps = later.position - earlier.position
        whole = round(steps)
        if whole <= 0 or (whole <= limits.MAX_GAP_STEPS and (steps == whole or is_whole(steps))):
            return whole
        raise InputError(
            f"Unit {quoted(later.unit)} goes from {earlier.time} to {later.time}, which is not a whole "
            f"number of steps of {describe(self.schema.step, self.schema.time_unit)}, "
            f"up to {limits.MAX_GAP_STEPS:,}. Correct the time."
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

        return _Keys(
            key_of(schema.unit, required=True),
            key_of(schema.time, required=True),
            key_of(schema.action_column, required=len(schema.actions) > 1),
            key_of(schema.flag_columns[0]),
            key_of(schema.flag_columns[1]),
            [keys[index] for index in find_sensors("The row", schema.sensors, names)],
        )

    def _position(self, cell: Any, marks: Marks) -> float:
        if not self.schema.time_unit:
            ticks = marks.read(cell)
            if not abs(ticks) < LARGEST_TIME:
                raise not_a_number(cell)
        elif isinstance(cell, timedelta):
            ticks = cell / timedelta(microseconds=1)
        else:
            ticks = since_epoch(parse_timestamp(cell, self.schema.day_first))
        return float(position(ticks, self.schema))

    def _fails_now(self, unit: str, flagged: bool, replaced: bool) -> bool:
        """Where histories flag all of a failed unit's rows, a flag from the first row on dates nothing."""
        fails = flagged and (replaced or unit in self._seen_working)
        if flagged or replaced:
            self._seen_working.discard(unit)
        else:
            self._seen_working.add(unit)
        return fails
