"""A fleet that was read on its own, put in the terms of a model's schema."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd

from bayes_iohmm.data.columns.actions import ActionIndex
from bayes_iohmm.data.columns.sensors import find_sensors
from bayes_iohmm.data.fleet import Fleet, Schema
from bayes_iohmm.data.formats.cells import BadCell, listed
from bayes_iohmm.data.formats.numerals import Marks
from bayes_iohmm.data.time.resampling import on_grid
from bayes_iohmm.errors import InputError

_ORIGIN = "The fleet"


def conform(fleet: Fleet, schema: Schema) -> Fleet:
    own = fleet.schema
    if own == schema:
        return fleet
    fleet = replace(fleet, schema=schema, actions=_actions(fleet, schema), readings=_readings(fleet, schema))
    if (own.step, own.time_unit, own.resampled) == (schema.step, schema.time_unit, schema.resampled):
        return fleet
    check_time_kind(_ORIGIN, not own.time_unit, schema)
    if own.resampled:
        raise InputError(f"{_ORIGIN} was not resampled as the model's histories were. Pass the table itself.")
    rows = np.flatnonzero(fleet.recorded)
    recorded = replace(
        fleet,
        offsets=np.searchsorted(rows, fleet.offsets),
        actions=fleet.actions[rows],
        readings=fleet.readings[rows],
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
