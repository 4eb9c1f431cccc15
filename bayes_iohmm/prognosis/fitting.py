"""From a fleet to a fit: screen the sensors, weigh the forms of chain, run GEM, and sample the posterior."""

import warnings
from collections.abc import Callable, Collection, Iterable
from dataclasses import fields, replace
from functools import partial, wraps
from typing import Any, ParamSpec

import numpy as np

from bayes_iohmm.common.errors import FitWarning, InputError
from bayes_iohmm.data.fleet import Fleet
from bayes_iohmm.data.partitioned import PartitionedFleet, draw_sample
from bayes_iohmm.data.reader import Histories, read_fleet
from bayes_iohmm.features.screening import prepared
from bayes_iohmm.inference.forms import DIRECT, form_of, suits_trees, with_form
from bayes_iohmm.inference.iohmm import PointFit
from bayes_iohmm.inference.partitioned import climb_on_all, moved
from bayes_iohmm.inference.priors import Priors
from bayes_iohmm.inference.selection import candidate_chains
from bayes_iohmm.inference.settings import Sampling, Settings
from bayes_iohmm.inference.validation import CrossValidation, check_length
from bayes_iohmm.model.lifetime import AgeOnly
from bayes_iohmm.prognosis.fitted import Fit
from bayes_iohmm.prognosis.idle_gaps import without_idle_gaps
from bayes_iohmm.prognosis.members.chain import Chain, sampled
from bayes_iohmm.prognosis.pool import Pool
from bayes_iohmm.prognosis.stack import Stack
from bayes_iohmm.prognosis.weighing import Weighing, least_caution, weigh
from bayes_iohmm.prognosis.wording import Size, describe_sample
from bayes_iohmm.runtime.first_run import compile_ahead
from bayes_iohmm.runtime.progress import note
from bayes_iohmm.runtime.workers import one_blas_thread

P = ParamSpec("P")

SAMPLER_OPTIONS = tuple(field.name for field in fields(Sampling))
OPTIONS = (*(field.name for field in fields(Settings)), *SAMPLER_OPTIONS)

SAMPLE_ROWS = 100_000  # held in memory, for the settings, the weights and the posterior


def _check_names(names: Iterable[str], known: Collection[str]) -> None:
    for name in set(names) - set(known):
        raise InputError(f"There is no option {name!r}. Choose from: {', '.join(known)}.")


def _naming_options(function: Callable[P, Fit]) -> Callable[P, Fit]:
    """Answer a misspelt keyword with the list of those that there are."""

    @wraps(function)
    def checked(*arguments: P.args, **keywords: P.kwargs) -> Fit:
        _check_names(keywords, ("data", "method", "seed", *OPTIONS))
        return function(*arguments, **keywords)

    return checked


@_naming_options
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
    form : {"pace", "boosted", "warning", "limit", "steps", "direct"}, optional
        A steady pace through equal shares of a life; the same on an index by boosted trees; warning signs,
        with skips towards failure; a pace towards a limit; or free steps, with a row for each stage.
        "direct" is the boosted classifier alone, which cannot be planned for.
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
        Tuning steps in each of the sampler's chains. By default 10, or 100 if `draws` is given.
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
    >>> fit = bi.fit(bi.simulate_fleet(8).fleet, method="gem", form="pace", states=4)
    >>> fit.parameters
    Parameters(draws=1, actions=3, classes=9, stages=4, features=1)
    """
    options = {name: value for name, value in locals().items() if name in OPTIONS}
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
def fit_silently(
    data: Histories, *, method: str, seed: int, judged: bool = False, strict: bool = True, **options: Any
) -> Fit:
    """Fit with no warnings, as studies need.

    A lone chain gets a verdict only if `judged`, and a prior that cannot act is refused only if `strict`.
    """
    given, sampling = checked_options(method, seed, options)
    fleet, notes, cautions = prepared(with_priors(training_fleet(data), given))
    compile_ahead()
    fleet, idle = without_idle_gaps(fleet, seed)
    notes += idle
    for text in notes:
        note(text)
    validation = CrossValidation(fleet, seed)
    candidates = candidate_chains(validation, given)
    weighing = _weighing(validation, given, list(candidates.values()), judged)
    pool = weighing.pool if weighing else _untried_pool(validation, given, list(candidates.values()))
    kept = [list(candidates)[place] for place in pool.kept]
    points = validation.whole_fits([candidates[name] for name in kept])
    tried = [folds[0].point for folds in validation.fold_fits(list(candidates.values()))] if weighing else []
    notes += check_priors(given.priors, points, tried) if strict else []
    chains = []
    for name, point in zip(kept, points, strict=True):
        view = point.health_index(fleet) if point.health_index.cross_fitted else None
        chains.append(Chain(name, point, point.parameters, view=view))
    if method == "nuts":
        chains = sampled(chains, fleet.schema, sampling, seed)
    stack = Stack.of(fleet.schema, pool, chains, weighing and weighing.direct)
    stack = replace(stack, verdict=weighing and weighing.verdict)
    held_out = _held_out(validation, candidates, weighing) if weighing else ()
    return Fit(stack, (*fleet.notes, *notes), tuple(cautions), held_out=held_out)


def training_fleet(data: Histories) -> Fleet:
    fleet = data if isinstance(data, Fleet) else read_fleet(data)
    if isinstance(fleet, PartitionedFleet):
        raise fleet.refusal()
    fleet.require_outcomes()
    return fleet


def with_priors(fleet: Fleet, given: Settings) -> Fleet:
    """The fleet with the datasheet's life. Refuses one that these settings could not learn from."""
    fleet = replace(fleet, life_prior=given.priors.life(fleet.schema.step))
    if not (fleet.failed.any() or fleet.schema.fails_at or fleet.life_prior):
        raise InputError(
            "No unit has failed, so nothing says how long a life is. Give a datasheet's figure with --priors "
            "mean_life=N or b10=N (in Python: priors=Priors(mean_life=...)), or a limit with --fails-at."
        )
    if fleet.schema.attributes and given.classes == 1:
        raise InputError("Attributes act through the wear classes. Drop them, or the preset or classes=1.")
    if given.preset and fleet.repaired.any():
        raise InputError("The paper's model has no repairs. Drop the preset.")
    return fleet


def check_priors(priors: Priors, kept: list[PointFit], tried: list[PointFit]) -> list[str]:
    """Refuse a changed prior that no chain has. Note one that only the chains without weight have."""
    notes = []
    for name in priors.changed:
        if not any(name in point.iohmm.prior_names for point in (*kept, *tried)):
            known = ", ".join(sorted(set().union(*(point.iohmm.prior_names for point in kept))))
            raise InputError(
                f"No chain of this fit has the prior {name}. Drop it, or give a form that has it, such as "
                f"steps. This fit's priors are: {known}."
            )
        if not any(name in point.iohmm.prior_names for point in kept):
            note(text := f"The prior {name} acts only on chains that got no weight. Keep one with --form.")
            notes.append(text)
    return notes


def checked_options(method: str, seed: int, options: dict[str, Any]) -> tuple[Settings, Sampling]:
    if method not in ("nuts", "gem"):
        raise InputError(f"method is {method!r}. Choose one of: nuts, gem.")
    if seed < 0:
        raise InputError(f"seed is {seed}. Give 0 or more.")
    _check_names(options, OPTIONS)
    given = {name: value for name, value in options.items() if value is not None}
    sampling = Sampling(**{name: given.pop(name) for name in SAMPLER_OPTIONS if name in given})
    settings = Settings(**given)
    if settings.preset and method == "gem" and (changed := settings.priors.changed):
        raise InputError(f"The paper's GEM has no priors. Drop {changed[0]} or the preset, or fit by NUTS.")
    return with_form(settings).with_defaults(), sampling


def _weighing(
    validation: CrossValidation, given: Settings, chains: list[Settings], judged: bool
) -> Weighing | None:
    if given.form == DIRECT:
        weighing = validation.sample.can_hold_out and weigh(validation, chains, Pool(np.zeros(1), 1.0), True)
        if not (weighing and weighing.direct):
            raise InputError("The direct member needs failures in several units. Drop the form.")
        return weighing
    if not validation.sample.can_hold_out or (given.form and not judged):
        return None
    if given.form:
        return weigh(validation, chains, Pool(np.ones(1)), has_direct=False)
    return weigh(validation, chains, None, suits_trees(given, validation.sample))


def _untried_pool(validation: CrossValidation, given: Settings, chains: list[Settings]) -> Pool:
    """The first chain: alone if it was asked for or has a limit to go by, and otherwise with caution."""
    outline = form_of(chains[0]).health_index.outline(validation.fleet)
    is_alone = given.form or outline.limit is not None
    return Pool(np.eye(len(chains))[0], caution=0.0 if is_alone else least_caution(outline))


def _held_out(
    validation: CrossValidation, candidates: dict[str, Settings], weighing: Weighing
) -> tuple[tuple[Fit, Fleet], ...]:
    """Each fold's stack, with the units that it has not seen."""
    fleet = replace(validation.sample, notes=())
    pairs = []
    names = list(candidates)
    fits = validation.fold_fits(list(candidates.values()))
    for fold, (_, held_out) in enumerate(validation.splits):
        pool = weighing.fold_pools[fold]
        direct = weighing.direct and weighing.direct.without(fold)
        chains = [Chain.of(names[place], fits[place][fold].point) for place in pool.kept]
        stack = Stack.of(fleet.schema, pool, chains, direct)
        pairs.append((Fit(stack), fleet.take(held_out)))
    return tuple(pairs)


@one_blas_thread()
def fit_partitioned(fleet: PartitionedFleet, fit_whole: Callable[[Fleet], Fit]) -> Fit:
    roll, sample, sampled_lives = draw_sample(fleet, SAMPLE_ROWS)
    if len(sample) == len(roll.lengths):
        return fit_whole(sample)
    fitted = fit_whole(sample)
    size = Size.of(roll)
    parts = list(zip(fleet.parts, sampled_lives, strict=True))

    def on_all(chain: Chain) -> Chain:
        check_length(int((roll.lengths + roll.entry).max()), chain.gem.structure)
        point = climb_on_all(chain.gem, fitted.schema, parts, size.rows)
        draws = moved(chain.parameters, chain.gem.parameters, point.parameters) if chain.samples else None
        return replace(chain, gem=point, parameters=draws or point.parameters)

    note(text := describe_sample(Size.of(sample), fitted.method))
    # The roll of all lives has no loads, attributes or repairs.
    has_covariates = len(sample.schema.actions) > 1 or sample.schema.attributes or sample.repaired.any()
    is_plain = not has_covariates and roll.failed.any()
    stack = fitted.stack.relearned(on_all, lambda old: AgeOnly.fit(roll, kept=old.kept) if is_plain else old)
    return replace(fitted, stack=stack, notes=(*fitted.notes, text), whole=size)
