"""The record of a plant: its readings, its work orders and the answers given, in one SQLite file."""

from __future__ import annotations

import json
import sqlite3
import weakref
from collections.abc import Collection, Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, closing, contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from bayes_iohmm.common.errors import InputError
from bayes_iohmm.common.storage import PathLike, check_writable
from bayes_iohmm.data.fleet import Fleet
from bayes_iohmm.data.formats.cells import name_key, unit_key
from bayes_iohmm.data.formats.raw_table import NoRows
from bayes_iohmm.data.formats.sources import Source
from bayes_iohmm.data.later import read_later
from bayes_iohmm.data.limits import within_memory
from bayes_iohmm.data.schema import Schema
from bayes_iohmm.data.time.column import ticks
from bayes_iohmm.monitoring.ledger.coding import RUN, Coding
from bayes_iohmm.monitoring.ledger.merging import Merger, add_export
from bayes_iohmm.monitoring.ledger.orders import Order, as_events, as_frame, merged_orders, read_orders
from bayes_iohmm.monitoring.ledger.tables import Stored, as_export, read_again, read_export
from bayes_iohmm.runtime.progress import note

AnswerKey = tuple[str, float, float]  # the unit, run and time that an answer is for

_BLOCK = 32  # rows in a blob: a new row rewrites little, and millions are read in a second
_APPLICATION_ID = int.from_bytes(b"bim2")  # the last character is the format's version
_CHECKPOINT_ID = int.from_bytes(b"bim1")  # of releases 0.2 and 0.3
_TABLES = (
    "readings (book, unit TEXT, block, width, cells BLOB, PRIMARY KEY (book, unit, block))",
    "orders (book, fields)",
    "answers (component TEXT, unit TEXT, run, time, given, headings, cells)",
    "facts (book, name, value, PRIMARY KEY (book, name))",
)


class Record(AbstractContextManager["Record"]):
    """What a `with` block adds is kept if the block ends well, and otherwise none of it.

    Each `book` of a file has its own readings and orders, so its units may have the names of another's.
    """

    def __init__(self, file: PathLike | Database | None, book: str = "") -> None:
        self.file = file if isinstance(file, Database) else Database(file)
        self._book = book
        self._load()

    def __exit__(self, error: object, *_: object) -> None:
        try:
            if error is None:
                self.file.commit()
        finally:
            self.file.close()

    def roll_back(self) -> None:
        self.file.roll_back()
        self._load()

    def get(self, name: str, default: Any = None) -> Any:
        found = self.file.run("SELECT value FROM facts WHERE book = ? AND name = ?", self._book, name)
        return json.loads(found[0][0]) if found else default

    def set(self, name: str, value: Any) -> None:
        self.file.run("REPLACE INTO facts VALUES (?, ?, ?)", self._book, name, _as_json(value))

    @property
    def units(self) -> list[str]:
        found = self.file.run("SELECT unit FROM readings WHERE book = ? AND block = 0", self._book)
        return [unit for (unit,) in found]

    def rows(self, unit: str) -> np.ndarray:
        """A unit's rows, as `coding` codes them."""
        if unit not in self._rows:
            query = "SELECT width, cells FROM readings WHERE book = ? AND unit = ? ORDER BY block"
            blocks = [
                self.coding.padded(np.frombuffer(cells, "<f8").reshape(-1, width))
                for width, cells in self.file.run(query, self._book, unit)
            ]
            self._rows[unit] = np.concatenate([np.empty((0, self.coding.width)), *blocks])
        return self.coding.padded(self._rows[unit])

    def put(self, units: dict[str, np.ndarray]) -> None:
        """Make these the units' rows. Only the blocks from the first change on are written."""
        blocks = []
        surplus = []
        for unit, rows in units.items():
            old = self.rows(unit)
            self._rows[unit] = rows
            shared = min(len(old), len(rows))
            differs = (old[:shared].view(np.int64) != rows[:shared].view(np.int64)).ravel()
            first = differs.argmax() // rows.shape[1] if differs.any() else shared
            for start in range(first - first % _BLOCK, len(rows), _BLOCK):
                cells = rows[start : start + _BLOCK].astype("<f8", copy=False).tobytes()
                blocks.append((self._book, unit, start // _BLOCK, rows.shape[1], cells))
            if len(rows) < len(old):
                surplus.append((self._book, unit, len(rows) / _BLOCK))
        self.file.run_each("REPLACE INTO readings VALUES (?, ?, ?, ?, ?)", blocks)
        self.file.run_each("DELETE FROM readings WHERE book = ? AND unit = ? AND block >= ?", surplus)
        self.set("coding", vars(self.coding))

    @within_memory()
    def add_readings(
        self,
        source: Fleet | Source,
        schema: Schema,
        age: str | None = None,
        all_failed: bool = False,
        beside: Source | None = None,
    ) -> None:
        """Merge an export, with every column of numbers. `beside` is a file of its folder to pass over."""
        if isinstance(source, Fleet):
            source, schema = as_export(source, schema)
        try:
            export = read_export(source, schema, self.coding, age, beside, all_failed)
        except NoRows:
            note("The export has no rows, so the readings are as they were.")
            return
        merger = Merger(schema, self.coding)
        names = self._names_for(export.units)
        self.put({name: add_export(self.rows(name), export, unit, merger) for unit, name in names.items()})
        if age:
            self.set("age", age)
        for text in dict.fromkeys(export.table.notes):
            note(text)

    def add_orders(self, source: Source, schema: Schema) -> None:
        """Merge an export of work orders, of every component."""
        with suppress(NoRows):
            orders = merged_orders(self._orders(), read_orders(source, schema, self.coding))
            self.file.run("DELETE FROM orders WHERE book = ?", self._book)
            rows = ((self._book, json.dumps(order)) for order in orders)
            self.file.run_each("INSERT INTO orders VALUES (?, ?)", rows)
        self.set("coding", vars(self.coding))
        self.set("has orders", True)

    def readings(self, schema: Schema, units: Collection[str] | None = None) -> Stored:
        """The rows of these units, or by default of all, as a source for the reader."""
        found = {unit: rows for unit in units or self.units if len(rows := self.rows(unit))}
        if not found:
            raise InputError("The record has no readings yet. Give an export that has rows.")
        return Stored(found, self.coding, schema)

    def orders(self, schema: Schema) -> pd.DataFrame | None:
        """The orders with the columns unit, time, event, status and perhaps component, if any were given."""
        return as_frame(self._orders(), schema, self.coding) if self.get("has orders") else None

    def fleet(self, schema: Schema, units: Collection[str] | None = None, age: str | None = None) -> Fleet:
        """All the lives of these units, as `as_fleet` would read them from one whole export."""
        events = as_events(self.orders(schema), schema)
        return read_later(self.readings(schema, units), schema, events, age or self.get("age"))[0]

    def history(self, schema: Schema, **options: Any) -> Fleet:
        """All the lives, for a new fit. `options` are those of `read_fleet` that a schema does not keep."""
        options.setdefault("age", self.get("age"))
        return read_again(self.readings(schema), self.orders(schema), schema, options)

    def add_answers(self, table: pd.DataFrame, component: str | None) -> None:
        """Keep a table of answers for the units' latest lives. No earlier answer is replaced."""
        if len(table):
            runs = [self.rows(unit)[-1:, RUN].sum() for unit in table["unit"]]
            keys = list(zip(table["unit"], runs, ticks(pd.Index(table["time"])).tolist(), strict=True))
            cells = table.drop(columns=["unit", "time"])
            self.insert_answers(component, list(cells), keys, cells.to_numpy(object).tolist())

    def insert_answers(
        self, component: str | None, headings: list[str], keys: list[AnswerKey], cells: list[Any]
    ) -> None:
        known = self.get("headings", [])
        if headings not in known:
            known.append(headings)
            self.set("headings", known)
        given = self.get("given", 0) + 1
        self.set("given", given)
        name = name_key(component or "")
        layout = known.index(headings)
        rows = ((name, *key, given, layout, _as_json(row)) for key, row in zip(keys, cells, strict=True))
        self.file.run_each("INSERT INTO answers VALUES (?, ?, ?, ?, ?, ?, ?)", rows)

    def answers(self, component: str | None = None) -> pd.DataFrame:
        """The answers in the order given.

        `given` rises with each batch. `restarts` counts how often the unit's time had started again.
        """
        found = self.file.run(
            "SELECT unit, time, given, run, headings, cells FROM answers WHERE component = ? ORDER BY rowid",
            name_key(component or ""),
        )
        known = self.get("headings")
        table = pd.DataFrame([row[:4] for row in found], columns=["unit", "time", "given", "restarts"])
        table["time"] = self.coding.as_times(table["time"].to_numpy(float))
        firsts = {unit: self.rows(unit)[:1, RUN].sum() for unit in set(table["unit"])}
        table["restarts"] = (table["restarts"] - table["unit"].map(firsts)).astype(int)
        said = [dict(zip(known[headings], json.loads(cells), strict=True)) for *_, headings, cells in found]
        return table.join(pd.DataFrame(said))

    def _load(self) -> None:
        self.coding = Coding(**self.get("coding", {}))
        self._rows: dict[str, np.ndarray] = {}

    def _orders(self) -> list[Order]:
        found = self.file.run("SELECT fields FROM orders WHERE book = ? ORDER BY rowid", self._book)
        return [Order(*json.loads(fields)) for (fields,) in found]

    def _names_for(self, units: Collection[str]) -> dict[str, str]:
        """The record's name for each unit of an export: a spreadsheet may have turned 007 into 7."""
        known = dict.fromkeys(self.units)
        free = {unit_key(name): name for name in known if name not in units}
        return {unit: unit if unit in known else free.pop(unit_key(unit), unit) for unit in units}


def _plain(cell: Any) -> Any:
    if isinstance(cell, np.integer | np.floating | np.bool_):
        return cell.item()
    return None if pd.isna(cell) else str(cell)


_as_json = json.JSONEncoder(default=_plain).encode


class RecordError(InputError):
    """Unlike a bad row, this is a reason to stop."""


class Database:
    """All that is done to it is one transaction, until `commit`. Without a path it is a temporary file."""

    def __init__(self, path: PathLike | None) -> None:
        check_writable(path)
        self.path = path
        if path is not None and Path(path).exists() and not Path(path).is_file():
            raise self._not_a_record()
        with self._plain_errors():
            name = "" if path is None else Path(path).resolve()
            self._file = sqlite3.connect(name, timeout=1, isolation_level=None, check_same_thread=False)
        weakref.finalize(self, self._file.close)
        try:
            self.run("PRAGMA locking_mode = EXCLUSIVE")
            owner = self.run("PRAGMA application_id")[0][0]
            if owner not in (_APPLICATION_ID, _CHECKPOINT_ID) and self.run("SELECT 1 FROM sqlite_master"):
                raise self._not_a_record()
            # A commit then outlives the process at once, without waiting for the disk.
            self.run("PRAGMA journal_mode = WAL")
            self.run("PRAGMA synchronous = NORMAL")
            self.run("BEGIN EXCLUSIVE")
            if owner != _APPLICATION_ID:
                for table in _TABLES:
                    self.run(f"CREATE TABLE {table}")
                self.run(f"PRAGMA application_id = {_APPLICATION_ID}")
        except InputError:
            self.close()
            raise

    def run(self, statement: str, *values: Any) -> list[Any]:
        with self._plain_errors():
            return self._file.execute(statement, values).fetchall()

    def run_each(self, statement: str, values: Iterable[Sequence[Any]]) -> None:
        with self._plain_errors():
            self._file.executemany(statement, values)

    def commit(self) -> None:
        self.run("COMMIT")
        self.run("BEGIN")

    def roll_back(self) -> None:
        with self._plain_errors():
            self._file.rollback()
        self.run("BEGIN")

    def copy_to(self, path: PathLike) -> None:
        self.run("COMMIT")
        with self._plain_errors(), closing(sqlite3.connect(Path(path).resolve())) as copy:
            self._file.backup(copy)
        self.run("BEGIN")

    def close(self) -> None:
        self._file.close()

    def _not_a_record(self) -> InputError:
        return RecordError(
            f"{self.path} is not a monitor's checkpoint or a record, or is damaged. Give another path."
        )

    @contextmanager
    def _plain_errors(self) -> Iterator[None]:
        try:
            yield
        except sqlite3.OperationalError as error:
            if error.sqlite_errorcode == sqlite3.SQLITE_BUSY:
                raise RecordError(
                    f"Another monitor or an update is using {self.path}. Stop it, or wait until it ends."
                ) from None
            raise RecordError(f"Cannot use {self.path}: {error}. Mend that, and start again.") from error
        except sqlite3.ProgrammingError:
            raise RecordError("The record was closed with its monitor. Make a new Monitor.") from None
        except sqlite3.DatabaseError as error:
            raise self._not_a_record() from error
