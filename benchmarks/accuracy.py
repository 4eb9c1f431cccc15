"""Remaining life with every default, beside an age-only model, gradient boosting and HiMAP.

    python benchmarks/accuracy.py [--only fd001 fd002 himap xjtu made_up] [--json]

Needs the [benchmark] extra, and the public data in the folder that BAYES_IOHMM_DATA names.
"""

from __future__ import annotations

from functools import partial

import numpy as np
import pandas as pd
from fleets import FLEETS
from harness import SHORT_RUNS, Figures, cmapss, data_file, main
from peer_predictors import by_boosting, by_himap

import bayes_iohmm as bi
from bayes_iohmm.data.reader import as_fleet
from bayes_iohmm.data.true_lives import read_true_lives
from bayes_iohmm.features.indices.base import IndexOptions
from bayes_iohmm.features.indices.linear import LinearIndex
from bayes_iohmm.features.screening import screened
from bayes_iohmm.prognosis.evaluation import checkpoints, judged, scores

CAP = 125  # the convention on C-MAPSS
HIMAP_ENGINES = 20
COLUMNS = ["model", "rmse_capped", "rmse", "nasa_score", "crps", "coverage_90", "coverage_95", "width_95"]


def engines(name: str) -> Figures:
    found = bi.evaluate(*(cmapss(kind, name) for kind in ("train", "test", "RUL")), cap=CAP, **SHORT_RUNS)
    test, train = found.folds[0][1], screened(bi.read_fleet(cmapss("train", name)))[0]
    posterior = found.predictions.query("model == 'nuts'").reset_index(drop=True)
    boosted = by_boosting(train, test, CAP)[test.offsets[1:] - 1]
    boosting = {
        "model": "boosting",
        "rmse_capped": np.sqrt(np.mean((boosted - posterior["true_capped"]) ** 2)),
    }
    table = pd.concat([found.scores, pd.DataFrame([boosting])])[COLUMNS]
    return {name: table}


def himap() -> Figures:
    """On FD001's test engines. It is slow, so it learns from the first few training engines."""
    train = screened(bi.read_fleet(cmapss("train")))[0]
    test = as_fleet(cmapss("test"), train.schema)
    index = LinearIndex.learn(train, IndexOptions(baseline=True))
    lives, truths = (
        by_himap(index(train.take(range(HIMAP_ENGINES))), index(test)),
        read_true_lives(cmapss("RUL"), test),
    )
    rows = pd.DataFrame([judged(life, truth, CAP, 1) for life, truth in zip(lives, truths, strict=True)])
    found = scores(
        rows.assign(life=rows.index, age=test.lengths, fraction=test.lengths / (test.lengths + truths)), 1
    )
    return {"HiMAP": pd.DataFrame([{"model": "HiMAP", **found}])[COLUMNS]}


def xjtu() -> Figures:
    """Each bearing is left out in turn. By GEM, as fifteen posteriors would take most of an hour."""
    names = {"unit": "bearing", "time": "minute", "action": "condition"}
    fleet = bi.read_fleet(data_file("xjtu/features.csv"), all_failed=True, **names)
    errors = []
    for life in range(len(fleet)):
        held_out = fleet.take([life])
        rows, left = checkpoints(held_out.offsets, held_out.failed)
        errors.extend(
            by_boosting(fleet.take(np.delete(np.arange(len(fleet)), life)), held_out, np.inf)[rows] - left
        )
    boosting = {
        "model": "boosting",
        "rmse": np.sqrt(np.mean(np.square(errors))),
        "mae": np.mean(np.abs(errors)),
    }
    table = pd.concat([bi.evaluate(fleet, folds=len(fleet), method="gem").scores, pd.DataFrame([boosting])])
    return {"XJTU-SY": table[["model", "rmse", "mae", "crps", "coverage_90", "width_90"]]}


def made_up() -> Figures:
    """Trained on 40 units, and tried on 60 others at each 5% of life."""
    tables = []
    for name, make in FLEETS.items():
        found = bi.evaluate(make(40, 11), make(60, 12), **SHORT_RUNS)
        tables.append(found.scores.assign(fleet=name))
    return {"made_up": pd.concat(tables)[["fleet", "model", "crps", "coverage_50", "coverage_90"]]}


if __name__ == "__main__":
    real = {name.lower(): partial(engines, name) for name in ("FD001", "FD002")}
    main(__doc__, real | {part.__name__: part for part in (himap, xjtu, made_up)})
