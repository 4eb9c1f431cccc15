"""How a point estimate is saved."""

from typing import Any

import numpy as np

from bayes_iohmm.common.codec import (
    ARRAY,
    Codec,
    arrays_in,
    each,
    instance_of,
    record,
    row,
    subclass_of,
    with_arrays,
)
from bayes_iohmm.data.fleet import LifePrior
from bayes_iohmm.features.evidence import Evidence, Growth
from bayes_iohmm.features.indices.base import HealthIndex
from bayes_iohmm.inference import forms as forms  # it imports every part that a file may name
from bayes_iohmm.inference.covariates import AttributeModel
from bayes_iohmm.inference.iohmm import IOHMM, PointFit
from bayes_iohmm.inference.priors import Priors
from bayes_iohmm.inference.readings import Readings
from bayes_iohmm.inference.settings import Settings
from bayes_iohmm.inference.structure import Estimate, Structure
from bayes_iohmm.inference.transitions.base import Transitions

_LIFE_PRIOR = row(LifePrior, "median spread")
_EVIDENCE = with_arrays(
    Evidence,
    "outlier_share limit life_prior",
    "training",
    offsets=("boundary",),
    failed=("life",),
    actions=("row",),
    features=("row", "feature"),
    weights=("row",),
    unseen=("life",),
    stands_for=("life",),
    repairs=("row",),
    direct=("row", "horizon"),
    attributes=("life", "attribute_column"),
    attribute_of_column=("attribute_column",),
)
EVIDENCE = _EVIDENCE._replace(
    decode=lambda saved: _EVIDENCE.decode(
        saved | {"life_prior": saved["life_prior"] and LifePrior(*saved["life_prior"])}
    )
)

_PRIORS = record(
    Priors,
    "stay advance early_failures even_lives action_speed action_detail wear_spread health_range even_rises "
    "mean_step noise noise_readings row_concentration attribute_spread repair_share mean_life b10",
)
_SETTINGS = record(
    Settings,
    "form preset states classes max_jump emissions covariance baseline mid_life project health normalise "
    "pooling weight outliers",
    priors=_PRIORS,
)
_STRUCTURE = record(
    Structure,
    "stages classes max_jump actions per_action covariance pooled mid_life typical_life health_spread "
    "limit_reached",
    knots=each().of_field("knot_stages"),
    direction=each(),
    limit=row(Growth, "new limit bend"),
    life_prior=_LIFE_PRIOR,
)
_IOHMM = record(
    IOHMM,
    structure=_STRUCTURE,
    priors=_PRIORS,
    transitions=subclass_of(Transitions).of_field("transitions_kind"),
    readings=subclass_of(Readings).of_field("readings_kind"),
    attributes=record(AttributeModel, means=ARRAY, covariance=ARRAY, owners=ARRAY),
)


def _as_group(estimate: Estimate) -> Any:
    import xarray as xr

    arrays = estimate.wear | {"means": estimate.means, "covariances": estimate.covariances}
    dims = {name: [f"{name}_{axis}" for axis in range(np.ndim(array))] for name, array in arrays.items()}
    return xr.Dataset({name: (dims[name], array) for name, array in arrays.items()})


def _from_group(group: Any) -> Estimate:
    wear = arrays_in(group)
    return Estimate(means=wear.pop("means"), covariances=wear.pop("covariances"), wear=wear)


POINT = record(
    PointFit,
    "converged",
    settings=_SETTINGS,
    health_index=instance_of(HealthIndex),
    evidence=EVIDENCE,
    iohmm=_IOHMM,
    gem=Codec(_as_group, _from_group).of_field("estimate"),
    objective=each(),
    drivers=ARRAY,
)
