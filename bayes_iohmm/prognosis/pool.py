"""The rule by which the forecasts of a stack's members become one.

The chains and the direct member are pooled in log odds, where one that is sure outweighs one that is not.
Age alone is then mixed in, as the chance that a unit is unlike all that they have learned from:

    F(h) = (1 - caution) expit(sum over m of w_m logit F_m(h)) + caution F_age(h)
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy.special import expit, logit

from bayes_iohmm.model.kernels.passage import SPENT
from bayes_iohmm.model.kernels.simd import kernel
from bayes_iohmm.model.remaining_life import RemainingLife

# For the mean, survival below the first is taken to fall on at the rate that it had from the second.
_MEAN_DOWN_TO, _RATE_FROM = 0.025, 0.1
_SPACING = 0.05  # of the horizons, in logs. The log odds are as good as straight between them.


@dataclass(frozen=True, eq=False)
class Pool:
    weights: np.ndarray  # w_m of each member that has chains. With `direct`, their sum is the sharpness.
    direct: float = 0.0
    caution: float = 0.0
    shares: np.ndarray | None = None  # (members, chains), where a member is a mixture of several

    @property
    def kept(self) -> np.ndarray:
        """The places of the chains that have weight. Where none has, the first stands by."""
        return np.flatnonzero(self.weights) if self.weights.any() else np.arange(1)

    @property
    def is_lone(self) -> bool:
        """Whether it is one chain as it is, so that there is nothing to pool."""
        return self.shares is None and self.weights.tolist() == [1] and not (self.direct or self.caution)

    def chances(
        self, by_chain: np.ndarray, direct: np.ndarray | None = None, by_age: np.ndarray | None = None
    ) -> np.ndarray:
        """Pool the chains' chances, which lie along the first axis, with `direct_log_odds` and age's."""
        if self.is_lone:
            return by_chain[0]
        by_member = by_chain.reshape(len(by_chain), -1)
        by_member = by_member if self.shares is None else self.shares @ by_member
        pooled = self.weights.dot(log_odds(by_member)).reshape(by_chain.shape[1:])
        if self.direct:
            pooled += self.direct * (log_odds(by_chain.mean(axis=0)) if direct is None else direct)
        pooled = expit(pooled)
        return pooled if by_age is None else pooled + self.caution * (by_age - pooled)


def log_odds(chances: np.ndarray) -> np.ndarray:
    return logit(np.minimum(np.maximum(chances, SPENT), 1 - SPENT))


def direct_log_odds(
    own: np.ndarray, knots: np.ndarray, by_chain: np.ndarray, horizons: np.ndarray
) -> np.ndarray:
    """The direct member's log odds at the horizons, from its `own` at the knots, for each row.

    They are linear in log(1 + h) between the knots. Beyond the last they rise as the chains' mean does, and
    where the member abstains they are that mean's.
    """
    chains = np.atleast_2d(log_odds(by_chain.mean(axis=0)))
    found = _interpolated(np.array(own, float, ndmin=2), np.log1p(knots), chains, np.log1p(horizons))
    return found.reshape(by_chain.shape[1:])


@kernel
def _interpolated(own: np.ndarray, knots: np.ndarray, chains: np.ndarray, horizons: np.ndarray) -> np.ndarray:
    found = chains.copy()
    for row in range(len(own)):
        base = np.nan  # the chains' log odds at the last knot, or as near as they are known
        for column in range(0 if np.isnan(own[row, 0]) else len(horizons)):
            horizon = horizons[column]
            knot = 0
            while knot < len(knots) and knots[knot] < horizon:
                knot += 1
            base = chains[row, column] if knot < len(knots) or np.isnan(base) else base
            if knot == len(knots):
                found[row, column] = own[row, -1] + chains[row, column] - base
            elif knot == 0:
                found[row, column] = own[row, 0] + horizon - knots[0]
            else:
                share = (knots[knot] - horizon) / (knots[knot] - knots[knot - 1])
                found[row, column] = own[row, knot] + share * (own[row, knot - 1] - own[row, knot])
    return found


def life_from(chances: np.ndarray, horizons: np.ndarray, at_least: int, down_to: float) -> RemainingLife:
    """Fill in the steps between the horizons: `at_least` so many, and more until survival is `down_to`."""
    return RemainingLife(*_curve(log_odds(chances), horizons, at_least, float(min(down_to, _MEAN_DOWN_TO))))


def spaced_horizons(farthest: int) -> np.ndarray:
    """The horizons at which a curve is pooled: at first every step, and then a fixed share apart."""
    count = math.ceil(math.log(farthest + 1) / _SPACING)
    return np.unique(np.geomspace(1, farthest + 1, count + 1).round().astype(np.int64)) - 1


@kernel
def _curve(logs: np.ndarray, horizons: np.ndarray, at_least: int, down_to: float) -> tuple[np.ndarray, float]:
    """Survival at each step and the mean life, from the log odds of failing within the horizons."""
    last = 1
    enough = math.log(1 / down_to - 1)
    while last < len(logs) - 1 and (logs[last] < enough or horizons[last] + 1 < at_least):
        last += 1
    survival = np.empty(horizons[last] + 1)
    highest = -np.inf
    for knot in range(last):
        slope = (logs[knot + 1] - logs[knot]) / (horizons[knot + 1] - horizons[knot])
        for step in range(horizons[knot], horizons[knot + 1] + 1):
            highest = max(logs[knot] + slope * (step - horizons[knot]), highest)  # it must not fall
            survival[step] = 1 / (1 + math.exp(highest))
    mean = 0.0
    end = 0
    earlier = -1
    while end < len(survival) - 1 and survival[end] > _MEAN_DOWN_TO:
        earlier = end if survival[end] > _RATE_FROM else earlier
        mean += survival[end]
        end += 1
    keeps = (survival[end] / (survival[earlier] if earlier >= 0 else 1.0)) ** (1 / (end - earlier))
    return survival, mean + survival[end] / max(1 - keeps, 1 / len(survival))
