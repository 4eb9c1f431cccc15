"""The answer for a unit whose part is on order: it runs on, and may fail before the part comes."""

from __future__ import annotations

import math
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from bayes_iohmm.data.fleet import Fleet
from bayes_iohmm.decision.policy.problem import Problem
from bayes_iohmm.prognosis.answers import answer_table, asked_rows
from bayes_iohmm.prognosis.forecast import Forecaster
from bayes_iohmm.prognosis.stack import Stack
from bayes_iohmm.prognosis.walk import Moment

RISK = "p_fail_waiting"  # the column with the chance of failing before the part comes


class Waiting:
    def __init__(self, stack: Stack, problem: Problem) -> None:
        self._problem, self._capacity = problem, problem.capacities[problem.waiting]
        self._forecaster = Forecaster(
            stack, future={self._capacity: 1} if len(problem.capacities) > 1 else None
        )

    def answer(self, moment: Moment, steps_on_order: float) -> dict[str, Any]:
        """Give the cells that replace the advice. The moment's beliefs are those of a `Forecaster`."""
        steps = steps_to_wait(self._problem, steps_on_order)
        return self._cells(_risks(steps, self._forecaster, moment), steps)

    def amend(self, table: pd.DataFrame, fleet: Fleet, every_row: bool) -> pd.DataFrame:
        """Put these answers into a table of advice, which may have only some of the fleet's units."""
        if fleet.ordered_at is None:
            return table
        table.insert(table.columns.get_loc("status"), RISK, np.nan)
        ordered = table["status"] == "ordered"
        if units := set(table["unit"][ordered]):
            since = fleet.as_recorded.steps_on_order(asked_rows(fleet, every_row, units))
            waits = [steps_to_wait(self._problem, steps) for steps in since[~np.isnan(since)]]
            risks = answer_table(partial(self._risk_table, max(waits)), every_row, fleet, units)["risks"]
            cells = list(map(self._cells, risks[~np.isnan(since)], waits))
            table.loc[ordered, list(cells[0])] = pd.DataFrame(cells, index=table.index[ordered])
        return table

    def _risk_table(self, steps: int, fleet: Fleet, rows: np.ndarray) -> pd.DataFrame:
        risks = self._forecaster.ask(fleet, rows, partial(_risks, steps))
        return pd.DataFrame({"risks": pd.Series(risks, dtype=object)})

    def _cells(self, risks: np.ndarray, steps: int) -> dict[str, Any]:
        return dict.fromkeys(["agreement", "replace_share", "margin", "gain"], math.nan) | {
            "action": self._capacity,
            "due_in": float(steps * self._forecaster.step),
            RISK: float(risks[max(steps, 1) - 1]),  # a part that is late may take a step more
        }


def _risks(steps: int, forecaster: Forecaster, moment: Moment) -> np.ndarray:
    """Give the chance of failing within 1, 2, ... steps."""
    return forecaster.fails_within(moment, np.arange(max(steps, 1)))


def steps_to_wait(problem: Problem, steps_on_order: float) -> int:
    """Give the steps until a part comes. For one that is late, they are 0."""
    return max(math.ceil(problem.lead - steps_on_order - 1e-6), 0)
