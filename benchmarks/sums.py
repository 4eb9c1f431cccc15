"""What the posterior adds to GEM after a few lives: in the count of a fleet's failures, and for single units.

    python benchmarks/sums.py [--only simulated fd001 severson] [--json]

Each repeat learns from 5 to 10 failed units. It then schedules one period for 100 held-out lives, each cut at
a random age, at costs under which nothing is replaced early. The Brier score is that of `brier.py`, on
twelve of those lives.
"""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
from harness import SHORT_RUNS, Figures, data_file, main

import bayes_iohmm as bi
from bayes_iohmm.inference.brier import FLOOR, Outcomes, horizons_of, steps_left
from bayes_iohmm.prognosis.evaluation import SHARES, chances_at
from bayes_iohmm.runtime.workers import parallel_map

REPEATS, UNITS, LEVEL, PERIOD = 12, 100, 0.9, 0.2  # the period is in mean lives
SCORED_LIVES = 12
RUN_TO_FAILURE = bi.Costs(preventive=100, corrective=1)


def simulated() -> bi.Fleet:
    """Wear grows by gamma steps at each unit's own rate, to its own threshold. No chain is like that."""
    rng, lives = np.random.default_rng(0), []
    for unit in range(600):
        wear = np.cumsum(rng.gamma(1.5, rng.lognormal(-4.5, 0.3), 600))
        wear = wear[wear < rng.normal(1, 0.05)]
        noise = rng.normal(size=(2, len(wear)))
        life = pd.DataFrame({"heat": wear + 0.1 * noise[0], "hum": np.exp(2 * wear**2 + 0.2 * noise[1])})
        lives.append(life.assign(unit=unit, time=life.index + 1))
    return bi.read_fleet(pd.concat(lives), all_failed=True)


def one_repeat(fleet: bi.Fleet, seed: int) -> dict[str, float]:
    rng = np.random.default_rng(seed)
    training, others = np.split(rng.permutation(np.flatnonzero(fleet.failed)), [5 + seed % 6])
    # A fleet of fewer units than that gives some twice, at different ages.
    lives, period = np.resize(others, UNITS), round(PERIOD * fleet.lengths[fleet.failed].mean())
    ages = rng.integers(1, fleet.lengths[lives])
    running = replace(fleet.take(lives, ages), units=tuple(map(str, range(UNITS))))
    found = {"failures": np.sum(fleet.lengths[lives] - ages + 1 < period)}
    fit = bi.fit(fleet.take(np.sort(training)), seed=seed, **SHORT_RUNS)
    for name, model in {"NUTS": fit, "GEM": fit.point}.items():
        plan = bi.plan(bi.Fit(replace(model.stack, verdict=None)), RUN_TO_FAILURE, symbols=4)
        row = plan.schedule(running, period=period * fleet.schema.step, periods=1, level=LEVEL).iloc[0]
        found[f"{name} holds"] = row["failures_lower"] <= found["failures"] <= row["failures_upper"]
        found[f"{name} width"] = row["failures_upper"] - row["failures_lower"]
    held_out, horizons = fleet.take(np.sort(others[:SCORED_LIVES])), np.unique(horizons_of(fleet, SHARES))
    nuts, gem = (log_brier(model, held_out, horizons) for model in (fit, fit.point))
    return found | {"log Brier ratio": nuts - gem}


def log_brier(fit: bi.Fit, lives: bi.Fleet, horizons: np.ndarray) -> float:
    rows = np.flatnonzero(lives.recorded)
    outcomes = Outcomes.of(steps_left(lives)[rows], lives.failed[lives.life_of_row[rows]], horizons)
    chances = chances_at(fit.stack, bi.as_fleet(lives, fit.schema), rows, horizons)
    return np.log(outcomes.brier(chances) + FLOOR).mean()


def coverage(name: str) -> Figures:
    fleet = simulated() if name == "simulated" else bi.read_fleet(data_file(f"fleets/{name}.csv"))
    repeats = pd.DataFrame(parallel_map(partial(one_repeat, fleet), range(REPEATS), "Repeating"))
    logs = repeats.pop("log Brier ratio")
    ratio = {"Brier ratio": np.exp(logs.mean()), "its error": np.exp(logs.mean()) * logs.sem()}
    return {name: repeats.mean().to_frame().T.assign(**ratio)}


if __name__ == "__main__":
    main(__doc__, {name: partial(coverage, name) for name in ("simulated", "fd001", "severson")})
