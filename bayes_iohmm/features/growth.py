"""The way that a reading takes to its limit, which tells how long a life will be before any has ended."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

_BENDS = np.arange(-8, 25) / 4
_CLEARLY = 0.8  # of a straight line's squared error: what a bend must get below


class Growth(NamedTuple):
    """A reading whose rate grows by the factor exp(bend) on its way from `new` to `limit`."""

    new: float
    limit: float
    bend: float = 0.0

    def share_of_life(self, readings: np.ndarray) -> np.ndarray:
        way = np.clip((readings - self.new) / (self.limit - self.new), -0.1, 1.0)
        return np.expm1(-self.bend * way) / np.expm1(-self.bend) if self.bend else way

    def reading(self, shares: np.ndarray) -> np.ndarray:
        way = -np.log1p(np.minimum(shares, 1.0) * np.expm1(-self.bend)) / self.bend if self.bend else shares
        return self.new + way * (self.limit - self.new)

    @classmethod
    def learn(cls, readings: np.ndarray, lives: np.ndarray, ages: np.ndarray, limit: float) -> Growth:
        """Find the bend under which each life's share grows most steadily, in the rows that were read."""
        young = ages <= max(np.quantile(ages, 0.02), ages.min())
        straight = cls(min(float(np.median(readings[young])), limit - 0.1), limit)

        def error(growth: Growth) -> float:
            speeds = np.bincount(lives, ages * growth.share_of_life(readings)) / (
                np.bincount(lives, ages**2.0) + 1e-9
            )
            return float(np.sum((growth.reading(speeds[lives] * ages) - readings) ** 2))

        best = min((straight._replace(bend=bend) for bend in _BENDS.tolist()), key=error)
        return best if error(best) < _CLEARLY * error(straight) else straight
