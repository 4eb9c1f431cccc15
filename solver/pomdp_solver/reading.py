"""Reading Cassandra's `.pomdp` format."""

from __future__ import annotations

import codecs
import os
import re
from collections.abc import Iterator
from dataclasses import dataclass
from math import prod
from pathlib import Path
from typing import Any

import numpy as np

from pomdp_solver.model import LARGEST_NUMBER, POMDP, POMDPError, sums_to_one

Index = tuple[int | slice, ...]
RewardEntry = tuple[Index, np.ndarray]

NUMBER = re.compile(r"[-+]?(?:[0-9]+(?:\.[0-9]*)?|\.[0-9]+)(?:[eE][-+]?[0-9]+)?")
COUNT = re.compile(r"[0-9]{1,100}")
_LINE = re.compile(r"([^\r\n#]*)[^\r\n]*(?:\r\n|\r|\n|$)")
_LOOSE_SIGN = re.compile(r"(?<![^\s:*])([-+])\s+(?=[0-9.])")

MOST_ENTRIES = 100_000_000  # in the transition table, and in the observation table
MOST_ITEMS = 100_000  # states, actions or observations

AXES = ("states", "actions", "observations")
HEADINGS = ("discount", "values", *AXES)
SECTIONS = (*HEADINGS, "start", "T", "O", "R")
KEYWORDS = (*SECTIONS, "uniform", "identity", "reset", "include", "exclude", "reward", "cost")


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
    >>> head = "discount: 0.9 states: good worn actions: run observations: 1"
    >>> _ = Path("small.pomdp").write_text(f"{head} T: run identity O: run uniform")
    >>> ps.read_pomdp("small.pomdp").state_names
    ('good', 'worn')
    """
    tokens = Tokens(Path(path))
    head = _read_preamble(tokens)
    states, actions, observations = (head[name] for name in AXES)
    start = _read_start(tokens, states) if tokens.accept("start") else np.full(states.size, 1 / states.size)
    tables = {"T": _Table("T", (actions, states, states)), "O": _Table("O", (actions, states, observations))}
    entries: list[RewardEntry] = []
    while word := tokens.take():
        if word in tables:
            tables[word].read_entry(tokens, start)
        elif word == "R":
            entries.append(_read_reward(tokens, (actions, states, states, observations)))
        else:
            raise tokens.error(_misplaced(word))
    transitions, likelihoods = (table.finish(tokens) for table in tables.values())
    rewards = head["values"] * _mean_rewards(entries, transitions, likelihoods)
    names = (tuple(head[name].names) or None for name in AXES)
    return POMDP(transitions, likelihoods, rewards, head["discount"], start, *names)


def _misplaced(word: str) -> str:
    if NUMBER.fullmatch(word):
        return (
            f"the number {_shown(word)} is one too many for the entry before it. Check that entry's length."
        )
    if word in (*HEADINGS, "start"):
        return f"'{word}' is out of place. Give the headings once, then 'start', then the T, O and R entries."
    return f"{_shown(word)} starts no entry. Start it with 'T:', 'O:' or 'R:', or with # if it is a comment."


def _read_index(tokens: Tokens, letter: str, axes: tuple[Axis, ...]) -> Index:
    tokens.colon(letter)
    index = [axes[0].index(tokens.take(), tokens)]
    while len(index) < len(axes) and tokens.accept(":"):
        index.append(axes[len(index)].index(tokens.take(), tokens))
    return tuple(index)


class _Table:
    """T or O: rows of probabilities, in which a later entry overrides an earlier one."""

    def __init__(self, letter: str, axes: tuple[Axis, Axis, Axis]) -> None:
        self._letter = letter
        self._axes = axes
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
            numbers, lines = tokens.numbers(prod(shape), f"this {self._letter} entry", probabilities=True)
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


def _read_reward(tokens: Tokens, axes: tuple[Axis, ...]) -> RewardEntry:
    index = _read_index(tokens, "R", axes)
    if len(index) < 2:
        raise tokens.error(
            "this R entry names no state. Write 'R: action : state : next : observation value'."
        )
    shape = [axis.size for axis in axes[len(index) :]]
    return index, tokens.numbers(prod(shape), "this R entry", probabilities=False)[0].reshape(shape)


def _mean_rewards(
    entries: list[RewardEntry], transitions: np.ndarray, observations: np.ndarray
) -> np.ndarray:
    """The mean reward of each action and state in turn, since R(s, a, s', o) may not fit in memory."""
    by_pair: dict[tuple[int | None, ...], list[int]] = {}
    for position, (index, _) in enumerate(entries):
        pair = tuple(at if isinstance(at, int) else None for at in index[:2])
        by_pair.setdefault(pair, []).append(position)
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
    """The mean reward over the observations, for each next state."""
    outcomes = np.zeros(observations.shape)
    for index, values in entries:
        outcomes[index[2:]] = values
    return (outcomes * observations).sum(axis=1)


class Tokens:
    """A stream of words with one word of lookahead. At the end of the file, `next` is empty."""

    def __init__(self, path: Path) -> None:
        try:
            content = path.read_bytes()
        except OSError as error:
            raise POMDPError(f"Cannot read {path}: {error.strerror}. Check the path.") from error
        self._path = path
        self._words = _words(_decode(content))
        self.line = 1  # of the word taken last
        self.next, self._next_line = next(self._words, ("", 1))

    def take(self) -> str:
        word = self.next
        self.line = self._next_line
        self.next, self._next_line = next(self._words, ("", self.line))
        return word

    def accept(self, word: str) -> bool:
        return self.next == word and bool(self.take())

    def colon(self, after: str) -> None:
        if not self.accept(":"):
            raise self.error(f"'{after}' is followed by {_shown(self.next)}. Put a colon after it.")

    def numbers(self, count: int, what: str, *, probabilities: bool) -> tuple[np.ndarray, np.ndarray]:
        """The next `count` numbers, and the line of each."""
        values = np.empty(count)
        lines = np.empty(count, dtype=np.int64)
        for index in range(count):
            if not NUMBER.fullmatch(self.next):
                raise self.error(
                    f"{what} needs {count} number{'s' * (count > 1)}, but after {index} comes "
                    f"{_shown(self.next)}. Complete or correct it.",
                    self.line if self.next[:1].isupper() else self._next_line,
                )
            values[index] = self.number(self.take(), probability=probabilities)
            lines[index] = self.line
        return values, lines

    def number(self, word: str, *, probability: bool) -> float:
        value = float(word)
        if probability and not 0 <= value <= 1 + 1e-5:
            raise self.error(f"{_shown(word)} is no probability. Give a number from 0 to 1.")
        if abs(value) > LARGEST_NUMBER:
            raise self.error(f"{_shown(word)} is too large. Give rewards in a larger unit.")
        return value

    def error(self, message: str, line: int | None = None) -> POMDPError:
        return POMDPError(f"{self._path}, line {line or self.line}: {message}")


def _shown(word: str) -> str:
    if not word:
        return "the end of the file"
    return repr(word if len(word) <= 30 else word[:30] + "...")


def _decode(content: bytes) -> str:
    if content.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return content.decode("utf-32", errors="replace")
    if content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return content.decode("utf-16", errors="replace")
    if content[:2].count(0) == 1:  # UTF-16 with no mark: every file starts with an ASCII character
        return content.decode("utf-16-le" if content[0] else "utf-16-be", errors="replace")
    try:
        return content.decode("utf-8-sig")
    except UnicodeDecodeError:
        return content.removeprefix(codecs.BOM_UTF8).decode("latin-1")


def _words(text: str) -> Iterator[tuple[str, int]]:
    for number, line in enumerate(_LINE.finditer(text), start=1):
        words = _LOOSE_SIGN.sub(r"\1", line[1])
        for word in words.replace(":", " : ").replace("*", " * ").split():
            yield word, number


@dataclass(frozen=True)
class Axis:
    """The states, the actions or the observations."""

    heading: str
    size: int
    names: dict[str, int]

    def index(self, word: str, tokens: Tokens) -> int | slice:
        if word == "*":
            return slice(None)
        if word in self.names:
            return self.names[word]
        if COUNT.fullmatch(word) and int(word) < self.size:
            return int(word)
        raise tokens.error(
            f"{_shown(word)} is not one of the {self.heading}. "
            f"Give {'a declared name, ' * bool(self.names)}a number from 0 to {self.size - 1}, or *."
        )

    def label(self, index: int) -> str:
        return list(self.names)[index] if self.names else str(index)


def _read_preamble(tokens: Tokens) -> dict[str, Any]:
    """The value of each heading: the discount, the rewards' sign as `values`, and an `Axis` for the rest."""
    head: dict[str, Any] = {}
    while tokens.next in HEADINGS:
        heading = tokens.take()
        if heading in head:
            raise tokens.error(f"'{heading}' is given twice. Remove one.")
        tokens.colon(heading)
        if heading == "discount":
            head[heading] = _discount(tokens)
        elif heading == "values":
            head[heading] = _sign(tokens)
        else:
            head[heading] = _axis(tokens, heading)
            _check_size(tokens, *(head[name].size if name in head else 1 for name in AXES))
    for heading in ("discount", *AXES):
        if heading not in head:
            found = _shown(tokens.take())
            raise tokens.error(f"found {found} before any '{heading}:' line. Add that line at the top.")
    return {"values": 1.0} | head


def _read_start(tokens: Tokens, states: Axis) -> np.ndarray:
    """Read what follows the word `start`."""
    if tokens.next in ("include", "exclude"):
        return _listed_start(tokens, states)
    tokens.colon("start")
    if tokens.accept("uniform"):
        return np.full(states.size, 1 / states.size)
    start = np.zeros(states.size)
    first = tokens.take()
    alone = not NUMBER.fullmatch(tokens.next)
    if not NUMBER.fullmatch(first) or (alone and COUNT.fullmatch(first) and (states.size, first) != (1, "1")):
        start[states.index(first, tokens)] = 1
        while _is_item(tokens.next) and not NUMBER.fullmatch(first):
            start[states.index(tokens.take(), tokens)] = 1
        return start / start.sum()
    start[0] = tokens.number(first, probability=True)
    start[1:] = tokens.numbers(states.size - 1, "the rest of 'start'", probabilities=True)[0]
    if not sums_to_one(start):
        raise tokens.error(f"'start' sums to {start.sum():.7g}. Give probabilities that sum to 1.")
    return start


def _listed_start(tokens: Tokens, states: Axis) -> np.ndarray:
    form = tokens.take()
    tokens.colon(form)
    listed = np.zeros(states.size, dtype=bool)
    while _is_item(tokens.next):
        listed[states.index(tokens.take(), tokens)] = True
    chosen = listed if form == "include" else ~listed
    if not chosen.any():
        raise tokens.error(f"'start {form}' leaves no state to start in. Correct its list.")
    return chosen / chosen.sum()


def _is_item(word: str) -> bool:
    return word not in ("", *SECTIONS)


def _discount(tokens: Tokens) -> float:
    discount = float(tokens.numbers(1, "'discount'", probabilities=False)[0][0])
    if not 0 <= discount < 1:
        raise tokens.error(f"the discount is {discount:g}. Give a number from 0 up to, but not including, 1.")
    return discount


def _sign(tokens: Tokens) -> float:
    word = tokens.take()
    if word not in ("reward", "cost"):
        raise tokens.error(f"'values' is followed by {_shown(word)}. Give 'reward' or 'cost'.")
    return 1.0 if word == "reward" else -1.0


def _axis(tokens: Tokens, heading: str) -> Axis:
    names: dict[str, int] = {}
    if tokens.next.isascii() and tokens.next.isdigit():
        size = int(min(float(tokens.take()), MOST_ITEMS + 1))
    else:
        while _is_item(tokens.next) and len(names) <= MOST_ITEMS:
            name = tokens.take()
            if tokens.next == ":":
                raise tokens.error(f"{_shown(name)} is no heading. Use one of {', '.join(SECTIONS)}.")
            if not name.isprintable():
                raise tokens.error(
                    f"the name {_shown(name)} holds a character that does not print. Remove it."
                )
            if name in names or name in (*KEYWORDS, "*", ":") or NUMBER.fullmatch(name):
                raise tokens.error(
                    f"{_shown(name)} cannot name one of the {heading}. Give a count, or different names "
                    "that are neither numbers nor keywords."
                )
            names[name] = len(names)
        size = len(names)
    if size == 0:
        raise tokens.error(f"there are no {heading}. Give their count or their names.")
    return Axis(heading, size, names)


def _check_size(tokens: Tokens, states: int, actions: int, observations: int) -> None:
    entries = actions * states * max(states, observations)
    if max(states, actions, observations) > MOST_ITEMS or entries > MOST_ENTRIES:
        raise tokens.error(
            f"the problem is too large. The limits are {MOST_ITEMS:,} states, actions or observations, and "
            f"{MOST_ENTRIES:,} for actions x states x states and for actions x states x observations. "
            "Use a coarser model."
        )
