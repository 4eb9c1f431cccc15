"""Rows as arrays of floats, which no longer depend on how an export spelled them.

A row is its run, its time in ticks, and a cell for each column. A unit's *run* rises each time that its time
starts again. A cell is a number, a word's code, or NaN if no export gave it.
"""

import re
from dataclasses import dataclass, field
from datetime import timedelta
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from bayes_iohmm.data.formats.cells import label, matches
from bayes_iohmm.data.formats.numerals import BLANK, UNMARKED, WORD, Marks, Numbers, parse_number
from bayes_iohmm.data.formats.raw_table import RawTable
from bayes_iohmm.data.later import check_time_kind
from bayes_iohmm.data.schema import Schema
from bayes_iohmm.data.time.column import is_numeric, read_times, ticks
from bayes_iohmm.data.time.parsing import parse_timestamps
from bayes_iohmm.data.time.step_size import step_in_ticks
from bayes_iohmm.data.work_orders import other_kind_of_time

RUN, TIME, CELLS = range(3)
EMPTY = 2.0**120  # the code of an empty cell. Those of words are its multiples, which no reading reaches.


@dataclass
class Coding:
    """What the arrays' columns, codes and ticks stand for. It only grows, and can be written as JSON."""

    names: list[str] = field(default_factory=list)
    words: list[str] = field(default_factory=lambda: [""])
    durations: list[str] = field(default_factory=list)  # the columns whose numbers are microseconds
    long_form: bool = False  # some export was
    kind: str = ""  # of the times: "numbers", "durations" or "timestamps"
    day_first: dict[str, bool | None] = field(default_factory=dict)  # as "readings" and "orders" last showed
    zone: str | None = None
    offset: float = 0.0  # from UTC in ticks, as last written
    latest: float | None = None  # some recent time, which shows at what hour the steps fall

    @property
    def width(self) -> int:
        return CELLS + len(self.names)

    def find(self, name: str | None) -> int | None:
        found = matches(name, self.names) if name else []
        return CELLS + found[0] if found else None

    def find_all(self, names: Any) -> list[int]:
        return [place for place in map(self.find, names) if place is not None]

    def place(self, name: str, neighbours: list[str]) -> int:
        """Find or add a column. One never stands in for two `neighbours` that are alike."""
        for place in matches(name, self.names):
            if self.names[place] == name or self.names[place] not in neighbours:
                return CELLS + place
        self.names.append(name)
        return self.width - 1

    def padded(self, rows: np.ndarray) -> np.ndarray:
        """The rows with the columns that have been added since."""
        if rows.shape[1] == self.width:
            return rows
        return np.hstack([rows, np.full((len(rows), self.width - rows.shape[1]), np.nan)])

    def encode(self, table: RawTable, column: int, blank: float) -> np.ndarray:
        """A column's cells as floats. `blank` stands for a cell that the table does not have."""
        cells = table.columns[column]
        if isinstance(cells, Numbers):
            values = table.values(column)
            nothing = np.where(cells.forms == WORD, self._code(cells.word), self._code("NaN"))
            return np.where(cells.forms == BLANK, blank, np.where(np.isnan(values), nothing, values))
        meaning = partial(self._number, table.names[column], table.marks_in(column), blank)
        return table.each(column, meaning, float)

    def as_numbers(self, codes: np.ndarray) -> Numbers:
        """A column of readings. A word is no reading, but in a log of changes it ends the one before."""
        is_number = codes < EMPTY
        if is_number.all():
            return Numbers(codes, np.full(len(codes), UNMARKED, np.uint8))
        is_word = (codes > EMPTY) & (codes != self._code("NaN"))
        forms = np.select([is_word, np.isnan(codes) | (codes == EMPTY)], [WORD, BLANK], UNMARKED)
        word = self._cell(codes[is_word.argmax()]) if is_word.any() else ""
        return Numbers(np.where(is_number, codes, np.nan), forms.astype(np.uint8), word)

    def as_cells(self, name: str, codes: np.ndarray) -> pd.Series:
        if name in self.durations:
            return pd.Series(pd.to_timedelta(np.where(codes < EMPTY, codes, np.nan), "us"))
        if not (codes >= EMPTY).any():
            return pd.Series(codes)
        places, distinct = pd.factorize(codes, use_na_sentinel=False)
        return pd.Series(np.array(list(map(self._cell, distinct)), dtype=object)[places], dtype=object)

    def read_ticks(self, table: RawTable, column: int, schema: Schema, day_first: bool | None) -> np.ndarray:
        """A column's times on the axis of those that came before, whether or not both have a zone."""
        times = read_times(table, column, day_first, dates=bool(schema.time_unit))[0]
        check_time_kind(table.origin, is_numeric(times), schema)
        kind = "numbers" if is_numeric(times) else "timestamps" if times.dtype.kind == "M" else "durations"
        found = ticks(times).astype(float)
        zone = getattr(times, "tz", None)
        if not self.kind:
            self.kind = kind
            self.zone = zone and _zone_name(zone)
        if kind != self.kind:
            raise other_kind_of_time(table.origin, kind)
        if zone:
            written = table.cells(column).iloc[[found.argmax()] if self.zone else slice(None)]
            offsets = np.nan_to_num(parse_timestamps(written, day_first)[1] / np.timedelta64(1, "us"))
            if not self.zone:
                return self._local_or_utc(table, found + offsets, found, schema)
            self.offset = float(offsets[0])
        elif self.zone:
            return self._local_or_utc(table, found - self.offset, found, schema)
        return found

    def as_times(self, found: np.ndarray) -> pd.Index:
        if self.kind in ("", "numbers"):
            return pd.Index(found if (found % 1).any() else found.astype(np.int64))
        if self.kind == "durations":
            return pd.TimedeltaIndex(found.astype("timedelta64[us]"))
        times = pd.DatetimeIndex(found.astype("datetime64[us]"))
        return times.tz_localize("UTC").tz_convert(self.zone) if self.zone else times

    def _local_or_utc(
        self, table: RawTable, local: np.ndarray, utc: np.ndarray, schema: Schema
    ) -> np.ndarray:
        """Take the times without a zone for local ones, unless only UTC keeps to the steps so far."""

        def steps_off(times: np.ndarray) -> float:
            steps = (times - (self.latest or 0.0)) / step_in_ticks(schema)
            return float(np.median(np.abs(steps - np.rint(steps))))

        is_utc = not schema.resampled and steps_off(utc) < min(steps_off(local) / 2, 0.01)
        if (local != utc).any():
            taken = "UTC" if is_utc else "local time"
            table.notes.append(f"Only some exports' times have a zone. The others count as {taken}.")
        return utc if is_utc else local

    def _code(self, word: str) -> float:
        if word not in self.words:
            self.words.append(word)
        return EMPTY * (1 + self.words.index(word))

    def _cell(self, code: float) -> Any:
        return self.words[round(code / EMPTY) - 1] if code >= EMPTY else code

    def _number(self, name: str, marks: Marks, blank: float, cell: Any) -> float:
        if not (text := label(cell)):
            return EMPTY if isinstance(cell, str) else blank
        if isinstance(cell, timedelta):
            self.durations += [] if name in self.durations else [name]
            return cell / timedelta(microseconds=1)
        # With a zero in front, a number is a name.
        is_word = parse_number(cell)[1] <= WORD or re.fullmatch(r"0\d+", text)
        return self._code(text) if is_word else marks.read(cell)


def _zone_name(zone: Any) -> str:
    """A name by which pandas finds the zone again, or else UTC."""
    return str(zone) if re.fullmatch(r"\w+/[\w/+-]+|UTC[+-]\d\d:\d\d", str(zone)) else "UTC"
