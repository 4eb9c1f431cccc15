"""From a fit and costs to a plan, or from a file to either."""

from collections.abc import Callable

from bayes_iohmm.common.container import Saved, load_file
from bayes_iohmm.common.errors import InputError
from bayes_iohmm.common.storage import PathLike
from bayes_iohmm.decision.costs import Costs, as_costs
from bayes_iohmm.decision.findings import saved_findings
from bayes_iohmm.decision.plan import Plan
from bayes_iohmm.decision.policy.candidates import check_criterion, propose_for, scenarios
from bayes_iohmm.decision.studies.baselines import compare_briefly, tuned_baselines
from bayes_iohmm.decision.studies.replay import headline_replay
from bayes_iohmm.prognosis.fitted import Fit, saved_model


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
    >>> fit = bi.fit(bi.simulate_fleet(8).fleet, method="gem", form="pace", states=4, classes=1, weight=1)
    >>> bi.plan(fit, bi.Costs(preventive=6, corrective=60, lead_time=10)).actions
    ('low', 'medium', 'high', 'replace')
    """
    if not isinstance(fit, Fit):
        raise InputError(f"fit is a {type(fit).__name__}. Give what `fit` returns, or `load` a model file.")
    if fit.stack.direct and not fit.stack.weights[0]:
        raise InputError(
            "The direct member has no model of wear, so it cannot be planned for alone. Drop the form."
        )
    check_criterion(criterion)
    if seed < 0:
        raise InputError(f"seed is {seed}. Give 0 or more.")
    given = as_costs(costs, fit.schema.component)
    proposal = propose_for(fit, given, symbols, seed, criterion)
    solution = proposal.named(proposal.chosen)[0].solution
    solved = proposal.solved_with_draws()
    baselines = tuned_baselines(fit.stack, solved, seed)
    judged = [proposal.problems[judge.problem] for judge in scenarios(fit.stack, proposal.problems, "judges")]
    return Plan(
        fit=fit,
        costs=given,
        assumed=costs is None,
        criterion=criterion,
        chosen=proposal.chosen,
        bounds=(solution.lower, solution.upper),
        values=proposal.values({name: proposal.named(name) for name in max(proposal.candidates, key=len)}),
        savings=compare_briefly(fit.stack, solved, baselines, seed),
        solved=solved,
        baselines=baselines,
        replayed=headline_replay(fit, given, symbols, seed),
        judged_by=tuple(fit.stack.chains[problem.chain].member for problem in judged),
        judged_loads=tuple(int(problem.mixes[0].argmax()) for problem in judged),
    )


def load(path: PathLike) -> Fit | Plan:
    """Open a model or a policy that this release or an earlier one saved.

    Parameters
    ----------
    path : path
        A file written by `Fit.save` or `Plan.save`, or by the commands `fit`, `plan` or `run`.

    Returns
    -------
    Fit or Plan
        Whichever the file holds. A plan has its model as `plan.fit`.

    Raises
    ------
    InputError
        If the file is missing, damaged, of another kind, or from a later release.

    Examples
    --------
    >>> fit = bi.fit(bi.simulate_fleet(8).fleet, method="gem", form="pace", states=4, classes=1, weight=1)
    >>> fit.save("model.nc")
    >>> bi.load("model.nc").parameters.stages
    4
    """
    builders: dict[str, Callable[..., Fit | Plan]] = {"model": saved_model, "policy": _saved_plan}
    return load_file(path, builders)


def load_fit(path: PathLike) -> Fit:
    """Open the model in a model file, or the one that a policy file holds."""
    return load_file(path, {"model": saved_model, "policy": saved_model})


def load_plan(path: PathLike) -> Plan:
    """Open a policy file, and refuse any other."""
    return load_file(path, {"policy": _saved_plan})


def _saved_plan(saved: Saved) -> Plan:
    return Plan(**saved_findings(saved))
