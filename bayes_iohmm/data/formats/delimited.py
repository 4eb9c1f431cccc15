"""Text tables: finding the separator and the header, and reading the rows in batches."""

from __future__ import annotations

import csv
import io
from collections import Counter
from collections.abc import Iterable, Iterator
from itertools import chain, islice
from typing import IO, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.csv

from bayes_iohmm.data import limits
from bayes_iohmm.data.formats.cells import counted, label
from bayes_iohmm.data.formats.files import survey
from bayes_iohmm.data.formats.numerals import WORD, Numbers, parse_number
from bayes_iohmm.data.formats.raw_table import Keys, RawTable
from bayes_iohmm.errors import InputError

HEADER_SEARCH_ROWS = 100
_SEPARATORS = "\t;|, "  # a comma may be a decimal mark and a space is in many names, so they come last
_BLOCK_CHARACTERS = 2**21
_BATCH_CELLS = 250_000

Batch = list[pa.Array]  # the text of each column


class _Layout(NamedTuple):
    separator: str  # a space stands for any run of white space
    names: list[str]
    skip: int  # rows before the data, the header among them


def read_delimited(origin: str, stream: IO[bytes], keys: Keys, code_page: str | None) -> RawTable:
    text = survey(origin, stream, code_page)
    stream.seek(0)
    with io.TextIOWrapper(stream, text.encoding) as lines:
        layout = _find_layout(origin, list(islice(lines, HEADER_SEARCH_ROWS)), keys)
        limits.check_size(origin, text.lines - layout.skip, len(layout.names))
        lines.seek(0)
        table = _collect(origin, layout, keys, _batches(origin, lines, layout), text.lines)
    table.notes += text.notes + skipped_above(layout.skip - any(layout.names))
    return table


def skipped_above(rows: int) -> list[str]:
    return [f"Skipped {counted(rows, 'row')} above the table."] if rows else []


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
            return _layout(separator, records[header], header + 1)
    return _guess_layout(origin, readings)


def _guess_layout(origin: str, readings: dict[str, list[list[str]]]) -> _Layout:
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
        return _layout(separator, cells, first + 1)
    while len(cells) > 1 and not cells[-1].strip():
        cells.pop()
    return _layout(separator, [""] * max(len(cells), 1), first)


def _layout(separator: str, header: list[str], skip: int) -> _Layout:
    return _Layout(separator, [label(name) for name in header], skip)


def _batches(origin: str, lines: IO[str], layout: _Layout) -> Iterator[Batch]:
    list(islice(_records(lines, layout.separator), layout.skip))
    row = layout.skip + 1
    while block := lines.read(_BLOCK_CHARACTERS) + lines.readline():
        batches: Iterable[Batch]
        if tidy := _tidy_batch(block, layout):
            batches = [tidy]
        else:
            rest = lines if block.count('"') % 2 else ()  # a quoted cell may go on beyond the block
            batches = _careful_batches(_checked_rows(origin, chain(io.StringIO(block), rest), layout, row))
        for batch in batches:
            row += len(batch[0])
            yield batch


def _tidy_batch(block: str, layout: _Layout) -> Batch | None:
    """Arrow's fast reader, if the block has one row a line and the same number of cells in each."""
    width, spaced = len(layout.names), layout.separator == " "
    if ("\t" in block and spaced) or (' "' in block and layout.separator + ' "' in block):
        return None
    if block[block.rfind("\n", 0, -1) + 1 :].count('"') % 2:  # Arrow would close the quote by itself
        return None
    trailing = max(block.partition("\n")[0].count(" ") + 1 - width, 0) if spaced else 0
    names = [str(index) for index in range(width + trailing)]
    try:
        table = pyarrow.csv.read_csv(
            pa.py_buffer(block.encode()),
            pyarrow.csv.ReadOptions(use_threads=False, column_names=names, block_size=2**26),
            pyarrow.csv.ParseOptions(delimiter=layout.separator, ignore_empty_lines=False),
            pyarrow.csv.ConvertOptions(
                column_types=dict.fromkeys(names, pa.string()), strings_can_be_null=True, null_values=[""]
            ),
        )
    except pa.ArrowInvalid:
        return None
    columns = [column.combine_chunks() for column in table.columns]
    aligned = [column.null_count for column in columns] == [0] * width + [len(table)] * trailing
    one_row_a_line = len(table) == block.count("\n") + (block[-1] != "\n")
    return columns[:width] if one_row_a_line and (aligned or not spaced) else None


def _careful_batches(rows: Iterator[list[str]]) -> Iterator[Batch]:
    for first in rows:
        records = [first, *islice(rows, _BATCH_CELLS // len(first))]
        yield [
            pa.array([cell or None for cell in cells], pa.string()) for cells in zip(*records, strict=True)
        ]


def _checked_rows(origin: str, lines: Iterable[str], layout: _Layout, row: int) -> Iterator[list[str]]:
    width = len(layout.names)
    needed = max((index + 1 for index, name in enumerate(layout.names) if name), default=width)
    try:
        for cells in _records(lines, layout.separator, strict=True):
            if len(cells) == width:
                yield cells
            elif not label("".join(cells)) or (len(cells) == 1 and cells[0].startswith("# ")):
                yield [""] * width
            elif len(cells) >= needed and not label("".join(cells[width:])):
                yield (cells + [""] * width)[:width]
            else:
                raise InputError(
                    f"{origin}, row {row} has {counted(len(cells), 'cell')}, and the table has "
                    f"{counted(width, 'column')}. Complete or delete the row, and put quotes around "
                    "any cell that holds the separator."
                )
            row += 1
    except csv.Error as error:
        raise InputError(f"{origin}, row {row} has a stray or unclosed quote. Remove or close it.") from error


def _collect(origin: str, layout: _Layout, keys: Keys, batches: Iterable[Batch], most_rows: int) -> RawTable:
    is_key = keys.among(layout.names)
    texts: dict[int, list[pa.Array]] = {column: [] for column, keep in enumerate(is_key) if keep}
    numbers = {column: Numbers.empty(most_rows) for column, keep in enumerate(is_key) if not keep}
    count = 0
    for batch in batches:
        rows = slice(count, count := count + len(batch[0]))
        for column, parts in texts.items():
            parts.append(batch[column])
        for column, cells in numbers.items():
            cells[rows] = Numbers.of_text(batch[column])
    columns = [
        pd.Series(pd.arrays.ArrowExtensionArray(pa.chunked_array(texts[column], pa.string())))
        if keep
        else numbers[column][:count]
        for column, keep in enumerate(is_key)
    ]
    return RawTable(origin, layout.names, columns, np.arange(count) + layout.skip + 1)
