"""The upper bound: the value of a relaxed problem, tightened by adding points where it leaks most."""

from __future__ import annotations

import numpy as np

from pomdp_solver.core.budget import Budget
from pomdp_solver.core.dynamics import Dynamics
from pomdp_solver.evaluation import sweep_tolerance
from pomdp_solver.upper.branches import MOST_ENTRIES, Branches, corner_branches, joined, replaced
from pomdp_solver.upper.interpolation import interpolated
from pomdp_solver.upper.points import new_points
from pomdp_solver.upper.relaxation import bellman_step, pair_visits, solve_relaxation

_GROWTH = 0.3
_LEAST_NEW_POINTS = 8
_LEAST_VISITS = 1e-9
_STEP_WORK = 5_000_000


class UpperBound:
    def __init__(self, model: Dynamics, precision: float, budget: Budget) -> None:
        self._model, self._budget = model, budget
        self._precision = precision / 20
        self._actions, self._states = model.rewards.shape
        self._points = np.empty((0, self._states))  # those after the corners; the start belief is the first
        self._rewards = model.rewards.T.copy()
        self._ceilings = np.full(self._rewards.shape, model.rewards.max() / (1 - model.discount))
        self._tie = 0.0  # values closer than this count as equal
        self._branches = corner_branches(model)
        self._solve(self._precision)

    @property
    def value(self) -> float:
        if len(self._points):
            return float(self._ceilings[self._states].max())
        return float(_mixed(self._model.start[None], self._ceilings).max())

    @property
    def corner_ceilings(self) -> np.ndarray:
        """[action, state]: at any belief, an action is worth at most the belief's mix of these."""
        return self._ceilings[: self._states].T.copy()

    @property
    def has_plan(self) -> bool:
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
        fresh = new_points(self._points, self._branches, visits, alphas, count, gap_per_step, self._budget)
        self._add(fresh, precision)
        self._renew(np.flatnonzero(visits > _LEAST_VISITS))
        self._solve(precision)

    def plan(self, size: int) -> tuple[np.ndarray, np.ndarray]:
        """Give the `size` beliefs that the relaxed agent visits most, the start first, and its actions."""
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
        start_pair = self._states * self._actions + int(self._ceilings[self._states].argmax())
        return pair_visits(self._chain, start_pair, self._budget)

    def _add(self, points: np.ndarray, precision: float) -> None:
        pairs = self._rewards.size + np.arange(len(points) * self._actions)
        fresh, done = self._interpolated(np.concatenate([self._points, points]), pairs)
        # A point with no branches would look like the end of all rewards, so those left undone must go.
        points = points[: done // self._actions]
        self._points = np.concatenate([self._points, points])
        self._rewards = np.concatenate([self._rewards, _mixed(points, self._rewards)])
        self._ceilings = np.concatenate([self._ceilings, _mixed(points, self._ceilings)])
        self._branches = joined([self._branches, fresh])
        self._solve(precision)

    def _renew(self, pairs: np.ndarray) -> None:
        """Interpolate again, and keep the old branches where the new ones are looser."""
        fresh, done = self._interpolated(self._points, pairs)
        before, after = (
            bellman_step(branches, self._rewards, self._model.discount, self._ceilings)[0].ravel()
            for branches in (self._branches, fresh)
        )
        renewed = np.zeros(self._rewards.size, dtype=bool)
        renewed[pairs[:done]] = True
        self._branches = replaced(self._branches, fresh, renewed & (after < before + self._tie))

    def _interpolated(self, points: np.ndarray, pairs: np.ndarray) -> tuple[Branches, int]:
        values = self._ceilings.max(axis=1)
        savings = _mixed(self._points, values[:, None])[:, 0] - values[self._states :]
        # A point may save nothing until its own successors are points, and they are found only if it is
        # visited. So ties go to the mix that tells the agent least.
        impurity = 1 - np.square(self._points).sum(axis=1)
        savings = np.maximum(savings, 0) + (self._tie + 1e-5 * savings.max(initial=0)) * impurity
        return interpolated(self._model, points, savings, pairs, self._budget)

    def _solve(self, precision: float) -> None:
        tolerance = sweep_tolerance(self._model, precision)
        self._ceilings, self._chain = solve_relaxation(
            self._branches, self._rewards, self._model.discount, self._ceilings, tolerance, self._budget
        )


def _mixed(beliefs: np.ndarray, table: np.ndarray) -> np.ndarray:
    """Give each belief's mix of the corners' rows in `table`, without the threads of BLAS."""
    return np.einsum("bs,sa->ba", beliefs, table[: beliefs.shape[1]])
