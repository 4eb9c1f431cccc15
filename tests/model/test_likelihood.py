"""The likelihood and its gradient, against enumeration, hmmlearn and finite differences."""

from dataclasses import replace

import numpy as np
import pytest
from hmmlearn.hmm import GaussianHMM
from hypothesis import given, settings
from hypothesis import strategies as st

from bayes_iohmm.features.evidence import Evidence
from bayes_iohmm.model.kernels.likelihood import score, stage_posterior
from bayes_iohmm.model.kernels.observations import observe
from bayes_iohmm.model.parameters import Parameters
from bayes_iohmm.model.simulation import simulate_fleet


def arrays(parameters):
    return parameters.initial[0], parameters.moves[0], parameters.means[0], parameters.covariances[0]


def laid_out(parameters, evidence, covariance):
    return observe(evidence, per_action=parameters.means.shape[1] > 1, covariance=covariance)


def scored(parameters, evidence, covariance="tied"):
    return score(laid_out(parameters, evidence, covariance), *arrays(parameters))


def as_evidence(fleet, outliers=0.0):
    weights = np.ones(len(fleet.actions))
    return Evidence(fleet.offsets, fleet.failed, fleet.actions, fleet.readings.copy(), weights, outliers)


def chain(stages, advance, spacing, classes=1):
    """Lives start in the first stage, and fail mostly from the last."""
    odds = np.zeros((1, 1, classes, stages, 3)) + np.array([1, advance, 1e-7])
    odds[..., -1, 1:] = 0, advance
    odds[..., 1:] *= np.geomspace(1, classes, classes)[:, None, None]
    initial = np.outer(np.full(classes, 1 / classes), np.eye(stages)[0])[None]
    means = spacing * np.arange(stages, dtype=float).reshape(1, 1, -1, 1)
    return Parameters(initial, odds / odds.sum(axis=-1, keepdims=True), means, np.ones((1, 1, 1, 1, 1)))


def assert_gradient(parameters, evidence, covariance="tied", tolerance=1e-5):
    data, (initial, moves, means, covariances) = (
        laid_out(parameters, evidence, covariance),
        arrays(parameters),
    )
    found, rng = score(data, initial, moves, means, covariances), np.random.default_rng(0)
    for which, gradient in enumerate([found.counts, found.d_means, found.d_covariances]):
        direction = rng.normal(size=gradient.shape)
        if which == 2:
            direction = direction + direction.swapaxes(-1, -2)
            direction *= np.eye(direction.shape[-1]) if covariance == "diagonal" else 1
        ends = []
        for nudge in (1e-5 * direction, -1e-5 * direction):
            moved = [moves, means, covariances]
            moved[which] = moves * np.exp(nudge) if which == 0 else moved[which] + nudge
            ends.append(score(data, initial, *moved).log_likelihood)
        assert (ends[0] - ends[1]) / 2e-5 == pytest.approx(
            np.sum(gradient * direction), rel=tolerance, abs=tolerance
        )


@pytest.mark.parametrize("covariance", ["tied", "full", "diagonal"])
@pytest.mark.parametrize(("sets", "jump"), [(1, 1), (2, 2)])
@pytest.mark.parametrize("noise", [{}, {"missing": 0.3, "weight": 0.4}, {"missing": 0.3, "outliers": 0.1}])
def test_against_enumeration_and_finite_differences(reference, covariance, sets, jump, noise):
    parameters = reference.parameters(1, sets=sets, jump=jump, covariance=covariance)
    evidence = reference.evidence(2, [5, 4, 1, 1], **noise)
    expected = reference.enumeration(parameters, evidence)
    assert scored(parameters, evidence, covariance).log_likelihood == pytest.approx(expected, rel=1e-12)
    assert_gradient(parameters, evidence, covariance)


@settings(max_examples=40, deadline=None, derandomize=True, database=None)
@given(
    seed=st.integers(0, 10**6),
    stages=st.integers(1, 40),
    classes=st.integers(1, 3),
    jump=st.integers(1, 4),
    lengths=st.lists(st.integers(1, 12), min_size=1, max_size=3),
    scale=st.sampled_from([1, 30]),
    outliers=st.sampled_from([0, 0.01]),
)
def test_any_shape_matches_the_dense_recursion(
    reference, seed, stages, classes, jump, lengths, scale, outliers
):
    parameters = reference.parameters(seed, stages=stages, classes=classes, jump=jump)
    evidence = reference.evidence(seed, lengths, missing=0.1, outliers=outliers)
    evidence = replace(evidence, features=scale * evidence.features)
    found = scored(parameters, evidence)
    assert found.log_likelihood == pytest.approx(reference.recursion(parameters, evidence)[0], rel=1e-10)
    assert found.counts.sum() == pytest.approx(sum(lengths) - (~evidence.failed).sum(), abs=1e-8)


def test_against_hmmlearn(reference):
    parameters = reference.parameters(
        3, stages=6, classes=1, jump=2, actions=1, features=3, covariance="full"
    )
    parameters.moves[..., -1] = 0
    parameters.moves[:] /= parameters.moves.sum(axis=-1, keepdims=True)
    fleet = simulate_fleet(4, parameters, longest=50).fleet
    peer = GaussianHMM(6, covariance_type="full")
    peer.startprob_, peer.transmat_ = parameters.initial.ravel(), parameters.transitions()[0, :-1, :-1]
    peer.means_, peer.covars_ = parameters.means[0, 0], parameters.covariances[0, 0]
    expected, posterior = peer.score_samples(fleet.readings, fleet.lengths)
    data = laid_out(parameters, as_evidence(fleet), "full")
    assert score(data, *arrays(parameters)).log_likelihood == pytest.approx(expected, rel=1e-12)
    np.testing.assert_allclose(stage_posterior(data, *arrays(parameters)), posterior, atol=1e-10)


def test_ten_thousand_steps():
    parameters = chain(12, 0.001, 1.0)
    fleet = simulate_fleet(1, parameters, longest=10_000, seed=3).fleet
    assert fleet.lengths[0] == 10_000
    assert_gradient(parameters, as_evidence(fleet))


@pytest.mark.parametrize("outliers", [0, 0.005])
@pytest.mark.parametrize("trouble", ["none", "wild reading", "sudden failure", "false alarm"])
def test_exact_where_the_likeliest_stage_is_out_of_reach(reference, trouble, outliers):
    parameters = chain(40, 0.8, 1.5, classes=2)
    fleet = simulate_fleet(1, parameters, seed=1).fleet
    evidence = as_evidence(fleet.take([0], [6]) if trouble == "sudden failure" else fleet, outliers)
    evidence.failed[:] = True
    if trouble == "wild reading":
        evidence.features[2] = 1000
    if trouble == "false alarm":
        evidence.features[3:25] += 30
    expected = reference.recursion(parameters, evidence)[0]
    assert scored(parameters, evidence).log_likelihood == pytest.approx(expected, rel=1e-11)
    assert_gradient(parameters, evidence, tolerance=1e-4)


@settings(max_examples=25, deadline=None, derandomize=True, database=None)
@given(
    seed=st.integers(0, 10**6),
    stages=st.integers(1, 16),
    classes=st.integers(1, 3),
    jump=st.integers(1, 15),
    lives=st.integers(6, 19),
    covariance=st.sampled_from(["tied", "full", "diagonal"]),
    outliers=st.sampled_from([0, 0.01]),
)
@pytest.mark.slow
def test_each_life_matches_the_dense_recursion_and_counts_by_its_power(
    reference, seed, stages, classes, jump, lives, covariance, outliers
):
    rng = np.random.default_rng(seed)
    parameters = reference.parameters(seed, stages=stages, classes=classes, jump=jump, covariance=covariance)
    lengths = [1, *rng.integers(64, 90, lives)]
    evidence = reference.evidence(seed, lengths, weight=0.6, outliers=outliers)
    evidence = replace(evidence, actions=np.arange(sum(lengths)) // 97 % 2)
    evidence.features[::7], evidence.weights[::7] = np.nan, 0
    powers = rng.uniform(0.5, 3, len(lengths))
    data = observe(
        replace(evidence, stands_for=powers), per_action=False, covariance=covariance, by_life=True
    )
    found = score(data, *arrays(parameters))
    second = reference.recursion(parameters, evidence.take(np.array([1])))[0]
    assert found.by_life[1] == pytest.approx(second, rel=1e-10)
    assert found.log_likelihood == pytest.approx(powers @ found.by_life, rel=1e-10)


@pytest.mark.slow
def test_a_fleet_with_one_life_out_of_reach_stays_exact(reference):
    parameters = chain(16, 0.3, 4.0)
    evidence = as_evidence(simulate_fleet(16, parameters, seed=1).fleet)
    evidence.features[2] = 1000
    data = laid_out(parameters, evidence, "full")
    found = score(data, *arrays(parameters))
    assert found.log_likelihood == pytest.approx(reference.recursion(parameters, evidence)[0], rel=1e-11)
    assert found.counts.sum() == pytest.approx(len(evidence.actions))


def test_bands_that_leave_out_a_class_hold_for_a_life_that_is_redone_in_logarithms():
    parameters = chain(40, 0.8, 1.5, classes=2)
    evidence = as_evidence(simulate_fleet(2, parameters, seed=1).fleet)
    evidence.features[2] = 1000
    data, (initial, *others) = laid_out(parameters, evidence, "full"), arrays(parameters)
    for kept in (0, 1):
        bands = np.tile([0, 40, kept, kept + 1], (len(evidence.actions), 1))
        found = score(data._replace(bands=bands), initial, *others)
        alone = score(data, initial[[kept]], others[0][:, [kept]], *others[1:])
        assert found.log_likelihood == pytest.approx(alone.log_likelihood, rel=1e-11)
        np.testing.assert_allclose(found.counts[:, [kept]], alone.counts, atol=1e-7)
        np.testing.assert_allclose(found.d_means, alone.d_means, rtol=1e-7, atol=1e-7)
