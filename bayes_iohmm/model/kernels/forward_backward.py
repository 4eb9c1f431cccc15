"""The forward-backward passes over one life: a fast scaled one that checks itself, and one in logarithms.

    alpha_t(k) = e_t(k) sum_j alpha_{t-1}(k - j) A(k - j, j)
    beta_{t-1}(k) = sum_j A(k, j) e_t(k + j) beta_t(k + j)

A(k, j) is the chance of a jump of j stages from k under row t's action, and e_t the emission (Rabiner, 1989).
States lie flat, as class x padded stage. Both passes return the log-likelihood, add the expected moves to
`counts`, and write each row's posterior over stages to `smoothed`.
After a repaired row the stage falls back by `Repairs.matrix`, and only then does the next move come.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from bayes_iohmm.model.kernels.emissions import IMPOSSIBLE
from bayes_iohmm.model.kernels.simd import (
    LANES,
    add,
    aligned_zeros,
    exp,
    inlined,
    kernel,
    largest,
    load,
    log,
    maximum,
    padded,
    part,
    pasted,
    splat,
    store,
    total,
)

# Scaled probabilities are raised to FLOOR, which keeps them clear of underflow. The likelihood that this adds
# is at most FLOOR times the backward messages, which is lost in rounding while they sum to under TRUSTED.
FLOOR = 1e-100
TRUSTED = 1e85
_FAINT = 1e-5
# A stage with less posterior probability is not carried back, which changes expected counts by that much.
NEGLIGIBLE = 1e-17

LOW, HIGH, SLOWEST, FASTEST = range(4)  # a band's columns: its first stage and class, and the ends of each


class Chain(NamedTuple):
    """The moves are (action, vector of states, move, lane), with failure last, as are `counts`."""

    initial: np.ndarray
    moves: np.ndarray
    arrivals: np.ndarray  # the same by the state that a jump ends in
    width: int  # the padded stages


class Life(NamedTuple):
    actions: np.ndarray
    bands: np.ndarray  # (rows, 4): the states that are summed over. No edge moves back.
    failed: bool
    emissions: np.ndarray  # flat (row, padded stage), as is `smoothed`


class Repairs(NamedTuple):
    """One life's repairs. The matrices are (padded stage before, padded stage after)."""

    numbers: np.ndarray  # (rows,): of the repair that follows each row, from 0; or -1
    matrix: np.ndarray
    counts: np.ndarray  # to which a pass adds the expected ones
    before: np.ndarray  # (repairs, states): room for the forward messages just before each


@kernel
def laid_out(initial: np.ndarray, moves: np.ndarray) -> Chain:
    """One draw of `Parameters`' arrays, as the passes read them."""
    actions, classes, stages, kinds = moves.shape
    width = padded(stages)
    start = aligned_zeros(classes * width)
    shape = actions, len(start) // LANES, kinds, LANES
    departures = aligned_zeros(actions * len(start) * kinds).reshape(shape)
    arrivals = aligned_zeros(departures.size).reshape(shape)
    for a, c, k, m in np.ndindex(moves.shape):
        state = c * width + k
        start[state] = initial[c, k]
        if k + m < stages or m == kinds - 1:
            departures[a, state // LANES, m, state % LANES] = moves[a, c, k, m]
        if k + m < stages:
            arrivals[a, (state + m) // LANES, m, (state + m) % LANES] = moves[a, c, k, m]
    return Chain(start, departures, arrivals, width)


@pasted
def scaled_pass(
    chain: Chain,
    life: Life,
    repairs: Repairs,
    trims: bool,
    alphas: np.ndarray,
    counts: np.ndarray,
    smoothed: np.ndarray,
) -> float:
    """Run forward-backward on scaled probabilities. It is NaN if the floor may have mattered.

    `alphas` gets the forward messages in the bands alone, by row, vector of stages and class.
    If it `trims`, the backward pass leaves out the stages that turn out to be negligible.
    """
    scales = np.empty(len(life.actions))
    log_scale, end = _forward(chain, life, repairs, alphas, scales)
    ending, exposure = _backward(chain, life, repairs, trims, alphas[:end], scales, counts, smoothed)
    return log_scale + math.log(ending) if exposure < TRUSTED else np.nan


@part
def _forward(
    chain: Chain, life: Life, repairs: Repairs, alphas: np.ndarray, scales: np.ndarray
) -> tuple[float, int]:
    """The log of what the scales took out, and the end of the `alphas`."""
    initial, _, arrivals, width = chain
    actions, bands, _, emissions = life
    states, kinds = len(initial), arrivals.shape[2]
    slowest, fastest = bands[0, SLOWEST], bands[0, FASTEST]
    margin = padded(kinds)  # which a jump into the first stages reads, and multiplies by zero
    alpha = aligned_zeros(margin + states)[margin:]
    mass, log_scale, end = splat(1 / LANES), 0.0, 0
    for row in range(len(actions)):
        # A row is scaled only where the one before has grown faint, so most need not wait for a sum.
        scale = 1.0
        if not _FAINT < total(mass) < 1 / _FAINT:
            scale = 1.0 / total(mass)
            log_scale -= math.log(scale)
        scales[row] = scale
        low, high = bands[row, LOW], bands[row, HIGH]
        table = actions[row] * states * kinds
        end += (high - low) * (fastest - slowest)
        mass, place = splat(0.0), end
        for stage in range(high - LANES, low - 1, -LANES):
            emission = load(emissions, row * width + stage) * scale
            jumps = min(kinds - 1, stage + LANES) if row else 0
            state = fastest * width + stage
            for _ in range(fastest - slowest):
                state -= width
                place -= LANES
                predicted = splat(0.0) if row else load(initial, state)
                for jump in range(jumps):
                    move = load(arrivals, table + state * kinds + jump * LANES)
                    predicted += load(alpha, state - jump) * move
                value = maximum(predicted * emission, FLOOR)
                store(alpha, state, value)
                store(alphas, place, value)
                mass += value
        if row and bands[row - 1, LOW] < low:
            _clear(alpha, width, bands[row - 1, LOW], low)
        if repairs.numbers[row] >= 0:
            _repair_forward(repairs, row, bands, alpha, alphas[place:end])
    return log_scale, end


@part
def _backward(
    chain: Chain,
    life: Life,
    repairs: Repairs,
    trims: bool,
    alphas: np.ndarray,
    scales: np.ndarray,
    counts: np.ndarray,
    smoothed: np.ndarray,
) -> tuple[float, float]:
    """The scaled likelihood, and the sum of all backward messages."""
    initial, moves, _, width = chain
    actions, bands, failed, emissions = life
    states, kinds, last = len(initial), moves.shape[2], len(actions) - 1
    slowest, classes = bands[0, SLOWEST], bands[0, FASTEST] - bands[0, SLOWEST]
    for row in range(last + 1):  # a row's terms are summed over the bands of up to three rows either side
        for stage in range(bands[max(row - 3, 0), LOW], bands[min(row + 3, last), HIGH], LANES):
            store(smoothed, row * width + stage, splat(0.0))

    low, high = bands[last, LOW], bands[last, HIGH]
    start = len(alphas) - (high - low) * classes
    failures = actions[last] * states * kinds + (kinds - 1) * LANES
    ahead = aligned_zeros(states + padded(kinds))  # beta_t e_t, which is zero outside `low` to `high`
    ends = exposure = splat(0.0)
    for stage in range(low, high, LANES):
        for c in range(classes):
            state = (slowest + c) * width + stage
            beta = load(moves, failures + state * kinds) if failed else splat(1.0)
            store(ahead, state, beta)
            ends += beta * load(alphas, start + (stage - low) * classes + c * LANES)
    ending = total(ends)
    for stage in range(low, high, LANES):
        for c in range(classes):
            state = (slowest + c) * width + stage
            beta = load(ahead, state) / ending
            posterior = beta * load(alphas, start + (stage - low) * classes + c * LANES)
            add(counts, failures + state * kinds, posterior * failed)
            add(smoothed, last * width + stage, posterior)
            store(ahead, state, beta * load(emissions, last * width + stage) * scales[last])
            exposure += beta

    for row in range(last - 1, -1, -1):
        later_low, later_high = low, high
        if trims:
            low, high = _likely_stages(smoothed, (row + 1) * width, low, high, kinds - 2)
        low = max(low, bands[row, LOW]) if trims else bands[row, LOW]
        high = min(high, bands[row, HIGH])
        start -= (bands[row, HIGH] - bands[row, LOW]) * classes
        place = start + (low - bands[row, LOW]) * classes
        table, is_repaired = actions[row + 1] * states * kinds, repairs.numbers[row] >= 0
        for stage in range(low, high, LANES):
            emission = splat(1.0) if is_repaired else load(emissions, row * width + stage) * scales[row]
            posterior, jumps = splat(0.0), min(kinds - 1, later_high - stage)
            state = slowest * width + stage
            for _ in range(classes):
                alpha, beta = load(alphas, place), splat(0.0)
                for jump in range(jumps):
                    move = table + state * kinds + jump * LANES
                    term = load(ahead, state + jump) * load(moves, move)
                    add(counts, move, alpha * term)
                    beta += term
                beta = maximum(beta, FLOOR)
                store(ahead, state, beta * emission)
                posterior += alpha * beta
                exposure += beta
                state += width
                place += LANES
            store(smoothed, row * width + stage, posterior)
        if later_low < low or high < later_high:
            _clear(ahead[:states], width, later_low, low)
            _clear(ahead[:states], width, high, later_high)
        if is_repaired:
            _repair_backward(repairs, row, life, scales[row], ahead, smoothed)
            low, high = 0, bands[row, HIGH]
    return ending, total(exposure)


@part
def _clear(messages: np.ndarray, width: int, low: int, high: int) -> None:
    for stage in range(low, high, LANES):
        for state in range(stage, len(messages), width):
            store(messages, state, splat(0.0))


@inlined
def _likely_stages(smoothed: np.ndarray, row: int, low: int, high: int, max_jump: int) -> tuple[int, int]:
    """The stages that the row before can be in, in whole vectors. `row` is where this one begins."""
    while high - low > LANES and largest(load(smoothed, row + high - LANES)) < NEGLIGIBLE:
        high -= LANES
    while low + LANES < high and largest(load(smoothed, row + low)) < NEGLIGIBLE:
        low += LANES
    while low < high - 1 and smoothed[row + low] < NEGLIGIBLE:
        low += 1
    return max(low - max_jump, 0) // LANES * LANES, high


@part
def _repair_forward(
    repairs: Repairs, row: int, bands: np.ndarray, alpha: np.ndarray, kept: np.ndarray
) -> None:
    """Put the row's messages aside, and those after the repair in their place. Its band begins at 0."""
    before, width = repairs.before[repairs.numbers[row]], len(repairs.matrix)
    slowest, classes = bands[row, SLOWEST], bands[row, FASTEST] - bands[row, SLOWEST]
    for c in range(classes):
        first = (slowest + c) * width
        for stage in range(bands[row, HIGH]):
            chance = before[first + stage] = alpha[first + stage]
            alpha[first + stage] = 0.0
            for after in range(0, stage + 1, LANES):
                add(alpha, first + after, load(repairs.matrix, stage * width + after) * chance)
        for stage in range(0, bands[row, HIGH], LANES):
            store(kept, stage * classes + c * LANES, load(alpha, first + stage))


@part
def _repair_backward(
    repairs: Repairs, row: int, life: Life, scale: float, ahead: np.ndarray, smoothed: np.ndarray
) -> None:
    """Carry the messages back through the repair, and make the row's posterior that of before it."""
    before, width, band = repairs.before[repairs.numbers[row]], len(repairs.matrix), life.bands[row]
    for stage in range(0, band[HIGH], LANES):
        store(smoothed, row * width + stage, splat(0.0))
    for first in range(band[SLOWEST] * width, band[FASTEST] * width, width):
        for stage in range(band[HIGH] - 1, -1, -1):
            terms = splat(0.0)
            for after in range(0, stage + 1, LANES):
                term = load(repairs.matrix, stage * width + after) * load(ahead, first + after)
                add(repairs.counts, stage * width + after, term * before[first + stage])
                terms += term
            beta = max(total(terms), FLOOR)
            smoothed[row * width + stage] += before[first + stage] * beta
            ahead[first + stage] = beta * life.emissions[row * width + stage] * scale


@part
def log_pass(chain: Chain, life: Life, repairs: Repairs, counts: np.ndarray, smoothed: np.ndarray) -> float:
    """Run forward-backward on the logs of the emissions. It is exact, and some five times slower."""
    actions, bands, failed, log_emissions = life
    rows, width = len(actions), chain.width
    states, kinds = len(chain.initial), chain.moves.shape[2]
    low, high = bands[0, SLOWEST] * width, bands[0, FASTEST] * width
    log_initial = _logs(chain.initial)
    log_moves = _logs(chain.moves.ravel())
    log_arrivals = _logs(chain.arrivals.ravel())
    alpha = aligned_zeros(padded(kinds) + rows * states)[padded(kinds) :]
    shifts, log_scale = np.zeros(rows), 0.0
    for row in range(rows):
        table, now = actions[row] * states * kinds, row * states
        peak = splat(IMPOSSIBLE)
        for state in range(low, high, LANES):
            value = load(log_initial, state)
            if row:
                value = log_sum(alpha, now - states + state, -1, log_arrivals, table + state * kinds, kinds)
            value += load(log_emissions, row * width + state % width)
            store(alpha, now + state, value)
            peak = maximum(value, peak)
        shifts[row] = largest(peak)
        log_scale += shifts[row]
        for index in range(now + low, now + high, LANES):
            store(alpha, index, load(alpha, index) - shifts[row])
        for state in range(low, high if repairs.numbers[row] >= 0 else low):
            stage = state % width
            chance = repairs.before[repairs.numbers[row], state] = alpha[now + state]
            alpha[now + state] = IMPOSSIBLE
            for after in range(stage + 1):
                place = now + state - stage + after
                alpha[place] = _log_add(alpha[place], chance + _log(repairs.matrix[stage, after]))

    beta = np.zeros(states + kinds + LANES)
    last, ending = (rows - 1) * states, IMPOSSIBLE
    for state in range(low, high):
        beta[state] = _log(chain.moves[actions[-1], state // LANES, -1, state % LANES]) if failed else 0.0
        ending = _log_add(ending, alpha[last + state] + beta[state])
    for state in range(low, high):
        beta[state] -= ending
        if failed:
            counts[actions[-1], state // LANES, -1, state % LANES] += math.exp(
                alpha[last + state] + beta[state]
            )
    smoothed[: rows * width] = 0.0
    for row in range(rows - 1, -1, -1):
        table, now = actions[row] * states * kinds, row * states
        for state in range(high - 1, low - 1 if repairs.numbers[row] >= 0 else high, -1):
            stage, summed = state % width, IMPOSSIBLE
            alpha[now + state] = repairs.before[repairs.numbers[row], state]
            for after in range(stage + 1):
                term = _log(repairs.matrix[stage, after]) + beta[state - stage + after]
                repairs.counts[stage, after] += math.exp(alpha[now + state] + term)
                summed = _log_add(summed, term)
            beta[state] = summed
        for state in range(low, high, LANES):
            stage, message = row * width + state % width, load(beta, state)
            add(smoothed, stage, _chance(load(alpha, now + state) + message))
            store(beta, state, message + load(log_emissions, stage) - shifts[row])
        for state in range(low, high if row else 0, LANES):
            before = load(alpha, now - states + state)
            for jump in range(kinds - 1):
                move = table + state * kinds + jump * LANES
                add(counts, move, _chance(before + load(log_moves, move) + load(beta, state + jump)))
            store(beta, state, log_sum(beta, state, 1, log_moves, table + state * kinds, kinds))
    return log_scale + ending


@inlined
def log_sum(messages: np.ndarray, state: int, way: int, log_moves: np.ndarray, move: int, kinds: int) -> Any:
    """Sum in logs each jump and the message at its other end, which lies back or ahead by `way`."""
    peak, mass = splat(2 * IMPOSSIBLE), splat(0.0)
    for jump in range(kinds - 1):
        peak = maximum(load(messages, state + way * jump) + load(log_moves, move + jump * LANES), peak)
    for jump in range(kinds - 1):
        mass += _chance(load(messages, state + way * jump) + load(log_moves, move + jump * LANES) - peak)
    return maximum(peak + log(mass), IMPOSSIBLE)


@inlined
def _chance(logs: Any) -> Any:
    return exp(maximum(logs, -400.0))  # which is nothing, and cannot go subnormal in a product


@part
def _logs(probabilities: np.ndarray) -> np.ndarray:
    logs = np.empty(len(probabilities))
    for index in range(len(logs)):
        logs[index] = _log(probabilities[index])
    return logs


@part
def _log(probability: float) -> float:
    return math.log(probability) if probability > 0 else IMPOSSIBLE


@part
def _log_add(first: float, second: float) -> float:
    return max(first, second) + math.log1p(math.exp(-abs(first - second)))
