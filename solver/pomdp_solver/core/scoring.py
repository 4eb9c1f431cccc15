"""Comparing every alpha vector at a belief, which is where a solve spends most of its time."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pomdp_solver.core.dynamics import kernel

_IGNORED_PROBABILITY = 1e-6


class Scoreboard(NamedTuple):
    """Alpha vectors in single precision, less what they share. It picks vectors; no value comes from it."""

    table: np.ndarray  # [state, node]: (alpha - baseline) / unit
    baseline: np.ndarray  # [state]
    unit: float
    scores: np.ndarray  # [node], the result of `score`
    support: np.ndarray  # [state + 4], scratch
    weights: np.ndarray  # [state + 4], scratch


def scoreboard(alphas: np.ndarray, capacity: int) -> Scoreboard:
    nodes, states = alphas.shape
    baseline = alphas.max(axis=0)
    unit = float(np.abs(alphas).max()) or 1.0
    table = np.zeros((states, capacity + 64), dtype=np.float32)
    table[:, :nodes] = ((alphas - baseline) / unit).T
    scratch = np.zeros(states + 4, dtype=np.uint32), np.zeros(states + 4, dtype=np.float32)
    return Scoreboard(table, baseline, unit, np.zeros(capacity + 64, dtype=np.float32), *scratch)


@kernel
def post(board: Scoreboard, node: int, alpha: np.ndarray) -> None:
    for state in range(len(alpha)):
        board.table[state, node] = (alpha[state] - board.baseline[state]) / board.unit


@kernel
def score(board: Scoreboard, nodes: int, belief: np.ndarray) -> int:
    """Fill `board.scores` for the first `nodes` vectors, and return the best of them."""
    support, weights, scores, table = board.support, board.weights, board.scores, board.table
    size = 0
    for state in range(len(belief)):
        support[size], weights[size] = state, belief[state]
        size += belief[state] > _IGNORED_PROBABILITY
    weights[size : size + 4] = 0.0
    padded = (nodes + 63) // 64 * 64  # whole vector registers, so that no scalar loop is left over
    scores[:padded] = 0.0
    for at in range(0, size, 4):
        s0, s1, s2, s3 = support[at], support[at + 1], support[at + 2], support[at + 3]
        w0, w1, w2, w3 = weights[at], weights[at + 1], weights[at + 2], weights[at + 3]
        for node in range(padded):
            scores[node] += (
                w0 * table[s0, node] + w1 * table[s1, node] + w2 * table[s2, node] + w3 * table[s3, node]
            )
    best, highest = 0, scores[0]
    for node in range(nodes):
        if scores[node] > highest:
            best, highest = node, scores[node]
    return best
