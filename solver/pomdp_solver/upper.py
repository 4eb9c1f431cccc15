"""The upper bound: the value of a relaxed problem, tightened by adding points where it leaks most."""

from __future__ import annotations

import numpy as np

from pomdp_solver.branches import corner_branches
from pomdp_solver.budget import Budget
from pomdp_solver.dynamics import Dynamics, dot
from pomdp_solver.evaluation import sweep_tolerance
from pomdp_solver.relaxation import solve_relaxation

_GROWTH = 0.3
_LEAST_NEW_POINTS = 8


class UpperBound:
    def __init__(self, model: Dynamics, precision: float, budget: Budget) -> None:
        self._model, self._budget = model, budget
        self._tolerance = sweep_tolerance(model, precision / 20)
        actions, self._states = model.rewards.shape
        self._points = np.empty((0, self._states))  # those after the corners; the start belief is the first
        self._rewards = model.rewards.T.copy()
        self._ceilings = np.full((self._states, actions), model.rewards.max() / (1 - model.discount))
        self._branches = corner_branches(model)
        self._solve()

    @property
    def value(self) -> float:
        if len(self._points):
            return float(self._ceilings[self._states].max())
        return max(dot(ceiling, self._model.start) for ceiling in self.corner_ceilings)

    @property
    def corner_ceilings(self) -> np.ndarray:
        """[action, state]: at any belief, an action is worth at most the belief's mix of these."""
        return self._ceilings[: self._states].T.copy()

    def _solve(self) -> None:
        self._ceilings, self._chain = solve_relaxation(
            self._branches, self._rewards, self._model.discount, self._ceilings, self._tolerance, self._budget
        )
