"""The chance of failing soon, on held-out units of public fleets, beside age alone and two peers.

    python benchmarks/brier.py [--only virkler laser ... early_lasers] [--json]

Each fleet is cut into three folds by unit. The score is the Brier score of "fails within h" at every held-out
row, for h of 3%, 10% and 30% of the mean life, weighted for censoring. A ratio is a geometric mean over the
horizons, and under 1 is better. Needs the public data in the folder that BAYES_IOHMM_DATA names.
"""

from __future__ import annotations

from functools import partial

import numpy as np
import pandas as pd
from harness import SHORT_RUNS, Figures, data_file, main
from peer_predictors import chances_by_boosting, chances_by_forest

import bayes_iohmm as bi
from bayes_iohmm.features.survival import true_ages
from bayes_iohmm.inference.brier import FLOOR, Outcomes, horizons_of, steps_left
from bayes_iohmm.model.lifetime import AgeOnly
from bayes_iohmm.prognosis.evaluation import SHARES, chances_at

FLEETS = ("virkler", "laser", "femto", "xjtu", "severson", "azure", "backblaze", "fd001")
FLEETS += ("tju", "luminosity", "mixed_drives", "hust_cells", "cutters", "pavements")
PEERS = {"boosting": chances_by_boosting, "forest": chances_by_forest}
FOLDS = 3


def folds_of(fleet: bi.Fleet, count: int = FOLDS) -> np.ndarray:
    """`[life]`, dealt in turn within each first action and outcome."""
    by_name = np.argsort(np.array(fleet.units, dtype=str), kind="stable")
    shuffled = by_name[np.random.RandomState(0).permutation(len(fleet))]
    strata = 2 * fleet.actions[fleet.offsets[:-1]] + fleet.failed
    return np.argsort(shuffled[np.argsort(strata[shuffled], kind="stable")]) % count


def scored(name: str) -> Figures:
    fleet = bi.read_fleet(data_file(f"fleets/{name}.csv"))
    folds, horizons = folds_of(fleet), np.unique(horizons_of(fleet, SHARES))
    chances = {
        model: np.zeros((len(fleet.actions), len(horizons))) for model in ("nuts", "gem", "age", *PEERS)
    }
    for held in range(FOLDS):
        train, test = (fleet.take(np.flatnonzero(lives)) for lives in (folds != held, folds == held))
        rows, fit = folds[fleet.life_of_row] == held, bi.fit(train, **SHORT_RUNS)
        for model in (fit, fit.point):
            chances[model.method][rows] = chances_at(
                model.stack, bi.as_fleet(test, fit.schema), np.arange(rows.sum()), horizons
            )
        chances["age"][rows] = AgeOnly.fit(train).chances(true_ages(test)[:, None] + 1, 1.0, horizons)
        for peer, by_peer in PEERS.items():
            chances[peer][rows] = by_peer(train, test, horizons)
    kept = fleet.recorded
    outcomes = Outcomes.of(steps_left(fleet)[kept], fleet.failed[fleet.life_of_row[kept]], horizons)
    logs = {model: np.log(outcomes.brier(by_row[kept]) + FLOOR).mean() for model, by_row in chances.items()}
    row = {
        f"{ours}_to_{peer}": np.exp(logs[ours] - logs[peer])
        for ours in ("nuts", "gem")
        for peer in (*PEERS, "age")
    }
    return {name: pd.DataFrame([row])}


def early_lasers() -> Figures:
    """From the first 3,000 hours, in which none has failed: which will have reached the limit by 4,000?"""
    table = pd.read_csv(data_file("records/lasers.csv"))
    unit, hours, current = table.columns
    read = partial(bi.read_fleet, unit=unit, time=hours, fails_at=f"{current}>=10")
    whole, early = read(table), read(table[table[hours] <= 3000])
    fit = bi.fit(early)
    # A life's last row is the one before the crossing, which for these is at 3,750 hours or sooner.
    chances = {model.method: model.predict(early, horizon=750).p_fail for model in (fit, fit.point)}
    return {
        f"early_lasers_brier_{name}": np.mean((chance - whole.failed) ** 2)
        for name, chance in chances.items()
    }


if __name__ == "__main__":
    main(__doc__, {name: partial(scored, name) for name in FLEETS} | {"early_lasers": early_lasers})
