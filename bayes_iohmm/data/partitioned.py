"""A fleet that stays on disk, and is read one partition at a time by whichever worker needs it."""

from __future__ import annotations

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple, TypeVar

import numpy as np
import pandas as pd

from bayes_iohmm import progress
from bayes_iohmm.data import limits
from bayes_iohmm.data.columns.events import Events
from bayes_iohmm.data.conform import conform
from bayes_iohmm.data.data_set import DataSet, Layout
from bayes_iohmm.data.fleet import Fleet, Schema
from bayes_iohmm.data.formats.cells import counted, listed, natural_order, quoted
from bayes_iohmm.data.formats.numerals import Marks
from bayes_iohmm.data.formats.parquet import Partition
from bayes_iohmm.data.formats.raw_table import Keys, LazyTable, RawTable
from bayes_iohmm.data.formats.sources import Source
from bayes_iohmm.data.later import Supplemented, as_fleet, read_later
from bayes_iohmm.data.time.column import read_times, ticks
from bayes_iohmm.data.work_orders import read_events
from bayes_iohmm.errors import InputError
from bayes_iohmm.workers import parallel_map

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
        fleet, _ = read_later(self.partition, self.schema, self.events, None, self.age, self.all_failed)
        return conform(fleet, wanted)


@dataclass(frozen=True, eq=False, repr=False)
class PartitionedFleet(LazyTable):
    """What `read_fleet` gives for a large Parquet data set. `fit`, `predict` and `decide` take it."""

    schema: Schema
    rows: int
    parts: tuple[Part, ...]
    notes: tuple[str, ...]

    @classmethod
    def of(
        cls,
        data_set: DataSet,
        layout: Layout,
        schema: Schema,
        *,
        events: Source | None,
        component: str | None = None,
        age: str | None = None,
        all_failed: bool = False,
    ) -> PartitionedFleet:
        notes, partitions = list(layout.notes), layout.partitions
        chosen = replace(schema, component=component or schema.component)
        orders = [None] * len(partitions) if events is None else _shared(events, chosen, partitions, notes)
        for text in notes:
            progress.note(text)
        parts = (Part(one, schema, own, age, all_failed) for one, own in zip(partitions, orders, strict=True))
        return cls(schema, data_set.rows, tuple(parts), tuple(notes))

    def __repr__(self) -> str:
        return f"PartitionedFleet({self.rows:,} rows in {counted(len(self.parts), 'partition')})"

    def read(self, keys: Keys) -> RawTable:
        raise self.refusal()

    def refusal(self) -> InputError:
        """For work that needs all the rows at once."""
        return InputError(
            f"{self.parts[0].partition.origin} is read in partitions, which only fit, predict and decide can "
            f"work on. Give this a share of its units, of at most {limits.MAX_ROWS:,} rows, read whole."
        )

    def map(self, function: Callable[[Fleet], R], description: str) -> tuple[list[R], list[str]]:
        """The function of each partition's fleet, and the reader's notes on them, which are shown too."""
        found = parallel_map(partial(_with_notes, function, self.schema), self.parts, description)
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
    component: str | None = None,
    age: str | None = None,
) -> Fleet | PartitionedFleet:
    """`as_fleet`, except that a large Parquet data set stays on disk. `every_row`: each gets an answer."""
    if isinstance(source, Supplemented):
        return as_fleet_or_partitions(source.path, schema, every_row=every_row, **source.keywords)
    if isinstance(source, PartitionedFleet):
        if not (events is None and component is None and age is None):
            raise InputError("The fleet has been read already. Give events and ages with the table itself.")
        _check_answers(source.rows * every_row)
        return replace(source, schema=schema)
    data_set = DataSet.at(source, events)
    if data_set and (data_set.is_over_limit or data_set.rows > _FEW_PARTITIONS * data_set.partition_rows):
        _check_answers(data_set.rows * every_row)
        try:
            layout = data_set.layout(schema.unit, schema.time)
        except InputError:  # read whole, a folder may be less regular
            if data_set.is_over_limit:
                raise
        else:
            if age is not None:  # or each partition would find its own unit for the ages
                with progress.quiet():
                    schema = replace(
                        schema, clock=read_later(layout.sample, schema, events, component, age)[1]
                    )
            return PartitionedFleet.of(data_set, layout, schema, events=events, component=component, age=age)
    return as_fleet(source, schema, events=events, component=component, age=age)


def tabulate(fleet: Fleet | PartitionedFleet, answer: Callable[[Fleet], pd.DataFrame]) -> pd.DataFrame:
    """The table that `answer` would give for the whole fleet. It has a column `unit`, and rows in order."""
    if isinstance(fleet, Fleet):
        return answer(fleet)
    tables, _ = fleet.map(answer, "Following units")
    table = pd.concat([own for own in tables if len(own)] or tables[:1], ignore_index=True)
    codes, units = pd.factorize(table["unit"])
    return table.iloc[np.argsort(unit_ranks(list(units))[codes], kind="stable")].reset_index(drop=True)


def unit_ranks(units: Sequence[str]) -> np.ndarray:
    """Each unit's place in the order that a fleet has."""
    ranks = {name: rank for rank, name in enumerate(sorted(set(units), key=natural_order))}
    return np.array([ranks[name] for name in units], dtype=np.int64)


def _check_answers(rows: int) -> None:
    if rows > limits.MAX_ROWS:
        raise InputError(
            f"An answer at each of {rows:,} rows is over the limit of {limits.MAX_ROWS:,}. "
            "Leave out every_row (--every-row), or give a share of the units at a time."
        )


def _with_notes(function: Callable[[Fleet], R], schema: Schema, part: Part) -> tuple[R, tuple[str, ...]]:
    fleet = part.read(schema)
    return function(fleet), fleet.notes


def _merged(notes: list[tuple[str, ...]]) -> list[str]:
    """The first of each kind. What it counts, it counts in one partition."""
    kinds: dict[str, list[str]] = {}
    for own in notes:
        for kind, text in {re.sub(r"\d[\d,.]*|s\b|'.*?'", "", text)[:24]: text for text in own}.items():
            kinds.setdefault(kind, []).append(text)
    return [
        texts[0]
        if len(notes) == 1 or (texts == texts[:1] * len(notes) and not re.search(r"\d", texts[0]))
        else f"In {len(texts):,} of {len(notes):,} partitions, such as this one: {texts[0]}"
        for texts in kinds.values()
    ]


def _shared(
    source: Source, schema: Schema, partitions: list[Partition], notes: list[str]
) -> Sequence[Events | None]:
    """Each partition's work orders. Whether one comes after the last row is for all partitions to say."""
    ends = parallel_map(partial(_last_time, schema), partitions, "Finding the last time")
    last = max(ends, key=lambda own: ticks(own)[0])
    events = read_events(source, schema, last, notes, must_match=False)
    owners = events.owners([name for partition in partitions for name in partition.units])
    if (owners < 0).any():
        strangers = listed(map(quoted, dict.fromkeys(events.units[owners < 0])), 5)
        notes.append(
            f"{(owners < 0).sum():,} of {counted(len(owners), 'event')} in {events.origin} are of no unit in "
            f"the table ({strangers}), and end no life."
        )
    homes = np.searchsorted(np.cumsum([0, *(len(own.units) for own in partitions)]), owners, side="right") - 1
    return [
        Events(events.origin, events.units[own], events.ticks[own], events.failures[own], ticks(last)[0])
        for own in (homes == number for number in range(len(partitions)))
    ]


def _last_time(schema: Schema, partition: Partition) -> pd.Index:
    table = partition.read(Keys((schema.unit, schema.time)))
    table.read_numbers_as(Marks(schema.decimal, schema.thousands), named=schema.decimal_named)
    column = table.require(schema.time, "")
    times, _ = read_times(table, column, schema.day_first, numeric=not schema.time_unit)
    return times[[int(ticks(times).argmax())]]
