"""A fleet that was read on its own, put in the terms of a model's schema."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd

from bayes_iohmm import progress
from bayes_iohmm.data.ages import Spans, entry_notes
from bayes_iohmm.data.columns.actions import ActionIndex
from bayes_iohmm.data.columns.crossings import Crossings
from bayes_iohmm.data.columns.sensors import find_sensors
from bayes_iohmm.data.fleet import Fleet, Limit, Schema, as_ages
from bayes_iohmm.data.formats.cells import BadCell, listed, matches, quoted
from bayes_iohmm.data.formats.numerals import Marks
from bayes_iohmm.data.time.resampling import on_grid
from bayes_iohmm.data.time.step_size import step_in_ticks
from bayes_iohmm.data.work_orders import NO_EVENTS
from bayes_iohmm.errors import InputError

_ORIGIN = "The fleet"


def conform(fleet: Fleet, schema: Schema) -> Fleet:
    own = fleet.schema
    if own == schema:
        return fleet
    check_time_kind(_ORIGIN, not own.time_unit, schema)
    said = len(fleet.notes)
    ours = replace(fleet, schema=schema, actions=_actions(fleet, schema), readings=_readings(fleet, schema))
    if schema.events and not (own.events or own.failed or own.replaced):
        ours = replace(ours, notes=(*ours.notes, NO_EVENTS))
    if schema.fails_at and schema.fails_at != own.fails_at:
        ours = _cut_at_limit(ours, schema.fails_at)
    ours = _with_entry(_on_models_steps(ours, own), fleet)
    for text in ours.notes[said:]:
        if text not in fleet.notes:
            progress.note(text)
    return ours


def _with_entry(ours: Fleet, fleet: Fleet) -> Fleet:
    """Ages that the `fleet` knew stay, in the model's steps. The others are as the model's clock says."""
    own, schema, clock = fleet.schema, ours.schema, ours.schema.clock
    if fleet.unseen is not None:
        scale = step_in_ticks(own) / step_in_ticks(schema)
        ours = replace(ours, unseen=np.rint(fleet.unseen * scale).astype(np.int64))
    if clock is None or clock == own.clock or (own.clock and own.clock.column) or not len(fleet):
        return ours
    if clock.column in (None, schema.time):
        shown = as_ages(fleet.times)
    elif found := matches(clock.column, own.sensors):
        shown = fleet.readings[:, found[0]]
    elif fleet.unseen is not None:
        return ours
    else:
        shown = np.full(len(fleet.times), np.nan)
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
    return replace(ours, unseen=entry if entry.any() else ours.unseen, notes=notes)


def _cut_at_limit(fleet: Fleet, limit: Limit) -> Fleet:
    rows = np.flatnonzero(fleet.recorded)
    values = fleet.readings[rows, fleet.schema.sensors.index(limit.sensor)]
    crossings = Crossings(limit, values, np.searchsorted(rows, fleet.offsets))
    last = rows[crossings.rows[crossings.offsets[1:] - 1]]
    return replace(
        fleet.take(np.arange(len(fleet)), last + 1 - fleet.offsets[:-1]),
        failed=fleet.failed | crossings.crossed,
        replaced=fleet.replaced & ~crossings.crossed,
        outcomes_known=True,
        notes=(*fleet.notes, *crossings.notes(fleet.units)),
    )


def _on_models_steps(fleet: Fleet, own: Schema) -> Fleet:
    schema = fleet.schema
    grids = [(one.step, one.time_unit, one.resampled, one.on_change) for one in (own, schema)]
    if grids[0] == grids[1]:
        return fleet
    if own.resampled:
        raise InputError(f"{_ORIGIN} was not resampled as the model's histories were. Pass the table itself.")
    rows = np.flatnonzero(fleet.recorded)
    readings = fleet.readings[rows]
    if schema.on_change:
        readings = pd.DataFrame(readings).groupby(fleet.life_of_row[rows]).ffill().to_numpy()
    recorded = replace(
        fleet,
        offsets=np.searchsorted(rows, fleet.offsets),
        actions=fleet.actions[rows],
        readings=readings,
        recorded=fleet.recorded[rows],
    )
    return on_grid(_ORIGIN, recorded, pd.Index(fleet.times[rows]))


def check_time_kind(origin: str, numeric: bool, schema: Schema) -> None:
    if numeric == bool(schema.time_unit):
        has, wants = ("numbers", "timestamps") if numeric else ("timestamps", "numbers")
        raise InputError(
            f"{origin} has {has} for times, and the model was fitted on {wants}. Give it {wants}."
        )


def unseen_conditions(origin: str, conditions: list[str]) -> InputError:
    return InputError(
        f"{origin} runs under the conditions {listed(conditions)}, and the model knows only one. "
        "Fit again on histories that include them."
    )


def _readings(fleet: Fleet, schema: Schema) -> np.ndarray:
    own = fleet.schema.sensors
    if own == schema.sensors:
        return fleet.readings
    return np.take(fleet.readings, find_sensors(_ORIGIN, schema.sensors, own), axis=1)


def _actions(fleet: Fleet, schema: Schema) -> np.ndarray:
    own = fleet.schema
    if own.actions == schema.actions:
        return fleet.actions
    if len(schema.actions) == 1 and None in (own.action, schema.action):
        if not own.controllable and len(own.actions) > 1:
            raise unseen_conditions(_ORIGIN, list(own.actions))
        return np.zeros_like(fleet.actions)
    if own.bins or (own.action is None and len(own.actions) == 1 and own.actions[0] not in schema.actions):
        raise InputError(
            f"{_ORIGIN} has the actions {listed(own.actions)}, and the model has {listed(schema.actions)}. "
            "Pass the table itself, which is then read as the model's histories were."
        )
    index, places = ActionIndex(schema), np.zeros(len(own.actions), dtype=np.int64)
    try:
        for action in np.unique(fleet.actions):
            places[action] = index(own.actions[action], Marks())
    except BadCell as problem:
        raise InputError(f"{_ORIGIN}: {problem}") from None
    return places[fleet.actions]
