"""What was believed of each unit along its life, at evenly spaced rows."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from bayes_iohmm.common.spacing import evenly_spaced
from bayes_iohmm.data.fleet import Fleet
from bayes_iohmm.prognosis.forecast import Forecaster
from bayes_iohmm.prognosis.walk import Moment

_HEADROOM = 2.5  # times the highest median: a band that reaches further runs off the plot


class Track(NamedTuple):
    ages: np.ndarray  # (points,): time since the unit was new, as far as that is known
    stages: np.ndarray  # (points, stages): probabilities
    remaining: np.ndarray  # (points, 3): the median, lower and upper remaining life.
    failed: bool

    @property
    def ceiling(self) -> float:
        """The longest remaining life worth showing."""
        median, _, upper = self.remaining.T
        useful = min(upper.max(), _HEADROOM * median.max())
        if np.isinf(useful):
            useful = self.remaining[np.isfinite(self.remaining)].max(initial=0)
        return float(max(useful, np.ptp(self.ages) * self.failed)) or 1.0


def tracks_of(forecaster: Forecaster, lives: Fleet, points: int) -> list[Track]:
    steps = [evenly_spaced(length, points) for length in lives.lengths]
    rows = np.concatenate([first + places for first, places in zip(lives.offsets, steps, strict=False)])
    answers = forecaster.ask(lives, rows, _at_row)
    cuts = np.cumsum([len(places) for places in steps])[:-1]
    stages, bands = (np.split(np.array(part), cuts) for part in zip(*answers, strict=True))
    ages = [(entry + places) * forecaster.step for entry, places in zip(lives.entry, steps, strict=True)]
    return list(map(Track, ages, stages, bands, lives.failed.tolist()))


def _at_row(forecaster: Forecaster, moment: Moment) -> tuple[np.ndarray, tuple[float, ...]]:
    return forecaster.stage_probs(moment), forecaster(moment)[1:4]
