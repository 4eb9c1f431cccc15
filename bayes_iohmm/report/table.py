"""The report's tables: what to do with each unit, at which stop, and what falls due in each period."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayes_iohmm.data.formats.cells import natural_order
from bayes_iohmm.decision.machines import IN_SERVICE
from bayes_iohmm.decision.plan import Plan
from bayes_iohmm.decision.policy.advice import INSPECT
from bayes_iohmm.decision.policy.problem import REPLACE
from bayes_iohmm.decision.studies.schedule import PERIODS, longest_span
from bayes_iohmm.report.formats import moment, number
from bayes_iohmm.report.outlook import Outlook

_BAND = ["rul_lower", "rul_median", "rul_upper"]
_STATUSES = {
    "inspect": "Inspect",
    "replace": "Replace now",
    "ordered": "Part on order",
    "change": "Change capacity",
    "run": "Keep running",
    "failed": "Failed",
    "replaced": "Replaced",
}

_MISSES_COMING = "unlikely to reach the coming stop"
_MISSES_OWN = "unlikely to reach its stop"
WARNING_RANKS = {_MISSES_COMING: 0, _MISSES_OWN: 1, "": 2}  # by urgency


def statuses(plan: Plan | None) -> dict[str, str]:
    """What each `status` is called."""
    if plan is None:
        return _STATUSES | {"run": "In service"}
    if plan.problem.stops:
        return _STATUSES | {"replace": "Order for the stop" if plan.problem.lead else "Replace at the stop"}
    return _STATUSES | ({"replace": "Order now"} if plan.problem.lead else {})


def unit_table(outlook: Outlook, plan: Plan | None) -> pd.DataFrame:
    """The units, most urgent first, with a `status`, and their `advice`, `life` and `band` in words.

    The index still gives each unit's place in the outlook.
    """
    lives = outlook.fleet
    units = outlook.units.assign(status="run", advice="In service", changed="")
    if plan:
        units = _advised(units, plan, outlook)
    for status, ended in {"failed": lives.failed, "replaced": lives.replaced}.items():
        units.loc[ended, ["status", "advice"]] = status, _STATUSES[status]
    by_name = sorted(units.index, key=lambda place: natural_order(lives.units[place]))
    words = units[_BAND].map(lambda life: number(life, 4) + "+" * (life == outlook.cap))
    units = units.assign(
        life=words["rul_median"],
        band=words["rul_lower"] + " to " + words["rul_upper"],
        name_rank=np.argsort(by_name),
        time_rank=units["heard"].rank(method="dense"),
        status_rank=units["status"].map(list(_STATUSES).index),
        **_bars(units),
    )
    # Below one in a hundred, the chance of failure says less than the remaining life.
    keys = [units["rul_median"], -units["p_fail"].clip(0.01)]
    if plan:
        keys += [-units["margin"].where(units["status"] == "replace", 0), units["due_in"]]
    keys.append(units["status_rank"])
    if plan and plan.problem.stops:
        keys += [units["stop_warning"].map(WARNING_RANKS), units["stop_number"], units["status"] != "inspect"]
    running = units.iloc[np.lexsort(keys)].query("in_service")
    return pd.concat([running, units[~lives.in_service].sort_values("name_rank")])


def _advised(units: pd.DataFrame, plan: Plan, outlook: Outlook) -> pd.DataFrame:
    lives = outlook.fleet
    advice = outlook.advice
    assert advice is not None
    units = units.join(advice[advice.columns.difference(units.columns)]).assign(
        advice=_STATUSES["run"],
        changed=advice.get("changed", ""),
        on_order=advice["status"] == "ordered",
        changes_load=False,
        **stop_columns(plan, outlook),
    )
    if len(plan.problem.capacities) > 1:
        changes = units["load"] != np.take(lives.schema.actions, lives.actions[lives.offsets[1:] - 1])
        units["advice"] = changes.map({True: "Change to ", False: "Keep at "}) + units["load"]
        runs_on = (units["action"] != REPLACE) | bool(plan.problem.lead or plan.problem.stops)
        units["changes_load"] = changes & runs_on & lives.in_service
        units.loc[changes, "status"] = "change"
    units.loc[units["action"] == REPLACE, ["status", "advice"]] = "replace", statuses(plan)["replace"]
    units.loc[units["on_order"], ["status", "advice"]] = "ordered", _STATUSES["ordered"]
    units.loc[units["action"] == INSPECT, ["status", "advice"]] = "inspect", _STATUSES["inspect"]
    return units


def _bars(units: pd.DataFrame) -> dict[str, pd.Series]:
    """The band and the median in per cent of a bar, whose width holds nine in ten of the units' bands."""
    lives = units[_BAND]
    longest = lives[units["in_service"]].where(np.isfinite).max(axis=1).quantile(0.9)
    scaled = (100 * lives / (longest if longest > 0 else 1)).clip(upper=100).round(1)
    return {name.replace("rul", "bar"): scaled[name] for name in scaled}


class Agenda(NamedTuple):
    """The schedule as a planner reads it.

    `periods` has the rows of `Plan.schedule`, with the units `due` in each, its `last` step and that one's
    `date`. With stops, each has the name of its `stop`, and the units that are due are those for that stop.
    A unit to inspect is neither `listed` nor `later`, and nor without stops is one whose part is on order.
    """

    periods: list[Any]
    total: pd.Series
    later: int  # units that fall due after the last period
    listed: int  # and before


def agenda_of(plan: Plan, outlook: Outlook, table: pd.DataFrame) -> Agenda:
    """Lay out the coming periods, of the horizon or the stops' interval. `table` is that of `unit_table`."""
    schema = plan.fit.schema
    stops = plan.problem.stops
    longest = longest_span(plan.fit.typical_life) * schema.step / PERIODS
    period = stops.interval * schema.step if stops else min(max(outlook.horizon, schema.step), longest)
    schedule = plan.schedule(outlook.fleet, period=period, level=outlook.level)
    periods = schedule.drop("all")
    running = table[table["in_service"] & (table["status"] != "inspect")].sort_values("due_in", kind="stable")
    if stops:
        places = running["stop_number"].fillna(np.inf).clip(upper=PERIODS + 1) - 1
        periods["stop"] = [_stop_name(plan, outlook.now, number) for number in periods.index]
    else:
        running = running[~running["on_order"]]
        places = periods["end"].searchsorted(running["due_in"] * (1 + 1e-9), side="right")
    due = [list(running[places == place].itertuples()) for place in range(PERIODS)]
    last = ((periods["end"] / schema.step).round() - 1) * schema.step
    dates: Any = None
    if "due_at" in running and running["time"].nunique() == 1:  # else each unit has its own dates
        dates = pd.Timestamp(running["time"].iloc[0]) + pd.to_timedelta(last, schema.time_unit).dt.round("us")
    rows = list(periods.assign(due=due, last=last, date=dates).itertuples())
    return Agenda(rows, schedule.loc["all"], int((places == PERIODS).sum()), int((places < PERIODS).sum()))


def stop_columns(plan: Plan, outlook: Outlook) -> pd.DataFrame:
    """Each unit's `stop_number`, from 1 for the coming one, its `stop_name`, and the time `stop_in` until it.

    A `stop_warning` says that the unit will more likely than not fail before a stop.
    Without stops, `stop_in` is the time until the unit is due.
    """
    advice = outlook.advice
    assert advice is not None
    if not (stops := plan.problem.stops):
        return advice["due_in"].to_frame("stop_in").assign(stop_number=np.nan, stop_name="", stop_warning="")
    at_stop = np.where(advice["stop"].isna(), np.nan, stops.clock(advice["stop"]))
    steps = np.floor((at_stop - stops.clock(advice["time"])) / stops.step + 1e-5)
    ahead = pd.Series(steps * plan.fit.schema.step).fillna(np.inf)
    numbers = 1 + np.rint((at_stop - stops.coming(advice["time"])) / stops.every)
    names = {one: _stop_name(plan, outlook.now, one) for one in np.unique(numbers[np.isfinite(numbers)])}
    median = outlook.units["rul_median"]
    outlived = (ahead > median) & (median != outlook.cap) & (numbers > 1)
    words = np.select([advice["p_fail_before_stop"] > 0.5, outlived], [_MISSES_COMING, _MISSES_OWN], "")
    return ahead.to_frame("stop_in").assign(
        stop_number=numbers,
        stop_name=[names.get(one, "") for one in numbers],
        stop_warning=pd.Series(words, dtype=object).where(advice["status"].isin(IN_SERVICE), ""),
    )


def _stop_name(plan: Plan, now: object, number: float) -> str:
    """Name a stop by its time. If there is no `now`, each unit has its own clock, and stops are counted."""
    stops = plan.problem.stops
    assert stops
    if now is None:
        return "the coming stop" if number == 1 else f"stop {number:.0f} from now"
    schema = plan.fit.schema
    time = moment(stops.times(pd.Index([now]), passed=number - 1)[0], schema)
    return f"the stop of {time}" if schema.time_unit else f"the stop at {schema.time} {time}"
