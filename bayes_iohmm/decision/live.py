"""Forecasts and advice for lives that grow. Each unit's filters are kept, so only its new rows cost."""

import math
from dataclasses import dataclass
from itertools import chain, groupby
from operator import itemgetter
from typing import Any

import numpy as np
import pandas as pd

from bayes_iohmm.data.fleet import Fleet
from bayes_iohmm.decision.plan import Plan
from bayes_iohmm.prognosis.ambiguities import Life
from bayes_iohmm.prognosis.answers import NOTES, answers_at, notes_at
from bayes_iohmm.prognosis.follower import Follower, Moment
from bayes_iohmm.prognosis.forecast import Forecaster
from bayes_iohmm.prognosis.hypotheses import Track
from bayes_iohmm.runtime.progress import quiet
from bayes_iohmm.runtime.workers import local_jobs, parallel, parallel_map

_FEWEST_ROWS_FOR_THREADS = 64
_TASKS_PER_CORE = 4


@dataclass
class _UnitFilter:
    track: Track
    rows: int = 0  # of the life, that the track has been given
    asked: int = 0  # the last row that it answered
    digest: int = 0  # of those rows


class Live:
    """Answers as `Plan.decide` and `Fit.predict` do at every row. The keywords are those of `predict`."""

    def __init__(self, plan: Plan, **forecast: Any) -> None:
        self._plan = plan
        self._adviser = plan.adviser
        self._forecaster = Forecaster(plan.fit.stack, **forecast)
        self._follower = Follower.of([*self._forecaster.trackers, *plan.trackers])
        self._filters: dict[str, _UnitFilter] = {}
        self._answered = *self._adviser.columns, *self._forecaster.columns
        self.columns = "unit", "time", *self._answered, "status", "data_quality"

    def answers(self, fleet: Fleet, rows: np.ndarray) -> pd.DataFrame:
        """Answer at these rows of `fleet.as_recorded`, which rise.

        If the fleet tells of parts on order, the table also has `p_fail_waiting`.
        """
        return self._plan.waiting.amend(answers_at(self._table, fleet, rows), fleet, rows)

    def forget(self, unit: str) -> None:
        self._filters.pop(unit, None)

    def _table(self, fleet: Fleet, rows: np.ndarray) -> pd.DataFrame:
        lives = self._plan.fit.stack.judge.experience.lives(fleet)
        numbers = fleet.life_of_row[rows]
        asked = [
            (fleet.units[number], lives[number], row)
            for number, row in zip(numbers.tolist(), (rows - fleet.offsets[numbers]).tolist(), strict=True)
        ]
        if len(asked) < _FEWEST_ROWS_FOR_THREADS:
            found = self._answers(asked)
        else:
            by_unit = [list(some) for _, some in groupby(asked, itemgetter(0))]
            size = math.ceil(len(by_unit) / (_TASKS_PER_CORE * local_jobs()))
            tasks = [list(chain(*by_unit[start : start + size])) for start in range(0, len(by_unit), size)]
            with parallel(jobs=local_jobs()), quiet():  # the tracks stay here, so a cluster cannot help
                found = list(chain(*parallel_map(self._answers, tasks, "Following units")))
        return pd.DataFrame(found, columns=[*self._answered, NOTES])

    def _answers(self, asked: list[tuple[str, Life, int]]) -> list[tuple[Any, ...]]:
        found = []
        for unit, life, row in asked:
            moment = self._moment(unit, life, row)
            advice = self._adviser.row(moment.without_chains(len(self._forecaster.trackers)))
            found.append((*advice, *self._forecaster(moment), notes_at(moment)))
        return found

    def _moment(self, unit: str, life: Life, row: int) -> Moment:
        """Go on from the unit's track, unless the rows that it has seen have changed."""
        kept = self._filters.get(unit)
        if kept is None or row < kept.asked or kept.digest != life.digest(kept.rows):
            kept = self._filters[unit] = _UnitFilter(Track(self._follower, self._plan.fit.stack.judge))
        if kept.rows != len(life.actions):
            kept.rows = len(life.actions)
            kept.digest = life.digest(kept.rows)
        kept.asked = row
        return kept.track.moment(life, row)
