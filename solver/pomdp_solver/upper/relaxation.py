"""An easier problem whose value bounds the POMDP's from above, solved by policy iteration.

Its states are *points*: the certain beliefs (corners) first, then other beliefs. After an action and an
observation, the posterior is written as a convex mix of points, which is a *branch*. The agent picks its next
action, and is then told which point of the mix it is at. Being told can only help. On the corners alone this
is Hauskrecht's fast informed bound.

The best mix is a small linear program. Each point saves something against the corners beneath it. The program
packs points under the belief so as to save most, and the corners take what is left. Any packing gives a true
bound, so the simplex method may stop early. One pivot gives a sawtooth bound.
"""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from pomdp_solver.dynamics import IMPOSSIBLE, Dynamics, dot, kernel, observe, predict
from pomdp_solver.linear import Budget, fixed_point

MOST_ENTRIES = 10_000_000  # in all the branches
_MOST_PIVOTS = 60
_SMALLEST_PIVOT = 1e-9
_RARE = 1e-8  # an observation this rare is left to the corners
_SLACK = 1e-16  # probability that a mix may misplace, which is below the rounding of the values
_ENTRIES_PER_CALL = 20_000  # between looks at the clock
_POLICY_ITERATIONS = 50


class Branches(NamedTuple):
    """Compressed rows, in the order of `pair`. A row's weights sum to its observation's probability."""

    pair: np.ndarray  # [branch]: point * actions + action
    first: np.ndarray  # [branch + 1], where its entries start in the next two
    point: np.ndarray
    weight: np.ndarray


def _empty_branches(rows: int, entries: int) -> Branches:
    first = np.zeros(rows + 1, dtype=np.uint32)
    point = np.empty(entries, dtype=np.uint32)
    return Branches(np.empty(rows, dtype=np.int64), first, point, np.empty(entries))


def _first_rows(branches: Branches, rows: int) -> Branches:
    entries = branches.first[rows]
    lengths = (rows, rows + 1, entries, entries)
    return Branches(*(field[:length].copy() for field, length in zip(branches, lengths, strict=True)))


def corner_branches(model: Dynamics) -> Branches:
    """The branches of the fast informed bound, or of the underlying MDP if those would be too many."""
    signals = (model.likelihood > 0).sum(axis=1)
    bounds = model.first_move[:, [0, -1]]
    entries = int(signals.sum()) + sum(
        int(signals[action, model.move_target[first:end]].sum()) for action, (first, end) in enumerate(bounds)
    )
    if entries > MOST_ENTRIES:
        return _mdp_branches(model)
    branches = _empty_branches(min(entries, model.likelihood.size), entries)
    return _first_rows(branches, _fill_corner_branches(model, branches))


def joined(parts: Sequence[Branches]) -> Branches:
    pair, _, point, weight = (np.concatenate(field) for field in zip(*parts, strict=True))
    first = np.cumsum(np.concatenate([[0], *(np.diff(part.first) for part in parts)]), dtype=np.uint32)
    return Branches(pair, first, point, weight)


def replaced(old: Branches, fresh: Branches, renewed: np.ndarray) -> Branches:
    """Take the rows of `fresh` for the pairs that are `renewed`, and those of `old` for the rest."""
    both = joined([old, fresh])
    kept = np.flatnonzero(np.concatenate([~renewed[old.pair], renewed[fresh.pair]]))
    kept = kept[np.argsort(both.pair[kept], kind="stable")]
    lengths = np.diff(both.first)[kept].astype(np.int64)
    first = np.concatenate([[0], np.cumsum(lengths)])
    entries = np.repeat(both.first[kept] - first[:-1], lengths) + np.arange(first[-1])
    return Branches(both.pair[kept], first.astype(np.uint32), both.point[entries], both.weight[entries])


@kernel
def _fill_corner_branches(model: Dynamics, branches: Branches) -> int:
    """Return the number of rows filled."""
    actions, observations, states = model.likelihood.shape
    rows = size = 0
    for pair in range(states * actions):
        state, action = divmod(pair, actions)
        for observation in range(observations):
            weight = model.stay[action, state] * model.likelihood[action, observation, state]
            if weight > 0:
                branches.point[size], branches.weight[size] = state, weight
                size += 1
            for move in range(model.first_move[action, state], model.first_move[action, state + 1]):
                target = model.move_target[move]
                weight = model.move_probability[move] * model.likelihood[action, observation, target]
                if weight > 0:
                    branches.point[size], branches.weight[size] = target, weight
                    size += 1
            if size > branches.first[rows]:
                branches.pair[rows], branches.first[rows + 1] = pair, size
                rows += 1
    return rows


def _mdp_branches(model: Dynamics) -> Branches:
    """The looser and smaller relaxation in which the next state is seen at once."""
    actions, states = model.stay.shape
    pairs = np.arange(states * actions).reshape(states, actions).T.ravel()
    pair = np.concatenate([pairs, np.repeat(pairs, np.diff(model.first_move).ravel())])
    point = np.concatenate([(pairs // actions).astype(np.uint32), model.move_target])
    weight = np.concatenate([model.stay.ravel(), model.move_probability])
    order = np.argsort(pair, kind="stable")
    return Branches(pair[order], np.arange(len(pair) + 1, dtype=np.uint32), point[order], weight[order])


def interpolated(
    model: Dynamics, points: np.ndarray, savings: np.ndarray, pairs: np.ndarray, budget: Budget
) -> tuple[Branches, int]:
    """The branches of `pairs` until time or room runs out, and how many pairs that was.

    points: [point, state], without the corners. The last ones may be new, and then no mix uses them.
    savings: [old point].
    """
    actions, observations, states = model.likelihood.shape
    # Whole points at a time, so that a new point has all its branches or none.
    batch = actions * (1 + _ENTRIES_PER_CALL // model.likelihood.size)
    scratch = _empty_branches(batch * observations, batch * observations * (states + _MOST_PIVOTS))
    parts = [_empty_branches(0, 0)]
    entries = 0
    for done in range(0, len(pairs), batch):
        if budget.expired or entries > MOST_ENTRIES:
            return joined(parts), done
        rows, work = _fill_branches(model, points, savings, pairs[done : done + batch], scratch)
        parts.append(_first_rows(scratch, rows))
        entries += len(parts[-1].point)
        budget.work += work
    return joined(parts), len(pairs)


@kernel
def _fill_branches(
    model: Dynamics, points: np.ndarray, savings: np.ndarray, pairs: np.ndarray, branches: Branches
) -> tuple[int, float]:
    """Return the number of rows filled, and the work."""
    actions, observations, states = model.likelihood.shape
    predicted, belief, mix = np.empty(states), np.empty(states), np.empty(states + len(savings))
    rows = size = 0
    work = 0.0
    for pair in pairs:
        point, action = divmod(pair, actions)
        for state in range(states):
            belief[state] = points[point - states, state] if point >= states else state == point
        predict(model, belief, action, predicted)
        for observation in range(observations):
            probability = observe(model, predicted, action, observation, belief)
            if probability <= IMPOSSIBLE:
                continue
            mix[:] = 0.0
            if probability > _RARE:
                work += _pack(points, savings, belief, mix[states:])
            _fill_with_corners(points, belief, mix)
            for index in range(len(mix)):
                if mix[index] > 0:
                    branches.point[size] = index
                    branches.weight[size] = probability * mix[index]
                    size += 1
            branches.pair[rows], branches.first[rows + 1] = pair, size
            rows += 1
    return rows, work + rows * (20 * len(mix) + 5000)


@kernel
def _fill_with_corners(points: np.ndarray, belief: np.ndarray, mix: np.ndarray) -> None:
    """Make `mix` equal `belief`, whatever the rounding in the packing."""
    states = len(belief)
    packed = np.zeros(states)
    for point in range(len(mix) - states):
        if mix[states + point] > 0:
            for state in range(states):
                packed[state] += mix[states + point] * points[point, state]
    scale = 1.0
    for state in range(states):
        if packed[state] > belief[state] + _SLACK:
            scale = min(scale, (belief[state] + _SLACK) / packed[state])
    for point in range(len(mix) - states):
        mix[states + point] *= scale
    for state in range(states):
        left = belief[state] - scale * packed[state]
        mix[state] = left if left > 1e-15 * belief[state] else 0.0


@kernel
def _pack(points: np.ndarray, savings: np.ndarray, belief: np.ndarray, amounts: np.ndarray) -> float:
    """Fill `amounts` [point] by the revised simplex method, and return the work."""
    support = np.empty(len(belief), dtype=np.int64)
    size = 0
    for state in range(len(belief)):
        support[size] = state
        size += belief[state] > 0
    usable = _points_inside(points, savings, belief)
    count = len(usable)
    work = float(len(points) * (len(belief) + 20))
    if count == 0:
        return work
    columns = np.empty((size, count))
    profit = np.empty(count)
    for column in range(count):
        profit[column] = savings[usable[column]]
        for row in range(size):
            # Relative to the belief, so that an unlikely state binds as firmly as a likely one.
            columns[row, column] = points[usable[column], support[row]] / (belief[support[row]] + _SLACK)
    level = np.ones(size)
    basis, pivots = _simplex(columns, profit, level)
    for row in range(size):
        if basis[row] >= 0:
            amounts[usable[basis[row]]] = max(level[row], 0.0)
    return work + size * count * 15 + pivots * (size * (count + 3 * pivots) + 10 * count + 1000)


@kernel
def _points_inside(points: np.ndarray, savings: np.ndarray, belief: np.ndarray) -> np.ndarray:
    """The points that save something, and have no mass where the belief has none."""
    outside = np.empty(len(belief))
    for state in range(len(belief)):
        outside[state] = belief[state] == 0
    usable = np.empty(len(points), dtype=np.int64)
    count = 0
    for point in range(len(savings)):
        usable[count] = point
        count += savings[point] > 0 and dot(points[point], outside) == 0
    return usable[:count]


@kernel
def _simplex(columns: np.ndarray, profit: np.ndarray, level: np.ndarray) -> tuple[np.ndarray, int]:
    """Maximise profit . x where columns @ x <= level. `level` becomes x at the basis returned (-1: a slack).

    The inverse of the basis is kept in product form, with one eta vector for each pivot.
    """
    size, count = columns.shape
    basis = np.full(size, -1)
    etas = np.empty((_MOST_PIVOTS, size))
    rows = np.empty(_MOST_PIVOTS, dtype=np.int64)
    duals, reduced = np.empty(size), np.empty(count)
    enough = 1e-7 * profit.max()
    for pivot in range(_MOST_PIVOTS):
        for row in range(size):
            duals[row] = profit[basis[row]] if basis[row] >= 0 else 0.0
        for earlier in range(pivot - 1, -1, -1):
            row = rows[earlier]
            duals[row] += (duals[row] - dot(duals, etas[earlier])) / etas[earlier, row]
        for column in range(count):
            reduced[column] = profit[column]
        for row in range(size):
            dual = duals[row]
            if dual != 0:
                for column in range(count):
                    reduced[column] -= dual * columns[row, column]
        entering = int(reduced.argmax())
        slack = duals.argmin()
        if max(reduced[entering], -duals[slack]) <= enough:
            return basis, pivot
        eta = etas[pivot]
        if -duals[slack] > reduced[entering]:
            entering = -1
        for row in range(size):
            eta[row] = columns[row, entering] if entering >= 0 else row == slack
        for earlier in range(pivot):
            _eliminate(etas[earlier], rows[earlier], eta)
        leaving, ratio = -1, np.inf
        for row in range(size):
            if eta[row] > _SMALLEST_PIVOT and max(level[row], 0.0) < ratio * eta[row]:
                leaving, ratio = row, max(level[row], 0.0) / eta[row]
        if leaving < 0:
            return basis, pivot
        _eliminate(eta, leaving, level)
        basis[leaving], rows[pivot] = entering, leaving
    return basis, _MOST_PIVOTS


@kernel
def _eliminate(eta: np.ndarray, row: int, vector: np.ndarray) -> None:
    step = vector[row] / eta[row]
    for index in range(len(vector)):
        vector[index] -= step * eta[index]
    vector[row] = step


class MarkovChain(NamedTuple):
    """Discounted transitions between (point, action) pairs, as compressed rows."""

    stay: np.ndarray
    first: np.ndarray
    target: np.ndarray
    weight: np.ndarray


def solve_relaxation(
    branches: Branches,
    rewards: np.ndarray,
    discount: float,
    q_upper: np.ndarray,
    tolerance: float,
    budget: Budget,
) -> tuple[np.ndarray, MarkovChain]:
    """Lower `q_upper` [point, action], which stay bounds wherever this stops. Also the greedy chain."""
    values = q_upper
    for _ in range(_POLICY_ITERATIONS):
        improved, chain = bellman_step(branches, rewards, discount, values)
        budget.work += 10 * len(branches.point) * (rewards.shape[1] + 4)
        change = improved - values
        # If one step raises no value by more than d, all later steps raise none by more than d g / (1 - g).
        q_upper = np.minimum(q_upper, improved + change.max() * discount / (1 - discount))
        if np.ptp(change) <= 4 * max(tolerance, 1e-14 * np.abs(values).max()) or budget.expired:
            break
        sweep = partial(_value_sweep, chain, rewards.ravel())
        accuracy = max(tolerance, 1e-3 * np.ptp(change))
        solved = fixed_point(sweep, improved.ravel(), accuracy, budget, 15 * len(chain.target))
        values = solved.reshape(rewards.shape)
    return q_upper, chain


def pair_visits(chain: MarkovChain, pair: int, budget: Budget) -> np.ndarray:
    """The discounted number of visits to each pair, starting from `pair`."""
    visits = np.zeros(len(chain.stay))
    sweep = partial(_visit_sweep, chain, pair, visits)
    entering = fixed_point(sweep, np.zeros_like(visits), 1e-7, budget, 15 * len(chain.target))
    sweep(np.maximum(entering, 0.0), 1.0)
    return visits


@kernel
def bellman_step(
    branches: Branches, rewards: np.ndarray, discount: float, values: np.ndarray
) -> tuple[np.ndarray, MarkovChain]:
    """The Q-values [point, action] after one Bellman backup, and the chain of the greedy policy."""
    actions = rewards.shape[1]
    improved = rewards.copy()
    stay = np.zeros(rewards.size)
    first = np.zeros(rewards.size + 1, dtype=np.uint32)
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
    return improved, MarkovChain(stay, first, target[:size], weight[:size])


@kernel
def _value_sweep(chain: MarkovChain, rewards: np.ndarray, values: np.ndarray, reward_scale: float) -> None:
    for pair in range(len(values) - 1, -1, -1):
        value = reward_scale * rewards[pair]
        for entry in range(chain.first[pair], chain.first[pair + 1]):
            value += chain.weight[entry] * values[chain.target[entry]]
        values[pair] = value / (1 - chain.stay[pair])


@kernel
def _visit_sweep(
    chain: MarkovChain, source: int, visits: np.ndarray, entering: np.ndarray, source_scale: float
) -> None:
    entering[source] += source_scale
    for pair in range(len(visits)):
        visits[pair] = entering[pair] / (1 - chain.stay[pair])
        entering[pair] = 0.0
        for entry in range(chain.first[pair], chain.first[pair + 1]):
            entering[chain.target[entry]] += chain.weight[entry] * visits[pair]
