"""GEM's M-step for the emissions, which keeps the means in order along the health direction."""

from __future__ import annotations

import numpy as np
from scipy.linalg import cho_factor, cho_solve, solve_triangular
from scipy.optimize import nnls

from bayes_iohmm.inference.priors import Priors
from bayes_iohmm.inference.structure import Structure
from bayes_iohmm.model.likelihood import Score


def expected_moments(covariances: np.ndarray, score: Score) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Expected sums of y - mean by stage, and of its square and of weight by covariance.

    By Fisher's identity they follow from the gradient, with missing features already filled in.
    """
    residuals = (covariances @ score.d_means[..., None])[..., 0]
    weights = score.occupancy if covariances.shape[1] > 1 else score.occupancy.sum(axis=1, keepdims=True)
    scatter = weights[..., None, None] * covariances + 2 * covariances @ score.d_covariances @ covariances
    return residuals, scatter, weights


class EmissionStep:
    """Maximises over the means given the covariances, and then over the covariances."""

    def __init__(self, structure: Structure, priors: Priors) -> None:
        self.structure, self.priors = structure, priors
        self._freedom, self._scale = priors.wishart(structure)

    def log_prior(self, means: np.ndarray, covariances: np.ndarray) -> float:
        """Up to a constant. The covariances' is a density over the logarithms of their scales."""
        steps = np.diff(means, axis=1, prepend=0.0) / self.priors.mean_step
        log_determinants = np.linalg.slogdet(covariances).logabsdet.sum()
        traces = np.trace(np.linalg.inv(covariances), axis1=-2, axis2=-1).sum()
        return -0.5 * float(np.sum(steps**2) + self._freedom * log_determinants + self._scale * traces)

    def improve(
        self, means: np.ndarray, covariances: np.ndarray, score: Score
    ) -> tuple[np.ndarray, np.ndarray]:
        """From the stages' means and covariances at which `score` was taken, to the knots' new ones."""
        structure = self.structure
        residuals, scatter, weights = expected_moments(covariances, score)
        sums = residuals + score.occupancy[..., None] * means
        sets = zip(score.occupancy, sums, np.linalg.inv(covariances), strict=True)
        knot_means = np.array([self._ordered_means(*own) for own in sets])

        shift = structure.interpolation @ knot_means - means
        cross = shift[..., None] * (0.5 * score.occupancy[..., None] * shift - residuals)[..., None, :]
        change = cross + cross.swapaxes(-1, -2)
        if structure.covariance == "tied":
            scatter = scatter + change.sum(axis=1, keepdims=True)
        else:
            scatter = np.einsum("nk,ekij->enij", structure.membership, scatter + change)
            weights = weights @ structure.membership.T
        identity = np.eye(structure.features)
        scatter = scatter * identity if structure.covariance == "diagonal" else _symmetric(scatter)
        return knot_means, (scatter + self._scale * identity) / (weights + self._freedom)[..., None, None]

    def _ordered_means(self, weights: np.ndarray, sums: np.ndarray, precisions: np.ndarray) -> np.ndarray:
        """A quadratic programme in the steps between knots, whose health components must not be negative."""
        axes, knots, size = self.structure.axes, len(self.structure.knots), self.structure.features
        design = self.structure.interpolation @ np.tri(knots)
        rotated = np.broadcast_to(axes @ precisions @ axes.T, (len(weights), size, size))
        outer = (weights[:, None, None] * design[:, :, None] * design[:, None, :]).reshape(len(weights), -1)
        hessian = (outer.T @ rotated.reshape(len(weights), -1)).reshape(knots, knots, size, size)
        hessian = hessian.transpose(0, 2, 1, 3).reshape(knots * size, -1)
        hessian = hessian + np.eye(len(hessian)) / self.priors.mean_step**2
        linear = (design.T @ (rotated @ (sums @ axes.T)[..., None])[..., 0]).ravel()
        steps = _maximise_quadratic(hessian, linear, np.arange(1, knots) * size)
        return np.cumsum(steps.reshape(knots, size), axis=0) @ axes


def _maximise_quadratic(hessian: np.ndarray, linear: np.ndarray, non_negative: np.ndarray) -> np.ndarray:
    """The x that maximises linear'x - x'Hx / 2 with x[non_negative] >= 0, through the small dual problem."""
    factor = cho_factor(hessian, check_finite=False)
    free = cho_solve(factor, linear, check_finite=False)
    if (free[non_negative] >= 0).all():
        return free
    response = cho_solve(factor, np.eye(len(linear))[:, non_negative])
    root = np.linalg.cholesky(response[non_negative])
    target = solve_triangular(root, -free[non_negative], lower=True)
    solution = free + response @ nnls(root.T, target, maxiter=100 * len(target))[0]
    solution[non_negative] = np.maximum(solution[non_negative], 0.0)
    return solution


def _symmetric(matrices: np.ndarray) -> np.ndarray:
    return 0.5 * (matrices + matrices.swapaxes(-1, -2))
