import itertools
from types import SimpleNamespace

import numpy as np
import pytest
from scipy import stats
from scipy.special import logsumexp

from bayes_iohmm.features.evidence import Evidence
from bayes_iohmm.model.parameters import Parameters


def random_parameters(
    seed, *, stages=3, classes=2, jump=1, actions=2, features=2, sets=1, covariance="tied", draws=1
):
    rng = np.random.default_rng(seed)
    moves = rng.uniform(0.05, 1, (draws, actions, classes, stages, jump + 2))
    moves[..., :-1] *= np.arange(stages)[:, None] + np.arange(jump + 1) < stages
    moves[..., -1] *= 0.2
    roots = rng.normal(size=(draws, sets, 1 if covariance == "tied" else stages, features, features))
    covariances = 0.3 * roots @ roots.swapaxes(-1, -2) + 0.4 * np.eye(features)
    return Parameters(
        rng.dirichlet(np.ones(classes * stages), draws).reshape(draws, classes, stages),
        moves / moves.sum(axis=-1, keepdims=True),
        rng.normal(size=(draws, sets, stages, features)).cumsum(axis=2),
        covariances * np.eye(features) if covariance == "diagonal" else covariances,
    )


def random_evidence(seed, lengths, *, actions=2, features=2, missing=0.0, weight=1.0, outliers=0.0):
    rng = np.random.default_rng(seed)
    values = rng.normal(size=(sum(lengths), features))
    values[rng.random(values.shape) < missing] = np.nan
    weights = weight * ~np.isnan(values).all(axis=1)
    failed = np.arange(len(lengths)) % 2 == 0
    return Evidence(
        np.cumsum([0, *lengths]), failed, rng.integers(actions, size=len(values)), values, weights, outliers
    )


def log_emissions(parameters, evidence, draw=0):
    """`[row, state]`, from SciPy's densities."""
    table = np.zeros((len(evidence.actions), parameters.stages))
    means, covariances, share = parameters.means[draw], parameters.covariances[draw], evidence.outlier_share
    for row, stage in np.ndindex(table.shape):
        seen = ~np.isnan(evidence.features[row])
        if seen.any():
            own, reading = evidence.actions[row] % len(means), evidence.features[row, seen]
            covariance = covariances[own, stage % covariances.shape[1]][np.ix_(seen, seen)]
            both = stats.multivariate_normal.logpdf(reading, means[own, stage, seen], covariance)
            both = np.array([both, stats.cauchy.logpdf(reading, scale=3).sum()]) * evidence.weights[row]
            table[row, stage] = logsumexp(both, b=[1 - share, share]) if share else both[0]
    return np.tile(table, parameters.classes)


def by_enumeration(parameters, evidence, draw=0):
    """The log-likelihood as a sum over every path of states."""
    emissions, total = log_emissions(parameters, evidence, draw), 0.0
    with np.errstate(divide="ignore"):
        steps, start = np.log(parameters.transitions(draw)), np.log(parameters.initial[draw].ravel())
    for first, end, failed in zip(evidence.offsets[:-1], evidence.offsets[1:], evidence.failed, strict=True):
        paths = np.array(list(itertools.product(range(len(start)), repeat=end - first)))
        actions = evidence.actions[first:end]
        terms = start[paths[:, 0]] + emissions[np.arange(first, end), paths].sum(axis=1)
        terms += steps[actions[1:], paths[:, :-1], paths[:, 1:]].sum(axis=1)
        total += logsumexp(terms + (steps[actions[-1], paths[:, -1], -1] if failed else 0))
    return total


def by_recursion(parameters, evidence, draw=0):
    """The log-likelihood and each row's belief, by the textbook forward pass on dense matrices."""
    emissions, total, beliefs = log_emissions(parameters, evidence, draw), 0.0, []
    with np.errstate(divide="ignore"):
        steps, start = np.log(parameters.transitions(draw)), np.log(parameters.initial[draw].ravel())
    for first, end, failed in zip(evidence.offsets[:-1], evidence.offsets[1:], evidence.failed, strict=True):
        forward = start
        for row in range(first, end):
            step = steps[evidence.actions[row], :-1]
            forward = emissions[row] + (
                logsumexp(forward[:, None] + step[:, :-1], axis=0) if row > first else start
            )
            beliefs.append(np.exp(forward - logsumexp(forward)))
        total += logsumexp(forward + (step[:, -1] if failed else 0))
    return total, np.array(beliefs)


@pytest.fixture(scope="session")
def reference():
    return SimpleNamespace(
        parameters=random_parameters,
        evidence=random_evidence,
        enumeration=by_enumeration,
        recursion=by_recursion,
    )
