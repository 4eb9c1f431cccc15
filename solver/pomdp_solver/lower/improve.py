"""Improve: point every edge at its best node, and undo the changes that turn out to do harm.

With the evaluation that follows, it replaces the rounds of backups in Improve, Algorithm 3 of Xu et al.
"""

from __future__ import annotations

import numpy as np

from pomdp_solver.core.budget import Budget
from pomdp_solver.core.controller import Controller, best_node, edge_flows, trim
from pomdp_solver.core.dynamics import Dynamics, kernel
from pomdp_solver.lower.occupancy import occupied
from pomdp_solver.lower.prune import choose_successors

_TRIALS = 6


def improve(
    model: Dynamics, controller: Controller, size: int, blur: float, least_gain: float, budget: Budget
) -> Controller | None:
    """Give a rewired controller of about `size` nodes, still to be evaluated. None if no safe one was found.

    A changed edge also changes the beliefs that reach it: one that closes a loop may be good once and bad
    when repeated. The change in value is exactly the sum of the edges' gains under the *new* occupancy,
    so that sum tells which edges to put back.

    blur: the share of each node's belief that is spread over all states while choosing. Among nodes that are
    nearly as good, it favours one that recovers from being wrong, so that fewer edges have to be put back.
    """
    flows = edge_flows(model, controller)
    entry = best_node(controller.alphas, model.start)
    spread = blur * controller.arrivals.mean(axis=1, keepdims=True)
    blurred = controller._replace(arrivals=controller.arrivals + spread)
    successors, price = choose_successors(model, blurred, flows, entry, size, least_gain, budget)
    foreseen = _gains(model, controller, successors)
    for _ in range(_TRIALS):
        if budget.expired:
            break
        trial, kept = trim(model, controller._replace(successors=successors), flows, entry)
        trial = occupied(model, trial, budget)
        arrivals = np.zeros_like(controller.arrivals)
        arrivals[kept] = trial.arrivals
        successors[kept] = kept[trial.successors]
        gains = _gains(model, controller._replace(arrivals=arrivals), successors)
        harmful = gains < 2 * np.minimum(foreseen, 0) - price / 10
        if gains.sum() > 0 or not harmful.any():
            return trim(model, trial, edge_flows(model, trial), 0)[0]
        successors[harmful] = controller.successors[harmful]
        flows = np.maximum(flows, harmful * least_gain)
    return None


@kernel
def _gains(model: Dynamics, controller: Controller, successors: np.ndarray) -> np.ndarray:
    """Give what each edge's flow gains by going to `successors` instead, as (nodes, observations)."""
    gains, alphas = np.zeros(successors.shape), controller.alphas
    for node in range(len(gains)):
        for observation in range(successors.shape[1]):
            old, new = controller.successors[node, observation], successors[node, observation]
            if old != new:
                likelihood, gain = model.likelihood[controller.actions[node], observation], 0.0
                for state in range(len(likelihood)):
                    joint = controller.arrivals[node, state] * likelihood[state]
                    gain += joint * (alphas[new, state] - alphas[old, state])
                gains[node, observation] = gain
    return gains
