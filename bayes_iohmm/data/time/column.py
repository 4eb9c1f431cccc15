"""The time column, and the axis that its numbers or timestamps lie on."""

import re
from contextlib import suppress
from datetime import UTC, datetime, timedelta
from typing import Any
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

import numpy as np
import pandas as pd

from bayes_iohmm.data.formats.cells import columns_for, label, name_key, quoted
from bayes_iohmm.data.formats.numerals import WORD, Numbers, distinct_cells
from bayes_iohmm.data.formats.raw_table import RawTable
from bayes_iohmm.data.time.parsing import (
    MISSING,
    SERIAL_DAYS,
    dates_of_numbers,
    not_a_date,
    packed_dates,
    parse_timestamps,
    shown_order,
    since_epoch,
)

_LARGEST_TIME = 9e18  # fits an int64
ABSURD = "the year is absurd. Correct or delete the row."
_EARLIEST, _LATEST = (since_epoch(datetime(year, 1, 1)) for year in (1800, 9000))
_SINCE_1970 = "since 1970"  # names the times that were such numbers
_COUNTER = re.compile(r"cycle|rev|count|stroke|hour|km|mile|(?<![a-z])age|run|uptime|elapsed", re.IGNORECASE)
# One for each widely used rule of daylight saving.
_ZONES = (
    "Europe/London Europe/Berlin Europe/Helsinki America/New_York America/Santiago "
    "Australia/Sydney Pacific/Auckland Asia/Jerusalem Africa/Cairo"
)

_HEADING_PAIRS = [
    ("date", "time"),
    ("date", "hour"),
    ("day", "time"),
    ("datum", "uhrzeit"),
    ("datum", "zeit"),
]
_MIDNIGHT = re.compile(r"[T ]0?0:00(:00(\.0+)?)?$")
# Workbooks and databases put a time of day on their day 0, and 24:00 on the next.
_DAY_ZERO = re.compile(r"^(0 days|1899-12-3\d|19[07]0-01-01) (?=\d)")


def read_times(
    table: RawTable, column: int, day_first: bool | None, *, dates: bool | None = None
) -> tuple[pd.Index, bool | None]:
    """Each row's time, and whether dates have the day first.

    `dates` says whether numbers stand for dates, if a model or another table has settled that.
    """
    cells = table.cells(column)
    if cells.dtype.kind in "mM" or isinstance(cells.iloc[0], timedelta):
        return _from_datetime_column(table, column), day_first
    if are_numbers(cells):
        values = table.values(column)
        if (times := _as_dates(table, column, values, dates)) is not None:
            return times, day_first
        if not (dates and np.isnan(values).any()):
            if (bad := np.flatnonzero(~(np.abs(values) < _LARGEST_TIME))).size:
                cell = cells.iloc[bad[0]]
                odd = "is not a usable number, as the other times are. Correct or delete the row."
                raise table.error(bad[0], column, f"{quoted(cell)} {odd}" if label(cell) else MISSING)
            return pd.Index(values.astype(np.int64) if np.all(values % 1 == 0) else values), day_first
    codes, distinct = distinct_cells(cells)
    day_first = shown_order(distinct) if day_first is None else day_first
    local, offsets = parse_timestamps(cells.iloc[np.unique(codes, return_index=True)[1]], day_first)
    zoned = ~np.isnat(offsets)
    if (bad := np.flatnonzero(np.isnat(local) | (zoned != zoned[0]))).size:
        cell = distinct[bad[0]]
        mixed = f"only some times have a zone, as {quoted(cell)} shows. Give all of them one, or none."
        problem = not_a_date(cell, day_first) if np.isnat(local[bad[0]]) else mixed
        raise table.error(int(np.argmax(codes == bad[0])), column, problem)
    times = pd.DatetimeIndex(local - offsets, tz=UTC) if zoned[0] else pd.DatetimeIndex(local)
    return times[codes], day_first


def are_numbers(cells: pd.Series) -> bool:
    sample = Numbers.of_series(cells.iloc[:: len(cells) // 100 + 1])
    return cells.dtype.kind not in "mM" and bool(np.count_nonzero(sample.forms > WORD) >= sample.count(WORD))


def may_be_serial(table: RawTable, column: int) -> bool:
    """Whether a column could hold Excel's dates as well as a count of days."""
    is_open = are_numbers(table.cells(column)) and not _COUNTER.search(table.names[column])
    return is_open and bool(SERIAL_DAYS[0] <= np.median(table.values(column)) < SERIAL_DAYS[1])


def _as_dates(table: RawTable, column: int, values: np.ndarray, dates: bool | None) -> pd.Index | None:
    """The dates that these numbers stand for, or None if they count something."""
    if dates is False or np.isnat(dates_of_numbers(values[:: len(values) // 100 + 1])).mean() > 0.5:
        return None
    codes, numbers = pd.factorize(values, use_na_sentinel=False)
    is_serial = np.median(numbers) < SERIAL_DAYS[1]
    is_packed = np.isnat(packed_dates(numbers)).mean() <= 0.5
    if dates is None and is_packed and numbers.max() < 1e6 and np.ptp(numbers) < 12:
        return None  # months of one year, or just as well a counter
    if dates is None and not is_packed and (is_serial or _COUNTER.search(table.names[column])):
        return None
    found = dates_of_numbers(numbers)
    if np.isnan(numbers).any() or (np.isnat(found).any() and not dates):
        return None
    # A stray number, such as the 0 of a clock that was never set, counts as a mistyped year.
    times = pd.DatetimeIndex(np.where(np.isnat(found), np.datetime64("9999", "us"), found)[codes])
    if not is_packed:
        times = times if is_serial else times.tz_localize(UTC).rename(_SINCE_1970)
        kind = "Excel's serial dates" if is_serial else "times since 1970"
        table.notes.append(f"Read {kind}: {label(table.cells(column).iloc[0])} is {times[0]}, and so on.")
    return times


def is_absurd(times: pd.Index) -> np.ndarray:
    """Which times are placeholders, such as 9999-12-31."""
    return ((ticks(times) < _EARLIEST) | (ticks(times) > _LATEST)) & (times.dtype.kind == "M")


def _from_datetime_column(table: RawTable, column: int) -> pd.Index:
    cells = table.cells(column)
    try:
        times = pd.DatetimeIndex(cells) if cells.dtype.kind == "M" else pd.TimedeltaIndex(cells)
        times = times.as_unit("us")
    except (TypeError, ValueError, OverflowError) as error:
        raise table.error(0, column, "the times are of mixed kinds. Write them all in one way.") from error
    if times.hasnans:
        raise table.error(int(np.argmax(times.isna())), column, MISSING)
    return times


def is_numeric(times: pd.Index) -> bool:
    return times.dtype.kind in "fiu"


def kind_of(times: pd.Index) -> str:
    if times.dtype.kind == "M":
        return "timestamps with a zone" if times.tz else "timestamps without a zone"
    return "numbers" if is_numeric(times) else "durations"


def same_axis(one: pd.Index, other: pd.Index) -> bool:
    """Whether the times can be compared. Beside times since 1970, those without a zone count as UTC."""
    are_dates = one.dtype.kind == other.dtype.kind == "M"
    return kind_of(one) == kind_of(other) or (are_dates and _SINCE_1970 in (one.name, other.name))


def ticks(times: pd.Index | np.ndarray) -> np.ndarray:
    """Times as numbers: their own, or microseconds."""
    times = times if isinstance(times, pd.Index) else pd.Index(times)
    return times.to_numpy() if is_numeric(times) else times.as_unit("us").asi8


def later(times: pd.Index, amounts: np.ndarray) -> pd.Index:
    """The times, each moved on by so many ticks."""
    if not is_numeric(times):
        return times + pd.TimedeltaIndex(np.rint(amounts).astype("timedelta64[us]"))
    return times + (amounts if times.dtype.kind == "f" else np.rint(amounts).astype(np.int64))


def as_array(times: pd.Index) -> np.ndarray:
    """Times as an array. NumPy has no zones, so zoned times are objects, which equal rows share."""
    if getattr(times, "tz", None) is None:
        return times.to_numpy(copy=True)
    codes, distinct = pd.factorize(times)
    return distinct.to_numpy(object)[codes]


def clock_change(start: Any, end: Any) -> str:
    """The remedy, if these times have no zone and clocks changed about then. Otherwise empty."""
    hour = timedelta(hours=1)
    if not isinstance(start, datetime) or start.tzinfo or abs(end - start) > 48 * hour:
        return ""
    first, last = (datetime.combine(moment.date(), moment.time()) for moment in sorted([start, end]))
    with suppress(ZoneInfoNotFoundError, OverflowError):
        if any(z.utcoffset(first - hour) != z.utcoffset(last + hour) for z in map(ZoneInfo, _ZONES.split())):
            return (
                "Clocks change for daylight saving about then. If these are local times, export them in UTC "
                "or with their zone, as 2024-10-27 02:00+01:00. If not, correct the time."
            )
    return ""


def likely_pairs(time: str) -> list[tuple[str, str]]:
    """The headings of a date and a time of day, of which this may be one: `Start date` and `Start time`."""
    if "," in (key := name_key(time)):
        return []
    pairs = [(key, key.replace(date, clock)) for date, clock in _HEADING_PAIRS if date in key]
    pairs += [(key.replace(clock, date), key) for date, clock in _HEADING_PAIRS if clock in key]
    return pairs + [("date", "hour")] * (key == "time")


def find_time(table: RawTable, time: str, unit: str | None) -> str:
    """The name of the time, which is `date,hour` if the table plainly has both.

    Given the `unit`, the other column must also be needed: one reading a day stays so, at whatever hour.
    """
    for pair in likely_pairs(time):
        if not (names := columns_for(",".join(pair), table.names)) or not len(table):
            continue
        dates, clocks = (table.cells(table.require(name, "")) for name in names)
        day = next(filter(None, map(_date, dates)), "")
        texts = pd.Series([f"{day} {clock}" for clock in _clocks(clocks)[1]], dtype=object)
        day_first = shown_order([day]) is not False
        is_date = ":" not in day and not np.isnat(parse_timestamps(texts, day_first)[0]).any()
        has_colons = any(":" in label(cell) for cell in distinct_cells(clocks)[1])
        if not is_date or not table.has(time):
            is_needed = is_date
        elif unit is None or (has_colons and name_key(time) == pair[1]):
            is_needed = has_colons
        else:
            keys = [table.require(name, "") for name in (*columns_for(unit, table.names), time, *names)]
            rows = pd.DataFrame(dict(enumerate(distinct_cells(table.cells(key))[0] for key in keys)))
            is_needed = rows.iloc[:, :-2].duplicated().sum() > rows.duplicated().sum()
        if is_needed:
            return ",".join(names)
    return time


def join_time(table: RawTable, time: str) -> None:
    """Make the column `date,hour` of those two."""
    if len(names := columns_for(time, table.names)) != 2:
        return
    date, clock = (table.require(name, "") for name in names)
    days = table.each(date, _date)
    codes, clocks = _clocks(table.cells(clock))
    texts = days + np.array([clock and f" {clock}" for clock in clocks], dtype=object)[codes]
    table.names[date] = time
    table.columns[date] = pd.Series(np.where(days == "", "", texts), dtype="string[pyarrow]")
    del table.names[clock], table.columns[clock]


def _date(cell: Any) -> str:
    return _MIDNIGHT.sub("", label(cell))


def _clocks(cells: pd.Series) -> tuple[np.ndarray, list[str]]:
    """Each row's index into the times of day. Numbers are hours, 0830, or Excel's parts of a day."""
    codes, distinct = distinct_cells(cells)
    texts = [re.sub(r"^(1 days|1900-01-01) 00:00:00", "24:00", label(cell)) for cell in distinct]
    texts = [_DAY_ZERO.sub("", text) for text in texts]
    numbers = pd.to_numeric([text.replace(",", ".") for text in texts], errors="coerce").astype(float)
    width = max((len(text) + len(text) % 2 for text in texts if text.isdigit()), default=2)
    are_parts = ((numbers > 0) & (numbers < 1)).any() and not (numbers > 1).any()
    for place in np.flatnonzero(np.isfinite(numbers)):
        if are_parts:
            minutes, seconds = divmod(round(numbers[place] * 86_400), 60)
            texts[place] = f"{minutes // 60:02}:{minutes % 60:02}:{seconds:02}"
        elif texts[place].isdigit():
            texts[place] = ":".join(re.findall("..", texts[place].zfill(width).ljust(4, "0")))
    return codes, texts
