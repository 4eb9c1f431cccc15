"""Whether a fit describes its training data: posterior predictive checks, and the calibration of bands."""

import math
import operator
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayes_iohmm.common.spacing import evenly_spaced
from bayes_iohmm.data.fleet import Fleet
from bayes_iohmm.data.reader import Histories
from bayes_iohmm.features.evidence import Evidence
from bayes_iohmm.features.screening import prepared
from bayes_iohmm.features.survival import Lifetimes, life_fractions
from bayes_iohmm.inference.posterior.versions import import_arviz
from bayes_iohmm.inference.priors import Priors
from bayes_iohmm.inference.selection import candidate_chains
from bayes_iohmm.inference.validation import CrossValidation
from bayes_iohmm.model.parameters import Parameters
from bayes_iohmm.model.simulation import simulate_fleet
from bayes_iohmm.model.use import Habits
from bayes_iohmm.prognosis.evaluation import checkpoints
from bayes_iohmm.prognosis.fitted import Fit
from bayes_iohmm.prognosis.fitting import check_priors, checked_options, training_fleet, with_priors
from bayes_iohmm.prognosis.follower import Follower, Progress
from bayes_iohmm.prognosis.forecast import Forecaster
from bayes_iohmm.prognosis.stack import Stack
from bayes_iohmm.runtime.workers import parallel_map

_REPLICATES = 60  # simulated fleets: enough for a 90% band
ROWS = 25_000  # of the training lives that are checked, and so of each replicate
_FEWEST_LIVES = 20
_BAND = {"lower": 0.05, "median": 0.5, "upper": 0.95}
_PARTS = 20  # of a life
_LEVELS = np.array([0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 0.95])
_FOLDS = 4  # each costs a rough fit of every chain


class Checks(NamedTuple):
    """Three tables that compare a fit with its training lives.

    In the first two, `observed` should lie mostly from `lower` to `upper`, as 90% of the simulated fleets do.
    """

    lifetimes: pd.DataFrame
    """The share of units that work past each `age`, by Kaplan-Meier."""
    paths: pd.DataFrame
    """A `statistic` (mean or spread) of each `feature`, at each `fraction` of the failed lives."""
    calibration: pd.DataFrame
    """The `coverage` of bands of each `level`: by the fit on its own "training" `lives`, and by GEM on
    "held-out" ones. Those helped to choose the model, so `evaluate` is the stricter test."""


def check(fit: Fit, *, seed: int = 0) -> Checks:
    """Compare the training lives with fleets simulated from the heaviest chain, and with the fit's bands.

    Parameters
    ----------
    fit : Fit
        The fit to check. It holds its own training lives.
    seed : int
        The same seed gives the same simulated fleets.

    Returns
    -------
    Checks
        The tables `lifetimes`, `paths` and `calibration`. `bayes_iohmm.report` has a plot for each.

    Examples
    --------
    >>> fit = bi.fit(bi.simulate_fleet(8).fleet, method="gem", form="pace", states=4)
    >>> bands = bi.check(fit).calibration.query("level == 0.9")
    >>> bands["lives"].tolist(), bands["coverage"].min().item() > 0.7
    (['training', 'held-out'], True)
    """
    return check_some(fit, ROWS, _FEWEST_LIVES, seed)


def prior_predictive(
    data: Histories, priors: Priors | None = None, *, seed: int = 0, **fitting: Any
) -> Checks:
    """Simulate fleets from the priors alone, to see before a fit what lives and readings they expect.

    The chain is the first that `fit` would try. The histories set its size, its health index and the scales
    of its priors, as they do in a fit.

    Parameters
    ----------
    data : Fleet, DataFrame or path
        The histories.
    priors : Priors, optional
        By default, those of `fit`.
    seed : int
        The same seed gives the same simulated fleets.
    **fitting
        The other options of `fit`, such as `form`.

    Returns
    -------
    Checks
        Its `lifetimes` and `paths` are for `plot_lifetimes` and `plot_paths`. Its `calibration` is empty.

    Examples
    --------
    >>> young = bi.simulate_fleet(6, longest=20).fleet
    >>> lives = bi.prior_predictive(young, bi.Priors(mean_life=500), form="pace").lifetimes
    >>> 300 < lives.query("median > 0.5")["age"].max().item() < 700
    True
    """
    import_arviz()
    from bayes_iohmm.inference.posterior.graph import prior_draws

    given = checked_options("nuts", seed, fitting | {"priors": priors})[0]
    validation = CrossValidation(prepared(with_priors(training_fleet(data), given)).fleet, seed)
    (point,) = validation.whole_fits([*candidate_chains(validation, given).values()][:1], rough=True)
    check_priors(given.priors, [point], [])
    schema = validation.fleet.schema
    reach = round(3 * point.structure.prior_life)
    draws = point.iohmm.parameters(prior_draws(point, schema, _REPLICATES, seed))
    evidence = point.evidence.take(_some_lives(point.evidence, ROWS, _FEWEST_LIVES))
    replicates = _replicates(draws, point.habits, evidence, seed)
    return Checks(
        _lifetimes(evidence, replicates, schema.step, reach),
        _paths(evidence, replicates, point.features(schema)).dropna(subset="median"),
        pd.DataFrame(columns=["lives", "level", "coverage"]),
    )


def _some_lives(whole: Evidence, rows: int, fewest: int) -> np.ndarray:
    return evenly_spaced(len(whole.failed), max(len(whole.failed) * rows // len(whole.actions), fewest))


def check_some(fit: Fit, rows: int, fewest_lives: int, seed: int) -> Checks:
    """Run `check` on evenly spaced training lives that have about so many rows in all."""
    lives = _some_lives(fit.gem.evidence, rows, fewest_lives)
    evidence = fit.gem.evidence.take(lives)
    replicates = _replicates(fit.parameters, fit.gem.habits, evidence, seed)
    return Checks(
        _lifetimes(evidence, replicates, fit.schema.step),
        _paths(evidence, replicates, fit.features).dropna(subset="observed", ignore_index=True),
        _calibration(fit, lives, seed),
    )


def _replicates(parameters: Parameters, habits: Habits, evidence: Evidence, seed: int) -> list[Fleet]:
    """Simulate fleets like the failed training lives in number and in use, each under one draw."""
    lives = max(int(evidence.failed.sum()), 3)
    draws = np.repeat(np.resize(evenly_spaced(parameters.draws, _REPLICATES), _REPLICATES), lives)
    longest = 3 * int(max(Lifetimes.of(evidence).lengths.max(), *evidence.life_prior or [0]))
    use: dict[str, Any] = {"switch": habits.switch, "mix": habits.mix, "repairs": evidence.repaired.mean()}
    fleet = simulate_fleet(len(draws), parameters, draws=draws, longest=longest, seed=seed, **use).fleet
    return [fleet.take(replicate) for replicate in np.arange(len(draws)).reshape(_REPLICATES, lives)]


def _banded(observed: np.ndarray, replicated: list[np.ndarray]) -> dict[str, np.ndarray]:
    band = pd.DataFrame([values.ravel() for values in replicated]).quantile(list(_BAND.values())).to_numpy()
    return {"observed": observed.ravel(), **dict(zip(_BAND, band, strict=True))}


def _lifetimes(evidence: Evidence, replicates: list[Fleet], step: float, reach: int = 0) -> pd.DataFrame:
    survival = Lifetimes.of(evidence).kaplan_meier
    survival = np.append(survival, np.full(max(reach - len(survival), 0), np.nan if survival[-1] else 0.0))
    ages = evenly_spaced(len(survival), 200)
    observed = survival[ages]
    replicated = [(fleet.lengths > ages[:, None]).mean(axis=1) for fleet in replicates]
    return pd.DataFrame({"age": ages * step, **_banded(observed, replicated)})


def _paths(evidence: Evidence, replicates: list[Fleet], features: tuple[str, ...]) -> pd.DataFrame:
    def by_part(lives: Evidence | Fleet, values: np.ndarray) -> np.ndarray:
        ended = np.repeat(lives.failed, np.diff(lives.offsets))
        parts = pd.DataFrame(values[ended]).groupby(
            (life_fractions(lives, np.diff(lives.offsets) + lives.entry)[ended] * _PARTS).astype(int)
        )
        return np.array([table.reindex(range(_PARTS)).to_numpy().T for table in (parts.mean(), parts.std())])

    fractions = (np.arange(_PARTS) + 0.5) / _PARTS
    index = pd.MultiIndex.from_product(
        [["mean", "spread"], features, fractions], names=["statistic", "feature", "fraction"]
    )
    observed = by_part(evidence, evidence.features)
    replicated = [by_part(fleet, fleet.readings) for fleet in replicates]
    return pd.DataFrame(_banded(observed, replicated), index).reset_index()


def _calibration(fit: Fit, lives: np.ndarray, seed: int) -> pd.DataFrame:
    """How often the bands held the truth in these training lives, and in as many that were held out."""
    folds = [lives[first::_FOLDS] for first in range(min(_FOLDS, len(lives)))]
    failures = fit.gem.evidence.failed[lives].sum()
    trials = {"training": [partial(_training_ranks, fit.stack, fold) for fold in folds]} if failures else {}
    if failures >= _FOLDS:
        share = math.ceil(len(lives) / max(len(fit.held_out), 1))
        own = [partial(_fold_ranks, one.stack, fleet, share) for one, fleet in fit.held_out]
        trials["held-out"] = own or [
            partial(_refitted_ranks, fit.stack.point, lives, seed, fold) for fold in folds
        ]
    rows = []
    for name, tasks in trials.items():
        ranks = np.concatenate(parallel_map(operator.call, tasks, "Checking the bands")).T
        rows += [(name, level, _coverage(level, *ranks)) for level in _LEVELS]
    return pd.DataFrame(rows, columns=["lives", "level", "coverage"])


def _training_ranks(stack: Stack, tried: np.ndarray) -> np.ndarray:
    return _ranks(stack, stack.training_lives(tried, held_out=False))


def _fold_ranks(stack: Stack, held_out: Fleet, count: int) -> np.ndarray:
    return _ranks(stack, stack.evidence_in(held_out.take(evenly_spaced(len(held_out), count))))


def _refitted_ranks(stack: Stack, lives: np.ndarray, seed: int, tried: np.ndarray) -> np.ndarray:
    others = np.setdiff1d(lives, tried)
    unseen = stack.training_lives(tried, held_out=True)
    return _ranks(stack.relearned(lambda chain: chain.refitted(others, seed)), unseen)


def _ranks(stack: Stack, evidence: list[Evidence]) -> np.ndarray:
    """The arguments of `_coverage` at each 5% of each life, by the forecast without doubts."""
    forecaster = Forecaster(stack)
    lives = evidence[0]
    ranks = []
    follower = Follower.of(forecaster.trackers)
    for life, (failed, weight) in enumerate(zip(lives.failed, lives.multiplicity, strict=True)):
        seen = [by_chain.take(np.array([life])) for by_chain in evidence]
        rows, lefts = checkpoints(seen[0].offsets, np.array([True]))
        progress = Progress(follower, int(seen[0].entry[0]), seen[0].design[0])
        progress.take_evidence(seen)
        for row, left in zip(rows.tolist(), lefts.tolist(), strict=True):
            progress.advance(row)
            ranks.append((*forecaster.life(progress.moment(), at_least=left + 1).ranks(left), failed, weight))
    return np.reshape(ranks, (-1, 4))


def _coverage(
    level: float, below: np.ndarray, up_to: np.ndarray, failed: np.ndarray, weights: np.ndarray
) -> float:
    """The share of true lives in the band, from the forecasts' chances of a shorter life, and of no longer.

    The failed lives alone would be the short ones. So a censored life counts too, by its chance of ending in
    the band, as in D-calibration (Haider, Hoehn, Davis and Greiner, 2020).
    """
    lower, upper = (1 - level) / 2, (1 + level) / 2
    if_censored = (upper - below.clip(lower, upper)) / np.maximum(1 - below, 1 - upper)
    held = np.where(failed, (up_to >= lower) & (below < upper), if_censored)
    return float(np.average(held, weights=weights))
