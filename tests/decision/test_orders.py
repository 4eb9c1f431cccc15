"""A part on order: when it is so, what the unit is told, and how the schedule and the spares count it."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bayes_iohmm as bi

LEAD = 4


@pytest.fixture(scope="module")
def worn():
    """Whole lives without their flags, so that each unit is about to fail."""
    return bi.simulate_fleet(3, seed=7).fleet.to_frame().drop(columns="failed")


def orders(*rows):
    return pd.DataFrame(rows, columns=["unit", "time", "event"])


def ordered_times(point, table, events, **reading):
    found = point.predict(table, every_row=True, events=events, **reading)
    return found["time"][found["status"] == "ordered"].tolist()


@pytest.mark.parametrize(
    ("events", "expected"),
    [
        ([(5, "ordered"), (8, "replacement")], [5, 6, 7]),
        ([(5, "ordered"), (7, "ordered"), (8, "failure"), (11, "ordered")], [5, 6, 7, 11, 12]),
        ([(8, "ordered"), (8, "replacement")], []),
        ([(8.2, "ordered"), (8.5, "replacement")], []),
        ([(-3, "ordered")], list(range(1, 13))),
        ([(-3, "ordered"), (-1, "replacement")], []),
        ([(13, "ordered")], [12]),
        ([(30, "ordered")], []),
    ],
)
def test_a_part_is_on_order_until_the_next_renewal(point, worn, events, expected):
    assert ordered_times(point, worn.head(12), orders(*(("U1", *event) for event in events))) == expected


def test_a_part_ordered_between_a_failure_and_its_repair_is_not_awaited_afterwards(point, worn):
    events = orders(("U1", 4, "failure"), ("U1", 5, "ordered"), ("U1", 6, "replacement"))
    fleet = bi.as_fleet(worn.head(12), replace(point.schema, same_job=3), events=events)
    assert point.predict(fleet)["status"].tolist() == ["running"]


def test_an_export_tells_orders_by_its_own_codes(point, worn):
    export = pd.DataFrame(
        [("U1", 3, "PM01", "COMP"), ("U1", 6, "PM02", "WMATL CAN"), ("U1", 10, "PM02", "WMATL")],
        columns=["unit", "time", "type", "status"],
    )
    codes = {"failure_when": "type=PM01", "replacement_when": "type=PM02", "ordered_when": "status=WMATL"}
    assert ordered_times(point, worn.head(12), export, **codes) == [10, 11, 12]


def test_a_unit_is_not_told_to_order_again(stack_plan, worn):
    ends = worn.groupby("unit")["time"].max()
    events = orders(("U1", ends["U1"] - 1, "ordered"), ("U2", ends["U2"] - 20, "ordered"))
    before, after = stack_plan.decide(worn), stack_plan.decide(worn, events=events)
    assert before["action"].tolist() == ["replace"] * 3
    waiting = stack_plan.actions[stack_plan.problem.waiting]
    assert after["action"].tolist() == [waiting, waiting, "replace"]
    assert after["status"].tolist() == ["ordered", "ordered", "running"]
    assert after["due_in"].tolist() == [LEAD - 1, 0, 0]
    # To last through three steps, more than two must remain. The late part is given one step.
    chances = [stack_plan.fit.predict(worn, horizon=h, future=waiting)["p_fail"] for h in (2, 0)]
    np.testing.assert_allclose(after["p_fail_waiting"], [chances[0][0], chances[1][1], np.nan])


def test_the_monitor_answers_as_decide_does(stack_plan, worn):
    table = worn.head(14)
    events = orders(("U1", 3, "ordered"), ("U1", 9, "replacement"), ("U1", 12, "ordered"))
    expected = stack_plan.decide(table, every_row=True, events=events)
    with bi.Monitor(stack_plan, events=events) as monitor:
        found = pd.DataFrame(map(monitor.update, table.to_dict("records")))
    assert (found["status"] == "ordered").sum() == 9
    pd.testing.assert_frame_equal(found[expected.columns], expected, check_dtype=False)


def test_the_schedule_counts_the_part_once_and_when_it_comes(stack_plan, worn):
    young = worn.head(10)
    table = stack_plan.schedule(young, events=orders(("U1", 9, "ordered")), period=1, periods=10)
    assert table["replacements"][LEAD] == pytest.approx(1, abs=0.02)  # period 4 begins three steps ahead
    assert table["parts"]["all"] == pytest.approx(1, abs=0.02)
    assert stack_plan.schedule(young, period=1, periods=10)["parts"]["all"] < 0.02


def test_the_spares_are_a_binomial_quantile_for_like_units(point, plan, worn):
    planned, unit = bi.plan(point, bi.Costs(6, 60, lead_time=LEAD), symbols=8), worn[worn["unit"] == "U1"]
    alike = pd.concat(unit.assign(unit=number) for number in range(60))
    waiting = planned.actions[planned.problem.waiting]
    chance = point.predict(unit, horizon=LEAD - 1, future=waiting)["p_fail"][0]
    assert chance > 0.05
    for level in (0.5, 0.95):
        assert abs(planned.spares(alike, service_level=level) - stats.binom.ppf(level, 60, chance)) <= 1
    assert plan.spares(alike) == 0  # it has no lead time
