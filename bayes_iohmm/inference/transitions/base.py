"""What every law of moves owns: its size, its priors, GEM's start and M-step, and its PyMC variables."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar, NamedTuple, Protocol

import numpy as np

from bayes_iohmm.features.evidence import Evidence
from bayes_iohmm.features.survival import life_fractions
from bayes_iohmm.inference.priors import DATASHEET, Priors
from bayes_iohmm.inference.settings import Settings
from bayes_iohmm.inference.structure import Structure, Wear, spaced_knots

EARLIER = 0.6  # a knot's prior hazard, as a share of the next one's: hazard seldom starts at a cliff
RAREST = 0.02  # of a Dirichlet count: under a smaller one, a draw of the probability can underflow
SPREAD_LOG_SCALE = 0.75  # of the log-normal priors on spreads, which are then known within a factor of four
ROW_DIMS = ("action", "knot", "move")


class Search(NamedTuple):
    """How hard GEM looks for the mode. A rough fit is one that only has to compare settings."""

    restarts: int
    rough_iterations: int
    rough_tolerance: float  # of the objective, for each row


class Sizing(NamedTuple):
    """What a law may go by in choosing its size."""

    most_stages: int
    outline: Evidence  # shows how long lives last
    actions: int
    row_worth: Callable[[], float]  # in independent readings. It takes a fit to find out.


class Variables(Protocol):
    """Declares variables in a PyMC model, so that a law need not import PyMC."""

    xp: Any  # `pytensor.tensor`, which stands in for NumPy
    transforms: Any  # the module `posterior.transforms`

    def free(
        self, name: str, family: str, *parameters: Any, start: Any, dims: Any = (), transform: Any = None
    ) -> Any: ...
    def derived(self, name: str, value: Any, dims: Any = None) -> Any: ...
    def learned_spread(self, name: str, median: float) -> Any: ...


@dataclass(frozen=True, eq=False)
class Transitions(ABC):
    """Moves and their counts have the axes (action, class, origin, move). GEM holds `wear` as one vector."""

    saved_as: ClassVar[str]
    search: ClassVar[Search]
    kinds: ClassVar[tuple[str, ...]] = ()  # the entries of its Dirichlet rows, unless they are the moves

    structure: Structure
    priors: Priors

    @classmethod
    def sized(cls, settings: Settings, sizing: Sizing) -> Settings:
        """Fill in `states`, `max_jump` and `weight`, where the user gave none."""
        return settings.filled(states=sizing.most_stages, max_jump=1, weight=sizing.row_worth())

    @classmethod
    def knots(cls, stages: int, max_jump: int) -> np.ndarray:
        return spaced_knots(stages)

    @property
    def prior_names(self) -> set[str]:
        """The fields of `Priors` that act on this law."""
        names = {"early_failures", "row_concentration", *DATASHEET}
        if self.structure.actions > 1:
            names.add("action_speed")
        if self.structure.classes > 1 and not (self.priors.mean_life and self.priors.b10):
            names.add("wear_spread")
        return names

    @property
    def wear_spread(self) -> float:
        """The median of its prior."""
        return self.structure.life_prior.spread if self.structure.life_prior else self.priors.wear_spread

    @cached_property
    def origins(self) -> np.ndarray:
        """The first stage of each run of stages that move alike."""
        return self.structure.knots

    @cached_property
    def origin_of_stage(self) -> np.ndarray:
        return np.searchsorted(self.origins, np.arange(self.structure.stages), side="right") - 1

    def first_stages(self, evidence: Evidence, warp: float) -> np.ndarray:
        """Guess each row's stage from its fraction of life. A `warp` above 1 gives early stages more rows."""
        stages = self.structure.stages
        fractions = life_fractions(evidence, evidence.lifetimes.expected)
        return np.minimum(fractions**warp * stages, stages - 1).astype(int)

    def rows(self, wear: Wear) -> np.ndarray:
        """The transition rows of a unit that wears at a middling speed, with the axes `ROW_DIMS`."""
        return wear["rows"]

    @abstractmethod
    def moves(self, wear: Wear) -> np.ndarray:
        """The chance of each move."""

    @abstractmethod
    def start(self, evidence: Evidence, stages: np.ndarray) -> np.ndarray:
        """GEM's first vector, for lives that go through these stages."""

    @abstractmethod
    def vector_at(self, wear: Wear, counts: np.ndarray) -> np.ndarray:
        """The vector at which GEM ended, from its estimate and the expected counts there."""

    @abstractmethod
    def wear(self, vector: np.ndarray) -> Wear: ...

    @abstractmethod
    def log_prior(self, vector: np.ndarray) -> float: ...

    @abstractmethod
    def improve(self, vector: np.ndarray, counts: np.ndarray) -> np.ndarray:
        """Take the M-step: give a vector that is no worse for these expected counts."""

    @abstractmethod
    def declare(self, model: Variables, start: Wear, counts: np.ndarray) -> Any:
        """Add the PyMC variables, and give the log moves. The counts are by stage, at GEM's `start`."""


def early_failures(priors: Priors, knots: int) -> np.ndarray:
    """The prior count of failing at each of so many knots."""
    return np.maximum(priors.early_failures * EARLIER ** np.arange(knots)[::-1], RAREST)
