"""A point estimate, with the settings and the evidence that it was fitted on."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bayes_iohmm.data.fleet import Schema
from bayes_iohmm.features.evidence import Evidence
from bayes_iohmm.features.preprocessing import Preprocessor
from bayes_iohmm.features.scaling import winsorised
from bayes_iohmm.inference.settings import Settings
from bayes_iohmm.inference.structure import Estimate, Structure
from bayes_iohmm.model.kernels.bundles import with_bundles
from bayes_iohmm.model.kernels.likelihood import Observations, Score, observe, score, stage_posterior
from bayes_iohmm.model.parameters import Parameters
from bayes_iohmm.model.use import Habits

_FEW_FAILURES = 3


@dataclass(frozen=True, eq=False)
class PointFit:
    settings: Settings
    preprocessor: Preprocessor
    evidence: Evidence
    structure: Structure
    estimate: Estimate
    objective: tuple[float, ...]
    converged: bool
    drivers: np.ndarray | None = None  # (sensors,): how far each had moved the index where lives ended

    @property
    def parameters(self) -> Parameters:
        return self.structure.parameters([self.estimate])

    @cached_property
    def habits(self) -> Habits:
        return Habits.learn(self.evidence, self.structure.actions)

    def features(self, schema: Schema) -> tuple[str, ...]:
        return (
            ("health",)
            if self.preprocessor.has_index
            else tuple(schema.sensors[i] for i in self.preprocessor.used)
        )

    def observations(self, *, by_life: bool = False) -> Observations:
        """Those `by_life` are for a sampler, whose many passes repay their being bundled."""
        structure = self.structure
        data = observe(
            self.evidence, per_action=structure.per_action, covariance=structure.covariance, by_life=by_life
        )
        return with_bundles(data, structure.stages) if by_life else data

    def sensor_shares(self, sensors: int) -> np.ndarray:
        """How much each sensor drives the index. A file of format 1 tells only the index's weights."""
        moved = self.drivers
        if moved is None:
            health, moved = self.preprocessor.health, np.zeros(sensors)
            moved[self.preprocessor.used] = np.abs(health.weights if health else self.preprocessor.direction)
        return moved / (moved.sum() or 1.0)

    def score(self) -> Score:
        return score(self.observations(), *self.structure.expand(self.estimate))

    def log_likelihood(self) -> float:
        """Of the features that the model sees, so comparable only between models that see the same."""
        return self.score().log_likelihood

    def correlation_time(self) -> float:
        """How many rows of residuals along the health direction are worth one independent reading."""
        arrays = self.structure.expand(self.estimate)
        levels = arrays[2] @ self.structure.direction
        sets = self.evidence.actions * self.structure.per_action
        seen = self.evidence.from_new(None)[1]
        fitted = (stage_posterior(self.observations(), *arrays)[seen] * levels[sets]).sum(axis=1)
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


def structure_of(
    settings: Settings, actions: int, preprocessor: Preprocessor, evidence: Evidence
) -> Structure:
    assert settings.states and settings.classes and settings.max_jump and settings.covariance
    return Structure(
        stages=settings.states,
        classes=settings.classes,
        max_jump=max(1, min(settings.max_jump, settings.states - 1)),
        actions=actions,
        direction=tuple(preprocessor.direction.tolist()),
        per_action=settings.emissions == "per-action",
        covariance=settings.covariance,
        pooled=bool(settings.pooling),
        mid_life=bool(settings.mid_life),
        every_stage_a_knot=settings.preset == "paper" or settings.form == "warning",
        typical_life=evidence.lifetimes.typical,
        health_spread=float(winsorised(np.nan_to_num(evidence.features) @ preprocessor.direction).std())
        or 1.0,
        form=settings.form or "steps",
        limit=evidence.growth,
        limit_reached=evidence.limit is not None and int(evidence.failed.sum()) >= _FEW_FAILURES,
    )
