"""Where new units spend their steps, when nothing is seen of them."""

from __future__ import annotations

import numpy as np

from bayes_iohmm.model.kernels.simd import kernel


@kernel
def add_visits(
    initial: np.ndarray, moves: np.ndarray, actions: np.ndarray, count: float, visits: np.ndarray
) -> None:
    """Add to `visits[action, class, stage]` the steps taken to bring `count` units through `actions`."""
    classes, stages = initial.shape
    alive, spent = initial.copy(), np.zeros(visits.shape)
    for action in actions:
        for c in range(classes):
            for stage in range(stages - 1, -1, -1):
                mass = alive[c, stage]
                spent[action, c, stage] += mass
                alive[c, stage] = mass * moves[action, c, stage, 0]
                for jump in range(1, min(moves.shape[3] - 1, stages - stage)):
                    alive[c, stage + jump] += mass * moves[action, c, stage, jump]
    scale = count / max(alive.sum(), 1e-100)
    for index in np.ndindex(visits.shape):
        visits[index] += spent[index] * scale
