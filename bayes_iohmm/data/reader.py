"""Tables in, fleets out."""

from __future__ import annotations

import io
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from datetime import timedelta
from typing import TypeAlias

import numpy as np
import pandas as pd

from bayes_iohmm import progress
from bayes_iohmm.data.ages import Spans, clock_of_times, find_entry
from bayes_iohmm.data.columns.actions import find_actions, find_bins, read_actions
from bayes_iohmm.data.columns.crossings import as_limit
from bayes_iohmm.data.columns.lives import LifeIndex, cut_at_limit, find_lives, stray_rows
from bayes_iohmm.data.columns.roles import Roles, find_roles
from bayes_iohmm.data.columns.sensors import choose_sensors, find_limited, find_sensors, read_readings
from bayes_iohmm.data.conform import check_time_kind, conform, unseen_conditions
from bayes_iohmm.data.fleet import STEP_COUNT, Fleet, Limit, Schema
from bayes_iohmm.data.formats import cmapss
from bayes_iohmm.data.formats.cells import matches
from bayes_iohmm.data.formats.numerals import Marks
from bayes_iohmm.data.formats.raw_table import Keys, RawTable
from bayes_iohmm.data.formats.sources import Source, read_table
from bayes_iohmm.data.time.column import is_numeric, read_times, ticks
from bayes_iohmm.data.time.resampling import on_grid
from bayes_iohmm.data.time.step_size import choose_step, describe, step_in_ticks
from bayes_iohmm.errors import InputError

Histories: TypeAlias = Fleet | Source


@contextmanager
def _within_memory() -> Iterator[None]:
    try:
        yield
    except MemoryError:
        raise InputError(
            "There is not enough memory for this table. Export fewer units or columns."
        ) from None


@_within_memory()
def read_fleet(
    source: Source,
    *,
    unit: str | None = None,
    time: str | None = None,
    action: str | None = None,
    failed: str | None = None,
    replaced: str | None = None,
    sensors: Sequence[str] | None = None,
    ignore: Sequence[str] | None = None,
    all_failed: bool = False,
    fails_at: str | Limit | None = None,
    age: str | None = None,
    bins: int | Sequence[float] | None = None,
    controllable: bool = True,
    resample: str | float | timedelta | None = None,
    day_first: bool | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
) -> Fleet:
    """Read histories, one row for each unit and time, from a file or a DataFrame.

    Args:
        source: A DataFrame, or the path of a text table, xlsx, Parquet or C-MAPSS file, compressed or not.
        unit, time, action: The columns with the machine's name, the time, and the load that it ran at.
        failed, replaced: The columns that flag the last row before a failure, or a planned replacement.
            These five default to columns of the same names. Only the unit and the time must exist.
        sensors: The readings to use. By default, every other column of numbers that does not give away
            the end of life.
        ignore: Columns to leave out.
        all_failed: Every unit ran to failure.
        fails_at: A life fails when a reading first crosses this limit, such as "crack_mm>=27".
        age: The column with a unit's age at each row, for lives first seen part-way. It may be the time.
        bins: Cut a continuous load into this many actions, or at these edges.
        controllable: False if the operator cannot choose the action.
        resample: Average irregular or dense rows to this step: a number, or a duration such as "1h".
        day_first: Whether 01/02/2024 is in February. Needed only if the column does not show it.
        decimal: "." or ",". Needed only if the table does not show it.
        encoding: The code page of a text file that is not Unicode.
    """
    _check_spelling_options(decimal, encoding)
    sensors, ignore = _names(sensors), _names(ignore) or []
    given = {"unit": unit, "time": time, "action": action, "failed": failed, "replaced": replaced}
    wanted = [role if name is None else name for role, name in given.items()]
    limit = None if fails_at is None else as_limit(fails_at, decimal)
    table = read_table(source, Keys(wanted[:2], [*wanted[2:], *_age_columns(age)]), encoding)
    table.decimal, outcome = decimal, None
    if cmapss.is_cmapss(table):
        conditions = cmapss.name_columns(table, wanted[0], wanted[1], action or cmapss.CONDITION)
        outcome, controllable = cmapss.ran_to_failure(table.origin), controllable and len(conditions) == 1
        if conditions == [cmapss.SEA_LEVEL]:
            del table.names[2], table.columns[2]
        else:
            given["action"] = table.names[2]
        if all_failed and outcome is False:
            table.notes.append(
                "Warning: NASA's test engines did not fail, but --all-failed says that they did."
            )

    ignored = {
        column
        for name in ignore
        for column in matches(name, table.names) or [table.require(name, "Correct --ignore.")]
    }
    aged = table.find(str(STEP_COUNT.column)) if age is None else table.require(age, "Correct --age.")
    roles = find_roles(table, given, ignored | {table.find(name) for name in sensors or ()})
    times, day_first = read_times(table, roles.time, day_first)
    lives = whole = find_lives(table, roles, ticks(times), all_failed or bool(outcome))
    taken, limited = {*roles, *ignored, None if sensors else aged}, None
    if limit:
        limited = find_limited(table, limit.sensor, taken)
        limit = limit._replace(sensor=table.names[limited])
        lives = cut_at_limit(table, whole, limit, limited)
    columns = choose_sensors(table, lives, ticks(times), taken, sensors, limited)
    table.notes += stray_rows(whole)
    step, time_unit = choose_step(_intervals(whole, times), is_numeric(times), resample)
    if time_unit:
        table.notes.append(f"A step is {describe(step, time_unit)}, and remaining life is in {time_unit}.")
    edges, actions = _find_actions(table, roles.action, bins)
    readings = read_readings(table, columns, lives.order)
    action, failed, replaced = (None if column is None else table.names[column] for column in roles[2:])
    schema = Schema(
        sensors=tuple(table.names[column] for column in columns),
        actions=actions,
        unit=table.names[roles.unit],
        time=table.names[roles.time],
        action=action,
        failed=failed,
        replaced=replaced,
        step=step,
        time_unit=time_unit,
        controllable=controllable,
        bins=edges,
        resampled=resample is not None,
        failed_throughout=lives.failed_throughout,
        day_first=day_first,
        decimal=table.marks.decimal,
        thousands=table.thousands,
        decimal_named=decimal is not None,
        encoding=encoding,
        sensors_named=sensors is not None,
        fails_at=limit,
        clock=None,
    )
    if age is None and times.dtype.kind != "M":
        spans = Spans.of(lives.units, lives.offsets, ticks(times)[lives.order])
        schema = replace(schema, clock=clock_of_times(spans, lives.failed, step_in_ticks(schema)))
    clock, unseen = find_entry(table, whole, times, schema, age)
    schema = schema if age is None else replace(schema, clock=clock)
    return _assemble(table, schema, roles, lives, times, readings, unseen, all_failed or outcome is not None)


@_within_memory()
def as_fleet(source: Histories, schema: Schema, *, age: str | None = None) -> Fleet:
    """Read a table as the histories behind `schema` were read, with exactly its sensors and actions.

    A row comes out the same whatever follows it. Other columns are ignored, and failure flags may be absent.

    Args:
        source: Whatever `read_fleet` reads, or a Fleet.
        schema: A model's, which is `fit.schema`.
        age: The column with a unit's age at each row, if the histories had none or called it otherwise.
    """
    if isinstance(source, Fleet):
        return conform(source, schema, age)
    action = schema.action or "action"
    flags = schema.flag_columns
    kept = (action, *filter(None, flags), *_age_columns(age or (schema.clock and schema.clock.column)))
    table = read_table(source, Keys((schema.unit, schema.time), kept), schema.encoding)
    table.usual_marks, outcome = Marks(schema.decimal, schema.thousands), None
    table.decimal = schema.decimal if schema.decimal_named else None
    if cmapss.is_cmapss(table):
        conditions = cmapss.name_columns(table, schema.unit, schema.time, action)
        outcome = cmapss.ran_to_failure(table.origin)
        if schema.action_column is None and conditions != [cmapss.SEA_LEVEL]:
            raise unseen_conditions(table.origin, conditions)

    remedy = "The model was fitted with that column, so add or rename it."
    unit, time = table.require(schema.unit, remedy), table.require(schema.time, remedy)
    if len(schema.actions) > 1:
        table.require(action, remedy)
    optional = (schema.action_column, *flags)
    roles = Roles(unit, time, *(None if name is None else table.find(name) for name in optional))
    columns = find_sensors(table.origin, schema.sensors, table.names)
    times, _ = read_times(table, roles.time, schema.day_first, numeric=not schema.time_unit)
    check_time_kind(table.origin, is_numeric(times), schema)
    lives = find_lives(table, roles, ticks(times), bool(outcome))
    _, unseen = find_entry(table, lives, times, schema, age)
    if limit := schema.fails_at:
        lives = cut_at_limit(table, lives, limit, columns[schema.sensors.index(limit.sensor)])
    readings = read_readings(table, columns, lives.order)
    return _assemble(table, schema, roles, lives, times, readings, unseen, outcome is not None)


def _age_columns(name: str | None) -> list[str]:
    return list(filter(None, [name, STEP_COUNT.column]))


def _check_spelling_options(decimal: str | None, encoding: str | None) -> None:
    if decimal not in (None, ".", ","):
        raise InputError(f"The decimal mark cannot be {decimal!r}. Give --decimal a point or a comma.")
    try:
        io.TextIOWrapper(io.BytesIO(), "utf-8" if encoding is None else encoding)
    except LookupError:
        raise InputError(f"There is no encoding {encoding!r}. Give --encoding one such as cp1251.") from None


def _names(names: Sequence[str] | None) -> list[str] | None:
    return None if names is None else [names] if isinstance(names, str) else list(names)


def _find_actions(
    table: RawTable, column: int | None, bins: int | Sequence[float] | None
) -> tuple[tuple[float, ...], tuple[str, ...]]:
    if column is None and bins is not None:
        raise InputError(f"{table.origin} has no load to cut into --bins. Name its column with --action.")
    if column is None:
        return (), Schema.actions
    return ((), find_actions(table, column)) if bins is None else find_bins(table, column, bins)


def _intervals(lives: LifeIndex, times: pd.Index) -> np.ndarray:
    """The time from each row to the next of the same life."""
    return np.delete(np.diff(ticks(times)[lives.order].astype(float)), lives.offsets[1:-1] - 1)


def _assemble(
    table: RawTable,
    schema: Schema,
    roles: Roles,
    lives: LifeIndex,
    times: pd.Index,
    readings: np.ndarray,
    unseen: np.ndarray | None,
    told: bool,
) -> Fleet:
    """`told`: something other than a column says which units failed."""
    actions = (
        np.zeros(len(table), np.int64) if roles.action is None else read_actions(table, roles.action, schema)
    )
    table.columns.clear()  # filling gaps needs the memory
    if renewed := len(lives.units) - len(set(lives.units)):
        table.notes.append(
            f"A failure or replacement within a unit's rows starts a new life ({renewed:,} in all)."
        )
    recorded = Fleet(
        schema=schema,
        units=lives.units,
        failed=lives.failed,
        replaced=lives.replaced,
        offsets=lives.offsets,
        times=np.empty(0),
        actions=actions[lives.order],
        readings=readings,
        recorded=np.ones(len(lives.order), dtype=bool),
        notes=tuple(dict.fromkeys(table.notes)),
        outcomes_known=told or roles.failed is not None or schema.fails_at is not None,
        unseen=unseen,
    )
    fleet = on_grid(table.origin, recorded, times[lives.order])
    for text in fleet.notes:
        progress.note(text)
    return fleet
