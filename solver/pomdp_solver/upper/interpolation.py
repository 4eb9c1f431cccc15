"""The mix of points that equals a belief and has the lowest upper bound: a small linear program.

Each point saves something against the corners beneath it. The program packs points under the belief so as to
save most, and the corners take what is left. Any packing gives a true bound, so the simplex method may stop
early. One pivot gives a sawtooth bound.
"""

from __future__ import annotations

import numpy as np

from pomdp_solver.core.budget import Budget
from pomdp_solver.core.dynamics import IMPOSSIBLE, Dynamics, dot, kernel, observe, predict
from pomdp_solver.upper.branches import MOST_ENTRIES, Branches, empty_branches, first_rows, joined

_MOST_PIVOTS = 60
_SMALLEST_PIVOT = 1e-9
_RARE = 1e-8  # an observation this rare is left to the corners
_SLACK = 1e-16  # probability that a mix may misplace, which is below the rounding of the values
_ENTRIES_PER_CALL = 20_000


def interpolated(
    model: Dynamics,
    points: np.ndarray,
    savings: np.ndarray,
    pairs: np.ndarray,
    budget: Budget,
) -> tuple[Branches, int]:
    """Give the branches of `pairs` until time or room runs out, and how many pairs that was.

    points: [point, state], without the corners. The last ones may be new, and then no mix uses them.
    savings: [old point].
    """
    actions, observations, states = model.likelihood.shape
    # Whole points at a time, so that a new point has all its branches or none.
    batch = actions * (1 + _ENTRIES_PER_CALL // model.likelihood.size)
    scratch = empty_branches(batch * observations, batch * observations * (states + _MOST_PIVOTS))
    parts = [empty_branches(0, 0)]
    entries = 0
    for done in range(0, len(pairs), batch):
        if budget.expired or entries > MOST_ENTRIES:
            return joined(parts), done
        rows, work = _fill_branches(model, points, savings, pairs[done : done + batch], scratch)
        parts.append(first_rows(scratch, rows))
        entries += len(parts[-1].point)
        budget.work += work
    return joined(parts), len(pairs)


@kernel
def _fill_branches(
    model: Dynamics,
    points: np.ndarray,
    savings: np.ndarray,
    pairs: np.ndarray,
    branches: Branches,
) -> tuple[int, float]:
    """Return the number of rows filled, and the work."""
    actions, observations, states = model.likelihood.shape
    predicted, belief, mix = np.empty(states), np.empty(states), np.empty(states + len(savings))
    rows, size, work = 0, 0, 0.0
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
                    branches.point[size], branches.weight[size] = index, probability * mix[index]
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
    support, size = np.empty(len(belief), dtype=np.int64), 0
    for state in range(len(belief)):
        support[size] = state
        size += belief[state] > 0
    usable = _points_inside(points, savings, belief)
    count = len(usable)
    if count == 0:
        return float(len(points) * (len(belief) + 20))
    columns, profit = np.empty((size, count)), np.empty(count)
    for column in range(count):
        profit[column] = savings[usable[column]]
        for row in range(size):
            # Relative to the belief, so that an unlikely state binds as firmly as a likely one.
            columns[row, column] = points[usable[column], support[row]] / (belief[support[row]] + _SLACK)
    level = np.empty(size)
    level[:] = 1.0
    basis, pivots = _simplex(columns, profit, level)
    for row in range(size):
        if basis[row] >= 0:
            amounts[usable[basis[row]]] = max(level[row], 0.0)
    return float(
        len(points) * (len(belief) + 20)
        + size * count * 15
        + pivots * (size * (count + 3 * pivots) + 10 * count + 1000)
    )


@kernel
def _points_inside(points: np.ndarray, savings: np.ndarray, belief: np.ndarray) -> np.ndarray:
    """Give the points that save something, and have no mass where the belief has none."""
    outside = np.empty(len(belief))
    for state in range(len(belief)):
        outside[state] = belief[state] == 0
    usable, count = np.empty(len(points), dtype=np.int64), 0
    for point in range(len(savings)):
        usable[count] = point
        count += savings[point] > 0 and dot(points[point], outside) == 0
    return usable[:count]


@kernel
def _simplex(columns: np.ndarray, profit: np.ndarray, level: np.ndarray) -> tuple[np.ndarray, int]:
    """Maximise profit . x where columns @ x <= level. `level` becomes x at the basis returned (-1: a slack).

    The inverse of the basis is kept as a product of one vector for each pivot.
    """
    size, count = columns.shape
    basis = np.full(size, -1)
    etas, rows = np.empty((_MOST_PIVOTS, size)), np.empty(_MOST_PIVOTS, dtype=np.int64)
    prices, reduced = np.empty(size), np.empty(count)
    enough = 1e-7 * profit.max()
    for pivot in range(_MOST_PIVOTS):
        for row in range(size):
            prices[row] = profit[basis[row]] if basis[row] >= 0 else 0.0
        for earlier in range(pivot - 1, -1, -1):
            row = rows[earlier]
            prices[row] += (prices[row] - dot(prices, etas[earlier])) / etas[earlier, row]
        for column in range(count):
            reduced[column] = profit[column]
        for row in range(size):
            price = prices[row]
            if price != 0:
                for column in range(count):
                    reduced[column] -= price * columns[row, column]
        entering, slack = int(reduced.argmax()), prices.argmin()
        if max(reduced[entering], -prices[slack]) <= enough:
            return basis, pivot
        eta = etas[pivot]
        if -prices[slack] > reduced[entering]:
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
