"""How long simulated units took to fall due, filed by how they looked. It spares a simulation at each row."""

from __future__ import annotations

import numpy as np
import pandas as pd

from bayes_iohmm.decision.policy.panel import ChainPlan
from bayes_iohmm.decision.studies.baselines import mean_remaining
from bayes_iohmm.decision.studies.simulator import World, fates
from bayes_iohmm.decision.studies.strategies import Observers, Strategy

_ROOM, _FEWEST_LIVES, _MOST_LIVES = 500_000, 64, 512  # the first is lives x the steps that each may take
# Units count as alike within these spans, in logs, of their mean remaining life and of their age.
_LIFE_SPAN, _AGE_SPAN = 0.04, 0.15
_AGES = 1000  # spans, which no age reaches
_ENOUGH = 12  # lives that looked alike, whose median is then about as good as a simulation's


class Precedents:
    """Follows new units at one capacity, for at most so many steps. Age counts only if it has a say."""

    def __init__(
        self,
        setting: tuple[World, Observers, Strategy],
        plan: ChainPlan,
        capacity: int,
        steps: int,
        *,
        by_age: bool,
    ) -> None:
        self._remaining = mean_remaining(plan.problem, plan.policies.models.take([-1]))[capacity]
        self._by_age, lives = by_age, int(np.clip(_ROOM / steps, _FEWEST_LIVES, _MOST_LIVES))
        world, observers, strategy = setting
        logs, rng = np.empty((lives, steps, 3)), np.random.default_rng(0)
        start = observers.starts[0], observers.starts, 0, capacity, np.full(lives, -1)
        ends = fates(world, observers.gauging([self._remaining]), strategy, *start, steps, rng, logs)
        due = ends[:, :2].min(axis=1)
        life, age = np.nonzero(np.arange(steps) < due[:, None])
        rows = pd.DataFrame({"life": life, "age": age + 1, "time": due[life] - age})
        self._alike = {
            int(kind): _trend(alike["age"].to_numpy(), alike["time"].to_numpy(), by_age)
            for kind, alike in rows.groupby(self._kind(logs[life, age, 1], age + 1))
            if alike["life"].nunique() >= _ENOUGH
        }

    def times(self, belief: np.ndarray, age: int, count: int) -> np.ndarray | None:
        """Give so many evenly spread times until due, or None if too few units looked like this one."""
        if (alike := self._alike.get(int(self._kind((belief * self._remaining).sum(), age)))) is None:
            return None
        slope, levels = alike
        picked = levels[np.arange(1, 2 * count, 2) * len(levels) // (2 * count)]
        return np.maximum(np.rint(picked + slope * age), 1)

    def _kind(self, remaining: np.ndarray, age: np.ndarray | int) -> np.ndarray:
        return np.log1p(remaining) // _LIFE_SPAN * _AGES + self._by_age * (np.log(age) // _AGE_SPAN)


def _trend(ages: np.ndarray, times: np.ndarray, by_age: bool) -> tuple[float, np.ndarray]:
    """Give the slope of the times with age, and their sorted levels at age 0.

    The slope is -1 where age alone decides, and 0 where it does not matter.
    """
    known = np.isfinite(times)
    offsets = ages[known] - ages[known].sum() / max(known.sum(), 1)
    slope = by_age * float(np.clip(offsets @ times[known] / (offsets @ offsets + 1e-9), -1, 0))
    return slope, np.sort(times - slope * ages)
