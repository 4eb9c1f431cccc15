"""Choosing the settings that were left open, by how well they predict the lives of held-out units."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from bayes_iohmm.data.fleet import Fleet
from bayes_iohmm.features.preprocessing import Preprocessor, expected_lengths, sample_lives
from bayes_iohmm.inference.estimate import PointFit
from bayes_iohmm.inference.point import fit_point, learn_preprocessor
from bayes_iohmm.inference.settings import Settings
from bayes_iohmm.model.kernels.filtering import Filter
from bayes_iohmm.model.kernels.passage import FirstPassage
from bayes_iohmm.workers import parallel_map

_LADDER = (2, 3, 4, 5, 6, 9, 14, 22, 36, 60, 96)
_ROWS = 40_000  # of the fleet that the choice is made on
_FEW_ROWS = 15_000  # up to which five folds are cheap
_FEW_FAILURES = 30
_CHECKPOINTS = np.linspace(0.1, 0.98, 10)  # fractions of a held-out history at which its life is predicted
_SURPRISE = 1e-6  # the least probability that one prediction is charged for
_LEAST_WEIGHT = 0.03
# Standard errors by which another value must win. Another form of model can fail in ways that folds miss.
_MARGINS = {"baseline": 1.0, "project": 1.0, "weight": 0.5, "covariance": 1.0}


def split_by_unit(fleet: Fleet, folds: int, seed: int) -> list[tuple[np.ndarray, np.ndarray]]:
    """Training and held-out lives. A unit's lives stay together; outcomes and actions are spread evenly."""
    _, first, unit_of_life = np.unique(
        np.array(fleet.units, dtype=object), return_index=True, return_inverse=True
    )
    shuffle = np.random.default_rng(seed).permutation(len(first))
    rank = np.argsort(np.lexsort((shuffle, fleet.actions[fleet.offsets[first]], fleet.failed[first])))
    fold = (rank % folds)[unit_of_life]
    return [(np.flatnonzero(fold != held), np.flatnonzero(fold == held)) for held in np.unique(fold)]


def life_losses(point: PointFit, fleet: Fleet) -> np.ndarray:
    """For each life, minus the mean log probability given to how it ended: its failure, or its survival."""
    parameters, evidence = point.parameters, point.preprocessor(fleet)
    states, passage = Filter(parameters), FirstPassage(parameters)
    losses = np.zeros(len(fleet))
    for life, (start, length) in enumerate(zip(fleet.offsets[:-1], fleet.lengths, strict=True)):
        rows = start + np.unique((_CHECKPOINTS * length).astype(int))
        for row, belief in zip(rows, states.beliefs(evidence, life, rows), strict=True):
            use = point.habits.after(fleet.actions[start : row + 1])
            below, up_to = passage.rank(belief, use, start + length - 1 - row)
            probability = (up_to if fleet.failed[life] else 1.0) - below
            losses[life] -= np.log(max(probability, 0.0) + _SURPRISE) / len(rows)
    return losses


class CrossValidation:
    """Held-out losses by life, for any settings. Preprocessing is learned inside each fold."""

    def __init__(self, fleet: Fleet, seed: int) -> None:
        self.fleet, self.seed = fleet, seed
        self._splits = split_by_unit(
            fleet, 3 if len(fleet) >= 30 and len(fleet.actions) > _FEW_ROWS else 5, seed
        )
        self._preprocessors: dict[tuple[Any, ...], Preprocessor] = {}
        self._losses: dict[Settings, np.ndarray] = {}

    def losses(self, candidates: list[Settings]) -> list[np.ndarray]:
        new = [settings for settings in dict.fromkeys(candidates) if settings not in self._losses]
        tasks = [(settings, fold) for settings in new for fold in range(len(self._splits))]
        for settings, fold in tasks:
            self._preprocessor(settings, fold)
        for (settings, fold), losses in zip(
            tasks, parallel_map(self._run, tasks, "Comparing models"), strict=True
        ):
            self._losses.setdefault(settings, np.zeros(len(self.fleet)))[self._splits[fold][1]] = losses
        return [self._losses[settings] for settings in candidates]

    def _preprocessor(self, settings: Settings, fold: int) -> Preprocessor:
        key = (fold, settings.baseline, settings.project)
        if key not in self._preprocessors:
            self._preprocessors[key] = learn_preprocessor(self.fleet.take(self._splits[fold][0]), settings)
        return self._preprocessors[key]

    def _run(self, task: tuple[Settings, int]) -> np.ndarray:
        settings, fold = task
        train, held_out = map(self.fleet.take, self._splits[fold])
        point = fit_point(train, settings, self._preprocessor(settings, fold), seed=self.seed, rough=True)
        return life_losses(point, held_out)

    def excess(self, candidates: list[Settings]) -> tuple[np.ndarray, np.ndarray]:
        """Each candidate's mean loss beyond the best one's, and the standard error of that, life by life."""
        losses = np.array(self.losses(candidates))
        excess = losses - losses[losses.mean(axis=1).argmin()]
        return excess.mean(axis=1), excess.std(axis=1, ddof=1) / np.sqrt(excess.shape[1])

    def best_size(self, ladder: list[Settings]) -> Settings:
        """Climb until two sizes in a row are clearly worse than the best so far."""
        for count in range(min(3, len(ladder)), len(ladder) + 1):
            excess, error = self.excess(ladder[:count])
            if (excess[-2:] > error[-2:]).all():
                break
        # The winner is partly luck, above all among few failures: take the smallest size that comes close.
        margin = 1.0 if self.fleet.failed.sum() < _FEW_FAILURES else 0.5
        return ladder[np.argmax(excess <= margin * error)]

    def challenged(self, current: Settings, challengers: list[Settings], margin: float) -> Settings:
        """The best challenger if it wins by more than `margin` standard errors, or else `current`."""
        excess, error = self.excess([current, *challengers])
        return challengers[excess.argmin() - 1] if excess[0] > margin * error[0] else current


def stage_ladder(fleet: Fleet) -> list[int]:
    """Numbers of stages to try. A fast unit needs a row for each stage."""
    lengths = expected_lengths(fleet.offsets, fleet.failed)
    most = max(0.5 * np.median(lengths), 4)
    ladder = [stages for stages in _LADDER if stages <= most]
    return [*ladder, int(most)] if ladder[-1] * 1.2 < most < _LADDER[-1] else ladder


def with_stages(given: Settings, current: Settings, stages: int) -> Settings:
    """`current` at another size. More stages tell more speeds apart."""
    classes = 1 if stages < 6 else 3 if stages < 12 else 5 if stages < 48 else 7
    return replace(current, states=stages, classes=given.classes or classes)


def choose_settings(fleet: Fleet, given: Settings, seed: int) -> Settings:
    """Complete the settings: find the size, try each other choice in turn, and then find the size again."""
    fleet = sample_lives(fleet, _ROWS)
    ladder = [given.states] if given.states else stage_ladder(fleet)
    current = given.filled(max_jump=1, covariance="tied", baseline=True, project=True, weight=1.0)
    if given.weight is None:
        current = replace(current, weight=_weight(fleet, with_stages(given, current, ladder[-1]), seed))
    if len(set(fleet.units)) < 3 or fleet.failed.sum() < 2:
        return with_stages(given, current, ladder[min(2, len(ladder) - 1)])

    validation = CrossValidation(fleet, seed)

    def resized(settings: Settings) -> Settings:
        sizes = [with_stages(given, settings, stages) for stages in ladder]
        return validation.best_size(sizes) if len(sizes) > 1 else sizes[0]

    current = resized(current)
    for _ in range(2):
        before = current
        for name, margin in _MARGINS.items():
            if getattr(given, name) is None and (values := _alternatives(fleet, current)[name]):
                challengers = [replace(current, **{name: value}) for value in values]
                current = validation.challenged(current, challengers, margin)
        if current == before:
            break
        before, current = current, resized(current)
        if current == before:
            break
    return current


def _alternatives(fleet: Fleet, current: Settings) -> dict[str, list[Any]]:
    assert current.weight and current.states
    return {
        "baseline": [False],
        "project": [False] if 1 < len(fleet.schema.sensors) <= 8 and current.states <= 22 else [],
        "weight": [
            round(min(max(factor * current.weight, _LEAST_WEIGHT), 1.0), 3) for factor in (1 / 3, 3, 9)
        ],
        "covariance": ["full"],
    }


def _weight(fleet: Fleet, settings: Settings, seed: int) -> float:
    """From the residuals of a model with stages enough to follow the trend."""
    time = fit_point(
        fleet, settings, learn_preprocessor(fleet, settings), seed=seed, rough=True
    ).correlation_time()
    return round(max(1 / float(time), _LEAST_WEIGHT), 3)
