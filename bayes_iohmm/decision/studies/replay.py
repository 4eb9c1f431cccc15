"""Walking real histories row by row, to see what a policy and the baselines would have cost."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from bayes_iohmm.data.fleet import Fleet
from bayes_iohmm.data.reader import as_fleet
from bayes_iohmm.decision.costs import Costs, as_costs
from bayes_iohmm.decision.policy.advice import best_choices
from bayes_iohmm.decision.policy.beliefs import answers, check_rule
from bayes_iohmm.decision.policy.candidates import Candidate, propose, quick_candidate, stack_problems
from bayes_iohmm.decision.policy.criteria import check_criterion
from bayes_iohmm.decision.policy.orders import Terms
from bayes_iohmm.decision.policy.panel import ChainPlan, Panel, Solved, chains_of
from bayes_iohmm.decision.policy.policies import Policies, joined
from bayes_iohmm.decision.policy.problem import Problem
from bayes_iohmm.decision.studies.baselines import (
    FIXED_AGE,
    FORESIGHT,
    POLICY,
    RUN_TO_FAILURE,
    THRESHOLD,
    mean_remaining,
)
from bayes_iohmm.decision.studies.hindsight import Lives, by_age, by_threshold, first_rows, outcomes
from bayes_iohmm.errors import InputError
from bayes_iohmm.prognosis.fitted import Fit
from bayes_iohmm.prognosis.walk import Moment
from bayes_iohmm.spacing import evenly_spaced
from bayes_iohmm.storage import PathLike
from bayes_iohmm.workers import parallel_map

CAVEAT = (
    "Replay can judge when to replace, but not a change of capacity: each unit ran as it did. "
    "A life that was not seen to fail counts as time served."
)
GEM_POLICY = "GEM policy"

Search = Callable[[Fit, Problem, float], list[Candidate]]  # for a chain of this weight; the last decides

_ENOUGH_FAILURES = 10  # for a saving that may head the report
_MOST_ROWS = 60_000  # replayed for it


def replay(
    folds: Iterable[tuple[Fit, Fleet]],
    costs: Costs | PathLike | None = None,
    *,
    criterion: str = "mean",
    rule: str = "readings",
    symbols: int | None = None,
    seed: int = 0,
) -> pd.DataFrame:
    """Plan from each fit, and order a replacement for each held-out unit at the first row where told to.

    Parameters
    ----------
    folds : iterable of (Fit, Fleet)
        Each fit with lives that it has not seen, such as `Evaluation.folds`.
    costs, criterion, symbols, seed
        As for `plan`.
    rule : str
        As for `Plan.decide`.

    Returns
    -------
    pandas.DataFrame
        A row has a `strategy`, the `lives` replayed and the `failures` among them, the `cost_rate` in one
        unit of time, its `excess` over perfect foresight as a share, the mean `unused_life`, the planned
        `replacements`, and the `saved_share` of its cost that the policy saves. Columns that end in `_se`
        are standard errors. `attrs["caveat"]` says what replay cannot show.

    Examples
    --------
    >>> bi.replay([(fit, held_out)], bi.Costs(1, 10))
    """
    check_criterion(criterion)
    check_rule(rule)
    costs = as_costs(costs)
    folds = [(fit, as_fleet(fleet, fit.schema)) for fit, fleet in folds]
    if sum(fleet.failed.sum() for _, fleet in folds) < 2:
        raise InputError(
            "Replay needs two or more held-out lives that ended in failure. Give more histories."
        )
    return _replay(folds, costs, partial(_gem_and_chosen, criterion, seed), rule, symbols, seed)


def _replay(
    folds: Sequence[tuple[Fit, Fleet]],
    costs: Costs,
    search: Search,
    rule: str,
    symbols: int | None,
    seed: int,
) -> pd.DataFrame:
    walk = partial(_walk, costs, search, rule, symbols, seed)
    rows = pd.concat(parallel_map(walk, folds, "Replaying histories"), ignore_index=True)
    lives, schema = Lives.of([fleet for _, fleet in folds]), folds[0][0].schema
    terms = Terms(0.0, costs.preventive, costs.corrective, 1.0, costs.lead_steps(schema))

    policies = [POLICY, GEM_POLICY] if any(fit.parameters.draws > 1 for fit, _ in folds) else [POLICY]
    orders = {name: first_rows(lives, rows[name].to_numpy() > 0) for name in policies}
    orders[RUN_TO_FAILURE] = lives.lengths
    orders[FIXED_AGE] = by_age(terms, lives)
    orders[THRESHOLD] = by_threshold(terms, lives, *rows[["remaining", "hazard", "risk"]].to_numpy().T)
    orders[FORESIGHT] = np.where(lives.failed, np.maximum(lives.lengths - 1 - terms.lead, 0), lives.lengths)
    table = outcomes(terms, lives, orders, schema.step)
    table.attrs["caveat"] = CAVEAT
    return table


def headline_replay(
    folds: Sequence[tuple[Fit, Fleet]], costs: Costs, symbols: int | None, seed: int
) -> pd.DataFrame | None:
    """A quick `replay`, with short searches and a limit on the rows. None if too few of the lives failed."""
    share = _MOST_ROWS / max(sum(len(fleet.actions) for _, fleet in folds), 1)
    kept = [
        (fit, fleet.take(evenly_spaced(len(fleet), max(int(share * len(fleet)), 10)))) for fit, fleet in folds
    ]
    if sum(fleet.failed.sum() for _, fleet in kept) < _ENOUGH_FAILURES:
        return None
    return _replay(kept, costs, partial(_quickly, seed), "readings", symbols, seed)


def _gem_and_chosen(
    criterion: str, seed: int, chain: Fit, problem: Problem, weight: float
) -> list[Candidate]:
    candidates, chosen = propose(chain, problem, criterion, seed, weight)
    return [candidates[name] for name in dict.fromkeys(["gem", chosen])]


def _quickly(seed: int, chain: Fit, problem: Problem, weight: float) -> list[Candidate]:
    return [quick_candidate(chain, problem, seed)]


def _walk(
    costs: Costs, search: Search, rule: str, symbols: int | None, seed: int, fold: tuple[Fit, Fleet]
) -> pd.DataFrame:
    """At each row: whether each policy would replace, and what the chains expect of the unit."""
    fit, fleet = fold
    # A policy that counted on slowing down would be blamed for a history that did not.
    as_it_ran = replace(fit, schema=replace(fit.schema, controllable=False))
    solved = []
    for (weight, chain), problem in zip(
        chains_of(fit), stack_problems(as_it_ran, costs, symbols, seed), strict=True
    ):
        models, solutions = zip(*search(chain, problem, weight), strict=True)
        solved.append(
            Solved(problem, Policies.of(problem, joined(*models), [one.policy for one in solutions]))
        )
    panel = Panel.of(fit, solved)
    total = sum(plan.weight for plan in panel.plans)
    tables = [
        _expectations(plan) * (plan.weight / total if total > 0 else 1 / len(solved)) for plan in panel.plans
    ]
    recorded = np.flatnonzero(fleet.recorded)
    table = np.tile([0, 0, np.inf, 0, 0], (len(fleet.actions), 1))  # nothing is decided in a gap
    table[recorded] = answers(panel.plans, rule, fleet, recorded, partial(_at_row, panel, tables))
    return pd.DataFrame(table, columns=[GEM_POLICY, POLICY, "remaining", "hazard", "risk"])


def _expectations(plan: ChainPlan) -> np.ndarray:
    """`[3, state]`: the mean remaining life, and the chances of failing in a step and in the lead time."""
    problem, model = plan.problem, plan.policies.models.take([-1])
    tables = mean_remaining(problem, model)[0], problem.moves(model)[0, ..., -1], problem.order(model).risk
    return np.reshape(tables, (3, -1))


def _at_row(panel: Panel, tables: Sequence[np.ndarray], moment: Moment) -> tuple[float, ...]:
    chosen, expected = best_choices(panel.values(moment)), np.zeros(3)
    for plan, table, belief in zip(panel.plans, tables, moment.beliefs, strict=True):
        expected += table @ belief[..., len(plan.policies) - 1].ravel()
    return chosen[0], chosen[-1], *expected
