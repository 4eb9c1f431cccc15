"""The commands on a folder of readings with work orders beside it."""

import io

import numpy as np
import pandas as pd
import pytest

import bayes_iohmm as bi

TINY = ["--method", "gem", "--states", 4, "--classes", 1, "--baseline", "--project", "--weight", 1]
TINY += ["--covariance", "tied", "--jobs", 1]


@pytest.fixture(scope="module")
def plant(tmp_path_factory):
    """Four machines of three lives each, of which the last goes on."""
    folder = tmp_path_factory.mktemp("plant")
    fleet = bi.simulate_fleet(12, seed=2).fleet
    table = fleet.to_frame().assign(unit=[f"M{life // 3}" for life in fleet.life_of_row])
    table["time"] = pd.Timestamp("2024-01-01") + pd.to_timedelta(table.groupby("unit").cumcount(), "D")
    table = table[table.groupby("unit").cumcount(ascending=False) >= 40]
    table.to_csv(folder / "flagged.csv", index=False)
    table.drop(columns="failed").to_csv(folder / "plain.csv", index=False)
    table.loc[table["failed"] == 1, ["unit", "time"]].assign(component="seal").to_csv(folder / "orders.csv")
    (folder / "units").mkdir()
    for unit, rows in table.groupby("unit"):
        rows.drop(columns=["unit", "failed"]).to_csv(folder / "units" / f"{unit}.csv", index=False)
    return folder


@pytest.mark.slow
def test_work_orders_give_what_flags_give_in_every_command(plant, command):
    events = ["--events", "orders.csv", "--component", "seal"]
    result = command(plant, "run", "units", *events, "--current", "plain.csv", "-o", "job", *TINY)
    assert result.returncode == 0, result.stderr
    plan = bi.load(plant / "job" / "policy.nc")
    lives, advice = plan.fit.predict(plant / "flagged.csv"), plan.decide(plant / "flagged.csv")
    assert not np.allclose(plan.fit.predict(plant / "plain.csv")["rul_mean"], lives["rul_mean"])

    def printed(name, *arguments, **options):
        result = command(plant, name, "job/policy.nc", *arguments, "--events", "orders.csv", **options)
        assert result.returncode == 0 and "none are given" not in result.stderr, result.stderr
        return pd.read_csv(io.StringIO(result.stdout)).groupby("unit").tail(1) if result.stdout else None

    live = printed("monitor", input=(plant / "plain.csv").read_text())
    at_last_rows = plan.fit.predict(plant / "flagged.csv", every_row=True).groupby("unit").tail(1)
    np.testing.assert_allclose(live["rul_mean"], at_last_rows["rul_mean"], rtol=1e-6)
    for table in (pd.read_csv(plant / "job" / "rul.csv"), printed("predict", "units")):
        np.testing.assert_allclose(table["rul_mean"], lives["rul_mean"], rtol=1e-6)
    np.testing.assert_allclose(printed("decide", "units")["margin"], advice["margin"], rtol=1e-6)
    printed("report", "units", "-o", "page.html")


def test_a_test_table_may_have_work_orders_of_its_own(plant, command):
    pd.read_csv(plant / "orders.csv")[:3].to_csv(plant / "few.csv", index=False)
    other = pd.read_csv(plant / "plain.csv")  # other readings, since training lives are not scored
    sensors = other.select_dtypes("float").columns
    other[sensors] += np.random.default_rng(0).normal(0, 0.1 * other[sensors].std(), other[sensors].shape)
    other.to_csv(plant / "other.csv", index=False)
    tables = ["units", "--events", "orders.csv", "--test", "other.csv", "--test-events", "few.csv"]
    result = command(plant, "evaluate", *tables, *TINY)
    assert result.returncode == 0, result.stderr
    assert "new life (3 in all)" in result.stderr
