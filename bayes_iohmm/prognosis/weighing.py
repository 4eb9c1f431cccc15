"""Held-out forecasts of the members, which give a stack its pool and its verdict."""

from __future__ import annotations

import operator
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize
from scipy.special import expit

from bayes_iohmm.common.spacing import evenly_spaced
from bayes_iohmm.data.fleet import rows_of
from bayes_iohmm.features.evidence import Evidence
from bayes_iohmm.inference.brier import FLOOR, Outcomes, chain_chances, horizons_of, next_ends
from bayes_iohmm.inference.forms import form_of
from bayes_iohmm.inference.settings import Settings
from bayes_iohmm.inference.validation import CrossValidation, FoldFit
from bayes_iohmm.prognosis.members.direct import Direct
from bayes_iohmm.prognosis.pool import Pool, direct_log_odds, log_odds
from bayes_iohmm.prognosis.stack import Verdict
from bayes_iohmm.runtime.workers import parallel_map

_HORIZONS = (0.03, 0.1, 0.3, 0.6)  # in mean lives: from the next inspection to the next budget
_POOL_ROWS = 2_500  # that a pool is learned from. Neighbouring rows say much the same.
_ACCOUNTED = 0.9  # the share of the rows that a horizon's known outcomes must stand for
_RESAMPLES = 200  # of the lives, for the verdict's standard error

_RIDGE = 3.0  # the pull of the weights towards equal shares, as if for one failure
_LEAST_WORTH = 0.01  # the share of the loss that a chain must gain, since each costs a posterior and a plan
_LOSS_FLOOR = 3e-3  # added to each horizon's loss, so that a nearly perfect one does not decide
_MOST_CAUTION = 0.99  # the chains always keep some weight


class Weighing(NamedTuple):
    pool: Pool  # a chain that is left out has the weight 0
    verdict: Verdict
    direct: Direct | None
    fold_pools: list[Pool]  # for each fold, from the others


class Forecasts(NamedTuple):
    """What each member said at some rows and horizons."""

    chains: np.ndarray  # (chains, rows, horizons) of chances
    direct: np.ndarray | None  # (rows, horizons) of log odds
    by_age: np.ndarray

    def at(self, rows: np.ndarray) -> Forecasts:
        direct = None if self.direct is None else self.direct[rows]
        return Forecasts(self.chains[:, rows], direct, self.by_age[rows])


def least_caution(evidence: Evidence) -> float:
    """The chance that the next life lies beyond all n that have failed, or are on their way to a limit."""
    return min(1 / (int(evidence.lifetimes.failed.sum()) + 1), _MOST_CAUTION)


def learned_pool(forecasts: Forecasts, outcomes: Outcomes, failures: int, caution: float) -> Pool:
    """The pool of least log loss with at least this caution, without the chains that add little."""
    fitted = partial(_fitted_pool, forecasts, outcomes, max(failures, 1), caution)
    kept = np.ones(len(forecasts.chains), dtype=bool)
    pool, loss = fitted(kept)
    while kept.sum() > 1:
        kept = kept & (np.arange(len(kept)) != np.where(kept, pool.weights, np.inf).argmin())
        without, more = fitted(kept)
        if more - loss > _LEAST_WORTH:
            break
        pool, loss = without, more
    # The same few lives chose the weights, so they flatter them.
    return Pool(pool.weights * (1 - caution), pool.direct * (1 - caution), pool.caution)


def _fitted_pool(
    forecasts: Forecasts, outcomes: Outcomes, failures: int, caution: float, kept: np.ndarray
) -> tuple[Pool, float]:
    """The best pool of the `kept` chains, and its loss, in which each horizon counts alike."""
    fails, counts = outcomes
    has_direct = forecasts.direct is not None
    chains = len(kept)
    direct = np.zeros(fails.shape) if forecasts.direct is None else forecasts.direct
    logs = np.array([*log_odds(forecasts.chains), direct]).reshape(chains + 1, -1)
    centre = np.append(np.full(chains, 1 / chains), has_direct) / (1 + has_direct)

    def loss(at: np.ndarray) -> tuple[float, np.ndarray]:
        weights = at[:-1]
        mixed = at[-1]
        sharp = expit(weights @ logs).reshape(fails.shape)
        misses = 1 - fails - (sharp + mixed * (forecasts.by_age - sharp))
        losses = _LOSS_FLOOR - (np.log(np.abs(misses) + 1e-12) * counts).sum(axis=0)
        slopes = np.sign(misses) / (np.abs(misses) + 1e-12) * counts / losses / len(losses)
        gradient = (1 - mixed) * logs @ (slopes * sharp * (1 - sharp)).ravel()
        pull = _RIDGE / failures * (weights - centre)
        value = np.log(losses).mean() + pull @ (weights - centre)
        return value, np.append(gradient + 2 * pull, np.vdot(slopes, forecasts.by_age - sharp))

    bounds = [
        *((1e-3, 3) if is_in else (0, 0) for is_in in kept),
        (0, 3 * has_direct),
        (caution, _MOST_CAUTION),
    ]
    chains_lead = {"type": "ineq", "fun": lambda at: at[:chains].sum() - at[chains]}
    start = np.append(centre * [*kept * chains / kept.sum(), 1], caution)
    best = minimize(loss, start, jac=True, method="SLSQP", bounds=bounds, constraints=chains_lead, tol=1e-5)
    weights = best.x[:chains] * kept
    direct_weight = min(best.x[chains], weights.sum()) if best.x[chains] > 1e-3 else 0.0
    return Pool(weights, float(direct_weight), float(best.x[-1])), float(best.fun)


class _HeldOut(NamedTuple):
    """What became of the held-out rows, which lie fold by fold and life by life."""

    outcomes: Outcomes
    life_of_row: np.ndarray
    fold_of_life: np.ndarray
    failed: np.ndarray  # (lives,)

    def scores(self, chances: np.ndarray) -> np.ndarray:
        """Each life's part in the Brier score at each horizon."""
        errors = (chances - self.outcomes.fails) ** 2 * self.outcomes.weights
        return np.add.reduceat(errors, np.flatnonzero(np.diff(self.life_of_row, prepend=-1)))

    def pool_without(self, forecasts: Forecasts, caution: float, fold: int | None) -> Pool:
        """The pool that all the other folds teach."""
        lives = self.fold_of_life != fold
        fails, weights = self.outcomes
        rows = np.flatnonzero(lives[self.life_of_row])
        rows = rows[evenly_spaced(len(rows), _POOL_ROWS)]
        outcomes = Outcomes(fails[rows], weights[rows] * len(fails) / len(rows))
        return learned_pool(forecasts.at(rows), outcomes, int(self.failed[lives].sum()), caution)

    def pooled_scores(self, forecasts: Forecasts, pools: list[Pool]) -> np.ndarray:
        """The `scores`, with each fold's own pool."""
        folds = self.fold_of_life[self.life_of_row]
        return self.scores(
            np.vstack([pool.chances(*forecasts.at(folds == k)) for k, pool in enumerate(pools)])
        )


def weigh(
    validation: CrossValidation, chains: list[Settings], fixed: Pool | None, has_direct: bool
) -> Weighing:
    """Learn the pool, unless it is `fixed`. Each fold is judged with the others' pool."""
    sample = validation.sample
    folds = [held_out for _, held_out in validation.splits]
    horizons = np.unique(horizons_of(sample, _HORIZONS))
    fleet = sample.take(np.concatenate(folds))
    lives = fleet.life_of_row[fleet.recorded]
    fold_of_life = np.repeat(range(len(folds)), list(map(len, folds)))
    counts = fleet.multiplicity[lives]
    left, failed = next_ends(fleet)
    fails, weights = Outcomes.of(left[fleet.recorded], failed[fleet.recorded], horizons, counts)
    # Beyond the longest follow-up, only failures are known, and they no longer stand in for all the rows.
    known = weights.sum(axis=0) > _ACCOUNTED * counts.sum()
    # Scaled up as far as the sample favours failures, or `FLOOR` would drown rare ones.
    weights = weights / np.maximum(weights.sum(axis=0), 1e-12) * counts.mean()
    horizons = horizons[known]
    outcomes = Outcomes(fails[:, known], weights[:, known])
    held_out = _HeldOut(outcomes, lives, fold_of_life, fleet.failed)

    fits = validation.fold_fits(chains)
    tasks = [fold for by_fold in fits for fold in by_fold]
    by_chain = np.concatenate(parallel_map(partial(_forecasts, horizons), tasks, "Weighing models"), axis=1)
    with_readings, without_readings = by_chain.reshape(2, len(chains), -1, len(horizons))
    lifetimes = [fold.point.by_age() for fold in fits[0]]
    by_age = np.concatenate(
        [lifetimes[k].chances_in(fold.held_out, horizons) for k, fold in enumerate(fits[0])]
    )
    effects = tuple(np.mean([one.effects for one in lifetimes], axis=0).tolist())
    direct = Direct.learn(validation.folds, effects, bool(chains[0].normalise)) if has_direct else None
    by_direct = None
    if direct and direct.training is not None:
        places = validation.folds.sampled[np.concatenate(folds)]
        whole = validation.fleet
        own = direct.training[rows_of(whole.offsets[places], whole.lengths[places])[1]]
        by_direct = direct_log_odds(own, direct.horizons, with_readings, horizons)
    seeing = Forecasts(with_readings, by_direct, by_age).at(fleet.recorded)
    blind = Forecasts(without_readings, None, by_age).at(fleet.recorded)

    caution = least_caution(form_of(chains[0]).health_index.outline(validation.fleet))
    each = [
        partial(held_out.pool_without, some, caution, fold)
        for some in (seeing, blind)
        for fold in range(len(folds))
    ]
    each.append(partial(held_out.pool_without, seeing, caution, None))
    *pools, pool = [fixed] * len(each) if fixed else parallel_map(operator.call, each, "Learning the pool")
    ours = held_out.pooled_scores(seeing, pools[: len(folds)])
    age = held_out.scores(seeing.by_age)
    unaided = held_out.pooled_scores(blind, pools[len(folds) :])
    resamples = np.random.default_rng(validation.seed).exponential(size=(_RESAMPLES, len(fleet)))
    verdict = Verdict(
        ratio=float(_ratio(ours.sum(axis=0), age.sum(axis=0))),
        ratio_se=float(_ratio(resamples @ ours, resamples @ age).std()),
        without_sensors=float(_ratio(unaided.sum(axis=0), age.sum(axis=0))),
        horizons=tuple((horizons * sample.schema.step).tolist()),
        lives=len(sample),
        failures=int(sample.failed.sum()),
    )
    return Weighing(pool, verdict, direct, pools[: len(folds)])


def _forecasts(horizons: np.ndarray, fold: FoldFit) -> np.ndarray:
    """The chances at each held-out row and horizon: first with the readings, and then without."""
    blind = replace(fold.held_out, weights=0 * fold.held_out.weights)
    return np.array([chain_chances(fold.point, evidence, horizons) for evidence in (fold.held_out, blind)])


def _ratio(scores: np.ndarray, reference: np.ndarray) -> np.ndarray:
    return np.exp(np.log((scores + FLOOR) / (reference + FLOOR)).mean(axis=-1))
