"""The priors that a user can set. GEM uses them as penalties, and NUTS as they are."""

from __future__ import annotations

import math
from dataclasses import asdict, dataclass

from bayes_iohmm.common.errors import InputError


@dataclass(frozen=True)
class Priors:
    """The priors of a fit. Counts are imagined steps or readings; scales are in log odds or in spreads.

    Parameters
    ----------
    stay : float
        Dirichlet count of staying, in each row of free steps.
    advance : float
        Dirichlet count of advancing, shared among the jumps with most on the shortest. In the last row it
        is that of failing.
    early_failures : float
        The count of failing just short of the last stage. Each earlier knot has 0.6 of the next one's, and
        at least 0.02. Keep it small.
    even_lives : float
        Imagined lives of typical length that spend as long in each stage. They count where free steps share
        their rows, and keep all stages in use, which the sampler needs.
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
