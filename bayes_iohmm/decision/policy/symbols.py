"""Readings as a few symbols, which a POMDP needs: a Gaussian mixture, as in the paper's Algorithm 2."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from bayes_iohmm.features.evidence import Evidence
from bayes_iohmm.model.parameters import Parameters

LEAST_LIKELIHOOD = 1e-12  # of any reading, so that a wrong model is never left without a belief

_LEARNING_ROWS = 5000  # more would not move the symbols
_EM_STEPS = 5  # more would draw the components away from the rare, worn readings
_REACH = 2.0  # noise deviations beyond the outermost means, past which readings are all alike
_GRID = 2048  # levels at which each symbol must somewhere be the likeliest
_NEGLIGIBLE = 1e-9  # a symbol's chance that counts as 0
_RARE = 0.01  # fewer wild readings hardly change a policy, and allowing for them slows the solver


@dataclass(frozen=True, eq=False)
class Symbols:
    """A mixture with one variance, along the direction that best tells the stages apart.

    A reading's symbol is its likeliest component. So each symbol is an interval, and its probability exact.
    """

    direction: np.ndarray  # (features,)
    weight: float  # of a usual row. A row worth w independent readings has 1 / w times their variance.
    shares: np.ndarray  # (symbols,)
    centres: np.ndarray  # (symbols,), rising
    variance: float
    outlier_share: float = 0.0  # of readings that are wild, and so any symbol alike

    @classmethod
    def learn(cls, evidence: Evidence, parameters: Parameters, count: int) -> Symbols:
        """Fit at most `count` symbols: a component that is nowhere the likeliest is dropped."""
        direction = _discriminant(parameters)
        weight = float(np.median(evidence.weights[evidence.weights > 0]))
        levels, spreads = _along(direction, weight, parameters)
        low = (levels - _REACH * spreads).min()
        high = (levels + _REACH * spreads).max()
        seen = evidence.features[evidence.weights > 0] @ direction
        seen = np.sort(seen[(seen >= low) & (seen <= high)])
        # Worn readings are rare and decide everything, so components start evenly spaced, and each has a row.
        even = np.linspace(low, high, 2 * count + 1)[1::2]
        rows = np.append(seen[:: len(seen) // _LEARNING_ROWS + 1], even)
        variance = ((high - low) / count) ** 2 / 12
        mixture = cls(direction, weight, np.full(count, 1 / count), even, variance)
        for _ in range(_EM_STEPS):
            mixture = mixture._em_step(rows, least_variance=variance / 80)
        kept = np.unique(mixture._posterior(np.linspace(low, high, _GRID)).argmax(axis=1))
        kept = kept[np.argsort(mixture.centres[kept])]
        return replace(
            mixture,
            shares=mixture.shares[kept] / mixture.shares[kept].sum(),
            centres=mixture.centres[kept],
            outlier_share=float(evidence.outlier_share) if evidence.outlier_share >= _RARE else 0.0,
        )

    def _em_step(self, levels: np.ndarray, least_variance: float) -> Symbols:
        posterior = self._posterior(levels) + 1e-300
        counts = posterior.sum(axis=0)
        centres = levels @ posterior / counts
        variance = float((posterior * (levels[:, None] - centres) ** 2).sum() / len(levels))
        return replace(self, shares=counts / len(levels), centres=centres, variance=variance + least_variance)

    def _posterior(self, levels: np.ndarray) -> np.ndarray:
        """Each symbol's probability at each level, by the paper's equation 5."""
        scores = np.log(self.shares) + (levels[:, None] - self.centres / 2) * self.centres / self.variance
        odds = np.exp(scores - scores.max(axis=1, keepdims=True))
        return odds / odds.sum(axis=1, keepdims=True)

    def __len__(self) -> int:
        return len(self.centres)

    @property
    def edges(self) -> np.ndarray:
        """The levels at which one component becomes likelier than the one before."""
        middles = (self.centres[1:] + self.centres[:-1]) / 2
        edges = middles - self.variance * np.diff(np.log(self.shares)) / np.diff(self.centres)
        return np.maximum.accumulate(edges)

    def responsibilities(self, features: np.ndarray) -> np.ndarray:
        """Each symbol's probability at each row, or NaN for a row that lacks a feature."""
        return self._posterior(features @ self.direction)

    def levels(self, parameters: Parameters) -> tuple[np.ndarray, np.ndarray]:
        """A reading's mean and its deviation along the direction, each as (actions, stages)."""
        return _along(self.direction, self.weight, parameters)

    def likelihood(self, parameters: Parameters) -> np.ndarray:
        """The chance of each symbol in the model's first draw, as (actions, stages, symbols)."""
        usual = interval_probabilities(self.edges, *self.levels(parameters))
        return (1 - self.outlier_share) * usual + self.outlier_share / len(self)


def interval_probabilities(edges: np.ndarray, means: np.ndarray, deviations: np.ndarray) -> np.ndarray:
    """Each interval's chance under normal variables. Far tails are exactly 0, for the solver to skip."""
    from scipy.special import ndtr

    below = ndtr((edges - means[..., None]) / deviations[..., None])
    chances = np.diff(below, axis=-1, prepend=0.0, append=1.0)
    chances[chances < _NEGLIGIBLE] = 0.0
    return chances / chances.sum(axis=-1, keepdims=True)


def _along(direction: np.ndarray, weight: float, parameters: Parameters) -> tuple[np.ndarray, np.ndarray]:
    shape = (parameters.actions, parameters.stages)
    variances = parameters.covariances[0] @ direction @ direction / weight
    return np.broadcast_to(parameters.means[0] @ direction, shape), np.broadcast_to(variances**0.5, shape)


def _discriminant(parameters: Parameters) -> np.ndarray:
    """Fisher's discriminant, rising with wear: the most spread between stages for the noise within them."""
    means = parameters.means[0]
    whitening = np.linalg.inv(np.linalg.cholesky(parameters.covariances[0].mean(axis=(0, 1))))
    centred = (means - means.mean(axis=1, keepdims=True)).reshape(-1, means.shape[-1]) @ whitening.T
    direction = np.linalg.eigh(centred.T @ centred).eigenvectors[:, -1] @ whitening
    return direction if (means[:, -1] - means[:, 0]).sum(axis=0) @ direction >= 0 else -direction
