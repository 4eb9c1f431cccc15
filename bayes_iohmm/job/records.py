"""A folder's record: its histories, its state at the last fit, and the answers since.

A job works on a copy, which takes the record's place together with the new tables.
"""

import itertools
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, nullcontext
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from bayes_iohmm.common.errors import InputError
from bayes_iohmm.data.fleet import Fleet
from bayes_iohmm.data.formats.sources import Source
from bayes_iohmm.data.reader import Histories
from bayes_iohmm.data.schema import ORDER_TESTS, Schema
from bayes_iohmm.decision.plan import Plan
from bayes_iohmm.decision.planning import load_plan
from bayes_iohmm.job import migration
from bayes_iohmm.job.folder import POLICY, RECORD, Contents, folder_names
from bayes_iohmm.monitoring.drift import last_rows
from bayes_iohmm.monitoring.record import Record
from bayes_iohmm.monitoring.track_record import TrackRecord, track_record
from bayes_iohmm.prognosis.overlap import shared_lives
from bayes_iohmm.runtime.progress import note, quiet

UPDATED = "updated"  # the fact that the record has more than one run gave it
_HISTORIES = "histories"  # the fact that names the book of the histories, if they lie apart


def load_job(folder: Path) -> tuple[Contents, dict[str, Plan]]:
    """What a folder remembers, and each part's plan."""
    contents = Contents.read(folder)
    homes = folder_names(contents.components)
    plans = {name: load_plan(folder / home / POLICY) for name, home in homes.items()}
    return migration.with_options_of(contents.with_costs_of(plans), plans), plans


@contextmanager
def staged_record(folder: Path, stage: Path) -> Iterator[Record]:
    """A copy of the folder's record, or a new one. The original stays locked, so no monitor adds to it."""
    with Record(folder / RECORD) if (folder / RECORD).exists() else nullcontext() as old:
        if old:
            old.file.copy_to(stage / RECORD)
        with Record(stage / RECORD) as record:
            yield record


@contextmanager
def record_of_run(
    folder: Path, stage: Path, fill: Callable[[Record], None], lives: Fleet
) -> Iterator[Record]:
    """The record that `fill` has given a run's tables, whose units in service are among these `lives`.

    A record that updates have added to goes on, if it is of the same plant. Any other is kept beside it.
    """
    with Record(folder / RECORD) if (folder / RECORD).exists() else nullcontext() as old:
        goes_on = old and old.get(UPDATED) and _is_same_plant(old, lives)
        if old and goes_on:
            old.file.copy_to(stage / RECORD)
            note(f"These units are in {folder / RECORD} already, so the answers come from all that it holds.")
        with Record(stage / RECORD) as record:
            with quiet():
                fill(record)
            if old and not goes_on and (old.get(UPDATED) or not _holds(record, old)):
                names = (f"record-{number}.sqlite" for number in itertools.count(1))
                name = next(name for name in names if not (folder / name).exists())
                old.file.copy_to(stage / name)
                note(f"Warning: the record in {folder} is of other readings. It is kept as {name}.")
            yield record


def add_export(
    record: Record, data: Histories | None, events: Source | None, schema: Schema, **options: Any
) -> None:
    if data is not None:
        record.add_readings(data, schema, beside=events, **options)
    if events is not None:
        record.add_orders(events, schema)


def histories_in(record: Record) -> Record | None:
    """The histories of a run with --current. They lie apart, since other units may have their names."""
    return Record(record.file, book) if (book := record.get(_HISTORIES)) else None


def start_histories(record: Record, *, apart: bool) -> Record | None:
    """Make room for a run's histories. Those of earlier runs stay in the file."""
    record.set(_HISTORIES, f"{_HISTORIES} {record.get('given', 0)}" if apart else None)
    return histories_in(record)


@contextmanager
def with_histories(record: Record, schema: Schema) -> Iterator[Record]:
    """The record, and any histories that lie apart, as one."""
    if (histories := histories_in(record)) is None or not histories.units:
        yield record
        return
    plain = replace(
        schema,
        events_unit="unit",
        events_time="time",
        **dict.fromkeys(ORDER_TESTS, ()),  # type: ignore[arg-type]
    )
    with Record(None) as whole:
        with quiet():
            past = histories.fleet(schema)
            same = set(np.compress(shared_lives(past, record.fleet(schema)), past.units))
            others = {unit: f"{unit} (history)" for unit in record.units if unit not in same}
            for book, names in ((histories, others), (record, {})):
                rows = book.readings(schema)
                orders = book.orders(schema)
                rows.units = {names.get(unit, unit): own for unit, own in rows.units.items()}
                orders = None if orders is None else orders.replace({"unit": names})
                add_export(whole, rows, orders, plain, age=book.get("age"))
        yield whole


def _is_same_plant(record: Record, lives: Fleet) -> bool:
    """Whether most of the units that both have also have some readings in common."""
    try:
        with quiet():
            stored = record.fleet(lives.schema)
    except InputError:
        return False
    common = set(stored.units) & set(lives.units)
    return 2 * len(common & set(np.compress(shared_lives(lives, stored), lives.units))) > len(common)


def _holds(record: Record | None, other: Record | None) -> bool:
    """Whether a record has all the rows of another, as when a run is repeated with other options."""
    if record is None or other is None:
        return other is None
    for unit in other.units:
        rows = other.rows(unit)
        if not np.array_equal(record.rows(unit)[: len(rows)], rows, equal_nan=True):
            return False
    return _holds(histories_in(record), histories_in(other))


def fingerprint(plan: Plan) -> float:
    """A number that tells one fit from another."""
    return float(plan.fit.gem.objective[-1])


def mark_fit(record: Record, name: str, plan: Plan, at_fit: pd.DataFrame, *, migrated: bool = False) -> None:
    """Start a part's track record afresh, from these `last_rows`."""
    mark = {"model": fingerprint(plan), "given": record.get("given", 0), "migrated": migrated}
    record.set(f"fit {name}", mark | {"last_rows": at_fit.to_dict("list")})


def mark_unknown_fits(
    record: Record, folder: Path, plans: Mapping[str, Plan], fleets: Mapping[str, Fleet]
) -> None:
    """Start a track record for the models that have none: those of release 0.3, or put there by hand."""
    marks = {name: record.get(f"fit {name}") for name in plans}
    is_old = not any(marks.values())
    answers = {}
    if is_old:
        answers = migration.last_answers(folder, next(iter(plans.values())).fit.schema, record.coding)
    for name, plan in plans.items():
        if not marks[name] or marks[name]["model"] != fingerprint(plan):
            at_fit = migration.as_last_rows(answers[name]) if name in answers else last_rows(fleets[name])
            mark_fit(record, name, plan, at_fit, migrated=is_old)
    for name in answers.keys() & plans.keys():
        record.add_answers(answers[name], plans[name].fit.schema.component)


def track_since_fit(
    record: Record, name: str, plan: Plan, lives: Fleet, answers: pd.DataFrame
) -> TrackRecord:
    """A part's track record, from all the `answers` that were ever given for it."""
    mark = record.get(f"fit {name}")
    at_fit = pd.DataFrame(mark["last_rows"])
    if mark["migrated"]:
        at_fit = migration.with_ended_histories(at_fit, plan, lives, answers)
    answers = answers[answers["given"] > mark["given"]]
    # An answer for a day to come was only a look ahead, if an earlier day was answered after it.
    earliest = answers[::-1].groupby(["unit", "restarts"])["time"].cummin()[::-1]
    return track_record(plan.fit, lives, at_fit, answers[answers["time"] <= earliest])
