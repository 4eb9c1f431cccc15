"""Whether a unit fails within a horizon: the truth, as far as censoring shows it, and quick forecasts."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from bayes_iohmm.data.fleet import Fleet
from bayes_iohmm.features.evidence import Evidence
from bayes_iohmm.features.survival import Lifetimes
from bayes_iohmm.inference.iohmm import PointFit
from bayes_iohmm.model.kernels.filtering import draws_last
from bayes_iohmm.model.kernels.likelihood import filtered_means
from bayes_iohmm.model.kernels.passage import tabulated

FLOOR = 1e-3  # added to both sides of a ratio, so that two nearly perfect scores count as equal


class Outcomes(NamedTuple):
    """Failure labels and censoring weights, each of shape (rows, horizons)."""

    fails: np.ndarray
    weights: np.ndarray  # 0 if the outcome is unknown, and more for those that stand in (Graf et al., 1999)

    @classmethod
    def of(
        cls, left: np.ndarray, failed: np.ndarray, horizons: np.ndarray, counts: np.ndarray | float = 1.0
    ) -> Outcomes:
        """Take each row's steps to the end of its history, whether that is a failure, and its count."""
        followed = Lifetimes(left + 1, ~failed, 0 * left, counts).kaplan_meier  # for at least so many steps
        fails = failed[:, None] & (left[:, None] <= horizons)
        known = (fails | (left[:, None] > horizons - 1)) * np.reshape(counts, (-1, 1))
        return cls(fails, known / np.maximum(followed[np.minimum(left[:, None], horizons)], 1e-12))

    def brier(self, chances: np.ndarray) -> np.ndarray:
        """The Brier score at each horizon, or NaN where no outcome is known."""
        totals = self.weights.sum(axis=0)
        return ((chances - self.fails) ** 2 * self.weights).sum(axis=0) / np.where(totals > 0, totals, np.nan)


def steps_left(fleet: Fleet) -> np.ndarray:
    """The steps from each row to the last of its life's history."""
    return np.repeat(fleet.lengths, fleet.lengths) - 1 - fleet.ages


def next_ends(fleet: Fleet) -> tuple[np.ndarray, np.ndarray]:
    """The steps from each row to its life's end or next repair, and whether that is a failure.

    A forecast is of a unit that is not repaired again, so a repair censors.
    """
    rows = np.arange(len(fleet.actions))
    lasts = fleet.offsets[1:][fleet.life_of_row] - 1
    repairs = np.append(np.flatnonzero(fleet.repaired), len(rows))
    ends = np.minimum(lasts, repairs[repairs.searchsorted(rows, side="right")])
    return ends - rows, fleet.failed[fleet.life_of_row] & (ends == lasts)


def horizons_of(fleet: Fleet, shares: tuple[float, ...]) -> np.ndarray:
    """The steps in these shares of the mean time from a life's first row to its end."""
    seen = Lifetimes(fleet.lengths, fleet.failed, 0 * fleet.entry, fleet.multiplicity)
    return np.rint(np.multiply(shares, seen.restricted_mean - 1)).astype(int)


def chain_chances(point: PointFit, evidence: Evidence, horizons: np.ndarray) -> np.ndarray:
    """Each row's chance of failing within each horizon, if loads switch as the fleet's do."""
    habits = point.habits
    parameters = point.iohmm.expand(point.estimate)
    moves = draws_last(parameters[1][None])
    each_action = np.eye(len(habits.mix))
    table, _ = tabulated(moves, each_action, habits.mix, float(habits.switch), horizons)
    whole, seen = evidence.from_new(point.health_index.unseen_mix)
    data = point.observe(replace(whole, unseen=None))
    return filtered_means(data, np.moveaxis(table[..., 0, :], -1, 1), *parameters)[seen]
