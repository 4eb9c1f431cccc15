"""How a unit will be run from now on: as stated, or as the fleet's habits suggest."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from bayes_iohmm.features.evidence import Evidence

_ALWAYS = 0.5  # more frequent switching barely widens a life, and is much cheaper to take as constant


class Use(NamedTuple):
    """The actions of `schedule`. After it, at each step with the chance `switch`, one drawn from `mix`."""

    schedule: Sequence[int]
    mix: np.ndarray
    switch: float = 1.0
    usual: np.ndarray | None = None  # a mix near `mix` that many units share, so that a table of it pays

    def wear(self, speeds: np.ndarray, steps: np.ndarray) -> np.ndarray:
        """The expected wear in so many steps, if a step at each action does its speed."""
        if len(speeds) == 1:
            return speeds[0] * steps
        planned = speeds[list(self.schedule)]
        mixed = float(self.mix.dot(speeds))
        if not len(planned):
            return mixed * steps
        later = np.maximum(steps - len(planned), 0)
        keep = 1 - self.switch
        unswitched = keep * (1 - keep**later) / self.switch if self.switch else later
        done = np.append(0, planned.cumsum())[np.minimum(steps, len(planned))]
        return done + mixed * later + (planned[-1] - mixed) * unswitched


@dataclass(frozen=True, eq=False)
class Habits:
    """How a fleet is run. Loads that last for spells make lives vary more than loads drawn at every step."""

    mix: np.ndarray  # the share of each action
    switch: float  # the chance at a step that the action is drawn anew
    individuality: float  # the share of the variance in actions that lies between units

    @classmethod
    def learn(cls, evidence: Evidence, actions: int) -> Habits:
        """Learn by moments: from the rate of changes, and from how far the lives' own mixes lie apart."""
        lengths = np.diff(evidence.offsets)
        lives = np.repeat(np.arange(len(lengths)), lengths)
        mixes = evidence.action_shares(actions)
        changes = np.sum((np.diff(evidence.actions) != 0) & (np.diff(lives) == 0))
        if changes == 0:
            return cls(np.average(mixes, axis=0, weights=evidence.multiplicity), 0.0, 1.0)
        mix = np.average(mixes, axis=0, weights=lengths * evidence.multiplicity)
        rate = changes / (lengths - 1).sum()
        variance = 1 - mix @ mix
        apart = np.sum((mixes - mix) ** 2) / max(len(lengths) - 1, 1) / variance
        switch = 1.0
        individuality = 0.0
        for _ in range(20):
            switch = min(rate / (variance * (1 - individuality)), 1.0)
            by_chance = np.mean(1 / _spells(lengths, switch))
            individuality = min(max((apart - by_chance) / max(1 - by_chance, 0.1), 0.0), 0.98)
        return cls(mix, float(switch), float(individuality))

    def use(self, last: int, counts: np.ndarray) -> Use:
        """The future use of a unit with these counts of actions: its own mix, as far as it has one."""
        if self.switch == 0:
            kept = self._each_action[last]
            return Use([last], kept, usual=kept)
        rows = sum(counts.tolist())
        shown = self.individuality * float(_spells(rows, self.switch))
        trust = shown / (shown + 1 - self.individuality)
        switch = self.switch if self.switch < _ALWAYS else 1.0
        return Use([last], trust / rows * counts + (1 - trust) * self.mix, switch, self.mix)

    @cached_property
    def _each_action(self) -> np.ndarray:
        return np.eye(len(self.mix))

    def mix_over(self, steps: int, last: int, counts: np.ndarray) -> np.ndarray:
        """The share of each action that a unit is expected to have in its next steps."""
        kept = self._kept(steps)
        return kept * self._each_action[last] + (1 - kept) * self.use(last, counts).mix

    def lasting_mixes(self, steps: int) -> list[tuple[float, np.ndarray]]:
        """`mix_over` for a typical unit at each action, with the share of such units, the commonest first.

        If a unit's past says less of those steps than the fleet's mix does, that alone serves.
        """
        own = 1 - (1 - self._kept(steps)) * (1 - self.individuality)
        if own < 0.5:
            return [(1.0, self.mix)]
        mixes = own * self._each_action + (1 - own) * self.mix
        commonest = np.argsort(-self.mix, kind="stable")
        return [(float(self.mix[action]), mixes[action]) for action in commonest if self.mix[action]]

    def _kept(self, steps: int) -> float:
        """The share of so many steps that pass before a switch."""
        return (1 - (1 - self.switch) ** steps) / (self.switch * steps) if self.switch else 1.0

    def after(self, actions: np.ndarray) -> Use:
        return self.use(int(actions[-1]), np.bincount(actions, minlength=len(self.mix)))


def _spells(rows: np.ndarray | float, switch: float) -> np.ndarray:
    """How many independent draws of the action this many rows are worth."""
    keep = 1 - switch
    return np.maximum(rows**2 / ((1 + keep) / switch * rows - 2 * keep * (1 - keep**rows) / switch**2), 1.0)
