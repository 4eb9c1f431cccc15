"""A finite-state controller: the alpha vectors, seen as the nodes of a graph.

Node n takes the action a, and goes to next(n, o) after the observation o. Its values solve the linear system

    alpha_n(s) = r(s, a) + discount * sum over s', o of T(s' | s, a) Z(o | s', a) alpha_next(n, o)(s'),

and its discounted occupancy solves the transposed one.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from pomdp_solver.dynamics import Dynamics, compile_dynamics, dot, kernel
from pomdp_solver.linear import Budget, fixed_point
from pomdp_solver.model import POMDP, POMDPError, check_amounts
from pomdp_solver.policy import Policy

NEGLIGIBLE = 1e-7  # an observation with less probability than this is not planned for
_OCCUPANCY_TOLERANCE = 1e-2  # occupancy only steers the search, so no bound depends on this


class Controller(NamedTuple):
    actions: np.ndarray  # [node]
    successors: np.ndarray  # [node, observation]
    alphas: np.ndarray  # [node, state], the value of starting in that node and state
    arrivals: np.ndarray  # [node, state], the discounted number of steps from that node into that state


def blind_controller(model: Dynamics) -> Controller:
    """The blind policies: a node for each action, which repeats it for ever."""
    actions, observations, states = model.likelihood.shape
    loops = np.repeat(np.arange(actions)[:, None], observations, axis=1)
    return Controller(np.arange(actions), loops, np.zeros((actions, states)), np.zeros((actions, states)))


def policy_controller(policy: Policy) -> Controller:
    if policy.successors is None:
        raise POMDPError(
            "This policy has no successors, so it is no controller. Keep the successors that `solve` gave. "
            "Without them, only `simulate` can value it."
        )
    return Controller(policy.actions, policy.successors, policy.alphas, np.zeros_like(policy.alphas))


class _Runs(NamedTuple):
    """Each node's edges, with neighbouring observations that lead to one node taken together."""

    first: np.ndarray  # [node + 1], where its runs start in the next three
    target: np.ndarray
    observations: np.ndarray  # [run, 2], a range
    span: np.ndarray  # [run, 2], the range of states outside which none of them is seen
    work: float  # of one sweep


def _edge_runs(model: Dynamics, controller: Controller) -> _Runs:
    successors = controller.successors
    starts = np.flatnonzero(np.diff(successors, axis=1, prepend=-1))
    nodes, observations = np.divmod(starts, successors.shape[1])
    spans = model.span[controller.actions].reshape(-1, 2)
    ends = observations + np.diff(starts, append=successors.size)
    low = np.minimum.reduceat(spans[:, 0], starts)
    high = np.maximum.reduceat(spans[:, 1], starts)
    # In the units of `Budget.work`.
    per_node = 20 * len(model.move_target) / len(model.rewards) + 60 * len(model.start) + 500
    return _Runs(
        np.searchsorted(nodes, np.arange(len(successors) + 1)),
        successors.ravel()[starts],
        np.column_stack([observations, ends]),
        np.column_stack([low, high]),
        len(successors) * per_node + 5 * (int(high.sum()) - int(low.sum())),
    )


@kernel
def best_node(alphas: np.ndarray, belief: np.ndarray) -> int:
    best, highest = 0, -np.inf
    for node in range(len(alphas)):
        value = dot(alphas[node], belief)
        if value > highest:
            best, highest = node, value
    return best


@kernel
def edge_flows(model: Dynamics, controller: Controller) -> np.ndarray:
    """How often each edge is taken, discounted, as (nodes, observations). Negligible is 0."""
    flows = np.zeros(controller.successors.shape)
    for node in range(len(flows)):
        floor = NEGLIGIBLE * controller.arrivals[node].sum()
        for observation in range(controller.successors.shape[1]):
            flow = dot(controller.arrivals[node], model.likelihood[controller.actions[node], observation])
            flows[node, observation] = flow if flow > floor else 0.0
    return flows


@kernel
def default_successors(model: Dynamics, alphas: np.ndarray) -> np.ndarray:
    """The best node after each action and observation alone, for edges with no belief."""
    actions, observations, _ = model.likelihood.shape
    defaults = np.zeros((actions, observations), dtype=np.int64)
    for action in range(actions):
        for observation in range(observations):
            defaults[action, observation] = best_node(alphas, model.likelihood[action, observation])
    return defaults


def trim(
    model: Dynamics, controller: Controller, flows: np.ndarray, entry: int
) -> tuple[Controller, np.ndarray]:
    """The part that flow reaches from `entry`, which becomes node 0, and each node's old index."""
    kept = _flow_order(controller.successors, flows, entry)
    renumbered = np.full(len(flows), -1)
    renumbered[kept] = np.arange(len(kept))
    actions, alphas = controller.actions[kept], controller.alphas[kept]
    successors = renumbered[controller.successors[kept]]
    successors = np.where(successors < 0, default_successors(model, alphas)[actions], successors)
    return Controller(actions, successors, alphas, controller.arrivals[kept]), kept


@kernel
def _flow_order(successors: np.ndarray, flows: np.ndarray, entry: int) -> np.ndarray:
    """Order the reachable nodes so that little flow runs backwards, and a sweep carries values far."""
    nodes, observations = successors.shape
    inflow = np.zeros(nodes)
    for node in range(nodes):
        for observation in range(observations):
            if successors[node, observation] != node:
                inflow[successors[node, observation]] += flows[node, observation]
    explained = np.zeros(nodes)  # the share of a node's inflow that comes from placed nodes
    order = np.empty(nodes, dtype=np.int64)
    node = entry
    for placed in range(nodes):
        order[placed] = node
        explained[node] = -np.inf
        for observation in range(observations):
            target = successors[node, observation]
            if flows[node, observation] > 0 and target != node:
                explained[target] += flows[node, observation] / inflow[target]
        node = int(explained.argmax())
        if explained[node] <= 0:
            break
    return order[: placed + 1]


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
    >>> steady = ps.POMDP([[[1]]], [[[1]]], rewards=[[1]], discount=0.5, start=[1])
    >>> round(ps.evaluate(steady, ps.solve(steady).policy), 3)
    2.0
    """
    policy.check_fits(pomdp)
    check_amounts(precision=precision)
    model = compile_dynamics(pomdp)
    alphas = with_values(model, policy_controller(policy), precision, Budget(), persist=True).alphas
    return dot(alphas[best_node(policy.alphas, model.start)], model.start)


def sweep_tolerance(model: Dynamics, precision: float) -> float:
    """The Bellman residual at which the values are within `precision`."""
    return max(precision * (1 - model.discount) / 2, 1e-14 * np.abs(model.rewards).max(), 1e-100)


def with_values(
    model: Dynamics, controller: Controller, precision: float, budget: Budget, *, persist: bool = False
) -> Controller:
    """Policy evaluation. The alpha vectors never exceed the true values, however early the budget ends."""
    runs = _edge_runs(model, controller)
    sweep = partial(_value_sweep, model, controller.actions, runs)
    tolerance = sweep_tolerance(model, precision)
    estimate = fixed_point(sweep, controller.alphas, tolerance, budget, runs.work, persist=persist)
    alphas = estimate.copy()
    sweep(alphas, 1.0)
    # If a sweep lowers no value by more than d, all later sweeps lower none by more than d g / (1 - g).
    drop = max((estimate - alphas).max(), 0.0)
    alphas -= drop * model.discount / (1 - model.discount)
    return controller._replace(alphas=np.maximum(alphas, model.rewards.min() / (1 - model.discount)))


@kernel
def _value_sweep(
    model: Dynamics, actions: np.ndarray, runs: _Runs, alphas: np.ndarray, reward_scale: float
) -> None:
    """One Gauss-Seidel sweep, from the last node and deepest state back. Self-loops are solved exactly."""
    states = alphas.shape[1]
    onward, looping, future = np.empty(states), np.empty(states), np.empty(states)
    earned, carried = np.empty(states), np.empty(states)
    targets, probabilities = model.move_target, model.move_probability
    for node in range(len(actions) - 1, -1, -1):
        action = actions[node]
        alpha = alphas[node]
        onward[:] = 0.0
        looping[:] = 0.0
        for run in range(runs.first[node], runs.first[node + 1]):
            target = runs.target[run]
            cumulative = model.cumulative[action]
            first, end = runs.observations[run, 0], runs.observations[run, 1]
            if target == node:
                for state in range(runs.span[run, 0], runs.span[run, 1]):
                    looping[state] += cumulative[end, state] - cumulative[first, state]
            else:
                for state in range(runs.span[run, 0], runs.span[run, 1]):
                    chance = cumulative[end, state] - cumulative[first, state]
                    onward[state] += chance * alphas[target, state]
        for state in range(states):
            stay = model.discount * model.stay[action, state]
            repeats = 1 / (1 - stay * looping[state])
            earned[state] = (reward_scale * model.rewards[action, state] + stay * onward[state]) * repeats
            carried[state] = model.discount * repeats
            future[state] = onward[state] + looping[state] * alpha[state]
        first_move = model.first_move[action]
        for back in range(states):
            row = model.order[action, states - 1 - back]
            moved = 0.0
            move, end = first_move[row], first_move[row + np.uint32(1)]
            while move < end:
                moved += probabilities[move] * future[targets[move]]
                move += np.uint32(1)
            alpha[row] = earned[row] + carried[row] * moved
            future[row] = onward[row] + looping[row] * alpha[row]


def with_occupancy(model: Dynamics, controller: Controller, budget: Budget) -> Controller:
    """Fill in the `arrivals` from node 0 at the start belief: the beliefs at which it has to be good."""
    runs = _edge_runs(model, controller)
    arrivals = np.empty_like(controller.alphas)
    sweep = partial(_occupancy_sweep, model, controller.actions, runs, arrivals)
    guess = np.zeros_like(arrivals)
    _backflow(model, controller, guess)
    guess[0] += model.start
    entering = fixed_point(sweep, guess, _OCCUPANCY_TOLERANCE, budget, runs.work)
    np.maximum(entering, 0.0, out=entering)
    sweep(entering, 1.0)
    sweep(entering, 1.0)
    return controller._replace(arrivals=arrivals)


@kernel
def _occupancy_sweep(
    model: Dynamics,
    actions: np.ndarray,
    runs: _Runs,
    arrivals: np.ndarray,
    entering: np.ndarray,
    start_scale: float,
) -> None:
    """Push the mass `entering` each node through the later nodes, and leave there what flows backwards."""
    states = entering.shape[1]
    looping, looped, repeats = np.empty(states), np.empty(states), np.empty(states)
    targets, probabilities = model.move_target, model.move_probability
    for node in range(len(actions)):
        action = actions[node]
        arrived = arrivals[node]
        entered = entering[node]
        stay = model.stay[action]
        first_move = model.first_move[action]
        cumulative = model.cumulative[action]
        arrived[:] = 0.0
        looping[:] = 0.0
        for run in range(runs.first[node], runs.first[node + 1]):
            if runs.target[run] == node:
                first, end = runs.observations[run, 0], runs.observations[run, 1]
                for state in range(runs.span[run, 0], runs.span[run, 1]):
                    looping[state] += cumulative[end, state] - cumulative[first, state]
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
            target = runs.target[run]
            first, end = runs.observations[run, 0], runs.observations[run, 1]
            if target != node:
                for state in range(runs.span[run, 0], runs.span[run, 1]):
                    chance = cumulative[end, state] - cumulative[first, state]
                    entering[target, state] += chance * arrived[state]
    for state in range(states):
        entering[0, state] += start_scale * model.start[state]


@kernel
def _backflow(model: Dynamics, controller: Controller, entering: np.ndarray) -> None:
    """Add what the present arrivals send to earlier nodes."""
    for node in range(len(entering)):
        action = controller.actions[node]
        arrived = controller.arrivals[node]
        for observation in range(controller.successors.shape[1]):
            target = controller.successors[node, observation]
            if target < node:
                for state in range(model.span[action, observation, 0], model.span[action, observation, 1]):
                    entering[target, state] += model.likelihood[action, observation, state] * arrived[state]
