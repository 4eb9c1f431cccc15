"""Where each unit stands now, and how many failures the fleet should expect."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import expit, logit

from bayes_iohmm.data.fleet import Fleet
from bayes_iohmm.decision.machines import IN_SERVICE
from bayes_iohmm.prognosis.answers import Moment, asked_rows, chosen_rows, data_quality, notes_at, places
from bayes_iohmm.prognosis.fitted import Fit
from bayes_iohmm.prognosis.forecast import Forecaster, Future, World
from bayes_iohmm.prognosis.stack import Stack

_HORIZONS_AHEAD = 3  # that the plot of failures shows
_TIMES = 60  # points in that plot
_WORLDS = 32  # for the band of the count: each is a model and one of its draws
_SIMULATIONS = 4000  # so that the edges of a 95% band are steady


class Outlook(NamedTuple):
    fleet: Fleet  # each unit's latest life
    units: pd.DataFrame  # as from `Fit.predict`, with `in_service` and the time that each was last `heard`
    failures: pd.DataFrame  # among units in service, by the time ahead: the `mean`, `lower` and `upper` count
    advice: pd.DataFrame | None  # as from `Plan.decide`, in the same order
    drivers: np.ndarray  # (units, sensors), as from `Fit.drivers`
    level: float
    horizon: float
    cap: float | None
    future: Future

    @property
    def as_advised(self) -> bool:
        """Whether the forecasts are for the advised loads."""
        return self.future is None and self.advice is not None and "load" in self.advice

    @property
    def now(self) -> Any:
        """The time that the answers are for, or None if each unit has its own."""
        times = self.units["time"]
        running = times[self.units["in_service"]]
        if times.dtype.kind == "M" or (len(running) > 1 and running.nunique() == 1):
            return (running if len(running) else times).max()
        return None

    @property
    def within_horizon(self) -> pd.Series:
        return self.failures.loc[: self.horizon * (1 + 1e-9)].iloc[-1]


def outlook_of(fit: Fit, fleet: Fleet, advice: pd.DataFrame | None = None, **forecast: Any) -> Outlook:
    """Forecast at each unit's last row. `forecast` has the options of `Fit.predict`."""
    forecaster = AdvisedForecaster(fit.stack, advice, **forecast)
    due = int(min(forecaster.horizon / forecaster.step + 1e-9, 1e15))
    ahead = np.union1d(np.linspace(0, _HORIZONS_AHEAD * max(due, 1), _TIMES).astype(int), due)
    question = partial(_at_last_row, forecaster.worlds(_WORLDS), ahead)
    answers = forecaster.ask(fleet, chosen_rows(fleet, every_row=False), question)
    forecasts, chances, by_world, notes = zip(*answers, strict=True)

    lives = fleet.take(np.flatnonzero(fleet.latest))
    running = lives.in_service
    records = lives.as_recorded
    lasts = asked_rows(lives, every_row=False)
    # A life that has ended gets no forecast to doubt.
    doubts = zip(np.where(running, notes, ""), data_quality(records, lasts), strict=True)
    units = places(records, lasts).assign(
        in_service=running,
        data_quality=["; ".join(filter(None, pair)) for pair in doubts],
        heard=records.times[_last_heard(records)],
        **pd.DataFrame(forecasts, columns=list(forecaster.columns)),
    )
    probs = np.array(chances)[running]
    lower, upper = _count_band(_centred(np.array(by_world)[running], probs), forecaster.level)
    counts = {"mean": probs.sum(axis=0), "lower": lower, "upper": upper}
    failures = pd.DataFrame(counts, index=ahead * forecaster.step)
    options = forecaster.level, forecaster.horizon, forecaster.cap, forecast.get("future")
    return Outlook(lives, units, failures, advice, fit.drivers(lives).to_numpy(), *options)


def _last_heard(records: Fleet) -> np.ndarray:
    """Each life's last row that has a reading or shows a standstill, or else its first."""
    tells = records.recorded & (records.stopped | ~np.isnan(records.readings).all(axis=1))
    return records.offsets[:-1] + np.maximum.reduceat(records.ages * tells, records.offsets[:-1])


def _at_last_row(
    worlds: list[World], ahead: np.ndarray, forecaster: Forecaster, moment: Moment
) -> tuple[tuple[float, ...], np.ndarray, list[np.ndarray], str]:
    """The forecast, the chances of failing in all and in each of the worlds, and what is in doubt."""
    by_world = [
        forecaster.in_world(*world, moment, int(ahead[-1]) + 1).fails_within(ahead) for world in worlds
    ]
    return forecaster(moment), forecaster.fails_within(moment, ahead), by_world, notes_at(moment)


def _centred(by_world: np.ndarray, chances: np.ndarray) -> np.ndarray:
    """Shift the log odds of (units, worlds, times) until the worlds' mean is the forecast's chance."""
    logs = logit(by_world.clip(1e-12, 1 - 1e-12))
    shifts = np.zeros_like(chances)
    for halvings in range(16):  # bisection
        shifts += np.sign(chances - expit(logs + shifts[:, None]).mean(axis=1)) * 16 / 2**halvings
    return expit(logs + shifts[:, None])


def _count_band(chances: np.ndarray, level: float) -> np.ndarray:
    """The band of the count, from (units, worlds, times). Units are independent only within a world."""
    units, worlds, _ = chances.shape
    rng = np.random.default_rng(0)
    counts = [(rng.random((units, 1)) < chances[:, n % worlds]).sum(axis=0) for n in range(_SIMULATIONS)]
    return np.quantile(counts, [(1 - level) / 2, (1 + level) / 2], axis=0, method="inverted_cdf")


class AdvisedForecaster(Forecaster):
    """When asked, it keeps each unit in service at its `load` in the advice, unless a `future` is given."""

    def __init__(
        self, stack: Stack, advice: pd.DataFrame | None, future: Future = None, **options: Any
    ) -> None:
        super().__init__(stack, future=future, **options)
        self._loads: dict[str, str] = {}
        if advice is not None and "load" in advice and future is None:
            self._loads = advice[advice["status"].isin(IN_SERVICE)].set_index("unit")["load"].to_dict()
        loads = set(self._loads.values())
        self._by_load = {load: Forecaster(stack, future=[load], **options) for load in loads}

    def ask(self, fleet: Fleet, rows: np.ndarray, question: Callable[[Forecaster, Moment], Any]) -> list[Any]:
        loads = np.array([self._loads.get(unit, "") for unit in fleet.units])[fleet.life_of_row[rows]]
        found: dict[int, Any] = {}
        for load in np.unique(loads):
            ask = self._by_load[load].ask if load else super().ask
            own = rows[loads == load]
            found.update(zip(own, ask(fleet, own, question), strict=True))
        return [found[row] for row in rows]
