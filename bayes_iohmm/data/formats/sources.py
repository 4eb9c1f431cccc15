"""Any source to a raw table. A file is known by its content, whatever it is called."""

from __future__ import annotations

import os
from pathlib import Path
from typing import IO, TypeAlias

import numpy as np
import pandas as pd
import pyarrow as pa

from bayes_iohmm.data import limits
from bayes_iohmm.data.formats import files
from bayes_iohmm.data.formats.delimited import read_delimited
from bayes_iohmm.data.formats.raw_table import Keys, RawTable
from bayes_iohmm.data.formats.workbook import read_workbook
from bayes_iohmm.errors import InputError
from bayes_iohmm.storage import PathLike

Source: TypeAlias = PathLike | pd.DataFrame


def read_table(source: Source, keys: Keys, encoding: str | None = None) -> RawTable:
    if isinstance(source, pd.DataFrame):
        table = _from_frame("The DataFrame", source, keys, first_row=0)
    elif isinstance(source, str | os.PathLike):
        table = _from_file(
            Path(source).expanduser() if str(source).startswith("~/") else Path(source), keys, encoding
        )
    else:
        raise InputError(f"Cannot read a {type(source).__name__}. Give a file's path or a pandas DataFrame.")
    table.drop_filler()
    pa.default_memory_pool().release_unused()
    if len(table) == 0:
        raise InputError(f"{table.origin} has no rows of data. Export it again with its data.")
    return table


def _from_file(path: Path, keys: Keys, encoding: str | None) -> RawTable:
    origin = str(path)
    with files.opened(path) as stream:
        magic = files.head(stream, 4)
        if magic == b"PAR1":
            return _from_frame(origin, _parquet(origin, stream), keys, first_row=1)
        if magic == b"PK\x03\x04":
            return read_workbook(origin, stream, keys)
        if magic == b"\xd0\xcf\x11\xe0":
            raise InputError(
                f"{origin} is an old or password-protected workbook. Save it as plain xlsx or CSV."
            )
        if magic == b"\x89HDF":
            raise InputError(
                f"{origin} looks like a model or a policy, and a table is needed here. Give the data."
            )
        return read_delimited(origin, stream, keys, encoding)


def _from_frame(origin: str, frame: pd.DataFrame, keys: Keys, first_row: int) -> RawTable:
    limits.check_size(origin, *frame.shape)
    levels = [name for name in frame.index.names if name is not None and name not in frame.columns]
    if levels := [name for name, is_key in zip(levels, keys.among(levels), strict=True) if is_key]:
        frame = frame.reset_index(levels)
    return RawTable.from_frame(origin, frame, keys, np.arange(len(frame)) + first_row)


def _parquet(origin: str, stream: IO[bytes]) -> pd.DataFrame:
    import pyarrow.parquet

    try:
        file = pyarrow.parquet.ParquetFile(stream)
        about = file.metadata
        limits.check_size(origin, about.num_rows, about.num_columns)
        limits.check_bytes(
            origin, sum(about.row_group(n).total_byte_size for n in range(about.num_row_groups))
        )
        content = file.read(use_threads=False)
        content.validate(full=True)
        return content.to_pandas(split_blocks=True, integer_object_nulls=True)
    except (InputError, MemoryError):
        raise
    except (pa.ArrowException, ValueError, KeyError, TypeError) as error:
        raise files.damaged(origin) from error
