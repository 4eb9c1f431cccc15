"""A sample that keeps the failures must still give the whole fleet's hazard."""

from dataclasses import replace

import numpy as np
import pytest

import bayes_iohmm as bi
from bayes_iohmm.data.sampling import Sample
from bayes_iohmm.decision.policy.problem import Terms
from bayes_iohmm.decision.studies.hindsight import KnownLives, best_age, outcomes
from bayes_iohmm.features.survival import Lifetimes
from bayes_iohmm.inference.brier import Outcomes, steps_left
from bayes_iohmm.inference.gem.ascent import GEM
from bayes_iohmm.inference.validation import CrossValidation
from bayes_iohmm.model.lifetime import AgeOnly

pytestmark = pytest.mark.filterwarnings("ignore::bayes_iohmm.FitWarning")


@pytest.fixture(scope="module")
def young():
    """Few of its lives have failed yet."""
    whole = bi.simulate_fleet(6000, longest=60, seed=2).fleet
    return whole.take(np.arange(len(whole)), np.random.default_rng(0).integers(20, 61, len(whole)))


@pytest.fixture(scope="module")
def twins(history):
    """Weighted lives, some first seen part-way, and the same with each life repeated instead."""
    counts = np.where(history.failed, 1 + np.arange(len(history)) % 2, 4)
    late = replace(history, unseen=np.arange(len(history)) % 3 * 4)
    return replace(late, stands_for=1.0 * counts), late.take(np.repeat(np.arange(len(late)), counts))


def test_the_cross_validated_sample_keeps_the_failures_and_the_hazard(young):
    sample = CrossValidation(young, 0).sample
    assert len(sample) < 0.4 * len(young) and sample.failed.sum() == young.failed.sum()
    risks = [
        1 - Lifetimes.of(own).kaplan_meier[55] for own in (young, sample, replace(sample, stands_for=None))
    ]
    assert risks[1] == pytest.approx(risks[0], rel=0.08) and risks[2] > 2 * risks[0]


def test_a_sample_of_a_sample_still_has_the_fleets_failures_in_a_row(young):
    sample = Sample.of(young, 30_000).taken_from(young)
    smaller = Sample.of(sample, 3000).taken_from(sample)
    rate = smaller.multiplicity @ smaller.failed / (smaller.multiplicity @ smaller.lengths)
    assert smaller.failed.sum() < young.failed.sum() / 2
    assert rate == pytest.approx(young.failed.sum() / young.lengths.sum(), rel=0.01)


def test_a_fleet_with_many_failures_needs_no_weights(history):
    assert Sample.of(history, 2500).stands_for is None


def test_a_weight_counts_as_copies_in_lifetimes_and_scores(twins):
    def figures(fleet):
        lifetimes, lives, terms = Lifetimes.of(fleet), KnownLives.of([fleet]), Terms(0, 1, 8, 0)
        rows = fleet.life_of_row
        known = Outcomes.of(
            steps_left(fleet), fleet.failed[rows], np.array([5, 40]), fleet.multiplicity[rows]
        )
        rates = outcomes(terms, lives, {"early": 0 * lives.lengths + 60, "never": lives.lengths}, 1.0)
        return [
            *lifetimes.kaplan_meier,
            *AgeOnly.fit(fleet).centres,
            *known.brier(np.array([0.05, 0.3])),
            *rates["cost_rate"],
        ], best_age(terms, lives)

    (weighted, age), (repeated, same_age) = map(figures, twins)
    np.testing.assert_allclose(weighted, repeated, rtol=1e-4, atol=1e-12)
    assert age == pytest.approx(same_age, rel=0.1)


@pytest.mark.parametrize("outliers", [0.0, 0.005])
def test_a_weight_counts_as_copies_in_gem(twins, point, outliers):
    index = replace(point.gem.health_index, outlier_share=outliers)
    # The actions before a life's first row are filled in by the rows' mix, which one action leaves alone.
    gems = [GEM(replace(index(own), actions=0 * own.actions), point.gem.iohmm) for own in twins]
    state = gems[0].init().state
    weighted, repeated = (gem.climb(gem.evaluate(state, ()), 3, 0.0) for gem in gems)
    np.testing.assert_allclose(weighted.objective, repeated.objective, rtol=1e-7)
    np.testing.assert_allclose(weighted.estimate.means, repeated.estimate.means, atol=1e-5)
