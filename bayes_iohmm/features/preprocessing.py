"""From a fleet's readings to the features that the model sees. Applying it is causal, row by row."""

from __future__ import annotations

from dataclasses import dataclass, fields, is_dataclass, replace
from typing import Any

import numpy as np

from bayes_iohmm.data.fleet import Fleet
from bayes_iohmm.features.baseline import new_memory, running_baselines
from bayes_iohmm.features.evidence import Evidence
from bayes_iohmm.features.health import HealthIndex
from bayes_iohmm.features.scaling import Scaling
from bayes_iohmm.features.warning import WarningIndex

_ABSURD = 10.0  # times the health index's spread


@dataclass
class Memory:
    """What is carried from row to row of a life."""

    levels: np.ndarray  # for the baseline, or the warning index's running means
    age: int
    borrowed: bool  # the life was first seen part-way, so its baseline is the fleet's
    worth: float = 0.0  # of its rows so far, in independent readings


@dataclass(frozen=True, eq=False)
class Preprocessor:
    scaling: Scaling
    noise: np.ndarray  # (sensors,): of the scaled readings, from row to row
    baseline_rows: int  # 0: no baseline
    health: HealthIndex | None  # None, and no `warning`: each sensor is a feature
    direction: np.ndarray  # (features,): the way that features move with wear; of unit length
    weight: float = 1.0  # below 1 where readings are autocorrelated
    outlier_share: float = 0.0
    ceiling: float | None = None  # the health index at its most worn
    warning: WarningIndex | None = None
    sensors: np.ndarray | None = None  # the places of those that it uses among the fleet's. None: all.
    baseline_counts: np.ndarray | None = None  # (sensors,): fewer than `baseline_rows` for one seldom read
    usual_baseline: np.ndarray | None = None  # (sensors,)
    baseline_doubt: float = 1e6  # the variance of the units' own baselines in the index, over its noise
    unseen_mix: np.ndarray | None = None  # from `switching_mix`
    limit: float | None = None  # the index at which a life fails

    @property
    def has_index(self) -> bool:
        return bool(self.health or self.warning)

    @property
    def used(self) -> np.ndarray:
        return np.arange(len(self.noise)) if self.sensors is None else self.sensors

    def new_memory(self, entry: int = 0) -> Memory:
        """For a life that ran `entry` steps before its first row."""
        if self.warning:
            return Memory(self.warning.new_memory(entry), entry, borrowed=False)
        levels, borrowed = new_memory(self.baseline_rows, len(self.noise)), bool(entry and self.baseline_rows)
        if borrowed:
            levels[:] = 0.0 if self.usual_baseline is None else self.usual_baseline
        return Memory(levels, entry, borrowed)

    def rows(self, readings: np.ndarray, actions: np.ndarray, memory: Memory) -> Evidence:
        """The evidence in one life's next rows. Updates `memory`."""
        features, baselines = self.inputs(readings, actions, memory)
        precision = 1.0 - np.isnan(features[:, : len(self.noise)]).all(axis=1)
        if self.warning:
            features = np.where(precision > 0, self.warning.apply(features), np.nan)[:, None]
        elif self.health:
            index, precision = self.health.apply(features, baselines)
            features = index[:, None]
        weights = self.weight * precision
        if memory.borrowed:
            # All rows share the baseline's error, so n of them are worth only n / (1 + n x doubt).
            worth = np.cumsum(np.append(memory.worth, weights))
            weights, memory.worth = np.diff(worth / (1 + worth * self.baseline_doubt)), worth[-1]
        return Evidence(
            np.array([0, len(actions)]),
            np.array([False]),
            actions,
            self.capped(features),
            weights,
            self.outlier_share,
        )

    def capped(self, features: np.ndarray) -> np.ndarray:
        """Worse than any stage is still worn, and no outlier, until it is absurd."""
        if self.ceiling is None:
            return features
        return np.where(
            (features > self.ceiling) & (features < self.ceiling + _ABSURD), self.ceiling, features
        )

    def inputs(
        self, readings: np.ndarray, actions: np.ndarray, memory: Memory
    ) -> tuple[np.ndarray, np.ndarray | None]:
        """What the index is made of at one life's next rows, and their baselines. Updates `memory`."""
        values, baselines = self.scaling.apply(readings[:, self.used], actions), None
        if self.warning:
            values = self.warning.features(values, memory.levels, memory.age)
        elif self.baseline_rows:
            counts = (
                np.full(len(self.noise), self.baseline_rows)
                if self.baseline_counts is None
                else self.baseline_counts
            )
            baselines = running_baselines(values, memory.levels, self.noise, counts)
            values -= baselines
        memory.age += len(actions)
        return values, baselines

    def __call__(self, fleet: Fleet) -> Evidence:
        features, weights = np.empty((len(fleet.actions), len(self.direction))), np.empty(len(fleet.actions))
        for rows, entry in zip(
            map(slice, fleet.offsets[:-1], fleet.offsets[1:]), fleet.entry.tolist(), strict=True
        ):
            life = self.rows(fleet.readings[rows], fleet.actions[rows], self.new_memory(entry))
            features[rows], weights[rows] = life.features, life.weights
        return Evidence(
            fleet.offsets,
            fleet.failed,
            fleet.actions,
            features,
            weights,
            self.outlier_share,
            fleet.unseen,
            self.limit,
            fleet.stands_for,
        )

    def contributions(self, fleet: Fleet) -> np.ndarray:
        """`[life, sensor]`: how far each sensor moves the health index towards failure, at a life's end."""
        last = []
        for rows, entry in zip(
            map(slice, fleet.offsets[:-1], fleet.offsets[1:]), fleet.entry.tolist(), strict=True
        ):
            values = self.inputs(fleet.readings[rows], fleet.actions[rows], self.new_memory(entry))[0]
            latest = len(values) - 1 - (~np.isnan(values))[::-1].argmax(axis=0)
            last.append(values[-1] if self.warning else values[latest, np.arange(values.shape[1])])
        index, moved = self.warning or self.health, np.zeros((len(fleet), len(fleet.schema.sensors)))
        moved[:, self.used] = (
            index.contributions(np.array(last)) if index else np.nan_to_num(last) * self.direction
        )
        return moved

    def to_json(self) -> dict[str, Any]:
        """All but the warning index's trees, which are saved as arrays."""
        return _to_json(replace(self, warning=self.warning and replace(self.warning, folds=())))

    @classmethod
    def from_json(cls, saved: dict[str, Any]) -> Preprocessor:
        def arrays(part: dict[str, Any]) -> dict[str, Any]:
            return {
                name: np.array(value) if isinstance(value, list) else value for name, value in part.items()
            }

        kinds = {"scaling": Scaling, "health": HealthIndex, "warning": WarningIndex}
        parts = {name: kind(**arrays(saved[name])) for name, kind in kinds.items() if saved.get(name)}
        return cls(**arrays(saved) | parts)


def _to_json(value: Any) -> Any:
    if is_dataclass(value):
        return {field.name: _to_json(getattr(value, field.name)) for field in fields(value)}
    return value.tolist() if isinstance(value, np.ndarray) else value
