"""The forward-backward passes over one life: a fast scaled one that checks itself, and one in logarithms.

States are laid out flat, as class x padded stage. `moves` is `[action, move, state]`, with failure last.
Both passes return the log-likelihood, add expected moves to `counts` (shaped as `moves`), and write each
row's posterior over stages to `posterior`. Emissions and the posterior are flat `[row, padded stage]`.
"""

from __future__ import annotations

import math

import numpy as np

from bayes_iohmm.model.emissions import IMPOSSIBLE
from bayes_iohmm.model.simd import (
    LANES,
    aligned_zeros,
    inlined,
    kernel,
    largest,
    load,
    maximum,
    shift_down,
    shift_up,
    splat,
    store,
    total,
)

# Scaled probabilities are raised to FLOOR, which keeps them clear of underflow. The likelihood that this adds
# is at most FLOOR times the backward messages, which is lost in rounding while they sum to under _TRUSTED.
FLOOR = 1e-100
_TRUSTED = 1e80
# A stage with less posterior probability is not carried back, which changes expected counts by that much.
NEGLIGIBLE = 1e-17


@kernel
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


@kernel
def _forward(
    initial: np.ndarray,
    moves: np.ndarray,
    actions: np.ndarray,
    emissions: np.ndarray,
    width: int,
    forward: np.ndarray,
    scales: np.ndarray,
) -> float:
    """Each row is scaled by the sum of the row before, which keeps the division off the critical path."""
    _, kinds, states = moves.shape
    classes, mass = states // width, splat(0.0)
    for first in range(0, states, width):
        for stage in range(0, width, LANES):
            value = maximum(load(initial, first + stage) * load(emissions, stage), FLOOR)
            store(forward, first + stage, value)
            mass += value
    log_scale, running_product = 0.0, 1.0
    jumped = np.zeros(states)
    for row in range(1, len(actions)):
        previous_mass = total(mass)
        scale = scales[row] = 1.0 / previous_mass
        running_product *= previous_mass
        if running_product < 1e-150:
            log_scale += math.log(running_product)
            running_product = 1.0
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
    return log_scale + math.log(running_product)


@kernel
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
    classes, low, high = states // width, 0, width
    jumped = np.zeros(states)
    exposure = splat(0.0)
    posterior[: len(actions) * width] = 0.0
    for row in range(len(actions) - 1, -1, -1):
        stay, before, now = actions[row] * kinds * states, (row - 1) * states, row * states
        for stage in range(low, high, LANES):
            in_stage, messages = splat(0.0), splat(0.0)
            for c in range(classes):
                message = load(backward, c * width + stage)
                in_stage += load(forward, now + c * width + stage) * message
                messages += message
            store(posterior, row * width + stage, in_stage)
            exposure += messages
        if row == 0:
            break
        if kinds > 3:
            arrivals = backward.reshape(-1, width) * emissions[row * width : (row + 1) * width] * scales[row]
            action = actions[row]
            _jump_backward(forward[before:now], moves[action], arrivals.ravel(), counts[action], jumped)
        elif width > 2 * LANES:
            low, high = _window(posterior, row * width, low, high, backward, classes, width)
        scale = scales[row]
        for c in range(classes):
            carried = splat(0.0)
            for stage in range(high - LANES, low - 1, -LANES):
                state = c * width + stage
                arrival = load(backward, state) * (load(emissions, row * width + stage) * scale)
                staying = arrival * load(moves, stay + state)
                advancing = shift_down(arrival, carried) * load(moves, stay + states + state)
                carried = arrival
                previous = load(forward, before + state)
                store(counts, stay + state, load(counts, stay + state) + previous * staying)
                store(
                    counts, stay + states + state, load(counts, stay + states + state) + previous * advancing
                )
                message = staying + advancing
                if kinds > 3:
                    message += load(jumped, state)
                store(backward, state, maximum(message, FLOOR))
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


@kernel
def _jump_forward(previous: np.ndarray, moves: np.ndarray, jumped: np.ndarray) -> None:
    """What arrives by jumps of two stages or more."""
    jumped[:] = 0.0
    for jump in range(2, len(moves) - 1):
        for state in range(len(previous) - jump):
            jumped[state + jump] += previous[state] * moves[jump, state]


@kernel
def _jump_backward(
    previous: np.ndarray, moves: np.ndarray, arrivals: np.ndarray, counts: np.ndarray, jumped: np.ndarray
) -> None:
    jumped[:] = 0.0
    for jump in range(2, len(moves) - 1):
        for state in range(len(previous) - jump):
            message = moves[jump, state] * arrivals[state + jump]
            jumped[state] += message
            counts[jump, state] += previous[state] * message


@kernel
def log_pass(
    initial: np.ndarray,
    moves: np.ndarray,
    actions: np.ndarray,
    failed: bool,
    log_emissions: np.ndarray,
    width: int,
    workspace: np.ndarray,
    counts: np.ndarray,
    posterior: np.ndarray,
) -> float:
    """Exact whatever the readings, and some thirty times slower than `scaled_pass`."""
    rows, (_, kinds, states) = len(actions), moves.shape
    log_moves = np.maximum(np.log(moves), IMPOSSIBLE)
    forward = workspace[: rows * states].reshape(rows, states)
    shifts = np.empty(rows)
    for row in range(rows):
        for state in range(states):
            predicted = max(np.log(initial[state]), IMPOSSIBLE) if row == 0 else IMPOSSIBLE
            for jump in range(min(kinds - 1, state + 1) if row else 0):
                path = forward[row - 1, state - jump] + log_moves[actions[row], jump, state - jump]
                predicted = np.logaddexp(predicted, path)
            forward[row, state] = predicted + log_emissions[row * width + state % width]
        shifts[row] = forward[row].max()
        forward[row] -= shifts[row]
    backward = log_moves[actions[-1], -1].copy() if failed else np.zeros(states)
    ending = _log_sum_exp(forward[-1] + backward)
    backward -= ending
    if failed:
        counts[actions[-1], -1] += np.exp(forward[-1] + backward)
    posterior[: rows * width] = 0.0
    for row in range(rows - 1, -1, -1):
        for state in range(states):
            posterior[row * width + state % width] += math.exp(forward[row, state] + backward[state])
            backward[state] += log_emissions[row * width + state % width] - shifts[row]
        for state in range(states if row else 0):
            message = IMPOSSIBLE
            for jump in range(min(kinds - 1, states - state)):
                path = log_moves[actions[row], jump, state] + backward[state + jump]
                counts[actions[row], jump, state] += math.exp(forward[row - 1, state] + path)
                message = np.logaddexp(message, path)
            backward[state] = message
    return shifts.sum() + ending


@kernel
def _log_sum_exp(values: np.ndarray) -> float:
    peak = values.max()
    return peak + math.log(np.exp(values - peak).sum())
