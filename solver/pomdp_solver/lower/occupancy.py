"""Where a controller spends its time: the beliefs at which it has to be good."""

from __future__ import annotations

import numpy as np

from pomdp_solver.core.budget import Budget
from pomdp_solver.core.controller import Controller, Runs, edge_runs, sweep_cost
from pomdp_solver.core.dynamics import Dynamics, kernel
from pomdp_solver.core.linear import fixed_point

_TOLERANCE = 1e-2  # occupancy only steers the search, so no bound depends on this


def occupied(model: Dynamics, controller: Controller, budget: Budget) -> Controller:
    """Give the controller with the arrivals that follow from starting in node 0 at the start belief."""
    arrivals, runs = np.empty_like(controller.alphas), edge_runs(model, controller)

    def sweep(entering: np.ndarray, start_scale: float) -> None:
        _sweep(model, controller.actions, runs, entering, start_scale, arrivals)

    cost = sweep_cost(model, runs)
    guess = np.zeros_like(arrivals)
    _backflow(model, controller, guess)
    guess[0] += model.start
    entering = fixed_point(sweep, guess, _TOLERANCE, budget, cost)
    np.maximum(entering, 0.0, out=entering)
    sweep(entering, 1.0)
    sweep(entering, 1.0)
    return controller._replace(arrivals=arrivals)


@kernel
def _sweep(
    model: Dynamics,
    actions: np.ndarray,
    runs: Runs,
    entering: np.ndarray,
    start_scale: float,
    arrivals: np.ndarray,
) -> None:
    """Push the mass `entering` each node through the later nodes, and leave there what flows backwards."""
    states = entering.shape[1]
    looping, looped, repeats = np.empty(states), np.empty(states), np.empty(states)
    targets, probabilities = model.move_target, model.move_probability
    for node in range(len(actions)):
        action, arrived, entered = actions[node], arrivals[node], entering[node]
        stay, first_move, cumulative = model.stay[action], model.first_move[action], model.cumulative[action]
        arrived[:] = 0.0
        looping[:] = 0.0
        for run in range(runs.first[node], runs.first[node + 1]):
            if runs.target[run] == node:
                first, last = runs.observations[run, 0], runs.observations[run, 1]
                for state in range(runs.span[run, 0], runs.span[run, 1]):
                    looping[state] += cumulative[last, state] - cumulative[first, state]
        for state in range(states):
            repeats[state] = model.discount / (1 - model.discount * stay[state] * looping[state])
        for at in range(states):
            row = model.order[action, at]
            leaving = (entered[row] + looping[row] * arrived[row]) * repeats[row]
            arrived[row] += stay[row] * leaving
            looped[row] = arrived[row]
            move, end = first_move[row], first_move[row + np.uint32(1)]
            while move < end:  # rows are short, and a for loop would be prepared for vectors each time
                arrived[targets[move]] += probabilities[move] * leaving
                move += np.uint32(1)
        for state in range(states):
            entered[state] = looping[state] * (arrived[state] - looped[state])
        for run in range(runs.first[node], runs.first[node + 1]):
            target, first, last = runs.target[run], runs.observations[run, 0], runs.observations[run, 1]
            if target != node:
                for state in range(runs.span[run, 0], runs.span[run, 1]):
                    entering[target, state] += (cumulative[last, state] - cumulative[first, state]) * arrived[
                        state
                    ]
    for state in range(states):
        entering[0, state] += start_scale * model.start[state]


@kernel
def _backflow(model: Dynamics, controller: Controller, entering: np.ndarray) -> None:
    """Add what the present arrivals send to earlier nodes."""
    for node in range(len(entering)):
        action, arrived = controller.actions[node], controller.arrivals[node]
        for observation in range(controller.successors.shape[1]):
            target = controller.successors[node, observation]
            if target < node:
                for state in range(model.span[action, observation, 0], model.span[action, observation, 1]):
                    entering[target, state] += model.likelihood[action, observation, state] * arrived[state]
