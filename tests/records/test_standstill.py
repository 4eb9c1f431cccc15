"""Rows of a stopped machine change nothing: the same table without them is the yardstick."""

import numpy as np
import pandas as pd
import pytest

import bayes_iohmm as bi


def assert_same_lives(found, wanted):
    assert found.schema.actions == wanted.schema.actions
    for name in ("offsets", "failed", "actions", "readings"):
        np.testing.assert_array_equal(getattr(found, name), getattr(wanted, name))


@pytest.mark.parametrize("options", [{}, {"running": "current>0.5"}], ids=["plain to see", "named"])
def test_stops_carry_no_wear_and_a_failure_belongs_to_the_last_row_that_ran(lives, stood_still, options):
    table, _ = stood_still(lives, (lives["time"] % 25 == 0) | (lives["failed"] == 1), 7)
    assert_same_lives(bi.read_fleet(table, **options), bi.read_fleet(lives))


def test_a_state_column_names_the_stops_and_off_is_no_load(lives, stood_still):
    table, stopped = stood_still(lives, lives["time"] % 25 == 0, 4)
    table = table.assign(state=np.where(stopped, "STOP", "RUN"), action=table["action"].mask(stopped, "off"))
    assert_same_lives(bi.read_fleet(table, running="state=RUN"), bi.read_fleet(lives))


def test_running_hours_may_repeat_during_a_stop(lives, stood_still):
    table, stopped = stood_still(lives, (lives["time"] % 25 == 0) | (lives["failed"] == 1), 3)
    table["time"] = pd.Series(~stopped).groupby(table["unit"]).cumsum()
    assert_same_lives(bi.read_fleet(table), bi.read_fleet(lives))


def test_a_stop_is_not_averaged_into_a_step(lives, stood_still):
    table, _ = stood_still(lives, lives["time"] % 25 == 0, 3)
    assert np.nanmin(bi.read_fleet(table, resample=4).readings[:, 1]) >= lives["temperature"].min()


def test_a_stopped_unit_keeps_the_forecast_of_its_last_run(point, worn, stood_still):
    table, _ = stood_still(worn, worn["left"] == 0, 7)
    found, wanted = point.predict(table), point.predict(worn)
    np.testing.assert_array_equal(found["rul_median"], wanted["rul_median"])
    assert found["data_quality"].str.contains("standing still").all()


def test_running_always_keeps_every_row(lives, stood_still):
    table, _ = stood_still(lives, lives["time"] % 25 == 0, 4)
    assert len(bi.read_fleet(table, running="always").actions) == len(table)


@pytest.mark.parametrize(
    ("test", "message"), [("speed>1", "speed"), ("current>1000", "No row"), ("current", "--running")]
)
def test_a_wrong_test_is_named(lives, test, message):
    with pytest.raises(bi.InputError, match=message):
        bi.read_fleet(lives, running=test)
