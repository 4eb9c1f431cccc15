"""Each unit's own early level, built from the rows seen so far."""

from __future__ import annotations

import numba
import numpy as np

_REACH = 4.0  # noise deviations from the median, beyond which a reading is pulled in


def new_memory(rows: int, sensors: int) -> np.ndarray:
    """Make room for a new life's baseline, all NaN at first.

    The array will hold each sensor's first `rows` readings, sorted, and in one more row their robust mean.
    """
    return np.full((rows + 1, sensors), np.nan)


@numba.njit(cache=True, nogil=True)
def running_baselines(
    values: np.ndarray, memory: np.ndarray, noise: np.ndarray, counts: np.ndarray
) -> np.ndarray:
    """Give `[row, sensor]`: the baseline as it was known at each of a life's next rows. Updates `memory`.

    A sensor's baseline is the mean of its first `counts[sensor]` readings, or of those so far, with any that
    lie far from their median pulled in.
    """
    rows = len(memory) - 1
    baselines = np.empty(values.shape)
    for sensor in range(values.shape[1]):
        seen = 0
        while seen < rows and not np.isnan(memory[seen, sensor]):
            seen += 1
        for row in range(len(values)):
            value = values[row, sensor]
            if seen < counts[sensor] and not np.isnan(value):
                place = seen  # insertion keeps the readings sorted
                while place > 0 and memory[place - 1, sensor] > value:
                    memory[place, sensor] = memory[place - 1, sensor]
                    place -= 1
                memory[place, sensor] = value
                seen += 1
                median = 0.5 * (memory[(seen - 1) // 2, sensor] + memory[seen // 2, sensor])
                reach, excess = _REACH * noise[sensor], 0.0
                for index in range(seen):
                    excess += min(max(memory[index, sensor] - median, -reach), reach)
                memory[rows, sensor] = median + excess / seen
            baselines[row, sensor] = memory[rows, sensor]
    return baselines
