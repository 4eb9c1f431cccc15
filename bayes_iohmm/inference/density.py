"""A PyMC model's log density over one flat vector, and coordinates in which it is nearly a standard normal."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import xarray as xr
from scipy.optimize import minimize

from bayes_iohmm.inference.interpreter import interpret, simplified

_DENSE_UP_TO = 2500  # parameters; beyond it the Hessian costs more than it saves
_NUDGE = 1e-5
_LEAST_CURVATURE = 0.1  # no parameter is much less certain than this on its unbounded scale


class Density:
    def __init__(self, model: pm.Model) -> None:
        self.model = model
        start = model.initial_point()
        self.start = np.concatenate([start[value.name].ravel() for value in model.value_vars])
        self._named = [*model.free_RVs, *model.deterministics]
        outputs = [model.logp(), *model.replace_rvs_by_values(self._named)]
        (logp, *named), vector = pm.pytensorf.join_nonshared_inputs(start, outputs, model.value_vars)
        self._variables = interpret(vector, named)
        logp = simplified(logp)
        self._logp = interpret(vector, [logp, pytensor.grad(logp, vector)])

    def __call__(self, vector: np.ndarray) -> tuple[float, np.ndarray]:
        """The log density and its gradient."""
        value, gradient = self._logp(vector)
        if not np.isfinite(value + gradient.sum()):
            return -np.inf, np.zeros(len(vector))
        return float(value), gradient

    def dataset(self, vectors: np.ndarray) -> xr.Dataset:
        """The model's named variables at `[chain, draw, vector]`."""
        chains, draws, size = vectors.shape
        columns = zip(*map(self._variables, vectors.reshape(-1, size)), strict=True)
        variables: dict[str, Any] = {}
        for variable, column in zip(self._named, columns, strict=True):
            dims = ("chain", "draw", *self.model.named_vars_to_dims.get(variable.name, ()))
            variables[variable.name] = dims, np.reshape(column, (chains, draws, *np.shape(column[0])))
        used = {dim for dims, _ in variables.values() for dim in dims}
        coordinates = {dim: list(values) for dim, values in self.model.coords.items() if dim in used}
        return xr.Dataset(variables, {"chain": range(chains), "draw": range(draws), **coordinates})


@dataclass(frozen=True, eq=False)
class Whitening:
    """vector = centre + root . z, where root . root' is the inverse curvature at the mode."""

    centre: np.ndarray
    root: np.ndarray  # a matrix, or its diagonal

    def vector(self, z: np.ndarray) -> np.ndarray:
        return self.centre + (z @ self.root.T if self.root.ndim == 2 else z * self.root)

    def pull(self, density: Density, z: np.ndarray) -> tuple[float, np.ndarray]:
        """The log density and its gradient in z."""
        value, gradient = density(self.vector(z))
        return value, gradient @ self.root if self.root.ndim == 2 else gradient * self.root

    @classmethod
    def find(cls, density: Density) -> Whitening:
        if len(density.start) > _DENSE_UP_TO:
            return cls(density.start, np.full(len(density.start), 0.01))
        rough = cls._at(density, density.start)

        def loss(z: np.ndarray) -> tuple[float, np.ndarray]:
            value, gradient = rough.pull(density, z)
            return min(-value, 1e300), -gradient

        options = {"maxiter": 150, "gtol": 0.02, "ftol": 0.0}
        found = minimize(loss, np.zeros(len(density.start)), jac=True, method="L-BFGS-B", options=options)
        return cls._at(density, rough.vector(found.x))

    @classmethod
    def _at(cls, density: Density, centre: np.ndarray) -> Whitening:
        slope = density(centre)[1]
        curvature = np.array([slope - density(centre + step)[1] for step in _NUDGE * np.eye(len(centre))])
        curvature = (curvature + curvature.T) / (2 * _NUDGE)
        scales = np.maximum(np.abs(np.diag(curvature)), _LEAST_CURVATURE) ** -0.5
        # The symmetric root keeps each z close to one parameter, which lets NUTS adapt to that one's tails.
        strengths, axes = np.linalg.eigh(scales[:, None] * curvature * scales)
        widest = _LEAST_CURVATURE * (scales**2 @ axes**2)
        strengths = np.maximum(np.abs(strengths), widest)
        return cls(centre, scales[:, None] * (axes * strengths**-0.5 @ axes.T))
