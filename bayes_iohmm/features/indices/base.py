"""What every health index does: it turns a life's readings into a chain's features, from past rows only."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any, ClassVar, NamedTuple

import numpy as np

from bayes_iohmm.common.codec import ARRAY, AS_IS, Codec, record
from bayes_iohmm.data.fleet import Fleet
from bayes_iohmm.data.schema import Limit, Schema
from bayes_iohmm.features.evidence import Evidence, switching_mix
from bayes_iohmm.features.scaling import Scaling


class IndexOptions(NamedTuple):
    """The options of `fit` that concern the index. One that does not apply to its kind is ignored."""

    baseline: bool = False
    project: bool = True
    normalise: bool = True
    health: str | None = None


class Folds(NamedTuple):
    """A fleet, with the sample of it that is cross-validated."""

    fleet: Fleet
    sample: Fleet
    sampled: np.ndarray  # the sample's lives, as places in the fleet
    splits: list[tuple[np.ndarray, np.ndarray]]  # for each fold, the sample's training and held-out lives
    seed: int


# Given a fold, it learns without that fold's lives and gives the sample's evidence. Given None, the fleet's.
Learner = Callable[[int | None], tuple["HealthIndex", Evidence]]


@dataclass(frozen=True, eq=False, kw_only=True)
class HealthIndex(ABC):
    saved_as: ClassVar[str]
    cross_fitted: ClassVar[bool] = False  # a chain learns from other features than those of a forecast
    presumes_age: ClassVar[bool] = False  # so its features cannot tell whether a unit was new

    scaling: Scaling
    sensors: np.ndarray  # the places of those that it uses, among the fleet's
    direction: np.ndarray  # (features,): the way that features move with wear; of unit length
    unseen_mix: np.ndarray | None  # from `switching_mix`
    baseline_rows: int = 0  # a unit's first rows, from which its wear is measured
    weight: float = 1.0  # of a row: below 1 where readings are autocorrelated
    outlier_share: float = 0.0
    ceiling: float | None = None  # the index at its most worn
    limit: float | None = None  # the index at which a life fails, if that is known

    @classmethod
    @abstractmethod
    def learner(cls, folds: Folds, options: IndexOptions) -> Learner:
        """Do the work that all folds share, and give the function that does the rest for one."""

    @classmethod
    @abstractmethod
    def codec(cls) -> Codec: ...

    @property
    @abstractmethod
    def description(self) -> str:
        """Words that can follow "a chain on"."""

    @abstractmethod
    def new_memory(self, entry: int) -> Any:
        """Make what is carried from row to row of a life that ran `entry` steps before its first row."""

    @abstractmethod
    def _features(self, readings: np.ndarray, actions: np.ndarray, memory: Any) -> tuple[np.ndarray, ...]:
        """The features and the weight of each of a life's next rows. It updates `memory`."""

    @abstractmethod
    def _contributions(self, fleet: Fleet) -> np.ndarray:
        """`contributions` for the sensors in use."""

    @classmethod
    def outline(cls, fleet: Fleet) -> Evidence:
        """Evidence that shows how long lives last, before any index is learned."""
        return Evidence.of(fleet, fleet.readings, np.empty(0))

    @property
    def is_one_number(self) -> bool:
        """False if each sensor is a feature."""
        return True

    def limit_in(self, schema: Schema) -> Limit | None:
        """`limit` as a reading of its sensor."""
        return None

    def update(self, readings: np.ndarray, actions: np.ndarray, memory: Any) -> Evidence:
        """The evidence in one life's next rows. It updates `memory`."""
        features, weights = self._features(readings, actions, memory)
        one_life = np.array([0, len(actions)]), np.array([False])
        return Evidence(*one_life, actions, self.capped(features), weights, self.outlier_share)

    def __call__(self, fleet: Fleet) -> Evidence:
        features = np.empty((len(fleet.actions), len(self.direction)))
        weights = np.empty(len(fleet.actions))
        for start, end, life in zip(fleet.offsets, fleet.offsets[1:], self._lives(fleet), strict=False):
            found, weights[start:end] = self._features(*life)
            features[start:end] = self.capped(found)
        evidence = Evidence.of(fleet, features, weights)
        return replace(evidence, outlier_share=self.outlier_share, limit=self.limit)

    def capped(self, features: np.ndarray) -> np.ndarray:
        """Lower features to the ceiling, since a unit that is worse than any stage is worn and no outlier."""
        return features if self.ceiling is None else np.minimum(features, self.ceiling)

    def contributions(self, fleet: Fleet) -> np.ndarray:
        """How far each sensor moves the index towards failure at the end of each life."""
        moved = np.zeros((len(fleet), len(fleet.schema.sensors)))
        moved[:, self.sensors] = self._contributions(fleet)
        return moved

    def _scaled(self, readings: np.ndarray, actions: np.ndarray) -> np.ndarray:
        return self.scaling.apply(readings.take(self.sensors, axis=1), actions)

    def _lives(self, fleet: Fleet) -> Iterator[tuple[np.ndarray, np.ndarray, Any]]:
        """Each life's readings and actions, and a new memory for it."""
        for start, end, entry in zip(fleet.offsets, fleet.offsets[1:], fleet.entry.tolist(), strict=False):
            yield fleet.readings[start:end], fleet.actions[start:end], self.new_memory(entry)

    @staticmethod
    def _shared_fields(fleet: Fleet, sensors: np.ndarray, normalise: bool) -> dict[str, Any]:
        """Learn the fields that every index has, for one that uses these sensors."""
        scaling = Scaling.learn(replace(fleet, readings=fleet.readings[:, sensors]), normalise=normalise)
        unseen_mix = switching_mix(fleet.offsets, fleet.actions)
        return {"scaling": scaling, "sensors": sensors, "unseen_mix": unseen_mix}

    @classmethod
    def _codec(cls, keys: str, **coded: Codec) -> Codec:
        """A `record` of the fields that every index has, and of these."""
        arrays = dict.fromkeys(["sensors", "direction", "unseen_mix"], ARRAY)
        plain = dict.fromkeys(["baseline_rows", "weight", "outlier_share", "ceiling", "limit"], AS_IS)
        scaling = record(Scaling, logged=ARRAY, centres=ARRAY, scales=ARRAY)
        return record(cls, keys, scaling=scaling, **arrays, **plain, **coded)
