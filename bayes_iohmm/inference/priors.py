"""The priors. GEM uses them as penalties, and NUTS as they are."""

from __future__ import annotations

import math
from dataclasses import asdict, dataclass
from typing import NamedTuple

import numpy as np

from bayes_iohmm.errors import InputError
from bayes_iohmm.inference.laws import EARLIER, stage_spans
from bayes_iohmm.inference.structure import Structure

_RAREST = 0.02  # under a smaller count, a draw of the probability can underflow
_IMAGINED_LIVES = 30  # among which a law's `early_failures` are imagined
_STIFFER = 100

_THRESHOLD_SPREAD = 0.015  # in lives

SPREAD_LOG_SCALE = 0.75
POOLING_LOG_SCALE = 0.5  # of the priors on how far actions, and the knots' noise, differ


class Coefficient(NamedTuple):
    """The normal prior on one of a law's coefficients or, if that is `positive`, on its logarithm."""

    centre: np.ndarray
    scale: float
    dims: tuple[str, ...] = ()
    positive: bool = False


class PooledNoise(NamedTuple):
    """A knot's variance is floor**2 + exp(2 x), where x is normal about a level that the knots share."""

    floor: float
    level: float  # the centre of the level's normal prior, whose scale is 1
    spread: float  # of x about the level. NUTS learns it, and GEM holds it at this median.

    def log_noise(self, variances: np.ndarray) -> np.ndarray:
        return 0.5 * np.log(np.maximum(variances - self.floor**2, 1e-12))

    def precision(self, knots: int) -> np.ndarray:
        """Of the knots' x, with the level summed out."""
        return (np.eye(knots) - 1 / (knots + self.spread**2)) / self.spread**2


@dataclass(frozen=True)
class Priors:
    """The priors of a fit. Counts are imagined steps or readings; scales are in log odds or in spreads.

    Parameters
    ----------
    stay : float
        Dirichlet count of staying, in each row of free steps.
    advance : float
        Dirichlet count of advancing, shared among the jumps with most on the shortest.
    early_failures : float
        The count of failing just short of the last stage. Each earlier knot has less.
    even_lives : float
        Imagined lives of typical length that spend as long in each stage. They count where free steps share
        their rows.
    action_speed : float
        Normal scale of an action's effect on the odds of every move.
    action_detail : float
        Normal scale of an action's further effect on one move of free steps. Less means more pooling.
    wear_spread : float
        Median of the log-normal prior on the spread of the units' log speeds.
    health_range : float
        The expected rise in health from the first stage to the last, in spreads of the readings.
    even_rises : float
        Gamma shape of the rise from each knot to the next. More keeps neighbouring stages apart.
    mean_step : float
        Normal scale of the first knot's means, and of each step across the health direction.
    noise : float
        The readings' expected standard deviation about a stage's mean.
    noise_readings : float
        How many readings the inverse-Wishart prior is worth, beyond one for each feature.

    Examples
    --------
    >>> fit = bi.fit("history.csv", priors=bi.Priors(early_failures=2, wear_spread=0.2))
    """

    stay: float = 1.0
    advance: float = 1.0
    early_failures: float = 0.4
    even_lives: float = 2.0
    action_speed: float = 1.0
    action_detail: float = 0.5
    wear_spread: float = 0.4
    health_range: float = 3.5
    even_rises: float = 4.0
    mean_step: float = 2.0
    noise: float = 0.3
    noise_readings: float = 1.0

    def __post_init__(self) -> None:
        for name, value in asdict(self).items():
            if not 0 < value < math.inf:
                raise InputError(f"The prior {name} is {value}. Give a number above 0.")

    def concentration(self, structure: Structure) -> np.ndarray:
        """`[knot, move]`: the Dirichlet counts, zero off the left-to-right support."""
        counts = np.zeros(structure.support.shape)
        jumps = structure.support[:-1, 1:-1] / np.arange(1, structure.max_jump + 1) ** 2
        counts[:, 0] = self.stay
        counts[:-1, 1:-1] = np.maximum(self.advance * jumps / jumps.sum(axis=1, keepdims=True), _RAREST)
        counts[:-1, -1] = self._early_counts(len(counts) - 1)
        counts[-1, -1] = self.advance
        if len(structure.knots) < structure.stages:
            passes = self.even_lives * structure.membership.sum(axis=1)
            counts[:, 0] += passes * max(structure.typical_life / structure.stages - 1, 0.5)
            counts[:-1, 1] += passes[:-1]
            counts[-1, -1] += passes[-1]
        return counts * structure.support

    def coefficients(self, structure: Structure) -> dict[str, Coefficient]:
        """Those of the structure's law, by name."""
        stages, life = structure.stages, structure.typical_life
        if structure.form == "warning":
            shares = self._early_counts(stages) / _IMAGINED_LIVES
            stays = np.diff(stage_spans(stages, life), prepend=0, append=1.5 * life)[::-1]
            log_odds = -np.log(np.maximum(stays - 1, 0.3))
            found = {
                "log_advance": Coefficient(
                    log_odds[:-1] + np.log(self.advance / self.stay), 0.7, ("earlier_knot",)
                ),
                "log_hazard": Coefficient(log_odds + np.log(np.append(shares[1:], 1.0)), 1.5, ("knot",)),
                "skip_rate": Coefficient(np.log(np.array(0.3 / (life * stages))), 2.0),
                "skip_to": Coefficient(np.zeros(stages - 2), 0.7, ("skipped_to_knot",)),
            }
        else:
            hazard = self.early_failures / _IMAGINED_LIVES * (0.1 if structure.limit else 1.0)
            found = {
                "pace": Coefficient(np.log(np.array(stages / life)), 1.0),
                "hazard_level": Coefficient(np.log(np.array(hazard)), 1.25),
                "hazard_tilt": Coefficient(np.zeros(()), 1.75),
            }
            if not structure.limit:
                found["threshold_spread"] = Coefficient(
                    np.log(np.array(_THRESHOLD_SPREAD)), SPREAD_LOG_SCALE, positive=True
                )
            if structure.classes > 1:
                found["wear_spread"] = Coefficient(
                    np.log(np.array(self.wear_spread)), SPREAD_LOG_SCALE, positive=True
                )
        if structure.actions > 1:
            found["action_speed"] = Coefficient(np.zeros(structure.actions), self.action_speed, ("action",))
        return found

    def wear_dims(self, structure: Structure) -> dict[str, tuple[str, ...]]:
        """The names in an estimate's `wear`, with their dimensions."""
        if structure.law:
            return {name: own.dims for name, own in self.coefficients(structure).items()}
        return {"rows": ("action", "knot", "move"), **({"wear_spread": ()} if structure.classes > 1 else {})}

    def _early_counts(self, knots: int) -> np.ndarray:
        return np.maximum(self.early_failures * EARLIER ** np.arange(knots)[::-1], _RAREST)

    def rise(self, structure: Structure) -> tuple[float, np.ndarray]:
        """The Gamma's shape, and its rate for each rise. Towards a limit, its growth is expected."""
        gaps = np.diff(structure.knots)
        if structure.limit:
            # Until lives reach it, a slower pace and a steeper last stretch would fit just as well.
            shape = self.even_rises * (1 if structure.limit_reached else _STIFFER)
            return shape, shape / np.diff(structure.limit.reading((structure.knots + 0.5) / structure.stages))
        mean = self.health_range * structure.health_spread / max(len(gaps), 1)
        return self.even_rises, np.full(len(gaps), self.even_rises / mean)

    def last_health(self, structure: Structure) -> float | None:
        """Under a limit, the last stage's mean: half a stage short of it."""
        return (
            structure.limit.reading(np.array(1 - 0.5 / structure.stages)).item() if structure.limit else None
        )

    def wishart(self, structure: Structure) -> tuple[float, float]:
        """Degrees of freedom, and the multiple of the identity that is the scale."""
        size = 1 if structure.covariance == "diagonal" else structure.features
        return size + self.noise_readings, self.noise_readings * self.noise**2

    def pooled_noise(self, structure: Structure) -> PooledNoise | None:
        """In place of the Wishart, for a law's one index whose noise changes with the stage."""
        if not structure.law or structure.features > 1 or structure.covariance == "tied":
            return None
        if structure.form == "warning":
            return PooledNoise(self.noise / 6, math.log(self.noise), 0.5)
        return PooledNoise(self.noise / 20, math.log(self.noise), 0.4)
