"""What a monitor needs to go on after a crash: the rows of the units in service, in an SQLite file.

Rows are far smaller than beliefs, and they still serve after the model has been fitted again.
"""

from __future__ import annotations

import hashlib
import json
import sqlite3
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from datetime import timedelta
from pathlib import Path
from typing import Any

import numpy as np

from bayes_iohmm.data.formats.cells import label, quoted
from bayes_iohmm.errors import InputError
from bayes_iohmm.monitoring.records import Row
from bayes_iohmm.progress import note
from bayes_iohmm.storage import PathLike, check_writable

_APPLICATION_ID = int.from_bytes(b"bim1")  # the last character is the format's version
_TABLES = f"""
BEGIN;
CREATE TABLE records (unit TEXT, record TEXT, ended INTEGER);
CREATE INDEX by_unit ON records (unit);
CREATE TABLE stream (first TEXT, last TEXT, place TEXT, unconfirmed TEXT);
INSERT INTO stream VALUES (NULL, NULL, NULL, NULL);
PRAGMA application_id = {_APPLICATION_ID};
COMMIT;
"""


class Checkpoint:
    def __init__(self, path: PathLike) -> None:
        check_writable(path)
        self.path = path
        if Path(path).exists() and not Path(path).is_file():
            raise self._foreign()
        with self._explained():
            self._file = sqlite3.connect(Path(path).resolve(), timeout=1, check_same_thread=False)
            try:
                self._prepare()
                stream = self._file.execute("SELECT first, last, place FROM stream").fetchone()
            except (sqlite3.Error, InputError):
                self._file.close()
                raise
        self._first, self._last, self._place = stream
        self._rereading: bool | None = None  # unknown until the first row

    @property
    def unconfirmed(self) -> dict[str, Any] | None:
        with self._explained():
            (text,) = self._file.execute("SELECT unconfirmed FROM stream").fetchone()
        return text and json.loads(text, object_hook=_revived)

    def records(self) -> Iterator[tuple[dict[str, Any], bool]]:
        """In their order, each with whether it ended a life. Of a finished life, only that one is kept."""
        with self._explained():
            for text, ended in self._file.execute("SELECT record, ended FROM records ORDER BY rowid"):
                yield json.loads(text, object_hook=_revived), bool(ended)

    def has_taken(self, row: Row) -> bool:
        """A stream that begins with the very first row is being read again, up to the last row taken."""
        if self._rereading is None and self._first == _digest(row):
            note(f"These rows were read before. Going on after {self._place}, where {self.path} stopped.")
            self._rereading = True
        taken = bool(self._rereading)
        self._rereading = taken and _digest(row) != self._last
        return taken

    def add(self, record: Mapping[str, Any], row: Row, ends: bool, answer: dict[str, Any] | None) -> None:
        cells = json.dumps(
            {label(key): cell for key, cell in record.items() if key is not None}, default=_plain
        )
        digest, place = _digest(row), f"unit {quoted(row.unit)} at time {label(row.time)}"
        with self._explained(), self._file:
            if ends:
                self._file.execute("DELETE FROM records WHERE unit = ?", (row.unit,))
            self._file.execute("INSERT INTO records VALUES (?, ?, ?)", (row.unit, cells, ends))
            self._file.execute(
                "UPDATE stream SET first = coalesce(first, ?), last = ?, place = ?, unconfirmed = ?",
                (digest, digest, place, answer and json.dumps(answer, default=_plain)),
            )

    def confirm(self) -> None:
        with self._explained(), self._file:
            self._file.execute("UPDATE stream SET unconfirmed = NULL")

    def close(self) -> None:
        self._file.close()
        if self._rereading:
            note(
                f"The rows ended before {self._place}, so none was new. To start afresh, delete {self.path}."
            )

    def _prepare(self) -> None:
        self._file.execute("PRAGMA locking_mode = EXCLUSIVE")
        (owner,) = self._file.execute("PRAGMA application_id").fetchone()
        is_new = not self._file.execute("SELECT 1 FROM sqlite_master").fetchone()
        if owner != _APPLICATION_ID and not is_new:
            raise self._foreign()
        # A commit then outlives the process at once, without waiting for the disk.
        self._file.executescript("PRAGMA journal_mode = WAL; PRAGMA synchronous = NORMAL;")
        self._file.executescript(_TABLES if is_new else "BEGIN EXCLUSIVE; COMMIT;")

    def _foreign(self) -> InputError:
        return InputError(f"{self.path} is not a monitor's checkpoint, or is damaged. Give another path.")

    @contextmanager
    def _explained(self) -> Iterator[None]:
        try:
            yield
        except sqlite3.OperationalError as error:
            if error.sqlite_errorcode == sqlite3.SQLITE_BUSY:
                raise InputError(
                    f"Another monitor is using {self.path}. Stop it, or give another path."
                ) from None
            raise CheckpointError(f"Cannot use {self.path}: {error}. Mend that, and start again.") from error
        except sqlite3.ProgrammingError:
            raise CheckpointError(f"{self.path} was closed with its monitor. Make a new Monitor.") from None
        except sqlite3.DatabaseError as error:
            raise self._foreign() from error


class CheckpointError(InputError):
    """A row could not be kept. Unlike a bad row, this is a reason to stop."""


def _digest(row: Row) -> str:
    facts = repr((row.unit, row.position, row.readings.tolist(), row.replaced))
    return hashlib.sha256(facts.encode()).hexdigest()


def _plain(cell: Any) -> Any:
    if isinstance(cell, np.timedelta64):
        cell = cell.astype("timedelta64[us]").item()
    if isinstance(cell, timedelta):
        return {"microseconds": cell // timedelta(microseconds=1)}
    return cell.item() if isinstance(cell, np.integer | np.floating | np.bool_) else label(cell)


def _revived(entries: dict[str, Any]) -> Any:
    is_span = entries.keys() == {"microseconds"} and isinstance(entries["microseconds"], int)
    return timedelta(**entries) if is_span else entries
