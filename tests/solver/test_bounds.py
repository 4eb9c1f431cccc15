"""The bounds, against values found in other ways."""

import csv
from dataclasses import replace
from itertools import count
from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import linprog

from pomdp_solver import POMDP, linear, read_pomdp, solve
from pomdp_solver.upper import bound as upper
from pomdp_solver.upper import relaxation

TIGER_VALUE = 19.371368
seeded = settings(derandomize=True, deadline=None, database=None, max_examples=60)
seeds = st.integers(0, 2**32)
discounts = st.sampled_from([0, 0.5, 0.9, 0.99, 0.9999])


def mdp_values(pomdp):
    constraints = (pomdp.discount * pomdp.transitions - np.eye(pomdp.n_states)).reshape(-1, pomdp.n_states)
    return linprog(np.ones(pomdp.n_states), constraints, -pomdp.rewards.ravel(), bounds=(None, None)).x


def tree_bracket(pomdp, depth):
    """Every history to `depth`, followed by the worst and the best reward for ever."""

    def best(masses, steps):
        if steps == 0:
            return np.zeros(len(masses))
        following = np.einsum("hs,ast,ato->haot", masses, pomdp.transitions, pomdp.observations)
        later = best(following.reshape(-1, pomdp.n_states), steps - 1).reshape(following.shape[:3])
        return (masses @ pomdp.rewards.T + pomdp.discount * later.sum(axis=2)).max(axis=1)

    tail = pomdp.discount**depth / (1 - pomdp.discount)
    return best(pomdp.start[None], depth)[0] + tail * np.array([pomdp.rewards.min(), pomdp.rewards.max()])


def test_tiger(tiger):
    solution = solve(tiger, precision=1e-5, max_iterations=100)
    assert solution.stopped == "precision"
    assert (solution.lower, solution.upper) == pytest.approx((TIGER_VALUE, TIGER_VALUE), abs=2e-5)
    assert solution.policy.action([[0.5, 0.5], [0.99, 0.01], [0.01, 0.99]]).tolist() == [0, 2, 1]


@seeded
@given(seeds, st.integers(1, 6), st.sampled_from([0.1, 0.3]), st.sampled_from([0, 1, 3, 25]))
def test_bounds_hold_the_value_found_by_enumeration(random_pomdp, seed, states, discount, iterations):
    pomdp = random_pomdp(seed, states, 2, 2, discount)
    least, most = tree_bracket(pomdp, 9)
    solution = solve(pomdp, precision=1e-5, max_iterations=iterations)
    assert solution.lower <= most + 1e-12
    assert solution.upper >= least - 1e-12
    if iterations == 25:
        assert solution.gap < 1e-3


@seeded
@given(seeds, st.integers(1, 6), st.integers(1, 4), st.integers(1, 4), discounts)
def test_the_policy_earns_what_its_vectors_say(
    random_pomdp, controller_values, seed, states, actions, observations, discount
):
    pomdp = random_pomdp(seed, states, actions, observations, discount)
    history = []
    solution = solve(pomdp, max_iterations=8, progress=history.append)
    exact = controller_values(pomdp, solution.policy.actions, solution.policy.successors)
    rounding = 1e-10 / (1 - discount)
    assert (solution.policy.alphas <= exact + rounding).all()
    assert solution.policy.alphas == pytest.approx(exact, abs=1e-3)
    assert solution.lower == pytest.approx(solution.policy.value(pomdp.start))
    assert solution.upper <= mdp_values(pomdp) @ pomdp.start + 1e-3
    assert (np.diff([step.lower for step in history]) >= 0).all()
    assert (np.diff([step.upper for step in history]) <= rounding).all()


@seeded
@given(seeds, st.integers(2, 6), st.integers(2, 3), discounts)
def test_an_early_upper_bound_is_above_a_later_policy(
    random_pomdp, controller_values, seed, states, observations, discount
):
    pomdp = random_pomdp(seed, states, 3, observations, discount)
    policy = solve(pomdp, precision=0, max_iterations=15, refine_upper=False, seed=1).policy
    earned = (controller_values(pomdp, policy.actions, policy.successors) @ pomdp.start).max()
    assert solve(pomdp, max_iterations=6).upper >= earned - 1e-10 / (1 - discount)


@seeded
@given(seeds, st.integers(1, 8), st.integers(1, 4), discounts)
def test_a_fully_observed_problem_equals_its_mdp(random_pomdp, seed, states, actions, discount):
    pomdp = replace(
        random_pomdp(seed, states, actions, 1, discount),
        observations=[np.eye(states)] * actions,
        start=np.eye(states)[0],
    )
    solution = solve(pomdp, precision=1e-4, max_iterations=100)
    value = mdp_values(pomdp)[0]
    assert (solution.lower, solution.upper) == pytest.approx((value, value), abs=2e-4)


def test_bounds_hold_wherever_the_clock_stops(tiger, monkeypatch):
    solve(tiger)
    ticks = count()
    monkeypatch.setattr(linear, "time", SimpleNamespace(perf_counter=lambda: next(ticks)))
    monkeypatch.setattr(relaxation, "_ENTRIES_PER_CALL", 0)
    whole = solve(tiger, time_limit=1e9).seconds
    for limit in range(int(whole) - 2):
        solution = solve(tiger, time_limit=limit)
        assert solution.stopped == "time"
        assert solution.lower - 1e-6 <= TIGER_VALUE <= solution.upper + 1e-6


def test_bounds_hold_when_the_relaxation_has_no_room(tiger, monkeypatch):
    for module in (relaxation, upper):
        monkeypatch.setattr(module, "MOST_ENTRIES", 5)
    solution = solve(tiger, max_iterations=20)
    assert solution.lower == pytest.approx(TIGER_VALUE, abs=1e-3)
    assert solution.upper == pytest.approx(-1 + 0.95 * 10 / 0.05, abs=1e-3)  # listen, then always be told


def test_the_upper_bound_falls_when_a_secret_matters_only_later():
    """A hidden coin is carried through four idle steps, and then guessed."""
    transitions = np.zeros((11, 11))
    transitions[np.arange(11), np.minimum(np.arange(11) + 2, 10)] = 1
    rewards = np.zeros((2, 11))
    rewards[:, 8:10] = np.eye(2)
    pomdp = POMDP([transitions] * 2, np.ones((2, 11, 1)), rewards, 0.9, [0.5, 0.5] + [0] * 9)
    solution = solve(pomdp, precision=1e-6, max_iterations=100)
    assert (solution.lower, solution.upper) == pytest.approx((0.5 * 0.9**4,) * 2, abs=1e-6)


def test_a_reward_that_takes_a_long_detour_is_found():
    """Each of 150 steps forward costs a little, and the other action goes back to the start."""
    states = 151
    forward = np.eye(states)[np.minimum(np.arange(states) + 1, states - 1)]
    back = np.eye(states)[np.zeros(states, dtype=int)]
    rewards = [[-0.1] * 150 + [1], [0] * states]
    pomdp = POMDP([forward, back], np.ones((2, states, 1)), rewards, 0.999, back[0])
    value = (-0.1 * (1 - 0.999**150) + 0.999**150) / 0.001
    assert solve(pomdp, max_iterations=50).lower == pytest.approx(value, abs=1e-3)


@pytest.mark.parametrize(("scale", "shift"), [(1e-9, 0), (1e12, 0), (1, 1e5), (1, -1e5)])
def test_the_unit_of_reward_does_not_matter(tiger, scale, shift):
    pomdp = replace(tiger, rewards=scale * tiger.rewards + shift)
    solution = solve(pomdp, precision=1e-3 * scale, max_iterations=100)
    for bound in (solution.lower, solution.upper):
        assert (bound - shift / 0.05) / scale == pytest.approx(TIGER_VALUE, abs=2e-3)


def test_no_rewards_at_all(tiger):
    solution = solve(replace(tiger, rewards=np.zeros((3, 2))), precision=0)
    assert (solution.lower, solution.upper, solution.stopped) == (0, 0, "precision")


@pytest.mark.slow
def test_every_reference_bracket_overlaps_ours(real_data):
    with (real_data / "pomdp" / "reference.csv").open() as file:
        references = list(csv.DictReader(file))
    assert references
    for reference in references:
        solution = solve(read_pomdp(real_data / "pomdp" / f"{reference['problem']}.pomdp"), max_iterations=16)
        least, most = float(reference["lower"]), float(reference["upper"])
        rounding = 1e-4  # of the references, and of the rows that we scale to sum to 1
        assert solution.lower <= most + rounding, reference
        assert solution.upper >= least - rounding, reference
        assert solution.lower >= least - 0.05 * abs(least), reference


def test_the_papers_bearing_values(real_data):
    pomdp = read_pomdp(real_data / "pomdp" / "bearing_0.8.pomdp")
    solution = solve(pomdp, precision=4e-3, max_iterations=200)
    assert (round(solution.lower, 2), round(solution.upper, 2)) == (6.32, 6.32)
    maintaining = solution.policy.alphas[solution.policy.actions == pomdp.action_names.index("PM")]
    assert maintaining.max(axis=0) == pytest.approx([-0.95] * 5 + [-19.95], abs=0.01)
