"""Choosing the beliefs that would tighten the upper bound most."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from pomdp_solver.core.budget import Budget
from pomdp_solver.core.dynamics import dot, kernel
from pomdp_solver.core.scoring import Scoreboard, score, scoreboard
from pomdp_solver.upper.branches import Branches

_CANDIDATES_PER_POINT = 16
_MOST_CANDIDATE_ENTRIES = 4_000_000


def new_points(
    points: np.ndarray,
    branches: Branches,
    visits: np.ndarray,
    alphas: np.ndarray,
    count: int,
    gap_per_step: float,
    budget: Budget,
) -> np.ndarray:
    """Give up to `count` posteriors that are not yet among `points`, the most valuable first.

    The relaxed agent gains by being told which point of a mix it is at. The lower bound `alphas` prices that
    gain; as it can be blind away from its own beliefs, any mixed branch is also charged a step's gap.
    """
    states = points.shape[1]
    everything = sparse.vstack([sparse.eye_array(states), sparse.csr_array(points)], format="csr")
    mixes = sparse.csr_array(
        (branches.weight, branches.point, branches.first), shape=(len(branches.pair), everything.shape[0])
    )
    largest = np.maximum.reduceat(branches.weight, branches.first[:-1].astype(np.int64))
    mixed_flow = visits[branches.pair] * (mixes.sum(axis=1) - largest)
    limit = min(_CANDIDATES_PER_POINT * count, 1 + _MOST_CANDIDATE_ENTRIES // states)
    rows = np.argsort(-mixed_flow, kind="stable")[:limit]
    rows = rows[mixed_flow[rows] > 1e-12]
    mixes = mixes[rows]
    probabilities = mixes.sum(axis=1)
    beliefs = (mixes @ everything).toarray() / probabilities[:, None]

    board = scoreboard(alphas, len(alphas))
    told = mixes @ np.concatenate([alphas.max(axis=0), _heights(board, alphas, points)])
    leaks = visits[branches.pair[rows]] * (told - probabilities * _heights(board, alphas, beliefs))
    budget.work += (len(rows) + len(points)) * states * (len(alphas) / 4 + 200) + 300 * len(mixed_flow)
    return _best_unseen(points, beliefs, np.maximum(leaks, 0) + gap_per_step * mixed_flow[rows], count)


def _best_unseen(points: np.ndarray, beliefs: np.ndarray, worth: np.ndarray, count: int) -> np.ndarray:
    """Give the most valuable beliefs that are not among the points.

    Equal ones pool their worth in the first.
    """
    rounded = (np.concatenate([points, beliefs]) + 1e-10).astype(np.float32)
    keys = rounded.view(np.dtype((np.void, rounded[0].nbytes))).ravel()
    _, first, group = np.unique(keys, return_index=True, return_inverse=True)
    pooled = np.bincount(group[len(points) :], worth, minlength=len(first))
    ranked = first[np.argsort(-pooled, kind="stable")] - len(points)
    return beliefs[ranked[ranked >= 0][:count]]


@kernel
def _heights(board: Scoreboard, alphas: np.ndarray, beliefs: np.ndarray) -> np.ndarray:
    heights = np.empty(len(beliefs))
    for index in range(len(beliefs)):
        heights[index] = dot(alphas[score(board, len(alphas), beliefs[index])], beliefs[index])
    return heights
