"""One left-to-right input-output HMM: its structure, law of moves and readings, and then its estimate."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bayes_iohmm.data.schema import Schema
from bayes_iohmm.features.evidence import Evidence
from bayes_iohmm.features.indices.base import HealthIndex
from bayes_iohmm.inference.covariates import EFFECTS, AttributeModel, RepairModel
from bayes_iohmm.inference.priors import Priors
from bayes_iohmm.inference.readings import Readings
from bayes_iohmm.inference.settings import Settings
from bayes_iohmm.inference.structure import Estimate, Structure
from bayes_iohmm.inference.transitions.base import Transitions
from bayes_iohmm.model.covariates import NO_ATTRIBUTES
from bayes_iohmm.model.kernels.likelihood import Score, score, stage_posterior
from bayes_iohmm.model.kernels.observations import Observations, observe
from bayes_iohmm.model.lifetime import AgeOnly
from bayes_iohmm.model.parameters import Parameters
from bayes_iohmm.model.use import Habits


@dataclass(frozen=True)
class IOHMM:
    structure: Structure
    priors: Priors
    transitions_kind: type[Transitions]
    readings_kind: type[Readings]
    attributes: AttributeModel | None = None

    @property
    def repairs(self) -> RepairModel:
        return RepairModel(self.structure.stages, self.priors)

    @property
    def prior_names(self) -> set[str]:
        """The fields of `Priors` that act on this chain."""
        names = self.transitions.prior_names | self.readings.prior_names | {"repair_share"}
        return names | {"attribute_spread"} if self.attributes else names

    @cached_property
    def transitions(self) -> Transitions:
        return self.transitions_kind(self.structure, self.priors)

    @cached_property
    def readings(self) -> Readings:
        return self.readings_kind(self.structure, self.priors)

    def expand(self, estimate: Estimate) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """One draw of the arrays of `Parameters`, in which each stage has entries of its own."""
        structure = self.structure
        covariances = estimate.covariances
        moves = self.transitions.moves(estimate.wear)[:, :, self.transitions.origin_of_stage]
        if structure.covariance != "tied":
            covariances = covariances[:, structure.knot_of_stage]
        return structure.initial, moves, structure.interpolation @ estimate.means, covariances

    def parameters(self, estimates: list[Estimate]) -> Parameters:
        draws = (
            (
                *self.expand(one),
                self.attributes.effects(one.wear[EFFECTS]) if self.attributes else NO_ATTRIBUTES,
                self.repairs.beta(one.wear),
            )
            for one in estimates
        )
        return Parameters(*map(np.array, zip(*draws, strict=True)))

    def observe(self, evidence: Evidence, *, by_life: bool = False) -> Observations:
        structure = self.structure
        return observe(
            evidence, per_action=structure.per_action, covariance=structure.covariance, by_life=by_life
        )


@dataclass(frozen=True, eq=False)
class PointFit:
    settings: Settings
    health_index: HealthIndex
    evidence: Evidence
    iohmm: IOHMM
    estimate: Estimate
    objective: tuple[float, ...]
    converged: bool
    drivers: np.ndarray | None = None  # (sensors,): how far each had moved the index where lives ended

    @property
    def structure(self) -> Structure:
        return self.iohmm.structure

    @property
    def parameters(self) -> Parameters:
        return self.iohmm.parameters([self.estimate])

    @cached_property
    def habits(self) -> Habits:
        return Habits.learn(self.evidence, self.structure.actions)

    def features(self, schema: Schema) -> tuple[str, ...]:
        index = self.health_index
        return ("health",) if index.is_one_number else tuple(schema.sensors[place] for place in index.sensors)

    def observe(self, evidence: Evidence, *, by_life: bool = False) -> Observations:
        return self.iohmm.observe(evidence, by_life=by_life).under(self.parameters)

    def score(self) -> Score:
        return score(self.observe(self.evidence), *self.iohmm.expand(self.estimate))

    def by_age(self, speeds: np.ndarray | None = None) -> AgeOnly:
        """The lifetime without readings, on which attributes and repairs act as they do on this chain."""
        model = self.parameters
        wear = self.estimate.wear
        effects = wear["wear_spread"] * model.effects[0, 0] if self.iohmm.attributes else np.empty(0)
        return AgeOnly.fit(self.evidence, tuple(effects.tolist()), 1 - float(model.repair[0, 0]), speeds)

    def log_likelihood(self) -> float:
        """That of the features, so it compares only among models that see the same."""
        return self.score().log_likelihood

    def correlation_time(self) -> float:
        """The integrated autocorrelation time of the residuals along the health direction, in rows."""
        initial, moves, means, covariances = self.iohmm.expand(self.estimate)
        smoothed = stage_posterior(self.observe(self.evidence), initial, moves, means, covariances)
        levels = (means @ self.structure.direction)[self.evidence.actions * self.structure.per_action]
        fitted = (smoothed[self.evidence.from_new(None)[1]] * levels).sum(axis=1)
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
