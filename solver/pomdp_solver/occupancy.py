"""Where a controller spends its time: the beliefs at which it has to be good."""

from __future__ import annotations

import numpy as np

from pomdp_solver.budget import Budget
from pomdp_solver.controller import Controller, sweep_cost
from pomdp_solver.dynamics import Dynamics, kernel
from pomdp_solver.linear import fixed_point

_TOLERANCE = 1e-4  # occupancy only steers the search, so no bound depends on this


def occupied(model: Dynamics, controller: Controller, budget: Budget) -> Controller:
    """The controller with the arrivals that follow from starting in node 0 at the start belief."""
    arrivals = np.empty_like(controller.alphas)

    def sweep(entering: np.ndarray, start_scale: float) -> None:
        _sweep(model, controller.actions, controller.successors, entering, start_scale, arrivals)

    cost = sweep_cost(model, len(arrivals))
    entering = fixed_point(sweep, np.zeros_like(arrivals), _TOLERANCE, budget, cost)
    np.maximum(entering, 0.0, out=entering)
    sweep(entering, 1.0)
    sweep(entering, 1.0)
    return controller._replace(arrivals=arrivals)


@kernel
def _sweep(
    model: Dynamics,
    actions: np.ndarray,
    successors: np.ndarray,
    entering: np.ndarray,
    start_scale: float,
    arrivals: np.ndarray,
) -> None:
    """Push the mass `entering` each node through the later nodes, and leave there what flows backwards."""
    states = entering.shape[1]
    looping, looped = np.empty(states), np.empty(states)
    for node in range(len(actions)):
        action, arrived = actions[node], arrivals[node]
        arrived[:] = 0.0
        looping[:] = 0.0
        for observation in range(successors.shape[1]):
            if successors[node, observation] == node:
                for state in range(model.span[action, observation, 0], model.span[action, observation, 1]):
                    looping[state] += model.likelihood[action, observation, state]
        for state in range(states):
            stay = model.discount * model.stay[action, state]
            visits = (entering[node, state] + looping[state] * arrived[state]) * (
                1 / (1 - stay * looping[state])
            )
            arrived[state] += stay * visits
            looped[state] = arrived[state]
            for move in range(model.first_move[action, state], model.first_move[action, state + 1]):
                arrived[model.move_target[move]] += model.discount * model.move_probability[move] * visits
        for state in range(states):
            entering[node, state] = looping[state] * (arrived[state] - looped[state])
        for observation in range(successors.shape[1]):
            target = successors[node, observation]
            if target != node:
                for state in range(model.span[action, observation, 0], model.span[action, observation, 1]):
                    entering[target, state] += model.likelihood[action, observation, state] * arrived[state]
    for state in range(states):
        entering[0, state] += start_scale * model.start[state]
