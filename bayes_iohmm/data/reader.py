"""Tables in, fleets out."""

from __future__ import annotations

import io
from collections.abc import Mapping, Sequence
from dataclasses import replace
from datetime import timedelta
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from bayes_iohmm import progress
from bayes_iohmm.data.ages import Spans, age_columns, clock_of_times, find_entry
from bayes_iohmm.data.assembly import assemble
from bayes_iohmm.data.columns.actions import find_actions, find_bins
from bayes_iohmm.data.columns.changes import HELD, hold_loads, hold_readings, shows_only_changes
from bayes_iohmm.data.columns.crossings import as_limit
from bayes_iohmm.data.columns.lives import LifeIndex, cut_at_limit, find_lives
from bayes_iohmm.data.columns.loads import Bins, add_combination, find_loads
from bayes_iohmm.data.columns.roles import Roles, find_roles
from bayes_iohmm.data.columns.sensors import choose_sensors, find_limited, read_readings
from bayes_iohmm.data.columns.strays import stray_rows
from bayes_iohmm.data.data_set import DataSet
from bayes_iohmm.data.fleet import Fleet, Limit, Schema
from bayes_iohmm.data.formats import cmapss
from bayes_iohmm.data.formats.cells import label, matches, split_names
from bayes_iohmm.data.formats.raw_table import Keys, RawTable
from bayes_iohmm.data.formats.sources import Source, as_path, read_readings_table
from bayes_iohmm.data.later import as_fleet as as_fleet
from bayes_iohmm.data.later import read_later
from bayes_iohmm.data.limits import within_memory
from bayes_iohmm.data.partitioned import PartitionedFleet
from bayes_iohmm.data.time.column import is_numeric, read_times, ticks
from bayes_iohmm.data.time.step_size import choose_step, describe, step_in_ticks
from bayes_iohmm.data.work_orders import read_events
from bayes_iohmm.errors import InputError

Histories: TypeAlias = Fleet | Source


@within_memory()
def read_fleet(
    source: Source,
    *,
    unit: str | None = None,
    time: str | None = None,
    action: str | Sequence[str] | None = None,
    failed: str | None = None,
    replaced: str | None = None,
    sensors: Sequence[str] | None = None,
    ignore: Sequence[str] | None = None,
    all_failed: bool = False,
    fails_at: str | Limit | None = None,
    events: Source | None = None,
    component: str | None = None,
    age: str | None = None,
    bins: Bins | None = None,
    controllable: bool = True,
    resample: str | float | timedelta | None = None,
    on_change: bool | None = None,
    day_first: bool | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    partitioned: bool = False,
) -> Fleet | PartitionedFleet:
    """Read histories, one row for each unit and time, from a file, a folder or a frame.

    Parameters
    ----------
    source : path or frame
        A pandas, polars or Arrow frame; the path of a text table, xlsx, Parquet or C-MAPSS file,
        compressed or not; or a folder with a table in each file.
    unit : str, optional
        The column with the machine's name. This and the next four default to columns of their own names.
    time : str, optional
        The column of numbers or timestamps. Only this and the unit must exist.
    action : str or list of str, optional
        The column with the load that it ran at. With several, an action is their combination.
    failed : str, optional
        The column that flags the last row before a failure.
    replaced : str, optional
        The column that flags the last row before a planned replacement.
    sensors : list of str, optional
        The readings to use. By default, every other column of numbers that does not give away the end of
        life.
    ignore : list of str, optional
        Columns to leave out.
    all_failed : bool
        Every unit ran to failure.
    fails_at : str, optional
        A life fails when a reading first crosses this limit, such as "crack_mm>=27".
    events : path or frame, optional
        A table of work orders, with the same unit and time columns. Each ends a life. An optional column
        `event` says "failure" or "replacement".
    component : str, optional
        Use only the events whose column `component` says this.
    age : str, optional
        The column with a unit's age at each row, for lives first seen part-way. It may be the time.
    bins : int or list of float or dict, optional
        Cut a continuous load into this many actions, or at these edges. For several loads, a dict may give
        each column its own.
    controllable : bool
        False if the operator cannot choose the action.
    resample : float or str or timedelta, optional
        Average irregular or dense rows to this step: a number, or a duration such as "1h".
    on_change : bool, optional
        The log writes a value only when it changes, so each holds until the next. By default, only if the
        table shows that plainly.
    day_first : bool, optional
        Whether 01/02/2024 is in February. Needed only if the column does not show it.
    decimal : {".", ","}, optional
        The decimal mark. Needed only if the table does not show it.
    encoding : str, optional
        The code page of a text file that is not Unicode.
    partitioned : bool
        Leave a Parquet file or folder on disk, to be read a partition at a time. One of over 20 million rows
        always is.

    Returns
    -------
    Fleet
        The lives. Its `notes` say what the reader did that you should know. Partitioned data give a
        `PartitionedFleet` instead, which holds no rows, and which `fit`, `predict` and `decide` take.

    Raises
    ------
    InputError
        If the table can be read in more than one way, or in none.

    Examples
    --------
    >>> log = pd.DataFrame({"pump": ["a", "a", "a", "b"], "day": [1, 2, 3, 1], "gap": [0.1, 0.4, 0.9, 0.2]})
    >>> fleet = bi.read_fleet(log, unit="pump", time="day", fails_at="gap>=0.8")
    >>> fleet.lengths.tolist(), fleet.failed.tolist()
    ([2, 1], [True, False])
    """
    options = {name: value for name, value in locals().items() if name not in ("source", "partitioned")}
    data_set = DataSet.at(source, events)
    if data_set and (partitioned or data_set.is_over_limit):
        return _partitioned(data_set, options)
    if partitioned:
        raise InputError(
            "Only a Parquet file, or a folder of them, can be read with --partitioned. Leave it out."
        )
    _check_spelling_options(decimal, encoding)
    if component is not None and events is None:
        raise InputError("--component chooses among work orders. Give them with --events.")
    sensors, ignore, loads = _names(sensors), _names(ignore) or [], _names(action) or []
    limit = None if fails_at is None else as_limit(fails_at, decimal)
    given = {"unit": unit, "time": time, "failed": failed, "replaced": replaced}
    wanted = [role if name is None else name for role, name in given.items()]
    parts = split_names(action) if isinstance(action, str) else []
    keys = Keys(wanted[:2], [*wanted[2:], *(loads or ["action"]), *parts, *age_columns(age)])
    table = read_readings_table(source, keys, encoding, beside=events)
    table.decimal, outcome = decimal, None
    if cmapss.is_cmapss(table):
        conditions = cmapss.name_columns(table, wanted[0], wanted[1], loads[0] if loads else cmapss.CONDITION)
        outcome, controllable = cmapss.ran_to_failure(table.origin), controllable and len(conditions) == 1
        if conditions == [cmapss.SEA_LEVEL]:
            del table.names[2], table.columns[2]
        else:
            loads = [table.names[2]]
        if all_failed and outcome is False:
            table.notes.append(
                "Warning: NASA's test engines did not fail, but --all-failed says that they did."
            )
    if len(parts) > 1 and not matches(action, table.names):
        loads = parts

    ignored = {
        column
        for name in ignore
        for column in matches(name, table.names) or [table.require(name, "Correct --ignore.")]
    }
    named = {table.find(name) for name in sensors or ()}
    names = {role: _names(name) or [] for role, name in given.items()} | {"action": loads}
    roles = find_roles(table, names, ignored | named)
    times, day_first = read_times(table, roles.time, day_first)
    schema = Schema(
        sensors=(),
        unit=table.names[roles.unit],
        time=table.names[roles.time],
        failed=None if roles.failed is None else table.names[roles.failed],
        replaced=None if roles.replaced is None else table.names[roles.replaced],
        controllable=controllable,
        resampled=resample is not None,
        day_first=day_first,
        decimal=table.marks.decimal,
        decimal_named=decimal is not None,
        encoding=encoding,
        sensors_named=sensors is not None,
        clock=None,
        events=events is not None,
        component=None if component is None else label(component),
        by_file=bool((path := as_path(source)) and path.is_dir()),
        numbered=table.numbered,
    )
    lives = find_lives(table, roles, times, (all_failed and events is None) or bool(outcome), None)
    if events is not None:
        orders = read_events(
            events, _with_step(schema, lives, times, resample), times, table.notes, must_match=True
        )
        lives = find_lives(table, roles, times, all_failed or bool(outcome), orders)
    schema, intervals = _with_step(schema, lives, times, resample), _intervals(lives, times)

    taken = roles.columns | ignored | ({table.find(name) for name in age_columns(age)} - named)
    whole, limited = lives, None
    if limit:
        limited = find_limited(table, limit.sensor, taken)
        limit = limit._replace(sensor=table.names[limited])
        lives = cut_at_limit(table, whole, limit, limited)
    columns = choose_sensors(table, lives, ticks(times), taken, sensors, limited)
    table.notes += stray_rows(whole, ticks(times))
    if time_unit := schema.time_unit:
        table.notes.append(
            f"A step is {describe(schema.step, time_unit)}, and remaining life is in {time_unit}."
        )
    if on_change is None and (
        on_change := shows_only_changes(table, [*columns, *roles.loads], whole, intervals)
    ):
        table.notes.append(HELD)
    if on_change:
        hold_readings(table, columns, whole)
        hold_loads(table, roles.loads, whole)
    column, schema = _with_actions(table, roles, bins, schema)
    readings = read_readings(table, columns, lives.order)

    if age is None and times.dtype.kind != "M":
        spans = Spans.of(lives.units, lives.offsets, ticks(times)[lives.order])
        schema = replace(schema, clock=clock_of_times(spans, lives.failed, step_in_ticks(schema)))
    clock, unseen = find_entry(table, whole, times, schema, age)
    schema = replace(
        schema,
        sensors=tuple(table.names[column] for column in columns),
        failed_throughout=lives.failed_throughout,
        thousands=table.thousands,
        fails_at=limit,
        clock=schema.clock if age is None else clock,
        on_change=bool(on_change),
    )
    told = all_failed or not (outcome is None and roles.failed is None and events is None)
    return assemble(
        table, schema, lives, times, action=column, readings=readings, unseen=unseen, outcomes_known=told
    )


def _partitioned(data_set: DataSet, options: dict[str, Any]) -> PartitionedFleet:
    """Units from all over the data set show how to read it. Each partition is then read as a later table."""
    unit, time, failed, replaced = (options[role] or role for role in ("unit", "time", "failed", "replaced"))
    action, events = options["action"], options["events"]
    loads = [action, *split_names(action)] if isinstance(action, str) else _names(action) or ["action"]
    layout = data_set.layout(unit, time, [loads, [failed], [replaced]])
    with progress.quiet():
        example = read_fleet(layout.sample, **options)
        schema, ignored = (
            replace(example.schema, by_file=data_set.is_folder),
            tuple(_names(options["ignore"]) or ()),
        )
        # Notes that a later table gets too count the sample's rows. The partitions give their own.
        repeated = read_later(layout.sample, schema, events, None, None)[0].notes
    layout = layout._replace(
        partitions=[replace(own, ignored=ignored) for own in layout.partitions],
        notes=[*layout.notes, *(text for text in example.notes if text not in repeated)],
    )
    return PartitionedFleet.of(data_set, layout, schema, events=events, all_failed=options["all_failed"])


def _check_spelling_options(decimal: str | None, encoding: str | None) -> None:
    if decimal not in (None, ".", ","):
        raise InputError(f"The decimal mark cannot be {decimal!r}. Give --decimal a point or a comma.")
    try:
        io.TextIOWrapper(io.BytesIO(), "utf-8" if encoding is None else encoding)
    except LookupError:
        raise InputError(f"There is no encoding {encoding!r}. Give --encoding one such as cp1251.") from None


def _names(names: Any) -> list[str] | None:
    """One name or several, of which any may be a number, as a DataFrame's columns may be."""
    return None if names is None else list(names) if pd.api.types.is_list_like(names) else [names]


def _with_actions(
    table: RawTable, roles: Roles, bins: Bins | None, schema: Schema
) -> tuple[int | None, Schema]:
    """The column that names each row's action, and the schema with what it holds."""
    if not roles.loads:
        if bins is not None:
            raise InputError(f"{table.origin} has no load to cut into --bins. Name its column with --action.")
        return None, schema
    column = roles.loads[0]
    if len(roles.loads) > 1:
        schema = replace(schema, loads=find_loads(table, roles.loads, bins))
        column, bins = add_combination(table, schema.loads, roles.loads), None
    elif isinstance(bins, Mapping):
        bins = find_loads(table, roles.loads, bins)[0].bins or None
    edges, actions = ((), find_actions(table, column)) if bins is None else find_bins(table, column, bins)
    return column, replace(schema, action=table.names[column], actions=actions, bins=edges)


def _with_step(schema: Schema, lives: LifeIndex, times: pd.Index, resample: object) -> Schema:
    step, time_unit = choose_step(_intervals(lives, times), is_numeric(times), resample)
    return replace(schema, step=step, time_unit=time_unit)


def _intervals(lives: LifeIndex, times: pd.Index) -> np.ndarray:
    """The time from each row to the next of the same life."""
    return np.delete(np.diff(ticks(times)[lives.order].astype(float)), lives.offsets[1:-1] - 1)
