"""`run` and `update`, which do in Python what the commands of their names do."""

from __future__ import annotations

import inspect
from pathlib import Path
from typing import Any

import pandas as pd

from bayes_iohmm.common.errors import InputError
from bayes_iohmm.common.storage import PathLike
from bayes_iohmm.data.fleet import Fleet
from bayes_iohmm.data.formats.cells import label, matches, name_key
from bayes_iohmm.data.formats.sources import Source, reading_once
from bayes_iohmm.data.later import check_unread
from bayes_iohmm.data.options import amended
from bayes_iohmm.data.reader import Histories, as_fleet, read_fleet
from bayes_iohmm.data.schema import Schema
from bayes_iohmm.data.work_orders import components_in
from bayes_iohmm.decision.loading import load_plan
from bayes_iohmm.decision.machines import Part
from bayes_iohmm.decision.studies.schedule import check_service_level
from bayes_iohmm.job.components import Prices, job_for_each, read_each, write_lists
from bayes_iohmm.job.folder import (
    CONTENTS,
    DECISIONS,
    FILES,
    LIVES,
    POLICY,
    REPORT,
    SPARES,
    Contents,
    folder_names,
    prepare_folder,
)
from bayes_iohmm.job.whole import Job, whole_job, write_answers
from bayes_iohmm.prognosis.fitting import fit, training_fleet
from bayes_iohmm.prognosis.forecast import check_forecast
from bayes_iohmm.report.outlook import latest_lives
from bayes_iohmm.runtime.progress import note

_ALL = "all"
_SERVICE_LEVEL = 0.95
_FORECAST, _PLANNING = ("level", "cap", "horizon", "future"), ("criterion", "symbols")


def run(
    data: Histories,
    output: PathLike,
    *,
    current: Histories | None = None,
    current_events: Source | None = None,
    costs: Prices = None,
    service_level: float = _SERVICE_LEVEL,
    **keywords: Any,
) -> pd.DataFrame:
    """Fit, forecast, plan and decide, and write the files and the report into a folder.

    With `component="all"`, each component of the work orders gets a model and a plan in a folder of its name,
    and the report is one work list. A component with fewer than three failures is named and left out.

    Parameters
    ----------
    data : Fleet, DataFrame or path
        The histories.
    output : path
        The folder to write.
    current : Fleet, DataFrame or path, optional
        The units in service. By default, those in `data` that still run.
    current_events : path or frame, optional
        Their work orders, if they are not those of `events`.
    costs : Costs or path or dict, optional
        As for `plan`. For all the components, it may be a dict with the `Costs` of each.
    service_level : float
        The chance that the spares to hold last through the lead time.
    **keywords
        Those of `read_fleet`, `fit` and `plan`, and `level`, `cap`, `horizon` and `future` of `Fit.predict`.

    Returns
    -------
    pandas.DataFrame
        The table of `Plan.decide`. For all the components it has a row for each `unit` and `component`, most
        urgent first. It then also has the part's `p_fail` within the `horizon`, the machine's `p_fail_any`
        and its `likeliest` part, and the machine's `load` if there is a choice.

    Examples
    --------
    >>> bi.run("readings.csv", "plant", events="orders.csv", component="all", costs="costs.toml")
    """
    reading, fitting = (_taken(keywords, _keywords_of(step)) for step in (read_fleet, fit))
    forecast, planning, folder = _taken(keywords, _FORECAST), _taken(keywords, _PLANNING), Path(output)
    for name in keywords:
        raise InputError(f"There is no option {name!r}. Give those of read_fleet, fit, plan or predict.")
    if current_events is not None and current is None:
        raise InputError("--current-events belongs to the table of --current. Give that too.")
    events = reading.get("events")
    prepare_folder(folder, FILES, reads := [data, current, current_events, costs, events])
    if current_events is None and not isinstance(current, Fleet):
        current_events = events
    job = Job(fitting, planning, forecast, service_level, current, current_events)
    if isinstance(data, Fleet):
        check_unread(*reading.values())
        return whole_job(job, data, costs, folder)  # type: ignore[arg-type]
    if events is None or name_key(reading.get("component")) != _ALL:
        return whole_job(job, read_fleet(data, **reading), costs, folder)  # type: ignore[arg-type]

    def history(component: str) -> Fleet:
        of_one: dict[str, Any] = reading | {"component": component}
        return training_fleet(read_fleet(data, **of_one))

    with reading_once():
        unit, time = (
            label(reading.get(f"events_{role}") or reading.get(role) or role) for role in ("unit", "time")
        )
        components = components_in(events, Schema((), unit=unit, time=time, encoding=reading.get("encoding")))
        if matches(_ALL, components):
            note("The work orders have a component called 'all', so the job is for that one alone.")
            return whole_job(job, read_fleet(data, **reading), costs, folder)  # type: ignore[arg-type]
        prepare_folder(folder, [SPARES, CONTENTS], reads)
        return job_for_each(job, history, components, costs, folder)


def update(
    folder: PathLike, data: Source, *, service_level: float | None = None, **keywords: Any
) -> pd.DataFrame:
    """Write the forecasts, the decisions and the report of a folder anew, from the plans that it holds.

    Parameters
    ----------
    folder : path
        What `run` wrote, for one component or for all.
    data : DataFrame or path
        The units' histories, up to today.
    service_level : float, optional
        As for `run`. A folder of all the components remembers this and the forecast's keywords.
    **keywords
        `events` and the other keywords of `as_fleet`, and `level`, `cap`, `horizon` and `future`.

    Returns
    -------
    pandas.DataFrame
        The decisions, as from `run`.

    Examples
    --------
    >>> bi.update("plant", "readings.csv", events="orders.csv").head(10)
    """
    folder, forecast = Path(folder), _taken(keywords, _FORECAST)
    is_single = not (folder / CONTENTS).exists()
    if is_single and not (folder / POLICY).exists():
        raise InputError(f"{folder} holds no {POLICY} and no {CONTENTS}. Give a folder that run wrote.")
    contents = Contents([""], {}, {}, _SERVICE_LEVEL) if is_single else Contents.read(folder)
    service_level = contents.service_level if service_level is None else service_level
    check_service_level(service_level)
    prepare_folder(
        folder, [LIVES, DECISIONS, REPORT, *[SPARES] * (not is_single)], [data, keywords.get("events")]
    )
    homes = folder_names(contents.components)
    plans = {name: load_plan(folder / home / POLICY) for name, home in homes.items()}
    for name, plan in plans.items():
        check_forecast(plan.fit.schema, **forecast)
        for warning in (*plan.fit.warnings, *plan.warnings):
            note(f"Warning{name and f' for {name}'}: {warning}")
    if is_single:
        fleet = as_fleet(data, plans[""].fit.schema, **keywords)
        decisions = write_answers(plans[""], fleet, folder, forecast, service_level)
        note(f"Wrote {', '.join([LIVES, DECISIONS, REPORT])} in {folder}")
        return decisions
    if keywords.get("events") is None:
        raise InputError("Only the work orders tell when each part was renewed. Give them with --events.")
    if name_key(keywords.pop("component", None) or _ALL) != _ALL:
        raise InputError(f"{folder} is updated for all its components. Leave out --component.")
    with reading_once():
        # Without their components, every order would make every part new.
        headings = {name: keywords.get(name) for name in ("events_unit", "events_time")}
        components_in(keywords["events"], amended(plans[contents.components[0]].fit.schema, **headings))
        fleets = read_each(lambda name: as_fleet(data, plans[name].fit.schema, **keywords), list(plans))
    parts = {name: Part(plan, latest_lives(fleets[name])) for name, plan in plans.items()}
    return write_lists(
        parts, contents._replace(forecast=contents.forecast | forecast, service_level=service_level), folder
    )


def _keywords_of(function: Any) -> list[str]:
    return list(inspect.signature(function).parameters)[1:]


def _taken(keywords: dict[str, Any], names: Any) -> dict[str, Any]:
    return {name: keywords.pop(name) for name in names if name in keywords}
