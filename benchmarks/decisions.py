"""How good and how fast the decisions are.

    python benchmarks/decisions.py [--only replay planning ...] [--json]

FD001 comes from the folder that BAYES_IOHMM_DATA names. Models are fitted with the default settings.
"""

from __future__ import annotations

import tempfile
import time
from collections.abc import Callable
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from harness import Figures, cmapss, main

import bayes_iohmm as bi
from bayes_iohmm.decision.policy.candidates import solve
from bayes_iohmm.decision.policy.policies import Policies
from bayes_iohmm.decision.policy.problem import Problem
from bayes_iohmm.decision.policy.symbols import Symbols
from bayes_iohmm.decision.studies.comparison import compare
from bayes_iohmm.features.preprocessing import Evidence
from bayes_iohmm.model.example import EXAMPLE_SCHEMA, example_parameters
from bayes_iohmm.model.kernels.filtering import Filter
from bayes_iohmm.workers import parallel_map

ENGINE_COSTS = bi.Costs(preventive=1, corrective=10)
PUMP_COSTS = bi.Costs(preventive=6, corrective=60, reward={"low": 1.0, "medium": 1.08, "high": 1.2})
FOLDS = 5
REPEATS = 20
TRUE_LIVES = 300

Rows = list[dict[str, Any]]


def _as_table(part: Callable[[], Rows]) -> Figures:
    return {part.__name__: pd.DataFrame(part())}


def engines() -> bi.Fleet:
    return bi.read_fleet(cmapss("train"))


@cache
def plans() -> dict[str, tuple[bi.Plan, dict[str, float]]]:
    pumps = bi.fit(bi.simulate_fleet(40, censored=0.25).fleet)
    bi.plan(pumps.point, PUMP_COSTS)  # imports, and compiles what is not cached
    cases = {"FD001": (bi.fit(engines()), ENGINE_COSTS), "pumps": (pumps, PUMP_COSTS)}
    return {name: timed(partial(bi.plan, *case)) for name, case in cases.items()}


def timed(work: Callable[[], Any]) -> tuple[Any, dict[str, float]]:
    wall, processor = time.perf_counter(), time.process_time()
    result = work()
    return result, {"seconds": time.perf_counter() - wall, "cpu_seconds": time.process_time() - processor}


def replay() -> Rows:
    """Five folds of FD001's training engines. Each fold chooses its own settings."""
    fleet, fold = engines(), np.arange(len(engines())) % FOLDS
    parts = [
        (fleet.take(np.flatnonzero(fold != k)), fleet.take(np.flatnonzero(fold == k))) for k in range(FOLDS)
    ]
    folds = [(bi.fit(seen), held_out) for seen, held_out in parts]
    rows = bi.replay(folds, ENGINE_COSTS).to_dict("records")
    points = [(fit.point, held_out) for fit, held_out in folds]
    for rule in ("hard", "soft", "one-reading"):
        rows.append(
            {**bi.replay(points, ENGINE_COSTS, rule=rule).iloc[0], "strategy": f"GEM policy, {rule} rule"}
        )
    return rows


def planning() -> Rows:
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
        for name, (plan, times) in plans().items()
    ]


def simulation() -> Rows:
    """500 runs of 50,000 steps, of the policy and of every baseline."""
    return [{"model": name, **timed(plan.simulate)[1]} for name, (plan, _) in plans().items()]


def monitor() -> Rows:
    """FD001's test engines, interleaved."""
    plan, rows = plans()["FD001"][0], []
    records = bi.read_fleet(cmapss("test")).to_frame().sort_values("time", kind="stable").to_dict("records")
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


def symbols() -> Rows:
    """The share by which FD001's discounted cost exceeds that with 128 symbols, as the model grows."""
    counts, rows = (5, 8, 16, 32, 64, 128), []
    for states, classes in ((5, 1), (24, 3), (96, 7)):
        shape = {"states": states, "classes": classes, "baseline": True, "project": True, "weight": 1}
        fit = bi.fit(engines(), method="gem", covariance="tied", **shape)
        values = [solve(Problem.of(fit, ENGINE_COSTS, n), fit.parameters, 25, 0).lower for n in counts]
        losses = {f"loss_{n}": value / values[-1] - 1 for n, value in zip(counts[:-1], values, strict=False)}
        rows.append({"stages": states, "classes": classes, **losses})
    return rows


def small_fleets() -> Rows:
    """Policies learned from ten pumps, and run on the true pump. Errors are over the repeats."""
    rates = pd.DataFrame(parallel_map(_one_small_fleet, range(REPEATS), "Small fleets"))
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
    rivals = {
        "GEM": bi.plan(fit.point, PUMP_COSTS),
        "posterior, mean": bi.plan(fit, PUMP_COSTS),
        "posterior, cvar": bi.plan(fit, PUMP_COSTS, criterion="cvar"),
    }
    return {name: true_rate(plan, seed) for name, plan in rivals.items()}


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


if __name__ == "__main__":
    parts = (replay, planning, simulation, monitor, symbols, small_fleets)
    main(__doc__, {part.__name__: partial(_as_table, part) for part in parts})
