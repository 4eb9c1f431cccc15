"""Sharing work between the two bounds, in favour of the one that has lately gained more for it."""

from __future__ import annotations

from dataclasses import dataclass

_MEMORY = 0.7
_LEAST_SHARE, _MOST_SHARE = 0.15, 3.0  # the upper bound's work, as a multiple of the lower bound's


@dataclass
class _Record:
    gain: float = 0.0
    work: float = 0.0

    def add(self, gain: float, work: float) -> None:
        self.gain = _MEMORY * self.gain + gain
        self.work = _MEMORY * self.work + work

    @property
    def rate(self) -> float:
        return self.gain / self.work if self.work else 0.0


class Effort:
    def __init__(self) -> None:
        self._lower, self._upper = _Record(), _Record()
        self._owed = 0.0

    @property
    def upper_is_due(self) -> bool:
        return self._owed > 0

    def spent_on_lower(self, gain: float, work: float) -> None:
        self._lower.add(gain, work)
        share = self._upper.rate / self._lower.rate if self._lower.rate > 0 else _MOST_SHARE
        self._owed += work * min(max(share, _LEAST_SHARE), _MOST_SHARE)

    def spent_on_upper(self, gain: float, work: float) -> None:
        self._upper.add(gain, work)
        self._owed -= work
