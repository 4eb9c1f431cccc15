"""Learning a pool in log odds from held-out forecasts, and leaving out the members that add little."""

from __future__ import annotations

import math
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize
from scipy.special import expit

from bayes_iohmm.inference.brier import Outcomes
from bayes_iohmm.prognosis.pool import LogOdds, Pool, farness, log_odds

_LEAST_WEIGHT, _MOST_CHAINS = 0.08, 3  # each chain costs a posterior and a plan
_LEAST_WORTH = 0.01  # the share of the loss that a member must gain, to stay
_FLOOR = 3e-3  # added to each horizon's loss, so that a nearly perfect one does not decide
# Penalties as if for one failure: on unequal weights of the chains, and on any sharpening, bias or fading.
_EVENNESS, _PLAINNESS = 1.0, 0.5
_MOST_FADING = 0.3  # with more, a chance could fall as its horizon grows
_LOWEST, _ENOUGH_FAILURES = -2.0, 40  # the least log odds that are sharpened. Fewer failures check less far.


class _Coefficients(NamedTuple):
    weights: np.ndarray  # of the members' log odds, so their sum is the sharpness
    bias: float = 0.0
    fading: float = 0.0


def learned_pool(chances: np.ndarray, horizons: np.ndarray, outcomes: Outcomes, failures: int) -> Pool:
    """Minimise the log loss, with each horizon counted alike.

    `chances` has the shape (members, rows, horizons), and age alone comes last. One chain always stays.
    """
    middle, kept = math.sqrt((horizons[0] + 1) * (horizons[-1] + 1)), np.arange(len(chances))
    fitted = partial(_fitted, chances, farness(horizons, middle), outcomes, failures)
    found, loss = fitted(kept, _Coefficients(np.full(len(kept), 1 / len(kept))))
    while True:
        is_chain = kept < len(chances) - 1
        too_many, spare = is_chain.sum() > _MOST_CHAINS, found.weights < _LEAST_WEIGHT * found.weights.sum()
        may_go = np.flatnonzero(np.where(is_chain, is_chain.sum() > 1, not too_many))
        if not len(may_go):
            break
        lightest = may_go[found.weights[may_go].argmin()]
        others = np.delete(kept, lightest)
        without, more = fitted(others, found._replace(weights=np.delete(found.weights, lightest)))
        if not (too_many or spare[lightest] or more - loss < _LEAST_WORTH):
            break
        kept, found, loss = others, without, more
    weights, sharpness = np.zeros(len(chances)), float(found.weights.sum())
    weights[kept] = np.maximum(found.weights, _LEAST_WEIGHT * sharpness)
    odds = LogOdds(sharpness, found.bias, found.fading, middle, _LOWEST * min(failures / _ENOUGH_FAILURES, 1))
    return Pool.of_members(weights / weights.sum(), odds)


def _fitted(
    chances: np.ndarray,
    far: np.ndarray,
    outcomes: Outcomes,
    failures: int,
    kept: np.ndarray,
    start: _Coefficients,
) -> tuple[_Coefficients, float]:
    """Give the kept members' best coefficients, and the loss there. `far` has each horizon's `farness`."""
    logs, (fails, counts) = log_odds(chances[kept].reshape(len(kept), -1)), outcomes
    chains = len(chances) - 1  # one that is left out counts as 0, or few failures would favour leaving out

    def loss(at: np.ndarray) -> tuple[float, np.ndarray]:
        weights, (bias, fading) = at[:-2], at[-2:]
        unfaded, scales = (weights @ logs + bias).reshape(fails.shape), 1 - fading * far
        pooled = expit(unfaded * scales)
        losses = -(np.log(np.abs(1 - fails - pooled) + 1e-16) * counts).sum(axis=0) + _FLOOR
        slopes = (pooled - fails) * counts / losses / len(losses)
        scaled = (slopes * scales).ravel()
        gradient = np.append(logs @ scaled, [scaled.sum(), -(slopes * unfaded).sum(axis=0) @ far])

        of_chains, excess = weights * (kept < chains), weights.sum() - 1
        uneven = (of_chains - of_chains.sum() / chains) * (kept < chains)
        penalty = _EVENNESS * uneven @ of_chains + _PLAINNESS * (excess**2 + bias**2 + fading**2)
        pull = 2 * np.append(_EVENNESS * uneven + _PLAINNESS * excess, _PLAINNESS * at[-2:])
        return np.log(losses).mean() + penalty / max(failures, 1), gradient + pull / max(failures, 1)

    bounds = [*[(1e-3, 3.0)] * len(kept), (None, None), (0.0, _MOST_FADING)]
    best = minimize(
        loss, np.hstack(start), jac=True, method="L-BFGS-B", bounds=bounds, options={"ftol": 1e-5}
    )
    return _Coefficients(best.x[:-2], *best.x[-2:].tolist()), float(best.fun)
