"""How far the policy and its value depend on the model's size, its parameters, the costs and the priors."""

import operator
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import asdict, dataclass, fields, replace
from functools import cached_property, partial
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from bayes_iohmm.common.errors import InputError
from bayes_iohmm.common.storage import PathLike
from bayes_iohmm.data.fleet import Fleet
from bayes_iohmm.data.present import as_of
from bayes_iohmm.data.reader import Histories, as_fleet
from bayes_iohmm.decision.costs import Costs, as_costs
from bayes_iohmm.decision.policy.advice import Adviser
from bayes_iohmm.decision.policy.candidates import Proposal, leading_chains, propose, propose_for
from bayes_iohmm.decision.policy.stack_policy import StackPolicy
from bayes_iohmm.decision.studies.baselines import compare_briefly
from bayes_iohmm.inference.classical_hmm import ClassicalHMM, freed
from bayes_iohmm.inference.forms import FREE_STEPS
from bayes_iohmm.inference.priors import Priors
from bayes_iohmm.inference.settings import MAX_STATES, Settings
from bayes_iohmm.model.parameters import Parameters
from bayes_iohmm.prognosis.answers import ask_at, chosen_rows
from bayes_iohmm.prognosis.fitted import Fit
from bayes_iohmm.prognosis.fitting import fit as fit_model
from bayes_iohmm.prognosis.fitting import fit_silently, training_fleet
from bayes_iohmm.prognosis.forecast import Forecaster
from bayes_iohmm.prognosis.members.chain import Chain
from bayes_iohmm.prognosis.stack import Stack
from bayes_iohmm.runtime.workers import parallel_map

Figures = dict[str, Any]
Change = Callable[[], list[Figures]]

_STUDIES = ("states", "perturbation", "constraint", "costs", "discount", "priors")
_STATES = (4, 5, 6, 7, 8)
_CONSTRAINT_STATES = (5, 6, 7)
_PARTS = ("transitions", "emissions")
_PERTURBATIONS = (0.1, 0.2, 0.4)
_REPEATS = 5
_COST_RATIOS = (2, 5, 10, 20, 50, 100)
_LIFETIMES_AHEAD = (0.05, 0.2, 1, 5, 25)
_PRIOR_FACTORS = (0.25, 4)
_COLUMNS = (
    *("study", "setting", "level", "value", "regret", "rate", "rate_se", "pm_ratio", "failure_share"),
    *("stay", "forward", "backward", "log_likelihood", "reverse_steps"),
    *("unit", "rul_median", "rul_change", "action", "changed"),
)


def sensitivity(
    data: Histories,
    costs: Costs | PathLike | None = None,
    *,
    studies: str | Sequence[str] | None = None,
    current: Histories | None = None,
    method: str = "gem",
    seed: int = 0,
    **fitting: Any,
) -> pd.DataFrame:
    """Fit and plan, then change one thing at a time and plan again.

    The members, their weights and their settings are those of the first fit.

    Parameters
    ----------
    data : Fleet, DataFrame or path
        The histories.
    costs : Costs or path, optional
        As for `plan`.
    studies : str or sequence of str, optional
        Some of states, perturbation, constraint, costs, discount and priors. By default, all.
    current : Fleet, DataFrame or path, optional
        The units for which the study of priors answers. By default, those in `data` that still run or, if
        none does, each at the middle of its last life.
    method : {"gem", "nuts"}
        How each model is fitted. There are many fits, so the default is the quick point estimate.
    seed : int
        The same seed gives the same table.
    **fitting
        The options of `fit`.

    Returns
    -------
    pandas.DataFrame
        A row is one `level` of one `setting`. `value` is the new policy's discounted return from a new unit,
        and `regret` what keeping the first policy would lose. `rate`, `pm_ratio` and `failure_share` are
        simulated. `regret` can fall just below 0. `stay`, `forward` and `backward` are the probabilities
        of a step, averaged over actions and stages, with failing as forward. A perturbation's row is the mean
        of five tries. Rows without a policy are of one plain chain, and give its `log_likelihood` and the
        `reverse_steps` in a life. In the study of priors, further rows have each `unit`, its `rul_median`,
        the `rul_change` from the first fit's, its `action`, and the earlier one if that has `changed`.

    Examples
    --------
    >>> options = {"form": "pace", "states": 4, "classes": 1, "weight": 1}
    >>> table = bi.sensitivity(bi.simulate_fleet(8).fleet, bi.Costs(6, 60), studies="costs", **options)
    >>> table["level"].tolist()
    [nan, 2.0, 5.0, 10.0, 20.0, 50.0, 100.0]
    """
    names = list(_STUDIES if studies is None else [studies] if isinstance(studies, str) else studies)
    for name in set(names) - set(_STUDIES):
        raise InputError(f"There is no study {name!r}. Choose from: {', '.join(_STUDIES)}.")
    fleet = training_fleet(data)
    given = as_costs(costs, fleet.schema.component)
    given.rewards(fleet.schema)
    fit = fit_model(fleet, method=method, seed=seed, **fitting)
    proposal = propose_for(fit, given, None, seed)
    base = _Base(fleet, fit, given, proposal, fitting, seed, _units(fit, fleet, current))

    trials = [(name, *trial) for name in dict.fromkeys(names) for trial in _changes(base, name)]
    trials.insert(0, ("base", "", np.nan, partial(_replanned, base)))
    results = parallel_map(operator.call, [trial for *_, trial in trials], "Trying changes")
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
    proposal: Proposal
    options: dict[str, Any]
    seed: int
    units: Fleet

    @cached_property
    def answers(self) -> pd.DataFrame:
        return _answers(self.proposal, self.units)

    def refitted(self, chain: Chain, method: str, **changes: Any) -> Fit:
        """Fit one chain alone, with its own settings but for the changes."""
        settings = {field.name: getattr(chain.gem.settings, field.name) for field in fields(Settings)}
        options = self.options | settings | changes
        return fit_silently(self.fleet, method=method, seed=self.seed, strict=False, **options)

    def restacked(self, prior: str | None = None, /, **changes: Any) -> Stack:
        """Fit every member's chain again, or only those that have this prior, and keep the weights."""

        def again(chain: Chain) -> Chain:
            if prior and prior not in chain.gem.iohmm.prior_names:
                return chain
            return replace(self.refitted(chain, self.fit.method, **changes).stack.heaviest, name=chain.name)

        return self.fit.stack.relearned(again)


def _changes(base: _Base, study: str) -> Iterator[tuple[str, float, Change]]:
    """Each setting and level of a study, and the task that gives its rows."""
    if study == "states":
        for states in _STATES:
            yield "states", states, partial(_resized, base, states)
    elif study == "perturbation":
        for part, size in product(_PARTS, _PERTURBATIONS):
            yield part, size, partial(_perturbed, base, part, size)
        for states in _CONSTRAINT_STATES:
            yield "states, estimated again", states, partial(_estimated_again, base, states)
    elif study == "constraint":
        for states in _CONSTRAINT_STATES:
            yield "states", states, partial(_with_and_without_order, base, states)
    elif study == "costs":
        for ratio in _COST_RATIOS:
            corrective = ratio * base.costs.preventive
            yield "corrective / preventive", ratio, partial(_replanned, base, corrective=corrective)
    elif study == "discount":
        for lifetimes in _LIFETIMES_AHEAD:
            discount = 1 - 1 / max(lifetimes * base.fit.typical_life, 2)
            yield "discount", discount, partial(_replanned, base, discount=discount)
    else:
        yield from _priors(base)


def _priors(base: _Base) -> Iterator[tuple[str, float, Change]]:
    point = base.fit.gem
    priors = base.fit.settings.priors
    names = set().union(*(chain.gem.iohmm.prior_names for _, chain in base.fit.stack.leaders))
    if not (point.evidence.repaired.any() or base.units.repaired.any()):
        names.discard("repair_share")
    if point.settings.preset and base.fit.method == "gem":
        names.clear()
    for name, value in asdict(priors).items():
        for factor in _PRIOR_FACTORS if name in names and value else ():
            # A share is scaled in its odds.
            level = factor * value / (1 + (factor - 1) * value * (name == "repair_share"))
            with suppress(InputError):  # a b10 must stay under the mean life
                yield name, level, partial(_with_priors, base, name, replace(priors, **{name: level}))


def _units(fit: Fit, histories: Fleet, current: Histories | None) -> Fleet:
    fleet = as_of(as_fleet(histories if current is None else current, fit.schema))
    if current is not None or fleet.in_service.any():
        return fleet.take(np.flatnonzero(fleet.in_service if current is None else fleet.latest))
    latest = np.flatnonzero(fleet.latest)
    return fleet.take(latest, (fleet.lengths[latest] + 1) // 2)


def _replanned(base: _Base, **changes: Any) -> list[Figures]:
    problems = [replace(problem, **changes) for problem in base.proposal.problems]
    return [_figures(propose(base.fit.stack, problems, "mean", base.seed), base.proposal)]


def _resized(base: _Base, states: int) -> list[Figures]:
    return [_figures(propose_for(Fit(base.restacked(states=states)), base.costs, None, base.seed), None)]


def _with_priors(base: _Base, name: str, priors: Priors) -> list[Figures]:
    stack = base.restacked(name, priors=priors)
    stack = stack.relearned(lambda chain: chain, lambda _: stack.heaviest.gem.by_age(stack.speeds))
    proposal = propose(stack, base.proposal.problems, "mean", base.seed)
    new = _answers(proposal, base.units)
    old = base.answers
    new["rul_change"] = new["rul_median"] - old["rul_median"]
    new["changed"] = old["action"].where(old["action"] != new["action"], "")
    return [_figures(proposal, base.proposal), *new.to_dict("records")]


def _answers(proposal: Proposal, units: Fleet) -> pd.DataFrame:
    """Each unit's median life and advice at its last row."""
    stack = proposal.stack
    rows = chosen_rows(units, every_row=False)
    policy = StackPolicy(stack, proposal.solved(proposal.chosen))
    advice = ask_at(policy.trackers, units, rows, Adviser(policy), stack.judge)
    medians = Forecaster(stack).answers(units, rows)["rul_median"]
    actions = [one.action for one in advice]
    return pd.DataFrame({"unit": units.units, "rul_median": medians, "action": actions})


def _perturbed(base: _Base, part: str, size: float) -> list[Figures]:
    """The mean figures of planning for a few perturbed stacks."""
    found = []
    for repeat in range(_REPEATS):
        perturb = partial(_perturb_chain, part, size, np.random.default_rng([base.seed, repeat]))
        proposal = propose(base.fit.stack.relearned(perturb), base.proposal.problems, "mean", base.seed)
        found.append(_figures(proposal, base.proposal))
    table = pd.DataFrame(found)
    return [{**table.mean(), "rate_se": table["rate"].sem()}]


def _perturb_chain(part: str, size: float, rng: np.random.Generator, chain: Chain) -> Chain:
    return replace(chain.point, parameters=_perturb(chain.point.parameters, part, size, rng))


def _perturb(model: Parameters, part: str, size: float, rng: np.random.Generator) -> Parameters:
    """Add normal errors of this `size` to the moves' log odds, or to the means in deviations."""
    if part == "transitions":
        odds = model.moves * np.exp(size * rng.standard_normal(model.moves[:, :, :1].shape))
        return replace(model, moves=odds / odds.sum(axis=-1, keepdims=True))
    shifts = np.linalg.cholesky(model.covariances) @ rng.standard_normal((*model.means.shape, 1))
    return replace(model, means=model.means + size * shifts[..., 0])


def _estimated_again(base: _Base, states: int) -> list[Figures]:
    """Perturb a model, and fit it again without the left-to-right order, as the paper does."""
    fit = _plain_fit(base, states)
    rng = np.random.default_rng(base.seed)
    start = fit.parameters
    for part in _PARTS:
        start = _perturb(start, part, max(_PERTURBATIONS), rng)
    return [_described(_freed(start, fit), fit)]


def _with_and_without_order(base: _Base, states: int) -> list[Figures]:
    fit = _plain_fit(base, states)
    chains = {"left to right": ClassicalHMM.of(fit.parameters), "unconstrained": _freed(fit.parameters, fit)}
    return [{"setting": f"states, {name}", **_described(chain, fit)} for name, chain in chains.items()]


def _plain_fit(base: _Base, states: int) -> Fit:
    """Fit a chain that sees the features as a `ClassicalHMM` does, so that their likelihoods compare."""
    plain = {"form": FREE_STEPS, "classes": 1, "max_jump": MAX_STATES, "weight": 1.0, "outliers": 0.0}
    return base.refitted(base.fit.stack.heaviest, "gem", states=states, **plain)


def _freed(start: Parameters, fit: Fit) -> ClassicalHMM:
    return freed(ClassicalHMM.of(start), fit.gem.evidence, diagonal=fit.settings.covariance == "diagonal")


def _described(chain: ClassicalHMM, fit: Fit) -> Figures:
    return {
        "log_likelihood": chain.log_likelihood(fit.gem.evidence),
        "reverse_steps": chain.reverse_steps(fit.gem.evidence),
        **_step_chances(chain.transitions),
    }


def _figures(proposal: Proposal, first: Proposal | None) -> Figures:
    """A policy's row. Its regret is that of keeping the `first` policy, if that has the same states."""
    rivals = {"first": first.named(first.chosen)} if first else {}
    values = proposal.values({"new": proposal.named(proposal.chosen)} | rivals).mean()
    solved = proposal.solved_with_draws()
    run = compare_briefly(proposal.stack, solved, (), proposal.seed).iloc[0]
    leaders = leading_chains(proposal.stack)
    models = {one.problem.chain: one.model for one in solved}
    chances = pd.DataFrame([_step_chances(_by_stage(models[chain])) for chain in leaders])
    return {
        "value": values["new"],
        "regret": values["new"] - values.get("first", np.nan),
        **run[["rate", "rate_se", "pm_ratio"]],
        "failure_share": run["failures"] / ((run["failures"] + run["replacements"]) or np.nan),
        **chances.apply(np.average, weights=list(leaders.values())),
    }


def _by_stage(model: Parameters) -> np.ndarray:
    """The transition matrix of the mean wear class under each action."""
    moves = np.average(model.moves, axis=2, weights=model.initial[0].sum(axis=1), keepdims=True)
    return replace(model, moves=moves).transitions()[:, :-1]


def _step_chances(transitions: np.ndarray) -> Figures:
    """Average the chances of a step over actions and working states. Failing counts as forward."""
    parts = {
        "stay": np.triu(np.tril(transitions)),
        "forward": np.triu(transitions, 1),
        "backward": np.tril(transitions, -1),
    }
    return {name: part.sum(axis=-1).mean() for name, part in parts.items()}
