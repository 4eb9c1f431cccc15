"""Tables in, fleets out."""

from collections.abc import Collection, Sequence
from dataclasses import replace
from datetime import timedelta
from typing import TypeAlias

import numpy as np
import pandas as pd

from bayes_iohmm.common.errors import InputError
from bayes_iohmm.data.ages import clock_of_times, find_entry
from bayes_iohmm.data.assembly import assemble
from bayes_iohmm.data.columns.actions import Bins, fill_loads, with_actions
from bayes_iohmm.data.columns.attributes import suggestions
from bayes_iohmm.data.columns.events import same_job
from bayes_iohmm.data.columns.lives import LifeIndex, Roles, cut_at_limit, find_lives, find_roles
from bayes_iohmm.data.columns.long_form import decode_columns, find_long_form, pivot_tags
from bayes_iohmm.data.columns.sensors import (
    HELD,
    choose_sensors,
    fill_readings,
    find_limited,
    read_readings,
    shows_only_changes,
)
from bayes_iohmm.data.columns.standstill import (
    blank_missing,
    learn_levels,
    named_standstill,
    reviewed_levels,
    settle_stops,
    shown_standstill,
)
from bayes_iohmm.data.columns.strays import stray_rows, without_mistyped
from bayes_iohmm.data.data_set import DataSet
from bayes_iohmm.data.fleet import Fleet
from bayes_iohmm.data.formats import cmapss
from bayes_iohmm.data.formats.cells import label, matches, name_key, split_names
from bayes_iohmm.data.formats.numerals import WORD, parse_number
from bayes_iohmm.data.formats.raw_table import Keys, RawTable
from bayes_iohmm.data.formats.sources import Source, as_path, read_readings_table
from bayes_iohmm.data.later import as_fleet as as_fleet
from bayes_iohmm.data.later import later_keys, long_keys, read_later
from bayes_iohmm.data.limits import within_memory
from bayes_iohmm.data.options import ALWAYS, Markers, Options, Tests, as_list, first_schema, heading
from bayes_iohmm.data.partitioned import PartitionedFleet
from bayes_iohmm.data.schema import RAN, STEP_COUNT, Limit, Schema
from bayes_iohmm.data.time.column import (
    are_numbers,
    find_time,
    is_numeric,
    join_time,
    likely_pairs,
    may_be_serial,
    read_times,
)
from bayes_iohmm.data.time.parsing import packed_dates
from bayes_iohmm.data.time.step_size import check_resampling, choose_step, describe, step_in_ticks
from bayes_iohmm.data.work_orders import order_columns, read_events
from bayes_iohmm.runtime import progress

Histories: TypeAlias = Fleet | Source


@within_memory()
def read_fleet(
    source: Source,
    *,
    unit: str | Sequence[str] | None = None,
    time: str | Sequence[str] | None = None,
    action: str | Sequence[str] | None = None,
    failed: str | None = None,
    replaced: str | None = None,
    sensors: Sequence[str] | None = None,
    ignore: Sequence[str] | None = None,
    attributes: Sequence[str] | Source | None = None,
    all_failed: bool = False,
    fails_at: str | Limit | None = None,
    events: Source | None = None,
    component: str | None = None,
    events_unit: str | None = None,
    events_time: str | Sequence[str] | None = None,
    failure_when: Tests | None = None,
    replacement_when: Tests | None = None,
    repair_when: Tests | None = None,
    ordered_when: Tests | None = None,
    done_when: Tests | None = None,
    age: str | None = None,
    tag: str | None = None,
    value: str | None = None,
    missing: Markers | None = None,
    good_when: Tests | None = None,
    running: str | None = None,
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
    unit : str or list of str, optional
        The machine's name, in one column or several. It and the next four default to their own names.
    time : str or list of str, optional
        Numbers or timestamps, or a date and an hour in two columns. Only this and the unit must exist.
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
    attributes : list of str, path or frame, optional
        Columns of text or numbers that are fixed for a life, such as its make; or a table of them by unit.
        They shift the speed of wear.
    all_failed : bool
        Every unit ran to failure.
    fails_at : str, optional
        A life fails when a reading first crosses this limit, such as "crack_mm>=27".
    events : path or frame, optional
        A table of work orders. Each ends a life, unless its status says that it was cancelled. An optional
        column `event` says "failure", "replacement", "repair", "inspection", or that a part was "ordered".
    component : str, optional
        Use only the events whose column `component` says this.
    events_unit, events_time : str or list of str, optional
        The work orders' unit and time columns, if they are not named as the readings' are.
    failure_when, replacement_when : str or list of str, optional
        Which orders are failures and which planned replacements, such as "Order Type=PM01,PM03". Of several
        tests, all must hold. Other orders end no life.
    repair_when : str or list of str, optional
        Which orders are repairs, which undo part of the wear and end no life. In the readings, a column
        `repaired` may flag the last row before one.
    ordered_when : str or list of str, optional
        Which orders say that a part is on its way. It is so from then until the unit's next renewal.
    done_when : str or list of str, optional
        Which orders were done, if their statuses are not known. Other orders end no life.
    age : str, optional
        The column with a unit's age at each row, for lives first seen part-way. It may be the time.
    tag, value : str, optional
        For a table in long form, the columns with each row's sensor and with its reading.
    missing : float or list of float, optional
        Readings that mean "no reading". The usual markers, such as -9999, are found without it.
    good_when : str or list of str, optional
        Which readings are good, if their qualities are not known, such as "quality=1". Others are missing.
    running : str, optional
        A test such as "current>0.5" or "state=RUN". Rows that fail it are standstill: no wear and no
        evidence. By default, only rows whose readings plainly show a stop are. With "always", none is.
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
    unit, time = (None if name is None else heading(name) for name in (unit, time))
    sensors = None if sensors is None else as_list(sensors)
    ignore = as_list(ignore)
    options = {name: value for name, value in locals().items() if name not in ("source", "partitioned")}
    data_set = DataSet.at(source, events)
    if data_set and (partitioned or data_set.is_over_limit):
        return _partitioned(data_set, options)
    if partitioned:
        raise InputError("Only a Parquet file or folder can be read with --partitioned. Leave it out.")
    schema = first_schema(source, options)
    loads = as_list(action)
    parts = split_names(action) if isinstance(action, str) else []
    keys = later_keys(replace(schema, action=label(loads[0]) if loads else None), age).plus([*loads, *parts])
    table, schema = _wide_table(source, schema, keys, options)
    outcome = None
    if cmapss.is_cmapss(table):
        conditions = cmapss.name_columns(table, schema.unit, schema.time, (loads or [cmapss.CONDITION])[0])
        outcome = cmapss.ran_to_failure(table.origin)
        controllable = controllable and len(conditions) == 1
        if conditions == [cmapss.SEA_LEVEL]:
            del table.names[2], table.columns[2]
        else:
            loads = [table.names[2]]
        if all_failed and outcome is False:
            table.notes.append("Warning: NASA's test engines did not fail, but --all-failed says they did.")
    if len(parts) > 1 and not matches(action, table.names):
        loads = parts

    ignored: set[int | None] = set()
    for name in ignore:
        ignored.update(matches(name, table.names) or [table.require(name, "Correct --ignore.")])
    named = {table.find(name) for name in sensors or ()}
    time = schema.time if time or table.has(schema.time) else None
    given = {"unit": unit, "time": time, "failed": schema.failed, "replaced": replaced, "action": loads}
    required = [] if schema.attribute_table else schema.attribute_names
    ignored |= {table.require(name, "Correct --attributes, or give it a table by unit.") for name in required}
    ignored |= {table.find(name) for name in schema.attribute_names} - {None}
    roles = find_roles(table, {role: as_list(names) for role, names in given.items()}, ignored | named)
    dates = _stand_for_dates(table, roles.time, schema, options)
    times, day_first = read_times(table, roles.time, day_first, dates=dates)
    schema = replace(
        schema,
        unit=table.names[roles.unit],
        time=table.names[roles.time],
        failed=None if roles.failed is None else table.names[roles.failed],
        replaced=None if roles.replaced is None else table.names[roles.replaced],
        controllable=controllable,
        day_first=day_first,
        decimal=table.marks.decimal,
        numbered=table.numbered,
    )
    added = {table.find(name) for name in (age, STEP_COUNT.column, RAN.column) if name}
    taken = roles.columns | ignored | (added - named)
    candidates = named or set(table.readable) - taken
    schema, lives = _with_lives(table, schema, roles, times, candidates, all_failed or outcome, options)

    limited = None
    if limit := schema.fails_at:
        limited = find_limited(table, limit.sensor, taken)
        schema = replace(schema, fails_at=limit._replace(sensor=table.names[limited]))
    cut = cut_at_limit(table, lives, schema)
    check_resampling(cut.durations, len(cut.order), cut.failed.sum(), schema)
    columns = choose_sensors(table, cut, taken, sensors, limited)
    table.notes += stray_rows(lives)
    texts = [table.names[n] for n in table.readable if n not in taken and table.numerals(n).is_text]
    if texts and cut.failed.sum() > 3 and not _is_pipe(source):
        # Only the key columns keep their text, so the table is read once more.
        again = _wide_table(source, first_schema(source, options), keys.plus(texts), options)[0]
        texts = [name for name in texts if len(again) == len(table) and len(matches(name, again.names)) == 1]
        table.notes += suggestions(again, texts, cut)
    if span := schema.time_unit:
        table.notes.append(f"A step is {describe(schema.step, span)}, and remaining life is in {span}.")
    if on_change is None and (on_change := shows_only_changes(table, [*columns, *roles.loads], lives)):
        table.notes.append(HELD)
    fill_readings(table, columns if on_change else (), lives)
    fill_loads(table, roles.loads, lives, hold=bool(on_change or schema.tag))
    schema = with_actions(table, roles.loads, bins, schema)
    readings = read_readings(table, columns, cut.order)

    if age is None and times.dtype.kind != "M":
        schema = replace(schema, clock=clock_of_times(cut, step_in_ticks(schema)))
    clock, entry = find_entry(table, lives, schema, age)
    schema = replace(
        schema,
        sensors=(kept := tuple(table.names[column] for column in columns)),
        levels=tuple(level for level in schema.levels if level.sensor in kept),
        failed_throughout=lives.failed_throughout,
        thousands=table.thousands,
        measures=tuple(table.measures.items()),
        clock=schema.clock if age is None else clock,
        on_change=bool(on_change),
    )
    return assemble(table, schema, roles, cut, readings, entry)


def _is_pipe(source: Source) -> bool:
    """Whether the source can be read only once."""
    if (path := as_path(source)) is None:
        return hasattr(source, "read_next_batch")
    return not (path.is_file() or path.is_dir())


def _wide_table(source: Source, schema: Schema, keys: Keys, options: Options) -> tuple[RawTable, Schema]:
    """Read the table with a column for each sensor, and give the schema its long form if it has one."""
    named = schema.time
    ignore = options["ignore"]
    partners = [name for pair in likely_pairs(named) for name in pair]

    def read(keys: Keys) -> RawTable:
        nonlocal schema
        table = read_readings_table(source, keys.plus(partners), schema.encoding, beside=options["events"])
        table.decimal = options["decimal"]
        schema = replace(schema, time=find_time(table, named, schema.unit))
        join_time(table, schema.time)
        for column, is_key in enumerate(keys.plus([schema.time]).among(table.names)):
            if not is_key and name_key(table.names[column]) in partners:
                table.columns[column] = table.numerals(column)
        return table

    table = read(long_keys(keys, schema))
    if schema.tag is None and schema.value is None:
        schema = find_long_form(
            table, schema, long_keys(keys, schema), ignore, None if _is_pipe(source) else read
        )
        if schema.tag is None:
            spared = [*ignore, *as_list(options["sensors"])]
            return table, decode_columns(table, schema, keys, is_long=False, spared=spared)
        table = read(long_keys(keys, schema))
    schema = replace(schema, tag=schema.tag or "tag", value=schema.value or "value")
    schema = decode_columns(table, schema, keys, is_long=True, spared=ignore)
    return pivot_tags(table, schema, keys), schema


def _stand_for_dates(table: RawTable, column: int, schema: Schema, options: Options) -> bool | None:
    """Whether numbers in the time column are dates, if the options or the work orders settle that."""
    if table.in_order or (options["age"] and table.find(options["age"]) == column):
        return False  # the record's numbers stay what its model took them for
    if parse_number(options["resample"])[1] > WORD and are_numbers(table.cells(column)):
        return False if np.isnat(packed_dates(table.values(column)[:100])).any() else None
    path = as_path(events := options["events"])
    if events is not None and may_be_serial(table, column) and (path is None or path.is_file()):
        orders, _, _, time, _ = order_columns(events, schema, must_match=False)
        return bool(len(orders)) and not are_numbers(orders.cells(time))
    return None


def _with_lives(
    table: RawTable,
    schema: Schema,
    roles: Roles,
    times: pd.Index,
    candidates: Collection[int | None],
    all_failed: bool | None,
    options: Options,
) -> tuple[Schema, LifeIndex]:
    """Find the lives, and with them the step and the levels of the `candidates` for sensors."""
    stands = named_standstill(table, schema)
    events = options["events"]
    orders = None
    if stands is not None and not (stands == 0).any():
        raise InputError(f"No row of {table.origin} passes the test {schema.running}. Correct --running.")
    numeric = [n for n in table.readable if n in candidates and not table.numerals(n).is_text]
    blank_missing(table, numeric, schema.missing)

    def values() -> dict[str, np.ndarray]:
        return {table.names[column]: table.values(column) for column in numeric}

    def with_step(schema: Schema, lives: LifeIndex) -> Schema:
        step, time_unit = choose_step(lives.intervals, is_numeric(times), options["resample"])
        return replace(schema, step=step, time_unit=time_unit)

    if name_key(options["running"]) == ALWAYS:
        stands = np.zeros(len(table))
    schema = replace(schema, levels=learn_levels(values(), None if stands is None else stands == 1))
    shown = shown_standstill(schema.levels, values()) if stands is None else stands
    times, stopped = settle_stops(table, roles, times, shown)
    lives = find_lives(table, roles, times, stopped, all_failed if events is None else None, None)
    if events is not None:
        schema = with_step(schema, lives)
        orders = read_events(events, schema, times, table.notes, must_match=True)
        # The lives that all the orders make show how close two for one job may lie.
        durations = find_lives(replace(table, notes=[]), roles, times, stopped, None, orders).durations
        reach = same_job(durations / step_in_ticks(schema) + 1)
        schema = replace(schema, same_job=reach, component=schema.component or orders.component)
        orders = orders.one_for_each_job(schema, table.notes)
        lives = find_lives(table, roles, times, stopped, all_failed, orders)
    if stands is None and (levels := reviewed_levels(schema, values(), lives)) != schema.levels:
        schema = replace(schema, levels=levels)
        times, stopped = settle_stops(table, roles, times, shown_standstill(levels, values()))
        lives = find_lives(table, roles, times, stopped, all_failed, orders)
    schema = with_step(schema, lives)
    return schema, without_mistyped(table, roles, lives, step_in_ticks(schema), None)


def _partitioned(data_set: DataSet, options: Options) -> PartitionedFleet:
    """Learn how to read a data set from units all over it. Each partition is then read as a later table."""
    unit, time, failed, replaced = (options[role] or role for role in ("unit", "time", "failed", "replaced"))
    action = options["action"]
    loads = [action, *split_names(action)] if isinstance(action, str) else as_list(action) or ["action"]
    layout = data_set.layout(unit, time, options["age"], [loads, [failed], [replaced]])
    with progress.quiet():
        example = read_fleet(layout.sample, **options)
        schema = replace(example.schema, by_file=data_set.is_folder)
        # Notes that a later table gets too count the sample's rows. The partitions give their own.
        repeated = read_later(layout.sample, schema, options["events"], None)[0].notes
    layout = layout._replace(
        partitions=[replace(part, ignored=tuple(options["ignore"])) for part in layout.partitions],
        notes=[*layout.notes, *(text for text in example.notes if text not in repeated)],
    )
    return PartitionedFleet.of(layout, schema, options["events"], None, options["all_failed"])
