"""Learning a pool in log odds from held-out forecasts, and leaving out the members that add little."""

from __future__ import annotations

import numpy as np
from scipy.optimize import minimize
from scipy.special import expit

from bayes_iohmm.inference.brier import Outcomes
from bayes_iohmm.prognosis.pool import LogOdds, Pool, log_odds

_LEAST_WEIGHT, _MOST_CHAINS = 0.08, 3  # each chain costs a posterior and a plan
_LEAST_WORTH = 0.01  # the share of the loss that a member must gain, to stay
_FLOOR = 3e-3  # added to each horizon's loss, so that a nearly perfect one does not decide
# Penalties as if for one failure: on unequal weights of the chains, and on any sharpening or bias.
_EVENNESS, _PLAINNESS = 1.0, 0.5


def learned_pool(chances: np.ndarray, outcomes: Outcomes, failures: int) -> Pool:
    """Minimise the log loss, with each horizon counted alike.

    `chances` has the shape (members, rows, horizons), and age alone comes last. One chain always stays.
    """
    kept = np.arange(len(chances))
    found, loss = _fitted(
        chances, kept, outcomes, failures, np.append(np.full(len(kept), 1 / len(kept)), 0.0)
    )
    while True:
        is_chain = kept < len(chances) - 1
        too_many, spare = is_chain.sum() > _MOST_CHAINS, found[:-1] < _LEAST_WEIGHT * found[:-1].sum()
        may_go = np.flatnonzero(np.where(is_chain, is_chain.sum() > 1, not too_many))
        if not len(may_go):
            break
        lightest = may_go[found[may_go].argmin()]
        others = np.delete(kept, lightest)
        without, more = _fitted(chances, others, outcomes, failures, np.delete(found, lightest))
        if not (too_many or spare[lightest] or more - loss < _LEAST_WORTH):
            break
        kept, found, loss = others, without, more
    weights = np.zeros(len(chances))
    weights[kept] = np.maximum(found[:-1], _LEAST_WEIGHT * found[:-1].sum())
    return Pool.of_members(weights / weights.sum(), LogOdds(float(found[:-1].sum()), float(found[-1])))


def _fitted(
    chances: np.ndarray, kept: np.ndarray, outcomes: Outcomes, failures: int, start: np.ndarray
) -> tuple[np.ndarray, float]:
    """Give the kept members' coefficients with the bias last, and the loss there."""
    logs, (fails, counts) = log_odds(chances[kept].reshape(len(kept), -1)), outcomes
    chains = len(chances) - 1  # one that is left out counts as 0, or few failures would favour leaving out

    def loss(at: np.ndarray) -> tuple[float, np.ndarray]:
        weights, bias = at[:-1], at[-1]
        pooled = (weights @ logs + bias).reshape(fails.shape)
        pooled_chances = expit(pooled)
        losses = -(np.log(np.abs(1 - fails - pooled_chances) + 1e-16) * counts).sum(axis=0) + _FLOOR
        slopes = ((pooled_chances - fails) * counts / losses / len(losses)).ravel()
        of_chains, excess = weights * (kept < chains), weights.sum() - 1
        uneven = (of_chains - of_chains.sum() / chains) * (kept < chains)
        penalty = _EVENNESS * uneven @ of_chains + _PLAINNESS * (excess**2 + bias**2)
        pull = 2 * np.append(_EVENNESS * uneven + _PLAINNESS * excess, _PLAINNESS * bias)
        scale = 1 / max(failures, 1)
        return np.log(losses).mean() + scale * penalty, np.append(logs @ slopes, slopes.sum()) + scale * pull

    bounds = [*[(1e-3, 3.0)] * len(kept), (None, None)]
    best = minimize(loss, start, jac=True, method="L-BFGS-B", bounds=bounds, options={"ftol": 1e-5})
    return best.x, float(best.fun)
