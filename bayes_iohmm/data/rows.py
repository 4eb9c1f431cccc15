"""One record at a time, for live monitoring."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from bayes_iohmm.data.fleet import Schema


class Row(NamedTuple):
    unit: str
    time: Any  # as given
    position: float  # on the time axis, in steps
    action: int  # into `schema.actions`
    readings: np.ndarray  # (sensors,), NaN where missing
    failed: bool  # right after this row
    replaced: bool  # right after this row


class RowParser:
    """Reads records as `as_fleet` reads a table's rows.

    The batch reader gives a gap's rows the action of the row before the gap, and no readings.
    """

    def __init__(self, schema: Schema) -> None:
        self.schema = schema

    def parse(self, record: Mapping[str, Any]) -> Row:
        schema = self.schema
        return Row(
            str(record[schema.unit]),
            record[schema.time],
            float(record[schema.time]) / schema.step,
            schema.actions.index(str(record[schema.action])) if schema.action else 0,
            np.array([float(record[name] or "nan") for name in schema.sensors]),
            record.get(schema.failed or "failed") in (1, "1"),
            record.get("replaced") in (1, "1"),
        )

    def steps_between(self, earlier: Row, later: Row) -> int:
        """1 for the next row, more after a gap, 0 for a repeat, negative for a row out of order."""
        return round(later.position - earlier.position)
