"""From a fleet to a fit: screen the sensors, weigh the forms of chain, run GEM, and sample the posterior."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Sequence
from dataclasses import fields, replace
from functools import partial
from typing import Any

import numpy as np

from bayes_iohmm.data.fleet import Fleet
from bayes_iohmm.data.partitioned import PartitionedFleet
from bayes_iohmm.data.reader import Histories, read_fleet
from bayes_iohmm.errors import FitWarning, InputError
from bayes_iohmm.features.screening import screened
from bayes_iohmm.first_run import compile_ahead
from bayes_iohmm.inference.estimate import PointFit
from bayes_iohmm.inference.forms import candidate_chains
from bayes_iohmm.inference.posterior.versions import import_arviz
from bayes_iohmm.inference.priors import Priors
from bayes_iohmm.inference.settings import Sampling, Settings
from bayes_iohmm.inference.stacking import stack
from bayes_iohmm.inference.validation import CrossValidation
from bayes_iohmm.model.lifetime import AgeOnly
from bayes_iohmm.prognosis.fitted import AGE_ALONE, Fit, Member
from bayes_iohmm.prognosis.options import given_options, naming_options
from bayes_iohmm.prognosis.partitioned import fit_partitioned
from bayes_iohmm.progress import note
from bayes_iohmm.workers import one_blas_thread

_FAILURES_WITH_REFITS = 15  # at most: with so few, a posterior also doubts the health index


@naming_options
def fit(
    data: Histories,
    *,
    method: str = "nuts",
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
) -> Fit:
    """Learn how a fleet's machines wear.

    By default it tries several forms of chain on held-out units, and gives a weighted set of the best. An
    option that is left out is chosen for each chain. `form`, `states` or `preset` gives one chain alone.

    Parameters
    ----------
    data : Fleet, DataFrame or path
        The histories. A table is read as by `read_fleet` without options.
    method : {"nuts", "gem"}
        The posterior by the No-U-Turn Sampler, or only its mode by generalised EM, which is faster.
    seed : int
        The same seed gives the same fit, on any number of cores.
    form : {"pace", "warning", "limit", "steps"}, optional
        A steady pace through equal shares of a life; warning signs, with skips towards failure; a pace
        towards the fleet's `fails_at` limit; or free steps, with a row of chances for each stage.
    states : int, optional
        Working stages, up to 256. Failure is one more state. Without `form`, the steps are free.
    classes : int, optional
        Hidden wear classes, up to 16: fixed speeds, of which each unit has one. 1 turns them off.
    max_jump : int, optional
        The most stages that one step can advance. `states` or more lifts the limit.
    pooling : bool, optional
        Let the actions borrow strength from each other. On by default.
    mid_life : bool, optional
        Units of unknown age may be first seen at any stage. It excludes `baseline`.
    priors : Priors, optional
        GEM uses them as penalties, and NUTS as they are.
    preset : {"paper"}, optional
        The model and algorithm of Xu et al., for every option that is not given.
    baseline : bool, optional
        Subtract each unit's own early readings.
    project : bool, optional
        Model one learned health index, and not every sensor.
    health : str, optional
        The sensor that orders the stages, in place of a learned direction. Every sensor is then modelled.
    normalise : bool, optional
        Take logs of amplitudes, and remove each action's shift of the readings. On by default.
    emissions : {"shared", "per-action"}, optional
        Whether each action has means and covariances of its own. Shared by default.
    covariance : {"tied", "full", "diagonal"}, optional
        One matrix for all stages, or a full or diagonal one that changes with the stage.
    weight : float, optional
        How many independent readings a row is worth, up to 1. Less suits autocorrelated readings.
    outliers : float, optional
        The share of rows that are expected to be wild. 0.005 by default.
    draws : int, optional
        In each of the sampler's chains. By default they go on until R-hat and ESS meet the usual standard.
    tune : int, optional
        Tuning steps in each of the sampler's chains. By default 15, or 100 if `draws` is given.
    chains : int, optional
        The sampler's chains. 4 by default.
    target_accept : float, optional
        The sampler's aim for its acceptance rate, 0.8 by default. Raise it if draws diverge.

    Returns
    -------
    Fit
        Print it for its members, and for how much better than age alone it forecast held-out units.

    Warns
    -----
    FitWarning
        Once for each reason not to trust the fit.

    Examples
    --------
    >>> fit = bi.fit(bi.read_fleet("history.csv", unit="pump", time="day", failed="broke"))
    >>> fit.predict("in-service.csv", level=0.9)
    """
    options = given_options(locals())
    checked_options(method, seed, options)  # before a long read
    fleet = data if isinstance(data, Fleet | PartitionedFleet) else read_fleet(data)
    fit_whole: Callable[[Fleet], Fit] = partial(
        fit_silently, method=method, seed=seed, judged=True, **options
    )
    fitted = fit_whole(fleet) if isinstance(fleet, Fleet) else fit_partitioned(fleet, fit_whole)
    for problem in fitted.warnings:
        warnings.warn(problem, FitWarning, stacklevel=3)
    return fitted


@one_blas_thread()
def fit_silently(data: Histories, *, method: str, seed: int, judged: bool = False, **options: Any) -> Fit:
    """`fit` for callers that make many fits: no warnings and, unless `judged`, no verdict on a lone chain."""
    given, sampling = checked_options(method, seed, options)
    fleet, notes = screened(training_fleet(data))
    if given.preset and method == "gem" and given.priors != Priors():
        notes.append("The paper's algorithm has no priors, so those given count only under NUTS.")
    for text in notes:
        note(text)
    compile_ahead()
    validation = CrossValidation(fleet, seed)
    chains, verdict = candidate_chains(validation, given), None
    held_out: tuple[tuple[Fit, Fleet], ...] = ()
    if validation.is_possible and (judged or not given.form):
        weights, verdict, fold_weights, lifetimes = stack(
            validation, list(chains.values()), alone=bool(given.form)
        )
        held_out = _held_out(validation, chains, fold_weights, lifetimes)
    else:
        weights = _untried_weights(list(chains.values()))
    kept = {name: chains[name] for name, weight in zip(chains, weights, strict=False) if weight}
    points = dict(zip(kept, validation.whole_fits(list(kept.values())), strict=True))
    lifetime = AgeOnly.fit(fleet, posterior=method == "nuts") if weights[-1] else None
    members = _members(fleet, [(name, points.get(name)) for name in chains], lifetime, weights)
    if method == "nuts":
        members = [member._replace(model=_with_posterior(member.model, sampling, seed)) for member in members]
        if held_out and not given.form and fleet.failed.sum() <= _FAILURES_WITH_REFITS:
            members = [_with_refits(member, validation) for member in members]
    return replace(Fit.of(members), notes=(*fleet.notes, *notes), verdict=verdict, held_out=held_out)


def training_fleet(data: Histories) -> Fleet:
    fleet = data if isinstance(data, Fleet) else read_fleet(data)
    if isinstance(fleet, PartitionedFleet):
        raise fleet.refusal()
    fleet.require_outcomes()
    return fleet


def checked_options(method: str, seed: int, options: dict[str, Any]) -> tuple[Settings, Sampling]:
    if method not in ("nuts", "gem"):
        raise InputError(f"method is {method!r}. Choose one of: nuts, gem.")
    if seed < 0:
        raise InputError(f"seed is {seed}. Give 0 or more.")
    sampler = {field.name for field in fields(Sampling)}
    settings = Settings(**{name: value for name, value in options.items() if name not in sampler})
    return settings.with_defaults(), Sampling(**{name: options[name] for name in sampler & options.keys()})


def _untried_weights(chains: list[Settings]) -> np.ndarray:
    """Where no units can be held out: all on a known limit, or else shared by the first two chains."""
    weights = np.arange(len(chains) + 1) < (1 if chains[0].form == "limit" else min(len(chains), 2))
    return weights / weights.sum()


def _members(
    fleet: Fleet, points: Sequence[tuple[str, PointFit | None]], lifetime: AgeOnly | None, weights: np.ndarray
) -> list[Member]:
    """Those that have weight. The last weight is the lifetime's."""
    models: list[tuple[str, Fit | AgeOnly | None]] = [
        (name, Fit(fleet.schema, point.parameters, point, name=name) if point else None)
        for name, point in points
    ]
    weighed = zip([*models, (AGE_ALONE, lifetime)], weights.tolist(), strict=True)
    return [Member(name, weight, model) for (name, model), weight in weighed if weight and model]


def _held_out(
    validation: CrossValidation,
    chains: dict[str, Settings],
    weights: list[np.ndarray],
    lifetimes: list[AgeOnly],
) -> tuple[tuple[Fit, Fleet], ...]:
    """Each fold's stack, with the units that it has not seen."""
    fleet, fits, pairs = replace(validation.sample, notes=()), validation.fold_fits(list(chains.values())), []
    for fold, (_, lives) in enumerate(validation.splits):
        points = [(name, own[fold][0]) for name, own in zip(chains, fits, strict=True)]
        pairs.append((Fit.of(_members(fleet, points, lifetimes[fold], weights[fold])), fleet.take(lives)))
    return tuple(pairs)


def _with_refits(member: Member, validation: CrossValidation) -> Member:
    """NUTS takes the index as known. Each fit to the folds learned its own, which brings in that doubt."""
    if isinstance(chain := member.model, AgeOnly):
        return member
    (folds,) = validation.fold_fits([chain.settings])
    refits = tuple(Fit(chain.schema, point.parameters, point, name=chain.name) for point, _ in folds)
    return member._replace(model=replace(chain, refits=refits))


def _with_posterior(model: Fit | AgeOnly, sampling: Sampling, seed: int) -> Fit | AgeOnly:
    if isinstance(model, AgeOnly):
        return model
    import_arviz()  # before PyMC does, with a notice that our users cannot act on
    from bayes_iohmm.inference.posterior.sampling import sample_or_hold

    point, samples, diagnostics = sample_or_hold(model.gem, model.schema, sampling, seed, model.name)
    return replace(model, gem=point).with_samples(samples, diagnostics)
