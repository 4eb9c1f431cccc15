"""GEM as in the paper's algorithm 1: a k-means start, plain EM updates, then sorting and projection.

Sorting can lower the likelihood, so unlike `ascent.GEM` this need not climb.
"""

import warnings
from collections.abc import Callable

import numpy as np

from bayes_iohmm.features.evidence import Evidence
from bayes_iohmm.inference.iohmm import IOHMM
from bayes_iohmm.inference.readings import expected_moments
from bayes_iohmm.inference.structure import Estimate, Structure
from bayes_iohmm.model.kernels.likelihood import Score, score

_TRACE = 1e-9  # of a count: keeps a state that is never visited well defined
_RIDGE = 1e-6  # keeps a covariance invertible, as the paper has no prior
_ITERATIONS = 200  # at most
_TOLERANCE = 1e-3  # of the log-likelihood

Outcome = tuple[Estimate, tuple[float, ...], bool]  # with each iteration's log-likelihood, and if it settled


def paper_gem(evidence: Evidence, iohmm: IOHMM, seed: int) -> Outcome:
    """Run algorithm 1. Every stage must be a knot."""
    data = iohmm.observe(evidence)
    start = _k_means_start(evidence, iohmm.structure, seed)
    return paper_climb(start, iohmm.structure, lambda at: score(data, *iohmm.expand(at)), _TOLERANCE)


def paper_climb(
    estimate: Estimate, structure: Structure, e_step: Callable[[Estimate], Score], tolerance: float
) -> Outcome:
    history = []
    for _ in range(_ITERATIONS):
        found = e_step(estimate)  # with the likelihood of equation 4
        history.append(found.log_likelihood)
        if len(history) > 1 and abs(history[-1] - history[-2]) < tolerance:
            return estimate, tuple(history), True
        estimate = _sorted_and_projected(_maximised(estimate, found, structure), structure)
    return estimate, tuple(history), False


def _k_means_start(evidence: Evidence, structure: Structure, seed: int) -> Estimate:
    """Start each stage at one k-means cluster, in order of health (section 3.2.2, initialization)."""
    from sklearn.cluster import KMeans
    from sklearn.exceptions import ConvergenceWarning

    stages = structure.stages
    size = structure.features
    means = np.zeros((structure.sets, stages, size))
    covariances = np.tile(np.eye(size), (structure.sets, stages, 1, 1))
    sets = evidence.actions * structure.per_action
    for emission_set in range(structure.sets):
        rows = np.nan_to_num(evidence.features[(evidence.weights > 0) & (sets == emission_set)])
        if len(rows) < stages:
            continue
        with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
            clusters = KMeans(stages, n_init=3, random_state=seed % 2**32).fit(rows)
        for stage, cluster in enumerate(np.argsort(clusters.cluster_centers_ @ structure.direction)):
            means[emission_set, stage] = clusters.cluster_centers_[cluster]
            members = rows[clusters.labels_ == cluster]
            if len(members) > size:
                covariances[emission_set, stage] = np.cov(members.T, ddof=0)
    if structure.covariance == "tied":
        covariances = covariances.mean(axis=1, keepdims=True)
    leave = min(0.5, stages * len(evidence.failed) / len(evidence.actions))
    moves = structure.support.sum(axis=1, keepdims=True)
    odds = structure.support * np.where(structure.moving, leave / moves, 1)
    rows = np.tile(odds / odds.sum(axis=1, keepdims=True), (structure.actions, 1, 1))
    return Estimate({"rows": rows}, means, _ridged(covariances, structure))


def _maximised(estimate: Estimate, found: Score, structure: Structure) -> Estimate:
    """Take the M-step of section 3.2.2: each row from its expected counts, and the weighted moments."""
    residuals, scatter, weights = expected_moments(estimate.covariances, found)
    shift = residuals / (found.occupancy[..., None] + _TRACE)
    explained = shift[..., :, None] * residuals[..., None, :]
    scatter -= explained.sum(axis=1, keepdims=True) if structure.covariance == "tied" else explained
    covariances = (scatter + _TRACE * estimate.covariances) / (weights[..., None, None] + _TRACE)
    counts = np.maximum(found.counts[:, 0], 0.0) + _TRACE * structure.support
    rows = counts / counts.sum(axis=-1, keepdims=True)
    return Estimate({"rows": rows}, estimate.means + shift, _ridged(covariances, structure))


def _ridged(covariances: np.ndarray, structure: Structure) -> np.ndarray:
    identity = np.eye(structure.features)
    if structure.covariance == "diagonal":
        return covariances * identity + _RIDGE * identity
    return 0.5 * (covariances + covariances.mT) + _RIDGE * identity


def _sorted_and_projected(estimate: Estimate, structure: Structure) -> Estimate:
    """Relabel the states in order of health, and drop the moves that then point backwards (steps 2 and 1)."""
    order = np.argsort((estimate.means @ structure.direction).mean(axis=0), kind="stable")
    rows = _TRACE**2 * np.tile(structure.support, (structure.actions, 1, 1))
    for stage, old in enumerate(order):
        for jump, old_target in enumerate(order[stage : stage + structure.max_jump + 1]):
            if 0 <= old_target - old <= structure.max_jump:
                rows[:, stage, jump] += estimate.wear["rows"][:, old, old_target - old]
        rows[:, stage, -1] += estimate.wear["rows"][:, old, -1]
    covariances = estimate.covariances if structure.covariance == "tied" else estimate.covariances[:, order]
    return Estimate({"rows": rows / rows.sum(axis=-1, keepdims=True)}, estimate.means[:, order], covariances)
