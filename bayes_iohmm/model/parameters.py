"""The model's parameters, with a leading axis of draws. A point estimate is one draw."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from bayes_iohmm.common.errors import InputError
from bayes_iohmm.common.spacing import evenly_spaced
from bayes_iohmm.model.covariates import NO_ATTRIBUTES, UNIFORM_REPAIR, log_class_ratios, log_repair_matrix

if TYPE_CHECKING:
    import xarray as xr

_DIMS = {
    "initial": ("draw", "wear_class", "stage"),
    "moves": ("draw", "action", "wear_class", "stage", "move"),
    "means": ("draw", "emission_set", "stage", "feature"),
    "covariances": ("draw", "emission_set", "covariance_stage", "feature", "other_feature"),
    "effects": ("draw", "moment", "term"),
    "repair": ("draw", "beta_parameter"),
}


@dataclass(frozen=True, eq=False, repr=False)
class Parameters:
    """One chain's parameters, for each of some draws: a left-to-right input-output HMM.

    A unit keeps its wear class for life. At each step it advances 0, 1, ... stages, or fails. Its features
    are Gaussian given the stage.

    Attributes
    ----------
    initial : numpy.ndarray
        `[draw, class, stage]`: the chance of each state at a life's first row.
    moves : numpy.ndarray
        `[draw, action, class, stage, move]`: the chances of advancing 0 to `max_jump` stages, and last of
        failing. This is the paper's A(a), held by jump.
    means : numpy.ndarray
        `[draw, set, stage, feature]`. There is one set for all actions (the paper's equation 2), or one for
        each (equation 3).
    covariances : numpy.ndarray
        `[draw, set, stage, feature, feature]`. The axis of stages has length 1 if they share a covariance.
    effects : numpy.ndarray
        `[draw, moment, term]`: how a unit's attributes set the mean and the variance of its class's score.
    repair : numpy.ndarray
        `[draw, 2]`: the mean and the concentration of the share of the stages that a repair undoes.

    Examples
    --------
    >>> bi.simulate_fleet(1).parameters
    Parameters(draws=1, actions=3, classes=3, stages=20, features=4)
    """

    initial: np.ndarray  # (draws, classes, stages)
    moves: np.ndarray  # (draws, actions, classes, stages, max_jump + 2)
    means: np.ndarray  # (draws, sets, stages, features)
    covariances: np.ndarray  # (draws, sets, 1 or stages, features, features)
    effects: np.ndarray = field(default_factory=lambda: NO_ATTRIBUTES)
    repair: np.ndarray = field(default_factory=lambda: UNIFORM_REPAIR)

    def __post_init__(self) -> None:
        for name in ("effects", "repair"):  # one value may serve all the draws
            if (array := getattr(self, name)).ndim < len(_DIMS[name]):
                object.__setattr__(self, name, array[None].repeat(self.draws, axis=0))

    @property
    def arrays(self) -> tuple[np.ndarray, ...]:
        """All the attributes above, in their order."""
        return tuple(getattr(self, name) for name in _DIMS)

    def log_class_ratios(self, design: np.ndarray) -> np.ndarray:
        return log_class_ratios(design, self.effects, self.classes)

    def repair_matrix(self, draw: int = 0) -> np.ndarray:
        share, concentration = self.repair[draw]
        return np.exp(log_repair_matrix(share, concentration, self.stages))

    @classmethod
    def from_matrices(cls, transitions: ArrayLike, means: ArrayLike, covariance: ArrayLike) -> Parameters:
        """Build one draw with one wear class, whose units start in the first stage.

        Parameters
        ----------
        transitions : array_like
            `[action, from, to]`, upper triangular, with failure as the last state.
        means : array_like
            `[stage, feature]`, or `[action, stage, feature]`.
        covariance : array_like
            One matrix, or one for each mean.

        Returns
        -------
        Parameters

        Examples
        --------
        >>> bi.Parameters.from_matrices([[[0.9, 0.1, 0], [0, 0.8, 0.2], [0, 0, 1]]], [[0.0], [3.0]], [[1.0]])
        Parameters(draws=1, actions=1, classes=1, stages=2, features=1)
        """
        matrices = np.asarray(transitions, dtype=float)
        centres = np.array(means, dtype=float, ndmin=3)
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
        """The number of draws: 1 for a point estimate."""
        return self.moves.shape[0]

    @property
    def actions(self) -> int:
        """The number of actions."""
        return self.moves.shape[1]

    @property
    def classes(self) -> int:
        """The number of wear classes."""
        return self.moves.shape[2]

    @property
    def stages(self) -> int:
        """The number of working stages."""
        return self.moves.shape[3]

    @property
    def max_jump(self) -> int:
        """The most stages that one step can advance."""
        return self.moves.shape[4] - 2

    def transitions(self, draw: int = 0) -> np.ndarray:
        """Write out one draw's full transition matrices.

        Parameters
        ----------
        draw : int
            Which draw, from 0.

        Returns
        -------
        numpy.ndarray
            `[action, from, to]`, whose rows sum to 1. State `c * stages + k` is stage k of class c, and
            failure is the last.

        Examples
        --------
        >>> bi.simulate_fleet(1).parameters.transitions().shape
        (3, 61, 61)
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
        """Pick some of the draws.

        Parameters
        ----------
        draws : list of int
            Their places, from 0. One may come more than once.

        Returns
        -------
        Parameters

        Examples
        --------
        >>> bi.simulate_fleet(1).parameters.take([0, 0]).draws
        2
        """
        return Parameters(*(array[np.asarray(draws)] for array in self.arrays))

    def thinned(self, most: int) -> Parameters:
        """Keep fewer draws, evenly spaced.

        Parameters
        ----------
        most : int
            How many to keep at most.

        Returns
        -------
        Parameters

        Examples
        --------
        >>> bi.simulate_fleet(1).parameters.take([0] * 5).thinned(2).draws
        2
        """
        return self.take(evenly_spaced(self.draws, most))

    def to_dataset(self) -> xr.Dataset:
        import xarray as xr

        return xr.Dataset({name: (dims, getattr(self, name)) for name, dims in _DIMS.items()})

    @classmethod
    def from_dataset(cls, dataset: xr.Dataset) -> Parameters:
        return cls(**{name: dataset[name].to_numpy() for name in _DIMS if name in dataset})

    def __repr__(self) -> str:
        return (
            f"Parameters(draws={self.draws}, actions={self.actions}, classes={self.classes}, "
            f"stages={self.stages}, features={self.means.shape[-1]})"
        )
