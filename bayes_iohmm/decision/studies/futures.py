"""What will become of a unit if the advice is followed, by simulation from what is believed of it now.

No model generates the readings of all the members. So each future is that of one member, taken by weight.
A chain then speaks for all the chains, and age alone keeps its say.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from bayes_iohmm.decision.policy.panel import Panel
from bayes_iohmm.decision.policy.tracking import by_state
from bayes_iohmm.decision.studies.simulator import Observer, Strategy, World, fates
from bayes_iohmm.prognosis.walk import Moment

_LIFETIMES_AHEAD = 10  # a unit that is due later than this is never due
_STEPS_FOR_A_MEDIAN, _FEWEST_LIVES, _MOST_LIVES = 8_000, 15, 63


class _Setting(NamedTuple):
    """All that simulating one chain needs."""

    worlds: list[World]  # one for each of its policies
    observer: Observer
    strategy: Strategy


class Futures:
    def __init__(self, panel: Panel, typical_life: float, step: float) -> None:
        self._by_age, self.typical_life, self._step = panel.by_age, typical_life, step
        self._shares = np.cumsum([plan.weight for plan in panel.plans])
        urges = np.zeros(1)
        if panel.by_age:
            urges = -panel.by_age.weight * panel.by_age.at_the_margin / max(self._shares[-1], 1e-9)
            self._wear = np.cumsum(-np.log1p(-panel.by_age.hazards.clip(1e-12, 1 - 1e-12)))
        self._settings = [
            _Setting(
                [World.of(problem, policies.models.take([index])) for index in range(len(policies))],
                Observer.of(problem, policies.models.take([-1])),
                Strategy.of(problem, policies)._replace(urges=urges),
            )
            for _, _, problem, policies, _ in panel.plans
        ]

    def due_in(self, moment: Moment, capacity: int) -> float:
        """The median time until a unit that stays at this capacity is due, or is found failed."""
        lives = int(np.clip(_STEPS_FOR_A_MEDIAN / self.typical_life, _FEWEST_LIVES, _MOST_LIVES)) | 1
        steps = int(_LIFETIMES_AHEAD * self.typical_life)
        # The same random numbers at every row keep the answer repeatable, and steady from row to row.
        found = self.of_unit(moment, capacity, lives, steps, np.random.default_rng(0))
        return float(np.sort(found[:, :2].min(axis=1))[lives // 2] * self._step)

    def of_unit(
        self,
        moment: Moment,
        advised: int,
        lives: int,
        steps: int,
        rng: np.random.Generator,
        draw: int | None = None,
    ) -> np.ndarray:
        """The table of `fates`, in a world that is a draw of each chain, or else its deciding model."""
        members = np.searchsorted(self._shares, (np.arange(lives) + rng.random()) / lives)
        counts, found = np.bincount(members, minlength=len(self._settings) + 1), []
        for member in np.flatnonzero(counts):
            is_chain = member < len(self._settings)
            chain = member if is_chain else 0
            worlds, observer, strategy = self._settings[chain]
            own = len(worlds) - 1 if draw is None else draw % (len(worlds) - 1)
            belief = by_state(moment.beliefs[chain][..., own])
            dooms = np.full(counts[member], -1) if is_chain else self._dooms(moment.age, counts[member], rng)
            start = belief, moment.age - 1, advised, dooms
            found.append(fates(worlds[own], observer, strategy, *start, steps, rng))
        return np.concatenate(found)

    def _dooms(self, age: int, count: int, rng: np.random.Generator) -> np.ndarray:
        """The further steps that units of this age last, by age alone."""
        if self._by_age is None:  # the chains' weights fell short of 1 by rounding
            return np.full(count, -1)
        place = self._by_age.place(age)
        wear = (self._wear[place - 1] if place else 0.0) + rng.exponential(size=count)
        last_rate = self._wear[-1] - (self._wear[-2] if len(self._wear) > 1 else 0.0)
        beyond = np.maximum(wear - self._wear[-1], 0) / max(last_rate, 1e-12)
        return np.searchsorted(self._wear, wear) - place + beyond.astype(np.int64)
