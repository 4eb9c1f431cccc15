"""Forward-backward for a small chain, on eight lives at once with one in each lane of a vector.

A dozen stages fill a vector badly, and one life's loops are then mostly overhead. The sums are those of
`scaled_pass`. Arrays are flat, with the lane last. A lane whose life has ended runs on with blank rows.
"""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numba.extending import register_jitable

from bayes_iohmm.data.fleet import rows_of
from bayes_iohmm.model.kernels.emissions import IMPOSSIBLE
from bayes_iohmm.model.kernels.forward_backward import FLOOR, NEGLIGIBLE, TRUSTED
from bayes_iohmm.model.kernels.simd import (
    LANES,
    add,
    aligned_zeros,
    broadcast,
    exp,
    largest,
    load,
    log,
    maximum,
    part,
    pasted,
    splat,
    store,
    total,
)

if TYPE_CHECKING:
    from bayes_iohmm.model.kernels.likelihood import Observations

_MOST_STAGES, _LONGEST = 16, 4096
_MOST_CELLS = 2**24  # of the copy that is laid out by lane
_STEADY_ROWS = 64  # for each change of action, which reloads the moves one by one
_LEAST_FILLED = 3  # lanes, on average
_OUTLIER, _ACTION, _SWITCH = -3, -2, -1  # the columns of `Observations.lanes` after the weighted terms


class _Work(NamedTuple):
    shifts: np.ndarray  # [row]: the emissions' log scale, and then the life's so far
    emissions: np.ndarray  # [row, stage]
    inliers: np.ndarray  # [row, stage]: the chance that a reading there is no outlier
    posterior: np.ndarray  # [row, stage]: of being there, and no outlier
    forward: np.ndarray  # [row, state]
    scales: np.ndarray  # [row]
    moves: np.ndarray  # [state, move]: of each lane's present action


def with_bundles(data: Observations, stages: int) -> Observations:
    """The same, ready for many passes of a chain of this size. Lives of like length share a bundle."""
    offsets, lengths, columns = data.offsets, np.diff(data.offsets), len(data.pairs) + 3
    if stages > _MOST_STAGES or len(data.group_sets) > 1 or offsets[-1] * columns > _MOST_CELLS:
        return data
    changes = np.flatnonzero(np.diff(data.actions)) + 1
    switches = np.searchsorted(changes, offsets[1:]) - np.searchsorted(changes, offsets[:-1], side="right")
    lives = np.flatnonzero((_STEADY_ROWS * switches <= lengths) & (lengths <= _LONGEST))
    lives = lives[np.argsort(-lengths[lives], kind="stable")]
    bundles = np.append(lives, lives[-1:].repeat(-len(lives) % LANES)).reshape(-1, LANES)
    filled = (lengths[bundles] * (np.diff(bundles, prepend=-1) != 0)).sum(axis=1)
    bundles = bundles[filled >= _LEAST_FILLED * lengths[bundles[:, 0]]]

    sizes = _in_fours(lengths[bundles[:, 0]])
    lives = bundles.repeat(sizes, axis=0)
    ages = rows_of(0 * sizes, sizes)[1][:, None]
    alive, rows = ages < lengths[lives], offsets[lives] + np.minimum(ages, lengths[lives] - 1)
    lanes = aligned_zeros(rows.size * columns).reshape(len(rows), columns, LANES)
    weights, actions = data.weights[rows] * alive, data.actions[rows]
    for term, (i, j) in enumerate(data.pairs):
        lanes[:, term] = weights * data.rows[rows, i] * data.rows[rows, j]
    lanes[:, _OUTLIER] = (
        np.where(alive, data.outlier_terms[rows], IMPOSSIBLE) if len(data.outlier_terms) else IMPOSSIBLE
    )
    lanes[:, _ACTION] = actions
    lanes[:, _SWITCH] = (ages == 0) | (actions != np.roll(actions, 1, axis=0)).any(axis=1, keepdims=True)
    return data._replace(bundles=bundles.astype(np.int64), lanes=lanes)


@register_jitable
def _in_fours(rows: Any) -> Any:
    """Rounded up: four rows share each load of a parameter."""
    return -(-rows // 4) * 4


@pasted
def sweep_bundles(
    data: Observations,
    initial: np.ndarray,
    moves: np.ndarray,
    natural: np.ndarray,
    counts: np.ndarray,
    sums: np.ndarray,
    by_life: np.ndarray,
) -> None:
    """Add the expected moves and emission terms of the lives that it can do, and fill in their `by_life`."""
    stages, terms, offsets, end = initial.shape[1], len(natural), data.offsets, 0
    cells = _in_fours(offsets[data.bundles[0, 0] + 1] - offsets[data.bundles[0, 0]]) * LANES
    work = _Work(
        aligned_zeros(cells),
        aligned_zeros(cells * stages),
        aligned_zeros(cells * stages),
        aligned_zeros(cells * stages),
        aligned_zeros(cells * initial.size),
        aligned_zeros(cells),
        aligned_zeros(moves[0].size * LANES),
    )
    flat, powers, logs = moves.reshape(len(moves), -1), np.empty(LANES), np.empty(LANES)
    lane_sums = aligned_zeros(terms * stages * LANES)
    for bundle in range(len(data.bundles)):
        lives, first = data.bundles[bundle], end
        end = first + _in_fours(offsets[lives[0] + 1] - offsets[lives[0]])
        lanes, own_counts = data.lanes[first:end], np.zeros(flat.shape)
        for lane in range(LANES):
            powers[lane] = 0.0 if lane and lives[lane] == lives[lane - 1] else data.powers[lives[lane]]
        _emissions(lanes, natural, stages, work)
        _forward(lanes, initial, flat, work)
        if not _backward(data, lives, lanes, powers, flat, work, own_counts, logs) < TRUSTED:
            continue  # left to the passes that can fall back on logarithms
        _add_terms(lanes, stages, powers, work, lane_sums)
        for action, cell in np.ndindex(flat.shape):
            counts[action, cell] += own_counts[action, cell]
        for lane in range(LANES):
            by_life[lives[lane]] = logs[lane]
    for term, stage in np.ndindex(terms, stages):
        sums[term, stage] += total(load(lane_sums, (stage * terms + term) * LANES))


@part
def _emissions(lanes: np.ndarray, natural: np.ndarray, stages: int, work: _Work) -> None:
    (terms, width), emissions, inliers = natural.shape, work.emissions, work.inliers
    apart = lanes.shape[1] * LANES
    for first in range(0, len(lanes), 4):
        for stage in range(stages):
            a = b = c = d = splat(0.0)
            for term in range(terms):
                slope, at = broadcast(natural, term * width + stage), first * apart + term * LANES
                a, b = a + slope * load(lanes, at), b + slope * load(lanes, at + apart)
                c, d = c + slope * load(lanes, at + 2 * apart), d + slope * load(lanes, at + 3 * apart)
            at = (first * stages + stage) * LANES
            store(emissions, at, a)
            store(emissions, at + stages * LANES, b)
            store(emissions, at + 2 * stages * LANES, c)
            store(emissions, at + 3 * stages * LANES, d)
        for row in range(first, first + 4):
            start, end = row * stages * LANES, (row + 1) * stages * LANES
            shift = outlier = load(lanes, (row + 1) * apart + _OUTLIER * LANES)
            for at in range(start, end, LANES):
                shift = maximum(load(emissions, at), shift)
            store(work.shifts, row * LANES, shift)
            outlier = maximum(exp(outlier - shift), FLOOR)
            for at in range(start, end, LANES):
                gaussian = exp(load(emissions, at) - shift)
                store(emissions, at, gaussian + outlier)
                store(inliers, at, gaussian / (gaussian + outlier))


@part
def _load_moves(moves: np.ndarray, actions: np.ndarray, own: np.ndarray) -> None:
    for lane in range(LANES):
        for cell in range(moves.shape[1]):
            own[cell * LANES + lane] = moves[int(actions[lane]), cell]


@part
def _forward(lanes: np.ndarray, initial: np.ndarray, moves: np.ndarray, work: _Work) -> None:
    shifts, emissions, _, _, forward, scales, own = work
    stages, states = initial.shape[1], initial.size
    kinds, mass, logs = moves.shape[1] // states, splat(1.0), splat(0.0)
    for row in range(len(lanes)):
        if lanes[row, _SWITCH, 0]:
            _load_moves(moves, lanes[row, _ACTION], own)
        scale, logs = 1.0 / mass, logs + log(mass) + load(shifts, row * LANES)
        store(scales, row * LANES, scale)
        store(shifts, row * LANES, logs)
        mass = splat(0.0)
        for first in range(0, states, stages):
            advanced = splat(0.0)
            for stage in range(stages):
                state, before = first + stage, ((row - 1) * states + first + stage) * LANES
                if row:
                    previous, cell = load(forward, before), state * kinds * LANES
                    predicted, advanced = (
                        advanced + previous * load(own, cell),
                        previous * load(own, cell + LANES),
                    )
                    for jump in range(2, min(kinds - 1, stage + 1)):
                        move = load(own, cell + jump * (1 - kinds) * LANES)
                        predicted += load(forward, before - jump * LANES) * move
                else:
                    predicted = broadcast(initial, state)
                value = maximum(predicted * load(emissions, (row * stages + stage) * LANES) * scale, FLOOR)
                store(forward, (row * states + state) * LANES, value)
                mass += value


@part
def _backward(
    data: Observations,
    lives: np.ndarray,
    lanes: np.ndarray,
    powers: np.ndarray,
    moves: np.ndarray,
    work: _Work,
    counts: np.ndarray,
    logs: np.ndarray,
) -> float:
    """Fills `counts`, and `logs` with each lane's log-likelihood. Returns the sum of all messages."""
    shifts, emissions, inliers, posterior, forward, scales, own = work
    stages, states, offsets = len(emissions) // len(scales), len(forward) // len(scales), data.offsets
    kinds, joining, exposure = moves.shape[1] // states, 0, splat(0.0)
    backward, arrivals = aligned_zeros(states * LANES), aligned_zeros(stages * LANES)
    moved = aligned_zeros(len(own))
    for row in range(len(lanes) - 1, -1, -1):
        now = row * states * LANES
        while joining < LANES and offsets[lives[joining] + 1] - offsets[lives[joining]] == row + 1:
            failed, action, ending = data.failed[lives[joining]], int(lanes[row, _ACTION, joining]), 0.0
            for state in range(states):
                backward[state * LANES + joining] = moves[action, (state + 1) * kinds - 1] if failed else 1.0
                ending += forward[now + state * LANES + joining] * backward[state * LANES + joining]
            for state in range(states):
                backward[state * LANES + joining] /= ending
                chance = forward[now + state * LANES + joining] * backward[state * LANES + joining]
                counts[action, (state + 1) * kinds - 1] += failed * powers[joining] * chance
            logs[joining] = shifts[row * LANES + joining] + math.log(ending) + (row + 1) * data.constant[0]
            joining += 1

        scale = load(scales, row * LANES)
        for first in range(0, states, stages):
            ahead = splat(0.0)
            for stage in range(stages - 1, -1, -1):
                state, at = (first + stage) * LANES, (row * stages + stage) * LANES
                message = load(backward, state)
                exposure += message
                chance = load(forward, now + state) * message * load(inliers, at)
                store(posterior, at, chance + load(posterior, at) if first else chance)
                if not row:
                    continue
                arrival, previous = (
                    message * (load(emissions, at) * scale),
                    load(forward, now + state - states * LANES),
                )
                store(arrivals, stage * LANES, arrival)
                staying, advancing = (
                    arrival * load(own, state * kinds),
                    ahead * load(own, state * kinds + LANES),
                )
                add(moved, state * kinds, previous * staying)
                add(moved, state * kinds + LANES, previous * advancing)
                message, ahead = staying + advancing, arrival
                for jump in range(2 * LANES, min(kinds - 1, stages - stage) * LANES, LANES):
                    jumping = load(arrivals, stage * LANES + jump) * load(own, state * kinds + jump)
                    add(moved, state * kinds + jump, previous * jumping)
                    message += jumping
                store(backward, state, maximum(message, FLOOR))

        if lanes[row, _SWITCH, 0]:
            for lane, cell in np.ndindex(LANES, moves.shape[1]):
                counts[int(lanes[row, _ACTION, lane]), cell] += powers[lane] * moved[cell * LANES + lane]
                moved[cell * LANES + lane] = 0.0
            _load_moves(moves, lanes[max(row - 1, 0), _ACTION], own)
    return total(exposure)


@part
def _add_terms(lanes: np.ndarray, stages: int, powers: np.ndarray, work: _Work, sums: np.ndarray) -> None:
    chances, power, apart, terms = (
        work.posterior,
        load(powers, 0),
        lanes.shape[1] * LANES,
        len(sums) // stages,
    )
    for first in range(0, len(lanes), 4):
        for stage in range(stages):
            at, step = (first * stages + stage) * LANES, stages * LANES
            a, b = load(chances, at), load(chances, at + step)
            c, d = load(chances, at + 2 * step), load(chances, at + 3 * step)
            if largest(a + b + (c + d)) < NEGLIGIBLE:
                continue
            a, b, c, d = power * a, power * b, power * c, power * d
            for term in range(0, terms, LANES):
                at = first * apart + term
                two = a * load(lanes, at) + b * load(lanes, at + apart)
                four = two + c * load(lanes, at + 2 * apart) + d * load(lanes, at + 3 * apart)
                add(sums, stage * terms + term, four)
