"""A stream's rows: how they are read, and whether each is new, a correction, a repeat or a mistake."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import groupby
from typing import Any, NamedTuple, TypeVar

import numpy as np
import pandas as pd

from bayes_iohmm.common.errors import InputError
from bayes_iohmm.data.columns.long_form import SCAN
from bayes_iohmm.data.columns.strays import LEAP
from bayes_iohmm.data.formats.cells import label, matches, quoted
from bayes_iohmm.data.formats.numerals import Numbers
from bayes_iohmm.data.formats.raw_table import Keys, LazyTable, RawTable
from bayes_iohmm.data.formats.sources import as_pandas
from bayes_iohmm.data.later import later_keys
from bayes_iohmm.data.schema import Schema
from bayes_iohmm.monitoring.ledger.coding import EMPTY, RUN, TIME, Coding
from bayes_iohmm.monitoring.ledger.merging import Merger
from bayes_iohmm.monitoring.ledger.tables import joined_scans, read_export
from bayes_iohmm.monitoring.record import RecordError

T = TypeVar("T")
Cells = Mapping[Any, Any]
Problems = dict[int, InputError]  # by the row's number in its batch


class Row(NamedTuple):
    number: int  # in its batch
    unit: str
    time: Any  # as given
    coded: np.ndarray
    stopped: bool
    is_long: bool  # it may have only some of its tags


def as_mappings(given: Any) -> list[Cells]:
    """Several rows as mappings, however Python holds them."""
    if hasattr(type(given), "__arrow_c_stream__"):
        return as_pandas(given).to_dict("records")
    return list(map(as_mapping, given))


def as_mapping(given: Any) -> Cells:
    if isinstance(given, Mapping):
        return given
    if hasattr(given, "_asdict"):
        return given._asdict()
    if hasattr(type(given), "__arrow_c_stream__") and not isinstance(given, pd.Series):
        if len(rows := as_mappings(given)) != 1:
            raise InputError(f"The frame has {len(rows):,} rows. Give one row at a time, or use update_many.")
        return rows[0]
    if hasattr(given, "keys"):
        return dict(zip(given.keys(), given, strict=True))
    raise InputError(
        f"A {type(given).__name__} has no column names. Give a row as a dict or a pandas Series."
    )


def bisect_errors(work: Callable[[list[T]], None], items: list[T]) -> Iterator[tuple[T, InputError]]:
    """Do the work on all the items that it does not refuse, in order, and yield the others."""
    try:
        return work(items)
    except RecordError:
        raise
    except InputError as error:
        problem = error
    if len(items) == 1:
        yield items[0], problem
    else:
        yield from bisect_errors(work, items[: len(items) // 2])
        yield from bisect_errors(work, items[len(items) // 2 :])


def read_rows(
    batch: Sequence[Cells], schema: Schema, coding: Coding, age: str | None
) -> tuple[list[Row], Problems]:
    """Code the rows. In long form, the lines of one scan make one."""
    rows: list[Row] = []
    problems: Problems = {}
    if schema.on_change and not schema.tag:
        batch = [_with_unchanged(cells, schema) for cells in batch]

    def read(numbers: list[int]) -> None:
        export = read_export(_Mappings(batch, numbers), schema, coding, age)
        times = export.table.cells(export.table.require(schema.time, "")).tolist()
        lines = export.table.rows.tolist()
        stopped = export.stopped.tolist()
        rows.extend(
            Row(lines[place], unit, times[place], export.rows[place], stopped[place], export.is_long)
            for unit, places in export.units.items()
            for place in places.tolist()
        )

    for _, alike in groupby(range(len(batch)), lambda number: batch[number].keys()):
        problems.update(bisect_errors(read, list(alike)))
    return [row._replace(coded=coding.padded(row.coded[None])[0]) for row in rows], problems


def _needed_columns(schema: Schema, names: list[str]) -> list[str]:
    tested = [schema.running.column] if schema.running else []
    return [*schema.sensors, *schema.load_columns(names), *tested]


def _with_unchanged(cells: Cells, schema: Schema) -> Cells:
    """A row of a log of changes, with the columns that it leaves out."""
    names = list(map(label, cells))
    needed = _needed_columns(schema, names)
    return {**cells, **{name: None for name in needed if name not in cells and not matches(name, names)}}


@dataclass
class _Mappings(LazyTable):
    """Those rows of a batch that have these numbers, and the same keys."""

    batch: Sequence[Cells]
    numbers: list[int]

    def read(self, keys: Keys) -> RawTable:
        rows = [self.batch[number] for number in self.numbers]
        if any(label(cell) for cells in rows for cell in cells.get(None, ())):  # as csv.DictReader has them
            raise InputError(
                "The row has more cells than the header. Quote any cell that holds the separator."
            )
        headings = [heading for heading in rows[0] if heading is not None]
        columns: list[pd.Series | Numbers] = []
        for heading, is_key in zip(headings, keys.among(headings), strict=True):
            cells = [row[heading] for row in rows]
            if is_key:
                cells = [None if isinstance(cell, str) and not cell else cell for cell in cells]
                columns.append(pd.Series(cells, dtype=object))
            else:
                columns.append(Numbers.of_cells(cells))
        names = list(map(label, headings))
        return RawTable("The row", names, columns, np.array(self.numbers), where=lambda _: "The row")


class RepeatedRow(InputError):
    """A row is one that was taken before, or lies before its unit's last."""


@dataclass
class Change:
    sent: list[Row]
    rows: np.ndarray  # all the unit's, to store
    complete: np.ndarray  # those that can be answered
    new: range = range(0)  # the places among these that call for an answer
    corrects: bool = False  # a row that has been answered
    only_adds: bool = True
    problems: Problems = field(default_factory=dict)
    dropped: float | None = None  # the time of a row that was mistyped
    stray: float | None = None  # the time of a row that was refused, though an earlier one may be at fault


class Intake:
    """Works out each `Change`, and stores nothing. It serves until the coding gains a column."""

    def __init__(self, schema: Schema, coding: Coding, age: str | None) -> None:
        self._schema = schema
        self._coding = coding
        self.merger = Merger(schema, coding)
        self._needed: list[Any] = list(map(coding.find, _needed_columns(schema, [])))
        tested = [schema.running.column] if schema.running else []
        used = coding.find_all([*schema.sensors, *(later_keys(schema, age).optional or ()), *tested])
        self._used = [place for place in used if place not in self.merger.flags]

    def rising_groups(self, rows: list[Row]) -> list[list[Row]]:
        """Split rows so that each unit's time rises within each group, as if they had come one by one."""
        groups: list[list[Row]] = []
        latest: dict[str, tuple[int, float]] = {}
        for row in rows:
            group, before = latest.get(row.unit, (0, -np.inf))
            group += bool(row.coded[TIME] - before <= self.merger.reach)
            latest[row.unit] = group, row.coded[TIME]
            if group == len(groups):
                groups.append([])
            groups[group].append(row)
        return groups

    def complete(self, rows: np.ndarray) -> np.ndarray:
        """A unit's rows, less a last one in long form that still waits for a tag."""
        if not (self._coding.long_form and (self._schema.tag or self._schema.value) and len(rows)):
            return rows
        rows = joined_scans(rows, np.zeros(len(rows), int), self._coding, self._schema)[0]
        return rows[:-1] if None in self._needed or np.isnan(rows[-1, self._needed]).any() else rows

    def change(self, stored: np.ndarray, sent: list[Row], stray: float | None) -> Change:
        """Add one group of a unit's rows to its stored ones. `stray` is that of its change before."""
        merger = self.merger
        new = np.array([row.coded for row in sent])
        old = self._without_mistyped(stored, new[0, TIME], stray)
        new[:, RUN] = run = merger.first_run(old, [new])
        if not len(old) or (run == old[-1, RUN] and new[0, TIME] - old[-1, TIME] > merger.reach):
            change = Change(sent, rows := np.concatenate([old, new]), self.complete(rows))
        else:
            change = self._with_earlier(old, new, sent, stray)
        change.new = range(len(self.complete(old)), len(change.complete))
        if old is not stored:
            change.only_adds = False
            change.dropped = stored[-1, TIME]
        return change

    def _with_earlier(self, old: np.ndarray, new: np.ndarray, sent: list[Row], stray: float | None) -> Change:
        merger = self.merger
        run, end = old[-1, :2]
        stopped = np.array([row.stopped for row in sent])
        is_long = sent[0].is_long
        found = merger.find(old, new)
        is_back = (new[:, RUN] < run) | (
            (new[:, RUN] == run) & (new[:, TIME] < end - is_long * SCAN * merger.step)
        )
        # Without a flag, a time that starts again is no new life, and what follows it is no correction.
        restarts = new[0, RUN] > run and not merger.ends(old[-1])
        again = found >= 0
        was = old[found]
        now = merger.corrected(was, new, stopped, is_long)
        is_sent = ~np.isnan(was) | (found < len(self.complete(old)))[:, None] if is_long else True
        differs = ((np.nan_to_num(was, nan=EMPTY) != np.nan_to_num(now, nan=EMPTY)) & is_sent)[:, self._used]
        corrects = again & (differs.any(axis=1) | (merger.ends(was) & ~merger.ends(now)))
        late = restarts | (is_back & (~again | (corrects & (stray is not None))))
        adds = ((was == 1) != (now == 1))[:, merger.flags].any(axis=1)
        adds |= is_long & (np.isnan(was) != np.isnan(now)).any(axis=1)
        repeats = again & ~(corrects | adds | stopped)

        problems: Problems = {}
        for place in np.flatnonzero(late | repeats):
            row = sent[place]
            problems[row.number] = RepeatedRow(
                f"Unit {quoted(row.unit)} goes back from time {self._coding.as_times(old[-1:, TIME])[0]} to "
                f"{row.time}. If it was replaced, flag its last row before that."
                if late[place]
                else f"Unit {quoted(row.unit)} already has a row at time {row.time}, with the same values."
            )
        rows = (
            merger.merged(old, new[~late], found[~late], stopped[~late], is_long) if not late.all() else old
        )
        is_stray = late[-1] and (restarts or stray is not None or len(old) == 1)
        return Change(
            sent,
            rows,
            self.complete(rows),
            corrects=bool((corrects & ~late).any()),
            only_adds=not (is_back & ~late & ~repeats).any(),
            problems=problems,
            stray=new[-1, TIME] if is_stray else None,
        )

    def _without_mistyped(self, old: np.ndarray, time: float, stray: float | None) -> np.ndarray:
        """Drop the last row, if the stream goes on as though that had never come."""
        merger = self.merger
        if not len(old) or old[-1, TIME] - time < LEAP / 2 * merger.step:
            return old
        if len(old) == 1:  # of a unit's first two rows either may be wrong, so the third decides
            return old[:0] if stray is not None and 0 < time - stray < LEAP * merger.step else old
        if not (merger.is_alone(old, -1) and time > old[-2, TIME] + merger.reach):
            return old
        rows = old[:-1].copy()
        rows[-1, merger.flags] = np.fmax(*old[-2:, merger.flags])  # its flag stands
        return rows
