"""Telling when local times go wrong only because the clocks changed."""

from __future__ import annotations

from datetime import datetime, timedelta
from typing import Any
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

# One for each widely used rule.
_ZONES = (
    "Europe/London Europe/Berlin Europe/Helsinki America/New_York America/Santiago "
    "Australia/Sydney Pacific/Auckland Asia/Jerusalem Africa/Cairo"
)
_HOUR = timedelta(hours=1)


def clock_change(start: Any, end: Any) -> str:
    """Give the remedy, if these times have no zone and clocks changed about then. Otherwise empty."""
    if (
        not all(isinstance(one, datetime) and one.tzinfo is None for one in (start, end))
        or abs(end - start) > 48 * _HOUR
    ):
        return ""
    around = [datetime.combine(moment.date(), moment.time()) for moment in sorted([start, end])]
    try:
        zones = [ZoneInfo(name) for name in _ZONES.split()]
        changed = any(
            zone.utcoffset(around[0] - _HOUR) != zone.utcoffset(around[1] + _HOUR) for zone in zones
        )
    except (ZoneInfoNotFoundError, OverflowError):
        return ""
    remedy = (
        "Clocks change for daylight saving about then. If these are local times, export them in UTC or with "
        "their zone, as 2024-10-27 02:00+01:00. If not, correct the time."
    )
    return remedy if changed else ""
