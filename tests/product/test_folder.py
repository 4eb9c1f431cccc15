"""A folder in daily use: what it remembers, the list that it hands over, and fitting it again."""

import json
import os
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import bayes_iohmm as bi
from advised import at_loads
from bayes_iohmm.job import work_list

pytestmark = pytest.mark.filterwarnings("ignore::bayes_iohmm.FitWarning")

SAVED = Path(__file__).parent / "saved" / "format-3"
QUICK = {"method": "gem", "form": "pace", "states": 12, "classes": 2, "symbols": 8}
TINY = QUICK | {"states": 4, "classes": 1, "weight": 1}  # where only the bookkeeping is tested
COSTS = bi.Costs(20, 120, reward={"low": 1.0, "medium": 1.09, "high": 1.22})
FIT_DAY = 300


def day(number):
    return pd.Timestamp("2025-01-01") + pd.to_timedelta(number, "D")


def plant(seed=3):
    """The readings and work orders of six pumps. `shift` is a column that the run is told to ignore."""
    rows = bi.simulate_fleet(48, seed=seed).fleet.to_frame().round(3)
    rows["unit"] = [f"P{number % 6}" for number in rows["unit"].factorize()[0]]
    rows["time"] = day(rows.groupby("unit").cumcount())
    rows["shift"] = np.random.default_rng(0).normal(size=len(rows)).round(2)
    return rows.drop(columns="failed"), rows.loc[rows["failed"] == 1, ["unit", "time"]]


READINGS, ORDERS = plant()


def export(first, last, tables=(READINGS, ORDERS)):
    readings, orders = (table[table["time"].between(day(first), day(last))] for table in tables)
    return {"data": readings, "events": orders}


def files_in(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def by_unit(table):
    return table.set_index("unit").sort_index()


@pytest.fixture(scope="module")
def fitted(tmp_path_factory):
    folder = tmp_path_factory.mktemp("fitted")
    options = {"costs": COSTS, "ignore": "shift", "horizon": "2 weeks", "priors": bi.Priors(wear_spread=0.3)}
    bi.run(output=folder, **export(0, FIT_DAY), **options, **QUICK)
    return folder


@pytest.fixture
def out(fitted, tmp_path):
    return shutil.copytree(fitted, tmp_path / "out")


@pytest.fixture
def no_pages(monkeypatch):
    """The report takes most of an update's time."""
    monkeypatch.setattr(work_list, "write_page", lambda *_, **__: None)


@pytest.mark.usefixtures("no_pages")
@pytest.mark.parametrize(
    "reach",
    [pytest.param(0, marks=pytest.mark.slow), 30, pytest.param(1000, marks=pytest.mark.slow)],
    ids=["a day", "a month", "everything"],
)
def test_any_export_gives_what_the_whole_table_gives(out, reach):
    ending = (ORDERS["time"][ORDERS["time"] > day(FIT_DAY + 5)].min() - day(0)).days
    bi.update(out, **export(FIT_DAY + 1, ending - 2))
    for today in range(ending - 1, ending + 2):
        found = by_unit(bi.update(out, **export(today - reach, today)))
    plan = bi.load(out / "policy.nc")
    expected = by_unit(plan.decide(**export(0, today)))
    pd.testing.assert_frame_equal(found[expected.columns], expected, check_dtype=False)
    risks = by_unit(at_loads(plan.fit, expected.reset_index(), **export(0, today), horizon=14))
    np.testing.assert_allclose(found["p_fail"], risks["p_fail"])


@pytest.mark.usefixtures("no_pages")
def test_changed_has_the_earlier_advice_and_outlasts_a_repeated_update(out):
    before = by_unit(pd.read_csv(out / "decisions.csv"))["action"]
    first, again = (by_unit(bi.update(out, **export(FIT_DAY, FIT_DAY + 40))) for _ in range(2))
    differs = (first["action"] != before) & (first["status"] == "running")
    assert differs.any()
    assert first["changed"].tolist() == again["changed"].tolist() == before.where(differs, "").tolist()
    later = by_unit(bi.update(out, **export(FIT_DAY + 41, FIT_DAY + 41)))
    assert set(later["changed"][later["action"] == first["action"]]) == {""}


@pytest.mark.usefixtures("no_pages")
def test_a_look_back_leaves_the_record_of_answers_alone(out):
    today = by_unit(bi.update(out, **export(FIT_DAY, FIT_DAY + 60)))
    reviewed = bi.review(out)
    past = bi.update(out, as_of=str(day(FIT_DAY + 10).date()))
    assert (past["time"] == day(FIT_DAY + 10)).all()
    pd.testing.assert_frame_equal(bi.review(out), reviewed)
    pd.testing.assert_frame_equal(by_unit(bi.update(out)), today)


@pytest.mark.usefixtures("no_pages")
def test_a_look_ahead_is_no_warning_in_the_review(out):
    assert "inspect" in set(bi.update(out, as_of=day(FIT_DAY + 99))["action"])
    bi.update(out, **export(FIT_DAY, FIT_DAY + 1), as_of=day(FIT_DAY + 1))
    bi.update(out, **export(FIT_DAY, FIT_DAY + 150))
    assert bi.review(out)["answers"].max() == 2


def test_the_list_is_in_order_of_urgency_with_a_silent_pump_first(out):
    tables = export(FIT_DAY, FIT_DAY + 150)
    tables = {name: table[table["unit"] != "P2"] for name, table in tables.items()}
    exact, handed = bi.update(out, **tables), pd.read_csv(out / "decisions.csv")
    assert handed.loc[0, ["unit", "action"]].tolist() == ["P2", "inspect"]
    running = handed[handed["status"] == "running"]
    assert running["due_in"].is_monotonic_increasing and running["time"].nunique() == 1
    np.testing.assert_allclose(handed["p_fail"], exact["p_fail"], rtol=5e-3, atol=1e-4)
    drivers = bi.load(out / "model.nc").drivers(**export(0, FIT_DAY + 150))
    worn = handed[1:].nlargest(1, "p_fail").iloc[0]
    assert worn["sensors"].startswith(drivers.loc[worn["unit"]].idxmax())


def test_a_given_future_overrules_the_advised_load_and_is_mentioned(out, capsys):
    found = by_unit(bi.update(out, future="so-far"))
    expected = bi.load(out / "model.nc").predict(**export(0, FIT_DAY), horizon=14, future="so-far")
    np.testing.assert_allclose(found["p_fail"], by_unit(expected)["p_fail"])
    assert "not for the advised load" in capsys.readouterr().err


def test_rounding_keeps_a_small_risk_apart_from_none_and_from_its_limit():
    numbers = [0.0, 3e-9, 0.012345, 1.6349, 12345.6, -0.00002, np.inf]
    same = {"time": 1234.5678, "stop": 1234.5, "risk": 0.012341, "risk_limit": 0.012342}
    found = work_list.rounded(pd.DataFrame(same | {"x": numbers}))
    assert found["x"].tolist() == [0, 0.0001, 0.0123, 1.63, 12346, -0.0001, np.inf]
    assert (found[list(same)] == pd.Series(same)).all(axis=None)


@pytest.mark.slow
@pytest.mark.usefixtures("no_pages")
def test_review_then_fitting_again_needs_no_flags(out, command):
    for first in range(FIT_DAY, FIT_DAY + 100, 20):
        bi.update(out, **export(first, first + 20), level=0.8)
    assert command(out.parent, "review", "out", "-o", "review.xlsx").returncode == 0
    lives, ended = pd.read_excel(out.parent / "review.xlsx"), export(FIT_DAY + 1, FIT_DAY + 100)["events"]
    assert sorted(zip(lives["unit"], lives["time"], strict=True)) == sorted(map(tuple, ended.to_numpy()))
    assert (lives["answers"] > 0).all()

    result = command(out, "run", ".")
    assert result.returncode == 0, result.stderr
    plan, everything = bi.load(out / "policy.nc"), export(0, FIT_DAY + 100)
    fleet = bi.read_fleet(everything["data"], events=everything["events"], ignore="shift")
    options = {name: value for name, value in QUICK.items() if name != "symbols"}
    fit = bi.fit(fleet, priors=bi.Priors(wear_spread=0.3), **options)
    expected = at_loads(fit, plan.decide(fleet), fleet, level=0.8)
    listed = by_unit(pd.read_csv(out / "decisions.csv"))
    np.testing.assert_allclose(listed["rul_upper"], by_unit(expected)["rul_upper"])
    assert plan.costs == COSTS and "shift" not in plan.fit.schema.sensors
    assert bi.review(out).empty


@pytest.mark.usefixtures("no_pages")
@pytest.mark.slow
def test_a_run_on_the_same_plant_keeps_what_updates_brought(out):
    bi.update(out, **export(FIT_DAY, FIT_DAY + 10))
    assert (bi.run(output=out, **export(0, FIT_DAY), **TINY)["time"] == day(FIT_DAY + 10)).all()
    assert [path.name for path in out.glob("*.sqlite")] == ["record.sqlite"]


@pytest.mark.slow
@pytest.mark.usefixtures("no_pages")
def test_a_run_on_another_plant_sets_the_record_aside(out, tmp_path, capsys):
    bi.update(out, **export(FIT_DAY, FIT_DAY + 10))
    other = export(0, FIT_DAY, plant(seed=4))
    found = bi.run(output=out, **other, **TINY)
    assert "kept as record-1.sqlite" in capsys.readouterr().err
    pd.testing.assert_frame_equal(found, bi.run(output=tmp_path / "new", **other, **TINY))
    (out / "record-1.sqlite").replace(out / "record.sqlite")
    assert (bi.update(out)["time"] == day(FIT_DAY + 10)).all()


@pytest.mark.slow
@pytest.mark.usefixtures("no_pages")
def test_current_units_may_have_the_names_and_times_of_the_histories(tmp_path):
    past, later = (bi.simulate_fleet(12, seed=seed).fleet.to_frame() for seed in (1, 2))
    bi.run(past, tmp_path, current=later[later["time"] <= 20], **TINY)
    found = bi.update(tmp_path, later[later["time"] > 20])
    expected = bi.load(tmp_path / "policy.nc").decide(later)
    pd.testing.assert_frame_equal(by_unit(found)[expected.columns[1:]], by_unit(expected), check_dtype=False)
    bi.run(tmp_path)
    evidence = bi.load(tmp_path / "model.nc").gem.evidence
    assert (evidence.failed.sum(), len(evidence.actions)) == (24, len(past) + len(later))


@pytest.mark.usefixtures("no_pages")
def test_run_and_update_leave_out_the_same_ended_histories(tmp_path):
    fleet = bi.simulate_fleet(12, censored=0.5, seed=1).fleet
    first, table = bi.run(fleet, tmp_path, **TINY), fleet.to_frame()
    assert len(first) == fleet.in_service.sum()
    pd.testing.assert_frame_equal(bi.update(tmp_path, table), first)
    last = table.tail(1)
    found = bi.update(tmp_path, last.assign(time=last["time"] + 1, failed=1))
    assert found.iloc[-1][["unit", "status"]].tolist() == [last["unit"].item(), "failed"]


@pytest.mark.parametrize("with_pages", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_a_folder_of_release_0_3_carries_on(tmp_path, request, with_pages):
    if not with_pages:
        request.getfixturevalue("no_pages")
    for name in ("model.nc", "policy.nc"):
        shutil.copy(SAVED / name, tmp_path)
    for name in ("rul.csv", "decisions.csv"):
        old = pd.read_csv(SAVED / name).groupby("unit").nth(1)
        old.assign(**{"action": "replace"} if "action" in old else {}).to_csv(tmp_path / name, index=False)
    units = pd.read_csv(SAVED / "units.csv")
    is_last = units.groupby("unit").cumcount(ascending=False) == 0
    first = bi.update(tmp_path, units[~is_last])
    assert first["changed"].tolist() == np.where(first["action"] == "replace", "", "replace").tolist()
    found, expected = bi.update(tmp_path, units[is_last]), bi.load(SAVED / "policy.nc").decide(units)
    pd.testing.assert_frame_equal(by_unit(found)[expected.columns[1:]], by_unit(expected), check_dtype=False)
    assert json.loads((tmp_path / "components.json").read_text())["fitting"] == {"method": "nuts"}
    with pytest.raises(bi.InputError, match="Give it the histories with update"):
        bi.run(tmp_path)


@pytest.mark.parametrize("job", ["update", pytest.param("run", marks=pytest.mark.slow)])
def test_an_error_at_the_report_changes_nothing(out, monkeypatch, job):
    def full_disk(*_, **__):
        raise OSError(28, "No space left on device")

    before = files_in(out)
    monkeypatch.setattr(work_list, "write_page", full_disk)
    with pytest.raises(bi.InputError, match="No space"):
        bi.update(out, **export(FIT_DAY, FIT_DAY + 40)) if job == "update" else bi.run(out)
    assert files_in(out) == before


@pytest.mark.slow
@pytest.mark.skipif(os.name != "posix", reason="sends a POSIX signal")
@pytest.mark.parametrize("moved", ["decisions.csv", "report.html"])
def test_an_update_that_is_killed_as_it_commits_can_be_repeated(out, fitted, tmp_path, moved):
    tables = export(FIT_DAY, FIT_DAY + 40)
    for name, table in tables.items():
        table.to_csv(out / f"{name}.csv", index=False)
    script = f"""
import os, signal, sys, bayes_iohmm as bi
def kill(event, paths):
    if event == "os.rename" and os.path.abspath(paths[1]) == os.path.abspath({moved!r}):
        os.kill(os.getpid(), signal.SIGKILL)
sys.addaudithook(kill)
bi.update(".", "data.csv", events="events.csv")
"""
    assert subprocess.run([sys.executable, "-c", script], cwd=out).returncode == -signal.SIGKILL
    for name in ("decisions.csv", "rul.csv", "report.html"):
        assert (out / name).read_bytes() == (fitted / name).read_bytes()
    expected = bi.update(shutil.copytree(fitted, tmp_path / "whole"), **tables)
    pd.testing.assert_frame_equal(bi.update(out, out / "data.csv", events=out / "events.csv"), expected)
    assert not any(path.is_symlink() or path.name.startswith(".") for path in out.iterdir())
