"""The PyMC model."""

from __future__ import annotations

from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt

from bayes_iohmm.data.fleet import Schema
from bayes_iohmm.inference.estimate import PointFit
from bayes_iohmm.inference.posterior.op import MarginalLikelihood
from bayes_iohmm.inference.posterior.transforms import RowOdds, log_normalised
from bayes_iohmm.inference.priors import SPREAD_LOG_SCALE, Priors
from bayes_iohmm.inference.structure import Estimate, Structure
from bayes_iohmm.model.kernels.likelihood import score


def build_model(point: PointFit, schema: Schema) -> pm.Model:
    """The posterior of the model that `point` estimates, with initial values at that estimate."""
    structure, priors, data = point.structure, point.settings.priors, point.observations()
    counts = structure.membership @ score(data, *structure.expand(point.estimate)).counts.sum(axis=1)
    with pm.Model(coords=_coordinates(structure, schema.actions, point.features(schema))) as model:
        log_moves = _wear(structure, priors, point.estimate, counts)
        means = _means(structure, priors, point.estimate)
        precisions = _precisions(structure, priors, point.estimate)
        # As constants, the data would be hashed by every rewrite and copied into compiled code.
        fixed = [pytensor.shared(array, borrow=True) for array in (structure.initial, *data)]
        pm.Potential(
            "likelihood", MarginalLikelihood().make_node(log_moves, means, precisions, *fixed).outputs[0]
        )
    return model


def _coordinates(structure: Structure, actions: tuple[str, ...], features: tuple[str, ...]) -> dict[str, Any]:
    moves = ["stay", *(f"advance {jump}" for jump in range(1, structure.max_jump + 1)), "fail"]
    knots = structure.knots + 1
    return {
        "action": actions,
        "knot": knots,
        "later_knot": knots[1:],
        "move": moves,
        "leaving": moves[1:],
        "emission_set": actions if structure.per_action else ["shared"],
        "covariance_knot": [0] if structure.covariance == "tied" else knots,
        "feature": features,
        "other_feature": features,
        "other_axis": np.arange(1, structure.features),
        "feature_pair": np.arange(structure.features * (structure.features - 1) // 2),
    }


def _wear(structure: Structure, priors: Priors, start: Estimate, counts: np.ndarray) -> Any:
    """Log moves, `[action, class, stage, move]`."""
    # Entries off the support are dropped from a row. What is left of a Dirichlet is a Dirichlet.
    concentration = np.where(structure.support, priors.concentration(structure), 2.0)
    seen = counts.sum(axis=0) if structure.pools_actions else counts
    stays = seen[..., :1] + concentration[:, :1]
    odds = np.where(structure.support, seen, 2.0 * (stays - 1)) + concentration
    weights = pm.Dirichlet(
        "row_weights",
        np.broadcast_to(concentration, seen.shape),
        dims=("knot", "move") if structure.pools_actions else ("action", "knot", "move"),
        default_transform=RowOdds(concentration, odds),
        initval=odds / odds.sum(axis=-1, keepdims=True),
    )
    log_odds = pt.log(weights) + structure.log_support
    if structure.pools_actions:
        log_advance = np.log(start.move_probs[..., 1:].sum(axis=-1) / start.move_probs[..., 0]).mean(axis=1)
        speed = pm.Normal(
            "action_speed", 0, priors.action_speed, dims="action", initval=log_advance - log_advance.mean()
        )
        detail = pm.Normal("action_detail", 0, priors.action_detail, dims=("action", "knot", "leaving"))
        tilts = speed[:, None, None] + detail
        tilts -= tilts.sum(axis=0) / structure.actions
        log_odds += _product(tilts, np.eye(structure.max_jump + 2)[1:])
    pm.Deterministic("rows", pt.exp(log_normalised(log_odds)), dims=("action", "knot", "move"))
    log_odds = log_odds[:, None]
    if structure.classes > 1:
        spread = pm.LogNormal(
            "wear_spread", np.log(priors.wear_spread), SPREAD_LOG_SCALE, initval=start.spread
        )
        log_odds += spread * (structure.class_scores[:, None, None] * structure.moving)
    return log_normalised(log_odds)[:, :, structure.knot_of_stage]


def _means(structure: Structure, priors: Priors, start: Estimate) -> Any:
    """The stages' means, `[set, stage, feature]`: a random walk over the knots that only rises in health."""
    steps = np.diff(start.means @ structure.axes.T, axis=1, prepend=0.0)
    health = pm.Normal("first_health", 0, priors.mean_step, dims="emission_set", initval=steps[:, 0, 0])[
        :, None
    ]
    if structure.stages > 1:
        rises = np.maximum(steps[:, 1:, 0], 1e-3)
        rise = pm.Gamma(
            "health_rise", *priors.rise(structure), dims=("emission_set", "later_knot"), initval=rises
        )
        health = pt.concatenate([health, rise], axis=1)
    walk = health[..., None]
    if structure.features > 1:
        dims = ("emission_set", "knot", "other_axis")
        others = pm.Normal("other_steps", 0, priors.mean_step, dims=dims, initval=steps[..., 1:])
        walk = pt.concatenate([walk, others], axis=2)
    means = _product(np.tri(len(structure.knots)), _product(walk, structure.axes))
    pm.Deterministic("means", means, dims=("emission_set", "knot", "feature"))
    return _product(structure.interpolation, means)


def _precisions(structure: Structure, priors: Priors, start: Estimate) -> Any:
    """Wishart precisions by Bartlett's decomposition, `[set, 1 or stage, feature, feature]`."""
    size, (freedom, scale) = structure.features, priors.wishart(structure)
    factor = np.linalg.cholesky(np.linalg.inv(start.covariances) * scale)
    dims = ("emission_set", "covariance_knot")
    coupled = structure.covariance != "diagonal" and size > 1
    squares = pm.ChiSquared(
        "precision_diagonal",
        freedom - np.arange(size) * coupled,
        dims=(*dims, "feature"),
        initval=np.diagonal(factor, axis1=-2, axis2=-1) ** 2,
    )
    root = pt.sqrt(squares)[..., None] * np.eye(size)
    if coupled:
        below, left = np.tril_indices(size, -1)
        coupling = pm.Normal(
            "precision_coupling", dims=(*dims, "feature_pair"), initval=factor[..., below, left]
        )
        place = np.zeros((size, size), dtype=int)
        place[below, left] = np.arange(len(below))
        root += coupling[..., place.ravel()].reshape(root.shape) * np.tri(size, k=-1)
    precisions = _product(root, root.mT) / scale
    pm.Deterministic("precisions", precisions, dims=(*dims, "feature", "other_feature"))
    return precisions if structure.covariance == "tied" else precisions[:, structure.knot_of_stage]


def _product(first: Any, second: Any) -> Any:
    """A small batched matrix product, in the arithmetic that `recording` knows."""
    return (pt.as_tensor(first)[..., :, :, None] * pt.as_tensor(second)[..., None, :, :]).sum(axis=-2)
