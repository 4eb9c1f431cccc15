from dataclasses import replace
from unittest.mock import patch

import numpy as np
import pytest

import bayes_iohmm as bi
import pomdp_solver as ps
from bayes_iohmm.decision.policy.problem import Terms
from bayes_iohmm.decision.studies.baselines import best_threshold, running_minimum
from bayes_iohmm.model.use import Habits
from made_up import changed


@pytest.fixture(
    scope="module",
    params=[
        pytest.param((True, 0), id="controllable"),
        pytest.param((False, 0), id="mixed", marks=pytest.mark.slow),
        pytest.param((True, 9), id="lead time", marks=pytest.mark.slow),
    ],
)
def planned(request, point, costs):
    controllable, lead_time = request.param
    fit = changed(point, schema=replace(point.schema, controllable=controllable))
    with patch.object(Habits, "lasting_mixes", lambda *_: [(1.0, None)]):  # as if loads did not last
        return bi.plan(fit, replace(costs, lead_time=lead_time))


@pytest.fixture(scope="module")
def table(planned):
    return planned.simulate(runs=60, steps=40_000)


def survival(plan, problem, capacity, steps=8000):
    """The chance of reaching each row of a life."""
    model = plan.fit.parameters
    matrix = np.tensordot(problem.mixes[plan.actions.index(capacity)], model.transitions(), 1)[:-1, :-1]
    alive, chances = model.initial.ravel(), []
    for _ in range(steps):
        chances.append(alive.sum())
        alive = alive @ matrix
    return np.array(chances)


def rates_by_age(plan, capacity):
    """By renewal and reward, for ordering at age 0, 1, 2, ..."""
    problem = plan.problem
    reached = survival(plan, problem, capacity)
    running = np.cumsum(reached) - reached
    earned = problem.rewards[plan.actions.index(capacity)] * running
    return ((earned - 6 * reached - 60 * (1 - reached)) / (running + 1))[problem.lead :]


def test_blind_rules_earn_what_renewal_theory_says(planned, table):
    for row in table[table["strategy"].isin(["run to failure", "fixed age"])].itertuples():
        exact = rates_by_age(planned, row.capacity)[-1 if np.isnan(row.setting) else int(row.setting)]
        unfinished_life = 60 / 40_000
        assert abs(row.rate - exact) < 4 * row.rate_se + unfinished_life


def test_foresight_earns_the_best_rate_of_one_who_knows_the_state(planned, table):
    """By relative value iteration. The step that would fail is a replacement."""
    problem, model = planned.problem, planned.fit.parameters
    matrices, values = np.tensordot(problem.mixes, model.transitions(), 1)[:, :-1], np.zeros(12)
    for _ in range(20_000):
        renewing = model.initial.ravel() @ values - 6 - problem.rewards[:, None]
        later = (problem.rewards[:, None] + matrices[..., :-1] @ values + matrices[..., -1] * renewing).max(0)
        rate, values = later[0] - values[0], later - later[0]
    row = table.set_index("strategy").loc["perfect foresight"]
    assert abs(row["rate"] - rate) < 4 * row["rate_se"] + 6 / 40_000


def test_no_policy_beats_foresight_however_long_parts_take(point, costs):
    savings = bi.plan(point, replace(costs, lead_time=90)).savings.set_index("strategy")["rate"]
    assert savings.idxmax() == "perfect foresight"


def test_the_tuned_age_is_as_good_as_the_best(planned, table):
    row = table.set_index("strategy").loc["fixed age"]
    best = max(rates_by_age(planned, capacity).max() for capacity in planned.problem.capacities)
    assert rates_by_age(planned, row["capacity"])[int(row["setting"])] == pytest.approx(best, rel=0.003)


def test_the_policy_earns_its_computed_value_and_beats_the_rules(planned, table):
    policy, others = table.iloc[0], table.iloc[1:].set_index("strategy")
    assert planned.bounds[0] - 4 * policy["discounted_se"] < policy["discounted"]
    assert policy["discounted"] < planned.bounds[1] + 4 * policy["discounted_se"]
    surely = others["saving"] / others["saving_se"]
    assert surely[["run to failure", "fixed age"]].min() > 10
    assert surely["remaining-life threshold"] > -3
    assert surely["perfect foresight"] < -10


def test_the_solvers_own_simulator_agrees(planned, table):
    pomdp = planned.to_pomdp()
    runs = ps.simulate(pomdp, ps.solve(pomdp, max_iterations=20).policy, episodes=16, steps=40_000)
    policy = table.iloc[0]
    assert abs(runs.mean_total - policy["total"]) < 4 * np.hypot(
        runs.total_standard_error, policy["total_se"]
    )


def test_mean_remaining_solves_the_absorbing_chain(plan):
    model = plan.fit.parameters
    working = model.transitions()[:, :-1, :-1]
    exact = np.linalg.inv(np.eye(12) - working).sum(axis=-1) - 1
    assert np.allclose(plan.problem.mean_remaining(model).reshape(3, 12), exact)


@pytest.mark.parametrize("lead", [0, 3])
def test_the_best_threshold_is_the_best_of_trying_every_level(lead):
    rng = np.random.default_rng(0)
    lives = [np.arange(length)[::-1] + rng.integers(-4, 5, length) for length in rng.integers(15, 40, 30)]

    def rate(level):
        stops = [next((row for row, score in enumerate(life) if score < level), 99) + lead for life in lives]
        made = np.minimum(stops, list(map(len, lives)))
        return (
            -sum(5 if stop >= len(life) else 1 for stop, life in zip(stops, lives, strict=True))
            / (made + 1).sum()
        )

    index = np.repeat(np.arange(30), list(map(len, lives)))
    left = np.concatenate([np.arange(len(life))[::-1] for life in lives])
    lows = running_minimum(np.concatenate(lives), index)
    cut = best_threshold(Terms(0, 1, 5, lead), lows, index, 1.0 * (left == 0), 1.0 * (left < lead), 0 * left)
    assert cut.rate == pytest.approx(max(map(rate, range(-6, 45))), rel=0.01 if lead else 1e-9)
    assert cut.rate == pytest.approx(rate(cut.level), rel=0.01 if lead else 1e-9)


def test_rates_and_settings_are_in_the_time_columns_unit(point, costs):
    plain, slow = (bi.plan(changed(point, schema=replace(point.schema, step=step)), costs) for step in (1, 4))
    assert np.allclose(slow.savings["rate"], plain.savings["rate"] / 4)
    assert np.allclose(slow.savings["setting"], plain.savings["setting"] * 4, equal_nan=True)


@pytest.mark.parametrize("options", [{"runs": 1}, {"steps": 0}, {"steps": 1.5}, {"seed": -1}])
def test_bad_sizes_are_refused_by_name(plan, options):
    with pytest.raises(bi.InputError, match=next(iter(options))):
        plan.simulate(**options)
