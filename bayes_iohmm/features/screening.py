"""Histories made ready for fitting: usable sensors, believable readings, and lives that are a fair sample."""

from typing import NamedTuple

import numpy as np

from bayes_iohmm.common.errors import InputError
from bayes_iohmm.common.spacing import evenly_spaced
from bayes_iohmm.data.fleet import Fleet
from bayes_iohmm.data.quality.believing import warnings_of
from bayes_iohmm.data.quality.calibration import audited
from bayes_iohmm.data.quality.selection import without_selection

_ROUNDING = 2.5e-7  # of the reading's size: the jitter of single precision
_FEWEST_READINGS = 3  # with fewer, a sensor has no spread to speak of


def screened(fleet: Fleet) -> tuple[Fleet, list[str]]:
    """The fleet without its unusable sensors, and a note on those. One that the user named stays."""
    reasons = unusable_sensors(fleet)
    sensors = fleet.schema.sensors
    limit = fleet.schema.fails_at
    if len(reasons) < len(sensors):
        named = sensors if fleet.schema.sensors_named else [limit.sensor] if limit else []
        reasons = {name: reason for name, reason in reasons.items() if name not in named}
    if not reasons:
        return fleet, []
    groups = {reason: [name for name in reasons if reasons[name] == reason] for reason in reasons.values()}
    listed = "; ".join(f"{', '.join(names)} ({reason})" for reason, names in groups.items())
    if len(reasons) == len(sensors):
        raise InputError(f"No sensor can be used: {listed}. Add a sensor whose readings change with wear.")
    kept = [column for column, name in enumerate(sensors) if name not in reasons]
    return fleet.with_sensors(kept), [f"Sensors left out: {listed}."]


def unusable_sensors(fleet: Fleet) -> dict[str, str]:
    """The sensors that should be left out, each with the reason."""
    by_action = _rows_by_action(fleet)
    reasons: dict[str, str] = {}
    kept: dict[str, np.ndarray] = {}
    sample = evenly_spaced(len(by_action[0]), 2000)
    for name, column in zip(fleet.schema.sensors, fleet.readings.T, strict=True):
        values = column[fleet.recorded]
        reason = _uninformative(values, by_action) or _copy_of(values[sample], kept)
        if reason:
            reasons[name] = reason
        else:
            kept[name] = values[sample]
    return reasons


def gauges(fleet: Fleet) -> np.ndarray:
    """The sensors for a linear index: all but those that nearly always read the same, as alarms do."""
    by_action = _rows_by_action(fleet)
    shares = [_usual_share(column[fleet.recorded], by_action) for column in fleet.readings.T]
    varying = np.array(shares) < 0.97
    return np.flatnonzero(varying | fleet.schema.sensors_named | ~varying.any())


def _rows_by_action(fleet: Fleet) -> list[np.ndarray]:
    actions = fleet.actions[fleet.recorded]
    return [actions == action for action in np.unique(actions)]


def _uninformative(values: np.ndarray, by_action: list[np.ndarray]) -> str | None:
    present = np.isfinite(values)
    if present.sum() < min(_FEWEST_READINGS, len(values)):
        return "hardly ever read"
    if _usual_share(values, [present]) == 1:
        return "constant"
    return "constant in each condition" if _usual_share(values, by_action) == 1 else None


def _usual_share(values: np.ndarray, groups: list[np.ndarray]) -> float:
    """The share of the readings that equal their group's median."""
    parts = [finite for rows in groups if len(finite := values[np.isfinite(values) & rows])]
    usual = sum(np.sum(np.abs(part - np.median(part)) <= _ROUNDING * np.abs(part)) for part in parts)
    return usual / max(sum(map(len, parts)), 1)


def _copy_of(values: np.ndarray, others: dict[str, np.ndarray]) -> str | None:
    """Which of the `others` these readings repeat, perhaps in another unit. They would count twice."""
    present = np.isfinite(values)
    for name, other in others.items():
        if present.sum() > 10 and np.array_equal(present, np.isfinite(other)):
            first, second = _z_scores(values[present]), _z_scores(other[present])
            if min(np.abs(first - second).max(), np.abs(first + second).max()) < 1e-9:
                return f"a copy of {name}"
    return None


def _z_scores(values: np.ndarray) -> np.ndarray:
    return (values - values.mean()) / (values.std() or np.nan)


class Prepared(NamedTuple):
    fleet: Fleet
    notes: list[str]
    cautions: list[str]  # what is doubtful in the histories, as a fit warns of it


def prepared(fleet: Fleet) -> Prepared:
    fleet, notes = screened(fleet)
    fleet = audited(fleet)
    cautions = [f"In the histories, {text[0].lower()}{text[1:]}" for text in warnings_of(fleet)]
    fleet, findings = without_selection(fleet)
    for one in findings:
        cautions.append(f"{one.finding[0].upper()}{one.finding[1:]}. They are treated as {one.treated_as}.")
    return Prepared(fleet, notes, cautions)
