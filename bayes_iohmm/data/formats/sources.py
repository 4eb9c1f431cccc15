"""A file, a folder of files or a frame as one raw table. A file's format is known by its content."""

import io
import os
import re
import zipfile
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager
from contextvars import ContextVar
from copy import deepcopy
from itertools import compress
from pathlib import Path
from typing import IO, Any, Protocol, TypeAlias
from urllib.parse import unquote

import numpy as np
import pandas as pd
import pyarrow as pa
from xopen import xopen

from bayes_iohmm.common.errors import InputError
from bayes_iohmm.common.storage import PathLike
from bayes_iohmm.data import limits
from bayes_iohmm.data.formats.cells import counted, label, listed, name_key, natural_order, quoted
from bayes_iohmm.data.formats.delimited import read_delimited
from bayes_iohmm.data.formats.raw_table import Keys, LazyTable, NoRows, RawTable, stack_tables
from bayes_iohmm.data.formats.workbook import read_workbook
from bayes_iohmm.runtime import progress

_UTC = re.compile(r"(Etc/)?(UTC|UCT|GMT[+-]?0?|Universal|Zulu)|Z|[+-]00(:?00)?", re.IGNORECASE)
_ZIP = b"PK\x03\x04"
_NO_TABLES = {
    rb"\xd0\xcf\x11\xe0": "is an old or password-protected workbook. Save it as plain xlsx or CSV.",
    rb"(?s).{257}ustar": "is a tar archive. Unpack it, and give the file or the folder.",
    rb"\x89HDF": "looks like a model or a policy, and a table is needed here. Give the data.",
}
_ENDING = re.compile(r"(\.(csv|tsv|txt|dat|log|xlsx?|parquet))?(\.(gz|bz2|xz|zst|zip))?$", re.IGNORECASE)
_NO_DATA = re.compile(r"readme|licen[cs]e", re.IGNORECASE)


class ArrowFrame(Protocol):
    """A polars DataFrame, a pyarrow Table, a DuckDB result and the like."""

    def __arrow_c_stream__(self, requested_schema: Any = None) -> Any: ...


Source: TypeAlias = PathLike | pd.DataFrame | ArrowFrame | LazyTable

_files_read: ContextVar[dict[Any, RawTable] | None] = ContextVar("files_read", default=None)


def reading_once() -> AbstractContextManager[None]:
    """Cache each file that is read inside a `with` block, so that reading it again costs only a copy."""
    return progress.setting(_files_read, {})


def read_readings_table(
    source: Source, keys: Keys, encoding: str | None, *, beside: Source | None, by_file: bool = False
) -> RawTable:
    """`read_table` for a source that may be a folder. The keys required are the unit and the time.

    beside: another input, which is no unit's file even if it lies in the folder.
    by_file: a single file too may stand for its unit.
    """
    if isinstance(source, LazyTable):
        return source.read(keys)
    if (path := as_path(source)) and path.is_dir():
        found, skipped = tables_in(path, beside)
        paths = progress.track(list(found), "Reading files")
        tables = ((read_table(file, keys, encoding, may_be_empty=True), found[file]) for file in paths)
        return join_files(str(path), tables, keys, skipped)
    table = read_table(source, keys, encoding)
    return join_files(table.origin, [(table, {})], keys) if path and by_file else table


def read_table(
    source: Source,
    keys: Keys,
    encoding: str | None = None,
    *,
    may_be_empty: bool = False,
    called: str = "The DataFrame",
) -> RawTable:
    path = as_path(source)
    table = _cached(path, keys, encoding) if path else RawTable.from_frame(called, as_pandas(source), keys, 0)
    table.drop_filler(keys.required)
    pa.default_memory_pool().release_unused()
    if len(table) == 0 and not may_be_empty:
        raise NoRows(f"{table.origin} has no rows of data. Export it again with its data.")
    return table


def as_path(source: object) -> Path | None:
    if not isinstance(source, str | os.PathLike):
        return None
    if source == "":
        raise InputError("The path is empty. Give a file or a folder.")
    return Path(source).expanduser() if str(source).startswith("~/") else Path(source)


def as_pandas(source: Any) -> pd.DataFrame:
    if isinstance(source, pd.DataFrame):
        return source
    kind = f"{type(source).__module__.partition('.')[0]} {type(source).__name__}".removeprefix("builtins ")
    remedy = "Call its collect() first" if hasattr(type(source), "collect") else "Give a file, a folder"
    problem = InputError(
        f"Cannot read a {kind}. {remedy}, or a pandas, polars or Arrow frame, as to_pandas() makes."
    )
    if not hasattr(type(source), "__arrow_c_stream__"):
        raise problem
    try:
        return from_arrow(pa.RecordBatchReader.from_stream(source).read_all())
    except MemoryError:
        raise
    except (pa.ArrowException, TypeError, ValueError) as error:
        raise problem from error


def zone_of(kind: pa.DataType) -> str | None:
    """The zone of timestamps. UTC gets that one name, of the many that writers give it."""
    zone = getattr(kind, "tz", None)
    return "UTC" if zone and _UTC.fullmatch(zone) else zone


def from_arrow(content: pa.Table) -> pd.DataFrame:
    for index, field in enumerate(content.schema):
        if pa.types.is_dictionary(field.type) and pa.types.is_string_view(field.type.value_type):
            # pandas cannot take polars' categories as they are.
            content = content.set_column(index, field.name, pa.array(content[index].to_pylist(), pa.string()))
        elif zone_of(field.type) == "UTC":
            in_utc = content[index].cast(pa.timestamp(field.type.unit, "UTC"))
            content = content.set_column(index, field.name, in_utc)
    return content.to_pandas(split_blocks=True, integer_object_nulls=True)


def _cached(path: Path, keys: Keys, encoding: str | None) -> RawTable:
    if (tables := _files_read.get()) is None:
        return _from_file(path, keys, encoding)
    key = path, encoding, *(tuple(map(name_key, names or ())) for names in keys)
    if key not in tables:
        tables[key] = _from_file(path, keys, encoding)
    return deepcopy(tables[key])


def _from_file(path: Path, keys: Keys, encoding: str | None) -> RawTable:
    origin = str(path)
    if path.is_dir():
        raise InputError(f"{path} is a folder. Give one file here.")
    with opened(path) as stream:
        start = head(stream, 262)
        for magic, problem in _NO_TABLES.items():
            if re.match(magic, start):
                raise InputError(f"{path} {problem}")
        if start.startswith(b"PAR1"):
            return RawTable.from_frame(origin, _parquet(origin, stream), keys, 1)
        if start.startswith(_ZIP):
            return read_workbook(origin, stream, keys)
        return read_delimited(origin, stream, keys, encoding)


def _parquet(origin: str, stream: IO[bytes]) -> pd.DataFrame:
    from pyarrow.parquet import ParquetFile

    file = ParquetFile(stream)
    about = file.metadata
    limits.check_size(origin, about.num_rows, about.num_columns)
    limits.check_bytes(origin, sum(about.row_group(n).total_byte_size for n in range(about.num_row_groups)))
    content = file.read(use_threads=False)
    content.validate(full=True)
    return from_arrow(content)


@contextmanager
def opened(path: Path) -> Iterator[IO[bytes]]:
    """A file's content, decompressed, as a stream that can be rewound."""
    with _explaining_errors(path), ExitStack() as stack:
        stream: IO[bytes] = stack.enter_context(path.open("rb"))
        if not stream.seekable():
            pipe = stream
            stream = io.BytesIO()
            while stream.write(pipe.read(2**20)):
                limits.check_bytes(str(path), stream.tell())
            stream.seek(0)
        stream = stack.enter_context(xopen(stream, "rb", threads=0))
        yield stack.enter_context(_unzipped(str(path), stream)) if head(stream, 4) == _ZIP else stream


@contextmanager
def _explaining_errors(path: Path) -> Iterator[None]:
    """Turn a library's failure to read a file into a message."""
    try:
        yield
    except (InputError, MemoryError):
        raise
    except Exception as error:  # each library reports damage through types of its own
        if isinstance(error, OSError) and error.filename:
            raise InputError(f"Cannot read {path}: {error.strerror}. Check the path.") from error
        raise InputError(f"{path} is cut short or damaged ({error}). Copy or export it again.") from error


def head(stream: IO[bytes], size: int) -> bytes:
    stream.seek(0)
    start = stream.read(size)
    stream.seek(0)
    return start


def _unzipped(origin: str, stream: IO[bytes]) -> IO[bytes]:
    """The one file in an archive. A workbook is an archive too, and stays whole."""
    archive = zipfile.ZipFile(stream)
    limits.check_bytes(origin, sum(member.file_size for member in archive.infolist()))
    names = [name for name in archive.namelist() if not name.endswith("/") and "__MACOSX" not in name]
    if "[Content_Types].xml" in names:
        return stream
    if len(names) == 1:
        return archive.open(names[0])
    raise InputError(
        f"{origin} is an archive of {listed(names, 5)}. Give one table, or unpack it and give the folder."
    )


def tables_in(folder: Path, beside: Source | None) -> tuple[dict[Path, dict[str, str]], list[str]]:
    """The tables in a folder, each with its subfolders' keys, and the names of what is skipped.

    Parquet is known by its content, at any depth. Other tables need their ending, and their subfolders a name
    like `column=value`.
    """
    from pyarrow.dataset import dataset

    other = as_path(beside)
    with _explaining_errors(folder):
        found = dataset(folder.absolute(), pa.schema([]), ignore_prefixes=[".", "_", "~$"]).files
        paths = [folder / Path(name).relative_to(folder.absolute()) for name in found]
        paths += filter(_has_ending, folder.glob("_*"))  # only Spark's own files are meant by that prefix
        paths = [path for path in paths if not other or path.resolve() != other.resolve()]
        parquet = set(filter(_is_parquet, paths))
    paths.sort(key=lambda path: list(map(natural_order, path.parts)))
    keys = {path: list(map(_partition_key, path.relative_to(folder).parts[:-1])) for path in paths}
    near = {path for path in paths if all(keys[path])}
    text = set(filter(_has_ending, near)) - parquet
    tables = text | (parquet & near) if text else parquet
    skipped = [str(path.relative_to(folder)) for path in paths if path not in tables]
    return {path: dict(filter(None, keys[path])) for path in paths if path in tables}, skipped


def _partition_key(name: str) -> tuple[str, str] | None:
    """The column and value in a folder's name, as Hive, Spark and Arrow write them."""
    if not (parts := re.fullmatch(r"([^=]+)=(.*)", name)):
        return None
    return label(unquote(parts[1])), "" if parts[2] == "__HIVE_DEFAULT_PARTITION__" else unquote(parts[2])


def _has_ending(path: Path) -> bool:
    return _ENDING.sub("", path.name) != path.name and not _NO_DATA.match(path.name)


def _is_parquet(path: Path) -> bool:
    with path.open("rb") as file:
        return file.read(4) == b"PAR1"


def unit_of_file(origin: str) -> str:
    return label(_ENDING.sub("", Path(origin).name))


def skipped_note(origin: str, names: Sequence[str]) -> list[str]:
    return [f"Skipped what holds no table in {origin}: {listed(names, 5)}."] if names else []


def join_files(
    origin: str, files: Iterable[tuple[RawTable, dict[str, str]]], keys: Keys, skipped: Sequence[str] = ()
) -> RawTable:
    """The rows of files in turn. Each comes with its subfolders' keys.

    Without the required columns, a file's name is the unit and its rows count time.
    """
    unit, time = keys.required
    tables = []
    rows = 0
    for table, values in files:
        if not len(table):
            skipped = [*skipped, Path(table.origin).name]
            continue
        limits.check_size(origin, rows := rows + len(table), len(table.names))
        # Only a key with a role is a column, since a bucket's number must not pass for a sensor.
        for name in compress(values, keys.among(list(values))):
            if table.find(name) is None:
                table.add(name, pd.Series(values[name], range(len(table)), object))
        if values and not table.has(unit):  # files called part-0 are no units
            table.require(unit, f"Its folders give {listed(values)}. Name the unit with --unit.")
        tables.append(table)
    if not tables:
        raise InputError(
            f"{origin} is a folder with no table in it. Put a CSV, xlsx or Parquet file there for each unit, "
            "or make a table of vibration files with `features`."
            if Path(origin).is_dir()
            else f"{origin} has no rows of data. Export it again with its data."
        )
    _check_alike(tables, unit, time)
    notes = list(dict.fromkeys(text for table in tables for text in table.notes))
    if len(notes) > 6:
        notes[6:] = [f"And {counted(len(notes) - 6, 'more such note')}."]
    if nameless := [table for table in tables if not table.has(unit)]:
        notes.append(f"There is no column {quoted(unit)}, so each file's name is its unit.")
    for table in nameless:
        table.add(unit, pd.Series(unit_of_file(table.origin), index=range(len(table)), dtype=object))
    if numbered := not tables[0].has(time):
        notes.append(f"There is no column {quoted(time)}, so the number of a row in its file is the time.")
        for table in tables:
            table.add(time, pd.Series(np.arange(1, len(table) + 1)))
    whole = stack_tables(origin, tables)
    for name in filter(None, whole.names):
        if absent := [Path(table.origin).name for table in tables if not table.has(name)]:
            notes.append(f"There is no column {quoted(name)} in {listed(absent, 5)}, so it counts as empty.")
    whole.notes = notes + skipped_note(origin, skipped)
    whole.numbered = numbered
    return whole


def _check_alike(tables: list[RawTable], unit: str, time: str) -> None:
    """Refuse a file that is unlike the others, since a stray one must not pass for a unit."""
    headers = [
        frozenset(map(name_key, table.names)) - {name_key(unit), name_key(time), ""} for table in tables
    ]
    usual = Counter(headers).most_common(1)[0][0]
    model = tables[headers.index(usual)]
    for table, header in zip(tables, headers, strict=True):
        if not any(table.names):
            table.require(unit, "")
        if 2 * len(header & usual) < len(usual) or table.has(time) != model.has(time):
            raise InputError(
                f"{table.origin} has the columns {listed(table.names)}, and {model.origin} has "
                f"{listed(model.names)}. Give them the same, or move the odd one out of the folder."
            )
