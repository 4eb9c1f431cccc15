"""Whether a fit describes its training data: posterior predictive checks, and the calibration of bands."""

from __future__ import annotations

from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import stats

from bayes_iohmm.data.fleet import Fleet
from bayes_iohmm.features.preprocessing import Evidence, life_fractions
from bayes_iohmm.inference.point import estimate_point
from bayes_iohmm.model.kernels.filtering import Filter
from bayes_iohmm.model.kernels.passage import FirstPassage
from bayes_iohmm.model.parameters import Parameters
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
    """`observed` should lie mostly from `lower` to `upper`, as 90% of the simulated fleets do."""

    lifetimes: pd.DataFrame
    """The share of units that work past each `age`, by Kaplan-Meier."""
    paths: pd.DataFrame
    """Of each `feature`, a `statistic` (mean or spread) at each `fraction` of the failed lives."""
    calibration: pd.DataFrame
    """The `coverage` of bands of each `level`: by the fit on its own "training" `lives`, and by GEM on
    "held-out" ones. Both keep the fit's preprocessing and settings, so `evaluate` is the stricter test."""


def check(fit: Fit, *, seed: int = 0) -> Checks:
    """Compare the training lives with fleets simulated from the fit, and with its predictions of them."""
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
    """Each from one draw, with as many lives as failed, and with actions that change as often."""
    lives = max(int(evidence.failed.sum()), 3)
    draws = np.repeat(np.resize(evenly_spaced(parameters.draws, _REPLICATES), _REPLICATES), lives)
    longest = 3 * int(np.diff(evidence.offsets).max())
    fleet = simulate_fleet(
        len(draws), parameters, draws=draws, switch=habits.switch, mix=habits.mix, longest=longest, seed=seed
    ).fleet
    return [fleet.take(own) for own in np.arange(len(draws)).reshape(_REPLICATES, lives)]


def _banded(observed: np.ndarray, replicated: list[np.ndarray]) -> dict[str, np.ndarray]:
    band = pd.DataFrame([own.ravel() for own in replicated]).quantile(list(_BAND.values())).to_numpy()
    return {"observed": observed.ravel(), **dict(zip(_BAND, band, strict=True))}


def _lifetimes(evidence: Evidence, replicates: list[Fleet], step: float) -> pd.DataFrame:
    lengths = np.diff(evidence.offsets)
    ages = evenly_spaced(lengths.max() + 1, 200)
    observed = stats.ecdf(stats.CensoredData.right_censored(lengths, ~evidence.failed)).sf.evaluate(ages)
    replicated = [(fleet.lengths > ages[:, None]).mean(axis=1) for fleet in replicates]
    return pd.DataFrame({"age": ages * step, **_banded(observed, replicated)})


def _paths(evidence: Evidence, replicates: list[Fleet], features: tuple[str, ...]) -> pd.DataFrame:
    def by_part(offsets: np.ndarray, failed: np.ndarray, values: np.ndarray) -> np.ndarray:
        ended = np.repeat(failed, np.diff(offsets))
        parts = pd.DataFrame(values[ended]).groupby(
            (life_fractions(offsets, failed)[ended] * _PARTS).astype(int)
        )
        return np.array([table.reindex(range(_PARTS)).to_numpy().T for table in (parts.mean(), parts.std())])

    fractions = (np.arange(_PARTS) + 0.5) / _PARTS
    index = pd.MultiIndex.from_product(
        [["mean", "spread"], features, fractions], names=["statistic", "feature", "fraction"]
    )
    observed = by_part(evidence.offsets, evidence.failed, evidence.features)
    replicated = [by_part(fleet.offsets, fleet.failed, fleet.readings) for fleet in replicates]
    return pd.DataFrame(_banded(observed, replicated), index).dropna(subset="observed").reset_index()


def _calibration(fit: Fit, evidence: Evidence, seed: int) -> pd.DataFrame:
    lives = np.arange(len(evidence.failed))
    folds = [lives % _FOLDS == fold for fold in range(_FOLDS)] if evidence.failed.sum() >= _FOLDS else []
    tasks = [(own, False) for own in folds or [lives >= 0]] + [(own, True) for own in folds]
    ranks = parallel_map(partial(_ranks, fit, evidence, seed), tasks, "Checking the bands")
    rows = []
    for name, held_out in (("training", False), ("held-out", True)):
        below, up_to = np.hstack(
            [np.empty((2, 0))] + [own for own, task in zip(ranks, tasks, strict=True) if task[1] == held_out]
        )
        for level in _LEVELS if len(below) else ():
            covered = (up_to >= (1 - level) / 2) & (below < (1 + level) / 2)
            rows.append((name, level, covered.mean()))
    return pd.DataFrame(rows, columns=["lives", "level", "coverage"])


def _ranks(fit: Fit, evidence: Evidence, seed: int, task: tuple[np.ndarray, bool]) -> np.ndarray:
    """`FirstPassage.rank` of the true life, at each checkpoint of the chosen lives."""
    chosen, held_out = task
    parameters, tried = fit.parameters.thinned(32), evidence.take(np.flatnonzero(chosen))
    if held_out:
        others = evidence.take(np.flatnonzero(~chosen))
        parameters = estimate_point(
            others, fit.settings, fit.preprocessor, parameters.actions, seed=seed, rough=True
        ).parameters
    states, passage, ranks = Filter(parameters), FirstPassage(parameters), []
    every = checkpoints(tried.offsets, tried.failed)[0]
    for life, (start, end) in enumerate(zip(tried.offsets[:-1], tried.offsets[1:], strict=True)):
        rows = every[(every >= start) & (every < end)]
        for row, belief in zip(rows, states.beliefs(tried, life, rows), strict=True):
            ranks.append(
                passage.rank(belief, fit.gem.habits.after(tried.actions[start : row + 1]), end - 1 - row)
            )
    return np.reshape(ranks, (-1, 2)).T
