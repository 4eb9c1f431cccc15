"""Text tables: finding the separator and the header, and reading the rows in batches."""

from __future__ import annotations

import csv
import io
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from itertools import islice
from typing import IO, Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.csv

from bayes_iohmm.data import limits
from bayes_iohmm.data.cells import counted, label
from bayes_iohmm.data.files import Text, survey
from bayes_iohmm.data.numerals import WORD, Numbers, parse_number
from bayes_iohmm.data.table import Keys, Table
from bayes_iohmm.errors import InputError

HEADER_SEARCH_ROWS = 100
_SEPARATORS = "\t;|, "  # a comma may be a decimal mark and a space is in many names, so they come last
_BATCH_CELLS = 250_000

Batch = tuple[np.ndarray, list[pa.Array]]  # row numbers, and the text of each column


class _Layout(NamedTuple):
    separator: str  # a space stands for any run of white space
    names: list[str]
    skip: int  # rows before the data, the header among them
    first_line: str  # of the data


class _Untidy(Exception):
    """The file needs the careful reader."""


def read_delimited(origin: str, stream: IO[bytes], keys: Keys, code_page: str | None) -> Table:
    text = survey(origin, stream, code_page)
    with _lines(stream, text) as lines:
        layout = _find_layout(origin, list(islice(lines, HEADER_SEARCH_ROWS)), keys)
    limits.check_size(origin, text.lines - layout.skip, len(layout.names))
    try:
        table = _collect(origin, layout, keys, _quick_batches(stream, text, layout))
    except (_Untidy, pa.ArrowInvalid):
        with _lines(stream, text) as lines:
            table = _collect(origin, layout, keys, _careful_batches(origin, lines, layout))
    table.notes += text.notes + skipped_above(layout.skip - any(layout.names))
    return table


def skipped_above(rows: int) -> list[str]:
    return [f"Skipped {counted(rows, 'row')} above the table."] if rows else []


@contextmanager
def _lines(stream: IO[bytes], text: Text) -> Iterator[IO[str]]:
    stream.seek(0)
    lines = io.TextIOWrapper(stream, text.encoding)
    try:
        yield lines
    finally:
        lines.detach()


def _records(lines: Iterable[str], separator: str, strict: bool = False) -> Iterator[list[str]]:
    if separator == " ":
        lines = (line.replace("\t", " ").strip() + "\n" for line in lines)
    return csv.reader(lines, delimiter=separator, skipinitialspace=True, strict=strict)


def _find_layout(origin: str, lines: list[str], keys: Keys) -> _Layout:
    if not any(line.strip() for line in lines):
        raise InputError(f"{origin} is empty. Export it again.")
    readings = {}
    for separator in _SEPARATORS:
        try:
            records = readings[separator] = list(_records(lines, separator))
        except csv.Error:
            continue
        limits.check_size(origin, 0, max(map(len, records)))
        if (header := keys.header_in(records)) is not None:
            return _layout(separator, records[header], header + 1, lines)
    return _guess_layout(origin, lines, readings)


def _guess_layout(origin: str, lines: list[str], readings: dict[str, list[list[str]]]) -> _Layout:
    """Without known names to go by: the first separator that splits most rows, from its first full row."""
    if not readings:
        raise InputError(f"{origin} has a cell that is far too long. Check that its quotes are closed.")
    widths = {
        separator: Counter(len(cells) for cells in reversed(records) if cells).most_common(1)[0][0]
        for separator, records in readings.items()
    }
    separator = next((separator for separator, width in widths.items() if width > 1), next(iter(widths)))
    filled = [sum(bool(cell.strip()) for cell in cells) for cells in readings[separator]]
    first = next((row for row, count in enumerate(filled) if count > 0.6 * widths[separator]), 0)
    cells = readings[separator][first]
    if any(parse_number(cell)[1] == WORD for cell in cells):
        return _layout(separator, cells, first + 1, lines)
    while len(cells) > 1 and not cells[-1].strip():
        cells.pop()
    return _layout(separator, [""] * max(len(cells), 1), first, lines)


def _layout(separator: str, header: list[str], skip: int, lines: list[str]) -> _Layout:
    return _Layout(separator, [label(name) for name in header], skip, "".join(lines[skip : skip + 1]))


def _quick_batches(stream: IO[bytes], text: Text, layout: _Layout) -> Iterator[Batch]:
    """Arrow's reader, for files with one row a line and the same number of cells in each."""
    width = len(layout.names)
    spaced = layout.separator == " "
    if re.search(r'\s"', layout.first_line) and not spaced:
        raise _Untidy
    raw_width = max(layout.first_line.count(" ") + 1, width) if spaced else width
    names = [str(index) for index in range(raw_width)]
    options = {
        "parse_options": pyarrow.csv.ParseOptions(delimiter=layout.separator, ignore_empty_lines=False),
        "read_options": pyarrow.csv.ReadOptions(use_threads=False, column_names=names, block_size=2**26),
        "convert_options": pyarrow.csv.ConvertOptions(
            column_types=dict.fromkeys(names, pa.string()), strings_can_be_null=True, null_values=[""]
        ),
    }
    row = layout.skip + 1
    with _lines(stream, text) as lines:
        for _ in range(layout.skip):
            if lines.readline().count('"') % 2:
                raise _Untidy
        while block := lines.read(2**22) + lines.readline():
            batch = pyarrow.csv.read_csv(pa.py_buffer(block.encode()), **options)
            columns, count = [column.combine_chunks() for column in batch.columns], batch.num_rows
            unaligned = any(
                column.null_count != count * (index >= width) for index, column in enumerate(columns)
            )
            if count != block.count("\n") + (block[-1] != "\n") or (spaced and unaligned):
                raise _Untidy
            yield np.arange(row, row + count), columns[:width]
            row += count


def _careful_batches(origin: str, lines: Iterable[str], layout: _Layout) -> Iterator[Batch]:
    rows = _checked_rows(origin, lines, layout)
    while batch := list(islice(rows, _BATCH_CELLS // len(layout.names))):
        numbers, records = zip(*batch, strict=True)
        yield np.array(numbers), [pa.array(cells, pa.string()) for cells in zip(*records, strict=True)]


def _checked_rows(
    origin: str, lines: Iterable[str], layout: _Layout
) -> Iterator[tuple[int, list[str | None]]]:
    width, row, lines = len(layout.names), layout.skip, iter(lines)
    needed = max((index + 1 for index, name in enumerate(layout.names) if name), default=width)
    list(islice(_records(lines, layout.separator), layout.skip))
    try:
        for row, cells in enumerate(_records(lines, layout.separator, strict=True), layout.skip + 1):
            if len(cells) != width:
                if not label("".join(cells)) or (len(cells) == 1 and cells[0].startswith("# ")):
                    continue
                if len(cells) < needed or label("".join(cells[width:])):
                    raise InputError(
                        f"{origin}, row {row} has {counted(len(cells), 'cell')}, and the table has "
                        f"{counted(width, 'column')}. Complete or delete the row, and put quotes around "
                        "any cell that holds the separator."
                    )
                cells = (cells + [""] * width)[:width]
            yield row, [cell or None for cell in cells]
    except csv.Error as error:
        raise InputError(
            f"{origin}, row {row + 1} has a stray or unclosed quote. Remove or close it."
        ) from error


def _collect(origin: str, layout: _Layout, keys: Keys, batches: Iterable[Batch]) -> Table:
    is_key = keys.among(layout.names)
    rows: list[np.ndarray] = []
    parts: list[list[Any]] = [[] for _ in is_key]
    for numbers, texts in batches:
        rows.append(numbers)
        for part, keep, text in zip(parts, is_key, texts, strict=True):
            part.append(text if keep else Numbers.of_text(text))
    if not rows:
        raise InputError(f"{origin} has a header and no rows. Export it again with its data.")
    columns: list[pd.Series | Numbers] = []
    for part, keep in zip(parts, is_key, strict=True):
        columns.append(
            pd.Series(pd.arrays.ArrowExtensionArray(pa.chunked_array(part))) if keep else Numbers.join(part)
        )
        part.clear()
    return Table(origin, layout.names, columns, np.concatenate(rows))
