"""A later table, read as a model's histories were, or a fleet put in the model's terms."""

import os
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from bayes_iohmm.common.errors import InputError
from bayes_iohmm.common.storage import PathLike
from bayes_iohmm.data.ages import Spans, entry_notes, find_entry
from bayes_iohmm.data.assembly import assemble, on_grid
from bayes_iohmm.data.columns.actions import fill_loads, read_actions
from bayes_iohmm.data.columns.attributes import with_known_attributes
from bayes_iohmm.data.columns.events import Events
from bayes_iohmm.data.columns.lives import NOT, Roles, crossings, cut_at_limit, find_lives
from bayes_iohmm.data.columns.long_form import decode_columns, pivot_tags, quality_endings
from bayes_iohmm.data.columns.sensors import fill_readings, find_sensors, read_readings
from bayes_iohmm.data.columns.standstill import (
    is_missing,
    numbers_fail,
    row_doubts,
    settle_stops,
    shown_standstill,
    standstill,
)
from bayes_iohmm.data.columns.strays import without_mistyped
from bayes_iohmm.data.doubts import Doubt
from bayes_iohmm.data.fleet import Fleet, as_ages, forward_fill_indices
from bayes_iohmm.data.formats import cmapss
from bayes_iohmm.data.formats.cells import label, listed, matches, quoted, split_names
from bayes_iohmm.data.formats.numerals import Marks, factors
from bayes_iohmm.data.formats.raw_table import Keys, RawTable
from bayes_iohmm.data.formats.sources import Source, read_readings_table
from bayes_iohmm.data.limits import within_memory
from bayes_iohmm.data.options import amended
from bayes_iohmm.data.quality.believing import BY_ROW_ALONE, announce_notes, apply_norms
from bayes_iohmm.data.schema import REPAIRED, STEP_COUNT, Clock, Limit, Schema
from bayes_iohmm.data.time.column import is_numeric, join_time, read_times
from bayes_iohmm.data.time.step_size import step_in_ticks
from bayes_iohmm.data.work_orders import NO_EVENTS, read_events

_REMEDY = "The model was fitted with that column, so add or rename it."
_LONGEST_IDLE = 5_000  # steps before or after a lone row that is still believed
_ORIGIN = "The fleet"


@dataclass(frozen=True)
class Supplemented(os.PathLike[str]):
    """A path that brings the keywords of `as_fleet` along, to wherever the model's schema is at hand."""

    path: PathLike
    keywords: dict[str, Any]

    def __fspath__(self) -> str:
        return os.fspath(self.path)


@within_memory()
def as_fleet(
    source: Fleet | Source,
    schema: Schema,
    *,
    events: Source | None = None,
    component: str | None = None,
    age: str | None = None,
    **reading: Any,
) -> Fleet:
    """Read a later table as a model's histories were read, with exactly its sensors and actions.

    A row comes out the same whatever follows it. Other columns are ignored, and failure flags may be absent.
    With a model's schema, readings that cannot be believed are blank.

    Parameters
    ----------
    source : path, frame or Fleet
        Whatever `read_fleet` reads, or its result.
    schema : Schema
        How the histories were read: `fit.schema`.
    events : path or frame, optional
        The work orders for these rows.
    component : str, optional
        Whose work orders count, if not the one that the model was fitted for.
    age : str, optional
        The column with a unit's age at each row, if the histories had none or called it otherwise.
    **reading
        `attributes`, `missing`, `running`, `tag`, `value`, `events_unit`, `events_time`,
        `failure_when` and the other tests, as for `read_fleet`, where this table differs from the histories.

    Returns
    -------
    Fleet
        Ready for anything that takes units in service.

    Examples
    --------
    >>> history = bi.simulate_fleet(2).fleet
    >>> orders = pd.DataFrame({"unit": ["U1"], "time": [4], "event": ["replacement"]})
    >>> bi.as_fleet(history.to_frame().head(10), history.schema, events=orders).lengths.tolist()
    [4, 6]
    """
    if isinstance(source, Supplemented):
        return as_fleet(source.path, schema, **source.keywords)
    if isinstance(source, Fleet):
        check_unread(events, component, age, *reading.values())
        return conform(source, schema)
    fleet, _ = read_later(source, amended(schema, component=component, **reading), events, age)
    return replace(fleet, schema=schema)


def check_unread(*options: Any) -> None:
    """Refuse options of reading that come with a fleet, which has been read."""
    if any(option is not None for option in options):
        raise InputError(
            "The fleet has been read already. Give events, ages and the like with the table itself."
        )


@within_memory()
def read_later(
    source: Source, schema: Schema, events: Source | Events | None, age: str | None, all_failed: bool = False
) -> tuple[Fleet, Clock | None]:
    """The fleet, and the clock that told its ages."""
    orders, events = (events, None) if isinstance(events, Events) else (None, events)
    table, is_long, outcome = later_table(source, schema, age, events)
    roles = later_roles(table, schema)
    columns = find_sensors(table.origin, schema.sensors, table.names)
    times, _ = read_times(table, roles.time, schema.day_first, dates=bool(schema.time_unit))
    check_time_kind(table.origin, is_numeric(times), schema)
    times, stopped = settle_stops(table, roles, times, standstill(table, schema, columns))
    if events is not None:
        orders = read_events(events, schema, times, table.notes, must_match=False)
    elif schema.events and roles.failed is None and roles.replaced is None and not orders:
        table.notes.append(NO_EVENTS)
    lives = find_lives(table, roles, times, stopped, all_failed or outcome, orders)
    far = max(_LONGEST_IDLE, schema.norms.longest_gap if schema.norms else 0)
    lives = without_mistyped(table, roles, lives, step_in_ticks(schema), far)
    clock, entry = find_entry(table, lives, schema, age)
    fill_readings(table, columns if schema.on_change else (), lives)
    fill_loads(table, roles.loads, lives, hold=schema.on_change or is_long)
    lives = cut_at_limit(table, lives, schema)
    return assemble(table, schema, roles, lives, read_readings(table, columns, lives.order), entry), clock


def later_keys(schema: Schema, age: str | None) -> Keys:
    """The columns of a table that are more than numbers."""
    names = [schema.action or "action", *(load.column for load in schema.loads), *schema.flag_columns]
    names += [age or (schema.clock and schema.clock.column), STEP_COUNT.column, *schema.attribute_names]
    names += [] if matches(REPAIRED, schema.sensors) else [REPAIRED]
    names += [schema.running.column] if schema.running and not schema.running.is_ordering else []
    return Keys((schema.unit, schema.time), tuple(filter(None, names)))


def long_keys(keys: Keys, schema: Schema) -> Keys:
    """Add the columns whose cells `decode_columns` and the long form need as they are written."""
    keys = keys.plus([*split_names(schema.unit), *split_names(schema.time)])
    keys = keys.plus([(schema.failed or schema.unit).removeprefix(NOT)])
    keys = keys.plus([f"*{ending}" for ending in quality_endings(schema)])
    if schema.tag is None and schema.value is None:
        return keys
    return keys.plus([schema.tag or "tag", schema.value or "value"])


def later_table(
    source: Source, schema: Schema, age: str | None, beside: Source | None, *, as_sent: bool = False
) -> tuple[RawTable, bool, bool | None]:
    """A later table with a column for each sensor, whether it was long, and what a C-MAPSS file's name says.

    `as_sent` is as for `pivot_tags`.
    """
    keys = later_keys(schema, age)
    table = read_readings_table(
        source, long_keys(keys, schema), schema.encoding, beside=beside, by_file=schema.by_file
    )
    join_time(table, schema.time)
    table.read_numbers_as(Marks(schema.decimal, schema.thousands), named=schema.decimal_named)
    table.measures = dict(schema.measures)
    is_long = bool(schema.tag or schema.value) and not all(matches(n, table.names) for n in schema.sensors)
    schema = decode_columns(table, schema, keys, is_long=is_long)
    if is_long:
        table = pivot_tags(table, schema, keys, as_sent=as_sent)
    if table.numbered and not schema.numbered and (schema.step, schema.time_unit) != (1, ""):
        raise InputError(f"{table.origin} has no column {schema.time!r}. {_REMEDY}")
    if not cmapss.is_cmapss(table):
        return table, is_long, None
    conditions = cmapss.name_columns(table, schema.unit, schema.time, schema.action or "action")
    if schema.action_column is None and conditions != [cmapss.SEA_LEVEL]:
        raise unseen_conditions(table.origin, conditions)
    return table, is_long, cmapss.ran_to_failure(table.origin)


def later_roles(table: RawTable, schema: Schema) -> Roles:
    unit, time = table.require(schema.unit, _REMEDY), table.require(schema.time, _REMEDY)
    loads = [table.require(name, _REMEDY) for name in schema.load_columns(table.names)]
    failed, replaced = (None if name is None else table.find(name) for name in schema.flag_columns)
    roles = Roles(unit, time, tuple(loads), failed, replaced)
    repaired = table.find(REPAIRED)
    is_taken = repaired in roles.columns or matches(REPAIRED, [*schema.sensors, *schema.attribute_names])
    return roles if is_taken else roles._replace(repaired=repaired)


def conform(fleet: Fleet, schema: Schema) -> Fleet:
    """The fleet as if its table had been read by this schema. What needs the table itself is refused."""
    theirs = fleet.schema
    if theirs == schema:
        return fleet
    check_time_kind(_ORIGIN, not theirs.time_unit, schema)
    records = fleet.as_recorded
    ours = records.with_sensors(find_sensors(_ORIGIN, schema.sensors, theirs.sensors))
    if sizes := factors(schema.sensors, theirs.measures, schema.measures):
        ours = replace(ours, readings=ours.readings * sizes)
    actions, new_loads = _actions(records, schema)
    ours = _with_row_doubts(replace(ours, schema=schema, actions=actions, new_loads=new_loads), records)
    ours = with_known_attributes(replace(ours, attributes=_attributes(fleet, schema)))
    if schema.events and not (theirs.events or theirs.failed or theirs.replaced):
        ours = replace(ours, notes=(*ours.notes, NO_EVENTS))
    if schema.fails_at and schema.fails_at != theirs.fails_at:
        ours = _cut_at_limit(ours, schema.fails_at)
    return announce_notes(apply_norms(_with_entry(_on_models_steps(ours, theirs), records)), said=fleet.notes)


def _attributes(fleet: Fleet, schema: Schema) -> np.ndarray | None:
    """The model's attributes among the fleet's, or among its sensors."""
    cells = np.full((len(fleet), len(schema.attribute_names)), "", dtype=object)
    for place, name in enumerate(schema.attribute_names):
        if fleet.attributes is not None and (found := matches(name, fleet.schema.attribute_names)):
            cells[:, place] = fleet.attributes[:, found[0]]
        elif found := matches(name, fleet.schema.sensors):
            numbers = np.fmax.reduceat(fleet.readings[:, found[0]], fleet.offsets[:-1])
            cells[:, place] = list(map(label, numbers))
    return cells if schema.attribute_names else None


def _with_row_doubts(ours: Fleet, records: Fleet) -> Fleet:
    """Add the markers and the standstill that the model knows of, and the reader of `records` did not."""
    schema = ours.schema
    theirs = records.schema
    readings = ours.readings.copy()
    if schema.missing:
        readings[is_missing(readings, schema.missing)] = np.nan
    if theirs.running:
        stands = np.zeros(len(readings))
    elif not (test := schema.running):
        stands = shown_standstill(schema.levels, dict(zip(schema.sensors, readings.T, strict=True)))
    elif test.is_ordering and (found := matches(test.column, theirs.sensors)):
        stands = numbers_fail(test, records.readings[:, found[0]], schema.missing)
    else:
        raise InputError(
            f"{_ORIGIN} was read without the model's test {test} for running. Pass the table itself."
        )
    stands[ours.stopped] = 1
    firsts = ours.offsets[:-1][np.append(True, ours.latest[:-1])[: len(ours)]]
    stopped = stands[forward_fill_indices(~np.isnan(stands), np.arange(len(stands)), firsts)] == 1
    stop = Doubt.STOPPED if schema.running else Doubt.STANDSTILL
    notes = list(ours.notes)
    doubts = row_doubts(schema, readings, stopped, stop, notes)
    if ours.doubts is not None:
        doubts = np.maximum(doubts, ours.doubts * np.isin(ours.doubts, BY_ROW_ALONE))
    actions = ours.actions * ~stopped
    return replace(ours, actions=actions, readings=readings, doubts=doubts, notes=tuple(notes))


def _with_entry(ours: Fleet, fleet: Fleet) -> Fleet:
    """Keep the ages that the `fleet` knew, in the model's steps. The model's clock gives the others."""
    schema = ours.schema
    theirs = fleet.schema
    clock = schema.clock
    if fleet.unseen is not None:
        scale = step_in_ticks(theirs) / step_in_ticks(schema)
        ours = replace(ours, unseen=np.rint(fleet.unseen * scale).astype(np.int64))
    if clock is None or clock == theirs.clock or (theirs.clock and theirs.clock.column) or not len(fleet):
        return ours
    if clock.column in (None, schema.time):
        shown = as_ages(fleet.times)
    elif found := matches(clock.column, theirs.sensors):
        shown = fleet.readings[:, found[0]]
    else:
        shown = np.full(len(fleet.times), np.nan) if fleet.unseen is None else None
    if shown is None:
        return ours
    spans = Spans.of(fleet.units, fleet.offsets, shown)
    if np.isnan(spans.first).any():
        raise InputError(
            f"{_ORIGIN} lacks the ages in {quoted(clock.column)} that the model uses. "
            "Read it with age=..., or pass the table itself."
        )
    entry = np.where(ours.entry > 0, ours.entry, spans.entry(clock))
    notes = (*ours.notes, *entry_notes(spans, clock, schema))
    undated = None if ours.undated is None else ours.undated & clock.is_calendar(spans.first)
    return replace(ours, unseen=entry if entry.any() else ours.unseen, undated=undated, notes=notes)


def _cut_at_limit(fleet: Fleet, limit: Limit) -> Fleet:
    rows = np.flatnonzero(fleet.recorded)
    notes = list(fleet.notes)
    values = np.where(fleet.stopped, np.nan, fleet.readings[:, fleet.schema.sensors.index(limit.sensor)])
    offsets = np.searchsorted(rows, fleet.offsets)
    lengths, crossed = crossings(limit, values[rows], offsets, fleet.units, notes)
    cut = fleet.take(np.arange(len(fleet)), rows[offsets[:-1] + lengths - 1] + 1 - fleet.offsets[:-1])
    failed = fleet.failed | crossed
    replaced = fleet.replaced & ~crossed
    return replace(cut, failed=failed, replaced=replaced, outcomes_known=True, notes=tuple(notes))


def _on_models_steps(fleet: Fleet, theirs: Schema) -> Fleet:
    schema = fleet.schema
    grids = [(one.step, one.time_unit, one.resampled, one.on_change) for one in (theirs, schema)]
    if grids[0] == grids[1]:
        return fleet
    if theirs.resampled:
        raise InputError(f"{_ORIGIN} was not resampled as the model's histories were. Pass the table itself.")
    fleet = fleet.with_rows(np.flatnonzero(fleet.recorded))
    if schema.on_change:
        held = pd.DataFrame(fleet.readings).groupby(fleet.life_of_row).ffill()
        fleet = replace(fleet, readings=held.to_numpy())
    return on_grid(_ORIGIN, fleet, pd.Index(fleet.times))


def check_time_kind(origin: str, numeric: bool, schema: Schema) -> None:
    if numeric == bool(schema.time_unit):
        has, wants = ("numbers", "timestamps") if numeric else ("timestamps", "numbers")
        raise InputError(
            f"{origin} has {has} for times, and the model was fitted on {wants}. Give a table of {wants}."
        )


def unseen_conditions(origin: str, conditions: list[str]) -> InputError:
    return InputError(
        f"{origin} runs under the conditions {listed(conditions)}, and the model knows only one. "
        "Fit again on histories that include them."
    )


def _actions(fleet: Fleet, schema: Schema) -> tuple[np.ndarray, tuple[str, ...]]:
    theirs = fleet.schema
    if theirs.actions == schema.actions:
        return fleet.actions, fleet.new_loads
    if len(schema.actions) == 1 and None in (theirs.action, schema.action):
        if not theirs.controllable and len(theirs.actions) > 1:
            raise unseen_conditions(_ORIGIN, list(theirs.actions))
        return np.zeros_like(fleet.actions), ()
    has_none = theirs.action is None and len(theirs.actions) == 1
    if theirs.bins or (has_none and theirs.actions[0] not in schema.actions):
        raise InputError(
            f"{_ORIGIN} has the actions {listed(theirs.actions)}, and the model has "
            f"{listed(schema.actions)}. Pass the table itself, which is then read as the model's "
            "histories were."
        )
    names = pd.Series(theirs.actions + fleet.new_loads, dtype=object)
    places, new_loads = read_actions(RawTable(_ORIGIN, [""], [names], np.arange(len(names))), [0], schema)
    return places[fleet.actions], new_loads
