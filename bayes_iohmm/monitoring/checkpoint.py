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

from bayes_iohmm.common.errors import InputError
from bayes_iohmm.common.storage import PathLike, check_writable
from bayes_iohmm.data.formats.cells import label, quoted
from bayes_iohmm.monitoring.lives import Taken
from bayes_iohmm.monitoring.records import Row, StreamError
from bayes_iohmm.monitoring.repeats import Past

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
# An older release wrote none of this, and takes no notice of it.
_LATER_TABLES = (
    "CREATE TABLE IF NOT EXISTS units (unit TEXT PRIMARY KEY, past TEXT, digests BLOB, waiting TEXT)"
)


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
                (self._first,) = self._file.execute("SELECT first FROM stream").fetchone()
            except (sqlite3.Error, InputError):
                self._file.close()
                raise

    @property
    def unconfirmed(self) -> dict[str, Any] | None:
        with self._explained():
            (text,) = self._file.execute("SELECT unconfirmed FROM stream").fetchone()
        return text and json.loads(text, object_hook=_revived)

    def records(self) -> Iterator[tuple[dict[str, Any], bool]]:
        """Give the rows in order, each with whether it ended a life.

        Of a finished life, only that one is kept.
        """
        with self._explained():
            for text, ended in self._file.execute("SELECT record, ended FROM records ORDER BY rowid"):
                yield json.loads(text, object_hook=_revived), bool(ended)

    def pasts(self) -> dict[str, Past]:
        """Give what is remembered of each unit's finished lives."""
        with self._explained():
            found = self._file.execute("SELECT unit, past, digests FROM units WHERE past NOT NULL").fetchall()
        return {
            unit: Past(**json.loads(past), digests=dict.fromkeys(np.frombuffer(digests, ">u8").tolist()))
            for unit, past, digests in found
        }

    def waiting(self) -> list[dict[str, Any]]:
        """Give the cells of each row in long form that was not yet whole."""
        with self._explained():
            found = self._file.execute("SELECT waiting FROM units WHERE waiting NOT NULL").fetchall()
        return [json.loads(text, object_hook=_revived) for (text,) in found]

    def began_with(self, row: Row) -> bool:
        return self._first == _digest(row)

    @contextmanager
    def changing(self) -> Iterator[None]:
        """Keep all that is changed within the block, or none of it."""
        with self._explained(), self._file:
            yield

    def add(
        self, record: Mapping[str, Any], row: Row, taken: Taken, past: Past, answer: dict[str, Any] | None
    ) -> None:
        run, of_unit = self._file.execute, "SELECT rowid FROM records WHERE unit = ? ORDER BY rowid DESC"
        if taken.retracts:
            run(f"DELETE FROM records WHERE rowid = ({of_unit} LIMIT 1)", (row.unit,))
        run("INSERT INTO records VALUES (?, ?, 0)", (row.unit, _as_json(record)))
        if taken.keep:
            (first,) = run(f"{of_unit} LIMIT 1 OFFSET ?", (row.unit, taken.keep - 1)).fetchone()
            run("DELETE FROM records WHERE unit = ? AND rowid < ?", (row.unit, first))
            run("UPDATE records SET ended = 1 WHERE rowid = ?", (first,))
            facts = {name: getattr(past, name) for name in ("earliest", "began", "runs_on", "complete")}
            self._set(row.unit, past=json.dumps(facts), digests=np.array(list(past.digests), ">u8").tobytes())
        digest, place = _digest(row), f"unit {quoted(row.unit)} at time {label(row.time)}"
        run(
            "UPDATE stream SET first = coalesce(first, ?), last = ?, place = ?, unconfirmed = ?",
            (digest, digest, place, _as_json(answer)),
        )

    def set_waiting(self, unit: str, cells: Mapping[str, Any] | None) -> None:
        self._set(unit, waiting=_as_json(cells))

    def _set(self, unit: str, **columns: Any) -> None:
        self._file.execute("INSERT OR IGNORE INTO units (unit) VALUES (?)", (unit,))
        for name, value in columns.items():
            self._file.execute(f"UPDATE units SET {name} = ? WHERE unit = ?", (value, unit))

    def confirm(self) -> None:
        with self._explained(), self._file:
            self._file.execute("UPDATE stream SET unconfirmed = NULL")

    def close(self) -> None:
        self._file.close()

    def _prepare(self) -> None:
        self._file.execute("PRAGMA locking_mode = EXCLUSIVE")
        (owner,) = self._file.execute("PRAGMA application_id").fetchone()
        is_new = not self._file.execute("SELECT 1 FROM sqlite_master").fetchone()
        if owner != _APPLICATION_ID and not is_new:
            raise self._foreign()
        # A commit then outlives the process at once, without waiting for the disk.
        self._file.executescript("PRAGMA journal_mode = WAL; PRAGMA synchronous = NORMAL;")
        self._file.executescript(_TABLES if is_new else "BEGIN EXCLUSIVE; COMMIT;")
        self._file.execute(_LATER_TABLES)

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
            raise StreamError(f"Cannot use {self.path}: {error}. Mend that, and start again.") from error
        except sqlite3.ProgrammingError:
            raise StreamError(f"{self.path} was closed with its monitor. Make a new Monitor.") from None
        except sqlite3.DatabaseError as error:
            raise self._foreign() from error


def _as_json(cells: Mapping[Any, Any] | None) -> str | None:
    named = {label(key): cell for key, cell in (cells or {}).items() if key is not None}
    return json.dumps(named, default=_plain) if named else None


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
