"""The marginal log-likelihood of a fleet and its exact gradient, which serve both GEM and NUTS."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from bayes_iohmm.data.fleet import rows_of
from bayes_iohmm.features.evidence import Evidence, switching_mix
from bayes_iohmm.model.kernels.bundles import sweep_bundles
from bayes_iohmm.model.kernels.emissions import (
    IMPOSSIBLE,
    add_gradient,
    extended,
    group_rows,
    invert_block,
    natural_parameters,
    outlier_terms,
    term_pairs,
)
from bayes_iohmm.model.kernels.forward_backward import FLOOR, NEGLIGIBLE, log_pass, scaled_pass
from bayes_iohmm.model.kernels.simd import (
    LANES,
    add,
    aligned_zeros,
    exp,
    inlined,
    kernel,
    largest,
    load,
    log_add_exp,
    maximum,
    padded,
    part,
    pasted,
    splat,
    store,
    total,
)


class Observations(NamedTuple):
    """A fleet's evidence, laid out once for the many calls of `score`."""

    offsets: np.ndarray  # (lives + 1,)
    failed: np.ndarray  # (lives,)
    actions: np.ndarray  # (rows,)
    rows: np.ndarray  # (rows, 1 + features), from `extended`
    weights: np.ndarray  # (rows,)
    outlier_terms: np.ndarray  # (rows,), or empty without outliers
    groups: np.ndarray  # (rows,)
    group_sets: np.ndarray  # (groups,)
    group_observed: np.ndarray  # (groups, features)
    shared_scatter: np.ndarray  # (groups, features, features)
    life_scatter: np.ndarray  # (lives, features, features): the same by life; or empty
    pairs: np.ndarray  # (terms, 2)
    constant: np.ndarray  # (1,): the part of a row's log-likelihood that no parameter moves
    bands: np.ndarray  # (rows, 4), from `bands_of`; or empty, to sum over all states
    bundles: np.ndarray  # (bundles, lanes), from `with_bundles`: lives that share a pass
    lanes: np.ndarray  # (rows, terms + 3, lanes): their rows, side by side
    powers: np.ndarray  # (lives,): of each life's likelihood in the whole


class Score(NamedTuple):
    log_likelihood: float
    counts: np.ndarray  # expected moves, which is the gradient with respect to log `moves`
    d_means: np.ndarray
    d_covariances: np.ndarray
    occupancy: np.ndarray  # (sets, stages): the expected weight of the readings in each stage
    by_life: np.ndarray  # (lives,): log-likelihoods, which are whole only if `observe` was told `by_life`


def observe(evidence: Evidence, *, per_action: bool, covariance: str, by_life: bool = False) -> Observations:
    """Lay out evidence for a model with this form of emissions.

    A life first seen part-way is known to have lasted until then. So it runs from new, and the likelihood is
    divided by that of its unseen start, which follows the real lives as one more, of power -1.
    """
    late = np.flatnonzero(evidence.entry)
    powers = np.append(evidence.multiplicity, -evidence.multiplicity[late])
    if len(late):
        evidence = _with_unseen_starts(evidence, late)
    features, weights, outliers = evidence.features, evidence.weights, evidence.outlier_share
    sets = evidence.actions if per_action else np.zeros_like(evidence.actions)
    # A row of no weight can join any group.
    groups, group_sets, observed = group_rows(np.where(weights[:, None] > 0, features, 0.0), sets)
    rows = extended(features)
    size = features.shape[1]
    # With one covariance and no outliers, y'Py is the same in every stage and can be summed in advance.
    shared = not outliers and not (by_life and len(group_sets) > 1)
    quadratic = {"tied": "none" if shared else "all", "diagonal": "diagonal", "full": "all"}[covariance]
    life_scatter = np.empty((len(powers) if by_life and quadratic == "none" else 0, size, size))
    for life in range(len(life_scatter)):
        own = slice(*evidence.offsets[life : life + 2])
        life_scatter[life] = (rows[own, 1:].T * weights[own]) @ rows[own, 1:]
    scatter = np.zeros((len(group_sets), size, size))
    if quadratic == "none":
        order, counted = np.argsort(groups, kind="stable"), weights * powers.repeat(np.diff(evidence.offsets))
        ends = np.cumsum(np.bincount(groups, minlength=len(group_sets)))
        for group, members in enumerate(np.split(order, ends[:-1])):
            scatter[group] = (rows[members, 1:].T * counted[members]) @ rows[members, 1:]
    return Observations(
        offsets=np.array(evidence.offsets, dtype=np.int64),
        failed=np.array(evidence.failed, dtype=bool),
        actions=np.array(evidence.actions, dtype=np.int64),
        rows=rows,
        weights=np.array(weights, dtype=float),
        outlier_terms=outlier_terms(features, weights, outliers) if outliers else np.empty(0),
        groups=np.array(groups, dtype=np.int64),
        group_sets=np.array(group_sets, dtype=np.int64),
        group_observed=observed,
        shared_scatter=scatter,
        life_scatter=life_scatter,
        pairs=term_pairs(size, quadratic),
        constant=np.array([math.log1p(-outliers)]),
        bands=np.empty((0, 4), dtype=np.int64),
        bundles=np.empty((0, LANES), dtype=np.int64),
        lanes=np.empty((0, 0, LANES)),
        powers=powers,
    )


def _with_unseen_starts(evidence: Evidence, late: np.ndarray) -> Evidence:
    whole = evidence.from_new(switching_mix(evidence.offsets, evidence.actions))[0]
    offsets, rows = rows_of(whole.offsets[late], evidence.entry[late] + 1)
    return Evidence(
        np.append(whole.offsets, whole.offsets[-1] + offsets[1:]),
        np.append(whole.failed, np.zeros(len(late), dtype=bool)),
        np.append(whole.actions, whole.actions[rows]),
        np.vstack([whole.features, np.nan * whole.features[rows]]),
        np.append(whole.weights, np.zeros(len(rows))),
        whole.outlier_share,
    )


def score(
    data: Observations, initial: np.ndarray, moves: np.ndarray, means: np.ndarray, covariances: np.ndarray
) -> Score:
    """The log-likelihood and its gradient at one draw of `Parameters`' arrays."""
    arrays = (np.ascontiguousarray(array, dtype=float) for array in (initial, moves, means, covariances))
    return Score(*score_kernel(data, *arrays, np.empty((0, 0, 0)), np.empty((0, 0))))


def stage_posterior(
    data: Observations, initial: np.ndarray, moves: np.ndarray, means: np.ndarray, covariances: np.ndarray
) -> np.ndarray:
    """`[row, stage]`: the probability of each stage given the whole life. Not causal; for fitting only."""
    arrays = (np.ascontiguousarray(array, dtype=float) for array in (initial, moves, means, covariances))
    smoothed = np.empty((len(data.rows), initial.shape[1]))
    score_kernel(data, *arrays, np.empty((0, 0, 0)), smoothed)
    return smoothed


def bands_of(data: Observations, least: float, *parameters: np.ndarray) -> np.ndarray:
    """`[row, 4]`: the stages, in whole vectors, and the classes whose smoothed probability is above `least`.

    Each is a first and an end. Near these parameters, the other states add next to nothing to the likelihood.
    """
    initial, *others = parameters
    likely = stage_posterior(data, initial, *others) > least
    low = likely.argmax(axis=1) // LANES * LANES
    high = np.asarray(padded(likely.shape[1] - likely[:, ::-1].argmax(axis=1)))
    for rows in map(slice, data.offsets[:-1], data.offsets[1:]):  # neither edge may ever move back
        low[rows], high[rows] = (
            np.minimum.accumulate(low[rows][::-1])[::-1],
            np.maximum.accumulate(high[rows]),
        )
    # One class's likelihood over that of all is its probability.
    alone = [
        score(data, initial[c : c + 1], others[0][:, c : c + 1], *others[1:]).by_life
        for c in range(len(initial))
    ]
    likely = math.log(least) < (alone - score(data, *parameters).by_life).T
    classes = np.column_stack([likely.argmax(axis=1), len(initial) - likely[:, ::-1].argmax(axis=1)])
    return np.column_stack([low, high, np.repeat(classes, np.diff(data.offsets), axis=0)])


def filtered_means(data: Observations, values: np.ndarray, *parameters: np.ndarray) -> np.ndarray:
    """`[row, n]`: the mean of `values[action, n, class, stage]` under each row's action and causal belief.

    The parameters are those of `score`. This is many times faster than `Filter`, for one draw alone.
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
) -> tuple[float, np.ndarray, np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """The fields of `Score`. Fills any `by_row` with the filtered means of `probes`, or else the stages."""
    actions, classes, stages, kinds = moves.shape
    width, groups, terms = padded(stages), len(data.group_sets), len(data.pairs)
    natural = aligned_zeros(groups * terms * width).reshape(groups, terms, width)
    for group in range(groups):
        own = data.group_sets[group]
        found = natural_parameters(means[own], covariances[own], data.group_observed[group], data.pairs)
        _copy(found.ravel(), natural[group].ravel())
    start = aligned_zeros(classes * width)
    laid_out = aligned_zeros(actions * kinds * classes * width).reshape(actions, kinds, classes * width)
    arrivals = aligned_zeros(laid_out.size).reshape(laid_out.shape)
    for a, c, k, m in np.ndindex(moves.shape):
        start[c * width + k] = initial[c, k]
        laid_out[a, m, c * width + k] = moves[a, c, k, m]
        if k + m < stages:
            arrivals[a, m, c * width + k + m] = moves[a, c, k, m]

    by_life, counts = np.empty(len(data.failed)), np.zeros(moves.shape)
    by_life[:] = np.nan
    sums = aligned_zeros(natural.size).reshape(natural.shape)
    if len(data.bundles) and not len(by_row):
        sweep_bundles(data, initial, moves, natural[0], counts.reshape(actions, -1), sums[0], by_life)
    flat_counts = _sweep(data, start, laid_out, arrivals, natural, probes, by_row, sums, by_life)

    log_likelihood = 0.0
    for life in range(len(by_life)):
        log_likelihood += data.powers[life] * by_life[life]
    if len(data.life_scatter):
        precision = invert_block(covariances[data.group_sets[0], 0], data.group_observed[0])[0]
        for life, i, j in np.ndindex(data.life_scatter.shape):
            by_life[life] -= 0.5 * precision[i, j] * data.life_scatter[life, i, j]
    for a, c, k, m in np.ndindex(moves.shape):
        counts[a, c, k, m] += flat_counts[a, m, c * width + k]
    d_means, d_covariances = np.zeros(means.shape), np.zeros(covariances.shape)
    occupancy = np.zeros(means.shape[:2])
    for group in range(groups):
        own, observed, scatter = (
            data.group_sets[group],
            data.group_observed[group],
            data.shared_scatter[group],
        )
        log_likelihood += add_gradient(
            means[own],
            covariances[own],
            observed,
            data.pairs,
            sums[group],
            scatter,
            d_means[own],
            d_covariances[own],
        )
        for stage in range(stages):
            occupancy[own, stage] += sums[group, 0, stage]
    return log_likelihood, counts, d_means, d_covariances, occupancy, by_life


@part
def _copy(source: np.ndarray, target: np.ndarray) -> None:
    for index in range(0, len(source), LANES):
        store(target, index, load(source, index))


@pasted
def _sweep(
    data: Observations,
    initial: np.ndarray,
    moves: np.ndarray,
    arrivals: np.ndarray,
    natural: np.ndarray,
    probes: np.ndarray,
    by_row: np.ndarray,
    sums: np.ndarray,
    by_life: np.ndarray,
) -> np.ndarray:
    """Forward-backward over each life whose `by_life` is still NaN. Adds to `sums`, and gives the moves."""
    _, terms, width = natural.shape
    longest = 0
    for life in range(len(data.failed)):
        if math.isnan(by_life[life]):
            longest = max(longest, data.offsets[life + 1] - data.offsets[life])
    values = np.empty((longest, padded(terms)))
    gaussian, emissions = aligned_zeros(longest * width), aligned_zeros(longest * width)
    posterior, margin = aligned_zeros(longest * width), padded(moves.shape[1])
    forward = aligned_zeros(margin + longest * len(initial))[margin:]
    shifts = np.empty(longest)
    counts, own_counts = aligned_zeros(moves.size), aligned_zeros(moves.size)
    shaped_counts = own_counts.reshape(moves.shape)
    every_state = np.empty((longest, 4), dtype=np.int64)
    for row in range(longest):
        every_state[row, 0], every_state[row, 1], every_state[row, 2] = 0, width, 0
        every_state[row, 3] = len(initial) // width
    for life in range(len(data.failed)):
        if not math.isnan(by_life[life]):
            continue
        first, end = data.offsets[life], data.offsets[life + 1]
        actions, failed = data.actions[first:end], data.failed[life]
        bands = data.bands[first:end] if len(data.bands) else every_state
        _log_gaussians(data, first, end, bands, natural, values, gaussian, shifts)
        shifted = _scale_emissions(data, first, end, bands, width, gaussian, shifts, emissions)
        own_counts[:] = 0.0
        own = scaled_pass(
            initial,
            moves,
            arrivals,
            actions,
            bands,
            failed,
            emissions,
            width,
            forward,
            shaped_counts,
            posterior,
        )
        if len(probes):
            _probe(forward, actions, probes, by_row[first:end])
            continue
        if math.isnan(own):
            own_counts[:] = 0.0
            logs = _log_emissions(data, first, end, bands, width, gaussian, shifts)
            own = log_pass(
                initial, moves, arrivals, actions, failed, logs, width, forward, shaped_counts, posterior
            )
        by_life[life], power = own + shifted + (end - first) * data.constant[0], data.powers[life]
        for index in range(0, len(counts), LANES):
            add(counts, index, load(own_counts, index) * power)
        for row in range(end - first if len(by_row) else 0):
            for stage in range(by_row.shape[1]):
                by_row[first + row, stage] = posterior[row * width + stage]
        for index in range(0, (end - first) * values.shape[1] if power != 1 else 0, LANES):
            store(values, index, load(values, index) * power)
        _add_terms(data, first, end, bands, values, posterior, gaussian, sums)
    return counts.reshape(moves.shape)


@part
def _probe(forward: np.ndarray, actions: np.ndarray, probes: np.ndarray, means: np.ndarray) -> None:
    _, count, states = probes.shape
    for row in range(len(actions)):
        for probe in range(count):
            mass = weighted = splat(0.0)
            for state in range(0, states, LANES):
                belief = load(forward, row * states + state)
                mass += belief
                weighted += belief * load(probes, (actions[row] * count + probe) * states + state)
            means[row, probe] = total(weighted) / total(mass)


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
    """Each row's weighted terms, its log Gaussian in each stage, and the greatest of those."""
    _, terms, width = natural.shape
    rows, pairs, linear, a = data.rows, data.pairs, data.rows.shape[1], 0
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
        for stage in range(bands[a, 0], bands[d, 1], LANES):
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
    """The three rows after `a`, which share each load with it. Where its group ends, the last repeats."""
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
    """Emissions divided by exp(shift), so that each row's greatest is near 1. Returns the sum of shifts."""
    shifted = 0.0
    for row in range(end - first):
        outlier = 0.0
        if len(data.outlier_terms):
            shifts[row] = max(shifts[row], data.outlier_terms[first + row])
            outlier = math.exp(data.outlier_terms[first + row] - shifts[row])
        for index in range(row * width + bands[row, 0], row * width + bands[row, 1], LANES):
            store(emissions, index, maximum(exp(load(gaussian, index) - shifts[row]) + outlier, FLOOR))
        shifted += shifts[row]
    return shifted


@part
def _log_emissions(
    data: Observations,
    first: int,
    end: int,
    bands: np.ndarray,
    width: int,
    gaussian: np.ndarray,
    shifts: np.ndarray,
) -> np.ndarray:
    """The logarithms of what `_scale_emissions` gives, without its floor."""
    logs = np.full((end - first) * width, IMPOSSIBLE)
    for row in range(end - first):
        outlier = data.outlier_terms[first + row] if len(data.outlier_terms) else IMPOSSIBLE
        for index in range(row * width + bands[row, 0], row * width + bands[row, 1], LANES):
            store(logs, index, log_add_exp(load(gaussian, index) - shifts[row], splat(outlier - shifts[row])))
    return logs


@part
def _add_terms(
    data: Observations,
    first: int,
    end: int,
    bands: np.ndarray,
    values: np.ndarray,
    posterior: np.ndarray,
    gaussian: np.ndarray,
    sums: np.ndarray,
) -> None:
    """Add each row's terms to every stage, by the chance that it is in that stage and no outlier."""
    (_, terms, width), a = sums.shape, 0
    outliers = data.outlier_terms[first:end]
    while a < end - first:
        b, c, d = _run_of_four(data.groups, first, a, end)
        table = data.groups[first + a] * terms * width
        for stage in range(bands[a, 0], bands[d, 1], LANES):
            at_a = load(posterior, a * width + stage)
            at_b = load(posterior, b * width + stage) * (b > a)
            at_c = load(posterior, c * width + stage) * (c > b)
            at_d = load(posterior, d * width + stage) * (d > c)
            if largest(at_a + at_b + (at_c + at_d)) < NEGLIGIBLE:
                continue
            if len(outliers):
                at_a = _no_outlier(at_a, load(gaussian, a * width + stage) - outliers[a])
                at_b = _no_outlier(at_b, load(gaussian, b * width + stage) - outliers[b])
                at_c = _no_outlier(at_c, load(gaussian, c * width + stage) - outliers[c])
                at_d = _no_outlier(at_d, load(gaussian, d * width + stage) - outliers[d])
            for p in range(terms):
                two = at_a * values[a, p] + at_b * values[b, p]
                add(sums, table + p * width + stage, two + at_c * values[c, p] + at_d * values[d, p])
        a = d + 1


@inlined
def _no_outlier(share: Any, log_odds: Any) -> Any:
    return share / (1.0 + exp(0.0 - maximum(log_odds, -200.0)))
