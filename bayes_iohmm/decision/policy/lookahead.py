"""The Q-value of every choice at a belief, by one backup of the policy's alpha vectors:

    Q(b, a) = r(b, a) + discount * sum over symbols o of max over alpha of P(o | b, a) alpha . b'(a, o).

This is the bracket in the paper's equation 9. Its equation 12, the highest vector, values only the best
choice, and so gives no margin.
"""

from typing import NamedTuple

import numpy as np

from bayes_iohmm.decision.policy.policies import Solved
from bayes_iohmm.decision.policy.problem import Sojourn, one_step_on
from bayes_iohmm.model.kernels.simd import fast_kernel

_NEGLIGIBLE = 1e-6  # a state with less belief has no say in which vector is best


class Look(NamedTuple):
    advantages: np.ndarray  # (policies, capacities): Q(run) - Q(order now)
    # (policies, capacities + 1): the chance of failing before the part comes, if it is ordered after running
    # at each capacity, and last if it is ordered now
    chances: np.ndarray


class Lookahead:
    def __init__(self, solved: Solved) -> None:
        problem, policies = solved
        self._problem, self._policies = solved
        self._models = [policies.models.take([index]) for index in range(len(policies))]
        self._new_values = policies.new_values(problem)
        self._moves = np.array([problem.moves(model) for model in self._models])
        self._likelihood = np.array([problem.likelihood(model) for model in self._models], dtype=np.float32)
        orders = [problem.order(model) for model in self._models]
        # Both are (policies, classes, stages): Q(order now), and the chance of failing before the part comes.
        self.order_values = np.array(list(map(Sojourn.value, orders, self._new_values)))
        self.risks = np.array([order.risk for order in orders])

    def one_choice_before(self, values: np.ndarray) -> np.ndarray:
        """The value of running until the next choice, at which each policy has these `values` by state.

        The result has the shape (policies, capacities, classes, stages).
        """
        problem = self._problem
        later = values[:, None]
        for _ in range(problem.interval):
            later = problem.discount * one_step_on(self._moves, later)
        pairs = zip(self._models, self._new_values, strict=True)
        return later + [problem.runs(model).value(new) for model, new in pairs]

    def __call__(self, belief: np.ndarray, steps: int, skipped: int, present: int) -> Look:
        """Look so many steps ahead from a belief of (classes, stages, policies).

        The unit is first taken to outlast the `skipped` steps, at the `present` capacity and unseen.
        """
        problem = self._problem
        model = self._moves, self._likelihood
        tables = self._policies.alphas, self._policies.max_alphas, self.order_values, self.risks
        continuation, risks, discounted, chances = _look(
            belief, *model, *tables, problem.discount, steps, skipped, present
        )
        meanwhile = problem.running(problem.rewards, steps, risks, discounted)
        return Look(continuation + meanwhile.value(self._new_values[:, None]), chances)


@fast_kernel
def _look(
    belief: np.ndarray,
    moves: np.ndarray,
    likelihood: np.ndarray,
    alphas: np.ndarray,
    max_alphas: np.ndarray,
    order_values: np.ndarray,
    risks: np.ndarray,
    discount: float,
    steps: int,
    skipped: int,
    present: int,
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """The continuation value, less Q(order now); `failures_within`; and `Look.chances`."""
    policies, capacities = moves.shape[:2]
    continuation, failing, discounted = np.zeros((3, policies, capacities))
    chances = np.empty((policies, capacities + 1))
    for policy in range(policies):
        now = belief[:, :, policy].copy()
        for _ in range(skipped):
            _move(now, moves[policy, present])
            now /= max(now.sum(), 1e-300)
        chances[policy, -1] = _dot(now, risks[policy])
        ordered = _dot(now, order_values[policy])
        for capacity in range(capacities):
            ahead = now.copy()
            for step in range(steps):
                failed = _move(ahead, moves[policy, capacity])
                failing[policy, capacity] += failed
                discounted[policy, capacity] += failed * discount ** (step + 1)
            below_max = _best_vectors(ahead, likelihood[policy, capacity], alphas[policy])
            best = _dot(ahead, max_alphas[policy]) + below_max
            continuation[policy, capacity] = discount**steps * best - ordered
            chances[policy, capacity] = failing[policy, capacity] + _dot(ahead, risks[policy])
    return continuation, failing, discounted, chances


@fast_kernel
def _move(belief: np.ndarray, moves: np.ndarray) -> float:
    """Take a step in place, and return the belief that was lost to failure."""
    classes, stages, outcomes = moves.shape
    failed = 0.0
    for c in range(classes):
        for k in range(stages - 1, -1, -1):
            chance = belief[c, k]
            if chance > 1e-18:
                failed += chance * moves[c, k, -1]
                belief[c, k] = chance * moves[c, k, 0]
                for jump in range(1, min(outcomes - 1, stages - k)):
                    belief[c, k + jump] += chance * moves[c, k, jump]
    return failed


@fast_kernel
def _dot(belief: np.ndarray, table: np.ndarray) -> float:
    total = 0.0
    for c in range(belief.shape[0]):
        for k in range(belief.shape[1]):
            total += belief[c, k] * table[c, k]
    return total


@fast_kernel
def _best_vectors(ahead: np.ndarray, likelihood: np.ndarray, alphas: np.ndarray) -> float:
    """The sum over symbols of the highest vector, at the belief times the chance of that symbol."""
    classes, stages, vectors = alphas.shape
    symbols = likelihood.shape[1]
    # Symbols come last, as their usual number fills whole vectors of the processor.
    in_stage = np.empty(vectors, np.float32)
    values = np.zeros((vectors, symbols), np.float32)
    for k in range(stages):
        mass = 0.0
        for c in range(classes):
            if ahead[c, k] > _NEGLIGIBLE:
                if mass == 0:
                    in_stage[:] = 0.0
                mass += ahead[c, k]
                chance = np.float32(ahead[c, k])
                for vector in range(vectors):
                    in_stage[vector] += chance * alphas[c, k, vector]
        for vector in range(vectors if mass > 0 else 0):
            value = in_stage[vector]
            for symbol in range(symbols):
                values[vector, symbol] += likelihood[k, symbol] * value
    highest = values[0].copy()
    for vector in range(1, vectors):
        for symbol in range(symbols):
            highest[symbol] = max(highest[symbol], values[vector, symbol])
    total = 0.0
    for symbol in range(symbols):
        total += highest[symbol]
    return total
