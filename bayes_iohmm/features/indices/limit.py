"""The health index of a fleet that fails at a limit: the reading on which that is set, or plain to see."""

from dataclasses import replace
from typing import Self

import numpy as np
import pandas as pd

from bayes_iohmm.common.errors import InputError
from bayes_iohmm.data.fleet import Fleet
from bayes_iohmm.data.schema import Limit, Schema
from bayes_iohmm.features.evidence import Evidence
from bayes_iohmm.features.indices.base import Folds, IndexOptions, Learner
from bayes_iohmm.features.indices.linear import LinearIndex
from bayes_iohmm.features.indices.projection import Projection
from bayes_iohmm.features.survival import life_fractions

_FARTHEST = 3  # spreads from the readings to the limit, which would look absurdly distant while all are young
# For failures to show a limit:
_FEWEST_FAILURES = 4  # among fewer, some sensor would end alike by chance
_TREND = 0.5  # the least correlation with age. An alarm before each failure is no limit.
_SCATTER = 0.1  # of the way from new to the limit: how far from it three failures in four may end
_BEYOND = 0.05  # the share of rows that may lie past it


def limit_of(fleet: Fleet) -> Limit | None:
    """The limit that the user set, or else the reading at which the failures most plainly all end."""
    if fleet.schema.fails_at or fleet.failed.sum() < _FEWEST_FAILURES:
        return fleet.schema.fails_at
    lives = pd.DataFrame(fleet.readings).groupby(fleet.life_of_row)
    ends = lives.last()[fleet.failed]
    step = lives.diff().groupby(fleet.life_of_row).last()[fleet.failed].median()
    level = ends.median() + step / 2  # a life's last row comes before it fails
    way = level - lives.first().median()
    scatter = ((ends - level).abs().quantile(0.75) - step.abs() / 2) / way.abs()
    beyond = ((fleet.readings - level.to_numpy()) * np.sign(way.to_numpy()) > 0).mean(axis=0)
    ended = fleet.failed[fleet.life_of_row]
    fractions = life_fractions(fleet, fleet.lengths + fleet.entry)
    with np.errstate(all="ignore"):  # a steady sensor has no correlation
        trend = pd.DataFrame(fleet.readings[ended]).corrwith(pd.Series(fractions[ended]))
    fitting = scatter[(trend * np.sign(way) > _TREND) & (scatter < _SCATTER) & (beyond < _BEYOND)]
    if fitting.empty:
        return None
    sensor = int(fitting.idxmin())
    return Limit(fleet.schema.sensors[sensor], bool(way[sensor] > 0), float(level[sensor]))


class LimitIndex(LinearIndex):
    saved_as = "limit"

    @classmethod
    def learner(cls, folds: Folds, options: IndexOptions) -> Learner:
        schema = replace(folds.fleet.schema, fails_at=limit_of(folds.sample))
        fleet, sample = (replace(lives, schema=schema) for lives in (folds.fleet, folds.sample))
        return super().learner(folds._replace(fleet=fleet, sample=sample), options)

    @classmethod
    def learn(cls, fleet: Fleet, options: IndexOptions) -> Self:
        if (limit := limit_of(fleet)) is None:
            raise InputError(
                "The limit form needs a limit, and none shows. Give one with --fails-at, or drop the form."
            )
        sensor = fleet.schema.sensors.index(limit.sensor)
        plain = cls.of_each_sensor(fleet, np.array([sensor]), normalise=False)
        projection = Projection.of_one_sensor(limit.rising)
        scale = max(plain.scaling.scales[0], abs(limit.value - plain.scaling.centres[0, 0]) / _FARTHEST)
        scaling = replace(plain.scaling, scales=np.array([scale]))
        level = scaling.apply(np.array([[limit.value]]), np.zeros(1, dtype=int)) @ projection.weights
        return replace(plain, scaling=scaling, projection=projection, limit=level.item())

    @classmethod
    def outline(cls, fleet: Fleet) -> Evidence:
        """Evidence in which a life's way to the limit shows how long it will be, before it has ended."""
        return cls.learn(fleet, IndexOptions())(fleet)

    def limit_in(self, schema: Schema) -> Limit:
        assert self.projection and self.limit is not None
        sign = self.projection.weights.item()
        value = self.scaling.centres[0, 0] + sign * self.limit * self.scaling.scales[0]
        return Limit(schema.sensors[self.sensors.item()], sign > 0, float(f"{value:.4g}"))

    @property
    def description(self) -> str:
        return "the reading that has the limit"
