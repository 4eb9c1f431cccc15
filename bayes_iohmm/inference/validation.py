"""Fitting any settings to a fleet, and to the fleet without each fold of its units."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from bayes_iohmm.data.fleet import Fleet
from bayes_iohmm.data.sampling import Sample
from bayes_iohmm.features.evidence import Evidence
from bayes_iohmm.features.learning import learn_warning
from bayes_iohmm.features.preprocessing import Preprocessor
from bayes_iohmm.inference.estimate import PointFit
from bayes_iohmm.inference.point import estimate_point, learn_preprocessor
from bayes_iohmm.inference.settings import Settings
from bayes_iohmm.workers import parallel_map

_ROWS = 60_000  # of the fleet that is cross-validated
_FEW_ROWS = 5_000  # up to which a fifth fold is cheap
_DRIVING_LIVES = 100

Prepared = tuple[Preprocessor, Evidence]


def split_by_unit(fleet: Fleet, folds: int, seed: int) -> list[tuple[np.ndarray, np.ndarray]]:
    """Training and held-out lives. A unit's lives stay together; outcomes and actions are spread evenly."""
    _, first, unit_of_life = np.unique(
        np.array(fleet.units, dtype=object), return_index=True, return_inverse=True
    )
    shuffle = np.random.default_rng(seed).permutation(len(first))
    rank = np.argsort(np.lexsort((shuffle, fleet.actions[fleet.offsets[first]], fleet.failed[first])))
    fold = (rank % folds)[unit_of_life]
    return [(np.flatnonzero(fold != held), np.flatnonzero(fold == held)) for held in np.unique(fold)]


class CrossValidation:
    """Preprocessing is learned inside each fold. A large fleet is sampled down to `sample` for this."""

    def __init__(self, fleet: Fleet, seed: int) -> None:
        self.fleet, self.seed = fleet, seed
        self._sampled = Sample.of(fleet, _ROWS)
        self.sample = self._sampled.taken_from(fleet)
        self.splits = split_by_unit(self.sample, 4 if len(self.sample.actions) > _FEW_ROWS else 5, seed)
        self._prepared: dict[tuple[Any, ...], Prepared] = {}
        self._warning: tuple[Preprocessor, np.ndarray] | None = None
        self._fits: dict[Settings, list[tuple[PointFit, Evidence]]] = {}

    @cached_property
    def is_possible(self) -> bool:
        """Whether there are units enough to hold some out."""
        return len(set(self.sample.units)) >= 3 and self.sample.failed.sum() >= 2

    def fold_fits(self, candidates: list[Settings]) -> list[list[tuple[PointFit, Evidence]]]:
        """For each candidate and fold: a rough fit without its lives, and their evidence under that fit."""
        new = [settings for settings in dict.fromkeys(candidates) if settings not in self._fits]
        tasks = [(settings, fold) for settings in new for fold in range(len(self.splits))]
        self._prepare(tasks)
        for (settings, _), found in zip(
            tasks, parallel_map(self._fold_fit, tasks, "Comparing models"), strict=True
        ):
            self._fits.setdefault(settings, []).append(found)
        return [self._fits[settings] for settings in candidates]

    def whole_fits(self, candidates: list[Settings], *, rough: bool = False) -> list[PointFit]:
        """Each fitted to every life."""
        self._prepare([(settings, None) for settings in candidates])
        if len(candidates) == 1:  # its restarts can then share the cores
            return [self._whole_fit((candidates[0], rough))]
        return parallel_map(self._whole_fit, [(own, rough) for own in candidates], "Fitting the chains")

    def _fold_fit(self, task: tuple[Settings, int]) -> tuple[PointFit, Evidence]:
        settings, fold = task
        (preprocessor, evidence), (train, held_out) = self._weighed(settings, fold), self.splits[fold]
        actions = len(self.fleet.schema.actions)
        point = estimate_point(
            evidence.take(train), settings, preprocessor, actions, seed=self.seed, rough=True
        )
        return point, replace(
            evidence.take(held_out), features=point.preprocessor.capped(evidence.take(held_out).features)
        )

    def _whole_fit(self, task: tuple[Settings, bool]) -> PointFit:
        settings, rough = task
        (preprocessor, evidence), sample = self._weighed(settings, None), self.sample
        point = estimate_point(
            evidence, settings, preprocessor, len(sample.schema.actions), seed=self.seed, rough=rough
        )
        if rough:
            return point
        ended = np.flatnonzero(sample.failed | ~sample.failed.any())[:_DRIVING_LIVES]
        return replace(point, drivers=np.abs(preprocessor.contributions(sample.take(ended))).mean(axis=0))

    def _weighed(self, settings: Settings, fold: int | None) -> Prepared:
        preprocessor, evidence = self._prepared[_key(settings, fold)]
        weight, share = settings.weight or 1.0, settings.outliers or 0.0
        preprocessor = replace(preprocessor, weight=weight, outlier_share=share)
        if evidence.entry.any() and preprocessor.baseline_rows:  # a borrowed baseline's worth does not scale
            return preprocessor, preprocessor(self.fleet if fold is None else self.sample)
        return preprocessor, replace(evidence, weights=weight * evidence.weights, outlier_share=share)

    def _prepare(self, tasks: Sequence[tuple[Settings, int | None]]) -> None:
        new = {key: task for task in tasks if (key := _key(*task)) not in self._prepared}
        for settings, _ in new.values():
            if settings.form == "warning" and self._warning is None:
                folds = [held_out for _, held_out in self.splits]
                self._warning = learn_warning(
                    self.sample, folds, normalise=bool(settings.normalise), seed=self.seed
                )
        self._prepared |= zip(
            new, parallel_map(self._learned, new.values(), "Learning the health index"), strict=True
        )

    def _learned(self, task: tuple[Settings, int | None]) -> Prepared:
        settings, fold = task
        fleet = self.fleet if fold is None else self.sample
        if settings.form != "warning":
            preprocessor = learn_preprocessor(
                fleet if fold is None else fleet.take(self.splits[fold][0]), settings
            )
            return preprocessor, preprocessor(fleet)
        # A chain must learn from the index as it is for units that the trees have not seen.
        assert self._warning is not None and self._warning[0].warning is not None
        preprocessor, index = self._warning
        if fold is not None:
            preprocessor = replace(preprocessor, warning=self._warning[0].warning.without_fold(fold))
        read = ~np.isnan(fleet.readings).all(axis=1)
        if fleet is self.sample:
            features = index[:, None].copy()
        else:
            features = preprocessor(fleet).features
            features[np.isin(fleet.life_of_row, self._sampled.lives), 0] = index
        features[~read] = np.nan
        return preprocessor, Evidence.of(fleet, features, 1.0 * read)


def _key(settings: Settings, fold: int | None) -> tuple[Any, ...]:
    """What a preprocessor depends on, of the settings that differ within one fit."""
    return (
        (fold, settings.form)
        if settings.form in ("warning", "limit")
        else (fold, settings.baseline, settings.project)
    )
