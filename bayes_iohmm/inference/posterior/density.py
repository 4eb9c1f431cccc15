"""The PyMC model's log density over one flat vector of its unbounded parameters."""

from __future__ import annotations

import threading
import warnings
from collections.abc import Callable, Sequence
from copy import copy
from functools import partial
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import xarray as xr
from pymc.initial_point import make_initial_point_fn

from bayes_iohmm.inference.iohmm import PointFit
from bayes_iohmm.inference.posterior.graph import Graph
from bayes_iohmm.inference.posterior.op import value_and_gradient
from bayes_iohmm.inference.posterior.tape import Tape, UnsupportedGraph, backward, forward, record
from bayes_iohmm.model.kernels.likelihood import bands_of

_PYTENSOR_LOCK = threading.Lock()  # a compiled function keeps state between its operations
_MANY_STATES = 100  # from which leaving out the unlikely ones pays
_LEAST = (1e-5, 1e-6, 1e-8, 1e-12, 1e-16)  # probabilities to try as the line between likely and not
_LOST = 0.08  # by which the loss of log density may vary. It moves a mean less than the draws' own error.
_ROW_COST, _LIFE_COST, _CALL_COST = 120, 1500, 5e5  # in moves

Shapes = dict[Any, tuple[int, ...]]


class Density:
    """Threads can share it, and it pickles. The graph gives the prior and the likelihood's arguments."""

    def __init__(self, graph: Graph, point: PointFit) -> None:
        model = graph.model
        start = make_initial_point_fn(model=model, overrides=dict(graph.initvals))(0)
        self.start = np.concatenate([start[value.name].ravel() for value in model.value_vars])
        named = [*model.free_RVs, *model.deterministics]
        self._dims = {variable.name: model.named_vars_to_dims.get(variable.name, ()) for variable in named}
        self._coordinates = dict(model.coords)
        self._initial = point.structure.initial
        self._data = graph.data
        self._moves = point.structure.max_jump + 2
        shapes = {value: start[value.name].shape for value in model.value_vars}
        terms = [model.varlogp, *model.replace_rvs_by_values(graph.arguments)]
        log_priors = [term.sum() for term in model.logp(model.free_RVs, jacobian=False, sum=False)]
        values = [*model.replace_rvs_by_values(named), *log_priors]
        self._free = [variable.name for variable in model.free_RVs]
        owners = np.repeat(
            [value.name for value in shapes], [np.prod(shape, dtype=int) for shape in shapes.values()]
        )
        self._is_shift, self._is_scale = owners == "health_shift", owners == "health_scale_log__"
        self._rises = np.diff(point.estimate.means.ravel())
        try:
            self._terms, self._variables = _recorded(shapes, terms, values)
        except UnsupportedGraph as lacking:  # a later PyMC may write a prior in another way
            warnings.warn(
                f"This PyMC uses {lacking}, which the fast path lacks, so the model is compiled instead. "
                "The draws are as good, but take longer to start.",
                RuntimeWarning,
                stacklevel=2,
            )
            self._terms, self._variables = _compiled(shapes, terms, values)

    @property
    def cost(self) -> float:
        """The work in one call, counted in the moves that it sums over."""
        rows, lives = len(self._data.rows), len(self._data.failed)
        low, high, slowest, fastest = self._data.bands.T
        states = (high - low) @ (fastest - slowest) if len(low) else rows * self._initial.size
        return float(states * self._moves + rows * _ROW_COST + lives * _LIFE_COST + _CALL_COST)

    def __call__(self, vector: np.ndarray) -> tuple[float, np.ndarray]:
        """The log density and its gradient."""
        return self.with_lives(vector)[:2]

    def with_lives(self, vector: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        """The log density, its gradient, and each life's log-likelihood."""
        (prior, *arguments), pull_back = self._terms(vector)
        powers = self._data.powers
        if np.isfinite(prior):
            by_life, *slopes = value_and_gradient(*arguments, self._initial, *self._data[2:])
            value = prior + by_life @ powers
            gradient = pull_back(slopes)
            if np.isfinite(value + gradient.sum()):
                return float(value), gradient, by_life
        return -np.inf, np.zeros(len(vector)), np.nan * powers

    def aliases(self, vector: np.ndarray) -> list[np.ndarray]:
        """The vector with a fixed profile of means shifted by a stage or two, either way.

        Each stage then reads as its neighbour did. That is another mode, which no R-hat would reveal.
        """
        if not self._is_shift.any():
            return []
        rise = np.exp(vector[self._is_scale]) * self._rises.mean()
        return [vector + stages * rise * self._is_shift for stages in (-2, -1, 1, 2)]

    def narrowed(self, centre: np.ndarray, trials: Sequence[np.ndarray]) -> Density:
        """Leave out the states that are unlikely at `centre`, if the density holds at each trial.

        With no trials to tell, it leaves out few, which is close enough to find the posterior's shape.
        """
        log_moves, means, precisions, log_ratios, log_repair = self._terms(centre)[0][1:]
        data = self._data._replace(class_ratios=np.exp(log_ratios), repair=np.exp(log_repair))
        parameters = self._initial, np.exp(log_moves), means, np.linalg.inv(precisions)
        narrow = copy(self)
        exact = [self(vector)[0] for vector in trials]
        for least in _LEAST[0 if trials else -2 :] if self._initial.size >= _MANY_STATES else ():
            narrow._data = self._data._replace(bands=bands_of(data, least, *parameters))
            losses = np.subtract(exact, [narrow(vector)[0] for vector in trials])
            if not len(trials) or np.ptp(losses) < _LOST:  # a loss that is the same everywhere moves no draw
                return narrow
        return self

    def groups(self, vectors: np.ndarray) -> dict[str, xr.Dataset]:
        """The model's named variables at `[chain, draw, vector]`, and the log prior of each free one."""
        chains, draws, size = vectors.shape
        columns = zip(*map(self._variables, vectors.reshape(-1, size)), strict=True)
        arrays = [np.reshape(column, (chains, draws, *np.shape(column[0]))) for column in columns]
        places: dict[str, Any] = {"chain": range(chains), "draw": range(draws)}
        variables = {
            name: ((*places, *dims), array)
            for (name, dims), array in zip(self._dims.items(), arrays, strict=False)
        }
        priors = {
            name: (tuple(places), array)
            for name, array in zip(self._free, arrays[len(variables) :], strict=True)
        }
        coordinates = {dim: list(self._coordinates[dim]) for dims in self._dims.values() for dim in dims}
        return {
            "posterior": xr.Dataset(variables, places | coordinates),
            "log_prior": xr.Dataset(priors, places),
        }


def _recorded(shapes: Shapes, terms: list[Any], values: list[Any]) -> tuple[Callable, Callable]:
    """A function for the terms, with a way to pull slopes back from them, and one for the values."""
    tape, slots = record(shapes, terms)
    outputs = np.concatenate([places.ravel() for places in slots])
    return partial(_taped_terms, tape, slots, outputs), partial(_taped_values, *record(shapes, values))


def _taped_values(tape: Tape, slots: list[np.ndarray], vector: np.ndarray) -> list[np.ndarray]:
    values = forward(tape, vector)
    return [values[places] for places in slots]


def _taped_terms(
    tape: Tape, slots: list[np.ndarray], outputs: np.ndarray, vector: np.ndarray
) -> tuple[list[np.ndarray], Callable]:
    values = forward(tape, vector)

    def pull_back(slopes: list[np.ndarray]) -> np.ndarray:
        return backward(tape, values, outputs, np.concatenate([1.0, *slopes], axis=None))[: len(vector)]

    return [values[places] for places in slots], pull_back


def _compiled(shapes: Shapes, terms: list[Any], values: list[Any]) -> tuple[Callable, Callable]:
    """Compile with numba the two functions that `_recorded` gives."""
    start = {value.name: np.zeros(shape) for value, shape in shapes.items()}
    outputs, vector = pm.pytensorf.join_nonshared_inputs(start, [*terms, *values], list(shapes))
    prior, *arguments = outputs[: len(terms)]
    slopes = [argument.type() for argument in arguments]
    whole = prior + sum((argument * slope).sum() for argument, slope in zip(arguments, slopes, strict=True))
    function = partial(pm.compile, mode="NUMBA")
    gradient = function([vector, *slopes], pytensor.grad(whole, vector))
    return partial(_compiled_terms, function([vector], [prior, *arguments]), gradient), function(
        [vector], outputs[len(terms) :]
    )


def _compiled_terms(
    terms: Callable, gradient: Callable, vector: np.ndarray
) -> tuple[list[np.ndarray], Callable]:
    return _in_turn(terms, vector), lambda slopes: _in_turn(gradient, vector, *slopes)


def _in_turn(function: Callable, *arguments: np.ndarray) -> Any:
    with _PYTENSOR_LOCK:
        return function(*arguments)
