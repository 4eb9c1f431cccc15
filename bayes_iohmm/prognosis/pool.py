"""The rule by which the forecasts of a stack's members become one.

In log odds, a member that is sure outweighs one that is not, so bands narrow as the evidence grows. A plain
mixture keeps each member's tail for ever. It serves where no pool could be learned, and in older files.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import expit

from bayes_iohmm.model.kernels.simd import kernel
from bayes_iohmm.model.remaining_life import RemainingLife

MEAN_DOWN_TO = 0.025  # the survival from which a pooled curve is taken to fall at a steady rate

_SOFTENING = 0.01  # of each member's chance is the members' mean, so that none can silence another's warning
_TINY = 1e-12


class LogOdds(NamedTuple):
    """The pool's log odds of failing are `bias` + `sharpness` x the weighted mean of the members'."""

    sharpness: float
    bias: float


class Pool(NamedTuple):
    weights: np.ndarray  # one for each model. They sum to 1.
    members: np.ndarray  # that each model belongs to. A member's own models always mix.
    odds: LogOdds | None = None

    @classmethod
    def of_members(cls, weights: np.ndarray, odds: LogOdds | None = None) -> Pool:
        return cls(weights, np.arange(len(weights)), odds)

    def chances(self, by_model: np.ndarray) -> np.ndarray:
        """Pool the chances of failing. The first axis is that of the models."""
        if not self.odds:
            return np.tensordot(self.weights, by_model, 1)
        weights, by_member = self.by_member(by_model)
        logs = weights @ log_odds(by_member.reshape(len(weights), -1))
        return expit(self.odds.bias + self.odds.sharpness * logs).reshape(by_member.shape[1:])

    def by_member(self, by_model: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Give the weight of each member that has any, and the mean of its models' values."""
        shares = (np.unique(self.members[self.weights > 0])[:, None] == self.members) * self.weights
        weights = shares.sum(axis=1)
        return weights, np.tensordot(shares / weights[:, None], by_model, 1)

    def life(self, lives: Sequence[RemainingLife], steps: int) -> RemainingLife:
        """Pool the first steps of the survival curves. One that ends sooner counts as 0 from there."""
        curves, means = np.zeros((len(lives), steps)), np.array([life.mean for life in lives])
        for curve, life in zip(curves, lives, strict=True):
            curve[: len(life.survival)] = life.survival[:steps]
        if not self.odds:
            return RemainingLife(self.weights @ curves, float(self.weights @ means))
        survival = 1 - self.chances(1 - curves)
        last = min(int(np.searchsorted(-survival, -MEAN_DOWN_TO)), steps - 1)
        # Far out, the pool's hazard is the weighted sum of the members', which their exact means give.
        weights, tails = self.by_member(np.c_[curves[:, last], means - curves[:, :last].sum(axis=1)])
        alive, left = ((1 - _SOFTENING) * tails + _SOFTENING * tails.mean(axis=0)).T + _TINY
        hazard = min(self.odds.sharpness * weights @ (alive / np.maximum(left, alive)), 1.0)
        return RemainingLife(survival, float(survival[:last].sum() + survival[last] / hazard))


@kernel
def log_odds(chances: np.ndarray) -> np.ndarray:
    """Give the members' log odds as they are pooled, from chances of (members, events)."""
    members, events = chances.shape
    found = np.empty((members, events))
    for event in range(events):
        mean = 0.0
        for member in range(members):
            mean += chances[member, event] / members
        for member in range(members):
            chance = min(max((1 - _SOFTENING) * chances[member, event] + _SOFTENING * mean, _TINY), 1 - _TINY)
            found[member, event] = np.log(chance / (1 - chance))
    return found
