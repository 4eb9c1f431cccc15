"""A controller that acts as the upper bound would: the way out when no small change improves the policy."""

from __future__ import annotations

import math

import numpy as np

from pomdp_solver.core.budget import Budget
from pomdp_solver.core.controller import Controller
from pomdp_solver.core.dynamics import Dynamics, kernel, observe, predict
from pomdp_solver.core.scoring import Scoreboard, score, scoreboard


def imitation(model: Dynamics, beliefs: np.ndarray, actions: np.ndarray, budget: Budget) -> Controller:
    """Make a controller with a node for each belief, still to be evaluated.

    An edge leads to the nearest to its posterior.
    """
    successors = np.empty((len(beliefs), model.likelihood.shape[1]), dtype=np.int64)
    _link(model, scoreboard(np.sqrt(beliefs), len(beliefs)), beliefs, actions, successors)
    budget.work += successors.size * beliefs.shape[1] * (len(beliefs) / 4 + 40)
    return Controller(actions, successors, np.zeros_like(beliefs), np.zeros_like(beliefs))


@kernel
def _link(
    model: Dynamics, roots: Scoreboard, beliefs: np.ndarray, actions: np.ndarray, successors: np.ndarray
) -> None:
    """Link each edge to the nearest belief by Hellinger distance: the largest product of square roots."""
    predicted, posterior = np.empty(len(model.start)), np.empty(len(model.start))
    for node in range(len(beliefs)):
        predict(model, beliefs[node], actions[node], predicted)
        for observation in range(successors.shape[1]):
            observe(model, predicted, actions[node], observation, posterior)
            for state in range(len(posterior)):
                posterior[state] = math.sqrt(posterior[state])
            successors[node, observation] = score(roots, len(beliefs), posterior)
