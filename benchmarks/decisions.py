"""How good and how fast the decisions are.

    python benchmarks/decisions.py [--only replay planning ...] [--model fd001.nc] [--json]

FD001 comes from the folder that BAYES_IOHMM_DATA names. Models are fitted with the default settings.
"""

from __future__ import annotations

import argparse
import json
import os
import tempfile
import time
import warnings
from collections.abc import Callable
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import bayes_iohmm as bi
from bayes_iohmm.data.preprocessing import Evidence
from bayes_iohmm.decision.comparison import compare
from bayes_iohmm.decision.policies import Policies
from bayes_iohmm.decision.problem import Problem
from bayes_iohmm.decision.robustness import solve
from bayes_iohmm.decision.symbols import Symbols
from bayes_iohmm.model.example import EXAMPLE_SCHEMA, example_parameters
from bayes_iohmm.model.filtering import Filter
from bayes_iohmm.workers import parallel_map

ENGINE_COSTS = bi.Costs(preventive=1, corrective=10)
PUMP_COSTS = bi.Costs(preventive=6, corrective=60, reward={"low": 1.0, "medium": 1.08, "high": 1.2})
FOLDS = 5
TRUE_LIVES = 300

Rows = list[dict[str, Any]]


class Cases:
    """Fitted and planned when first needed."""

    def __init__(self, options: argparse.Namespace) -> None:
        self.options = options

    @cached_property
    def engines(self) -> bi.Fleet:
        return bi.read_fleet(cmapss_file("train"))

    @cached_property
    def fits(self) -> dict[str, tuple[bi.Fit, bi.Costs]]:
        model = self.options.model
        pumps = bi.fit(bi.simulate_fleet(40, censored=0.25).fleet)
        return {
            "FD001": (bi.load(model) if model else bi.fit(self.engines), ENGINE_COSTS),
            "pumps": (pumps, PUMP_COSTS),
        }

    @cached_property
    def plans(self) -> dict[str, tuple[bi.Plan, dict[str, float]]]:
        pumps, costs = self.fits["pumps"]
        bi.plan(pumps.point, costs)  # imports, and compiles what is not cached
        return {name: timed(partial(bi.plan, *case)) for name, case in self.fits.items()}


def cmapss_file(part: str) -> Path:
    return Path(os.environ.get("BAYES_IOHMM_DATA", ".")) / "cmapss" / f"{part}_FD001.txt"


def timed(work: Callable[[], Any]) -> tuple[Any, dict[str, float]]:
    wall, processor = time.perf_counter(), time.process_time()
    result = work()
    return result, {"seconds": time.perf_counter() - wall, "cpu_seconds": time.process_time() - processor}


def replay(cases: Cases) -> Rows:
    """Five folds of FD001's training engines. Each fold chooses its own settings."""
    fleet, fold = cases.engines, np.arange(len(cases.engines)) % FOLDS
    parts = [
        (fleet.take(np.flatnonzero(fold != k)), fleet.take(np.flatnonzero(fold == k))) for k in range(FOLDS)
    ]
    folds = [(bi.fit(seen, method=cases.options.method), held_out) for seen, held_out in parts]
    rows = bi.replay(folds, ENGINE_COSTS).to_dict("records")
    points = [(fit.point, held_out) for fit, held_out in folds]
    for rule in ("hard", "soft", "one-reading"):
        rows.append(
            {**bi.replay(points, ENGINE_COSTS, rule=rule).iloc[0], "strategy": f"GEM policy, {rule} rule"}
        )
    return rows


def planning(cases: Cases) -> Rows:
    return [
        {
            "model": name,
            "draws": plan.fit.parameters.draws,
            "states": plan.to_pomdp().n_states,
            **times,
            "chosen": plan.chosen,
            **plan.candidates.loc[plan.chosen],
            "gem_regret": plan.candidates["regret"]["gem"],
        }
        for name, (plan, times) in cases.plans.items()
    ]


def simulation(cases: Cases) -> Rows:
    """500 runs of 50,000 steps, of the policy and of every baseline."""
    return [{"model": name, **timed(plan.simulate)[1]} for name, (plan, _) in cases.plans.items()]


def monitor(cases: Cases) -> Rows:
    """FD001's test engines, interleaved."""
    plan, rows = cases.plans["FD001"][0], []
    records = (
        bi.read_fleet(cmapss_file("test")).to_frame().sort_values("time", kind="stable").to_dict("records")
    )
    with tempfile.TemporaryDirectory() as folder:
        for checkpoint in (None, Path(folder) / "rows.db"):
            with bi.Monitor(plan, checkpoint=checkpoint) as live:
                clock = [time.perf_counter()]
                for record in records:
                    live.update(record)
                    live.confirm()
                    clock.append(time.perf_counter())
            spent = 1000 * np.diff(clock)
            figures = {
                "mean_ms": spent.mean(),
                "median_ms": np.median(spent),
                "p99_ms": np.quantile(spent, 0.99),
            }
            rows.append({"checkpoint": bool(checkpoint), "rows": len(records), **figures})
    return rows


def symbols(cases: Cases) -> Rows:
    """The share by which FD001's discounted cost exceeds that with 128 symbols, as the model grows."""
    counts, rows = (5, 8, 16, 32, 64, 128), []
    for states, classes in ((5, 1), (24, 3), (96, 7)):
        shape = {"states": states, "classes": classes, "baseline": True, "project": True, "weight": 1}
        fit = bi.fit(cases.engines, method="gem", covariance="tied", **shape)
        values = [solve(Problem.of(fit, ENGINE_COSTS, n), fit.parameters, 25, 0).lower for n in counts]
        losses = {f"loss_{n}": value / values[-1] - 1 for n, value in zip(counts[:-1], values, strict=False)}
        rows.append({"stages": states, "classes": classes, **losses})
    return rows


def small_fleets(cases: Cases) -> Rows:
    """Policies learned from ten pumps, and run on the true pump. Errors are over the repeats."""
    rates = pd.DataFrame(parallel_map(_one_small_fleet, range(cases.options.repeats), "Small fleets"))
    rates["true parameters"] = _rate_of_knowing()
    gains = rates.sub(rates["GEM"], axis=0)
    return [
        {
            "policy": name,
            "repeats": len(rates),
            "rate": rates[name].mean(),
            "worst_rate": rates[name].min(),
            "gain_over_gem": gains[name].mean(),
            "gain_se": gains[name].sem(),
            "wins": int((gains[name] > 0).sum()),
            "losses": int((gains[name] < 0).sum()),
        }
        for name in rates
    ]


def _rate_of_knowing() -> float:
    truth, fleet = example_parameters(), bi.simulate_fleet(100).fleet
    raw = Evidence(fleet.offsets, fleet.failed, fleet.actions, fleet.readings, np.ones(len(fleet.actions)))
    amounts = PUMP_COSTS.rewards(EXAMPLE_SCHEMA), PUMP_COSTS.preventive, PUMP_COSTS.corrective
    problem = Problem(EXAMPLE_SCHEMA.actions, np.eye(3), *amounts, 0.999, Symbols.learn(raw, truth, 64))
    policy = Policies.of(truth, [solve(problem, truth, 60, 0).policy])
    return compare(problem, policy, (), truth, step=1, runs=100, steps=50_000, seed=0)["rate"].item()


def _one_small_fleet(seed: int) -> dict[str, float]:
    fit = bi.fit(bi.simulate_fleet(10, seed=seed).fleet, seed=seed)
    plans = {
        "GEM": bi.plan(fit.point, PUMP_COSTS),
        "posterior, mean": bi.plan(fit, PUMP_COSTS),
        "posterior, cvar": bi.plan(fit, PUMP_COSTS, criterion="cvar"),
    }
    return {name: true_rate(plan, seed) for name, plan in plans.items()}


def true_rate(plan: bi.Plan, seed: int) -> float:
    """Reward less cost in a step, with raw readings from the true pump and the speeds that the plan advises.

    Every plan meets the same random numbers. A life never fails, but is weighted by its chance of surviving.
    """
    truth, rewards = example_parameters(), PUMP_COSTS.rewards(EXAMPLE_SCHEMA)
    policy, preprocessor = plan.policies.take([-1]), plan.fit.preprocessor
    beliefs, root = Filter(policy.models), np.linalg.cholesky(truth.covariances[0, 0, 0])
    sensors = [EXAMPLE_SCHEMA.sensors.index(name) for name in plan.fit.schema.sensors]
    earned = steps = 0.0
    for life in range(TRUE_LIVES):
        rng = np.random.default_rng([seed, 1, life])
        wear_class, stage = rng.choice(truth.classes, p=truth.initial[0, :, 0]), 0
        state, memory, alive, action, first = beliefs.init(), preprocessor.new_memory(), 1.0, 0, True
        steps += 1  # the replacement that ends it
        while alive > 1e-4:
            reading = truth.means[0, action, stage] + root @ rng.standard_normal(len(root))
            beliefs.step(
                state,
                preprocessor.rows(reading[None, sensors], np.array([action]), memory),
                0,
                1,
                first=first,
            )
            action, first = policy.choose(beliefs.belief(state))[0], False
            if plan.actions[action] == "replace":
                break
            stay, advance, fail = truth.moves[0, action, wear_class, stage]
            earned += alive * (rewards[action] - fail * PUMP_COSTS.corrective)
            steps += alive
            alive *= 1 - fail
            stage += rng.random() < advance / (stay + advance)
        earned -= alive * PUMP_COSTS.preventive
    return earned / steps


def main() -> None:
    parts = {part.__name__: part for part in (replay, planning, simulation, monitor, symbols, small_fleets)}
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--only", nargs="*", choices=parts, default=parts, help="these parts")
    parser.add_argument(
        "--model", metavar="FILE", type=Path, help="a posterior for FD001, to save fitting it"
    )
    parser.add_argument("--method", choices=("nuts", "gem"), default="nuts", help="for replay (default nuts)")
    parser.add_argument("--repeats", type=int, default=30, help="of the small fleet (default 30)")
    parser.add_argument("--jobs", type=int, help="cores to use (default all)")
    parser.add_argument("--json", action="store_true", help="print JSON instead of text")
    options = parser.parse_args()
    if set(options.only) != {"small_fleets"} and not cmapss_file("train").is_file():
        parser.error(
            f"there is no {cmapss_file('train')}. Set BAYES_IOHMM_DATA to the folder of public data."
        )

    warnings.simplefilter("once", bi.FitWarning)
    cases, results = Cases(options), {}
    with bi.parallel(options.jobs), bi.quiet():
        for name in options.only:
            results[name] = parts[name](cases)
            if not options.json:
                table = pd.DataFrame(results[name]).to_string(index=False, float_format="{:.5g}".format)
                print(f"\n{name}\n{table}", flush=True)
    if options.json:
        print(json.dumps(results, indent=2, default=lambda number: number.item()))


if __name__ == "__main__":
    main()
