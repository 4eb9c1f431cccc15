"""Reading Cassandra's `.pomdp` format."""

from __future__ import annotations

import os
from pathlib import Path

import numpy as np

from pomdp_solver.formats.preamble import HEADINGS, Axis, Preamble, read_preamble, read_start
from pomdp_solver.formats.tokens import NUMBER, Tokens, shown
from pomdp_solver.model import LARGEST_NUMBER, POMDP, sums_to_one

Index = tuple[int | slice, ...]
RewardEntry = tuple[Index, np.ndarray]


def read_pomdp(path: str | os.PathLike[str]) -> POMDP:
    """Read a problem in Cassandra's `.pomdp` format.

    Parameters
    ----------
    path : path
        The file to read.

    Returns
    -------
    POMDP
        Costs become negative rewards, and R(s, a, s', o) becomes its mean over s' and o.

    Examples
    --------
    >>> tiger = ps.read_pomdp("tiger.pomdp")
    """
    tokens = Tokens(Path(path))
    head = read_preamble(tokens)
    start = (
        read_start(tokens, head.states)
        if tokens.accept("start")
        else np.full(head.states.size, 1 / head.states.size)
    )
    transitions = _Table("T", (head.actions, head.states, head.states))
    observations = _Table("O", (head.actions, head.states, head.observations))
    rewards: list[RewardEntry] = []
    while word := tokens.take():
        if word == "T":
            transitions.read_entry(tokens, start)
        elif word == "O":
            observations.read_entry(tokens, start)
        elif word == "R":
            rewards.append(_read_reward(tokens, head))
        else:
            raise tokens.error(_misplaced(word))
    steps, signals = transitions.finish(tokens), observations.finish(tokens)
    names = (tuple(axis.names) or None for axis in (head.states, head.actions, head.observations))
    return POMDP(
        steps, signals, head.sign * _mean_rewards(rewards, steps, signals), head.discount, start, *names
    )


def _misplaced(word: str) -> str:
    if NUMBER.fullmatch(word):
        return f"the number {shown(word)} is one too many for the entry before it. Check that entry's length."
    if word in (*HEADINGS, "start"):
        return f"'{word}' is out of place. Give the headings once, then 'start', then the T, O and R entries."
    return f"{shown(word)} starts no entry. Start it with 'T:', 'O:' or 'R:', or with # if it is a comment."


def _read_index(tokens: Tokens, letter: str, axes: tuple[Axis, ...]) -> Index:
    tokens.colon(letter)
    index = [axes[0].index(tokens.take(), tokens)]
    while len(index) < len(axes) and tokens.accept(":"):
        index.append(axes[len(index)].index(tokens.take(), tokens))
    return tuple(index)


class _Table:
    """T or O: rows of probabilities, in which a later entry overrides an earlier one."""

    def __init__(self, letter: str, axes: tuple[Axis, Axis, Axis]) -> None:
        self._letter, self._axes = letter, axes
        self._values = np.zeros([axis.size for axis in axes])
        self._lines = np.zeros(self._values.shape[:2], dtype=np.int64)  # where each row was last set

    def read_entry(self, tokens: Tokens, start: np.ndarray) -> None:
        index = _read_index(tokens, self._letter, self._axes)
        shape = self._values.shape[len(index) :]
        values: np.ndarray | float
        lines: np.ndarray | int = tokens.line
        if shape and tokens.accept("uniform"):
            values = 1 / shape[-1]
        elif len(shape) == 2 and shape[0] == shape[1] and tokens.accept("identity"):
            values = np.eye(shape[0])
        elif shape and self._letter == "T" and tokens.accept("reset"):
            values = start
        else:
            numbers, lines = tokens.numbers(
                int(np.prod(shape)), f"this {self._letter} entry", probabilities=True
            )
            values = numbers.reshape(shape)
            lines = lines[:: shape[1]] if len(shape) == 2 else lines[0]
        self._values[index] = values
        self._lines[index[:2]] = lines

    def finish(self, tokens: Tokens) -> np.ndarray:
        for action, state in np.argwhere(~sums_to_one(self._values))[:1]:
            row = f"'{self._letter}: {self._axes[0].label(action)} : {self._axes[1].label(state)}'"
            if not self._lines[action, state]:
                raise tokens.error(f"the file ends without the row {row}. Add it.")
            total = self._values[action, state].sum()
            raise tokens.error(
                f"the row {row} sums to {total:.7g}. Make it sum to 1.", self._lines[action, state]
            )
        self._values /= self._values.sum(axis=-1, keepdims=True)
        return self._values


def _read_reward(tokens: Tokens, head: Preamble) -> RewardEntry:
    axes = (head.actions, head.states, head.states, head.observations)
    index = _read_index(tokens, "R", axes)
    if len(index) < 2:
        raise tokens.error(
            "this R entry names no state. Write 'R: action : state : next : observation value'."
        )
    shape = [axis.size for axis in axes[len(index) :]]
    return index, tokens.numbers(int(np.prod(shape)), "this R entry", probabilities=False)[0].reshape(shape)


def _mean_rewards(
    entries: list[RewardEntry], transitions: np.ndarray, observations: np.ndarray
) -> np.ndarray:
    """Give the mean reward of each action and state in turn, since R(s, a, s', o) may not fit in memory."""
    by_pair: dict[tuple[int | None, ...], list[int]] = {}
    for position, (index, _) in enumerate(entries):
        by_pair.setdefault(tuple(at if isinstance(at, int) else None for at in index[:2]), []).append(
            position
        )
    means = np.zeros(transitions.shape[:2])
    for action in range(len(means)):
        shared: dict[tuple[int, ...], np.ndarray] = {}  # states under the same wildcards share the work
        for state in range(transitions.shape[1]):
            keys = ((action, state), (action, None), (None, state), (None, None))
            positions = tuple(sorted(at for key in keys for at in by_pair.get(key, ())))
            if not positions:
                continue
            index, values = entries[positions[-1]]
            if index[2:] == (slice(None), slice(None)):
                means[action, state] = values
                continue
            if positions not in shared:
                shared[positions] = _on_arrival([entries[at] for at in positions], observations[action])
            means[action, state] = transitions[action, state] @ shared[positions]
    return means.clip(-LARGEST_NUMBER, LARGEST_NUMBER)  # a mean can pass its terms by rounding


def _on_arrival(entries: list[RewardEntry], observations: np.ndarray) -> np.ndarray:
    """Give the mean reward over the observations, for each next state."""
    outcomes = np.zeros(observations.shape)
    for index, values in entries:
        outcomes[index[2:]] = values
    return (outcomes * observations).sum(axis=1)
