"""The forward-backward passes over one life: a fast scaled one that checks itself, and one in logarithms.

States are laid out flat, as class x padded stage. `moves` is `[action, move, state]`, with failure last.
Both passes return the log-likelihood, add expected moves to `counts` (shaped as `moves`), and write each
row's posterior over stages to `posterior`. Emissions and the posterior are flat `[row, padded stage]`.
"""

from __future__ import annotations

import math

import numpy as np

from bayes_iohmm.model.kernels.emissions import IMPOSSIBLE
from bayes_iohmm.model.kernels.simd import (
    LANES,
    add,
    aligned_zeros,
    inlined,
    largest,
    load,
    maximum,
    part,
    pasted,
    shift_down,
    shift_up,
    splat,
    store,
    total,
)

# Scaled probabilities are raised to FLOOR, which keeps them clear of underflow. The likelihood that this adds
# is at most FLOOR times the backward messages, which is lost in rounding while they sum to under _TRUSTED.
FLOOR = 1e-100
_TRUSTED = 1e85
_FAINT = 1e-5
# A stage with less posterior probability is not carried back, which changes expected counts by that much.
NEGLIGIBLE = 1e-17


@pasted
def scaled_pass(
    initial: np.ndarray,
    moves: np.ndarray,
    actions: np.ndarray,
    failed: bool,
    emissions: np.ndarray,
    width: int,
    forward: np.ndarray,
    counts: np.ndarray,
    posterior: np.ndarray,
) -> float:
    """Returns NaN where the floor may have changed the result; `counts` then holds rubbish."""
    scales = np.empty(len(actions))
    log_likelihood = _forward(initial, moves, actions, emissions, width, forward, scales)
    states, last = len(initial), len(actions) - 1
    backward = aligned_zeros(states)
    ending = 0.0
    for state in range(states):
        backward[state] = moves[actions[last], -1, state] if failed else 1.0
        ending += forward[last * states + state] * backward[state]
    for state in range(states):
        backward[state] /= ending
        if failed:
            counts[actions[last], -1, state] += forward[last * states + state] * backward[state]
    exposure = _backward(moves, actions, emissions, width, forward, scales, backward, counts, posterior)
    return log_likelihood + math.log(ending) if exposure < _TRUSTED else np.nan


@part
def _forward(
    initial: np.ndarray,
    moves: np.ndarray,
    actions: np.ndarray,
    emissions: np.ndarray,
    width: int,
    forward: np.ndarray,
    scales: np.ndarray,
) -> float:
    """A row is scaled only where the one before has grown faint, so most rows need not wait for a sum."""
    _, kinds, states = moves.shape
    classes, mass = states // width, splat(0.0)
    for first in range(0, states, width):
        for stage in range(0, width, LANES):
            value = maximum(load(initial, first + stage) * load(emissions, stage), FLOOR)
            store(forward, first + stage, value)
            mass += value
    log_scale = 0.0
    jumped = np.zeros(states)
    for row in range(1, len(actions)):
        previous_mass, scale = total(mass), 1.0
        if not _FAINT < previous_mass < 1 / _FAINT:
            scale, log_scale = 1.0 / previous_mass, log_scale + math.log(previous_mass)
        scales[row] = scale
        stay, before, now = actions[row] * kinds * states, (row - 1) * states, row * states
        if kinds > 3:
            _jump_forward(forward[before:now], moves[actions[row]], jumped)
        mass = splat(0.0)
        for c in range(classes):
            carried = splat(0.0)
            for stage in range(0, width, LANES):
                state = c * width + stage
                previous = load(forward, before + state)
                leaving = previous * load(moves, stay + states + state)
                predicted = previous * load(moves, stay + state) + shift_up(carried, leaving)
                carried = leaving
                if kinds > 3:
                    predicted += load(jumped, state)
                value = maximum(predicted * load(emissions, row * width + stage) * scale, FLOOR)
                store(forward, now + state, value)
                mass += value
    return log_scale


@part
def _backward(
    moves: np.ndarray,
    actions: np.ndarray,
    emissions: np.ndarray,
    width: int,
    forward: np.ndarray,
    scales: np.ndarray,
    backward: np.ndarray,
    counts: np.ndarray,
    posterior: np.ndarray,
) -> float:
    """Returns the sum of all backward messages. They are zero outside the stages from `low` up to `high`."""
    _, kinds, states = moves.shape
    classes, low, high, last = states // width, 0, width, len(actions) - 1
    jumped, arrivals = np.zeros(states), np.zeros(states)
    exposure = splat(0.0)
    posterior[: len(actions) * width] = 0.0
    for state in range(0, states, LANES):
        message = load(backward, state)
        add(posterior, last * width + state % width, load(forward, last * states + state) * message)
        exposure += message
    for row in range(last, 0, -1):
        stay, before, scale = actions[row] * kinds * states, (row - 1) * states, scales[row]
        if kinds > 3:
            for state in range(states):
                arrivals[state] = backward[state] * emissions[row * width + state % width] * scale
            _jump_backward(forward[before:], moves[actions[row]], arrivals, counts[actions[row]], jumped)
        elif width > 2 * LANES:
            low, high = _window(posterior, row * width, low, high, backward, classes, width)
        for c in range(classes):
            carried, stage = splat(0.0), high
            while stage > low:
                stage -= LANES
                state = c * width + stage
                arrival = load(backward, state) * (load(emissions, row * width + stage) * scale)
                staying = arrival * load(moves, stay + state)
                advancing = shift_down(arrival, carried) * load(moves, stay + states + state)
                carried = arrival
                previous = load(forward, before + state)
                add(counts, stay + state, previous * staying)
                add(counts, stay + states + state, previous * advancing)
                message = staying + advancing
                if kinds > 3:
                    message += load(jumped, state)
                message = maximum(message, FLOOR)
                store(backward, state, message)
                add(posterior, (row - 1) * width + stage, previous * message)
                exposure += message
    return total(exposure)


@inlined
def _window(
    posterior: np.ndarray, row: int, low: int, high: int, backward: np.ndarray, classes: int, width: int
) -> tuple[int, int]:
    """The stages that the row before can be in, in whole vectors. `row` is where its posterior begins."""
    for edge in (high - LANES, low):
        feeds = edge == low and posterior[row + min(low + LANES, width - 1)] >= NEGLIGIBLE
        if high - low > LANES and not feeds and largest(load(posterior, row + edge)) < NEGLIGIBLE:
            for c in range(classes):
                store(backward, c * width + edge, splat(0.0))
            low, high = (low + LANES, high) if edge == low else (low, edge)
    return (low - LANES if low and posterior[row + low] >= NEGLIGIBLE else low), high


@part
def _jump_forward(previous: np.ndarray, moves: np.ndarray, jumped: np.ndarray) -> None:
    """What arrives by jumps of two stages or more."""
    jumped[:] = 0.0
    for jump in range(2, len(moves) - 1):
        for state in range(len(previous) - jump):
            jumped[state + jump] += previous[state] * moves[jump, state]


@part
def _jump_backward(
    previous: np.ndarray, moves: np.ndarray, arrivals: np.ndarray, counts: np.ndarray, jumped: np.ndarray
) -> None:
    jumped[:] = 0.0
    for jump in range(2, len(moves) - 1):
        for state in range(len(arrivals) - jump):
            message = moves[jump, state] * arrivals[state + jump]
            jumped[state] += message
            counts[jump, state] += previous[state] * message


@part
def log_pass(
    initial: np.ndarray,
    moves: np.ndarray,
    actions: np.ndarray,
    failed: bool,
    log_emissions: np.ndarray,
    width: int,
    forward: np.ndarray,
    counts: np.ndarray,
    posterior: np.ndarray,
) -> float:
    """Exact whatever the readings, and some thirty times slower than `scaled_pass`."""
    rows, (_, kinds, states) = len(actions), moves.shape
    log_moves = np.zeros(moves.size)
    for index, move in enumerate(moves.flat):
        log_moves[index] = _log(move)
    shifts, shifted = np.zeros(rows), 0.0
    for row in range(rows):
        table, now, peak = actions[row] * kinds * states, row * states, -np.inf
        for state in range(states):
            predicted = _log(initial[state]) if row == 0 else IMPOSSIBLE
            for jump in range(min(kinds - 1, state + 1) if row else 0):
                origin = state - jump
                path = forward[now - states + origin] + log_moves[table + jump * states + origin]
                predicted = _log_add(predicted, path)
            forward[now + state] = predicted + log_emissions[row * width + state % width]
            peak = max(peak, forward[now + state])
        for index in range(now, now + states):
            forward[index] -= peak
        shifts[row], shifted = peak, shifted + peak

    backward, last, ending = np.zeros(states), (rows - 1) * states, IMPOSSIBLE
    for state in range(states):
        backward[state] = _log(moves[actions[-1], -1, state]) if failed else 0.0
        ending = _log_add(ending, forward[last + state] + backward[state])
    for state in range(states):
        backward[state] -= ending
        if failed:
            counts[actions[-1], -1, state] += math.exp(forward[last + state] + backward[state])
    posterior[: rows * width] = 0.0
    for row in range(rows - 1, -1, -1):
        table, now = actions[row] * kinds * states, row * states
        for state in range(states):
            posterior[row * width + state % width] += math.exp(forward[now + state] + backward[state])
            backward[state] += log_emissions[row * width + state % width] - shifts[row]
        for state in range(states if row else 0):
            message = IMPOSSIBLE
            for jump in range(min(kinds - 1, states - state)):
                path = log_moves[table + jump * states + state] + backward[state + jump]
                counts[actions[row], jump, state] += math.exp(forward[now - states + state] + path)
                message = _log_add(message, path)
            backward[state] = message
    return shifted + ending


@part
def _log(probability: float) -> float:
    return math.log(probability) if probability > 0 else IMPOSSIBLE


@part
def _log_add(first: float, second: float) -> float:
    return max(first, second) + math.log1p(math.exp(-abs(first - second)))
