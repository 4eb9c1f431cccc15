"""The replacements, failures and spend to expect in the coming periods, if the advice is followed."""

from __future__ import annotations

import math
from functools import partial
from numbers import Real

import numpy as np
import pandas as pd

from bayes_iohmm.data.fleet import Fleet
from bayes_iohmm.decision.policy.advice import steady_choice
from bayes_iohmm.decision.policy.panel import Panel
from bayes_iohmm.decision.studies.futures import Futures
from bayes_iohmm.errors import InputError
from bayes_iohmm.prognosis.walk import Moment, ask_at, chosen_rows

PERIODS = 6

_DRAWS = 8  # units share their parameters, so they are independent only within a draw
_LIVES = (40_000, 2, 50)  # simulated in all; and the least and most for a unit in a draw
_NEW_LIVES = 250  # in a draw
_FLEETS = 250  # put together from those lives, in a draw
_MOST_PERIODS, _MOST_LIFETIMES = 1000, 100


def schedule_of(
    panel: Panel, futures: Futures, fleet: Fleet, period: float, periods: int, level: float, seed: int
) -> pd.DataFrame:
    """The table of `Plan.schedule`."""
    _check(period, periods, level, longest_span(futures.typical_life) * fleet.schema.step)
    length = max(math.floor(period / fleet.schema.step + 1e-9), 1)
    steps, rng = length * periods, np.random.default_rng(seed)
    running = fleet.take(np.flatnonzero(fleet.in_service))
    by_draw = np.zeros((_DRAWS, _FLEETS, periods, 2))  # replacements, then failures
    if len(running):
        total, least, most = _LIVES
        lives = min(max(total // (_DRAWS * len(running)), least), most)
        question = partial(_endings, panel, futures, lives, steps, seed)
        present = np.array(ask_at(panel.chains, running, chosen_rows(running, every_row=False), question))
        starts = tuple(np.moveaxis(plan.policies.starts, 0, -1) for plan in panel.plans)
        for draw, own in enumerate(by_draw):
            new = futures.of_unit(Moment(starts, 0, np.empty(0), 1), -1, _NEW_LIVES, steps, rng, draw)
            _count(present[:, draw], new[:, 1:], length, rng, own)
    counts = np.concatenate([by_draw, by_draw.sum(axis=2, keepdims=True)], axis=2).reshape(-1, periods + 1, 2)
    spend = counts @ [panel.problem.preventive, panel.problem.corrective]

    edges = np.arange(periods + 1) * length * fleet.schema.step
    table = {"start": np.append(edges[:-1], 0), "end": np.append(edges[1:], edges[-1])}
    figures = {"replacements": counts[..., 0], "failures": counts[..., 1], "parts": counts.sum(axis=-1)}
    for name, values in (figures | {"spend": spend}).items():
        lower, upper = np.quantile(values, [(1 - level) / 2, (1 + level) / 2], axis=0, method="inverted_cdf")
        table |= {name: values.mean(axis=0), f"{name}_lower": lower, f"{name}_upper": upper}
    return pd.DataFrame(table, index=pd.Index([*range(1, periods + 1), "all"], name="period"))


def longest_span(typical_life: float) -> float:
    """The most steps that all the periods together may cover."""
    return _MOST_LIFETIMES * typical_life


def _check(period: float, periods: int, level: float, span: float) -> None:
    if not isinstance(periods, int | np.integer) or not 1 <= periods <= _MOST_PERIODS:
        raise InputError(f"periods is {periods!r}. Give a whole number from 1 to {_MOST_PERIODS:,}.")
    if not isinstance(level, Real) or not 0 < level < 1:
        raise InputError(f"level is {level!r}. Give a probability between 0 and 1, such as 0.95.")
    if not isinstance(period, Real) or not 0 < period <= span / periods:
        raise InputError(
            f"period is {period!r}. Give a number above 0 and at most {span / periods:,.6g}, "
            "in the unit of remaining life."
        )


def _endings(panel: Panel, futures: Futures, lives: int, steps: int, seed: int, moment: Moment) -> np.ndarray:
    """`[draw, life, 2]`: the step at which the unit's present life ends, and 1 if that is a failure."""
    choice = steady_choice(panel.values(moment), panel.problem.capacity_of(moment.action))
    rng = np.random.default_rng([seed, moment.row])
    return np.array([futures.of_unit(moment, choice, lives, steps, rng, d)[:, 1:] for d in range(_DRAWS)])


def _count(
    present: np.ndarray, new: np.ndarray, length: int, rng: np.random.Generator, counts: np.ndarray
) -> None:
    """Adds to `[fleet, period, kind]` the endings of each unit's present life, and of those after it."""
    units, lives, _ = present.shape
    fleets, unit = np.divmod(np.arange(len(counts) * units), units)
    times, kinds = present[unit, rng.integers(lives, size=len(unit))].T
    while (within := times < length * counts.shape[1]).any():
        fleets, times, kinds = fleets[within], times[within], kinds[within]
        np.add.at(counts, (fleets, (times // length).astype(int), kinds.astype(int)), 1)
        lasts, kinds = new[rng.integers(len(new), size=len(times))].T
        times = times + 1 + lasts
