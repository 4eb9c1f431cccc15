"""A checkpoint of release 0.2 or 0.3. It has each unit's open life, and the last row of the one before."""

import hashlib
import json
from collections.abc import Iterator
from datetime import timedelta
from typing import Any

import numpy as np

from bayes_iohmm.data.formats.cells import flag, matches
from bayes_iohmm.data.schema import Schema
from bayes_iohmm.data.time.step_size import position
from bayes_iohmm.monitoring.intake import Cells, Row
from bayes_iohmm.monitoring.ledger.coding import EMPTY, TIME
from bayes_iohmm.monitoring.record import Record


def take_out_rows(record: Record, schema: Schema) -> list[Cells]:
    """The rows of an older checkpoint, if this is one, to be taken in again. Its tables are dropped."""
    run = record.file.run
    tables = {name for (name,) in run("SELECT name FROM sqlite_master")} & {"records", "stream", "units"}
    if not tables:
        return []
    rows = []
    for text, ended in run("SELECT record, ended FROM records ORDER BY rowid"):
        rows.append(cells := json.loads(text, object_hook=_revived))
        places = [place for name in filter(None, schema.flag_columns) for place in matches(name, cells)]
        if ended and not any(flag(list(cells.values())[place]) for place in places):  # a work order did
            name = str(schema.flag_columns[1])
            cells[next((list(cells)[place] for place in matches(name, cells)), name)] = 1
    if "units" in tables:
        for (text,) in run("SELECT waiting FROM units WHERE waiting NOT NULL"):
            rows += _as_lines(json.loads(text, object_hook=_revived), schema)
    ended = [unit for (unit,) in run("SELECT unit FROM records WHERE ended")]
    ((first, unconfirmed),) = run("SELECT first, unconfirmed FROM stream")
    record.set("forgotten", {"first row": first, "units": ended})
    record.set("last answers", [json.loads(unconfirmed)] if unconfirmed else [])
    for name in tables:
        run(f"DROP TABLE {name}")
    return rows


class DroppedLives:
    """The lives that an older checkpoint answered and dropped. They come again if its stream restarts."""

    def __init__(self, record: Record, schema: Schema) -> None:
        self._record = record
        self._schema = schema
        self._units: set[str] | None = None  # those whose rows are still older than the record's

    def skip(self, rows: list[Row]) -> list[Row]:
        """The rows without those of such lives."""
        if self._units is None and rows:
            self._units = self._replayed_units(min(rows, key=lambda row: row.number))
        kept = []
        for row in rows:
            if not (self._units and row.unit in self._units):
                kept.append(row)
            elif self._is_oldest_kept(row):
                self._units.remove(row.unit)
        return kept

    def _is_oldest_kept(self, row: Row) -> bool:
        """Whether it has the time of its unit's first row in the record, and no reading that differs."""
        oldest = self._record.rows(row.unit)[0]
        differs = (row.coded != oldest) & (np.maximum(row.coded, oldest) < EMPTY)
        return not differs[[TIME, *self._record.coding.find_all(self._schema.sensors)]].any()

    def _replayed_units(self, first: Row) -> set[str]:
        """The units that have dropped lives, if this is the first row that the checkpoint ever took."""
        if not (forgotten := self._record.get("forgotten")):
            return set()
        time = float(first.coded[TIME])
        readings = first.coded[self._record.coding.find_all(self._schema.sensors)]
        facts = float(position(time, self._schema)), np.where(readings < EMPTY, readings, np.nan).tolist()
        facts = (time, []) if self._schema.on_change else facts
        digest = hashlib.sha256(repr((first.unit, *facts, False)).encode()).hexdigest()
        return set(forgotten["units"]) if digest == forgotten["first row"] else set()


def _as_lines(cells: dict[str, Any], schema: Schema) -> Iterator[Cells]:
    place = {name: cells.pop(name) for name in (schema.unit, schema.time)}
    for tag, value in cells.items():
        yield place | {schema.tag or "tag": tag, schema.value or "value": value}


def _revived(entries: dict[str, Any]) -> Any:
    is_span = entries.keys() == {"microseconds"} and isinstance(entries["microseconds"], int)
    return timedelta(**entries) if is_span else entries
