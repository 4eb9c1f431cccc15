"""The job for one kind of part. Whatever can be refused is refused before the fit."""

from __future__ import annotations

from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayes_iohmm.common.errors import InputError
from bayes_iohmm.common.storage import PathLike
from bayes_iohmm.data.fleet import Fleet
from bayes_iohmm.data.formats.cells import counted
from bayes_iohmm.data.formats.writing import write_table
from bayes_iohmm.data.partitioned import PartitionedFleet
from bayes_iohmm.data.reader import Histories, as_fleet
from bayes_iohmm.data.schema import Schema
from bayes_iohmm.decision.costs import Costs, as_costs
from bayes_iohmm.decision.plan import Plan
from bayes_iohmm.decision.planning import plan
from bayes_iohmm.decision.policy.criteria import check_criterion
from bayes_iohmm.decision.policy.problem import check_problem
from bayes_iohmm.decision.studies.schedule import check_service_level
from bayes_iohmm.features.screening import screened
from bayes_iohmm.job.folder import CONTENTS, DECISIONS, FILES, LIVES, MODEL, POLICY, REPORT
from bayes_iohmm.prognosis.fitting import fit
from bayes_iohmm.prognosis.forecast import check_forecast
from bayes_iohmm.report.page import write_page
from bayes_iohmm.runtime.progress import note


class Job(NamedTuple):
    """The keywords of each step."""

    fitting: dict[str, Any]
    planning: dict[str, Any]
    forecast: dict[str, Any]
    service_level: float
    current: Histories | None
    current_events: Any

    def check(self, schema: Schema, costs: Costs | None) -> None:
        check_problem(schema, as_costs(costs), self.planning.get("symbols"))
        check_criterion(self.planning.get("criterion", "mean"))
        check_forecast(schema, **self.forecast)
        check_service_level(self.service_level)

    def read_current(self, history: Fleet | PartitionedFleet) -> Fleet:
        assert self.current is not None
        try:
            return as_fleet(self.current, history.schema, events=self.current_events)
        except InputError:  # the fault may lie in a sensor that the fit will leave out
            if isinstance(history, PartitionedFleet):
                raise
            return as_fleet(self.current, screened(history)[0].schema, events=self.current_events)

    def learn(self, history: Fleet | PartitionedFleet, costs: Costs | None, folder: Path) -> Plan:
        """Fit and plan, and save each as soon as it is made."""
        fitted = fit(history, **self.fitting)  # type: ignore[arg-type]
        fitted.save(folder / MODEL)
        note(str(fitted.summary().without_warnings()))
        planned = plan(fitted, costs, seed=self.fitting.get("seed", 0), **self.planning)
        planned.save(folder / POLICY)
        note(str(planned))
        return planned


def whole_job(
    job: Job, history: Fleet | PartitionedFleet, given: Costs | PathLike | None, folder: Path
) -> pd.DataFrame:
    if isinstance(history, Fleet):
        history.require_outcomes()
    costs = None if given is None else as_costs(given, history.schema.component)
    job.check(history.schema, costs)
    in_service = _still_running(history) if job.current is None else job.read_current(history)
    planned = job.learn(history, costs, folder)
    (folder / CONTENTS).unlink(missing_ok=True)  # or an update would go by an earlier job's components
    decisions = write_answers(
        planned, as_fleet(in_service, planned.fit.schema), folder, job.forecast, job.service_level
    )
    note(f"Wrote {', '.join(FILES)} in {folder}\nOpen {folder / REPORT} first.")
    return decisions


def write_answers(
    planned: Plan, fleet: Fleet, folder: Path, forecast: dict[str, Any], service_level: float
) -> pd.DataFrame:
    """Write the forecasts, the advice and the report for these units, and give the advice."""
    write_table(planned.fit.predict(fleet, **forecast), folder / LIVES)
    write_table(decisions := planned.decide(fleet), folder / DECISIONS)
    write_page(planned, fleet, folder / REPORT, decisions, **forecast)
    if planned.problem.lead:
        spares = counted(planned.spares(fleet, service_level=service_level), "spare")
        note(f"Hold {spares}, to get through the lead time with a chance of {100 * service_level:.4g}%.")
    return decisions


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
