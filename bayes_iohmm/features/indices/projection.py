"""The combination of sensors that best tells how far through its life a unit is."""

from __future__ import annotations

from dataclasses import dataclass, fields

import numpy as np
import pandas as pd

_PARTS = 20  # that each life is cut into: enough to follow a curve, and each still averages out the noise
_FOLDS = 5  # of lives, on which the shrinkage is chosen
_SHRINKAGES = (0.003, 0.01, 0.03, 0.1, 0.3, 0.6, 1.0)  # tried on the folds
_MODES = 2  # ways of failing that the absolute values can tell apart


@dataclass(frozen=True, eq=False)
class Projection:
    """An index of unit spread: (x . weights + |x . modes| . mode_weights) times exp(baseline . gain).

    The absolute values serve units that fail in opposite directions. The gain serves fleets where a unit
    that starts worn has less far to go.
    """

    weights: np.ndarray  # (sensors,)
    modes: np.ndarray  # (sensors, modes)
    mode_weights: np.ndarray  # (modes,)
    gain: np.ndarray  # (sensors,)
    covariance: np.ndarray  # (sensors, sensors): of the rows about their common trend
    loading: np.ndarray  # (sensors,): how each sensor moves with that trend

    def __post_init__(self) -> None:
        # BLAS rounds differently for each layout, and a saved index comes back in C order.
        for field in fields(self):
            object.__setattr__(self, field.name, np.array(getattr(self, field.name), dtype=float, order="C"))

    @classmethod
    def of_one_sensor(cls, rising: bool) -> Projection:
        """Make an index of one reading, with its sign turned so that it rises with wear."""
        sign = np.array([1.0 if rising else -1.0])
        return cls(sign, np.zeros((1, 0)), np.zeros(0), np.zeros(1), np.eye(1), sign)

    def contributions(self, values: np.ndarray) -> np.ndarray:
        """Each sensor's part in each row's index, before the gain."""
        return values * (self.weights + (np.sign(values @ self.modes) * self.mode_weights) @ self.modes.T)

    def apply(self, values: np.ndarray, baselines: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
        """Compute each row's index, and its precision: 1 with every sensor, and less with some missing."""
        precision = np.ones(len(values))
        if (missing := np.isnan(values)).any():
            incomplete = np.flatnonzero(missing.any(axis=1))
            values = values.copy()
            values[incomplete], precision[incomplete] = self._completed(values[incomplete])
        index = values @ self.weights + np.abs(values @ self.modes) @ self.mode_weights
        if baselines is not None:
            log_gain = np.where(np.isnan(baselines), 0.0, baselines) @ self.gain
            index *= np.exp(np.minimum(np.maximum(log_gain, -1.0), 1.0))
        return np.where(precision > 0, index, np.nan), precision

    def _completed(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Impute missing sensors from the trend, by generalised least squares. Also give the precisions."""
        full = self.loading @ np.linalg.solve(self.covariance, self.loading)
        precision = np.zeros(len(values))
        patterns, groups = np.unique(~np.isnan(values), axis=0, return_inverse=True)
        order = np.argsort(groups.ravel(), kind="stable")
        ends = np.cumsum(np.bincount(groups.ravel()))
        for seen, rows in zip(patterns, np.split(order, ends[:-1]), strict=True):
            inverse = np.linalg.inv(self.covariance[np.ix_(seen, seen)])
            information = self.loading[seen] @ inverse @ self.loading[seen]
            if information > 1e-6 * full:
                known = values[np.ix_(rows, seen)]
                trend = np.outer(known @ inverse @ self.loading[seen] / information, self.loading)
                values[rows] = trend + (known - trend[:, seen]) @ inverse @ self.covariance[seen]
                precision[rows] = min(information / full, 1.0)
        return values, precision

    @classmethod
    def learn(
        cls,
        values: np.ndarray,
        baselines: np.ndarray | None,
        lives: np.ndarray,
        fractions: np.ndarray,
        noise: np.ndarray,
        *,
        linear: bool,
    ) -> Projection:
        """Learn the index from scaled readings, `values`, with each row's life and fraction of life.

        `baselines` has a row for each life, and `noise` each sensor's noise from row to row. `linear` forbids
        the absolute values.
        """
        part_of_row = np.minimum(fractions * _PARTS, _PARTS - 1).astype(int)
        cells, cell_of_row = np.unique(lives * _PARTS + part_of_row, return_inverse=True)
        life, part = np.divmod(cells, _PARTS)
        means, residuals = _robust_means(values, cell_of_row, noise)
        ends = part == part.max()

        modes = np.zeros((values.shape[1], 0))
        axes = np.linalg.svd(means[ends], full_matrices=False).Vh[:_MODES].T
        combination, error = _discriminant(means, part, life)
        if not linear:
            folded, folded_error = _discriminant(np.hstack([means, np.abs(means @ axes)]), part, life)
            if folded_error < 0.995 * error:
                modes = axes
                combination = folded
        weights, mode_weights = np.split(combination, [values.shape[1]])
        index = means @ weights + np.abs(means @ modes) @ mode_weights
        gain = np.zeros(len(weights))
        if baselines is not None:
            gain = _gain(np.nan_to_num(baselines[life[ends]]), index[ends])
        loading = axes[:, 0]
        covariance = _second_moments(residuals + (means - np.outer(means @ loading, loading))[cell_of_row])
        return cls(weights, modes, mode_weights, gain, covariance, loading)


def _robust_means(values: np.ndarray, cells: np.ndarray, noise: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Average each cell, which is a part of one life, with outliers pulled in. Also give the residuals."""
    medians = pd.DataFrame(values).groupby(cells).median().to_numpy()[cells]
    spreads = pd.DataFrame(np.abs(values - medians)).groupby(cells).median().to_numpy()
    reach = (4 * np.fmax(noise, 1.5 * spreads))[cells]
    values = np.clip(values, medians - reach, medians + reach)
    means = pd.DataFrame(values).groupby(cells).mean().ffill().bfill().fillna(0.0).to_numpy()
    return means, values - means[cells]


def _second_moments(rows: np.ndarray) -> np.ndarray:
    """Estimate E[x x'] from the pairs of columns that are present, and make it positive definite."""
    present = (~np.isnan(rows)).astype(float)
    filled = np.nan_to_num(rows)
    variances, axes = np.linalg.eigh(filled.T @ filled / np.maximum(present.T @ present, 1))
    return axes * np.maximum(variances, 1e-4 * variances.max() + 1e-12) @ axes.T


def _discriminant(means: np.ndarray, part: np.ndarray, life: np.ndarray) -> tuple[np.ndarray, float]:
    """Find Fisher's discriminant between parts of life, at the best shrinkage, and its held-out error."""
    fold = np.unique(life, return_inverse=True)[1] % _FOLDS
    errors = np.zeros(len(_SHRINKAGES))
    for held in np.unique(fold) if fold.max() > 1 else ():
        train, test = fold != held, fold == held
        for which, (weights, curve) in enumerate(_discriminants(means[train], part[train])):
            errors[which] += np.sum((means[test] @ weights - curve[part[test]]) ** 2)
    # The most cautious of the shrinkages that do about as well as the best.
    chosen = np.flatnonzero(errors <= 1.01 * errors.min())[-1]
    return _discriminants(means, part)[chosen][0], float(errors[chosen])


def _discriminants(means: np.ndarray, part: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
    """Find the discriminant at each shrinkage: its weights, and the index's mean in each part of life.

    The weights are signed and scaled so that those means rise through life, with a spread of 1.
    """
    counts = np.bincount(part, minlength=_PARTS)
    centres = np.eye(_PARTS)[part].T @ means / np.maximum(counts, 1)[:, None]
    trend = (centres - means.mean(axis=0)) * np.sqrt(counts / len(part))[:, None]
    within = _second_moments(means - centres[part])
    found = []
    for shrinkage in _SHRINKAGES:
        shrunk = (1 - shrinkage) * within + shrinkage * np.diag(np.diag(within))
        solved = np.linalg.solve(shrunk, trend.T)
        weights = solved @ np.linalg.eigh(trend @ solved).eigenvectors[:, -1]
        if not np.any(weights):
            weights = np.ones(len(weights))
        rise = (trend @ weights) @ ((np.arange(_PARTS) - part.mean()) * np.sqrt(counts))
        weights *= (-1 if rise < 0 else 1) / (np.linalg.norm(trend @ weights) or 1.0)
        found.append((weights, centres @ weights))
    return found


def _gain(baselines: np.ndarray, final: np.ndarray) -> np.ndarray:
    """Ridge regression of the log index at failure on the baseline. Zeros unless it clearly predicts."""
    if len(final) < 10 or final.min() <= 0:
        return np.zeros(baselines.shape[1])
    target = np.log(final) - np.log(final).mean()
    left, singular, right = np.linalg.svd(baselines - baselines.mean(axis=0), full_matrices=False)
    best = np.zeros(baselines.shape[1])
    least = 0.8 * np.mean(target**2)  # the leave-one-out error to beat
    for ridge in (singular[0] ** 2 + 1e-12) * np.logspace(-3, 0, 7):
        kept = singular**2 / (singular**2 + ridge)
        leverage = left**2 @ kept + 1 / len(target)
        left_out = np.mean(((target - left @ (kept * (left.T @ target))) / (1 - leverage)) ** 2)
        if left_out < least:
            best = -right.T @ (singular / (singular**2 + ridge) * (left.T @ target))
            least = left_out
    return best
