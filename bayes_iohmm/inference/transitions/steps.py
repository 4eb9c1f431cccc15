"""Free steps, as in the paper: each knot has a Dirichlet row, which actions and wear classes tilt."""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import minimize
from scipy.special import log_softmax

from bayes_iohmm.features.evidence import Evidence
from bayes_iohmm.inference.structure import Wear, spaced_knots
from bayes_iohmm.inference.transitions.base import (
    RAREST,
    ROW_DIMS,
    SPREAD_LOG_SCALE,
    Search,
    Transitions,
    Variables,
    early_failures,
)
from bayes_iohmm.model.covariates import log_normalised

_FIRST_SHARE = 0.02  # that GEM's start gives to each rare move, since EM is slow to revive one from zero
_REFITS = 20  # M-steps that find the free parameters behind given moves


class _Parts(NamedTuple):
    """GEM's vector, in its parts."""

    log_odds: np.ndarray  # (1 or actions, knots, moves)
    speeds: np.ndarray  # (actions, 1, 1)
    details: np.ndarray  # (actions, knots, moves)
    log_spread: np.ndarray  # (1,)

    def flat(self) -> np.ndarray:
        return np.concatenate(self, axis=None)


class FreeSteps(Transitions):
    """Its `wear` has a middling unit's `rows`, as (actions, knots, moves), and the `wear_spread`."""

    saved_as = "free steps"
    search = Search(restarts=4, rough_iterations=60, rough_tolerance=1e-5)  # free stages have several modes

    @classmethod
    def knots(cls, stages: int, max_jump: int) -> np.ndarray:
        # A stage from which the longest jump would overshoot has fewer moves, so it cannot share a row.
        return np.union1d(spaced_knots(stages), stages - 1 - np.arange(min(max_jump, stages - 1)))

    @cached_property
    def _concentration(self) -> np.ndarray:
        """The Dirichlet counts of each knot's moves, which are zero off the left-to-right support."""
        structure = self.structure
        priors = self.priors
        counts = np.zeros(structure.support.shape)
        jumps = structure.support[:-1, 1:-1] / np.arange(1, structure.max_jump + 1) ** 2
        counts[:, 0] = priors.stay
        counts[:-1, 1:-1] = np.maximum(priors.advance * jumps / jumps.sum(axis=1, keepdims=True), RAREST)
        counts[:-1, -1] = early_failures(priors, len(counts) - 1)
        counts[-1, -1] = priors.advance
        if self._imagines_lives:
            passes = priors.even_lives * structure.membership.sum(axis=1)
            counts[:, 0] += passes * max(structure.prior_life / structure.stages - 1, 0.5)
            counts[:-1, 1] += passes[:-1]
            counts[-1, -1] += passes[-1]
        return np.maximum(priors.row_concentration * counts, np.minimum(counts, RAREST)) * structure.support

    @property
    def _imagines_lives(self) -> bool:
        return len(self.structure.knots) < self.structure.stages or bool(self.structure.life_prior)

    @property
    def prior_names(self) -> set[str]:
        names = super().prior_names - {"action_speed"} | {"stay", "advance"}
        names |= {"even_lives"} if self._imagines_lives else set()
        return names | {"action_speed", "action_detail"} if self._pools_actions else names

    @property
    def _pools_actions(self) -> bool:
        """Whether the actions' rows are tilts of one common row."""
        return self.structure.pooled and self.structure.actions > 1

    def _split(self, vector: np.ndarray) -> _Parts:
        shape = self.structure.support.shape
        end = (1 if self._pools_actions else self.structure.actions) * self.structure.support.size
        speeds_end = end + self.structure.actions
        return _Parts(
            vector[:end].reshape(-1, *shape),
            vector[end:speeds_end, None, None],
            vector[speeds_end:-1].reshape(-1, *shape),
            vector[-1:],
        )

    def moves(self, wear: Wear) -> np.ndarray:
        odds = wear["rows"][:, None] * np.exp(wear.get("wear_spread", 0.0) * self.structure.class_tilts)
        return odds / odds.sum(axis=-1, keepdims=True)

    def start(self, evidence: Evidence, stages: np.ndarray) -> np.ndarray:
        structure = self.structure
        jumps = np.minimum(np.diff(stages, append=0), structure.max_jump)
        ends = evidence.offsets[1:] - 1
        jumps[ends] = np.where(evidence.failed, structure.max_jump + 1, 0)
        counts = np.zeros(structure.support.shape)
        np.add.at(counts, (structure.knot_of_stage[stages], jumps), evidence.row_multiplicity)
        counts[:, 1:-1] += _FIRST_SHARE * counts[:, 1:2]
        counts[:, -1] += _FIRST_SHARE * evidence.failed.sum() / len(counts)
        by_action = counts[None] * structure.support / structure.actions
        return self._mode(by_action.repeat(structure.actions, axis=0))

    def vector_at(self, wear: Wear, counts: np.ndarray) -> np.ndarray:
        vector = self._mode(counts.sum(axis=1))
        for _ in range(_REFITS):
            vector = self.improve(vector, counts)
        return vector

    def _mode(self, counts: np.ndarray) -> np.ndarray:
        """The posterior mode without classes or tilts, for counts of (actions, knots, moves)."""
        structure = self.structure
        pooled = counts.sum(axis=0, keepdims=True) if self._pools_actions else counts
        log_odds = np.log(np.where(structure.support, pooled + self._concentration, 1.0))
        speeds = np.zeros((structure.actions, 1, 1))
        return _Parts(log_odds, speeds, np.zeros(counts.shape), np.log([self.wear_spread])).flat()

    def wear(self, vector: np.ndarray) -> Wear:
        parts = self._split(vector)
        spread = {"wear_spread": np.exp(parts.log_spread[0])} if self.structure.classes > 1 else {}
        return {"rows": np.exp(log_softmax(self._action_log_odds(parts), -1)), **spread}

    def log_prior(self, vector: np.ndarray) -> float:
        return self._log_prior(self._split(vector))

    def _log_prior(self, wear: _Parts) -> float:
        """A density over log odds, up to a constant. There, even a small count has a mode inside."""
        priors = self.priors
        rows = np.sum(self._concentration * log_softmax(wear.log_odds + self.structure.log_support, -1))
        tilts = np.sum((wear.speeds / priors.action_speed) ** 2)
        tilts += np.sum((wear.details / priors.action_detail) ** 2)
        return float(rows - 0.5 * (tilts + self._spread_score(wear) ** 2))

    def improve(self, origin: np.ndarray, counts: np.ndarray) -> np.ndarray:
        if self.structure.classes == 1 and not self._pools_actions:
            return self._mode(counts[:, 0])
        scale = self._curvature(counts).flat() ** -0.5

        def loss(step: np.ndarray) -> tuple[float, np.ndarray]:
            value, gradient = self._objective(self._split(origin + scale * step), counts)
            return -value, -scale * gradient.flat()

        # L-BFGS only accepts steps that lower the loss, so stopping early is still a valid GEM step.
        options = {"maxiter": 15, "ftol": 0.0, "gtol": 1e-2}
        found = minimize(loss, np.zeros(len(origin)), jac=True, method="L-BFGS-B", options=options)
        return origin + scale * found.x

    def _action_log_odds(self, wear: _Parts) -> np.ndarray:
        tilts = wear.speeds + wear.details
        centred = tilts - tilts.mean(axis=0)
        return wear.log_odds + self.structure.log_support + centred * self.structure.moving

    def _spread_score(self, wear: _Parts) -> float:
        return (wear.log_spread[0] - np.log(self.wear_spread)) / SPREAD_LOG_SCALE

    def _objective(self, wear: _Parts, counts: np.ndarray) -> tuple[float, _Parts]:
        """The M-step's objective, and its gradient."""
        priors = self.priors
        shared = self._pools_actions
        class_tilts = np.exp(wear.log_spread) * self.structure.class_tilts
        log_moves = log_softmax(self._action_log_odds(wear)[:, None] + class_tilts, -1)
        surplus = counts - counts.sum(axis=-1, keepdims=True) * np.exp(log_moves)
        by_action = surplus.sum(axis=1)
        rows = np.exp(log_softmax(wear.log_odds + self.structure.log_support, -1))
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
        """Estimate the Hessian's diagonal. L-BFGS cannot scale counts from a fraction to millions."""
        by_action = counts.sum(axis=1) + self._concentration + 1e-9
        information = by_action * (1 - by_action / by_action.sum(axis=-1, keepdims=True))
        moving = information * self.structure.moving
        return _Parts(
            information.sum(axis=0, keepdims=True) if self._pools_actions else information,
            moving.sum(axis=(1, 2), keepdims=True) + self.priors.action_speed**-2,
            moving + self.priors.action_detail**-2,
            np.array([moving.sum() * self.wear_spread**2 + 1]),
        )

    def declare(self, model: Variables, start: Wear, counts: np.ndarray) -> Any:
        structure = self.structure
        xp = model.xp
        counts = np.maximum(structure.membership @ counts.sum(axis=1), 0.0)
        # Entries off the support are dropped from a row. What is left of a Dirichlet is a Dirichlet.
        concentration = np.where(structure.support, self._concentration, 2.0)
        seen = counts.sum(axis=0) if self._pools_actions else counts
        stays = seen[..., :1] + concentration[:, :1]
        odds = np.where(structure.support, seen, 2.0 * (stays - 1)) + concentration
        weights = model.free(
            "row_weights",
            "Dirichlet",
            np.broadcast_to(concentration, seen.shape),
            start=odds / odds.sum(axis=-1, keepdims=True),
            dims=("knot", "move") if self._pools_actions else ("action", "knot", "move"),
            transform=model.transforms.RowOdds(concentration, odds),
        )
        log_odds = xp.log(weights) + self.structure.log_support
        if self._pools_actions:
            log_odds += self._declared_tilts(model, start["rows"])
        model.derived("rows", xp.exp(log_normalised(log_odds, xp)), ROW_DIMS)
        log_odds = log_odds[:, None]
        if structure.classes > 1:
            prior = np.log(self.wear_spread), SPREAD_LOG_SCALE
            spread = model.free("wear_spread", "LogNormal", *prior, start=start["wear_spread"])
            log_odds += spread * structure.class_tilts
        return log_normalised(log_odds, xp)

    def _declared_tilts(self, model: Variables, rows: np.ndarray) -> Any:
        """Add each action's effect on the log odds of the moves. It is 0 for staying, and on average."""
        log_advance = np.log(rows[..., 1:].sum(axis=-1) / rows[..., 0]).mean(axis=1)
        speeds = log_advance - log_advance.mean()
        speed = model.free("action_speed", "Normal", 0, self.priors.action_speed, start=speeds, dims="action")
        dims = ("action", "knot", "leaving")
        detail = model.free(
            "action_detail", "Normal", 0, self.priors.action_detail, start=0 * rows[..., 1:], dims=dims
        )
        tilts = speed[:, None, None] + detail
        tilts -= tilts.sum(axis=0) / self.structure.actions
        return (tilts[..., None] * np.eye(self.structure.max_jump + 2)[1:]).sum(axis=-2)
