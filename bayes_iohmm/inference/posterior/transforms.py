"""The unbounded coordinates in which NUTS moves, where the usual ones would bend the posterior."""

from __future__ import annotations

from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.distributions.transforms import Transform

from bayes_iohmm.inference.laws import log_normalised

_FEW_EVENTS = 50  # below which neighbouring stages can take over a hazard's events
_NEVER_REACHED = 14.0  # a log rate


class Softplus(Transform):
    """A positive number as itself, and as its logarithm only below `knee`.

    The data often fix a sum of rises and leave its parts open. In logarithms, that ridge would be bent.
    """

    name = "softplus"
    ndim_supp = 0

    def __init__(self, knee: np.ndarray) -> None:
        self._knee = knee

    def forward(self, value: Any, *inputs: Any) -> Any:
        return value / self._knee + pt.log1mexp(-value / self._knee)

    def backward(self, value: Any, *inputs: Any) -> Any:
        return self._knee * pt.softplus(value)

    def log_jac_det(self, value: Any, *inputs: Any) -> Any:
        return np.log(self._knee) - pt.softplus(-value)


class GivenPooling(Transform):
    """A normal effect as a standard score, given its learned centre and spread, and what the data say of it.

    As itself, an effect that few rows show would make a funnel with the spread. As a score of the prior
    alone, one that many rows show would.
    """

    name = "score"
    ndim_supp = 0

    def __init__(self, estimate: np.ndarray, information: np.ndarray) -> None:
        self._estimate, self._information = estimate, information

    def forward(self, value: Any, *inputs: Any) -> Any:
        centre, log_scale = self._normal(*inputs[-2:])
        return (value - centre) * pt.exp(-log_scale)

    def backward(self, value: Any, *inputs: Any) -> Any:
        centre, log_scale = self._normal(*inputs[-2:])
        return centre + pt.exp(log_scale) * value

    def log_jac_det(self, value: Any, *inputs: Any) -> Any:
        # PyMC 5.28.0 demands the value's own axes, also where one has length 1.
        return self._normal(*inputs[-2:])[1] + pt.zeros_like(value)

    def _normal(self, centre: Any, spread: Any) -> tuple[Any, Any]:
        precision = self._information + 1 / spread**2
        return centre + (self._estimate - centre) * self._information / precision, -0.5 * pt.log(precision)


class RootRate(Transform):
    """For the log of a rare event's rate: that log below one expected event, and the rate's root above.

    The data put a steep wall above such a log rate, and only the prior bounds it below. In the root, the
    wall is a normal tail. A rate of more than a few `events` stays a logarithm.
    """

    name = "root"
    ndim_supp = 0

    def __init__(self, events: np.ndarray, exposure: np.ndarray) -> None:
        self._knee = np.where(events < _FEW_EVENTS, -np.log(np.maximum(exposure, 1e-6)), _NEVER_REACHED)

    def forward(self, value: Any, *inputs: Any) -> Any:
        root = pt.exp((value - self._knee) / 2)
        return root + pt.log1mexp(-root)

    def backward(self, value: Any, *inputs: Any) -> Any:
        return self._knee + 2 * pt.log(pt.softplus(value))

    def log_jac_det(self, value: Any, *inputs: Any) -> Any:
        return np.log(2.0) - pt.softplus(-value) - pt.log(pt.softplus(value))


class RowOdds(Transform):
    """A row as the odds of each move against staying.

    A move with a Dirichlet count of 1 or more is held as log odds. Under a smaller count a, log odds have a
    tail 1 / a long that ends in a wall where the move would have been seen, and NUTS diverges there.
    So such a move is held as the logit of its quantile u in a near twin of Gamma(a), whose quantiles have a
    closed form: odds = -scale * log(1 - u**(1 / a)).
    """

    name = "odds"
    ndim_supp = 1

    def __init__(self, concentration: np.ndarray, counts: np.ndarray) -> None:
        """`counts`: the prior's and the data's together, roughly."""
        self._rare = 1.0 * (concentration[..., 1:] < 1)
        self._shape = np.minimum(concentration[..., 1:], 1.0)
        self._log_scale = np.log(np.sqrt(np.maximum(counts[..., 1:], 1.0)) / counts[..., :1])

    def forward(self, value: Any, *inputs: Any) -> Any:
        log_odds = pt.log(value[..., 1:] / value[..., :1]) - self._log_scale
        log_quantile = self._shape * pt.log1mexp(-pt.exp(self._rare * log_odds))
        return self._rare * (log_quantile - pt.log1mexp(log_quantile)) + (1 - self._rare) * log_odds

    def backward(self, value: Any, *inputs: Any) -> Any:
        return pt.exp(self._log_row(value)[0])

    def log_jac_det(self, value: Any, *inputs: Any) -> Any:
        log_row, log_slopes = self._log_row(value)
        return log_row.sum(axis=-1) + log_slopes.sum(axis=-1)

    def _log_row(self, value: Any) -> tuple[Any, Any]:
        """Also the log of each log odds' derivative."""
        logit = self._rare * value
        log_root = -pt.softplus(-logit) / self._shape
        odds = -pt.log1mexp(log_root)
        log_slopes = self._rare * (log_root + odds - pt.softplus(logit) - pt.log(odds) - np.log(self._shape))
        log_odds = self._log_scale + self._rare * pt.log(odds) + (value - logit)
        return log_normalised(
            pt.concatenate([pt.zeros_like(log_odds[..., :1]), log_odds], axis=-1), pt
        ), log_slopes
