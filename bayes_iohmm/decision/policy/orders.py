"""What follows from ordering a replacement: the unit runs on through the lead time, and may fail first."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np


class Terms(NamedTuple):
    """The amounts that an order involves."""

    reward: float  # of a step, while the unit waits
    preventive: float
    corrective: float
    discount: float
    lead: int  # in steps


class Order(NamedTuple):
    """What an order brings, for each state in which it is placed."""

    payoff: np.ndarray  # discounted, until the next unit starts
    delay: np.ndarray  # the mean discount factor by then
    risk: np.ndarray  # the chance that the unit fails before it is replaced

    def value(self, new_value: float) -> np.ndarray:
        """Give the value of ordering, given the value of a new unit."""
        return self.payoff + self.delay * new_value


def order_in(terms: Terms, hazards: np.ndarray, onward: Callable[[np.ndarray], np.ndarray]) -> Order:
    """Work back through the wait. `onward` gives a quantity's mean one step on, with failure as zero."""
    discount, ones = terms.discount, np.ones_like(hazards)
    payoff, delay, risk = -terms.preventive * ones, discount * ones, 0 * ones
    for _ in range(terms.lead):
        payoff = terms.reward + discount * (onward(payoff) - hazards * terms.corrective)
        delay = discount * (onward(delay) + hazards * discount)
        risk = onward(risk) + hazards
    return Order(payoff, delay, risk)
