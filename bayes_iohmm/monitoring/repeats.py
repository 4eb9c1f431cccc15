"""Telling a row that is sent again from a new one, also where the time starts again with each life."""

from __future__ import annotations

import hashlib
from dataclasses import dataclass, field

import numpy as np

from bayes_iohmm.common.errors import InputError
from bayes_iohmm.data.formats.cells import quoted
from bayes_iohmm.data.time.daylight import clock_change
from bayes_iohmm.monitoring.records import Row

_REMEMBERED = 4096  # rows of a unit whose time may start again


class Repeated(InputError):
    """A row is not after the last one that was taken for its unit."""

    @classmethod
    def at(cls, row: Row) -> Repeated:
        problem = f"Unit {quoted(row.unit)} already has a row at time {row.time}. The first one stands."
        return cls(f"{problem} {clock_change(row.moment, row.moment)}".strip())

    @classmethod
    def back(cls, latest: Row, row: Row) -> Repeated:
        remedy = clock_change(row.moment, row.moment) or "If it was replaced, flag its last row before that."
        return cls(f"Unit {quoted(row.unit)} goes back from time {latest.time} to {row.time}. {remedy}")


@dataclass
class Past:
    """What is remembered of a unit's earlier rows. Dates need none of it, since they only go forward."""

    earliest: float = np.inf  # the time at which its first life began, in ticks
    began: float = np.inf  # and its latest
    runs_on: bool = False  # its time went on from one life to the next
    complete: bool = True  # no row has been forgotten
    digests: dict[int, None] = field(default_factory=dict)  # oldest first
    rereading: bool = False  # the stream began again from its very first row, and has not caught up

    def note(self, row: Row, begins: bool, before: Row | None) -> None:
        """Remember a row that was taken. If it `begins` a life, `before` ended the one before."""
        if row.moment is not None:
            return
        if begins:
            self.earliest, self.began = min(self.earliest, row.ticks), row.ticks
            self.runs_on = before is not None and row.ticks > before.ticks
        if begins or not self.runs_on:
            self.digests[_digest(row)] = None
        # While the time runs on, only the unit's very first row could pass for a new start.
        while len(self.digests) > (1 if self.runs_on else _REMEMBERED):
            del self.digests[next(reversed(self.digests) if self.runs_on else iter(self.digests))]
            self.complete = False

    def check(self, row: Row, latest: Row, ended: bool) -> None:
        """Raise `Repeated` unless the row may follow `latest`, with which its life has perhaps `ended`."""
        seen = _digest(row) in self.digests
        # Counts may well recur at the same age in another life, and so may frozen readings.
        telling = bool(np.nansum(row.readings % 1)) and not np.array_equal(
            row.readings, latest.readings, equal_nan=True
        )
        if self.rereading and not self.runs_on and (seen or not (telling and self.complete)):
            self.rereading = _digest(row) != _digest(latest)
            raise Repeated.at(row)
        self.rereading = False
        if row.ticks == latest.ticks and not ended:
            return  # it may bring a flag, or end a standstill
        if seen and telling:
            raise Repeated.at(row)
        if ended and row.ticks <= latest.ticks:
            start = self.earliest if self.runs_on else (min(self.began, latest.ticks) + latest.ticks) / 2
            if _digest(row) == _digest(latest):
                raise Repeated.at(row)
            if row.moment is not None or row.ticks > start or (seen and self.runs_on):
                raise Repeated.back(latest, row)


def _digest(row: Row) -> int:
    facts = np.append(row.readings, row.ticks)
    return int.from_bytes(hashlib.blake2b(repr(facts.tolist()).encode(), digest_size=8).digest())
