"""Improve: point every edge at its best node, and undo the changes that turn out to do harm."""

from __future__ import annotations

import numpy as np

from pomdp_solver.budget import Budget
from pomdp_solver.controller import Controller, best_node, edge_flows, trim
from pomdp_solver.dynamics import Dynamics, dot, kernel
from pomdp_solver.occupancy import occupied
from pomdp_solver.prune import choose_successors

_TRIALS = 6
_TOLERATED_HARM = 0.3  # as a share of the net gain


def improve(
    model: Dynamics, controller: Controller, size: int, least_gain: float, budget: Budget
) -> Controller | None:
    """A rewired controller of about `size` nodes, still to be evaluated. None if no safe one was found.

    A changed edge also changes the beliefs that reach it: one that closes a loop may be good once and bad
    when repeated. The change in value is exactly the sum of the edges' gains under the *new* occupancy,
    so that sum tells which edges to put back.
    """
    flows = edge_flows(model, controller)
    entry = best_node(controller.alphas, model.start)
    successors, price = choose_successors(model, controller, flows, entry, size, least_gain, budget)
    foreseen = _gains(model, controller, successors)
    for attempt in range(_TRIALS):
        if budget.expired:
            break
        trial, kept = trim(model, controller._replace(successors=successors), flows, entry)
        trial = occupied(model, trial, budget)
        arrivals = np.zeros_like(controller.arrivals)
        arrivals[kept] = trial.arrivals
        successors[kept] = kept[trial.successors]
        gains = _gains(model, controller._replace(arrivals=arrivals), successors)
        harmful = gains < 2 * np.minimum(foreseen, 0) - price / 10
        if (
            not harmful.any()
            or -gains[harmful].sum() <= _TOLERATED_HARM * gains.sum()
            or (attempt > 1 and gains.sum() > 0)
        ):
            return trim(model, trial, edge_flows(model, trial), 0)[0]
        successors[harmful] = controller.successors[harmful]
        flows = np.maximum(flows, harmful * least_gain)
    return None


@kernel
def _gains(model: Dynamics, controller: Controller, successors: np.ndarray) -> np.ndarray:
    """[node, observation]: what each edge's flow gains by going to `successors` instead."""
    gains = np.zeros(successors.shape)
    joint = np.empty(len(model.start))
    for node in range(len(gains)):
        for observation in range(gains.shape[1]):
            old, new = controller.successors[node, observation], successors[node, observation]
            if old != new:
                likelihood = model.likelihood[controller.actions[node], observation]
                for state in range(len(joint)):
                    joint[state] = controller.arrivals[node, state] * likelihood[state]
                gains[node, observation] = dot(joint, controller.alphas[new]) - dot(
                    joint, controller.alphas[old]
                )
    return gains
