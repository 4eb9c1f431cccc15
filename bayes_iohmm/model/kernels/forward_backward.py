"""The forward-backward recursion over one life (Rabiner, 1989).

    alpha_t(k) = e_t(k) sum_j alpha_{t-1}(k - j) A(k - j, j)
    beta_{t-1}(k) = sum_j A(k, j) e_t(k + j) beta_t(k + j)

A(k, j) is the chance of a jump of j stages from k under row t's action, and e_t the emission. States lie
flat, as class x padded stage. After a repaired row the stage falls back by `Repairs.matrix`, and only then
does the next move come. It is written once for both semirings, and numba compiles it for each.
"""

import math
from typing import NamedTuple

import numpy as np

from bayes_iohmm.model.kernels.semiring import nothing, plus, probability, scale_for, summed, times
from bayes_iohmm.model.kernels.simd import (
    LANES,
    add,
    aligned_zeros,
    inlined,
    kernel,
    largest,
    load,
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
    trims: bool  # the backward pass leaves out the stages that turn out to be negligible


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
def forward_backward(
    chain: Chain,
    life: Life,
    repairs: Repairs,
    alphas: np.ndarray,
    counts: np.ndarray,
    smoothed: np.ndarray,
    logs: bool,
) -> float:
    """The log-likelihood. Without `logs`, it is NaN if the floor may have mattered.

    It adds the expected moves to `counts`, and writes each row's posterior over stages to `smoothed`.
    `alphas` gets the forward messages in the bands alone, by row, vector of stages and class.
    """
    scales = np.empty(len(life.actions))
    log_scale, end = _forward(chain, life, repairs, alphas, scales, logs)
    ending, exposure = _backward(chain, life, repairs, alphas[:end], scales, counts, smoothed, logs)
    if logs:
        return log_scale + ending
    return log_scale + math.log(ending) if exposure < TRUSTED else np.nan


@part
def _forward(
    chain: Chain, life: Life, repairs: Repairs, alphas: np.ndarray, scales: np.ndarray, logs: bool
) -> tuple[float, int]:
    """The log of what the scales took out, and the end of the `alphas`."""
    initial, _, arrivals, width = chain
    actions, bands, _, emissions, _ = life
    states = len(initial)
    kinds = arrivals.shape[2]
    slowest, fastest = bands[0, SLOWEST], bands[0, FASTEST]
    margin = padded(kinds)  # which a jump into the first stages reads, and multiplies by zero
    alpha = aligned_zeros(margin + states)[margin:]
    alpha[:] = nothing(logs)
    floor = nothing(logs) + FLOOR
    mass = splat(0.0)
    log_scale = 0.0
    end = 0
    for row in range(len(actions)):
        # A row is scaled only where the one before has grown faint, so most need not wait for a sum.
        scale = 0.0 if logs else 1.0
        if row and (logs or not _FAINT < total(mass) < 1 / _FAINT):
            scale = scale_for(summed(mass, logs), logs)
            log_scale -= scale if logs else math.log(scale)
        scales[row] = scale
        low, high = bands[row, LOW], bands[row, HIGH]
        table = actions[row] * states * kinds
        end += (high - low) * (fastest - slowest)
        mass = splat(nothing(logs))
        place = end
        for stage in range(high - LANES, low - 1, -LANES):
            emission = times(load(emissions, row * width + stage), scale, logs)
            jumps = min(kinds - 1, stage + LANES) if row else 0
            state = fastest * width + stage
            for _ in range(fastest - slowest):
                state -= width
                place -= LANES
                predicted = splat(nothing(logs)) if row else load(initial, state)
                for jump in range(jumps):
                    move = load(arrivals, table + state * kinds + jump * LANES)
                    predicted = plus(predicted, times(load(alpha, state - jump), move, logs), logs)
                value = maximum(times(predicted, emission, logs), floor)
                store(alpha, state, value)
                store(alphas, place, value)
                mass = maximum(value, mass) if logs else mass + value
        if row and bands[row - 1, LOW] < low:
            _fill(alpha, width, bands[row - 1, LOW], low, nothing(logs))
        if repairs.numbers[row] >= 0:
            _repair_forward(repairs, row, bands, alpha, alphas[place:end], logs)
    return log_scale, end


@part
def _backward(
    chain: Chain,
    life: Life,
    repairs: Repairs,
    alphas: np.ndarray,
    scales: np.ndarray,
    counts: np.ndarray,
    smoothed: np.ndarray,
    logs: bool,
) -> tuple[float, float]:
    """The scaled likelihood, and the sum of all backward messages."""
    initial, moves, _, width = chain
    actions, bands, failed, emissions, trims = life
    states = len(initial)
    kinds = moves.shape[2]
    last = len(actions) - 1
    slowest = bands[0, SLOWEST]
    classes = bands[0, FASTEST] - bands[0, SLOWEST]
    floor = nothing(logs) + FLOOR
    certain = splat(0.0 if logs else 1.0)
    for row in range(last + 1):  # a row's terms are summed over the bands of up to three rows either side
        for stage in range(bands[max(row - 3, 0), LOW], bands[min(row + 3, last), HIGH], LANES):
            store(smoothed, row * width + stage, splat(0.0))

    low, high = bands[last, LOW], bands[last, HIGH]
    start = len(alphas) - (high - low) * classes
    failures = actions[last] * states * kinds + (kinds - 1) * LANES
    ahead = aligned_zeros(states + padded(kinds))  # beta_t e_t, which is nothing outside `low` to `high`
    ahead[:] = nothing(logs)
    ends = splat(nothing(logs))
    exposure = splat(0.0)
    for stage in range(low, high, LANES):
        for c in range(classes):
            state = (slowest + c) * width + stage
            store(ahead, state, load(moves, failures + state * kinds) if failed else certain)
            alpha = load(alphas, start + (stage - low) * classes + c * LANES)
            ends = plus(ends, times(alpha, load(ahead, state), logs), logs)
    ending = summed(ends, logs)
    for stage in range(low, high, LANES):
        emission = times(load(emissions, last * width + stage), scales[last], logs)
        for c in range(classes):
            state = (slowest + c) * width + stage
            alpha = load(alphas, start + (stage - low) * classes + c * LANES)
            beta = times(load(ahead, state), scale_for(ending, logs), logs)
            posterior = probability(times(alpha, beta, logs), logs)
            add(counts, failures + state * kinds, posterior * failed)
            add(smoothed, last * width + stage, posterior)
            store(ahead, state, times(beta, emission, logs))
            exposure += beta

    for row in range(last - 1, -1, -1):
        later_low, later_high = low, high
        if trims:
            low, high = _likely_stages(smoothed, (row + 1) * width, low, high, kinds - 2)
        low = max(low, bands[row, LOW]) if trims else bands[row, LOW]
        high = min(high, bands[row, HIGH])
        start -= (bands[row, HIGH] - bands[row, LOW]) * classes
        place = start + (low - bands[row, LOW]) * classes
        table = actions[row + 1] * states * kinds
        is_repaired = repairs.numbers[row] >= 0
        for stage in range(low, high, LANES):
            emission = times(load(emissions, row * width + stage), scales[row], logs)
            emission = certain if is_repaired else emission
            posterior = splat(0.0)
            jumps = min(kinds - 1, later_high - stage)
            state = slowest * width + stage
            for _ in range(classes):
                alpha = load(alphas, place)
                beta = splat(nothing(logs))
                for jump in range(jumps):
                    move = table + state * kinds + jump * LANES
                    term = times(load(ahead, state + jump), load(moves, move), logs)
                    add(counts, move, probability(times(alpha, term, logs), logs))
                    beta = plus(beta, term, logs)
                beta = maximum(beta, floor)
                store(ahead, state, times(beta, emission, logs))
                posterior += probability(times(alpha, beta, logs), logs)
                exposure += beta
                state += width
                place += LANES
            store(smoothed, row * width + stage, posterior)
        if later_low < low or high < later_high:
            _fill(ahead[:states], width, later_low, low, nothing(logs))
            _fill(ahead[:states], width, high, later_high, nothing(logs))
        if is_repaired:
            _repair_backward(repairs, row, life, scales[row], ahead, smoothed, logs)
            low, high = 0, bands[row, HIGH]
    return ending, total(exposure)


@part
def _fill(messages: np.ndarray, width: int, low: int, high: int, value: float) -> None:
    for stage in range(low, high, LANES):
        for state in range(stage, len(messages), width):
            store(messages, state, splat(value))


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
    repairs: Repairs, row: int, bands: np.ndarray, alpha: np.ndarray, kept: np.ndarray, logs: bool
) -> None:
    """Put the row's messages aside, and those after the repair in their place. Its band begins at 0."""
    before = repairs.before[repairs.numbers[row]]
    width = len(repairs.matrix)
    slowest = bands[row, SLOWEST]
    classes = bands[row, FASTEST] - bands[row, SLOWEST]
    for c in range(classes):
        first = (slowest + c) * width
        for stage in range(bands[row, HIGH]):
            chance = before[first + stage] = alpha[first + stage]
            alpha[first + stage] = nothing(logs)
            for after in range(0, stage + 1, LANES):
                arriving = times(load(repairs.matrix, stage * width + after), chance, logs)
                store(alpha, first + after, plus(load(alpha, first + after), arriving, logs))
        for stage in range(0, bands[row, HIGH], LANES):
            store(kept, stage * classes + c * LANES, load(alpha, first + stage))


@part
def _repair_backward(
    repairs: Repairs, row: int, life: Life, scale: float, ahead: np.ndarray, smoothed: np.ndarray, logs: bool
) -> None:
    """Carry the messages back through the repair, and make the row's posterior that of before it."""
    before = repairs.before[repairs.numbers[row]]
    width = len(repairs.matrix)
    band = life.bands[row]
    for stage in range(0, band[HIGH], LANES):
        store(smoothed, row * width + stage, splat(0.0))
    for first in range(band[SLOWEST] * width, band[FASTEST] * width, width):
        for stage in range(band[HIGH] - 1, -1, -1):
            terms = splat(nothing(logs))
            for after in range(0, stage + 1, LANES):
                term = times(load(repairs.matrix, stage * width + after), load(ahead, first + after), logs)
                posterior = probability(times(term, before[first + stage], logs), logs)
                add(repairs.counts, stage * width + after, posterior)
                smoothed[row * width + stage] += total(posterior)
                terms = plus(terms, term, logs)
            beta = max(summed(terms, logs), nothing(logs) + FLOOR)
            ahead[first + stage] = times(times(beta, scale, logs), life.emissions[row * width + stage], logs)
