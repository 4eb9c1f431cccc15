"""Remaining life and advice for many units, as their rows come."""

from __future__ import annotations

import sys
from bisect import bisect_right
from collections import defaultdict
from collections.abc import Callable, Container, Iterable, Mapping, Sequence
from contextlib import AbstractContextManager
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayes_iohmm.common.errors import InputError
from bayes_iohmm.common.storage import PathLike
from bayes_iohmm.data.columns.events import CONTEXT, DAY, Events
from bayes_iohmm.data.columns.strays import LEAP
from bayes_iohmm.data.fleet import Fleet
from bayes_iohmm.data.formats.cells import counted, quoted
from bayes_iohmm.data.formats.sources import Source
from bayes_iohmm.data.later import read_later
from bayes_iohmm.data.options import amended
from bayes_iohmm.data.schema import Schema
from bayes_iohmm.data.time.column import ticks
from bayes_iohmm.data.time.step_size import step_in_ticks
from bayes_iohmm.decision.live import Live
from bayes_iohmm.decision.plan import Plan
from bayes_iohmm.decision.policy.advice import RISK
from bayes_iohmm.monitoring.drift import ENDED
from bayes_iohmm.monitoring.intake import (
    Cells,
    Change,
    Intake,
    Problems,
    RepeatedRow,
    Row,
    as_mapping,
    as_mappings,
    bisect_errors,
    read_rows,
)
from bayes_iohmm.monitoring.ledger.coding import EMPTY, RUN, TIME, Coding
from bayes_iohmm.monitoring.ledger.orders import as_events
from bayes_iohmm.monitoring.ledger.tables import Stored
from bayes_iohmm.monitoring.migration import DroppedLives, take_out_rows
from bayes_iohmm.monitoring.record import AnswerKey, Record, RecordError
from bayes_iohmm.prognosis.forecast import Duration, Future
from bayes_iohmm.runtime.progress import note, quiet

Answer = dict[str, Any]


class _Start(NamedTuple):
    """Where a unit's rows are read from: the end of its life before, which shows that it was renewed."""

    place: int
    row: np.ndarray  # the one there, with each empty cell as it was last written


class _Answered(NamedTuple):
    number: int  # of the row in its batch
    key: AnswerKey
    answer: Answer


class Monitor(AbstractContextManager["Monitor"]):
    """Answer each row as `Plan.decide` and `Fit.predict` would for the table up to there.

    Parameters
    ----------
    plan : Plan
        What `plan` returns, or `load` reads from a policy file.
    checkpoint : path, optional
        A record that keeps the rows, orders and answers, and that a later monitor goes on from. It may be
        the `record.sqlite` of a folder that `run` wrote.
    events, component, age, **reading
        As for `as_fleet`. The work orders join those in the record, once, at the start.
    level, cap, horizon, future
        As for `Fit.predict`.

    Examples
    --------
    >>> fleet = bi.simulate_fleet(8).fleet
    >>> fit = bi.fit(fleet, method="gem", form="pace", states=4, classes=1, weight=1)
    >>> with bi.Monitor(bi.plan(fit, symbols=4), checkpoint="rows.db", level=0.9) as monitor:
    ...     for record in fleet.to_frame().head(2).itertuples():
    ...         answer = monitor.update(record)
    ...         print(answer["unit"], answer["time"], answer["status"])
    ...         monitor.confirm()
    U1 1 running
    U1 2 running
    """

    def __init__(
        self,
        plan: Plan,
        *,
        checkpoint: PathLike | None = None,
        events: Source | None = None,
        component: str | None = None,
        age: str | None = None,
        level: float = 0.95,
        cap: Duration | None = None,
        horizon: Duration | None = None,
        future: Future = None,
        **reading: Any,
    ) -> None:
        self._live = Live(plan, level=level, cap=cap, horizon=horizon, future=future)
        self.schema = amended(plan.fit.schema, component=component, **reading)
        self._record = Record(checkpoint)
        self._path = checkpoint
        self._age = age or self._record.get("age")
        self._starts: dict[str, _Start] = {}
        self._strays: dict[str, float | None] = {}
        self._past_limit: set[str] = set()
        self._catching_up: set[str] = set()  # the record's units, until each has a new row
        self._dropped = DroppedLives(self._record, self.schema)
        self._known = set(self._record.units)
        self._read_before = 0
        try:
            self._resume(events)
        except BaseException:
            self._record.file.close()
            raise
        if self.schema.events and self._events is None:
            note(
                "Work orders ended the lives that the model learned from. Give those so far with --events, "
                "and from then on flag a life's last row as failed or replaced."
            )
        plan.fit.mention_unchecked()

    @property
    def columns(self) -> tuple[str, ...]:
        """The keys of an answer."""
        *answered, status, quality = self._live.columns
        return *answered, *([RISK] if self._events and self._events.ordered else []), status, quality

    @property
    def unconfirmed(self) -> Answer | None:
        """The checkpoint's last answer, unless it is known to have been passed on. See `confirm`."""
        return next(reversed(self.all_unconfirmed), None)

    @property
    def all_unconfirmed(self) -> list[Answer]:
        """All such answers, of which `update_many` may leave several."""
        return self._record.get("last answers", [])[self._record.get("confirmed", 0) :]

    def update(self, record: Mapping[str, Any] | Any) -> Answer | None:
        """Take in one row, and answer it.

        A row flagged as failed or replaced ends the unit's life, as does its last row sent again with a flag.
        A row sent again with other values is a correction, and its unit's latest row is answered afresh.
        A unit that is past the model's limit gets the answer of its last row before that, marked as failed.

        Parameters
        ----------
        record : mapping, pandas.Series or named tuple
            The row's cells, by the names of the columns that the model was fitted with.

        Returns
        -------
        dict or None
            The answer, whose keys are `columns`. None if the row calls for none: a last row sent again with
            a flag, a row within a resampled step, one that the checkpoint has taken, or a line in long form
            that does not complete a row.

        Raises
        ------
        InputError
            For a bad or repeated row, which changes nothing.

        Examples
        --------
        >>> fleet = bi.simulate_fleet(8).fleet
        >>> fit = bi.fit(fleet, method="gem", form="pace", states=4, classes=1, weight=1)
        >>> bi.Monitor(bi.plan(fit, symbols=4)).update(fleet.to_frame().iloc[0])["status"]
        'running'
        """
        answers, problems = self._take([as_mapping(record)])
        if problems:
            raise problems[0]
        return answers[-1] if answers else None

    def update_many(
        self, records: Iterable[Any] | Any, on_error: Callable[[int, InputError], None] | None = None
    ) -> list[Answer]:
        """Take in many rows at once, which is far quicker than one by one.

        Parameters
        ----------
        records : frame or iterable
            The rows in the order of their arrival, each as for `update`.
        on_error : callable, optional
            It is given the place, from 0, and the `InputError` of each bad or repeated row. By default a
            note reports them. The other rows are answered all the same.

        Returns
        -------
        list of dict
            The answers, in the order of their rows.

        Examples
        --------
        >>> fleet = bi.simulate_fleet(8).fleet
        >>> fit = bi.fit(fleet, method="gem", form="pace", states=4, classes=1, weight=1)
        >>> answers = bi.Monitor(bi.plan(fit, symbols=4)).update_many(fleet.to_frame().head(3))
        >>> [answer["time"] for answer in answers]
        [1, 2, 3]
        """
        answers, problems = self._take(as_mappings(records))
        for number, problem in sorted(problems.items()):
            if on_error:
                on_error(number, problem)
            else:
                note(f"Skipped row {number}: {problem}")
        return answers

    def confirm(self, count: int | None = None) -> None:
        """Say that the last answers were passed on, so that they are not `unconfirmed` after a crash.

        Parameters
        ----------
        count : int, optional
            Only so many of them were, from the first.

        Examples
        --------
        >>> fleet = bi.simulate_fleet(8).fleet
        >>> fit = bi.fit(fleet, method="gem", form="pace", states=4, classes=1, weight=1)
        >>> with bi.Monitor(bi.plan(fit, symbols=4), checkpoint="rows.db") as monitor:
        ...     answers = monitor.update_many(fleet.to_frame().head(3))
        ...     monitor.confirm(2)
        ...     monitor.all_unconfirmed == answers[2:]
        True
        """
        confirmed = sys.maxsize if count is None else self._record.get("confirmed", 0) + count
        self._record.set("confirmed", confirmed)
        self._record.file.commit()

    def __exit__(self, *_: object) -> None:
        if self._path is not None:
            self._record.file.close()
        if self._read_before:
            note(f"Passed over {counted(self._read_before, 'row')} that {self._path} had taken before.")

    def __repr__(self) -> str:
        return f"Monitor({counted(len(self._known), 'unit')})"

    def _resume(self, events: Source | None) -> None:
        record = self._record
        schema = self.schema
        try:
            with quiet():
                if older := take_out_rows(record, schema):
                    for problem in self._merge(older, answer=False)[1].values():
                        if not isinstance(problem, RepeatedRow):
                            raise problem
                if self._known and not record.coding.long_form:
                    record.fleet(schema, [min(self._known)], self._age)
        except RecordError:
            raise
        except InputError as error:
            raise InputError(
                f"{self._path} holds rows that do not suit this policy. Use another checkpoint. {error}"
            ) from None
        if events is not None:
            record.add_orders(events, schema)
        self._events = as_events(record.orders(schema), schema)
        self._catching_up = set(self._known)
        record.file.commit()

    def _take(self, batch: Sequence[Cells]) -> tuple[list[Answer], Problems]:
        """Keep a batch's rows with their answers, or if anything goes wrong, none of them."""
        record = self._record
        try:
            found, problems = self._merge(batch)
            answers = [one.answer for one in found]
            if answers and self._path is not None:
                cells = [list(answer.values())[2:] for answer in answers]
                keys = [one.key for one in found]
                record.insert_answers(self.schema.component, list(self.columns[2:]), keys, cells)
                record.set("last answers", answers)
                record.set("confirmed", 0)
            record.file.commit()
        except BaseException:
            self._starts.clear()
            record.roll_back()
            raise
        return answers, problems

    def _merge(self, batch: Sequence[Cells], answer: bool = True) -> tuple[list[_Answered], Problems]:
        record = self._record
        rows, problems = read_rows(batch, self.schema, record.coding, self._age)
        intake = Intake(self.schema, record.coding, self._age)
        if answer:
            kept = self._dropped.skip(rows)
            self._read_before += len(rows) - len(kept)
            rows = kept
        found: list[_Answered] = []
        work = partial(self._add, intake, found if answer else None, problems)
        for group in intake.rising_groups(rows):
            for row, problem in bisect_errors(work, group):
                problems[row.number] = problem
                stored = record.rows(row.unit)
                if row.is_long and len(complete := intake.complete(stored)) < len(stored):
                    record.put({row.unit: complete})  # the fault may lie in the lines that were waiting
        return sorted(found, key=lambda one: one.number), problems

    def _add(
        self, intake: Intake, found: list[_Answered] | None, problems: Problems, group: list[Row]
    ) -> None:
        """Store and answer one of the `rising_groups`. If the reader refuses its lives, nothing changes."""
        record = self._record
        sent = defaultdict(list)
        for row in group:
            sent[row.unit].append(row)
        changes = {
            unit: intake.change(record.rows(unit), rows, self._strays.get(unit))
            for unit, rows in sent.items()
        }
        news = {}
        for unit, change in changes.items():
            if not change.only_adds:
                self._starts.pop(unit, None)
            if len(change.complete) and len(change.problems) < len(change.sent):
                news[unit] = change
        if news and found is not None:
            found += self._answers(news)
        record.put({unit: change.rows for unit, change in changes.items()})
        for unit, change in changes.items():
            self._known.add(unit)
            self._strays[unit] = change.stray
            if unit in self._catching_up:
                self._read_before += len(change.problems)
            else:
                problems.update(change.problems)
            if change.new:
                self._catching_up.discard(unit)
            if change.dropped is not None:
                note(
                    f"Unit {quoted(unit)} goes on at time {change.sent[0].time}, so its row at "
                    f"{record.coding.as_times(np.array([change.dropped]))[0]} is dropped as mistyped."
                )

    def _answers(self, changes: dict[str, Change]) -> list[_Answered]:
        units = {unit: change.complete for unit, change in changes.items()}
        events = self._events and _events_so_far(self._events, units, self._known, self.schema)
        lives = _OpenLives(units, self._starts, self.schema, self._record.coding, events, self._age)
        asked = [one for unit, change in changes.items() for one in self._asked(unit, change, lives)]
        for unit in units:
            if start := lives.start_of(unit, self._starts.get(unit)):
                self._starts[unit] = start
        if not asked:
            return []
        rows, places = np.unique([row for *_, row in asked], return_inverse=True)
        cells = self._live.answers(lives.fleet, rows).to_numpy(object).tolist()
        columns = self.columns
        found = []
        for (sent, run, row), place in zip(asked, places.tolist(), strict=True):
            answer = dict(zip(columns, cells[place], strict=True))
            time = float(lives.times[row])
            if sent.coded[TIME] == time:
                answer["time"] = sent.time
            if answer["status"] in ENDED:
                self._live.forget(sent.unit)
            found.append(_Answered(sent.number, (sent.unit, run, time), answer))
        return found

    def _asked(self, unit: str, change: Change, lives: _OpenLives) -> Iterable[tuple[Row, float, int]]:
        """For each answer that is due: the row that called for it, its run, and its row of the lives."""
        limit = self.schema.fails_at
        sent = iter(change.sent)
        cause = next(sent)
        for place in change.new or [-1] * change.corrects:
            run, time = change.complete[place, [RUN, TIME]].tolist()
            life, row = lives.find(unit, run, time)
            while cause.coded[TIME] < time and (later := next(sent, None)):
                cause = later
            start, stop = lives.records.offsets[life : life + 2]
            is_own_row = lives.times[row] == time
            if row == start and is_own_row and place >= 0 and (entry := lives.fleet.entry[life]):
                note(f"Unit {quoted(unit)} is first seen part-way, after {entry:,} steps.")
            if not (limit and lives.fleet.failed[life] and row == stop - 1):
                self._past_limit.discard(unit)
            elif unit not in self._past_limit:
                reading = change.complete[place, self._record.coding.find(limit.sensor)]
                if reading < EMPTY and limit.is_passed(reading):
                    self._past_limit.add(unit)
                    note(
                        f"Unit {quoted(unit)} is past the limit {limit} at time {cause.time}, and "
                        "counts as failed."
                    )
            if time - lives.times[row] > LEAP * step_in_ticks(self.schema) and unit not in self._past_limit:
                # The reader left it out. It stays in the record, as the next row may bear it out.
                change.problems[cause.number] = InputError(
                    f"Time {cause.time} is far from the other rows of unit {quoted(unit)}. Correct it."
                )
            elif is_own_row or place < 0 or unit in self._past_limit or not self.schema.resampled:
                yield cause, run, row


class _OpenLives:
    """The lives that some units' new rows belong to, read by the table reader without their older lives."""

    def __init__(
        self,
        units: Mapping[str, np.ndarray],
        starts: Mapping[str, _Start],
        schema: Schema,
        coding: Coding,
        events: Events | None,
        age: str | None,
    ) -> None:
        self._units = units
        self._flags = coding.find_all(schema.flag_columns)
        self._by_day = bool(events and schema.time_unit not in ("", "days"))
        tails = dict(units)
        for unit in units.keys() & starts.keys():
            place, row = starts[unit]
            tails[unit] = np.concatenate([coding.padded(row[None]), units[unit][place + 1 :]])
        with quiet():
            self.fleet: Fleet = read_later(Stored(tails, coding, schema, "The rows"), schema, events, age)[0]
        self.records = self.fleet.as_recorded
        self.times = ticks(pd.Index(self.records.times))
        self._offsets = self.records.offsets.tolist()
        firsts = self.times[self.records.offsets[:-1]].tolist()
        lasts = self.times[self.records.offsets[1:] - 1].tolist()
        self._lives: dict[str, tuple[int, list[tuple[float, float]]]] = {}  # the first, and where each begins
        for life, unit in enumerate(self.fleet.units):
            begins = self._lives.setdefault(unit, (life, []))[1]
            run = begins[-1][0] + (firsts[life] <= lasts[life - 1]) if begins else tails[unit][0, RUN]
            begins.append((run, firsts[life]))

    def find(self, unit: str, run: float, time: float) -> tuple[int, int]:
        """The life of a unit's row, and that life's last row of `records` up to its time."""
        first, begins = self._lives[unit]
        life = first + max(bisect_right(begins, (run, time)) - 1, 0)  # a mistyped row may lie before all
        start, stop = self._offsets[life : life + 2]
        return life, start + max(int(self.times[start:stop].searchsorted(time, side="right")) - 1, 0)

    def start_of(self, unit: str, known: _Start | None) -> _Start | None:
        """Where to read this unit from next time."""
        first, begins = self._lives[unit]
        if len(begins) < (3 if known else 2):
            return known
        life = first + len(begins) - 2
        rows = self._units[unit]
        # Two steps in which it ran, since a life that never did is none.
        times = ticks(pd.Index(self.fleet.times[slice(*self.fleet.offsets[life : life + 2])]))
        time = times[-2:][0]
        if self._by_day:  # the rows that place an order with no hour
            time = times[times <= times[-1] - DAY][-CONTEXT - 1 :].min(initial=time)
        place = int(np.flatnonzero((rows[:, RUN] == begins[-2][0]) & (rows[:, TIME] <= time))[-1])
        is_written = ~np.isnan(rows[: place + 1]) & (rows[: place + 1] != EMPTY)
        row = rows[place - is_written[::-1].argmax(axis=0), np.arange(rows.shape[1])]
        row[self._flags] = rows[place, self._flags]
        return _Start(place, row)


def _events_so_far(
    events: Events, units: Mapping[str, np.ndarray], others: Container[str], schema: Schema
) -> Events:
    """The units' orders up to the step after their last rows. A later one may follow a row yet to come."""
    step = step_in_ticks(schema)
    found = [events.between(unit, others, -np.inf, rows[-1, TIME] + step) for unit, rows in units.items()]
    ordered, repairs = (
        some and _events_so_far(some, units, others, schema) for some in (events.ordered, events.repairs)
    )
    return replace(
        events.take(np.unique(np.concatenate(found))), until=np.inf, ordered=ordered, repairs=repairs
    )
