"""Sorting a stream's rows into lives and steps, as `as_fleet` sorts a table's."""

from __future__ import annotations

import math
from collections.abc import Mapping
from copy import deepcopy
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from bayes_iohmm.common.errors import InputError
from bayes_iohmm.data.ages import AGE_FALLS, check_first_age, steps_since_event
from bayes_iohmm.data.columns.events import Events
from bayes_iohmm.data.formats.cells import BadCell, quoted
from bayes_iohmm.data.schema import Schema
from bayes_iohmm.data.time.column import kind_of
from bayes_iohmm.data.time.step_size import step_in_ticks
from bayes_iohmm.data.work_orders import other_kind_of_time
from bayes_iohmm.monitoring.records import Row, RowParser, StreamError
from bayes_iohmm.monitoring.repeats import Past, Repeated
from bayes_iohmm.monitoring.steps import Step, steps_up_to
from bayes_iohmm.runtime.progress import note

_LEAP = 20  # steps. A row so far ahead may have a mistyped date, which the next row shows.


@dataclass(eq=False)
class OpenLife:
    entry: int  # the steps that it ran before its first row
    renewed: bool  # it was seen to follow another
    last: Row  # the last that began a step
    recent: list[Row]  # the row before that one, if any, and all since
    steps: list[Step]  # those that have not been collected
    step: Step  # the latest
    age: float  # the last that was given
    ordered_at: float = math.inf  # when a part was ordered for it, in ticks
    rows: int = 0  # taken so far
    status: str = "running"
    past_limit: bool = False  # so no later row counts
    follower: Any = None  # for whoever follows the life


@dataclass(eq=False)
class _Unit:
    life: OpenLife | None = None
    ending: Row | None = None  # the last row of the life before
    past: Past = field(default_factory=Past)
    written: dict[str, Any] = field(default_factory=dict)  # its last cells, in a log of changes
    has_spare_rows: bool = False  # a checkpoint may still hold the rows of the life before
    before_leap: _Unit | None = None  # as it was, if its last row may be mistyped
    stray: Row | None = None  # a row that was refused for lying long before its only one

    @property
    def latest(self) -> Row | None:
        return self.life.recent[-1] if self.life else self.ending


class Taken(NamedTuple):
    life: OpenLife | None  # if the row calls for an answer
    retracts: bool  # the unit's row before this one was mistyped, and no longer counts
    keep: int | None  # of the unit's last rows, if older ones can go. The first of them ended a life.


class UnitsInService:
    """The units in service. `read` changes nothing, and neither does a `take` that raises."""

    def __init__(self, schema: Schema, events: Events | None = None, age: str | None = None) -> None:
        self._schema, self._events, self.parser = schema, events, RowParser(schema, age)
        self._units: dict[str, _Unit] = {}
        self._kind_of_time: str | None = None
        self._doubts_ages = age is not None

    def __len__(self) -> int:
        return sum(unit.life is not None for unit in self._units.values())

    def past_of(self, name: str) -> Past:
        return self._units[name].past

    def read(self, record: Mapping[Any, Any]) -> tuple[Mapping[Any, Any], Row]:
        """Give the record, with the cells that a log of changes leaves out, and its meaning."""
        unit = self._units.get(self.parser.unit_of(record)) or _Unit()
        was_stopped = bool(unit.latest and unit.latest.stopped)
        if not self._schema.on_change:
            return record, self.parser.parse(record, was_stopped)
        written = unit.written
        row = self.parser.parse(whole := self.parser.completed(record, written), was_stopped, record)
        if self._going_on(unit, row):
            return whole, row
        whole = self.parser.completed(record, written | dict.fromkeys(written.keys() & self._schema.sensors))
        return whole, self.parser.parse(whole, was_stopped, record)

    def take(self, record: Mapping[Any, Any], row: Row, *, known_new: bool = False) -> Taken:
        """Take in a row. One that is `known_new` comes from a checkpoint, and is not tested for a repeat."""
        self._check_zone(row)
        unit = now = self._units.get(row.unit) or _Unit()
        if (earlier := self._without_mistyped(unit, row)) is not None:
            unit = earlier
        elif unit.latest and not known_new:
            unit.past.check(self._as_known(row), self._as_known(unit.latest), ended=unit.life is None)
        leaps = unit.latest is not None and row.position - unit.latest.position >= _LEAP
        before_leap = deepcopy(unit) if leaps else None

        life = self._going_on(unit, row)
        failed = row.failed
        if self._schema.failed_throughout:  # then a flag from the first row on dates nothing
            failed &= row.replaced or (life is not None and not life.recent[-1].failed)
        ends = failed or row.replaced
        if life is None:
            life, is_news = self._begin(unit, row), True
        else:
            is_news = self._extend(life, row, ends)
        unit.past.note(self._as_known(row), life is not unit.life, unit.latest)
        unit.has_spare_rows |= unit.life not in (None, life)
        life.age, life.rows = life.age if math.isnan(row.age) else row.age, life.rows + 1
        if not life.past_limit:
            life.status = "failed" if failed else "replaced" if ends else self._status_by_events(row)
        unit.life, unit.before_leap, unit.stray = life, before_leap, None
        self._units[row.unit], self._kind_of_time = unit, row.kind_of_time
        self._remember(unit, record)
        if ends:
            self._end(unit, row._replace(age=life.age))
        if unit is not now and now.latest:
            note(
                f"Unit {quoted(row.unit)} goes on at time {row.time}, so its row at {now.latest.time} "
                "is dropped as mistyped."
            )

        keep = None
        if unit.has_spare_rows and not before_leap:
            keep, unit.has_spare_rows = 1 + (0 if ends else life.rows), False
        return Taken(life if is_news else None, unit is not now, keep)

    def resume_after(self, record: Mapping[Any, Any], row: Row, past: Past | None) -> None:
        """Go on from a unit whose life ended with this row. An older checkpoint has no `past`."""
        unit = self._units[row.unit] = _Unit(ending=row, past=past or Past(complete=False))
        self._kind_of_time = row.kind_of_time
        self._remember(unit, record)

    def reread(self) -> None:
        """Note that the stream has begun again from its very first row."""
        for unit in self._units.values():
            unit.past.rereading = unit.ending is not None and unit.ending.moment is None

    def _as_known(self, row: Row) -> Row:
        """Give what a row is known by.

        In a log of changes, one that is read again would be completed from later ones.
        """
        return row._replace(readings=np.empty(0)) if self._schema.on_change else row

    def _check_zone(self, row: Row) -> None:
        """Refuse what a table would be refused for: times with a zone beside times without."""
        if self._kind_of_time is None and self._events and (len(self._events.times) or self._events.ordered):
            if (kind := kind_of(self._events.times)) != row.kind_of_time:
                raise StreamError(str(other_kind_of_time(self._events.origin, kind)))
        elif self._kind_of_time not in (None, row.kind_of_time):
            raise InputError(
                f"Only some times have a zone, as {quoted(row.time)} shows. Give all of them one, or none."
            )

    def _without_mistyped(self, unit: _Unit, row: Row) -> _Unit | None:
        """Give the unit as it was before its last row, if this one shows that that row's time was wrong."""
        latest, earlier = unit.latest, unit.before_leap
        if latest is None or latest.position - row.position < _LEAP / 2:
            return None
        if earlier and earlier.latest and row.ticks > earlier.latest.ticks:
            earlier = deepcopy(earlier)
            if unit.life is None and earlier.life:  # its flag stands
                self._end(earlier, earlier.life.recent[-1])
            return earlier
        if unit.life and unit.life.rows == 1 and unit.ending is None:
            # Of a unit's first two rows either may be wrong, so the third decides.
            if unit.stray and 0 < row.position - unit.stray.position < _LEAP:
                return _Unit()
            unit.stray = row
        return None

    def _end(self, unit: _Unit, row: Row) -> None:
        unit.life, unit.ending, unit.has_spare_rows = None, row, True

    def _remember(self, unit: _Unit, record: Mapping[Any, Any]) -> None:
        if self._schema.on_change:
            unit.written = self.parser.lasting_cells(record)

    def _events_of(self, row: Row, start: float, stop: float) -> np.ndarray:
        return self._events.between(row.unit, self._units, start, stop) if self._events else np.empty(0, int)

    def _going_on(self, unit: _Unit, row: Row) -> OpenLife | None:
        """Give the row's life, unless it is the first of one."""
        if unit.life and len(self._events_of(row, unit.life.recent[-1].ticks, row.ticks)):
            return None
        return unit.life

    def _status_by_events(self, row: Row) -> str:
        soon = self._events_of(row, row.ticks, row.ticks + step_in_ticks(self._schema))
        if self._events is None or not len(soon):
            return "running"
        return "failed" if self._events.failures[soon].any() else "replaced"

    def _begin(self, unit: _Unit, row: Row) -> OpenLife:
        before = unit.life.recent[-1]._replace(age=unit.life.age) if unit.life else unit.ending
        step = Step(row.action, row.readings, row.doubts, True)
        life = OpenLife(self._entry(row, before), before is not None, row, [row], [step], step, row.age)
        if life.entry:
            basis = "" if row.clock and row.clock.column else " If that is not its age, give ages with --age."
            note(f"Unit {quoted(row.unit)} is first seen part-way, after {life.entry:,} steps.{basis}")
        if self._events:
            ended = before.ticks if before else -math.inf
            life.ordered_at = self._events.part_ordered(row.unit, self._units, ended, row.ticks)
        self._check_limit(life, row)
        unit.ending = before
        return life

    def _entry(self, row: Row, before: Row | None) -> int:
        if row.clock and row.clock.column:
            try:
                check_first_age(row.age, row.age, row.clock)
            except BadCell as problem:
                raise InputError(f"Column {quoted(row.clock.column)}: {problem}") from None
        elif self._events and not before and len(early := self._events_of(row, -np.inf, row.ticks)):
            return int(steps_since_event(row.ticks - self._events.ticks[early[-1]], self._schema))
        if row.clock is None or (before and row.age > before.age):
            return 0
        if row.clock.is_calendar(row.age):
            note(f"Unit {quoted(row.unit)} begins too late for its time to be an age, and counts as new.")
        return int(row.clock.entry(row.age))

    def _extend(self, life: OpenLife, row: Row, ends: bool) -> bool:
        """Add a row to its life, and tell whether there is something new to say."""
        latest = life.recent[-1]
        steps = self.parser.steps_between(latest, row)
        if steps < 0 or (self._schema.on_change and row.ticks < latest.ticks):
            raise Repeated.back(latest, row)
        if steps == 0 and (not self._schema.resampled or row.ticks in [one.ticks for one in life.recent]):
            # Running hours stand still with the machine. Of the rows at one time, one that ran counts.
            if latest.stopped and not row.stopped and not self._schema.resampled:
                steps = 1
            elif ends or (row.stopped and row.moment is None):
                return False
            else:
                raise Repeated.at(row)
        self._check_age(life, row)
        if life.past_limit or self._check_limit(life, row):
            life.recent = [row]
            return True
        if steps:
            life.steps += steps_up_to(self._schema, [*life.recent, row], life.last, life.step, steps)
            life.last, life.recent, life.step = row, [latest], life.steps[-1]
        life.recent.append(row)
        return steps > 0

    def _check_age(self, life: OpenLife, row: Row) -> None:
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

    def _check_limit(self, life: OpenLife, row: Row) -> bool:
        limit = self._schema.fails_at
        if (
            limit
            and not row.stopped
            and limit.is_passed(row.readings[self._schema.sensors.index(limit.sensor)])
        ):
            life.past_limit, life.status = True, "failed"
            note(
                f"Unit {quoted(row.unit)} is past the limit {limit} at time {row.time}, and counts as failed."
            )
        return life.past_limit
