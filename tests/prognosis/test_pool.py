"""The pool in log odds, and how it is learned."""

import numpy as np
import pytest
from scipy.special import expit

from bayes_iohmm.decision.policy.orders import Terms
from bayes_iohmm.decision.policy.pooling import pooled_advantages, rule_of
from bayes_iohmm.inference.brier import Outcomes
from bayes_iohmm.model.remaining_life import RemainingLife
from bayes_iohmm.prognosis.pool import LogOdds, Pool, spaced_horizons
from bayes_iohmm.prognosis.pool_learning import learned_pool

ROWS, HORIZONS = 20_000, spaced_horizons(10_000)


def learned(signs, truth, failures=10**6, horizons=(5,)):
    """Each member sees one sign, as its log odds. The last member stands for age alone."""
    fails = np.random.default_rng(1).random((ROWS, len(horizons))) < expit(truth.reshape(ROWS, -1))
    chances = np.repeat(expit(signs)[..., None], len(horizons), axis=-1)
    return learned_pool(
        chances, np.array(horizons), Outcomes(fails, np.full(fails.shape, 1 / ROWS)), failures
    )


def geometric(hazard, steps=2000):
    return RemainingLife((1 - hazard) ** np.arange(1, steps + 1), 1 / hazard - 1)


def test_independent_signs_add_up_and_useless_ones_are_dropped():
    signs = np.random.default_rng(0).normal(size=(4, ROWS))
    pool = learned(signs, signs[0] + 0.5 * signs[1] - 0.4)
    np.testing.assert_allclose(pool.odds.sharpness * pool.weights, [1, 0.5, 0, 0], atol=0.05)
    assert np.count_nonzero(pool.weights) == 2 and pool.odds.bias == pytest.approx(-0.4, abs=0.05)


def test_few_failures_keep_the_pool_plain():
    signs = np.random.default_rng(0).normal(size=(3, ROWS))
    pool = learned(signs, 2 * signs[0] + signs[1] - 1, failures=1)
    np.testing.assert_allclose([*pool.weights, *pool.odds[:2]], [0.5, 0.5, 0, 1, 0], atol=0.2)


def test_a_pool_from_few_failures_lowers_a_small_chance_little():
    """Both members give 1%. The truth is far sharper than they are, but only many failures can show it."""
    signs, chances = np.random.default_rng(0).normal(size=(3, ROWS)), np.full(3, 0.01)
    few, many = (learned(signs, 2 * signs[0] + 2 * signs[1], failures) for failures in (8, 80))
    assert few.odds.sharpness > 1.5
    assert few.chances(chances, 5) > 0.005 and many.chances(chances, 5) < 0.001


def test_agreement_that_proves_less_far_ahead_fades():
    signs, horizons, truth = np.random.default_rng(0).normal(size=(3, ROWS)), (0, 9, 99), [1.2, 1.0, 0.8]
    pool = learned(signs, np.outer(signs[0] + signs[1], truth), horizons=horizons)
    np.testing.assert_allclose(pool.odds.at(np.array(horizons))[0] / 2, truth, atol=0.04)


def test_one_to_three_chains_stay():
    signs = np.random.default_rng(0).normal(size=(6, ROWS))
    assert np.count_nonzero(learned(signs, signs.sum(axis=0) / 2).weights[:-1]) == 3
    by_age = learned(signs, signs[-1]).weights
    assert np.count_nonzero(by_age[:-1]) == 1 and by_age[-1] > 0.9


def pooled_life(pool, hazards, at_least=0):
    chances = 1 - (1 - np.array(hazards)[:, None]) ** (HORIZONS + 1)
    return pool.life(chances, HORIZONS, at_least, 0.02)


def test_a_sure_member_cuts_the_tail_of_a_vague_one_and_cannot_silence_its_warning():
    lives, weights = [geometric(0.2), geometric(0.01)], np.array([0.85, 0.15])
    pooled, mixed = (Pool.of_members(weights, odds) for odds in (LogOdds(1, 0), None))
    assert pooled_life(pooled, [0.2, 0.01]).quantile(0.975) < 30
    assert mixed.mixed_life(lives, 2000).quantile(0.975) > 150
    assert pooled.chances(np.array([0.0, 0.9]), 0) > 0.01


@pytest.mark.parametrize(("sharpness", "fading"), [(0.8, 0), (1, 0), (1.6, 0), (1.6, 0.3)])
def test_a_curve_from_few_horizons_is_that_from_every_step(sharpness, fading):
    pool = Pool.of_members(np.array([0.6, 0.4]), LogOdds(sharpness, 0.2, fading, 8.0))
    by_member = 1 - np.array([geometric(0.05).survival, geometric(0.02).survival])
    whole = 1 - pool.chances(by_member, np.arange(2000))
    np.testing.assert_allclose(pooled_life(pool, [0.05, 0.02], 2000).survival[:2000], whole, atol=5e-4)
    short = pooled_life(pool, [0.05, 0.02])
    assert len(short.survival) < 200 and short.mean == pytest.approx(whole.sum(), rel=0.02)


def test_small_odds_are_sharpened_no_further_for_the_forecast_and_the_advice_alike():
    pool = Pool.of_members(np.array([0.5, 0.5]), LogOdds(2.4, 0, lowest=-2.0))
    risks = np.array([0.001, 0.02, 0.45, 0.9])
    found = pool.chances(np.array([risks, risks]), 0)
    odds = risks / (1 - risks)
    np.testing.assert_allclose(found / (1 - found), [*odds[:2] * np.exp(-2) ** 1.4, *odds[2:] ** 2.4])

    rule = rule_of(pool.odds, Terms(0.0, 1.0, 10.0, 1.0, 0), 100)
    _, charged = pooled_advantages(np.zeros((2, 2, 4)), np.tile(risks, (2, 2, 1)), pool.weights, rule)
    np.testing.assert_allclose(charged, found)


def advantage(hazards, freedoms):
    """Of running, where a step is worth 0.01, a failure costs 9 more, and a typical life is 100 steps."""
    hazards, weights = np.array(hazards), np.ones(len(hazards)) / len(hazards)
    values, risks = 0.01 - 9 * hazards + np.array([freedoms, 0 * hazards]), np.array([0 * hazards, hazards])
    rule = rule_of(LogOdds(1, 0), Terms(0.0, 1.0, 10.0, 1.0, 0), 100)
    return pooled_advantages(values[..., None], risks[..., None], weights, rule)[0, 0]


def test_a_chain_that_sees_no_danger_does_not_outvote_a_lasting_warning():
    """The pool's risk is about 1%, so ten steps lose more than the calm chain's whole future is worth."""
    risk = Pool.of_members(np.array([0.5, 0.5]), LogOdds(1, 0)).chances(np.array([0.1, 0.0005]), 0)
    assert advantage([0.1, 0.0005], [0.0, 0.9]) == pytest.approx(0.01 - 9 * risk)


def test_a_slightly_uneasy_chain_does_not_have_a_young_unit_replaced():
    assert advantage([0.002, 0.002], [0.0, 0.9]) == pytest.approx(0.45 + 10 * (0.01 - 0.018))


def test_a_danger_that_every_chain_expects_to_pass_is_charged_once():
    assert advantage([0.03, 0.03], [0.6, 0.6]) == pytest.approx(0.6 + 0.01 - 0.27)


def test_a_members_own_models_mix_before_the_members_are_pooled():
    with_refit = Pool(np.array([0.3, 0.3, 0.4]), np.array([0, 0, 1]), LogOdds(1.2, 0.1))
    plain = Pool.of_members(np.array([0.6, 0.4]), with_refit.odds)
    mixed_first = plain.chances(np.array([0.2, 0.7]), 0)
    assert with_refit.chances(np.array([0.0, 0.4, 0.7]), 0) == pytest.approx(mixed_first)
