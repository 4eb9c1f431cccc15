"""One table of advice for machines of several parts, each of which has a plan of its own."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayes_iohmm.data.fleet import Fleet
from bayes_iohmm.decision.plan import Plan, with_due_dates
from bayes_iohmm.decision.policy.advice import INSPECT, RISK, Adviser, compare_capacity
from bayes_iohmm.decision.policy.problem import REPLACE, Problem
from bayes_iohmm.decision.policy.rule import steady_choice
from bayes_iohmm.prognosis.answers import answer_table, ask_at
from bayes_iohmm.prognosis.follower import Moment

IN_SERVICE = ("running", "ordered")


class Part(NamedTuple):
    """One component of all the machines."""

    plan: Plan
    lives: Fleet


class _Loads(NamedTuple):
    """The Q-value of each load, for one part of one machine."""

    values: np.ndarray  # with a row for each draw. The last decides.
    rewards: np.ndarray  # which those values include
    cells: list[dict[str, float]]  # of its row, at each load
    present: int
    is_between_stops: bool  # so it runs on for now, whatever the advice


def advice_by_part(parts: Mapping[str, Part]) -> dict[str, pd.DataFrame]:
    """Each part's table of `Plan.decide`. If a load can be chosen, all of a machine's have the same."""
    tables = {name: plan.decide(lives) for name, (plan, lives) in parts.items()}
    problems = [plan.problem for plan, _ in parts.values()]
    capacities, *others = (problem.capacities for problem in problems)
    if not others or len(capacities) == 1 or any(other != capacities for other in others):
        return tables
    loads = [
        answer_table(partial(_load_table, plan), False, lives)["loads"] for plan, lives in parts.values()
    ]
    rows = [table.to_dict("records") for table in tables.values()]
    for machine, by_part in zip(zip(*rows, strict=True), zip(*loads, strict=True), strict=True):
        _share_load(problems, machine, by_part)
    for (name, (plan, lives)), answers in zip(parts.items(), rows, strict=True):
        undated = pd.DataFrame(answers).drop(columns=["due_at", "stop"], errors="ignore")
        tables[name] = with_due_dates(undated, lives, plan.problem)
    return tables


def _load_table(plan: Plan, fleet: Fleet, rows: np.ndarray) -> pd.DataFrame:
    found = ask_at(plan.trackers, fleet, rows, partial(_loads_at, plan.adviser), plan.fit.stack.judge)
    return pd.DataFrame({"loads": pd.Series(found, dtype=object)})


def _loads_at(adviser: Adviser, moment: Moment) -> _Loads:
    problem = adviser.policy.problem
    found = adviser.policy.assess(moment)
    cells = []
    for capacity, (risk, limit) in enumerate(zip(found.risks[-1], found.ruling.limits[-1], strict=True)):
        due_in, before_stop = adviser.timing(moment, found, capacity)
        cells.append({"due_in": due_in})
        cells[-1] |= {} if found.steps_to_order else {"risk": risk, "risk_limit": limit}
        cells[-1] |= {"p_fail_before_stop": before_stop} if problem.stops else {}
    # Between stops, the values are those of all the steps until the choice.
    rewards = problem.rewards * sum(problem.discount ** np.arange(found.steps_to_order or problem.interval))
    return _Loads(found.values, rewards, cells, moment.action, found.steps_to_order > 0)


def _share_load(problems: Sequence[Problem], rows: Sequence[dict], loads: Sequence[_Loads]) -> None:
    """Choose one machine's load, and write it into the rows of its parts."""
    present = loads[0].present
    going_on = [(row, part) for row, part in zip(rows, loads, strict=True) if _goes_on(row, part)]
    # The chance of failing before a part comes is that at the capacity which its plan waits at.
    waiting = [
        problem.waiting
        for problem, row, part in zip(problems, rows, loads, strict=True)
        if row["status"] == "ordered"
        or (row["status"] == "running" and not _goes_on(row, part) and problem.lead)
    ]
    load = waiting[0] if waiting else present
    cells = dict.fromkeys(["agreement", "margin", "gain"], np.nan)
    if going_on and not waiting:
        values = machine_values([part.values for _, part in going_on], [part.rewards for _, part in going_on])
        too_risky = np.any([list(map(_is_too_risky, part.cells)) for _, part in going_on], 0)
        safe = np.where(too_risky & ~too_risky.all(), -np.inf, values)
        load = steady_choice(safe, present) if np.isfinite(safe[-1, present]) else int(safe[-1].argmax())
        favour, margin, gain = compare_capacity(values, load, present)
        cells = {"agreement": favour.mean(), "margin": max(margin, 0.0), "gain": max(gain, 0.0)}
    for row, part in going_on:
        if row["action"] != INSPECT:  # until then it runs, so it has had a say in the load
            row.update(part.cells[load] | ({} if row["action"] == REPLACE else cells))
    for row in rows:
        row["load"] = problems[0].capacities[load]
        if row["action"] not in (REPLACE, INSPECT):
            row["action"] = row["load"]


def _goes_on(row: dict, part: _Loads) -> bool:
    return row["status"] == "running" and (row["action"] != REPLACE or part.is_between_stops)


def _is_too_risky(cells: dict[str, float]) -> bool:
    return "risk" in cells and cells["risk"] >= cells["risk_limit"]


def machine_values(values: Sequence[np.ndarray], rewards: Sequence[np.ndarray]) -> np.ndarray:
    """Add up what each load costs the parts in wear. All count what the machine earns, which counts once."""
    draws = np.arange(max(*(len(part) - 1 for part in values), 1))
    by_part = [part[np.append(draws % max(len(part) - 1, 1), -1)] for part in values]
    return np.sum(by_part, axis=0) - np.sum(rewards, axis=0) + np.mean(rewards, axis=0)


def joined(tables: Mapping[str, pd.DataFrame]) -> pd.DataFrame:
    """Put the parts' tables into one, with a column `component`, machine by machine."""
    table = pd.concat(tables, names=["component", "machine"])
    table = table.sort_index(level="machine", sort_remaining=False)
    table = table.reset_index("component").reset_index(drop=True)
    return table[["unit", *table.columns.drop("unit")]]


def with_machine_risk(table: pd.DataFrame) -> pd.DataFrame:
    """Add to the `joined` parts' `p_fail` each machine's own chance of failing, and its likeliest part."""
    in_service = table["status"].isin(IN_SERVICE)
    chances = table["p_fail"].where(in_service)
    likeliest = chances.fillna(-1).groupby(table["unit"]).transform("idxmax")
    table = table.assign(
        # The parts are taken to wear independently, given their readings.
        p_fail_any=1 - (1 - chances).groupby(table["unit"]).transform("prod"),
        likeliest=table["component"].where(in_service, "").to_numpy()[likeliest],
    )
    last = [RISK, "status", "data_quality"]
    return table.reindex(columns=[*table.columns.drop(last, errors="ignore"), *last])
