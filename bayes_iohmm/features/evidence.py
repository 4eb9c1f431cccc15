"""A fleet as a model sees it."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from bayes_iohmm.data.attributes import attribute_columns, design_matrix
from bayes_iohmm.data.fleet import Fleet, LifePrior, rows_of
from bayes_iohmm.features.survival import Lifetimes, true_ages

_BENDS = np.arange(-8, 25) / 4  # the grid on which `Growth.bend` is chosen
_BEND_ERROR = 0.8  # of a straight line's squared error: what a bend must get below
_LEAST_SHARE = 0.01  # of its life, that a unit on its way to a limit is taken to have used
_GOLDEN = (5**0.5 - 1) / 2

_BY_ROW = "actions", "features", "weights", "repairs", "direct"
_BY_LIFE = "failed", "unseen", "stands_for", "attributes"


class Growth(NamedTuple):
    """A reading whose rate grows by the factor exp(bend) on its way from `new` to `limit`."""

    new: float
    limit: float
    bend: float = 0.0

    def share_of_life(self, readings: np.ndarray) -> np.ndarray:
        way = np.clip((readings - self.new) / (self.limit - self.new), -0.1, 1.0)
        return np.expm1(-self.bend * way) / np.expm1(-self.bend) if self.bend else way

    def reading(self, shares: np.ndarray) -> np.ndarray:
        way = -np.log1p(np.minimum(shares, 1.0) * np.expm1(-self.bend)) / self.bend if self.bend else shares
        return self.new + way * (self.limit - self.new)

    @classmethod
    def learn(cls, readings: np.ndarray, lives: np.ndarray, ages: np.ndarray, limit: float) -> Growth:
        """Find the bend under which each life's share grows most steadily, in the rows that were read."""
        young = ages <= max(np.quantile(ages, 0.02), ages.min())
        straight = cls(min(float(np.median(readings[young])), limit - 0.1), limit)

        def error(growth: Growth) -> float:
            # Each life's speed is the least-squares slope of its share on its age.
            shares = growth.share_of_life(readings)
            speeds = np.bincount(lives, ages * shares) / (np.bincount(lives, ages**2.0) + 1e-9)
            return float(np.sum((growth.reading(speeds[lives] * ages) - readings) ** 2))

        best = min((straight._replace(bend=bend) for bend in _BENDS.tolist()), key=error)
        return best if error(best) < _BEND_ERROR * error(straight) else straight


@dataclass(frozen=True, eq=False)
class Evidence:
    offsets: np.ndarray  # (lives + 1,)
    failed: np.ndarray  # (lives,)
    actions: np.ndarray  # (rows,)
    features: np.ndarray  # (rows, features), NaN where missing
    weights: np.ndarray  # (rows,): how many independent readings each row is worth, from 0 to 1
    outlier_share: float = 0.0
    unseen: np.ndarray | None = None  # (lives,): see `entry`
    limit: float | None = None  # the value of the one feature at which a life fails, if that is known
    stands_for: np.ndarray | None = None  # (lives,): see `multiplicity`
    repairs: np.ndarray | None = None  # (rows,): see `repaired`
    attributes: np.ndarray | None = None  # (lives, columns), NaN where unknown
    attribute_of_column: np.ndarray | None = None  # (columns,)
    life_prior: LifePrior | None = None
    direct: np.ndarray | None = None  # (rows, horizons): the direct member's log odds, in a stack

    @classmethod
    def of(cls, fleet: Fleet, features: np.ndarray, weights: np.ndarray) -> Evidence:
        """The fleet's lives, with these features in place of its readings."""
        columns = attribute_columns(fleet.schema.attributes)
        return cls(
            fleet.offsets,
            fleet.failed,
            fleet.actions,
            features,
            weights,
            unseen=fleet.unseen,
            stands_for=fleet.stands_for,
            repairs=None if fleet.repaired_at is None else fleet.repaired,
            attributes=fleet.encoded_attributes if len(columns) else None,
            attribute_of_column=columns if len(columns) else None,
            life_prior=fleet.life_prior,
        )

    @property
    def repaired(self) -> np.ndarray:
        """Whether a repair follows each row."""
        return np.zeros(len(self.actions), dtype=bool) if self.repairs is None else self.repairs

    @cached_property
    def design(self) -> np.ndarray:
        return design_matrix(np.empty((len(self.failed), 0)) if self.attributes is None else self.attributes)

    @property
    def entry(self) -> np.ndarray:
        """The steps that each life ran before its first row."""
        return np.zeros(len(self.failed), dtype=np.int64) if self.unseen is None else self.unseen

    @property
    def multiplicity(self) -> np.ndarray:
        """How many times each life counts. See `Fleet.multiplicity`."""
        return np.ones(len(self.failed)) if self.stands_for is None else self.stands_for

    @property
    def row_multiplicity(self) -> np.ndarray:
        return np.repeat(self.multiplicity, np.diff(self.offsets))

    def take(self, lives: np.ndarray) -> Evidence:
        offsets, rows = rows_of(self.offsets[lives], np.diff(self.offsets)[lives])
        places = dict.fromkeys(_BY_ROW, rows) | dict.fromkeys(_BY_LIFE, lives)
        taken = {name: array[places[name]] for name in places if (array := getattr(self, name)) is not None}
        return replace(self, offsets=offsets, **taken)

    @cached_property
    def lifetimes(self) -> Lifetimes:
        """Under a limit, a censored life counts as lasting until its growth so far would take it there."""
        seen = Lifetimes.of(self)
        if self.growth is None:
            return seen
        highest = np.fmax.reduceat(self.features[:, 0], self.offsets[:-1])
        share = np.clip(self.growth.share_of_life(highest), _LEAST_SHARE, 1.0)
        guessed = ~self.failed & ~np.isnan(share) & (seen.lengths > 2)
        lengths = np.where(guessed, np.rint(seen.lengths / np.nan_to_num(share, nan=1.0)), seen.lengths)
        return replace(seen, lengths=lengths.astype(np.int64), failed=self.failed | guessed)

    @cached_property
    def growth(self) -> Growth | None:
        if self.limit is None:
            return None
        readings = self.features[:, 0]
        known = ~np.isnan(readings)
        lives = np.repeat(np.arange(len(self.failed)), np.diff(self.offsets))
        return Growth.learn(readings[known], lives[known], true_ages(self)[known], self.limit)

    def action_shares(self, actions: int) -> np.ndarray:
        """The share of each life's rows at each action, as (lives, actions)."""
        lengths = np.diff(self.offsets)
        cells = np.repeat(np.arange(len(lengths)), lengths) * actions + self.actions
        return np.bincount(cells, minlength=len(lengths) * actions).reshape(-1, actions) / lengths[:, None]

    def from_new(self, mix: np.ndarray | None) -> tuple[Evidence, np.ndarray]:
        """Add blank rows for the steps before each life was seen, and give where the seen rows now are."""
        if not self.entry.any():
            return self, np.arange(len(self.actions))
        offsets = self.offsets + np.append(0, self.entry.cumsum())
        seen = rows_of(offsets[:-1] + self.entry, np.diff(self.offsets))[1]
        actions = np.repeat(self.actions[self.offsets[:-1]], np.diff(offsets))
        if mix is not None:
            ages = np.arange(offsets[-1]) - np.repeat(offsets[:-1], np.diff(offsets))
            # A low-discrepancy sequence keeps to the mix over any stretch, and needs no seed.
            actions = np.minimum(np.searchsorted(mix.cumsum(), ages * _GOLDEN % 1, "right"), len(mix) - 1)
        actions[seen] = self.actions
        features = np.full((offsets[-1], self.features.shape[1]), np.nan)
        features[seen] = self.features
        weights = np.bincount(seen, self.weights, offsets[-1])
        repairs = None if self.repairs is None else np.isin(np.arange(offsets[-1]), seen[self.repairs])
        whole = replace(self, offsets=offsets, actions=actions, features=features, weights=weights)
        return replace(whole, repairs=repairs, unseen=None, direct=None), seen


def switching_mix(offsets: np.ndarray, actions: np.ndarray) -> np.ndarray | None:
    """The mix of actions before a life was seen. None if units never switch: each then had its first."""
    changes = np.delete(np.diff(actions), offsets[1:-1] - 1)
    return np.bincount(actions) / len(actions) if changes.any() else None
