"""A steady pace: stages are equal shares of a life, and a step advances by the unit's speed."""

import math
from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np
from scipy.special import gammaln

from bayes_iohmm.features.survival import DATASHEET_LOG_SCALE
from bayes_iohmm.inference.settings import Settings
from bayes_iohmm.inference.structure import IMPOSSIBLE_MOVE, Wear
from bayes_iohmm.inference.transitions.base import EARLIER, SPREAD_LOG_SCALE, Sizing, Variables
from bayes_iohmm.inference.transitions.coefficients import IMAGINED_LIVES, Coefficient, CoefficientLaw
from bayes_iohmm.model.covariates import log_normalised

# The size:
_STAGES_IN_A_STEP = 5  # of a unit of typical life, at most. Finer stages would be skipped.
_FINE = 24  # stages, from which a chain is one of regular wear. It is never cut below this.
_READINGS_IN_A_STAGE = 2  # that such a chain takes as independent, however its rows are correlated
_LONGEST_JUMP = 14
_MOST_MOVES = 520  # stages x jumps. Lives that need more gain nothing by it.

# The law:
_LEAST_IRREGULAR = 0.01  # of steady steps have a Poisson jump too, so that no stall or leap is impossible
_IRREGULAR_ODDS = 4 / 95  # the prior's median, which brings such jumps to 5% of all
_RUN_GROWTH = 1.3  # from the end backwards, of the runs of stages that share a hazard
_KNEE = 8.0  # how sharply a speed levels off below the longest jump
_THRESHOLD_SPREAD = 0.015  # in lives: the prior's median. Units fail at much the same wear.
_HAZARD_BELOW_LIMIT = 0.1  # of the usual prior: where a limit defines failure, few lives end short of it


class Pace(CoefficientLaw):
    """The speed is rounded up or down at random, and passing the last stage is failure.

    So may be any stage passed before it: by a small hazard that rises through life, or because the unit's own
    threshold lies short of the last stage.
    """

    saved_as = "pace"
    kinds = "steady", "irregular", "fail"

    @classmethod
    def sized(cls, settings: Settings, sizing: Sizing) -> Settings:
        lifetimes = sizing.outline.lifetimes
        life = lifetimes.typical
        stages = settings.states or int(min(sizing.most_stages, max(_STAGES_IN_A_STEP * life, _FINE)))
        by_stages = (sizing.most_stages >= _FINE) * min(_READINGS_IN_A_STAGE * stages / life, 1)
        weight = round(max(sizing.row_worth(), by_stages), 3)

        centre, spread, log_speeds = lifetimes.log_normal(sizing.outline.action_shares(sizing.actions))
        # In lives a step: the pace of the fastest unit in a hundred, at the hardest action.
        fastest = 1.1 * math.exp(min(2.3 * spread, 1.4) + log_speeds.max() - centre)
        while (
            not settings.states
            and stages > _FINE
            and stages * math.ceil(stages * fastest + 1.5) > _MOST_MOVES
        ):
            stages = (stages - 1) // 8 * 8
        max_jump = min(math.ceil(stages * fastest + 0.5), _LONGEST_JUMP)
        return settings.filled(states=stages, max_jump=max_jump, weight=weight)

    @cached_property
    def origins(self) -> np.ndarray:
        """The first stage of each run that moves alike. Runs shorten as the hazard steepens."""
        stages = self.structure.stages
        max_jump = self.structure.max_jump
        ahead = np.append(np.arange(max_jump) + 1, np.rint(_RUN_GROWTH ** np.arange(16))).astype(int)
        near_end = ahead[ahead <= max(max_jump, stages / 4)]
        return np.union1d(self.structure.knots, np.maximum(stages - near_end, 0))

    def _coefficients(self) -> dict[str, Coefficient]:
        structure = self.structure
        priors = self.priors
        hazard = priors.early_failures / IMAGINED_LIVES * (_HAZARD_BELOW_LIMIT if structure.limit else 1.0)
        scale = DATASHEET_LOG_SCALE if structure.life_prior else 1.0
        found = {"pace": Coefficient(np.log(np.array(structure.stages / structure.prior_life)), scale)}
        if not structure.limit:
            found["threshold_spread"] = Coefficient.log_normal(_THRESHOLD_SPREAD, SPREAD_LOG_SCALE)
        if structure.classes > 1:
            found["wear_spread"] = Coefficient.log_normal(self.wear_spread, SPREAD_LOG_SCALE)
        # Either can explain failures at varied wear. With unrelated priors, each would have its own mode.
        scale, follows = (1.25, ()) if structure.limit else (0.75, (("threshold_spread", 4 / 3),))
        return found | {
            "hazard_level": Coefficient(np.log(np.array(hazard)), scale, follows=follows),
            "hazard_tilt": Coefficient(np.zeros(()), 1.75),
            "irregular_odds": Coefficient.log_normal(_IRREGULAR_ODDS, 1.0),
        }

    def _guesses(self, centre: float, spread: float) -> Wear:
        pace = np.log(self.structure.stages) - np.array(centre)
        return {"pace": pace, "wear_spread": np.array(max(0.8 * spread, 0.02))}

    def _transform(self, model: Variables, name: str, start: Wear, counts: np.ndarray) -> Any:
        prior = self.coefficients[name]
        if name == "threshold_spread" and np.log(start[name]) > prior.centre + prior.scale / 2:
            return model.transforms.Softplus(np.exp(prior.centre))  # it trades with the last rises
        return None

    def log_mean_rows(self, wear: Mapping[str, Any], xp: Any = np) -> Any:
        knots = self.structure.knots
        spans = np.diff(knots, append=self.structure.stages)
        before = np.arange(len(knots))[::-1]  # how many knots before the last
        tilt = wear["hazard_tilt"] * before / max(before[0], 1)
        log_hazards = wear["hazard_level"] + tilt + np.log(EARLIER**before / spans)  # of passing a stage
        shocks = self._log_speeds(wear, 0.0, xp) + self._action_effects(wear, "action_shocks")
        failing = (shocks + log_hazards)[..., None]
        irregular = wear["irregular_odds"] + 0 * failing
        log_odds = [0 * failing, xp.log(irregular), failing + xp.log(1 + irregular)]
        return log_normalised(xp.concatenate(log_odds, axis=-1), xp)

    def _log_moves(self, log_rows: Any, wear: Mapping[str, Any], xp: Any) -> Any:
        structure = self.structure
        jumps = np.arange(structure.max_jump + 1)
        log_speed = self._log_speeds(wear, wear.get("wear_spread", 0.0) * structure.class_scores, xp)
        log_speed = log_speed[..., None, None]
        speed = xp.exp(log_speed)
        past = speed - (jumps[:-2] + 0.5)
        ramps = xp.concatenate([1 + 0 * speed, speed, xp.where(past > 0, past, 0.0) ** 2], axis=-1)
        rounded = (ramps[..., None] * self._rounding).sum(axis=-2)
        poisson = xp.exp(jumps * log_speed - gammaln(jumps + 1))
        poisson = poisson / poisson.sum(axis=-1, keepdims=True)

        rows = xp.exp(log_rows)[:, None]
        given_survival = rows / rows[..., :2].sum(axis=-1, keepdims=True)
        steady, irregular, sudden = (given_survival[..., kind : kind + 1] for kind in range(3))
        chances = steady * (rounded + _LEAST_IRREGULAR * (poisson - rounded)) + irregular * poisson
        sudden = sudden / xp.exp(self._log_speeds(wear, 0.0, xp))[..., None, None]  # for each stage passed

        knot = structure.knot_of_stage[self.origins]
        inside = self.origins[:, None] + jumps < structure.stages
        odds = speed * (sudden[:, :, knot] + self._threshold_hazards(wear, xp)[:, None])
        failing = odds + (chances[:, :, knot] * (1.0 - inside)).sum(axis=-1, keepdims=True)
        onward = xp.log(chances)[:, :, knot] + IMPOSSIBLE_MOVE * ~inside
        return xp.concatenate([onward, xp.log(failing)], axis=-1) - xp.log(1 + odds)

    def _log_speeds(self, wear: Mapping[str, Any], by_class: Any, xp: Any) -> Any:
        """The log of the stages passed in a step, as (action, class)."""
        wanted = wear["pace"] + self._action_effects(wear, "action_speed") + by_class
        excess = _KNEE * (wanted - np.log(self.structure.max_jump - 0.5))
        return wanted - xp.log(1 + xp.exp(excess)) / _KNEE

    def _threshold_hazards(self, wear: Mapping[str, Any], xp: Any) -> Any:
        """The hazard of meeting the unit's threshold in passing a stage, at each origin."""
        if "threshold_spread" not in wear:
            return np.zeros(len(self.origins))
        stages = self.structure.stages
        runs = np.diff(self.origins, append=stages)
        ahead = stages - self.origins
        ends = np.array([ahead, np.maximum(ahead - runs, 1)])
        # How far short it lies is Rayleigh, with this scale, in lives.
        reached = 1 - xp.exp(-((ends / stages / wear["threshold_spread"]) ** 2))
        return xp.log(reached[0] / reached[1]) / runs

    @cached_property
    def _rounding(self) -> np.ndarray:
        """The matrix that gives each jump's chance from 1, the speed v, and each (v - n - 1/2)**2 above 0.

        These are quadratic B-splines, so the mean jump is v, its variance is at most 1/4, and NUTS meets no
        kink. Below v = 1/2 it is a plain toss between 0 and 1.
        """
        terms = np.zeros((self.structure.max_jump + 1, self.structure.max_jump + 1))
        terms[:2, :2] = [[1, 0], [-1, 1]]
        for n in range(self.structure.max_jump - 1):
            terms[n + 2, n : n + 3] += 0.5 * np.array([1, -2, 1])
            if n:
                terms[n + 2, n - 1 : n + 2] -= 0.5 * np.array([1, -2, 1])
        return terms
