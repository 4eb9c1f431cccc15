"""The problem: a discounted POMDP with finitely many states, actions and observations."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from numbers import Integral, Real

import numpy as np
from numpy.typing import ArrayLike

LARGEST_NUMBER = 1e100


class POMDPError(ValueError):
    """A bad model, policy, file or setting. The message says where, and the remedy.

    Examples
    --------
    >>> try:
    ...     ps.read_pomdp("missing.pomdp")
    ... except ps.POMDPError as error:
    ...     print("missing.pomdp" in str(error))
    True
    """


def check_amounts(**settings: float | None) -> None:
    for name, value in settings.items():
        if value is not None and not (isinstance(value, Real) and value >= 0):
            raise POMDPError(f"{name} is {value!r}. Give a number, 0 or more.")


def check_counts(least: int, **settings: int | None) -> None:
    for name, value in settings.items():
        if value is not None and not (isinstance(value, Integral) and value >= least):
            raise POMDPError(f"{name} is {value!r}. Give a whole number, {least} or more.")


def sums_to_one(rows: np.ndarray) -> np.ndarray:
    """Whether each row sums to 1, give or take the rounding of its entries to six decimals."""
    return np.abs(rows.sum(axis=-1) - 1) <= 1e-5 + 5e-7 * rows.shape[-1]


def finite_array(name: str, values: ArrayLike) -> np.ndarray:
    try:
        array = np.array(values, dtype=np.float64, order="C")
    except (TypeError, ValueError) as error:
        raise POMDPError(f"{name} is not an array of numbers. Give a rectangular numeric array.") from error
    if not (np.abs(array) <= LARGEST_NUMBER).all():
        raise POMDPError(f"{name} holds NaN or a number beyond {LARGEST_NUMBER:g}. Give finite numbers.")
    return array


@dataclass(frozen=True, eq=False, repr=False)
class POMDP:
    """A partially observable Markov decision process, whose discounted rewards are to be maximised.

    The arrays are copied and checked, and their rows are scaled to sum to exactly 1.

    Parameters
    ----------
    transitions : array_like
        `[action, from, to]`: the probability of each next state.
    observations : array_like
        `[action, to, observation]`: the probability of each observation in the state that was reached.
    rewards : array_like
        `[action, state]`: what taking the action earns. A cost is negative.
    discount : float
        What a reward one step ahead is worth now: from 0 up to, but not including, 1.
    start : array_like
        `[state]`: the belief at which values are reported.
    state_names, action_names, observation_names : sequence of str, optional
        They are written to files, and do not affect a solve.

    Examples
    --------
    >>> even = np.full((2, 2), 0.5)
    >>> tiger = ps.POMDP(
    ...     transitions=[np.eye(2), even, even],
    ...     observations=[[[0.85, 0.15], [0.15, 0.85]], even, even],
    ...     rewards=[[-1, -1], [-100, 10], [10, -100]],
    ...     discount=0.95,
    ...     start=[0.5, 0.5],
    ... )
    >>> tiger
    POMDP(2 states, 3 actions, 2 observations, discount 0.95)
    """

    transitions: np.ndarray
    observations: np.ndarray
    rewards: np.ndarray
    discount: float
    start: np.ndarray
    state_names: Sequence[str] | None = None
    action_names: Sequence[str] | None = None
    observation_names: Sequence[str] | None = None

    def __post_init__(self) -> None:
        self._convert(("transitions", "observations", "rewards", "start"), finite_array)
        self._check_shapes()
        self._convert(("transitions", "observations", "start"), _distributions)
        self._convert(("state_names", "action_names", "observation_names"), self._names)
        if not (isinstance(self.discount, Real) and 0 <= self.discount < 1):
            raise POMDPError(
                f"discount is {self.discount!r}. Give a number from 0 up to, but not including, 1."
            )
        object.__setattr__(self, "discount", float(self.discount))

    @property
    def n_states(self) -> int:
        """The number of states."""
        return self.observations.shape[1]

    @property
    def n_actions(self) -> int:
        """The number of actions."""
        return self.observations.shape[0]

    @property
    def n_observations(self) -> int:
        """The number of observations."""
        return self.observations.shape[2]

    def update(self, belief: ArrayLike, action: int, observation: int) -> np.ndarray:
        """Update a belief by Bayes' rule: equation 6 of Xu et al. (arXiv:2512.06682).

        Parameters
        ----------
        belief : array_like
            `[state]`: the probability of each state before the step.
        action, observation : int
            What was done, and what was then seen. Both count from 0.

        Returns
        -------
        numpy.ndarray
            `[state]`: the belief after the step.

        Examples
        --------
        >>> listen = ps.POMDP([np.eye(2)], [[[0.85, 0.15], [0.15, 0.85]]], [[0, 0]], 0.95, [0.5, 0.5])
        >>> listen.update([0.5, 0.5], action=0, observation=0)
        array([0.85, 0.15])
        """
        belief = finite_array("belief", belief)
        if belief.shape != self.start.shape:
            raise POMDPError(f"belief has shape {belief.shape}. Give {self.n_states} probabilities.")
        for name, index, count in (
            ("action", action, self.n_actions),
            ("observation", observation, self.n_observations),
        ):
            if index not in range(count):
                raise POMDPError(f"{name} is {index!r}. Give a number from 0 to {count - 1}.")
        joint = belief @ self.transitions[action] * self.observations[action, :, observation]
        if not joint.sum() > 0:
            raise POMDPError(
                f"Observation {observation} cannot follow action {action} from this belief. "
                "Check the history, or give the observation some probability in the model."
            )
        return joint / joint.sum()

    def __repr__(self) -> str:
        return (
            f"POMDP({self.n_states} states, {self.n_actions} actions, {self.n_observations} observations, "
            f"discount {self.discount})"
        )

    def _convert(self, fields: Sequence[str], convert: Callable[..., object]) -> None:
        for field in fields:
            object.__setattr__(self, field, convert(field, getattr(self, field)))

    def _check_shapes(self) -> None:
        if self.observations.ndim != 3 or not self.observations.size:
            raise POMDPError(
                f"observations has shape {self.observations.shape}. Give [action, to, observation]."
            )
        actions, states = self.n_actions, self.n_states
        for field, axes, shape in (
            ("transitions", "[action, from, to]", (actions, states, states)),
            ("rewards", "[action, state]", (actions, states)),
            ("start", "[state]", (states,)),
        ):
            if getattr(self, field).shape != shape:
                raise POMDPError(
                    f"{field} has shape {getattr(self, field).shape}, and observations has {actions} actions "
                    f"and {states} states. Give {axes}, of shape {shape}."
                )

    def _names(self, field: str, names: Sequence[str] | None) -> tuple[str, ...] | None:
        if names is None:
            return None
        count = getattr(self, f"n_{field.removesuffix('_names')}s")
        labels = tuple(map(str, names))
        if len(labels) != count or len(set(labels)) != count:
            raise POMDPError(f"{field} must hold {count} different names. Correct it, or leave it out.")
        return labels


def _distributions(name: str, rows: np.ndarray) -> np.ndarray:
    bad = ~sums_to_one(rows) | (rows.min(axis=-1) < 0)
    if bad.any():
        index = tuple(np.argwhere(bad)[0].tolist())
        raise POMDPError(
            f"{name}{list(index) or ''} sums to {rows[index].sum():.7g}, and its least entry is "
            f"{rows[index].min():.7g}. Give probabilities that sum to 1."
        )
    rows /= rows.sum(axis=-1, keepdims=True)
    return rows
