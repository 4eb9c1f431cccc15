"""A finite-state controller: the alpha vectors, seen as the nodes of a graph."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pomdp_solver.core.dynamics import Dynamics, dot, kernel
from pomdp_solver.errors import POMDPError
from pomdp_solver.policy import Policy

NEGLIGIBLE = 1e-7  # an observation with less probability than this is not planned for


class Controller(NamedTuple):
    actions: np.ndarray  # [node]
    successors: np.ndarray  # [node, observation]
    alphas: np.ndarray  # [node, state], the value of starting in that node and state
    arrivals: np.ndarray  # [node, state], the discounted number of steps from that node into that state


def blind_controller(model: Dynamics) -> Controller:
    """Make a controller with one node for each action, which repeats it for ever."""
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


def side_by_side(first: Controller, second: Controller) -> Controller:
    second = second._replace(successors=second.successors + len(first.actions))
    return Controller(*map(np.concatenate, zip(first, second, strict=True)))


class Runs(NamedTuple):
    """Each node's edges, with neighbouring observations that lead to one node taken together."""

    first: np.ndarray  # [node + 1], where its runs start in the next three
    target: np.ndarray
    observations: np.ndarray  # [run, 2], a range
    span: np.ndarray  # [run, 2], the range of states outside which none of them is seen


def edge_runs(model: Dynamics, controller: Controller) -> Runs:
    successors = controller.successors
    starts = np.flatnonzero(np.diff(successors, axis=1, prepend=-1))
    nodes, observations = np.divmod(starts, successors.shape[1])
    spans = model.span[controller.actions].reshape(-1, 2)
    ends = observations + np.diff(starts, append=successors.size)
    return Runs(
        np.searchsorted(nodes, np.arange(len(successors) + 1)),
        successors.ravel()[starts],
        np.column_stack([observations, ends]),
        np.column_stack([np.minimum.reduceat(spans[:, 0], starts), np.maximum.reduceat(spans[:, 1], starts)]),
    )


def sweep_cost(model: Dynamics, runs: Runs) -> float:
    """Give the work of passing once through every node."""
    per_node = 20 * len(model.move_target) / len(model.rewards) + 60 * len(model.start) + 500
    return (len(runs.first) - 1) * per_node + 5 * int(np.diff(runs.span.astype(int)).sum())


@kernel
def best_node(alphas: np.ndarray, belief: np.ndarray) -> int:
    best, height = 0, -np.inf
    for node in range(len(alphas)):
        value = dot(alphas[node], belief)
        if value > height:
            best, height = node, value
    return best


@kernel
def edge_flows(model: Dynamics, controller: Controller) -> np.ndarray:
    """Give how often each edge is taken, discounted, as (nodes, observations). Negligible is 0."""
    flows = np.zeros(controller.successors.shape)
    for node in range(len(flows)):
        floor = NEGLIGIBLE * controller.arrivals[node].sum()
        for observation in range(controller.successors.shape[1]):
            flow = dot(controller.arrivals[node], model.likelihood[controller.actions[node], observation])
            flows[node, observation] = flow if flow > floor else 0.0
    return flows


@kernel
def default_successors(model: Dynamics, alphas: np.ndarray) -> np.ndarray:
    """Give the best node after each action and observation alone, for edges with no belief."""
    actions, observations, _ = model.likelihood.shape
    defaults = np.zeros((actions, observations), dtype=np.int64)
    for action in range(actions):
        for observation in range(observations):
            defaults[action, observation] = best_node(alphas, model.likelihood[action, observation])
    return defaults


def trim(
    model: Dynamics, controller: Controller, flows: np.ndarray, entry: int
) -> tuple[Controller, np.ndarray]:
    """Keep what flow reaches from `entry`, which becomes node 0. Also give each node's old index."""
    kept = _flow_order(controller.successors, flows, entry)
    renumbered = np.full(len(flows), -1)
    renumbered[kept] = np.arange(len(kept))
    actions, alphas = controller.actions[kept], controller.alphas[kept]
    successors = renumbered[controller.successors[kept]]
    successors = np.where(successors < 0, default_successors(model, alphas)[actions], successors)
    return Controller(actions, successors, alphas, controller.arrivals[kept]), kept


@kernel
def _flow_order(successors: np.ndarray, flows: np.ndarray, entry: int) -> np.ndarray:
    """Order the reachable nodes so that little flow runs backwards.

    A sweep then carries values a long way.
    """
    nodes, observations = successors.shape
    inflow = np.zeros(nodes)
    for node in range(nodes):
        for observation in range(observations):
            if successors[node, observation] != node:
                inflow[successors[node, observation]] += flows[node, observation]
    explained = np.zeros(nodes)  # the share of a node's inflow that comes from placed nodes
    order = np.empty(nodes, dtype=np.int64)
    node, placed = entry, 0
    while True:
        order[placed] = node
        placed += 1
        explained[node] = -np.inf
        for observation in range(observations):
            target = successors[node, observation]
            if flows[node, observation] > 0 and target != node:
                explained[target] += flows[node, observation] / inflow[target]
        node = int(explained.argmax())
        if explained[node] <= 0:
            return order[:placed]
