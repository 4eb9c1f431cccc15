"""Planned work at stops alone, against value iteration over the calendar and against replay."""

from dataclasses import replace
from datetime import date

import numpy as np
import pandas as pd
import pytest

import bayes_iohmm as bi
from bayes_iohmm.data.schema import Schema
from bayes_iohmm.decision.policy.candidates import solve
from bayes_iohmm.decision.policy.problem import Problem, Stops, stops_of
from made_up import changed

EVERY = 20


@pytest.fixture(scope="module")
def fit(history, fit_small):
    fitted = fit_small(history, states=16, classes=1, max_jump=1)
    return changed(fitted, schema=replace(fitted.schema, controllable=False))


@pytest.fixture(scope="module", params=[0, 7, pytest.param(25, marks=pytest.mark.slow)])
def planned(request, fit):
    return bi.plan(fit, bi.Costs(1, 10, lead_time=request.param, stop_every=EVERY, next_stop=3))


@pytest.fixture(scope="module")
def lives():
    return bi.simulate_fleet(12, seed=11).fleet


@pytest.mark.parametrize(
    ("time", "lead", "steps", "stop"),
    [(3, 0, 0, 3), (4, 0, 19, 23), (-30, 0, 13, -17), (2.5, 0, 0, 3), (16, 7, 0, 23), (17, 7, 19, 43)],
)
def test_the_coming_stop_is_the_first_that_a_part_can_be_there_for(time, lead, steps, stop):
    stops = Stops(EVERY, 3, 1)
    assert (stops.steps_until(time, lead), stops.coming(time, lead)) == (steps, stop)


@pytest.mark.parametrize(("next_stop", "hour"), [("2025-03-03 06:00", 6), ("2025-03-03T06:00:00Z", 2)])
def test_a_stop_without_a_zone_keeps_its_hour_by_the_tables_clock(next_stop, hour):
    costs = bi.Costs(1, 10, stop_every="2 weeks", next_stop=next_stop)
    stops = stops_of(costs, Schema(("x",), time_unit="days"))
    times = pd.DatetimeIndex(["2025-03-04"], tz="America/New_York")  # summer time begins on the 9th
    assert stops.times(times)[0] == pd.Timestamp(2025, 3, 17, hour).tz_localize("America/New_York")
    assert stops.steps_until(times[0]) == 13


@pytest.mark.parametrize("lead", [0, 7, 25])
def test_with_readings_that_show_the_stage_the_value_is_that_of_a_daily_mdp(fit, lead):
    model = replace(fit.parameters, covariances=np.full((1,) * 5, 1e-6))
    costs = bi.Costs(1, 10, reward=0.1, discount=0.995, lead_time=lead, stop_every=EVERY, next_stop=0)
    problem = Problem.of(changed(fit, parameters=model), costs, 64)
    moves = np.tensordot(problem.mixes[0], model.transitions(), 1)[:-1]
    values = np.zeros((EVERY, 16))  # by the days since the last choice

    def day_before(later, phase):
        repaired = 0.995 * values[(phase + 2) % EVERY, 0] - 10
        return 0.1 + 0.995 * (moves[:, :-1] @ later + moves[:, -1] * repaired)

    for _ in range(150):
        for phase in reversed(range(EVERY)):
            values[phase] = day_before(values[(phase + 1) % EVERY], phase)
        ordered = np.full(16, 0.995 * values[(lead + 1) % EVERY, 0] - 1)
        for phase in reversed(range(lead)):
            ordered = day_before(ordered, phase)
        values[0] = np.maximum(values[0], ordered)
    cost = 0.1 / 0.005 - values[0, 0]
    assert solve(problem, model, 30, 0).lower == pytest.approx(values[0, 0], abs=0.05 * cost)


def test_work_falls_on_stops_and_the_risk_explains_it(planned, lives):
    table, lead = planned.decide(lives.take(range(4)), every_row=True), planned.problem.lead
    due = table[table["action"] == "replace"]
    assert 0 < len(due) < len(table)
    assert ((table["risk"] >= table["risk_limit"]) == (table["action"] == "replace")).all()
    assert (table["stop"] % EVERY == 3).all()
    assert (due["time"] + due["due_in"] + lead == due["stop"]).all() and due["due_in"].max() < EVERY


def test_the_chance_of_not_reaching_the_stop_is_the_forecasts(planned, lives):
    worn = lives.take(range(12), lives.lengths - 6)
    table = planned.decide(worn)
    for life, steps in enumerate((3 - table["time"]) % EVERY):
        wanted = planned.fit.predict(worn.take([life]), horizon=steps - 1)["p_fail"][0] if steps else 0
        assert table["p_fail_before_stop"][life] == pytest.approx(wanted, abs=0.01)


def test_replay_orders_only_for_stops_as_decide_says(planned, lives):
    table, lead = planned.decide(lives, every_row=True), planned.problem.lead
    due = table[(table["action"] == "replace") & (table["due_in"] == 0)].groupby("unit")["time"].min()
    ends = pd.Series(lives.lengths, lives.units)
    replayed = bi.replay([(planned.fit, lives)], planned.costs).set_index("strategy")
    assert replayed.loc["policy", "unused_life"] == pytest.approx((ends - np.fmin(due + lead, ends)).mean())
    assert replayed.loc["perfect foresight", "unused_life"] == pytest.approx(((ends - 3) % EVERY).mean())


def test_the_simulated_advice_earns_its_value_and_beats_a_fixed_age(planned):
    table = planned.simulate(runs=100, steps=4000).set_index("strategy")
    assert table.loc["policy", "discounted"] == pytest.approx(planned.candidates["value"]["gem"], rel=0.15)
    assert table.loc["fixed age", "saving"] > 2 * table.loc["fixed age", "saving_se"]


def test_the_schedule_plans_nothing_between_stops(planned, lives):
    table = planned.schedule(lives.take(range(12), [43] * 12), period=5, periods=24).drop("all")
    assert table["replacements"].sum() > 5
    assert not table["replacements"][table["start"] % EVERY > 0].any()


def test_stops_are_dates_where_times_are(history, fit_small, tmp_path):
    table = history.to_frame()
    table["time"] = pd.Timestamp("2025-01-01 08:00") + pd.to_timedelta(table["time"], "D")
    (tmp_path / "costs.toml").write_text(
        'preventive = 1\ncorrective = 10\nstop_every = "3 weeks"\nnext_stop = 2025-03-03\n'
    )
    costs = bi.Costs.read(tmp_path / "costs.toml")
    assert costs == bi.Costs(1, 10, stop_every="3 weeks", next_stop=date(2025, 3, 3))
    bi.plan(fit_small(table), costs).save(tmp_path / "policy.nc")
    found = bi.load(tmp_path / "policy.nc").decide(table, as_of="2025-03-03")
    days = (found["stop"] - pd.Timestamp("2025-03-03")) / pd.Timedelta("21D")
    assert (days % 1 == 0).all() and days.min() == 0 < days.max()


@pytest.mark.parametrize(
    ("stops", "message"),
    [
        ({"stop_every": 20}, "need both"),
        ({"stop_every": 0.2, "next_stop": 0}, "under one step"),
        ({"stop_every": 9000, "next_stop": 0}, "same unit"),
        ({"stop_every": "3 weeks", "next_stop": 0}, "holds numbers"),
        ({"stop_every": 20, "next_stop": "2025-03-03"}, "next_stop is"),
    ],
)
def test_stops_that_cannot_be_are_refused(fit, stops, message):
    with pytest.raises(bi.InputError, match=message):
        bi.plan(fit, bi.Costs(1, 10, **stops))
