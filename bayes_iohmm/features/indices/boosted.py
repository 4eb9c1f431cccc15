"""A health index for warning signs: boosted trees that tell from the rows so far how near a failure is.

It sees what a linear index cannot: rare alarms, counters that are mostly zero, and signs that count only
together. Each set of trees is grown without one fold of units, whose index it then gives in training.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self

import numba
import numpy as np

from bayes_iohmm.common.codec import ARRAY, Codec
from bayes_iohmm.data.fleet import Fleet
from bayes_iohmm.features.evidence import Evidence
from bayes_iohmm.features.indices.base import Folds, HealthIndex, IndexOptions, Learner
from bayes_iohmm.features.indices.trees import Trees
from bayes_iohmm.features.survival import Lifetimes, life_fractions, true_ages
from bayes_iohmm.runtime.workers import parallel_map

_VIEWS = 5  # of a sensor: as read, smoothed fast and slowly, the rise since new, and the trend
_SPANS = 5, 25  # in rows, of the two exponential moving averages
_SPANNED_LIFE = 200  # rows, beyond which those spans stretch with the life
_FIRST_READINGS = 5  # that give a unit's own level when new
_HORIZONS = 8  # the trees learn of failure within so many
_FARTHEST = 0.5  # of a mean life: the longest horizon
_TREE_DIMS = {"columns": "fork", "thresholds": "fork", "missing_right": "fork", "values": "node"}


@dataclass
class _Memory:
    sums: np.ndarray  # (3, 2, sensors): the sum and the weight of the fast, the slow and the new level
    age: int


@dataclass(frozen=True, eq=False, kw_only=True)
class BoostedIndex(HealthIndex):
    saved_as = "boosted"
    cross_fitted = True
    presumes_age = True

    trees: tuple[Trees, ...] = ()  # one set for each fold, grown without it
    keeps: np.ndarray  # (2,): the share of each running mean that a step keeps
    new_levels: np.ndarray  # (sensors,): stand in for those of a unit that was first seen part-way
    sees_age: bool
    centre: float = 0.0
    scale: float = 1.0

    @classmethod
    def untrained(cls, fleet: Fleet, normalise: bool) -> Self:
        """The index without trees, which has the `views` of the sensors."""
        shared = cls._shared_fields(fleet, np.arange(len(fleet.schema.sensors)), normalise)
        spans = np.array(_SPANS) * max(Lifetimes.of(fleet).restricted_mean / _SPANNED_LIFE, 1)
        ages = true_ages(fleet)
        young = ages <= max(np.quantile(ages, 0.05), _FIRST_READINGS - 1)
        values = shared["scaling"].apply(fleet.readings[young], fleet.actions[young])
        return cls(
            **shared,
            direction=np.ones(1),
            keeps=(spans - 1) / (spans + 1),
            new_levels=np.ma.median(np.ma.masked_invalid(values), axis=0).filled(0.0),
            # Where the operator sets the load, age would take the credit for the wear that the load causes.
            sees_age=len(fleet.schema.actions) == 1 or not fleet.schema.controllable,
        )

    @classmethod
    def learner(cls, folds: Folds, options: IndexOptions) -> Learner:
        fleet = folds.sample
        index = cls.untrained(fleet, options.normalise)
        views = np.concatenate([index.views(*life) for life in index._lives(fleet)])
        held = [np.isin(fleet.life_of_row, held_out) for _, held_out in folds.splits]
        grow = partial(_grown_without, views, cls._target(fleet), fleet.recorded, folds.seed)
        grown = tuple(parallel_map(grow, held, "Growing trees"))
        chances = np.empty(len(views))
        for trees, rows in zip(grown, held, strict=True):
            chances[rows] = trees.predict(views[rows])
        raw = index._as_index(chances)
        index = replace(index, trees=grown, centre=float(raw.mean()), scale=float(raw.std()) + 1e-6)
        return partial(index._without_fold, folds, index._as_index(chances))

    @staticmethod
    def _target(fleet: Fleet) -> np.ndarray:
        """Each row's mean of "fails within h" over log-spaced h. Kaplan-Meier fills in after censoring."""
        lifetimes = Lifetimes.of(fleet)
        reach = max(_FARTHEST * lifetimes.restricted_mean, 3)
        horizons = np.unique(np.rint(np.geomspace(1, reach + 1, _HORIZONS)).astype(int))
        ends = true_ages(fleet)[:, None] + horizons
        lengths = lifetimes.lengths[fleet.life_of_row, None]
        survival = lifetimes.kaplan_meier
        lasts = survival[np.clip(ends, lengths, len(survival) - 1)] / np.maximum(survival[lengths], 1e-300)
        return np.where(fleet.failed[fleet.life_of_row, None], ends >= lengths, 1 - lasts).mean(axis=1)

    def _without_fold(self, folds: Folds, held_out: np.ndarray, fold: int | None) -> tuple[Self, Evidence]:
        """A chain learns from `held_out`: the sample's index by trees that never saw the unit."""
        index = self if fold is None else replace(self, trees=self.trees[fold : fold + 1])
        fleet = folds.fleet if fold is None else folds.sample
        if fleet is folds.sample:
            features = held_out[:, None].copy()
        else:
            features = index(fleet).features
            features[np.isin(fleet.life_of_row, folds.sampled), 0] = held_out
        read = ~np.isnan(fleet.readings).all(axis=1)
        features[~read] = np.nan
        return index, Evidence.of(fleet, features, 1.0 * read)

    @classmethod
    def codec(cls) -> Codec:
        return cls._codec("sees_age centre scale", keeps=ARRAY, new_levels=ARRAY, trees=TREES)

    @property
    def description(self) -> str:
        return "a health index by boosted trees"

    def new_memory(self, entry: int) -> _Memory:
        sums = np.zeros((3, 2, len(self.new_levels)))
        if entry:
            sums[2, 0] = _FIRST_READINGS * self.new_levels
            sums[2, 1] = _FIRST_READINGS
        return _Memory(sums, entry)

    def _features(self, readings: np.ndarray, actions: np.ndarray, memory: _Memory) -> tuple[np.ndarray, ...]:
        values = self._scaled(readings, actions)
        views = self._views(values, memory)
        read = ~np.isnan(values).all(axis=1)
        index = self._as_index(sum(trees.predict(views) for trees in self.trees) / len(self.trees))
        return np.where(read, index, np.nan)[:, None], self.weight * read

    def _contributions(self, fleet: Fleet) -> np.ndarray:
        views = np.array([self.views(*life)[-1].copy() for life in self._lives(fleet)])
        moved = np.mean([trees.contributions(views) for trees in self.trees], axis=0)
        mean = np.mean([trees.values[:, 0].sum() for trees in self.trees])
        whole = moved.sum(axis=1) + 1e-6
        slope = (self._as_index(mean + whole) - self._as_index(mean)) / whole
        return slope[:, None] * moved[:, :-1].reshape(len(views), _VIEWS, -1).sum(axis=1)

    def views(self, readings: np.ndarray, actions: np.ndarray, memory: _Memory) -> np.ndarray:
        return self._views(self._scaled(readings, actions), memory)

    def _views(self, values: np.ndarray, memory: _Memory) -> np.ndarray:
        """What the trees see of a life's next rows: each view of the sensors, and then the age."""
        views = _smoothed(np.ascontiguousarray(values), self.keeps, memory.sums)
        views[:, -1] = (memory.age + np.arange(len(values))) * self.sees_age
        memory.age += len(values)
        return views

    def _as_index(self, chances: np.ndarray | float) -> np.ndarray:
        """Turn chances into the index. The arcsine stabilises the variance of a proportion."""
        return (np.arcsin(np.sqrt(np.clip(chances, 0, 1))) - self.centre) / self.scale


class BoostedWear(BoostedIndex):
    """The same trees, taught each row's fraction of its life, as a paced chain's stages are."""

    saved_as = "boosted wear"

    @staticmethod
    def _target(fleet: Fleet) -> np.ndarray:
        return life_fractions(fleet)

    @property
    def description(self) -> str:
        return "the share of life that boosted trees see used"

    def _as_index(self, chances: np.ndarray | float) -> np.ndarray:
        return (np.asarray(chances) - self.centre) / self.scale


def _as_group(sets: Sequence[Trees]) -> Any:
    import xarray as xr

    if not sets:
        return None
    stacked = {name: np.array([getattr(trees, name) for trees in sets]) for name in _TREE_DIMS}
    return xr.Dataset({name: (("fold", "tree", last), stacked[name]) for name, last in _TREE_DIMS.items()})


def _from_group(group: Any) -> tuple[Trees, ...]:
    return tuple(map(Trees, *(group[name].to_numpy() for name in _TREE_DIMS)))


TREES = Codec(_as_group, _from_group)


def _grown_without(
    features: np.ndarray, target: np.ndarray, recorded: np.ndarray, seed: int, held: np.ndarray
) -> Trees:
    rows = recorded & (~held | held.all())  # a lone fold has no others to learn from
    return Trees.grow(features[rows], target[rows], seed)


@numba.njit(cache=True, nogil=True)
def _smoothed(values: np.ndarray, keeps: np.ndarray, memory: np.ndarray) -> np.ndarray:
    """Each view of each sensor at each row, with a spare last column. It updates `memory`."""
    rows, sensors = values.shape
    features = np.empty((rows, _VIEWS * sensors + 1))
    means = np.empty(3)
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
            fast, slow, new = means
            for view, seen in enumerate((value, fast, slow, fast - new, fast - slow)):
                # Rounded, or trees would split on the rounding errors in the means of a steady counter.
                features[row, view * sensors + sensor] = np.rint(seen * 1e9) / 1e9
    return features
