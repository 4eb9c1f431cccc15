"""From a fleet and complete settings to a point estimate."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from bayes_iohmm.data.fleet import Fleet
from bayes_iohmm.errors import InputError
from bayes_iohmm.features.evidence import Evidence
from bayes_iohmm.features.learning import learn_limit, learn_linear
from bayes_iohmm.features.preprocessing import Preprocessor
from bayes_iohmm.inference.estimate import PointFit, structure_of
from bayes_iohmm.inference.gem.ascent import GEM
from bayes_iohmm.inference.gem.paper import paper_gem
from bayes_iohmm.inference.settings import MAX_UNPROJECTED_SENSORS, Settings
from bayes_iohmm.inference.structure import Estimate, Structure

_MAX_CELLS = 2**27  # rows of the longest life x states, which forward-backward holds at once


def learn_preprocessor(fleet: Fleet, settings: Settings) -> Preprocessor:
    if settings.form == "limit":
        return learn_limit(fleet)
    sensors = fleet.schema.sensors
    if settings.health is not None and settings.health not in sensors:
        raise InputError(
            f"The health sensor {settings.health!r} is not a usable sensor. "
            f"Choose from: {', '.join(sensors)}."
        )
    if not settings.project and len(sensors) > MAX_UNPROJECTED_SENSORS:
        raise InputError(
            f"{len(sensors)} sensors are too many to model one by one. "
            f"Choose {MAX_UNPROJECTED_SENSORS} at most, or let the model learn a health index."
        )
    return learn_linear(
        fleet,
        baseline=bool(settings.baseline),
        project=bool(settings.project),
        normalise=bool(settings.normalise),
        health=settings.health,
    )


def estimate_point(
    evidence: Evidence,
    settings: Settings,
    preprocessor: Preprocessor,
    actions: int,
    *,
    seed: int,
    rough: bool,
) -> PointFit:
    """`rough` takes one start and stops early, which is enough to compare settings."""
    structure = structure_of(settings, actions, preprocessor, evidence)
    check_length((np.diff(evidence.offsets) + evidence.entry).max(), structure)
    if settings.preset == "paper":
        estimate, objective, converged = paper_gem(evidence, structure, seed)
    else:
        tolerance = ((5e-5 if structure.law else 1e-5) if rough else 1e-6) * max(len(evidence.actions), 1000)
        gem = GEM(evidence, structure, settings.priors)
        ascent = gem.fit(
            restarts=1 if rough or structure.law else 4,
            seed=seed,
            iterations=(24 if structure.law else 60) if rough else 500,
            tolerance=tolerance,
        )
        estimate, objective, converged = ascent.estimate, ascent.objective, ascent.converged
    preprocessor = with_ceiling(preprocessor, estimate)
    return PointFit(settings, preprocessor, evidence, structure, estimate, objective, converged)


def check_length(longest: int, structure: Structure) -> None:
    if longest * structure.stages * structure.classes > _MAX_CELLS:
        raise InputError(
            f"A life of {longest:,} rows is too long for {structure.stages * structure.classes} states "
            f"(rows x states is limited to {_MAX_CELLS:,}). Resample to a longer step, or give fewer states."
        )


def with_ceiling(preprocessor: Preprocessor, estimate: Estimate) -> Preprocessor:
    if not preprocessor.has_index:
        return preprocessor
    ceiling = np.max(estimate.means[:, -1, 0] + 2 * np.sqrt(estimate.covariances[:, -1, 0, 0]))
    return replace(preprocessor, ceiling=float(ceiling))
