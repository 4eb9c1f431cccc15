"""The lower bound: the value of the best controller found so far."""

from __future__ import annotations

import numpy as np

from pomdp_solver.core.budget import Budget
from pomdp_solver.core.controller import (
    Controller,
    best_node,
    blind_controller,
    policy_controller,
    side_by_side,
)
from pomdp_solver.core.dynamics import Dynamics, dot
from pomdp_solver.evaluation import evaluated, sweep_tolerance
from pomdp_solver.lower.expand import expand
from pomdp_solver.lower.imitation import imitation
from pomdp_solver.lower.improve import improve
from pomdp_solver.lower.occupancy import occupied
from pomdp_solver.policy import Policy

_FIRST_SIZE = 16
_GROWTH = 1.1
_FILL = 0.6  # of max_vectors, which leaves room for the nodes that come back with their edges
_LEAST_BACKUPS = 32
_MOST_ENTRIES = 5_000_000  # in all the alpha vectors together
_MOST_BLUR, _WARM_BLUR, _LEAST_BLUR = 1e-2, 1e-4, 1e-12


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
        self._model, self._budget = model, budget
        self._rng = np.random.default_rng(seed)
        self._precision = precision / 20
        self._least_gain = sweep_tolerance(model, self._precision)
        self._max_vectors = max_vectors or _MOST_ENTRIES // max(model.likelihood.shape[1:])
        self._most_size = min(self._max_vectors, max(_FILL * self._max_vectors, _FIRST_SIZE))
        self._blur = _MOST_BLUR if warm_start is None else _WARM_BLUR
        first = blind_controller(model) if warm_start is None else policy_controller(warm_start)
        self.best = evaluated(model, first, self._precision, budget)
        self._current: Controller | None = None
        self._size = float(max(_FIRST_SIZE, len(first.actions)))

    @property
    def value(self) -> float:
        return self._value_of(self.best)

    def step(self, ceilings: np.ndarray, plan: tuple[np.ndarray, np.ndarray] | None = None) -> None:
        """Expand, improve and evaluate. The search goes on from the result even if it is not the best.

        plan: beliefs and actions from the upper bound, whose nodes then compete with the present ones.
        """
        model, budget = self._model, self._budget
        current = self._current = self._current or self._entered_at_best_node(self.best)
        if plan is not None:
            rival = evaluated(model, imitation(model, *plan, budget), self._precision, budget)
            rival = self._entered_at_best_node(rival)
            if self._value_of(rival) > self.value + self._precision:
                self._current, self._size = rival, max(self._size, len(rival.actions))
            current = side_by_side(current, rival)
        room = 2 * len(current.actions) + _FIRST_SIZE
        self._size = min(min(self._size, room) * _GROWTH + 2, self._most_size)
        backups = max(_LEAST_BACKUPS, int(self._size))
        grown = expand(model, current, ceilings, backups, self._least_gain, self._rng, budget)
        rewired = improve(model, grown, max(int(self._size), 1), self._blur, self._least_gain, budget)
        if rewired is None:
            self._blur = min(max(10 * self._blur, _WARM_BLUR), _MOST_BLUR)
            return
        self._blur = max(0.4 * self._blur, _LEAST_BLUR)
        self._current = evaluated(model, rewired, self._precision, budget)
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
        return occupied(self._model, swapped._replace(successors=order[swapped.successors]), self._budget)
