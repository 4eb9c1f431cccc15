"""What can be said without sensors: a log-normal lifetime, given survival to the unit's age."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import stats
from scipy.special import log_ndtr

from bayes_iohmm.data.fleet import Fleet
from bayes_iohmm.model.kernels.passage import Life

_REACH = 4.0  # standard deviations out to which a survival curve is given
_LONGEST = 10**6
_LEAST_SPREAD = 0.01


@dataclass(frozen=True)
class AgeOnly:
    centre: float  # of the log of a life's rows
    spread: float

    @classmethod
    def fit(cls, fleet: Fleet) -> AgeOnly:
        """By maximum likelihood, with censoring."""
        logs = np.log(fleet.lengths)
        if len(set(logs[fleet.failed])) < 2:  # the likelihood may have no maximum
            return cls(float(logs.max()), 1.0)
        lives = stats.CensoredData.right_censored(logs, ~fleet.failed)
        centre, spread = stats.norm.fit(lives, loc=logs.mean(), scale=logs.std())
        return cls(float(centre), max(float(spread), _LEAST_SPREAD))

    def life(self, rows: int) -> Life:
        """Of a unit that has this many rows. Lifetimes are rounded to whole rows."""
        end = np.exp(max(self.centre, np.log(rows)) + _REACH * self.spread)
        lengths = rows - 0.5 + np.arange(int(min(end - rows, _LONGEST)) + 2)
        log_survival = log_ndtr((self.centre - np.log(lengths)) / self.spread)
        survival = np.exp(log_survival[1:] - log_survival[0])
        return Life(survival, float(survival.sum()))
