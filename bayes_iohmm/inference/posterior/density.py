"""The PyMC model's log density over one flat vector of its unbounded parameters."""

from __future__ import annotations

import threading
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import xarray as xr

from bayes_iohmm.inference.posterior.op import value_and_gradient
from bayes_iohmm.inference.posterior.recording import UnsupportedGraph, record
from bayes_iohmm.inference.posterior.tape import Tape, backward, forward

_PYTENSOR_LOCK = threading.Lock()  # a compiled function keeps state between its operations


class Density:
    """Threads can share it, and it pickles."""

    def __init__(self, model: pm.Model) -> None:
        start = model.initial_point()
        self.start = np.concatenate([start[value.name].ravel() for value in model.value_vars])
        named = [*model.free_RVs, *model.deterministics]
        self._dims = {variable.name: model.named_vars_to_dims.get(variable.name, ()) for variable in named}
        self._coordinates = dict(model.coords)
        try:
            self._logp, self._variables = _recorded(model, start, named)
        except UnsupportedGraph:  # a later PyMC may write a prior in another way
            self._logp, self._variables = _compiled(model, start, named)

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
        variables = {
            name: (("chain", "draw", *dims), np.reshape(column, (chains, draws, *np.shape(column[0]))))
            for (name, dims), column in zip(self._dims.items(), columns, strict=True)
        }
        coordinates = {dim: list(self._coordinates[dim]) for dims in self._dims.values() for dim in dims}
        return xr.Dataset(variables, {"chain": range(chains), "draw": range(draws), **coordinates})


def _recorded(model: pm.Model, start: dict[str, np.ndarray], named: list[Any]) -> tuple[Callable, Callable]:
    shapes = {value: start[value.name].shape for value in model.value_vars}
    arguments = model["likelihood"].owner.inputs
    tape, slots = record(shapes, [model.varlogp, *model.replace_rvs_by_values(arguments[:3])])
    data = [argument.get_value(borrow=True) for argument in arguments[3:]]
    outputs = np.concatenate([own.ravel() for own in slots])
    return partial(_logp, tape, slots, outputs, data), partial(
        _values, *record(shapes, model.replace_rvs_by_values(named))
    )


def _values(tape: Tape, slots: list[np.ndarray], vector: np.ndarray) -> list[np.ndarray]:
    values = forward(tape, vector)
    return [values[own] for own in slots]


def _logp(
    tape: Tape, slots: list[np.ndarray], outputs: np.ndarray, data: list[np.ndarray], vector: np.ndarray
) -> tuple[float, np.ndarray]:
    values = forward(tape, vector)
    prior, *arguments = (values[own] for own in slots)
    if not np.isfinite(prior):
        return -np.inf, vector
    likelihood, *gradients = value_and_gradient(*arguments, *data)
    weights = np.concatenate([1.0, *gradients], axis=None)
    return prior + likelihood, backward(tape, values, outputs, weights)[: len(vector)]


def _compiled(model: pm.Model, start: dict[str, np.ndarray], named: list[Any]) -> tuple[Callable, Callable]:
    """Gives the same as `_recorded`, but slowly."""
    outputs = [model.logp(), *model.replace_rvs_by_values(named)]
    (logp, *values), vector = pm.pytensorf.join_nonshared_inputs(start, outputs, model.value_vars)
    function = partial(pm.compile, [vector], mode="FAST_COMPILE")
    return partial(_in_turn, function([logp, pytensor.grad(logp, vector)])), function(values)


def _in_turn(function: Callable, vector: np.ndarray) -> Any:
    with _PYTENSOR_LOCK:
        return function(vector)
