"""Advice from several members."""

from dataclasses import replace

import numpy as np
import pytest
from pandas.testing import assert_frame_equal

import bayes_iohmm as bi
from bayes_iohmm.decision.policy.age import AgePlan
from bayes_iohmm.decision.policy.candidates import Draws
from bayes_iohmm.decision.policy.orders import Terms
from bayes_iohmm.model.lifetime import AgeOnly
from bayes_iohmm.prognosis.pool import LogOdds
from made_up import changed, stacked

LIFETIME = AgeOnly((np.log(30),), (0.3,))


def advantages(fit, costs, fleet):
    """Of running over replacing, at each row."""
    table = bi.plan(fit, costs).decide(fleet, every_row=True)
    return table["margin"].where(table["action"] != "replace", -table["margin"]).to_numpy()


def as_it_ran(fit):
    return changed(fit, schema=replace(fit.schema, controllable=False))


@pytest.mark.parametrize("lead", [0, 1, 5])
@pytest.mark.parametrize("corrective", [1.01, 10])
def test_age_alone_is_solved_as_by_value_iteration_over_age_and_wait(lead, corrective):
    plan = AgePlan.of(1.0, LIFETIME, Terms(0.3, 1, corrective, 0.97, lead), oldest=60)
    hazards, later = plan.hazards, np.minimum(np.arange(60) + 1, 59)
    assert np.allclose(np.cumprod(1 - hazards), LIFETIME.life(1).survival[:60])
    values = np.zeros(60)
    for _ in range(1500):

        def step(then, new=values[0]):
            return 0.3 + 0.97 * (hazards * (0.97 * new - corrective) + (1 - hazards) * then[later])

        ordered = np.full(60, 0.97 * values[0] - 1)
        for _ in range(lead):
            ordered = step(ordered)
        running = step(values)
        values = np.maximum(running, ordered)
    assert np.allclose(plan.advantages, running - ordered)


@pytest.mark.slow
def test_a_stack_values_a_choice_at_the_weighted_sum_of_its_members(point, stack):
    fleet, costs = bi.simulate_fleet(2, seed=5).fleet, bi.Costs(1, 10, discount=0.998)
    chains = as_it_ran(point), as_it_ran(stack.members[1].model)
    by_age = AgePlan.of(1.0, stack.members[2].model, Terms(0, 1, 10, 0.998, 0), 5000)
    by_chains = 0.5 * advantages(chains[0], costs, fleet) + 0.3 * advantages(chains[1], costs, fleet)
    limits = by_age.at_the_margin[fleet.ages], by_age.advantages[fleet.ages]
    expected = by_chains + 0.2 * np.clip(by_chains / 0.8, *limits)
    found = advantages(stacked(chains[0], *(member[1:] for member in stack.members[1:])), costs, fleet)
    assert np.allclose(found, expected, atol=1e-6)
    assert found.min() < 0 < found.max()


@pytest.mark.slow
@pytest.mark.parametrize("odds", [None, LogOdds(1, 0)])
def test_a_long_tail_of_age_alone_does_not_outvote_a_chain_that_sees_failure_coming(point, odds):
    fleet, costs = bi.simulate_fleet(10, seed=5).fleet, bi.Costs(1, 10)
    wide = AgeOnly((np.log(point.typical_life),), (2.0,))
    fit = changed(stacked(as_it_ran(point), (0.7, wide)), odds=odds)
    advice = bi.plan(fit, costs).decide(fleet, every_row=True)["action"]
    # Running is charged at the forecast's chance, and no step is worth a tenth of a replacement.
    risky = fit.predict(fleet, every_row=True, horizon=0)["p_fail"] > 0.1 / 9
    assert risky[fleet.ages > 20].sum() > 20
    assert (advice[risky & (fleet.ages > 20)] == "replace").all()


@pytest.mark.parametrize("lead", [0, 4])
def test_waiting_is_charged_at_the_chance_that_predict_gives(point, lead):
    """Two pools of the same members differ in their margins by what the failures between them cost."""
    fleet, costs = bi.simulate_fleet(2, seed=5).fleet, bi.Costs(1, 10, discount=0.998, lead_time=lead)
    fits = [changed(stacked(as_it_ran(point), (0.3, LIFETIME)), odds=LogOdds(1, bias)) for bias in (0, -1)]
    mix = dict(zip(point.schema.actions, point.action_mix, strict=True))
    risks = np.array(
        [
            [fit.predict(fleet, every_row=True, horizon=h, future=mix).p_fail for h in range(lead + 1)]
            for fit in fits
        ]
    )
    last_step = np.diff(risks, axis=1, prepend=0)[:, -1]
    wary, bold = (advantages(fit, costs, fleet) for fit in fits)
    in_time = risks[0, -1] < 0.4
    assert (bold - wary).max() > 0.1
    np.testing.assert_allclose(
        (bold - wary)[in_time],
        (9 * 0.998 ** (lead + 1) * (last_step[0] - last_step[1]))[in_time],
        atol=0.02,
        rtol=0.15,
    )


def test_no_unit_is_due_after_the_pooled_forecast_has_it_failed(point):
    """Age alone expects a quarter of the chain's life. Nothing is replaced, so a unit is due at failure."""
    fit = changed(stacked(as_it_ran(point), (0.5, LIFETIME)), odds=LogOdds(1.0, 0.0))
    young = bi.simulate_fleet(8, seed=5).fleet.take(range(8), [5] * 8)
    due = bi.plan(fit, bi.Costs(10, 1)).decide(young)["due_in"]
    np.testing.assert_allclose(due, fit.predict(young)["rul_median"], rtol=0.3)


def test_where_only_age_counts_the_advice_and_the_countdown_are_by_age(point):
    fit = stacked(as_it_ran(point), (1.0, LIFETIME))
    table = bi.plan(fit, bi.Costs(1, 10)).decide(bi.simulate_fleet(1, seed=5).fleet, every_row=True)[:30]
    reached = np.append(1, LIFETIME.life(1).survival)
    best = ((reached + 10 * (1 - reached)) / np.cumsum(reached)).argmin()
    assert table["action"].tolist() == ["run"] * best + ["replace"] * (30 - best)
    assert table["due_in"].tolist() == [max(best - age, 0) for age in range(30)]


def test_light_members_solve_fewer_draws_and_judges_stay_apart(posterior):
    many = changed(posterior, parameters=posterior.parameters.take(np.arange(100) % 8))
    whole, light = (Draws.of(many.stack.heaviest, weight) for weight in (1, 0.15))
    assert (len(whole.solved), len(light.solved)) == (32, 4)
    assert not set(light.judges) & {*light.choosers, *light.pooled}


def test_the_monitor_and_the_papers_rules_follow_every_member(stack_plan, in_service):
    table = in_service[in_service["unit"] == "U1"]
    monitor, decided = bi.Monitor(stack_plan), stack_plan.decide(table, every_row=True)
    answers = [monitor.update(record) for record in table.to_dict("records")]
    assert [answer["action"] for answer in answers] == decided["action"].tolist()
    assert np.allclose([answer["margin"] for answer in answers], decided["margin"])
    by_symbols = stack_plan.decide(table, every_row=True, rule="hard")
    assert ((by_symbols["action"] == "replace") == (decided["action"] == "replace")).mean() > 0.95


def test_a_loaded_stack_gives_the_same_advice(stack_plan, in_service, tmp_path):
    stack_plan.save(tmp_path / "policy.nc")
    loaded = bi.load(tmp_path / "policy.nc")
    assert repr(loaded) == repr(stack_plan)
    assert_frame_equal(*(one.decide(in_service, every_row=True) for one in (loaded, stack_plan)))
    assert_frame_equal(*(one.schedule(in_service) for one in (loaded, stack_plan)))
