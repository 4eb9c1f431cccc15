"""Work orders as maintenance systems export them."""

import numpy as np
import pandas as pd
import pytest

import bayes_iohmm as bi

DAYS = pd.date_range("2025-01-01", periods=300)


@pytest.fixture
def readings():
    return pd.DataFrame({"unit": "P1", "time": DAYS, "x": np.random.default_rng(0).normal(size=len(DAYS))})


def ends(fleet):
    return list(zip(fleet.lengths.cumsum().tolist(), fleet.failed.tolist(), strict=True))


def test_sap_headings_codes_and_serial_dates(readings):
    orders = pd.DataFrame(
        [
            (45658 + 49, "PM02", "TECO CNF"),
            (45658 + 79, "PM04", "TECO"),  # an inspection
            (45658 + 119, "PM01", "CLSD DLFL"),  # deleted
            (45658 + 199, "PM03", "REL TECO"),
            (45658 + 249, "PM02", "CRTD"),  # not begun
        ],
        columns=["Basic start date", "Order Type", "System status"],
    ).assign(Equipment="P1")
    names = {"events_unit": "Equipment", "events_time": "Basic start date"}
    tests = {"failure_when": "Order Type=PM01,PM03", "replacement_when": "Order Type=PM02"}
    fleet = bi.read_fleet(readings, events=orders, **names, **tests)
    assert ends(fleet) == [(50, False), (200, True), (300, False)]
    assert any("3 of 5 orders end no life" in note for note in fleet.notes)
    assert ends(bi.as_fleet(readings, fleet.schema, events=orders)) == ends(fleet)


def test_two_tests_must_both_hold(readings):
    orders = pd.DataFrame(
        {"WORKTYPE": ["CM", "CM", "PM", "CM"], "PART": ["seal", "motor", "seal", "seal"], "unit": "P1"}
    ).assign(time=DAYS[[59, 99, 149, 219]], STATUS=["COMP", "COMP", "CLOSE", "CAN"])
    fleet = bi.read_fleet(readings, events=orders, failure_when=["WORKTYPE=CM", "PART=seal"])
    assert ends(fleet) == [(60, True), (300, False)]


def test_two_orders_for_one_failure_end_one_life(readings):
    orders = pd.DataFrame({"unit": "P1", "time": DAYS[[99, 102, 199]]})
    orders["event"] = "replacement", "failure", "failure"
    assert ends(bi.read_fleet(readings, events=orders)) == [(100, True), (200, True), (300, False)]
    assert bi.audit(readings, events=orders)["finding"].tolist() == ["a second work order for one renewal"]


def test_an_inspection_ends_no_life(readings):
    orders = pd.DataFrame({"unit": "P1", "time": DAYS[[99, 199]], "event": ["inspection", "failure"]})
    assert ends(bi.read_fleet(readings, events=orders)) == [(200, True), (300, False)]


def test_a_code_that_no_order_has_is_refused(readings):
    orders = pd.DataFrame({"unit": "P1", "time": DAYS[[99]], "type": "PM01"})
    with pytest.raises(bi.InputError, match=r"only 'PM01'\. Correct --failure-when"):
        bi.read_fleet(readings, events=orders, failure_when="type=PM1")


def test_readings_that_do_not_recover_at_a_renewal_are_named(point, worn):
    orders = worn[worn["left"] == 8][["unit", "time"]].assign(event="replacement")
    assert point.predict(worn, events=orders)["data_quality"].str.contains("did not recover").mean() > 0.9
