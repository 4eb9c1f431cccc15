"""Where each unit stands at its last row, and how many failures the fleet should expect."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayes_iohmm.data.fleet import Fleet
from bayes_iohmm.model.kernels.simd import LANES
from bayes_iohmm.prognosis.fitted import Fit
from bayes_iohmm.prognosis.forecast import Forecaster, Future
from bayes_iohmm.prognosis.mixture import Mixture
from bayes_iohmm.prognosis.walk import Moment, ask_at, chosen_rows, places
from bayes_iohmm.spacing import evenly_spaced

_HORIZONS_AHEAD = 3
_TIMES = 60
_DRAWS = 12  # for the band of the count
_FUTURES = 4000


class Outlook(NamedTuple):
    fleet: Fleet
    """Each unit's latest life."""
    units: pd.DataFrame
    """The table of `Fit.predict`, and whether the unit is `in_service`."""
    failures: pd.DataFrame
    """By the time ahead: the `mean`, `lower` and `upper` count of units in service that will have failed."""
    level: float
    horizon: float

    @property
    def within_horizon(self) -> pd.Series:
        return self.failures.loc[: self.horizon * (1 + 1e-9)].iloc[-1]


def latest_lives(fleet: Fleet) -> Fleet:
    return fleet.take(np.flatnonzero(fleet.latest))


def outlook_of(
    fit: Fit, fleet: Fleet, *, level: float, horizon: float | None, future: Future, cap: float | None = None
) -> Outlook:
    lives = latest_lives(fleet)
    forecaster = Forecaster(fit.mixture, level=level, cap=cap, horizon=horizon, future=future)
    due = int(min(forecaster.horizon / forecaster.step + 1e-9, 1e15))
    ahead = np.union1d(np.linspace(0, _HORIZONS_AHEAD * max(due, 1), _TIMES).astype(int), due)
    draws = max(chain.parameters.draws for chain in fit.mixture.chains)
    alone = {
        draw: Forecaster(_one_draw(fit.mixture, draw), future=future)
        for draw in evenly_spaced(draws, _DRAWS).tolist()
    }

    rows = chosen_rows(lives, every_row=False)
    answers = ask_at(fit.mixture.chains, lives, rows, partial(_at_last_row, forecaster, alone, ahead))
    forecasts, chances, by_draw = (np.array(part) for part in zip(*answers, strict=True))
    units = places(lives, rows).assign(in_service=lives.in_service)
    lower, upper = _count_band(by_draw[lives.in_service], level)
    failures = {"mean": chances[lives.in_service].sum(axis=0), "lower": lower, "upper": upper}
    return Outlook(
        lives,
        units.join(pd.DataFrame(forecasts, columns=list(forecaster.columns))),
        pd.DataFrame(failures, index=ahead * forecaster.step),
        level,
        forecaster.horizon,
    )


def _one_draw(mixture: Mixture, draw: int) -> Mixture:
    chains = (c._replace(parameters=c.parameters.take([draw % c.parameters.draws])) for c in mixture.chains)
    return replace(mixture, chains=tuple(chains))


def _at_last_row(
    forecaster: Forecaster, alone: dict[int, Forecaster], ahead: np.ndarray, moment: Moment
) -> tuple[tuple[float, ...], np.ndarray, list[np.ndarray]]:
    """The forecast, and the chances of failing: across all draws, and under each of a few."""
    by_draw, counts = [], [chain.parameters.draws for chain in forecaster.mixture.chains]
    for draw, own in alone.items():
        lanes = zip(moment.beliefs, counts, strict=True)
        beliefs = tuple(belief.take([draw % count] * LANES, axis=-1) for belief, count in lanes)
        by_draw.append(_failed_by(ahead, own, moment._replace(beliefs=beliefs)))
    return forecaster(moment), _failed_by(ahead, forecaster, moment), by_draw


def _failed_by(ahead: np.ndarray, forecaster: Forecaster, moment: Moment) -> np.ndarray:
    survival = forecaster.life(moment, at_least=int(ahead[-1]) + 1, down_to=1.0).survival
    return np.clip(1 - survival.take(ahead, mode="clip"), 0, 1)


def _count_band(chances: np.ndarray, level: float) -> np.ndarray:
    """From `[unit, draw, time]`. Units share their parameters, so they are independent only within a draw."""
    units, draws, _ = chances.shape
    luck = np.random.default_rng(0).random
    counts = [(luck((units, 1)) < chances[:, future % draws]).sum(axis=0) for future in range(_FUTURES)]
    return np.quantile(counts, [(1 - level) / 2, (1 + level) / 2], axis=0, method="inverted_cdf")
