"""Warning signs: stages grow shorter towards failure, and a step may skip to any later one."""

import math
from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np

from bayes_iohmm.features.evidence import Evidence
from bayes_iohmm.features.survival import true_ages
from bayes_iohmm.inference.settings import Settings
from bayes_iohmm.inference.structure import Wear
from bayes_iohmm.inference.transitions.base import SPREAD_LOG_SCALE, Sizing, Variables, early_failures
from bayes_iohmm.inference.transitions.coefficients import IMAGINED_LIVES, Coefficient, CoefficientLaw
from bayes_iohmm.model.covariates import log_normalised

_FEWEST_STAGES = 4  # healthy, doubtful, warned, and the last row
_WEIGHT = 0.3  # of a row: warning signs are smoothed, so their rows overlap
_HAZARD_DETAIL = 0.5  # the prior's scale for one stage's log hazard, about the curve that all follow
_SKIPS_IN_A_LIFE = 0.3  # the prior's centre


class Skips(CoefficientLaw):
    """A step may stay, advance, skip or fail. Only attributes give it wear classes, which tilt those odds."""

    saved_as = "skips"
    kinds = "stay", "advance", "skip", "fail"

    @classmethod
    def sized(cls, settings: Settings, sizing: Sizing) -> Settings:
        affordable = 2 + 1.2 * math.sqrt(sizing.outline.failed.sum())  # a stage that few lives pass has modes
        wanted = min(sizing.outline.lifetimes.typical + 1, affordable)
        stages = settings.states or int(np.clip(wanted, _FEWEST_STAGES, sizing.most_stages))
        return settings.filled(states=stages, max_jump=stages - 1, weight=_WEIGHT)

    @classmethod
    def knots(cls, stages: int, max_jump: int) -> np.ndarray:
        return np.arange(stages)

    @cached_property
    def _spans(self) -> np.ndarray:
        """The remaining lives at which the stages begin, from the last stage back to the second."""
        later = np.arange(self.structure.stages - 1)
        spans = np.rint(np.geomspace(1, max(self.structure.typical_life, 2), len(later)))
        return np.maximum.accumulate(spans - later) + later

    def first_stages(self, evidence: Evidence, warp: float) -> np.ndarray:
        """Guess each row's stage from the life that remains."""
        ends = np.repeat(evidence.lifetimes.expected - evidence.failed, np.diff(evidence.offsets))
        return self.structure.stages - 1 - np.searchsorted(self._spans, ends - true_ages(evidence), "right")

    def _coefficients(self) -> dict[str, Coefficient]:
        stages = self.structure.stages
        life = self.structure.typical_life
        failing = np.append(early_failures(self.priors, stages)[1:] / IMAGINED_LIVES, 1.0)
        stays = np.diff(self._spans, prepend=0, append=1.5 * life)[::-1]
        leaving = -np.log(np.maximum(stays - 1, 0.3)) + np.log(life / self.structure.prior_life)
        # Neighbouring stages may read alike. With unrelated hazards, either could be the one that fails.
        is_last = np.arange(stages) == stages - 1
        curve = ("hazard_level", 1.0 - is_last), ("hazard_tilt", np.linspace(1, 0, stages))
        scales = np.where(is_last, 1.5, _HAZARD_DETAIL)
        spread = Coefficient.log_normal(self.wear_spread, SPREAD_LOG_SCALE)
        return ({"wear_spread": spread} if self.structure.classes > 1 else {}) | {
            "log_advance": Coefficient(leaving[:-1], 0.7, ("earlier_knot",)),
            "hazard_level": Coefficient(np.zeros(()), 1.25),
            "hazard_tilt": Coefficient(np.zeros(()), 1.75),
            "log_hazard": Coefficient(leaving + np.log(failing), scales, ("knot",), follows=curve),
            "skip_rate": Coefficient(np.log(np.array(_SKIPS_IN_A_LIFE / (life * stages))), 2.0),
            "skip_to": Coefficient(np.zeros(stages - 2), 0.7, ("skipped_to_knot",)),
        }

    def _transform(self, model: Variables, name: str, start: Wear, counts: np.ndarray) -> Any:
        by_stage = counts.sum(axis=(0, 1))
        return model.transforms.RootRate(by_stage[:, -1], by_stage[:, 0]) if name == "log_hazard" else None

    def log_mean_rows(self, wear: Mapping[str, Any], xp: Any = np) -> Any:
        stages = self.structure.stages
        ending = self._ending
        advancing = wear["log_advance"][np.minimum(self.origins, stages - 2)][:, None]
        skipping = wear["skip_rate"] + self._skips(wear, xp)[1]
        failing = wear["log_hazard"][:, None] - np.log(ending.sum(axis=-1, keepdims=True))
        moving = xp.concatenate([advancing, skipping, failing], axis=-1) * (1 - ending) + failing * ending
        speeds = self._action_effects(wear, "action_speed")[..., None]
        shocks = self._action_effects(wear, "action_shocks")[..., None]
        is_shock = np.outer(self.origins < stages - 1, [0.0, 1.0, 1.0])  # the last stage ends by wear
        moving = moving + speeds + shocks * is_shock
        return log_normalised(xp.concatenate([0 * moving[..., :1], moving], axis=-1), xp)

    def _log_moves(self, log_rows: Any, wear: Mapping[str, Any], xp: Any) -> Any:
        log_weights, log_total = self._skips(wear, xp)
        failing = xp.log((xp.exp(log_rows[..., 1:]) * self._ending).sum(axis=-1, keepdims=True))
        logs = [log_rows[..., :2], log_rows[..., 2:3] + (log_weights - log_total), failing]
        log_moves = (xp.concatenate(logs, axis=-1) + self.structure.log_support)[:, None]
        if "wear_spread" not in wear:
            return log_moves
        return log_normalised(log_moves + wear["wear_spread"] * self.structure.class_tilts, xp)

    def _skips(self, wear: Mapping[str, Any], xp: Any) -> tuple[Any, Any]:
        """The log weight of each skip from each stage, and the log of the sum of those that exist."""
        targets = self.origins[:, None] + np.arange(2, self.structure.max_jump + 1)
        log_weights = wear["skip_to"][np.minimum(targets, self.structure.stages - 1) - 2]
        total = (xp.exp(log_weights) * self.structure.support[:, 2:-1]).sum(axis=-1, keepdims=True)
        return log_weights, xp.log(total + self._ending[:, 1:2])

    @cached_property
    def _ending(self) -> np.ndarray:
        """1 where an advance, a skip or a failure ends the life. Such kinds share the stage's hazard."""
        return np.column_stack([~self.structure.support[:, 1:3], self.structure.support[:, -1]]).astype(float)
