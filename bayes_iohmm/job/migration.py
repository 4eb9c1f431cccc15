"""A folder of release 0.3. It has no record, so its last tables are all that it knew of its units."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np
import pandas as pd

from bayes_iohmm.common.errors import InputError
from bayes_iohmm.data.fleet import Fleet
from bayes_iohmm.data.formats.cells import label, unit_name
from bayes_iohmm.data.formats.raw_table import Keys
from bayes_iohmm.data.formats.sources import read_table
from bayes_iohmm.data.schema import Schema
from bayes_iohmm.data.time.column import ticks
from bayes_iohmm.decision.plan import Plan
from bayes_iohmm.job.folder import DECISIONS, LIVES, Contents
from bayes_iohmm.monitoring.drift import last_rows
from bayes_iohmm.monitoring.ledger.coding import Coding
from bayes_iohmm.prognosis.forecast import Forecaster
from bayes_iohmm.runtime.progress import note

_WORDS = ("unit", "component", "action", "status")


def with_options_of(contents: Contents, plans: Mapping[str, Plan]) -> Contents:
    """Add the options of the fit, as far as the policies show them, if the folder did not keep them."""
    if contents.fitting:
        return contents
    first = next(iter(plans.values()))
    sensors = dict.fromkeys(sensor for plan in plans.values() for sensor in plan.fit.schema.sensors)
    return contents.updated(
        reading={"sensors": list(sensors)},
        fitting={"method": first.fit.method},
        planning={"criterion": first.criterion},
    )


def last_answers(folder: Path, schema: Schema, coding: Coding) -> dict[str, pd.DataFrame]:
    """Each component's answers in the folder's tables."""
    note(f"{folder} had no record yet. If this export lacks the units' earlier rows, send them once.")
    try:
        advice, forecasts = (_old_table(folder / name, schema, coding) for name in (DECISIONS, LIVES))
        forecasts = forecasts[["unit", "component", *Forecaster.columns]]
        table = advice[["time", *_WORDS]].merge(forecasts, on=["unit", "component"])
    except (InputError, KeyError):  # the tables may have been moved or edited
        return {}
    return {name: own.drop(columns="component") for name, own in table.groupby("component")}


def as_last_rows(answers: pd.DataFrame) -> pd.DataFrame:
    return answers[["unit", "time", "status"]].assign(time=ticks(pd.Index(answers["time"])), restarts=0)


def with_ended_histories(
    at_fit: pd.DataFrame, plan: Plan, lives: Fleet, answers: pd.DataFrame
) -> pd.DataFrame:
    """Add to the `last_rows` the histories that the tables left out. The model has their lengths."""
    ended = last_rows(lives)
    is_history = np.isin(lives.lengths, np.diff(plan.fit.gem.evidence.offsets)) & ~lives.in_service
    ended = ended[is_history[lives.latest] & ~ended["unit"].isin([*at_fit["unit"], *answers["unit"]])]
    if lives.schema.time_unit:
        ended = ended[ended["time"] <= at_fit["time"].max()]
    return pd.concat([at_fit, ended]) if len(ended) else at_fit


def _old_table(path: Path, schema: Schema, coding: Coding) -> pd.DataFrame:
    table = read_table(path, Keys(("unit", "time"), _WORDS))
    times = coding.read_ticks(table, table.require("time", ""), schema, None)
    found = pd.DataFrame({"time": coding.as_times(times), "component": ""})
    for column, name in enumerate(table.names):
        if name in _WORDS:
            found[name] = table.each(column, unit_name if name == "unit" else label)
        elif name in Forecaster.columns:
            found[name] = table.values(column)
    return found
