"""Machines of several parts: one job, one table of decisions, and one report."""

import json
import shutil
from unittest.mock import patch

import numpy as np
import pandas as pd
import pytest

import bayes_iohmm as bi
from advised import at_loads
from bayes_iohmm.data.formats import sources
from bayes_iohmm.decision.machines import machine_values
from bayes_iohmm.job.folder import folder_names

SEAL, DAYS = "<seal>/../a", 300
COSTS = f"""
preventive = 6
corrective = 60
reward = {{ low = 1.0, medium = 1.08, high = 1.2 }}
["{SEAL}"]
corrective = 90
lead_time = 5
"""


def plant(machines=6):
    """Each part wears at its own pace, faster under load, and shows it in a sensor of its own."""
    rng, tables, events = np.random.default_rng(0), [], [("M0", 100, "motor", "failure")]
    for machine in (f"M{number}" for number in range(machines)):
        loads = np.repeat(rng.integers(3, size=DAYS // 10), 10)
        table = {
            "unit": machine,
            "time": np.arange(DAYS) + 1,
            "action": np.take(["low", "medium", "high"], loads),
        }
        for part, sensor, life in (("bearing", "hum", 60), (SEAL, "drip", 80)):
            wear, pace, path = 0.0, 1 / life, []
            for day, load in enumerate(loads, 1):
                path.append(wear := wear + pace * (0.6, 1.0, 1.6)[load])
                if wear >= 1 and day < DAYS:
                    wear, pace = 0.0, rng.lognormal(0, 0.15) / life
                    events.append((machine, day, part, "failure"))
            table[sensor] = 5 * np.array(path) + 0.3 * rng.normal(size=DAYS)
        tables.append(pd.DataFrame(table))
    return pd.concat(tables), pd.DataFrame(events, columns=["unit", "time", "component", "event"])


@pytest.fixture(scope="module")
def job(tmp_path_factory):
    folder, (readings, events) = tmp_path_factory.mktemp("plant"), plant()
    readings.to_csv(folder / "readings.csv", index=False)
    events.to_csv(folder / "events.csv", index=False)
    (folder / "costs.toml").write_text(COSTS)
    small = {"method": "gem", "form": "pace", "states": 12, "classes": 1, "symbols": 8, "horizon": 10}
    given = {"events": folder / "events.csv", "costs": folder / "costs.toml", "component": "all"}
    with patch.object(sources, "_from_file", wraps=sources._from_file) as reading:
        decisions = bi.run(folder / "readings.csv", folder / "out", **given, **small)
    return folder, decisions, [call.args[0].name for call in reading.call_args_list]


def test_no_file_is_read_once_for_each_part_and_each_part_has_a_folder_with_its_own_costs(job):
    folder, _, read = job
    assert sorted(read) == ["events.csv"] * 2 + ["readings.csv"] * 2  # for the fits, and for the record
    assert sorted(path.name for path in (folder / "out").iterdir() if path.is_dir()) == [
        "_seal_____a",
        "bearing",
    ]
    seal, bearing = (bi.load(folder / "out" / name / "policy.nc") for name in ("_seal_____a", "bearing"))
    assert (seal.costs.preventive, seal.costs.corrective, seal.costs.lead_time) == (6, 90, 5)
    assert (bearing.costs.corrective, bearing.fit.schema.component) == (60, "bearing")


def test_a_machines_chance_and_likeliest_part_come_from_its_parts_own_models(job):
    folder, decisions, _ = job
    by_part = pd.DataFrame(
        {
            part: at_loads(
                bi.load(folder / "out" / home / "model.nc"),
                decisions[decisions["component"] == part],
                folder / "readings.csv",
                events=folder / "events.csv",
                horizon=10,
            ).set_index("unit")["p_fail"]
            for part, home in folder_names(["bearing", SEAL]).items()
        }
    )
    machines = decisions.groupby("unit").first()
    np.testing.assert_allclose(machines["p_fail_any"], 1 - (1 - by_part).prod(axis=1))
    assert machines["likeliest"].tolist() == by_part.idxmax(axis=1).tolist()
    assert len(decisions) == 12
    assert decisions["due_in"].is_monotonic_increasing


def test_all_parts_of_a_machine_run_at_one_load(job):
    decisions = job[1]
    assert (decisions.groupby("unit")["load"].nunique() == 1).all()
    running = decisions[decisions["action"] != "replace"]
    assert len(running) and running["action"].tolist() == running["load"].tolist()


def test_the_wear_of_the_parts_adds_up_and_the_reward_counts_once():
    rewards, wear = np.array([1.0, 1.3]), np.array([0.0, 0.2])
    alone = (rewards - wear)[None]
    assert alone.argmax() == 1
    np.testing.assert_allclose(machine_values([alone, alone], [rewards, rewards])[-1], [1.0, 0.9])


def test_the_report_names_the_part_that_is_left_out_and_keeps_names_as_text(job):
    page = (job[0] / "out" / "report.html").read_text()
    assert "<b>motor</b> is left out" in page
    assert "<seal>" not in page
    assert 'href="_seal_____a/report.html#unit=M0"' in page
    assert 'href="../report.html"' in (job[0] / "out" / "bearing" / "report.html").read_text()


def test_the_daily_update_gives_the_same_and_knows_of_a_new_order(job, command):
    folder, decisions, _ = job
    (folder / "today.csv").write_text((folder / "events.csv").read_text() + f"M1,{DAYS - 2},{SEAL},ordered\n")
    result = command(folder, "update", "out", "readings.csv", "--events", "today.csv")
    assert (result.returncode, "'motor' is left out" in result.stderr) == (0, True)
    before, after = (
        table.set_index(["unit", "component"]).sort_index()
        for table in (decisions, pd.read_csv(folder / "out" / "decisions.csv"))
    )
    assert after.loc[("M1", SEAL), ["status", "due_in"]].tolist() == ["ordered", 3]
    same = ["action", "due_in", "margin", "p_fail", "horizon"]
    pd.testing.assert_frame_equal(
        after.drop("M1")[same], before.drop("M1")[same], check_dtype=False, rtol=5e-3, atol=1e-4
    )
    assert pd.read_csv(folder / "out" / "spares.csv")["on_order"].tolist() == [1, 0]


@pytest.mark.slow
def test_a_days_export_needs_no_orders_and_a_silent_machine_is_inspected_at_a_real_load(job, tmp_path):
    out, readings = shutil.copytree(job[0] / "out", tmp_path / "out"), plant()[0]
    today = readings[(readings["time"] == DAYS) & (readings["unit"] != "M3")].assign(time=DAYS + 1)
    found = bi.update(out, today, as_of=DAYS + 1).set_index(["component", "unit"]).loc["bearing"]
    plan, orders = bi.load(out / "bearing" / "policy.nc"), job[0] / "events.csv"
    table = pd.concat([readings, today])
    expected = at_loads(plan.fit, found.reset_index(), table, events=orders, horizon=10, as_of=DAYS + 1)
    np.testing.assert_allclose(found["p_fail"].sort_index(), expected["p_fail"])

    late = bi.update(out, as_of=DAYS + 40)
    assert late["action"].iloc[0] == "inspect" and late["due_in"].iloc[0] == 0
    assert set(late["load"]) <= {"low", "medium", "high"}


@pytest.mark.slow
def test_a_folder_of_release_0_3_needs_its_orders_once_and_is_then_reviewed_and_fitted_again(job, tmp_path):
    out = shutil.copytree(job[0] / "out", tmp_path / "out", ignore=shutil.ignore_patterns("*.sqlite"))
    saved = json.loads((out / "components.json").read_text())
    old = ["format_version", "components", "left_out", "forecast", "service_level"]
    (out / "components.json").write_text(json.dumps({key: saved[key] for key in old}))
    with pytest.raises(bi.InputError, match="--events"):
        bi.update(out, job[0] / "readings.csv")
    assert (bi.update(out, job[0] / "readings.csv", events=job[0] / "events.csv")["horizon"] == 10).all()
    bi.update(out, events=pd.DataFrame({"unit": ["M2"], "time": DAYS, "component": SEAL, "event": "failure"}))
    assert bi.review(out)[["unit", "component", "status"]].values.tolist() == [["M2", SEAL, "failed"]]

    bi.run(out, form="pace", states=6, weight=1, classes=1, symbols=8)
    assert bi.load(out / "_seal_____a" / "policy.nc").costs.lead_time == 5
    assert bi.review(out).empty


@pytest.mark.slow
def test_with_shared_stops_the_work_is_listed_by_stop(tmp_path):
    first, (readings, events) = pd.Timestamp("2025-01-01"), plant()
    events.loc[len(events)] = "M1", DAYS - 2, SEAL, "ordered"
    readings, events = (
        one.assign(time=first + pd.to_timedelta(one["time"], "D")) for one in (readings, events)
    )
    (tmp_path / "costs.toml").write_text(
        'stop_every = "2 weeks"\nnext_stop = 2025-01-08' + COSTS.replace("= 5", "= 12")
    )
    small = {"method": "gem", "form": "pace", "states": 12, "classes": 1, "symbols": 8}
    bi.run(readings, tmp_path / "out", events=events, component="all", costs=tmp_path / "costs.toml", **small)
    work = bi.update(tmp_path / "out")
    coming, second = pd.Timestamp("2025-10-29"), pd.Timestamp("2025-11-12")  # and today is the 28th
    assert work["stop"].is_monotonic_increasing and ((work["stop"] - coming).dt.days % 14 == 0).all()
    due = work[work["action"] == "replace"]
    assert set(zip(due["component"], due["stop"], strict=True)) == {("bearing", coming), (SEAL, second)}
    assert work.loc[work["status"] == "ordered", "stop"].tolist() == [second]
    sections = (tmp_path / "out" / "report.html").read_text().split("At the stop of ")[1:3]
    for section, stop in zip(sections, (coming, second), strict=True):
        assert section.startswith(str(stop.date()))
        assert section.count("<tr data-status") == (work["stop"] == stop).sum()


def test_an_update_refuses_work_orders_that_would_renew_every_part(job):
    events = pd.read_csv(job[0] / "events.csv").drop(columns="component")
    with pytest.raises(bi.InputError, match="which part each order is for"):
        bi.update(job[0] / "out", job[0] / "readings.csv", events=events)


def test_costs_of_an_unknown_component_are_refused_before_any_fit(job, tmp_path):
    (tmp_path / "costs.toml").write_text("preventive = 1\ncorrective = 9\n[baering]\ncorrective = 20")
    with pytest.raises(bi.InputError, match="costs for 'baering'"):
        bi.run(
            job[0] / "readings.csv",
            tmp_path,
            events=job[0] / "events.csv",
            component="all",
            costs=tmp_path / "costs.toml",
        )


@pytest.mark.parametrize("heading", ["A.1", '"a.1"', "components.A.1"])
def test_a_components_table_overrules_the_shared_costs(tmp_path, heading):
    (path := tmp_path / "costs.toml").write_text(
        f"preventive = 1\ncorrective = 9\n[{heading}]\ncorrective = 20"
    )
    assert bi.Costs.read(path, "A.1") == bi.Costs(1, 20)
    assert bi.Costs.read(path, "B") == bi.Costs(1, 9)
    with pytest.raises(bi.InputError, match="tables for components"):
        bi.Costs.read(path)


def test_no_two_components_share_a_folder_and_none_leaves_the_jobs():
    assert list(folder_names(["a/b", "A:B", "..", "CON", "report.html"]).values()) == [
        "a_b",
        "A_B_",
        "__",
        "CON_",
        "report_html",
    ]
