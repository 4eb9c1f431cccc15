"""Finding the separator and the header of a text table, in a file or in a live stream."""

from __future__ import annotations

import csv
from collections import Counter
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from bayes_iohmm.common.errors import InputError
from bayes_iohmm.data import limits
from bayes_iohmm.data.formats.cells import counted, label
from bayes_iohmm.data.formats.numerals import WORD, parse_number
from bayes_iohmm.data.formats.raw_table import Keys

HEADER_SEARCH_ROWS = 100
_SEPARATORS = "\t;|, "  # a comma may be a decimal mark and a space is in many names, so they come last


class Header(NamedTuple):
    separator: str  # a space stands for any run of white space
    names: list[str]
    skip: int  # rows before the data, the header among them

    def fitted(self, cells: list[str]) -> list[str] | None:
        """Give a row with a cell for each name, all empty for a remark.

        None if it has too few or too many.
        """
        width = len(self.names)
        if len(cells) == width:
            return cells
        if not label("".join(cells)) or (len(cells) == 1 and cells[0].startswith("# ")):
            return [""] * width
        needed = max((index + 1 for index, name in enumerate(self.names) if name), default=width)
        if len(cells) >= needed and not label("".join(cells[width:])):
            return (cells + [""] * width)[:width]
        return None


def split_lines(lines: Iterable[str], separator: str, strict: bool = False) -> Iterator[list[str]]:
    if separator == " ":
        lines = (line.replace("\t", " ").strip() + "\n" for line in lines)
    return csv.reader(lines, delimiter=separator, skipinitialspace=True, strict=strict)


def find_header(origin: str, lines: list[str], keys: Keys) -> Header | None:
    """Give the first line with the required names, under the first separator that gives them."""
    for separator, records in _splits(origin, lines):
        if (row := keys.header_in(records)) is not None:
            return _header(separator, records[row], row + 1)
    return None


def skipped_above(rows: int) -> list[str]:
    return [f"Skipped {counted(rows, 'row')} above the table."] if rows else []


def _splits(origin: str, lines: list[str]) -> Iterator[tuple[str, list[list[str]]]]:
    for separator in _SEPARATORS:
        try:
            records = list(split_lines(lines, separator))
        except csv.Error:
            continue
        limits.check_size(origin, 0, max(map(len, records), default=0))
        yield separator, records


def guess_header(origin: str, lines: list[str]) -> Header:
    """Guess the header: the first full row, under the first separator that splits most rows."""
    if not (splits := dict(_splits(origin, lines))):
        raise InputError(f"{origin} has a cell that is far too long. Check that its quotes are closed.")
    widths = {
        separator: Counter(len(cells) for cells in reversed(records) if cells).most_common(1)[0][0]
        for separator, records in splits.items()
    }
    separator = next((separator for separator, width in widths.items() if width > 1), next(iter(widths)))
    filled = [sum(bool(cell.strip()) for cell in cells) for cells in splits[separator]]
    first = next((row for row, count in enumerate(filled) if count > 0.6 * widths[separator]), 0)
    cells = splits[separator][first]
    if any(parse_number(cell)[1] == WORD for cell in cells):
        return _header(separator, cells, first + 1)
    while len(cells) > 1 and not cells[-1].strip():
        cells.pop()
    return _header(separator, [""] * max(len(cells), 1), first)


def _header(separator: str, header: list[str], skip: int) -> Header:
    return Header(separator, [label(name) for name in header], skip)
