"""The unbounded coordinates in which NUTS moves, where the usual ones would bend the posterior."""

from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.distributions.transforms import Transform

from bayes_iohmm.model.covariates import log_normalised

_FEW_EVENTS = 50  # below which neighbouring stages can take over a hazard's events
_NEVER_REACHED = 14.0  # a log rate
_NEWTON_STEPS = 5  # enough to invert a score to the last digit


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

    This is partial non-centring. Centred, an effect that few rows show would make a funnel with the spread.
    Non-centred, one that many rows show would.
    """

    name = "score"
    ndim_supp = 0

    def __init__(self, estimate: np.ndarray, information: np.ndarray) -> None:
        self._estimate = estimate
        self._information = information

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


class GivenCounts(Transform):
    """A Dirichlet row as nearly standard normal scores, given its learned prior and what the data say of it.

    A kind's odds against the commonest are about Gamma(prior count + events) / (the commonest's + exposure).
    In logarithms, a Gamma of small shape has a long tail below and a wall above. The score straightens both.
    """

    name = "score"
    ndim_supp = 1

    def __init__(self, rows: np.ndarray, events: np.ndarray, expected: np.ndarray) -> None:
        """Take estimated `rows`, the `events` seen of each kind, and how many those rows would expect."""
        order = np.argsort(-rows)
        places = np.indices(rows.shape)[:-1]
        self._sorted = (*places, order)
        self._unsorted = (*places, np.argsort(order))
        exposure = expected * rows.max(axis=-1, keepdims=True) / rows
        self._events = events[self._sorted][..., 1:]
        self._exposure = exposure[self._sorted][..., 1:]

    def forward(self, value: Any, *inputs: Any) -> Any:
        log_mean, scale = self._gamma(inputs[-1])
        value = pt.as_tensor(value)[self._sorted]
        wanted = pt.log(value[..., 1:] / value[..., :1]) - log_mean - 1
        root = -pt.log(pt.softplus(-wanted))
        for _ in range(_NEWTON_STEPS):
            root -= (root - pt.exp(-root) - wanted) / (1 + pt.exp(-root))
        return 4 * pt.sinh(root / 2) / scale

    def backward(self, value: Any, *inputs: Any) -> Any:
        return pt.exp(self._log_row(value, inputs[-1])[0])[self._unsorted]

    def log_jac_det(self, value: Any, *inputs: Any) -> Any:
        log_row, log_slopes = self._log_row(value, inputs[-1])
        return log_row.sum(axis=-1) + log_slopes.sum(axis=-1)

    def _gamma(self, prior: Any) -> tuple[Any, Any]:
        """The log of the odds' mean, and their relative spread."""
        prior = prior[self._sorted]
        shape = prior[..., 1:] + self._events
        rate = prior[..., :1] + self._exposure
        # In some draws the commonest kind is rare, and its own spread then counts most.
        return pt.log(shape / rate), pt.sqrt(1 / shape + 1 / rate)

    def _log_row(self, value: Any, prior: Any) -> tuple[Any, Any]:
        """The log of the sorted row, and the log of each log odds' derivative."""
        log_mean, scale = self._gamma(prior)
        quarter = scale * value / 4
        bend = pt.log(quarter + pt.sqrt(1 + quarter**2))
        log_odds = log_mean + 2 * bend + 1 - pt.exp(-2 * bend)
        return _log_row_of(log_odds), pt.log(scale) - bend


class RootRate(Transform):
    """A rare event's log rate, as that log below one expected event, and as the rate's root above.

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
        """Take the Dirichlet's `concentration`, and rough `counts` of the prior and the data together."""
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
        """The log of the row, and the log of each log odds' derivative."""
        logit = self._rare * value
        log_root = -pt.softplus(-logit) / self._shape
        odds = -pt.log1mexp(log_root)
        log_slopes = self._rare * (log_root + odds - pt.softplus(logit) - pt.log(odds) - np.log(self._shape))
        return _log_row_of(self._log_scale + self._rare * pt.log(odds) + (value - logit)), log_slopes


def _log_row_of(log_odds: Any) -> Any:
    return log_normalised(pt.concatenate([pt.zeros_like(log_odds[..., :1]), log_odds], axis=-1), pt)
