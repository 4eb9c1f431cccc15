"""Rows whose unit's name was mistyped. Each makes a unit of one row, and leaves a hole in the true one."""

from __future__ import annotations

from difflib import SequenceMatcher

import numpy as np

from bayes_iohmm.data.columns.lives import LifeIndex
from bayes_iohmm.data.formats.cells import listed, name_key, quoted

_MOST_CHECKED = 20  # units of one row. Where there are more, they are no slips.


def stray_rows(lives: LifeIndex, ticks: np.ndarray) -> list[str]:
    """Give a note on any rows that seem to have a mistyped unit. A life that is merely short draws none."""
    names, first = np.unique(np.array(lives.units, dtype=object), return_index=True)
    bounds = np.append(lives.offsets[np.sort(first)], len(lives.order))
    times = dict(zip(names[np.argsort(first)], np.split(ticks[lives.order], bounds[1:-1]), strict=True))
    found = []
    for name in [name for name, unit_times in times.items() if len(unit_times) == 1][:_MOST_CHECKED]:
        homes = (other for other, unit_times in times.items() if _has_room(unit_times, times[name][0]))
        if home := next((other for other in homes if _one_slip_apart(name, other)), None):
            found.append(f"{quoted(name)} (perhaps {quoted(home)})")
    return [f"Only one row in a life of {listed(found, 5)}. Check the spelling."] if found else []


def _has_room(times: np.ndarray, time: float) -> bool:
    if len(times) <= 5:
        return False
    step = abs(times[-1] - times[0]) / (len(times) - 1)
    return bool(times[0] - step <= time <= times[-1] + step and time not in times)


def _one_slip_apart(one: str, other: str) -> bool:
    one, other = name_key(one), name_key(other)
    shared = sum(block.size for block in SequenceMatcher(None, one, other).get_matching_blocks())
    return shared >= max(len(one) - 1, len(other) - 1, 1)
