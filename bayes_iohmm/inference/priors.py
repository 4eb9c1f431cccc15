"""The priors that a user can set. GEM uses them as penalties, and NUTS as they are."""

import math
from dataclasses import asdict, dataclass, fields
from numbers import Real
from statistics import NormalDist

from bayes_iohmm.common.errors import InputError
from bayes_iohmm.data.fleet import LifePrior

DATASHEET = "mean_life", "b10"
_DECILE = NormalDist().inv_cdf(0.9)


@dataclass(frozen=True)
class Priors:
    """The priors of a fit. Counts are imagined steps or readings; scales are in log odds or in spreads.

    A prior that is changed is refused if no chain of the fit has it.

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
    row_concentration : float
        How firmly each Dirichlet row keeps to its mean: the imagined moves of its rarest kind, beyond one.
        NUTS learns it about this median. For free steps it multiplies all the counts above.
    attribute_spread : float
        Median of the log-normal prior on how far an attribute's effects differ, in spreads of the log
        speeds of like units. Less means more pooling.
    repair_share : float
        The share of the wear that a repair is expected to undo, between 0 and 1.
    mean_life, b10 : float, optional
        A datasheet's mean life, and the age by which a tenth have failed, in the unit of time. Either may
        be off by a factor of two, and failures overrule them.

    Examples
    --------
    >>> small = {"method": "gem", "form": "pace", "states": 4, "classes": 1, "weight": 1}
    >>> fit = bi.fit(bi.simulate_fleet(8).fleet, priors=bi.Priors(early_failures=2), **small)
    >>> fit.settings.priors.changed
    ['early_failures']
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
    row_concentration: float = 1.0
    attribute_spread: float = 0.3
    repair_share: float = 0.5
    mean_life: float | None = None
    b10: float | None = None

    def __post_init__(self) -> None:
        for name, value in asdict(self).items():
            is_left_out = value is None and name in DATASHEET
            if not (is_left_out or (isinstance(value, Real) and 0 < value < math.inf)):  # type: ignore[operator]
                raise InputError(f"The prior {name} is {value}. Give a number above 0.")
        if self.repair_share >= 1:
            raise InputError(f"The prior repair_share is {self.repair_share}. Give a share under 1.")
        if self.mean_life and self.b10 and self.b10 >= self.mean_life:
            raise InputError(f"The prior b10 is {self.b10}, and must be under the mean_life. Correct one.")

    @property
    def changed(self) -> list[str]:
        """The names of the priors that differ from their defaults."""
        return [field.name for field in fields(self) if getattr(self, field.name) != field.default]

    def life(self, step: float) -> LifePrior | None:
        """The log-normal that has the datasheet's figures. One alone leaves its spread to `wear_spread`."""
        spread = self.wear_spread
        if self.mean_life and self.b10:
            spread = math.sqrt(_DECILE**2 + 2 * math.log(self.mean_life / self.b10)) - _DECILE
        if self.b10:
            return LifePrior(self.b10 * math.exp(_DECILE * spread) / step, spread)
        if self.mean_life:
            return LifePrior(self.mean_life * math.exp(-(spread**2) / 2) / step, spread)
        return None
