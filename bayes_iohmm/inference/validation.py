"""Point estimates under any settings: of some evidence, of a fleet, and without each fold of its units."""

import operator
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from bayes_iohmm.common.errors import InputError
from bayes_iohmm.data.fleet import Fleet
from bayes_iohmm.data.sampling import Sample
from bayes_iohmm.features.evidence import Evidence
from bayes_iohmm.features.indices.base import Folds, HealthIndex, IndexOptions, Learner
from bayes_iohmm.features.scaling import winsorised
from bayes_iohmm.inference.covariates import AttributeModel
from bayes_iohmm.inference.forms import form_of
from bayes_iohmm.inference.gem.ascent import GEM
from bayes_iohmm.inference.gem.paper import paper_gem
from bayes_iohmm.inference.iohmm import IOHMM, PointFit
from bayes_iohmm.inference.settings import Settings
from bayes_iohmm.inference.structure import Estimate, Structure
from bayes_iohmm.runtime.workers import parallel_map

FEW_FAILURES = 3  # fewer show neither how lives vary nor the whole way to a limit

_MAX_CELLS = 2**27  # rows of the longest life x states, which forward-backward holds at once
_ROWS = 60_000  # of the fleet that is cross-validated: more would not change the weights
_FEW_ROWS = 5_000  # up to which a fifth fold is cheap
_DRIVING_LIVES = 100  # that show which sensors drive the index

_IndexKey = tuple[type[HealthIndex], IndexOptions]


def estimate_point(
    evidence: Evidence, settings: Settings, index: HealthIndex, actions: int, *, seed: int, rough: bool
) -> PointFit:
    """Run GEM. A `rough` fit takes one start and stops early, which is enough to compare settings."""
    iohmm = _iohmm_for(evidence, settings, index, actions)
    check_length((np.diff(evidence.offsets) + evidence.entry).max(), iohmm.structure)
    if settings.preset == "paper":
        estimate, objective, converged = paper_gem(evidence, iohmm, seed)
    else:
        _, estimate, _, objective, converged = GEM(evidence, iohmm).fit(seed=seed, rough=rough)
    return PointFit(settings, with_ceiling(index, estimate), evidence, iohmm, estimate, objective, converged)


def _iohmm_for(evidence: Evidence, settings: Settings, index: HealthIndex, actions: int) -> IOHMM:
    assert settings.states and settings.classes and settings.max_jump and settings.covariance
    form = form_of(settings)
    stages = settings.states
    max_jump = max(1, min(settings.max_jump, stages - 1))
    knots = np.arange(stages) if settings.preset == "paper" else form.transitions.knots(stages, max_jump)
    structure = Structure(
        stages=stages,
        classes=settings.classes,
        max_jump=max_jump,
        actions=actions,
        knot_stages=tuple(knots.tolist()),
        direction=tuple(index.direction.tolist()),
        per_action=settings.emissions == "per-action",
        covariance=settings.covariance,
        pooled=bool(settings.pooling),
        mid_life=bool(settings.mid_life),
        typical_life=evidence.lifetimes.typical,
        health_spread=health_spread(evidence.features, index.direction),
        limit=evidence.growth,
        limit_reached=evidence.limit is not None and int(evidence.failed.sum()) >= FEW_FAILURES,
        life_prior=evidence.life_prior,
    )
    return IOHMM(structure, settings.priors, form.transitions, form.readings, AttributeModel.of(evidence))


def health_spread(features: np.ndarray, direction: np.ndarray) -> float:
    return float(winsorised(np.nan_to_num(features) @ direction).std()) or 1.0


def check_length(longest: int, structure: Structure) -> None:
    if longest * structure.stages * structure.classes > _MAX_CELLS:
        raise InputError(
            f"A life of {longest:,} rows is too long for {structure.stages * structure.classes} states "
            f"(rows x states is limited to {_MAX_CELLS:,}). Resample to a longer step, or give fewer states."
        )


def with_ceiling(index: HealthIndex, estimate: Estimate) -> HealthIndex:
    """Cap an index two deviations above the last stage's mean."""
    if not index.is_one_number:
        return index
    ceiling = np.max(estimate.means[:, -1, 0] + 2 * np.sqrt(estimate.covariances[:, -1, 0, 0]))
    return replace(index, ceiling=float(ceiling))


class FoldFit(NamedTuple):
    """A rough fit without one fold of units, and those units as it sees them."""

    point: PointFit
    held_out: Evidence


def split_by_unit(fleet: Fleet, folds: int, seed: int) -> list[tuple[np.ndarray, np.ndarray]]:
    """Each fold's training and held-out lives. Units stay whole, stratified by outcome and action."""
    units = np.array(fleet.units, dtype=object)
    _, first, unit_of_life = np.unique(units, return_index=True, return_inverse=True)
    shuffle = np.random.default_rng(seed).permutation(len(first))
    rank = np.argsort(np.lexsort((shuffle, fleet.actions[fleet.offsets[first]], fleet.failed[first])))
    fold = (rank % folds)[unit_of_life]
    return [(np.flatnonzero(fold != held), np.flatnonzero(fold == held)) for held in np.unique(fold)]


class CrossValidation:
    """The health index is learned inside each fold. A large fleet is sampled down to `sample` for this."""

    def __init__(self, fleet: Fleet, seed: int) -> None:
        sampled = Sample.of(fleet, _ROWS)
        self.fleet = fleet
        self.sample = sampled.taken_from(fleet)
        self.seed = seed
        self._actions = len(fleet.schema.actions)
        self.splits = split_by_unit(self.sample, 4 if len(self.sample.actions) > _FEW_ROWS else 5, seed)
        self.folds = Folds(fleet, self.sample, sampled.lives, self.splits, seed)
        self._learners: dict[_IndexKey, Learner] = {}
        self._indices: dict[tuple[_IndexKey, int | None], tuple[HealthIndex, Evidence]] = {}
        self._fits: dict[Settings, list[FoldFit]] = {}

    def fold_fits(self, candidates: list[Settings]) -> list[list[FoldFit]]:
        """Fit each candidate without each fold in turn."""
        new = [settings for settings in dict.fromkeys(candidates) if settings not in self._fits]
        tasks = [(settings, fold) for settings in new for fold in range(len(self.splits))]
        self._learn_indices(tasks)
        fits = parallel_map(self._fold_fit, tasks, "Comparing models")
        for (settings, _), found in zip(tasks, fits, strict=True):
            self._fits.setdefault(settings, []).append(found)
        return [self._fits[settings] for settings in candidates]

    def whole_fits(self, candidates: list[Settings], *, rough: bool = False) -> list[PointFit]:
        """Fit each candidate to every life."""
        self._learn_indices([(settings, None) for settings in candidates])
        if len(candidates) == 1:  # its restarts can then share the cores
            return [self._whole_fit(rough, candidates[0])]
        return parallel_map(partial(self._whole_fit, rough), candidates, "Fitting the chains")

    def _fold_fit(self, task: tuple[Settings, int]) -> FoldFit:
        settings, fold = task
        index, evidence = self._weighted(settings, fold)
        training, unseen = map(evidence.take, self.splits[fold])
        point = estimate_point(training, settings, index, self._actions, seed=self.seed, rough=True)
        return FoldFit(point, replace(unseen, features=point.health_index.capped(unseen.features)))

    def _whole_fit(self, rough: bool, settings: Settings) -> PointFit:
        index, evidence = self._weighted(settings, None)
        point = estimate_point(evidence, settings, index, self._actions, seed=self.seed, rough=rough)
        if rough:
            return point
        ended = np.flatnonzero(self.sample.failed | ~self.sample.failed.any())[:_DRIVING_LIVES]
        return replace(point, drivers=np.abs(index.contributions(self.sample.take(ended))).mean(axis=0))

    def _weighted(self, settings: Settings, fold: int | None) -> tuple[HealthIndex, Evidence]:
        """The fold's index and evidence, with these settings' weight of a row and share of outliers."""
        index, evidence = self._indices[_key(settings), fold]
        index = replace(index, weight=settings.weight or 1.0, outlier_share=settings.outliers or 0.0)
        if evidence.entry.any() and index.baseline_rows:  # a borrowed baseline's worth does not scale
            return index, index(self.fleet if fold is None else self.sample)
        weights = index.weight * evidence.weights
        return index, replace(evidence, weights=weights, outlier_share=index.outlier_share)

    def _learn_indices(self, tasks: Sequence[tuple[Settings, int | None]]) -> None:
        wanted = dict.fromkeys((_key(settings), fold) for settings, fold in tasks)
        new = [task for task in wanted if task not in self._indices]
        for (kind, options), _ in new:
            if (kind, options) not in self._learners:
                self._learners[kind, options] = kind.learner(self.folds, options)
        jobs = [partial(self._learners[key], fold) for key, fold in new]
        self._indices |= zip(new, parallel_map(operator.call, jobs, "Learning the health index"), strict=True)


def _key(settings: Settings) -> _IndexKey:
    return form_of(settings).health_index, settings.index_options
