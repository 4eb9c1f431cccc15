"""A health index for warning signs: boosted trees that tell from the rows so far how near a failure is.

It sees what a linear index cannot: rare alarms, counters that are mostly zero, and signs that count only
together. Each set of trees is grown without one fold of units, whose index it then gives in training.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numba
import numpy as np

from bayes_iohmm.data.fleet import Fleet
from bayes_iohmm.features.survival import Lifetimes, true_ages
from bayes_iohmm.features.trees import Trees
from bayes_iohmm.workers import parallel_map

_VIEWS = 5  # of a sensor: as read, smoothed fast and slowly, the rise since new, and the trend
_FIRST_READINGS = 5  # that give a unit's own level when new
_HORIZONS, _FARTHEST = 8, 0.5  # the second in mean lives


@dataclass(frozen=True, eq=False)
class WarningIndex:
    folds: tuple[Trees, ...]
    keeps: np.ndarray  # (2,): the share of each running mean that a step keeps
    new_levels: np.ndarray  # (sensors,): stand in for those of a unit that was first seen part-way
    sees_age: bool
    centre: float = 0.0
    scale: float = 1.0

    def new_memory(self, entry: int) -> np.ndarray:
        """`[mean, sum or weight, sensor]`, for the fast, the slow and the new level."""
        memory = np.zeros((3, 2, len(self.new_levels)))
        if entry:
            memory[2, 0], memory[2, 1] = _FIRST_READINGS * self.new_levels, _FIRST_READINGS
        return memory

    def features(self, values: np.ndarray, memory: np.ndarray, age: int) -> np.ndarray:
        """Of a life's next rows, which follow `age` others: each view of the sensors, and then the age."""
        features = _views(np.ascontiguousarray(values), self.keeps, memory)
        features[:, -1] = (age + np.arange(len(values))) * self.sees_age
        return features

    def apply(self, features: np.ndarray) -> np.ndarray:
        return self._scaled(sum(trees.predict(features) for trees in self.folds) / len(self.folds))

    def contributions(self, features: np.ndarray) -> np.ndarray:
        """`[row, sensor]`: each sensor's part in how far the index is from its mean."""
        moved = np.mean([trees.contributions(features) for trees in self.folds], axis=0)
        mean = np.mean([trees.values[:, 0].sum() for trees in self.folds])
        whole = moved.sum(axis=1) + 1e-6
        slope = (self._scaled(mean + whole) - self._scaled(mean)) / whole
        return slope[:, None] * moved[:, :-1].reshape(len(features), _VIEWS, -1).sum(axis=1)

    def without_fold(self, fold: int) -> WarningIndex:
        """The index that has not seen this fold's units."""
        return replace(self, folds=self.folds[fold : fold + 1])

    def _scaled(self, chances: np.ndarray | float) -> np.ndarray:
        """The arcsine evens out the noise of a probability."""
        return (np.arcsin(np.sqrt(np.clip(chances, 0, 1))) - self.centre) / self.scale

    @classmethod
    def learn(
        cls, fleet: Fleet, values: np.ndarray, folds: Sequence[np.ndarray], seed: int
    ) -> tuple[WarningIndex, np.ndarray]:
        """From the fleet's scaled readings and each fold's lives. Also each row's cross-fitted index."""
        lifetimes, ages = Lifetimes.of(fleet), true_ages(fleet)
        spans = np.array([5, 25]) * max(lifetimes.restricted_mean / 200, 1)
        young = values[ages <= max(np.quantile(ages, 0.05), _FIRST_READINGS - 1)]
        new_levels = np.ma.median(np.ma.masked_invalid(young), axis=0).filled(0.0)
        # Where the operator sets the load, age would take the credit for the wear that the load causes.
        sees_age = len(fleet.schema.actions) == 1 or not fleet.schema.controllable
        index = cls((), (spans - 1) / (spans + 1), new_levels, sees_age)
        lives = zip(np.split(values, fleet.offsets[1:-1]), fleet.entry.tolist(), strict=True)
        features = np.concatenate(
            [index.features(own, index.new_memory(entry), entry) for own, entry in lives]
        )

        held = [np.isin(fleet.life_of_row, fold) for fold in folds]
        grow = partial(_grown_without, features, nearness(fleet, lifetimes), fleet.recorded, seed)
        grown, chances = parallel_map(grow, held, "Learning the warning signs"), np.empty(len(features))
        for trees, rows in zip(grown, held, strict=True):
            chances[rows] = trees.predict(features[rows])
        angles = index._scaled(chances)
        index = replace(
            index, folds=tuple(grown), centre=float(angles.mean()), scale=float(angles.std()) + 1e-6
        )
        return index, index._scaled(chances)


def nearness(fleet: Fleet, lifetimes: Lifetimes) -> np.ndarray:
    """For each row, the mean over log-spaced h of "fails within h". Kaplan-Meier fills in after censoring."""
    reach = max(_FARTHEST * lifetimes.restricted_mean, 3)
    horizons = np.unique(np.rint(np.geomspace(1, reach + 1, _HORIZONS)).astype(int)) - 1
    survival, ages = lifetimes.kaplan_meier, true_ages(fleet)[:, None]
    lengths, failed = lifetimes.lengths[fleet.life_of_row, None], fleet.failed[fleet.life_of_row, None]
    after = np.clip(ages + 1 + horizons, lengths, len(survival) - 1)
    censored = 1 - survival[after] / np.maximum(survival[lengths], 1e-300)
    return np.where(failed, ages + 1 + horizons >= lengths, censored).mean(axis=1)


def _grown_without(
    features: np.ndarray, target: np.ndarray, recorded: np.ndarray, seed: int, held: np.ndarray
) -> Trees:
    rows = recorded & (~held | held.all())  # a lone fold has no others to learn from
    return Trees.grow(features[rows], target[rows], seed)


@numba.njit(cache=True, nogil=True)
def _views(values: np.ndarray, keeps: np.ndarray, memory: np.ndarray) -> np.ndarray:
    """`[row, view x sensor]`, and a spare last column. Updates `memory`."""
    rows, sensors = values.shape
    features, means = np.empty((rows, _VIEWS * sensors + 1)), np.empty(3)
    for row in range(rows):
        for sensor in range(sensors):
            value = values[row, sensor]
            for mean in range(3):
                if mean < 2 and memory[mean, 1, sensor] > 1e-100:  # or a long silence would underflow
                    memory[mean, 0, sensor] *= keeps[mean]
                    memory[mean, 1, sensor] *= keeps[mean]
                if not np.isnan(value) and (mean < 2 or memory[mean, 1, sensor] < _FIRST_READINGS):
                    memory[mean, 0, sensor] += value
                    memory[mean, 1, sensor] += 1
                weight = memory[mean, 1, sensor]
                means[mean] = memory[mean, 0, sensor] / weight if weight else np.nan
            for view, seen in enumerate(
                (value, means[0], means[1], means[0] - means[2], means[0] - means[1])
            ):
                # Rounded, or trees would split on the rounding errors in the means of a steady counter.
                features[row, view * sensors + sensor] = np.rint(seen * 1e9) / 1e9
    return features
