"""The value of a controller, by solving its linear system."""

from __future__ import annotations

from functools import partial

import numpy as np

from pomdp_solver.core.budget import Budget
from pomdp_solver.core.controller import Controller, Runs, best_node, edge_runs, policy_controller, sweep_cost
from pomdp_solver.core.dynamics import Dynamics, compile_dynamics, dot, kernel
from pomdp_solver.core.linear import fixed_point
from pomdp_solver.errors import check_amounts
from pomdp_solver.model import POMDP
from pomdp_solver.policy import Policy


def evaluate(pomdp: POMDP, policy: Policy, *, precision: float = 1e-6) -> float:
    """Compute the discounted return of a policy's controller, without sampling.

    The controller starts in the node that the policy picks at the start belief, and follows observations.

    Parameters
    ----------
    pomdp : POMDP
        The model that the policy was solved for, or any other of its shape.
    policy : Policy
        It must have `successors`, as one from `solve` does.
    precision : float, default 1e-6
        The result lies at most this far below the exact value, if rounding allows.

    Returns
    -------
    float
        The expected discounted return from the start belief.

    Examples
    --------
    >>> ps.evaluate(tiger, ps.solve(tiger).policy)
    """
    policy.check_fits(pomdp)
    check_amounts(precision=precision)
    model = compile_dynamics(pomdp)
    alphas = evaluated(model, policy_controller(policy), precision, Budget(), persist=True).alphas
    return dot(alphas[best_node(policy.alphas, model.start)], model.start)


def sweep_tolerance(model: Dynamics, precision: float) -> float:
    """Give how little a sweep must move the values for them to be within `precision`."""
    return max(precision * (1 - model.discount) / 2, 1e-14 * np.abs(model.rewards).max(), 1e-100)


def evaluated(
    model: Dynamics, controller: Controller, precision: float, budget: Budget, *, persist: bool = False
) -> Controller:
    """Give the controller with alpha vectors that never exceed its value, however early the budget ends."""
    runs = edge_runs(model, controller)
    sweep = partial(_sweep, model, controller.actions, runs)
    cost = sweep_cost(model, runs)
    estimate = fixed_point(
        sweep, controller.alphas, sweep_tolerance(model, precision), budget, cost, persist=persist
    )
    alphas = estimate.copy()
    sweep(alphas, 1.0)
    # If a sweep lowers no value by more than d, all later sweeps lower none by more than d g / (1 - g).
    drop = max((estimate - alphas).max(), 0.0)
    alphas -= drop * model.discount / (1 - model.discount)
    return controller._replace(alphas=np.maximum(alphas, model.rewards.min() / (1 - model.discount)))


@kernel
def _sweep(model: Dynamics, actions: np.ndarray, runs: Runs, alphas: np.ndarray, reward_scale: float) -> None:
    """Sweep by Gauss-Seidel from the last node and deepest state back.

    Self-loops are solved, not iterated.
    """
    states = alphas.shape[1]
    onward, looping, future = np.empty(states), np.empty(states), np.empty(states)
    earned, carried = np.empty(states), np.empty(states)
    for node in range(len(actions) - 1, -1, -1):
        action, alpha = actions[node], alphas[node]
        onward[:] = 0.0
        looping[:] = 0.0
        for run in range(runs.first[node], runs.first[node + 1]):
            target, cumulative = runs.target[run], model.cumulative[action]
            first, end = runs.observations[run, 0], runs.observations[run, 1]
            if target == node:
                for state in range(runs.span[run, 0], runs.span[run, 1]):
                    looping[state] += cumulative[end, state] - cumulative[first, state]
            else:
                for state in range(runs.span[run, 0], runs.span[run, 1]):
                    onward[state] += (cumulative[end, state] - cumulative[first, state]) * alphas[
                        target, state
                    ]
        for state in range(states):
            stay = model.discount * model.stay[action, state]
            repeats = 1 / (1 - stay * looping[state])
            earned[state] = (reward_scale * model.rewards[action, state] + stay * onward[state]) * repeats
            carried[state] = model.discount * repeats
            future[state] = onward[state] + looping[state] * alpha[state]
        first_move, targets, probabilities = (
            model.first_move[action],
            model.move_target,
            model.move_probability,
        )
        for back in range(states):
            row = model.order[action, states - 1 - back]
            moved, move, end = 0.0, first_move[row], first_move[row + np.uint32(1)]
            while move < end:
                moved += probabilities[move] * future[targets[move]]
                move += np.uint32(1)
            alpha[row] = earned[row] + carried[row] * moved
            future[row] = onward[row] + looping[row] * alpha[row]
