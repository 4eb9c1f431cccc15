"""Which sensors carry information. No rule here depends on a sensor's unit of measure."""

from __future__ import annotations

from dataclasses import replace
from itertools import compress

import numpy as np

from bayes_iohmm.data.fleet import Fleet
from bayes_iohmm.errors import InputError
from bayes_iohmm.spacing import evenly_spaced

_ROUNDING = 2.5e-7  # of the reading's size: the jitter of single precision
_NEARLY_ALWAYS = 0.97


def screened(fleet: Fleet) -> tuple[Fleet, list[str]]:
    """The fleet without its unusable sensors, and a note on those."""
    reasons, sensors = unusable_sensors(fleet), fleet.schema.sensors
    if not reasons:
        return fleet, []
    groups = {reason: [name for name in reasons if reasons[name] == reason] for reason in reasons.values()}
    listed = "; ".join(f"{', '.join(names)} ({reason})" for reason, names in groups.items())
    if len(reasons) == len(sensors):
        raise InputError(f"No sensor can be used: {listed}. Add a sensor whose readings change with wear.")
    kept = [name not in reasons for name in sensors]
    schema = replace(fleet.schema, sensors=tuple(compress(sensors, kept)))
    return replace(fleet, schema=schema, readings=fleet.readings[:, kept]), [f"Sensors left out: {listed}."]


def unusable_sensors(fleet: Fleet) -> dict[str, str]:
    """Each sensor to leave out, with the reason."""
    actions = fleet.actions[fleet.recorded]
    by_action = [actions == action for action in np.unique(actions)]
    reasons: dict[str, str] = {}
    kept: dict[str, np.ndarray] = {}
    sample = evenly_spaced(len(actions), 2000)
    for name, column in zip(fleet.schema.sensors, fleet.readings.T, strict=True):
        values = column[fleet.recorded]
        reason = _uninformative(values, by_action) or _copy_of(values[sample], kept)
        if reason:
            reasons[name] = reason
        else:
            kept[name] = values[sample]
    return reasons


def _uninformative(values: np.ndarray, by_action: list[np.ndarray]) -> str | None:
    present = np.isfinite(values)
    if present.mean() <= 0.5:
        return "half or more missing"
    if np.ptp(values[present]) == 0:
        return "constant"
    groups = [values[present & rows] for rows in by_action if (present & rows).any()]
    if all(np.ptp(group) == 0 for group in groups):
        return "constant in each condition"
    usual = sum(np.sum(np.abs(group - np.median(group)) <= _ROUNDING * np.abs(group)) for group in groups)
    return "negligible spread" if usual >= _NEARLY_ALWAYS * present.sum() else None


def _copy_of(values: np.ndarray, others: dict[str, np.ndarray]) -> str | None:
    """The same readings again, perhaps in another unit, would count as evidence twice."""
    present = np.isfinite(values)
    for name, other in others.items():
        if present.sum() > 10 and np.array_equal(present, np.isfinite(other)):
            first, second = _spread_out(values[present]), _spread_out(other[present])
            if min(np.abs(first - second).max(), np.abs(first + second).max()) < 1e-9:
                return f"a copy of {name}"
    return None


def _spread_out(values: np.ndarray) -> np.ndarray:
    return (values - values.mean()) / (values.std() or np.nan)
