"""From a fleet and complete settings to a point estimate."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from bayes_iohmm.data.fleet import Fleet
from bayes_iohmm.data.preprocessing import Evidence, Preprocessor
from bayes_iohmm.errors import InputError
from bayes_iohmm.inference.gem import GEM
from bayes_iohmm.inference.paper import paper_gem
from bayes_iohmm.inference.settings import MAX_UNPROJECTED_SENSORS, Settings
from bayes_iohmm.inference.structure import Estimate, Structure
from bayes_iohmm.model.likelihood import Observations, observe, score, stage_posterior
from bayes_iohmm.model.parameters import Parameters

_MAX_CELLS = 2**27  # rows of the longest life x states, which forward-backward holds at once


@dataclass(frozen=True, eq=False)
class PointFit:
    settings: Settings
    preprocessor: Preprocessor
    evidence: Evidence
    structure: Structure
    estimate: Estimate
    objective: tuple[float, ...]
    converged: bool

    @property
    def parameters(self) -> Parameters:
        return self.structure.parameters([self.estimate])

    def observations(self) -> Observations:
        return observe(self.evidence, per_action=self.structure.per_action, covariance=self.structure.covariance)

    def log_likelihood(self) -> float:
        """Of the features that the model sees, so comparable only between models that see the same."""
        return score(self.observations(), *self.structure.expand(self.estimate)).log_likelihood

    def correlation_time(self) -> float:
        """How many rows of residuals along the health direction are worth one independent reading."""
        arrays = self.structure.expand(self.estimate)
        levels = arrays[2] @ self.structure.direction
        sets = self.evidence.actions * self.structure.per_action
        fitted = (stage_posterior(self.observations(), *arrays) * levels[sets]).sum(axis=1)
        residuals = self.evidence.features @ self.structure.direction - fitted
        if np.isnan(residuals).all():
            return 1.0
        reach = 6 * np.nanmedian(np.abs(residuals))
        residuals = np.nan_to_num(np.clip(residuals, -reach, reach))
        time = 1.0
        for lag in range(1, min(len(residuals) // 4, 200)):
            correlation = residuals[lag:] @ residuals[:-lag] / (residuals @ residuals + 1e-300)
            if correlation < 0.05:
                break
            time += 2 * correlation
        return time


def learn_preprocessor(fleet: Fleet, settings: Settings) -> Preprocessor:
    sensors = fleet.schema.sensors
    if settings.health is not None and settings.health not in sensors:
        raise InputError(f"The health sensor {settings.health!r} is not a usable sensor. Choose from: {', '.join(sensors)}.")
    if not settings.project and len(sensors) > MAX_UNPROJECTED_SENSORS:
        raise InputError(
            f"{len(sensors)} sensors are too many to model one by one (the limit is {MAX_UNPROJECTED_SENSORS}). "
            "Choose fewer sensors, or let the model learn a health index."
        )
    return Preprocessor.learn(
        fleet,
        baseline=bool(settings.baseline),
        project=bool(settings.project),
        normalise=bool(settings.normalise),
        health=settings.health,
    )


def fit_point(
    fleet: Fleet, settings: Settings, preprocessor: Preprocessor, *, seed: int, rough: bool = False
) -> PointFit:
    """`rough` takes one start and stops early, which is enough to compare settings."""
    preprocessor = replace(preprocessor, weight=settings.weight or 1.0, outlier_share=settings.outliers or 0.0)
    evidence = preprocessor(fleet)
    structure = structure_of(settings, len(fleet.schema.actions), preprocessor)
    if fleet.lengths.max() * structure.stages * structure.classes > _MAX_CELLS:
        raise InputError(
            f"A life of {fleet.lengths.max():,} rows is too long for {structure.stages * structure.classes} states "
            f"(rows x states is limited to {_MAX_CELLS:,}). Resample to a longer step, or give fewer states."
        )
    if settings.preset == "paper":
        estimate, objective, converged = paper_gem(evidence, structure, seed)
    else:
        tolerance = (1e-5 if rough else 1e-6) * max(len(evidence.actions), 1000)
        gem = GEM(evidence, structure, settings.priors)
        ascent = gem.fit(restarts=1 if rough else 4, seed=seed, iterations=60 if rough else 500, tolerance=tolerance)
        estimate, objective, converged = ascent.estimate, ascent.objective, ascent.converged
    if preprocessor.health is not None:
        ceiling = np.max(estimate.means[:, -1, 0] + 2 * np.sqrt(estimate.covariances[:, -1, 0, 0]))
        preprocessor = replace(preprocessor, ceiling=float(ceiling))
    return PointFit(settings, preprocessor, evidence, structure, estimate, objective, converged)


def structure_of(settings: Settings, actions: int, preprocessor: Preprocessor) -> Structure:
    assert settings.states and settings.classes and settings.max_jump and settings.covariance
    return Structure(
        stages=settings.states,
        classes=settings.classes,
        max_jump=max(1, min(settings.max_jump, settings.states - 1)),
        actions=actions,
        direction=tuple(preprocessor.direction),
        per_action=settings.emissions == "per-action",
        covariance=settings.covariance,
        pooled=bool(settings.pooling),
        mid_life=bool(settings.mid_life),
        every_stage_a_knot=settings.preset == "paper",
    )
