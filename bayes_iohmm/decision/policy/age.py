"""When to replace a unit of which only the age is known."""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from bayes_iohmm.decision.policy.orders import Terms, order_in

if TYPE_CHECKING:
    from bayes_iohmm.model.lifetime import AgeOnly
    from bayes_iohmm.model.remaining_life import RemainingLife

_NOBODY = 1e-12  # the share of units alive, below which a hazard is only rounding


class AgePlan(NamedTuple):
    """Each array has an entry for a unit's first row, its second, and so on. The last holds from there on."""

    weight: float
    hazards: np.ndarray
    advantages: np.ndarray  # of running one more step, over ordering a replacement now
    at_the_margin: np.ndarray  # the same for a unit that is not left to run on, whatever its age says
    risks: np.ndarray  # of failing within the lead time
    new_value: float

    @classmethod
    def of(cls, weight: float, lifetime: AgeOnly, terms: Terms, oldest: int) -> AgePlan:
        hazards = hazards_by_age(lifetime.life(1), oldest)
        return cls(weight, hazards, *_solved(hazards, terms))

    def both_risks(self, places: np.ndarray) -> np.ndarray:
        """Give the risks at these places, if the order is placed now and if after one more step."""
        hazards, following = self.hazards[places], self.risks.take(places + 1, mode="clip")
        return np.array([self.risks[places], hazards + (1 - hazards) * following])

    @property
    def cumulative_hazards(self) -> np.ndarray:
        """Minus the log of the chance of outlasting each row."""
        return np.cumsum(-np.log1p(-self.hazards.clip(_NOBODY, 1 - _NOBODY)))

    def place(self, age: int) -> int:
        """Give the index into the arrays for an age in rows."""
        return min(age, len(self.hazards)) - 1

    def advantage(self, age: int, by_chains: np.ndarray) -> np.ndarray:
        """Give the value of running over replacing by age alone, capped at the chains' value.

        This is for a stack whose forecasts mix, as in older files. Age alone may count on a long life to
        come, which would outweigh a chain's warning at every row until the unit failed.
        """
        place = self.place(age)
        return np.clip(by_chains, self.at_the_margin[place], self.advantages[place])


def hazards_by_age(new: RemainingLife, oldest: int) -> np.ndarray:
    """Give the chance of failing after each row, for at most so many rows."""
    alive = np.append(1.0, new.survival[:oldest])
    alive = alive[: (alive > _NOBODY).sum() + 1]
    return np.clip(1 - alive[1:] / alive[:-1], 0, 1)


def _solved(hazards: np.ndarray, terms: Terms) -> tuple[np.ndarray, np.ndarray, np.ndarray, float]:
    discount = terms.discount
    order = order_in(terms, hazards, lambda later: (1 - hazards) * np.append(later[1:], later[-1]))
    # A step of running pays this, and with this discounted chance ends in a repair or goes on.
    payoffs = terms.reward - discount * hazards * terms.corrective
    repairs, goes_on = discount**2 * hazards, discount * (1 - hazards)

    # A new unit's value under each age of ordering, and under never ordering, by renewal and reward.
    reached = np.cumprod(np.append(1.0, goes_on[:-1]))
    paid, renewed = (np.cumsum(reached * each) - reached * each for each in (payoffs, repairs))
    by_age = (paid + reached * order.payoff) / (1 - renewed - reached * order.delay)
    tail = reached[-1] / (1 - goes_on[-1])
    never = (paid[-1] + tail * payoffs[-1]) / (1 - renewed[-1] - tail * repairs[-1])
    new_value = max(by_age.max(), never)

    ordering, running = order.value(new_value), payoffs + repairs * new_value
    one_step = running + goes_on * np.append(ordering[1:], ordering[-1]) - ordering
    later = max(ordering[-1], running[-1] / (1 - goes_on[-1]))
    for age in reversed(range(len(hazards))):
        running[age] += goes_on[age] * later
        later = max(running[age], ordering[age])
    return running - ordering, np.minimum(running - ordering, one_step.clip(0)), order.risk, new_value
