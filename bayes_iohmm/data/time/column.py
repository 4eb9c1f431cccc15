"""The time column, and the axis that its numbers or timestamps lie on."""

from __future__ import annotations

from contextlib import suppress
from datetime import UTC, datetime, timedelta
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from bayes_iohmm.data.formats.cells import BadCell, label, quoted
from bayes_iohmm.data.formats.numerals import WORD, Numbers, distinct_cells, is_arrow_text
from bayes_iohmm.data.formats.raw_table import RawTable
from bayes_iohmm.data.time.parsing import (
    are_packed_dates,
    parse_timestamp,
    shown_order,
    since_epoch,
)

LARGEST_TIME = 9e18  # fits an int64
_EARLIEST, _LATEST = (since_epoch(datetime(year, 1, 1)) for year in (1800, 9000))


def read_times(
    table: RawTable, column: int, day_first: bool | None, *, numeric: bool = False
) -> tuple[pd.Index, bool | None]:
    """Give each row's time, and whether dates have the day first.

    `numeric`: 20240131 is a number, not a date.
    """
    times, day_first = _any_kind(table, column, day_first, numeric)
    if times.dtype.kind == "M":
        placeholders = (ticks(times) < _EARLIEST) | (ticks(times) > _LATEST)
        if placeholders.any():
            raise table.error(
                int(placeholders.argmax()), column, "the year is absurd. Correct or delete the row."
            )
    return times, day_first


def _any_kind(
    table: RawTable, column: int, day_first: bool | None, numeric: bool
) -> tuple[pd.Index, bool | None]:
    cells = table.cells(column)
    if cells.dtype.kind in "mM" or isinstance(cells.iloc[0], timedelta):
        return _typed(table, column), day_first
    sample = Numbers.of_series(cells.iloc[:: len(cells) // 100 + 1])
    if np.count_nonzero(sample.forms > WORD) >= sample.count(WORD):
        values = table.values(column)
        if (bad := np.flatnonzero(~(np.abs(values) < LARGEST_TIME))).size:
            raise table.error(bad[0], column, not_a_number(cells.iloc[bad[0]]))
        if numeric or not are_packed_dates(values):
            return pd.Index(values.astype(np.int64) if np.all(values % 1 == 0) else values), day_first
    if (times := _iso_in_bulk(cells)) is not None:
        return times, day_first
    if day_first is None:
        day_first = shown_order(distinct_cells(cells)[1])
    return _parsed(table, column, day_first), day_first


def not_a_number(cell: Any) -> BadCell:
    if not label(cell):
        return BadCell("the time is missing. Fill it in, or delete the row.")
    return BadCell(
        f"{quoted(cell)} is not a usable number, as the other times are. Correct or delete the row."
    )


def _typed(table: RawTable, column: int) -> pd.Index:
    cells = table.cells(column)
    try:
        times = pd.DatetimeIndex(cells) if cells.dtype.kind == "M" else pd.TimedeltaIndex(cells)
        times = times.as_unit("us")
    except (TypeError, ValueError, OverflowError) as error:
        raise table.error(0, column, "the times are of mixed kinds. Write them all in one way.") from error
    if times.hasnans:
        raise table.error(int(np.argmax(times.isna())), column, not_a_number(None))
    return times


def _iso_in_bulk(cells: pd.Series) -> pd.Index | None:
    if is_arrow_text(cells) and not cells.hasnans:
        for zone in (None, "UTC"):
            with suppress(pa.ArrowInvalid):
                pa.array(cells.iloc[:1]).cast(pa.timestamp("us", zone))  # failing on all the cells is slow
                return pd.DatetimeIndex(pa.array(cells).cast(pa.timestamp("us", zone)).to_pandas())
    return None


def _parsed(table: RawTable, column: int, day_first: bool | None) -> pd.Index:
    zoned: bool | None = None

    def microseconds(cell: Any) -> int:
        nonlocal zoned
        moment = parse_timestamp(cell, day_first)
        if zoned is None:
            zoned = moment.tzinfo is not None
        if zoned != (moment.tzinfo is not None):
            raise BadCell(
                f"only some times have a zone, as {quoted(cell)} shows. Give all of them one, or none."
            )
        return since_epoch(moment)

    codes, moments = table.convert(column, microseconds)
    times = pd.DatetimeIndex(np.array(moments, dtype="datetime64[us]")[codes])
    return times.tz_localize(UTC) if zoned else times


def is_numeric(times: pd.Index) -> bool:
    return times.dtype.kind in "fiu"


def kind_of(times: pd.Index) -> str:
    if times.dtype.kind == "M":
        return "timestamps with a zone" if times.tz else "timestamps without a zone"
    return "numbers" if is_numeric(times) else "durations"


def ticks(times: pd.Index) -> np.ndarray:
    """Give times as numbers: their own, or microseconds."""
    return times.to_numpy() if is_numeric(times) else times.as_unit("us").asi8


def later(times: pd.Index, amounts: np.ndarray) -> pd.Index:
    """Give the times, each moved on by so many ticks."""
    if not is_numeric(times):
        return times + pd.TimedeltaIndex(np.rint(amounts).astype("timedelta64[us]"))
    return times + (amounts if times.dtype.kind == "f" else np.rint(amounts).astype(np.int64))


def as_array(times: pd.Index) -> np.ndarray:
    """Give times as an array. NumPy has no zones, so zoned times are objects, which equal rows share."""
    if getattr(times, "tz", None) is None:
        return times.to_numpy(copy=True)
    codes, distinct = pd.factorize(times)
    return distinct.to_numpy(object)[codes]
