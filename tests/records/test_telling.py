"""The doubts reach the user: in the commands, in the report, and for a model that cannot look for them."""

import io
from pathlib import Path

import pandas as pd
import pytest

import bayes_iohmm as bi

OLD = Path(__file__).parents[1] / "product" / "saved" / "format-2"


@pytest.mark.slow
def test_the_report_never_calls_a_fleet_well_when_it_cannot_tell(plan, worn, tmp_path):
    young = worn[worn["time"] <= 25].copy()
    bi.write_report(plan, young, tmp_path / "clean.html")
    young.loc[young["time"] > 8, ["vibration", "temperature", "pressure", "current"]] = 1.5, 52.0, 5.2, 21.0
    bi.write_report(plan, young, tmp_path / "frozen.html")
    clean, frozen = ((tmp_path / f"{name}.html").read_text() for name in ("clean", "frozen"))
    assert "No unit needs replacing now" in clean and "frozen at one value" not in clean
    assert "No unit needs replacing now" not in frozen and "frozen at one value" in frozen


def test_the_audit_command_takes_the_flags_for_dirty_records(lives, command, tmp_path):
    table = lives[lives["unit"].isin(["U01", "U02", "U03"])].drop(columns="failed")
    table.loc[5:7, "vibration"], table.loc[8:9, "pressure"] = -9999, -1
    table.to_csv(tmp_path / "rows.csv", index=False)
    (tmp_path / "orders.csv").write_text(
        "Asset,Date,Type,Part,Status\nU01,30,CM,seal,CAN\nU02,9,CM,fan,COMP\n"
    )
    flags = "--events orders.csv --events-unit Asset --events-time Date --missing=-1,0"
    tests = "--failure-when Type=CM --failure-when Part=seal"
    result = command(tmp_path, "audit", "rows.csv", *flags.split(), *tests.split())
    assert "2 in pressure" in result.stderr
    found = pd.read_csv(io.StringIO(result.stdout), keep_default_na=False)
    assert found[["unit", "column", "start", "end"]].to_numpy().tolist() == [
        ["U01", "", 30, 30],
        ["U01", "vibration", 6, 8],
    ]


def test_an_older_model_says_once_that_it_cannot_check_the_readings(capsys):
    fit = bi.load(OLD / "model.nc")
    for _ in range(2):
        fit.predict(OLD / "units.csv")
    assert capsys.readouterr().err.count("Fit it again") == 1
