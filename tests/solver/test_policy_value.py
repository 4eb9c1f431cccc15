"""`evaluate` and `simulate`."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from pomdp_solver import POMDP, Policy, POMDPError, evaluate, simulate, solve


@settings(derandomize=True, deadline=None, database=None, max_examples=100)
@given(
    st.integers(0, 2**32), st.integers(1, 12), st.integers(1, 12), st.sampled_from([0, 0.9, 0.999, 0.9999])
)
def test_evaluate_equals_a_dense_solve(random_pomdp, controller_values, seed, states, nodes, discount):
    pomdp, rng = random_pomdp(seed, states, 3, 4, discount), np.random.default_rng(seed)
    policy = Policy(
        rng.normal(size=(nodes, states)), rng.integers(3, size=nodes), rng.integers(nodes, size=(nodes, 4))
    )
    entry = (policy.alphas @ pomdp.start).argmax()
    exact = controller_values(pomdp, policy.actions, policy.successors)[entry] @ pomdp.start
    assert exact - 2e-6 <= evaluate(pomdp, policy) <= exact + 1e-7


@pytest.mark.slow
def test_evaluate_is_exact_on_a_long_cycle_against_the_order_of_sweeps():
    states, discount = 400, 0.9999
    first = np.eye(states)[0]
    pomdp = POMDP([np.roll(np.eye(states), 1, axis=0)], np.ones((1, states, 1)), [first], discount, first)
    value = evaluate(pomdp, Policy(np.zeros((1, states)), [0], [[0]]))
    assert value == pytest.approx(1 / (1 - discount**states), abs=1e-6)


def test_the_simulated_tiger_earns_its_value(tiger):
    simulation = simulate(tiger, solve(tiger).policy, episodes=4000)
    assert simulation.standard_error < 0.6
    assert abs(simulation.mean - 19.3714) < 3 * simulation.standard_error


@pytest.mark.parametrize("seed", range(8))
def test_the_simulated_return_lies_between_the_bounds(random_pomdp, seed):
    pomdp = random_pomdp(seed, 6, 3, 3, 0.9)
    solution = solve(pomdp, max_iterations=seed)
    simulation = simulate(pomdp, solution.policy, episodes=500, steps=200)
    noise = 4 * simulation.standard_error + 1e-6
    assert solution.lower - noise <= simulation.mean <= solution.upper + noise


def test_a_maintenance_policy_earns_its_lower_bound(maintenance):
    pomdp = maintenance(classes=3, stages=20, discount=0.995)
    solution = solve(pomdp, max_iterations=10, refine_upper=False)
    simulation = simulate(pomdp, solution.policy, episodes=300)
    noise = 3 * simulation.standard_error
    assert noise < 0.1 * abs(solution.lower)
    assert solution.lower - noise <= simulation.mean <= solution.upper + noise


def test_totals_and_errors_of_a_coin():
    pomdp = POMDP(np.full((1, 2, 2), 0.5), np.ones((1, 2, 1)), [[0, 1]], 0.5, [0.5, 0.5])
    simulation = simulate(pomdp, Policy([[0, 0]], [0]), episodes=2500, steps=100)
    assert simulation.total_standard_error == pytest.approx(5 / 50, rel=0.05)
    assert simulation.standard_error == pytest.approx(np.sqrt(0.25 / (1 - 0.25)) / 50, rel=0.05)
    assert simulation.mean_total == pytest.approx(50, abs=0.3)
    assert (simulation.action_counts == 100).all()


def test_a_long_episode_keeps_its_discount():
    pomdp = POMDP([[[1]]], [[[1]]], [[1]], 0.99999, [1])
    simulation = simulate(pomdp, Policy([[0]], [0]), episodes=1, steps=200_000)
    assert simulation.mean == pytest.approx((1 - 0.99999**200_000) / 1e-5)


def test_episodes_share_their_random_numbers(tiger):
    policy = solve(tiger).policy
    few, many = simulate(tiger, policy, episodes=5), simulate(tiger, policy, episodes=9)
    assert few.returns.tolist() == many.returns[:5].tolist()
    assert few.returns.tolist() != simulate(tiger, policy, episodes=5, seed=1).returns.tolist()


def test_an_agent_that_trusts_its_ears_opens_a_door_after_one_listen(tiger):
    believed = replace(tiger, observations=[np.eye(2), *tiger.observations[1:]])
    policy = solve(believed).policy
    value = (-1 + 0.95 * (0.85 * 10 - 0.15 * 100)) / (1 - 0.95**2)
    assert evaluate(tiger, policy) == pytest.approx(value)
    simulation = simulate(tiger, policy, believed=believed, episodes=2000)
    assert abs(simulation.mean - value) < 3 * simulation.standard_error


def test_an_agent_that_sees_the_impossible_trusts_the_observation():
    frozen = POMDP([np.eye(2)] * 2, [np.eye(2)] * 2, np.eye(2), 0.9, [1, 0])
    swapping = replace(frozen, transitions=[np.eye(2)[::-1]] * 2)
    assert (
        simulate(swapping, Policy(np.eye(2), [0, 1]), believed=frozen, episodes=1, steps=10).mean_total == 10
    )


def test_bad_arguments_are_named(tiger, maintenance):
    listening = Policy([[0, 0]], [0])
    with pytest.raises(POMDPError, match="no successors"):
        evaluate(tiger, listening)
    with pytest.raises(POMDPError, match="has 2 states"):
        simulate(maintenance(), listening)
    with pytest.raises(POMDPError, match="one shape"):
        simulate(tiger, listening, believed=maintenance())
    with pytest.raises(POMDPError, match="episodes is 0"):
        simulate(tiger, listening, episodes=0)
