"""Putting readings on one footing: a log scale where it suits, and no shift from the action."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from bayes_iohmm.data.fleet import Fleet

_LARGEST = 1e9  # in standard deviations; keeps squares of absurd readings finite


@dataclass(frozen=True, eq=False)
class Scaling:
    logged: np.ndarray  # (sensors,) bool
    centres: np.ndarray  # (actions, sensors)
    scales: np.ndarray  # (sensors,)

    def apply(self, readings: np.ndarray, actions: np.ndarray) -> np.ndarray:
        values = _with_logs(readings, self.logged)
        values -= self.centres[actions]
        values /= self.scales
        return np.clip(values, -_LARGEST, _LARGEST, out=values)

    @classmethod
    def learn(cls, fleet: Fleet, *, normalise: bool) -> Scaling:
        """Find each sensor's centre and spread.

        With `normalise`, amplitudes are logged first, and each action has a centre of its own.
        """
        ages, action_count = fleet.ages, len(fleet.schema.actions)
        same_life = ages[1:] > 0
        steady = same_life & (fleet.actions[1:] == fleet.actions[:-1])
        logged = np.array([normalise and _is_amplitude(column, steady) for column in fleet.readings.T])
        shifts = _ActionShifts(fleet) if normalise and action_count > 1 else None
        centres, scales = np.zeros((action_count, len(logged))), np.ones(len(logged))
        for sensor, column in enumerate(fleet.readings.T):
            values = _with_logs(column[:, None], logged[sensor : sensor + 1])[:, 0]
            if shifts:
                centres[:, sensor] = shifts.of(values)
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
    """Tell whether a sensor is better logged: it is positive, ranges widely, and is noisier when larger.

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


class _ActionShifts:
    """How far each action moves a reading, apart from the wear that goes with it.

    An action's plain mean would mislead where worn units are run gently. So the evidence is the jump in a
    reading when a unit switches action and, more weakly, the level of young units in each action.
    """

    def __init__(self, fleet: Fleet) -> None:
        ages, actions, count = fleet.ages, fleet.actions, len(fleet.schema.actions)
        young = ages <= 0.3 * np.repeat(fleet.lengths, fleet.lengths)
        switches = np.flatnonzero((ages[1:] > 0) & (actions[1:] != actions[:-1])) + 1
        kinds = actions[switches - 1] * count + actions[switches]
        self._switches = {divmod(int(kind), count): switches[kinds == kind] for kind in np.unique(kinds)}
        self._young = [np.flatnonzero(young & (actions == action)) for action in range(count)]
        self._units = [len(np.unique(fleet.life_of_row[rows])) for rows in self._young]

    def of(self, values: np.ndarray) -> np.ndarray:
        identity = np.eye(len(self._young))
        overall = np.nanmedian(values) if not np.isnan(values).all() else 0.0
        equations = [(unit, np.array([overall]), 1e-9) for unit in identity]
        for (before, after), rows in self._switches.items():
            equations.append(
                (identity[after] - identity[before], values[rows] - values[rows - 1], len(rows) / 2)
            )
        for unit, rows, units in zip(identity, self._young, self._units, strict=True):
            equations.append((unit, values[rows], units))
        known = [(left, right[~np.isnan(right)], weight**0.5) for left, right, weight in equations]
        design = [root * left for left, right, root in known if len(right)]
        target = [
            root * (winsorised(own).mean() - overall * left.sum()) for left, own, root in known if len(own)
        ]
        return overall + np.linalg.lstsq(np.array(design), np.array(target))[0]
