"""Standardising readings: a log scale where it suits, and a centre for each action."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from bayes_iohmm.data.fleet import Fleet
from bayes_iohmm.data.shifts import ActionShifts

_LARGEST = 1e9  # in standard deviations; keeps squares of absurd readings finite


@dataclass(frozen=True, eq=False)
class Scaling:
    logged: np.ndarray  # (sensors,) bool
    centres: np.ndarray  # (actions, sensors)
    scales: np.ndarray  # (sensors,)

    def apply(self, readings: np.ndarray, actions: np.ndarray) -> np.ndarray:
        values = _with_logs(readings, self.logged)
        values -= self.centres.take(actions, axis=0)
        values /= self.scales
        return np.minimum(np.maximum(values, -_LARGEST, out=values), _LARGEST, out=values)

    @classmethod
    def learn(cls, fleet: Fleet, *, normalise: bool) -> Scaling:
        """Find each sensor's centre and spread.

        With `normalise`, amplitudes are logged first, and each action has a centre of its own.
        """
        action_count = len(fleet.schema.actions)
        steady = (fleet.ages[1:] > 0) & (fleet.actions[1:] == fleet.actions[:-1])
        logged = np.array([normalise and _is_amplitude(column, steady) for column in fleet.readings.T])
        shifts = ActionShifts(fleet) if normalise and action_count > 1 else None
        centres = np.zeros((action_count, len(logged)))
        scales = np.ones(len(logged))
        for sensor, column in enumerate(fleet.readings.T):
            values = _with_logs(column[:, None], logged[sensor : sensor + 1])[:, 0]
            if shifts:
                centres[:, sensor] = shifts.of(values, lambda some: winsorised(some).mean())
                values -= centres[fleet.actions, sensor]
            values = winsorised(values[~np.isnan(values)] if (~np.isnan(values)).any() else np.zeros(1))
            centres[:, sensor] += values.mean()
            scales[sensor] = values.std() or 1.0
        return cls(logged, centres, scales)


def winsorised(values: np.ndarray) -> np.ndarray:
    """Clip values that lie far outside the middle 94%, so that a few wild ones cannot set a scale."""
    low, high = np.quantile(values, [0.03, 0.97])
    return np.clip(values, 2 * low - high, 2 * high - low) if high > low else values


def _with_logs(readings: np.ndarray, logged: np.ndarray) -> np.ndarray:
    """Copy the readings, with logs of the `logged` sensors. There, zero or less is a dropout, and missing."""
    values = np.ascontiguousarray(np.where(np.isfinite(readings), readings, np.nan))
    if logged.any():
        values[:, logged] = np.log(np.where(values[:, logged] > 0, values[:, logged], np.nan))
    return values


def _is_amplitude(values: np.ndarray, steady: np.ndarray) -> bool:
    """Whether a sensor is better logged: it is positive, ranges widely, and is noisier when larger.

    `steady` marks the pairs of neighbouring rows that share a life and an action.
    """
    present = values[np.isfinite(values)]
    if len(present) < 10 or np.mean(present <= 0) > 0.005:
        return False
    if np.quantile(present, 0.99) < 1.5 * np.quantile(present, 0.01):
        return False
    pairs = steady & (values[1:] > 0) & (values[:-1] > 0) & np.isfinite(values[1:] + values[:-1])
    if pairs.sum() < 10:
        return False
    before, after = values[:-1][pairs], values[1:][pairs]
    level = np.exp(np.mean(np.log(before)))
    as_ratios = level * winsorised(np.abs(np.log(after / before))).mean()
    return bool(as_ratios < 0.98 * winsorised(np.abs(after - before)).mean())
