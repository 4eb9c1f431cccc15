"""When to replace a unit of which only the age is known."""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from bayes_iohmm.decision.policy.orders import Terms, order_in

if TYPE_CHECKING:
    from bayes_iohmm.model.lifetime import AgeOnly

_NOBODY = 1e-12  # the share of units alive, below which a hazard is only rounding


class AgePlan(NamedTuple):
    """Each array has an entry for a unit's first row, its second, and so on. The last holds from there on."""

    weight: float
    hazards: np.ndarray
    advantages: np.ndarray  # of running one more step, over ordering a replacement now
    at_the_margin: np.ndarray  # the same for a unit that is not left to run on, whatever its age says
    risks: np.ndarray  # of failing within the lead time

    @classmethod
    def of(cls, weight: float, lifetime: AgeOnly, terms: Terms, oldest: int) -> AgePlan:
        alive = np.append(1.0, lifetime.life(1).survival[:oldest])
        alive = alive[: (alive > _NOBODY).sum() + 1]
        hazards = np.clip(1 - alive[1:] / alive[:-1], 0, 1)
        return cls(weight, hazards, *_solved(hazards, terms))

    def place(self, age: int) -> int:
        """The index into the arrays for an age in rows."""
        return min(age, len(self.hazards)) - 1

    def advantage(self, age: int, by_chains: np.ndarray) -> np.ndarray:
        """Of running, beside chains that put it at so much.

        Age alone may count on a long life to come. Were that to outweigh a chain's warning at this row, it
        would at every row, until the unit failed. So it counts only as far as the chains agree.
        """
        place = self.place(age)
        return np.clip(by_chains, self.at_the_margin[place], self.advantages[place])


def _solved(hazards: np.ndarray, terms: Terms) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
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
    return running - ordering, np.minimum(running - ordering, one_step.clip(0)), order.risk
