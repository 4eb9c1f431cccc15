"""Where GEM begins: each row in a stage by how far it is from the end of its life."""

from __future__ import annotations

import numpy as np

from bayes_iohmm.features.evidence import Evidence
from bayes_iohmm.features.survival import life_fractions, true_ages
from bayes_iohmm.inference.laws import stage_spans
from bayes_iohmm.inference.structure import Structure, Wear
from bayes_iohmm.model.kernels.likelihood import Score


def first_stages(evidence: Evidence, structure: Structure, warp: float) -> np.ndarray:
    """stage = stages x (fraction of life) ** warp; or for warning signs, by the life that remains."""
    lengths = evidence.lifetimes.expected
    if structure.form == "warning":
        left = np.repeat(lengths - evidence.failed, np.diff(evidence.offsets)) - true_ages(evidence)
        return (
            structure.stages
            - 1
            - np.searchsorted(stage_spans(structure.stages, structure.typical_life), left, "right")
        )
    return np.minimum(
        life_fractions(evidence, lengths) ** warp * structure.stages, structure.stages - 1
    ).astype(int)


def guessed_wear(evidence: Evidence, structure: Structure) -> Wear:
    """A law's coefficients, as far as the lengths of the lives alone show them."""
    centre, spread, log_speeds = evidence.lifetimes.log_normal(evidence.action_shares(structure.actions))
    return {
        "pace": np.log(structure.stages) - np.array(centre),
        "wear_spread": np.array(max(0.8 * spread, 0.02)),
        "action_speed": log_speeds,
    }


def moves_along(evidence: Evidence, structure: Structure, stages: np.ndarray) -> np.ndarray:
    """Counts `[action, knot, move]` for lives that go through these stages, the same for every action."""
    jumps = np.minimum(np.diff(stages, append=0), structure.max_jump)
    ends = evidence.offsets[1:] - 1
    jumps[ends] = np.where(evidence.failed, structure.max_jump + 1, 0)
    counts = np.zeros(structure.support.shape)
    np.add.at(counts, (structure.knot_of_stage[stages], jumps), evidence.row_multiplicity)
    # EM is slow to revive a move that starts near zero.
    counts[:, 1:-1] += 0.02 * counts[:, 1:2]
    counts[:, -1] += 0.02 * evidence.failed.sum() / len(counts)
    return np.repeat(counts[None] * structure.support / structure.actions, structure.actions, axis=0)


def score_along(evidence: Evidence, structure: Structure, stages: np.ndarray) -> Score:
    """What the E-step would give under standard normal emissions, if each row's stage were known."""
    size, shape = structure.features, (structure.sets, structure.stages)
    cells = evidence.actions * structure.per_action * structure.stages + stages
    features = np.clip(np.nan_to_num(evidence.features), -8, 8)  # an outlier must not set the start

    weights = evidence.weights * evidence.row_multiplicity

    def summed(values: np.ndarray) -> np.ndarray:
        return np.bincount(cells, weights * values, np.prod(shape)).reshape(shape)

    occupancy = summed(np.ones(len(cells)))
    sums = np.stack([summed(column) for column in features.T], axis=-1)
    squares = np.empty((*shape, size, size))
    for i, j in zip(*np.triu_indices(size), strict=True):
        squares[..., i, j] = squares[..., j, i] = summed(features[:, i] * features[:, j])
    d_covariances = 0.5 * (squares - occupancy[..., None, None] * np.eye(size))
    if structure.covariance == "tied":
        d_covariances = d_covariances.sum(axis=1, keepdims=True)
    return Score(0.0, np.empty(0), sums, d_covariances, occupancy, np.empty(0))
