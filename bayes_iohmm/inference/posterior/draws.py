"""From a trace to the parameters that forecasts and plans use."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np

from bayes_iohmm.common.errors import InputError
from bayes_iohmm.common.spacing import evenly_spaced
from bayes_iohmm.inference.estimate import PointFit
from bayes_iohmm.inference.structure import Estimate
from bayes_iohmm.model.parameters import Parameters

if TYPE_CHECKING:
    import xarray as xr

_KEPT_DRAWS = 100  # the trace keeps them all


def kept_parameters(point: PointFit, samples: Mapping[str, xr.Dataset]) -> Parameters:
    """Give evenly spaced draws.

    A variable that `pm.do` or `pm.observe` fixed is found among the trace's data.
    """
    posterior, start = samples["posterior"], point.estimate
    kept = evenly_spaced(posterior.sizes["chain"] * posterior.sizes["draw"], _KEPT_DRAWS)

    def draws_of(name: str, like: np.ndarray) -> np.ndarray:
        if name in posterior and posterior[name].shape[2:] == like.shape:
            return posterior[name].to_numpy().reshape(-1, *like.shape)[kept]
        for group in ("constant_data", "observed_data"):
            if name in samples.get(group, ()) and samples[group][name].size in (1, like.size):
                values = samples[group][name].to_numpy()
                return np.broadcast_to(
                    values.reshape(like.shape if values.size > 1 else ()), (len(kept), *like.shape)
                )
        raise InputError(
            f"The trace has no {name!r} of shape {like.shape}. Sample this fit's model, and keep all its "
            "variables."
        )

    wear = {name: draws_of(name, np.asarray(like)) for name, like in start.wear.items()}
    means, covariances = (
        draws_of("means", start.means),
        np.linalg.inv(draws_of("precisions", start.covariances)),
    )
    return point.iohmm.parameters(
        [
            Estimate({name: draws[i] for name, draws in wear.items()}, means[i], covariances[i])
            for i in range(len(kept))
        ]
    )
