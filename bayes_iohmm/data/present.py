"""A fleet as it stands at one time, which may be later than a unit's last row, or earlier."""

from __future__ import annotations

import re
from dataclasses import replace
from datetime import date, datetime
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from bayes_iohmm.common.errors import InputError
from bayes_iohmm.data import limits
from bayes_iohmm.data.fleet import Fleet, pad_lives
from bayes_iohmm.data.formats.cells import BadCell, label, quoted
from bayes_iohmm.data.formats.numerals import Marks
from bayes_iohmm.data.quality.believing import apply_norms
from bayes_iohmm.data.schema import Schema
from bayes_iohmm.data.time.column import as_array, later, ticks
from bayes_iohmm.data.time.parsing import MICROSECONDS, parse_timestamp, since_epoch
from bayes_iohmm.data.time.step_size import JITTER, position, step_in_ticks

Time: TypeAlias = str | float | date | np.datetime64

_LONGEST_SILENCE = 5  # times the length of most lives. More steps would change no answer.


class LastRows(NamedTuple):
    """The times, in ticks, of the rows at which a fleet's units end."""

    times: np.ndarray
    in_service: np.ndarray
    isolated: np.ndarray  # it is a lone row after a gap, and so may have a mistyped date
    is_date: np.ndarray

    @classmethod
    def of(cls, fleet: Fleet) -> LastRows:
        records = fleet.as_recorded
        rows = records.offsets[1:][fleet.latest] - 1
        times = pd.Index(records.times[rows])
        isolated = records.recorded[rows] & ~records.recorded[rows - 1]
        is_date = np.full(len(rows), times.dtype.kind == "M")
        return cls(ticks(times), fleet.in_service[fleet.latest], isolated, is_date)

    @property
    def now(self) -> float | None:
        """The latest time. If most units end at other numbers, each has its own, such as running hours."""
        times = self.times[~self.isolated | pd.Index(self.times).duplicated()]
        if not len(times) or not self.in_service.any():
            return None
        is_shared = np.mean(self.times[self.in_service] == times.max()) >= 0.5
        return times.max() if self.is_date.all() or is_shared else None


def as_of(fleet: Fleet, time: Time | None = None) -> Fleet:
    """Leave out the rows after this time, and add a blank step for each that a unit in service was silent.

    By default the time is the latest in the table, if the units share a calendar.
    """
    if not len(fleet):
        return fleet
    if time is None:
        return fleet if is_by_age(fleet.schema) else extend_to(fleet, LastRows.of(fleet).now)
    start, end = _span(time, fleet)
    fleet = _cut(fleet, end, time)
    return extend_to(fleet, max(start, LastRows.of(fleet).times.max()))


def is_by_age(schema: Schema) -> bool:
    return bool(schema.clock and schema.clock.column in (None, schema.time))


def starts_again(fleet: Fleet) -> np.ndarray:
    """For each life but the first, whether its unit's time starts again with it."""
    times = ticks(fleet.times)
    firsts = fleet.offsets[1:-1]
    return (times[firsts] <= times[firsts - 1]) & ~fleet.latest[:-1]


def extend_to(fleet: Fleet, now: float | None) -> Fleet:
    """Give each life in service blank rows up to this time, in ticks."""
    if now is None:
        return fleet
    schema = fleet.schema
    records = fleet.as_recorded
    lasts = records.offsets[1:] - 1
    behind = position(now, schema) - position(ticks(records.times[lasts]), schema)
    silent = np.floor(behind + JITTER).clip(0) * fleet.in_service
    if not silent.any():
        return fleet
    longest = _LONGEST_SILENCE * schema.norms.longest_gap if schema.norms else np.inf
    most = max(min(longest, limits.MAX_GAP_STEPS / np.count_nonzero(silent)), 1)
    added = np.minimum(silent, most).astype(np.int64)

    longer, since = pad_lives(records, 0, added)
    is_new = since > 0
    lives = longer.life_of_row
    ahead = since + is_new * (silent - added)[lives]  # the last of them is now, however few are added
    times = as_array(later(pd.Index(longer.times), ahead * step_in_ticks(schema)))
    # A unit that stood still may have been started since, unless its log would have said so.
    if longer.doubts is not None:
        longer.doubts[is_new, : -1 if schema.on_change else None] = 0
    ran_last = np.maximum.accumulate(np.arange(len(records.actions)) * records.counted)[lasts]
    longer.actions[is_new] = records.actions[ran_last[lives[is_new]]]
    return apply_norms(replace(longer, times=times, recorded=longer.recorded & ~is_new))


def _cut(fleet: Fleet, end: float, time: Time) -> Fleet:
    records = fleet.as_recorded
    times = ticks(records.times)
    if starts_again(records).any():
        raise InputError("Time starts again within a unit, so --as-of could fall in several lives. Drop it.")
    if (times <= end).all():
        return fleet
    kept = np.flatnonzero((times <= end) & records.recorded)
    if not len(kept):
        raise InputError(f"The table has no row up to {time}. Give a later time to --as-of.")
    lives = records.life_of_row[kept]
    rows = records.ages[kept] + 1
    is_last = np.append(np.diff(lives) > 0, True)
    cut = records.take(lives[is_last], rows[is_last])
    if cut.ordered_at is not None:
        cut = replace(cut, ordered_at=np.where(cut.ordered_at <= end, cut.ordered_at, np.inf))
    if cut.repaired_at is not None:
        cut = replace(cut, repaired_at=np.fromiter((own[own <= end] for own in cut.repaired_at), object))
    return apply_norms(cut)


def _span(time: Time, fleet: Fleet) -> tuple[float, float]:
    """The first and last tick of a time that a user gave. A date without an hour lasts all day."""
    example = pd.Index(fleet.times[:1])
    try:
        if example.dtype.kind == "m":
            span = pd.Timedelta(time) / pd.Timedelta(microseconds=1)
            return span, span
        if example.dtype.kind != "M":
            if not np.isfinite(number := Marks(fleet.schema.decimal).read(time)):
                raise BadCell(f"{quoted(time)} is not a number, as the table's times are.")
            return number, number
        moment = parse_timestamp(time, fleet.schema.day_first)
    except ValueError as problem:
        raise InputError(f"In --as-of, {problem}") from None
    if moment.tzinfo and not example.tz:
        raise InputError(f"--as-of {time} has a zone, and the table's times have none. Leave it out.")
    is_utc = bool(re.fullmatch(r"(?!(19|20)\d\d[01])\d{9,}(\.\d*)?", label(time)))  # a time since 1970
    start = since_epoch(moment if moment.tzinfo or is_utc else pd.Timestamp(moment).tz_localize(example.tz))
    has_hour = isinstance(time, datetime | np.datetime64) or is_utc or re.search(r":|\d{9}", str(time))
    is_day = not has_hour and not (moment.hour or moment.minute)
    return start, start + is_day * (MICROSECONDS["days"] - 1)
