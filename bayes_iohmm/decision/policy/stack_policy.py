"""A stack's policy: each chain's values and the pool's risk, which the rule turns into a choice."""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from bayes_iohmm.decision.policy.lookahead import Look, Lookahead
from bayes_iohmm.decision.policy.policies import Solved
from bayes_iohmm.decision.policy.problem import Problem
from bayes_iohmm.decision.policy.rule import Ruling, apply_rule, steady_choice
from bayes_iohmm.prognosis.follower import Moment
from bayes_iohmm.prognosis.hypotheses import PLAUSIBLE
from bayes_iohmm.prognosis.pool import Pool
from bayes_iohmm.prognosis.stack import Stack

_LAST_STRETCH = 0.1  # of a typical life, in which the time to replace is decided


def steps_that_matter(problem: Problem, stack: Stack) -> int:
    """The steps ahead whose load bears on a choice."""
    return problem.lead + problem.interval + math.floor(_LAST_STRETCH * stack.typical_life)


class Assessment(NamedTuple):
    ruling: Ruling
    risks: np.ndarray  # (rows, capacities)
    present: int  # the capacity that the unit is at
    steps_to_order: int  # until the part must be ordered for the coming stop; 0 without stops
    values: np.ndarray  # (rows, capacities): of each from now on. Only their differences count.
    capacity: int  # to run at now


class StackPolicy:
    """Its rows are the stack's draws, each with one draw of each chain, and last the one that decides."""

    def __init__(self, stack: Stack, solved: Sequence[Solved]) -> None:
        self.stack = stack
        self.problem = solved[0].problem
        loads = len(solved) // len(stack.chains)
        self.by_load = [solved[load::loads] for load in range(loads)]  # each chain's solution
        self.trackers = stack.trackers([one.policies.models for one in self.by_load[0]])
        weights = np.array([weight for weight, _, _ in stack.chains]) + 1e-12
        self._weights = weights / weights.sum()
        self._pool = stack.pool
        draws = [len(one.policies) - 1 for one in self.by_load[0]]
        self._rows = [np.append(np.arange(max(draws)) % max(count, 1), count) for count in draws]

    @cached_property
    def lookaheads(self) -> list[list[Lookahead]]:
        return [list(map(Lookahead, chains)) for chains in self.by_load]

    def load_of(self, moment: Moment) -> int:
        """The place of the load that is nearest to the one that this unit will go on at."""
        if len(self.by_load) == 1:
            return 0
        steps = steps_that_matter(self.problem, self.stack)
        mix = self.stack.heaviest.gem.habits.mix_over(steps, moment.action, moment.action_counts)
        return int(np.argmin([np.square(chains[0].problem.mixes[0] - mix).sum() for chains in self.by_load]))

    def assess(self, moment: Moment) -> Assessment:
        """Rule on running until the next choice. With stops, that is on passing the coming one."""
        problem = self.problem
        load = self.load_of(moment)
        present = moment.action if len(problem.capacities) > 1 else 0
        skipped = int(problem.stops.steps_until(moment.time, problem.lead)) if problem.stops else 0
        capacity = present
        values = np.zeros((len(self._rows[0]), 1))
        if skipped and len(problem.capacities) > 1:
            values = np.tensordot(self._weights, self._look(moment, load, steps=skipped).advantages, 1)
            capacity = steady_choice(values, present)
        advantages, chances = self._look(moment, load, problem.interval, skipped, capacity)
        forecasts = self._with_all_draws(chances)
        pooled = self._pooled(forecasts, moment, load, skipped)
        # A chain's values go with its own model's chances. Alone, its verdict must not turn on the pool.
        own = forecasts if self._pool.is_lone else chances
        ruling, risks = self.rule(advantages, own, pooled, load, present)
        if not skipped:
            is_waiting = ruling.replaces[-1] and problem.lead
            values = ruling.values
            capacity = problem.waiting if is_waiting else int(ruling.capacities[-1])
        return Assessment(ruling, risks, present, skipped, values, capacity)

    def _pooled(self, chances: np.ndarray, moment: Moment, load: int, skipped: int) -> np.ndarray:
        """Pool the chains' `Look.chances` with the other members', for a unit that outlasts `skipped` steps.

        Those have no draws, so they join the deciding row. Any other row then differs from it as it does
        among the chains: by as much or, if that is less, in proportion.
        """
        if self._pool.is_lone:
            return chances[0]
        problem = self.by_load[load][0].problem
        speeds = problem.mixes @ self.stack.speeds
        wear = np.append(problem.interval * speeds, 0) + problem.lead * speeds[problem.waiting]
        if skipped:
            moment = moment._replace(age=moment.age + skipped, direct=None)
        whole = self.stack.pooled_at(chances[:, -1], moment, wear + 1e-9)
        chains = self._chains_alone.chances(chances)
        pooled = whole + (chains - chains[-1]) * np.minimum(whole / (chains[-1] + 1e-300), 1)
        return np.minimum(pooled, 1) * (wear > 0)

    @cached_property
    def _chains_alone(self) -> Pool:
        weights = self._pool.weights + 1e-12
        return Pool(weights / weights.sum() * max(self.stack.sharpness, 1), shares=self._pool.shares)

    def rule(
        self, advantages: np.ndarray, chances: np.ndarray, pooled: np.ndarray, load: int, present: int
    ) -> tuple[Ruling, np.ndarray]:
        """Apply the rule, and also return the pool's risks."""
        own_risks = chances[..., :-1] - chances[..., -1:]
        risks = (pooled[:, :-1] - pooled[:, -1:]).clip(0)
        penalty = self.problem.failure_penalty
        if self.problem.lead and penalty > 0:
            # A unit that will fail before a part can come costs the same either way. It must not look sound.
            is_lost = pooled[:, -1] > self._lost_above[load]
            advantages[:, is_lost] = np.minimum(advantages[:, is_lost], 0.0)
            own_risks[:, is_lost] = risks[is_lost]
        return apply_rule(advantages, own_risks, risks, self._weights, penalty, present), risks

    def is_contested(self, moment: Moment, replaces: bool) -> bool:
        """Whether a plausible reading of the records says the opposite of the likeliest on replacing."""
        if not (uncertainty := moment.uncertainty):
            return False
        against = 0.0 if replaces else uncertainty.damage_probs.sum() + uncertainty.failed_unseen
        for weight, other, contests in uncertainty.alternatives:
            if contests and self.assess(other._replace(time=moment.time)).ruling.replaces[-1] != replaces:
                against += weight
        return against >= PLAUSIBLE

    def replaces(self, moment: Moment) -> bool:
        """Whether the advice is to replace."""
        return bool(self.assess(moment).ruling.replaces[-1]) and not self.is_contested(moment, True)

    def _look(self, moment: Moment, load: int, steps: int, skipped: int = 0, present: int = 0) -> Look:
        """Each chain's `Lookahead`, as (chains, rows, ...)."""
        advantages, chances = [], []
        for lookahead, belief, rows in zip(self.lookaheads[load], moment.beliefs, self._rows, strict=True):
            look = lookahead(belief, steps, skipped, present)
            advantages.append(look.advantages[rows])
            chances.append(look.chances[rows])
        return Look(np.array(advantages), np.array(chances))

    def _with_all_draws(self, chances: np.ndarray) -> np.ndarray:
        """The chances, with the mean of each chain's draws in the deciding row, as a forecast has it."""
        forecasts = chances.copy()
        for by_row, rows in zip(forecasts, self._rows, strict=True):
            if draws := rows[-1]:
                by_row[-1] = by_row[:draws].sum(axis=0) / draws
        return forecasts

    @cached_property
    def _lost_above(self) -> list[float]:
        """For each load, half-way from a new unit's chance of failing within the lead time to certainty."""
        found = []
        for chains, lookaheads in zip(self.by_load, self.lookaheads, strict=True):
            pairs = zip(chains, lookaheads, strict=True)
            new = np.array([np.sum(one.model.initial[0].T * look.risks[-1, :, 0]) for one, look in pairs])
            found.append((1 + float(new @ self._weights)) / 2)
        return found
