"""What a single cell means as a name or a flag. Tables and live records both come through here."""

import csv
import re
import unicodedata
from collections.abc import Iterable
from decimal import Decimal
from functools import lru_cache
from typing import Any

import numpy as np
import pandas as pd

_INVISIBLE = re.compile("\x1b\\[[0-9;]*m|[\x00-\x08\x0e-\x1b\x7f\u200b\ufeff\ud800-\udfff]")
_FORMULA = re.compile(r"(^|[;\t\r\n])(?=[\s\"]*[=+\-@])(?!-[0-9.]+\Z)")
_ESCAPED_FORMULA = re.compile(r"(^|;)'+(?=[\s\"]*[=+\-@])")
_WORD_BREAK = re.compile(r"[\s_]+|(?<=[^\W\d])-(?=[^\W\d])")

RULE = re.compile(r"[-=+|_*~:`\s]*")  # a line that is drawn, or nothing
SUMMARY = re.compile(
    r"\*+|(grand |sub)?totals?( \w+)?:?|(sum|summe|gesamt|average|avg|mean|min|max|count|rows):?",
    re.IGNORECASE,
)

_YES = {"1", "true", "yes", "y", "x", "failed", "failure", "replaced", "wahr", "ja", "vrai", "oui"}
_NO = {"", "0", "false", "no", "n", "-", "ok", "running", "censored", "falsch", "nein", "faux", "non"}
_POSTGRES_FLAGS = {"t": True, "f": False}  # in lower case only: to a reliability engineer, F is a failure


class BadCell(ValueError):
    """What is wrong with a cell, and the remedy. The caller adds where the cell is."""


def label(cell: Any) -> str:
    """A cell as a name: `007` and `NA` stay as they are, and the number 7.0 is `7`. Empty if missing."""
    if isinstance(cell, bytes):
        cell = cell.decode(errors="backslashreplace")
    if isinstance(cell, str):
        if cell.isascii() and cell.replace("_", "").isalnum():  # the usual name, quickly
            return str(cell)
        text = " ".join(unicodedata.normalize("NFC", _INVISIBLE.sub("", cell)).split())
        return _ESCAPED_FORMULA.sub(r"\1", text) if "'" in text else text
    if pd.isna(cell) is True:
        return ""
    if isinstance(cell, Decimal):  # a database pads it with zeros
        return re.sub(r"\.0*$|(\.\d*?)0+$", r"\1", f"{cell:f}")
    return str(cell).removesuffix(".0") if isinstance(cell, float | np.floating) else str(cell)


def escape_formula(text: str) -> str:
    """Text escaped so that a spreadsheet will not run it as a formula. `label` undoes it."""
    return _FORMULA.sub(r"\1'", text)


def name_key(name: Any) -> str:
    """A key that ignores letter case, width, a full stop and how words are joined."""
    return _text_key(name if isinstance(name, str) else label(name))


@lru_cache(maxsize=2**14)  # a monitor looks up the same names for every row
def _text_key(text: str) -> str:
    return _WORD_BREAK.sub("", unicodedata.normalize("NFKC", label(text)).casefold()).removesuffix(".")


@lru_cache(maxsize=2**14)
def unit_key(name: str) -> str:
    """A key that is the same for units' names that look alike, as 007, 7 and 7.0 do."""
    return re.sub(r"(?<![\d.])0+(?=\d)|\.0*$", "", name_key(name))


def split_names(text: str) -> list[str]:
    """Split names at commas. One that holds a comma goes in double quotes."""
    names = next(csv.reader([" ".join(text.splitlines())], skipinitialspace=True), [])
    return [name.strip() for name in names if name.strip()]


def matches(wanted: Any, names: Iterable[str]) -> list[int]:
    """The indices of a name among these: of exact matches or, failing that, of loose ones."""
    names = list(names)
    exact = label(wanted)
    if found := [index for index, name in enumerate(names) if name == exact]:
        return found
    loose = name_key(wanted)
    return [index for index, name in enumerate(names) if name_key(name) == loose]


def columns_for(wanted: str, names: Iterable[str]) -> list[str]:
    """The names that stand for a column: its own, or its parts' as in `site,pump`. Empty if any is absent."""
    names = list(names)
    found = [matches(part, names) for part in ([wanted] if matches(wanted, names) else split_names(wanted))]
    return [names[places[0]] for places in found] if all(found) else []


@lru_cache(maxsize=2**14)
def natural_order(name: str) -> tuple[list[Any], str]:
    """A sort key that puts P2 before P10."""
    parts = re.split(r"([0-9]{1,30})", name)
    return [int(part) if index % 2 else part.casefold() for index, part in enumerate(parts)], name


def unit_name(cell: Any) -> str:
    if name := label(cell):
        return name
    raise BadCell("the unit is missing. Name it on every row, or delete the row.")


def flag(cell: Any) -> bool:
    text = label(cell)
    if text in _POSTGRES_FLAGS:
        return _POSTGRES_FLAGS[text]
    word = re.sub(r"[.,]0*$|(?<=^0)e-\d+$", "", name_key(text))
    if word not in _YES and word not in _NO:
        raise BadCell(f"{quoted(cell)} is neither yes nor no. Write 1 or 0, TRUE or FALSE, or yes or no.")
    return word in _YES


def quoted(cell: Any) -> str:
    """A cell as a message shows it."""
    text = label(cell)
    return repr(text if len(text) <= 60 else text[:57] + "...")


def listed(items: Iterable[str], most: int = 12) -> str:
    items = [item if len(item) <= 120 else item[:117] + "..." for item in items]
    return ", ".join(items[:most]) + (f" and {len(items) - most:,} more" if len(items) > most else "")


def quoted_list(cells: Iterable[Any], most: int = 5) -> str:
    """The different cells, quoted and listed."""
    return listed(map(quoted, dict.fromkeys(cells)), most)


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"
