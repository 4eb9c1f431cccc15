"""Prune: choose the best node for every edge, from as few nodes as are worth keeping."""

from __future__ import annotations

import numpy as np

from pomdp_solver.core.budget import Budget
from pomdp_solver.core.controller import Controller, best_node
from pomdp_solver.core.dynamics import Dynamics, kernel, observe
from pomdp_solver.core.scoring import Scoreboard, score, scoreboard

_SHORTLIST = 12
_EDGES_PER_CALL = 2000


def choose_successors(
    model: Dynamics,
    controller: Controller,
    flows: np.ndarray,
    entry: int,
    size: int,
    least_gain: float,
    budget: Budget,
) -> tuple[np.ndarray, float]:
    """Choose successors that use about `size` nodes. Also give the loss a node had to avert to stay."""
    nodes = len(flows)
    owners, observations = np.nonzero(flows)
    edges = np.column_stack([owners, observations])
    board = scoreboard(controller.alphas, nodes)
    shortlists = np.empty((len(edges), min(_SHORTLIST, nodes)), dtype=np.int64)
    heights = np.empty(shortlists.shape)
    for first in range(0, len(edges), _EDGES_PER_CALL):
        if budget.expired:
            return controller.successors, 0.0
        part = slice(first, first + _EDGES_PER_CALL)
        _shortlist(model, controller, board, edges[part], shortlists[part], heights[part])
    budget.work += len(edges) * (len(model.start) * (nodes / 4 + 20) + 10 * nodes)

    listed = np.argsort(shortlists.ravel(), kind="stable")
    first_listing = np.searchsorted(shortlists.ravel()[listed], np.arange(nodes + 1))
    alive = np.ones(nodes, dtype=np.bool_)
    owners, price = owners.copy(), least_gain
    spread = np.ptp(controller.alphas, axis=0).max()
    worst_losses = flows[owners, observations] * spread
    while True:
        _drop_cheap(
            shortlists,
            heights,
            worst_losses,
            owners,
            listed,
            first_listing,
            alive,
            entry,
            price,
            size if price > least_gain else 0,
        )
        if alive.sum() <= size or price > worst_losses.sum():
            break
        price *= 2
    available = alive[shortlists]
    chosen = shortlists[np.arange(len(edges)), available.argmax(axis=1)]
    successors = controller.successors.copy()
    successors[owners, observations] = chosen
    survivors, alphas = np.flatnonzero(alive), controller.alphas[alive]
    for node, observation in edges[~available.any(axis=1) & alive[owners]]:
        joint = controller.arrivals[node] * model.likelihood[controller.actions[node], observation]
        successors[node, observation] = survivors[best_node(alphas, joint)]
    return successors, price


@kernel
def _shortlist(
    model: Dynamics,
    controller: Controller,
    board: Scoreboard,
    edges: np.ndarray,
    shortlists: np.ndarray,
    heights: np.ndarray,
) -> None:
    """Fill in the best few nodes for each edge, best first, and their values there times the edge's flow."""
    belief = np.empty(len(model.start))
    nodes, last = len(controller.actions), shortlists.shape[1] - 1
    for edge in range(len(edges)):
        owner, observation = edges[edge, 0], edges[edge, 1]
        flow = observe(model, controller.arrivals[owner], controller.actions[owner], observation, belief)
        score(board, nodes, belief)
        best, height = shortlists[edge], heights[edge]
        height[:] = -np.inf
        for node in range(nodes):
            if board.scores[node] > height[last]:
                place = last
                while place > 0 and board.scores[node] > height[place - 1]:
                    best[place], height[place] = best[place - 1], height[place - 1]
                    place -= 1
                best[place], height[place] = node, board.scores[node]
        for place in range(last + 1):
            height[place] *= flow * board.unit


@kernel
def _drop_cheap(
    shortlists: np.ndarray,
    heights: np.ndarray,
    worst_losses: np.ndarray,
    owners: np.ndarray,
    listed: np.ndarray,
    first_listing: np.ndarray,
    alive: np.ndarray,
    entry: int,
    price: float,
    size: int,
) -> None:
    """Drop, newest first, each node whose edges lose under `price` by their next choice, down to `size`."""
    length, remaining = shortlists.shape[1], alive.sum()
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
                loss += heights[edge, place] - heights[edge, rival] if rival < length else worst_losses[edge]
            if loss >= price:
                break
        if loss < price:
            alive[node] = False
            remaining -= 1
