"""What attributes, a datasheet and repairs add, and how bands hold from few lives. All fits are by GEM.

    python benchmarks/knowledge.py [--only makes useless datasheet repairs pavements few_lives] [--json]

The last two need the public data in the folder that BAYES_IOHMM_DATA names.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from itertools import product

import numpy as np
import pandas as pd
from brier import folds_of
from harness import Figures, data_file, main

import bayes_iohmm as bi
from bayes_iohmm.inference.brier import FLOOR, Outcomes, horizons_of, steps_left
from bayes_iohmm.prognosis.evaluation import SHARES, chances_at
from bayes_iohmm.runtime.workers import parallel_map

fit = partial(bi.fit, method="gem")


def brier(train: bi.Fleet, test: bi.Fleet) -> float:
    """The geometric mean over the horizons."""
    model, horizons, kept = fit(train), np.unique(horizons_of(train, SHARES)), np.flatnonzero(test.recorded)
    chances = chances_at(model.stack, bi.as_fleet(test, model.schema), kept, horizons)
    outcomes = Outcomes.of(steps_left(test)[kept], test.failed[test.life_of_row[kept]], horizons)
    return float(np.exp(np.log(outcomes.brier(chances) + FLOOR).mean()))


def cross_validated(fleet: bi.Fleet) -> float:
    folds = folds_of(fleet)
    pairs = ([fleet.take(np.flatnonzero(lives)) for lives in (folds != k, folds == k)] for k in range(3))
    return float(np.mean([brier(*pair) for pair in pairs]))


def coverage(model: bi.Fit, whole: bi.Fleet) -> float:
    """The share of the rows of these failed lives at which the 90% band holds the truth."""
    shares = np.linspace(0.05, 0.95, 10)
    lives, rows = (
        np.repeat(range(len(whole)), len(shares)),
        np.outer(whole.lengths, shares).astype(int).ravel() + 1,
    )
    cut = replace(whole.take(lives, rows), units=tuple(map(str, range(len(lives)))), records=None)
    found = model.predict(replace(cut, failed=np.zeros(len(cut), dtype=bool)), level=0.9)
    left = (whole.lengths[lives] - rows) * whole.schema.step
    return float(pd.Series(left).between(found["rul_lower"] - 1e-6, found["rul_upper"] + 1e-6).mean())


def of_makes(units: int, seed: int) -> pd.DataFrame:
    """Pumps of two makes, which are the medium and the high speed, the latter a quarter faster still."""
    pumps = bi.simulate_fleet(1).parameters
    faster = pumps.moves * np.where(np.arange(pumps.moves.shape[-1]), 1.25, 1.0)
    kinds = {
        "A": (pumps, [0, 1, 0]),
        "B": (replace(pumps, moves=faster / faster.sum(axis=-1, keepdims=True)), [0, 0, 1]),
    }
    tables = [
        bi.simulate_fleet(units, model, mix=mix, seed=2 * seed + (make == "B"))
        .fleet.to_frame()
        .assign(make=make)
        for make, (model, mix) in kinds.items()
    ]
    return pd.concat(tables, ignore_index=True).drop(columns="action").assign(unit=lambda t: t.make + t.unit)


def makes() -> Figures:
    truth, rows = of_makes(1000, 99).groupby(["make", "unit"]).size().groupby("make").median() - 1, []
    for seed in range(6):
        table = of_makes(20, seed)
        new = table.query("time == 1").groupby("make").head(1)
        rows.append(fit(bi.read_fleet(table, attributes="make")).predict(new)["rul_median"].tolist())
    return {"makes": pd.DataFrame(rows, columns=[f"{make}, truly {life:g}" for make, life in truth.items()])}


def useless() -> Figures:
    """The Brier score with a random make and size, over that without."""
    ratios = []
    for seed in range(6):
        rng, tables = np.random.default_rng(seed), []
        for units, own in ((30, seed), (60, 100 + seed)):
            table = bi.simulate_fleet(units, seed=own).fleet.to_frame()
            life = pd.factorize(table.unit)[0]
            tables.append(
                table.assign(make=rng.choice([*"ABCD"], units)[life], size=rng.normal(size=units)[life])
            )
        scores = [
            brier(*(bi.read_fleet(table, **options) for table in tables))
            for options in ({"attributes": "make,size"}, {"ignore": ["make", "size"]})
        ]
        ratios.append(scores[0] / scores[1])
    return {"useless_mean": np.mean(ratios), "useless_worst": max(ratios)}


def _with_datasheet(task: tuple[int, float, int]) -> tuple[float, float]:
    """The bands' coverage for the units that still run, and along the whole lives of others."""
    failures, factor, seed = task
    whole, test = bi.simulate_fleet(14, seed=seed).fleet, bi.simulate_fleet(30, seed=100 + seed).fleet
    # All began together, and are watched until so many have failed, or for half of the shortest life.
    watched = np.sort(whole.lengths)[failures - 1] if failures else whole.lengths.min() // 2
    priors = bi.Priors(mean_life=factor * bi.simulate_fleet(500).fleet.lengths.mean())
    model = fit(seen := whole.take(range(14), [watched] * 14), priors=priors)
    found = model.predict(seen, level=0.9)
    held = pd.Series(whole.lengths - watched).between(found["rul_lower"], found["rul_upper"])
    return held[seen.in_service].mean(), coverage(model, test)


def datasheet() -> Figures:
    tasks = list(product((0, 1, 3, 10), (0.5, 1, 2), range(4)))
    table = pd.DataFrame(tasks, columns=["failures", "sheet", "seed"])
    table[["in_service", "whole_lives"]] = parallel_map(_with_datasheet, tasks, "")
    return {
        "datasheet": table.groupby(["failures", "sheet"])[["in_service", "whole_lives"]].mean().reset_index()
    }


def repairs() -> Figures:
    rows = []
    for share in (0.2, 0.5, 0.8):
        truth = replace(bi.simulate_fleet(1).parameters, repair=np.array([share, 10.0]))
        train, test = (bi.simulate_fleet(40, truth, repairs=0.008, seed=seed).fleet for seed in (0, 1))
        ignored = brier(replace(train, repaired_at=None), replace(test, repaired_at=None))
        rows.append((share, fit(train).parameters.repair[0, 0], brier(train, test) / ignored))
    return {"repairs": pd.DataFrame(rows, columns=["undone", "learned", "brier_to_ignoring"])}


def pavements() -> Figures:
    read = partial(bi.read_fleet, data_file("fleets/pavements.csv"))
    attributes = {"attributes": data_file("records/pavement-attributes.csv")}
    patches = {"events": data_file("records/pavement-repairs.csv"), "repair_when": "repair!="}
    plain = cross_validated(read())
    return {
        "pavements_attributes": cross_validated(read(**attributes)) / plain,
        "pavements_repairs": cross_validated(read(**patches)) / plain,
        "pavements_undone": fit(read(**patches)).parameters.repair[0, 0],
    }


def _from_few(task: tuple[Callable[[], bi.Fleet], int, int]) -> float:
    read, lives, seed = task
    fleet = read()
    order = np.random.default_rng([lives, seed, 1]).permutation(np.flatnonzero(fleet.failed))
    return coverage(fit(fleet.take(np.sort(order[:lives]))), fleet.take(order[lives : lives + 20]))


def few_lives() -> Figures:
    fleets = {"pumps": lambda: bi.simulate_fleet(100, seed=7).fleet}
    fleets |= {
        name: partial(bi.read_fleet, data_file(f"fleets/{name}.csv"))
        for name in ("fd001", "femto", "severson")
    }
    tasks = list(product(fleets, (3, 6, 10), range(5)))
    held = parallel_map(_from_few, [(fleets[name], *rest) for name, *rest in tasks], "")
    table = pd.DataFrame(tasks, columns=["fleet", "lives", "seed"]).assign(held=held)
    return {"few_lives": table.pivot_table("held", "fleet", "lives").reset_index()}


if __name__ == "__main__":
    main(
        __doc__, {part.__name__: part for part in (makes, useless, datasheet, repairs, pavements, few_lives)}
    )
