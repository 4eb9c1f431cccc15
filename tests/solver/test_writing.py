"""Writing `.pomdp` and `.alpha` files."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from pomdp_solver import Policy, read_pomdp, write_alphas, write_pomdp

seeded = settings(derandomize=True, deadline=None, database=None)


@pytest.fixture(scope="module")
def round_trip(tmp_path_factory):
    path = tmp_path_factory.mktemp("writing") / "problem.pomdp"

    def written_and_read(pomdp):
        write_pomdp(pomdp, path)
        copy = read_pomdp(path)
        for field in ("transitions", "observations", "rewards", "start", "discount"):
            np.testing.assert_allclose(getattr(copy, field), getattr(pomdp, field), rtol=1e-14)
        return copy

    return written_and_read


@seeded
@given(st.integers(0, 2**32), st.integers(1, 9), st.integers(1, 3), st.integers(1, 6), st.floats(0, 0.99999))
def test_numbers_survive(round_trip, random_pomdp, seed, states, actions, observations, discount):
    assert round_trip(random_pomdp(seed, states, actions, observations, discount)).state_names is None


@seeded
@given(
    st.lists(
        st.text() | st.sampled_from(["T", "uniform", "2", "a b", "a_b"]), min_size=3, max_size=3, unique=True
    )
)
def test_any_names_give_a_readable_file(round_trip, tiger, names):
    assert len(round_trip(replace(tiger, action_names=names)).action_names) == 3


def test_names_are_kept_where_the_format_allows(round_trip, tiger):
    copy = round_trip(replace(tiger, action_names=["listen", "open left", "2"]))
    assert copy.action_names == ("listen", "open_left", "a2")


def test_the_largest_rewards_survive(round_trip, tiger):
    assert round_trip(replace(tiger, rewards=np.full((3, 2), -1e100))).rewards[0, 0] == -1e100


def test_a_maintenance_problem_survives(round_trip, maintenance):
    assert round_trip(maintenance()).n_states == 201


def test_alpha_format(tmp_path):
    write_alphas(Policy([[1.5, -2], [1e-7, 0]], [2, 0]), tmp_path / "policy.alpha")
    assert (tmp_path / "policy.alpha").read_text() == "2\n1.5 -2.0\n\n0\n1.0e-07 0.0\n\n"
