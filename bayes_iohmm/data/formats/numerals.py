"""Numbers as people write them, with either decimal mark.

Most numerals show which mark they use. `1,234` and `1.234` do not: they are ambiguous until their
neighbours settle it.
"""

from __future__ import annotations

import math
import re
import unicodedata
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from decimal import Decimal
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from bayes_iohmm.common.errors import InputError
from bayes_iohmm.data.formats.cells import BadCell, label

Measures = tuple[tuple[str, str], ...]  # columns, each with its unit

_PREFIXES = {"n": 1e-9, "μ": 1e-6, "u": 1e-6, "m": 1e-3, "": 1.0, "k": 1e3, "M": 1e6, "G": 1e9, "T": 1e12}
_PREFIXED = "W Wh VA VAr var V A Ah Ω F H J N Nm Pa bar Hz m g L l s B b B/s b/s Sv"
_SECONDS = {"sec": 1, "min": 60, "h": 3600, "hour": 3600, "day": 86_400, "week": 604_800, "year": 31_536_000}
# Grafana changes the prefix from cell to cell. Each of these has its base, and its size in that.
_SIZES = {
    **{prefix + base: (base, size) for base in _PREFIXED.split() for prefix, size in _PREFIXES.items()},
    **{name + plural: ("s", size) for name, size in _SECONDS.items() for plural in ("", "s")},
    **{f"{prefix}iB": ("B", 1024.0**power) for power, prefix in enumerate("KMGT", start=1)},
    "cm": ("m", 0.01),
    "hPa": ("Pa", 100.0),
}
_COUNTS = ("K", "Mil", "Bil")  # thousands and so on, unless K is kelvin
_UNCONVERTED = (
    "rpm psi psig barg dB dBA dBm ppm ppb ppmv cSt cP pH gpm lpm cfm mph fps ips in ft mi mil mils lb lbf "
    "t hp gal lux deg degC degF rad C G ops iops pcs cycles USD EUR GBP CHF RPM PSI Bar"
)
_NAMES = {*_SIZES, *_COUNTS, *_UNCONVERTED.split()}
_SYMBOLIC = re.compile(r"[°%‰$€£¥][A-Za-z]{0,2}|[^\W\d]+[23]?(/[^\W\d]+[23]?)+|[cmk]?m[23]")

BLANK, WORD, UNMARKED, POINT, COMMA, AMBIGUOUS_POINT, AMBIGUOUS_COMMA = range(7)
AMBIGUOUS_MARKS = {AMBIGUOUS_POINT: ".", AMBIGUOUS_COMMA: ","}

_PLAIN = re.compile(r"^[-+]?(?:[0-9]+[.,]?[0-9]*|[.,][0-9]+)(?:[eE][-+]?[0-9]{1,3})?$")
_AMBIGUOUS = re.compile(r"^[-+]?[1-9][0-9]{0,2}[.,][0-9]{3}$")
_GROUPED = re.compile(r"([-+]?[1-9][0-9]{0,2}([., '\u2019])[0-9]{3}(?:\2[0-9]{3})*)(?:(?!\2)([.,])([0-9]*))?")
_ACCOUNTANTS_MINUS = re.compile(r"\(([0-9][^()]*)\)|([0-9][^-]*)-")
_TRUTHS = {"true": 1.0, "wahr": 1.0, "vrai": 1.0, "false": 0.0, "falsch": 0.0, "faux": 0.0}
_NO_READING = {"", "nan", "inf", "infinity"}
_NO_READING_FROM = 1e36  # loggers write 9.9e37 or the largest float when they have nothing


def split_measure(text: str) -> tuple[str, str]:
    """A cell's numeral and its unit. The unit is empty if there is none that is known.

    A lone capital needs a space before it, since 2A and 3B are names.
    """
    text = unicodedata.normalize("NFKC", text)
    if before := re.fullmatch(r"([-+]?)([$€£¥]) ?(.*[0-9])", text):
        return before[1] + before[3], before[2]
    if after := re.fullmatch(r"([-+\u2212]?[0-9.,' ]*[0-9](?:[eE][-+]?[0-9]+)?)( ?)(\S+)", text):
        numeral, space, unit = after.groups()
        if (unit in _NAMES or _SYMBOLIC.fullmatch(unit)) and (space or not re.fullmatch("[A-U]", unit)):
            return numeral, unit
    return text, ""


def factor(unit: str, target: str) -> float | None:
    """What turns a number in one unit into the target, or None if nothing does.

    A bare number is in the target's unit, unless that may be a count.
    """
    if not unit:
        return None if target in _COUNTS else 1.0
    base, size = _SIZES.get(unit, (unit, 1.0))
    target_base, target_size = _SIZES.get(target, (target, 1.0))
    return size / target_size if base == target_base else None


def factors(sensors: Sequence[str], given: Measures, wanted: Measures) -> list[float]:
    """Each sensor's `factor` from one table's units to another's. Empty if the first named none."""
    sizes = []
    for name in sensors if given else ():
        unit, target = dict(given).get(name), dict(wanted).get(name)
        if (size := factor(unit, target) if unit and target else 1.0) is None:
            raise InputError(f"{name} is in {unit}, and the model's is in {target}. Export it in {target}.")
        sizes.append(size)
    return sizes


def has_prefix(unit: str) -> bool:
    return unit in _COUNTS or _SIZES.get(unit, (unit, 1.0))[1] != 1


def parse_number(cell: Any) -> tuple[float, int]:
    """A cell's value and form. An ambiguous numeral is read as if its mark were the decimal one."""
    if isinstance(cell, str):
        value, form = _parse_text(cell.strip())
    elif isinstance(cell, Real | Decimal) and not isinstance(cell, bool | np.timedelta64):
        try:
            value = float(cell)
            form = UNMARKED
        except OverflowError:
            return math.nan, BLANK
    else:
        return math.nan, WORD if label(cell) else BLANK
    return (value, form) if form == WORD or abs(value) < _NO_READING_FROM else (math.nan, BLANK)


def parse_reading(cell: Any) -> tuple[float, int]:
    """`parse_number`, with true and false as 1 and 0."""
    value, form = parse_number(cell)
    if form == WORD and (truth := _TRUTHS.get(label(cell).lower())) is not None:
        return truth, UNMARKED
    return value, form


def _parse_text(text: str) -> tuple[float, int]:
    if _PLAIN.match(text):
        if "," in text:
            return float(text.replace(",", ".")), AMBIGUOUS_COMMA if _AMBIGUOUS.match(text) else COMMA
        return float(text), AMBIGUOUS_POINT if _AMBIGUOUS.match(text) else POINT if "." in text else UNMARKED
    if len(text) > 100:
        return math.nan, WORD
    if (tidy := _in_ascii(text)) != text:
        return _parse_text(tidy)
    if grouped := _GROUPED.fullmatch(text):
        whole, separator, mark, decimals = grouped.groups("")
        form = POINT if mark == "." or separator == "," else COMMA if mark or separator == "." else UNMARKED
        return float(f"{whole.replace(separator, '')}.{decimals}"), form
    if negative := _ACCOUNTANTS_MINUS.fullmatch(text):
        return _parse_text("-" + (negative[1] or negative[2]))
    return math.nan, BLANK if text.lower().lstrip("+-") in _NO_READING else WORD


def _in_ascii(text: str) -> str:
    # A superscript is left alone, or ten squared would become 102.
    wide = (unicodedata.normalize("NFKC", char) if char >= "\uff00" else char for char in label(text))
    return "".join(wide).replace("\u2212", "-").replace("\u2013", "-")


class Marks(NamedTuple):
    """What the mark of an ambiguous numeral means."""

    decimal: str | None = None
    thousands: str | None = None

    @classmethod
    def with_decimal(cls, decimal: str) -> Marks:
        return cls(decimal, "," if decimal == "." else ".")

    def unless_shown(self, *columns: Numbers) -> Marks:
        """The marks that most clear numerals in the columns speak for, or these if they are silent."""
        points, commas = (sum(numbers.count(form) for numbers in columns) for form in (POINT, COMMA))
        return self if points == commas else self.with_decimal("." if points > commas else ",")

    def settle(self, values: Any, form: int) -> Any:
        """The true values of ambiguous numerals of one form."""
        mark = AMBIGUOUS_MARKS[form]
        if mark == self.thousands:
            return np.rint(values * 1000)
        if mark in (self.decimal, "."):
            return values
        example = f"{np.ravel(values)[0]:.3f}"
        raise BadCell(
            f"'{example.replace('.', ',')}' may be {example} or {example.replace('.', '')}. "
            "Write it without a comma, or name the decimal mark with --decimal when fitting."
        )

    def read(self, cell: Any) -> float:
        value, form = parse_number(cell)
        return float(self.settle(value, form)) if form in AMBIGUOUS_MARKS else value


@dataclass(eq=False)
class Numbers:
    """A column read as numbers."""

    values: np.ndarray  # float64, NaN for a blank or a word
    forms: np.ndarray  # uint8
    word: str = ""  # the first cell that is no number
    measures: np.ndarray | None = None  # each cell's unit of measure, if any has one

    def __getitem__(self, rows: np.ndarray | slice) -> Numbers:
        measures = None if self.measures is None else self.measures[rows]
        return Numbers(self.values[rows], self.forms[rows], self.word, measures)

    def __setitem__(self, rows: np.ndarray | slice, part: Numbers) -> None:
        self.values[rows] = part.values
        self.forms[rows] = part.forms
        self.word = self.word or part.word
        if part.measures is not None:
            self.measures = np.full(len(self.forms), "", object) if self.measures is None else self.measures
            self.measures[rows] = part.measures

    def count(self, *forms: int) -> int:
        return sum(int(np.count_nonzero(self.forms == form)) for form in forms)

    @property
    def is_text(self) -> bool:
        """More words than numbers."""
        return 2 * self.count(WORD) > len(self.forms) - self.count(BLANK)

    @classmethod
    def blank(cls, rows: int) -> Numbers:
        return cls(np.full(rows, np.nan), np.full(rows, BLANK, dtype=np.uint8))

    @classmethod
    def of_series(cls, cells: pd.Series) -> Numbers:
        if cells.dtype.kind in "fiub":
            return cls._of_floats(cells.array.to_numpy(np.float64, na_value=np.nan), UNMARKED)
        if cells.dtype.kind in "mM":
            return cls.of_cells(["", "<time>"])[cells.notna().to_numpy(np.uint8)]
        if is_arrow_text(cells):
            return cls.of_text(pa.array(cells))
        codes, distinct = distinct_cells(cells)
        return cls.of_cells(distinct)[codes]

    @classmethod
    def of_text(cls, text: pa.Array) -> Numbers:
        """Apply `parse_reading` to each cell, with the usual cases done in bulk."""
        if any(parse_number(cell.as_py())[1] == POINT for cell in text[:20]):
            with suppress(pa.ArrowInvalid):
                return cls._of_floats(np.asarray(text.cast(pa.float64())), POINT)
        text = pc.ascii_trim_whitespace(text.fill_null(""))
        plain = np.asarray(pc.match_substring_regex(text, _PLAIN.pattern))
        ambiguous = np.asarray(pc.match_substring_regex(text, _AMBIGUOUS.pattern))
        comma, point = (np.asarray(pc.match_substring(text, mark)) for mark in ",.")
        forms = np.where(comma, COMMA, np.where(point, POINT, UNMARKED))
        forms[ambiguous] += AMBIGUOUS_POINT - POINT
        values = np.full(len(text), np.nan)
        values[plain] = pc.replace_substring(text.filter(plain), ",", ".").cast(pa.float64()).to_numpy()
        numbers = cls._of_floats(values, forms)
        if not plain.all():
            numbers[~plain] = cls.of_series(text.filter(~plain).to_pandas().astype(object))
        return numbers

    @classmethod
    def _of_floats(cls, values: np.ndarray, forms: Any) -> Numbers:
        finite = np.abs(values) < _NO_READING_FROM
        return cls(np.where(finite, values, np.nan), np.where(finite, forms, BLANK).astype(np.uint8))

    @classmethod
    def of_cells(cls, cells: list[Any]) -> Numbers:
        parsed = np.array([parse_reading(cell) for cell in cells]).reshape(-1, 2)
        measures = np.full(len(cells), "", object)
        for row in np.flatnonzero(parsed[:, 1] == WORD):
            numeral, measure = split_measure(label(cells[row]))
            if measure and isinstance(cells[row], str) and (number := parse_number(numeral))[1] > WORD:
                parsed[row], measures[row] = number, measure
        words = np.flatnonzero(parsed[:, 1] == WORD)
        word = label(cells[words[0]]) if len(words) else ""
        return cls(parsed[:, 0], parsed[:, 1].astype(np.uint8), word, measures if any(measures) else None)


def is_arrow_text(cells: pd.Series) -> bool:
    return getattr(cells.dtype, "storage", None) == "pyarrow" and pd.api.types.is_string_dtype(cells)


def distinct_cells(cells: pd.Series) -> tuple[np.ndarray, list[Any]]:
    """Each row's index into the different cells, which come in order of appearance."""
    is_numpy = isinstance(cells.dtype, np.dtype) and cells.dtype.kind not in "mM"  # then no Index is needed
    try:
        codes, distinct = pd.factorize(cells.to_numpy() if is_numpy else cells, use_na_sentinel=False)
    except (TypeError, NotImplementedError):  # cells that hold lists
        codes, distinct = pd.factorize(cells.map(label), use_na_sentinel=False)
    return codes, pa.array(distinct.array).to_pylist() if is_arrow_text(cells) else distinct.tolist()
