"""From a fit and costs to a plan."""

from __future__ import annotations

from bayes_iohmm.decision.costs import Costs, as_costs
from bayes_iohmm.decision.plan import Plan
from bayes_iohmm.decision.policy.candidates import halves, judge, propose
from bayes_iohmm.decision.policy.criteria import check_criterion
from bayes_iohmm.decision.policy.policies import Policies, joined
from bayes_iohmm.decision.policy.problem import Problem
from bayes_iohmm.decision.studies.baselines import tuned_baselines
from bayes_iohmm.decision.studies.comparison import compare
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
    """Find the policy for capacity and replacement that does best across the fit's draws.

    costs: or the path of a cost file. Without them, a failure is assumed to cost ten replacements.
    criterion: "mean" for the best value on average, or "cvar" for the best in the worst fifth of the draws.
    symbols: how many the readings are cut into for solving. Decisions use the full readings.
    """
    if not isinstance(fit, Fit):
        raise InputError(f"fit is a {type(fit).__name__}. Give what `fit` returns, or `load` a model file.")
    check_criterion(criterion)
    if seed < 0:
        raise InputError(f"seed is {seed}. Give 0 or more.")
    given = as_costs(costs)
    problem, draws = Problem.of(fit, given, symbols), fit.parameters

    candidates, chosen = propose(fit, problem, criterion, seed)
    model, solution = candidates[chosen]
    own, values = judge(draws, problem, candidates, chosen, seed)
    policies = Policies.of(joined(draws, model), [*own, solution.policy])

    baselines = tuned_baselines(problem, model, draws.take(halves(draws)[0]), fit.typical_life, seed)
    steps = int(min(_LIVES_IN_A_RUN * fit.typical_life, _MOST_STEPS))
    judges = draws.take(values.index)
    savings = compare(
        problem,
        policies.take([-1]),
        baselines,
        judges,
        step=fit.schema.step,
        runs=_RUNS,
        steps=steps,
        seed=seed,
    )
    bounds = (solution.lower, solution.upper)
    return Plan(
        fit, given, costs is None, criterion, chosen, bounds, values, savings, problem, policies, baselines
    )
