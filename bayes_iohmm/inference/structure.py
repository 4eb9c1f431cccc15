"""What is fixed before fitting, and the compact parameters that GEM and NUTS both work on.

Many stages give realistic lifetimes, but the data cannot tell each stage's parameters apart. So parameters
are held at a few knots: a stage moves as the knot before it does, and its means lie on the line to the next.
With few stages, every stage is a knot.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from statistics import NormalDist
from typing import NamedTuple, TypeAlias

import numpy as np

from bayes_iohmm.features.growth import Growth
from bayes_iohmm.inference.laws import IMPOSSIBLE_MOVE, Pace, Skips
from bayes_iohmm.model.parameters import Parameters

_KNOTS = 8  # more make the posterior lumpy, and predict no better
_FEW_STAGES = 12

# By the names of the PyMC variables. Under a law, its coefficients. Otherwise `rows`, the probabilities
# `[action, knot, move]` for a unit of middling speed, and `wear_spread`, of the wear classes' log speeds.
Wear: TypeAlias = dict[str, np.ndarray]


class Estimate(NamedTuple):
    """One value of the compact parameters."""

    wear: Wear
    means: np.ndarray  # (sets, knots, features)
    covariances: np.ndarray  # (sets, 1 or knots, features, features)


@dataclass(frozen=True)
class Structure:
    stages: int
    classes: int
    max_jump: int
    actions: int
    direction: tuple[float, ...]  # means rise along it; of unit length
    per_action: bool = False
    covariance: str = "tied"
    pooled: bool = True
    mid_life: bool = False
    every_stage_a_knot: bool = False
    typical_life: float = 100.0  # in steps
    health_spread: float = 1.0  # of the features along `direction`
    form: str = "steps"
    limit: Growth | None = None
    limit_reached: bool = False  # by lives enough to show the whole way there
    readings_held: bool = False  # and the wear classes' spread: at GEM's estimate, in the posterior

    @cached_property
    def law(self) -> Pace | Skips | None:
        """None for free steps, where each knot has a Dirichlet row of its own."""
        if self.form == "steps":
            return None
        if self.form == "warning":
            return Skips(self.stages, self.max_jump)
        return Pace(self.stages, self.max_jump, self.class_scores, self.knots)

    @cached_property
    def origin_of_stage(self) -> np.ndarray:
        """Each stage's place among the distinct rows of moves."""
        origins = self.law.origins if self.law else self.knots
        return np.searchsorted(origins, np.arange(self.stages), side="right") - 1

    @property
    def features(self) -> int:
        return len(self.direction)

    @property
    def sets(self) -> int:
        return self.actions if self.per_action else 1

    @property
    def pools_actions(self) -> bool:
        """Whether the actions' rows are tilts of one common row."""
        return self.pooled and self.actions > 1

    @cached_property
    def knots(self) -> np.ndarray:
        """The knots' stages: closest near failure, where things change fastest and matter most."""
        last = self.stages - 1
        if self.stages <= _FEW_STAGES or self.every_stage_a_knot:
            return np.arange(self.stages)
        position = np.arange(_KNOTS)
        from_end = position + np.round((last - _KNOTS + 1) * (position / (_KNOTS - 1)) ** 2).astype(int)
        # A stage from which the longest jump would overshoot has fewer moves, so it cannot share a row.
        return np.unique(
            last - np.append(from_end, np.arange(min(self.max_jump, last) * (self.form == "steps")))
        )

    @cached_property
    def knot_of_stage(self) -> np.ndarray:
        return np.searchsorted(self.knots, np.arange(self.stages), side="right") - 1

    @cached_property
    def membership(self) -> np.ndarray:
        """`[knot, stage]`: 1 where the stage moves as the knot does."""
        return np.eye(len(self.knots))[:, self.knot_of_stage]

    @cached_property
    def interpolation(self) -> np.ndarray:
        """`[stage, knot]`: the stages' means from the knots'."""
        stages = np.arange(self.stages)
        return np.column_stack([np.interp(stages, self.knots, unit) for unit in np.eye(len(self.knots))])

    @cached_property
    def support(self) -> np.ndarray:
        """`[knot, move]`: which moves exist. Any knot can stay, and any can fail."""
        jumps = self.knots[:, None] + np.arange(self.max_jump + 1) < self.stages
        return np.column_stack([jumps, np.ones(len(self.knots), dtype=bool)])

    @cached_property
    def log_support(self) -> np.ndarray:
        """Added to log odds, it makes the moves that do not exist exactly impossible, and stays finite."""
        return np.where(self.support, 0.0, IMPOSSIBLE_MOVE)

    @cached_property
    def moving(self) -> np.ndarray:
        """`[move]`: 1 for the moves whose odds a speed multiplies, which is all but staying."""
        return 1.0 - np.eye(self.max_jump + 2)[0]

    @cached_property
    def class_scores(self) -> np.ndarray:
        """The classes' log speeds, in standard deviations. They are fixed, so classes cannot swap labels."""
        reach = NormalDist().inv_cdf(1 - 0.5 / self.classes**1.75)
        return np.linspace(-reach, reach, self.classes)

    @cached_property
    def initial(self) -> np.ndarray:
        """`[class, stage]`. Half of the units that may be first seen mid-life are taken to be new."""
        shares = np.exp(-0.5 * self.class_scores**2)
        stages = np.eye(self.stages)[0] + self.mid_life / self.stages
        return np.outer(shares / shares.sum(), stages / stages.sum())

    @cached_property
    def axes(self) -> np.ndarray:
        """An orthonormal basis of the features, in rows, that begins with the health direction."""
        basis, triangle = np.linalg.qr(np.column_stack([self.direction, np.eye(self.features)]))
        return basis.T * np.sign(triangle[0, 0])

    def expand(self, estimate: Estimate) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """One draw of the arrays of `Parameters`."""
        if self.law:
            moves = np.exp(self.law.log_moves(estimate.wear))
        else:
            tilts = estimate.wear.get("wear_spread", 0.0) * self.class_scores[:, None, None] * self.moving
            odds = estimate.wear["rows"][:, None] * np.exp(tilts)
            moves = odds / odds.sum(axis=-1, keepdims=True)
        covariances = estimate.covariances
        if self.covariance != "tied":
            covariances = covariances[:, self.knot_of_stage]
        return (
            self.initial,
            moves[:, :, self.origin_of_stage],
            self.interpolation @ estimate.means,
            covariances,
        )

    def parameters(self, estimates: list[Estimate]) -> Parameters:
        return Parameters(*(np.array(arrays) for arrays in zip(*map(self.expand, estimates), strict=True)))

    @property
    def parameter_count(self) -> int:
        """Free parameters of free steps, counting pooled rows in full."""
        knots, size = len(self.knots), self.features
        entries = size if self.covariance == "diagonal" else size * (size + 1) // 2
        covariances = entries * (1 if self.covariance == "tied" else knots)
        moves = self.actions * int(self.support.sum() - knots)
        return moves + (self.classes > 1) + self.sets * (knots * size + covariances)
