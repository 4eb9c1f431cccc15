"""Weights for the chains and for age alone, from held-out forecasts (stacking: Yao et al., 2018)."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize

from bayes_iohmm.data.formats.cells import counted
from bayes_iohmm.features.evidence import Evidence
from bayes_iohmm.features.survival import true_ages
from bayes_iohmm.inference.brier import FLOOR, Outcomes, age_chances, chain_chances, horizons_of, steps_left
from bayes_iohmm.inference.estimate import PointFit
from bayes_iohmm.inference.settings import Settings
from bayes_iohmm.inference.validation import CrossValidation
from bayes_iohmm.model.lifetime import AgeOnly
from bayes_iohmm.workers import parallel_map

_HORIZONS = (0.03, 0.1, 0.3, 0.6)  # in mean lives
_SHRINKAGE = 1.0  # towards equal weights, as if for one failure
_LEAST_WEIGHT, _MOST_CHAINS = 0.08, 3  # each chain costs a posterior and a plan
_LEAST_WORTH = 0.01  # the share of the score that a chain must gain, to stay
_RESAMPLES = 200
_LEAST_GAIN = 0.02


@dataclass(frozen=True)
class Verdict:
    """How well the point estimate forecast the failures of units that it was not fitted on."""

    ratio: float
    """Its Brier score over that of age alone, as a geometric mean over the horizons. Under 1 is better."""
    ratio_se: float
    """The standard error of the ratio, by resampling units."""
    without_sensors: float
    """The same ratio with every reading blanked, which leaves age and load."""
    horizons: tuple[float, ...]
    """In the unit of time."""
    lives: int
    failures: int

    @property
    def sensors_help(self) -> bool:
        return self.ratio < (1 - _LEAST_GAIN) * min(self.without_sensors, 1.0)

    def __str__(self) -> str:
        gain = 1 - self.ratio
        how = f"{abs(gain):.0%} {'less' if gain >= 0 else 'more'} error than"
        return (
            f"On held-out units, its chances of failure had {how} age alone (Brier score, standard error "
            f"{counted(round(100 * self.ratio_se), 'point')}, {self.failures:,} failures)."
        )


class Stack(NamedTuple):
    weights: np.ndarray  # for each chain, and last for age alone
    verdict: Verdict
    fold_weights: list[np.ndarray]  # for each fold, from the others
    fold_lifetimes: list[AgeOnly]


def stack(validation: CrossValidation, chains: list[Settings], *, alone: bool) -> Stack:
    """`alone`: the one chain takes all the weight. The verdict on each fold uses the others' weights."""
    fleet, folds = validation.sample, [held_out for _, held_out in validation.splits]
    horizons, order = np.unique(horizons_of(fleet, _HORIZONS)), fleet.take(np.concatenate(folds))
    tasks = [fold for own in validation.fold_fits(chains) for fold in own]
    forecasts = np.concatenate(parallel_map(partial(_forecasts, horizons), tasks, "Weighing models"), axis=1)
    lifetimes = [AgeOnly.fit(fleet.take(train)) for train, _ in validation.splits]
    by_age = [
        age_chances(model, true_ages(fleet.take(own)), horizons)
        for model, own in zip(lifetimes, folds, strict=True)
    ]
    chances = np.concatenate(
        [forecasts.reshape(2, len(chains), -1, len(horizons)), [[np.concatenate(by_age)]] * 2], axis=1
    )[:, :, order.recorded]

    lives = order.life_of_row[order.recorded]
    counts = order.multiplicity[lives]
    fails, weights = Outcomes.of(steps_left(order)[order.recorded], order.failed[lives], horizons, counts)
    # Scaled up as far as the sample favours failures, or `FLOOR` would drown rare ones.
    weights = weights / np.maximum(weights.sum(axis=0), 1e-12) * counts.mean()
    known = weights.any(axis=0)
    errors = ((chances - fails) * np.sqrt(weights))[..., known]
    # `[life, horizon, model, model]`, with sensors and without: a life's part in a stack's score is w' G w.
    by_life = np.split(errors, np.flatnonzero(np.diff(lives)) + 1, axis=2)
    seeing, blind = np.array([np.einsum("smrh,snrh->shmn", own, own) for own in by_life]).swapaxes(0, 1)

    fold_of_life = np.repeat(np.arange(len(folds)), [len(own) for own in folds])

    def weighed(grams: np.ndarray, used: np.ndarray) -> np.ndarray:
        return (
            np.eye(2)[0]
            if alone
            else _weights(grams[used].sum(axis=0) / used.mean(), order.failed[used].sum())
        )

    def cross_weighed(grams: np.ndarray) -> tuple[list[np.ndarray], np.ndarray]:
        by_fold = [weighed(grams, fold_of_life != fold) for fold in range(len(folds))]
        own = np.array(by_fold)[fold_of_life]
        return by_fold, np.einsum("lhmn,lm,ln->lh", grams, own, own)

    (fold_weights, ours), age = cross_weighed(seeing), seeing[:, :, -1, -1]
    resamples = np.random.default_rng(validation.seed).exponential(size=(_RESAMPLES, len(order)))
    verdict = Verdict(
        ratio=float(_ratio(ours.sum(axis=0), age.sum(axis=0))),
        ratio_se=float(_ratio(resamples @ ours, resamples @ age).std()),
        without_sensors=float(_ratio(cross_weighed(blind)[1].sum(axis=0), age.sum(axis=0))),
        horizons=tuple((horizons[known] * fleet.schema.step).tolist()),
        lives=len(fleet),
        failures=int(fleet.failed.sum()),
    )
    return Stack(weighed(seeing, fold_of_life >= 0), verdict, fold_weights, lifetimes)


def _forecasts(horizons: np.ndarray, fold: tuple[PointFit, Evidence]) -> np.ndarray:
    """`[with readings or without, row, horizon]`."""
    point, evidence = fold
    blind = replace(evidence, weights=0 * evidence.weights)
    return np.array([chain_chances(point, own, horizons) for own in (evidence, blind)])


def _ratio(scores: np.ndarray, reference: np.ndarray) -> np.ndarray:
    return np.exp(np.log((scores + FLOOR) / (reference + FLOOR)).mean(axis=-1))


def _weights(grams: np.ndarray, failures: int) -> np.ndarray:
    """Those of least mean log Brier score. Members that add little are dropped, but one chain stays."""
    size, shrinkage = grams.shape[-1], _SHRINKAGE / max(failures, 1)

    def loss(weights: np.ndarray) -> tuple[float, np.ndarray]:
        scores = grams @ weights @ weights + FLOOR
        slope = 2 * (grams @ weights / scores[:, None]).mean(axis=0) + 2 * shrinkage * weights
        return np.log(scores).mean() + shrinkage * weights @ weights, slope

    def best(kept: np.ndarray) -> np.ndarray:
        bounds, whole = [(0.0, float(own)) for own in kept], {"type": "eq", "fun": lambda own: own.sum() - 1}
        found = minimize(loss, kept / kept.sum(), jac=True, method="SLSQP", bounds=bounds, constraints=whole)
        return np.maximum(found.x, 0.0) * kept

    kept = np.ones(size, dtype=bool)
    while True:
        weights, chains = best(kept), kept[:-1].sum()
        by_weight = [member for member in np.argsort(weights, kind="stable") if kept[member]]
        for member in by_weight:
            is_chain, without = member < size - 1, kept & (np.arange(size) != member)
            if (chains == 1) if is_chain else (chains > _MOST_CHAINS):
                continue
            spare = weights[member] < _LEAST_WEIGHT or chains > _MOST_CHAINS
            if spare or (is_chain and loss(best(without))[0] - loss(weights)[0] < _LEAST_WORTH):
                kept = without
                break
        else:
            weights = np.maximum(weights, _LEAST_WEIGHT) * kept
            return weights / weights.sum()
