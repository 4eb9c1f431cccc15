"""From the rule's verdict to advice: what to do, how sure that is, what it is worth, and when work is due."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayes_iohmm.data.fleet import Fleet
from bayes_iohmm.decision.policy.policies import Solved
from bayes_iohmm.decision.policy.problem import REPLACE, Problem
from bayes_iohmm.decision.policy.rule import steady_choice
from bayes_iohmm.decision.policy.stack_policy import Assessment, StackPolicy
from bayes_iohmm.prognosis.answers import answers_at
from bayes_iohmm.prognosis.follower import Moment
from bayes_iohmm.prognosis.forecast import Forecaster
from bayes_iohmm.prognosis.stack import Stack

INSPECT = "inspect"

RISK = "p_fail_waiting"  # the column with the chance of failing before the part comes


class Advice(NamedTuple):
    """One row of `Plan.decide`, which explains it."""

    action: str
    agreement: float
    replace_share: float
    margin: float
    due_in: float
    gain: float
    risk: float
    risk_limit: float
    load: str
    p_fail_before_stop: float


@dataclass(frozen=True, eq=False)
class Adviser:
    """Answers a moment, whose beliefs are those of the policy's trackers."""

    policy: StackPolicy
    # For a unit that runs on at a capacity: `due_in` and `p_fail_before_stop`.
    timing: Callable[[Moment, Assessment, int], tuple[float, float]] = lambda *_: (math.nan, math.nan)
    may_replace: bool = True

    @cached_property
    def columns(self) -> tuple[str, ...]:
        """The fields of `Advice` that say something in this plan."""
        problem = self.policy.problem
        says = {"load": len(problem.capacities) > 1, "p_fail_before_stop": bool(problem.stops)}
        return tuple(name for name in Advice._fields if says.get(name, True))

    def row(self, moment: Moment) -> tuple[Any, ...]:
        advice = self(moment)
        return tuple(getattr(advice, name) for name in self.columns)

    def __call__(self, moment: Moment) -> Advice:
        found = self.policy.assess(moment)
        ruling = found.ruling
        present = found.present
        values = found.values
        is_due = bool(ruling.replaces[-1])
        replaces = is_due and self.may_replace
        held_back = is_due and not replaces
        capacity = steady_choice(values, present) if held_back else found.capacity
        due_in, before_stop = self.timing(moment, found, capacity)
        judged = ruling.capacities[-1]
        would_replace = ruling.replaces[:-1] if len(values) > 1 else ruling.replaces
        slack = float(ruling.values[-1, judged])
        if replaces:
            agreeing = would_replace
            margin = -slack
            gain = -float(ruling.values[-1, present])
        else:
            favour, over_others, gain = compare_capacity(values, capacity, present)
            agreeing = favour & ~would_replace
            margin = slack if held_back else max(min(slack, over_others), 0.0)
        load = self.policy.problem.capacities[capacity]
        advice = Advice(
            action=REPLACE if replaces else load,
            agreement=float(agreeing.mean()),
            replace_share=float(would_replace.mean()),
            margin=margin + 0.0,  # never -0.0
            due_in=due_in,
            gain=max(gain, 0.0),
            risk=float(found.risks[-1, judged]),
            risk_limit=float(ruling.limits[-1, judged]),
            load=load,
            p_fail_before_stop=before_stop,
        )
        if self.policy.is_contested(moment, is_due):
            return advice._replace(
                action=INSPECT, agreement=math.nan, margin=math.nan, due_in=0.0, gain=math.nan
            )
        return advice


def compare_capacity(values: np.ndarray, capacity: int, present: int) -> tuple[np.ndarray, float, float]:
    """The draws that favour a capacity, and what it is worth over the next best and over the present one.

    `values` has a row for each draw, and a last one that decides. A change need only beat going on.
    """
    draws = values[:-1] if len(values) > 1 else values
    deciding = values[-1]
    favour = draws[:, capacity] >= (draws.max(axis=1) if capacity == present else draws[:, present])
    next_best = max(np.delete(deciding, capacity), default=-np.inf)
    return favour, float(deciding[capacity] - next_best), float(deciding[capacity] - deciding[present])


def advice_at_known_states(stack: Stack, solved: Solved) -> pd.DataFrame:
    """The table of `Plan.policy_map`. A unit comes to a stage at the capacity advised in the one before."""
    problem = solved.problem
    models = solved.policies.models
    adviser = Adviser(StackPolicy(Stack(stack.schema, (stack.heaviest,), (1.0,)), [solved]))
    time = problem.stops.anchor - problem.lead * problem.stops.step if problem.stops else 0.0
    rows = []
    present = 0
    for c, k in np.ndindex(models.classes, models.stages):
        belief = np.zeros((models.classes, models.stages, models.draws))
        belief[c, k] = 1.0
        moment = Moment((belief,), present, np.empty(0), 1, time=time)
        if k == 0:
            present = int(adviser.policy.assess(moment).ruling.values[-1].argmax())
        advice = adviser(moment._replace(action=present))
        rows.append((c + 1, k + 1, advice.action, advice.agreement, advice.replace_share))
        present = present if advice.action == REPLACE else problem.capacities.index(advice.load)
    return pd.DataFrame(rows, columns=["wear_class", "stage", "action", "agreement", "replace_share"])


class Waiting:
    """Answers for the units whose part is on order, which run on until it comes."""

    def __init__(self, stack: Stack, problem: Problem) -> None:
        self.problem = problem
        self._capacity = problem.capacities[problem.waiting]
        future = {self._capacity: 1.0} if len(problem.capacities) > 1 else None
        self._forecaster = Forecaster(stack, future=future)

    def amend(self, table: pd.DataFrame, fleet: Fleet, asked: np.ndarray) -> pd.DataFrame:
        """Put these answers into a table of advice at the `asked` rows of the fleet as it was recorded."""
        if fleet.ordered_at is None:
            return table
        table.insert(table.columns.get_loc("status"), RISK, np.nan)
        ordered = (table["status"] == "ordered").to_numpy()
        if ordered.any():
            since = fleet.as_recorded.steps_on_order(asked[ordered])
            times = fleet.as_recorded.times[asked[ordered]]
            waits = list(map(partial(steps_to_wait, self.problem), since, times))
            risks = answers_at(partial(self._risk_table, max(waits)), fleet, asked[ordered])["risks"]
            cells = list(map(self._cells, risks, waits))
            table.loc[ordered, list(cells[0])] = pd.DataFrame(cells, index=table.index[ordered])
        return table

    def _risk_table(self, steps: int, fleet: Fleet, rows: np.ndarray) -> pd.DataFrame:
        risks = self._forecaster.ask(fleet, rows, partial(_risks, steps))
        return pd.DataFrame({"risks": pd.Series(risks, dtype=object)})

    def _cells(self, risks: np.ndarray, steps: int) -> dict[str, Any]:
        loads = ["action", "load"] if len(self.problem.capacities) > 1 else ["action"]
        return {
            **dict.fromkeys(["agreement", "replace_share", "margin", "gain", "risk", "risk_limit"], math.nan),
            **dict.fromkeys(loads, self._capacity),
            "due_in": float(steps * self._forecaster.step),
            RISK: float(risks[max(steps, 1) - 1]),  # a part that is late may take a step more
        }


def _risks(steps: int, forecaster: Forecaster, moment: Moment) -> np.ndarray:
    """The chance of failing within 1, 2, ... steps."""
    return forecaster.fails_within(moment, np.arange(max(steps, 1)))


def steps_to_wait(problem: Problem, steps_on_order: float, time: Any) -> int:
    """The steps from this time until a part is fitted. One that is late may come at once."""
    steps = max(math.ceil(problem.lead - steps_on_order - 1e-6), 0)
    return steps + (int(problem.stops.steps_until(time, steps)) if problem.stops else 0)
