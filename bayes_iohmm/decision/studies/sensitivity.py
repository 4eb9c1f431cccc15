"""How far the policy and its value depend on the model's size, its parameters, the costs and the priors."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, fields, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from bayes_iohmm.data.fleet import Fleet
from bayes_iohmm.data.reader import Histories
from bayes_iohmm.decision.costs import Costs, as_costs
from bayes_iohmm.decision.policy.candidates import Draws, evaluate, propose, stack_problems
from bayes_iohmm.decision.policy.policies import Policies
from bayes_iohmm.decision.policy.problem import Problem
from bayes_iohmm.decision.studies.comparison import compare
from bayes_iohmm.errors import InputError
from bayes_iohmm.inference.classical_hmm import ClassicalHMM, freed
from bayes_iohmm.inference.priors import Priors
from bayes_iohmm.inference.settings import MAX_STATES
from bayes_iohmm.model.parameters import Parameters
from bayes_iohmm.prognosis.fitted import Fit
from bayes_iohmm.prognosis.fitting import fit as fit_model
from bayes_iohmm.prognosis.fitting import fit_silently, training_fleet
from bayes_iohmm.prognosis.options import given_options, naming_options
from bayes_iohmm.storage import PathLike
from bayes_iohmm.workers import parallel_map
from pomdp_solver import Policy

Figures = dict[str, Any]
Trial = Callable[[], list[Figures]]

_STATES = (4, 5, 6, 7, 8)
_CONSTRAINT_STATES = (5, 6, 7)
_PARTS, _PERTURBATIONS, _REPEATS = ("transitions", "emissions"), (0.1, 0.2, 0.4), 5
_COST_RATIOS = (2, 5, 10, 20, 50, 100)
_LIFETIMES_AHEAD = (0.05, 0.2, 1, 5, 25)
_PRIORS, _PRIOR_FACTORS = ("advance", "early_failures", "wear_spread"), (0.25, 4)
_RUNS, _LIVES_IN_A_RUN = 50, 100
_COLUMNS = (
    *("study", "setting", "level", "value", "regret", "rate", "rate_se", "pm_ratio", "failure_share"),
    *("stay", "forward", "backward", "log_likelihood", "reverse_steps"),
)


@naming_options
def sensitivity(
    data: Histories,
    costs: Costs | PathLike | None = None,
    *,
    studies: str | Sequence[str] | None = None,
    method: str = "gem",
    seed: int = 0,
    form: str | None = None,
    states: int | None = None,
    classes: int | None = None,
    max_jump: int | None = None,
    pooling: bool | None = None,
    mid_life: bool | None = None,
    priors: Priors | None = None,
    preset: str | None = None,
    baseline: bool | None = None,
    project: bool | None = None,
    health: str | None = None,
    normalise: bool | None = None,
    emissions: str | None = None,
    covariance: str | None = None,
    weight: float | None = None,
    outliers: float | None = None,
    draws: int | None = None,
    tune: int | None = None,
    chains: int | None = None,
    target_accept: float | None = None,
) -> pd.DataFrame:
    """Fit and plan, then change one thing at a time and plan again. It studies the fit's heaviest chain.

    What cross-validation chooses for the first fit is kept for the others.

    Parameters
    ----------
    data : Fleet, DataFrame or path
        The histories.
    costs : Costs or path, optional
        As for `plan`.
    studies : str or sequence of str, optional
        Some of states, perturbation, constraint, costs, discount and priors. By default, all.
    method : {"gem", "nuts"}
        How each model is fitted. There are many fits, so the default is the quick point estimate.
    seed : int
        The same seed gives the same table.
    form, states, classes, max_jump, pooling, mid_life, priors, preset : optional
        How units wear, as for `fit`.
    baseline, project, health, normalise, emissions, covariance, weight, outliers : optional
        How readings count, as for `fit`.
    draws, tune, chains, target_accept : optional
        The sampler's options, as for `fit`.

    Returns
    -------
    pandas.DataFrame
        A row is one `level` of one `setting`. `value` is the new policy's discounted return from a new unit,
        and `regret` what keeping the first policy would lose. `rate`, `pm_ratio` and `failure_share` are
        simulated. `stay`, `forward` and `backward` are the mean probabilities of a step. Rows without a
        policy give `log_likelihood`, and `reverse_steps` in a life.

    Examples
    --------
    >>> bi.sensitivity("history.csv", bi.Costs(6, 60), studies=["costs", "discount"])
    """
    options = given_options(locals())
    names = list(_STUDIES if studies is None else [studies] if isinstance(studies, str) else studies)
    for name in set(names) - _STUDIES.keys():
        raise InputError(f"There is no study {name!r}. Choose from: {', '.join(_STUDIES)}.")
    fleet, given = training_fleet(data), as_costs(costs)
    given.rewards(fleet.schema)
    fit = replace(fit_model(fleet, method=method, seed=seed, **options).heaviest, refits=())
    (problem,) = stack_problems(fit, given, None, seed)
    candidates, chosen = propose(fit, problem, "mean", seed)
    settings = {field.name: getattr(fit.settings, field.name) for field in fields(fit.settings)}
    base = _Base(fleet, fit, given, problem, candidates[chosen].solution.policy, options | settings, seed)

    trials = [(name, *trial) for name in dict.fromkeys(names) for trial in _STUDIES[name](base)]
    trials.insert(0, ("base", "", np.nan, partial(_replanned, base, problem)))
    results = parallel_map(_run, [trial for *_, trial in trials], "Trying changes")
    rows = [
        {"study": study, "setting": setting, "level": level, **figures}
        for (study, setting, level, _), found in zip(trials, results, strict=True)
        for figures in found
    ]
    return pd.DataFrame(rows, columns=list(_COLUMNS))


@dataclass(frozen=True, eq=False)
class _Base:
    fleet: Fleet
    fit: Fit
    costs: Costs
    problem: Problem
    policy: Policy
    options: dict[str, Any]
    seed: int

    def refitted(self, method: str | None = None, **changes: Any) -> Fit:
        return fit_silently(
            self.fleet, method=method or self.fit.method, seed=self.seed, **self.options | changes
        )


def _states(base: _Base) -> Iterator[tuple[str, float, Trial]]:
    for states in _STATES:
        yield "states", states, partial(_resized, base, states)


def _perturbation(base: _Base) -> Iterator[tuple[str, float, Trial]]:
    for part in _PARTS:
        for size in _PERTURBATIONS:
            yield part, size, partial(_perturbed, base, part, size)
    for states in _CONSTRAINT_STATES:
        yield "states, estimated again", states, partial(_estimated_again, base, states)


def _constraint(base: _Base) -> Iterator[tuple[str, float, Trial]]:
    for states in _CONSTRAINT_STATES:
        yield "states", states, partial(_with_and_without_order, base, states)


def _costs(base: _Base) -> Iterator[tuple[str, float, Trial]]:
    for ratio in _COST_RATIOS:
        problem = replace(base.problem, corrective=ratio * base.problem.preventive)
        yield "corrective / preventive", ratio, partial(_replanned, base, problem)


def _discount(base: _Base) -> Iterator[tuple[str, float, Trial]]:
    for lifetimes in _LIFETIMES_AHEAD:
        discount = 1 - 1 / max(lifetimes * base.fit.typical_life, 2)
        yield "discount", discount, partial(_replanned, base, replace(base.problem, discount=discount))


def _priors(base: _Base) -> Iterator[tuple[str, float, Trial]]:
    settings = base.fit.settings
    unused = {"wear_spread": base.fit.parameters.classes == 1, "advance": settings.form in ("pace", "limit")}
    for name in _PRIORS:
        for factor in () if unused.get(name) else _PRIOR_FACTORS:
            level = factor * getattr(settings.priors, name)
            yield name, level, partial(_with_prior, base, name, level)


_STUDIES = {
    "states": _states,
    "perturbation": _perturbation,
    "constraint": _constraint,
    "costs": _costs,
    "discount": _discount,
    "priors": _priors,
}


def _run(trial: Trial) -> list[Figures]:
    return trial()


def _replanned(base: _Base, problem: Problem) -> list[Figures]:
    return [_planned(base.fit, problem, base.seed, base.policy)]


def _resized(base: _Base, states: int) -> list[Figures]:
    fit = base.refitted(states=states)
    return [_planned(fit, stack_problems(fit, base.costs, None, base.seed)[0], base.seed, None)]


def _with_prior(base: _Base, name: str, level: float) -> list[Figures]:
    fit = base.refitted(priors=replace(base.fit.settings.priors, **{name: level}))
    return [_planned(fit, base.problem, base.seed, base.policy)]


def _perturbed(base: _Base, part: str, size: float) -> list[Figures]:
    """The mean figures of planning for a few shaken models."""
    point, found = base.fit.point, []
    for repeat in range(_REPEATS):
        changed = _shaken(point.parameters, part, size, np.random.default_rng([base.seed, repeat]))
        found.append(_planned(replace(point, parameters=changed), base.problem, base.seed, base.policy))
    table = pd.DataFrame(found)
    return [{**table.mean(), "rate_se": table["rate"].sem()}]


def _shaken(model: Parameters, part: str, size: float, rng: np.random.Generator) -> Parameters:
    """The model with normal errors of this `size`: in a move's log odds, or in a reading's deviations."""
    if part == "transitions":
        odds = model.moves * np.exp(size * rng.standard_normal(model.moves[:, :, :1].shape))
        return replace(model, moves=odds / odds.sum(axis=-1, keepdims=True))
    shifts = np.linalg.cholesky(model.covariances) @ rng.standard_normal((*model.means.shape, 1))
    return replace(model, means=model.means + size * shifts[..., 0])


def _estimated_again(base: _Base, states: int) -> list[Figures]:
    """Shake a model, and fit it again without the left-to-right order, as the paper does."""
    fit, rng = _plain_fit(base, states), np.random.default_rng(base.seed)
    start = fit.parameters
    for part in _PARTS:
        start = _shaken(start, part, max(_PERTURBATIONS), rng)
    return [_described(_freed(start, fit), fit)]


def _with_and_without_order(base: _Base, states: int) -> list[Figures]:
    fit = _plain_fit(base, states)
    chains = {"left to right": ClassicalHMM.of(fit.parameters), "unconstrained": _freed(fit.parameters, fit)}
    return [{"setting": f"states, {name}", **_described(chain, fit)} for name, chain in chains.items()]


def _plain_fit(base: _Base, states: int) -> Fit:
    """A chain that sees the features just as a `ClassicalHMM` does, so that their likelihoods compare."""
    return base.refitted(
        "gem", form="steps", states=states, classes=1, max_jump=MAX_STATES, weight=1.0, outliers=0.0
    )


def _freed(start: Parameters, fit: Fit) -> ClassicalHMM:
    return freed(ClassicalHMM.of(start), fit.gem.evidence, diagonal=fit.settings.covariance == "diagonal")


def _described(chain: ClassicalHMM, fit: Fit) -> Figures:
    return {
        "log_likelihood": chain.log_likelihood(fit.gem.evidence),
        "reverse_steps": chain.reverse_steps(fit.gem.evidence),
        **_step_chances(chain.transitions),
    }


def _planned(fit: Fit, problem: Problem, seed: int, rival: Policy | None) -> Figures:
    candidates, chosen = propose(fit, problem, "mean", seed)
    model, solution = candidates[chosen]
    judges = fit.parameters.take(Draws.of(fit).judges)
    values = evaluate(problem, [solution.policy, *filter(None, [rival])], judges).mean(axis=0)
    steps, policy = int(_LIVES_IN_A_RUN * fit.typical_life), Policies.of(problem, model, [solution.policy])
    run = compare(problem, policy, (), judges, step=fit.schema.step, runs=_RUNS, steps=steps, seed=seed).iloc[
        0
    ]
    return {
        "value": values[0],
        "regret": values[0] - values[1] if rival else np.nan,
        **run[["rate", "rate_se", "pm_ratio"]],
        "failure_share": run["failures"] / ((run["failures"] + run["replacements"]) or np.nan),
        **_step_chances(_by_stage(model)),
    }


def _by_stage(model: Parameters) -> np.ndarray:
    """`[action, from, to]` of the mean wear class."""
    moves = np.average(model.moves, axis=2, weights=model.initial[0].sum(axis=1), keepdims=True)
    return replace(model, moves=moves).transitions()[:, :-1]


def _step_chances(transitions: np.ndarray) -> Figures:
    """Means over actions and working states. Failing counts as forward."""
    parts = np.triu(np.tril(transitions)), np.triu(transitions, 1), np.tril(transitions, -1)
    return {
        name: part.sum(axis=-1).mean()
        for name, part in zip(("stay", "forward", "backward"), parts, strict=True)
    }
