"""The classical HMM, whose units may also get better: the yardstick of the paper's section 5.4."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp
from scipy.stats import multivariate_normal

from bayes_iohmm.features.evidence import Evidence
from bayes_iohmm.model.kernels.simd import kernel
from bayes_iohmm.model.parameters import Parameters

_OPENING = 0.02  # of each row, spread over all states: EM never leaves a probability of zero
_ITERATIONS = 200  # at most
_TRACE = 1e-9  # of a count: keeps a state that is never visited well defined
_RIDGE = 1e-6  # keeps a covariance invertible


class ClassicalHMM(NamedTuple):
    """An input-output HMM with any transitions. A row that lacks a feature counts as having no readings."""

    initial: np.ndarray  # (states,)
    transitions: np.ndarray  # (actions, states, states + 1), with failure last
    means: np.ndarray  # (sets, states, features)
    covariances: np.ndarray  # (sets, 1 or states, features, features)

    @classmethod
    def of(cls, model: Parameters) -> ClassicalHMM:
        """Copy the first draw of a left-to-right model that has one wear class."""
        return cls(model.initial[0, 0], model.transitions()[:, :-1], model.means[0], model.covariances[0])

    def log_likelihood(self, evidence: Evidence) -> float:
        """Compute the log of the paper's equation 4, with each failed life's step into failure."""
        return _expectations(self, evidence)[0]

    def reverse_steps(self, evidence: Evidence) -> float:
        """Count how often the likeliest path through a life goes back to an earlier state, on average."""
        total = _reverse_steps(*_log_terms(self, evidence), evidence.offsets, evidence.actions)
        return total / len(evidence.failed)


def freed(start: ClassicalHMM, evidence: Evidence, *, diagonal: bool) -> ClassicalHMM:
    """Fit by Baum-Welch from `start`, with every transition allowed. The states are never sorted."""
    states = len(start.initial)
    opened = (1 - _OPENING) * start.transitions + _OPENING / states * (np.arange(states + 1) < states)
    chain = start._replace(transitions=opened)
    before = -np.inf
    for _ in range(_ITERATIONS):
        likelihood, shares, counts = _expectations(chain, evidence)
        if likelihood - before < 1e-6 * len(shares):
            break
        counts += _TRACE
        moves = counts / counts.sum(axis=-1, keepdims=True)
        chain = ClassicalHMM(chain.initial, moves, *_moments(chain, evidence, shares, diagonal))
        before = likelihood
    return chain


def _rows_of_sets(chain: ClassicalHMM, evidence: Evidence) -> list[np.ndarray]:
    complete = ~np.isnan(evidence.features).any(axis=1) & (evidence.weights > 0)
    sets = evidence.actions * (len(chain.means) > 1)
    return [np.flatnonzero(complete & (sets == emission_set)) for emission_set in range(len(chain.means))]


def _log_terms(chain: ClassicalHMM, evidence: Evidence) -> tuple[np.ndarray, np.ndarray]:
    """The log transitions, and `[row, state]` of all other log terms.

    Those are the row's readings, the initial chances on a life's first row, and failing on its last.
    """
    terms = np.zeros((len(evidence.actions), len(chain.initial)))
    for emission_set, rows in enumerate(_rows_of_sets(chain, evidence)):
        for state, mean in enumerate(chain.means[emission_set]):
            covariance = chain.covariances[emission_set, state % chain.covariances.shape[1]]
            terms[rows, state] = multivariate_normal.logpdf(evidence.features[rows], mean, covariance)
    with np.errstate(divide="ignore"):
        transitions = np.log(chain.transitions)
        terms[evidence.offsets[:-1]] += np.log(chain.initial)
    ends = evidence.offsets[1:][evidence.failed] - 1
    terms[ends] += transitions[evidence.actions[ends], :, -1]
    return transitions, terms


def _expectations(chain: ClassicalHMM, evidence: Evidence) -> tuple[float, np.ndarray, np.ndarray]:
    """Take the E-step: the log-likelihood, each row's chances of the states, and the transitions' counts."""
    joint, counts = _forward_backward(*_log_terms(chain, evidence), evidence.offsets, evidence.actions)
    totals = logsumexp(joint, axis=1)
    shares = np.exp(joint - totals[:, None])
    ends = evidence.offsets[1:][evidence.failed] - 1
    np.add.at(counts[..., -1], evidence.actions[ends], shares[ends])
    return float(totals[evidence.offsets[:-1]].sum()), shares, counts


def _moments(
    chain: ClassicalHMM, evidence: Evidence, shares: np.ndarray, diagonal: bool
) -> tuple[np.ndarray, np.ndarray]:
    means, covariances = chain.means.copy(), chain.covariances.copy()
    identity = np.eye(means.shape[-1])
    for emission_set, rows in enumerate(_rows_of_sets(chain, evidence)):
        if len(rows) == 0:
            continue
        weights = shares[rows] + _TRACE
        features = evidence.features[rows]
        counts = weights.sum(axis=0)
        means[emission_set] = weights.T @ features / counts[:, None]
        gaps = (features - mean for mean in means[emission_set])
        scatter = np.array([(gap.T * weight) @ gap for gap, weight in zip(gaps, weights.T, strict=True)])
        tied = covariances.shape[1] == 1
        spread = scatter.sum(axis=0) / counts.sum() if tied else scatter / counts[:, None, None]
        covariances[emission_set] = (spread * identity if diagonal else spread) + _RIDGE * identity
    return means, covariances


@kernel
def _forward_backward(
    transitions: np.ndarray, terms: np.ndarray, offsets: np.ndarray, actions: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """`[row, state]`, the log joint probability of a state and the whole life; and expected counts."""
    states = terms.shape[1]
    forward = terms.copy()
    backward = np.zeros(terms.shape)
    counts = np.zeros(transitions.shape)
    for life in range(len(offsets) - 1):
        first = offsets[life]
        last = offsets[life + 1] - 1
        for row in range(first + 1, last + 1):
            for to in range(states):
                forward[row, to] += _log_sum(forward[row - 1] + transitions[actions[row], :, to])
        total = _log_sum(forward[last])
        for row in range(last, first, -1):
            for origin in range(states):
                onward = transitions[actions[row], origin, :states] + terms[row] + backward[row]
                backward[row - 1, origin] = _log_sum(onward)
                for to in range(states):
                    counts[actions[row], origin, to] += np.exp(forward[row - 1, origin] + onward[to] - total)
    return forward + backward, counts


@kernel
def _log_sum(values: np.ndarray) -> float:
    total = -np.inf
    for value in values:
        total = np.logaddexp(total, value)
    return total


@kernel
def _reverse_steps(
    transitions: np.ndarray, terms: np.ndarray, offsets: np.ndarray, actions: np.ndarray
) -> int:
    """Count the steps back along the likeliest paths, by Viterbi's recursion."""
    states = terms.shape[1]
    total = 0
    for life in range(len(offsets) - 1):
        best = terms[offsets[life]].copy()
        backs = np.zeros(states, dtype=np.int64)
        for row in range(offsets[life] + 1, offsets[life + 1]):
            before, backs_before = best.copy(), backs.copy()
            for to in range(states):
                origin = (before + transitions[actions[row], :, to]).argmax()
                best[to] = before[origin] + transitions[actions[row], origin, to] + terms[row, to]
                backs[to] = backs_before[origin] + (origin > to)
        total += backs[best.argmax()]
    return total
