"""A fleet that stays on disk, and is read one partition at a time by whichever worker needs it."""

from __future__ import annotations

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain
from typing import Any, NamedTuple, TypeVar

import numpy as np
import pandas as pd

from bayes_iohmm.common.errors import InputError
from bayes_iohmm.data import limits
from bayes_iohmm.data.columns.events import Events
from bayes_iohmm.data.data_set import DataSet, Layout, Partition
from bayes_iohmm.data.fleet import Fleet
from bayes_iohmm.data.formats.cells import counted, natural_order, quoted_list
from bayes_iohmm.data.formats.raw_table import Keys, LazyTable, RawTable
from bayes_iohmm.data.formats.sources import Source
from bayes_iohmm.data.later import Supplemented, as_fleet, check_unread, conform, later_table, read_later
from bayes_iohmm.data.options import amended
from bayes_iohmm.data.present import LastRows, Time, as_of, extend_to, is_by_age
from bayes_iohmm.data.sampling import Sample
from bayes_iohmm.data.schema import Schema
from bayes_iohmm.data.time.column import read_times, ticks
from bayes_iohmm.data.work_orders import read_events
from bayes_iohmm.runtime import progress
from bayes_iohmm.runtime.workers import parallel_map

R = TypeVar("R")

_FEW_PARTITIONS = 2  # up to which a table is answered whole


class Part(NamedTuple):
    """A partition, with all that is needed to read it."""

    partition: Partition
    schema: Schema
    events: Events | None
    age: str | None
    all_failed: bool

    def read(self, wanted: Schema) -> Fleet:
        fleet, _ = read_later(self.partition, self.schema, self.events, self.age, self.all_failed)
        return conform(fleet, wanted)


@dataclass(frozen=True, eq=False, repr=False)
class PartitionedFleet(LazyTable):
    """What `read_fleet` gives for a large Parquet data set. `fit`, `predict` and `decide` take it."""

    schema: Schema
    rows: int
    parts: tuple[Part, ...]
    notes: tuple[str, ...]
    prepare: Callable[[Fleet], Fleet] | None = None  # each partition's fleet, once it is read

    @classmethod
    def of(
        cls, layout: Layout, schema: Schema, events: Source | None, age: str | None, all_failed: bool = False
    ) -> PartitionedFleet:
        partitions = layout.partitions
        notes = list(layout.notes)
        orders = [None] * len(partitions) if events is None else _split(events, schema, partitions, notes)
        for text in notes:
            progress.note(text)
        pairs = zip(partitions, orders, strict=True)
        parts = (Part(partition, schema, own, age, all_failed) for partition, own in pairs)
        return cls(schema, layout.rows, tuple(parts), tuple(notes))

    def __repr__(self) -> str:
        return f"PartitionedFleet({self.rows:,} rows in {counted(len(self.parts), 'partition')})"

    def read(self, keys: Keys) -> RawTable:
        raise self.refusal()

    def refusal(self) -> InputError:
        """The error for work that needs all the rows at once."""
        return InputError(
            f"{self.parts[0].partition.origin} is read in partitions, which only fit, predict and decide can "
            f"work on. Give this a share of its units, of at most {limits.MAX_ROWS:,} rows, read whole."
        )

    def map(self, function: Callable[[Fleet], R], description: str) -> tuple[list[R], list[str]]:
        """Apply a function to each partition's fleet. The reader's notes are shown, and returned too."""
        task = partial(_with_notes, function, self.schema, self.prepare)
        found = parallel_map(task, self.parts, description)
        notes = _merged([notes for _, notes in found])
        for text in notes:
            progress.note(text)
        return [result for result, _ in found], notes


def as_fleet_or_partitions(
    source: Fleet | Source,
    schema: Schema,
    *,
    every_row: bool,
    events: Source | None = None,
    age: str | None = None,
    **reading: Any,
) -> Fleet | PartitionedFleet:
    """`as_fleet`, but a large Parquet data set stays on disk. With `every_row`, each will get an answer."""
    if isinstance(source, Supplemented):
        return as_fleet_or_partitions(source.path, schema, every_row=every_row, **source.keywords)
    if isinstance(source, PartitionedFleet):
        check_unread(events, age, *reading.values())
        _check_answers(source.rows * every_row)
        return replace(source, schema=schema)
    data_set = DataSet.at(source, events)
    if data_set and (data_set.is_over_limit or data_set.rows > _FEW_PARTITIONS * data_set.partition_rows):
        _check_answers(data_set.rows * every_row)
        try:
            layout = data_set.layout(schema.unit, schema.time, age)
        except InputError:  # read whole, a folder may be less regular
            if data_set.is_over_limit:
                raise
        else:
            schema = amended(schema, **reading)
            if age is not None:  # or each partition would find its own unit for the ages
                with progress.quiet():
                    schema = replace(schema, clock=read_later(layout.sample, schema, events, age)[1])
            return PartitionedFleet.of(layout, schema, events, age)
    return as_fleet(source, schema, events=events, age=age, **reading)


def at_time(fleet: Fleet | PartitionedFleet, time: Time | None, every_row: bool) -> Fleet | PartitionedFleet:
    """Apply `as_of`. With `every_row` each answer is for its own time, so no steps need be added."""
    if time is None and (every_row or is_by_age(fleet.schema)):
        return fleet
    if isinstance(fleet, Fleet):
        return as_of(fleet, time)
    if time is not None:
        return replace(fleet, prepare=partial(as_of, time=time))
    with progress.quiet():
        found, _ = fleet.map(LastRows.of, "Finding the last time")
    now = LastRows(*map(np.concatenate, zip(*found, strict=True))).now
    return replace(fleet, prepare=partial(extend_to, now=now))


def tabulate(fleet: Fleet | PartitionedFleet, answer: Callable[[Fleet], pd.DataFrame]) -> pd.DataFrame:
    """The table that `answer` would give for the whole fleet. It has a column `unit`, and rows in order."""
    if isinstance(fleet, Fleet):
        return answer(fleet)
    tables, _ = fleet.map(answer, "Following units")
    table = pd.concat([answers for answers in tables if len(answers)] or tables[:1], ignore_index=True)
    return table.iloc[_unit_order(table["unit"])].reset_index(drop=True)


def _unit_order(units: Any) -> np.ndarray:
    """The stable order in which a fleet has these units."""
    codes, names = pd.factorize(pd.Series(units))
    return np.argsort(pd.Index(sorted(names, key=natural_order)).get_indexer(names)[codes], kind="stable")


class Lifetimes(NamedTuple):
    """Lives without their rows. It stands in for a fleet where only lifetimes are needed."""

    units: np.ndarray
    lengths: np.ndarray
    failed: np.ndarray
    entry: np.ndarray
    has_action: np.ndarray  # (lives, actions)

    @classmethod
    def of(cls, fleet: Fleet) -> Lifetimes:
        fleet.require_outcomes()
        has_action = np.zeros((len(fleet), len(fleet.schema.actions)), dtype=bool)
        has_action[fleet.life_of_row, fleet.actions] = True
        return cls(np.array(fleet.units, dtype=object), fleet.lengths, fleet.failed, fleet.entry, has_action)

    @property
    def offsets(self) -> np.ndarray:
        return np.append(0, self.lengths.cumsum())

    @property
    def multiplicity(self) -> np.ndarray:
        return np.ones(len(self.lengths))

    @property
    def life_prior(self) -> None:
        return None


def draw_sample(fleet: PartitionedFleet, rows: int) -> tuple[Lifetimes, Fleet, list[np.ndarray]]:
    """All lives, the sample of them that the whole fleet would give, and each partition's lives in it."""
    rolls, notes = fleet.map(Lifetimes.of, "Listing the lives")
    roll = Lifetimes(*map(np.concatenate, zip(*rolls, strict=True)))
    order = _unit_order(roll.units)
    drawn = Sample.draw(roll.lengths[order], roll.failed[order], roll.has_action[order].argmax(axis=0), rows)
    chosen = np.isin(np.arange(len(order)), order[drawn.lives])
    masks = np.split(chosen, np.cumsum([len(own.units) for own in rolls])[:-1])
    tasks = [task for task in zip(fleet.parts, rolls, masks, strict=True) if task[2].any()]
    fleets = parallel_map(partial(_read_lives, fleet.schema), tasks, "Drawing a sample")
    names = ("failed", "replaced", "times", "actions", "readings", "recorded")
    arrays: dict[str, Any] = {name: np.concatenate([getattr(own, name) for own in fleets]) for name in names}
    by_part = (np.empty((len(own), 0)) if own.repaired_at is None else own.repaired_at for own in fleets)
    repairs = list(chain.from_iterable(by_part))
    sample = Fleet(
        fleets[0].schema,
        tuple(roll.units[chosen]),
        offsets=np.append(0, roll.lengths[chosen].cumsum()),
        unseen=roll.entry[chosen] if roll.entry[chosen].any() else None,
        attributes=np.vstack([own.attributes for own in fleets]) if fleet.schema.attributes else None,  # type: ignore[misc]
        repaired_at=np.fromiter(repairs, object) if any(map(len, repairs)) else None,
        **arrays,
    ).take(_unit_order(roll.units[chosen]))
    return roll, replace(sample, stands_for=drawn.stands_for, notes=(*fleet.notes, *notes)), masks


def _read_lives(schema: Schema, task: tuple[Part, Lifetimes, np.ndarray]) -> Fleet:
    part, roll, chosen = task
    names = frozenset(roll.units[chosen])
    fleet = part._replace(partition=replace(part.partition, units=names)).read(schema)
    return fleet.take(np.flatnonzero(chosen[[unit in names for unit in roll.units]]))


def _check_answers(rows: int) -> None:
    if rows > limits.MAX_ROWS:
        raise InputError(
            f"An answer at each of {rows:,} rows is over the limit of {limits.MAX_ROWS:,}. "
            "Leave out every_row (--every-row), or give a share of the units at a time."
        )


def _with_notes(
    function: Callable[[Fleet], R], schema: Schema, prepare: Callable[[Fleet], Fleet] | None, part: Part
) -> tuple[R, tuple[str, ...]]:
    fleet = part.read(schema)
    return function(prepare(fleet) if prepare else fleet), fleet.notes


def _merged(notes: list[tuple[str, ...]]) -> list[str]:
    """The first of each kind. What it counts, it counts in one partition."""
    kinds: dict[str, list[str]] = {}
    for part_notes in notes:
        by_kind = {re.sub(r"\d[\d,.]*|s\b|'.*?'", "", text)[:24]: text for text in part_notes}
        for kind, text in by_kind.items():
            kinds.setdefault(kind, []).append(text)
    return [
        texts[0]
        if len(notes) == 1 or (texts == texts[:1] * len(notes) and not re.search(r"\d", texts[0]))
        else f"In {len(texts):,} of {len(notes):,} partitions, such as this one: {texts[0]}"
        for texts in kinds.values()
    ]


def _split(
    source: Source, schema: Schema, partitions: list[Partition], notes: list[str]
) -> Sequence[Events | None]:
    """Each partition's work orders. Whether one comes after the last row is for all partitions to say."""
    ends = parallel_map(partial(_last_time, schema), partitions, "Finding the last time")
    last = max(ends, key=lambda end: ticks(end)[0])
    events = read_events(source, schema, last, notes, must_match=False)
    owners = events.owners([name for partition in partitions for name in partition.units])
    if len(strangers := events.units[owners < 0]):
        notes.append(
            f"{len(strangers):,} of {counted(len(owners), 'event')} in {events.origin} are of no unit in "
            f"the table ({quoted_list(strangers)}), and end no life."
        )
    sizes = [len(partition.units) for partition in partitions]
    homes = np.where(owners < 0, -1, np.repeat(np.arange(len(sizes)), sizes)[owners])
    events = replace(events, findings=(), until=ticks(last)[0])
    shares = []
    for number, partition in enumerate(partitions):
        repairs = events.repairs and events.repairs.take(events.repairs.owners(list(partition.units)) >= 0)
        shares.append(replace(events.take(homes == number), repairs=repairs))
    return shares


def _last_time(schema: Schema, partition: Partition) -> pd.Index:
    table, *_ = later_table(partition, schema, None, None)
    column = table.require(schema.time, "")
    times, _ = read_times(table, column, schema.day_first, dates=bool(schema.time_unit))
    return times[[int(ticks(times).argmax())]]
