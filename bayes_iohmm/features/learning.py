"""Learning a preprocessor: for a linear index or every sensor, for warning signs, or for a limit."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from bayes_iohmm.data.fleet import Fleet
from bayes_iohmm.data.sampling import Sample
from bayes_iohmm.features.evidence import switching_mix
from bayes_iohmm.features.health import HealthIndex
from bayes_iohmm.features.preprocessing import Preprocessor
from bayes_iohmm.features.scaling import Scaling, winsorised
from bayes_iohmm.features.screening import gauges
from bayes_iohmm.features.survival import Lifetimes, life_fractions
from bayes_iohmm.features.warning import WarningIndex

_LEARNING_ROWS = 200_000  # more would not change what is learned
_BASELINE_ERROR = 0.025  # of the health index's spread
_ENOUGH_TEACHERS = 5


def learn_linear(
    fleet: Fleet, *, baseline: bool, project: bool, normalise: bool, health: str | None = None
) -> Preprocessor:
    """`project`: model one health index instead of every sensor. `health`: the sensor that measures wear.
    `normalise`: take logs of amplitudes, and remove each action's shift.
    """
    fleet, names = Sample.of(fleet, _LEARNING_ROWS).taken_from(fleet), fleet.schema.sensors
    plain = _scaled(
        fleet, np.union1d(gauges(fleet), [names.index(health)]) if health else gauges(fleet), normalise
    )
    lengths, teaches = Lifetimes.of(fleet).expected, np.ones(len(fleet), dtype=bool)
    # Only a life seen from new has a baseline, and only a failed one a known fraction of life. Where few have
    # failed, those few are the weakest, so the others must teach too.
    if baseline and (fleet.entry == 0).any():
        teaches = fleet.entry == 0
    if (teaches & fleet.failed).sum() >= max(_ENOUGH_TEACHERS, 0.15 * teaches.sum()):
        teaches &= fleet.failed
    teachers = fleet.take(np.flatnonzero(teaches))
    fractions = life_fractions(teachers, lengths[teaches])
    if not baseline:
        return _directed(plain, teachers, fractions, project, health)

    # A long baseline averages out noise, but takes in early wear: use only the rows that are needed.
    longest = int(np.clip(0.3 * min(np.quantile(lengths, 0.1), fleet.lengths.max()), 3, 200))
    trial = _directed(_with_baseline(plain, teachers, longest), teachers, fractions, True, health)
    noise = _noise(trial(teachers).features @ trial.direction)
    rows = int(min(max((noise / _BASELINE_ERROR) ** 2, 5), longest))
    learned = _directed(_with_baseline(plain, teachers, rows), teachers, fractions, project, health)
    offsets = np.nan_to_num(_baselines(learned, teachers) - learned.usual_baseline)
    shifts = offsets @ (learned.health.weights if learned.health else learned.direction)
    return replace(learned, baseline_doubt=float(np.mean(shifts**2) / (noise**2 + 1e-6)))


def learn_warning(
    fleet: Fleet, folds: Sequence[np.ndarray], *, normalise: bool, seed: int
) -> tuple[Preprocessor, np.ndarray]:
    """Also each row's index by the trees that have not seen its fold."""
    plain = _scaled(fleet, np.arange(len(fleet.schema.sensors)), normalise)
    warning, index = WarningIndex.learn(
        fleet, plain.scaling.apply(fleet.readings, fleet.actions), folds, seed
    )
    return replace(plain, warning=warning, direction=np.ones(1)), index


def learn_limit(fleet: Fleet) -> Preprocessor:
    """The index is the reading on which the limit is set, in its own scale."""
    limit = fleet.schema.fails_at
    assert limit is not None
    sensor, health = fleet.schema.sensors.index(limit.sensor), HealthIndex.of_one_sensor(limit.rising)
    plain = _scaled(fleet, np.array([sensor]), normalise=False)
    # Readings still far from the limit would make it look absurdly distant.
    scale = max(plain.scaling.scales[0], abs(limit.value - plain.scaling.centres[0, 0]) / 3)
    scaling = replace(plain.scaling, scales=np.array([scale]))
    level = scaling.apply(np.array([[limit.value]]), np.zeros(1, dtype=int)) @ health.weights
    return replace(plain, scaling=scaling, health=health, limit=level.item())


def _scaled(fleet: Fleet, sensors: np.ndarray, normalise: bool) -> Preprocessor:
    """Each of these sensors is a feature."""
    own = replace(fleet, readings=fleet.readings[:, sensors])
    scaling = Scaling.learn(own, normalise=normalise)
    noise = np.array([_noise(column) for column in scaling.apply(own.readings, own.actions).T])
    mix = switching_mix(fleet.offsets, fleet.actions)
    return Preprocessor(scaling, noise, 0, None, np.eye(len(noise))[0], sensors=sensors, unseen_mix=mix)


def _with_baseline(plain: Preprocessor, fleet: Fleet, rows: int) -> Preprocessor:
    read = 1 - np.isnan(fleet.readings[:, plain.used]).mean(axis=0)
    own = replace(plain, baseline_rows=rows, baseline_counts=np.maximum(np.rint(rows * read), 1).astype(int))
    usual = pd.DataFrame(_baselines(own, replace(fleet, unseen=None))).mean().fillna(0.0)
    return replace(own, usual_baseline=usual.to_numpy(copy=True))


def _baselines(preprocessor: Preprocessor, fleet: Fleet) -> np.ndarray:
    """`[life, sensor]`, as known at each life's end."""
    memories = [preprocessor.new_memory(entry) for entry in fleet.entry.tolist()]
    for memory, rows in zip(memories, map(slice, fleet.offsets[:-1], fleet.offsets[1:]), strict=True):
        preprocessor.inputs(fleet.readings[rows], fleet.actions[rows], memory)
    return np.array([memory.levels[-1] for memory in memories])


def _directed(
    plain: Preprocessor, fleet: Fleet, fractions: np.ndarray, project: bool, health: str | None
) -> Preprocessor:
    """With the direction of wear learned from the fleet."""
    values = plain(fleet).features
    if health is not None:
        chosen = 1.0 * (plain.used == fleet.schema.sensors.index(health))
        readings = np.nan_to_num(values[:, chosen.argmax()])
        rises = winsorised(readings) @ (fractions - fractions.mean()) >= 0
        return replace(plain, direction=chosen if rises else -chosen)
    baselines = _baselines(plain, fleet) if plain.baseline_rows else None
    index = HealthIndex.learn(
        values, baselines, fleet.life_of_row, fractions, plain.noise, linear=not project
    )
    if project:
        return replace(plain, health=index, direction=np.ones(1))
    return replace(plain, direction=index.weights / np.linalg.norm(index.weights))


def _noise(values: np.ndarray) -> float:
    changes = np.diff(values[~np.isnan(values)])
    return float(winsorised(changes).std() / np.sqrt(2)) if len(changes) > 1 else 1.0
