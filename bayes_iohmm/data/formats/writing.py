"""Writing a table as CSV, TSV, xlsx or Parquet."""

import codecs
import math
import re
import sys
from pathlib import Path
from typing import IO, Any

import pandas as pd
from xopen import xopen

from bayes_iohmm.common.errors import InputError
from bayes_iohmm.common.storage import PathLike, atomic_path
from bayes_iohmm.data.formats.cells import escape_formula

_utf8 = codecs.getwriter("utf-8")
_OTHER_FORMATS = (
    *(".xls", ".xlsb", ".xlsm", ".ods", ".json", ".jsonl", ".xml", ".html", ".pdf", ".feather", ".arrow"),
    *(".h5", ".nc", ".pkl", ".db", ".sqlite", ".zip", ".zst", ".7z", ".tar"),
)
_MOST_ROWS, _MOST_COLUMNS = 2**20 - 1, 2**14  # Excel's, less the header
_MOST_EXACT = 10**15  # Excel keeps 15 digits
_NOT_XML = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")


def check_table_name(path: PathLike | None) -> None:
    """Refuse a name that promises a format which `write_table` cannot write."""
    ending, compression = _endings(path or "")
    if ending in _OTHER_FORMATS or (compression and ending in (".xlsx", ".parquet")):
        raise InputError(
            f"Cannot write a table as {ending}{compression}: {path}. "
            "End the name in .csv, .tsv, .csv.gz, .xlsx or .parquet."
        )


def write_table(frame: pd.DataFrame, path: PathLike | None) -> None:
    """Write a file atomically, in the format that its name promises. The default is UTF-8 CSV.

    A path of None is standard output. In CSV, text that a spreadsheet would run as a formula gets an
    apostrophe, which the reader takes off.
    """
    if path is None:
        sys.stdout.flush()
        _write_text(frame, _utf8(sys.stdout.buffer) if hasattr(sys.stdout, "buffer") else sys.stdout, ",")
        sys.stdout.flush()
        return
    check_table_name(path)
    ending, compression = _endings(path)
    with (
        atomic_path(path) as temporary,
        xopen(temporary, "wb", threads=0, format=compression[1:] or None) as file,
    ):
        if ending == ".xlsx":
            _write_workbook(frame, file)
        elif ending == ".parquet":
            frame.to_parquet(file, index=False)
        else:
            _write_text(frame, _utf8(file), "\t" if ending == ".tsv" else ",")


def _endings(path: PathLike) -> tuple[str, str]:
    """The suffixes that name the format and the compression. Either may be empty."""
    name = Path(Path(path).name.lower())
    is_compressed = name.suffix in (".gz", ".bz2", ".xz")
    return (Path(name.stem).suffix, name.suffix) if is_compressed else (name.suffix, "")


def safe_cell(cell: Any) -> Any:
    return escape_formula(cell.replace("\r", "\n")) if isinstance(cell, str) else cell


def _write_text(frame: pd.DataFrame, file: Any, separator: str) -> None:
    safe = frame.rename(columns=safe_cell)
    for index, dtype in enumerate(frame.dtypes):
        if dtype.kind in "OU":
            safe.isetitem(index, frame.iloc[:, index].astype(object).map(safe_cell))
        elif dtype.kind == "M":  # all at once, or a block of midnights would lose its clock times
            safe.isetitem(index, frame.iloc[:, index].astype("string"))
    safe.to_csv(file, sep=separator, index=False, lineterminator="\n")


def _write_workbook(frame: pd.DataFrame, file: IO[bytes]) -> None:
    """Write numbers and times as such where Excel can hold them, and all else as text."""
    from openpyxl import Workbook
    from openpyxl.cell import WriteOnlyCell
    from openpyxl.utils import get_column_letter

    if len(frame) > _MOST_ROWS or frame.shape[1] > _MOST_COLUMNS:
        raise InputError(
            f"The table has {len(frame):,} rows and {frame.shape[1]:,} columns, and an Excel sheet holds "
            f"{_MOST_ROWS:,} and {_MOST_COLUMNS:,}. Write it as .csv or .parquet."
        )
    book = Workbook(write_only=True)
    sheet = book.create_sheet("Table")
    sheet.freeze_panes = "A2"
    columns = [[str(name), *_excel_column(column)] for name, column in frame.items()]
    for number, values in enumerate(columns, start=1):
        shown = (f"{value:.10g}" if isinstance(value, float) else value for value in values[:1000])
        width = max(len(str(value)) for value in shown) + 3
        sheet.column_dimensions[get_column_letter(number)].width = min(width, 80)

    def cell(value: Any) -> Any:
        if not isinstance(value, str):
            return value
        text = WriteOnlyCell(sheet, _NOT_XML.sub("", value))
        text.data_type = "s"  # or "=1+1" would be a formula, and "#N/A" an error
        text.quotePrefix = True  # so it stays text when the cell is edited
        return text if value else None

    for row in zip(*columns, strict=True):
        sheet.append(list(map(cell, row)))
    book.save(file)


def _excel_column(column: pd.Series) -> list[Any]:
    if column.dtype.kind == "M" and column.dt.tz is None and column.dt.normalize().equals(column):
        column = column.dt.date
    return [_excel_value(value) for value in column.tolist()]


def _excel_value(value: Any) -> Any:
    if pd.isna(value) is True:
        return None
    if isinstance(value, int | float):
        is_held = math.isfinite(value) if isinstance(value, float) else abs(value) < _MOST_EXACT
        return value if is_held else str(value)
    # Excel has no zones, and no dates before 1900.
    is_plain_time = getattr(value, "year", 0) > 1900 and getattr(value, "tzinfo", None) is None
    return value if is_plain_time else str(value)
