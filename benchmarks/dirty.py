"""What dirty records cost, on the public fleets, and how often clean ones are doubted.

    python benchmarks/dirty.py [--only false_alarms doubts in_service histories reading] [--json]

A loss is the Brier score on a third of the units, by a default GEM fit to the rest, over the score that the
same rows give with the spoiled cells blank or the spoiled rows absent. So 1 is a perfect cure. `unchecked` is
the loss when the records are taken at their word. Needs the public data, and for `reading` a git clone.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import cache, partial
from unittest import mock

import numpy as np
import pandas as pd
from brier import folds_of
from harness import Figures, best_seconds, data_file, main, releases

import bayes_iohmm as bi
from bayes_iohmm.decision.policy.candidates import propose, stack_problems
from bayes_iohmm.decision.policy.stack_policy import StackPolicy
from bayes_iohmm.inference.brier import FLOOR, Outcomes, horizons_of, steps_left
from bayes_iohmm.prognosis.ambiguities import Life
from bayes_iohmm.prognosis.answers import ask_at
from bayes_iohmm.prognosis.evaluation import SHARES, chances_at
from bayes_iohmm.prognosis.follower import Follower, Moment, Progress

FLEETS = sorted(path.stem for path in data_file("fleets").glob("*.csv"))
LATE = 0.4  # the share of each life, at its end, that a fault lasts
STOP = 7  # rows of standstill

# Each takes the spoiled cells, their units and the whole clean columns.
Spoiler = Callable[[pd.DataFrame, pd.Series, pd.DataFrame], pd.DataFrame]
FAULTS: dict[str, Spoiler] = {
    "frozen": lambda cells, units, _: cells.groupby(units).transform("first"),
    "marker": lambda cells, *_: 0 * cells - 9999,
    "inches_for_mm": lambda cells, *_: cells / 25.4,
    "kPa_for_bar": lambda cells, *_: cells * 100,
    "step_down": lambda cells, _, clean: cells - 3 * clean.std(),
}


@cache
def split(name: str) -> tuple[bi.Fleet, bi.Fleet]:
    fleet = bi.read_fleet(data_file(f"fleets/{name}.csv"))
    held_out = folds_of(fleet) == 0
    return fleet.take(np.flatnonzero(~held_out)), fleet.take(np.flatnonzero(held_out))


@cache
def clean_fit(name: str) -> bi.Fit:
    return bi.fit(split(name)[0], method="gem")


def is_late(table: pd.DataFrame) -> pd.Series:
    return table.groupby("unit")["time"].rank(pct=True) > 1 - LATE


def brier(fit: bi.Fit, fleet: bi.Fleet, name: str, *, late: bool) -> float:
    """Give the geometric mean over the horizons, at every recorded row or only at the late ones."""
    rows = fleet.recorded & (fleet.ages >= late * (1 - LATE) * fleet.lengths[fleet.life_of_row])
    horizons = np.unique(horizons_of(split(name)[0], SHARES))
    outcomes = Outcomes.of(steps_left(fleet)[rows], fleet.failed[fleet.life_of_row[rows]], horizons)
    chances = chances_at(fit.stack, fleet, np.flatnonzero(rows), horizons)
    return float(np.exp(np.log(outcomes.brier(chances) + FLOOR).mean()))


def spoiled(table: pd.DataFrame, rows: pd.Series, sensors: list[str], fault: Spoiler | None) -> pd.DataFrame:
    """Spoil these cells or, without a fault, blank them."""
    table = table.astype(dict.fromkeys(sensors, float))
    cells = table.loc[rows, sensors]
    table.loc[rows, sensors] = fault(cells, table["unit"][rows], table[sensors]) if fault else np.nan
    return table


def leading_sensors(fit: bi.Fit) -> list[str]:
    """Give the sensor on which the forecasts rest most, as a list."""
    return [fit.drivers().idxmax()]


def with_stops(table: pd.DataFrame, sensors: list[str], step: float) -> pd.DataFrame:
    """Let the historian log on after each life's last row, while every sensor reads nearly nothing."""
    last = ~table["unit"].duplicated(keep="last")
    longer = table.loc[table.index.repeat(1 + STOP * last)].astype(dict.fromkeys(sensors, float))
    since = longer.groupby(level=0).cumcount().to_numpy()
    longer.loc[since > 0, sensors] *= 0.01
    longer["failed"] *= ~longer["unit"].duplicated(keep="last")
    return longer.assign(time=longer["time"] + since * step, on=1 * (since == 0)).reset_index(drop=True)


def false_alarms() -> Figures:
    """The share of clean units with any finding, in the histories themselves and on held-out units."""
    rows = []
    for name in FLEETS:
        path, test = data_file(f"fleets/{name}.csv"), split(name)[1]
        flagged, later = (
            set(found["unit"]) - {""} for found in (bi.audit(path), bi.audit(test, clean_fit(name)))
        )
        units = sum(map(len, split(name)))
        rows.append({"fleet": name, "units": units, "flagged": len(flagged), "held_out": len(test)})
        rows[-1]["held_out_flagged"] = len(later)
    return {"false_alarms": pd.DataFrame(rows)}


class Trusting:
    """Follows a life as its records tell it, and under no other reading."""

    def __init__(self, follower: Follower, _: object) -> None:
        self._follower, self._progress = follower, None

    def moment(self, life: Life, row: int) -> Moment:
        if self._progress is None:
            self._progress = Progress(self._follower, life.entry, life.design)
            self._progress.take(life.readings, life.actions, life.repaired)
        self._progress.advance(row)
        return self._progress.moment()


def is_inspected(policy: StackPolicy, moment: Moment) -> bool:
    return bool(moment.uncertainty) and policy.is_contested(moment, policy.assess(moment).ruling.replaces[-1])


def doubts() -> Figures:
    """What doubt costs on clean records: the Brier score over that without it, and the rows to inspect."""
    rows = []
    for name in FLEETS:
        fit, test = clean_fit(name), split(name)[1]
        with mock.patch("bayes_iohmm.prognosis.answers.Track", Trusting):
            plain = brier(fit, test, name, late=False)
        problems = stack_problems(fit, bi.Costs(1, 10), None, 0)
        policy = StackPolicy(fit.stack, propose(fit.stack, problems, "mean", 0).solved("gem"))
        asked, question = np.flatnonzero(test.recorded), partial(is_inspected, policy)
        inspected = np.mean(ask_at(policy.trackers, test, asked, question, fit.stack.judge))
        rows.append({"fleet": name, "loss": brier(fit, test, name, late=False) / plain, "inspect": inspected})
    return {"doubts": pd.DataFrame(rows)}


def in_service() -> Figures:
    """Faults in the held-out units: of the leading sensor, of all sensors, and of the layout."""
    rows = []
    for name in FLEETS:
        fit, table = clean_fit(name), split(name)[1].to_frame()
        sensors, late = list(fit.schema.sensors), is_late(table)
        trusting = replace(fit.schema, norms=None, levels=())

        def score(table: pd.DataFrame, schema=fit.schema, fit=fit, name=name, **reading: object) -> float:
            return brier(fit, bi.as_fleet(table, schema, **reading), name, late=True)

        cases = {label: (leading_sensors(fit), fault) for label, fault in FAULTS.items()}
        for label, (columns, fault) in (cases | {"all_frozen": (sensors, FAULTS["frozen"])}).items():
            dirty, blank = spoiled(table, late, columns, fault), score(spoiled(table, late, columns, None))
            rows.append((name, label, score(dirty) / blank, score(dirty, trusting) / blank))

        clean, stopped = score(table), with_stops(table, sensors, fit.schema.step)
        at_its_word = score(stopped, trusting) / clean
        rows.append((name, "standstill", score(stopped) / clean, at_its_word))
        rows.append((name, "standstill_named", score(stopped, running="on=1") / clean, at_its_word))
        orders = table[late].groupby("unit").head(1)[["unit", "time"]].assign(event="replacement")
        cancelled = score(table, events=orders.assign(status="CAN"))
        rows.append((name, "cancelled_orders", cancelled / clean, score(table, events=orders) / clean))
        lines = table.melt([column for column in table if column not in sensors], var_name="tag")
        rows.append((name, "long_form", score(lines, tag="tag", value="value") / clean, np.nan))
    return _summed_up("in_service", rows)


def histories() -> Figures:
    """Faults in the training units, judged on clean held-out ones."""
    rows = []
    for name in FLEETS:
        train, test = split(name)
        table, sensors = train.to_frame(), leading_sensors(clean_fit(name))

        def score(table: pd.DataFrame, test=test, name=name) -> float:
            fit = bi.fit(table, method="gem")
            return brier(fit, bi.as_fleet(test, fit.schema), name, late=False)

        # One unit in five has a fault, and the kinds take turns.
        numbers, dirty = pd.Series(table["unit"].factorize()[0]), table
        for turn, fault in enumerate(FAULTS.values()):
            dirty = spoiled(dirty, is_late(table) & (numbers % (5 * len(FAULTS)) == 5 * turn), sensors, fault)
        blank = spoiled(table, is_late(table) & (numbers % 5 == 0), sensors, None)
        rows.append((name, "faulty_sensors", score(dirty) / score(blank), np.nan))

        # Three failures in four were seen coming, and forestalled at 85% of the life. The yardstick is whole.
        early = table.groupby("unit")["failed"].transform("max").astype(bool) & (numbers % 4 > 0)
        cut = table[~early | (table.groupby("unit")["time"].rank(pct=True) <= 0.85)]
        cut = cut.assign(replaced=1 * (early[cut.index] & ~cut["unit"].duplicated(keep="last")))
        whole = brier(clean_fit(name), bi.as_fleet(test, clean_fit(name).schema), name, late=False)
        rows.append((name, "replaced_when_worn", score(cut) / whole, np.nan))
    return _summed_up("histories", rows)


def _summed_up(part: str, rows: list[tuple[str, str, float, float]]) -> Figures:
    table = pd.DataFrame(rows, columns=["fleet", "fault", "loss", "unchecked"])
    logs = np.log(table[["loss", "unchecked"]]).groupby(table["fault"], sort=False)
    means = np.exp(logs.mean().join(logs.max().add_suffix("_worst")))
    return {part: table, f"{part}_geometric_means": means.reset_index()}


def reading() -> Figures:
    """The time that `read_fleet` takes for all the fleets, over that of version 0.3."""
    paths = [str(data_file(f"fleets/{name}.csv")) for name in FLEETS]
    with releases() as (now, before):
        code = f"for path in {paths!r}: bi.read_fleet(path)"
        seconds = best_seconds(lambda: now(code), lambda: before(code), rounds=7)
    return {"reading_time_ratio": seconds[0] / seconds[1]}


if __name__ == "__main__":
    main(__doc__, {part.__name__: part for part in (false_alarms, doubts, in_service, histories, reading)})
