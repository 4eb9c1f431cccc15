"""An easier problem whose value bounds the POMDP's from above, solved by policy iteration.

Its states are *points*: the certain beliefs (corners) first, then other beliefs. After an action and an
observation, the posterior is written as a mix of points. The agent picks its next action, and is then told
which point of the mix it is at. Being told can only help. On the corners alone this is Hauskrecht's fast
informed bound.
"""

from __future__ import annotations

from functools import partial
from typing import NamedTuple

import numpy as np

from pomdp_solver.core.budget import Budget
from pomdp_solver.core.dynamics import kernel
from pomdp_solver.core.linear import fixed_point
from pomdp_solver.upper.branches import Branches

_POLICY_ITERATIONS = 50


class Chain(NamedTuple):
    """Discounted transitions between (point, action) pairs, as compressed rows."""

    stay: np.ndarray
    first: np.ndarray
    target: np.ndarray
    weight: np.ndarray


def solve_relaxation(
    branches: Branches,
    rewards: np.ndarray,
    discount: float,
    ceilings: np.ndarray,
    tolerance: float,
    budget: Budget,
) -> tuple[np.ndarray, Chain]:
    """Lower `ceilings` [point, action], which stay upper bounds wherever this stops. Also the best chain."""
    values = ceilings
    for _ in range(_POLICY_ITERATIONS):
        improved, chain = bellman_step(branches, rewards, discount, values)
        budget.work += 10 * len(branches.point) * (rewards.shape[1] + 4)
        change = improved - values
        # If one step raises no value by more than d, all later steps raise none by more than d g / (1 - g).
        ceilings = np.minimum(ceilings, improved + change.max() * discount / (1 - discount))
        if np.ptp(change) <= 4 * max(tolerance, 1e-14 * np.abs(values).max()) or budget.expired:
            break
        sweep = partial(_sweep, chain, rewards.ravel())
        accuracy = max(tolerance, 1e-3 * np.ptp(change))
        values = fixed_point(sweep, improved.ravel(), accuracy, budget, 15 * len(chain.target)).reshape(
            rewards.shape
        )
    return ceilings, chain


def pair_visits(chain: Chain, pair: int, budget: Budget) -> np.ndarray:
    """Give the discounted number of visits to each pair, starting from `pair`."""
    visits = np.zeros(len(chain.stay))
    sweep = partial(_push, chain, pair, visits)
    entering = fixed_point(sweep, np.zeros_like(visits), 1e-7, budget, 15 * len(chain.target))
    sweep(np.maximum(entering, 0.0), 1.0)
    return visits


@kernel
def bellman_step(
    branches: Branches, rewards: np.ndarray, discount: float, values: np.ndarray
) -> tuple[np.ndarray, Chain]:
    """Take one Bellman step, and also give the chain of the actions that it chose."""
    actions = rewards.shape[1]
    improved = rewards.copy()
    stay, first = np.zeros(rewards.size), np.zeros(rewards.size + 1, dtype=np.uint32)
    target, weight = np.empty(len(branches.point), dtype=np.uint32), np.empty(len(branches.point))
    slot = np.full(rewards.size, -1)
    size, branch = 0, 0
    for pair in range(rewards.size):
        while branch < len(branches.pair) and branches.pair[branch] == pair:
            entries = range(branches.first[branch], branches.first[branch + 1])
            best, highest = 0, -np.inf
            for action in range(actions):
                value = 0.0
                for entry in entries:
                    value += branches.weight[entry] * values[branches.point[entry], action]
                if value > highest:
                    best, highest = action, value
            improved[pair // actions, pair % actions] += discount * highest
            for entry in entries:
                following = int(branches.point[entry]) * actions + best
                if following == pair:
                    stay[pair] += discount * branches.weight[entry]
                    continue
                if slot[following] < first[pair]:
                    slot[following], target[size], weight[size] = size, following, 0.0
                    size += 1
                weight[slot[following]] += discount * branches.weight[entry]
            branch += 1
        first[pair + 1] = size
    return improved, Chain(stay, first, target[:size], weight[:size])


@kernel
def _sweep(chain: Chain, rewards: np.ndarray, values: np.ndarray, reward_scale: float) -> None:
    for pair in range(len(values) - 1, -1, -1):
        value = reward_scale * rewards[pair]
        for entry in range(chain.first[pair], chain.first[pair + 1]):
            value += chain.weight[entry] * values[chain.target[entry]]
        values[pair] = value / (1 - chain.stay[pair])


@kernel
def _push(chain: Chain, source: int, visits: np.ndarray, entering: np.ndarray, source_scale: float) -> None:
    entering[source] += source_scale
    for pair in range(len(visits)):
        visits[pair] = entering[pair] / (1 - chain.stay[pair])
        entering[pair] = 0.0
        for entry in range(chain.first[pair], chain.first[pair + 1]):
            entering[chain.target[entry]] += chain.weight[entry] * visits[pair]
