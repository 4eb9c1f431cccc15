"""Laws of wear: a chain's moves as a function of a few coefficients.

Each is written once for NumPy and PyTensor, which `xp` stands for, so GEM and NUTS cannot drift apart.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy.special import gammaln

IMPOSSIBLE_MOVE = -1e4  # a log probability whose exponential is exactly 0
EARLIER = 0.6  # a knot's prior hazard, as a share of the next one's: hazard seldom starts at a cliff

_IRREGULAR = 0.05  # the share of a paced chain's steps whose jump is Poisson
_RUN_GROWTH = 1.3
_KNEE = 8.0  # how sharply a speed levels off below the longest jump


@dataclass(frozen=True, eq=False)
class Pace:
    """Stages are equal shares of a life. A step advances by the unit's speed, rounded at random.

    Passing the last stage is failure. So may be any stage passed before it: by a small hazard that rises
    through life, or because the unit's own threshold lies short of the last stage.
    """

    stages: int
    max_jump: int
    class_scores: np.ndarray
    knots: np.ndarray

    @cached_property
    def origins(self) -> np.ndarray:
        """The first stage of each run that moves alike. Runs shorten as the hazard steepens."""
        ahead = np.append(np.arange(self.max_jump) + 1, np.rint(_RUN_GROWTH ** np.arange(16))).astype(int)
        near_end = ahead[ahead <= max(self.max_jump, self.stages / 4)]
        return np.union1d(self.knots, np.maximum(self.stages - near_end, 0))

    def log_moves(self, wear: Mapping[str, Any], xp: Any = np) -> Any:
        """`[action, class, origin, move]`."""
        log_speed = wear["pace"] + _action_tilts(wear) + wear.get("wear_spread", 0.0) * self.class_scores
        excess = _KNEE * (log_speed - np.log(self.max_jump - 0.5))
        log_speed = (log_speed - xp.log(1 + xp.exp(excess)) / _KNEE)[..., None]
        speed, jumps = xp.exp(log_speed), np.arange(self.max_jump + 1)

        past = speed - (jumps[:-2] + 0.5)
        ramps = xp.concatenate([1 + 0 * speed, speed, xp.where(past > 0, past, 0.0) ** 2], axis=-1)
        rounded = (ramps[..., None] * self._rounding).sum(axis=-2)
        poisson = xp.exp(jumps * log_speed - gammaln(jumps + 1))
        chances = (1 - _IRREGULAR) * rounded + _IRREGULAR * poisson / poisson.sum(axis=-1, keepdims=True)

        odds = (speed * self._hazards(wear, xp))[..., None]
        inside = self.origins[:, None] + jumps < self.stages
        chances = chances[:, :, None] + np.zeros(inside.shape)
        failing = odds + (chances * (1.0 - inside)).sum(axis=-1, keepdims=True)
        logs = xp.concatenate([xp.log(chances) + IMPOSSIBLE_MOVE * ~inside, xp.log(failing)], axis=-1)
        return logs - xp.log(1 + odds)

    def _hazards(self, wear: Mapping[str, Any], xp: Any) -> Any:
        """`[origin]`: for each stage passed. Were each knot's free, a life could end at any of several."""
        knot = np.searchsorted(self.knots, self.origins, side="right") - 1
        spans, before = np.diff(self.knots, append=self.stages)[knot], len(self.knots) - 1 - knot
        tilt = wear["hazard_tilt"] * before / max(before[0], 1)
        hazards = xp.exp(wear["hazard_level"] + tilt + before * np.log(EARLIER)) / spans
        if "threshold_spread" in wear:  # how far short is Rayleigh, with this scale, in lives
            runs, ahead = np.diff(self.origins, append=self.stages), self.stages - self.origins
            ends = np.array([ahead, np.maximum(ahead - runs, 1)])
            reached = 1 - xp.exp(-((ends / self.stages / wear["threshold_spread"]) ** 2))
            hazards = hazards + xp.log(reached[0] / reached[1]) / runs
        return hazards

    @cached_property
    def _rounding(self) -> np.ndarray:
        """`[term, jump]`: from 1, the speed v and each (v - n - 1/2)**2 above 0, to the chances of the jumps.

        These are quadratic B-splines, so the mean jump is v, its variance is at most 1/4, and NUTS meets no
        kink. Below v = 1/2 it is a plain toss between 0 and 1.
        """
        terms = np.zeros((self.max_jump + 1, self.max_jump + 1))
        terms[:2, :2] = [[1, 0], [-1, 1]]
        for n in range(self.max_jump - 1):
            terms[n + 2, n : n + 3] += 0.5 * np.array([1, -2, 1])
            if n:
                terms[n + 2, n - 1 : n + 2] -= 0.5 * np.array([1, -2, 1])
        return terms


@dataclass(frozen=True, eq=False)
class Skips:
    """Stages grow shorter towards failure. A step may stay, advance, skip to any later stage, or fail."""

    stages: int
    max_jump: int

    @cached_property
    def origins(self) -> np.ndarray:
        return np.arange(self.stages)

    def log_moves(self, wear: Mapping[str, Any], xp: Any = np) -> Any:
        """`[action, 1, stage, move]`."""
        targets = self.origins[:, None] + np.arange(self.max_jump + 1)
        from_stage, inside = np.minimum(self.origins, self.stages - 2), targets < self.stages
        skips = wear["skip_rate"] + wear["skip_to"][np.clip(targets[:, 2:], 2, self.stages - 1) - 2]
        onward = xp.concatenate([wear["log_advance"][from_stage][:, None], skips], axis=-1)
        moving = xp.concatenate(
            [onward + IMPOSSIBLE_MOVE * ~inside[:, 1:], wear["log_hazard"][:, None]], axis=-1
        )
        moving = _action_tilts(wear)[..., None, None] + moving
        return log_normalised(xp.concatenate([0 * moving[..., :1], moving], axis=-1), xp)


def stage_spans(stages: int, typical_life: float) -> np.ndarray:
    """The remaining lives at which the stages of `Skips` begin, from the last stage back to the second."""
    spans = np.rint(np.geomspace(1, max(typical_life, 2), stages - 1)) - np.arange(stages - 1)
    return np.maximum.accumulate(spans) + np.arange(stages - 1)


def log_normalised(log_odds: Any, xp: Any = np) -> Any:
    return log_odds - xp.log(xp.exp(log_odds).sum(axis=-1, keepdims=True))


def _action_tilts(wear: Mapping[str, Any]) -> Any:
    """`[action, 1]`, of mean 0."""
    if "action_speed" not in wear:
        return np.zeros((1, 1))
    speeds = wear["action_speed"]
    return (speeds - speeds.sum() / (1 + 0 * speeds).sum())[:, None]
