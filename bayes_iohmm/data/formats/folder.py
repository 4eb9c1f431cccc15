"""A folder with a table in each file, as one table."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Callable, Collection
from pathlib import Path
from urllib.parse import unquote

import numpy as np
import pandas as pd

from bayes_iohmm.common.errors import InputError
from bayes_iohmm.data import limits
from bayes_iohmm.data.formats.cells import counted, label, listed, name_key, natural_order, quoted
from bayes_iohmm.data.formats.numerals import Numbers
from bayes_iohmm.data.formats.raw_table import Keys, RawTable
from bayes_iohmm.runtime import progress

_ENDING = re.compile(r"(\.(csv|tsv|txt|dat|log|xlsx?|parquet))?(\.(gz|bz2|xz|zip))?$", re.IGNORECASE)
_NO_DATA = re.compile(r"readme|licen[cs]e", re.IGNORECASE)
_KEY_FOLDER = re.compile(r"([^=]+)=(.*)")  # as Hive, Spark and Arrow name a partition
_NO_VALUE = "__HIVE_DEFAULT_PARTITION__"


def read_folder(
    folder: Path, read: Callable[[Path], RawTable], keys: Keys, leave_out: Collection[Path]
) -> RawTable:
    paths, skipped = table_files(folder, leave_out)
    tables, rows = [], 0
    for path in progress.track(paths, "Reading files"):
        if len(table := read(path)):
            add_folder_keys(table, folder_keys(folder, path), keys)
            tables.append(table)
        else:
            skipped.append(path.name)
        limits.check_size(str(folder), rows := rows + len(table), len(table.names))
    if not tables:
        raise InputError(
            f"{folder} is a folder with no table in it. Put a CSV, xlsx or Parquet file there for each unit, "
            "or make a table of vibration files with `features`."
        )
    whole = joined(str(folder), tables, *keys.required)
    if skipped:
        whole.notes.append(f"Skipped what holds no table in {folder}: {listed(skipped, 5)}.")
    return whole


def table_files(folder: Path, leave_out: Collection[Path]) -> tuple[list[Path], list[str]]:
    """Give the tables in a folder, and the names of what is skipped.

    Parquet is known by its content, and found wherever Arrow looks: at any depth, but not under a name that
    begins with "." or "_". Other tables need their ending, and their subfolders a name like `column=value`.
    """
    paths, skipped = _listing(folder, leave_out, anywhere=True)
    if all(map(_is_parquet, paths)):
        return paths, skipped
    return _listing(folder, leave_out, anywhere=False)


def _listing(
    folder: Path, leave_out: Collection[Path], *, anywhere: bool, keyed: bool = True
) -> tuple[list[Path], list[str]]:
    """List a folder's tables, and what is skipped.

    With `anywhere`, all subfolders count, and not only `keyed` ones.
    """
    try:
        entries = sorted(folder.iterdir(), key=lambda path: natural_order(path.name))
    except OSError as error:
        raise InputError(f"Cannot read {folder}: {error.strerror}. Check the folder.") from error
    paths, skipped = list[Path](), list[str]()
    for path in entries:
        has_ending = _ENDING.sub("", path.name) != path.name and not _NO_DATA.match(path.name)
        is_key, is_marker = _KEY_FOLDER.fullmatch(path.name), path.name.endswith("_$folder$")
        if path.name.startswith((".", "~$")) or is_marker or path.resolve() in leave_out:
            continue
        if path.name.startswith("_") and (
            not has_ending or _is_parquet(path)
        ):  # Spark's own files, and its drafts
            continue
        if path.is_dir() and (is_key or (anywhere and not path.is_symlink())):
            found, others = _listing(path, leave_out, anywhere=anywhere, keyed=keyed and bool(is_key))
            paths += found
            skipped += others if found or is_key else [path.name]
        elif path.is_file() and ((has_ending and keyed) or _is_parquet(path)):
            paths.append(path)
        else:
            skipped.append(path.name)
    return paths, skipped


def _is_parquet(path: Path) -> bool:
    if not path.is_file():
        return False
    try:
        with path.open("rb") as file:
            return file.read(4) == b"PAR1"
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Check the file.") from error


def folder_keys(folder: Path, path: Path) -> dict[str, str]:
    """Give the value that each subfolder on the way to a file gives a column."""
    pairs = (
        part.split("=", 1) for part in path.relative_to(folder).parts[:-1] if _KEY_FOLDER.fullmatch(part)
    )
    return {label(unquote(name)): "" if value == _NO_VALUE else unquote(value) for name, value in pairs}


def add_folder_keys(table: RawTable, values: dict[str, str], keys: Keys) -> None:
    """Add the folders' keys that have a role as columns. A bucket's number must not pass for a sensor."""
    for (name, value), is_key in zip(values.items(), keys.among(list(values)), strict=True):
        if is_key and table.find(name) is None:
            table.add(name, pd.Series(value, index=range(len(table)), dtype=object))
    if values:  # files called part-0 are no units
        table.require(keys.required[0], f"Its folders give {listed(values)}. Name the unit with --unit.")


def unit_of_file(origin: str) -> str:
    return label(_ENDING.sub("", Path(origin).name))


def joined(origin: str, tables: list[RawTable], unit: str, time: str) -> RawTable:
    """Give the files' rows in turn.

    Without such columns, a file's name is the unit and its rows count time.
    """
    _check_alike(tables, unit, time)
    notes = list(dict.fromkeys(text for table in tables for text in table.notes))
    notes[6:] = [f"And {counted(len(notes) - 6, 'more such note')}."] if len(notes) > 6 else []
    if nameless := [table for table in tables if table.find(unit) is None]:
        notes.append(f"There is no column {quoted(unit)}, so each file's name is its unit.")
    for table in nameless:
        table.add(unit, pd.Series(unit_of_file(table.origin), index=range(len(table)), dtype=object))
    if numbered := tables[0].find(time) is None:
        notes.append(f"There is no column {quoted(time)}, so the number of a row in its file is the time.")
        for table in tables:
            table.add(time, pd.Series(np.arange(1, len(table) + 1)))

    names: list[str] = []
    found: list[dict[int, pd.Series | Numbers]] = []
    for number, table in enumerate(tables):
        for name, cells in zip(table.names, table.columns, strict=True):
            if not name:
                continue
            table.find(name)  # refuses a name that is there twice
            free = [place for place in _places(name, names, table.names) if number not in found[place]]
            if not free:
                names.append(name)
                found.append({})
            found[free[0] if free else -1][number] = cells
    for name, parts in zip(names, found, strict=True):
        if absent := [Path(table.origin).name for number, table in enumerate(tables) if number not in parts]:
            notes.append(f"There is no column {quoted(name)} in {listed(absent, 5)}, so it counts as empty.")
    sizes = [len(table) for table in tables]
    limits.check_size(origin, sum(sizes), len(names))
    rows = np.concatenate([table.rows for table in tables])
    files = np.repeat(np.array([table.origin for table in tables], dtype=object), sizes)
    columns = [_stacked(parts, sizes) for parts in found]
    unreadable = {
        names[place]: problem
        for table in tables
        for name, problem in table.unreadable.items()
        for place in _places(name, names, table.names)
    }
    return RawTable(
        origin, names, columns, rows, notes, files=files, unreadable=unreadable, numbered=numbered
    )


def _places(name: str, names: list[str], neighbours: list[str]) -> list[int]:
    """Find a column's place: under its own name, or another spelling that its file does not have too."""
    if name in names:
        return [names.index(name)]
    key = name_key(name)
    return [place for place, other in enumerate(names) if other not in neighbours and name_key(other) == key]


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
        if 2 * len(header & usual) < len(usual) or (table.find(time) is None) != (model.find(time) is None):
            raise InputError(
                f"{table.origin} has the columns {listed(table.names)}, and {model.origin} has "
                f"{listed(model.names)}. Give them the same, or move the odd one out of the folder."
            )


def _stacked(parts: dict[int, pd.Series | Numbers], sizes: list[int]) -> pd.Series | Numbers:
    if series := [cells for cells in parts.values() if isinstance(cells, pd.Series)]:
        alike = len(series) == len(sizes) and len({cells.dtype for cells in series}) == 1
        every = (parts.get(number, [None] * size) for number, size in enumerate(sizes))
        return pd.concat(
            series if alike else [pd.Series(part, dtype=object) for part in every], ignore_index=True
        )
    starts = np.cumsum([0, *sizes])
    whole = Numbers.blank(starts[-1])
    for number, cells in parts.items():
        whole[starts[number] : starts[number + 1]] = cells
    return whole
