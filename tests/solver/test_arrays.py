"""`POMDP` and `Policy`, made from arrays."""

from dataclasses import replace

import numpy as np
import pytest

from pomdp_solver import Policy, POMDPError


def test_update_is_bayes_rule(tiger):
    twice = tiger.update(tiger.update(tiger.start, 0, 0), 0, 0)
    assert twice == pytest.approx(np.array([0.85**2, 0.15**2]) / (0.85**2 + 0.15**2))


def test_an_impossible_observation_is_refused(tiger):
    with pytest.raises(POMDPError, match="Observation 1 cannot follow action 0"):
        replace(tiger, observations=[np.eye(2)] * 3).update([1, 0], 0, 1)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([1, 0, 0], 0, 0), r"belief has shape \(3,\)"),
        (([1, 0], -1, 0), "action is -1"),
        (([1, 0], 0, 2), "observation is 2"),
    ],
)
def test_a_bad_update_is_named(tiger, arguments, message):
    with pytest.raises(POMDPError, match=message):
        tiger.update(*arguments)


def test_the_callers_arrays_are_left_alone(tiger):
    start = np.array([0.333333, 0.666666])
    assert replace(tiger, start=start).start == pytest.approx([1 / 3, 2 / 3], abs=1e-15)
    assert start.tolist() == [0.333333, 0.666666]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"discount": 1}, "discount is 1"),
        ({"discount": "0.9"}, "discount is '0.9'"),
        ({"start": [0.5, 0.6]}, "start sums to 1.1"),
        ({"start": [1.5, -0.5]}, "least entry is -0.5"),
        ({"transitions": np.full((3, 2, 2), 0.4)}, r"transitions\[0, 0\] sums to 0.8"),
        ({"rewards": np.zeros((2, 3))}, r"rewards has shape \(2, 3\)"),
        ({"rewards": np.full((3, 2), np.nan)}, "rewards holds NaN"),
        ({"observations": np.eye(2)}, "observations has shape"),
        ({"observations": [[1], [1, 0]]}, "not an array of numbers"),
        ({"state_names": ["a", "a"]}, "2 different names"),
    ],
)
def test_a_bad_model_is_named(tiger, change, message):
    with pytest.raises(POMDPError, match=message):
        replace(tiger, **change)


def test_a_policy_takes_its_highest_vector():
    policy = Policy([[1, 0], [0, 2]], [5, 7])
    assert policy.action([[0.7, 0.3], [0.6, 0.4]]).tolist() == [5, 7]
    assert policy.value([0.6, 0.4]) == pytest.approx(0.8)
    with pytest.raises(POMDPError, match="beliefs has shape"):
        policy.action([1, 0, 0])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([1, 2], [0]), "alphas has shape"),
        (([[1, 2]], [0, 1]), "actions has shape"),
        (([[1, 2]], [0.5]), "no index"),
        (([[1, 2]], [0], [[-1]]), "no index"),
        (([[1, 2]], [0], [[1]]), "names vector 1"),
    ],
)
def test_a_bad_policy_is_named(arguments, message):
    with pytest.raises(POMDPError, match=message):
        Policy(*arguments)
