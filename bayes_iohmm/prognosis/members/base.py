"""What a stack needs of each of its members."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, ClassVar, Protocol

import numpy as np

from bayes_iohmm.common.codec import Codec
from bayes_iohmm.model.lifetime import AgeOnly
from bayes_iohmm.model.remaining_life import RemainingLife
from bayes_iohmm.model.use import Use


class Curve(Protocol):
    """Gives one model's survival curve at any row."""

    def life(self, belief: np.ndarray | None, use: Use, age: int, **limits: Any) -> RemainingLife:
        """Give the life left after `age` rows. The limits are those of `FirstPassage.life`."""

    def chances(self, belief: np.ndarray | None, use: Use, age: int, horizons: np.ndarray) -> np.ndarray:
        """Give the chance of failing within each horizon. It is quicker than `life`, and nearly as exact."""

    def one_of(self, turn: int, turns: int) -> tuple[int, Curve]:
        """Give the place of one of so many evenly spread draws, and its own curve."""


class Member(ABC):
    """A member's weight is shared among its `chains`, which follow the readings, and its `lifetimes`."""

    saved_as: ClassVar[str]

    if TYPE_CHECKING:  # a subclass may make it a field

        @property
        def name(self) -> str: ...

    @property
    def chains(self) -> tuple[tuple[float, Any], ...]:
        """Each `Chain`, with its share of the member's weight. The first stands for the member."""
        return ()

    @property
    def lifetimes(self) -> tuple[tuple[float, AgeOnly], ...]:
        return ()

    @property
    @abstractmethod
    def point(self) -> Member:
        """The member at its point estimate."""

    @property
    @abstractmethod
    def description(self) -> str: ...

    @property
    def checkable(self) -> Member:
        """As much of the member as can forecast its training lives without their readings."""
        return self

    @abstractmethod
    def relearned(self, chain: Callable[[Any], Any], lifetime: Callable[[AgeOnly], AgeOnly]) -> Member:
        """Apply one of the two functions to the model that stands for the member."""

    @abstractmethod
    def standalone(self, as_fit: Callable[[Member], Any]) -> Any:
        """Give what a user sees of the member. `as_fit` makes a `Fit` of one that has a chain."""

    @classmethod
    @abstractmethod
    def codec(cls) -> Codec: ...
