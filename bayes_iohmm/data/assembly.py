"""The last step of reading: a table's rows become a fleet with one row a step.

Gaps are filled, and dense rows resampled.
"""

from dataclasses import replace

import numpy as np
import pandas as pd

from bayes_iohmm.common.errors import InputError
from bayes_iohmm.data import limits
from bayes_iohmm.data.ages import UNKNOWN
from bayes_iohmm.data.columns.actions import read_actions
from bayes_iohmm.data.columns.attributes import life_attributes, with_known_attributes
from bayes_iohmm.data.columns.lives import LifeIndex, Roles
from bayes_iohmm.data.columns.sensors import LEAKS
from bayes_iohmm.data.columns.standstill import row_doubts
from bayes_iohmm.data.doubts import Doubt, Finding
from bayes_iohmm.data.fleet import Fleet, pad_lives, rows_of
from bayes_iohmm.data.formats.cells import counted, quoted
from bayes_iohmm.data.formats.raw_table import RawTable
from bayes_iohmm.data.quality.believing import announce_notes, apply_norms
from bayes_iohmm.data.quality.calibration import learn_norms
from bayes_iohmm.data.schema import RAN, Schema
from bayes_iohmm.data.time.column import as_array, clock_change, later, ticks
from bayes_iohmm.data.time.step_size import describe, is_whole, position, step_in_ticks, step_of

_WORN = 0.7  # of the wear at a typical failure: from here on, a life may well have ended with its rows


def assemble(
    table: RawTable, schema: Schema, roles: Roles, lives: LifeIndex, readings: np.ndarray, entry: np.ndarray
) -> Fleet:
    """Make the fleet, and show its notes. `readings` are in the order of the lives."""
    actions = np.zeros(len(table), np.int64)
    new_loads: tuple[str, ...] = ()
    if roles.loads and not lives.stopped.all():
        actions, new_loads = read_actions(table, roles.loads, schema)
        actions *= ~lives.stopped
    attributes = life_attributes(table, schema, lives) if schema.attribute_names else None
    table.columns.clear()  # filling gaps needs the memory
    if renewed := len(lives.units) - len(set(lives.units)):
        table.notes.append(
            f"A failure or replacement within a unit's rows starts a new life ({renewed:,} in all)."
        )
    stop = Doubt.STOPPED if schema.running or RAN.column in table.names else Doubt.STANDSTILL
    doubts = row_doubts(schema, readings, lives.stopped[lives.order], stop, table.notes)
    leaks = [Finding(column=name, finding=LEAKS, treated_as="no sensor") for name in table.leaks]
    events = lives.events
    sources = lives.all_failed, roles.failed, events, schema.fails_at
    recorded = Fleet(
        schema=schema,
        units=lives.units,
        failed=lives.failed,
        replaced=lives.replaced,
        offsets=lives.offsets,
        times=lives.ticks,
        actions=actions[lives.order],
        readings=readings,
        recorded=np.ones(len(lives.order), dtype=bool),
        notes=tuple(dict.fromkeys(table.notes)),
        outcomes_known=any(told is not None for told in sources),
        unseen=entry.clip(0) if (entry > 0).any() else None,
        undated=entry == UNKNOWN,
        new_loads=new_loads,
        doubts=doubts if doubts.any() else None,
        findings=(*leaks, *(events.findings if events else ())),
        ordered_at=events.parts_ordered(lives.units, lives.offsets, lives.ticks, schema) if events else None,
        repaired_at=lives.repaired_at,
        attributes=attributes,
    )
    recorded = with_known_attributes(recorded)
    gridded = _on_grid_until_orders(table.origin, recorded, lives.times[lives.order], lives.late)
    return announce_notes(apply_norms(gridded))


def _on_grid_until_orders(origin: str, fleet: Fleet, times: pd.Index, late: np.ndarray) -> Fleet:
    """Apply `on_grid`, with blank rows up to the order where a life's last readings were still sound.

    `late` is the time from each life's last row to its order, if that is long.
    """
    gridded = on_grid(origin, fleet, times)
    lives = np.flatnonzero(late)
    if not len(lives):
        return gridded
    norms = (fleet.schema.norms or learn_norms(apply_norms(gridded))).as_arrays()
    read = ~np.isnan(fleet.readings).all(axis=1) & ~fleet.stopped & (fleet.actions < len(norms.shifts))
    shown = pd.Series(norms.wear_shown(fleet.readings[read], fleet.actions[read]), fleet.life_of_row[read])
    wear = shown.groupby(level=0).tail(3).groupby(level=0).median().reindex(lives).to_numpy()
    sound = lives[(wear < _WORN) & norms.weights.any()]
    note = (
        f"{counted(len(lives), 'event')} came over 2 steps after the last row before, as in unit "
        f"{quoted(fleet.units[lives[0]])}. {len(sound):,} followed sound readings, so the unit ran on until "
        "then. Any other life ends at that row."
    )
    if len(sound):
        step = step_in_ticks(fleet.schema)
        longer, added = pad_lives(fleet, 0, np.isin(np.arange(len(fleet)), sound))
        if longer.doubts is not None:
            longer.doubts[added > 0] = Doubt.NONE
        waits = added * (late // step * step)[longer.life_of_row]
        gridded = on_grid(origin, longer, later(times[np.cumsum(added == 0) - 1], waits))
    return replace(gridded, notes=(*gridded.notes, note))


def on_grid(origin: str, fleet: Fleet, times: pd.Index) -> Fleet:
    """The fleet with one row for each step. It comes with only recorded rows, in order, at these `times`."""
    schema = fleet.schema
    notes = []
    step = describe(schema.step, schema.time_unit)
    raw = fleet = replace(fleet, times=ticks(times))
    if schema.resampled:
        fleet, times = _resampled(fleet, times)
        notes.append(
            f"Resampled {counted(len(raw.times), 'row')} to {len(times):,}, one for each step of {step}."
        )

    def between(row: int) -> str:
        unit = quoted(fleet.units[fleet.life_of_row[row]])
        return f"{origin}: unit {unit} goes from time {times[row]} to {times[row + 1]}"

    steps = np.diff(position(ticks(times), schema), append=0.0)
    steps[fleet.offsets[1:] - 1] = 1
    if (off := np.flatnonzero(~is_whole(steps))).size:
        remedy = "Correct the time or, if sampling is irregular, pass --resample STEP when fitting."
        raise InputError(
            f"{between(off[0])}, which is not a whole number of steps of {step}. "
            + (clock_change(times[off[0]], times[off[0] + 1]) or remedy)
        )
    whole = np.rint(steps)
    if (jitter := np.abs(steps - whole).max()) > 0.01:
        notes.append(
            f"Times are up to {jitter:.0%} of a step off a regular step of {step}, and count as on it."
        )
    missing = whole.sum() - len(whole)
    if missing > max(limits.MAX_GAP_STEPS, len(whole)):
        raise InputError(
            f"{between(int(whole.argmax()))}, and gaps add up to {missing:.3g} steps of {step}, over the "
            f"limit of {limits.MAX_GAP_STEPS:,}. Correct the time, or pass a longer step to --resample when "
            "fitting."
        )
    if missing:
        limits.check_size(f"{origin}, with its gaps filled,", int(whole.sum()), len(schema.sensors))
        if (gaps := (whole - 1) * ~fleet.stopped).any():  # a stopped machine stays so until its next row
            longest = int(gaps.argmax())
            notes.append(
                f"{counted(int(gaps.sum()), 'step')} without a row count as running with "
                f"{'unchanged' if schema.on_change else 'no'} readings. The longest gap is in unit "
                f"{quoted(fleet.units[fleet.life_of_row[longest]])}, after {times[longest]}."
            )
        fleet, times = _filled(fleet, times, whole.astype(np.int64))
    if schema.resampled and schema.on_change:
        _weigh_by_time(fleet, raw)
    return replace(fleet, times=as_array(times), notes=(*fleet.notes, *notes))


def _resampled(fleet: Fleet, times: pd.Index) -> tuple[Fleet, pd.Index]:
    """The first row in each step, aggregated with the later rows of the step before.

    So a row never changes when more data arrives.
    """
    advance = np.diff(position(ticks(times), fleet.schema), prepend=np.inf)
    advance[fleet.offsets[:-1]] = np.inf
    closes = advance > 0
    kept = np.flatnonzero(closes)
    targets = np.cumsum(closes) - closes
    used = np.flatnonzero(closes | np.append(advance[kept] == 1, False)[targets])
    resampled = fleet.with_rows(kept, recorded=closes[kept])
    _aggregate(resampled, targets[used], fleet, used, np.ones(len(used)))
    return resampled, times[kept]


def _weigh_by_time(fleet: Fleet, raw: Fleet) -> None:
    """Set every row but a life's first to the mean over the step before it, by how long each value held."""
    places = raw.times / step_in_ticks(raw.schema)
    until = np.append(places[1:], 0.0)
    until[raw.offsets[1:] - 1] = places[raw.offsets[1:] - 1]
    firsts = step_of(places).astype(np.int64)
    pieces = step_of(until).astype(np.int64) - firsts + 1  # one for each step in which the row held
    sources = np.repeat(np.arange(len(places)), pieces)
    steps = rows_of(firsts, pieces)[1]
    held = np.minimum(until[sources], steps + 1) - np.maximum(places[sources], steps)
    lives = raw.life_of_row[sources]
    targets = fleet.offsets[lives] + steps - firsts[raw.offsets[lives]] + 1
    ended = targets < fleet.offsets[lives + 1]
    _aggregate(fleet, targets[ended], raw, sources[ended], held[ended].clip(0))


def _aggregate(
    fleet: Fleet, targets: np.ndarray, raw: Fleet, sources: np.ndarray, weights: np.ndarray
) -> None:
    """Set each target row to the commonest action of its sources in `raw`, and their mean readings under it.

    `targets` must not fall. A tie goes to the latest action, and a row of standstill has no weight.
    """
    rows, starts, window = np.unique(targets, return_index=True, return_inverse=True)
    actions = raw.actions[sources]
    weights = weights * ~raw.stopped[sources]
    _, pair = np.unique(window * (raw.actions.max() + 1) + actions, return_inverse=True)
    shares = np.bincount(pair, weights)[pair].round(6)
    most = np.maximum.reduceat(shares, starts)
    latest = np.maximum.reduceat(np.arange(len(window)) * (shares == most[window]), starts)
    fleet.actions[rows] = actions[latest]
    weights *= actions == fleet.actions[targets]
    for sensor, column in enumerate(raw.readings.T):
        used = weights * ~np.isnan(values := column[sources])
        with np.errstate(invalid="ignore"):
            means = np.bincount(window, used * np.nan_to_num(values)) / np.bincount(window, used)
        fleet.readings[rows, sensor] = means
    if fleet.doubts is not None and raw.doubts is not None:
        fleet.doubts[rows[most == 0]] = Doubt.NONE
        fleet.doubts[rows, -1] = np.where(most > 0, Doubt.NONE, raw.doubts[:, -1].max())


def _filled(fleet: Fleet, times: pd.Index, steps: np.ndarray) -> tuple[Fleet, pd.Index]:
    """Each row, followed by the steps that it leaves empty. Those keep its action, or its standstill."""
    sources = np.repeat(np.arange(len(steps)), steps)
    since = rows_of(np.zeros_like(steps), steps)[1]
    filled = fleet.with_rows(sources, recorded=since == 0)
    if not fleet.schema.on_change:
        filled.readings[since > 0] = np.nan
    if filled.doubts is not None:
        filled.doubts[since > 0, :-1] = Doubt.NONE
    return filled, later(times[sources], since * step_in_ticks(fleet.schema))
