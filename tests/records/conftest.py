import numpy as np
import pytest

import bayes_iohmm as bi


@pytest.fixture(scope="session")
def lives():
    """Whole lives that no model here has seen."""
    return bi.simulate_fleet(12, seed=5).fleet.to_frame()


@pytest.fixture
def worn(lives):
    """The same pumps, still running three steps before they fail. `left` counts the rows to the last."""
    left = lives.groupby("unit").cumcount(ascending=False) - 3
    return lives.assign(left=left, failed=0)[left >= 0].reset_index(drop=True)


@pytest.fixture(scope="session")
def plan(point):
    return bi.plan(point, bi.Costs(preventive=6, corrective=60, reward=1.0))


@pytest.fixture(scope="session")
def stood_still():
    """Repeats some rows of a table so many times as standstill, and numbers the times afresh."""

    def insert(table, after, count):
        longer = table.loc[table.index.repeat(np.where(after, 1 + count, 1))]
        stopped = longer.index.duplicated()
        longer, rng = longer.reset_index(drop=True), np.random.default_rng(0)
        for sensor, level in {
            "vibration": 0.05,
            "temperature": 20,
            "pressure": 0.02,
            "current": 0.01,
        }.items():
            longer.loc[stopped, sensor] = level * (1 + 0.05 * rng.normal(size=stopped.sum()))
        longer["failed"] *= ~longer["unit"].duplicated(keep="last")
        return longer.assign(time=longer.groupby("unit").cumcount() + 1), stopped

    return insert
