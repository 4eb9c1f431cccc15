"""The sizes and the layout of a chain, which are fixed before it is fitted.

Many stages give realistic lifetimes, but the data cannot tell each stage's parameters apart. So parameters
are held at a few knots: a stage moves as the knot before it does, and its means lie on the line to the next.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, TypeAlias

import numpy as np

from bayes_iohmm.data.fleet import LifePrior
from bayes_iohmm.features.evidence import Growth
from bayes_iohmm.model.covariates import class_scores

IMPOSSIBLE_MOVE = -1e4  # a log probability whose exponential is exactly 0

_KNOTS = 8  # more make the posterior lumpy, and predict no better
_FEW_STAGES = 12  # up to which every stage is a knot

Wear: TypeAlias = dict[str, np.ndarray]  # the parameters of the moves, by the names of their PyMC variables


class Estimate(NamedTuple):
    """One value of a chain's parameters, as they are held at the knots."""

    wear: Wear
    means: np.ndarray  # (sets, knots, features)
    covariances: np.ndarray  # (sets, 1 or knots, features, features)


def spaced_knots(stages: int) -> np.ndarray:
    """Place the knots closest near failure, where things change fastest and matter most."""
    if stages <= _FEW_STAGES:
        return np.arange(stages)
    position = np.arange(_KNOTS)
    from_end = position + np.round((stages - _KNOTS) * (position / (_KNOTS - 1)) ** 2).astype(int)
    return np.unique(stages - 1 - from_end)


@dataclass(frozen=True)
class Structure:
    stages: int
    classes: int
    max_jump: int
    actions: int
    knot_stages: tuple[int, ...]
    direction: tuple[float, ...] = (1.0,)  # means rise along it; of unit length
    per_action: bool = False
    covariance: str = "tied"
    pooled: bool = True
    mid_life: bool = False
    typical_life: float = 100.0  # in steps
    health_spread: float = 1.0  # of the features along `direction`
    limit: Growth | None = None
    limit_reached: bool = False  # by lives enough to show the whole way there
    life_prior: LifePrior | None = None

    @property
    def prior_life(self) -> float:
        """The life on which the priors of the moves are centred, in steps."""
        return self.life_prior.median if self.life_prior else self.typical_life

    @property
    def features(self) -> int:
        return len(self.direction)

    @property
    def sets(self) -> int:
        return self.actions if self.per_action else 1

    @cached_property
    def knots(self) -> np.ndarray:
        return np.array(self.knot_stages)

    @cached_property
    def knot_of_stage(self) -> np.ndarray:
        return np.searchsorted(self.knots, np.arange(self.stages), side="right") - 1

    @cached_property
    def membership(self) -> np.ndarray:
        """A matrix of (knots, stages), with 1 where the stage belongs to the knot."""
        return np.eye(len(self.knots))[:, self.knot_of_stage]

    @cached_property
    def interpolation(self) -> np.ndarray:
        """The matrix of (stages, knots) that gives the stages' means from the knots'."""
        stages = np.arange(self.stages)
        return np.column_stack([np.interp(stages, self.knots, unit) for unit in np.eye(len(self.knots))])

    @cached_property
    def support(self) -> np.ndarray:
        """Which moves exist, as (knots, moves). Any knot can stay, and any can fail."""
        jumps = self.knots[:, None] + np.arange(self.max_jump + 1) < self.stages
        return np.column_stack([jumps, np.ones(len(self.knots), dtype=bool)])

    @cached_property
    def log_support(self) -> np.ndarray:
        """Added to log odds, this makes the moves that do not exist exactly impossible, and stays finite."""
        return np.where(self.support, 0.0, IMPOSSIBLE_MOVE)

    @cached_property
    def moving(self) -> np.ndarray:
        """1 for each move whose odds a speed multiplies, which is all but staying."""
        return 1.0 - np.eye(self.max_jump + 2)[0]

    @cached_property
    def class_scores(self) -> np.ndarray:
        return class_scores(self.classes)

    @cached_property
    def class_tilts(self) -> np.ndarray:
        """What each wear class adds to the moves' log odds for a spread of 1, as (classes, 1, moves)."""
        return self.class_scores[:, None, None] * self.moving

    @cached_property
    def initial(self) -> np.ndarray:
        """The chance of each class and stage at a first row. With `mid_life`, half of the units are new."""
        shares = np.exp(-0.5 * self.class_scores**2)
        stages = np.eye(self.stages)[0] + self.mid_life / self.stages
        return np.outer(shares / shares.sum(), stages / stages.sum())

    @cached_property
    def axes(self) -> np.ndarray:
        """An orthonormal basis of the features, in rows, that begins with the health direction."""
        basis, triangle = np.linalg.qr(np.column_stack([self.direction, np.eye(self.features)]))
        return basis.T * np.sign(triangle[0, 0])

    @property
    def parameter_count(self) -> int:
        """The number of free parameters under free steps, with pooled rows counted in full."""
        knots = len(self.knots)
        size = self.features
        entries = size if self.covariance == "diagonal" else size * (size + 1) // 2
        covariances = entries * (1 if self.covariance == "tied" else knots)
        moves = self.actions * int(self.support.sum() - knots)
        return moves + (self.classes > 1) + self.sets * (knots * size + covariances)
