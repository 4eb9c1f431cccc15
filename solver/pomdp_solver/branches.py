"""The transitions of the relaxed problem: after each point, action and observation, a mix of points."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pomdp_solver.dynamics import Dynamics, kernel

MOST_ENTRIES = 20_000_000


class Branches(NamedTuple):
    """Compressed rows, in the order of `pair`. A row's weights sum to its observation's probability."""

    pair: np.ndarray  # [branch]: point * actions + action
    observation: np.ndarray  # [branch]
    first: np.ndarray  # [branch + 1], where its entries start in the next two
    point: np.ndarray
    weight: np.ndarray


def corner_branches(model: Dynamics) -> Branches:
    """From each certain belief, every posterior as a mix of certain beliefs."""
    actions, observations, states = model.likelihood.shape
    signals = (model.likelihood > 0).sum(axis=1)
    bounds = model.first_move[:, [0, -1]]
    entries = int(signals.sum()) + sum(
        int(signals[action, model.move_target[first:end]].sum()) for action, (first, end) in enumerate(bounds)
    )
    if entries <= MOST_ENTRIES:
        return _observed_steps(model, min(entries, actions * observations * states), entries)
    return _revealed_steps(model)


def replaced(branches: Branches, fresh: Sequence[Branches]) -> Branches:
    """`branches`, with the rows of the pairs in `fresh` taken from there."""
    parts = [branches, *fresh]
    pair, observation, _, point, weight = (np.concatenate(field) for field in zip(*parts, strict=True))
    lengths = np.concatenate([np.diff(part.first) for part in parts]).astype(np.int64)
    old = len(branches.pair)
    kept = np.concatenate([np.flatnonzero(~np.isin(pair[:old], pair[old:])), np.arange(old, len(pair))])
    kept = kept[np.argsort(pair[kept], kind="stable")]
    first = np.concatenate([[0], np.cumsum(lengths[kept])])
    entries = np.repeat((np.cumsum(lengths) - lengths)[kept] - first[:-1], lengths[kept]) + np.arange(
        first[-1]
    )
    return Branches(pair[kept], observation[kept], first.astype(np.uint32), point[entries], weight[entries])


@kernel
def empty_branches(rows: int, entries: int) -> Branches:
    return Branches(
        np.empty(rows, dtype=np.int64),
        np.empty(rows, dtype=np.int64),
        np.zeros(rows + 1, dtype=np.uint32),
        np.empty(entries, dtype=np.uint32),
        np.empty(entries),
    )


@kernel
def first_rows(branches: Branches, rows: int) -> Branches:
    entries = branches.first[rows]
    return Branches(
        branches.pair[:rows],
        branches.observation[:rows],
        branches.first[: rows + 1],
        branches.point[:entries],
        branches.weight[:entries],
    )


@kernel
def _observed_steps(model: Dynamics, most_rows: int, entries: int) -> Branches:
    actions, observations, states = model.likelihood.shape
    branches = empty_branches(most_rows, entries)
    rows, size = 0, 0
    for pair in range(states * actions):
        state, action = divmod(pair, actions)
        for observation in range(observations):
            likelihood = model.likelihood[action, observation]
            if model.stay[action, state] * likelihood[state] > 0:
                branches.point[size], branches.weight[size] = (
                    state,
                    model.stay[action, state] * likelihood[state],
                )
                size += 1
            for move in range(model.first_move[action, state], model.first_move[action, state + 1]):
                target = model.move_target[move]
                if likelihood[target] > 0:
                    branches.point[size], branches.weight[size] = (
                        target,
                        model.move_probability[move] * likelihood[target],
                    )
                    size += 1
            if size > branches.first[rows]:
                branches.pair[rows], branches.observation[rows], branches.first[rows + 1] = (
                    pair,
                    observation,
                    size,
                )
                rows += 1
    return first_rows(branches, rows)


def _revealed_steps(model: Dynamics) -> Branches:
    """The looser and smaller relaxation in which the next state is seen at once: the underlying MDP."""
    actions, states = model.stay.shape
    pairs = np.arange(states * actions).reshape(states, actions).T.ravel()
    pair = np.concatenate([pairs, np.repeat(pairs, np.diff(model.first_move).ravel())])
    point = np.concatenate([(pairs // actions).astype(np.uint32), model.move_target])
    weight = np.concatenate([model.stay.ravel(), model.move_probability])
    order = np.argsort(pair, kind="stable")
    first = np.arange(len(pair) + 1, dtype=np.uint32)
    return Branches(pair[order], np.zeros_like(pair), first, point[order], weight[order])
