"""The usual rules that a policy has to beat, each tuned on the model."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayes_iohmm.common.errors import InputError
from bayes_iohmm.decision.policy.candidates import Scenario, scenarios
from bayes_iohmm.decision.policy.policies import Solved
from bayes_iohmm.decision.policy.problem import Problem, Terms, new_classes
from bayes_iohmm.decision.studies.simulator import (
    NEVER,
    NO_LOG,
    Observer,
    Strategy,
    World,
    by_state,
    logged_lives,
    operate,
)
from bayes_iohmm.model.parameters import Parameters
from bayes_iohmm.prognosis.stack import Stack
from bayes_iohmm.runtime.workers import parallel_map, task_reporter

POLICY = "policy"
RUN_TO_FAILURE = "run to failure"
FIXED_AGE = "fixed age"
THRESHOLD = "remaining-life threshold"
FORESIGHT = "perfect foresight"

_TUNING_LIVES = 1000  # simulated, on which a rule's level is chosen
_MOST_TUNING_STEPS = 2_000_000  # so that very long lives take no longer
_ROUNDS = 4  # of Dinkelbach's method, whose error is squared in each

_TASKS = 16  # at least, which is enough to share out
_MOST_RUNS = 10**6
_MOST_STEPS = 10**9
_SHORT_RUNS, _LIVES_IN_A_SHORT_RUN = 48, 100  # which take a few seconds
_MOST_SHORT_STEPS = 1_000_000  # in a run, so that very long lives take no longer


class Threshold(NamedTuple):
    rate: float  # earned in a step
    level: float  # run while the score is at least this


@dataclass(frozen=True)
class Baseline:
    rule: str
    capacity: int
    setting: float | None = None  # the age or mean remaining life, in steps, to order at. None: never.

    def strategy(self, solved: Solved, truth: Parameters) -> Strategy:
        problem = solved.problem
        blind = Strategy(self.capacity, self.capacity)
        if self.rule == FORESIGHT and problem.preventive < problem.corrective:
            return blind._replace(foresight=_clairvoyant_capacities(problem, truth).T.ravel())
        if self.setting is None:
            return blind
        if self.rule == FIXED_AGE:
            return blind._replace(age=int(np.clip(self.setting, 0, NEVER)))
        beyond = problem.mean_remaining(solved.model)[self.capacity] - min(self.setting, NEVER)
        return blind._replace(alphas=by_state(beyond)[:, None].copy(), choices=np.array([self.capacity]))


def _clairvoyant_capacities(problem: Problem, model: Parameters) -> np.ndarray:
    """The best capacity in each class and stage, for one who knows them and replaces just before a failure.

    No policy can earn more. The rate is maximised by Dinkelbach's method.
    """
    moves = problem.moves(model)
    best = np.zeros((model.classes, model.stages), np.int64)
    rate = problem.rewards.max()
    gains = np.array([problem.rewards, np.ones(len(moves))])[..., None]  # reward and time, in a step
    for _ in range(_ROUNDS if len(moves) > 1 else 0):
        totals = np.zeros((2, model.classes, model.stages + model.max_jump))
        for stage in reversed(range(model.stages)):
            here = moves[:, :, stage]
            later = totals[..., stage + 1 : stage + 1 + model.max_jump]
            options = gains * (1 - here[..., -1]) + np.einsum("ucj,tcj->tuc", here[..., 1:-1], later)
            options /= np.maximum(1 - here[..., 0], 1e-12)
            best[:, stage] = (options[0] - rate * options[1]).argmax(axis=0)
            totals[..., stage] = options[:, best[:, stage], np.arange(model.classes)]
        earned, steps = totals[..., 0] @ new_classes(model)
        rate = (earned - problem.preventive) / (steps + 1)
    return best


def tuned_baselines(stack: Stack, solved: Sequence[Solved], seed: int) -> tuple[Baseline, ...]:
    """Tune each rule at the capacity that suits it best. Running to failure is kept at every capacity."""
    worlds = scenarios(stack, [one.problem for one in solved], "choosers")
    life = stack.typical_life
    steps = int(min(_TUNING_LIVES * life, _MOST_TUNING_STEPS) / len(worlds) + 10 * life)
    capacities = range(len(solved[0].problem.capacities))
    tuned = parallel_map(partial(_thresholds, solved, worlds, steps, seed), capacities, "Tuning baselines")
    baselines = [Baseline(RUN_TO_FAILURE, capacity) for capacity in capacities]
    for rule in (FIXED_AGE, THRESHOLD):
        capacity = int(np.argmax([by_rule[rule].rate for by_rule in tuned]))
        level = tuned[capacity][rule].level
        setting = None if level == -np.inf else 1 - level if rule == FIXED_AGE else level
        baselines.append(Baseline(rule, capacity, setting))
    return *baselines, Baseline(FORESIGHT, 0)


def running_minimum(scores: np.ndarray, lives: np.ndarray) -> np.ndarray:
    """Within each life. A unit that stops below a level runs while this is above it."""
    return pd.Series(scores).groupby(lives).cummin().to_numpy()


def best_threshold(
    terms: Terms,
    lows: np.ndarray,
    life: np.ndarray,
    hazards: np.ndarray,
    risks: np.ndarray,
    exits: np.ndarray,
    counts: np.ndarray | float = 1.0,
) -> Threshold:
    """The best level at which to order, from the rows of lives that ran on undisturbed.

    Each row is charged its chance of failing in `hazards` if the unit runs on, and its chance of failing
    within the lead time in `risks` if the order is placed there. `exits` marks censored lives' last rows.
    `counts` is how many times each row counts.
    """
    first = np.diff(life, prepend=-1) != 0
    next_risks = np.append(np.where(first, 0.0, risks)[1:], 0.0)
    levels, group = np.unique(-lows, return_inverse=True)

    def while_running(by_row: np.ndarray) -> np.ndarray:
        return np.cumsum(np.bincount(group, by_row * counts))

    started = np.sum(first * counts)
    ended = started - while_running(exits)
    failures = (risks * counts)[first].sum() + while_running(hazards + next_risks - risks)
    steps = while_running(np.ones(len(lows))) + terms.lead * (ended - while_running(hazards))
    paid = terms.preventive * (ended - failures) + terms.corrective * failures
    rates = (terms.reward * steps - paid) / (steps + started)
    best = int(rates.argmax())
    return Threshold(float(rates[best]), float(-levels[best]) if best < len(levels) - 1 else -np.inf)


def _thresholds(
    solved: Sequence[Solved], worlds: Sequence[Scenario], steps: int, seed: int, capacity: int
) -> dict[str, Threshold]:
    """Each rule's best level. All meet the same lives and are charged hazards, so little noise is left."""
    parts = []
    for number, (place, _, model) in enumerate(worlds):
        problem = replace(solved[place].problem, waiting=capacity)
        log = logged_lives(solved[place], model, Strategy(capacity, capacity), steps, [seed, 0, number])
        running = ~np.isnan(log.age)
        states = log.state[running].astype(int)
        hazards = problem.moves(model)[capacity, ..., -1].T.take(states)
        risks = problem.order(model).risk.T.take(states)
        parts.append([log.age[running], log.remaining[running], hazards, risks])
    ages, remaining, hazards, risks = np.hstack(parts)
    may_order = np.arange(len(ages)) % problem.interval == 0
    life = np.cumsum(ages == 0)
    rows = life, hazards, risks, np.zeros(len(life))
    terms = Terms(problem.rewards[capacity], problem.preventive, problem.corrective, problem.lead)
    return {
        rule: best_threshold(terms, running_minimum(np.where(may_order, scores, NEVER), life), *rows)
        for rule, scores in {FIXED_AGE: -ages, THRESHOLD: remaining}.items()
    }


def compare_briefly(
    stack: Stack, solved: Sequence[Solved], baselines: Sequence[Baseline], seed: int
) -> pd.DataFrame:
    """The table of `Plan.savings`."""
    steps = int(min(_LIVES_IN_A_SHORT_RUN * stack.typical_life, _MOST_SHORT_STEPS))
    return compare(stack, solved, baselines, _SHORT_RUNS, steps, seed)


def compare(
    stack: Stack, solved: Sequence[Solved], baselines: Sequence[Baseline], runs: int, steps: int, seed: int
) -> pd.DataFrame:
    """The table of `Plan.simulate`. The runs take the judging worlds in turn."""
    for name, value, least, most in (("runs", runs, 2, _MOST_RUNS), ("steps", steps, 1, _MOST_STEPS)):
        if not (least <= value <= most and value == int(value)):
            raise InputError(f"{name} is {value}. Give a whole number from {least} to {most:,}.")
    if seed < 0:
        raise InputError(f"seed is {seed}. Give 0 or more.")
    worlds = scenarios(stack, [one.problem for one in solved], "judges")
    tasks = min(int(runs), len(worlds) * math.ceil(_TASKS / len(worlds)))
    advice = {place: Strategy.of(solved[place]) for place in {world.problem for world in worlds}}
    parts = [(worlds[task % len(worlds)], range(task, int(runs), tasks)) for task in range(tasks)]
    task = partial(_runs, solved, advice, baselines, int(steps), seed)
    results = np.concatenate(parallel_map(task, parts, "Simulating"))  # [run, strategy, figure]
    planned, failures, totals, discounted = np.moveaxis(results, -1, 0)
    rates = totals / (steps * stack.schema.step)
    names = solved[0].problem.capacities
    fixed = ["" if one.rule == FORESIGHT and len(names) > 1 else names[one.capacity] for one in baselines]
    table = {
        "strategy": [POLICY, *(baseline.rule for baseline in baselines)],
        "capacity": ["", *fixed],
        "setting": stack.schema.step * np.array([None, *(one.setting for one in baselines)], dtype=float),
    }
    figures = {"rate": rates, "saving": rates[:, :1] - rates, "total": totals, "discounted": discounted}
    for name, values in figures.items():
        table |= {name: values.mean(axis=0), f"{name}_se": values.std(axis=0, ddof=1) / np.sqrt(runs)}
    planned = planned.mean(axis=0)
    failures = failures.mean(axis=0)
    return pd.DataFrame({**table, "failures": failures, "replacements": planned, "pm_ratio": planned / steps})


def is_clear(saving: Any, error: Any, rate: Any) -> Any:
    """Whether a saving is more than noise and rounding, given its standard error and the rate."""
    return np.abs(saving) > 2 * error + 1e-9 * np.abs(rate)


def best_baselines(table: pd.DataFrame) -> pd.DataFrame:
    """Each rule of `compare` at its best capacity, and whether the saving is `clear`."""
    rules = table.iloc[1:]
    rules = rules.assign(clear=is_clear(rules["saving"], rules["saving_se"], rules["rate"]))
    return rules.loc[rules.groupby("strategy", sort=False)["rate"].idxmax()].set_index("strategy", drop=False)


def _runs(
    solved: Sequence[Solved],
    advice: Mapping[int, Strategy],
    baselines: Sequence[Baseline],
    steps: int,
    seed: int,
    task: tuple[Scenario, range],
) -> np.ndarray:
    """The replacements, failures, total and discounted return of each run and strategy."""
    (place, _, model), runs = task
    world = World.of(solved[place].problem, model)
    observer = Observer.of(solved[place])
    strategies = [advice[place], *(baseline.strategy(solved[place], model) for baseline in baselines)]
    results = np.empty((len(runs), len(strategies), 4))
    report = task_reporter()
    for index, run in enumerate(runs):
        for result, strategy in zip(results[index], strategies, strict=True):
            rng = np.random.default_rng([seed, 1, run])
            counts, discounted = operate(world, observer, strategy, steps, rng, NO_LOG)
            result[:] = *counts[-2:], counts @ world.payoffs, discounted
        report((index + 1) / len(runs))
    return results
