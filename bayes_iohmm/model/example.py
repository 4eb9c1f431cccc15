"""A made-up pump with three speeds, for the demo, the manual and experiments that need the truth."""

from __future__ import annotations

import numpy as np

from bayes_iohmm.data.schema import Schema
from bayes_iohmm.model.parameters import Parameters

EXAMPLE_SCHEMA = Schema(
    sensors=("vibration", "temperature", "pressure", "current"),
    actions=("low", "medium", "high"),
    action="action",
    failed="failed",
)


def example_parameters() -> Parameters:
    """Give a chain of twenty stages and three wear classes.

    A life lasts some 200 steps at low speed, and 70 at high.
    """
    wear = np.linspace(0, 1, 20)
    speeds = np.outer([1.0, 1.7, 3.2], [0.7, 1.0, 1.45])[..., None]  # [action, class, 1]
    advance = np.where(wear < 1, 0.11, 0.0) * speeds
    fail = (0.2 * wear**40 + 1e-5) * speeds
    odds = np.stack([np.ones(advance.shape), advance, fail], axis=-1)

    new, worn = np.array([2.0, 58.0, 6.0, 31.0]), np.array([4.2, 67.0, 5.3, 32.0])
    by_speed = np.outer([-1, 0, 1], [0.25, 3.0, 0.8, 5.0])
    means = new + by_speed[:, None] + (0.6 * wear + 0.4 * wear**2)[:, None] * (worn - new)
    noise = np.array([0.48, 2.5, 0.24, 1.4])
    covariance = np.outer(noise, noise) * (0.85 * np.eye(4) + 0.15)
    return Parameters(
        initial=np.outer([0.3, 0.4, 0.3], wear == 0)[None],
        moves=(odds / odds.sum(axis=-1, keepdims=True))[None],
        means=means[None],
        covariances=np.tile(covariance, (1, 3, 1, 1, 1)),
    )
