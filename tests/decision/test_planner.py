"""Lead times, due dates, limits on replacements and the schedule, against fleets drawn from the model."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

import bayes_iohmm as bi
import pomdp_solver as ps
from bayes_iohmm.decision.policy.candidates import solve
from bayes_iohmm.decision.policy.problem import Problem

LEAD = 5
STAGES = 12


@pytest.fixture(scope="module")
def truth():
    """One action and one sensor. A life lasts some 40 steps."""
    moves = 0.7 * np.eye(STAGES + 1) + 0.3 * np.eye(STAGES + 1, k=1)
    moves[-1, -1] = 1
    return bi.Parameters.from_matrices(moves[None], np.arange(STAGES)[:, None], [[1.0]])


@pytest.fixture(scope="module")
def fit(truth, fit_small):
    options = {"states": STAGES, "classes": 1, "baseline": False, "mid_life": False, "project": False}
    fleet = bi.simulate_fleet(400, truth).fleet
    return fit_small(fleet, max_jump=1, **options)


@pytest.fixture(scope="module")
def planned(fit):
    return bi.plan(fit, bi.Costs(1, 10, lead_time=LEAD))


@pytest.fixture(scope="module")
def whole_lives(truth):
    return bi.simulate_fleet(400, truth, seed=1).fleet


@pytest.fixture(scope="module")
def orders(advised, planned, whole_lives):
    """The time of each life's order, or of the step after its last row."""
    table = advised(planned, whole_lives)
    first = table[table["action"] == "replace"].groupby("unit")["time"].min()
    return (
        first.reindex(whole_lives.units)
        .fillna(pd.Series(whole_lives.lengths + 1, whole_lives.units))
        .to_numpy()
    )


@pytest.mark.slow
def test_an_order_as_one_choice_is_worth_what_the_wait_as_states_is(fit):
    problem = Problem.of(fit, bi.Costs(1, 10, reward=0.2, lead_time=3))
    plain = replace(problem, lead=0).pomdp(fit.parameters)
    working, size = (
        plain.transitions[0, :-1],
        4 * STAGES + 1,
    )  # a copy of the stages for each step of the wait
    transitions, rewards = np.zeros((2, size, size)), np.full((2, size), 0.2)
    for choice, copy in np.ndindex(2, 4):
        here, to = slice(copy * STAGES, (copy + 1) * STAGES), (copy + 1 if copy else choice) * STAGES
        if copy == 3:
            transitions[choice, here, 0], rewards[choice, here] = 1, -1
        else:
            transitions[choice, here, to : to + STAGES] = working[:, :-1]
            transitions[choice, here, -1] = working[:, -1]
    transitions[:, -1, 0], rewards[:, -1] = 1, -10
    seen = plain.observations[0, [*range(STAGES), *[-1] * (3 * STAGES + 1)]]
    spelled_out = ps.POMDP(transitions, [seen, seen], rewards, plain.discount, np.eye(size)[0])
    reference = ps.solve(spelled_out, max_iterations=40, refine_upper=False).lower
    assert solve(problem, fit.parameters, 40, 0).lower == pytest.approx(reference, abs=0.01)
    assert solve(replace(problem, lead=0), fit.parameters, 40, 0).lower > reference + 0.3


@pytest.mark.slow
def test_a_policy_that_knows_the_lead_time_orders_in_time(advised, fit, whole_lives, orders):
    table = advised(bi.plan(fit, bi.Costs(1, 10)), whole_lives.take(range(100)))
    unaware = (
        table[table["action"] == "replace"].groupby("unit")["time"].min().reindex(whole_lives.units[:100])
    )
    assert (orders + LEAD > whole_lives.lengths).mean() < 0.06
    assert (~(unaware + LEAD <= whole_lives.lengths[:100])).mean() > 0.2


def test_a_unit_that_cannot_last_the_wait_is_still_due(fit, whole_lives):
    last_rows = whole_lives.take(range(30), whole_lives.lengths[:30] - 1)
    assert set(bi.plan(fit, bi.Costs(1, 10, lead_time=20)).decide(last_rows)["action"]) == {"replace"}


def test_a_lead_time_in_the_wrong_unit_is_pointed_out(fit):
    assert "Check its unit" in " ".join(bi.plan(fit, bi.Costs(1, 10, lead_time=30)).warnings)
    with pytest.raises(bi.InputError, match=r"lead_time is 5000.*typical life"):
        bi.plan(fit, bi.Costs(1, 10, lead_time=5000))


@pytest.mark.slow
@pytest.mark.parametrize("age", [1, 10, 20])
def test_half_of_the_units_fall_due_sooner_than_said(planned, whole_lives, orders, age):
    waiting = np.flatnonzero(orders > age)
    said = planned.decide(whole_lives.take(waiting, np.full(len(waiting), age)))["due_in"].to_numpy()
    actual = orders[waiting] - age
    assert said.min() >= 1
    assert (actual < said).mean() < 0.58 and (actual > said).mean() < 0.58


@pytest.mark.slow
def test_the_schedule_is_what_following_the_advice_brings(planned, whole_lives, orders):
    running = np.flatnonzero(np.minimum(orders, whole_lives.lengths) > 12)
    fleet = whole_lives.take(running, np.full(len(running), 12))
    table = planned.schedule(fleet, period=15, periods=4, level=0.99)

    failed = orders + LEAD > whole_lives.lengths
    lasted = np.where(failed, whole_lives.lengths + 1, orders + LEAD)
    rng, counts = np.random.default_rng(0), np.zeros((4, 2))
    for life in running:
        step = lasted[life] - 12
        while step < 60:
            counts[int(step // 15), int(failed[life])] += 1
            life = rng.integers(400)
            step += lasted[life]
    counts = np.vstack([counts, counts.sum(axis=0)])
    figures = {"replacements": counts[:, 0], "failures": counts[:, 1], "spend": counts @ [1, 10]}
    for name, actual in figures.items():
        assert ((table[f"{name}_lower"] <= actual) & (actual <= table[f"{name}_upper"])).drop("all").all()
    # The reference draws again and again from 400 lives, so its own error adds up over the periods.
    assert table.loc["all", "parts"] == pytest.approx(counts[-1].sum(), rel=0.05)
    assert table["replacements"].tolist() == pytest.approx(counts[:, 0], rel=0.15)
    assert table["end"].tolist() == [15, 30, 45, 60, 60]


def test_with_no_unit_in_service_nothing_is_scheduled(planned, whole_lives):
    assert not planned.schedule(whole_lives.take([0, 1]))["spend_upper"].any()


@pytest.mark.parametrize(
    "options", [{"period": 0}, {"period": 1e9}, {"period": "week"}, {"periods": 1.5}, {"level": 95}]
)
def test_a_bad_schedule_is_refused_by_name(planned, whole_lives, options):
    with pytest.raises(bi.InputError, match=f"{next(iter(options))} is"):
        planned.schedule(whole_lives, **options)


def test_a_limit_replaces_the_units_for_which_waiting_costs_most(plan):
    fleet = bi.simulate_fleet(12, seed=3).fleet
    worn = fleet.take(range(12), fleet.lengths - np.arange(12))  # the first has failed
    free, limited = plan.decide(worn), plan.decide(worn, max_replacements=3)
    due = free[1:].query("action == 'replace'").sort_values("margin", ascending=False)
    assert len(due) > 5
    assert_frame_equal(limited.drop(due.index[3:]), free.drop(due.index[3:]))
    waiting = limited.loc[due.index[3:]]
    assert set(waiting["action"]) <= {"low", "medium", "high"} and not waiting["due_in"].any()
    assert (waiting["margin"] <= -due["margin"][3:] + 1e-9).all()
    assert_frame_equal(plan.decide(worn, max_replacements=12), free)
    for options in (
        {"max_replacements": -1},
        {"max_replacements": 1.5},
        {"max_replacements": 1, "every_row": True},
    ):
        with pytest.raises(bi.InputError, match="max_replacements"):
            plan.decide(worn, **options)


def test_flagged_rows_are_marked(plan, in_service):
    table = plan.decide(in_service, every_row=True).merge(in_service, on=["unit", "time"])
    expected = np.select([table["failed"] == 1, table["replaced"] == 1], ["failed", "replaced"], "running")
    assert table["status"].tolist() == expected.tolist()
    assert len(set(expected)) == 3


def test_work_orders_and_ages_count_as_flags_and_times_do(plan, in_service):
    table = in_service[in_service["time"].between(30, 200)]
    ends = table[table["failed"] + table["replaced"] > 0]
    events = ends[["unit", "time"]].assign(event=np.where(ends["failed"], "failure", "replacement"))
    events = pd.concat([events.assign(component="seal"), events.assign(component="fan", time=35)])
    bare = table.drop(columns=["failed", "replaced"])
    assert len(ends) > 1
    for ask in (plan.decide, plan.schedule):
        assert_frame_equal(ask(bare, events=events, component="seal"), ask(table))
    late = table[table["time"] < 40]
    by_age = plan.decide(late.assign(hours=late["time"], time=late["time"] - 29), age="hours")
    assert_frame_equal(by_age.drop(columns="time"), plan.decide(late).drop(columns="time"))


@pytest.mark.parametrize("zone", [None, "Europe/Berlin"])
def test_where_times_are_dates_so_is_the_due_time(history, fit_small, zone):
    table = history.to_frame()
    table["time"] = pd.Timestamp("2024-01-01", tz=zone) + pd.to_timedelta(6 * table["time"], "h")
    plan = bi.plan(fit_small(table), bi.Costs(1, 10, lead_time="2 days"))
    decided = plan.decide(table.head(60), every_row=True)
    assert plan.problem.lead == 8
    assert ((decided["due_at"] - decided["time"]) / pd.Timedelta(hours=1)).tolist() == decided[
        "due_in"
    ].tolist()
    assert decided["due_in"].max() > 0 and not (decided["due_in"] % 6).any()


def test_a_policy_of_the_first_format_gets_the_margins_of_a_new_one():
    folder = Path(__file__).parents[1] / "product" / "saved" / "format-1"
    old = bi.load(folder / "policy.nc")
    then, now = (
        one.decide(folder / "units.csv", every_row=True) for one in (old, bi.plan(old.fit, old.costs))
    )
    due = (then["action"] == "replace") & (now["action"] == "replace")
    assert due.sum() > 3
    assert np.allclose(then["margin"][due], now["margin"][due], atol=0.05)
