"""The answer: alpha vectors, the action of each, and the graph that links them."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from pomdp_solver.model import POMDP, POMDPError, finite_array


@dataclass(frozen=True, eq=False, repr=False)
class Policy:
    """At a belief, take the action of the alpha vector that is highest there.

    Parameters
    ----------
    alphas : array_like
        `[vector, state]`: the value of following each vector's plan from each state.
    actions : array_like
        `[vector]`: the first action of each plan.
    successors : array_like, optional
        `[vector, observation]`: the vector to follow next. With it the policy is also a finite-state
        controller, whose nodes are the vectors. `solve` gives it, and `evaluate` needs it.

    Examples
    --------
    >>> ps.Policy(alphas=[[1, 0], [0, 1]], actions=[2, 1]).action([[0.9, 0.1], [0.2, 0.8]])
    array([2, 1])
    """

    alphas: np.ndarray
    actions: np.ndarray
    successors: np.ndarray | None = None

    def __post_init__(self) -> None:
        alphas = finite_array("alphas", self.alphas)
        if alphas.ndim != 2 or not alphas.size:
            raise POMDPError(f"alphas has shape {alphas.shape}. Give [vector, state], neither empty.")
        object.__setattr__(self, "alphas", alphas)
        object.__setattr__(self, "actions", _indices("actions", self.actions, 1, len(alphas)))
        if self.successors is not None:
            successors = _indices("successors", self.successors, 2, len(alphas))
            if (successors >= len(alphas)).any():
                raise POMDPError(f"successors names vector {successors.max()}. Use 0 to {len(alphas) - 1}.")
            object.__setattr__(self, "successors", successors)

    def action(self, beliefs: ArrayLike) -> np.ndarray:
        """Choose the action of the highest vector at each belief.

        Parameters
        ----------
        beliefs : array_like
            `[..., state]`: one belief, or any array of them.

        Returns
        -------
        numpy.ndarray
            `[...]`: the number of the action, from 0.

        Examples
        --------
        >>> ps.Policy(alphas=[[1, 0], [0, 1]], actions=[2, 1]).action([[0.9, 0.1]])
        array([2])
        """
        return self.actions[self._values(beliefs).argmax(axis=-1)]

    def value(self, beliefs: ArrayLike) -> np.ndarray:
        """The value function at each belief b: the maximum of alpha . b over the vectors.

        Parameters
        ----------
        beliefs : array_like
            `[..., state]`: one belief, or any array of them.

        Returns
        -------
        numpy.ndarray
            `[...]`: for a policy from `solve`, a lower bound on the optimal value there.

        Examples
        --------
        >>> ps.Policy(alphas=[[1, 0], [0, 1]], actions=[2, 1]).value([[0.9, 0.1]])
        array([0.9])
        """
        return self._values(beliefs).max(axis=-1)

    def check_fits(self, pomdp: POMDP) -> None:
        """Refuse a model with other states, actions or observations than the policy's."""
        if self.alphas.shape[1] != pomdp.n_states:
            mismatch = f"has {self.alphas.shape[1]} states"
        elif self.actions.max() >= pomdp.n_actions:
            mismatch = f"takes action {self.actions.max()}"
        elif self.successors is not None and self.successors.shape[1] != pomdp.n_observations:
            mismatch = f"has {self.successors.shape[1]} observations"
        else:
            return
        raise POMDPError(f"The policy {mismatch}, and the model is a {pomdp}. Give a model of its shape.")

    def __len__(self) -> int:
        return len(self.alphas)

    def __repr__(self) -> str:
        return f"Policy({len(self)} vectors, {self.alphas.shape[1]} states)"

    def _values(self, beliefs: ArrayLike) -> np.ndarray:
        beliefs = finite_array("beliefs", beliefs)
        if beliefs.shape[-1:] != self.alphas.shape[1:]:
            raise POMDPError(f"beliefs has shape {beliefs.shape}. Give [..., {self.alphas.shape[1]}].")
        return beliefs @ self.alphas.T


def _indices(name: str, values: ArrayLike, axes: int, vectors: int) -> np.ndarray:
    array = finite_array(name, values)
    if array.ndim != axes or len(array) != vectors:
        raise POMDPError(f"{name} has shape {array.shape}. Give {axes} axes, the first of length {vectors}.")
    if ((array < 0) | (array > 2**31) | (array != np.floor(array))).any():
        raise POMDPError(f"{name} holds a number that is no index. Give whole numbers from 0.")
    return array.astype(np.int64)
