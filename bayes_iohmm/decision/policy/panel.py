"""The members of a stack, each with its own solution, and what they make of each choice together."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from bayes_iohmm.decision.policy.age import AgePlan
from bayes_iohmm.decision.policy.lookahead import Lookahead
from bayes_iohmm.decision.policy.policies import Policies
from bayes_iohmm.decision.policy.problem import Problem
from bayes_iohmm.features.preprocessing import Preprocessor
from bayes_iohmm.prognosis.fitted import Fit
from bayes_iohmm.prognosis.mixture import Chain
from bayes_iohmm.prognosis.walk import Moment

_LIFETIMES_OF_AGE = 20  # a unit older than this many typical lives is taken to age no more
_MOST_AGES = 200_000
_ROUNDING = 1e-6


class Solved(NamedTuple):
    """One chain's problem, and its policies: those of some draws, and last the one that decides."""

    problem: Problem
    policies: Policies


class ChainPlan(NamedTuple):
    weight: float
    preprocessor: Preprocessor
    problem: Problem
    policies: Policies
    is_refit: bool = False  # of the last chain before it that is none

    @property
    def chain(self) -> Chain:
        """The models under which the policies want their beliefs."""
        return Chain(self.preprocessor, self.policies.models, self.weight)


@dataclass(frozen=True, eq=False)
class Panel:
    plans: tuple[ChainPlan, ...]  # the heaviest first
    by_age: AgePlan | None = None

    @classmethod
    def of(cls, fit: Fit, solved: Sequence[Solved]) -> Panel:
        members = [member.model for member in fit.members]
        plans = tuple(
            ChainPlan(weight, chain.preprocessor, *own, is_refit=chain not in members)
            for (weight, chain), own in zip(fit.weighted_chains, solved, strict=True)
        )
        oldest = int(min(_LIFETIMES_OF_AGE * fit.typical_life, _MOST_AGES))
        for member in fit.members:
            if not isinstance(member.model, Fit):
                return cls(plans, AgePlan.of(member.weight, member.model, plans[0].problem.terms, oldest))
        return cls(plans)

    @property
    def problem(self) -> Problem:
        """The heaviest chain's problem. The others differ only in their symbols."""
        return self.plans[0].problem

    @property
    def chains(self) -> tuple[Chain, ...]:
        """The models under which a moment must have its beliefs."""
        return tuple(plan.chain for plan in self.plans)

    def values(self, moment: Moment) -> np.ndarray:
        """`[draw, choice]`: the members' weighted values, over that of replacing. The last row decides.

        A draw of the stack takes one draw or refit of each chain. Age alone says the same of every capacity.
        """
        found = self._looked(moment.beliefs, moment.age)
        too_late = found[:, -1] > self._hopeless_risks
        # A unit that will fail before the part comes costs the same either way, and must not look sound.
        found[:, -1] = np.where(too_late, found[:, :-1].max(axis=1).clip(0), 0.0)
        return found

    def bounds(self) -> list[np.ndarray]:
        """`Lookahead.bounds` of each chain, for `may_replace`."""
        return [look.bounds() for look in self._lookaheads]

    def may_replace(self, bounds: Sequence[np.ndarray], ages: np.ndarray) -> np.ndarray:
        """False at the rows where the advice is surely to run, given `[row, 2]`: each chain's mean bounds."""
        floors, risks = np.tensordot([plan.weight for plan in self.plans], np.array(bounds), 1).T
        if self.by_age:
            places = np.minimum(ages, len(self.by_age.hazards)) - 1
            floors = floors + self.by_age.weight * self.by_age.at_the_margin[places]
            risks = risks + self.by_age.weight * self.by_age.risks[places]
        rounding = _ROUNDING * max(self.problem.preventive, self.problem.corrective)
        return ~(floors > rounding) | (risks > np.min(self._hopeless_risks) - _ROUNDING)

    def _looked(self, beliefs: Sequence[np.ndarray], age: int) -> np.ndarray:
        parts = zip(self._weights, self._lookaheads, self._rows, beliefs, strict=True)
        found = np.sum([weights * look(belief)[rows] for weights, look, rows, belief in parts], axis=0)
        if self.by_age:
            weight, best = self.by_age.weight, found[:, :-1].max(axis=1, keepdims=True)
            found[:, :-1] += weight * self.by_age.advantage(age, best / max(1 - weight, _ROUNDING))
            found[:, -1] += weight * self.by_age.risks[self.by_age.place(age)]
        return found

    @cached_property
    def _lookaheads(self) -> list[Lookahead]:
        return [Lookahead(plan.problem, plan.policies) for plan in self.plans]

    @cached_property
    def _rows(self) -> list[np.ndarray]:
        """Which of each chain's policies serves in each row of `values`. A light chain's draws repeat."""
        counts, draws = [len(plan.policies) - 1 for plan in self.plans], self._weights.shape[1] - 1
        return [np.append(np.arange(draws) % max(count, 1), count) for count in counts]

    @cached_property
    def _weights(self) -> np.ndarray:
        """`[plan, row of values, 1]`. Over the draws, a chain and its refits take turns."""
        weights = np.array([plan.weight for plan in self.plans])
        members = np.split(weights, [place for place, plan in enumerate(self.plans) if not plan.is_refit][1:])
        own_share = members[0][0] / members[0].sum() if len(members[0]) > 1 else 1.0
        draws = round(max(len(plan.policies) - 1 for plan in self.plans) / own_share)
        turns = (np.arange(draws) + 0.5) / max(draws, 1)
        in_draws = [
            own.sum() * np.eye(len(own))[:, np.searchsorted(own.cumsum(), turns * own.sum())]
            for own in members
        ]
        return np.column_stack([np.vstack(in_draws), weights])[..., None]

    @cached_property
    def _hopeless_risks(self) -> np.ndarray | float:
        """Half-way from a new unit's chance of failing within the lead time to certainty."""
        if not self.problem.lead or self.problem.corrective <= self.problem.preventive:
            return np.inf
        new = [np.moveaxis(plan.policies.starts, 0, -1).copy() for plan in self.plans]
        return (1 + self._looked(new, 1)[:, -1]) / 2
