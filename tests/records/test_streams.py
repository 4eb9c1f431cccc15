"""The monitor loses and doubles nothing, and judges dirty rows as `decide` does."""

import shutil
import sqlite3
from contextlib import closing, suppress
from dataclasses import replace
from itertools import chain
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import bayes_iohmm as bi
from made_up import changed

SAVED = Path(__file__).parent / "saved"
COMPARED = ["unit", "time", "action", "stage", "status", "data_quality"]


def answers(plan, table, **options):
    """Send every row, and go on after one that is refused, as the command does."""
    found = []
    with bi.Monitor(plan, **options) as monitor:
        for record in table.to_dict("records"):
            with suppress(bi.InputError):
                found += filter(None, [monitor.update(record)])
    return pd.DataFrame(found)


@pytest.fixture
def pair(worn):
    return worn[worn["unit"].isin(["U01", "U02"]) & (worn["time"] <= 40)].sort_values("time", kind="stable")


@pytest.fixture(scope="module")
def dated_plan(history, small):
    table = history.to_frame()
    table["time"] = pd.Timestamp("2025-01-01", tz="UTC") + pd.to_timedelta(table["time"], "D")
    return bi.plan(bi.fit(table, **small), bi.Costs(preventive=6, corrective=60, reward=1.0))


def dated(table, zone="UTC"):
    times = pd.Timestamp("2025-03-20", tz="UTC") + pd.to_timedelta(table["time"], "D")
    return table.assign(time=times.dt.tz_convert(zone).map(pd.Timestamp.isoformat))


def test_dirty_rows_get_the_answers_of_predict_and_decide(plan, worn, stood_still):
    table = worn[worn["unit"] == "U01"].head(60).copy()
    table.loc[10:12, "current"] = -9999
    table.loc[20:35, "temperature"] = 55.5
    table.loc[45:, "pressure"] *= 100
    table, _ = stood_still(table, table["time"] == 40, 5)
    wanted = plan.decide(table, every_row=True).assign(stage=plan.fit.predict(table, every_row=True)["stage"])
    pd.testing.assert_frame_equal(answers(plan, table)[COMPARED], wanted[COMPARED], check_dtype=False)
    assert all(word in wanted["data_quality"].iloc[-1] for word in ("marker", "frozen", "range", "still"))


def test_a_longer_export_answers_every_new_row_once(plan, pair, tmp_path):
    exports = [pair[pair["time"] <= last].sort_values("unit", kind="stable") for last in (15, 40)]
    found = pd.concat(answers(plan, rows, checkpoint=tmp_path / "rows.db") for rows in exports)
    pd.testing.assert_frame_equal(
        found.sort_values(["time", "unit"], ignore_index=True), answers(plan, pair), check_dtype=False
    )


def test_a_repeated_row_never_starts_a_life(plan, pair):
    life = pair[pair["unit"] == "U01"].head(12)
    life = life.assign(failed=1 * (life["time"] == 12))
    assert answers(plan, pd.concat([life, life.tail(4)]))["time"].tolist() == list(range(1, 13))


def test_a_mistyped_year_does_not_silence_its_unit(dated_plan, pair):
    table = dated(pair[pair["unit"] == "U01"].head(15)).reset_index(drop=True)
    typed = table.copy()
    typed.loc[6, "time"] = typed.loc[6, "time"].replace("2025", "2026")
    found, wanted = (answers(dated_plan, rows).tail(8) for rows in (typed, table.drop(6)))
    assert len(found) == 8
    pd.testing.assert_frame_equal(found.reset_index(drop=True), wanted.reset_index(drop=True))


def test_zones_and_work_orders_count_as_in_decide(dated_plan, pair):
    table = dated(pair, "Europe/Berlin")  # the clocks change on the tenth day
    orders = pd.DataFrame({"unit": ["U01", "U02"], "status": ["done", "cancelled"], "event": "replacement"})
    orders["time"] = "2025-04-08T19:30:00-05:00"
    found = answers(dated_plan, table, events=orders).sort_values("unit", kind="stable")
    wanted = dated_plan.fit.predict(table, events=orders, every_row=True)
    assert found["status"].tolist() == wanted["status"].tolist()
    assert found["status"].value_counts()["replaced"] == 1
    np.testing.assert_allclose(found["stage"], wanted["stage"])


def test_a_checkpoint_remembers_the_work_orders(plan, pair, tmp_path):
    orders = pd.DataFrame({"unit": ["U01", "U02"] * 2, "time": [15, 15, 35, 35]})
    early = answers(plan, pair[:20], events=orders, checkpoint=tmp_path / "rows.db")
    found = pd.concat([early, answers(plan, pair, checkpoint=tmp_path / "rows.db")])
    wanted = plan.decide(pair, events=orders, every_row=True).sort_values("time", kind="stable")
    assert found["status"].tolist() == wanted["status"].tolist()
    np.testing.assert_allclose(found["margin"], wanted["margin"])


def test_a_stream_in_long_form_goes_on_from_half_a_row(plan, pair, tmp_path):
    table = pair.head(12)
    lines = table.drop(columns="left").melt(["unit", "time", "action", "failed"], var_name="tag")
    lines = lines.sort_values(["time", "unit"], kind="stable")
    options = {"tag": "tag", "value": "value", "checkpoint": tmp_path / "rows.db"}
    found = pd.concat(
        [answers(plan, part, **options) for part in (lines[:22], lines[22:])], ignore_index=True
    )
    assert len(found) == len(table)
    pd.testing.assert_frame_equal(found, answers(plan, table), check_dtype=False)


@pytest.mark.parametrize("from_the_start", [False, True])
@pytest.mark.parametrize("release", ["0.2", "0.3"])
def test_a_checkpoint_of_an_older_release_goes_on(plan, tmp_path, release, from_the_start):
    """Release 0.3 took the stream up to the times 4 and 3 of A's and B's second lives."""
    path, table = shutil.copy(SAVED / "checkpoint-0.3.sqlite", tmp_path), pd.read_csv(SAVED / "stream.csv")
    if release == "0.2":
        with closing(sqlite3.connect(path)) as file:
            file.execute("DROP TABLE units")
    with bi.Monitor(plan, checkpoint=path) as monitor:
        assert [monitor.unconfirmed[name] for name in ("unit", "time")] == ["A", 4]
    found = answers(plan, table if from_the_start else table.loc[[23, 25, *range(29, 34)]], checkpoint=path)
    wanted = plan.decide(table, every_row=True).groupby("unit").tail(5).query("unit == 'A' or time > 3")
    found = found.sort_values("unit", kind="stable")
    assert found[COMPARED[:3]].to_numpy().tolist() == wanted[COMPARED[:3]].to_numpy().tolist()
    np.testing.assert_allclose(found["margin"], wanted["margin"])


@pytest.mark.parametrize("size", [pytest.param(1, marks=pytest.mark.slow), 7, 1000])
@pytest.mark.parametrize("form", ["wide", "long", "resampled", "long resampled", "changes"])
def test_batches_of_any_size_answer_as_decide_does(dated_plan, lives, stood_still, form, size):
    """Two pumps of three short lives each, with a standstill, a gap, and a part on order."""
    table = lives[lives["time"] <= 7].head(42).assign(unit=["A"] * 21 + ["B"] * 21, failed=0)
    table, _ = stood_still(table, table["time"] == 7, 1)
    table = dated(table).drop(index=[3, 27], columns="failed").sort_values("time", kind="stable")
    orders = pd.DataFrame({"unit": list("AABBB"), "time": [8, 16, 8, 12, 16]})
    orders = dated(orders.assign(event=["failure", "replacement", "replacement", "ordered", "failure"]))
    changes = {"resampled": "resampled" in form, "on_change": form == "changes"}
    if "long" in form:
        table = table.melt(["unit", "time", "action"], var_name="tag").sort_values(
            ["time", "unit"], kind="stable"
        )
        changes |= {"tag": "tag", "value": "value"}
    schema = replace(dated_plan.fit.schema, step=1.0 + changes["resampled"], **changes)
    plan = replace(dated_plan, fit=changed(dated_plan.fit, schema=schema))
    with bi.Monitor(plan, events=orders) as monitor:
        parts = [monitor.update_many(table[start : start + size]) for start in range(0, len(table), size)]
    found = pd.DataFrame(chain(*parts)).sort_values("unit", kind="stable", ignore_index=True)
    wanted = plan.fit.predict(table, events=orders, every_row=True)
    assert pd.to_datetime(found["time"], utc=True).tolist() == wanted["time"].tolist()
    compared = ["rul_mean", "p_fail", "data_quality", *["status"] * (not changes["resampled"])]
    pd.testing.assert_frame_equal(found[compared], wanted[compared], check_dtype=False)
