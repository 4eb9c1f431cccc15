"""The work list on held-out Azure machines: each part's cost, the likeliest part, and the stock of spares.

    python benchmarks/components.py [--only costs likeliest spares] [--json]

The machines are cut into three folds, and each part is fitted by GEM. A failure costs ten replacements.
"""

from __future__ import annotations

from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd
from harness import Figures, data_file, main

import bayes_iohmm as bi

PARTS, FOLDS = ("comp1", "comp2", "comp3", "comp4"), 3
COSTS = bi.Costs(preventive=1, corrective=10)
HORIZON = LEAD = 7  # days
SERVICE_LEVEL = 0.95
DAYS = pd.date_range("2015-02-01", "2015-12-20", freq="23D")  # out of step with the service every 15 days


@cache
def folds(part: str) -> list[tuple[bi.Fit, bi.Fleet]]:
    readings, events = (data_file(f"records/azure-{name}.csv") for name in ("readings", "events"))
    fleet = bi.read_fleet(readings, unit="machineID", time="date", events=events, component=part)
    fold = np.array(fleet.units, dtype=int) % FOLDS
    pairs = (map(fleet.take, map(np.flatnonzero, (fold != k, fold == k))) for k in range(FOLDS))
    return [(fit := bi.fit(train, method="gem"), bi.as_fleet(test, fit.schema)) for train, test in pairs]


def costs() -> Figures:
    """As a multiple of the cost with perfect foresight, where parts come at once."""
    tables = {part: bi.replay(folds(part), COSTS).set_index("strategy")["excess"] + 1 for part in PARTS}
    return {"costs": pd.DataFrame(tables).reset_index()}


def likeliest() -> Figures:
    """Whether the likeliest part was one that failed, at the last row before a failure and sooner."""
    chances, failing = {}, {}
    for part in PARTS:
        table = pd.concat(
            fit.predict(test, every_row=True, horizon=HORIZON, cap=1) for fit, test in folds(part)
        )
        table = table.set_index(["unit", "time"])
        chances[part], failing[part] = table["p_fail"], table["status"] == "failed"
    named, failed = pd.DataFrame(chances).sort_index().idxmax(axis=1), pd.DataFrame(failing).sort_index()
    rows = []
    for days in (0, 1, 3, HORIZON):
        before = named.groupby("unit").shift(days)[failed.any(axis=1)].dropna()
        right = [failed.loc[place, part] for place, part in before.items()]
        commonest = failed.loc[before.index].mean().max()
        rows.append(
            {"days_before": days, "failures": len(right), "right": np.mean(right), "commonest": commonest}
        )
    return {"likeliest": pd.DataFrame(rows)}


def spares() -> Figures:
    """Whether the stock stated on each of some days covered the failures within the lead time."""
    rows = []
    for part in PARTS:
        for fit, test in folds(part):
            plan = bi.plan(
                bi.Fit(replace(fit.stack, verdict=None)), replace(COSTS, lead_time=LEAD), symbols=8
            )
            ends = test.times[test.offsets[1:] - 1][test.failed]
            for day in DAYS.to_numpy():
                today = np.flatnonzero(test.times == day)
                running = test.take(test.life_of_row[today], test.ages[today] + 1)
                unflagged = np.zeros(len(running), dtype=bool)  # as tomorrow's work orders are not yet known
                stock = plan.spares(
                    replace(running, failed=unflagged, replaced=unflagged), service_level=SERVICE_LEVEL
                )
                failures = np.sum((ends >= day) & (ends < day + np.timedelta64(LEAD, "D")))
                rows.append({"part": part, "stock": stock, "failures": failures, "enough": failures <= stock})
    return {"spares": pd.DataFrame(rows).groupby("part").mean().reset_index()}


if __name__ == "__main__":
    main(__doc__, {part.__name__: part for part in (costs, likeliest, spares)})
