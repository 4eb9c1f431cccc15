"""The model as the compiled kernels see it, and what they do with a belief: update it, and value it."""

from typing import NamedTuple

import numpy as np
from numba import njit

from pomdp_solver.model import POMDP

# Sums may be reordered, so that they vectorise. Infinities and NaN keep their meaning.
kernel = njit(cache=True, nogil=True, error_model="numpy", fastmath={"reassoc", "contract", "nsz"})

IMPOSSIBLE = 1e-300  # an observation no likelier than this has no posterior
_IGNORED_PROBABILITY = 1e-6  # a state with less belief has no say in which vector is best


class Dynamics(NamedTuple):
    stay: np.ndarray  # [action, state], the diagonal of the transitions
    first_move: np.ndarray  # [action, state + 1], where each row's other entries start in the next two
    move_target: np.ndarray
    move_probability: np.ndarray
    order: np.ndarray  # [action, state], the order in which sweeps pass mass on
    likelihood: np.ndarray  # [action, observation, state]
    span: np.ndarray  # [action, observation, 2], the range of states outside which the likelihood is 0
    cumulative: np.ndarray  # [action, observation + 1, state], the likelihood of all earlier observations
    rewards: np.ndarray  # [action, state]
    start: np.ndarray
    discount: float


def compile_dynamics(pomdp: POMDP) -> Dynamics:
    actions, states = pomdp.rewards.shape
    moves = pomdp.transitions > 0
    moves[:, np.arange(states), np.arange(states)] = False
    entries = np.flatnonzero(moves)
    rows = np.arange(actions)[:, None] * states + np.arange(states + 1)
    first_move = np.searchsorted(entries, rows * states).astype(np.uint32)
    move_target = (entries % states).astype(np.uint32)
    likelihood = pomdp.observations.transpose(0, 2, 1).copy()
    possible = likelihood > 0
    end = np.where(possible.any(axis=2), states - possible[..., ::-1].argmax(axis=2), 0)
    return Dynamics(
        stay=np.diagonal(pomdp.transitions, axis1=1, axis2=2).copy(),
        first_move=first_move,
        move_target=move_target,
        move_probability=pomdp.transitions.ravel()[entries],
        order=np.argsort(_depths(first_move, move_target), axis=1, kind="stable").astype(np.uint32),
        likelihood=likelihood,
        span=np.stack([possible.argmax(axis=2), end], axis=2).astype(np.uint32),
        cumulative=np.pad(likelihood, ((0, 0), (1, 0), (0, 0))).cumsum(axis=1),
        rewards=pomdp.rewards.copy(),
        start=pomdp.start.copy(),
        discount=pomdp.discount,
    )


@kernel
def _depths(first_move: np.ndarray, move_target: np.ndarray) -> np.ndarray:
    """The longest chain of moves up the numbering that ends in each state, as (actions, states).

    States of one depth do not wait for each other in a sweep, so the processor overlaps their work.
    """
    actions, bounds = first_move.shape
    depths = np.zeros((actions, bounds - 1), dtype=np.int64)
    for action in range(actions):
        for state in range(bounds - 1):
            for move in range(first_move[action, state], first_move[action, state + 1]):
                target = move_target[move]
                if target > state and depths[action, target] <= depths[action, state]:
                    depths[action, target] = depths[action, state] + 1
    return depths


@kernel
def dot(left: np.ndarray, right: np.ndarray) -> float:
    """Unlike BLAS, this starts no threads, and rounds alike however many cores there are."""
    total = 0.0
    for index in range(len(left)):
        total += left[index] * right[index]
    return total


@kernel
def predict(model: Dynamics, belief: np.ndarray, action: int, predicted: np.ndarray) -> None:
    """Fill `predicted` with the distribution of the next state."""
    for state in range(len(belief)):
        predicted[state] = belief[state] * model.stay[action, state]
    for state in range(len(belief)):
        if belief[state] > 0:
            for move in range(model.first_move[action, state], model.first_move[action, state + 1]):
                predicted[model.move_target[move]] += belief[state] * model.move_probability[move]


@kernel
def observe(
    model: Dynamics, predicted: np.ndarray, action: int, observation: int, belief: np.ndarray
) -> float:
    """Fill `belief` with the posterior, or zeros if there is none. Return the observation's probability."""
    probability = dot(predicted, model.likelihood[action, observation])
    scale = 1 / probability if probability > IMPOSSIBLE else 0.0
    for state in range(len(belief)):
        belief[state] = predicted[state] * model.likelihood[action, observation, state] * scale
    return probability


@kernel
def draw(weights: np.ndarray, uniform: float) -> int:
    """Sample an index by the inverse CDF. If rounding leaves `uniform` over, the last with any weight."""
    chosen = 0
    for index in range(len(weights)):
        if weights[index] > 0:
            chosen = index
            uniform -= weights[index]
            if uniform < 0:
                break
    return chosen


@kernel
def draw_next_state(model: Dynamics, state: int, action: int, uniform: float) -> int:
    first, end = model.first_move[action, state], model.first_move[action, state + 1]
    if uniform < model.stay[action, state] or first == end:
        return state
    move = draw(model.move_probability[first:end], uniform - model.stay[action, state])
    return int(model.move_target[first + move])


class AlphaTable(NamedTuple):
    """Alpha vectors in single precision, for `best_alpha`, where a solve spends most of its time.

    It only picks vectors: no bound is computed from it.
    """

    rows: np.ndarray  # [state, node]: (alpha - baseline) / unit
    baseline: np.ndarray  # [state]
    unit: float
    scores: np.ndarray  # [node], the result of `best_alpha`
    support: np.ndarray  # [state + 4], scratch
    weights: np.ndarray  # [state + 4], scratch


def alpha_table(alphas: np.ndarray, capacity: int) -> AlphaTable:
    nodes, states = alphas.shape
    baseline = alphas.max(axis=0)
    unit = float(np.abs(alphas).max()) or 1.0
    rows = np.zeros((states, capacity + 64), dtype=np.float32)
    rows[:, :nodes] = ((alphas - baseline) / unit).T
    scores = np.zeros(capacity + 64, dtype=np.float32)
    support, weights = np.zeros(states + 4, dtype=np.uint32), np.zeros(states + 4, dtype=np.float32)
    return AlphaTable(rows, baseline, unit, scores, support, weights)


@kernel
def store_alpha(table: AlphaTable, node: int, alpha: np.ndarray) -> None:
    for state in range(len(alpha)):
        table.rows[state, node] = (alpha[state] - table.baseline[state]) / table.unit


@kernel
def best_alpha(table: AlphaTable, nodes: int, belief: np.ndarray) -> int:
    """Which of the first `nodes` vectors maximises alpha . belief. Also fills `table.scores`."""
    support = table.support
    weights = table.weights
    scores = table.scores
    rows = table.rows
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
                w0 * rows[s0, node] + w1 * rows[s1, node] + w2 * rows[s2, node] + w3 * rows[s3, node]
            )
    best, highest = 0, scores[0]
    for node in range(nodes):
        if scores[node] > highest:
            best, highest = node, scores[node]
    return best
