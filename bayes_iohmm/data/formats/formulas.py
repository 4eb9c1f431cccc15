"""Formulas that no spreadsheet program has worked out, whose cells would pass for empty or for zero."""

from __future__ import annotations

import re
import zipfile
from collections import defaultdict
from typing import IO, Any

_FORMULA = re.compile(rb"<(\w+:)?f[ >/]")
_TO_BE_WORKED_OUT = re.compile(rb"fullCalcOnLoad=\"(1|true)\"")


def unsaved_formulas(stream: IO[bytes], sheet: Any, header: int) -> dict[int, Any]:
    """Find each column's first formula without a saved value, from the `header` row down."""
    import openpyxl

    with zipfile.ZipFile(stream) as archive:
        names = archive.namelist()
        if not any(_holds(archive, name, _FORMULA) for name in names if "sheets/" in name):
            return {}
        pending = any(_holds(archive, name, _TO_BE_WORKED_OUT) for name in names if "workbook" in name)
    written = openpyxl.load_workbook(stream, read_only=True, keep_links=False)[sheet.title]
    written.reset_dimensions()
    results = defaultdict(list)
    for formulas, values in zip(
        *(one.iter_rows(min_row=header + 1) for one in (written, sheet)), strict=True
    ):
        for column, (formula, value) in enumerate(zip(formulas, values, strict=True)):
            if formula.data_type == "f":
                results[column].append(value)
    found = {}
    for column, cells in results.items():
        # Some programs write no result, and others a zero. A result of "" has the type of text.
        if empty := [cell for cell in cells if cell.value is None and cell.data_type == "n"]:
            found[column] = empty[0]
        elif pending and all(cell.value == 0 for cell in cells):
            found[column] = cells[0]
    return found


def _holds(archive: zipfile.ZipFile, name: str, pattern: re.Pattern[bytes]) -> bool:
    with archive.open(name) as member:
        tail = b""
        while block := member.read(2**20):
            if pattern.search(tail + block):
                return True
            tail = block[-32:]
    return False
