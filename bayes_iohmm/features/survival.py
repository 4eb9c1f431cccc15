"""How long lives last, when some are censored and some were first seen part-way. Lengths are in rows."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np
from scipy.special import log_ndtr, ndtri_exp

from bayes_iohmm.data.fleet import LifePrior

# The priors on the centre and the spread of log lives:
DATASHEET_LOG_SCALE = np.log(2)  # of both, about a datasheet's figures
_CENTRE_SCALE = 2.0  # about the longest life seen
_USUAL_SPREAD = 0.4
_SPREAD_LOG_SCALE = 1.5

_ROUNDING = 1 / 12  # the variance that counting a life in whole rows adds


class Lives(Protocol):
    @property
    def offsets(self) -> np.ndarray: ...
    @property
    def failed(self) -> np.ndarray: ...
    @property
    def entry(self) -> np.ndarray: ...
    @property
    def multiplicity(self) -> np.ndarray: ...
    @property
    def life_prior(self) -> LifePrior | None: ...


class LogNormal(NamedTuple):
    centre: float  # of the log of a life's rows
    spread: float
    log_speeds: np.ndarray  # (actions,), of mean 0: how fast each action uses up a life


@dataclass(frozen=True, eq=False)
class Lifetimes:
    lengths: np.ndarray  # (lives,): the rows that each is known to have lasted, those unseen included
    failed: np.ndarray  # (lives,)
    entry: np.ndarray  # (lives,): the rows before each was first seen
    multiplicity: np.ndarray | float = 1.0  # (lives,): how many times each counts
    prior: LifePrior | None = None

    @classmethod
    def of(cls, lives: Lives) -> Lifetimes:
        """Take the lengths of a fleet or of its evidence."""
        lengths = np.diff(lives.offsets) + lives.entry
        return cls(lengths, lives.failed, lives.entry, lives.multiplicity, lives.life_prior)

    @cached_property
    def kaplan_meier(self) -> np.ndarray:
        """The chance of lasting more than 0, 1, ... rows, up to the longest life."""
        size = self.lengths.max() + 1
        counts = np.broadcast_to(self.multiplicity, self.lengths.shape)
        ended = np.bincount(self.lengths, counts, size)
        joined = np.bincount(self.entry + 1, counts, size)
        at_risk = joined.cumsum() - ended.cumsum() + ended
        # Where few are yet seen, one early failure must not end the whole curve.
        at_risk = at_risk + (np.arange(size) <= self.entry.max())
        failures = np.bincount(self.lengths, self.failed * counts, size)
        return np.cumprod(np.maximum(1 - failures / np.maximum(at_risk, 1), 0.0))

    @property
    def restricted_mean(self) -> float:
        """The mean life, counted no further than the longest seen."""
        return float(self.kaplan_meier[:-1].sum())

    @cached_property
    def typical(self) -> float:
        """The median life."""
        return float(self._age_at(np.log([0.5]))[0])

    @cached_property
    def expected(self) -> np.ndarray:
        """Each life's length or, if it is censored, the median length of those that got as far."""
        halved = np.log(np.maximum(self.kaplan_meier[self.lengths], 1e-300) / 2)
        return np.where(self.failed, self.lengths, np.maximum(self._age_at(halved), self.lengths))

    def _age_at(self, log_survival: np.ndarray) -> np.ndarray:
        """The age at this survival: by Kaplan-Meier, and beyond its end by a log-normal hazard."""
        curve = np.log(np.maximum(self.kaplan_meier, 1e-300))
        ages = np.searchsorted(-curve, -log_survival - 1e-9).astype(float)
        if (beyond := ages == len(curve)).any():
            centre, spread, _ = self.log_normal()
            rest = log_survival[beyond] - curve[-1] + log_ndtr((centre - np.log(len(curve) - 0.5)) / spread)
            ages[beyond] = np.exp(centre - spread * ndtri_exp(rest))
        return ages

    def log_density(self, centre: np.ndarray, log_spread: np.ndarray, log_speed: np.ndarray) -> np.ndarray:
        """The log-normal's log posterior. The arguments broadcast against a last axis of lives."""
        centre = centre - log_speed
        spread = np.sqrt(np.exp(2 * log_spread) + _ROUNDING / np.median(self.lengths) ** 2)
        ends = (np.log(self.lengths + 0.5 * ~self.failed) - centre) / spread
        terms = np.where(self.failed, -0.5 * ends**2 - np.log(spread), log_ndtr(-ends))
        if self.entry.any():  # left truncation
            terms = terms - (self.entry > 0) * log_ndtr((centre - np.log(self.entry + 0.5)) / spread)
        median, usual_spread = self.prior or (self.lengths.max(), _USUAL_SPREAD)
        scales = (DATASHEET_LOG_SCALE,) * 2 if self.prior else (_CENTRE_SCALE, _SPREAD_LOG_SCALE)
        penalty = ((centre + log_speed - np.log(median)) / scales[0]) ** 2
        penalty = penalty + ((log_spread - np.log(usual_spread)) / scales[1]) ** 2
        return (terms * self.multiplicity).sum(axis=-1) - 0.5 * penalty[..., 0]

    def log_normal(self, shares: np.ndarray | None = None, offsets: np.ndarray | float = 0.0) -> LogNormal:
        """The posterior mode.

        `shares` is `[life, action]`: the share of each life spent at each action. `offsets` are known log
        speeds of the lives.
        """
        from scipy.optimize import minimize

        mixes = np.ones((len(self.lengths), 1)) if shares is None else shares
        speed_count = mixes.shape[1] if mixes.shape[1] > 1 else 0

        def speeds(point: np.ndarray) -> np.ndarray:
            return point[2:] - point[2:].mean() if speed_count else np.zeros(1)

        def loss(point: np.ndarray) -> float:
            density = self.log_density(point[:1], point[1:2], offsets + np.log(mixes @ np.exp(speeds(point))))
            return float(0.5 * point[2:] @ point[2:] - density) / len(mixes)

        logs = np.log(self.lengths)
        start = np.append([logs.mean(), np.log(logs.std() + 0.01)], np.zeros(speed_count))
        bounds = [(-2, 25), (-8, 1.5), *[(-5, 5)] * speed_count]
        best = minimize(loss, start, method="L-BFGS-B", bounds=bounds).x
        return LogNormal(float(best[0]), float(np.exp(best[1])), speeds(best))


def true_ages(lives: Lives) -> np.ndarray:
    """The rows before each row in its life, those unseen included."""
    return np.arange(lives.offsets[-1]) - np.repeat(lives.offsets[:-1] - lives.entry, np.diff(lives.offsets))


def life_fractions(lives: Lives, lengths: np.ndarray | None = None) -> np.ndarray:
    """How far each row is through its life, of the given or the expected length. For fitting only."""
    lengths = Lifetimes.of(lives).expected if lengths is None else lengths
    return (true_ages(lives) + 0.5) / np.repeat(lengths, np.diff(lives.offsets))
