"""Reading a table of work orders."""

from __future__ import annotations

import numpy as np
import pandas as pd

from bayes_iohmm.data.columns.events import Events, is_failure
from bayes_iohmm.data.fleet import Schema
from bayes_iohmm.data.formats.cells import counted, label, listed, name_key, quoted, unit_name
from bayes_iohmm.data.formats.numerals import Marks, distinct_cells
from bayes_iohmm.data.formats.raw_table import Keys, RawTable
from bayes_iohmm.data.formats.sources import Source, read_table
from bayes_iohmm.data.time.column import kind_of, read_times, ticks
from bayes_iohmm.data.time.parsing import shown_order
from bayes_iohmm.errors import InputError

NO_EVENTS = (
    "Warning: work orders ended the lives that the model learned from, and none are given here. Unless each "
    "unit's rows begin after its last renewal, pass them with --events."
)


def read_events(
    source: Source, schema: Schema, times: pd.Index | None, notes: list[str], *, must_match: bool
) -> Events:
    """The events of the schema's component, on the same axis as the readings' `times`.

    must_match: refuse a component that has no event, which in histories is a slip.
    """
    keys = Keys((schema.unit, schema.time), ("event", "component"))
    table = read_table(source, keys, schema.encoding, may_be_empty=True, called="The events' DataFrame")
    table.read_numbers_as(Marks(schema.decimal, schema.thousands), named=schema.decimal_named)
    remedy = "Name the events' unit and time columns as the readings' are named."
    unit, time = table.require(schema.unit, remedy), table.require(schema.time, remedy)
    shown = shown_order(distinct_cells(table.cells(time))[1])
    _keep_component(table, schema.component, must_match)
    if len(table) == 0:
        table.notes += ["There are no events, so none ends a life."] if must_match else []
        notes += [f"{table.origin}: {text}" for text in table.notes]
        return Events(table.origin, np.empty(0, object), np.empty(0), np.empty(0, bool))

    day_first = schema.day_first if shown is None else shown
    when, _ = read_times(table, time, day_first, numeric=not schema.time_unit)
    wanted = kind_of(times) if times is not None else kind_of(when) if schema.time_unit else "numbers"
    if kind_of(when) != wanted or (wanted == "numbers" and schema.time_unit):
        raise InputError(
            f"{table.origin} has {kind_of(when)} for times, and the readings have not. Write both in one way."
        )
    finer = schema.time_unit not in ("", "days") and when.dtype.kind == "M"
    if finer and (when == when.normalize()).all():
        table.notes.append("The events have no time of day, so each ends a life at the midnight before.")
    codes, names = table.convert(unit, unit_name)
    failures = _failures(table, {unit, time, table.find("component")})
    notes += [f"{table.origin}: {text}" for text in table.notes]
    order = np.argsort(ticks(when), kind="stable")
    return Events(table.origin, np.array(names, object)[codes][order], ticks(when)[order], failures[order])


def _failures(table: RawTable, understood: set[int | None]) -> np.ndarray:
    if (column := table.find("event")) is not None:
        codes, meanings = table.convert(column, is_failure)
        return np.array(meanings)[codes]
    if len(table.names) > 2:
        note = "There is no column 'event', so all events count as failures."
        others = [quoted(name) for place, name in enumerate(table.names) if name and place not in understood]
        if others:
            note += (
                " If some were planned work or inspections, lives look too short. Then call the column that "
                f"says so 'event' (the others are {listed(others, 5)})."
            )
        table.notes.append(note)
    return np.ones(len(table), dtype=bool)


def _keep_component(table: RawTable, wanted: str | None, must_match: bool) -> None:
    column = table.find("component")
    if column is None:
        if wanted is not None and must_match:
            table.require("component", "Add it, or leave out --component.")
        if wanted is not None and len(table):
            table.notes.append(f"There is no column 'component', so all events count as {quoted(wanted)}.")
        return
    codes, names = table.convert(column, label)
    present = listed(map(quoted, sorted(set(names))))
    if wanted is None:
        if (count := len(set(map(name_key, names)))) > 1:
            table.notes.append(
                f"Events of {counted(count, 'component')} all end lives: {present}. "
                "To model one, name it with --component."
            )
        return
    kept = np.array([name_key(name) == name_key(wanted) for name in names], dtype=bool)[codes]
    if len(table) and not kept.any():
        if must_match:
            raise InputError(
                f"{table.origin} has no event of {quoted(wanted)}, only of {present}. Correct --component."
            )
        table.notes.append(f"There is no event of {quoted(wanted)}, only of {present}.")
    if blank := int(np.array([not name for name in names], dtype=bool)[codes].sum()):
        table.notes.append(f"Left out {counted(blank, 'event')} with no component.")
    table.keep(np.flatnonzero(kept))
