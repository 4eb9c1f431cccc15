"""Each chain's advice, simulated and valued in the worlds of its own draws."""

from dataclasses import replace

import numpy as np
import pytest

import bayes_iohmm as bi
import pomdp_solver as ps
from bayes_iohmm.common.spacing import allocate_by_weight
from bayes_iohmm.decision.policy.policies import joined
from bayes_iohmm.decision.studies.simulator import Strategy, _choice, by_state
from bayes_iohmm.prognosis.answers import ask_at
from made_up import changed


def faster(model, times):
    odds = model.moves * np.append(1, np.full(model.max_jump + 1, times))
    return replace(model, moves=odds / odds.sum(axis=-1, keepdims=True))


def test_turns_follow_the_weights_from_the_start():
    owners = [owner for owner, _ in allocate_by_weight([0.5, 0.3, 0.2], 100)]
    assert np.bincount(owners).tolist() == [50, 30, 20]
    assert np.abs(np.bincount(owners[:10]) - [5, 3, 2]).max() <= 1
    assert [turn for owner, turn in allocate_by_weight([1, 1], 6) if owner] == [0, 1, 2]


def test_the_simulated_operator_gives_the_advice_of_decide_with_its_caution(posterior, costs):
    plan = bi.plan(posterior, replace(costs, reward={"low": 1.0, "medium": 1.03, "high": 1.08}))
    fleet, strategy = bi.simulate_fleet(6, seed=3).fleet, Strategy.of(plan.solved[0])
    bold = strategy._replace(step_values=strategy.step_values[[-1, -1]])

    def choices(moment):
        belief = by_state(moment.beliefs[0][..., len(plan.policies) - 1])
        scratch = np.empty(len(strategy.choices), np.float32)
        return [plan.actions[_choice(one, belief, 0, moment.action, 3, scratch)] for one in (strategy, bold)]

    rows, judge = np.arange(len(fleet.actions)), plan.fit.stack.judge
    simulated, uncautious = np.array(ask_at(plan.trackers, fleet, rows, choices, judge)).T
    advised = plan.decide(fleet, every_row=True)["action"].to_numpy()
    assert len(set(advised)) > 2
    assert ((simulated == "replace") == (advised == "replace")).mean() > 0.99
    assert (simulated == advised).mean() > max(0.75, (uncautious == advised).mean() + 0.1)


def test_each_member_is_the_world_as_often_as_it_weighs(stack_plan):
    """Running to failure earns the mean of what renewal theory gives in each world."""
    assert stack_plan.worlds["member"].value_counts().tolist() == [10, 6]
    lives = []
    for name, draw in stack_plan.worlds.itertuples(index=False):
        model = next(member.model for member in stack_plan.fit.members if member.name == name)
        matrix = model.parameters.transitions(draw)[0, :-1, :-1]
        visits = np.linalg.inv(np.eye(len(matrix)) - matrix).sum(axis=1)
        lives.append(model.parameters.initial[draw].sum(axis=1) @ visits[:: model.parameters.stages])
    row = stack_plan.simulate(runs=32, steps=30_000).iloc[1]
    assert (row["strategy"], row["capacity"]) == ("run to failure", stack_plan.actions[0])
    assert row["failures"] == pytest.approx(np.mean(30_000 / (np.array(lives) + 1)), rel=0.02)


@pytest.mark.slow
def test_a_value_is_what_the_policy_earns_in_that_draw(point, posterior, costs):
    risky = changed(posterior, parameters=faster(point.parameters, 3.0).take([0] * 4))
    plan = bi.plan(risky, costs)
    truth = plan.problem.pomdp(risky.parameters)
    mistaken = plan.problem.pomdp(point.parameters)
    policy = ps.solve(mistaken, max_iterations=20).policy
    runs = ps.simulate(truth, policy, believed=mistaken, episodes=400, steps=5000)
    assert plan.candidates["regret"]["gem"] > 5 * runs.standard_error
    assert plan.values["gem"].mean() == pytest.approx(runs.mean, abs=0.3 * plan.candidates["regret"]["gem"])


@pytest.mark.slow
def test_the_schedules_band_holds_the_doubt_that_all_units_share(point, posterior):
    """One draw in ten wears four times as fast. That widens the band far beyond chance."""
    draws = joined(*[point.parameters] * 9, faster(point.parameters, 4.0)).take(np.arange(100) % 10)
    young, costs = bi.simulate_fleet(200, seed=4).fleet.take(range(200), [1] * 200), bi.Costs(1, 1, reward=1)
    doubting, fast = (
        bi.plan(changed(posterior, parameters=some), costs)
        .schedule(young, period=40, periods=1, level=0.9)
        .iloc[0]
        for some in (draws, draws.take([9] * 4))
    )
    alone = 2 * 1.645 * doubting["parts"] ** 0.5  # the widest that independent units could make it
    assert doubting["parts"] < fast["parts_lower"]
    assert doubting["parts_upper"] - doubting["parts_lower"] > 2 * alone


def test_the_schedules_failures_are_those_of_the_pooled_forecast(stack):
    fit = changed(stack, schema=replace(stack.schema, controllable=False), sharpness=0.3)
    fleet = bi.simulate_fleet(40, censored=1, seed=4).fleet
    scheduled = bi.plan(fit, bi.Costs(1, 0.5, reward=1)).schedule(fleet, period=22, periods=1).iloc[0]
    pooled, mixed = (one.predict(fleet, horizon=20).p_fail.sum() for one in (fit, changed(fit, sharpness=1)))
    assert scheduled["replacements"] < 0.1
    assert abs(scheduled["failures"] - pooled) < 0.25 * abs(mixed - pooled)
