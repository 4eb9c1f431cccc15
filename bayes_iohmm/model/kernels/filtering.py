"""The forward filter: the belief about a unit's state from its rows so far, under each of some draws.

It runs the recursion for alpha of `forward_backward`, in the same layout, but a stretch of rows at a time.
"""

import math
from collections.abc import Iterable, Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np

from bayes_iohmm.features.evidence import Evidence
from bayes_iohmm.model.kernels.emissions import (
    extended,
    natural_parameters,
    outlier_terms,
    term_pairs,
)
from bayes_iohmm.model.kernels.forward_backward import laid_out
from bayes_iohmm.model.kernels.semiring import in_logs, nothing, plus, probability, scale_for, summed, times
from bayes_iohmm.model.kernels.simd import (
    LANES,
    aligned_zeros,
    exp,
    kernel,
    largest,
    load,
    maximum,
    padded,
    splat,
    store,
)
from bayes_iohmm.model.parameters import Parameters

FLOOR = 1e-200  # of scaled probabilities. It takes some forty rows in a row to bring a state up from there.

_CACHED_BYTES = 2**27  # for natural parameters, of which each pattern of missing features has its own


def draws_last(array: np.ndarray) -> np.ndarray:
    """Move the draws to the last axis, repeating the last draw to fill the vector."""
    draws = len(array)
    return _aligned(np.moveaxis(array[np.minimum(np.arange(padded(draws)), draws - 1)], 0, -1))


def _aligned(array: np.ndarray) -> np.ndarray:
    copy = aligned_zeros(array.size).reshape(array.shape)
    copy[...] = array
    return copy


class _Rows(NamedTuple):
    actions: np.ndarray
    features: np.ndarray
    weights: np.ndarray
    moving: np.ndarray
    outlier_share: float


class Filter:
    """Follows a unit: `init` makes a new life's state, `step` takes in rows, and `belief` reads it.

    It works in logarithms, and so is exact whatever the readings. `scaled` probabilities are several times
    quicker. They serve where outliers limit what one row can prove, since no state may fall below a floor.
    """

    def __init__(self, parameters: Parameters, *, scaled: bool = False) -> None:
        self.parameters = parameters
        self._scaled = scaled
        draws = zip(parameters.initial, parameters.moves, strict=True)
        arrivals = [laid_out(np.array(initial), np.array(moves)).arrivals for initial, moves in draws]
        self._arrivals = _aligned(self._encoded(np.array(arrivals)))
        self._pairs = term_pairs(parameters.means.shape[-1], "all")
        self._natural: dict[tuple[int, bytes], np.ndarray] = {}

    def init(self, design: np.ndarray | None = None) -> np.ndarray:
        """The state before the first row of a life with these attributes, as (draws, classes, stages)."""
        initial = self.parameters.initial
        if design is not None and len(design) > 1:
            initial = initial * np.exp(self.parameters.log_class_ratios(design))[..., None]
        return self._encoded(initial)

    def step(self, state: np.ndarray, evidence: Evidence, start: int, stop: int, moving: np.ndarray) -> float:
        """Take in the evidence's rows `start:stop`, in place.

        `moving` marks the rows before which the unit takes a step, which a life's first is not. A scaled
        filter returns the rows' log-likelihood under its last draw.
        """
        log_likelihood = 0.0
        features = np.ascontiguousarray(evidence.features)
        weights = np.ascontiguousarray(evidence.weights)
        per_action = self.parameters.means.shape[1] > 1
        outlier_share = float(evidence.outlier_share)
        while start < stop:
            repairs = [] if evidence.repairs is None else evidence.repairs[start:stop].nonzero()[0].tolist()
            until = start + repairs[0] + 1 if repairs else stop
            end, observed = _alike(features, weights, evidence.actions, per_action, start, until)
            natural = self._natural_parameters(int(evidence.actions[start]) * per_action, observed)
            run = slice(start, end)
            rows = _Rows(evidence.actions[run], features[run], weights[run], moving[run], outlier_share)
            log_likelihood += _advance(state, self._arrivals, natural, self._pairs, rows, not self._scaled)
            if repairs and end == until:
                self._repair(state)
            start = end
        return log_likelihood

    def belief(self, state: np.ndarray) -> np.ndarray:
        """The belief as (classes, stages, padded draws). It sums to 1 for each draw."""
        return _belief(state, not self._scaled)

    def beliefs(self, evidence: Evidence, life: int, rows: Iterable[int]) -> Iterator[np.ndarray]:
        """The belief at each of these rows of the evidence, which rise and all belong to `life`."""
        state = self.init(evidence.design[life])
        done = evidence.offsets[life]
        moving = np.arange(len(evidence.actions)) != done
        for row in rows:
            self.step(state, evidence, done, row + 1, moving)
            done = row + 1
            yield self.belief(state)

    def _encoded(self, chances: np.ndarray) -> np.ndarray:
        return chances.copy() if self._scaled else in_logs(chances.flatten()).reshape(chances.shape)

    def _repair(self, state: np.ndarray) -> None:
        if self._scaled:
            state[:] = state @ self._repair_matrices
        else:
            shift = state.max(axis=-1, keepdims=True)
            state[:] = np.log(np.exp(state - shift) @ self._repair_matrices + 1e-300) + shift

    @cached_property
    def _repair_matrices(self) -> np.ndarray:
        return np.array(list(map(self.parameters.repair_matrix, range(self.parameters.draws))))

    def _natural_parameters(self, emission_set: int, observed: np.ndarray) -> np.ndarray:
        """As (draws, terms, padded stages)."""
        key = emission_set, observed.tobytes()
        if (natural := self._natural.get(key)) is None:
            means = self.parameters.means[:, emission_set].copy()
            covariances = self.parameters.covariances[:, emission_set].copy()
            draws = zip(means, covariances, strict=True)
            natural = _aligned(np.array([natural_parameters(*one, observed, self._pairs) for one in draws]))
            if len(self._natural) * natural.nbytes < _CACHED_BYTES:
                self._natural[key] = natural
        return natural


@kernel
def _alike(
    features: np.ndarray, weights: np.ndarray, actions: np.ndarray, per_action: bool, start: int, stop: int
) -> tuple[int, np.ndarray]:
    """The end of the rows that share natural parameters with row `start`, and the features they have."""
    observed = np.empty(features.shape[1], np.bool_)
    for row in range(start, stop):
        if per_action and actions[row] != actions[start]:
            return row, observed
        for feature in range(len(observed)):
            is_read = weights[row] == 0 or not np.isnan(features[row, feature])
            if row > start and is_read != observed[feature]:
                return row, observed
            observed[feature] = is_read
    return stop, observed


@kernel
def _advance(
    state: np.ndarray, arrivals: np.ndarray, natural: np.ndarray, pairs: np.ndarray, rows: _Rows, logs: bool
) -> float:
    """Take one draw at a time through all the rows, so that its share stays in the cache."""
    actions, features, weights, moving, outlier_share = rows
    draws, classes, stages = state.shape
    _, terms, width = natural.shape
    kinds = arrivals.shape[3]
    outliers = outlier_terms(features, weights, outlier_share)
    values = np.empty((len(actions), terms))
    readings = extended(features)
    for row, p in np.ndindex(values.shape):
        values[row, p] = weights[row] * readings[row, pairs[p, 0]] * readings[row, pairs[p, 1]]
    margin = padded(kinds)  # which a jump into the first stages reads
    alpha = aligned_zeros(margin + classes * width)[margin:]
    gaussian = aligned_zeros(width)
    log_likelihood = len(actions) * math.log1p(-outlier_share)
    for draw in range(draws):
        for c in range(classes):
            for k in range(width):
                alpha[c * width + k] = state[draw, c, k] if k < stages else nothing(logs)
        scale = 0.0 if logs else 1.0
        for row in range(len(actions)):
            peaks = splat(outliers[row])
            for k in range(0, width, LANES):
                density = splat(0.0)
                for p in range(terms):
                    density += load(natural, (draw * terms + p) * width + k) * values[row, p]
                store(gaussian, k, density)
                peaks = maximum(density, peaks)
            peak = largest(peaks)
            outlier = outliers[row] - peak if logs else math.exp(outliers[row] - peak)
            table = (draw * arrivals.shape[1] + actions[row]) * classes * width * kinds
            mass = splat(nothing(logs))
            for k in range(width - LANES, -1, -LANES):
                inlier = load(gaussian, k) - peak
                emission = times(plus(inlier if logs else exp(inlier), splat(outlier), logs), scale, logs)
                for c in range(classes):
                    place = c * width + k
                    predicted = load(alpha, place)
                    if moving[row]:
                        predicted = times(predicted, load(arrivals, table + place * kinds), logs)
                    for jump in range(1, min(kinds - 1, k + LANES) * moving[row]):
                        move = load(arrivals, table + place * kinds + jump * LANES)
                        predicted = plus(predicted, times(load(alpha, place - jump), move, logs), logs)
                    value = maximum(times(predicted, emission, logs), nothing(logs) + FLOOR)
                    store(alpha, place, value)
                    mass = maximum(value, mass) if logs else mass + value
            scale = scale_for(summed(mass, logs), logs)
            log_likelihood += peak - math.log(scale) if draw == draws - 1 and not logs else 0.0
        for c in range(classes):
            for k in range(stages):
                state[draw, c, k] = times(alpha[c * width + k], scale, logs)
    return log_likelihood


@kernel
def _belief(state: np.ndarray, logs: bool) -> np.ndarray:
    draws, classes, stages = state.shape
    width = padded(draws)
    by_draw = state.reshape(draws, -1)
    belief = aligned_zeros(classes * stages * width)
    for first in range(0, width, LANES):
        for place in range(classes * stages):
            for lane in range(first, first + LANES):
                belief[np.uintp(place * width + lane)] = by_draw[np.uintp(min(lane, draws - 1)), place]
        if logs:
            mass = splat(0.0)
            for index in range(first, len(belief), width):
                store(belief, index, probability(load(belief, index), logs))
                mass += load(belief, index)
            for index in range(first, len(belief), width):
                store(belief, index, load(belief, index) * (1.0 / mass))
    return belief.reshape(classes, stages, width)
