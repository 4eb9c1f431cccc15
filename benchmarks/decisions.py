"""How good and how fast the decisions are.

    python benchmarks/decisions.py [--method gem] [--only replay planning ...] [--json]

Public data comes from the folder that BAYES_IOHMM_DATA names. Models are fitted with the default settings,
by short runs of NUTS unless --method says otherwise.
"""

from __future__ import annotations

import argparse
import sys
import tempfile
import time
from collections.abc import Callable
from dataclasses import replace
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from brier import FLEETS
from brier import folds_of as fold_of_life
from harness import SHORT_RUNS, Figures, cmapss, data_file, main

import bayes_iohmm as bi
from bayes_iohmm.decision.policy.advice import Adviser
from bayes_iohmm.decision.policy.candidates import solve
from bayes_iohmm.decision.policy.policies import Policies, Solved, joined
from bayes_iohmm.decision.policy.problem import Problem, Terms
from bayes_iohmm.decision.policy.symbols import Symbols
from bayes_iohmm.decision.studies.hindsight import KnownLives, first_rows, outcomes
from bayes_iohmm.decision.studies.replay import THRESHOLD, headline_replay
from bayes_iohmm.decision.studies.simulator import NO_LOG, Observer, Strategy, World, operate
from bayes_iohmm.features.evidence import Evidence
from bayes_iohmm.model.simulation import EXAMPLE_SCHEMA, example_parameters
from bayes_iohmm.prognosis.follower import Follower, Progress
from bayes_iohmm.runtime.workers import parallel_map

ENGINE_COSTS = bi.Costs(preventive=1, corrective=10)
PUMP_COSTS = bi.Costs(preventive=6, corrective=60, reward={"low": 1.0, "medium": 1.08, "high": 1.2})
DEMO_COSTS = bi.Costs(preventive=20, corrective=120, reward={"low": 1.0, "medium": 1.09, "high": 1.22})
ONE_CHAIN = {
    "states": 22,
    "baseline": False,
    "mid_life": False,
    "project": True,
    "weight": 1.0,
    "covariance": "tied",
}
FOLDS = 5
REPEATS = 20
TRUE_LIVES = 30
FULL_ITERATIONS = 40

Rows = list[dict[str, Any]]


options = argparse.Namespace(method="nuts")


def fitted(fleet: bi.Fleet, **settings: Any) -> bi.Fit:
    return bi.fit(fleet, **{"method": options.method} | SHORT_RUNS | settings)


def _as_table(part: Callable[[], Rows]) -> Figures:
    return {part.__name__: pd.DataFrame(part())}


def engines() -> bi.Fleet:
    return bi.read_fleet(cmapss("train"))


@cache
def plans() -> dict[str, tuple[bi.Plan, dict[str, float]]]:
    pumps = fitted(bi.simulate_fleet(40, censored=0.25).fleet)
    bi.plan(pumps.point, PUMP_COSTS)  # imports, and compiles what is not cached
    cases = {"FD001": (fitted(engines()), ENGINE_COSTS), "pumps": (pumps, PUMP_COSTS)}
    return {name: timed(partial(bi.plan, *case)) for name, case in cases.items()}


def unreplayed(fit: bi.Fit) -> bi.Fit:
    """It gives the same policy, but no time goes on the replay that heads a report."""
    return bi.Fit(replace(fit.stack, verdict=None))


def timed(work: Callable[[], Any]) -> tuple[Any, dict[str, float]]:
    wall, processor = time.perf_counter(), time.process_time()
    result = work()
    return result, {"seconds": time.perf_counter() - wall, "cpu_seconds": time.process_time() - processor}


def public_fleet(name: str) -> bi.Fleet:
    if name == "pumps":
        return bi.simulate_fleet(90).fleet
    return engines() if name == "FD001" else bi.read_fleet(data_file(f"fleets/{name}.csv"))


@cache
def folds_of(name: str, count: int) -> list[tuple[bi.Fit, bi.Fleet]]:
    """Each fold chooses its own settings and weights."""
    fleet = public_fleet(name)
    fold = fold_of_life(fleet, count)
    return [
        (fitted(fleet.take(np.flatnonzero(fold != k))), fleet.take(np.flatnonzero(fold == k)))
        for k in range(count)
    ]


def replay() -> Rows:
    """Five folds of FD001's training engines."""
    return bi.replay(folds_of("FD001", FOLDS), ENGINE_COSTS).to_dict("records")


def paper_rules() -> Rows:
    """The same, with the point estimate and the paper's rules for forming beliefs."""
    points = [(fit.point, held_out) for fit, held_out in folds_of("FD001", FOLDS)]
    return [
        {**bi.replay(points, ENGINE_COSTS, rule=rule).iloc[0], "strategy": f"GEM policy, {rule} rule"}
        for rule in ("hard", "soft", "one-reading")
    ]


def lead_time() -> Rows:
    """The same folds, where a part takes 15 cycles to come."""
    return bi.replay(folds_of("FD001", FOLDS), replace(ENGINE_COSTS, lead_time=15)).to_dict("records")


def _cost_rates(lives: KnownLives, orders: dict[Any, np.ndarray], step: float) -> pd.Series:
    return outcomes(Terms(0, 1, 10, 0), lives, orders, step).set_index("strategy")["cost_rate"]


def stops() -> Rows:
    """With a stop each fifth of a life. A limit on the chance of failing before the next is the peer."""
    rows = []
    for name in ("FD001", "severson", "pumps"):
        folds = folds_of(name, 3)
        step, every = folds[0][0].schema.step, round(folds[0][0].typical_life / 5)
        costs = replace(ENGINE_COSTS, stop_every=every * step, next_stop=0)
        table = bi.replay(folds, costs).set_index("strategy")
        lives = KnownLives.of([fleet for _, fleet in folds])
        chances = []
        for fit, fleet in folds:
            forecast = fit.predict(fleet, every_row=True, horizon=(every - 1) * step)
            chances.append(forecast["p_fail"] * (np.ceil(forecast["time"] / step) % every == 0))
        limits = np.geomspace(0.002, 0.5, 25)
        orders = {limit: first_rows(lives, np.concatenate(chances) >= limit) for limit in limits}
        cost_rates = partial(_cost_rates, step=step)
        fold = np.repeat(range(3), [len(fleet) for _, fleet in folds])
        tuned = np.zeros(len(fold), dtype=int)
        for k in range(3):
            others = KnownLives.of([fleet for place, (_, fleet) in enumerate(folds) if place != k])
            best = cost_rates(others, {limit: rows[fold != k] for limit, rows in orders.items()}).idxmin()
            tuned[fold == k] = orders[best][fold == k]
        rates = {
            **table["cost_rate"],
            "limit tuned on the other folds": cost_rates(lives, {"tuned": tuned}).min(),
            "best limit in hindsight": cost_rates(lives, orders).min(),
        }
        shares = {rule: rate / rates["perfect foresight"] for rule, rate in rates.items()}
        error = table["cost_rate_se"]["policy"] / rates["perfect foresight"]
        rows.append({"fleet": name, **shares, "policy_se": error, "failures": table["failures"]["policy"]})
    return rows


def public_fleets() -> Rows:
    """The replay that heads each fleet's report. Costs are multiples of foresight's."""
    rows = []
    for name in FLEETS:
        fit = fitted(public_fleet(name), method="gem")
        if (table := headline_replay(fit, ENGINE_COSTS, None, 0)) is not None:
            table = table.set_index("strategy")
            saved = table.loc[THRESHOLD, ["saved_share", "saved_share_se"]]
            rows.append({"fleet": name, **(1 + table["excess"]), **saved})
    return rows


def cracks() -> Rows:
    """The share of a fixed age's cost that the policy saves on regular lives, by three kinds of evidence."""
    plan = bi.plan(fitted(public_fleet("virkler")), ENGINE_COSTS)
    simulated = plan.savings.set_index("strategy").loc["fixed age"]
    replays = {
        "the report's headline": plan.replayed,
        "folds fitted afresh": bi.replay(folds_of("virkler", 3), ENGINE_COSTS),
    }
    return [
        {"by": "simulation", "saved_share": simulated["saving"] / -simulated["rate"]},
        *(
            {"by": name, **table.set_index("strategy").loc["fixed age", ["saved_share", "saved_share_se"]]}
            for name, table in replays.items()
        ),
    ]


def due_times() -> Rows:
    """How often a held-out unit fell due before and after its `due_in`, in fleets that ran to failure."""
    rows = []
    for name, count in (("FD001", FOLDS), ("virkler", 3)):
        fit, held_out = folds_of(name, count)[0]
        ended = held_out.take(np.flatnonzero(held_out.failed)[:30])
        table = bi.plan(unreplayed(fit), ENGINE_COSTS).decide(ended, every_row=True)
        units, step = table["unit"], fit.schema.step
        due = table["time"].where(table["action"] == "replace").groupby(units).transform("min")
        actual = due.fillna(table["time"].groupby(units).transform("max") + step) - table["time"]
        errors = ((actual - table["due_in"]) / step).round()[actual > 0]
        shares = {"sooner": (errors < 0).mean(), "later": (errors > 0).mean()}
        rows.append({"fleet": name, **shares, "median_error_steps": errors.abs().median()})
    return rows


@cache
def demo_plan(model: str = "stack") -> tuple[bi.Plan, bi.Fleet]:
    """For the demo's table and its pumps in service: by the default fit, or by one small chain."""
    pumps = bi.read_fleet(bi.simulate_fleet(40, censored=0.35).fleet.to_frame().round(3))
    fit = fitted(pumps, **ONE_CHAIN if model == "one chain" else {})
    return bi.plan(fit, DEMO_COSTS), pumps.take(np.flatnonzero(pumps.in_service))


def steadiness() -> Rows:
    """The changes of speed that the demo's pumps are told to make."""
    return [{"model": model, **_changes_of_speed(*demo_plan(model))} for model in ("one chain", "stack")]


def _changes_of_speed(plan: bi.Plan, running: bi.Fleet) -> dict[str, float]:
    advice, present = plan.decide(running), np.take(plan.actions, running.actions[running.offsets[1:] - 1])
    changes = advice[(advice["action"] != present) & (advice["action"] != "replace")]
    speeds = plan.policy_map.query("action != 'replace'").groupby("wear_class")["action"]
    return {
        "pumps": len(running),
        "told_to_change": len(changes),
        "least_agreement": changes["agreement"].min(),
        "least_gain": changes["gain"].min(),
        "most_changes_along_the_map": speeds.agg(
            lambda advised: (advised != advised.shift()).sum() - 1
        ).max(),
        "changes_in_a_true_life": on_the_true_pump(plan, 0)["changes"],
    }


def solved_draws() -> Rows:
    """The regret and agreement of one chain, by the plan's short searches and by long cold ones."""
    return [_against_full_solutions(*demo_plan("one chain"))]


def _against_full_solutions(plan: bi.Plan, units: bi.Fleet) -> dict[str, float]:
    draws = plan.policies.models.take(range(len(plan.policies) - 1))
    search = partial(solve, plan.problem, iterations=FULL_ITERATIONS, seed=0)
    full = parallel_map(search, [draws.take([draw]) for draw in range(draws.draws)], "Solving in full")
    policies = Policies.of(plan.problem, draws, [solution.policy for solution in full])
    arrays = [np.concatenate(pair) for pair in _padded_pairs(policies, plan.policies.take([-1]))]
    policies = Policies(joined(draws, plan.solved[0].model), *arrays)
    thorough = replace(plan, solved=(Solved(plan.problem, policies),))
    short, long = (one.decide(units, every_row=True) for one in (plan, thorough))
    best_values = np.maximum([solution.lower for solution in full[1::2]], plan.values["own"])
    return {
        "value": plan.candidates["value"][plan.chosen],
        "regret": plan.candidates["regret"][plan.chosen],
        "full_regret": (best_values - plan.values[plan.chosen]).mean(),
        "agreement": short["agreement"].mean(),
        "full_agreement": long["agreement"].mean(),
        "mean_gap": (short["agreement"] - long["agreement"]).abs().mean(),
        "same_advice": (short["action"] == long["action"]).mean(),
    }


def _padded_pairs(first: Policies, second: Policies) -> list[list[np.ndarray]]:
    """Their alphas, choices and max_alphas, with vectors repeated until both have as many."""
    vectors = np.arange(max(first.choices.shape[1], second.choices.shape[1]))
    return [
        [one.alphas.take(vectors, axis=-1, mode="wrap") for one in (first, second)],
        [one.choices.take(vectors, axis=-1, mode="wrap") for one in (first, second)],
        [first.max_alphas, second.max_alphas],
    ]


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


def reporting() -> Rows:
    """What follows the fit in `run`, for FD001's test engines and for the demo's pumps."""
    cases = {"FD001": (plans()["FD001"][0], bi.read_fleet(cmapss("test"))), "demo": demo_plan()}
    with tempfile.TemporaryDirectory() as folder:
        return [
            {"model": name, "step": step, **timed(work)[1]}
            for name, (plan, units) in cases.items()
            for step, work in {
                "plan": partial(bi.plan, plan.fit, plan.costs),
                "decide": partial(plan.decide, units),
                "report": partial(bi.write_report, plan, units, Path(folder) / "report.html"),
            }.items()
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
        fit = fitted(engines(), method="gem", covariance="tied", **shape)
        values = [solve(Problem.of(fit, ENGINE_COSTS, n), fit.parameters, 25, 0).lower for n in counts]
        losses = {f"loss_{n}": value / values[-1] - 1 for n, value in zip(counts[:-1], values, strict=False)}
        rows.append({"stages": states, "classes": classes, **losses})
    return rows


def small_fleets() -> Rows:
    """Policies learned from 10 and from 40 pumps, and run on the true pump. Errors are over the repeats."""
    knowing, rows = _rate_of_knowing(), []
    for units, repeats in ((10, REPEATS), (40, REPEATS // 4)):
        rates = pd.DataFrame(parallel_map(partial(_one_small_fleet, units), range(repeats), "Small fleets"))
        gains = rates.sub(rates["GEM"], axis=0)
        rows += [
            {
                "lives": units,
                "policy": name,
                "repeats": repeats,
                "rate": rates[name].mean(),
                "worst_rate": rates[name].min(),
                "loss": 1 - rates[name].mean() / knowing,
                "loss_se": rates[name].sem() / knowing,
                "gain_over_gem": gains[name].mean(),
                "gain_se": gains[name].sem(),
            }
            for name in rates
        ]
    return [*rows, {"policy": "true parameters", "rate": knowing}]


def _rate_of_knowing() -> float:
    truth, fleet = example_parameters(), bi.simulate_fleet(100).fleet
    raw = Evidence(fleet.offsets, fleet.failed, fleet.actions, fleet.readings, np.ones(len(fleet.actions)))
    amounts = PUMP_COSTS.rewards(EXAMPLE_SCHEMA), PUMP_COSTS.preventive, PUMP_COSTS.corrective
    problem = Problem(EXAMPLE_SCHEMA.actions, np.eye(3), *amounts, 0.999, Symbols.learn(raw, truth, 64))
    policy = Policies.of(problem, truth, [solve(problem, truth, 60, 0).policy])
    solved, world, steps = Solved(problem, policy), World.of(problem, truth), 5_000_000
    counts, _ = operate(
        world, Observer.of(solved), Strategy.of(solved), steps, np.random.default_rng(0), NO_LOG
    )
    return counts @ world.payoffs / steps


def _one_small_fleet(units: int, seed: int) -> dict[str, float]:
    fit = fitted(bi.simulate_fleet(units, seed=seed).fleet, seed=seed)
    rivals = {"GEM": bi.plan(unreplayed(fit.point), PUMP_COSTS)}
    if fit.samples:
        rivals["posterior"] = bi.plan(unreplayed(fit), PUMP_COSTS)
    return {name: on_the_true_pump(plan, seed)["rate"] for name, plan in rivals.items()}


def on_the_true_pump(plan: bi.Plan, seed: int) -> dict[str, float]:
    """Follow the advice on raw readings: reward less cost in a step, and what a mean life is like.

    Every plan meets the same random numbers. A life never fails, but is weighted by its chance of surviving.
    Each starts at low speed.
    """
    truth, costs, rewards = example_parameters(), plan.costs, plan.costs.rewards(EXAMPLE_SCHEMA)
    follower, adviser = Follower.of(plan.trackers), Adviser(plan.adviser.policy)
    root = np.linalg.cholesky(truth.covariances[0, 0, 0])
    sensors = [EXAMPLE_SCHEMA.sensors.index(name) for name in plan.fit.schema.sensors]
    own_action = np.array([plan.actions.index(name) for name in EXAMPLE_SCHEMA.actions])
    earned = steps = changes = failures = 0.0
    for life in range(TRUE_LIVES):
        rng, share = np.random.default_rng([seed, 1, life]), (life + 0.5) / TRUE_LIVES
        wear_class, stage = np.searchsorted(truth.initial[0, :, 0].cumsum(), share), 0
        progress, alive, action = Progress(follower, 0, np.ones(1)), 1.0, 0
        steps += 1  # the replacement that ends it
        while alive > 1e-4:
            reading = truth.means[0, action, stage] + root @ rng.standard_normal(len(root))
            progress.take(reading[None, sensors], own_action[[action]], np.zeros(1, dtype=bool))
            progress.advance(progress.rows)
            advised = adviser(moment := progress.moment()).action
            if advised == "replace":
                break
            action = EXAMPLE_SCHEMA.actions.index(advised)
            changes += alive * (own_action[action] != moment.action)
            stay, advance, fail = truth.moves[0, action, wear_class, stage]
            earned += alive * (rewards[action] - fail * costs.corrective)
            steps += alive
            alive *= 1 - fail
            stage += rng.random() < advance / (stay + advance)
        earned -= alive * costs.preventive
        failures += 1 - alive
    return {
        "rate": earned / steps,
        "changes": changes / TRUE_LIVES,
        "failures": failures / TRUE_LIVES,
        "life": steps / TRUE_LIVES,
    }


if __name__ == "__main__":
    parts = (
        replay,
        paper_rules,
        lead_time,
        stops,
        public_fleets,
        cracks,
        due_times,
        steadiness,
        solved_draws,
        planning,
        reporting,
        simulation,
        monitor,
        symbols,
        small_fleets,
    )
    parser = argparse.ArgumentParser(add_help=False)
    parser.add_argument("--method", choices=["nuts", "gem"])
    sys.argv[1:] = parser.parse_known_args(namespace=options)[1]
    main(__doc__, {part.__name__: partial(_as_table, part) for part in parts})
