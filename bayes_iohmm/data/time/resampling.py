"""From rows as they were recorded to one row a step: gaps are filled, and dense rows resampled."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd

from bayes_iohmm.common.errors import InputError
from bayes_iohmm.data import limits
from bayes_iohmm.data.doubts import Doubt
from bayes_iohmm.data.fleet import Fleet
from bayes_iohmm.data.formats.cells import counted, quoted
from bayes_iohmm.data.time.column import as_array, later, ticks
from bayes_iohmm.data.time.daylight import clock_change
from bayes_iohmm.data.time.step_size import describe, is_whole, position, step_in_ticks, step_of


def on_grid(origin: str, fleet: Fleet, times: pd.Index) -> Fleet:
    """Give a fleet one row for each step.

    `fleet` holds only recorded rows, in order, and `times` are theirs.
    """
    schema, notes = fleet.schema, []
    step = describe(schema.step, schema.time_unit)
    raw, raw_times = fleet, times
    if schema.resampled:
        rows = len(times)
        fleet, times = _resampled(fleet, times)
        notes.append(f"Resampled {counted(rows, 'row')} to {len(times):,}, one for each step of {step}.")
    steps = _steps_to_next(fleet, times)
    if (off := np.flatnonzero(~is_whole(steps))).size:
        raise InputError(
            f"{_between(origin, fleet, times, off[0])}, which is not a whole number of steps of {step}. "
            + (
                clock_change(times[off[0]], times[off[0] + 1])
                or "Correct the time or, if sampling is irregular, pass --resample STEP when fitting."
            )
        )
    whole = np.rint(steps)
    if (jitter := np.abs(steps - whole).max()) > 0.01:
        notes.append(
            f"Times are up to {jitter:.0%} of a step off a regular step of {step}, and count as on it."
        )
    missing = whole.sum() - len(whole)
    if missing > max(limits.MAX_GAP_STEPS, len(whole)):
        raise InputError(
            f"{_between(origin, fleet, times, int(whole.argmax()))}, and gaps add up to {missing:.3g} steps "
            f"of {step}, over the limit of {limits.MAX_GAP_STEPS:,}. Correct the time, or pass a longer step "
            "to --resample when fitting."
        )
    if missing:
        limits.check_size(f"{origin}, with its gaps filled,", int(whole.sum()), len(schema.sensors))
        if (gaps := (whole - 1) * ~fleet.stopped).any():  # a stopped machine stays so until its next row
            longest = int(gaps.argmax())
            notes.append(
                f"{counted(int(gaps.sum()), 'step')} without a row count as running with "
                f"{'unchanged' if schema.on_change else 'no'} readings. "
                f"The longest gap is in unit {_unit(fleet, longest)}, after {times[longest]}."
            )
        fleet, times = _filled(fleet, times, whole.astype(np.int64))
    if schema.resampled and schema.on_change:
        fleet = _weighed_by_time(fleet, raw, ticks(raw_times) / step_in_ticks(schema))
    return replace(fleet, times=as_array(times), notes=(*fleet.notes, *notes))


def pool(
    window: np.ndarray, actions: np.ndarray, readings: np.ndarray, weights: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Give each window's commonest action, its mean readings under that action, and whether it has weight.

    `window` numbers the rows 0, 0, 1, 2, 2, ... in order. A tie goes to the latest action. A row in which the
    machine stood still has no weight.
    """
    _, pair = np.unique(window * (actions.max() + 1) + actions, return_inverse=True)
    shares = np.bincount(pair, weights)[pair].round(6)
    most = np.maximum.reduceat(shares, starts := np.flatnonzero(np.diff(window, prepend=-1)))
    chosen = actions[np.maximum.reduceat(np.arange(len(window)) * (shares == most[window]), starts)]
    weights = weights * (actions == chosen[window])
    means = np.empty((len(starts), readings.shape[1]))
    for sensor, values in enumerate(readings.T):
        used = weights * ~np.isnan(values)
        with np.errstate(invalid="ignore"):
            means[:, sensor] = np.bincount(window, used * np.nan_to_num(values)) / np.bincount(window, used)
    return chosen, means, most > 0


def pool_held(
    places: np.ndarray, actions: np.ndarray, readings: np.ndarray, running: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Apply `pool` to each step that ends among these rows. A `running` row counts for as long as it held.

    `places` are the rows' times in steps, and must span the end of a step.
    """
    steps = step_of(places)
    pieces = np.diff(steps).astype(np.int64) + 1
    source = np.repeat(np.arange(len(pieces)), pieces)
    step = steps[source] + np.arange(len(source)) - (np.cumsum(pieces) - pieces)[source]
    held = np.minimum(places[source + 1], step + 1) - np.maximum(places[source], step)
    ended = step < steps[-1]
    source, window = source[ended], (step[ended] - steps[0]).astype(np.int64)
    return pool(window, actions[source], readings[source], np.maximum(held[ended], 0) * running[source])


def pooled_doubts(doubts: np.ndarray, ran: np.ndarray, stop: int) -> np.ndarray:
    """Give pooled steps the markers of the rows that stand for them, and `stop` if nothing ran in them."""
    return np.column_stack([doubts[:, :-1] * ran[:, None], np.where(ran, Doubt.NONE, stop)]).astype(np.int8)


def _weighed_by_time(fleet: Fleet, raw: Fleet, places: np.ndarray) -> Fleet:
    """Replace every row but a life's first by the mean over the step before it."""
    actions, readings, ran, running = (
        fleet.actions.copy(),
        fleet.readings.copy(),
        ~fleet.stopped,
        ~raw.stopped,
    )
    for life in np.flatnonzero(fleet.lengths > 1):
        of_life, rows = (
            slice(*raw.offsets[life : life + 2]),
            slice(fleet.offsets[life] + 1, fleet.offsets[life + 1]),
        )
        actions[rows], readings[rows], ran[rows] = pool_held(
            places[of_life], raw.actions[of_life], raw.readings[of_life], running[of_life]
        )
    doubts = None if fleet.doubts is None else pooled_doubts(fleet.doubts, ran, _kind_of_stop(raw))
    return replace(fleet, actions=actions, readings=readings, doubts=doubts)


def _resampled(fleet: Fleet, times: pd.Index) -> tuple[Fleet, pd.Index]:
    """Let the first row in each step stand for it, pooled with the later rows of the step before.

    So a row never changes when more data arrives.
    """
    advance = np.diff(position(ticks(times), fleet.schema), prepend=np.inf)
    advance[fleet.offsets[:-1]] = np.inf
    closes = advance > 0
    kept = np.flatnonzero(closes)
    window = np.cumsum(closes) - closes
    used = closes | np.append(advance[kept] == 1, False)[window]
    actions, readings, ran = pool(
        window[used], fleet.actions[used], fleet.readings[used], ~fleet.stopped[used]
    )
    resampled = replace(
        fleet,
        offsets=np.searchsorted(kept, fleet.offsets),
        actions=actions,
        readings=readings,
        recorded=closes[kept],
        doubts=None if fleet.doubts is None else pooled_doubts(fleet.doubts[kept], ran, _kind_of_stop(fleet)),
    )
    return resampled, times[kept]


def _kind_of_stop(fleet: Fleet) -> int:
    return 0 if fleet.doubts is None else int(fleet.doubts[:, -1].max())


def _steps_to_next(fleet: Fleet, times: pd.Index) -> np.ndarray:
    steps = np.diff(position(ticks(times), fleet.schema), append=0.0)
    steps[fleet.offsets[1:] - 1] = 1
    return steps


def _unit(fleet: Fleet, row: int) -> str:
    return quoted(fleet.units[fleet.life_of_row[row]])


def _between(origin: str, fleet: Fleet, times: pd.Index, row: int) -> str:
    return f"{origin}: unit {_unit(fleet, row)} goes from time {times[row]} to {times[row + 1]}"


def _filled(fleet: Fleet, times: pd.Index, steps: np.ndarray) -> tuple[Fleet, pd.Index]:
    """Give each row, followed by the steps that it leaves empty. Those keep its action, or its standstill."""
    starts = np.concatenate([[0], np.cumsum(steps)])
    source = np.repeat(np.arange(len(steps)), steps)
    since = np.arange(starts[-1]) - starts[source]
    readings = fleet.readings[source]
    if not fleet.schema.on_change:
        readings[since > 0] = np.nan
    doubts = None if fleet.doubts is None else fleet.doubts[source]
    if doubts is not None:
        doubts[since > 0, :-1] = Doubt.NONE
    filled = replace(
        fleet,
        offsets=starts[fleet.offsets],
        actions=fleet.actions[source],
        readings=readings,
        recorded=since == 0,
        doubts=doubts,
    )
    return filled, later(times[source], since * step_in_ticks(fleet.schema))
