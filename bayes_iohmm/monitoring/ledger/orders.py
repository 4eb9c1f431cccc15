"""Work orders of many exports as one list, in which an order that is sent again replaces itself."""

import re
from collections import defaultdict
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayes_iohmm.common.errors import InputError
from bayes_iohmm.data.columns.events import Events
from bayes_iohmm.data.formats.cells import label, name_key, unit_key
from bayes_iohmm.data.formats.raw_table import RawTable
from bayes_iohmm.data.formats.sources import Source
from bayes_iohmm.data.schema import Schema
from bayes_iohmm.data.work_orders import (
    NOT_DONE,
    SETTLED,
    STATUS_HEADING,
    component_column,
    keep_component,
    order_columns,
    order_kinds,
    read_events,
    tested_columns,
)
from bayes_iohmm.monitoring.ledger.coding import Coding
from bayes_iohmm.runtime.progress import note

# In plain words, and as Maximo and SAP head it.
_NUMBER_HEADING = re.compile(
    r"((work|maintenance|service|pm)?order|wo|ticket|job|event|auftrags?)(n[or]|num|number|nummer|id|#)?|aufnr"
    r"|(?P<bare>id|n[or]|number)"
)
_STATUSES = {"cancelled": "cancelled", "not done": "cancelled", NOT_DONE: "open"}


class Order(NamedTuple):
    unit: str
    time: float | None  # in ticks
    component: str | None  # None if its export had no such column
    event: str
    status: str
    number: str
    details: dict[str, str]  # its other cells, which tell two orders of one day apart


def read_orders(source: Source, schema: Schema, coding: Coding) -> list[Order]:
    """An export's orders of every component, with what the schema's tests make of each."""
    if (shown := coding.day_first.get("orders")) is not None:
        schema = replace(schema, day_first=shown)
    table, schema, unit, time, day_first = order_columns(source, schema, must_match=False)
    if not len(table):
        return []
    coding.day_first["orders"] = day_first
    try:
        orders = _orders(replace(table, columns=list(table.columns)), unit, time, day_first, schema, coding)
    except InputError:  # the fault may lie in an order that this model has no use for
        keep_component(table, schema.component, must_match=False)
        orders = _orders(table, unit, time, day_first, schema, coding) if len(table) else []
    for text in dict.fromkeys(table.notes):
        note(f"{table.origin}: {text}")
    return orders


def _orders(
    table: RawTable, unit: int, time: int, day_first: bool | None, schema: Schema, coding: Coding
) -> list[Order]:
    kinds, reasons = order_kinds(table, schema, (unit, time))
    cells = {column: table.each(column, label) for column, name in enumerate(table.names) if name}
    times = np.full(len(table), None)
    for counts, rows in ((True, reasons == ""), (False, (reasons != "") & (cells[time] != ""))):
        part = replace(table, columns=list(table.columns))
        part.keep(np.flatnonzero(rows))
        try:
            if len(part):
                times[rows] = coding.read_ticks(part, time, schema, day_first).tolist()
        except InputError:
            if counts:
                raise
    component = component_column(table)
    number = _number_column(table, cells, schema, (unit, time))
    others = {
        name_key(table.names[column]): texts
        for column, texts in cells.items()
        if column not in (unit, time, component, number)
        and not STATUS_HEADING.match(name_key(table.names[column]))
    }
    return [
        Order(
            unit=cells[unit][row],
            time=times[row],
            component=None if component is None else cells[component][row],
            event=str(kinds[row]),
            status=_STATUSES.get(reasons[row], "done"),
            number="" if number is None else unit_key(cells[number][row]),
            details={name: name_key(texts[row]) for name, texts in others.items()},
        )
        for row in range(len(table))
    ]


def _number_column(
    table: RawTable, cells: dict[int, np.ndarray], schema: Schema, taken: tuple[int, int]
) -> int | None:
    """The column of order numbers. A count of the export's own rows is none."""
    used = {*taken, *tested_columns(table, schema)}
    found = []
    for column, texts in cells.items():
        heading = _NUMBER_HEADING.fullmatch(re.sub(r"[.-]", "", name_key(table.names[column])))
        if heading and column not in used and all(re.search(r"\d|^$", text) for text in texts):
            counts = any(texts.tolist() == [str(n + first) for n in range(len(texts))] for first in (0, 1))
            found += [] if heading["bare"] and counts else [(bool(heading["bare"]), column)]
    return min(found)[1] if found else None


def merged_orders(old: list[Order], new: list[Order]) -> list[Order]:
    """Let each new order replace the old one that it is most like, if that may be the same order.

    It may be if it has the same number or, without one, the same unit and time and at most one other cell.
    Orders of different components never are, and neither are two of one export.
    """
    places = defaultdict(list)
    for place, order in enumerate(old):
        for key in _keys(order):
            places[key].append(place)
    pairs = sorted(
        (distance, place, row)
        for row, order in enumerate(new)
        for key in _keys(order)
        for place in places[key]
        if (distance := _distance(old[place], order)) is not None
    )
    replaced, used = set[int](), set[int]()
    for _, place, row in pairs:
        if place not in replaced and row not in used:
            replaced.add(place)
            used.add(row)
    return [order for place, order in enumerate(old) if place not in replaced] + new


def _keys(order: Order) -> list[Any]:
    return [(unit_key(order.unit), order.time), *filter(None, [order.number])]


def _distance(old: Order, new: Order) -> tuple[int, ...] | None:
    if None not in (old.component, new.component) and name_key(old.component) != name_key(new.component):
        return None
    shared = old.details.keys() & new.details.keys()
    changes = sum(bool(old.details[name]) and old.details[name] != new.details[name] for name in shared)
    if old.number and new.number:
        is_same = old.number == new.number
    else:
        is_same = changes <= 1 or old.event == new.event
    if not is_same:
        return None
    moved = old.unit != new.unit, old.time != new.time
    return *moved, old.event != new.event, changes, old.status != new.status


def as_frame(orders: list[Order], schema: Schema, coding: Coding) -> pd.DataFrame:
    """The orders under plain headings, which need no tests."""
    dated = [order for order in orders if order.time is not None and order.unit]
    frame = pd.DataFrame(dated, columns=Order._fields, dtype=object)
    frame["time"] = coding.as_times(frame["time"].to_numpy(float))
    has_components = frame["component"].notna().any()
    frame["component"] = [schema.component if order.component is None else order.component for order in dated]
    frame.attrs[SETTLED] = True
    return frame[["unit", "time", "event", "status", *["component"] * int(has_components)]]


def as_events(orders: pd.DataFrame | None, schema: Schema) -> Events | None:
    """The renewals of the schema's component, from `as_frame`."""
    if orders is None:
        return None
    events = read_events(orders, schema, None, [], must_match=False)
    return replace(events, origin="the record")
