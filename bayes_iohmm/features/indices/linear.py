"""A health index that combines the sensors linearly, each perhaps less its level when the unit was new."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Self

import numba
import numpy as np
import pandas as pd

from bayes_iohmm.common.codec import ARRAY, Codec, record
from bayes_iohmm.common.errors import InputError
from bayes_iohmm.data.fleet import Fleet
from bayes_iohmm.data.sampling import Sample
from bayes_iohmm.features.evidence import Evidence
from bayes_iohmm.features.indices.base import Folds, HealthIndex, IndexOptions, Learner
from bayes_iohmm.features.indices.projection import Projection
from bayes_iohmm.features.scaling import winsorised
from bayes_iohmm.features.screening import gauges
from bayes_iohmm.features.survival import Lifetimes, life_fractions

_REACH = 4.0  # noise deviations from the median, beyond which a reading is pulled in
_MOST_UNPROJECTED = 64  # sensors: the work of a full covariance grows with their square
_LEARNING_ROWS = 200_000  # more would not change what is learned
_BASELINE_ERROR = 0.025  # in spreads of the index: a baseline that is this exact needs no more rows
# Where fewer lives than this have failed, they are the weakest ones, so censored lives are learned from too.
_ENOUGH_FAILURES = 5
_ENOUGH_FAILED_SHARE = 0.15


@numba.njit(cache=True, nogil=True)
def _running_baselines(
    values: np.ndarray, memory: np.ndarray, noise: np.ndarray, counts: np.ndarray
) -> np.ndarray:
    """`[row, sensor]`: the baseline as it was known at each of a life's next rows. Updates `memory`.

    A sensor's baseline is the mean of its first `counts[sensor]` readings, or of those so far, with any that
    lie far from their median pulled in.
    """
    rows = len(memory) - 1
    baselines = np.empty(values.shape)
    for sensor in range(values.shape[1]):
        seen = 0
        while seen < rows and not np.isnan(memory[seen, sensor]):
            seen += 1
        for row in range(len(values)):
            value = values[row, sensor]
            if seen < counts[sensor] and not np.isnan(value):
                place = seen  # insertion keeps the readings sorted
                while place > 0 and memory[place - 1, sensor] > value:
                    memory[place, sensor] = memory[place - 1, sensor]
                    place -= 1
                memory[place, sensor] = value
                seen += 1
                median = 0.5 * (memory[(seen - 1) // 2, sensor] + memory[seen // 2, sensor])
                reach = _REACH * noise[sensor]
                excess = 0.0
                for index in range(seen):
                    excess += min(max(memory[index, sensor] - median, -reach), reach)
                memory[rows, sensor] = median + excess / seen
            baselines[row, sensor] = memory[rows, sensor]
    return baselines


@dataclass
class _Memory:
    first_rows: np.ndarray  # each sensor's first readings, sorted and NaN until read, and last its baseline
    borrowed: bool  # the life was first seen part-way, so its baseline is the fleet's
    worth: float = 0.0  # of its rows so far, in independent readings


@dataclass(frozen=True, eq=False, kw_only=True)
class LinearIndex(HealthIndex):
    saved_as = "linear"

    noise: np.ndarray  # (sensors,): of the scaled readings, from row to row
    projection: Projection | None = None  # without one, each sensor is a feature
    baseline_counts: np.ndarray | None = None  # (sensors,): fewer than `baseline_rows` for one seldom read
    usual_baseline: np.ndarray | None = None  # (sensors,)
    baseline_doubt: float = 1e6  # the variance of the units' own baselines in the index, over its noise

    @classmethod
    def learner(cls, folds: Folds, options: IndexOptions) -> Learner:
        return partial(cls._without_fold, folds, options)

    @classmethod
    def _without_fold(cls, folds: Folds, options: IndexOptions, fold: int | None) -> tuple[Self, Evidence]:
        index = cls.learn(folds.fleet if fold is None else folds.sample.take(folds.splits[fold][0]), options)
        return index, index(folds.fleet if fold is None else folds.sample)

    @classmethod
    def learn(cls, fleet: Fleet, options: IndexOptions) -> Self:
        baseline, project, normalise, health = options
        names = fleet.schema.sensors
        if health is not None and health not in names:
            raise InputError(
                f"The health sensor {health!r} is not a usable sensor. Choose from: {', '.join(names)}."
            )
        if not project and len(names) > _MOST_UNPROJECTED:
            raise InputError(
                f"{len(names)} sensors are too many to model one by one. "
                f"Choose {_MOST_UNPROJECTED} at most, or let the model learn a health index."
            )
        fleet = Sample.of(fleet, _LEARNING_ROWS).taken_from(fleet)
        sensors = np.union1d(gauges(fleet), [names.index(health)]) if health else gauges(fleet)
        plain = cls.of_each_sensor(fleet, sensors, normalise)
        # Only a life seen from new has a baseline, and only a failed one a known fraction of life.
        used = np.ones(len(fleet), dtype=bool)
        if baseline and (fleet.entry == 0).any():
            used = fleet.entry == 0
        if (used & fleet.failed).sum() >= max(_ENOUGH_FAILURES, _ENOUGH_FAILED_SHARE * used.sum()):
            used &= fleet.failed
        training = fleet.take(np.flatnonzero(used))
        lengths = Lifetimes.of(fleet).expected
        fractions = life_fractions(training, lengths[used])
        if not baseline:
            return plain._with_direction(training, fractions, project, health)

        # A long baseline averages out noise, but takes in early wear: use only the rows that are needed.
        longest = int(np.clip(0.3 * min(np.quantile(lengths, 0.1), fleet.lengths.max()), 3, 200))
        trial = plain._with_baseline(training, longest)._with_direction(training, fractions, True, health)
        noise = _noise(trial(training).features @ trial.direction)
        rows = int(min(max((noise / _BASELINE_ERROR) ** 2, 5), longest))
        learned = plain._with_baseline(training, rows)._with_direction(training, fractions, project, health)
        offsets = np.nan_to_num(learned._baselines(training) - learned.usual_baseline)
        shifts = offsets @ (learned.projection.weights if learned.projection else learned.direction)
        return replace(learned, baseline_doubt=float(np.mean(shifts**2) / (noise**2 + 1e-6)))

    @classmethod
    def of_each_sensor(cls, fleet: Fleet, sensors: np.ndarray, normalise: bool) -> Self:
        """Make an index that only scales these sensors."""
        shared = cls._shared_fields(fleet, sensors, normalise)
        values = shared["scaling"].apply(fleet.readings[:, sensors], fleet.actions)
        return cls(**shared, direction=np.eye(len(sensors))[0], noise=np.array(list(map(_noise, values.T))))

    @classmethod
    def codec(cls) -> Codec:
        parts = dict.fromkeys(["weights", "modes", "mode_weights", "gain", "covariance", "loading"], ARRAY)
        arrays = dict.fromkeys(["noise", "baseline_counts", "usual_baseline"], ARRAY)
        health = record(Projection, **parts).of_field("projection")
        return cls._codec("baseline_doubt", **arrays, health=health)

    @property
    def description(self) -> str:
        baseline = f", less each unit's first {self.baseline_rows} rows" if self.baseline_rows else ""
        return ("a linear health index" if self.projection else "every sensor") + baseline

    @property
    def is_one_number(self) -> bool:
        return self.projection is not None

    def new_memory(self, entry: int) -> _Memory:
        borrowed = bool(entry and self.baseline_rows)
        first_rows = np.full((self.baseline_rows + 1, len(self.noise)), np.nan)
        if borrowed:
            first_rows[:] = self.usual_baseline
        return _Memory(first_rows, borrowed)

    def _features(self, readings: np.ndarray, actions: np.ndarray, memory: _Memory) -> tuple[np.ndarray, ...]:
        features, baselines = self._since_new(readings, actions, memory)
        if self.projection:
            index, precision = self.projection.apply(features, baselines)
            features = index[:, None]
        else:
            precision = 1.0 - np.isnan(features).all(axis=1)
        weights = self.weight * precision
        if memory.borrowed:
            # All rows share the baseline's error, so n of them are worth only n / (1 + n x doubt).
            worth = np.cumsum(np.append(memory.worth, weights))
            weights = np.diff(worth / (1 + worth * self.baseline_doubt))
            memory.worth = worth[-1]
        return features, weights

    def _contributions(self, fleet: Fleet) -> np.ndarray:
        last = np.nan_to_num([_last_readings(self._since_new(*life)[0]) for life in self._lives(fleet)])
        return self.projection.contributions(last) if self.projection else last * self.direction

    def _since_new(
        self, readings: np.ndarray, actions: np.ndarray, memory: _Memory
    ) -> tuple[np.ndarray, np.ndarray | None]:
        """The scaled readings less their baselines, and those baselines. It updates `memory`."""
        values = self._scaled(readings, actions)
        if self.baseline_counts is None:
            return values, None
        baselines = _running_baselines(values, memory.first_rows, self.noise, self.baseline_counts)
        return values - baselines, baselines

    def _with_baseline(self, fleet: Fleet, rows: int) -> Self:
        read = 1 - np.isnan(fleet.readings[:, self.sensors]).mean(axis=0)
        counts = np.maximum(np.rint(rows * read), 1).astype(int)
        index = replace(self, baseline_rows=rows, baseline_counts=counts)
        usual = pd.DataFrame(index._baselines(replace(fleet, unseen=None))).mean().fillna(0.0)
        return replace(index, usual_baseline=usual.to_numpy(copy=True))

    def _baselines(self, fleet: Fleet) -> np.ndarray:
        """Each life's baseline as it was known at its end, as (lives, sensors)."""
        baselines = []
        for readings, actions, memory in self._lives(fleet):
            self._since_new(readings, actions, memory)
            baselines.append(memory.first_rows[-1])
        return np.array(baselines)

    def _with_direction(self, fleet: Fleet, fractions: np.ndarray, project: bool, health: str | None) -> Self:
        """Learn the direction of wear from each row's fraction of its life."""
        values = self(fleet).features
        if health is not None:
            chosen = 1.0 * (self.sensors == fleet.schema.sensors.index(health))
            readings = np.nan_to_num(values[:, chosen.argmax()])
            rises = winsorised(readings) @ (fractions - fractions.mean()) >= 0
            return replace(self, direction=chosen if rises else -chosen)
        baselines = self._baselines(fleet) if self.baseline_rows else None
        lives = fleet.life_of_row
        found = Projection.learn(values, baselines, lives, fractions, self.noise, linear=not project)
        if project:
            return replace(self, projection=found, direction=np.ones(1))
        return replace(self, direction=found.weights / np.linalg.norm(found.weights))


def _last_readings(values: np.ndarray) -> np.ndarray:
    latest = len(values) - 1 - (~np.isnan(values))[::-1].argmax(axis=0)
    return values[latest, np.arange(values.shape[1])]


def _noise(values: np.ndarray) -> float:
    changes = np.diff(values[~np.isnan(values)])
    return float(winsorised(changes).std() / np.sqrt(2)) if len(changes) > 1 else 1.0
