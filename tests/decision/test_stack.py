"""Advice from several members."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

import bayes_iohmm as bi
from bayes_iohmm.decision.policy.candidates import Draws
from bayes_iohmm.decision.policy.rule import apply_rule
from bayes_iohmm.decision.policy.stack_policy import StackPolicy
from bayes_iohmm.model.lifetime import AgeOnly
from bayes_iohmm.prognosis.answers import ask_at
from made_up import changed, stacked

LIFETIME = AgeOnly((np.log(30),), (0.3,))


def as_it_ran(fit):
    return changed(fit, schema=replace(fit.schema, controllable=False))


def test_a_unit_is_slowed_and_not_replaced_where_that_pays():
    """The capacities are high and low. Only three draws in five prefer low."""
    draws = [[0.6, 0.5], [0.2, 0.1], [-0.9, 0.3], [-0.5, 0.2], [-0.4, -0.1]]
    advantages, risks = np.array([[*draws, np.mean(draws, axis=0)]]), np.zeros((1, 6, 2))
    ruling = apply_rule(advantages, risks, risks[0], np.ones(1), 1.0, 0)
    assert ruling.replaces.tolist() == [False] * 4 + [True, False]
    assert ruling.capacities[-1] == 1
    assert apply_rule(advantages + 1, risks, risks[0], np.ones(1), 1.0, 0).capacities[-1] == 0


@pytest.mark.parametrize("lead", [pytest.param(0, marks=pytest.mark.slow), 4])
def test_the_limit_is_the_least_of_the_chains_own_and_the_risk_is_the_pools(point, stack, lead):
    fleet, costs = bi.simulate_fleet(2, seed=5).fleet, bi.Costs(1, 10, discount=0.998, lead_time=lead)
    fits = [as_it_ran(fit) for fit in (stack.point, point, stack.members[1].model)]
    whole, *alone = (bi.plan(fit, costs).decide(fleet, every_row=True) for fit in fits)
    in_time = fits[0].predict(fleet, every_row=True, horizon=lead)["p_fail"] < 0.2
    limits = np.minimum(*(table["risk_limit"] for table in alone))
    np.testing.assert_allclose(whole["risk_limit"][in_time], limits[in_time], atol=1e-6)
    assert ((whole["action"] == "replace") == (whole["risk"] >= whole["risk_limit"])).all()
    assert whole["action"].nunique() == 2


@pytest.mark.parametrize("lead", [0, 4])
def test_the_risk_is_what_waiting_adds_to_the_chance_that_predict_gives(point, costs, lead):
    fit = changed(stacked(point, (0.3, LIFETIME)), sharpness=1.2)
    fleet, plan = bi.simulate_fleet(2, seed=5).fleet, bi.plan(fit, replace(costs, lead_time=lead))
    table, waiting = plan.decide(fleet, every_row=True), plan.actions[plan.problem.waiting]
    running = table[table["action"] != "replace"]
    assert len(running) > 20
    now = fit.predict(fleet, every_row=True, horizon=lead - 1, future=waiting)["p_fail"] if lead else 0
    for load, rows in running.groupby("load"):
        later = fit.predict(fleet, every_row=True, horizon=lead, future=[load, waiting])["p_fail"]
        np.testing.assert_allclose(rows["risk"], (later - now)[rows.index], rtol=0.02, atol=1e-5)


def test_the_limit_is_that_of_the_deciding_policies_whatever_risk_the_draws_see(stack_plan):
    fleet, stack = bi.simulate_fleet(2, seed=5).fleet, stack_plan.fit.stack
    rows, limits = np.flatnonzero(fleet.ages < 0.6 * fleet.lengths[fleet.life_of_row]), []
    without_draws = [one._replace(policies=one.policies.take([-1])) for one in stack_plan.solved]
    for policy in (StackPolicy(stack, solved) for solved in (stack_plan.solved, without_draws)):
        found = ask_at(policy.trackers, fleet, rows, policy.assess, stack.judge)
        limits.append([one.ruling.limits[-1] for one in found])
    np.testing.assert_allclose(*limits, atol=1e-6)


def test_a_load_that_nobody_chooses_goes_on_as_the_units_has(fit_small):
    def keeping(seed, units):
        tables = (bi.simulate_fleet(units, mix=mix, seed=seed).fleet.to_frame() for mix in np.eye(3)[::2])
        return pd.concat(table.assign(unit=table["unit"] + table["action"].astype(str)) for table in tables)

    fit, table = fit_small(bi.read_fleet(keeping(1, 12), controllable=False)), keeping(2, 2)
    plan = bi.plan(fit, bi.Costs(1, 10))
    found, forecast = plan.decide(table, every_row=True), fit.predict(table, every_row=True, horizon=0)
    np.testing.assert_allclose(found["risk"], forecast["p_fail"], rtol=1e-3, atol=1e-6)
    due = found[found["time"] == 5].set_index("unit")["due_in"]
    assert due["U1low"] > 1.5 * due["U1high"]
    for solved in plan.solved:  # each is the POMDP of one load
        matrix = fit.parameters.transitions()[solved.problem.mixes[0].argmax()]
        assert solved.problem.pomdp(fit.parameters).transitions[0, 0, 0] == pytest.approx(matrix[0, 0])


@pytest.mark.slow
def test_a_long_tail_of_age_alone_does_not_outvote_a_chain_that_sees_failure_coming(point):
    fleet, costs = bi.simulate_fleet(10, seed=5).fleet, bi.Costs(1, 10)
    wide = AgeOnly((np.log(point.typical_life),), (2.0,))
    fit = changed(stacked(as_it_ran(point), (0.7, wide)), sharpness=1)
    advice = bi.plan(fit, costs).decide(fleet, every_row=True)["action"]
    # Running is charged at the forecast's chance, and no step is worth a tenth of a replacement.
    risky = fit.predict(fleet, every_row=True, horizon=0)["p_fail"] > 0.1 / 9
    assert risky[fleet.ages > 20].sum() > 20
    assert (advice[risky & (fleet.ages > 20)] == "replace").all()


def test_no_unit_is_due_after_the_pooled_forecast_has_it_failed(point):
    """Age alone expects a quarter of the chain's life. Nothing is replaced, so a unit is due at failure."""
    fit = changed(stacked(as_it_ran(point), (0.9, LIFETIME)), sharpness=1.0)
    young = bi.simulate_fleet(8, seed=5).fleet.take(range(8), [5] * 8)
    due = bi.plan(fit, bi.Costs(10, 1)).decide(young)["due_in"]
    np.testing.assert_allclose(due, fit.predict(young)["rul_median"], rtol=0.3)


def test_light_members_solve_fewer_draws_and_judges_stay_apart(posterior):
    many = changed(posterior, parameters=posterior.parameters.take(np.arange(100) % 8))
    whole = Draws.of(many.stack, [None], 0)
    light = Draws.of(stacked(many, (0.85, LIFETIME)).stack, [None], 0)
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
