"""What can be said without sensors: a log-normal lifetime, given survival to the unit's age."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
from scipy.special import log_ndtr, logsumexp, softmax

from bayes_iohmm.features.evidence import Evidence
from bayes_iohmm.features.survival import Lifetimes, Lives, true_ages
from bayes_iohmm.model.remaining_life import RemainingLife

_TAIL = 3e-5  # down to which a survival curve is given, unless the caller says
_LONGEST = 20_000  # steps in such a curve
_TABLED = 2**18  # ages up to which survival is kept, for the many forecasts that need it
_AGES = np.unique(np.geomspace(1, 1e9, 5000).round()) - 1  # 0.4% apart, where that is over a row
_GRID = 41  # points along each axis of the posterior
_DRAWS = 32  # that are taken from it
_WIDEST = 2.0  # spread. Beyond it, a mean would be all tail.
_WELL_KNOWN = 500  # failures, with which the posterior is as good as its mode


@dataclass(frozen=True)
class AgeOnly:
    """Equally likely log-normals of a life's rows."""

    centres: tuple[float, ...]
    spreads: tuple[float, ...]
    effects: tuple[float, ...] = ()  # of each term of a life's design, on its log speed
    kept: float = 1.0  # the share of its virtual age that a unit keeps in a repair (Kijima's type II)

    @classmethod
    def fit(
        cls,
        lives: Lives,
        effects: tuple[float, ...] = (),
        kept: float = 1.0,
        speeds: np.ndarray | None = None,
    ) -> AgeOnly:
        """Evenly spread draws of the posterior given these effects. Censored lives count.

        With the `speeds` of the actions, it is an accelerated failure time model, of a life at speed 1.
        """
        lifetimes = Lifetimes.of(lives)
        offsets = np.zeros(len(lives.failed))
        if isinstance(lives, Evidence):
            offsets = lives.design @ effects if effects else offsets
            if speeds is not None:
                offsets = offsets + np.log(lives.action_shares(len(speeds)) @ speeds)
            if lives.repaired.any():
                lifetimes, owners = _between_repairs(lives, kept)
                offsets = offsets[owners]
        centre, spread, _ = lifetimes.log_normal(offsets=offsets)
        failures = lives.failed @ lives.multiplicity
        if failures >= _WELL_KNOWN or len(lives.failed) > 20 * _WELL_KNOWN:
            return cls((centre,), (min(spread, _WIDEST),), effects, kept)
        grid = np.linspace(-5, 5, _GRID) / np.sqrt(failures + 1)
        log_spreads = np.log(spread) + grid * (1 if failures else 0.5)
        # Where few have failed, the centre is as uncertain as its prior, however alike the lives are.
        widths = np.hypot(
            np.exp(log_spreads) * (2 - failures / lives.multiplicity.sum()), 1 / (failures + 1) ** 2
        )
        centres = centre + np.outer(widths, grid)
        densities = [
            lifetimes.log_density(row[:, None], level[None], offsets) + np.log(width)
            for row, level, width in zip(centres, log_spreads, widths, strict=True)
        ]
        cells = np.searchsorted(softmax(densities).cumsum(), (np.arange(_DRAWS) + 0.5) / _DRAWS)
        spreads = np.minimum(np.exp(log_spreads[cells // _GRID]), _WIDEST)
        return cls(tuple(centres.ravel()[cells].tolist()), tuple(spreads.tolist()), effects, kept)

    def clock(self, rows: Any, design: np.ndarray | None, repairs: Sequence[int]) -> tuple[Any, float]:
        """The virtual age and the speed of a unit with so many rows, whose repairs came at these."""
        speed = 1.0 if design is None or not self.effects else math.exp(design @ self.effects)
        return virtual_ages(rows, repairs, self.kept), speed

    def log_survival(self, rows: np.ndarray) -> np.ndarray:
        """The log of the chance of lasting more than this many rows. Lives are rounded to whole rows."""
        scores = (np.array(self.centres) - np.log(rows + 0.5)[..., None]) / self.spreads
        return logsumexp(log_ndtr(scores), axis=-1) - np.log(len(self.centres))

    def life(
        self, rows: int, *, at_least: int = 0, down_to: float = _TAIL, at_most: int = _LONGEST
    ) -> RemainingLife:
        """The life left in a unit that has this many rows.

        The other arguments are those of `FirstPassage.life`.
        """
        steps = max(at_least, 32)
        while (survival := self._curve(rows, steps))[-1] > down_to and steps < at_most:
            steps = min(2 * steps, at_most)
        # The rest of the mean is the integral of the survival function beyond the curve.
        centres = np.array(self.centres)
        spreads = np.array(self.spreads)
        end = rows + steps
        scores = (centres - np.log(end)) / spreads
        so_far = self._tabled(rows - 1, rows)[0]
        beyond = np.exp(centres + spreads**2 / 2 + log_ndtr(scores + spreads) - so_far)
        beyond -= end * np.exp(log_ndtr(scores) - so_far)
        return RemainingLife(survival, float(survival.sum() + max(beyond.mean(), 0.0)))

    def chances(self, rows: Any, speed: Any, horizons: np.ndarray) -> np.ndarray:
        """The chance that a unit with this `clock` fails within each horizon, by interpolation."""
        ends, starts = ((ages + 0.5) * speed - 0.5 for ages in (rows + horizons, rows - 1))
        return -np.expm1(np.interp(ends, _AGES, self._at_ages) - np.interp(starts, _AGES, self._at_ages))

    def chances_in(
        self, lives: Evidence, horizons: np.ndarray, loads: np.ndarray | float = 1.0
    ) -> np.ndarray:
        """`chances` at each row, where `loads` has the mean speed of the actions so far."""
        speeds = np.exp(lives.design @ self.effects) if self.effects else np.ones(len(lives.failed))
        speeds = speeds.repeat(np.diff(lives.offsets)) * loads
        return self.chances(_virtual_ages_of(lives, self.kept)[:, None], speeds[:, None], horizons)

    @cached_property
    def _at_ages(self) -> np.ndarray:
        return self.log_survival(_AGES)

    def _curve(self, rows: int, steps: int) -> np.ndarray:
        logs = self._tabled(rows - 1, rows + steps)
        return np.exp(logs[1:] - logs[0])

    def _tabled(self, start: int, stop: int) -> np.ndarray:
        if stop > _TABLED:
            return self.log_survival(np.arange(start, stop))
        return _table(self, 1 << int(stop).bit_length())[start:stop]


@lru_cache(maxsize=64)
def _table(model: AgeOnly, ages: int) -> np.ndarray:
    return model.log_survival(np.arange(ages))


def virtual_ages(rows: Any, repairs: Sequence[int], kept: float) -> Any:
    """The age in rows, less what the repairs up to then have undone."""
    ages = rows
    undone = 0.0
    for repair in repairs:
        gain = (repair - 1 - undone) * (1 - kept)
        ages = ages - gain * (rows >= repair)
        undone += gain
    return ages


def _virtual_ages_of(lives: Evidence, kept: float) -> np.ndarray:
    ages = true_ages(lives) + 1.0
    for life in np.unique(lives.offsets.searchsorted(np.flatnonzero(lives.repaired), side="right") - 1):
        own = slice(*lives.offsets[life : life + 2])
        ages[own] = virtual_ages(ages[own], ages[own][lives.repaired[own]], kept)
    return ages


def _between_repairs(lives: Evidence, kept: float) -> tuple[Lifetimes, np.ndarray]:
    """Each spell as a life that is first seen at its virtual age, and the life that it belongs to."""
    firsts = np.union1d(lives.offsets[:-1], np.flatnonzero(lives.repaired[:-1]) + 1)
    rows = np.diff(firsts, append=lives.offsets[-1])
    owners = lives.offsets.searchsorted(firsts, "right") - 1
    entry = np.where(
        np.isin(firsts, lives.offsets), lives.entry[owners], _virtual_ages_of(lives, kept)[firsts - 1]
    )
    entry = np.rint(entry).astype(np.int64)
    failed = lives.failed[owners] & np.isin(firsts + rows, lives.offsets)
    return Lifetimes(entry + rows, failed, entry, lives.multiplicity[owners], lives.life_prior), owners
