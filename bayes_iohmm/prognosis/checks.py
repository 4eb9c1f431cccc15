"""Whether a fit describes its training data: posterior predictive checks, and the calibration of bands."""

from __future__ import annotations

from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayes_iohmm.data.fleet import Fleet
from bayes_iohmm.features.evidence import Evidence
from bayes_iohmm.features.survival import Lifetimes, life_fractions, true_ages
from bayes_iohmm.inference.point import estimate_point
from bayes_iohmm.model.lifetime import AgeOnly
from bayes_iohmm.model.parameters import Parameters
from bayes_iohmm.model.ranks import life_ranks
from bayes_iohmm.model.simulation import simulate_fleet
from bayes_iohmm.model.use import Habits
from bayes_iohmm.prognosis.evaluation import checkpoints
from bayes_iohmm.prognosis.fitted import Fit
from bayes_iohmm.spacing import evenly_spaced
from bayes_iohmm.workers import parallel_map

_REPLICATES = 60
_ROWS = 25_000  # of the training lives that are checked, and so of each replicate
_BAND = {"lower": 0.05, "median": 0.5, "upper": 0.95}
_PARTS = 20  # of a life
_LEVELS = np.array([0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 0.95])
_FOLDS = 4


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
    "held-out" ones. Both keep the fit's preprocessing and settings, so `evaluate` is the stricter test."""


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
    >>> bi.check(fit).calibration.query("level == 0.9")
    """
    whole = fit.gem.evidence
    count = max(len(whole.failed) * _ROWS // len(whole.actions), 20)
    evidence = whole.take(evenly_spaced(len(whole.failed), count))
    replicates = _replicates(fit.parameters, fit.gem.habits, evidence, seed)
    return Checks(
        _lifetimes(evidence, replicates, fit.schema.step),
        _paths(evidence, replicates, fit.features),
        _calibration(fit, evidence, seed),
    )


def _replicates(parameters: Parameters, habits: Habits, evidence: Evidence, seed: int) -> list[Fleet]:
    """Simulate fleets like the failed training lives in number and in use, each under one draw."""
    lives = max(int(evidence.failed.sum()), 3)
    draws = np.repeat(np.resize(evenly_spaced(parameters.draws, _REPLICATES), _REPLICATES), lives)
    longest = 3 * int(Lifetimes.of(evidence).lengths.max())
    fleet = simulate_fleet(
        len(draws), parameters, draws=draws, switch=habits.switch, mix=habits.mix, longest=longest, seed=seed
    ).fleet
    return [fleet.take(own) for own in np.arange(len(draws)).reshape(_REPLICATES, lives)]


def _banded(observed: np.ndarray, replicated: list[np.ndarray]) -> dict[str, np.ndarray]:
    band = pd.DataFrame([own.ravel() for own in replicated]).quantile(list(_BAND.values())).to_numpy()
    return {"observed": observed.ravel(), **dict(zip(_BAND, band, strict=True))}


def _lifetimes(evidence: Evidence, replicates: list[Fleet], step: float) -> pd.DataFrame:
    survival = Lifetimes.of(evidence).kaplan_meier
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
    return pd.DataFrame(_banded(observed, replicated), index).dropna(subset="observed").reset_index()


def _calibration(fit: Fit, evidence: Evidence, seed: int) -> pd.DataFrame:
    """Find how often the stack's bands held the truth. Its ranks are the weighted sum of the members'."""
    chains = [(member.weight, member.model) for member in fit.members if isinstance(member.model, Fit)]
    sampled = evenly_spaced(len(fit.gem.evidence.failed), len(evidence.failed))
    fold = np.arange(len(sampled)) % _FOLDS
    rows = []
    for name in ("training", "held-out")[: 1 + (evidence.failed.sum() >= _FOLDS)]:
        parts = [
            (sampled[fold == own], sampled[fold != own] if name == "held-out" else None)
            for own in np.unique(fold)
        ]
        tasks = [(chain, *part) for _, chain in chains for part in parts]
        ranks = np.hstack(parallel_map(partial(_ranks, seed), tasks, "Checking the bands")).reshape(
            2, len(chains), -1
        )
        below, up_to = np.array(
            [weight for weight, _ in chains]
        ) @ ranks + fit.mixture.age_only_weight * np.hstack(
            [_age_ranks(fit.mixture.age_only, fit.gem.evidence.take(tried)) for tried, _ in parts]
        )
        for level in _LEVELS if len(below) else ():
            rows.append((name, level, np.mean((up_to >= (1 - level) / 2) & (below < (1 + level) / 2))))
    return pd.DataFrame(rows, columns=["lives", "level", "coverage"])


def _ranks(seed: int, task: tuple[Fit, np.ndarray, np.ndarray | None]) -> np.ndarray:
    """Find where the true remaining life fell in a chain's forecasts, at each 5% of some lives.

    The task is the chain, those lives, and other lives to fit it to first, or None to take it as it is.
    """
    chain, lives, others = task
    parameters, tried = chain.mixture.chains[0].parameters, chain.gem.evidence.take(lives)
    if others is not None:
        seen = chain.gem.evidence.take(others)
        parameters = estimate_point(
            seen, chain.settings, chain.preprocessor, parameters.actions, seed=seed, rough=True
        ).parameters
    return life_ranks(parameters, chain.gem.habits, tried, checkpoints(tried.offsets, tried.failed)[0])


def _age_ranks(model: AgeOnly | None, lives: Evidence) -> np.ndarray:
    rows, left = checkpoints(lives.offsets, lives.failed)
    if model is None:
        return np.zeros((2, len(rows)))
    ages = true_ages(lives)[rows]
    return -np.expm1(model.log_survival(ages + left + [[0], [1]]) - model.log_survival(ages))
