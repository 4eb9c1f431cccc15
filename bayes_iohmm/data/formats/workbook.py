"""Excel workbooks."""

import re
import warnings
import zipfile
from collections import defaultdict
from itertools import islice, zip_longest
from typing import IO, Any

import pandas as pd

from bayes_iohmm.common.errors import InputError
from bayes_iohmm.data import limits
from bayes_iohmm.data.formats.cells import label, listed
from bayes_iohmm.data.formats.delimited import HEADER_SEARCH_ROWS
from bayes_iohmm.data.formats.raw_table import Keys, RawTable


def read_workbook(origin: str, stream: IO[bytes], keys: Keys) -> RawTable:
    with warnings.catch_warnings(action="ignore"):  # about styles and extensions, which are not read
        sheet, header = _find_table(origin, _sheets(stream, values=True), keys)
        records: list[Any] = []
        for cells in islice(sheet.values, header, None):
            while cells and cells[-1] is None:
                cells = cells[:-1]
            limits.check_size(origin, len(records), len(cells))
            records.append(cells)
        unsaved = _unsaved_formulas(stream, sheet, header)
    limits.check_size(origin, len(records) - 1, max(map(len, records)))
    frame = pd.DataFrame(zip_longest(*records), dtype=object).T
    frame = frame[1:].set_axis(list(frame.iloc[0]), axis="columns")
    table = RawTable.from_frame(origin, frame, keys, header + 2)
    table.note_skipped_above(header)
    for cell in unsaved:
        name = table.names[cell.column - 1] if cell.column <= len(table.names) else ""
        table.unreadable[name] = (
            f"{origin}, cell {cell.coordinate}: the formula has no saved value. "
            "Open the workbook in Excel or LibreOffice, and save it."
        )
        if cell.row == header + 1 or (name and keys.among([name])[0]):
            raise InputError(table.unreadable[name])
    return table


def _sheets(stream: IO[bytes], *, values: bool) -> dict[str, Any]:
    from openpyxl import load_workbook

    sheets = load_workbook(stream, read_only=True, data_only=values, keep_links=False).worksheets
    for sheet in sheets:
        sheet.reset_dimensions()  # some programs state a wrong size
    return {sheet.title: sheet for sheet in sheets}


def _find_table(origin: str, sheets: dict[str, Any], keys: Keys) -> tuple[Any, int]:
    """The sheet and row of the header or, if there is none, the fullest row, to report what it holds."""
    tops = {sheet: list(islice(sheet.values, HEADER_SEARCH_ROWS)) for sheet in sheets.values()}
    found = [(sheet, row) for sheet, top in tops.items() if (row := keys.header_in(top)) is not None]
    if len(found) > 1:
        raise InputError(
            f"{origin} has a table on several sheets: {listed(sheet.title for sheet, _ in found)}. "
            "Save the one to read as a file of its own, or put all the rows on one sheet."
        )
    filled = {
        (sheet, row): sum(bool(label(cell)) for cell in cells)
        for sheet, top in tops.items()
        for row, cells in enumerate(top)
    }
    if not any(filled.values()):
        raise InputError(f"{origin} is empty. Export it again.")
    return found[0] if found else max(filled, key=filled.__getitem__)


def _unsaved_formulas(stream: IO[bytes], sheet: Any, header: int) -> list[Any]:
    """Formulas without a computed value, whose cells would pass for empty or for zero."""
    with zipfile.ZipFile(stream) as archive:
        books = (archive.read(name) for name in archive.namelist() if "workbook" in name)
        pending = any(re.search(rb'fullCalcOnLoad="(1|true)"', book) for book in books)
        parts = (archive.read(name) for name in archive.namelist() if "sheets/" in name)
        if not any(re.search(rb"<(\w+:)?f[ >/]", part) for part in parts):
            return []
    results = defaultdict(list)
    written = _sheets(stream, values=False)[sheet.title]
    for formulas, values in zip(written.iter_rows(header + 1), sheet.iter_rows(header + 1), strict=True):
        for formula, value in zip(formulas, values, strict=True):
            if formula.data_type == "f":
                results[formula.column].append(value)
    found = []
    for cells in results.values():
        # Some programs write no result, and others a zero. A result of "" has the type of text.
        empty = [cell for cell in cells if cell.value is None and cell.data_type == "n"]
        found += cells[:1] if pending and all(cell.value == 0 for cell in cells) else empty[:1]
    return found
