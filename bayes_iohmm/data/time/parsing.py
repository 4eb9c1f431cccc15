"""Dates and times as people and their systems write them."""

import re
from collections.abc import Callable, Iterable
from datetime import UTC, datetime, timedelta, timezone
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from bayes_iohmm.data.formats.cells import BadCell, label, quoted
from bayes_iohmm.data.formats.numerals import is_arrow_text

MICROSECONDS = {"days": 86_400e6, "hours": 3_600e6, "minutes": 60e6, "seconds": 1e6}
SERIAL_DAYS = (20_000, 80_000)  # Excel's dates from 1954 to 2119
_SECONDS_SINCE_1970 = (6e8, 4.2e9)  # from 1989 to 2103
MISSING = "the time is missing. Fill it in, or delete the row."

_PARTS = (
    r"(?is)^(?P<day>.*?)(?:[t,\s\pZ]+(?P<clock>\d\d?:\d\d[\d:.,]*(?:[\s\pZ]?[ap]m)?|\B\d{4,6}(?:\.\d+)?)"
    r" ?(?P<zone>z|utc|gmt|(?:utc|gmt)?[-+]\d\d?(?::?\d\d)?)?)?\s*$"
)
_EITHER_ORDER = re.compile(r"(\d\d?)([./]|-(?=\d\d?-\d{4}))(\d\d?)\2(\d{4}|\d\d)\b")
# pandas would make up what a date lacks, and take 24-01-31 for the 24th.
_WHOLE_DATE = re.compile(
    r"\d{4}([-/.]\w+){1,2}|([A-Za-z]+\W+)*\d\d?(\W+|\W*[A-Za-z]+\W*)\d{4}|\d\d?[- ][A-Za-z]+\.?[- ]\d\d"
)
_DAY = np.timedelta64(1, "D")
_EPOCH = np.datetime64(0, "us")
_NO_TIME = np.datetime64("NaT", "us")


def parse_timestamps(cells: pd.Series, day_first: bool | None) -> tuple[np.ndarray, np.ndarray]:
    """The local times, and their offsets from UTC. NaT stands for no date, and for no zone.

    A long column has few different days, clock times and zones, so pandas reads each of those once.
    """
    texts = pa.array(cells if is_arrow_text(cells) else list(map(label, cells)), pa.large_string())
    texts = pa.table([texts], ["text"])["text"].combine_chunks().fill_null("")
    days, clocks, zones = pc.extract_regex(texts, _PARTS).flatten()
    offsets = -_map_distinct(zones, lambda texts: np.array([_zone(text) for text in texts]))
    local = _map_distinct(days, lambda texts: _days(texts, day_first))
    return local + _map_distinct(clocks, lambda texts: np.array([_clock(text) for text in texts])), offsets


def parse_timestamp(cell: Any, day_first: bool | None) -> datetime:
    if isinstance(cell, datetime) and cell is not pd.NaT:
        return cell
    (local,), (offset,) = parse_timestamps(pd.Series([cell], dtype=object), day_first)
    if np.isnat(local):
        raise not_a_date(cell, day_first)
    return local.item().replace(tzinfo=None if np.isnat(offset) else timezone(offset.item()))


def not_a_date(cell: Any, day_first: bool | None) -> BadCell:
    if not label(cell):
        return BadCell(MISSING)
    parts = _EITHER_ORDER.match(label(cell))
    if parts and _month_first(parts, day_first) is None:
        return BadCell(
            f"{quoted(cell)} may have the day or the month first. "
            "Write dates like 2024-01-31, or pass --day-first or --month-first when fitting."
            if day_first is None
            else f"{quoted(cell)} is not a date with the {'day' if day_first else 'month'} first, as the "
            "others are read. Keep to one order, or write dates like 2024-01-31."
        )
    return BadCell(f"{quoted(cell)} is not a date. Write every time like 2024-01-31 or 2024-01-31 08:00.")


def since_epoch(moment: datetime) -> int:
    """The microseconds since 1970. A time without a zone counts as UTC."""
    return (moment - datetime(1970, 1, 1, tzinfo=moment.tzinfo and UTC)) // timedelta(microseconds=1)


def shown_order(cells: Iterable[Any]) -> bool | None:
    """Whether the day comes first, by the first date that tells."""
    dates = (_EITHER_ORDER.match(cell.strip()) for cell in cells if isinstance(cell, str))
    return next((order for order in map(_own_order, filter(None, dates)) if order is not None), None)


def packed_dates(numbers: np.ndarray) -> np.ndarray:
    """Numbers from 202401 to 20240131080000 as dates, and any other as NaT."""
    dates = np.full(len(numbers), _NO_TIME)
    for digits in range(6, 15, 2):
        years = numbers / 10.0 ** (digits - 4)
        if (rows := (years >= 1970) & (years < 2100) & (np.floor(numbers) == numbers)).any():
            whole = numbers[rows].astype(np.int64) * 10 ** (14 - digits) + 10**6 * (digits == 6)
            ends_day = whole % 10**6 == 240_000
            texts = (whole - 240_000 * ends_day).astype(str)
            dates[rows] = pd.to_datetime(texts, format="%Y%m%d%H%M%S", errors="coerce") + _DAY * ends_day
    return dates


def dates_of_numbers(numbers: np.ndarray) -> np.ndarray:
    """Packed dates if most are, or else Excel's days and any unit since 1970, each known by its size."""
    if 2 * np.isnat(packed := packed_dates(numbers)).sum() <= np.isfinite(numbers).sum() > 0:
        return packed
    is_serial = (numbers >= SERIAL_DAYS[0]) & (numbers < SERIAL_DAYS[1])
    found = np.where(is_serial, np.rint((numbers - 25_569) * 86_400) * 1e6, np.nan)
    for per_second in (1, 1e3, 1e6, 1e9):
        seconds = numbers / per_second
        fits = (seconds >= _SECONDS_SINCE_1970[0]) & (seconds < _SECONDS_SINCE_1970[1])
        found[fits] = np.rint(numbers[fits] / (per_second / 1e6))
    return found.astype("datetime64[us]")


def _map_distinct(texts: pa.Array, read: Callable[[list[str]], np.ndarray]) -> np.ndarray:
    coded = pc.dictionary_encode(texts)
    return read(coded.dictionary.to_pylist())[coded.indices.to_numpy()]


def _datetime64(text: str) -> np.datetime64:
    try:
        return pd.Timestamp(text).to_datetime64().astype("datetime64[us]")
    except (ValueError, OverflowError):
        return _NO_TIME


def _days(texts: list[str], day_first: bool | None) -> np.ndarray:
    days = np.full(len(texts), _NO_TIME)
    numbers = np.full(len(texts), np.nan)
    for place, text in enumerate(map(label, texts)):
        if re.fullmatch(r"[0-9]+([.,][0-9]+)?", text):
            numbers[place] = float(text.replace(",", "."))
        elif parts := _EITHER_ORDER.fullmatch(text):
            days[place] = _datetime64(_month_first(parts, day_first) or "")
        elif _WHOLE_DATE.fullmatch(text):
            days[place] = _datetime64(text)
    days[~np.isnan(numbers)] = dates_of_numbers(numbers[~np.isnan(numbers)])
    return days


def _clock(text: str) -> np.timedelta64:
    is_late = text.startswith("24")  # the midnight that ends a day
    text = "00" + text[2:] if is_late else text or "00:00"
    text = text.replace(",", ".")  # pandas 2 would drop what follows a decimal comma
    return _datetime64("1970-01-01T" + (text if text.isascii() else label(text))) - _EPOCH + _DAY * is_late


def _zone(text: str) -> np.timedelta64:
    """pandas would read UTC+1 as POSIX does, an hour behind."""
    return _clock("00:00" + (text.upper().lstrip("UTCGMZ") or "Z")) if text else np.timedelta64("NaT", "us")


def _own_order(parts: re.Match[str]) -> bool | None:
    if int(parts[3]) > 12:
        return False
    return True if int(parts[1]) > 12 or parts[2] == "." else None


def _month_first(parts: re.Match[str], day_first: bool | None) -> str | None:
    """The date as pandas reads it, or None if its order is unknown or wrong. pandas would swap silently."""
    day_first = _own_order(parts) if day_first is None else day_first
    day, month = (int(parts[1]), int(parts[3]))[:: 1 if day_first else -1]
    return None if month > 12 or (day_first is None and day != month) else f"{month}/{day}/{parts[4]}"
