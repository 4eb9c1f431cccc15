"""Sorting a stream's rows into lives and steps, as `as_fleet` sorts a table's."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from bayes_iohmm.data.ages import AGE_FALLS, check_first_age, steps_since_event
from bayes_iohmm.data.columns.events import Events
from bayes_iohmm.data.fleet import Schema
from bayes_iohmm.data.formats.cells import BadCell, quoted
from bayes_iohmm.data.time.daylight import clock_change
from bayes_iohmm.data.time.resampling import pool_held
from bayes_iohmm.data.time.step_size import step_in_ticks
from bayes_iohmm.errors import InputError
from bayes_iohmm.monitoring.records import Row, RowParser
from bayes_iohmm.progress import note


@dataclass(eq=False)
class Life:
    entry: int  # the steps that it ran before its first row
    last: Row  # the last that began a step
    recent: list[Row]  # the row before that one, if any, and all since
    steps: list[tuple[int, np.ndarray]]  # the action and readings of those that have not been collected
    action: int  # in the last step
    age: float  # the last that was given
    status: str = "running"
    past_limit: bool = False  # so no later row counts
    kept: dict[str, Any] = field(default_factory=dict)  # for whoever follows the life

    def collect(self) -> tuple[np.ndarray, np.ndarray]:
        """The readings and actions of the steps since the last call."""
        (actions, readings), self.steps = zip(*self.steps, strict=True), []
        return np.array(readings), np.array(actions)


class Lives:
    """The units in service. `read` changes nothing, and neither does a `take` that raises."""

    def __init__(self, schema: Schema, events: Events | None = None, age: str | None = None) -> None:
        self._schema, self._events, self._parser = schema, events, RowParser(schema, age)
        self._open: dict[str, Life] = {}
        self._endings: dict[str, Row] = {}
        self._written: dict[str, dict[str, Any]] = {}  # each unit's last cells, in a log of changes
        self._doubts_ages = age is not None

    def __len__(self) -> int:
        return len(self._open)

    def read(self, record: Mapping[Any, Any]) -> tuple[Mapping[Any, Any], Row]:
        """The record, with the cells that a log of changes leaves out, and its meaning."""
        if not self._schema.on_change:
            return record, self._parser.parse(record)
        written = self._written.get(self._parser.unit_of(record), {})
        row = self._parser.parse(whole := self._parser.completed(record, written))
        if row.unit in self._open and self._going_on(row):
            return whole, row
        whole = self._parser.completed(record, written | dict.fromkeys(written.keys() & self._schema.sensors))
        return whole, self._parser.parse(whole)

    def take(self, record: Mapping[Any, Any], row: Row) -> tuple[Life | None, bool]:
        """Returns the row's life if the row calls for an answer, and whether a flag ends that life."""
        life = self._going_on(row)
        failed = row.failed
        if self._schema.failed_throughout:  # then a flag from the first row on dates nothing
            failed &= row.replaced or (life is not None and not life.recent[-1].failed)
        ends = failed or row.replaced
        if life is None:
            life, is_news = self._begin(row), True
        else:
            is_news = self._extend(life, row, ends)
        life.age = life.age if math.isnan(row.age) else row.age
        if not life.past_limit:
            life.status = "failed" if failed else "replaced" if ends else self._status_by_events(row)
        self._open[row.unit] = life
        if ends:
            self.end(record, row._replace(age=life.age))
        else:
            self._remember(record, row)
        return life if is_news else None, ends

    def end(self, record: Mapping[Any, Any], row: Row) -> None:
        """Note that a life ended after this row."""
        self._open.pop(row.unit, None)
        self._endings[row.unit] = row
        self._remember(record, row)

    def _remember(self, record: Mapping[Any, Any], row: Row) -> None:
        if self._schema.on_change:
            self._written[row.unit] = self._parser.lasting_cells(record)

    def _going_on(self, row: Row) -> Life | None:
        """The row's life, unless it is the first of one."""
        life = self._open.get(row.unit)
        if life and self._events and len(self._events.between(row.unit, life.recent[-1].ticks, row.ticks)):
            return None
        return life

    def _status_by_events(self, row: Row) -> str:
        if self._events is None:
            return "running"
        soon = self._events.between(row.unit, row.ticks, row.ticks + step_in_ticks(self._schema))
        return "failed" if self._events.failures[soon].any() else "replaced" if len(soon) else "running"

    def _begin(self, row: Row) -> Life:
        before = self._endings.get(row.unit)
        if older := self._open.get(row.unit):
            before = older.recent[-1]._replace(age=older.age)
        elif before and _same(before, row):
            raise _repeated(row)
        life = Life(self._entry(row, before), row, [row], [(row.action, row.readings)], row.action, row.age)
        if life.entry:
            basis = "" if row.clock and row.clock.column else " If that is not its age, give ages with --age."
            note(f"Unit {quoted(row.unit)} is first seen part-way, after {life.entry:,} steps.{basis}")
        self._check_limit(life, row)
        return life

    def _entry(self, row: Row, before: Row | None) -> int:
        if row.clock and row.clock.column:
            try:
                check_first_age(row.age, row.age, row.clock)
            except BadCell as problem:
                raise InputError(f"Column {quoted(row.clock.column)}: {problem}") from None
        elif self._events and not before and len(early := self._events.between(row.unit, -np.inf, row.ticks)):
            return int(steps_since_event(row.ticks - self._events.ticks[early[-1]], self._schema))
        if row.clock is None or (before and row.age > before.age):
            return 0
        if row.clock.is_calendar(row.age):
            note(f"Unit {quoted(row.unit)} begins too late for its time to be an age, and counts as new.")
        return int(row.clock.entry(row.age))

    def _extend(self, life: Life, row: Row, ends: bool) -> bool:
        """Returns whether there is something new to say."""
        latest = life.recent[-1]
        steps = self._parser.steps_between(latest, row)
        if steps < 0 or (self._schema.on_change and row.ticks < latest.ticks):
            raise InputError(
                f"Unit {quoted(row.unit)} goes back from time {latest.time} to {row.time}. "
                + (
                    clock_change(row.moment, row.moment)
                    or "If it was replaced, flag its last row before that."
                )
            )
        if steps == 0 and (not self._schema.resampled or row.ticks in [one.ticks for one in life.recent]):
            if not ends:
                raise _repeated(row)
            return False
        self._check_age(life, row)
        if life.past_limit or self._check_limit(life, row):
            life.recent = [row]
            return True
        if steps:
            life.steps += self._steps(life, row, steps)
            life.last, life.recent, life.action = row, [latest], life.steps[-1][0]
        life.recent.append(row)
        return steps > 0

    def _steps(self, life: Life, row: Row, count: int) -> list[tuple[int, np.ndarray]]:
        """The steps up to this row. Those without a row go on with the action before them."""
        schema, rows = self._schema, [*life.recent, row]
        if schema.on_change and schema.resampled:
            places = np.array([one.ticks for one in rows]) / step_in_ticks(schema)
            pooled = pool_held(
                np.maximum(places, life.last.position),
                np.array([one.action for one in rows]),
                np.array([one.readings for one in rows]),
            )
            return list(zip(pooled[0].tolist(), pooled[1], strict=True))
        first = next(index for index, one in enumerate(rows) if one is life.last)
        if held := life.recent[first + 1 :]:
            row = self._parser.resample(held, row)
        between = life.last.readings if schema.on_change else row.readings * np.nan
        return [*[(life.action, between)] * (count - 1), (row.action, row.readings)]

    def _check_age(self, life: Life, row: Row) -> None:
        if not (row.clock and row.clock.column):
            return
        if row.age < life.age:
            raise InputError(f"Unit {quoted(row.unit)}: {AGE_FALLS}")
        rise = (row.age - life.age) / (row.ticks - life.recent[-1].ticks) * step_in_ticks(self._schema)
        if self._doubts_ages and rise > 0 and not 0.5 < rise / row.clock.step < 2:
            self._doubts_ages = False
            note(
                f"Warning: {quoted(row.clock.column)} rises by {rise:.4g} in a step, and a step is taken "
                f"to be {row.clock.step:.4g}. Give ages in the model's unit of time."
            )

    def _check_limit(self, life: Life, row: Row) -> bool:
        limit = self._schema.fails_at
        if limit and limit.is_passed(row.readings[self._schema.sensors.index(limit.sensor)]):
            life.past_limit, life.status = True, "failed"
            note(
                f"Unit {quoted(row.unit)} is past the limit {limit} at time {row.time}, and counts as failed."
            )
        return life.past_limit


def _same(one: Row, other: Row) -> bool:
    return one.position == other.position and np.array_equal(one.readings, other.readings, equal_nan=True)


def _repeated(row: Row) -> InputError:
    problem = f"Unit {quoted(row.unit)} already has a row at time {row.time}. The first one stands."
    return InputError(f"{problem} {clock_change(row.moment, row.moment)}".strip())
