"""Rows whose unit or time was mistyped. Each lies alone, and leaves a hole where it belongs."""

from difflib import SequenceMatcher

import numpy as np

from bayes_iohmm.data.columns.lives import LifeIndex, Roles, find_lives
from bayes_iohmm.data.formats.cells import listed, name_key, quoted
from bayes_iohmm.data.formats.raw_table import RawTable
from bayes_iohmm.data.time.column import ABSURD, is_absurd

_MOST_CHECKED = 20  # units of one row. Where there are more, they are no typos.
LEAP = 20  # steps. A lone row so far from the next may have a mistyped time.


def without_mistyped(
    table: RawTable, roles: Roles, lives: LifeIndex, step: float, far: float | None
) -> LifeIndex:
    """Leave out the rows with mistyped times. In histories, which have no `far`, refuse the first."""
    wrong = _mistyped(lives, step, far)
    if len(wrong) and far is None and not table.in_order:  # the record holds later tables, which lost the row
        raise table.error(wrong[0], roles.time, _problem(lives, wrong[0]))
    if not 0 < len(wrong) < len(table):
        return lives
    kept = leave_out(table, roles.time, wrong)
    return find_lives(table, roles, lives.times[kept], lives.stopped[kept], lives.all_failed, lives.events)


def _mistyped(lives: LifeIndex, step: float, far: float | None) -> np.ndarray:
    """The table's rows that lie alone before or after their unit's others, and cannot belong there.

    Such a row stands in the table between two that follow one another, or it is over `far` steps away.
    By default that is a typical life, and far more than any other gap.
    """
    steps = lives.ticks / step
    bounds = lives.unit_offsets
    gaps = np.diff(steps, append=0)
    sizes = np.diff(bounds)
    gaps[bounds[1:] - 1] = 0
    firsts = bounds[:-1][sizes > 1]
    lasts = bounds[1:][sizes > 1] - 1
    ends = np.append(firsts, lasts)
    inner = np.append(firsts + 1, lasts - 1)
    apart = gaps[np.minimum(ends, inner)]
    if far is None:
        gaps[np.minimum(ends, inner)] = 0
        far = max(np.median(lives.lengths) * gaps.mean(), 3 * gaps.max(), 5 * LEAP)
        far = far if gaps.any() else np.inf
    found = np.flatnonzero(is_absurd(lives.times))
    if (apart > LEAP).any():
        places = np.argsort(lives.order)
        off_centre = np.abs(steps - np.median(steps))
        before, after = (places.take(lives.order[ends] + side, mode="clip") for side in (-1, 1))
        units = np.searchsorted(bounds, [before, after, ends], side="right")
        in_hole = (after - before == 1) & (before != ends) & (after != ends) & (units == units[0]).all(axis=0)
        # Of a unit's only two rows, the one further from the fleet is at fault.
        is_outer = (sizes[units[2] - 1] > 2) | (off_centre[ends] > off_centre[inner] + 1)
        found = np.union1d(found, lives.order[ends[(apart > LEAP) & (in_hole | (apart > far)) & is_outer]])
    return found


def _problem(lives: LifeIndex, row: int) -> str:
    if is_absurd(lives.times[[row]])[0]:
        return ABSURD
    place = int(np.argmax(lives.order == row))
    unit = quoted(lives.units[lives.life_of_row[place]])
    is_first = place in lives.unit_offsets
    start, end = lives.times[lives.order.take([place - 1 + is_first, place + is_first], mode="clip")]
    return (
        f"unit {unit} goes from time {start} to {end}, so its gaps add up to more than the limit for a lone "
        "row. Correct this row's time, or delete it."
    )


def leave_out(table: RawTable, time: int, mistyped: np.ndarray) -> np.ndarray:
    """Take rows with mistyped times out of the table, so that they cost no answer. Returns the others."""
    places = listed((f"{table.place(row)} ({quoted(table.cells(time).iloc[row])})" for row in mistyped), 5)
    table.notes.append(f"Warning: left out for a time far from its unit's others: {places}. Correct it.")
    table.keep(kept := np.delete(np.arange(len(table)), mistyped))
    return kept


def stray_rows(lives: LifeIndex) -> list[str]:
    """A note on any rows that seem to have a mistyped unit. A life that is merely short draws none."""
    of_units = np.split(lives.ticks, lives.unit_offsets[1:-1])
    times = dict(zip(dict.fromkeys(lives.units), of_units, strict=True))
    found = []
    for name in [name for name, unit_times in times.items() if len(unit_times) == 1][:_MOST_CHECKED]:
        homes = (other for other, unit_times in times.items() if _has_gap_at(unit_times, times[name][0]))
        if home := next((other for other in homes if _one_edit_apart(name, other)), None):
            found.append(f"{quoted(name)} (perhaps {quoted(home)})")
    return [f"Only one row in a life of {listed(found, 5)}. Check the spelling."] if found else []


def _has_gap_at(times: np.ndarray, time: float) -> bool:
    if len(times) <= 5:
        return False
    step = abs(times[-1] - times[0]) / (len(times) - 1)
    return bool(times[0] - step <= time <= times[-1] + step and time not in times)


def _one_edit_apart(one: str, other: str) -> bool:
    one, other = name_key(one), name_key(other)
    shared = sum(block.size for block in SequenceMatcher(None, one, other).get_matching_blocks())
    return shared >= max(len(one) - 1, len(other) - 1, 1)
