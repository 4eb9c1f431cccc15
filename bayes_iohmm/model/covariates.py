"""What is known of a unit besides its readings: its attributes, and its repairs.

Attributes shift the distribution of its wear class. A repair takes it back to an earlier stage. Both are
written once for NumPy and PyTensor, which `xp` stands for.
"""

from statistics import NormalDist
from typing import Any

import numpy as np

NO_ATTRIBUTES = np.array([[0.0], [1.0]])  # the `effects` that leave every class score standard normal
UNIFORM_REPAIR = np.array([0.5, 2.0])  # the mean and the concentration of a uniform Beta


def log_normalised(log_odds: Any, xp: Any = np) -> Any:
    return log_odds - xp.log(xp.exp(log_odds).sum(axis=-1, keepdims=True))


def class_scores(classes: int) -> np.ndarray:
    """The classes' log speeds, in standard deviations. They are fixed, so classes cannot swap labels."""
    reach = NormalDist().inv_cdf(1 - 0.5 / classes**1.75)
    return np.linspace(-reach, reach, classes)


def log_class_ratios(design: np.ndarray, effects: Any, classes: int, xp: Any = np) -> Any:
    """log P(class | attributes) - log P(class), with a last axis of classes.

    A class score is normal. Its mean and its variance are `design` times the two rows of `effects`.
    """
    scores = class_scores(classes)
    mean, variance = ((effects[..., row, :] * design).sum(axis=-1)[..., None] for row in (0, 1))
    return log_normalised(-0.5 * (scores - mean) ** 2 / variance, xp) - log_normalised(-0.5 * scores**2)


def log_repair_matrix(share: Any, concentration: Any, stages: int, xp: Any = np) -> Any:
    """log P(stage after a repair | stage before), as (before, after).

    The share of the stages that is undone is Beta, with this mean and this concentration.
    """
    before, after = np.indices((stages, stages))
    kept = (np.minimum(after, before) + 0.5) / (before + 1)
    divergence = share * (xp.log(share) - np.log(1 - kept)) + (1 - share) * (xp.log(1 - share) - np.log(kept))
    log_weights = -concentration * divergence - np.log(kept * (1 - kept))
    return log_normalised(log_weights - 1e4 * (after > before), xp)
