"""Excel workbooks."""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from itertools import islice
from typing import IO, Any

import numpy as np
import pandas as pd

from bayes_iohmm.common.errors import InputError
from bayes_iohmm.data import limits
from bayes_iohmm.data.formats.cells import label, listed
from bayes_iohmm.data.formats.formulas import unsaved_formulas
from bayes_iohmm.data.formats.header import HEADER_SEARCH_ROWS, skipped_above
from bayes_iohmm.data.formats.raw_table import Keys, RawTable


def read_workbook(origin: str, stream: IO[bytes], keys: Keys) -> RawTable:
    import openpyxl

    try:
        with warnings.catch_warnings(action="ignore"):  # about styles and extensions, which are not read
            book = openpyxl.load_workbook(stream, read_only=True, data_only=True, keep_links=False)
            sheet, header = _find_table(origin, book.worksheets, keys)
            records = list(_records(origin, sheet, header))
            unsaved = unsaved_formulas(stream, sheet, header)
    except (InputError, MemoryError):
        raise
    except Exception as error:  # damage is reported through many unrelated types
        raise InputError(
            f"{origin} is damaged, or no Excel workbook. Save it again as xlsx or CSV."
        ) from error
    width = max(map(len, records))
    cells = pd.DataFrame([record + [None] * (width - len(record)) for record in records], dtype=object)
    frame = cells.iloc[1:].set_axis(list(cells.iloc[0]), axis="columns")
    table = RawTable.from_frame(origin, frame, keys, np.arange(len(frame)) + header + 2)
    table.notes += skipped_above(header)
    for column, cell in unsaved.items():
        problem = (
            f"{origin}, cell {cell.coordinate}: the formula has no saved value. "
            "Open the workbook in Excel or LibreOffice, and save it."
        )
        if cell.row == header + 1 or (column < len(table.names) and keys.among(table.names)[column]):
            raise InputError(problem)
        if column < len(table.names):
            table.unreadable[table.names[column]] = problem
    return table


def _find_table(origin: str, sheets: list[Any], keys: Keys) -> tuple[Any, int]:
    """Give the sheet and row of the header or, if there is none, the fullest row, to report what it holds."""
    tops = {}
    for sheet in sheets:
        sheet.reset_dimensions()  # some programs state a wrong size
        tops[sheet] = list(islice(sheet.values, HEADER_SEARCH_ROWS))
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


def _records(origin: str, sheet: Any, header: int) -> Iterator[list[Any]]:
    width = 0
    for count, row in enumerate(islice(sheet.values, header, None)):
        cells = list(row)
        while cells and cells[-1] is None:
            cells.pop()
        width = max(width, len(cells))
        limits.check_size(origin, count, width)
        yield cells
