"""From a fleet's readings to the features that the model sees. Applying it is causal, row by row."""

from __future__ import annotations

from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np
import pandas as pd

from bayes_iohmm.data.fleet import Fleet, rows_of
from bayes_iohmm.features.baseline import new_memory, running_baselines
from bayes_iohmm.features.health import HealthIndex
from bayes_iohmm.features.scaling import Scaling, winsorised
from bayes_iohmm.spacing import evenly_spaced

_LEARNING_ROWS = 200_000  # more would not change what is learned
_BASELINE_ERROR = 0.025  # of the health index's spread
_ABSURD = 10.0  # times that spread


@dataclass(frozen=True, eq=False)
class Evidence:
    """A fleet as the model sees it."""

    offsets: np.ndarray  # (lives + 1,)
    failed: np.ndarray  # (lives,)
    actions: np.ndarray  # (rows,)
    features: np.ndarray  # (rows, features), NaN where missing
    weights: np.ndarray  # (rows,): how many independent readings each row is worth, from 0 to 1
    outlier_share: float = 0.0

    def take(self, lives: np.ndarray) -> Evidence:
        offsets, rows = rows_of(self.offsets[lives], np.diff(self.offsets)[lives])
        by_row = self.actions[rows], self.features[rows], self.weights[rows]
        return Evidence(offsets, self.failed[lives], *by_row, self.outlier_share)


@dataclass(frozen=True, eq=False)
class Preprocessor:
    scaling: Scaling
    noise: np.ndarray  # (sensors,): of the scaled readings, from row to row
    baseline_rows: int  # 0: no baseline
    health: HealthIndex | None  # None: each sensor is a feature
    direction: np.ndarray  # (features,): the way that features move with wear; of unit length
    weight: float = 1.0  # below 1 where readings are autocorrelated
    outlier_share: float = 0.0
    ceiling: float | None = None  # the health index at its most worn

    def new_memory(self) -> np.ndarray:
        """What must be carried from row to row of a life."""
        return new_memory(self.baseline_rows, len(self.noise))

    def rows(self, readings: np.ndarray, actions: np.ndarray, memory: np.ndarray) -> Evidence:
        """The evidence in one life's next rows. Updates `memory`."""
        values, baselines = self.scaling.apply(readings, actions), None
        if self.baseline_rows:
            baselines = running_baselines(values, memory, self.noise)
            values -= baselines
        if self.health is None:
            features, precision = values, 1.0 - np.isnan(values).all(axis=1)
        else:
            index, precision = self.health.apply(values, baselines)
            if self.ceiling is not None:
                # Worse than any stage is still worn, and no outlier, until it is absurd.
                index[(index > self.ceiling) & (index < self.ceiling + _ABSURD)] = self.ceiling
            features = index[:, None]
        offsets = np.array([0, len(actions)])
        return Evidence(
            offsets, np.array([False]), actions, features, self.weight * precision, self.outlier_share
        )

    def __call__(self, fleet: Fleet) -> Evidence:
        features, weights = np.empty((len(fleet.actions), len(self.direction))), np.empty(len(fleet.actions))
        for rows in map(slice, fleet.offsets[:-1], fleet.offsets[1:]):
            life = self.rows(fleet.readings[rows], fleet.actions[rows], self.new_memory())
            features[rows], weights[rows] = life.features, life.weights
        return Evidence(fleet.offsets, fleet.failed, fleet.actions, features, weights, self.outlier_share)

    @classmethod
    def learn(
        cls, fleet: Fleet, *, baseline: bool, project: bool, normalise: bool, health: str | None = None
    ) -> Preprocessor:
        """`project`: model one health index instead of every sensor. `health`: the sensor that measures wear.
        `normalise`: take logs of amplitudes, and remove each action's shift.
        """
        fleet = sample_lives(fleet, _LEARNING_ROWS)
        scaling = Scaling.learn(fleet, normalise=normalise)
        noise = np.array([_noise(column) for column in scaling.apply(fleet.readings, fleet.actions).T])
        # The fraction of life is only known for failed units, so a handful of them teach more than the rest.
        teachers = fleet.take(np.flatnonzero(fleet.failed)) if fleet.failed.sum() >= 5 else fleet
        longest = int(np.clip(0.3 * np.quantile(expected_lengths(fleet.offsets, fleet.failed), 0.1), 3, 200))
        plain = cls(scaling, noise, longest if baseline else 0, None, np.eye(len(noise))[0])
        if baseline:
            # A long baseline averages out noise, but takes in early wear: use only the rows that are needed.
            trial = plain._directed(teachers, project=True, health=health)
            needed = (_noise(trial(teachers).features @ trial.direction) / _BASELINE_ERROR) ** 2
            plain = replace(plain, baseline_rows=int(min(max(needed, 5), longest)))
        return plain._directed(teachers, project=project, health=health)

    def _directed(self, fleet: Fleet, *, project: bool, health: str | None) -> Preprocessor:
        """This, with the direction of wear learned from the fleet."""
        values, fractions = self(fleet).features, life_fractions(fleet.offsets, fleet.failed)
        if health is not None:
            chosen = np.eye(len(self.noise))[fleet.schema.sensors.index(health)]
            readings = np.nan_to_num(values[:, chosen.argmax()])
            rises = winsorised(readings) @ (fractions - fractions.mean()) >= 0
            return replace(self, direction=chosen if rises else -chosen)
        baselines = None
        if self.baseline_rows:
            taken_off = pd.DataFrame(self.scaling.apply(fleet.readings, fleet.actions) - values)
            baselines = taken_off.groupby(fleet.life_of_row).last().to_numpy()
        index = HealthIndex.learn(
            values, baselines, fleet.life_of_row, fractions, self.noise, linear=not project
        )
        if project:
            return replace(self, health=index, direction=np.ones(1))
        return replace(self, direction=index.weights / np.linalg.norm(index.weights))

    def to_json(self) -> dict[str, Any]:
        return _to_json(self)

    @classmethod
    def from_json(cls, saved: dict[str, Any]) -> Preprocessor:
        def arrays(part: dict[str, Any]) -> dict[str, Any]:
            return {
                name: np.array(value) if isinstance(value, list) else value for name, value in part.items()
            }

        health = HealthIndex(**arrays(saved["health"])) if saved["health"] else None
        return cls(**{**arrays(saved), "scaling": Scaling(**arrays(saved["scaling"])), "health": health})


def _to_json(value: Any) -> Any:
    if isinstance(value, Preprocessor | Scaling | HealthIndex):
        return {field.name: _to_json(getattr(value, field.name)) for field in fields(value)}
    return value.tolist() if isinstance(value, np.ndarray) else value


def _noise(values: np.ndarray) -> float:
    changes = np.diff(values[~np.isnan(values)])
    return float(winsorised(changes).std() / np.sqrt(2)) if len(changes) > 1 else 1.0


def expected_lengths(offsets: np.ndarray, failed: np.ndarray) -> np.ndarray:
    """Each life's length or, if censored, a rough guess at it: the mean of the lives at least as long."""
    lengths = np.diff(offsets)
    ordered = np.sort(lengths)
    tail_means = np.cumsum(ordered[::-1])[::-1] / np.arange(len(ordered), 0, -1)
    return np.where(failed, lengths, tail_means[np.searchsorted(ordered, lengths)])


def life_fractions(offsets: np.ndarray, failed: np.ndarray) -> np.ndarray:
    """How far through its life each row is, from 0 up to 1. Not causal; for fitting only."""
    lengths = np.diff(offsets)
    ages = np.arange(offsets[-1]) - np.repeat(offsets[:-1], lengths)
    return (ages + 0.5) / np.repeat(expected_lengths(offsets, failed), lengths)


def sample_lives(fleet: Fleet, rows: int) -> Fleet:
    """Evenly spaced lives with about this many rows in all. The first of each outcome and action come too."""
    count = max(int(len(fleet) * rows / len(fleet.actions)), 20)
    if count >= len(fleet):
        return fleet
    spaced = evenly_spaced(len(fleet), count)
    with_action = fleet.life_of_row[np.unique(fleet.actions, return_index=True)[1]]
    return fleet.take(
        np.unique(np.concatenate([spaced, with_action, np.flatnonzero(fleet.failed)[: count // 3]]))
    )
