"""A point estimate as a JSON header and groups of arrays, in today's file format and in format 1."""

from __future__ import annotations

from dataclasses import asdict, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from bayes_iohmm.features.evidence import Evidence
from bayes_iohmm.features.growth import Growth
from bayes_iohmm.features.preprocessing import Preprocessor
from bayes_iohmm.features.trees import Trees
from bayes_iohmm.inference.estimate import PointFit, structure_of
from bayes_iohmm.inference.settings import Settings
from bayes_iohmm.inference.structure import Estimate, Structure

if TYPE_CHECKING:
    import xarray as xr

_EMISSION_DIMS = {
    "means": ("emission_set", "knot", "feature"),
    "covariances": ("emission_set", "covariance_knot", "feature", "other_feature"),
}
_TRAINING_DIMS = {
    "offsets": ("boundary",),
    "failed": ("life",),
    "actions": ("row",),
    "features": ("row", "feature"),
    "weights": ("row",),
    "unseen": ("life",),
    "stands_for": ("life",),
}


def point_to_groups(point: PointFit) -> tuple[dict[str, Any], dict[str, xr.Dataset]]:
    import xarray as xr

    header = {
        "settings": point.settings.to_json(),
        "preprocessor": point.preprocessor.to_json(),
        "structure": asdict(point.structure),
        "converged": point.converged,
        "drivers": None if point.drivers is None else point.drivers.tolist(),
    }
    dims = point.settings.priors.wear_dims(point.structure)
    gem: dict[str, Any] = {name: (dims[name], value) for name, value in point.estimate.wear.items()}
    gem |= {name: (dims, getattr(point.estimate, name)) for name, dims in _EMISSION_DIMS.items()}
    training = {name: (dims, getattr(point.evidence, name)) for name, dims in _TRAINING_DIMS.items()}
    groups = {
        "gem": xr.Dataset(gem | {"objective": ("iteration", list(point.objective))}),
        "training": xr.Dataset({name: entry for name, entry in training.items() if entry[1] is not None}),
    }
    if warning := point.preprocessor.warning:
        arrays = zip(Trees._fields, map(np.array, zip(*warning.folds, strict=True)), strict=True)
        groups["trees"] = xr.Dataset(
            {name: (("fold", "tree", "node" if name == "values" else "fork"), own) for name, own in arrays}
        )
    return header, groups


def point_from_groups(header: dict[str, Any], groups: dict[str, xr.Dataset]) -> PointFit:
    settings, preprocessor = (
        Settings.from_json(header["settings"]),
        Preprocessor.from_json(header["preprocessor"]),
    )
    if preprocessor.warning:
        folds = map(Trees, *(groups["trees"][name].to_numpy() for name in Trees._fields))
        preprocessor = replace(preprocessor, warning=replace(preprocessor.warning, folds=tuple(folds)))
    gem, training = (
        {str(name): array.to_numpy() for name, array in groups[key].items()} for key in ("gem", "training")
    )
    objective, means, covariances = (gem.pop(name) for name in ("objective", *_EMISSION_DIMS))
    shared: dict[str, Any] = {"outlier_share": preprocessor.outlier_share, "limit": preprocessor.limit}
    shared.update(training)
    evidence = Evidence(**shared)
    if "structure" in header:
        fields: dict[str, Any] = {
            k: tuple(v) if isinstance(v, list) else v for k, v in header["structure"].items()
        }
        fields["limit"] = fields["limit"] and Growth(*fields["limit"])
        structure = Structure(**fields)
    else:
        structure = structure_of(settings, len(gem["rows"]), preprocessor, evidence)
        structure = replace(structure, typical_life=_format_1_typical_life(evidence))
        spread = gem.pop("spread")
        gem |= {"wear_spread": spread} if structure.classes > 1 else {}
    drivers = np.array(header["drivers"]) if header.get("drivers") else None
    estimate = Estimate(gem, means, covariances)
    return PointFit(
        settings,
        preprocessor,
        evidence,
        structure,
        estimate,
        tuple(objective.tolist()),
        header["converged"],
        drivers,
    )


def _format_1_typical_life(evidence: Evidence) -> float:
    """It was not saved. A censored life counted as the mean of the lives at least as long."""
    lengths = np.diff(evidence.offsets)
    ordered = np.sort(lengths)
    tail_means = np.cumsum(ordered[::-1])[::-1] / np.arange(len(ordered), 0, -1)
    return float(np.median(np.where(evidence.failed, lengths, tail_means[np.searchsorted(ordered, lengths)])))
