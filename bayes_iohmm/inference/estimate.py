"""A point estimate, with the settings and the evidence that it was fitted on."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from bayes_iohmm.data.fleet import Schema
from bayes_iohmm.features.preprocessing import Evidence, Preprocessor, expected_lengths
from bayes_iohmm.features.scaling import winsorised
from bayes_iohmm.inference.settings import Settings
from bayes_iohmm.inference.structure import Estimate, Structure
from bayes_iohmm.model.kernels.likelihood import Observations, observe, score, stage_posterior
from bayes_iohmm.model.parameters import Parameters
from bayes_iohmm.model.use import Habits

if TYPE_CHECKING:
    import xarray as xr

_ESTIMATE_DIMS = {
    "rows": ("action", "knot", "move"),
    "spread": (),
    "means": ("emission_set", "knot", "feature"),
    "covariances": ("emission_set", "covariance_knot", "feature", "other_feature"),
}
_TRAINING_DIMS = {
    "offsets": ("boundary",),
    "failed": ("life",),
    "actions": ("row",),
    "features": ("row", "feature"),
    "weights": ("row",),
}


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

    @cached_property
    def habits(self) -> Habits:
        return Habits.learn(self.evidence, self.structure.actions)

    def features(self, schema: Schema) -> tuple[str, ...]:
        return ("health",) if self.preprocessor.health else schema.sensors

    def observations(self) -> Observations:
        return observe(
            self.evidence, per_action=self.structure.per_action, covariance=self.structure.covariance
        )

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

    def to_groups(self) -> tuple[dict[str, Any], dict[str, xr.Dataset]]:
        import xarray as xr

        header = {
            "settings": self.settings.to_json(),
            "preprocessor": self.preprocessor.to_json(),
            "converged": self.converged,
        }
        estimate = dict(
            zip(_ESTIMATE_DIMS, zip(_ESTIMATE_DIMS.values(), self.estimate, strict=True), strict=True)
        )
        training = {name: (dims, getattr(self.evidence, name)) for name, dims in _TRAINING_DIMS.items()}
        gem = xr.Dataset({**estimate, "objective": ("iteration", list(self.objective))})
        return header, {"gem": gem, "training": xr.Dataset(training)}

    @classmethod
    def from_groups(cls, header: dict[str, Any], groups: dict[str, xr.Dataset]) -> PointFit:
        settings, preprocessor = (
            Settings.from_json(header["settings"]),
            Preprocessor.from_json(header["preprocessor"]),
        )
        gem, training = (
            {str(name): array.to_numpy()[()] for name, array in groups[key].items()}
            for key in ("gem", "training")
        )
        objective = tuple(gem.pop("objective").tolist())
        evidence = Evidence(**training, outlier_share=preprocessor.outlier_share)
        structure = structure_of(settings, len(gem["rows"]), preprocessor, evidence)
        estimate = Estimate(gem["rows"], float(gem["spread"]), gem["means"], gem["covariances"])
        return cls(settings, preprocessor, evidence, structure, estimate, objective, header["converged"])


def structure_of(
    settings: Settings, actions: int, preprocessor: Preprocessor, evidence: Evidence
) -> Structure:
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
        typical_life=float(np.median(expected_lengths(evidence.offsets, evidence.failed))),
        health_spread=float(winsorised(np.nan_to_num(evidence.features) @ preprocessor.direction).std())
        or 1.0,
    )
