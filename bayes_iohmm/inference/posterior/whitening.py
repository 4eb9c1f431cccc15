"""Coordinates in which the posterior is nearly a standard normal, so that NUTS needs few steps."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from operator import itemgetter

import numpy as np
from scipy.optimize import minimize

from bayes_iohmm.inference.posterior.density import Density
from bayes_iohmm.runtime.workers import parallel_map

_DENSE_UP_TO = 2500  # parameters; beyond it the Hessian costs more than it saves
_NUDGE = 1e-5  # for the curvature by finite differences
_KEPT = 0.05  # the present whitening counts as so many draws for each parameter
_LEAST_CURVATURE = 0.1  # no parameter is much less certain than this on its unbounded scale
_FLAT, _ROUGHLY_FLAT = 0.02, 0.2  # slopes at which a climb ends: to the centre, and to learn a mode's height
_MUCH_HIGHER = 3.0  # in log density: a mode of like width then holds 20 times as much
_FAR_STARTS = 8  # climbs that look for another mode
_FAR = 5.0  # standard deviations from this mode, at which they start


@dataclass(frozen=True, eq=False)
class Whitening:
    """vector = centre + root . z, where root . root' is the inverse curvature at the mode."""

    centre: np.ndarray
    root: np.ndarray  # a matrix, or its diagonal

    def vector(self, z: np.ndarray) -> np.ndarray:
        return self.centre + (z @ self.root.T if self.root.ndim == 2 else z * self.root)

    def logp_and_grad(self, density: Density, z: np.ndarray) -> tuple[float, np.ndarray]:
        """The log density and its gradient in z."""
        value, gradient = density(self.vector(z))
        return value, self.slope(gradient)

    def slope(self, gradient: np.ndarray) -> np.ndarray:
        return gradient @ self.root if self.root.ndim == 2 else gradient * self.root

    def whitened(self, vectors: np.ndarray) -> np.ndarray:
        offsets = vectors - self.centre
        return np.linalg.solve(self.root, offsets.T).T if self.root.ndim == 2 else offsets / self.root

    def refined(self, vectors: np.ndarray, gradients: np.ndarray) -> Whitening:
        """Whiten again, so that the draws so far and the gradients at them have the same covariance.

        For a normal posterior this is exact from few draws, whose covariance alone would be mostly noise.
        """
        if self.root.ndim == 1:
            return self
        points = self.whitened(vectors)
        slopes = self.slope(gradients)
        kept = _KEPT * points.shape[1] / len(points) * np.eye(points.shape[1])
        spread, pull = (np.atleast_2d(np.cov(values.T)) + kept for values in (points, slopes))
        half = _power(spread, 0.5)
        covariance = half @ _power(half @ pull @ half, -0.5) @ half
        centre = points.mean(axis=0) + covariance @ slopes.mean(axis=0)
        return Whitening(self.vector(centre), self.root @ _power(covariance, 0.5))

    @classmethod
    def find(cls, density: Density) -> Whitening:
        if len(density.start) > _DENSE_UP_TO:
            return cls(density.start, np.full(len(density.start), 0.01))
        return cls._at(density, cls._at(density, density.start).find_mode(density, density.start, _FLAT)[1])

    def find_mode(self, density: Density, start: np.ndarray, flat: float) -> tuple[float, np.ndarray]:
        """Climb until no slope in z is above `flat`, and give the log density and the vector there."""

        def loss(z: np.ndarray) -> tuple[float, np.ndarray]:
            value, gradient = self.logp_and_grad(density, z)
            return min(-value, 1e300), -gradient

        options = {"maxiter": 150, "gtol": flat, "ftol": 0.0}
        found = minimize(loss, self.whitened(start), jac=True, method="L-BFGS-B", options=options)
        return -found.fun, self.vector(found.x)

    def far_starts(self) -> list[np.ndarray]:
        """Vectors far beyond the posterior's bulk. To climb from them costs much less than to sample."""
        return list(self.vector(np.random.default_rng(0).normal(0, _FAR, (_FAR_STARTS, len(self.centre)))))

    def higher_mode(self, density: Density, starts: Sequence[np.ndarray]) -> np.ndarray | None:
        """Climb from each start, and give the highest mode if it lies far above the centre."""
        if self.root.ndim == 1:  # then the centre is no mode
            return None
        climb = partial(self.find_mode, density, flat=_ROUGHLY_FLAT)
        height, top = max(parallel_map(climb, starts, "Looking for a higher mode"), key=itemgetter(0))
        return top if height > density(self.centre)[0] + _MUCH_HIGHER else None

    @classmethod
    def _at(cls, density: Density, centre: np.ndarray) -> Whitening:
        slope = density(centre)[1]
        curvature = np.array([slope - density(centre + step)[1] for step in _NUDGE * np.eye(len(centre))])
        curvature = (curvature + curvature.T) / (2 * _NUDGE)
        scales = np.maximum(np.abs(np.diag(curvature)), _LEAST_CURVATURE) ** -0.5
        # The symmetric root keeps each z close to one parameter, which lets NUTS adapt to that one's tails.
        strengths, axes = np.linalg.eigh(scales[:, None] * curvature * scales)
        widest = _LEAST_CURVATURE * (scales**2 @ axes**2)
        strengths = np.maximum(np.abs(strengths), widest)
        return cls(centre, scales[:, None] * (axes * strengths**-0.5 @ axes.T))


def _power(matrix: np.ndarray, exponent: float) -> np.ndarray:
    values, axes = np.linalg.eigh(matrix)
    return axes * np.maximum(values, 1e-12) ** exponent @ axes.T
