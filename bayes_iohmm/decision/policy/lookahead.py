"""The value of every choice at a belief: one step, each symbol that may follow, and the best vector then.

This is the bracket in the paper's equation 9. Its equation 12, the highest vector, values only the best
choice, and so gives no margin.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np

from bayes_iohmm.decision.policy.policies import Policies
from bayes_iohmm.decision.policy.problem import Problem, one_step_on
from bayes_iohmm.model.kernels.simd import fast_kernel

_NEGLIGIBLE = 1e-9  # a state with less belief is not followed on


class Lookahead:
    def __init__(self, problem: Problem, policies: Policies) -> None:
        models = [policies.models.take([index]) for index in range(len(policies))]
        orders = [problem.order(model) for model in models]
        self._policies, self._discount = policies, problem.discount
        self._moves = np.array([problem.moves(model) for model in models])
        self._likelihood = np.array([problem.likelihood(model) for model in models], dtype=np.float32)
        after_failure = problem.discount * policies.new_values - problem.corrective
        failing = problem.discount * self._moves[..., -1] * after_failure[:, None, None, None]
        ordering = [order.value(value) for order, value in zip(orders, policies.new_values, strict=True)]
        self._at_once = problem.rewards[:, None, None] + failing - np.array(ordering)[:, None]
        self._risks, self._ordering = np.array([order.risk for order in orders]), np.array(ordering)

    @property
    def ordering(self) -> np.ndarray:
        """The last policy's value of ordering a replacement, as (classes, stages)."""
        return self._ordering[-1]

    def one_step_before(self, values: np.ndarray) -> np.ndarray:
        """Give the last policy's value of a step at each capacity, after which a state has these `values`."""
        later = np.array([one_step_on(moves, values) for moves in self._moves[-1]])
        return self._at_once[-1] + self.ordering + self._discount * later

    @cached_property
    def margins(self) -> np.ndarray:
        """What one more step and then an order bring, as (policies, capacities, 3, classes, stages).

        The three are the value over ordering now, which bounds that of running, and the risks of failing
        before the part comes, if it is ordered now and then.
        """
        found = np.empty((*self._moves.shape[:2], 3, *self._risks.shape[1:]))
        for policy, capacity in np.ndindex(found.shape[:2]):
            moves, risks = self._moves[policy, capacity], self._risks[policy]
            later = self._discount * one_step_on(moves, self._ordering[policy])
            one_step = self._at_once[policy, capacity] + later
            found[policy, capacity] = one_step, risks, moves[..., -1] + one_step_on(moves, risks)
        return found

    def margins_at(self, belief: np.ndarray) -> np.ndarray:
        """Give the mean `margins` under each policy's belief, as (policies, capacities, 3)."""
        policies, capacities = self.margins.shape[:2]
        by_policy = belief.reshape(-1, belief.shape[-1]).T[:policies, :, None]
        return (self.margins.reshape(policies, 3 * capacities, -1) @ by_policy).reshape(
            policies, capacities, 3
        )

    def __call__(self, belief: np.ndarray) -> np.ndarray:
        """Give a row of values for each policy, at a belief of (classes, stages, policies).

        Each capacity's value over that of replacing, and last the chance of failing within the lead time.
        """
        tables = self._at_once, self._risks, self._moves, self._likelihood
        return _look(belief, *tables, self._policies.alphas, self._policies.tops, self._discount)


@fast_kernel
def _look(
    belief: np.ndarray,
    at_once: np.ndarray,
    risks: np.ndarray,
    moves: np.ndarray,
    likelihood: np.ndarray,
    alphas: np.ndarray,
    tops: np.ndarray,
    discount: float,
) -> np.ndarray:
    policies, capacities, classes, stages, outcomes = moves.shape
    found, ahead = np.zeros((policies, capacities + 1)), np.empty((classes, stages))
    for policy in range(policies):
        for capacity in range(capacities):
            ahead[:] = 0.0
            value = risk = later = 0.0
            for c in range(classes):
                for k in range(stages):
                    chance = belief[c, k, policy]
                    if chance > _NEGLIGIBLE:
                        value += chance * at_once[policy, capacity, c, k]
                        risk += chance * risks[policy, c, k]
                        for jump in range(min(outcomes - 1, stages - k)):
                            moved = chance * moves[policy, capacity, c, k, jump]
                            ahead[c, k + jump] += moved
                            later += moved * tops[policy, c, k + jump]
                    else:  # values can be large, so none of the belief may go missing
                        value += chance * at_once[policy, capacity, c, k]
                        later += chance * (1 - moves[policy, capacity, c, k, -1]) * tops[policy, c, k]
            later += _best_vectors(ahead, likelihood[policy, capacity], alphas[policy])
            found[policy, capacity], found[policy, -1] = value + discount * later, risk
    return found


@fast_kernel
def _best_vectors(ahead: np.ndarray, likelihood: np.ndarray, alphas: np.ndarray) -> float:
    """Give the sum over symbols of the highest vector, at the belief times the chance of that symbol."""
    (classes, stages, vectors), symbols = alphas.shape, likelihood.shape[1]
    # Symbols come last, as their usual number fills whole vectors of the processor.
    in_stage, heights = np.empty(vectors, np.float32), np.zeros((vectors, symbols), np.float32)
    for k in range(stages):
        mass = 0.0
        for c in range(classes):
            if ahead[c, k] > _NEGLIGIBLE:
                if mass == 0:
                    in_stage[:] = 0.0
                mass, chance = mass + ahead[c, k], np.float32(ahead[c, k])
                for vector in range(vectors):
                    in_stage[vector] += chance * alphas[c, k, vector]
        for vector in range(vectors if mass > 0 else 0):
            height = in_stage[vector]
            for symbol in range(symbols):
                heights[vector, symbol] += likelihood[k, symbol] * height
    highest = heights[0].copy()
    for vector in range(1, vectors):
        for symbol in range(symbols):
            highest[symbol] = max(highest[symbol], heights[vector, symbol])
    total = 0.0
    for symbol in range(symbols):
        total += highest[symbol]
    return total
