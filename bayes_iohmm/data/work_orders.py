"""Reading a table of work orders, as a maintenance system exports it."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from bayes_iohmm.common.errors import InputError
from bayes_iohmm.data import codes
from bayes_iohmm.data.codes import CANCELLED, DONE, FAILURE, OPEN, ORDERED, OTHER, REPAIR, REPLACEMENT
from bayes_iohmm.data.columns.events import DAY, Events
from bayes_iohmm.data.columns.lives import join_unit
from bayes_iohmm.data.doubts import Finding
from bayes_iohmm.data.formats.cells import (
    counted,
    label,
    listed,
    name_key,
    natural_order,
    quoted,
    split_names,
)
from bayes_iohmm.data.formats.numerals import Marks
from bayes_iohmm.data.formats.raw_table import Keys, RawTable
from bayes_iohmm.data.formats.sources import Source, read_table
from bayes_iohmm.data.options import flag_of
from bayes_iohmm.data.schema import ORDER_TESTS, Condition, Schema
from bayes_iohmm.data.time.column import (
    ABSURD,
    find_time,
    is_absurd,
    is_numeric,
    join_time,
    kind_of,
    read_times,
    same_axis,
    ticks,
)
from bayes_iohmm.data.time.parsing import parse_timestamp, shown_order
from bayes_iohmm.data.time.step_size import step_in_ticks

NO_EVENTS = (
    "Warning: work orders ended the lives that the model learned from, and none are given here. Unless each "
    "unit's rows begin after its last renewal, pass them with --events."
)

SETTLED = "settled"  # among a frame's attrs: the record wrote these orders in plain words, to need no tests
NOT_DONE = "not yet done"

STATUS_HEADING = re.compile(
    r"(?!.*(date|time|by$)).*(status|state$)|(sys|usr)?stat$|u?sttxt$|(wo)?(phase|stage)$"
)
_KIND_HEADING = re.compile(
    r"(work|maint|maintenance|service|pm)?(order|wo|job|task|event|activity|notification|notifictn)?"
    r"(type|kind|category|class)(code)?|event|activity|auart|auftragsart"
)
_KIND_FLAG = re.compile(rf"{codes.SURVIVAL.pattern}|failed|breakdown|(un)?planned|preventive")
_COMPONENT_HEADING = re.compile(
    r"(failed|object)?(component|part|assembly|subsystem|bauteil|baugruppe)(name)?"
)


def read_events(
    source: Source, schema: Schema, times: pd.Index | None, notes: list[str], *, must_match: bool
) -> Events:
    """The orders that renewed the schema's component, on the same axis as the readings' `times`.

    must_match: refuse a component or a test that no order has, which in histories is a slip.
    """
    table, schema, unit, time, day_first = order_columns(source, schema, must_match=must_match)
    keep_component(table, schema.component, must_match)

    kinds, reasons = order_kinds(table, schema, (unit, time)) if len(table) else np.empty((2, 0), object)
    if len(left_out := np.flatnonzero(reasons != "")):
        counts = "; ".join(f"{count:,} {reason}" for reason, count in Counter(reasons[left_out]).items())
        table.notes.append(f"{len(left_out):,} of {counted(len(table), 'order')} end no life: {counts}.")
    findings = []
    for row in left_out[(kinds[left_out] != OTHER) & (reasons[left_out] != "without a unit")]:
        date = _order_time(table.cells(time).iloc[row], schema, day_first)
        what = f"a work order that is {reasons[row]}", "no renewal"
        findings.append(Finding(label(table.cells(unit).iloc[row]), "", date, date, *what))
    table.keep(np.flatnonzero(reasons == ""))
    kinds = kinds[reasons == ""]
    events = Events(table.origin, np.empty(0, object), pd.Index([], float), kinds == FAILURE, tuple(findings))
    if len(table):
        is_chosen = schema.component is not None or SETTLED in getattr(source, "attrs", ())
        component = schema.component if is_chosen else _sole_component(table, schema)
        when, _ = read_times(table, time, day_first, dates=bool(schema.time_unit))
        if (absurd := is_absurd(when)).any():
            raise table.error(int(absurd.argmax()), time, ABSURD)
        if is_numeric(when) == bool(schema.time_unit) or not (times is None or same_axis(when, times)):
            raise other_kind_of_time(table.origin, kind_of(when))
        if dated := _lack_hours(when, schema):
            table.notes.append("An order with no time of day ends a life where that day's readings show it.")
        events = replace(events, units=table.each(unit, label), times=when, component=component)
        events = replace(events, dated=dated, sensors=schema.sensors)
        order = np.argsort(ticks(when), kind="stable")
        ordered, repairs = (
            events.take(order[kinds[order] == kind]) if kind in kinds else None for kind in (ORDERED, REPAIR)
        )
        renewals = events.take(order[~np.isin(kinds[order], [ORDERED, REPAIR])])
        events = replace(renewals, ordered=ordered, repairs=repairs)
    elif must_match:
        table.notes.append("There are no events, so none ends a life.")
    notes += [f"{table.origin}: {text}" for text in table.notes]
    return events.one_for_each_job(schema, notes) if len(table) else events


def _lack_hours(when: pd.Index, schema: Schema) -> bool:
    """Whether all orders are at midnight, or far more than chance would put there, among finer readings."""
    if when.dtype.kind != "M" or step_in_ticks(schema) >= DAY:
        return False
    count = np.count_nonzero(ticks(when) % DAY == 0)
    expected = len(when) * max(step_in_ticks(schema) / DAY, 0.05)
    return bool(count == len(when) or count > expected + 3 * expected**0.5 + 1)


def order_columns(
    source: Source, schema: Schema, *, must_match: bool
) -> tuple[RawTable, Schema, int, int, bool | None]:
    """The table of orders, its schema, its unit and time columns, and whether dates have the day first."""
    if SETTLED in getattr(source, "attrs", ()):
        untested: dict[str, Any] = dict.fromkeys(ORDER_TESTS, ())
        schema = replace(schema, events_unit="unit", events_time="time", **untested)
    table, keys = _order_table(source, schema)
    table.read_numbers_as(Marks(schema.decimal, schema.thousands), named=schema.decimal_named)
    if not len(table):
        return table, schema, 0, 0, None
    name = keys.required[1]
    if not (schema.events_time or table.has(name)):  # of the readings' date and hour, orders may have one
        name = next(filter(table.has, split_names(name)), name)
    join_time(table, name := find_time(table, name, None) if schema.time_unit else name)
    join_unit(table, keys.required[0], table.names)
    unit = table.require(keys.required[0], "Name the work orders' unit column with --events-unit.")
    time = table.require(name, "Name the work orders' time column with --events-time.")
    shown = shown_order(table.distinct(time))
    _check_tests(table, schema, must_match)
    return table, schema, unit, time, schema.day_first if shown is None else shown


def components_in(source: Source, schema: Schema) -> list[str]:
    """The names in the work orders' column `component`, each in its first spelling."""
    table, _ = _order_table(source, schema)
    if (column := component_column(table)) is None:
        column = table.require("component", "Add it, to say which part each order is for.")
    names = {name_key(name): name for name in reversed(table.convert(column, label)[1]) if name}
    if not names:
        raise InputError(f"{table.origin} names no component. Say in that column which each order is for.")
    return sorted(names.values(), key=natural_order)


def _order_table(source: Source, schema: Schema) -> tuple[RawTable, Keys]:
    keys = Keys((schema.events_unit or schema.unit, schema.events_time or schema.time), None)
    return read_table(source, keys, schema.encoding, may_be_empty=True, called="The table of events"), keys


def other_kind_of_time(origin: str, kind: str) -> InputError:
    return InputError(f"{origin} has {kind} for times, and the readings have not. Write both in one way.")


def _order_time(cell: Any, schema: Schema, day_first: bool | None) -> Any:
    """The time of an order that is left out. It may have none, or one that cannot be read."""
    try:
        return pd.Timestamp(parse_timestamp(cell, day_first)) if schema.time_unit else Marks().read(cell)
    except ValueError:
        return None


def tested_columns(table: RawTable, schema: Schema) -> set[int | None]:
    return {table.find(test.column) for name in ORDER_TESTS for test in getattr(schema, name)}


def order_kinds(table: RawTable, schema: Schema, place: tuple[int, int]) -> tuple[np.ndarray, np.ndarray]:
    """Each order's kind, and the reason if it ends no life. `place` has the unit and time columns."""
    tests = (*schema.failure_when, *schema.replacement_when)
    named = {*place, component_column(table), *(table.find(test.column) for test in tests)}
    is_repair = _all_hold(table, schema.repair_when)
    free = {column: name_key(name) for column, name in enumerate(table.names) if name and column not in named}
    statuses = [n for n in free if STATUS_HEADING.match(free[n]) or all(table.each(n, codes.statuses_in))]
    has_unit, has_date = (table.each(column, label) != "" for column in place)
    on_order = _all_hold(table, schema.ordered_when)
    if tests:
        holding = [_all_hold(table, schema.failure_when), _all_hold(table, schema.replacement_when)]
        kinds = np.select(holding, [FAILURE, REPLACEMENT], OTHER)
        kind_column = table.find(tests[0].column)
    elif (kind_column := _kind_column(table, [n for n in free if n not in statuses])) is None:
        kinds = np.full(len(table), FAILURE)
        if free and not is_repair.all():
            table.notes.append("No column tells the events' kinds, so all count as failures.")
    else:
        kinds = table.each(kind_column, codes.kind_of_order)
        remedy = "Say which orders count with --failure-when '{0}=A,B' and --replacement-when '{0}=C'."
        _check_known(table, kind_column, (kinds == "") & has_unit & ~on_order & ~is_repair, "event", remedy)
    # A failure has happened, though its part may still be on order, or its repair be open.
    kinds = np.where(on_order & ~((kinds == FAILURE) & (kind_column is not None)), ORDERED, kinds)
    kinds = np.where(is_repair, REPAIR, np.where(kinds == "", OTHER, kinds))

    reasons = np.full(len(table), "", dtype=object)
    if statuses or tested_columns(table, schema):  # an open order may have no date yet
        reasons[~has_date] = "without a date"
    ending = np.isin(kinds, [FAILURE, REPLACEMENT, REPAIR])
    status = _statuses(table, statuses, ending & has_unit & has_date, schema.done_when)
    reasons[(status == OPEN) & np.isin(kinds, [REPLACEMENT, REPAIR])] = NOT_DONE
    reasons[status == CANCELLED] = CANCELLED
    if schema.done_when:
        reasons[ending & (status != DONE) & (reasons == "")] = "not done"
    if kind_column is not None and (kinds == OTHER).any():
        others = dict.fromkeys(table.each(kind_column, quoted)[kinds == OTHER])
        reasons[kinds == OTHER] = f"of another kind ({listed(others, 5)})"
    reasons[~has_unit] = "without a unit"
    return kinds, reasons


def _kind_column(table: RawTable, columns: list[int]) -> int | None:
    """The column that tells failures from other work, by its heading or words. A clear one is first."""
    found = []
    for column in columns:
        heading = name_key(table.names[column])
        kinds = [codes.kind_of_order(cell) for cell in table.distinct(column)]
        is_flag = len(kinds) > 1 and _KIND_FLAG.fullmatch(heading)
        if _KIND_HEADING.fullmatch(heading) or is_flag or {OTHER, REPLACEMENT} & {*kinds}:
            found.append((heading != "event", not all(kinds), {*kinds} == {FAILURE}, column))
    return min(found)[-1] if found else None


def _statuses(
    table: RawTable, columns: list[int], matters: np.ndarray, done_when: Sequence[Condition]
) -> np.ndarray:
    """Whether each order is done, open or cancelled, by all its statuses. Where it `matters`, it must say."""
    said = np.full(len(table), set())
    for column in columns:
        said |= table.each(column, codes.statuses_in)
    status = np.array([next(filter(own.__contains__, codes.STATUSES), "") for own in said], dtype=object)
    unsure = matters & (status == codes.DELETED) & np.array([codes.CLOSED in own for own in said])
    status[status == codes.DELETED] = CANCELLED
    status[status == codes.CLOSED] = DONE
    if done_when:
        return np.where(_all_hold(table, done_when), DONE, np.where(status == DONE, "", status))
    remedy = "Say which orders were done with --done-when '{0}=A,B'."
    for column in columns:  # where no order is marked as done, an empty status is the usual one
        is_coded = (table.each(column, label) != "") | (status == DONE).any()
        _check_known(table, column, matters & (status == "") & is_coded, "status", remedy)
    if unsure.any():
        table.notes.append(
            f"Warning: {counted(unsure.sum(), 'order')} were closed and flagged for deletion with no work "
            "confirmed. If they were only archived, say which orders were done with --done-when."
        )
    return status


def _check_known(table: RawTable, column: int, unknown: np.ndarray, what: str, remedy: str) -> None:
    if unknown.any():
        row = int(unknown.argmax())
        found = listed(map(quoted, table.distinct(column)), 60)
        problem = f"{quoted(table.cells(column).iloc[row])} is no known {what}. The column has {found}."
        raise table.error(row, column, f"{problem} {remedy.format(table.names[column])}")


def _check_tests(table: RawTable, schema: Schema, must_match: bool) -> None:
    """Tell of a test that no order of any component passes. It may well be that no part is on order."""
    for name in ORDER_TESTS:
        flag = flag_of(name)
        for test in getattr(schema, name):
            column = table.require(test.column, f"Correct {flag}.")
            if _all_hold(table, [test]).any():
                continue
            present = listed(map(quoted, table.distinct(column)))
            if must_match and name != "ordered_when":
                raise InputError(f"No order in {table.origin} has {test}, only {present}. Correct {flag}.")
            table.notes.append(f"No order has {test}, only {present}.")


def _all_hold(table: RawTable, tests: Sequence[Condition]) -> np.ndarray:
    found = np.full(len(table), bool(tests))
    for test in tests:
        column = table.require(test.column, "")
        found &= table.each(column, partial(test.holds, marks=table.marks_in(column))).astype(bool)
    return found


def component_column(table: RawTable) -> int | None:
    found = (n for n, name in enumerate(table.names) if _COMPONENT_HEADING.fullmatch(name_key(name)))
    return next(found, None) if (column := table.find("component")) is None else column


def _sole_component(table: RawTable, schema: Schema) -> str | None:
    """The component of all these orders, which the model keeps to. Several are refused, unless tested."""
    column = component_column(table)
    if column is None or column in tested_columns(table, schema):
        return None
    names = {name_key(name): name for name in table.convert(column, label)[1]}
    if len(names.keys() - {""}) > 1:
        raise InputError(
            f"{table.origin} has orders for several components, in the column {quoted(table.names[column])}: "
            f"{listed(map(quoted, sorted(names.values())), 60)}. Name the one to model with --component, or "
            "several that end the same life, as in --component A,B."
        )
    return None if "" in names else next(iter(names.values()))


def keep_component(table: RawTable, wanted: str | None, must_match: bool) -> None:
    if wanted is None:
        return
    column = component_column(table)
    if column is None:
        if must_match:
            table.require("component", "Add it, or leave out --component.")
        if len(table):
            table.notes.append(f"There is no column 'component', so all events count as {quoted(wanted)}.")
        return
    keys = table.each(column, name_key)
    present = listed(map(quoted, sorted(set(table.convert(column, label)[1]))))
    kept = np.isin(keys, [name_key(name) for name in (wanted, *split_names(wanted))])
    if len(table) and not kept.any():
        if must_match:
            raise InputError(
                f"{table.origin} has no event of {quoted(wanted)}, only of {present}. Correct --component."
            )
        table.notes.append(f"There is no event of {quoted(wanted)}, only of {present}.")
    if blank := (keys == "").sum():
        table.notes.append(f"Left out {counted(blank, 'event')} with no component.")
    table.keep(np.flatnonzero(kept))
