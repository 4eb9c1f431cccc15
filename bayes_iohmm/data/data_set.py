"""A Parquet data set that is never held whole, and its units in partitions that each fit in memory."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial, reduce
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
from pyarrow.parquet import ParquetFile

from bayes_iohmm.common.errors import InputError
from bayes_iohmm.common.spacing import evenly_spaced
from bayes_iohmm.data import limits
from bayes_iohmm.data.formats import sources
from bayes_iohmm.data.formats.cells import columns_for, label, listed, name_key, quoted
from bayes_iohmm.data.formats.numerals import Numbers, distinct_cells
from bayes_iohmm.data.formats.raw_table import Keys, LazyTable, RawTable
from bayes_iohmm.runtime.workers import parallel_each

_SAMPLED_PARTITIONS = 32  # from which the units come that show how to read all
_EXAMPLES = 64  # units that join those, to show each value of a flag or a load
_SLOW_READ = 8  # rows decoded for each row kept
_BY_UNIT = "Write it again sorted or partitioned by unit."

Examples = dict[tuple[str, ...], list[str]]  # for each value of some columns, a few units that have it


class File(NamedTuple):
    path: Path
    keys: dict[str, str]  # from the names of the folders that it lies in
    columns: dict[str, pa.DataType]
    starts: np.ndarray  # (row groups + 1,): the rows before each

    @classmethod
    def at(cls, path: Path, keys: dict[str, str]) -> File | None:
        """Read a file's footer. None unless it is Parquet."""
        with sources.opened(path) as stream:
            if sources.head(stream, 4) != b"PAR1":
                return None
            file = ParquetFile(stream)
            sizes = [file.metadata.row_group(group).num_rows for group in range(file.num_row_groups)]
        columns = {column.name: column.type for column in file.schema_arrow}
        return cls(path.absolute(), keys, columns, np.cumsum([0, *sizes]))

    def parts(self, name: str) -> list[str]:
        """The columns and folders' keys that make up that column."""
        return columns_for(name, [*self.columns, *self.keys])

    def batches(self, groups: Iterable[int], columns: list[str]) -> Iterator[tuple[int, int, pa.Table]]:
        """A few rows at a time, each with their row group and the number of rows before them."""
        with sources.opened(self.path) as stream:
            file = ParquetFile(stream)
            for group in groups:
                start = int(self.starts[group])
                for batch in file.iter_batches(2**16, [group], columns, use_threads=False):
                    batch.validate(full=True)
                    yield group, start, pa.Table.from_batches([batch])
                    start += len(batch)

    def labels(self, name: str, batch: pa.Table) -> pd.Series:
        """A column's cells as names, with those of several columns joined. Without any, the file's name."""
        parts = [_labels(batch[n]) if n in self.columns else label(self.keys[n]) for n in self.parts(name)]
        parts = parts or [sources.unit_of_file(str(self.path))]
        return pd.Series(reduce(lambda a, b: a + "/" + b, parts), range(len(batch)), object)


def _labels(column: pa.ChunkedArray) -> np.ndarray:
    codes, cells = distinct_cells(_series(column))
    return np.array(list(map(label, cells)), object)[codes]


def _series(column: pa.ChunkedArray) -> pd.Series:
    return sources.from_arrow(pa.table([column], ["cells"]))["cells"]


@dataclass(frozen=True, eq=False)
class Partition(LazyTable):
    """All the rows of some units, wherever they lie."""

    origin: str
    units: frozenset[str]
    pieces: tuple[tuple[File, list[int]], ...]  # the files and row groups that hold them
    ignored: tuple[str, ...] = ()

    def read(self, keys: Keys) -> RawTable:
        tables = []
        rows = 0
        for file, groups in self.pieces:
            ignored = {part for name in self.ignored for part in file.parts(name)}
            columns = [name for name in file.columns if name not in ignored]
            batches, numbers = [], []
            for _, start, batch in file.batches(groups, columns):
                wanted = np.flatnonzero(file.labels(keys.required[0], batch).isin(self.units))
                rows += len(wanted)
                limits.check_size(f"One partition of {self.origin}", rows, len(columns))
                batches.append(batch if len(wanted) == len(batch) else batch.take(wanted))
                numbers.append(start + wanted + 1)
            frame = sources.from_arrow(pa.concat_tables(batches))
            table = RawTable.from_frame(str(file.path), frame, keys, np.concatenate(numbers))
            table.drop_filler(keys.required)
            if len(table):
                tables.append((table, file.keys))
        pa.default_memory_pool().release_unused()
        return sources.join_files(self.origin, tables, keys)


class Layout(NamedTuple):
    rows: int
    partitions: list[Partition]
    sample: Partition  # units from all over the data set, as many as a partition holds
    notes: list[str]


@dataclass(frozen=True, eq=False)
class DataSet:
    origin: str
    files: list[File]
    skipped: list[str]
    others: list[Path]  # tables that are not Parquet
    is_folder: bool

    @classmethod
    def at(cls, source: object, beside: sources.Source | None) -> DataSet | None:
        """Open a Parquet file or a folder with some, apart from `beside`. None for any other source."""
        if (path := sources.as_path(source)) is None or not (path.is_dir() or path.is_file()):
            return None
        paths, skipped = sources.tables_in(path, beside) if path.is_dir() else ({path: {}}, [])
        found = {location: File.at(location, keys) for location, keys in paths.items()}
        skipped += [location.name for location, file in found.items() if file and not file.starts[-1]]
        files = [file for file in found.values() if file and file.starts[-1]]
        others = [location for location, file in found.items() if not file]
        return cls(str(path), files, skipped, others, path.is_dir()) if files else None

    @property
    def rows(self) -> int:
        return sum(int(file.starts[-1]) for file in self.files)

    @property
    def width(self) -> int:
        return max(len(file.columns) for file in self.files)

    @property
    def is_over_limit(self) -> bool:
        return limits.is_too_large(self.rows, self.width)

    @property
    def partition_rows(self) -> int:
        return min(limits.PARTITION_ROWS, limits.PARTITION_CELLS // self.width)

    def layout(self, unit: str, time: str, age: str | None, strata: Sequence[Sequence[str]] = ()) -> Layout:
        """Share out the units, from a pass over their column.

        The sample has the unit of the least `age`, which shows what a new one's is. It also has each value of
        each group of columns in `strata`.
        """
        self._check_files(unit, time)
        index = _UnitIndex(self.origin, [{} for _ in strata])
        size = self.partition_rows
        parallel_each(partial(_index_file, unit, age, strata), self.files, "Finding the units", index.add)
        pieces = pd.DataFrame(np.concatenate(index.pieces), columns=["file", "group", "unit"])
        names = np.array(list(index.rows), object)
        rows = np.array(list(index.rows.values()))

        def partition(units: np.ndarray) -> Partition:
            by_file = pieces[pieces["unit"].isin(units)].drop_duplicates(["file", "group"]).groupby("file")
            held = tuple((self.files[file], groups.tolist()) for file, groups in by_file["group"])
            return Partition(self.origin, frozenset(names[units]), held)

        members = np.split(np.arange(len(rows)), np.flatnonzero(np.diff((rows.cumsum() - rows) // size)) + 1)
        partitions = list(map(partition, members))
        among = np.concatenate([members[n] for n in evenly_spaced(len(members), _SAMPLED_PARTITIONS)])
        sampled = among[evenly_spaced(len(among), max(len(among) * size // rows[among].sum(), 3))]
        sample = partition(np.array([*sampled, *index.required_units(size // 2)]))
        return Layout(self.rows, partitions, sample, self._notes(partitions))

    def _notes(self, partitions: list[Partition]) -> list[str]:
        notes = [f"Reading the {self.rows:,} rows of {self.origin} in {len(partitions):,} partitions."]
        decoded = sum(np.diff(file.starts)[groups].sum() for one in partitions for file, groups in one.pieces)
        if decoded > _SLOW_READ * self.rows:
            notes.append(
                f"Units lie scattered over {self.origin}, so each pass reads it {decoded / self.rows:.0f} "
                f"times, which is slow. {_BY_UNIT}"
            )
        return notes + sources.skipped_note(self.origin, self.skipped)

    def _check_files(self, unit: str, time: str) -> None:
        """Check that all files have the same columns and kind of time, which no one partition can tell."""
        if self.others:
            raise InputError(
                f"{self.others[0]} is not Parquet, so {self.origin} cannot be read in partitions. "
                "Write it again as Parquet, or move it out of the folder."
            )
        first = self.files[0]
        for file in self.files:
            ours, theirs = _headings(file), _headings(first)
            if odd := [name for key, name in (ours | theirs).items() if (key in ours) != (key in theirs)]:
                raise InputError(
                    f"Only one of {first.path} and {file.path} has the column {quoted(odd[0])}. To be read "
                    "in partitions, all files need the same columns. Add it, empty if there are no values."
                )
            if (kind := _time_kind(file, time)) != (usual := _time_kind(first, time)):
                raise InputError(
                    f"{file.path} has {kind} for times, and {first.path} has {usual}. Write all in one way."
                )
        is_one_unit = self.is_folder and not columns_for(unit, first.columns)
        is_implied = {"unit": is_one_unit and not first.keys, "time": is_one_unit}
        for role, name in {"unit": unit, "time": time}.items():
            if not (is_implied[role] or first.parts(name)):
                raise InputError(
                    f"{self.origin} has no column {quoted(name)}. Its columns are: "
                    f"{listed(_headings(first).values(), 30)}. Add it or, to fit, name it with --{role}."
                )


def _headings(file: File) -> dict[str, str]:
    return {name_key(name): name for name in (*file.columns, *file.keys) if not name.startswith("__index_")}


def _time_kind(file: File, time: str) -> str:
    kind = file.columns.get(",".join(file.parts(time)), pa.string())
    if pa.types.is_timestamp(kind) or pa.types.is_date(kind):
        return f"dates in {zone}" if (zone := sources.zone_of(kind)) else "dates"
    if pa.types.is_integer(kind) or pa.types.is_floating(kind) or pa.types.is_decimal(kind):
        return "numbers"
    return "durations" if pa.types.is_duration(kind) else "text"


class _FileIndex(NamedTuple):
    """What a pass over one file finds."""

    rows: dict[int, Counter[str]]  # of each unit, in each row group
    examples: list[Examples]  # for each group of stratifying columns
    youngest: list[tuple[float, str]]  # in each batch of rows, the least age and whose it is


def _index_file(unit: str, age: str | None, strata: Sequence[Sequence[str]], file: File) -> _FileIndex:
    found = _FileIndex({}, [{} for _ in strata], [])
    ages = columns_for(age, file.columns) if age else []
    asked = {part for names in (ages, [unit], *strata) for name in names for part in file.parts(name)}
    wanted = [name for name in file.columns if name in asked] or list(file.columns)[:1]
    for group, _, batch in file.batches(range(len(file.starts) - 1), wanted):
        units = file.labels(unit, batch)
        found.rows.setdefault(group, Counter()).update(units.tolist())
        for cells in (_series(batch[name]) for name in ages):
            values = Numbers.of_series(cells.dt.total_seconds() if cells.dtype.kind == "m" else cells).values
            if not np.isnan(values).all():
                found.youngest.append((np.nanmin(values), units[np.nanargmin(values)]))
        for known, names in zip(found.examples, strata, strict=True):
            if len(known) <= limits.MAX_ACTIONS:
                labels = [file.labels(name, batch) for name in names if file.parts(name)]
                rows = pd.concat([units, *labels], axis=1).drop_duplicates().to_numpy()
                _add_examples(known, ((tuple(row[1:]), row[:1]) for row in rows))
    return found


def _add_examples(known: Examples, more: Iterable[tuple[tuple[str, ...], Iterable[str]]]) -> None:
    """Add units that show values. A continuous load, with more than there can be actions, needs none."""
    for value, units in more:
        if len(known) <= limits.MAX_ACTIONS and len(having := known.get(value, [])) < _EXAMPLES:
            known[value] = list(dict.fromkeys([*having, *units]))[:_EXAMPLES]


@dataclass
class _UnitIndex:
    """Units are numbered as they first appear, so that those of a partition lie together."""

    origin: str
    examples: list[Examples]
    numbers: dict[str, int] = field(default_factory=dict)
    rows: Counter[str] = field(default_factory=Counter)
    pieces: list[np.ndarray] = field(default_factory=list)  # rows of a file, a row group and a unit in it
    youngest: list[tuple[float, str]] = field(default_factory=list)  # empty, or the least so far
    piece_count: int = 0

    def add(self, of_file: _FileIndex) -> None:
        file = len(self.pieces)
        found = []
        for group, rows in of_file.rows.items():
            self.rows.update(rows)
            numbers = [self.numbers.setdefault(name, len(self.numbers)) for name in rows]
            found.append(np.column_stack(np.broadcast_arrays(file, group, numbers)).astype(np.int32))
        self.pieces.append(np.concatenate(found))
        self.piece_count += len(self.pieces[file])
        if self.piece_count - len(self.numbers) > limits.MAX_UNIT_PIECES:
            raise InputError(
                f"The units of {self.origin} lie in too many pieces to be gathered, as they do when each day "
                f"has its own file. {_BY_UNIT}"
            )
        self.youngest = sorted([*self.youngest, *of_file.youngest])[:1]
        for known, more in zip(self.examples, of_file.examples, strict=True):
            _add_examples(known, more.items())

    def required_units(self, rows: int) -> Iterator[int]:
        """The youngest unit, one for each value, and more as far as these rows go."""
        lists = [units for known in self.examples for units in known.values()]
        lists += [[name] for _, name in self.youngest]
        for units in lists:
            count = np.searchsorted(np.cumsum([self.rows[name] for name in units]), rows / len(lists))
            yield from (self.numbers[name] for name in units[: count or 1])
