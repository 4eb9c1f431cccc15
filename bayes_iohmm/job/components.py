"""The job for machines of several parts: a model and a plan for each, and one work list."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any

import pandas as pd

from bayes_iohmm.common.errors import InputError
from bayes_iohmm.common.storage import PathLike
from bayes_iohmm.data.fleet import Fleet
from bayes_iohmm.data.formats.cells import counted, listed, matches, quoted
from bayes_iohmm.data.formats.writing import write_table
from bayes_iohmm.data.reader import as_fleet
from bayes_iohmm.decision.cost_file import CostFile
from bayes_iohmm.decision.costs import Costs, costs_in
from bayes_iohmm.decision.machines import Part, advice_by_part, joined, work_list
from bayes_iohmm.job.folder import (
    DECISIONS,
    LIVES,
    MODEL,
    POLICY,
    REPORT,
    SPARES,
    Contents,
    folder_names,
    prepare_folder,
)
from bayes_iohmm.job.whole import Job
from bayes_iohmm.prognosis.forecast import default_horizon, in_time_unit
from bayes_iohmm.prognosis.wording import FEW_FAILURES
from bayes_iohmm.report.machines import PartPage, write_work_list
from bayes_iohmm.report.outlook import latest_lives
from bayes_iohmm.report.page import write_page
from bayes_iohmm.runtime.progress import note, quiet

Prices = Costs | Mapping[str, Costs] | PathLike | None


def job_for_each(
    job: Job, read: Callable[[str], Fleet], components: list[str], prices: Prices, folder: Path
) -> pd.DataFrame:
    """Do the job for each component that `read` gives failures enough of."""
    costs_of = _costs_by_component(prices, components)
    histories, left_out = read_each(read, components), {}
    for name, history in histories.items():
        if (failures := int(history.failed.sum())) < FEW_FAILURES:
            left_out[name] = (
                f"It has {counted(failures, 'failure')}, and a model needs {FEW_FAILURES} or more."
            )
    if not (kept := [name for name in components if name not in left_out]):
        raise InputError(
            f"No component ({listed(map(quoted, components))}) has {FEW_FAILURES} or more failures. "
            "Give longer histories, or say which orders are failures with --failure-when."
        )
    with quiet():  # the names have been checked, so a component without a table is no slip
        costs, folders = {name: costs_of(name) for name in kept}, folder_names(kept)
    for name in kept:
        job.check(histories[name].schema, costs[name])
    in_service = (
        histories if job.current is None else read_each(lambda name: job.read_current(histories[name]), kept)
    )
    for name in kept:
        prepare_folder(folder / folders[name], [MODEL, POLICY, REPORT])

    plans = {}
    for name in kept:
        note(f"Component {quoted(name)}")
        plans[name] = job.learn(histories[name], costs[name], folder / folders[name])
    schema = plans[kept[0]].fit.schema
    spans = {
        key: in_time_unit(key, job.forecast[key], schema) for key in ("cap", "horizon") if key in job.forecast
    }
    contents = Contents(kept, left_out, job.forecast | spans, job.service_level)
    contents.write(folder)
    fleets = read_each(
        lambda name: as_fleet(in_service[name], plans[name].fit.schema), kept, in_service.values()
    )
    return write_lists(
        {name: Part(plans[name], latest_lives(fleets[name])) for name in kept}, contents, folder
    )


def read_each(
    read: Callable[[str], Fleet], components: list[str], said: Iterable[Fleet] = ()
) -> dict[str, Fleet]:
    """Read each component's lives. Each note is shown once, unless it was `said` of other fleets."""
    with quiet():
        fleets = {name: read(name) for name in components}
    old = {text for fleet in said for text in fleet.notes}
    for text in dict.fromkeys(text for fleet in fleets.values() for text in fleet.notes if text not in old):
        names = [name for name, fleet in fleets.items() if text in fleet.notes]
        note(text if len(names) == len(fleets) else f"{listed(names)}: {text}")
    return fleets


def write_lists(parts: Mapping[str, Part], contents: Contents, folder: Path) -> pd.DataFrame:
    """Write the tables, each part's page and the work list, and give the table of decisions."""
    forecast = dict(contents.forecast)
    if forecast.get("horizon") is None:  # the parts' chances must be of the same time
        forecast["horizon"] = min(default_horizon(plan.fit.stack) for plan, _ in parts.values())
    forecasts = {name: plan.fit.predict(lives, **forecast) for name, (plan, lives) in parts.items()}
    advice, pages = advice_by_part(parts), []
    write_table(joined(forecasts), folder / LIVES)
    write_table(decisions := work_list(advice, forecasts), folder / DECISIONS)
    for (name, (plan, lives)), home in zip(parts.items(), folder_names(parts).values(), strict=True):
        page = write_page(plan, lives, folder / home / REPORT, advice[name], name, **forecast)
        spares = plan.spares(lives, service_level=contents.service_level)
        pages.append(PartPage(name, f"{home}/{REPORT}", plan, page, spares))
    write_table(pd.DataFrame([_stock(part, contents.service_level) for part in pages]), folder / SPARES)
    write_work_list(folder / REPORT, decisions, pages, contents.left_out, contents.service_level)
    for name, reason in contents.left_out.items():
        note(f"Warning: the component {quoted(name)} is left out. {reason}")
    note(f"Wrote {', '.join([LIVES, DECISIONS, SPARES, REPORT])} in {folder}\nOpen {folder / REPORT} first.")
    return decisions


def _stock(part: PartPage, service_level: float) -> dict[str, Any]:
    return {
        "component": part.name,
        "spares": part.spares,
        "service_level": service_level,
        "lead_time": part.plan.problem.lead * part.plan.fit.schema.step,
        "on_order": int(part.page.units["on_order"].sum()),
    }


def _costs_by_component(prices: Prices, components: list[str]) -> Callable[[str], Costs | None]:
    if prices is None or isinstance(prices, Costs):
        return lambda name: prices
    if not isinstance(prices, Mapping):
        file = CostFile.read(prices)
        _check_named(str(prices), file.tables, components)
        return lambda name: costs_in(file, name)
    _check_named("costs", prices, components)

    def from_mapping(name: str) -> Costs:
        found = [list(prices.values())[place] for place in matches(name, prices)]
        if not found or not isinstance(found[0], Costs):
            raise InputError(f"costs has no Costs for the component {quoted(name)}. Add them.")
        return found[0]

    return from_mapping


def _check_named(origin: str, names: Iterable[str], components: list[str]) -> None:
    for name in names:
        if not matches(name, components):
            raise InputError(
                f"{origin} has costs for {quoted(name)}, and the work orders' components are "
                f"{listed(map(quoted, components))}. Correct the name, or take those costs out."
            )
