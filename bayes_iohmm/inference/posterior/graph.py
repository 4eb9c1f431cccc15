"""The PyMC model."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from bayes_iohmm.data.fleet import Schema
from bayes_iohmm.errors import InputError
from bayes_iohmm.inference.estimate import PointFit
from bayes_iohmm.inference.laws import log_normalised
from bayes_iohmm.inference.posterior.lives import observed_lives
from bayes_iohmm.inference.posterior.transforms import GivenPooling, RootRate, RowOdds, Softplus
from bayes_iohmm.inference.priors import POOLING_LOG_SCALE, SPREAD_LOG_SCALE, Coefficient, PooledNoise, Priors
from bayes_iohmm.inference.structure import Estimate, Structure
from bayes_iohmm.model.kernels.likelihood import Observations

_COVARIANCE_DIMS = ("emission_set", "covariance_knot")
_MEAN_DIMS = ("emission_set", "knot", "feature")
_UNPLACED_READINGS = 200  # a knot with fewer cannot be sure which are its own, so they tell less of its noise
_KNEE = 0.7  # of a rise's expected size


class Graph(NamedTuple):
    model: pm.Model
    initvals: dict[str, np.ndarray]  # the GEM estimate. PyMC cannot clone a model that holds its own.
    arguments: list[Any]  # of the likelihood: log moves, means and precisions
    data: Observations


def build_graph(point: PointFit, schema: Schema, given: Mapping[str, Any] | None = None) -> Graph:
    """The posterior of the model that `point` estimates. `given` holds priors that replace its own."""
    structure, priors, start = point.structure, point.settings.priors, point.estimate
    data = point.observations(by_life=True)
    with pm.Model(coords=_coordinates(point, schema)) as model:
        free = _FreeVariables(model, dict(given or {}))
        log_moves = _law(free, point) if structure.law else _free_steps(free, point)
        if structure.form == "warning" or structure.readings_held:
            means, precisions = _held_readings(start)
        else:
            means, precisions = (
                _means(free, structure, priors, start),
                _precisions(free, point),
            )
        pm.Deterministic("precisions", precisions, dims=(*_COVARIANCE_DIMS, "feature", "other_feature"))
        arguments = [
            log_moves[:, :, structure.origin_of_stage],
            _product(structure.interpolation, means),
            precisions if structure.covariance == "tied" else precisions[:, structure.knot_of_stage],
        ]
        observed_lives(point, data, *arguments)
    for name in free.given:
        known = ", ".join(variable.name for variable in model.free_RVs)
        raise InputError(f"The model has no prior {name!r}. Choose from: {known}.")
    return Graph(model, free.starts, arguments, data)


class _FreeVariables:
    def __init__(self, model: pm.Model, given: dict[str, Any]) -> None:
        self.model, self.given, self.starts = model, given, dict[str, np.ndarray]()

    def __call__(
        self, name: str, family: Any, *parameters: Any, start: Any, dims: Any = (), **more: Any
    ) -> Any:
        """A variable of this family, unless the user gave another prior. `start` also gives its shape."""
        if name not in self.given:
            self.starts[name] = np.array(start, dtype=float)
            return family(name, *parameters, dims=dims or None, **more)
        prior = self.given.pop(name)
        if not isinstance(prior, pt.TensorVariable):
            raise InputError(f"The prior for {name} is {prior!r}. Give one such as pm.HalfNormal.dist(0.2).")
        size = np.shape(start)[: np.ndim(start) - prior.owner.op.ndim_supp]
        return self.model.register_rv(
            pm.distributions.shape_utils.change_dist_size(prior, size), name, dims=dims or None
        )


def _coordinates(point: PointFit, schema: Schema) -> dict[str, Any]:
    structure, features = point.structure, point.features(schema)
    moves = ["stay", *(f"advance {jump}" for jump in range(1, structure.max_jump + 1)), "fail"]
    knots = structure.knots + 1
    return {
        "life": np.arange(len(point.evidence.failed)),
        "action": schema.actions,
        "knot": knots,
        "earlier_knot": knots[:-1],
        "later_knot": knots[1:],
        "skipped_to_knot": knots[2:],
        "move": moves,
        "leaving": moves[1:],
        "emission_set": schema.actions if structure.per_action else ["shared"],
        "covariance_knot": [0] if structure.covariance == "tied" else knots,
        "feature": features,
        "other_feature": features,
        "other_axis": np.arange(1, structure.features),
        "feature_pair": np.arange(structure.features * (structure.features - 1) // 2),
    }


def _law(free: _FreeVariables, point: PointFit) -> Any:
    """Log moves, `[action, class, origin, move]`."""
    structure, priors, start = point.structure, point.settings.priors, point.estimate.wear
    assert structure.law is not None
    wear = {}
    for name, prior in priors.coefficients(structure).items():
        if name == "wear_spread" and structure.readings_held:  # it defines the classes, and has modes too
            wear[name] = pm.Deterministic(name, pt.as_tensor(start[name]))
            continue
        scale = (
            _learned_spread(free, "action_spread", prior.scale / 2) if name == "action_speed" else prior.scale
        )
        family, more = pm.LogNormal if prior.positive else pm.Normal, _own_transform(point, name, prior)
        wear[name] = free(name, family, prior.centre, scale, start=start[name], dims=prior.dims, **more)
    middling = structure.law.log_moves({name: wear[name] for name in wear if name != "wear_spread"}, pt)
    rows = middling[:, 0][:, structure.origin_of_stage[structure.knots]]
    pm.Deterministic("rows", pt.exp(rows), dims=("action", "knot", "move"))
    return structure.law.log_moves(wear, pt)


def _own_transform(point: PointFit, name: str, prior: Coefficient) -> dict[str, Any]:
    """For a coefficient whose posterior the usual coordinates would bend."""
    if name == "log_hazard":
        counts = point.score().counts.sum(axis=(0, 1))
        return {"default_transform": RootRate(counts[:, -1], counts[:, 0])}
    if name == "threshold_spread" and np.log(point.estimate.wear[name]) > prior.centre + prior.scale / 2:
        return {"default_transform": Softplus(np.exp(prior.centre))}  # it trades with the last rises
    return {}


def _learned_spread(free: _FreeVariables, name: str, median: float) -> Any:
    """How far some effects differ, and so how little they are pooled."""
    return free(name, pm.LogNormal, np.log(median), POOLING_LOG_SCALE, start=median)


def _free_steps(free: _FreeVariables, point: PointFit) -> Any:
    """Log moves, `[action, class, knot, move]`."""
    structure, priors, start = point.structure, point.settings.priors, point.estimate.wear
    counts = np.maximum(structure.membership @ point.score().counts.sum(axis=1), 0.0)
    # Entries off the support are dropped from a row. What is left of a Dirichlet is a Dirichlet.
    concentration = np.where(structure.support, priors.concentration(structure), 2.0)
    seen = counts.sum(axis=0) if structure.pools_actions else counts
    stays = seen[..., :1] + concentration[:, :1]
    odds = np.where(structure.support, seen, 2.0 * (stays - 1)) + concentration
    weights = free(
        "row_weights",
        pm.Dirichlet,
        np.broadcast_to(concentration, seen.shape),
        start=odds / odds.sum(axis=-1, keepdims=True),
        dims=("knot", "move") if structure.pools_actions else ("action", "knot", "move"),
        default_transform=RowOdds(concentration, odds),
    )
    log_odds = pt.log(weights) + structure.log_support
    if structure.pools_actions:
        rows, dims = start["rows"], ("action", "knot", "leaving")
        log_advance = np.log(rows[..., 1:].sum(axis=-1) / rows[..., 0]).mean(axis=1)
        speed = free(
            "action_speed",
            pm.Normal,
            0,
            priors.action_speed,
            start=log_advance - log_advance.mean(),
            dims="action",
        )
        detail = free("action_detail", pm.Normal, 0, priors.action_detail, start=0 * rows[..., 1:], dims=dims)
        tilts = speed[:, None, None] + detail
        tilts -= tilts.sum(axis=0) / structure.actions
        log_odds += _product(tilts, np.eye(structure.max_jump + 2)[1:])
    pm.Deterministic("rows", pt.exp(log_normalised(log_odds, pt)), dims=("action", "knot", "move"))
    log_odds = log_odds[:, None]
    if structure.classes > 1:
        spread = free(
            "wear_spread",
            pm.LogNormal,
            np.log(priors.wear_spread),
            SPREAD_LOG_SCALE,
            start=start["wear_spread"],
        )
        log_odds += spread * (structure.class_scores[:, None, None] * structure.moving)
    return log_normalised(log_odds, pt)


def _held_readings(start: Estimate) -> tuple[Any, Any]:
    """The means and precisions, held at GEM's estimate.

    They define the stages, as the edges of bins would. Left free, a stage can stand for different things
    in different draws, each of which forecasts much as the others do.
    """
    means = pm.Deterministic("means", pt.as_tensor(start.means), dims=_MEAN_DIMS)
    return means, pt.as_tensor(np.linalg.inv(start.covariances))


def _means(free: _FreeVariables, structure: Structure, priors: Priors, start: Estimate) -> Any:
    """`[set, knot, feature]`: a random walk that only rises in health."""
    steps = np.diff(start.means @ structure.axes.T, axis=1, prepend=0.0)
    health = free("first_health", pm.Normal, 0, priors.mean_step, start=steps[:, 0, 0], dims="emission_set")[
        :, None
    ]
    if structure.stages > 1:
        rises, dims = np.maximum(steps[:, 1:, 0], 1e-3), ("emission_set", "later_knot")
        (shape, rate), last = priors.rise(structure), priors.last_health(structure)
        coordinates = Softplus(_KNEE * np.minimum(shape / rate, rises))
        rise = free(
            "health_rise", pm.Gamma, shape, rate, start=rises, dims=dims, default_transform=coordinates
        )
        if last is not None:  # a limit fixes the sum, and leaves the shares
            rise *= (last - health) / rise.sum(axis=1, keepdims=True)
        health = pt.concatenate([health, rise], axis=1)
    walk = health[..., None]
    if structure.features > 1:
        others = free(
            "other_steps",
            pm.Normal,
            0,
            priors.mean_step,
            start=steps[..., 1:],
            dims=("emission_set", "knot", "other_axis"),
        )
        walk = pt.concatenate([walk, others], axis=2)
    means = _product(np.tri(len(structure.knots)), _product(walk, structure.axes))
    return pm.Deterministic("means", means, dims=_MEAN_DIMS)


def _precisions(free: _FreeVariables, point: PointFit) -> Any:
    """`[set, 1 or knot, feature, feature]`."""
    structure, priors = point.structure, point.settings.priors
    pooled = priors.pooled_noise(structure)
    return (
        _pooled_precisions(free, pooled, point)
        if pooled
        else _wishart(free, structure, priors, point.estimate)
    )


def _pooled_precisions(free: _FreeVariables, prior: PooledNoise, point: PointFit) -> Any:
    variances = point.estimate.covariances[..., 0, 0]
    logs, readings = prior.log_noise(variances), point.score().occupancy @ point.structure.membership.T
    shown = readings**2 / (readings.clip(0) + _UNPLACED_READINGS)
    coordinates = GivenPooling(logs, 2 * shown * (1 - prior.floor**2 / variances) ** 2)
    level = free("noise_level", pm.Normal, prior.level, 1.0, start=logs.mean(axis=1), dims="emission_set")
    spread = _learned_spread(free, "noise_spread", prior.spread)
    noise = free(
        "log_noise",
        pm.Normal,
        level[:, None],
        spread,
        start=logs,
        dims=_COVARIANCE_DIMS,
        default_transform=coordinates,
    )
    return (1 / (prior.floor**2 + pt.exp(2 * noise)))[..., None, None]


def _wishart(free: _FreeVariables, structure: Structure, priors: Priors, start: Estimate) -> Any:
    """By Bartlett's decomposition."""
    size, (freedom, scale) = structure.features, priors.wishart(structure)
    factor = np.linalg.cholesky(np.linalg.inv(start.covariances) * scale)
    dims = _COVARIANCE_DIMS
    coupled = structure.covariance != "diagonal" and size > 1
    squares = free(
        "precision_diagonal",
        pm.ChiSquared,
        freedom - np.arange(size) * coupled,
        start=np.diagonal(factor, axis1=-2, axis2=-1) ** 2,
        dims=(*dims, "feature"),
    )
    root = pt.sqrt(squares)[..., None] * np.eye(size)
    if coupled:
        below, left = np.tril_indices(size, -1)
        coupling = free(
            "precision_coupling", pm.Normal, start=factor[..., below, left], dims=(*dims, "feature_pair")
        )
        place = np.zeros((size, size), dtype=int)
        place[below, left] = np.arange(len(below))
        root += coupling[..., place.ravel()].reshape(root.shape) * np.tri(size, k=-1)
    return _product(root, root.mT) / scale


def _product(first: Any, second: Any) -> Any:
    """A small batched matrix product, in the arithmetic that `recording` knows."""
    return (pt.as_tensor(first)[..., :, :, None] * pt.as_tensor(second)[..., None, :, :]).sum(axis=-2)
