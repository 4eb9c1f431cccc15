"""A trace's draws: as they are kept, and as the parameters that forecasts and plans use."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np

from bayes_iohmm.common.codec import round_mantissa
from bayes_iohmm.common.errors import InputError
from bayes_iohmm.common.spacing import evenly_spaced
from bayes_iohmm.inference.iohmm import PointFit
from bayes_iohmm.inference.structure import Estimate, Wear
from bayes_iohmm.inference.transitions.base import ROW_DIMS
from bayes_iohmm.model.parameters import Parameters

if TYPE_CHECKING:
    import xarray as xr

    Samples = Mapping[str, xr.Dataset]  # the groups of a trace

_KEPT_DRAWS = 100  # the trace keeps them all
_BITS = 20  # of each draw, which is six digits. The rest is noise that no file could compress.


def compact(point: PointFit, samples: Samples) -> Samples:
    """Round the draws, and leave out the variables that follow from the others. `completed` adds them."""

    def rounded(draws: xr.DataArray) -> xr.DataArray:
        return draws.copy(data=round_mantissa(draws.to_numpy(), _BITS))

    found = {name: group.map(rounded).assign_coords(group.coords) for name, group in samples.items()}
    derived = {"rows", "covariances"} - point.estimate.wear.keys()
    return found | {"posterior": found["posterior"].drop_vars(derived)}


def completed(point: PointFit, samples: Samples) -> Samples:
    """The groups with each draw's transition rows and covariances among the posterior's variables."""
    if not samples:
        return samples
    posterior = samples["posterior"]
    if "rows" not in posterior:
        shape = posterior.sizes["chain"], posterior.sizes["draw"]
        draws = _wear_of(point, samples, np.arange(np.prod(shape)))
        rows = np.array(list(map(point.iohmm.transitions.rows, draws)))
        by_draw = ("chain", "draw", *ROW_DIMS), rows.reshape(*shape, *rows.shape[1:])
        posterior = posterior.assign(rows=by_draw)
    if "covariances" not in posterior and "precisions" in posterior:
        precisions = posterior["precisions"]
        posterior = posterior.assign(covariances=precisions.copy(data=np.linalg.inv(precisions)))
    return {**samples, "posterior": posterior}


def kept_parameters(point: PointFit, samples: Samples) -> Parameters:
    """Evenly spaced draws, or the point estimate if there are none."""
    if not samples:
        return point.parameters
    sizes = samples["posterior"].sizes
    kept = evenly_spaced(sizes["chain"] * sizes["draw"], _KEPT_DRAWS)
    means = _draws_of(samples, "means", point.estimate.means, kept)
    covariances = np.linalg.inv(_draws_of(samples, "precisions", point.estimate.covariances, kept))
    return point.iohmm.parameters(list(map(Estimate, _wear_of(point, samples, kept), means, covariances)))


def _wear_of(point: PointFit, samples: Samples, kept: np.ndarray) -> list[Wear]:
    start = point.estimate.wear
    wear = {name: _draws_of(samples, name, np.asarray(like), kept) for name, like in start.items()}
    return [{name: draws[place] for name, draws in wear.items()} for place in range(len(kept))]


def _draws_of(samples: Samples, name: str, like: np.ndarray, kept: np.ndarray) -> np.ndarray:
    """Some draws of a variable. One that `pm.do` or `pm.observe` fixed is among the trace's data."""
    posterior = samples["posterior"]
    if name in posterior and posterior[name].shape[2:] == like.shape:
        return posterior[name].to_numpy().reshape(-1, *like.shape)[kept]
    for group in ("constant_data", "observed_data"):
        if name in samples.get(group, ()) and samples[group][name].size in (1, like.size):
            values = samples[group][name].to_numpy()
            return np.broadcast_to(np.resize(values, like.shape), (len(kept), *like.shape))
    raise InputError(
        f"The trace has no {name!r} of shape {like.shape}. Sample this fit's model, and keep all its "
        "variables."
    )
