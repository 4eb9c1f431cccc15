"""The lower bound: the value of the best controller so far, by point-based policy iteration.

Each iteration adds nodes by backups, points every edge at its best node, prunes, and evaluates the result.
That replaces the rounds of backups in Improve, Algorithm 3 of Xu et al.
"""

import math
from typing import NamedTuple

import numpy as np

from pomdp_solver.controller import (
    Controller,
    best_node,
    blind_controller,
    edge_flows,
    policy_controller,
    sweep_tolerance,
    trim,
    with_occupancy,
    with_values,
)
from pomdp_solver.dynamics import AlphaTable, Dynamics, alpha_table, best_alpha, dot, kernel, observe, predict
from pomdp_solver.linear import Budget
from pomdp_solver.lower.backup import expand
from pomdp_solver.policy import Policy

_FIRST_SIZE = 16
_GROWTH = 1.1
_FILL = 0.6  # of max_vectors, which leaves room for the nodes that come back with their edges
_LEAST_BACKUPS = 32
_MOST_ENTRIES = 5_000_000  # in all the alpha vectors together
_MOST_SMOOTHING, _WARM_SMOOTHING, _LEAST_SMOOTHING = 1e-2, 1e-4, 1e-12  # see `_improve`
_TRIALS = 6  # at putting harmful edges back
_SHORTLIST = 12  # nodes that are ranked for each edge
_EDGES_PER_CALL = 2000  # between looks at the clock


class LowerBound:
    def __init__(
        self,
        model: Dynamics,
        warm_start: Policy | None,
        precision: float,
        max_vectors: int | None,
        seed: int,
        budget: Budget,
    ) -> None:
        self._model = model
        self._budget = budget
        self._rng = np.random.default_rng(seed)
        self._precision = precision / 20
        self._least_gain = sweep_tolerance(model, self._precision)
        self._max_vectors = max_vectors or _MOST_ENTRIES // max(model.likelihood.shape[1:])
        self._most_size = min(self._max_vectors, max(_FILL * self._max_vectors, _FIRST_SIZE))
        self._smoothing = _MOST_SMOOTHING if warm_start is None else _WARM_SMOOTHING
        first = blind_controller(model) if warm_start is None else policy_controller(warm_start)
        self.best = with_values(model, first, self._precision, budget)
        self._current: Controller | None = None
        self._size = float(max(_FIRST_SIZE, len(first.actions)))

    @property
    def value(self) -> float:
        return self._value_of(self.best)

    def step(self, q_upper: np.ndarray, guide: tuple[np.ndarray, np.ndarray] | None = None) -> None:
        """Expand, improve and evaluate. The search goes on from the result even if it is not the best.

        guide: beliefs and actions from the upper bound, whose nodes then compete with the present ones.
        """
        model = self._model
        budget = self._budget
        current = self._current = self._current or self._entered_at_best_node(self.best)
        if guide is not None:
            rival = with_values(model, _controller_on(model, *guide, budget), self._precision, budget)
            rival = self._entered_at_best_node(rival)
            if self._value_of(rival) > self.value + self._precision:
                self._current = rival
                self._size = max(self._size, len(rival.actions))
            rival = rival._replace(successors=rival.successors + len(current.actions))
            current = Controller(*map(np.concatenate, zip(current, rival, strict=True)))
        room = 2 * len(current.actions) + _FIRST_SIZE
        self._size = min(min(self._size, room) * _GROWTH + 2, self._most_size)
        backups = max(_LEAST_BACKUPS, int(self._size))
        grown = expand(model, current, q_upper, backups, self._least_gain, self._rng, budget)
        rewired = _improve(model, grown, max(int(self._size), 1), self._smoothing, self._least_gain, budget)
        if rewired is None:
            self._smoothing = min(max(10 * self._smoothing, _WARM_SMOOTHING), _MOST_SMOOTHING)
            return
        self._smoothing = max(0.4 * self._smoothing, _LEAST_SMOOTHING)
        self._current = with_values(model, rewired, self._precision, budget)
        excess = len(rewired.actions) / self._max_vectors
        if excess > 1:
            self._size /= excess * _GROWTH**2
        elif self._value_of(self._current) > self.value:
            self.best = self._current

    def _value_of(self, controller: Controller) -> float:
        return dot(controller.alphas[best_node(controller.alphas, self._model.start)], self._model.start)

    def _entered_at_best_node(self, controller: Controller) -> Controller:
        """Swap the best node at the start belief into place 0, and find the occupancy from there."""
        order = np.arange(len(controller.actions))
        entry = best_node(controller.alphas, self._model.start)
        order[[0, entry]] = entry, 0
        swapped = Controller(*(part[order] for part in controller))
        swapped = swapped._replace(successors=order[swapped.successors])
        return with_occupancy(self._model, swapped, self._budget)


def _improve(
    model: Dynamics, controller: Controller, size: int, smoothing: float, least_gain: float, budget: Budget
) -> Controller | None:
    """A rewired controller of about `size` nodes, still to be evaluated. None if no safe one was found.

    A changed edge also changes the beliefs that reach it: one that closes a loop may be good once and bad
    when repeated. The change in value is exactly the sum of the edges' gains under the *new* occupancy,
    so that sum tells which edges to put back.

    smoothing: the share of each node's belief that is spread over all states while choosing. Among nearly
    equal nodes it favours one that recovers from being wrong, so that fewer edges have to be put back.
    """
    flows = edge_flows(model, controller)
    entry = best_node(controller.alphas, model.start)
    spread = smoothing * controller.arrivals.mean(axis=1, keepdims=True)
    smoothed = controller._replace(arrivals=controller.arrivals + spread)
    successors, price = _prune(model, smoothed, flows, entry, size, least_gain, budget)
    expected_gains = _gains(model, controller, successors)
    for _ in range(_TRIALS):
        if budget.expired:
            break
        trial, kept = trim(model, controller._replace(successors=successors), flows, entry)
        trial = with_occupancy(model, trial, budget)
        arrivals = np.zeros_like(controller.arrivals)
        arrivals[kept] = trial.arrivals
        successors[kept] = kept[trial.successors]
        gains = _gains(model, controller._replace(arrivals=arrivals), successors)
        harmful = gains < 2 * np.minimum(expected_gains, 0) - price / 10
        if gains.sum() > 0 or not harmful.any():
            return trim(model, trial, edge_flows(model, trial), 0)[0]
        successors[harmful] = controller.successors[harmful]
        flows = np.maximum(flows, harmful * least_gain)
    return None


@kernel
def _gains(model: Dynamics, controller: Controller, successors: np.ndarray) -> np.ndarray:
    """What each edge's flow gains by going to `successors` instead, as (nodes, observations)."""
    gains = np.zeros(successors.shape)
    for node in range(len(gains)):
        for observation in range(successors.shape[1]):
            old, new = controller.successors[node, observation], successors[node, observation]
            if old != new:
                likelihood = model.likelihood[controller.actions[node], observation]
                gain = 0.0
                for state in range(len(likelihood)):
                    joint = controller.arrivals[node, state] * likelihood[state]
                    gain += joint * (controller.alphas[new, state] - controller.alphas[old, state])
                gains[node, observation] = gain
    return gains


class _Shortlists(NamedTuple):
    """The best few nodes for each edge that has any flow."""

    owners: np.ndarray  # [edge], the node that it leaves
    observations: np.ndarray  # [edge]
    nodes: np.ndarray  # [edge, place], best first
    values: np.ndarray  # [edge, place], at the edge's belief, times its flow
    worst_losses: np.ndarray  # [edge], if all of them are dropped


def _prune(
    model: Dynamics,
    controller: Controller,
    flows: np.ndarray,
    entry: int,
    size: int,
    least_gain: float,
    budget: Budget,
) -> tuple[np.ndarray, float]:
    """Successors that use about `size` nodes, and the price: the loss that a node had to avert to stay."""
    nodes = len(flows)
    owners, observations = np.nonzero(flows)
    edges = len(owners)
    ranked = np.empty((edges, min(_SHORTLIST, nodes)), dtype=np.int64)
    worst_losses = flows[owners, observations] * np.ptp(controller.alphas, axis=0).max()
    lists = _Shortlists(owners.copy(), observations.copy(), ranked, np.empty(ranked.shape), worst_losses)
    table = alpha_table(controller.alphas, nodes)
    for first in range(0, edges, _EDGES_PER_CALL):
        if budget.expired:
            return controller.successors, 0.0
        _fill_shortlists(model, controller, table, lists, first)
    budget.work += edges * (len(model.start) * (nodes / 4 + 20) + 10 * nodes)

    # The places at which each node is listed, as compressed rows.
    listed = np.argsort(ranked.ravel(), kind="stable")
    first_listing = np.searchsorted(ranked.ravel()[listed], np.arange(nodes + 1))
    alive = np.ones(nodes, dtype=np.bool_)
    price = least_gain
    while True:
        _drop_cheap(lists, listed, first_listing, alive, entry, price, size if price > least_gain else 0)
        if alive.sum() <= size or price > worst_losses.sum():
            break
        price *= 2
    available = alive[ranked]
    successors = controller.successors.copy()
    successors[owners, observations] = ranked[np.arange(edges), available.argmax(axis=1)]
    # An edge whose whole shortlist was dropped searches all that are left.
    survivors = np.flatnonzero(alive)
    alphas = controller.alphas[alive]
    stranded = ~available.any(axis=1) & alive[owners]
    for node, observation in zip(owners[stranded], observations[stranded], strict=True):
        joint = controller.arrivals[node] * model.likelihood[controller.actions[node], observation]
        successors[node, observation] = survivors[best_node(alphas, joint)]
    return successors, price


@kernel
def _fill_shortlists(
    model: Dynamics, controller: Controller, table: AlphaTable, lists: _Shortlists, first: int
) -> None:
    belief = np.empty(len(model.start))
    nodes = len(controller.actions)
    last = lists.nodes.shape[1] - 1
    for edge in range(first, min(first + _EDGES_PER_CALL, len(lists.owners))):
        owner, observation = lists.owners[edge], lists.observations[edge]
        flow = observe(model, controller.arrivals[owner], controller.actions[owner], observation, belief)
        best_alpha(table, nodes, belief)
        best, value = lists.nodes[edge], lists.values[edge]
        value[:] = -np.inf
        for node in range(nodes):
            if table.scores[node] > value[last]:
                place = last
                while place > 0 and table.scores[node] > value[place - 1]:
                    best[place], value[place] = best[place - 1], value[place - 1]
                    place -= 1
                best[place], value[place] = node, table.scores[node]
        for place in range(last + 1):
            value[place] *= flow * table.unit


@kernel
def _drop_cheap(
    lists: _Shortlists,
    listed: np.ndarray,
    first_listing: np.ndarray,
    alive: np.ndarray,
    entry: int,
    price: float,
    size: int,
) -> None:
    """Drop, newest first, each node whose edges lose under `price` by their next choice, down to `size`."""
    owners, _, shortlists, values, worst_losses = lists
    length = shortlists.shape[1]
    remaining = alive.sum()
    for node in range(len(alive) - 1, -1, -1):
        if not alive[node] or node == entry or remaining <= size:
            continue
        loss = 0.0
        for listing in listed[first_listing[node] : first_listing[node + 1]]:
            edge, place = divmod(listing, length)
            rival = 0
            while rival < length and (rival == place or not alive[shortlists[edge, rival]]):
                rival += 1
            if alive[owners[edge]] and rival > place:
                loss += values[edge, place] - values[edge, rival] if rival < length else worst_losses[edge]
            if loss >= price:
                break
        if loss < price:
            alive[node] = False
            remaining -= 1


def _controller_on(model: Dynamics, beliefs: np.ndarray, actions: np.ndarray, budget: Budget) -> Controller:
    """A controller with a node for each belief, still to be evaluated.

    Acting as the upper bound would is the way out when no small change improves the policy.
    """
    successors = np.empty((len(beliefs), model.likelihood.shape[1]), dtype=np.int64)
    _link(model, alpha_table(np.sqrt(beliefs), len(beliefs)), beliefs, actions, successors)
    budget.work += successors.size * beliefs.shape[1] * (len(beliefs) / 4 + 40)
    return Controller(actions, successors, np.zeros_like(beliefs), np.zeros_like(beliefs))


@kernel
def _link(
    model: Dynamics, roots: AlphaTable, beliefs: np.ndarray, actions: np.ndarray, successors: np.ndarray
) -> None:
    """Link each edge to the nearest belief by Hellinger distance: the largest product of square roots."""
    predicted, posterior = np.empty(len(model.start)), np.empty(len(model.start))
    for node in range(len(beliefs)):
        predict(model, beliefs[node], actions[node], predicted)
        for observation in range(successors.shape[1]):
            observe(model, predicted, actions[node], observation, posterior)
            for state in range(len(posterior)):
                posterior[state] = math.sqrt(posterior[state])
            successors[node, observation] = best_alpha(roots, len(beliefs), posterior)
