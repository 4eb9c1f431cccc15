"""Gaussian emissions as natural parameters, so that a row's log density is linear in its terms.

With z = (1, y), the log density is the sum of `natural[p] * z[i] * z[j]` over the pairs p = (i, j). The
gradient with respect to `natural` is then the expected sum of those terms, whatever the covariance's form.
A missing feature is marginalised by taking the natural parameters of the features that are there.

A row of weight w, with a share e of outliers, has the emission (1 - e) * gaussian**w + e * broad**w.
"""

import math

import numpy as np

from bayes_iohmm.model.kernels.simd import kernel, padded, part

IMPOSSIBLE = -1e200  # stands for log 0, and stays finite under sums and differences

_BROAD_SCALE = 3.0  # of the outliers' Cauchy density, on features of unit spread
_LOG_2_PI = math.log(2 * math.pi)


def term_pairs(features: int, quadratic: str) -> np.ndarray:
    """Pair up the constant, the features, and "none", "diagonal" or "all" of their products."""
    pairs = [(0, j) for j in range(features + 1)]
    if quadratic != "none":
        every = range(1, features + 1)
        pairs += [(i, j) for i in every for j in every if i == j or (i < j and quadratic == "all")]
    return np.array(pairs, dtype=np.int64)


@kernel
def extended(features: np.ndarray) -> np.ndarray:
    """Each row as z = (1, y), with zero for what is missing."""
    rows = np.ones((len(features), features.shape[1] + 1))
    for row, feature in np.ndindex(features.shape):
        rows[row, feature + 1] = 0.0 if math.isnan(features[row, feature]) else features[row, feature]
    return rows


@kernel
def outlier_terms(features: np.ndarray, weights: np.ndarray, share: float) -> np.ndarray:
    """Each row's log emission as an outlier, relative to the share of inliers."""
    terms = np.full(len(features), math.log(share / (1 - share)) if share else IMPOSSIBLE)
    for row, feature in np.ndindex(features.shape):
        scaled = features[row, feature] / _BROAD_SCALE
        if not math.isnan(scaled):
            terms[row] -= weights[row] * (math.log1p(scaled**2) + math.log(math.pi * _BROAD_SCALE))
    return terms


def group_rows(features: np.ndarray, sets: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Group the rows that share natural parameters.

    Give each row's group, and each group's emission set and features.
    """
    observed = ~np.isnan(features)
    if observed.all():
        count = int(sets.max()) + 1
        return sets, np.arange(count), np.ones((count, features.shape[1]), dtype=bool)
    keys = np.column_stack([sets, np.packbits(observed, axis=1)])
    _, first, groups = np.unique(keys, axis=0, return_index=True, return_inverse=True)
    return groups.ravel(), sets[first], observed[first]


@part
def invert_block(matrix: np.ndarray, observed: np.ndarray) -> tuple[np.ndarray, float]:
    """Invert the observed block, set among zeros. Also give its log determinant, or NaN if none."""
    size = len(matrix)
    inverse = np.zeros((size, size))
    for i in range(size):
        for j in range(size):
            if observed[i] and observed[j]:
                inverse[i, j] = matrix[i, j]
    log_determinant = 0.0
    for pivot in range(size):
        if not observed[pivot]:
            continue
        value = inverse[pivot, pivot]
        log_determinant += math.log(value) if value > 0 else np.nan
        inverse[pivot, pivot] = 1.0
        for j in range(size):
            inverse[pivot, j] /= value
        for i in range(size):
            if i != pivot:
                factor = inverse[i, pivot]
                inverse[i, pivot] = 0.0
                for j in range(size):
                    inverse[i, j] -= factor * inverse[pivot, j]
    return inverse, log_determinant


@part
def product(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """A matrix product without BLAS, whose call costs more than these few features."""
    result = np.zeros((first.shape[0], second.shape[1]))
    for i in range(first.shape[0]):
        for k in range(first.shape[1]):
            for j in range(second.shape[1]):
                result[i, j] += first[i, k] * second[k, j]
    return result


@kernel
def inverses(matrices: np.ndarray) -> np.ndarray:
    """Invert the matrix of each emission set and stage."""
    result = np.empty(matrices.shape)
    every = np.ones(matrices.shape[-1], dtype=np.bool_)
    for emission_set, stage in np.ndindex(matrices.shape[:2]):
        _assign(result[emission_set, stage], invert_block(matrices[emission_set, stage], every)[0], 1.0)
    return result


@kernel
def through_inverses(covariances: np.ndarray, slopes: np.ndarray) -> np.ndarray:
    """Turn a gradient with respect to the covariances into that with respect to their inverses."""
    result = np.empty(slopes.shape)
    for emission_set, stage in np.ndindex(slopes.shape[:2]):
        covariance = covariances[emission_set, stage]
        _assign(
            result[emission_set, stage],
            product(product(covariance, slopes[emission_set, stage]), covariance),
            -1.0,
        )
    return result


@part
def _assign(target: np.ndarray, source: np.ndarray, factor: float) -> None:
    """Copy a matrix times a factor by hand, since numba takes seconds to compile an assignment to a slice."""
    for i, j in np.ndindex(source.shape):
        target[i, j] = factor * source[i, j]


@kernel
def natural_parameters(
    means: np.ndarray, covariances: np.ndarray, observed: np.ndarray, pairs: np.ndarray
) -> np.ndarray:
    """One emission set's natural parameters, as (pairs, padded stages)."""
    stages, features = means.shape
    natural = np.zeros((len(pairs), padded(stages)))
    natural[0, stages:] = IMPOSSIBLE
    precision, log_determinant = invert_block(covariances[0], observed)
    normaliser = observed.sum() * _LOG_2_PI
    for stage in range(stages):
        if 0 < stage < len(covariances):
            precision, log_determinant = invert_block(covariances[stage], observed)
        constant = log_determinant + normaliser
        for i in range(features):
            for j in range(features):
                natural[i + 1, stage] += precision[i, j] * means[stage, j]
            constant += natural[i + 1, stage] * means[stage, i]
        natural[0, stage] = -0.5 * constant
        for p in range(features + 1, len(pairs)):
            i, j = pairs[p, 0] - 1, pairs[p, 1] - 1
            natural[p, stage] = -precision[i, j] * (0.5 if i == j else 1.0)
    return natural


@part
def add_gradient(
    means: np.ndarray,
    covariances: np.ndarray,
    observed: np.ndarray,
    pairs: np.ndarray,
    sums: np.ndarray,
    shared_scatter: np.ndarray,
    d_means: np.ndarray,
    d_covariances: np.ndarray,
) -> float:
    """Add one group's gradient, from its expected terms `sums[pair, stage]`.

    `shared_scatter` is the sum of y y' where `pairs` leaves it out because it is the same in every stage.
    Returns its share of the log-likelihood.
    """
    stages, features = means.shape
    shared_term = 0.0
    scatter = np.empty((features, features))
    for c in range(len(covariances)):
        precision, _ = invert_block(covariances[c], observed)
        weight = 0.0
        for i in range(features):
            for j in range(features):
                scatter[i, j] = shared_scatter[i, j]
                shared_term -= 0.5 * precision[i, j] * shared_scatter[i, j]
        for stage in range(c, stages if len(covariances) == 1 else c + 1):
            mean = means[stage]
            count = sums[0, stage]
            weight += count
            for i in range(features):
                for j in range(features):
                    residual = sums[j + 1, stage] - count * mean[j]
                    d_means[stage, i] += precision[i, j] * residual
                    scatter[i, j] -= mean[i] * residual + sums[i + 1, stage] * mean[j]
            for p in range(features + 1, len(pairs)):
                i, j = pairs[p, 0] - 1, pairs[p, 1] - 1
                scatter[i, j] += sums[p, stage]
                if i != j:
                    scatter[j, i] += sums[p, stage]
        sandwich = product(product(precision, scatter), precision)
        for i in range(features):
            for j in range(features):
                d_covariances[c, i, j] += 0.5 * (sandwich[i, j] - weight * precision[i, j])
    return shared_term
