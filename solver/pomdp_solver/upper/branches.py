"""The transitions of the relaxed problem: after each point, action and observation, a mix of points."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pomdp_solver.core.dynamics import Dynamics, kernel

MOST_ENTRIES = 10_000_000


class Branches(NamedTuple):
    """Compressed rows, in the order of `pair`. A row's weights sum to its observation's probability."""

    pair: np.ndarray  # [branch]: point * actions + action
    first: np.ndarray  # [branch + 1], where its entries start in the next two
    point: np.ndarray
    weight: np.ndarray


def empty_branches(rows: int, entries: int) -> Branches:
    first, point = np.zeros(rows + 1, dtype=np.uint32), np.empty(entries, dtype=np.uint32)
    return Branches(np.empty(rows, dtype=np.int64), first, point, np.empty(entries))


def first_rows(branches: Branches, rows: int) -> Branches:
    entries = branches.first[rows]
    lengths = (rows, rows + 1, entries, entries)
    return Branches(*(field[:length].copy() for field, length in zip(branches, lengths, strict=True)))


def corner_branches(model: Dynamics) -> Branches:
    """Give every posterior that follows from a certain belief, as a mix of certain beliefs."""
    signals = (model.likelihood > 0).sum(axis=1)
    bounds = model.first_move[:, [0, -1]]
    entries = int(signals.sum()) + sum(
        int(signals[action, model.move_target[first:end]].sum()) for action, (first, end) in enumerate(bounds)
    )
    if entries > MOST_ENTRIES:
        return _revealed_steps(model)
    branches = empty_branches(min(entries, model.likelihood.size), entries)
    return first_rows(branches, _fill_observed_steps(model, branches))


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
def _fill_observed_steps(model: Dynamics, branches: Branches) -> int:
    """Return the number of rows filled."""
    actions, observations, states = model.likelihood.shape
    rows, size = 0, 0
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


def _revealed_steps(model: Dynamics) -> Branches:
    """Give the looser and smaller relaxation in which the next state is seen at once: the underlying MDP."""
    actions, states = model.stay.shape
    pairs = np.arange(states * actions).reshape(states, actions).T.ravel()
    pair = np.concatenate([pairs, np.repeat(pairs, np.diff(model.first_move).ravel())])
    point = np.concatenate([(pairs // actions).astype(np.uint32), model.move_target])
    weight = np.concatenate([model.stay.ravel(), model.move_probability])
    order = np.argsort(pair, kind="stable")
    return Branches(pair[order], np.arange(len(pair) + 1, dtype=np.uint32), point[order], weight[order])
