"""From a fit and costs to a plan."""

from __future__ import annotations

import pandas as pd

from bayes_iohmm.decision.costs import Costs, as_costs
from bayes_iohmm.decision.plan import Plan
from bayes_iohmm.decision.policy.candidates import Draws, judge, propose, solve_draws, stack_problems
from bayes_iohmm.decision.policy.criteria import check_criterion
from bayes_iohmm.decision.policy.panel import Solved
from bayes_iohmm.decision.policy.policies import Policies, joined
from bayes_iohmm.decision.studies.baselines import tuned_baselines
from bayes_iohmm.decision.studies.comparison import compare
from bayes_iohmm.decision.studies.replay import headline_replay
from bayes_iohmm.errors import InputError
from bayes_iohmm.prognosis.fitted import Fit
from bayes_iohmm.storage import PathLike

_RUNS, _LIVES_IN_A_RUN = 50, 100
_MOST_STEPS = 1_000_000


def plan(
    fit: Fit,
    costs: Costs | PathLike | None = None,
    *,
    criterion: str = "mean",
    symbols: int | None = None,
    seed: int = 0,
) -> Plan:
    """Find the policy for capacity and replacement that does best across the fit's members and draws.

    Parameters
    ----------
    fit : Fit
        What `fit` returns, or `load` reads.
    costs : Costs or path, optional
        Without them, a failure is assumed to cost ten replacements.
    criterion : {"mean", "cvar"}
        The best value on average, or in the worst fifth of the draws.
    symbols : int, optional
        The number of intervals that readings are cut into for solving, by default 32.
        Decisions use the full readings.
    seed : int
        The same seed gives the same plan.

    Returns
    -------
    Plan
        The policy, with its value, its savings and the reasons to doubt it.

    Examples
    --------
    >>> plan = bi.plan(fit, bi.Costs(preventive=6, corrective=60, lead_time=10))
    >>> plan.decide("in_service.csv")
    """
    if not isinstance(fit, Fit):
        raise InputError(f"fit is a {type(fit).__name__}. Give what `fit` returns, or `load` a model file.")
    check_criterion(criterion)
    if seed < 0:
        raise InputError(f"seed is {seed}. Give 0 or more.")
    given, solved, searches = as_costs(costs), [], []
    for (weight, chain), problem in zip(
        fit.weighted_chains, stack_problems(fit, given, symbols, seed), strict=True
    ):
        candidates, chosen = propose(chain, problem, criterion, seed, weight)
        parts, best = Draws.of(chain, weight), candidates[chosen]
        draws = chain.parameters.take(parts.solved)
        own = solve_draws(problem, draws, best, seed)
        policies = [solution.policy for solution in (*own, best.solution)]
        solved.append(Solved(problem, Policies.of(problem, joined(draws, best.model), policies)))
        searches.append((candidates, chosen, parts, pd.Series([one.lower for one in own], parts.solved)))

    # The evidence needs one model that generates readings, and so comes from the heaviest chain.
    (problem, deciding), (candidates, chosen, parts, own_values) = solved[0], searches[0]
    model, solution = candidates[chosen]
    choosers, judges = fit.parameters.take(parts.choosers), fit.parameters.take(parts.judges)
    baselines = tuned_baselines(problem, model, choosers, fit.typical_life, seed)
    steps = int(min(_LIVES_IN_A_RUN * fit.typical_life, _MOST_STEPS))
    savings = compare(
        problem,
        deciding.take([-1]),
        baselines,
        judges,
        step=fit.schema.step,
        runs=_RUNS,
        steps=steps,
        seed=seed,
    )
    return Plan(
        fit=fit,
        costs=given,
        assumed=costs is None,
        criterion=criterion,
        chosen=chosen,
        bounds=(solution.lower, solution.upper),
        values=judge(problem, fit.parameters, candidates, own_values.loc[parts.judges]),
        savings=savings,
        problem=problem,
        policies=deciding,
        baselines=baselines,
        others=tuple(solved[1:]),
        replayed=headline_replay(fit, given, symbols, seed),
    )
