"""GEM's M-step for free steps: rows, the actions' tilts of them, and the spread of wear speeds."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize

from bayes_iohmm.inference.priors import SPREAD_LOG_SCALE, Priors
from bayes_iohmm.inference.structure import Structure, Wear


class _Parts(NamedTuple):
    """The transitions' free parameters."""

    log_odds: np.ndarray  # (1 or actions, knots, moves)
    speeds: np.ndarray  # (actions, 1, 1)
    details: np.ndarray  # (actions, knots, moves)
    log_spread: np.ndarray  # (1,)


class WearStep:
    """Raises the expected log posterior of the transitions, given expected moves."""

    def __init__(self, structure: Structure, priors: Priors) -> None:
        self.structure, self.priors = structure, priors
        self._concentration = priors.concentration(structure)
        self._class_tilts = structure.class_scores[:, None, None] * structure.moving
        self._like = self._mode(np.zeros((structure.actions, *structure.support.shape)))

    def start(self, counts: np.ndarray) -> np.ndarray:
        """From counts `[action, knot, move]`: the posterior mode without classes or tilts, as one vector."""
        return _flat(self._mode(counts))

    def _mode(self, counts: np.ndarray) -> _Parts:
        structure = self.structure
        pooled = counts.sum(axis=0, keepdims=True) if structure.pools_actions else counts
        log_odds = np.log(np.where(structure.support, pooled + self._concentration, 1.0))
        speeds = np.zeros((structure.actions, 1, 1))
        return _Parts(log_odds, speeds, np.zeros(counts.shape), np.log([self.priors.wear_spread]))

    def wear(self, vector: np.ndarray) -> Wear:
        parts = _shaped(vector, self._like)
        spread = {"wear_spread": np.exp(parts.log_spread[0])} if self.structure.classes > 1 else {}
        return {"rows": np.exp(_log_normalised(self._action_log_odds(parts))), **spread}

    def log_prior(self, vector: np.ndarray) -> float:
        return self._log_prior(_shaped(vector, self._like))

    def _log_prior(self, wear: _Parts) -> float:
        """Up to a constant, as a density over log odds, where even a small count has a mode inside."""
        priors = self.priors
        rows = np.sum(self._concentration * _log_normalised(wear.log_odds + self.structure.log_support))
        tilts = np.sum((wear.speeds / priors.action_speed) ** 2)
        tilts += np.sum((wear.details / priors.action_detail) ** 2)
        return float(rows - 0.5 * (tilts + self._spread_score(wear) ** 2))

    def improve(self, origin: np.ndarray, counts: np.ndarray) -> np.ndarray:
        """`counts` is `[action, class, knot, move]`."""
        if self.structure.classes == 1 and not self.structure.pools_actions:
            return self.start(counts[:, 0])
        scale = _flat(self._curvature(counts)) ** -0.5

        def loss(step: np.ndarray) -> tuple[float, np.ndarray]:
            value, gradient = self._objective(_shaped(origin + scale * step, self._like), counts)
            return -value, -scale * _flat(gradient)

        # L-BFGS only accepts steps that lower the loss, so stopping early is still a valid GEM step.
        options = {"maxiter": 15, "ftol": 0.0, "gtol": 1e-2}
        found = minimize(loss, np.zeros(len(origin)), jac=True, method="L-BFGS-B", options=options)
        return origin + scale * found.x

    def _action_log_odds(self, wear: _Parts) -> np.ndarray:
        tilts = wear.speeds + wear.details
        return (
            wear.log_odds + self.structure.log_support + (tilts - tilts.mean(axis=0)) * self.structure.moving
        )

    def _spread_score(self, wear: _Parts) -> float:
        return (wear.log_spread[0] - np.log(self.priors.wear_spread)) / SPREAD_LOG_SCALE

    def _objective(self, wear: _Parts, counts: np.ndarray) -> tuple[float, _Parts]:
        priors, shared = self.priors, self.structure.pools_actions
        class_tilts = np.exp(wear.log_spread) * self._class_tilts
        log_moves = _log_normalised(self._action_log_odds(wear)[:, None] + class_tilts)
        surplus = counts - counts.sum(axis=-1, keepdims=True) * np.exp(log_moves)
        by_action = surplus.sum(axis=1)
        rows = np.exp(_log_normalised(wear.log_odds + self.structure.log_support))
        from_prior = self._concentration - self._concentration.sum(axis=-1, keepdims=True) * rows
        tilts = (by_action - by_action.mean(axis=0)) * self.structure.moving * shared
        gradient = _Parts(
            from_prior + (by_action.sum(axis=0, keepdims=True) if shared else by_action),
            tilts.sum(axis=(1, 2), keepdims=True) - wear.speeds / priors.action_speed**2,
            tilts - wear.details / priors.action_detail**2,
            np.array([np.sum(surplus * class_tilts) - self._spread_score(wear) / SPREAD_LOG_SCALE]),
        )
        return float(np.sum(counts * log_moves)) + self._log_prior(wear), gradient

    def _curvature(self, counts: np.ndarray) -> _Parts:
        """Roughly the Hessian's diagonal. L-BFGS cannot scale counts from a fraction to millions."""
        by_action = counts.sum(axis=1) + self._concentration + 1e-9
        information = by_action * (1 - by_action / by_action.sum(axis=-1, keepdims=True))
        moving = information * self.structure.moving
        return _Parts(
            information.sum(axis=0, keepdims=True) if self.structure.pools_actions else information,
            moving.sum(axis=(1, 2), keepdims=True) + self.priors.action_speed**-2,
            moving + self.priors.action_detail**-2,
            np.array([moving.sum() * self.priors.wear_spread**2 + 1]),
        )


def _log_normalised(log_odds: np.ndarray) -> np.ndarray:
    shifted = log_odds - log_odds.max(axis=-1, keepdims=True)
    return shifted - np.log(np.exp(shifted).sum(axis=-1, keepdims=True))


def _flat(wear: _Parts) -> np.ndarray:
    return np.concatenate([part.ravel() for part in wear])


def _shaped(values: np.ndarray, like: _Parts) -> _Parts:
    parts, start = [], 0
    for part in like:
        parts.append(values[start : start + part.size].reshape(part.shape))
        start += part.size
    return _Parts(*parts)
