"""The distribution of a unit's remaining life, counted in further rows: 0 if it fails at its next step."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np


class RemainingLife(NamedTuple):
    survival: np.ndarray  # survival[h] is the chance that more than h rows remain
    mean: float  # exact, with the tail beyond `survival`

    def capped_mean(self, cap: float) -> float:
        """Give the mean of min(life, cap). A cap beyond `survival` is taken to be out of reach."""
        if cap >= len(self.survival):
            return min(self.mean, cap)
        return float(self.survival[: int(cap)].sum() + cap % 1 * self.survival[int(cap)])

    def quantile(self, probability: float) -> float:
        """Give the rows within which the unit fails with this probability, or infinity beyond `survival`."""
        steps = int(np.searchsorted(-self.survival, probability - 1))
        return steps if steps < len(self.survival) else np.inf

    def fails_within(self, horizons: np.ndarray | int) -> np.ndarray:
        """Give the chance that at most so many rows remain."""
        return np.clip(1 - self.survival.take(horizons, mode="clip"), 0, 1)

    def ranks(self, rows: int) -> tuple[float, float]:
        """Give the chances that fewer than this many rows remain, and that no more do."""
        return float(self.fails_within(rows - 1)) if rows else 0.0, float(self.fails_within(rows))
