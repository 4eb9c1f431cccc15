"""Text tables, in a file or a live stream: their encoding, their header, and which lines are records."""

import csv
import io
import math
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from contextlib import suppress
from itertools import islice
from typing import IO, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from charset_normalizer import from_bytes

from bayes_iohmm.common.errors import InputError
from bayes_iohmm.data import limits
from bayes_iohmm.data.formats.cells import RULE, SUMMARY, counted, label, listed, quoted
from bayes_iohmm.data.formats.numerals import WORD, Numbers, parse_number
from bayes_iohmm.data.formats.raw_table import Keys, NoRows, RawTable, stack_tables

HEADER_SEARCH_ROWS = 100
_SEPARATORS = "\t;|, "  # a comma may be a decimal mark and a space is in many names, so they come last
_FOOTER = re.compile(r"\W*(\d+ (rows?|records?|lines?|zeilen)|(page|seite) \d+)\b", re.IGNORECASE)
_BATCH_CELLS = 250_000
_WIDE = ["utf_16", "utf_16_le", "utf_16_be", "utf_32", "utf_32_le", "utf_32_be"]
_NOT_WESTERN = re.compile(r"[^\0-\x7f]{4}|[ÂÃ][^\0-\x7f]")  # other scripts, and UTF-8, in Windows-1252


class Header(NamedTuple):
    separator: str  # a space stands for any run of white space
    names: list[str]
    skip: int  # rows before the data, the header among them

    def fitted(self, cells: list[str]) -> list[str] | None:
        """The row with a cell for each name, or None if it has too few or too many."""
        width = len(self.names)
        if any(self.names[len(cells) :]) or label("".join(cells[width:])):
            return None
        return (cells + [""] * width)[:width] if any(self.names) or len(cells) >= width else None

    def is_comment(self, cells: list[str]) -> bool:
        """Whether a line is empty, a rule or a comment. A record too may begin with #, as unit #7 does."""
        if RULE.fullmatch(label("".join(cells))):
            return True
        is_record = self.names[0] and self.fitted(cells) and not re.match(r"# \D", cells[0])
        return cells[0].startswith("#") and not is_record

    def is_remark(self, cells: list[str]) -> bool:
        """Whether a line of the wrong length is a title, a footer or a message, and no broken record."""
        line = " ".join(cells)
        if any(line.count(other) >= max(len(self.names) - 1, 2) for other in _SEPARATORS.strip(" ")):
            return False  # a record with another separator
        is_prose = len(cells) == 1 and " " in line and re.search(r"[^\W\d]{3}", line)
        has_digit = re.search(r"\d", line)
        return bool(is_prose or not has_digit or SUMMARY.fullmatch(label(cells[0])) or _FOOTER.match(line))


def split_lines(lines: Iterable[str], separator: str, strict: bool = False) -> Iterator[list[str]]:
    if separator == " ":
        lines = (line.replace("\t", " ").strip() + "\n" for line in lines)
    return csv.reader(lines, delimiter=separator, skipinitialspace=True, strict=strict)


def find_header(lines: list[str], keys: Keys) -> Header | None:
    """The first line with the required names, under the first separator that shows them."""
    for separator, records in _by_each_separator(lines):
        if (row := keys.header_in(records)) is not None:
            return Header(separator, list(map(label, records[row])), row + 1)
    return None


def _guess_header(lines: list[str]) -> Header:
    """The first full row, under the first separator that splits most rows."""
    separator = ","
    records = [[""]]
    width = 0
    for candidate, split in _by_each_separator(lines):
        usual = Counter(len(cells) for cells in reversed(split) if cells).most_common(1)[0][0]
        if min(usual, 2) > width:
            separator = candidate
            records = split
            width = usual
    full = (row for row, cells in enumerate(records) if sum(map(bool, map(label, cells))) > 0.6 * width)
    first = next((row for row in full if not re.match("#[a-z]+$", records[row][0])), 0)
    names = list(map(label, records[first]))
    if any(parse_number(name)[1] == WORD for name in names):
        return Header(separator, names, first + 1)
    width = max((place + 1 for place, name in enumerate(names) if name), default=1)
    return Header(separator, [""] * width, first)


def _by_each_separator(lines: list[str]) -> Iterator[tuple[str, list[list[str]]]]:
    for separator in _SEPARATORS:
        with suppress(csv.Error):  # a quote that only another separator closes
            yield separator, list(split_lines(lines, separator))


def encoding_of(sample: bytes, code_page: str | None = None) -> str:
    """The encoding of some whole characters: a form of Unicode, or else the code page."""
    # Tables are too unlike prose for the library to choose between wide and narrow text, or to refuse any.
    candidates = _WIDE if sample.count(0) > len(sample) / 10 else ["utf_8"]
    match = from_bytes(sample, cp_isolation=candidates, threshold=math.inf).best()
    return match.encoding if match else code_page or "cp1252"


def read_delimited(origin: str, stream: IO[bytes], keys: Keys, code_page: str | None) -> RawTable:
    most_rows, sample = _prescan(origin, stream)
    encoding = encoding_of(sample, code_page)
    text = sample.decode(encoding, "replace")
    if len(re.findall(r"[\0-\x08\x0e-\x19]", text[:4096])) > max(len(text[:4096]) / 20, 2):
        raise InputError(f"{origin} is not a table. Give a CSV, xlsx or Parquet file.")
    is_guess = encoding == "cp1252" and not code_page
    unknown = InputError(
        f"{origin} is not valid {code_page or 'UTF-8'} text. "
        "Save it as UTF-8, or name its code page with --encoding when fitting (such as cp1251)."
    )
    if is_guess and _NOT_WESTERN.search(text):
        raise unknown
    stream.seek(0)
    try:
        with io.TextIOWrapper(stream, "utf-8-sig" if encoding == "utf_8" else encoding) as lines:
            table = _table(origin, lines, keys, most_rows)
    except UnicodeError:
        raise unknown from None
    if is_guess and (word := next((word for word in re.split("[\n\t,;|]", text) if not word.isascii()), "")):
        table.notes.insert(
            0, f"Read {origin} as Windows-1252, which gives {quoted(word)}. If wrong, pass --encoding."
        )
    return table


def _prescan(origin: str, stream: IO[bytes]) -> tuple[int, bytes]:
    """Check a text's size. Returns a bound on its rows, and a block of it: a non-ASCII one, if any."""
    rows = 0
    sample = b""
    while block := stream.read(limits.MAX_LINE_BYTES):
        breaks = block.count(b"\n") + block.count(b"\r") - block.count(b"\r\n") - block.count(b"\r\0\n")
        if not breaks and len(block) == limits.MAX_LINE_BYTES:
            raise InputError(f"{origin} has a line of over {len(block):,} bytes. Give a table, a row a line.")
        rows += breaks
        limits.check_size(origin, rows - 1, 1)
        limits.check_bytes(origin, stream.tell())
        if not sample or (sample.isascii() and not block.isascii()):
            sample = block
    if len(sample) == limits.MAX_LINE_BYTES:  # it must not end within a character
        sample = sample[: next((end for end in range(len(sample), 0, -4) if sample[end - 1] < 128), None)]
    return rows + 1, sample


def _table(origin: str, lines: IO[str], keys: Keys, most_rows: int) -> RawTable:
    top = list(islice(lines, HEADER_SEARCH_ROWS))
    if not any(map(label, top)):
        raise NoRows(f"{origin} is empty. Export it again.")
    limits.check_size(origin, 0, max(line.count(separator) for line in top for separator in ",;\t|"))
    header = find_header(top, keys) or _guess_header(top)
    lines.seek(0)
    list(islice(split_lines(lines, header.separator), header.skip))
    limits.check_size(origin, most_rows - header.skip - 1, len(header.names))
    remarks: list[str] = []
    table = stack_tables(origin, _batches(origin, lines, header, keys, remarks))
    table.note_skipped_above(header.skip - any(header.names))
    if remarks:
        table.notes.append(f"Skipped {counted(len(remarks), 'line')} of remarks: {listed(remarks, 5)}.")
    return table


def _batches(
    origin: str, lines: IO[str], header: Header, keys: Keys, remarks: list[str]
) -> Iterator[RawTable]:
    """The records, a few at a time. Other lines add to `remarks`."""
    row = header.skip
    after_break = False
    rows: list[int] = []
    batch: list[str] = []
    try:
        for row, cells in enumerate(split_lines(lines, header.separator, strict=True), header.skip + 1):
            if after_break or len(cells) != len(header.names) or cells[0].startswith("#"):
                # InfluxDB writes another header for each set of columns.
                if (names := list(map(label, cells))) != header.names and keys.header_in([names]) == 0:
                    yield _batch_table(origin, keys, header.names, rows, batch)
                    rows, batch = [], []
                    header = header._replace(names=names)
                    after_break = False
                    continue
                after_break = header.is_comment(cells)
                if after_break or not (fitted := header.fitted(cells)):
                    remarks += _remark(origin, header, row, cells)
                    continue
                cells = fitted
            rows.append(row)
            batch += cells
            if len(batch) >= _BATCH_CELLS:
                yield _batch_table(origin, keys, header.names, rows, batch)
                rows, batch = [], []
    except csv.Error as error:
        raise InputError(
            f"{origin}, row {row + 1} has a stray or unclosed quote. Remove or close it."
        ) from error
    yield _batch_table(origin, keys, header.names, rows, batch)


def _remark(origin: str, header: Header, row: int, cells: list[str]) -> list[str]:
    """What a line that is no record says, if anything. A broken record is refused."""
    if not (header.is_comment(cells) or header.is_remark(cells)):
        raise InputError(
            f"{origin}, row {row} has {counted(len(cells), 'cell')}, and the table has "
            f"{counted(len(header.names), 'column')}. Complete or delete the row, and put quotes "
            "around any cell that holds the separator."
        )
    return [] if RULE.fullmatch(line := label(" ".join(cells))) else [f"{row} ({quoted(line)})"]


def _batch_table(origin: str, keys: Keys, names: list[str], rows: list[int], batch: list[str]) -> RawTable:
    cells = pa.array(batch, pa.string())
    cells = pc.if_else(pc.equal(cells, ""), None, cells)
    texts = (cells[column :: len(names)] for column in range(len(names)))
    columns = [
        text.to_pandas(types_mapper=pd.ArrowDtype) if is_key else Numbers.of_text(text)
        for text, is_key in zip(texts, keys.among(names), strict=True)
    ]
    return RawTable(origin, names, columns, np.array(rows, np.int64))
