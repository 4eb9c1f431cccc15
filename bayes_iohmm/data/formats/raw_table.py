"""A table in memory, whatever it was read from, that can say where each cell came from."""

from __future__ import annotations

import re
from abc import ABC, abstractmethod
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import compress
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from bayes_iohmm.common.errors import InputError
from bayes_iohmm.data import limits
from bayes_iohmm.data.formats.cells import (
    RULE,
    SUMMARY,
    BadCell,
    columns_for,
    counted,
    label,
    listed,
    matches,
    name_key,
    quoted,
)
from bayes_iohmm.data.formats.numerals import (
    AMBIGUOUS_MARKS,
    BLANK,
    UNMARKED,
    WORD,
    Marks,
    Numbers,
    distinct_cells,
    factor,
    has_prefix,
    is_arrow_text,
)

_LOGGER_MARK = "Logged"  # HOBO's, on a row without readings, as when a host connects
_ROWS_OF_UNITS = 2  # Campbell's loggers add one that says how each value was made


class NoRows(InputError):
    """A table is empty. As one export among many, it may well be."""


class Keys(NamedTuple):
    """The columns whose cells are kept as they are. The others are read as numbers, to save memory."""

    required: Sequence[str] = ()  # these tell the header from the rows above it
    optional: Sequence[str] | None = ()  # None: every column. `*quality`: every name that ends so.

    def among(self, names: Sequence[Any]) -> list[bool]:
        keys = {name_key(name) for name in (*self.required, *(self.optional or ()))}
        endings = tuple(key[1:] for key in keys if key.startswith("*"))
        return [self.optional is None or key in keys or key.endswith(endings) for key in map(name_key, names)]

    def plus(self, names: Sequence[str]) -> Keys:
        return self if self.optional is None else Keys(self.required, [*self.optional, *names])

    def header_in(self, records: Sequence[Sequence[Any]]) -> int | None:
        for row, cells in enumerate(records if self.required else ()):
            if all(columns_for(name, map(label, cells)) for name in self.required):
                return row
        return None


@dataclass(eq=False)
class RawTable:
    origin: str
    names: list[str]  # all empty if there is no header
    columns: list[pd.Series | Numbers]
    rows: np.ndarray  # each row's number: as in a spreadsheet for a file, as for `iloc` in a DataFrame
    notes: list[str] = field(default_factory=list)
    decimal: str | None = None  # the mark that the user named
    usual_marks: Marks = field(default_factory=Marks)  # for when the table does not show its own
    thousands: str | None = None  # a mark that turned out to group thousands
    measures: dict[str, str] = field(default_factory=dict)  # the unit that each column is read in
    files: np.ndarray | None = None  # each row's file, in a table made of several
    unreadable: dict[str, str] = field(default_factory=dict)  # why, for columns that must not be used
    numbered: bool = False  # the time is only the number of each row in its file
    leaks: list[str] = field(default_factory=list)  # columns left out, as they give away the end of life
    in_order: bool = False  # each unit's rows are known to be in order, wherever its time starts again
    where: Callable[[int], str] | None = None  # names a row by its number, if no file or frame has it

    @classmethod
    def from_frame(cls, origin: str, frame: pd.DataFrame, keys: Keys, rows: np.ndarray | int) -> RawTable:
        """`rows` are the numbers by which messages name the frame's rows, or the first of them."""
        limits.check_size(origin, *frame.shape)
        levels = [name for name in frame.index.names if name is not None and name not in frame.columns]
        if levels := list(compress(levels, keys.among(levels))):
            frame = frame.reset_index(levels)
        names = [label(name) for name in frame.columns]
        columns = [
            _widen_floats(cells) if is_key else Numbers.of_series(cells)
            for is_key, (_, cells) in zip(keys.among(names), frame.items(), strict=True)
        ]
        return cls(origin, names, columns, np.arange(len(frame)) + rows if isinstance(rows, int) else rows)

    def __len__(self) -> int:
        return len(self.rows)

    @property
    def readable(self) -> list[int]:
        return [column for column, name in enumerate(self.names) if name and name not in self.unreadable]

    def read_numbers_as(self, usual: Marks, *, named: bool) -> None:
        """Read numbers as an earlier table's were. A mark that the user `named` overrules this one's."""
        self.usual_marks = usual
        self.decimal = usual.decimal if named else None

    def find(self, name: str) -> int | None:
        found = matches(name, self.names)
        if len(found) > 1:
            raise InputError(
                f"{self.origin} has {len(found)} columns called {quoted(name)}. Rename all but one."
            )
        return found[0] if found else None

    def has(self, name: str) -> bool:
        return bool(columns_for(name, self.names))

    def require(self, name: str, remedy: str) -> int:
        column = self.find(name)
        if column is not None:
            return column
        if not any(self.names):
            raise InputError(f"{self.origin} has no header. Add a first row that names the columns.")
        present = listed(filter(None, self.names), 30)
        raise InputError(f"{self.origin} has no column {quoted(name)}. Its columns are: {present}. {remedy}")

    def error(self, row: int, column: int, problem: object) -> InputError:
        name = quoted(self.names[column]) if self.names[column] else column + 1
        return InputError(f"{self.place(row)}, column {name}: {problem}")

    def place(self, row: int, other: int | None = None) -> str:
        """Where a row, or two, came from, as a message names it."""
        if self.where:
            return self.where(self.rows[row])
        origin = self.origin if self.files is None else self.files[row]
        if other is None:
            return f"{origin}, row {self.rows[row]}"
        if self.files is None or self.files[other] == origin:
            return f"{origin}, rows {self.rows[row]} and {self.rows[other]}"
        return f"{self.place(row)} and {self.place(other)}"

    def add(self, name: str, cells: pd.Series | Numbers) -> int:
        self.names.append(name)
        self.columns.append(cells)
        return len(self.names) - 1

    def blank(self, column: int, rows: np.ndarray) -> None:
        """Take away the readings of the marked rows. Unlike an empty cell, each ends the value before it."""
        numbers = self.numerals(column)
        forms = np.where(rows, UNMARKED, numbers.forms).astype(np.uint8)
        self.columns[column] = replace(numbers, values=np.where(rows, np.nan, numbers.values), forms=forms)

    def cells(self, column: int) -> pd.Series:
        cells = self.columns[column]
        assert isinstance(cells, pd.Series), "only key columns keep their cells"
        return cells

    def distinct(self, column: int) -> list[Any]:
        """The different cells of a key column, in order of appearance."""
        return distinct_cells(self.cells(column))[1]

    def convert(self, column: int, meaning: Callable[[Any], Any]) -> tuple[np.ndarray, list[Any]]:
        """The meaning of each different cell of a key column, and each row's index into those."""
        codes, distinct = distinct_cells(self.cells(column))
        meanings: list[Any] = []
        try:
            for cell in distinct:
                meanings.append(meaning(cell))
        except BadCell as problem:
            raise self.error(int(np.argmax(codes == len(meanings))), column, problem) from None
        return codes, meanings

    def each(self, column: int, meaning: Callable[[Any], Any], dtype: Any = object) -> np.ndarray:
        """The meaning of each row's cell in a key column."""
        codes, meanings = self.convert(column, meaning)
        return np.array(meanings, dtype)[codes]

    def numerals(self, column: int) -> Numbers:
        if self.names[column] and (problem := self.unreadable.get(self.names[column])):
            raise InputError(problem)
        cells = self.columns[column]
        return cells if isinstance(cells, Numbers) else Numbers.of_series(cells)

    def values(self, column: int) -> np.ndarray:
        """A column's numbers, NaN where a cell holds none."""
        numbers = self.numerals(column)
        values = numbers.values
        for form, mark in AMBIGUOUS_MARKS.items():
            rows = np.flatnonzero(numbers.forms == form)
            if len(rows) == 0:
                continue
            values = values.copy()
            marks = self.marks.unless_shown(numbers)
            try:
                values[rows] = marks.settle(values[rows], form)
            except BadCell as problem:
                raise self.error(rows[0], column, problem) from None
            if mark == marks.thousands:
                self.thousands = mark
                whole = int(values[rows[0]])
                written = f"{whole:,}".replace(",", mark)
                self.notes.append(f"Read {written} as {whole}, and so on, in {quoted(self.names[column])}.")
        return values if numbers.measures is None else self._in_one_measure(column, values, numbers.measures)

    def _in_one_measure(self, column: int, values: np.ndarray, measures: np.ndarray) -> np.ndarray:
        """Convert to the unit that the column had before, or else to its commonest."""
        name = self.names[column]
        rows = np.flatnonzero(~np.isnan(values))
        counts = Counter(measures[rows])
        known = [self.measures[other] for other in columns_for(name, self.measures)]
        if not (named := known or [measure for measure, _ in counts.most_common() if measure]):
            return values
        target = named[0]
        values = values.copy()
        if not known:
            if self.where and has_prefix(target):  # a live row cannot show which unit is the usual one
                raise self.error(rows[0], column, f"the model's numbers have no unit. Leave out {target}.")
            self.measures[name] = target
            self.notes.append(f"Read {quoted(name)} in {target}.")
        for measure in counts:
            written = rows[measures[rows] == measure]
            if (size := factor(measure, target)) is None:
                problem = f"cannot convert {measure or 'a bare number'} to {target}. Export it in one unit."
                raise self.error(written[0], column, problem)
            values[written] *= size
        return values

    def marks_in(self, column: int) -> Marks:
        return self.marks.unless_shown(Numbers.of_cells(self.distinct(column)))

    @cached_property
    def marks(self) -> Marks:
        if self.decimal:
            return Marks.with_decimal(self.decimal)
        numeric = [cells for cells in self.columns if isinstance(cells, Numbers) and not cells.is_text]
        return self.usual_marks.unless_shown(*numeric)

    def note_skipped_above(self, rows: int) -> None:
        if rows:
            self.notes.append(f"Skipped {counted(rows, 'row')} above the table.")

    def drop_filler(self, required: Sequence[str] = ()) -> None:
        """Drop empty rows, rules, repeats of the header, rows of units, lone remarks, marks and totals."""
        keys = [column for name in required for column in matches(name, self.names)]
        is_summary = np.zeros(len(self), bool)
        has_no_number = np.ones(len(self), bool)
        for column, cells in enumerate(self.columns):
            if isinstance(cells, Numbers):
                has_no_number &= cells.forms <= WORD
            elif len(keys) > 1 and column in (0, *keys) and cells.dtype.kind in "OU":
                is_summary |= _is_summary(cells)
        rows = np.flatnonzero(is_summary | has_no_number)  # most tables have none
        written, is_data, has_digit = np.zeros((3, len(self.names), len(rows)), bool)
        is_mark = np.zeros(len(rows), bool)
        for column, (name, cells) in enumerate(zip(self.names, self.columns, strict=True)):
            if isinstance(cells, Numbers):
                written[column] = cells.forms[rows] > BLANK
                if cells.word == _LOGGER_MARK and cells.is_text:
                    is_mark |= written[column]
                    self.names[column] = ""  # it is no sensor
                continue
            codes, distinct = distinct_cells(cells.iloc[rows])
            texts = ["" if RULE.fullmatch(text) else text for text in map(label, distinct)]
            written[column] = np.array(list(map(bool, texts)), bool)[codes]
            is_data[column] = np.array([text not in ("", name) for text in texts], bool)[codes]
            has_digit[column] = np.array([bool(re.search(r"\d", text)) for text in texts], bool)[codes]
        is_remark = (written.sum(axis=0) == 1) & (1 < len(keys) < len(self.names))
        is_top = (rows == np.arange(len(rows))) & (rows < _ROWS_OF_UNITS)
        is_top &= len(keys) != 1  # a table by unit has no time, and may be all words
        is_units = np.logical_and.accumulate(is_top & ~has_digit.any(axis=0))
        is_filler = ~is_data.any(axis=0) | is_mark | is_remark | is_units
        # A unit may be called Total, but then it has a time.
        is_total = is_summary[rows] & ~has_digit[keys[-1:]].any(axis=0)
        is_dropped = (is_filler & has_no_number[rows]) | is_total
        if len(worded := rows[is_dropped & written.any(axis=0)]):
            shown = listed(map(str, self.rows[worded]), 5)
            self.notes.append(
                f"Skipped {counted(len(worded), 'row')} of headings, remarks or totals: {shown}."
            )
        if is_dropped.any():
            self.keep(np.delete(np.arange(len(self)), rows[is_dropped]))

    def keep(self, kept: np.ndarray) -> None:
        self.rows = self.rows[kept]
        self.files = None if self.files is None else self.files[kept]
        for index, cells in enumerate(self.columns):
            self.columns[index] = cells[kept] if isinstance(cells, Numbers) else cells.iloc[kept]


class LazyTable(ABC):
    """A source that reads itself, once it is told which columns are keys."""

    @abstractmethod
    def read(self, keys: Keys) -> RawTable: ...


def stack_tables(origin: str, parts: Iterable[RawTable]) -> RawTable:
    """The tables' rows in turn. A column that one lacks is empty there."""
    tables: list[RawTable] = []
    names: list[str] = []
    found: dict[int, dict[int, pd.Series | Numbers]] = defaultdict(dict)
    unreadable = {}
    count = 0
    for number, table in enumerate(parts):
        names = names or list(table.names)
        for column, place in _column_places(table, names).items():
            found[place][number] = table.columns[column]
            if problem := table.unreadable.get(table.names[column]):
                unreadable[names[place]] = problem
        tables.append(table)
        limits.check_size(origin, count := count + len(table), len(names))
    sizes = list(map(len, tables))
    origins = np.array([table.origin for table in tables], dtype=object)
    files = None if (origins == origin).all() else np.repeat(origins, sizes)
    columns = [_stacked_column(found[place], sizes) for place in range(len(names))]
    rows = np.concatenate([table.rows for table in tables])
    return RawTable(origin, names, columns, rows, files=files, unreadable=unreadable)


def _column_places(table: RawTable, names: list[str]) -> dict[int, int]:
    """Each column's place among these names, to which it is added if it is new."""
    if table.names == names:
        return {column: column for column in range(len(names))}
    places = {}
    for name in filter(None, table.names):
        # Another spelling is the same column, unless this table has both.
        alike = [place for place in matches(name, names) if names[place] not in {*table.names} - {name}]
        if not alike:
            names.append(name)
        places[table.require(name, "")] = alike[0] if alike else len(names) - 1
    return places


def _stacked_column(parts: dict[int, pd.Series | Numbers], sizes: list[int]) -> pd.Series | Numbers:
    if series := [cells for cells in parts.values() if isinstance(cells, pd.Series)]:
        if len(series) < len(sizes) or len({cells.dtype for cells in series}) > 1:
            series = [pd.Series(parts.get(n, [None] * size), dtype=object) for n, size in enumerate(sizes)]
        return pd.concat(series, ignore_index=True)
    starts = np.cumsum([0, *sizes])
    whole = Numbers.blank(starts[-1])
    for number, cells in parts.items():
        whole[starts[number] : starts[number + 1]] = cells
    return whole


def _is_summary(cells: pd.Series) -> np.ndarray:
    if is_arrow_text(cells):  # in bulk, since every time may differ
        found = pc.match_substring_regex(pa.array(cells), rf"^\s*({SUMMARY.pattern})\s*$", ignore_case=True)
        return np.asarray(found.fill_null(False))
    codes, distinct = distinct_cells(cells)
    return np.array([bool(SUMMARY.fullmatch(str(cell).strip())) for cell in distinct], bool)[codes]


def _widen_floats(cells: pd.Series) -> pd.Series:
    """Widen single precision so that 0.1 stays 0.1, and does not become 0.10000000149."""
    if isinstance(cells.dtype, pd.SparseDtype):
        cells = cells.sparse.to_dense()
    if cells.dtype.kind == "f" and cells.dtype.itemsize < 8:
        codes, distinct = pd.factorize(cells.to_numpy(np.float32, na_value=np.nan), use_na_sentinel=False)
        return pd.Series(distinct.astype(str).astype(np.float64)[codes])
    return cells
