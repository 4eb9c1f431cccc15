"""Dates and times as people write them."""

from __future__ import annotations

import re
from collections.abc import Iterable
from datetime import UTC, date, datetime, timedelta
from typing import Any

import numpy as np
import pandas as pd

from bayes_iohmm.data.formats.cells import BadCell, label, quoted

MICROSECONDS = {"days": 86_400e6, "hours": 3_600e6, "minutes": 60e6, "seconds": 1e6}

_MONTHS = "january february march april may june july august september october november december"
_MONTH_NUMBERS = {name[:size]: n for n, name in enumerate(_MONTHS.split(), 1) for size in (3, 4, None)}
_CLOCK = (
    r"(?:(?:t|,? )(?P<hour>\d\d?):(?P<minute>\d\d)(?::(?P<second>\d\d(?:[.,]\d+)?))? ?(?P<half>[ap]m)?"
    r" ?(?P<zone>z|utc|gmt|(?:utc|gmt)?[-+]\d\d(?::?\d\d)?)?)?"
)
# A two-digit year is refused between hyphens, where 24-01-31 is as likely as 31-01-24.
_EITHER_ORDER = re.compile(
    r"(?P<first>\d\d?)(?P<mark>[./]|-(?=\d\d?-\d{4}))(?P<next>\d\d?)(?P=mark)(?P<year>\d{4}|\d\d)" + _CLOCK
)
_PACKED = re.compile(
    r"(?P<year>19[7-9]\d|20\d\d)(?P<month>0[1-9]|1[0-2])(?:(?P<day>0[1-9]|[12]\d|3[01])"
    r"(?:(?P<hour>[01]\d|2[0-3])(?P<minute>[0-5]\d)?(?P<second>[0-5]\d)?)?)?(?P<half>)(?P<zone>)"
)
_ONE_ORDER = [_PACKED] + [
    re.compile(pattern + _CLOCK)
    for pattern in (
        r"(?P<year>\d{4})[-/.](?P<month>\d\d?)[-/.](?P<day>\d\d?)",
        r"(?P<year>\d{4})-(?P<month>\d\d)(?P<day>)",
        r"(?P<day>\d\d?)[- ](?P<month>[a-z]+)\.?[- ](?P<year>\d{4}|\d\d)",
        r"(?P<month>[a-z]+)\.? (?P<day>\d\d?),? (?P<year>\d{4})",
    )
]
_ISO_DATE = re.compile(r"\d{4}-?\d\d-?\d\d(?:$|[Tt ])|\d{4}-W")
_EPOCH, _EPOCH_UTC = datetime(1970, 1, 1), datetime(1970, 1, 1, tzinfo=UTC)
_MICROSECOND = timedelta(microseconds=1)


def parse_timestamp(cell: Any, day_first: bool | None) -> datetime:
    if isinstance(cell, datetime) and cell is not pd.NaT:
        return cell
    text = cell if isinstance(cell, str) else str(cell) if isinstance(cell, date) else label(cell)
    if _ISO_DATE.match(text):
        try:
            return datetime.fromisoformat(text)
        except ValueError:
            pass
    text = label(text).lower()
    if not text or cell is pd.NaT:
        raise BadCell("the time is missing. Fill it in, or delete the row.")
    if parts := _EITHER_ORDER.fullmatch(text):
        day, month = _day_and_month(parts, day_first)
    elif parts := next(filter(None, (pattern.fullmatch(text) for pattern in _ONE_ORDER)), None):
        day, month = parts["day"] or "1", parts["month"]
    try:
        if parts:
            return _assemble(parts, int(day), _MONTH_NUMBERS.get(month) or int(month))
    except ValueError:
        pass
    raise BadCell(f"{quoted(cell)} is not a date. Write every time like 2024-01-31 or 2024-01-31 08:00.")


def since_epoch(moment: datetime) -> int:
    """Give the microseconds since 1970. A time without a zone counts as UTC."""
    return (moment - (_EPOCH if moment.tzinfo is None else _EPOCH_UTC)) // _MICROSECOND


def shown_order(cells: Iterable[Any]) -> bool | None:
    """Tell whether the day comes first, by the first date that tells."""
    dates = (_EITHER_ORDER.fullmatch(label(cell).lower()) for cell in cells if not _is_iso(cell))
    return next((order for order in map(_own_order, filter(None, dates)) if order is not None), None)


def are_packed_dates(numbers: np.ndarray) -> bool:
    """Tell whether these are dates such as 202401, which must not be subtracted as numbers."""
    if not all(_PACKED.fullmatch(label(end)) for end in (numbers.min(), numbers.max())):
        return False
    if numbers.max() < 1e6 and np.ptp(numbers) < 12:  # months of one year, or just as well a counter
        return False
    return all(_PACKED.fullmatch(label(number)) for number in np.unique(numbers))


def _is_iso(cell: Any) -> bool:
    return not isinstance(cell, str) or bool(_ISO_DATE.match(cell))


def _own_order(parts: re.Match[str]) -> bool | None:
    if int(parts["next"]) > 12:
        return False
    return True if int(parts["first"]) > 12 or parts["mark"] == "." else None


def _day_and_month(parts: re.Match[str], day_first: bool | None) -> tuple[str, str]:
    if day_first is None:
        day_first = _own_order(parts)
    if day_first is None and int(parts["first"]) != int(parts["next"]):
        raise BadCell(
            f"{quoted(parts[0])} may have the day or the month first. "
            "Write dates like 2024-01-31, or pass --day-first or --month-first when fitting."
        )
    day, month = (parts["first"], parts["next"]) if day_first else (parts["next"], parts["first"])
    if int(month) > 12 >= int(day):
        raise BadCell(
            f"{quoted(parts[0])} is not a date with the {'day' if day_first else 'month'} first, as the "
            "others are read. Keep to one order, or write dates like 2024-01-31."
        )
    return day, month


def _assemble(parts: re.Match[str], day: int, month: int) -> datetime:
    year, hour = int(parts["year"]), int(parts["hour"] or 0)
    if len(parts["year"]) == 2:
        year += 1900 if year >= 69 else 2000
    if parts["half"]:
        hour = hour % 12 + 12 * (parts["half"] == "pm" or hour > 12)
    zone = parts["zone"] and (parts["zone"].lstrip("utcgmz") or "Z")
    clock = f"{hour:02}:{parts['minute'] or '00'}:{parts['second'] or '00'}"
    return datetime.fromisoformat(f"{year:04}-{month:02}-{day:02}T{clock}{zone or ''}")
