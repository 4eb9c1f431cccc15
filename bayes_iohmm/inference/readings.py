"""The emissions' priors and M-step: means that only rise in health, and the noise about them."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar, NamedTuple

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from bayes_iohmm.inference.priors import Priors
from bayes_iohmm.inference.structure import Structure
from bayes_iohmm.model.kernels.likelihood import Score

_STIFFER = 100  # times `even_rises`: until lives reach a limit, a slower pace and a steeper end fit as well
_LIMIT_ERROR = 0.001  # of the way from new to a limit: how far the last mean may stray from its place
_NEWTON_STEPS = 100  # at most. A handful are usually enough.


class PooledNoise(NamedTuple):
    """A knot's variance is floor**2 + exp(2 x), where x is normal about a level that the knots share."""

    floor: float
    level: float  # the centre of the level's normal prior, whose scale is 1
    spread: float  # of x about the level. NUTS learns it, and GEM holds it at this median.

    def log_noise(self, variances: np.ndarray) -> np.ndarray:
        return 0.5 * np.log(np.maximum(variances - self.floor**2, 1e-12))

    def precision(self, knots: int) -> np.ndarray:
        """The precision matrix of the knots' x, with the level summed out."""
        return (np.eye(knots) - 1 / (knots + self.spread**2)) / self.spread**2

    def log_density(self, covariances: np.ndarray) -> float:
        deviations = self.log_noise(covariances[..., 0, 0]) - self.level
        return -0.5 * np.sum(deviations @ self.precision(deviations.shape[1]) * deviations)

    def mode(self, scatter: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """The knots' variances of greatest posterior density in one emission set, by Fisher scoring."""
        precision = self.precision(len(weights))
        least = self.floor**2
        noise = 0.5 * np.log(np.maximum((scatter + np.exp(2 * self.level)) / (weights + 1) - least, least))
        for _ in range(_NEWTON_STEPS):
            variances = least + np.exp(2 * noise)
            share = 1 - least / variances  # of the variance that lies above the floor
            squares = scatter / variances
            slope = (squares - weights) * share - precision @ (noise - self.level)
            bound = share * np.maximum(squares, weights) + (1 - share) * np.abs(squares - weights)
            step = np.clip(np.linalg.solve(np.diag(2 * share * bound) + precision, slope), -0.5, 0.5)
            noise = noise + step
            if abs(slope @ step) < 1e-9:
                break
        return least + np.exp(2 * noise)


class _Steps(NamedTuple):
    """The prior on the steps from knot to knot, which are flat as `[knot, axis]`."""

    rises: np.ndarray  # the places of the rises in health, which are Gamma
    precisions: np.ndarray  # of the others, which are normal about 0
    # Under a limit, the steps in health add up to the last mean: `steps @ constraint` is Normal(target, 1).
    constraint: np.ndarray
    target: float


@dataclass(frozen=True, eq=False)
class Readings:
    """The prior of free steps, in which each covariance is inverse-Wishart."""

    saved_as: ClassVar[str] = "wishart"
    noise_spread: ClassVar[float | None] = None  # that of `PooledNoise`, if that replaces the Wishart
    noise_over_floor: ClassVar[float]  # how many times its floor lies below the expected noise
    blur: ClassVar[float] = 0.0  # the floor is also at least so many times the rise from stage to stage
    keeps_profile: ClassVar[bool] = False  # the posterior only shifts and scales GEM's means and noise

    structure: Structure
    priors: Priors

    @property
    def prior_names(self) -> set[str]:
        """The fields of `Priors` that act on the readings."""
        names = {"mean_step", "noise"} if self.pooled_noise else {"mean_step", "noise", "noise_readings"}
        if self.structure.stages > 1:
            names |= {"even_rises"} if self.structure.limit else {"even_rises", "health_range"}
        return names

    @cached_property
    def rise(self) -> tuple[float, np.ndarray]:
        """The Gamma's shape, and each rise's rate. Towards a limit, the growth seen so far is expected."""
        structure = self.structure
        priors = self.priors
        if structure.limit:
            shape = priors.even_rises * (1 if structure.limit_reached else _STIFFER)
            return shape, shape / np.diff(structure.limit.reading((structure.knots + 0.5) / structure.stages))
        rises = len(structure.knots) - 1
        mean = priors.health_range * structure.health_spread / max(rises, 1)
        return priors.even_rises, np.full(rises, priors.even_rises / mean)

    @property
    def last_health(self) -> float | None:
        """The last stage's mean, which lies half a stage short of a limit. None if there is no limit."""
        limit = self.structure.limit
        return limit.reading(np.array(1 - 0.5 / self.structure.stages)).item() if limit else None

    @property
    def wishart(self) -> tuple[float, float]:
        """The degrees of freedom, and the multiple of the identity that is the scale."""
        size = 1 if self.structure.covariance == "diagonal" else self.structure.features
        return size + self.priors.noise_readings, self.priors.noise_readings * self.priors.noise**2

    @cached_property
    def pooled_noise(self) -> PooledNoise | None:
        """The prior that replaces the Wishart, where there is one feature and its noise changes with wear."""
        if not self.noise_spread or self.structure.features > 1 or self.structure.covariance == "tied":
            return None
        shape, rates = self.rise
        stage_rise = float(np.sum(shape / rates)) / self.structure.stages
        floor = max(self.priors.noise / self.noise_over_floor, self.blur * stage_rise)
        return PooledNoise(floor, math.log(self.priors.noise), self.noise_spread)

    @cached_property
    def _steps(self) -> _Steps:
        structure = self.structure
        size = len(structure.knots) * structure.features
        rises = np.arange(structure.features, size, structure.features)
        precisions = np.full(size, self.priors.mean_step**-2)
        precisions[rises] = 0.0
        error = _LIMIT_ERROR * (structure.limit.limit - structure.limit.new) if structure.limit else np.inf
        in_health = np.arange(size) % structure.features == 0
        return _Steps(rises, precisions, in_health / error, (self.last_health or 0.0) / error)

    def log_prior(self, means: np.ndarray, covariances: np.ndarray) -> float:
        """Up to a constant. For rises and covariances it is a density over the logs of their scales."""
        prior = self._steps
        shape, rate = self.rise
        steps = np.diff(means @ self.structure.axes.T, axis=1, prepend=0.0).reshape(len(means), -1)
        rises = np.maximum(steps[:, prior.rises], 1e-300)
        of_means = np.sum(shape * np.log(rises) - rate * rises) - 0.5 * np.sum(prior.precisions * steps**2)
        of_means -= 0.5 * np.sum((steps @ prior.constraint - prior.target) ** 2)
        if self.pooled_noise:
            return float(of_means + self.pooled_noise.log_density(covariances))
        freedom, scale = self.wishart
        log_determinants = np.linalg.slogdet(covariances).logabsdet.sum()
        traces = np.trace(np.linalg.inv(covariances), axis1=-2, axis2=-1).sum()
        return float(of_means - 0.5 * (freedom * log_determinants + scale * traces))

    def improve(self, means: np.ndarray, covariances: np.ndarray, score: Score) -> tuple[np.ndarray, ...]:
        """Take the M-step: the knots' means given the covariances, and then the knots' covariances.

        The arguments are by stage, and `score` was taken at them.
        """
        structure = self.structure
        residuals, scatter, weights = expected_moments(covariances, score)
        sums = residuals + score.occupancy[..., None] * means
        knot_means = np.array([*map(self._ordered_means, score.occupancy, sums, np.linalg.inv(covariances))])

        # Move the scatter to the new means.
        shift = structure.interpolation @ knot_means - means
        cross = shift[..., None] * (0.5 * score.occupancy[..., None] * shift - residuals)[..., None, :]
        change = cross + cross.mT
        if structure.covariance == "tied":
            scatter = scatter + change.sum(axis=1, keepdims=True)
        else:
            scatter = np.einsum("nk,ekij->enij", structure.membership, scatter + change)
            weights = weights @ structure.membership.T
        if self.pooled_noise:
            variances = np.array([*map(self.pooled_noise.mode, scatter[..., 0, 0], weights)])
            return knot_means, variances[..., None, None]
        freedom, scale = self.wishart
        identity = np.eye(structure.features)
        scatter = scatter * identity if structure.covariance == "diagonal" else 0.5 * (scatter + scatter.mT)
        return knot_means, (scatter + scale * identity) / (weights + freedom)[..., None, None]

    def _ordered_means(self, weights: np.ndarray, sums: np.ndarray, precisions: np.ndarray) -> np.ndarray:
        """Solve for one emission set's means. The problem is concave in the steps between the knots."""
        axes = self.structure.axes
        knots = len(self.structure.knots)
        size = len(axes)
        prior = self._steps
        design = self.structure.interpolation @ np.tri(knots)
        rotated = np.broadcast_to(axes @ precisions @ axes.T, (len(weights), size, size))
        outer = (weights[:, None, None] * design[:, :, None] * design[:, None, :]).reshape(len(weights), -1)
        hessian = (outer.T @ rotated.reshape(len(weights), -1)).reshape(knots, knots, size, size)
        hessian = hessian.transpose(0, 2, 1, 3).reshape(knots * size, -1)
        hessian = hessian + np.diag(prior.precisions) + np.outer(prior.constraint, prior.constraint)
        linear = (design.T @ (rotated @ (sums @ axes.T)[..., None])[..., 0]).ravel()
        steps = _maximise(hessian, linear + prior.constraint * prior.target, prior.rises, *self.rise)
        return np.cumsum(steps.reshape(knots, size), axis=0) @ axes


class SmoothReadings(Readings):
    """The prior for gradual wear, where the knots' noise is alike and the stages overlap.

    Wear is continuous, so many readings lie between two stages. With less noise than this, the likelihood
    would have a mode for each way to lay the stages on them.
    """

    saved_as = "overlapping"
    noise_spread = 0.4
    noise_over_floor = 20
    blur = 0.6


class SignReadings(Readings):
    """The prior for warning signs, whose index is so flat in health that its noise needs a higher floor.

    The readings define the stages, as the edges of bins would. If each moved alone, a stage could stand for
    different things in different draws, each of which forecasts much as the others do. So they move together.
    """

    saved_as = "signs"
    noise_spread = 0.5
    noise_over_floor = 6
    keeps_profile = True


def expected_moments(covariances: np.ndarray, score: Score) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The expected sums of y - mean by stage, and those of its square and of the weight by covariance.

    By Fisher's identity they follow from the gradient, with missing features already filled in.
    """
    residuals = (covariances @ score.d_means[..., None])[..., 0]
    weights = score.occupancy if covariances.shape[1] > 1 else score.occupancy.sum(axis=1, keepdims=True)
    scatter = weights[..., None, None] * covariances + 2 * covariances @ score.d_covariances @ covariances
    return residuals, scatter, weights


def _maximise(
    hessian: np.ndarray, linear: np.ndarray, rises: np.ndarray, shape: float, rate: np.ndarray
) -> np.ndarray:
    """The x that maximises linear'x - x'Hx / 2 + sum(shape log r - rate r), where r is x[rises].

    The others are eliminated by their Schur complement, and r is found by Newton's method.
    """
    others = np.delete(np.arange(len(linear)), rises)
    coupling = hessian[others][:, rises]
    factor = cho_factor(hessian[others][:, others], check_finite=False)
    free, response = (cho_solve(factor, part, check_finite=False) for part in (linear[others], coupling))
    curvature = hessian[rises][:, rises] - coupling.T @ response
    gradient = linear[rises] - coupling.T @ free - rate
    rise = np.ones(len(rises)) * shape / rate
    for _ in range(_NEWTON_STEPS):
        slope = gradient - curvature @ rise + shape / rise
        step = np.linalg.solve(curvature + np.diag(shape / rise**2), slope)
        rise = rise + step / max(np.max(-step / rise, initial=0) / 0.9, 1)  # never as far as zero
        if slope @ step < 1e-9:
            break
    solution = np.empty(len(linear))
    solution[rises] = rise
    solution[others] = free - response @ rise
    return solution
