"""The whole job, which `run` and `demo` share. Whatever can be refused is refused before the fit."""

from __future__ import annotations

from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np

import bayes_iohmm as bi
from bayes_iohmm.data.fleet import Fleet
from bayes_iohmm.data.formats.writing import write_table
from bayes_iohmm.data.partitioned import PartitionedFleet
from bayes_iohmm.data.reader import as_fleet
from bayes_iohmm.decision.costs import as_costs
from bayes_iohmm.decision.policy.criteria import check_criterion
from bayes_iohmm.decision.policy.problem import check_problem
from bayes_iohmm.errors import InputError
from bayes_iohmm.features.screening import screened
from bayes_iohmm.prognosis.forecast import check_forecast
from bayes_iohmm.progress import note
from bayes_iohmm.storage import check_writable

_FILES = ("model.nc", "policy.nc", "rul.csv", "decisions.csv", "report.html")


def prepare_folder(folder: Path, reads: Iterable[Path | None] = ()) -> None:
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(
            f"Cannot make the folder {folder}: {error.strerror}. Choose another path."
        ) from error
    for name in _FILES:
        check_writable(folder / name, reads)


def whole_job(
    history: Fleet | PartitionedFleet,
    current: Path | None,
    cost_file: Path | None,
    folder: Path,
    options: dict[str, Any],
    forecast: dict[str, Any],
    planning: dict[str, Any],
) -> None:
    if isinstance(history, Fleet):
        history.require_outcomes()
    schema = history.schema
    costs = cost_file and bi.Costs.read(cost_file)
    check_problem(schema, as_costs(costs), planning.get("symbols"))
    check_criterion(planning.get("criterion", "mean"))
    check_forecast(schema, **forecast)
    in_service = _read_current(current, history) if current else _still_running(history)
    model, policy, lives, decisions, report = (folder / name for name in _FILES)

    fit = bi.fit(history, **options)
    fit.save(model)
    note(str(fit.summary().without_warnings()))
    write_table(fit.predict(in_service, **forecast), lives)

    plan = bi.plan(fit, costs, seed=options.get("seed", 0), **planning)
    plan.save(policy)
    note(str(plan))
    write_table(plan.decide(in_service), decisions)

    bi.write_report(plan, in_service, report, **forecast)
    note(f"Wrote {', '.join(_FILES)} in {folder}\nOpen {report} first.")


def _read_current(current: Path, history: Fleet | PartitionedFleet) -> Fleet:
    try:
        return as_fleet(current, history.schema)
    except InputError:  # the fault may lie in a sensor that the fit will leave out
        if isinstance(history, PartitionedFleet):
            raise
        return as_fleet(current, screened(history)[0].schema)


def _still_running(history: Fleet | PartitionedFleet) -> Fleet:
    if isinstance(history, PartitionedFleet):
        raise InputError(
            "The report holds its units in memory, so it cannot show all of a partitioned fleet. Give some "
            "of them with --current, or run fit, predict, plan and decide in turn."
        )
    running = np.flatnonzero(history.in_service)
    if len(running):
        return history.take(running)
    note("No unit is in service, so the tables show each at its last row. Give --current for those that are.")
    return history
