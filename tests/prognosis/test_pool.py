"""The pool, and how it is learned."""

import numpy as np
import pytest
from scipy.special import expit, logit

from bayes_iohmm.inference.brier import Outcomes
from bayes_iohmm.prognosis.pool import Pool, direct_log_odds, life_from, spaced_horizons
from bayes_iohmm.prognosis.weighing import Forecasts, learned_pool

ROWS, HORIZONS = 20_000, spaced_horizons(10_000)
SIGNS = 2 * np.random.default_rng(0).normal(size=(4, ROWS, 1))
EVEN = np.full((ROWS, 1), 0.5)


def learned(chains, truth, direct=None, failures=10**6, caution=0.0):
    """Each member sees one sign, as its log odds. Age alone always says a half."""
    fails = np.random.default_rng(1).random(truth.shape) < truth
    outcomes = Outcomes(fails, np.full(fails.shape, 1 / ROWS))
    return learned_pool(Forecasts(expit(chains), direct, EVEN), outcomes, failures, caution)


def test_independent_signs_add_up_and_useless_ones_are_dropped():
    truth = 0.8 * expit(SIGNS[0] + 0.5 * SIGNS[1] + 0.7 * SIGNS[3]) + 0.2 * EVEN
    pool = learned(SIGNS[:3], truth, direct=SIGNS[3])
    np.testing.assert_allclose([*pool.weights, pool.direct], [1, 0.5, 0, 0.7], atol=0.08)
    assert pool.weights[2] == 0 and pool.caution == pytest.approx(0.2, abs=0.03)


def test_the_chains_keep_as_much_weight_as_the_direct_member():
    pool = learned(SIGNS[:1], expit(0.2 * SIGNS[0] + SIGNS[3]), direct=SIGNS[3])
    assert pool.weights.sum() == pytest.approx(pool.direct) and pool.direct > 0.3


def test_few_failures_keep_the_pool_plain_and_cautious():
    pool = learned(SIGNS[:2], expit(2 * SIGNS[0] + SIGNS[1]), failures=1, caution=0.5)
    np.testing.assert_allclose([*pool.weights, pool.caution], [0.25, 0.25, 0.5], atol=0.05)


def test_a_curve_from_few_horizons_is_that_from_every_step():
    def chances(horizons):
        by_model = 1 - np.array([[0.95], [0.98], [0.99]]) ** (horizons + 1)
        return Pool(np.array([0.9, 0.6]), caution=0.05).chances(by_model[:2], None, by_model[2])

    whole = 1 - chances(np.arange(2000))
    found = life_from(chances(HORIZONS), HORIZONS, 2000, 0.02).survival[:2000]
    np.testing.assert_allclose(found, whole, atol=5e-4)
    short = life_from(chances(HORIZONS), HORIZONS, 0, 0.02)
    assert len(short.survival) < 200 and short.mean == pytest.approx(whole.sum(), rel=0.05)


def test_the_direct_member_follows_the_chains_beyond_its_horizons_and_where_it_abstains():
    horizons, chains = np.array([0, 1, 3, 7, 15]), np.array([[[-4.0, -3, -2, 0, 3]] * 2])
    found = direct_log_odds(np.array([[-5, -1], [np.nan] * 2]), np.array([0, 3]), expit(chains), horizons)
    np.testing.assert_allclose(found, [[-5, -3, -1, 1, 4], chains[0, 1]], atol=1e-9)


def test_a_lone_chains_chances_are_left_as_they_are():
    chances = np.array([[0.0, 1e-15, 0.3, 1.0]])
    np.testing.assert_array_equal(Pool(np.ones(1)).chances(chances), chances[0])


def test_a_members_own_chains_mix_before_the_members_are_pooled():
    pool = Pool(np.array([0.7, 0.5]), shares=np.array([[0.5, 0.5, 0], [0, 0, 1]]))
    expected = expit(0.7 * logit(0.2) + 0.5 * logit(0.7))
    assert pool.chances(np.array([[0.0], [0.4], [0.7]])) == pytest.approx(expected)
