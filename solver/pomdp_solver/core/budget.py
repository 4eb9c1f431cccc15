"""What a solve has spent: time, which only ever stops it, and work, which steers it repeatably."""

from __future__ import annotations

import math
import time


class Budget:
    def __init__(self, seconds: float | None = None) -> None:
        self._began = time.perf_counter()
        self._limit = math.inf if seconds is None else seconds
        self.work = 0.0  # roughly, vectorised multiplications

    @property
    def seconds(self) -> float:
        return time.perf_counter() - self._began

    @property
    def expired(self) -> bool:
        return self.seconds >= self._limit
