"""Scores of the chance of failing within a horizon. They use every life, censored or not."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial

import numpy as np
import pandas as pd

from bayes_iohmm.data.fleet import Fleet
from bayes_iohmm.inference.brier import Outcomes, steps_left
from bayes_iohmm.prognosis.forecast import Forecaster
from bayes_iohmm.prognosis.stack import Stack

SHARES = (0.03, 0.1, 0.3)  # of a mean life: the horizons

_ROWS = 10_000  # beyond which rows are scored at a stride
_ALARM = 0.5  # a chance of failing: more likely than not


def scored_rows(fleets: Sequence[Fleet], horizons: np.ndarray) -> list[np.ndarray]:
    """Pick the rows to score in each fleet.

    The stride stays short enough that every failure is seen coming.
    """
    stride = int(np.clip(sum(len(fleet.actions) for fleet in fleets) // _ROWS, 1, horizons[0] + 1))
    return [
        np.flatnonzero(fleet.recorded & ((steps_left(fleet) + fleet.life_of_row) % stride == 0))
        for fleet in fleets
    ]


def chances_at(stack: Stack, fleet: Fleet, rows: np.ndarray, horizons: np.ndarray) -> np.ndarray:
    """Give the chance of failing at each of these rows, within each of the horizons."""
    answers = Forecaster(stack).ask(fleet, rows, partial(Forecaster.fails_within, horizons=horizons))
    return np.reshape(answers, (len(rows), len(horizons)))


def horizon_scores(outcomes: Outcomes, chances: np.ndarray, lives: np.ndarray) -> pd.DataFrame:
    """Give a row for each horizon. An alarm is a row at which failing within it is more likely than not."""
    alarms, (fails, weights) = chances > _ALARM, outcomes
    failing, caught = (
        pd.DataFrame(marked).groupby(lives).any().sum().to_numpy() for marked in (fails, fails & alarms)
    )
    raised = (weights * alarms).sum(axis=0)
    return pd.DataFrame(
        {
            "brier": outcomes.brier(chances),
            "caught": caught / np.where(failing > 0, failing, np.nan),
            "false_alarms": (weights * (alarms & ~fails)).sum(axis=0) / np.where(raised > 0, raised, np.nan),
        }
    )
