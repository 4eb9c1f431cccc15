"""The whole job, on given tables or again on a folder's record. Bad input is refused before any fit."""

from collections.abc import Callable, Container, Iterable, Mapping, Sequence
from contextlib import nullcontext
from dataclasses import replace
from pathlib import Path
from typing import Any

import pandas as pd

from bayes_iohmm.common.errors import InputError
from bayes_iohmm.data import present
from bayes_iohmm.data.fleet import Fleet
from bayes_iohmm.data.formats.cells import counted, label, listed, matches, name_key, quoted
from bayes_iohmm.data.formats.sources import Source, reading_once
from bayes_iohmm.data.later import as_fleet, check_unread
from bayes_iohmm.data.options import as_list
from bayes_iohmm.data.partitioned import PartitionedFleet
from bayes_iohmm.data.reader import Histories, read_fleet
from bayes_iohmm.data.schema import Schema
from bayes_iohmm.data.work_orders import components_in
from bayes_iohmm.decision.costs import Costs, as_costs, costs_in
from bayes_iohmm.decision.plan import Plan
from bayes_iohmm.decision.planning import plan
from bayes_iohmm.decision.policy.candidates import check_criterion
from bayes_iohmm.decision.policy.problem import check_problem
from bayes_iohmm.features.screening import screened
from bayes_iohmm.job.folder import MODEL, POLICY, RECORD, SOLE, Contents, Keywords, folder_names
from bayes_iohmm.job.records import (
    add_export,
    load_job,
    mark_fit,
    record_of_run,
    staged_record,
    start_histories,
    with_histories,
)
from bayes_iohmm.job.work_list import write_answers
from bayes_iohmm.monitoring.drift import last_rows
from bayes_iohmm.monitoring.record import Record
from bayes_iohmm.prognosis.fitting import fit, training_fleet
from bayes_iohmm.prognosis.wording import FEW_FAILURES
from bayes_iohmm.runtime.progress import note, quiet

_HAS_HISTORIES = "has histories"  # the fact that the record holds all that the models learned from

ALL = "all"

History = Fleet | PartitionedFleet


def first_run(
    folder: Path,
    stage: Path,
    tables: Sequence[Any],
    reading: Keywords,
    contents: Contents,
    as_of: present.Time | None,
) -> pd.DataFrame:
    """The `tables` are the `data`, `events`, `current` and `current_events` of `run`."""
    data, events, current, current_events = tables
    if current_events is None and not isinstance(current, Fleet):
        current_events = events
    with reading_once() if name_key(reading.get("component")) == ALL else nullcontext():
        histories = _histories(data, events, reading)
        contents = _checked(histories, contents)
        shown = _notes(histories)
        in_service = read_each(
            lambda name: _in_service(histories[name], current, current_events), contents.components, shown
        )
    history = histories[contents.components[0]]
    lives = in_service[contents.components[0]]
    present.as_of(lives, as_of)  # a bad time is refused before the fit
    is_whole = isinstance(history, Fleet)
    # A Fleet has lost the columns that were no sensors, so later exports must not bring them back.
    chosen = {"sensors": history.schema.sensors} if isinstance(data, Fleet) else _chosen(reading)
    contents = contents.updated(reading=chosen)

    def fill(record: Record) -> None:
        book = start_histories(record, apart=current is not None) or record
        record.set(_HAS_HISTORIES, is_whole)
        if is_whole:
            all_failed = bool(reading.get("all_failed"))
            add_export(book, data, events, contents.record_schema(history.schema), all_failed=all_failed)
        if current is not None:
            add_export(record, current, current_events, contents.record_schema(lives.schema))

    with record_of_run(folder, stage, fill, lives) as record:
        return _fit_and_answer(record, histories, contents, shown + _notes(in_service), as_of, stage)


def run_again(
    folder: Path, stage: Path, reading: Keywords, options: Keywords, as_of: present.Time | None
) -> pd.DataFrame:
    if not (folder / RECORD).exists():
        raise InputError(f"{folder} has no record yet. Give it all the histories with update, and fit again.")
    old, plans = load_job(folder)
    schema = old.schema_of(plans[old.components[0]])
    contents = replace(old, exports={}).updated(**options, reading=_chosen(reading))
    component = reading.pop("component", schema.component if old.is_single else ALL)
    reading |= contents.reading
    if schema.action is None and "action" not in reading:  # the reader took NASA's one condition for none
        reading["ignore"] = [*as_list(reading.get("ignore")), "action"]
    with staged_record(folder, stage) as record:
        with with_histories(record, old.record_schema(schema)) as whole:
            histories = _by_component(
                lambda name: whole.history(replace(schema, component=name), **reading),
                component,
                lambda: components_in(whole.orders(schema), Schema(())),
            )
        if not record.get(_HAS_HISTORIES):
            _check_complete(histories, plans, folder)
        record.set(_HAS_HISTORIES, True)
        contents = _checked(histories, contents)
        return _fit_and_answer(record, histories, contents, _notes(histories), as_of, stage)


def _fit_and_answer(
    record: Record,
    histories: Mapping[str, History],
    contents: Contents,
    shown: list[str],
    as_of: present.Time | None,
    stage: Path,
) -> pd.DataFrame:
    """Fit, plan and save each of the components, and start its track record."""
    plans = {}
    for name, home in folder_names(contents.components).items():
        if name != SOLE:
            note(f"Component {quoted(name)}")
        fitted = fit(histories[name], **contents.fitting)  # type: ignore[arg-type]
        note(str(fitted.summary().without_warnings()))
        costs = _costs(contents, histories[name])
        plans[name] = plan(fitted, costs, seed=contents.fitting.get("seed", 0), **contents.planning)
        note(str(plans[name]))
        (stage / home).mkdir(exist_ok=True)
        fitted.save(stage / home / MODEL)
        plans[name].save(stage / home / POLICY)

    fleets = read_each(lambda name: record.fleet(plans[name].fit.schema), plans, shown)
    for name, lives in fleets.items():
        known = [last_rows(fleet) for fleet in (lives, histories[name]) if isinstance(fleet, Fleet)]
        mark_fit(record, name, plans[name], pd.concat(known).drop_duplicates("unit"))
    contents.write(stage)
    return write_answers(record, plans, fleets, contents, as_of, stage)[0]


def _histories(data: Histories, events: Source | None, reading: Keywords) -> Mapping[str, History]:
    if isinstance(data, Fleet):
        check_unread(events, *reading.values())
        return {SOLE: data}

    def read(component: str | None) -> History:
        options: Keywords = reading | {"events": events, "component": component}
        return read_fleet(data, **options)

    def components() -> list[str]:
        if events is None:
            raise InputError("--component is about work orders. Give them with --events.")
        unit, time = (
            label(reading.get(f"events_{role}") or reading.get(role) or role) for role in ("unit", "time")
        )
        return components_in(events, Schema((), unit=unit, time=time, encoding=reading.get("encoding")))

    return _by_component(read, reading.get("component"), components)


def _in_service(history: History, current: Histories | None, events: Source | None) -> Fleet:
    """The lives among which the units in service are."""
    if current is None:
        if isinstance(history, PartitionedFleet):
            raise InputError(
                "The report holds its units in memory, so it cannot show all of a partitioned fleet. Give "
                "some of them with --current, or run fit, predict, plan and decide in turn."
            )
        return history
    try:
        return as_fleet(current, history.schema, events=events)
    except InputError:  # the fault may lie in a sensor that the fit will leave out
        if isinstance(history, PartitionedFleet):
            raise
        return as_fleet(current, screened(history)[0].schema, events=events)


def _notes(fleets: Mapping[str, History]) -> list[str]:
    return [text for fleet in fleets.values() for text in fleet.notes]


def _chosen(reading: Keywords) -> Keywords:
    return {name: reading[name] for name in ("sensors", "ignore") if name in reading}


def _check_complete(histories: Mapping[str, History], plans: Mapping[str, Plan], folder: Path) -> None:
    """Refuse to put a model of fewer failures in the place of one whose histories the record never had."""
    for name in plans.keys() & histories.keys():
        history = histories[name]
        assert isinstance(history, Fleet)
        old = plans[name].fit
        learned = old.whole.failures if old.whole else int(old.gem.evidence.failed.sum())
        if history.failed.sum() < learned:
            raise InputError(
                f"The model in {folder} learned from {counted(learned, 'failure')}, and the record has only "
                f"{history.failed.sum():,}. Give it the histories with update, or run on them with --output."
            )


def _by_component(
    read: Callable[[str | None], History], component: str | None, components: Callable[[], list[str]]
) -> Mapping[str, History]:
    """The lives of this component or, if it is "all", of each of the work orders' `components`."""
    if name_key(component) == ALL:
        if not matches(ALL, names := components()):
            return read_each(lambda name: training_fleet(read(name)), names)  # type: ignore[arg-type]
        note("The work orders have a component called 'all', so the job is for that one alone.")
    return {SOLE: read(component)}


def read_each(
    read: Callable[[str], Fleet], components: Iterable[str], shown: Container[str] = ()
) -> dict[str, Fleet]:
    """Read each component's lives. Each note is shown once, unless it is among those `shown`."""
    with quiet():
        fleets = {name: read(name) for name in components}
    for text in dict.fromkeys(text for text in _notes(fleets) if text not in shown):
        names = [name for name, fleet in fleets.items() if text in fleet.notes]
        note(text if len(names) == len(fleets) else f"{listed(names)}: {text}")
    return fleets


def _checked(histories: Mapping[str, History], contents: Contents) -> Contents:
    """Choose the components that have failures enough, and check the options against each."""
    left_out = {} if SOLE in histories else _left_out(histories)
    if contents.costs and SOLE not in histories:
        for name in filter(lambda name: not matches(name, histories), contents.costs.tables):
            raise InputError(
                f"{contents.costs.path} has costs for {quoted(name)}, and the work orders' components are "
                f"{listed(map(quoted, histories))}. Correct the name, or take those costs out."
            )
    check_criterion(contents.planning.get("criterion", "mean"))
    kept = {name: history for name, history in histories.items() if name not in left_out}
    contents = replace(contents, components=list(kept), left_out=left_out)
    for history in kept.values():
        if isinstance(history, Fleet):
            history.require_outcomes()
        check_problem(history.schema, as_costs(_costs(contents, history)), contents.planning.get("symbols"))
        contents = contents.checked(history.schema)
    return contents


def _left_out(histories: Mapping[str, History]) -> dict[str, str]:
    failures = {
        name: int(lives.failed.sum()) for name, lives in histories.items() if isinstance(lives, Fleet)
    }
    if max(failures.values()) < FEW_FAILURES:
        raise InputError(
            f"No component ({listed(map(quoted, histories))}) has {FEW_FAILURES} or more failures. "
            "Give longer histories, or say which orders are failures with --failure-when."
        )
    return {
        name: f"It has {counted(count, 'failure')}, and a model needs {FEW_FAILURES} or more."
        for name, count in failures.items()
        if count < FEW_FAILURES
    }


def _costs(contents: Contents, history: History) -> Costs | None:
    if contents.costs is None:
        return None
    # The names of several components have been checked, so one without a table is no slip.
    with nullcontext() if contents.is_single else quiet():
        return costs_in(contents.costs, history.schema.component)
