from dataclasses import replace

import numpy as np
import pytest

import bayes_iohmm as bi
import pomdp_solver as ps
from bayes_iohmm.decision.studies.baselines import best_cut, lowest_so_far, mean_remaining
from bayes_iohmm.decision.studies.simulator import Observer, Strategy, World, operate


@pytest.fixture(scope="module", params=[True, False], ids=["controllable", "mixed"])
def planned(request, point, costs):
    return bi.plan(replace(point, schema=replace(point.schema, controllable=request.param)), costs)


@pytest.fixture(scope="module")
def table(planned):
    return planned.simulate(runs=100, steps=40_000)


def survival(plan, capacity, steps=8000):
    """The chance of reaching each row of a life."""
    model = plan.fit.parameters
    matrix = np.tensordot(plan.problem.mixes[plan.actions.index(capacity)], model.transitions(), 1)[:-1, :-1]
    alive, chances = model.initial.ravel(), []
    for _ in range(steps):
        chances.append(alive.sum())
        alive = alive @ matrix
    return np.array(chances)


def rates_by_age(plan, capacity):
    """By renewal and reward, for replacing at age 0, 1, 2, ..."""
    reached = survival(plan, capacity)
    running = np.cumsum(reached) - reached
    earned = plan.problem.rewards[plan.actions.index(capacity)] * running
    return (earned - 6 * reached - 60 * (1 - reached)) / (running + 1)


def test_blind_rules_earn_what_renewal_theory_says(planned, table):
    for row in table[~table["strategy"].isin(["policy", "remaining-life threshold"])].itertuples():
        if row.strategy == "perfect foresight":
            life, reward = (
                survival(planned, row.capacity).sum(),
                planned.problem.rewards[planned.actions.index(row.capacity)],
            )
            exact = (reward * (life - 1) - 6) / life
        else:
            exact = rates_by_age(planned, row.capacity)[-1 if np.isnan(row.setting) else int(row.setting)]
        unfinished_life = 60 / 40_000
        assert abs(row.rate - exact) < 4 * row.rate_se + unfinished_life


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
    runs = ps.simulate(pomdp, ps.solve(pomdp, max_iterations=20).policy, episodes=50, steps=40_000)
    policy = table.iloc[0]
    assert abs(runs.mean_total - policy["total"]) < 4 * np.hypot(
        runs.total_standard_error, policy["total_se"]
    )


def test_skipping_plain_beliefs_changes_nothing(planned):
    policy, problem = planned.policies.take([-1]), planned.problem
    strategy = Strategy.by_belief(policy.alphas[0], policy.choices[0])
    setting = World.of(problem, policy.models), Observer.of(problem, policy.models)
    quick, slow = (
        operate(*setting, one, 20_000, np.random.default_rng(0), np.empty((0, 3)))
        for one in (strategy, strategy._replace(plain=0))
    )
    assert strategy.plain > 0
    assert (quick[0].tolist(), quick[1]) == (slow[0].tolist(), slow[1])


def test_mean_remaining_solve_the_absorbing_chain(plan):
    model = plan.fit.parameters
    working = model.transitions()[:, :-1, :-1]
    exact = np.linalg.inv(np.eye(12) - working).sum(axis=-1) - 1
    assert np.allclose(mean_remaining(plan.problem, model).reshape(3, 12), exact)


def test_the_best_cut_is_the_best_of_trying_every_level():
    rng = np.random.default_rng(0)
    lives = [np.arange(length)[::-1] + rng.integers(-4, 5, length) for length in rng.integers(15, 40, 30)]

    def rate(level):
        stops = [next((row for row, score in enumerate(life) if score < level), None) for life in lives]
        steps = sum(
            1 + (len(life) if stop is None else stop) for life, stop in zip(lives, stops, strict=True)
        )
        return -sum(5 if stop is None else 1 for stop in stops) / steps

    index = np.repeat(np.arange(30), list(map(len, lives)))
    cut = best_cut(1, 5, 0, lowest_so_far(np.concatenate(lives), index), np.diff(index, append=30), 30)
    assert cut.rate == pytest.approx(max(map(rate, range(-6, 45))))
    assert cut.rate == pytest.approx(rate(cut.level))


def test_rates_and_settings_are_in_the_time_columns_unit(point, costs):
    plain, slow = (bi.plan(replace(point, schema=replace(point.schema, step=step)), costs) for step in (1, 4))
    assert np.allclose(slow.savings["rate"], plain.savings["rate"] / 4)
    assert np.allclose(slow.savings["setting"], plain.savings["setting"] * 4, equal_nan=True)


@pytest.mark.parametrize("options", [{"runs": 1}, {"steps": 0}, {"steps": 1.5}, {"seed": -1}])
def test_bad_sizes_are_refused_by_name(plan, options):
    with pytest.raises(bi.InputError, match=next(iter(options))):
        plan.simulate(**options)
