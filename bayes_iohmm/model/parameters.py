"""The model's parameters, with a leading axis of draws. A point estimate is one draw."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from bayes_iohmm.errors import InputError
from bayes_iohmm.spacing import evenly_spaced

if TYPE_CHECKING:
    import xarray as xr

_DIMS = {
    "initial": ("draw", "wear_class", "stage"),
    "moves": ("draw", "action", "wear_class", "stage", "move"),
    "means": ("draw", "emission_set", "stage", "feature"),
    "covariances": ("draw", "emission_set", "covariance_stage", "feature", "other_feature"),
}


@dataclass(frozen=True, eq=False, repr=False)
class Parameters:
    """A left-to-right input-output HMM whose working states are wear class x stage.

    A unit keeps its class for life. At each step it advances 0, 1, ... stages or fails: the last axis of
    `moves`, with failure last. Readings are Gaussian given the stage. There is one emission set, or one for
    each action; and one covariance in a set, or one for each stage.
    """

    initial: np.ndarray  # (draws, classes, stages)
    moves: np.ndarray  # (draws, actions, classes, stages, max_jump + 2)
    means: np.ndarray  # (draws, sets, stages, features)
    covariances: np.ndarray  # (draws, sets, 1 or stages, features, features)

    @classmethod
    def from_matrices(cls, transitions: ArrayLike, means: ArrayLike, covariance: ArrayLike) -> Parameters:
        """One draw with one wear class, whose units start in the first stage.

        `transitions` is `[action, from, to]`, upper triangular, with failure as the last state. `means` is
        `[stage, feature]` or `[action, stage, feature]`; `covariance` is one matrix, or one for each mean.
        """
        matrices, centres = np.asarray(transitions, dtype=float), np.array(means, dtype=float, ndmin=3)
        stages = centres.shape[1]
        if matrices.ndim != 3 or matrices.shape[1:] != (stages + 1, stages + 1):
            raise InputError(
                f"transitions has shape {matrices.shape}. With {stages} rows of means, give "
                f"(actions, {stages + 1}, {stages + 1}): the working states and then failure."
            )
        if (matrices < 0).any() or np.tril(matrices, -1).any() or not np.allclose(matrices.sum(-1), 1):
            raise InputError("Each row of transitions must be probabilities that sum to 1 and never go back.")
        _, origin, target = np.nonzero(matrices[:, :stages, :stages])
        moves = np.zeros((len(matrices), stages, (target - origin).max(initial=1) + 2))
        for jump in range(moves.shape[-1] - 1):
            moves[:, : stages - jump, jump] = np.diagonal(matrices[:, :stages, :stages], jump, 1, 2)
        moves[..., -1] = matrices[:, :stages, -1]
        spreads = np.array(covariance, dtype=float, ndmin=4)
        spreads = np.broadcast_to(spreads, (len(centres), *spreads.shape[1:])).copy()
        return cls(np.eye(1, stages)[None], moves[None, :, None], centres[None], spreads[None])

    @property
    def draws(self) -> int:
        return self.moves.shape[0]

    @property
    def actions(self) -> int:
        return self.moves.shape[1]

    @property
    def classes(self) -> int:
        return self.moves.shape[2]

    @property
    def stages(self) -> int:
        return self.moves.shape[3]

    @property
    def max_jump(self) -> int:
        return self.moves.shape[4] - 2

    def transitions(self, draw: int = 0) -> np.ndarray:
        """Row-stochastic `[action, from, to]`.

        State `c * stages + k` is class c, stage k. Failure is last.
        """
        states = self.classes * self.stages
        moves = self.moves[draw].reshape(self.actions, states, -1)
        matrices = np.zeros((self.actions, states + 1, states + 1))
        for jump in range(self.max_jump + 1):
            origin = np.flatnonzero(np.arange(states) % self.stages + jump < self.stages)
            matrices[:, origin, origin + jump] = moves[:, origin, jump]
        matrices[:, :-1, -1] = moves[..., -1]
        matrices[:, -1, -1] = 1.0
        return matrices

    def take(self, draws: Sequence[int] | np.ndarray) -> Parameters:
        return Parameters(*(getattr(self, field.name)[np.asarray(draws)] for field in fields(self)))

    def thinned(self, most: int) -> Parameters:
        """At most this many draws, evenly spaced."""
        return self.take(evenly_spaced(self.draws, most))

    def to_dataset(self) -> xr.Dataset:
        import xarray as xr

        return xr.Dataset({name: (dims, getattr(self, name)) for name, dims in _DIMS.items()})

    @classmethod
    def from_dataset(cls, dataset: xr.Dataset) -> Parameters:
        return cls(**{name: dataset[name].to_numpy() for name in _DIMS})

    def __repr__(self) -> str:
        return (
            f"Parameters(draws={self.draws}, actions={self.actions}, classes={self.classes}, "
            f"stages={self.stages}, features={self.means.shape[-1]})"
        )
