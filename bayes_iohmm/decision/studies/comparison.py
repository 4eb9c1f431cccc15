"""A policy beside the baselines, simulated on the model."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from bayes_iohmm.common.errors import InputError
from bayes_iohmm.decision.studies.baselines import POLICY, Baseline
from bayes_iohmm.decision.studies.simulator import operate
from bayes_iohmm.decision.studies.strategies import Observers, Strategy
from bayes_iohmm.decision.studies.worlds import Scenario, Worlds
from bayes_iohmm.runtime.workers import parallel_map, task_reporter

_TASKS = 50
_MOST_RUNS, _MOST_STEPS = 10**6, 10**9


def compare(
    worlds: Worlds,
    scenarios: Sequence[Scenario],
    baselines: Sequence[Baseline],
    *,
    step: float,
    runs: int,
    steps: int,
    seed: int,
) -> pd.DataFrame:
    """Give the table of `Plan.simulate`. The runs take the `scenarios` in turn, and a step lasts `step`."""
    for name, value, least, most in (("runs", runs, 2, _MOST_RUNS), ("steps", steps, 1, _MOST_STEPS)):
        if not (least <= value <= most and value == int(value)):
            raise InputError(f"{name} is {value}. Give a whole number from {least} to {most:,}.")
    if seed < 0:
        raise InputError(f"seed is {seed}. Give 0 or more.")
    panel, problem = worlds.panel, worlds.panel.problem
    strategies = [Strategy.of(panel), *(baseline.strategy(panel) for baseline in baselines)]
    task = partial(_runs, worlds, scenarios, Observers.of(worlds.views), strategies, int(steps), seed)
    parts = np.array_split(np.arange(runs, dtype=int), min(int(runs), _TASKS))
    results = np.concatenate(parallel_map(task, parts, "Simulating"))  # [run, strategy, outcome or return]
    counts, discounted = results[..., :-1], results[..., -1]
    totals = counts @ np.append(problem.rewards, [-problem.preventive, -problem.corrective])
    rates = totals / (steps * step)
    table = {
        "strategy": [POLICY, *(baseline.rule for baseline in baselines)],
        "capacity": ["", *(problem.capacities[baseline.capacity] for baseline in baselines)],
        "setting": step * np.array([None, *(baseline.setting for baseline in baselines)], dtype=float),
    }
    figures = {"rate": rates, "saving": rates[:, :1] - rates, "total": totals, "discounted": discounted}
    for name, values in figures.items():
        table |= {name: values.mean(axis=0), f"{name}_se": values.std(axis=0, ddof=1) / np.sqrt(runs)}
    planned, failures = counts[..., -2].mean(axis=0), counts[..., -1].mean(axis=0)
    return pd.DataFrame({**table, "failures": failures, "replacements": planned, "pm_ratio": planned / steps})


def is_clear(saving: Any, error: Any, rate: Any) -> Any:
    """Tell whether a saving is more than noise and rounding, given its standard error and the rate."""
    return np.abs(saving) > 2 * error + 1e-9 * np.abs(rate)


def best_baselines(table: pd.DataFrame) -> pd.DataFrame:
    """Give each rule of `compare` at its best capacity, and whether the saving is `clear`."""
    rules = table.iloc[1:]
    rules = rules.assign(clear=is_clear(rules["saving"], rules["saving_se"], rules["rate"]))
    return rules.loc[rules.groupby("strategy", sort=False)["rate"].idxmax()].set_index("strategy", drop=False)


def _runs(
    worlds: Worlds,
    scenarios: Sequence[Scenario],
    observers: Observers,
    strategies: Sequence[Strategy],
    steps: int,
    seed: int,
    runs: np.ndarray,
) -> np.ndarray:
    results = np.empty((len(runs), len(strategies), len(worlds.panel.problem.choices) + 2))
    report, log = task_reporter(), np.empty((0, 3))
    for index, run in enumerate(runs):
        world = worlds(scenarios[run % len(scenarios)])
        for result, strategy in zip(results[index], strategies, strict=True):
            rng = np.random.default_rng([seed, 1, run])
            result[:-1], result[-1] = operate(world, observers, strategy, steps, steps, rng, log)
        report((index + 1) / len(runs))
    return results
