"""The PyMC model."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.shape_utils import change_dist_size

from bayes_iohmm.common.errors import InputError
from bayes_iohmm.data.schema import Schema
from bayes_iohmm.inference.iohmm import PointFit
from bayes_iohmm.inference.posterior import transforms
from bayes_iohmm.inference.posterior.op import observed_lives
from bayes_iohmm.inference.readings import PooledNoise, Readings
from bayes_iohmm.inference.structure import Estimate
from bayes_iohmm.model.kernels.observations import Observations

_COVARIANCE_DIMS = ("emission_set", "covariance_knot")
_MEAN_DIMS = ("emission_set", "knot", "feature")
_UNPLACED_READINGS = 200  # a knot with fewer cannot be sure which are its own, so they tell less of its noise
_KNEE = 0.7  # of a rise's expected size: only below it is the rise sampled as a logarithm
_PROFILE_SCALE = 0.5  # of the priors on a profile's shift and log scales: far wider than any data leave
_POOLING_LOG_SCALE = 0.5  # of the priors on how far actions, and the knots' noise, differ


class Graph(NamedTuple):
    model: pm.Model
    initvals: dict[str, np.ndarray]  # the GEM estimate. PyMC cannot clone a model that holds its own.
    arguments: list[Any]  # of the likelihood: see `value_and_gradient`
    data: Observations


def build_graph(point: PointFit, schema: Schema, given: Mapping[str, Any] | None = None) -> Graph:
    """Build the posterior of the model that `point` estimates. `given` holds priors that replace its own."""
    iohmm = point.iohmm
    structure = iohmm.structure
    transitions = iohmm.transitions
    readings = iohmm.readings
    start = point.estimate
    data = point.observe(point.evidence, by_life=True)
    score = point.score()
    with pm.Model(coords=_coordinates(point, schema)) as model:
        variables = _Variables(model, dict(given or {}))
        log_moves = transitions.declare(variables, start.wear, score.counts)
        if readings.keeps_profile:
            means, precisions = _stretched_profile(variables, start)
        else:
            means = _means(variables, readings, start)
            if pooled := readings.pooled_noise:
                seen = score.occupancy @ structure.membership.T
                precisions = _pooled_precisions(variables, pooled, start, seen)
            else:
                precisions = _wishart(variables, readings, start)
        variables.derived("precisions", precisions, (*_COVARIANCE_DIMS, "feature", "other_feature"))
        log_ratios = log_repair = pt.as_tensor(np.zeros((1, 1)))  # this shape means that one is not in use
        if iohmm.attributes:
            log_ratios = iohmm.attributes.declare(variables, start.wear, data, score, iohmm.priors)
        if data.repaired.any():
            log_repair = iohmm.repairs.declare(variables, start.wear)
        arguments = [
            log_moves[:, :, transitions.origin_of_stage],
            _product(structure.interpolation, means),
            precisions if structure.covariance == "tied" else precisions[:, structure.knot_of_stage],
            log_ratios,
            log_repair,
        ]
        observed_lives(point, data, arguments)
    for name in variables.given:
        known = ", ".join(variable.name for variable in model.free_RVs)
        raise InputError(f"The model has no prior {name!r}. Choose from: {known}.")
    return Graph(model, variables.starts, arguments, data)


def prior_draws(point: PointFit, schema: Schema, count: int, seed: int) -> list[Estimate]:
    model = build_graph(point, schema).model
    names = list(point.estimate.wear)
    variables = [model[name] for name in ("means", "precisions", *names)]
    draws = pm.draw(variables, count, random_seed=seed, mode="FAST_COMPILE")
    return [
        Estimate(dict(zip(names, wear, strict=True)), means, np.linalg.inv(precisions))
        for means, precisions, *wear in zip(*draws, strict=True)
    ]


class _Variables:
    """Declares the model's variables, and notes where GEM left each."""

    xp: Any = pt
    transforms: Any = transforms

    def __init__(self, model: pm.Model, given: dict[str, Any]) -> None:
        self.model = model
        self.given = given
        self.starts: dict[str, np.ndarray] = {}

    def free(
        self, name: str, family: str, *parameters: Any, start: Any, dims: Any = (), transform: Any = None
    ) -> Any:
        """Add a variable of this family, unless the user gave another prior. `start` also gives its shape."""
        if name not in self.given:
            self.starts[name] = np.array(start, dtype=float)
            coordinates = {} if transform is None else {"default_transform": transform}
            return getattr(pm, family)(name, *parameters, dims=dims or None, **coordinates)
        prior = self.given.pop(name)
        if not isinstance(prior, pt.TensorVariable):
            raise InputError(f"The prior for {name} is {prior!r}. Give one such as pm.HalfNormal.dist(0.2).")
        size = np.shape(start)[: np.ndim(start) - prior.owner.op.ndim_supp]
        return self.model.register_rv(change_dist_size(prior, size), name, dims=dims or None)

    def derived(self, name: str, value: Any, dims: Any = None) -> Any:
        return pm.Deterministic(name, pt.as_tensor(value), dims=dims)

    def learned_spread(self, name: str, median: float) -> Any:
        """Add a variable for how far some effects differ, and so for how little they are pooled."""
        return self.free(name, "LogNormal", np.log(median), _POOLING_LOG_SCALE, start=median)


def _coordinates(point: PointFit, schema: Schema) -> dict[str, Any]:
    structure = point.structure
    features = point.features(schema)
    moves = ["stay", *(f"advance {jump}" for jump in range(1, structure.max_jump + 1)), "fail"]
    knots = structure.knots + 1
    return {
        "life": np.arange(len(point.evidence.failed)),
        "action": schema.actions,
        "attribute": [one.name + " as a number" * (not one.levels) for one in schema.attributes],
        "level": [
            f"{one.name}={level}".rstrip("=") for one in schema.attributes for level in one.levels or [""]
        ],
        "knot": knots,
        "earlier_knot": knots[:-1],
        "later_knot": knots[1:],
        "skipped_to_knot": knots[2:],
        "move": moves,
        "kind": point.iohmm.transitions.kinds or moves,
        "leaving": moves[1:],
        "emission_set": schema.actions if structure.per_action else ["shared"],
        "covariance_knot": [0] if structure.covariance == "tied" else knots,
        "feature": features,
        "other_feature": features,
        "other_axis": np.arange(1, structure.features),
        "feature_pair": np.arange(structure.features * (structure.features - 1) // 2),
    }


def _means(variables: _Variables, readings: Readings, start: Estimate) -> Any:
    """Add the knots' means, as a random walk that only rises in health."""
    structure = readings.structure
    step = readings.priors.mean_step
    steps = np.diff(start.means @ structure.axes.T, axis=1, prepend=0.0)
    first = variables.free("first_health", "Normal", 0, step, start=steps[:, 0, 0], dims="emission_set")
    health = first[:, None]
    if structure.stages > 1:
        rises = np.maximum(steps[:, 1:, 0], 1e-3)
        dims = ("emission_set", "later_knot")
        shape, rate = readings.rise
        softplus = transforms.Softplus(_KNEE * np.minimum(shape / rate, rises))
        rise = variables.free("health_rise", "Gamma", shape, rate, start=rises, dims=dims, transform=softplus)
        if readings.last_health is not None:  # a limit fixes the sum, and leaves the shares
            rise *= (readings.last_health - health) / rise.sum(axis=1, keepdims=True)
        health = pt.concatenate([health, rise], axis=1)
    walk = health[..., None]
    if structure.features > 1:
        axes = ("emission_set", "knot", "other_axis")
        others = variables.free("other_steps", "Normal", 0, step, start=steps[..., 1:], dims=axes)
        walk = pt.concatenate([walk, others], axis=2)
    means = _product(np.tri(len(structure.knots)), _product(walk, structure.axes))
    return variables.derived("means", means, _MEAN_DIMS)


def _stretched_profile(variables: _Variables, start: Estimate) -> tuple[Any, Any]:
    """Add means and precisions whose level and size are free, and whose profile over the stages is GEM's."""
    shift = variables.free("health_shift", "Normal", 0, _PROFILE_SCALE, start=0.0)
    stretch = variables.free("health_scale", "LogNormal", 0, _PROFILE_SCALE, start=1.0)
    noise = variables.free("noise_scale", "LogNormal", 0, _PROFILE_SCALE, start=1.0)
    means = start.means[:, :1] + shift + stretch * (start.means - start.means[:, :1])
    return variables.derived("means", means, _MEAN_DIMS), np.linalg.inv(start.covariances) / noise**2


def _pooled_precisions(variables: _Variables, prior: PooledNoise, start: Estimate, seen: np.ndarray) -> Any:
    """Add one feature's noise at each knot, of which GEM has `seen` so many readings."""
    variances = start.covariances[..., 0, 0]
    logs = prior.log_noise(variances)
    shown = seen**2 / (seen.clip(0) + _UNPLACED_READINGS)
    scores = transforms.GivenPooling(logs, 2 * shown * (1 - prior.floor**2 / variances) ** 2)
    level = variables.free(
        "noise_level", "Normal", prior.level, 1.0, start=logs.mean(axis=1), dims="emission_set"
    )
    about = level[:, None], variables.learned_spread("noise_spread", prior.spread)
    noise = variables.free("log_noise", "Normal", *about, start=logs, dims=_COVARIANCE_DIMS, transform=scores)
    return (1 / (prior.floor**2 + pt.exp(2 * noise)))[..., None, None]


def _wishart(variables: _Variables, readings: Readings, start: Estimate) -> Any:
    """Add Wishart precisions, by Bartlett's decomposition."""
    size = readings.structure.features
    freedom, scale = readings.wishart
    factor = np.linalg.cholesky(np.linalg.inv(start.covariances) * scale)
    coupled = readings.structure.covariance != "diagonal" and size > 1
    diagonal = np.diagonal(factor, axis1=-2, axis2=-1) ** 2
    dims = (*_COVARIANCE_DIMS, "feature")
    freedoms = freedom - np.arange(size) * coupled
    squares = variables.free("precision_diagonal", "ChiSquared", freedoms, start=diagonal, dims=dims)
    root = pt.sqrt(squares)[..., None] * np.eye(size)
    if coupled:
        below, left = np.tril_indices(size, -1)
        dims = (*_COVARIANCE_DIMS, "feature_pair")
        coupling = variables.free("precision_coupling", "Normal", start=factor[..., below, left], dims=dims)
        place = np.zeros((size, size), dtype=int)
        place[below, left] = np.arange(len(below))
        root += coupling[..., place.ravel()].reshape(root.shape) * np.tri(size, k=-1)
    return _product(root, root.mT) / scale


def _product(first: Any, second: Any) -> Any:
    """Multiply small batches of matrices, in the arithmetic that the tape knows."""
    return (pt.as_tensor(first)[..., :, :, None] * pt.as_tensor(second)[..., None, :, :]).sum(axis=-2)
