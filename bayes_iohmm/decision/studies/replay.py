"""Walking real histories row by row, to see what a policy and the baselines would have cost."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from bayes_iohmm.data.fleet import Fleet
from bayes_iohmm.data.reader import as_fleet
from bayes_iohmm.decision.costs import Costs, as_costs
from bayes_iohmm.decision.policy.beliefs import answers, check_rule
from bayes_iohmm.decision.policy.candidates import propose
from bayes_iohmm.decision.policy.criteria import check_criterion
from bayes_iohmm.decision.policy.policies import Policies, joined
from bayes_iohmm.decision.policy.problem import Problem
from bayes_iohmm.decision.studies.baselines import (
    FIXED_AGE,
    FORESIGHT,
    POLICY,
    RUN_TO_FAILURE,
    THRESHOLD,
    best_cut,
    lowest_so_far,
    mean_remaining,
)
from bayes_iohmm.errors import InputError
from bayes_iohmm.prognosis.fitted import Fit
from bayes_iohmm.prognosis.walk import Moment
from bayes_iohmm.storage import PathLike
from bayes_iohmm.workers import parallel_map

CAVEAT = (
    "Replay can judge when to replace, but not a change of capacity: each unit ran as it did. "
    "Only lives that ended in failure are replayed."
)
GEM_POLICY = "GEM policy"

_TUNING_GROUPS = 10


def replay(
    folds: Iterable[tuple[Fit, Fleet]],
    costs: Costs | PathLike | None = None,
    *,
    criterion: str = "mean",
    rule: str = "readings",
    seed: int = 0,
) -> pd.DataFrame:
    """Plan from each fit, and replace each unit of its held-out fleet at the first row where told to.

    A row has a `strategy`, the `lives` replayed and the `failures` among them, the `cost_rate` in one unit of
    time with its standard error, its `excess` over perfect foresight as a share, and the mean `unused_life`.
    The age and the threshold are tuned on other lives than those they are tried on. `attrs["caveat"]` says
    what replay cannot show. The options are those of `plan` and `Plan.decide`.
    """
    check_criterion(criterion)
    check_rule(rule)
    costs = as_costs(costs)
    whole = [(fit, as_fleet(fleet, fit.schema)) for fit, fleet in folds]
    ended = [(fit, fleet.take(np.flatnonzero(fleet.failed))) for fit, fleet in whole if fleet.failed.any()]
    if sum(len(fleet) for _, fleet in ended) < 2:
        raise InputError(
            "Replay needs two or more held-out lives that ended in failure. Give more histories."
        )
    walked = parallel_map(partial(_walk, costs, criterion, rule, seed), ended, "Replaying histories")
    rows = pd.concat(walked, ignore_index=True)
    ages = rows["age"].to_numpy()
    life = np.cumsum(ages == 0) - 1
    last = np.append(ages[1:] == 0, True)

    policies = [POLICY, GEM_POLICY] if any(fit.parameters.draws > 1 for fit, _ in ended) else [POLICY]
    runs_on = {name: lowest_so_far(rows[name].to_numpy(), life) > 0 for name in policies}
    runs_on[RUN_TO_FAILURE] = np.ones(len(rows), dtype=bool)
    runs_on[FIXED_AGE] = _cross_tuned(costs, -ages, life, last)
    runs_on[THRESHOLD] = _cross_tuned(costs, lowest_so_far(rows["remaining"].to_numpy(), life), life, last)
    runs_on[FORESIGHT] = ~last
    step = ended[0][0].schema.step
    table = pd.DataFrame(
        [{"strategy": name, **_outcome(costs, on, life, step)} for name, on in runs_on.items()]
    )
    table.insert(5, "excess", table["cost_rate"] / (table["cost_rate"].iloc[-1] or np.nan) - 1)
    table.attrs["caveat"] = CAVEAT
    return table


def _walk(costs: Costs, criterion: str, rule: str, seed: int, fold: tuple[Fit, Fleet]) -> pd.DataFrame:
    """At each row: the age, whether each policy would run on, and the mean remaining life."""
    fit, fleet = fold
    # A policy that counted on slowing down would be blamed for a history that did not.
    problem = Problem.of(replace(fit, schema=replace(fit.schema, controllable=False)), costs)
    candidates, chosen = propose(fit, problem, criterion, seed)
    best, gem = candidates[chosen], candidates["gem"]
    policies = Policies.of(joined(best.model, gem.model), [best.solution.policy, gem.solution.policy])
    question = partial(_at_row, policies, mean_remaining(problem, best.model)[0])
    recorded = np.flatnonzero(fleet.recorded)
    table = np.full((len(fleet.actions), 3), np.inf)  # nothing is decided in a gap
    table[recorded] = answers(fit, policies.models, problem.symbols, rule, fleet, recorded, question)
    return pd.DataFrame(table, columns=[POLICY, GEM_POLICY, "remaining"]).assign(age=fleet.ages)


def _at_row(policies: Policies, lives: np.ndarray, moment: Moment) -> tuple[float, ...]:
    return *(policies.choose(moment.beliefs[0]) == 0), float((moment.beliefs[0][..., 0] * lives).sum())


def _cross_tuned(costs: Costs, lows: np.ndarray, life: np.ndarray, last: np.ndarray) -> np.ndarray:
    """The rows at which a unit runs on, under the level that is best for the other lives."""
    runs_on, group = np.empty(len(lows), dtype=bool), life % _TUNING_GROUPS
    for own in (group == number for number in np.unique(group)):
        cut = best_cut(costs.preventive, costs.corrective, 0.0, lows[~own], last[~own], last[~own].sum())
        runs_on[own] = lows[own] >= cut.level
    return runs_on


def _outcome(costs: Costs, runs_on: np.ndarray, life: np.ndarray, step: float) -> dict[str, float]:
    lengths, passed = np.bincount(life), np.bincount(life, runs_on)
    failed = passed == lengths
    served = np.minimum(passed + 1, lengths) * step
    paid = np.where(failed, costs.corrective, costs.preventive)
    rate = paid.sum() / served.sum()
    return {
        "lives": len(lengths),
        "failures": int(failed.sum()),
        "cost_rate": rate,
        "cost_rate_se": (paid - rate * served).std(ddof=1) / np.sqrt(len(paid)) / served.mean(),
        "unused_life": (lengths * step - served).mean(),
    }
