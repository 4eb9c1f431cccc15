"""From an export or a fleet to coded rows, and from those to a table that the reader takes like any other."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayes_iohmm.common.errors import InputError
from bayes_iohmm.data.columns.actions import JOINT, bin_names
from bayes_iohmm.data.columns.attributes import attributes_by_unit
from bayes_iohmm.data.columns.lives import read_flags
from bayes_iohmm.data.columns.long_form import find_scans
from bayes_iohmm.data.columns.sensors import UNNAMED, find_sensors
from bayes_iohmm.data.columns.standstill import named_standstill, standstill
from bayes_iohmm.data.columns.strays import leave_out
from bayes_iohmm.data.doubts import Doubt
from bayes_iohmm.data.fleet import Fleet
from bayes_iohmm.data.formats.cells import quoted, unit_name
from bayes_iohmm.data.formats.numerals import Numbers, distinct_cells
from bayes_iohmm.data.formats.raw_table import Keys, LazyTable, RawTable
from bayes_iohmm.data.formats.sources import Source
from bayes_iohmm.data.later import conform, later_keys, later_roles, later_table
from bayes_iohmm.data.options import ALWAYS, as_list
from bayes_iohmm.data.reader import read_fleet
from bayes_iohmm.data.schema import RAN, Schema
from bayes_iohmm.data.time.column import ABSURD, is_absurd
from bayes_iohmm.data.time.parsing import shown_order
from bayes_iohmm.data.time.step_size import step_in_ticks
from bayes_iohmm.monitoring.ledger.coding import CELLS, EMPTY, RUN, TIME, Coding
from bayes_iohmm.runtime.progress import quiet

# How the exports are written, which the record's own table does not show.
_SPELLING = (
    "day_first decimal thousands decimal_named encoding measures by_file numbered tag value "
    "events_unit events_time failure_when replacement_when repair_when ordered_when done_when good_when "
    "qualities unit_folders"
)


class Export(NamedTuple):
    table: RawTable  # for its notes, and to name a row
    rows: np.ndarray  # coded, in the table's order
    units: dict[str, np.ndarray]  # each unit's places among them
    stopped: np.ndarray  # the row itself shows a standstill
    is_long: bool


def read_export(
    source: Source,
    schema: Schema,
    coding: Coding,
    age: str | None = None,
    beside: Source | None = None,
    all_failed: bool = False,
) -> Export:
    """Code an export's rows, with every column of numbers. `coding` learns what is new in it."""
    if schema.day_first is None:
        schema = replace(schema, day_first=coding.day_first.get("readings"))
    table, is_long, ran_to_failure = later_table(source, schema, age, beside, as_sent=True)
    unit, time = (table.require(name, "Add or rename it.") for name in (schema.unit, schema.time))
    sensors = []
    if not is_long:  # there, any tag may come in another export
        later_roles(table, schema)
        if schema.running:
            named_standstill(table, schema)
        sensors = find_sensors(table.origin, schema.sensors, table.names)
    times = coding.read_ticks(table, time, schema, schema.day_first)
    if (absurd := is_absurd(coding.as_times(times))).any():
        if table.where or absurd.all():
            raise table.error(int(absurd.argmax()), time, ABSURD)
        times = times[leave_out(table, time, np.flatnonzero(absurd))]
    if schema.day_first is None and coding.kind == "timestamps":
        coding.day_first["readings"] = shown_order(distinct_cells(table.cells(time))[1])
    flags = [table.find(name) for name in filter(None, schema.flag_columns)]
    blank = np.nan if is_long or schema.on_change else EMPTY
    columns = {}
    for column, name in enumerate(table.names):
        cells = table.columns[column]
        if column in flags:
            columns[name] = 1.0 * read_flags(table, column)
        elif column in sensors or (column not in (unit, time) and not isinstance(cells, Numbers)):
            columns[name] = coding.encode(table, column, blank)
        elif isinstance(cells, Numbers) and not UNNAMED.fullmatch(name):
            with suppress(InputError):  # a column that the model does not use costs no row
                if not cells.is_text or coding.find(name) or name in schema.sensors:
                    columns[name] = coding.encode(table, column, blank)
    places = [coding.place(name, table.names) for name in columns]
    failed = coding.place(str(schema.flag_columns[0]), []) if all_failed or ran_to_failure else None
    rows = np.full((len(table), coding.width), np.nan)
    rows[:, RUN] = 0
    rows[:, TIME] = times
    for place, values in zip(places, columns.values(), strict=True):
        rows[:, place] = values
    if is_long:  # a line's flag of 0 does not take back that of another line
        partial = np.isnan(rows[:, coding.find_all(schema.sensors)]).any(axis=1)
        for place in coding.find_all(schema.flag_columns):
            rows[partial & (rows[:, place] == 0), place] = np.nan

    codes, spelled = table.convert(unit, unit_name)
    numbers, names = pd.factorize(np.array(spelled, dtype=object))
    order = np.argsort(numbers[codes], kind="stable")
    units = dict(zip(names, np.split(order, np.cumsum(np.bincount(numbers[codes]))[:-1]), strict=True))
    if failed is not None:
        lasts = np.array(
            [own[times[own].argmax() if len(set(times[own])) == len(own) else -1] for own in units.values()]
        )
        rows[lasts[~(rows[lasts][:, coding.find_all(schema.flag_columns)] == 1).any(axis=1)], failed] = 1
    coding.long_form |= is_long
    coding.latest = float(times.max())
    stopped = np.zeros(len(table), bool)
    if coding.kind != "timestamps":  # only running hours stand still with the machine
        decoded = _decoded(rows, coding, schema, later_keys(schema, age), Stored.origin)
        stopped = _standstill(decoded, schema) == 1
    return Export(table, rows, units, stopped, is_long)


@dataclass
class Stored(LazyTable):
    """Some units' coded rows, as a source with the schema's headings."""

    units: Mapping[str, np.ndarray]
    coding: Coding
    schema: Schema
    origin: str = "The record"

    def read(self, keys: Keys) -> RawTable:
        schema = self.schema
        coding = self.coding
        parts = [coding.padded(rows) for rows in self.units.values()]
        rows = np.concatenate(parts)
        owners = np.repeat(np.arange(len(parts)), list(map(len, parts)))
        if coding.long_form:
            rows, owners = joined_scans(rows, owners, coding, schema)
            loads = coding.find_all([schema.action_column, *(load.column for load in schema.loads)])
            written = pd.DataFrame(np.where(rows[:, loads] == EMPTY, np.nan, rows[:, loads]))
            rows[:, loads] = written.groupby(owners).ffill()
        table = _decoded(rows, coding, schema, keys, self.origin)
        units = np.array(list(self.units), object)[owners]
        times = coding.as_times(rows[:, TIME])
        table.add(schema.unit, pd.Series(units, dtype=object))
        table.add(schema.time, pd.Series(times))
        table.where = lambda row: f"{self.origin}, unit {quoted(units[row])} at time {times[row]}"

        # Where the time starts again, a life has ended, though no row may say how.
        restarts = np.append((np.diff(rows[:, RUN]) != 0) & (np.diff(owners) == 0), False)
        if (unflagged := restarts & ~(rows[:, coding.find_all(schema.flag_columns)] == 1).any(axis=1)).any():
            name = schema.flag_columns[1] or "replaced"
            if (column := table.find(name)) is None:
                column = table.add(name, pd.Series(unflagged))
            table.columns[column] = pd.Series(unflagged | read_flags(table, column))
        # Only a Fleet says of each row whether it ran. The rows of other exports have their own signs.
        if (place := coding.find(RAN.column)) and np.isnan(ran := rows[:, place]).any():
            table.names[place - CELLS] = ""
            ran = np.where(np.isnan(ran), 1 - _standstill(table, schema), ran)
            table.names[place - CELLS] = RAN.column
            table.columns[place - CELLS] = coding.as_numbers(ran)
        return table


def _decoded(rows: np.ndarray, coding: Coding, schema: Schema, keys: Keys, origin: str) -> RawTable:
    """The rows' cells, without their units and times."""
    names = list(coding.names)
    cells = list(np.ascontiguousarray(rows[:, CELLS:].T))
    if coding.long_form:  # a tag that has yet to come has no column
        absent = [name for name in (*schema.sensors, *schema.load_columns(names)) if not coding.find(name)]
        names += absent
        cells += [np.full(len(rows), np.nan)] * len(absent)
    columns = [
        coding.as_cells(name, codes) if is_key else coding.as_numbers(codes)
        for name, codes, is_key in zip(names, cells, keys.among(names), strict=True)
    ]
    return RawTable(origin, names, columns, np.arange(len(rows)), in_order=True)


def joined_scans(
    rows: np.ndarray, owners: np.ndarray, coding: Coding, schema: Schema
) -> tuple[np.ndarray, np.ndarray]:
    """Make one row of each scan of a unit's tags. Rows that will be resampled are kept at their own times."""
    if not schema.resampled:
        return rows, owners
    flags = coding.find_all(schema.flag_columns)
    beside = [*flags, *coding.find_all(later_keys(schema, None).optional)]
    tags = np.setdiff1d(np.arange(CELLS, coding.width), beside)
    is_sent = ~np.isnan(rows[:, tags])
    lines, columns = np.nonzero(np.column_stack([is_sent, ~is_sent.any(axis=1)]))
    runs = np.cumsum((np.diff(owners, prepend=-1) != 0) | (np.diff(rows[:, RUN], prepend=0) != 0))
    order, scans = find_scans(
        runs[lines], rows[lines, TIME], columns, pd.Series(lines), step_in_ticks(schema)
    )
    scan_of_row = scans[np.unique(lines[order], return_index=True)[1]]
    grouped = pd.DataFrame(rows).groupby(scan_of_row)
    firsts = np.unique(scan_of_row, return_index=True)[1]
    joined = grouped.last().to_numpy(copy=True)
    joined[:, TIME] = rows[firsts, TIME]
    joined[:, flags] = grouped[flags].max()
    return joined, owners[firsts]


def _standstill(table: RawTable, schema: Schema) -> np.ndarray:
    """1 for each row that shows a standstill, 0 for one that ran, and NaN for one that cannot say."""
    if schema.running and table.find(schema.running.column) is None:
        return np.full(len(table), np.nan)
    if (stands := named_standstill(table, schema)) is not None:
        return stands
    table = RawTable(table.origin, table.names, list(table.columns), table.rows)
    return standstill(table, schema, find_sensors(table.origin, schema.sensors, table.names))


def as_export(fleet: Fleet, schema: Schema) -> tuple[pd.DataFrame, Schema]:
    """The fleet's rows with the columns that later exports will have, and the schema that reads them."""
    with quiet():
        records = conform(fleet, schema).as_recorded
    frame = records.to_frame()
    if not schema.running and not (records.doubts is not None and Doubt.STOPPED in records.doubts[:, -1]):
        frame = frame.drop(columns=RAN.column, errors="ignore")  # the readings show it themselves
    if schema.loads and all(name.count(JOINT) == len(schema.loads) - 1 for name in schema.actions):
        levels = frame.pop(str(schema.action)).str.split(JOINT, expand=True)
        for number, load in enumerate(schema.loads):
            # A bin's name is no load, so its lower edge stands for it.
            edges = {}
            if load.bins:
                edges = dict(zip(bin_names(load.bins), (load.bins[0] - 1, *load.bins), strict=True))
            frame[load.column] = [edges.get(level, level) for level in levels[number]]
    return frame, replace(schema, tag=None, value=None)


def read_again(
    readings: Stored, orders: pd.DataFrame | None, schema: Schema, options: dict[str, Any]
) -> Fleet:
    """Read the rows as the schema's histories were read, but choose the sensors and actions afresh."""
    has = readings.coding.find
    loads = schema.load_columns(readings.coding.names) if schema.action else []
    step = pd.Timedelta(microseconds=step_in_ticks(schema)) if schema.time_unit else schema.step
    cuts = {load.column: load.bins for load in schema.loads if load.bins and load.column in loads}
    if test := schema.running:
        values = ",".join('"{}"'.format(value.replace('"', '""')) for value in test.values)
        running = f"{test.column}{test.sign}{test.values[0] if test.is_ordering else values}"
    else:
        running = "" if any(level.rest or level.down for level in schema.levels) else ALWAYS
    remembered: dict[str, Any] = {
        "unit": schema.unit,
        "time": schema.time,
        "action": loads or None,
        "bins": schema.bins or cuts or None,
        "controllable": schema.controllable,
        "failed": schema.failed if has(schema.failed) else None,
        "replaced": schema.replaced if has(schema.replaced) else None,
        "attributes": attributes_by_unit(schema) or list(filter(has, schema.attribute_names)) or None,
        "fails_at": schema.fails_at,
        "age": schema.clock and schema.clock.column,
        "missing": schema.missing or None,
        "running": running or None,
        "resample": step if schema.resampled else None,
        "on_change": schema.on_change,
    }
    if orders is not None:
        component = schema.component if "component" in orders else None
        remembered |= {"events": orders, "events_unit": "unit", "events_time": "time", "component": component}
    given = {name: value for name, value in options.items() if value is not None}
    given["ignore"] = list(filter(has, as_list(given.get("ignore"))))
    fleet = read_fleet(readings, **remembered | given)
    assert isinstance(fleet, Fleet)
    spelling = {name: getattr(schema, name) for name in _SPELLING.split()}
    return replace(fleet, schema=replace(fleet.schema, **spelling))
