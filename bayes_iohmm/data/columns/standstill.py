"""Rows in which the machine stood still, and markers that stand for no reading.

The user names them, or each sensor's `Level` shows them in a single row. Both are found before rows are
averaged into steps, where they could no longer be told apart.
"""

import re
from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from scipy.special import bdtrc

from bayes_iohmm.common.errors import InputError
from bayes_iohmm.common.spacing import evenly_spaced
from bayes_iohmm.data.columns.lives import LifeIndex, Roles, read_flags, unit_numbers
from bayes_iohmm.data.columns.sensors import is_leak_name
from bayes_iohmm.data.doubts import Doubt, no_doubts
from bayes_iohmm.data.fleet import forward_fill_indices
from bayes_iohmm.data.formats.cells import counted, label, listed, name_key, quoted
from bayes_iohmm.data.formats.raw_table import RawTable
from bayes_iohmm.data.norms import Level, is_usual_marker
from bayes_iohmm.data.schema import RAN, Condition, Schema
from bayes_iohmm.data.time.column import ticks

Columns: TypeAlias = Mapping[str, np.ndarray]  # each sensor's values

_SAMPLED_ROWS = 2_000  # more would change nothing, and slow the reader
_FEWEST_ROWS = 30  # in fewer, nothing can be called unusual
_FEWEST_VALUES = 12  # with fewer, a sensor is a flag or a small count, and may well jump about
_MARKER_TIMES = 3  # an unusual marker recurs at least so often
_MARKER_SHARE = 0.25  # of the rows: a commoner value is one of the sensor's states
_REST = 0.15  # of its running level, below which a sensor is at rest
_CLEAR_REST = 0.02  # the same, where most rows would be standstill: low readings could then be health
_TEMPERATURE = re.compile(r"temp|therm|°|deg|^t(_|\d|$)", re.IGNORECASE)
# Where to part rest from running, as a share of the way between them, the likeliest first.
_CUTS = (0.1, 0.05, 0.2)
_COOLING_CUTS = (0.2, 0.35, 0.5, 0.65, 0.1)
_AROUND_END = np.arange(-2, 2)  # the rows around a life's last one
_TREND_ROWS = 10  # in fewer, a trend may be chance


def is_missing(values: Any, missing: Sequence[float]) -> Any:
    """Which values the user named as no reading. Single precision is forgiven."""
    return np.isin(np.asarray(values, dtype=np.float32), np.array(missing, dtype=np.float32))


def blank_missing(table: RawTable, columns: Sequence[int], missing: Sequence[float]) -> None:
    if not missing:
        return
    found = []
    for column in columns:
        if (named := is_missing(table.values(column), missing)).any():
            table.blank(column, named)
            found.append(f"{named.sum():,} in {table.names[column]}")
    if found:
        table.notes.append(f"No reading, as --missing says: {listed(found)}.")


def numbers_fail(test: Condition, values: Any, missing: Sequence[float]) -> Any:
    """1 where a number fails the test, 0 where it passes, and NaN where there is no reading."""
    unread = np.isnan(values) | ((values < 0) & is_usual_marker(values))
    unread |= is_missing(values, [marker for marker in missing if marker and test != RAN])  # a stop reads 0
    return np.where(unread, np.nan, 1.0 - test.holds_for_numbers(values))


def named_standstill(table: RawTable, schema: Schema) -> np.ndarray | None:
    """Whether each row fails the test, as in `numbers_fail`. None if there is no test for running."""
    if not (test := RAN if table.find(RAN.column) is not None else schema.running):
        return None
    column = table.require(test.column, "Correct --running, or pass --running always.")
    if test.is_ordering:
        if (numbers := table.numerals(column)).is_text:
            raise InputError(
                f"{table.origin}: {quoted(test.column)} is text such as {quoted(numbers.word)}. "
                "Test it in --running with = or !=."
            )
        return numbers_fail(test, table.values(column), schema.missing)
    marks = table.marks_in(column)
    return table.each(column, lambda cell: 1 - test.holds(cell, marks) if label(cell) else np.nan, float)


def standstill(table: RawTable, schema: Schema, columns: Sequence[int]) -> np.ndarray:
    """Apply the test for running, or else the levels. Then the sensors' `columns` lack what is `missing`."""
    stands = named_standstill(table, schema)
    blank_missing(table, columns, schema.missing)
    if stands is not None:
        return stands
    return shown_standstill(schema.levels, dict(zip(schema.sensors, map(table.values, columns), strict=True)))


def settle_stops(
    table: RawTable, roles: Roles, times: pd.Index, stands: np.ndarray
) -> tuple[pd.Index, np.ndarray]:
    """The table's times and a mask of its rows of standstill, from 1, 0 or NaN for each row.

    A row that cannot say is as the one before it. Rows at which a count of running hours stood still with the
    machine are taken out of the table.
    """
    if not np.any(stands == 1):
        return times, np.zeros(len(table), dtype=bool)
    units = unit_numbers(table, roles.unit)[1]
    moments = ticks(times)
    flags = {flag: read_flags(table, flag) for flag in (roles.failed, roles.replaced) if flag is not None}
    order = np.argsort(units, kind="stable")
    same_unit = np.diff(units[order]) == 0
    ends = sum(flags.values(), np.zeros(len(table))) > 0
    # The table's order stands only if time starts again with each life.
    if (same_unit & (np.diff(moments[order]) < 0) & ~ends[order[:-1]]).any():
        order = np.lexsort((moments, units))
    firsts = np.flatnonzero(np.append(True, ~same_unit))
    stopped = stands[forward_fill_indices(~np.isnan(stands), order, firsts)] == 1

    # Of the rows at one time, one that ran stays, or else the first.
    begins = np.append(True, ~same_unit | (np.diff(moments[order]) != 0))
    group = np.cumsum(begins) - 1
    ran = ~stopped[order]
    stays = ran | (begins & (np.bincount(group, ran) == 0)[group])
    if not stays.all():
        for column, flagged in flags.items():
            flagged[order] |= (np.bincount(group, flagged[order] & ~stays) > 0)[group]
            table.columns[column] = pd.Series(flagged)
        table.notes.append(f"Left out {counted((~stays).sum(), 'row')} of standstill whose time repeats.")
        table.keep(kept := np.sort(order[stays]))
        times, stopped = times[kept], stopped[kept]
    return times, stopped


def row_doubts(
    schema: Schema, readings: np.ndarray, stopped: np.ndarray, stop: Doubt, notes: list[str]
) -> np.ndarray:
    """Blank the markers in `readings`. Returns the doubts that each row raises by itself."""
    doubts = no_doubts(*readings.shape)
    found = []
    doubts[stopped, -1] = stop
    for level in schema.levels:
        if level.sensor in schema.sensors:
            sensor = schema.sensors.index(level.sensor)
            if (rows := np.flatnonzero(level.is_marker(readings[:, sensor]) & ~stopped)).size:
                markers = listed(map(label, np.unique(readings[rows, sensor])), 3)
                found.append(f"{markers} in {level.sensor} ({counted(len(rows), 'row')})")
                readings[rows, sensor] = np.nan
                doubts[rows, sensor] = Doubt.MARKER
    if found:
        notes.append(f"Taken for markers that mean no reading: {listed(found)}.")
    return doubts


def learn_levels(columns: Columns, stopped: np.ndarray | None = None) -> tuple[Level, ...]:
    """Learn from each sensor's values, in any order. `stopped` marks the standstill, if the user named it."""
    if (count := len(next(iter(columns.values()), ()))) < _FEWEST_ROWS:
        return ()
    rows = evenly_spaced(count, _SAMPLED_ROWS)
    samples = {name: values[rows] for name, values in columns.items()}
    levels = [Level(name, -np.inf, np.inf) for name in columns]
    if stopped is None:
        levels = _with_rests(levels, samples)
    running = shown_standstill(levels, samples) != 1 if stopped is None else ~stopped[rows]
    return tuple(_with_markers(level, samples[level.sensor][running]) for level in levels)


def shown_standstill(levels: Sequence[Level], columns: Columns) -> np.ndarray:
    """1 for each row in which the machine plainly stands still, 0 if it runs, and NaN if none can say.

    It stands still if most of the sensors that could show it have fallen, and one is at rest. A sensor that
    falls alone is at fault itself, unless the histories' downtime showed in it.
    """
    rows = len(next(iter(columns.values()), ()))
    levels = [level for level in levels if (level.rest or level.down) and level.sensor in columns]
    if len(levels) < 2 and not any(level.down for level in levels):
        return np.zeros(rows)
    present, fallen, resting, showing, down = np.zeros((5, rows), dtype=np.int16)
    for level in levels:
        values = columns[level.sensor]
        if level.down:
            showing += ~np.isnan(values) & ~is_usual_marker(values)
            down += np.abs(values) < level.down
        if level.rest:
            present += ~np.isnan(values)
            low = np.flatnonzero(values < level.fallen if level.rest > 0 else values > level.fallen)
            marked = is_usual_marker(values[low])
            present[low[marked]] -= 1
            fallen[low[~marked]] += 1
            resting[low] += np.abs(values[low]) < abs(level.rest)
    stopped = (resting > 0) & (fallen >= 2) & (2 * fallen > present)
    unknown = showing == 0 if any(level.down for level in levels) else fallen == present
    return np.where(stopped | (2 * down > showing), 1.0, np.where(unknown, np.nan, 0.0))


def without_rests(levels: Sequence[Level]) -> tuple[Level, ...]:
    """Levels that still find markers, but no standstill."""
    return tuple(level._replace(rest=0.0, fallen=0.0, down=0.0) for level in levels)


def _with_rests(levels: list[Level], samples: Columns) -> list[Level]:
    found = [_with_rest(level, samples[level.sensor]) for level in levels]
    stopped = shown_standstill(found, samples) == 1
    if stopped.mean() > 0.5:
        shares = (np.abs(samples[level.sensor][stopped] / level.rest) for level in found if level.rest)
        if min(np.nanmedian([*share, np.inf]) for share in shares) * _REST > _CLEAR_REST:
            return levels
    # A sensor that only cools shows its running range once the stops are out.
    return [_with_rest(one, samples[one.sensor][~stopped]) for one in levels] if stopped.any() else found


def _with_rest(level: Level, values: np.ndarray) -> Level:
    """Find a sensor's level of rest. A stop shows in one whose running values keep well away from 0."""
    values = np.sort(values[~(np.isnan(values) | is_usual_marker(values))])
    if len(values) < _FEWEST_ROWS:
        return level
    sign = 1 if _quantile(values, 0.9) >= -_quantile(values, 0.1) else -1
    values = sign * values[::sign]
    if not (top := _quantile(values, 0.9)) > 0:
        return level
    # Stops may be most of the rows, and a change of unit may have raised many: either level may be the one.
    for usual in (_quantile(values, 0.5), _quantile(values[values > _REST * top], 0.5)):
        rest = _REST * usual
        running = values[values > rest]
        varies = np.count_nonzero(np.diff(running)) >= _FEWEST_VALUES
        if varies and usual > 0 and _quantile(values, 0.02) > -rest:
            low, middle = _quantile(running, 0.02), _quantile(running, 0.5)
            if low > 1.5 * rest and _quantile(values, 0.98) < usual / _CLEAR_REST:
                fallen = max(2 * low - middle, rest)
                return level._replace(rest=float(sign * rest), fallen=float(sign * fallen))
    return level


def _with_markers(level: Level, values: np.ndarray) -> Level:
    """Find a sensor's markers. Each value counts once, so that a frequent one cannot widen the range."""
    distinct, counts = np.unique(values[~(np.isnan(values) | is_usual_marker(values))], return_counts=True)
    if not len(distinct):
        return level
    spare = max(len(distinct) // 100, 2) * (len(distinct) >= _FEWEST_VALUES)
    low, high = distinct[spare], distinct[-1 - spare]
    apart = (distinct < 2 * low - high) | (distinct > 2 * high - low)
    rare = (counts >= _MARKER_TIMES) & (counts < _MARKER_SHARE * counts.sum())
    apart |= (distinct < -0.05 * (high - low)) & (low >= 0)
    apart &= (distinct <= 0) | (distinct % 1).any()  # a counter may stay at any height
    markers = tuple(distinct[apart & rare].tolist()) if spare else ()
    return level._replace(low=float(2 * low - high), high=float(2 * high - low), markers=markers)


def _quantile(ordered: np.ndarray, share: float) -> float:
    return ordered[int(share * (len(ordered) - 1))]


def reviewed_levels(schema: Schema, columns: Columns, lives: LifeIndex) -> tuple[Level, ...]:
    """Correct the levels by the lives. A fall of a sensor with a limit is a failure, and no downtime.

    A machine that awaits repair must not teach that low readings mean failure. One that runs on a smaller
    scale, or whose readings wear down to 0, must not pass for stopped.
    """
    levels: Sequence[Level] = schema.levels
    if not levels:
        return ()
    columns = {sensor: values[lives.order] for sensor, values in columns.items()}
    life = lives.life_of_row
    unit = np.unique(lives.units, return_inverse=True)[1][life]
    stopped = shown_standstill(levels, columns) == 1
    resting = [np.abs(columns[level.sensor]) for level in levels if level.rest and stopped.any()]
    within = np.diff(life) == 0
    if (smaller := _low_while_running(stopped, resting, unit, lives.failed[life])).any():
        theirs = learn_levels({sensor: values[smaller] for sensor, values in columns.items()})
        pairs = zip(levels, theirs or without_rests(levels), strict=True)
        lower = [min(pair, key=lambda level: abs(level.fallen)) for pair in pairs]
        levels = [a._replace(rest=b.rest, fallen=b.fallen) for a, b in zip(levels, lower, strict=True)]
    elif (falls := np.flatnonzero(within & ~stopped[:-1] & stopped[1:]) + 1).size:
        resumes = (within & stopped[:-1] & ~stopped[1:]).sum() > len(falls) / 2
        if not resumes and not any(_is_sudden(values, falls) for values in resting):
            levels = without_rests(levels)

    ran = np.flatnonzero(shown_standstill(levels, columns) != 1)
    ends = np.flatnonzero(np.diff(life[ran], append=-1) != 0)
    ends = ends[(lives.failed | lives.replaced)[life[ran[ends]]]]
    limited = schema.fails_at and schema.fails_at.sensor
    reviewed = list(levels)
    for place, (sensor, values) in enumerate(columns.items()):
        if len(ends) >= 2 and name_key(sensor) != name_key(limited) and not is_leak_name(sensor):
            down = _downtime(sensor, values[ran], ends, unit[ran], lives.failed[life[ran]])
            reviewed[place] = levels[place]._replace(down=down)
    return tuple(reviewed)


def _low_while_running(
    low: np.ndarray, columns: Sequence[np.ndarray], unit: np.ndarray, failed: np.ndarray
) -> np.ndarray:
    """Mark the `low` rows with which units begin, if readings rise there, or a unit fails with no others."""
    found = np.zeros(len(low), dtype=bool)
    bounds = np.flatnonzero(np.diff(unit, prepend=-1, append=-1))
    for number in np.flatnonzero(low[bounds[:-1]]):
        start, stop = bounds[number : number + 2]
        rows = np.arange(start, stop)[np.logical_and.accumulate(low[start:stop])]
        trends = pd.DataFrame({n: x[rows] for n, x in enumerate(columns)}).assign(row=rows).corr("spearman")
        rises = trends["row"].iloc[:-1].max() > max(0.5, 3.5 / len(rows) ** 0.5)
        fails = rows[-1] == stop - 1 and failed[start]
        found[rows] = len(rows) >= max(_TREND_ROWS, (stop - start) / 3) and (rises or fails)
    return found


def _is_sudden(values: np.ndarray, falls: np.ndarray, lag: int = 2) -> bool:
    """Whether readings drop into these rows far faster than they were falling before."""
    earlier, before, now = (values[np.maximum(falls - back, 0)] for back in (2 * lag, lag, 0))
    return bool(np.median(np.nan_to_num(before - now)) > 3 * abs(np.median(np.nan_to_num(earlier - before))))


def _downtime(
    sensor: str, values: np.ndarray, ends: np.ndarray, unit: np.ndarray, failed: np.ndarray
) -> float:
    """The size below which a sensor shows downtime, or 0.

    Around the lives' `ends`, far more often than elsewhere, it must lie near 0 or ambient, on a level apart.
    """
    values = np.where(is_usual_marker(values), np.nan, np.abs(values))
    near = (ends[:, None] + _AROUND_END).clip(0, len(values) - 1)
    near = np.where(unit[near] == unit[ends, None], near, ends[:, None])
    if np.isnan(lowest := np.fmin.reduce(values[near], axis=1)).all():
        return 0.0
    sample = values[:: len(values) // _SAMPLED_ROWS + 1]
    cools = bool(_TEMPERATURE.search(sensor))
    rest = np.nanquantile(lowest, 1 / 6)
    usual = np.nanquantile(np.append(sample, lowest), 0.8)
    highest_rest = min(0.7 * usual, 100) if cools else 0.25 * usual
    if not rest < highest_rest or len(np.unique(sample)) < _FEWEST_VALUES:
        return 0.0
    height = (values - rest) / (usual - rest)
    cuts = _COOLING_CUTS if cools else _CUTS
    crowding = [np.sum(np.abs(height - cut) < min(cut / 2, 0.1)) / np.sum(height < cut) for cut in cuts]
    low = height < (cut := cuts[np.argmin(np.maximum(crowding, 0.03 * cools))])
    firsts = np.diff(unit, prepend=-1) != 0
    begins = low & (firsts | ~np.roll(low, 1))
    spell = np.cumsum(begins) * low
    count = low[near].any(axis=1).sum()
    tied = np.isin(spell, spell[near]) & low
    chance = min(np.sum((low + (len(_AROUND_END) - 1) * begins)[~tied]) / max(np.sum(~tied), 1), 1)
    # A binomial test that the ends are low more often than chance would have them.
    at_ends = count >= max(len(ends) / 3, 2) and bdtrc(count - 1, len(ends), chance) < 1e-3
    # Readings that are low from the first row are health, unless that is a brief wait.
    is_health = low[firsts].mean() > 0.2 and not (low.mean() < 0.3 and low.sum() >= 3 * begins.sum())
    falls = np.flatnonzero(begins & ~firsts)
    if min(crowding) > 0.12 or not at_ends or is_health or not len(falls):
        return 0.0
    lag = max(2, cools * low.sum() // begins.sum() // 4)  # cooling takes time
    is_down = _is_sudden(values, falls, lag) and not _low_while_running(low, [values], unit, failed).any()
    return float(rest + cut * (usual - rest)) if is_down else 0.0
