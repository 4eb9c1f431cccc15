"""The usual rules that a policy has to beat, each tuned on the model."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayes_iohmm.decision.policy.orders import Terms
from bayes_iohmm.decision.policy.panel import Panel
from bayes_iohmm.decision.policy.problem import Problem
from bayes_iohmm.decision.studies.simulator import operate
from bayes_iohmm.decision.studies.strategies import NEVER, Observers, Strategy
from bayes_iohmm.decision.studies.worlds import Scenario, Worlds, views_of
from bayes_iohmm.model.parameters import Parameters
from bayes_iohmm.runtime.workers import parallel_map

POLICY, RUN_TO_FAILURE, FIXED_AGE = "policy", "run to failure", "fixed age"
THRESHOLD, FORESIGHT = "remaining-life threshold", "perfect foresight"

_TUNING_LIVES = 1000  # simulated, on which a rule's level is chosen
_MOST_TUNING_STEPS = 2_000_000  # so that very long lives take no longer


class Cut(NamedTuple):
    rate: float  # earned in a step
    level: float  # run while the score is at least this


@dataclass(frozen=True)
class Baseline:
    rule: str
    capacity: int
    setting: float | None = None  # the age or mean remaining life, in steps, to order at. None: never.

    def strategy(self, panel: Panel) -> Strategy:
        if self.setting is None:
            return Strategy.blind(self.capacity, foresight=self.rule == FORESIGHT)
        if self.rule == FIXED_AGE:
            return Strategy.blind(self.capacity, age=int(min(self.setting, NEVER)))
        margins = _margins(panel, self.capacity, self.setting)
        alphas = [np.stack([margin, np.zeros_like(margin)], axis=-1) for margin in margins]
        choices = np.array([self.capacity, len(panel.problem.capacities)])
        return Strategy.by_belief(alphas, [choices] * len(alphas), self.capacity)


def _margins(panel: Panel, capacity: int, level: float) -> list[np.ndarray]:
    """Give each chain's share in the mean steps left beyond `level`, as (classes, stages)."""
    weights = np.array([plan.weight + 1e-12 for plan in panel.plans])
    return [
        share * (mean_remaining(problem, model)[capacity] - level)
        for share, (_, problem, model) in zip(weights / weights.sum(), views_of(panel), strict=True)
    ]


def tuned_baselines(
    worlds: Worlds, scenarios: Sequence[Scenario], typical_life: float, seed: int
) -> tuple[Baseline, ...]:
    """Tune each rule at the capacity that suits it best. Running to failure is kept at every capacity."""
    steps = int(min(_TUNING_LIVES * typical_life, _MOST_TUNING_STEPS) / len(scenarios)) + int(
        10 * typical_life
    )
    capacities = range(len(worlds.panel.problem.capacities))
    cuts = parallel_map(partial(_cuts, worlds, scenarios, steps, seed), capacities, "Tuning baselines")
    baselines = [Baseline(RUN_TO_FAILURE, capacity) for capacity in capacities]
    for rule in (FIXED_AGE, THRESHOLD, FORESIGHT):
        capacity = int(np.argmax([cut[rule].rate for cut in cuts]))
        level = cuts[capacity][rule].level
        setting = None if level == -np.inf else 1 - level if rule == FIXED_AGE else level
        baselines.append(Baseline(rule, capacity, setting))
    return tuple(baselines)


def mean_remaining(problem: Problem, model: Parameters) -> np.ndarray:
    """Give the mean steps left in the model's first draw, as (capacities, classes, stages)."""
    moves = problem.moves(model).swapaxes(1, 2)
    lives = np.zeros((len(moves), model.stages + model.max_jump, model.classes))
    for stage in reversed(range(model.stages)):
        here, later = moves[:, stage], lives[:, stage + 1 : stage + 1 + model.max_jump]
        gained = here[..., :-1].sum(axis=-1) + np.einsum("ucj,ujc->uc", here[..., 1:-1], later)
        lives[:, stage] = gained / np.maximum(here[..., 1:].sum(axis=-1), 1e-12)
    return lives[:, : model.stages].transpose(0, 2, 1)


def lowest_so_far(scores: np.ndarray, lives: np.ndarray) -> np.ndarray:
    """Give the running minimum within each life.

    A unit that stops below a level runs while this is above it.
    """
    return pd.Series(scores).groupby(lives).cummin().to_numpy()


def best_cut(
    terms: Terms,
    lows: np.ndarray,
    life: np.ndarray,
    hazards: np.ndarray,
    risks: np.ndarray,
    exits: np.ndarray,
    counts: np.ndarray | float = 1.0,
) -> Cut:
    """Give the best level at which to order, from the rows of lives that ran on undisturbed.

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
    return Cut(float(rates[best]), float(-levels[best]) if best < len(levels) - 1 else -np.inf)


def _cuts(
    worlds: Worlds, scenarios: Sequence[Scenario], steps: int, seed: int, capacity: int
) -> dict[str, Cut]:
    """Find each rule's best level.

    All are tried on the same lives and charged their hazards, so little noise is left.
    """
    problem, by_age = replace(worlds.panel.problem, waiting=capacity), worlds.panel.by_age
    observers, parts = Observers.of(worlds.views).gauging(_margins(worlds.panel, capacity, 0.0)), []
    for number, scenario in enumerate(scenarios):
        log, rng = np.full((steps, 3), np.nan), np.random.default_rng([seed, 0, number])
        operate(worlds(scenario), observers, Strategy.blind(capacity), steps, steps, rng, log)
        if len(repairs := np.flatnonzero(np.isnan(log[:, 0]))):
            log[repairs[-1] :] = np.nan  # the last life is unfinished
        ages, scores, states = log[~np.isnan(log[:, 0])].T
        if by_age and worlds.is_by_age(scenario):
            tables, places = (by_age.hazards, by_age.risks), ages
        else:
            model = worlds.view(scenario)[2]
            tables, places = (problem.moves(model)[capacity, ..., -1].T, problem.order(model).risk.T), states
        parts.append([ages, scores, *(table.take(places.astype(int), mode="clip") for table in tables)])
    ages, scores, hazards, risks = np.hstack(parts)
    life, reward = np.cumsum(ages == 0), problem.rewards[capacity]
    cut = partial(best_cut, problem.terms, life=life, hazards=hazards, risks=risks, exits=np.zeros(len(life)))
    return {
        FIXED_AGE: cut(-ages),
        THRESHOLD: cut(lowest_so_far(scores, life)),
        FORESIGHT: Cut(reward - (reward + problem.preventive) * life[-1] / len(ages), -np.inf),
    }
