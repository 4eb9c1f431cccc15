"""Beliefs and first passage, against dense matrices, closed forms and simulation."""

import numpy as np
import pytest

from bayes_iohmm.model.filtering import Filter, draws_last
from bayes_iohmm.model.parameters import Parameters
from bayes_iohmm.model.passage import FirstPassage
from bayes_iohmm.model.simulation import simulate_fleet


@pytest.mark.parametrize("shape", [{}, {"sets": 2, "jump": 3, "covariance": "full"}])
@pytest.mark.parametrize("outliers", [0, 0.05])
def test_beliefs_under_every_draw(reference, shape, outliers):
    parameters = reference.parameters(0, stages=5, draws=9, **shape)
    evidence = reference.evidence(1, [4, 9], missing=0.25, weight=0.7, outliers=outliers)
    evidence.features[6] = 500
    evidence.weights[6] = 0.7
    states = Filter(parameters)
    found = np.array([states.by_draw(belief) for belief in states.beliefs(evidence, 1, range(4, 13))])
    for draw in (0, 8):
        np.testing.assert_allclose(
            found[:, draw], reference.recursion(parameters, evidence, draw)[1][4:], atol=1e-9
        )


@pytest.mark.parametrize("jump", [1, 3])
def test_first_passage_is_a_product_of_matrices(reference, jump):
    parameters = reference.parameters(2, stages=11, jump=jump, draws=3)
    schedule, mix, expected = [1, 0, 0], np.array([0.3, 0.7]), np.zeros(600)
    for draw in range(3):
        matrices, working = parameters.transitions(draw)[:, :-1, :-1], parameters.initial[draw].ravel()
        for step in range(600):
            working = working @ (matrices[schedule[step]] if step < 3 else np.tensordot(mix, matrices, 1))
            expected[step] += working.sum() / 3
    belief = draws_last(parameters.initial)
    life = FirstPassage(parameters).life(belief, schedule, mix, down_to=0.2, at_most=1000)
    np.testing.assert_allclose(life.survival, expected[: len(life.survival)], atol=1e-12)
    assert life.mean == pytest.approx(expected.sum())
    assert life.capped_mean(4.5) == pytest.approx(expected[:4].sum() + 0.5 * expected[4])


def test_one_stage_gives_a_geometric_life():
    parameters = Parameters.from_matrices([[[0.99, 0.01], [0, 1]]], [[0.0]], [[1.0]])
    life = FirstPassage(parameters).life(
        draws_last(parameters.initial), [], np.ones(1), down_to=0.01, at_most=10**4
    )
    assert life.mean == pytest.approx(99)
    assert life.quantile(0.9) == np.floor(np.log(0.1) / np.log(0.99))
    assert life.quantile(0.9999) == np.inf


def test_remaining_life_against_simulation(reference):
    parameters, mix = reference.parameters(4, stages=9, jump=2, draws=4), np.array([0.25, 0.75])
    left = simulate_fleet(40_000, parameters, switch=1, mix=mix).fleet.lengths - 1
    life = FirstPassage(parameters).life(draws_last(parameters.initial), [], mix, down_to=0.01, at_most=500)
    simulated = (left[:, None] > np.arange(len(life.survival))).mean(axis=0)
    np.testing.assert_allclose(life.survival, simulated, atol=0.008)
    assert life.mean == pytest.approx(left.mean(), abs=4 * left.std() / 200)
