"""The upper bound: the value of a relaxed problem, tightened by adding the beliefs where it is loosest."""

import numpy as np
from scipy import sparse

from pomdp_solver.controller import sweep_tolerance
from pomdp_solver.dynamics import AlphaTable, Dynamics, alpha_table, best_alpha, dot, kernel
from pomdp_solver.linear import Budget
from pomdp_solver.upper.relaxation import (
    MOST_ENTRIES,
    Branches,
    bellman_step,
    corner_branches,
    interpolated,
    joined,
    pair_visits,
    replaced,
    solve_relaxation,
)

_GROWTH = 0.3  # of the points, in a step
_LEAST_NEW_POINTS = 8
_LEAST_VISITS = 1e-9
_STEP_WORK = 5_000_000  # the overhead of a step
_CANDIDATES_PER_POINT = 16
_MOST_CANDIDATE_ENTRIES = 4_000_000


class UpperBound:
    def __init__(self, model: Dynamics, precision: float, budget: Budget) -> None:
        self._model = model
        self._budget = budget
        self._precision = precision / 20
        self._actions, self._states = model.rewards.shape
        self._points = np.empty((0, self._states))  # those after the corners; the start belief is the first
        self._rewards = model.rewards.T.copy()
        self._q_upper = np.full(self._rewards.shape, model.rewards.max() / (1 - model.discount))
        self._tie = 0.0  # values closer than this count as equal
        self._branches = corner_branches(model)
        self._solve(self._precision)

    @property
    def value(self) -> float:
        if len(self._points):
            return float(self._q_upper[self._states].max())
        return float(_mixed(self._model.start[None], self._q_upper).max())

    @property
    def corner_q_upper(self) -> np.ndarray:
        """[action, state]: at any belief, an action is worth at most the belief's mix of these."""
        return self._q_upper[: self._states].T.copy()

    @property
    def has_points(self) -> bool:
        return len(self._points) > 1

    @property
    def is_full(self) -> bool:
        return len(self._branches.point) + self._points.size > MOST_ENTRIES

    def step(self, alphas: np.ndarray, gap: float) -> None:
        """Add points, and then let the branches that matter use them. `alphas` is the lower bound."""
        self._budget.work += _STEP_WORK
        precision = max(self._precision, gap / 1000)
        gap_per_step = gap * (1 - self._model.discount)
        self._tie = gap_per_step / 100
        if not len(self._points):
            self._add(self._model.start[None], precision)
            return
        visits = self._visits()
        count = _LEAST_NEW_POINTS + int(_GROWTH * len(self._points))
        fresh = _new_points(self._points, self._branches, visits, alphas, count, gap_per_step, self._budget)
        self._add(fresh, precision)
        self._renew(np.flatnonzero(visits > _LEAST_VISITS))
        self._solve(precision)

    def most_visited(self, size: int) -> tuple[np.ndarray, np.ndarray]:
        """The `size` beliefs that the relaxed agent visits most, the start first, and its actions."""
        visits = self._visits().reshape(self._rewards.shape)
        totals = visits.sum(axis=1)
        totals[self._states] = np.inf
        ranked = np.argsort(-totals, kind="stable")[:size]
        ranked = ranked[totals[ranked] > 0]
        beliefs = (ranked[:, None] == np.arange(self._states)).astype(float)
        inner = ranked >= self._states
        beliefs[inner] = self._points[ranked[inner] - self._states]
        return beliefs, visits[ranked].argmax(axis=1)

    def _visits(self) -> np.ndarray:
        start_pair = self._states * self._actions + int(self._q_upper[self._states].argmax())
        return pair_visits(self._chain, start_pair, self._budget)

    def _add(self, points: np.ndarray, precision: float) -> None:
        pairs = self._rewards.size + np.arange(len(points) * self._actions)
        fresh, done = self._interpolated(np.concatenate([self._points, points]), pairs)
        # A point with no branches would look like the end of all rewards, so those left undone must go.
        points = points[: done // self._actions]
        self._points = np.concatenate([self._points, points])
        self._rewards = np.concatenate([self._rewards, _mixed(points, self._rewards)])
        self._q_upper = np.concatenate([self._q_upper, _mixed(points, self._q_upper)])
        self._branches = joined([self._branches, fresh])
        self._solve(precision)

    def _renew(self, pairs: np.ndarray) -> None:
        """Interpolate again, and keep the old branches where the new ones are looser."""
        fresh, done = self._interpolated(self._points, pairs)
        before, after = (
            bellman_step(branches, self._rewards, self._model.discount, self._q_upper)[0].ravel()
            for branches in (self._branches, fresh)
        )
        renewed = np.zeros(self._rewards.size, dtype=bool)
        renewed[pairs[:done]] = True
        self._branches = replaced(self._branches, fresh, renewed & (after < before + self._tie))

    def _interpolated(self, points: np.ndarray, pairs: np.ndarray) -> tuple[Branches, int]:
        values = self._q_upper.max(axis=1)
        savings = _mixed(self._points, values[:, None])[:, 0] - values[self._states :]
        # A point may save nothing until its own successors are points, and they are found only if it is
        # visited. So ties go to the mix that tells the agent least.
        impurity = 1 - np.square(self._points).sum(axis=1)
        savings = np.maximum(savings, 0) + (self._tie + 1e-5 * savings.max(initial=0)) * impurity
        return interpolated(self._model, points, savings, pairs, self._budget)

    def _solve(self, precision: float) -> None:
        tolerance = sweep_tolerance(self._model, precision)
        self._q_upper, self._chain = solve_relaxation(
            self._branches, self._rewards, self._model.discount, self._q_upper, tolerance, self._budget
        )


def _mixed(beliefs: np.ndarray, table: np.ndarray) -> np.ndarray:
    """Each belief's mix of the corners' rows in `table`, without the threads of BLAS."""
    return np.einsum("bs,sa->ba", beliefs, table[: beliefs.shape[1]])


def _new_points(
    points: np.ndarray,
    branches: Branches,
    visits: np.ndarray,
    alphas: np.ndarray,
    count: int,
    gap_per_step: float,
    budget: Budget,
) -> np.ndarray:
    """Up to `count` posteriors that are not yet among `points`, the most valuable first.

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

    table = alpha_table(alphas, len(alphas))
    informed = mixes @ np.concatenate([alphas.max(axis=0), _lower_values(table, alphas, points)])
    gains = visits[branches.pair[rows]] * (informed - probabilities * _lower_values(table, alphas, beliefs))
    budget.work += (len(rows) + len(points)) * states * (len(alphas) / 4 + 200) + 300 * len(mixed_flow)
    worth = np.maximum(gains, 0) + gap_per_step * mixed_flow[rows]
    return _best_unseen(points, beliefs, worth, count)


def _best_unseen(points: np.ndarray, beliefs: np.ndarray, worth: np.ndarray, count: int) -> np.ndarray:
    """The most valuable beliefs that are not among the points. Equal ones pool their worth."""
    rounded = (np.concatenate([points, beliefs]) + 1e-10).astype(np.float32)
    keys = rounded.view(np.dtype((np.void, rounded[0].nbytes))).ravel()
    _, first, group = np.unique(keys, return_index=True, return_inverse=True)
    pooled = np.bincount(group[len(points) :], worth, minlength=len(first))
    ranked = first[np.argsort(-pooled, kind="stable")] - len(points)
    return beliefs[ranked[ranked >= 0][:count]]


@kernel
def _lower_values(table: AlphaTable, alphas: np.ndarray, beliefs: np.ndarray) -> np.ndarray:
    values = np.empty(len(beliefs))
    for index in range(len(beliefs)):
        values[index] = dot(alphas[best_alpha(table, len(alphas), beliefs[index])], beliefs[index])
    return values
