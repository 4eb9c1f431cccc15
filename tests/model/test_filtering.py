"""Beliefs and first passage, against dense matrices, closed forms and simulation."""

from dataclasses import replace

import numpy as np
import pytest

from bayes_iohmm.model.kernels.filtering import Filter, draws_last
from bayes_iohmm.model.kernels.passage import FirstPassage
from bayes_iohmm.model.parameters import Parameters
from bayes_iohmm.model.simulation import simulate_fleet
from bayes_iohmm.model.use import Habits, Use


def by_draw(belief):
    return belief.reshape(-1, belief.shape[-1]).T


@pytest.mark.parametrize("shape", [{}, {"sets": 2, "jump": 3, "covariance": "full"}])
@pytest.mark.parametrize(("outliers", "scaled"), [(0, False), (0.05, False), (0.05, True)])
def test_beliefs_under_every_draw(reference, shape, outliers, scaled):
    parameters = reference.parameters(0, stages=5, draws=9, **shape)
    evidence = reference.evidence(1, [4, 9], missing=0.25, weight=0.7, outliers=outliers)
    evidence.features[6] = 500
    evidence.weights[6] = 0.7
    states = Filter(parameters, scaled=scaled)
    found = np.array([by_draw(belief) for belief in states.beliefs(evidence, 1, range(4, 13))])
    for draw in (0, 8):
        np.testing.assert_allclose(
            found[:, draw], reference.recursion(parameters, evidence, draw)[1][4:], atol=1e-9
        )


@pytest.mark.parametrize("scaled", [False, True])
@pytest.mark.parametrize(("stages", "jump"), [(1, 1), (5, 1), (16, 3), (19, 10)])
@pytest.mark.parametrize(("rows", "copies"), [(range(4, 13), 1), ([8, 12], 2), ([12], 9)])
def test_beliefs_under_one_draw(reference, stages, jump, rows, copies, scaled):
    parameters = reference.parameters(0, stages=stages, jump=jump, classes=3, sets=2, covariance="full")
    evidence = reference.evidence(1, [4, 9], missing=0.25, weight=0.7, outliers=0.05)
    evidence.features[6], evidence.weights[6] = 500, 0.7
    states = Filter(parameters.take([0] * copies), scaled=scaled)
    found = [by_draw(belief)[copies - 1] for belief in states.beliefs(evidence, 1, rows)]
    np.testing.assert_allclose(found, reference.recursion(parameters, evidence, 0)[1][list(rows)], atol=1e-9)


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
    life = FirstPassage(parameters).life(belief, Use(schedule, mix), down_to=0.2, at_most=1000)
    np.testing.assert_allclose(life.survival, expected[: len(life.survival)], atol=1e-12)
    assert life.mean == pytest.approx(expected.sum())
    assert life.capped_mean(4.5) == pytest.approx(expected[:4].sum() + 0.5 * expected[4])


@pytest.mark.parametrize("jump", [1, 3])
@pytest.mark.parametrize(("schedule", "switch"), [([1], 0.1), ([0], 1), ([], 1), ([1, 0, 0], 1)])
def test_looked_up_chances_are_those_of_stepping_on(reference, jump, schedule, switch):
    parameters, mix = reference.parameters(2, stages=11, jump=jump, draws=11), np.array([0.3, 0.7])
    passage, belief = FirstPassage(parameters), draws_last(parameters.initial)
    use, horizons = Use(schedule, mix, switch, mix), np.append(range(40), [90, 5000])
    stepped = passage.life(belief, use, at_least=5001, down_to=1, at_most=0).fails_within(horizons)
    np.testing.assert_allclose(passage.chances(belief, use, horizons), stepped, atol=2e-5)


@pytest.mark.parametrize("switch", [0.05, 1])
def test_a_units_own_mix_is_nearly_as_if_it_had_its_own_table(switch):
    pump, usual, own = simulate_fleet(1).parameters, np.full(3, 1 / 3), np.array([0.55, 0.2, 0.25])
    passage, belief, horizons = FirstPassage(pump), draws_last(pump.initial), np.arange(400)
    near, exact, unmoved = (
        passage.chances(belief, Use([1], mix, switch, tabled), horizons)
        for mix, tabled in [(own, usual), (own, None), (usual, usual)]
    )
    assert np.abs(near - exact).max() < 0.015 and np.abs(unmoved - exact).max() > 0.06


def test_one_stage_gives_a_geometric_life():
    parameters = Parameters.from_matrices([[[0.99, 0.01], [0, 1]]], [[0.0]], [[1.0]])
    life = FirstPassage(parameters).life(
        draws_last(parameters.initial), Use([], np.ones(1)), down_to=0.01, at_most=10**4
    )
    assert life.mean == pytest.approx(99)
    assert life.quantile(0.9) == np.floor(np.log(0.1) / np.log(0.99))
    assert life.quantile(0.9999) == np.inf


@pytest.mark.parametrize("jump", [1, 2])
@pytest.mark.parametrize("switch", [1, 0.1])
def test_remaining_life_against_simulation(reference, jump, switch):
    parameters, mix = reference.parameters(4, stages=9, jump=jump, draws=4), np.array([0.25, 0.75])
    parameters.moves[:, 0, ..., 0] += 8
    parameters.moves[:] /= parameters.moves.sum(axis=-1, keepdims=True)
    fleet = simulate_fleet(60_000, parameters, switch=switch, mix=mix).fleet
    left = (fleet.lengths - 1)[fleet.actions[fleet.offsets[:-1]] == 1]
    # The simulator may switch before the very first step too.
    chances = switch * mix + (1 - switch) * np.array([0, 1])
    passage, belief = FirstPassage(parameters), draws_last(parameters.initial)
    lives = [
        passage.life(belief, Use([first], mix, switch), at_least=30, down_to=1, at_most=0) for first in (0, 1)
    ]
    simulated = (left[:, None] > np.arange(30)).mean(axis=0)
    np.testing.assert_allclose(chances @ [life.survival[:30] for life in lives], simulated, atol=0.008)
    assert chances @ [life.mean for life in lives] == pytest.approx(
        left.mean(), abs=4 * left.std() / len(left) ** 0.5
    )
    whole = passage.life(belief, Use([0], mix, switch), down_to=1e-12, at_most=10**5)
    assert lives[0].mean == pytest.approx(whole.survival.sum(), rel=1e-9)


@pytest.mark.parametrize(("switch", "concentration"), [(0.05, 1e6), (0.2, 3.0), (1.0, 1e6)])
def test_habits_are_recovered(reference, switch, concentration):
    rng, evidence = np.random.default_rng(0), reference.evidence(0, [150] * 600)
    mixes = rng.dirichlet(concentration * np.array([0.2, 0.3, 0.5]), 600)
    drawn = np.array([rng.choice(3, 150, p=mix) for mix in mixes])
    latest = np.maximum.accumulate(np.arange(150) * (rng.random(drawn.shape) < switch), axis=1)
    habits = Habits.learn(replace(evidence, actions=np.take_along_axis(drawn, latest, axis=1).ravel()), 3)
    assert habits.switch == pytest.approx(switch, rel=0.08)
    assert habits.individuality == pytest.approx(1 / (1 + concentration), abs=0.04)
    np.testing.assert_allclose(habits.mix, [0.2, 0.3, 0.5], atol=0.03)


def test_units_that_never_switched_are_expected_not_to(reference):
    evidence = replace(reference.evidence(0, [5, 5]), actions=np.repeat([0, 1], 5))
    assert Habits.learn(evidence, 2).after(np.array([0, 0, 1])).mix.tolist() == [0, 1]


@pytest.mark.parametrize("outliers", [0, 0.05])
def test_the_likelihood_of_rows_is_the_sum_over_paths(reference, outliers):
    parameters = reference.parameters(0, stages=3)
    evidence = replace(reference.evidence(1, [5], missing=0.3, outliers=outliers), failed=np.array([False]))
    states = Filter(parameters, scaled=True)
    found = states.step(states.init(), evidence, 0, 5, np.arange(5) > 0)
    assert found == pytest.approx(reference.enumeration(parameters, evidence))


@pytest.mark.parametrize(("scaled", "draws"), [(False, 2), (True, 2), (True, 1)])
def test_a_row_without_a_step_is_one_under_an_action_that_wears_nothing(reference, scaled, draws):
    parameters, evidence = reference.parameters(0, draws=draws), reference.evidence(1, [9], outliers=0.05)
    moving = np.arange(9) % 3 == 1
    states = Filter(parameters, scaled=scaled)
    states.step(state := states.init(), evidence, 0, 9, moving)
    idle = np.zeros_like(parameters.moves[:, :1])
    idle[..., 0] = 1
    with_idle = replace(parameters, moves=np.concatenate([parameters.moves, idle], axis=1))
    _, beliefs = reference.recursion(
        with_idle, replace(evidence, actions=np.where(moving, evidence.actions, 2))
    )
    np.testing.assert_allclose(by_draw(states.belief(state))[0], beliefs[-1], atol=1e-9)
