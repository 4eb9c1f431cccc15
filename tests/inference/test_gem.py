"""The point estimate: that it climbs, keeps its order, and finds a known model."""

from types import SimpleNamespace

import numpy as np
import pytest
from scipy.optimize import minimize
from scipy.special import logsumexp, softmax

import bayes_iohmm as bi
from bayes_iohmm.data.attributes import design_matrix
from bayes_iohmm.inference.covariates import AttributeModel
from bayes_iohmm.inference.readings import _maximise
from bayes_iohmm.model.covariates import log_class_ratios


@pytest.fixture(scope="module")
def fleet(truth):
    return bi.simulate_fleet(500, truth, censored=0.3, switch=0.1, seed=1).fleet


@pytest.mark.parametrize("options", [{}, {"pooling": False}, {"preset": "paper"}])
def test_recovers_a_known_model_with_switching_and_censoring(truth, fleet, plain, options):
    fit = bi.fit(fleet, method="gem", **plain | options)
    scaling, found = fit.gem.health_index.scaling, fit.parameters
    np.testing.assert_allclose(found.transitions(), truth.transitions(), atol=0.03)
    np.testing.assert_allclose(found.means * scaling.scales + scaling.centres[0], truth.means, atol=0.05)
    covariance = found.covariances * np.outer(scaling.scales, scaling.scales)
    np.testing.assert_allclose(covariance, truth.covariances, atol=0.02)


@pytest.mark.slow
def test_recovers_the_spread_of_wear_speeds():
    fleet = bi.simulate_fleet(300, seed=2).fleet
    fit = bi.fit(
        fleet,
        method="gem",
        states=20,
        classes=5,
        baseline=False,
        mid_life=False,
        weight=1,
        project=True,
        covariance="tied",
    )
    true_spread = np.sqrt(np.average(np.log([0.7, 1.0, 1.45]) ** 2, weights=[0.3, 0.4, 0.3]))
    assert fit.gem.estimate.wear["wear_spread"] == pytest.approx(true_spread, abs=0.06)
    odds = fit.gem.estimate.wear["rows"][:, 1:-2, 1] / fit.gem.estimate.wear["rows"][:, 1:-2, 0]
    assert np.median(odds[2] / odds[0]) == pytest.approx(3.2, rel=0.15)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"states": 20, "classes": 3, "project": True},
        {"covariance": "full", "emissions": "per-action", "max_jump": 9},
        {"covariance": "diagonal", "classes": 2, "mid_life": True, "weight": 0.5},
        {"health": "s2", "states": 15, "max_jump": 2},
    ],
)
def test_the_objective_never_falls_and_stages_stay_in_order(fleet, plain, options):
    few = fleet.take(range(330, 360))
    few.readings[::7, 0] = np.nan
    gem = bi.fit(few, method="gem", **plain | options).gem
    assert len(gem.objective) > 3
    assert np.diff(gem.objective).min() > -1e-8
    assert np.diff(gem.parameters.means @ gem.health_index.direction).min() > 0
    assert not np.tril(gem.parameters.transitions(), -1).any()
    assert gem.parameters.moves[..., -1].min() > 0


def test_a_falling_health_sensor_orders_the_stages(fleet, plain):
    fit = bi.fit(fleet.take(range(40)), method="gem", **plain, health="s2")
    assert np.diff(fit.parameters.means[0, 0, :, 1]).max() < 0


def test_the_limit_on_jumps_can_be_lifted(plain):
    transitions = [[[0.9, 0.05, 0.05, 0], [0, 0.9, 0.1, 0], [0, 0, 0.9, 0.1], [0, 0, 0, 1]]]
    fleet = bi.simulate_fleet(300, bi.Parameters.from_matrices(transitions, [[0], [4], [8]], [[1]])).fleet
    limited, free = (bi.fit(fleet, method="gem", **plain | {"states": 3}, max_jump=jump) for jump in (1, 99))
    assert limited.parameters.transitions()[0, 0, 2] == 0
    assert free.parameters.transitions()[0, 0, 2] == pytest.approx(0.05, abs=0.012)


def test_a_rare_action_borrows_strength(truth, plain):
    fleet = bi.simulate_fleet(60, truth, mix=[0.97, 0.03], switch=0.5, seed=4).fleet
    errors = [
        np.abs(
            bi.fit(fleet, method="gem", **plain, pooling=pooling).parameters.transitions()
            - truth.transitions()
        )[1].sum()
        for pooling in (True, False)
    ]
    assert errors[0] < errors[1]


def test_the_step_for_the_means_is_a_maximum():
    rng = np.random.default_rng(0)
    root, linear, rises = rng.normal(size=(6, 6)), 5 * rng.normal(size=6), np.array([2, 4])

    def loss(x):
        return 0.5 * x @ root @ root.T @ x - linear @ x - np.sum(4 * np.log(x[rises]) - 3 * x[rises])

    bounds = [(1e-9 if index in rises else None, None) for index in range(6)]
    expected = minimize(loss, np.ones(6), bounds=bounds, tol=1e-14).x
    np.testing.assert_allclose(_maximise(root @ root.T, linear, rises, 4, 3), expected, rtol=1e-3)


def test_the_gradient_in_the_attributes_effects_is_that_of_finite_differences():
    rng = np.random.default_rng(0)
    columns = np.column_stack([np.eye(3)[rng.integers(3, size=9)], rng.normal(size=9)])
    model = AttributeModel(columns.mean(axis=0), np.cov(columns.T), np.array([0, 0, 0, 1]))
    columns[:2, :3] = columns[1:3, 3] = np.nan
    design, log_probs, b = design_matrix(columns), rng.normal(size=(9, 5)), rng.normal(size=4)

    def log_joint(at):
        return log_probs + log_class_ratios(design, model.effects(at), 5)

    changes = [logsumexp(log_joint(b + h), 1) - logsumexp(log_joint(b - h), 1) for h in 1e-6 * np.eye(4)]
    found = model._scores(SimpleNamespace(design=design), b, softmax(log_joint(b), axis=1))
    np.testing.assert_allclose(found.T, np.array(changes) / 2e-6, atol=1e-7)
