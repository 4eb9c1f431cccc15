"""A Parquet data set that is never held whole: its files, and some units' rows of them as one table."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa

from bayes_iohmm.common.errors import InputError
from bayes_iohmm.data import limits
from bayes_iohmm.data.formats import files
from bayes_iohmm.data.formats.cells import label, matches
from bayes_iohmm.data.formats.folder import add_folder_keys, joined, unit_of_file
from bayes_iohmm.data.formats.numerals import distinct_cells
from bayes_iohmm.data.formats.raw_table import Keys, LazyTable, RawTable
from bayes_iohmm.data.formats.sources import from_arrow, from_frame, parquet_file

_BATCH_ROWS = 2**16


class File(NamedTuple):
    path: Path
    keys: dict[str, str]  # from the names of the folders that it lies in
    columns: dict[str, pa.DataType]
    starts: np.ndarray  # (row groups + 1,): the rows before each

    @classmethod
    def at(cls, path: Path, keys: dict[str, str]) -> File | None:
        """Open a file, or give None unless it is Parquet."""
        with files.opened(path) as stream:
            if files.head(stream, 4) != b"PAR1":
                return None
            with parquet_file(str(path), stream) as file:
                about, fields = file.metadata, file.schema_arrow
                sizes = [about.row_group(group).num_rows for group in range(about.num_row_groups)]
        columns = {field.name: field.type for field in fields}
        return cls(path.absolute(), keys, columns, np.cumsum([0, *sizes]))

    def column(self, name: str) -> str | None:
        """Give the file's own name for that column."""
        names = list(self.columns)
        return next((names[index] for index in matches(name, map(label, names))), None)

    def key(self, name: str) -> str | None:
        """Give the value that a folder's name has for that column."""
        return next((list(self.keys.values())[index] for index in matches(name, self.keys)), None)

    def batches(
        self, groups: Sequence[int], columns: Sequence[str] | None = None
    ) -> Iterator[tuple[int, int, pa.Table]]:
        """Give a few rows at a time, each with their row group and the number of rows before them."""
        with files.opened(self.path) as stream, parquet_file(str(self.path), stream) as file:
            for group in groups:
                start = int(self.starts[group])
                for batch in file.iter_batches(_BATCH_ROWS, [group], columns, use_threads=False):
                    batch.validate(full=True)
                    yield group, start, pa.Table.from_batches([batch])
                    start += len(batch)

    def labels(self, name: str, batch: pa.Table) -> tuple[np.ndarray, list[str]]:
        """Give each row's index into the different cells of a column, and those cells as names."""
        if (column := self.column(name)) is None:
            return np.zeros(len(batch), dtype=np.int64), [label(self.key(name))]
        codes, cells = distinct_cells(from_arrow(pa.table([batch[column]], ["cells"]))["cells"])
        return codes, [label(cell) for cell in cells]

    def units(self, unit: str, batch: pa.Table) -> tuple[np.ndarray, list[str]]:
        """Give the `labels` of the unit, which may also be the file's name."""
        codes, names = self.labels(unit, batch)
        return codes, names if self.column(unit) or self.keys else [unit_of_file(str(self.path))]


@dataclass(frozen=True, eq=False)
class Partition(LazyTable):
    """All the rows of some units, wherever they lie."""

    origin: str
    units: frozenset[str]
    pieces: tuple[tuple[File, list[int]], ...]  # the files and row groups that hold them
    ignored: tuple[str, ...] = ()

    def read(self, keys: Keys) -> RawTable:
        tables, rows = [], 0
        for file, groups in self.pieces:
            frame, numbers = self._rows_in(file, groups, keys.required[0], rows)
            table = from_frame(str(file.path), frame, keys, numbers + 1)
            table.drop_filler()
            add_folder_keys(table, file.keys, keys)
            tables += [table] * bool(len(table))
            rows += len(table)
        pa.default_memory_pool().release_unused()
        if not tables:
            raise InputError(f"{self.origin} has no rows of data. Export it again with its data.")
        return joined(self.origin, tables, *keys.required)

    def _rows_in(
        self, file: File, groups: list[int], unit: str, rows: int
    ) -> tuple[pd.DataFrame, np.ndarray]:
        """Give the units' rows and their places in the file. `rows` have been read from other files."""
        ignored = {file.column(name) for name in self.ignored}
        columns = [name for name in file.columns if name not in ignored]
        batches, numbers = [], []
        for _, start, batch in file.batches(groups, columns):
            codes, names = file.units(unit, batch)
            wanted = np.array([name in self.units for name in names])[codes]
            limits.check_size(f"One partition of {self.origin}", rows := rows + wanted.sum(), len(columns))
            batches.append(batch if wanted.all() else batch.filter(wanted))
            numbers.append(start + np.flatnonzero(wanted))
        return from_arrow(pa.concat_tables(batches)), np.concatenate(numbers)
