"""The marginal log-likelihood of a fleet and its exact gradient, which serve both GEM and NUTS."""

import math
from typing import Any, NamedTuple

import numpy as np

from bayes_iohmm.model.kernels.emissions import (
    IMPOSSIBLE,
    add_gradient,
    invert_block,
    natural_parameters,
)
from bayes_iohmm.model.kernels.forward_backward import (
    FASTEST,
    FLOOR,
    HIGH,
    LOW,
    NEGLIGIBLE,
    SLOWEST,
    Chain,
    Life,
    Repairs,
    forward_backward,
    laid_out,
)
from bayes_iohmm.model.kernels.observations import Observations
from bayes_iohmm.model.kernels.semiring import in_logs, plus, probability
from bayes_iohmm.model.kernels.simd import (
    LANES,
    add,
    aligned_empty,
    aligned_zeros,
    exp,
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


class Score(NamedTuple):
    log_likelihood: float
    counts: np.ndarray  # expected moves, which is the gradient with respect to log `moves`
    d_means: np.ndarray
    d_covariances: np.ndarray
    occupancy: np.ndarray  # (sets, stages): the expected weight of the readings in each stage
    by_life: np.ndarray  # (lives,): log-likelihoods, which are whole only if `observe` was told `by_life`
    class_probs: np.ndarray  # (lives, classes), given each whole life
    repair_counts: np.ndarray  # (stages, stages): expected repairs, by the stages before and after


def score(
    data: Observations, initial: np.ndarray, moves: np.ndarray, means: np.ndarray, covariances: np.ndarray
) -> Score:
    """The log-likelihood and its gradient at one draw of `Parameters`' arrays."""
    arrays = (np.ascontiguousarray(array, dtype=float) for array in (initial, moves, means, covariances))
    return Score(*score_kernel(data, *arrays, np.empty((0, 0, 0)), np.empty((0, 0))))


def stage_posterior(
    data: Observations, initial: np.ndarray, moves: np.ndarray, means: np.ndarray, covariances: np.ndarray
) -> np.ndarray:
    """Each stage's probability at each row, given the whole life.

    It uses later rows, so it is for fitting only.
    """
    arrays = (np.ascontiguousarray(array, dtype=float) for array in (initial, moves, means, covariances))
    smoothed = np.empty((len(data.rows), initial.shape[1]))
    score_kernel(data, *arrays, np.empty((0, 0, 0)), smoothed)
    return smoothed


def bands_of(data: Observations, least: float, *parameters: np.ndarray) -> np.ndarray:
    """Each row's stages, in whole vectors, and classes whose smoothed chance is above `least`.

    Each is a first and an end. Near these parameters, the other states add next to nothing to the likelihood.
    """
    likely = stage_posterior(data, *parameters) > least
    likely[data.repaired, 0] = True
    low = likely.argmax(axis=1) // LANES * LANES
    high = np.asarray(padded(likely.shape[1] - likely[:, ::-1].argmax(axis=1)))
    for rows in map(slice, data.offsets[:-1], data.offsets[1:]):  # neither edge may ever move back
        low[rows] = np.minimum.accumulate(low[rows][::-1])[::-1]
        high[rows] = np.maximum.accumulate(high[rows])
    likely = score(data, *parameters).class_probs > least
    classes = np.column_stack([likely.argmax(axis=1), likely.shape[1] - likely[:, ::-1].argmax(axis=1)])
    return np.column_stack([low, high, np.repeat(classes, np.diff(data.offsets), axis=0)])


def filtered_means(data: Observations, values: np.ndarray, *parameters: np.ndarray) -> np.ndarray:
    """The mean of `values`, of (actions, n, classes, stages), under each row's action and belief so far.

    The parameters are those of `score`. It takes a whole fleet in one call, which `Filter` cannot.
    """
    probes = np.zeros((*values.shape[:-1], padded(values.shape[-1])))
    probes[..., : values.shape[-1]] = values
    arrays = (np.ascontiguousarray(array, dtype=float) for array in parameters)
    means = np.empty((len(data.rows), values.shape[1]))
    score_kernel(data, *arrays, probes.reshape(*values.shape[:2], -1), means)
    return means


@kernel
def score_kernel(
    data: Observations,
    initial: np.ndarray,
    moves: np.ndarray,
    means: np.ndarray,
    covariances: np.ndarray,
    probes: np.ndarray,
    by_row: np.ndarray,
) -> tuple[Any, ...]:
    """The fields of `Score`.

    Fills any `by_row` with the filtered means of `probes`, or else the stages.
    """
    _, classes, stages, _ = moves.shape
    width = padded(stages)
    groups = len(data.group_sets)
    terms = len(data.pairs)
    natural = aligned_zeros(groups * terms * width).reshape(groups, terms, width)
    for group in range(groups):
        emission_set = data.group_sets[group]
        found = natural_parameters(
            means[emission_set], covariances[emission_set], data.group_observed[group], data.pairs
        )
        _copy(found.ravel(), natural[group].ravel())
    chain = laid_out(initial, moves)
    by_life = np.zeros(len(data.failed))
    sums = aligned_zeros(natural.size).reshape(natural.shape)
    class_probs = np.zeros((len(by_life), classes))
    repair_counts = np.zeros(data.repair.shape)
    by_vector = _sweep(data, chain, natural, probes, by_row, sums, by_life, class_probs, repair_counts)

    log_likelihood = 0.0
    for life in range(len(by_life)):
        log_likelihood += data.powers[life] * by_life[life]
    if len(data.life_scatter):
        precision = invert_block(covariances[data.group_sets[0], 0], data.group_observed[0])[0]
        for life, i, j in np.ndindex(data.life_scatter.shape):
            by_life[life] -= 0.5 * precision[i, j] * data.life_scatter[life, i, j]
    counts = np.empty(moves.shape)
    for a, c, k, m in np.ndindex(moves.shape):
        counts[a, c, k, m] = by_vector[a, (c * width + k) // LANES, m, k % LANES]
    d_means, d_covariances = np.zeros(means.shape), np.zeros(covariances.shape)
    occupancy = np.zeros(means.shape[:2])
    for group in range(groups):
        emission_set = data.group_sets[group]
        observed = data.group_observed[group]
        scatter = data.shared_scatter[group]
        log_likelihood += add_gradient(
            means[emission_set],
            covariances[emission_set],
            observed,
            data.pairs,
            sums[group],
            scatter,
            d_means[emission_set],
            d_covariances[emission_set],
        )
        for stage in range(stages):
            occupancy[emission_set, stage] += sums[group, 0, stage]
    return log_likelihood, counts, d_means, d_covariances, occupancy, by_life, class_probs, repair_counts


@part
def _copy(source: np.ndarray, target: np.ndarray) -> None:
    for index in range(0, len(source), LANES):
        store(target, index, load(source, index))


@part
def _reachable(chain: Chain, rows: int) -> np.ndarray:
    """The bands of all the states that a life can be in at each of its rows."""
    reach = 1
    for state in range(len(chain.initial)):
        reach = max(reach, state % chain.width + 1) if chain.initial[state] else reach
    bands = np.zeros((rows, 4), dtype=np.int64)
    for row in range(rows):
        bands[row, HIGH] = min(padded(reach + row * (chain.moves.shape[2] - 2)), chain.width)
        bands[row, FASTEST] = len(chain.initial) // chain.width
    return bands


@pasted
def _sweep(
    data: Observations,
    chain: Chain,
    natural: np.ndarray,
    probes: np.ndarray,
    by_row: np.ndarray,
    sums: np.ndarray,
    by_life: np.ndarray,
    class_probs: np.ndarray,
    repair_counts: np.ndarray,
) -> np.ndarray:
    """Run forward-backward over each life, filling in the last four arrays. Returns the expected moves."""
    _, terms, width = natural.shape
    states = len(chain.initial)
    is_narrowed = len(data.bands) > 0
    longest = 0
    for life in range(len(data.failed)):
        longest = max(longest, data.offsets[life + 1] - data.offsets[life])
    reachable = _reachable(chain, longest)
    values = np.empty((longest, padded(terms)))
    shifts = np.empty(longest)
    gaussian = aligned_zeros(longest * width)
    emissions = aligned_zeros(longest * width)
    smoothed = aligned_zeros(longest * width)
    alphas = aligned_empty(longest * states)
    counts = aligned_zeros(chain.moves.size).reshape(chain.moves.shape)
    own_counts = aligned_zeros(counts.size).reshape(counts.shape)
    own = Chain(aligned_zeros(states), chain.moves, chain.arrivals, width)
    _copy(chain.initial, own.initial)
    numbers = np.empty(longest, np.int64)
    repair = np.zeros((width, width))
    for stage, after in np.ndindex(data.repair.shape):
        repair[stage, after] = data.repair[stage, after]

    for life in range(len(data.failed)):
        first, end = data.offsets[life], data.offsets[life + 1]
        bands = data.bands[first:end] if is_narrowed else reachable
        _log_gaussians(data, first, end, bands, natural, values, gaussian, shifts)
        shifted = _scale_emissions(data, first, end, bands, width, gaussian, shifts, emissions)
        for state in range(states if data.class_ratios.shape[1] > 1 else 0):
            own.initial[state] = chain.initial[state] * data.class_ratios[life, state // width]
        repaired = 0
        for row in range(end - first):
            numbers[row] = repaired if data.repaired[first + row] else -1
            repaired += data.repaired[first + row]
        side = width if repaired else 0
        repairs = Repairs(numbers, repair, np.zeros((side, side)), np.zeros((repaired, states)))
        trims = width > 2 * LANES and not is_narrowed
        rows = Life(data.actions[first:end], bands, data.failed[life], emissions, trims)
        own_counts.ravel()[:] = 0.0
        log_total = forward_backward(own, rows, repairs, alphas, own_counts, smoothed, False)
        if len(probes):
            _probe(alphas, rows, width, probes, by_row[first:end])
            continue
        if math.isnan(log_total):
            own_counts.ravel()[:] = 0.0
            _log_gaussians(data, first, end, bands, natural, values, gaussian, shifts)
            _log_emissions(data.outlier_terms[first:end], bands, width, gaussian, shifts, emissions)
            log_total = _in_logs(own, rows, repairs, alphas, own_counts, smoothed)
        by_life[life] = log_total + shifted + (end - first) * data.constant[0]
        power = data.powers[life]
        _add_counts(own, own_counts, power, bands[0], counts, class_probs[life])
        for stage in range(len(repair_counts) if repaired else 0):
            for after in range(stage + 1):
                repair_counts[stage, after] += power * repairs.counts[stage, after]
        for row in range(end - first if len(by_row) else 0):
            for stage in range(by_row.shape[1]):
                by_row[first + row, stage] = smoothed[row * width + stage] * (stage < bands[row, HIGH])
        for index in range(0, (end - first) * values.shape[1] if power != 1 else 0, LANES):
            store(values, index, load(values, index) * power)
        _add_terms(data.groups, first, end, bands, values, smoothed, gaussian, sums)
    return counts


@part
def _in_logs(
    chain: Chain, life: Life, repairs: Repairs, alphas: np.ndarray, counts: np.ndarray, smoothed: np.ndarray
) -> float:
    """`forward_backward` again, for a life whose emissions are now logs."""
    moves = in_logs(chain.moves.ravel()).reshape(chain.moves.shape)
    arrivals = in_logs(chain.arrivals.ravel()).reshape(chain.moves.shape)
    chain = Chain(in_logs(chain.initial), moves, arrivals, chain.width)
    matrix = in_logs(repairs.matrix.ravel()).reshape(repairs.matrix.shape)
    repairs.counts.ravel()[:] = 0.0
    repairs = Repairs(repairs.numbers, matrix, repairs.counts, repairs.before)
    return forward_backward(chain, life, repairs, alphas, counts, smoothed, True)


@part
def _add_counts(
    chain: Chain, own: np.ndarray, power: float, band: np.ndarray, counts: np.ndarray, class_probs: np.ndarray
) -> None:
    """Add one life's expected moves to the fleet's. Each class's share of them is its probability."""
    whole = 0.0
    of_class = chain.width * own.shape[2]
    for c in range(band[SLOWEST], band[FASTEST]):
        moved = load(chain.initial, c * chain.width) * 1e-200  # for a life of one row, which has no move
        for table in range(c * of_class, own.size, own[0].size):
            for index in range(table, table + of_class, LANES):
                add(counts, index, load(own, index) * power)
                moved += load(own, index)
        class_probs[c] = total(moved)
        whole += class_probs[c]
    for c in range(len(class_probs)):
        class_probs[c] /= whole


@part
def _probe(alphas: np.ndarray, life: Life, width: int, probes: np.ndarray, means: np.ndarray) -> None:
    """Fill in the mean of each probe under each row's forward messages."""
    _, count, states = probes.shape
    start = 0
    for row in range(len(life.actions)):
        band = life.bands[row]
        for probe in range(count):
            mass = weighted = splat(0.0)
            place = start
            table = (life.actions[row] * count + probe) * states
            for stage in range(band[LOW], band[HIGH], LANES):
                for c in range(band[SLOWEST], band[FASTEST]):
                    mass += load(alphas, place)
                    weighted += load(alphas, place) * load(probes, table + c * width + stage)
                    place += LANES
            means[row, probe] = total(weighted) / total(mass)
        start += (band[HIGH] - band[LOW]) * (band[FASTEST] - band[SLOWEST])


@part
def _log_gaussians(
    data: Observations,
    first: int,
    end: int,
    bands: np.ndarray,
    natural: np.ndarray,
    values: np.ndarray,
    gaussian: np.ndarray,
    peaks: np.ndarray,
) -> None:
    """Fill in each row's weighted terms, its log Gaussian in each stage, and the greatest of those."""
    _, terms, width = natural.shape
    rows = data.rows
    pairs = data.pairs
    linear = data.rows.shape[1]
    a = 0
    while a < end - first:
        b, c, d = _run_of_four(data.groups, first, a, end)
        for row in range(a, d + 1):
            weight = data.weights[first + row]
            whole = linear if (first + row + 1) * linear + LANES <= rows.size else 0  # a vector overshoots
            for p in range(0, whole, LANES):
                store(values, row * values.shape[1] + p, load(rows, (first + row) * linear + p) * weight)
            for p in range(whole, linear):
                values[row, p] = weight * rows[first + row, p]
            for p in range(linear, terms):
                i, j = np.uintp(pairs[p, 0]), np.uintp(pairs[p, 1])
                values[row, p] = values[row, i] * rows[first + row, j]
        table = data.groups[first + a] * terms * width
        peak_a = peak_b = peak_c = peak_d = splat(IMPOSSIBLE)
        for stage in range(bands[a, LOW], bands[d, HIGH], LANES):
            at_a = at_b = at_c = at_d = splat(0.0)
            for p in range(terms):
                slope = load(natural, table + p * width + stage)
                at_a, at_b = at_a + slope * values[a, p], at_b + slope * values[b, p]
                at_c, at_d = at_c + slope * values[c, p], at_d + slope * values[d, p]
            store(gaussian, a * width + stage, at_a)
            store(gaussian, b * width + stage, at_b)
            store(gaussian, c * width + stage, at_c)
            store(gaussian, d * width + stage, at_d)
            peak_a, peak_b = maximum(at_a, peak_a), maximum(at_b, peak_b)
            peak_c, peak_d = maximum(at_c, peak_c), maximum(at_d, peak_d)
        peaks[a], peaks[b] = largest(peak_a), largest(peak_b)
        peaks[c], peaks[d] = largest(peak_c), largest(peak_d)
        a = d + 1


@inlined
def _run_of_four(groups: np.ndarray, first: int, a: int, end: int) -> tuple[int, int, int]:
    """The three rows after `a`, which share each load with it.

    Where its group ends, the last repeats.
    """
    last = a
    while last < a + 3 and first + last + 1 < end and groups[first + last + 1] == groups[first + a]:
        last += 1
    return min(a + 1, last), min(a + 2, last), last


@part
def _scale_emissions(
    data: Observations,
    first: int,
    end: int,
    bands: np.ndarray,
    width: int,
    gaussian: np.ndarray,
    shifts: np.ndarray,
    emissions: np.ndarray,
) -> float:
    """Divide each row's emissions by exp(shift), to bring the greatest near 1, and sum the shifts.

    In place of the log Gaussians comes each one's share of its emission: the chance that it is no outlier.
    """
    outliers = aligned_zeros(padded(end - first))
    shifted = 0.0
    for row in range(end - first):
        shifts[row] = max(shifts[row], data.outlier_terms[first + row])
        outliers[row] = data.outlier_terms[first + row] - shifts[row]
        shifted += shifts[row]
    for row in range(0, end - first, LANES):
        store(outliers, row, exp(load(outliers, row)))
    for row in range(end - first):
        shift = shifts[row]
        outlier = outliers[row]
        for index in range(row * width + bands[row, LOW], row * width + bands[row, HIGH], LANES):
            inlier = maximum(exp(load(gaussian, index) - shift), FLOOR)
            store(emissions, index, inlier + outlier)
            store(gaussian, index, inlier / (inlier + outlier))
    return shifted


@part
def _log_emissions(
    outliers: np.ndarray,
    bands: np.ndarray,
    width: int,
    gaussian: np.ndarray,
    peaks: np.ndarray,
    emissions: np.ndarray,
) -> None:
    """Do as `_scale_emissions` does, but leave the emissions in logs, with no floor."""
    for row in range(len(outliers)):
        for index in range(row * width + bands[row, LOW], row * width + bands[row, HIGH], LANES):
            emission = plus(load(gaussian, index), splat(outliers[row]), True)
            store(emissions, index, emission - max(peaks[row], outliers[row]))
            store(gaussian, index, probability(load(gaussian, index) - emission, True))


@part
def _add_terms(
    groups: np.ndarray,
    first: int,
    end: int,
    bands: np.ndarray,
    values: np.ndarray,
    smoothed: np.ndarray,
    inliers: np.ndarray,
    sums: np.ndarray,
) -> None:
    """Add each row's terms to every stage, by the chance that it is in that stage and no outlier."""
    _, terms, width = sums.shape
    a = 0
    while a < end - first:
        b, c, d = _run_of_four(groups, first, a, end)
        table = groups[first + a] * terms * width
        for stage in range(bands[a, LOW], bands[d, HIGH], LANES):
            at_a = load(smoothed, a * width + stage)
            at_b = load(smoothed, b * width + stage) * (b > a)
            at_c = load(smoothed, c * width + stage) * (c > b)
            at_d = load(smoothed, d * width + stage) * (d > c)
            if largest(at_a + at_b + (at_c + at_d)) < NEGLIGIBLE:
                continue
            at_a = at_a * load(inliers, a * width + stage)
            at_b = at_b * load(inliers, b * width + stage)
            at_c = at_c * load(inliers, c * width + stage)
            at_d = at_d * load(inliers, d * width + stage)
            for p in range(terms):
                two = at_a * values[a, p] + at_b * values[b, p]
                add(sums, table + p * width + stage, two + at_c * values[c, p] + at_d * values[d, p])
        a = d + 1
