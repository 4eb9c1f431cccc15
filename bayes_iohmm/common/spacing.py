"""Picking a few of many, evenly."""

import numpy as np
from numpy.typing import ArrayLike

_GOLDEN_RATIO = (5**0.5 - 1) / 2


def evenly_spaced(count: int, most: int) -> np.ndarray:
    """Pick at most `most` different indices below `count`, from the first to the last."""
    return np.linspace(0, count - 1, min(count, most)).round().astype(int)


def allocate_by_weight(weights: ArrayLike, turns: int) -> list[tuple[int, int]]:
    """Systematic allocation of turns by weight: each turn's owner, and how many it has had before.

    The turns are in a low-discrepancy order, so any run from the first is shared about as fairly as all are.
    """
    ranks = np.argsort(np.argsort(np.arange(turns) * _GOLDEN_RATIO % 1))
    edges = np.cumsum(weights)
    owners = np.searchsorted(edges, (ranks + 0.5) / turns * edges[-1]).tolist()
    return [(owner, owners[:turn].count(owner)) for turn, owner in enumerate(owners)]
