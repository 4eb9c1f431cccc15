import csv

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

from bayes_iohmm.common.errors import InputError
from bayes_iohmm.data.schema import Schema
from bayes_iohmm.monitoring.lives import UnitsInService
from bayes_iohmm.monitoring.records import RowParser, as_record

SCHEMA = Schema(("vib", "temp"), ("900", "high"), "pump", "day", "speed", "broke", step=0.5)
RECORD = {"pump": "007", "day": "1.5", "speed": "high", "temp": "20.5", "vib": "0.25"}


@pytest.mark.parametrize(
    ("changes", "action", "readings", "flags"),
    [
        ({}, 1, [0.25, 20.5], (False, False)),
        ({"day": 1.5, "speed": 900.0, "temp": 3, "vib": None, "broke": True}, 0, [np.nan, 3], (True, False)),
        ({"speed": " HIGH", "vib": "Bad", "Replaced": "yes", "more": [1]}, 1, [np.nan, 20.5], (False, True)),
        ({"day": "1,5", "temp": "20,5", "vib": "1,234"}, 1, [1.234, 20.5], (False, False)),
    ],
)
def test_a_record_from_csv_or_json(changes, action, readings, flags):
    record = RECORD | changes
    row = RowParser(SCHEMA).parse(record)
    assert (row.unit, row.time, row.position, row.action) == ("007", record["day"], 3, action)
    assert (row.failed, row.replaced) == flags
    np.testing.assert_array_equal(row.readings, readings)


@pytest.mark.parametrize(
    ("record", "message"),
    [
        (RECORD | {"pump": ""}, "'pump': the unit is missing"),
        (RECORD | {"day": "soon"}, "'day': 'soon' is not a usable number"),
        (RECORD | {"day": 10**400}, "'day'.*not a usable number"),
        (RECORD | {"speed": "turbo"}, "never seen the action 'turbo'"),
        (RECORD | {"broke": "maybe"}, "neither yes nor no"),
        ({key: cell for key, cell in RECORD.items() if key != "vib"}, "lacks 1 sensor.*'vib'"),
        ({key: cell for key, cell in RECORD.items() if key != "speed"}, "needs one column 'speed'"),
        (next(csv.DictReader(["pump,day,speed,temp,vib", "a,1,high,2,5,3"])), "more cells than the header"),
    ],
)
def test_a_bad_record_is_refused_with_its_column(record, message):
    with pytest.raises(InputError, match=message):
        RowParser(SCHEMA).parse(record)


def test_gaps_repeats_and_stray_times_can_be_told():
    parser = RowParser(Schema(("x",), step=6, time_unit="hours", day_first=True))

    def steps(time):
        first, second = (parser.parse({"unit": "a", "time": t, "x": 1}) for t in ("2024-02-01", time))
        return parser.steps_between(first, second)

    times = [
        "01/02/2024 06:00",
        "2024-02-02T02:00+02:00",
        "2024-02-01 00:00",
        "2024-01-31",
        "2024-02-01 06:01",
    ]
    assert [steps(time) for time in times] == [1, 4, 0, -4, 1]
    for time in ("2024-02-01 09:00", "9024-02-01"):
        with pytest.raises(InputError, match="whole number of steps of 6 hours"):
            steps(time)


@pytest.mark.parametrize(("flags", "failures"), [("111", [0, 0, 0]), ("001", [0, 0, 1])])
def test_a_flag_on_all_of_a_units_rows_is_not_a_failure_at_each(read, flags, failures):
    lives, found = UnitsInService(read("unit,time,x,failed\na,1,5,1\na,2,6,1\n").schema), []
    for time, flag in enumerate(flags):
        record = {"unit": "b", "time": time, "x": 1, "failed": flag}
        found.append(lives.take(*lives.read(record)).life.status == "failed")
        with pytest.raises(InputError, match=r"goes back|already has"):  # and must change nothing
            lives.take(*lives.read(record | {"time": time if found[-1] else -1, "failed": flag == "0"}))
    assert found == failures


def test_a_row_comes_in_any_python_form():
    frame = pd.DataFrame([RECORD])
    forms = [RECORD, frame, frame.iloc[0], next(frame.itertuples(index=False)), pa.Table.from_pandas(frame)]
    assert [dict(as_record(form)) for form in forms] == [RECORD] * 5
    for other, message in [(pd.concat([frame] * 2), "one row at a time"), ([1, 2], "no column names")]:
        with pytest.raises(InputError, match=message):
            as_record(other)


def test_ages_that_the_model_did_not_have_give_the_entry_and_must_rise(capsys):
    lives = UnitsInService(SCHEMA, age="days run")

    def take(day, age):
        return lives.take(*lives.read(RECORD | {"day": day, "Days run": age}))[0]

    with pytest.raises(InputError, match="age is missing"):
        take(1, "")
    assert take(1, 20).entry == 39
    with pytest.raises(InputError, match="age falls"):
        take(1.5, 3)
    assert len(take(1.5, 32).steps) == 2
    assert "rises by 12 in a step" in capsys.readouterr().err
