"""The head of a `.pomdp` file: discount, values, states, actions, observations and start."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pomdp_solver.formats.tokens import COUNT, NUMBER, Tokens, shown
from pomdp_solver.model import sums_to_one

MOST_ENTRIES = 100_000_000  # in the transition table, and in the observation table
MOST_ITEMS = 100_000  # states, actions or observations

AXES = ("states", "actions", "observations")
HEADINGS = ("discount", "values", *AXES)
SECTIONS = (*HEADINGS, "start", "T", "O", "R")
KEYWORDS = (*SECTIONS, "uniform", "identity", "reset", "include", "exclude", "reward", "cost")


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
            f"{shown(word)} is not one of the {self.heading}. "
            f"Give {'a declared name, ' * bool(self.names)}a number from 0 to {self.size - 1}, or *."
        )

    def label(self, index: int) -> str:
        return list(self.names)[index] if self.names else str(index)


@dataclass(frozen=True)
class Preamble:
    discount: float
    sign: float  # -1 if the file holds costs
    states: Axis
    actions: Axis
    observations: Axis


def read_preamble(tokens: Tokens) -> Preamble:
    axes: dict[str, Axis] = {}
    seen: set[str] = set()
    discount, sign = 0.0, 1.0
    while tokens.next in HEADINGS:
        heading = tokens.take()
        if heading in seen:
            raise tokens.error(f"'{heading}' is given twice. Remove one.")
        seen.add(heading)
        tokens.colon(heading)
        if heading == "discount":
            discount = _discount(tokens)
        elif heading == "values":
            sign = _sign(tokens)
        else:
            axes[heading] = _axis(tokens, heading)
            _check_size(tokens, *(axes[name].size if name in axes else 1 for name in AXES))
    for heading in ("discount", *AXES):
        if heading not in seen:
            found = shown(tokens.take())
            raise tokens.error(f"found {found} before any '{heading}:' line. Add that line at the top.")
    return Preamble(discount, sign, **axes)


def read_start(tokens: Tokens, states: Axis) -> np.ndarray:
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
        raise tokens.error(f"'values' is followed by {shown(word)}. Give 'reward' or 'cost'.")
    return 1.0 if word == "reward" else -1.0


def _axis(tokens: Tokens, heading: str) -> Axis:
    names: dict[str, int] = {}
    if tokens.next.isascii() and tokens.next.isdigit():
        size = int(min(float(tokens.take()), MOST_ITEMS + 1))
    else:
        while _is_item(tokens.next) and len(names) <= MOST_ITEMS:
            name = tokens.take()
            if tokens.next == ":":
                raise tokens.error(f"{shown(name)} is no heading. Use one of {', '.join(SECTIONS)}.")
            if not name.isprintable():
                raise tokens.error(
                    f"the name {shown(name)} holds a character that does not print. Remove it."
                )
            if name in names or name in (*KEYWORDS, "*", ":") or NUMBER.fullmatch(name):
                raise tokens.error(
                    f"{shown(name)} cannot name one of the {heading}. Give a count, or different names "
                    "that are neither numbers nor keywords."
                )
            names[name] = len(names)
        size = len(names)
    if size == 0:
        raise tokens.error(f"there are no {heading}. Give their count or their names.")
    return Axis(heading, size, names)


def _check_size(tokens: Tokens, states: int, actions: int, observations: int) -> None:
    if (
        max(states, actions, observations) > MOST_ITEMS
        or actions * states * max(states, observations) > MOST_ENTRIES
    ):
        raise tokens.error(
            f"the problem is too large. The limits are {MOST_ITEMS:,} states, actions or observations, and "
            f"{MOST_ENTRIES:,} for actions x states x states and for actions x states x observations. "
            "Use a coarser model."
        )
