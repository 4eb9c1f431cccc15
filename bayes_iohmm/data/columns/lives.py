"""The columns that name units, times and ends, and the lives that they sort a table's rows into."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import compress
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayes_iohmm.common.errors import InputError
from bayes_iohmm.data.codes import SURVIVAL
from bayes_iohmm.data.columns.events import Events
from bayes_iohmm.data.fleet import rows_of
from bayes_iohmm.data.formats.cells import (
    counted,
    flag,
    label,
    matches,
    name_key,
    natural_order,
    quoted,
    quoted_list,
    split_names,
    unit_key,
    unit_name,
)
from bayes_iohmm.data.formats.numerals import Numbers, distinct_cells
from bayes_iohmm.data.formats.raw_table import RawTable
from bayes_iohmm.data.limits import MAX_ACTIONS
from bayes_iohmm.data.schema import REPAIRED, Limit, Schema
from bayes_iohmm.data.time.column import clock_change, ticks

NOT = "not "  # in front of a heading, it names the opposite of that flag


class Roles(NamedTuple):
    """The table's columns that are not sensors."""

    unit: int
    time: int
    loads: tuple[int, ...]
    failed: int | None
    replaced: int | None
    repaired: int | None = None

    @property
    def columns(self) -> set[int | None]:
        return {self.unit, self.time, *self.loads, self.failed, self.replaced, self.repaired}


def find_roles(table: RawTable, given: Mapping[str, Sequence[str]], reserved: set[int | None]) -> Roles:
    """Find the column of each role. `given` has the names that the user gave, if any.

    Otherwise a column takes the role of its own name, unless the user has given it another use.
    """
    found = {
        role: [table.require(name, f"Name the right one with --{role}.") for name in names]
        for role, names in {**given, REPAIRED: ()}.items()
    }
    for role in ("unit", "time"):
        found[role] = found[role] or [table.require(role, f"Name the {role} column with --{role}.")]
    role_of: dict[int, str] = {}
    for role, columns in found.items():
        for column in columns:
            if (other := role_of.setdefault(column, role)) != role:
                name = quoted(table.names[column])
                raise InputError(f"{name} cannot be both --{other} and --{role}. Give each its own column.")
    for role, columns in found.items():
        if not columns and not reserved.union(role_of).issuperset(matches(role, table.names)):
            columns.append(table.require(role, ""))
    flags = (next(iter(found[role]), None) for role in ("failed", "replaced", "repaired"))
    return Roles(found["unit"][0], found["time"][0], tuple(dict.fromkeys(found["action"])), *flags)


def join_unit(table: RawTable, unit: str, kept: Sequence[str] = ()) -> None:
    """Make the column "site,pump" of those two, with cells such as `North/7`. Only `kept` parts stay."""
    parts = split_names(unit)
    if len(parts) < 2 or (matches(unit, table.names) and not all(matches(p, table.names) for p in parts)):
        return
    columns = [table.require(part, "Name the unit's columns with --unit.") for part in parts]
    texts = [table.convert(column, label) for column in columns]
    rows, _ = pd.factorize(np.ravel_multi_index([c for c, _ in texts], [len(cells) for _, cells in texts]))
    names = [[cells[codes[row]] for codes, cells in texts] for row in np.unique(rows, return_index=True)[1]]
    for column in sorted({*columns, *matches(unit, table.names)}, reverse=True):
        if not matches(table.names[column], kept):
            del table.names[column], table.columns[column]
    table.add(unit, pd.Series(np.array(["/".join(name) * all(name) for name in names], object)[rows]))


def invert_flag(table: RawTable, failed: str) -> None:
    """Make the column "not censored" of `censored`. A blank is no failure, and a word keeps its sense."""
    column = table.find(failed.removeprefix(NOT)) if failed.startswith(NOT) else None
    if column is not None and table.find(failed) is None:
        keeps_sense = re.compile(rf"|fail.*|{SURVIVAL.pattern}").fullmatch
        flags = table.each(column, lambda cell: flag(cell) == bool(keeps_sense(name_key(cell))), bool)
        table.notes.append(f"{quoted(table.names[column])} marks no failure, so its opposite is read.")
        table.names[column] = failed
        table.columns[column] = pd.Series(flags)


class LifeIndex(NamedTuple):
    """Which of a table's rows make each life, and how it ended."""

    times: pd.Index  # of the table's rows
    stopped: np.ndarray  # whether the machine stood still in each of those
    all_failed: bool | None  # None if neither the user nor the file's name says
    events: Events | None
    order: np.ndarray  # the table's rows, by unit and time
    offsets: np.ndarray  # (lives + 1,) into `order`
    units: tuple[str, ...]
    failed: np.ndarray  # (lives,)
    replaced: np.ndarray  # (lives,)
    failed_throughout: bool  # a failure is flagged on all of a life's rows
    since: np.ndarray  # (lives,) the time from an event before a unit's rows to its first. NaN if none.
    late: np.ndarray  # (lives,) the time from the last row to the order that alone ended the life, if long
    repaired_at: np.ndarray | None  # as a `Fleet` has it

    @property
    def ticks(self) -> np.ndarray:
        """The times of the rows in `order`, as numbers."""
        return ticks(self.times)[self.order]

    @property
    def lengths(self) -> np.ndarray:
        return np.diff(self.offsets)

    @property
    def life_of_row(self) -> np.ndarray:
        """The life of each row in `order`."""
        return np.repeat(np.arange(len(self.units)), self.lengths)

    @property
    def unit_offsets(self) -> np.ndarray:
        """As `offsets`, for units."""
        names = np.array(self.units, dtype=object)
        return self.offsets[np.concatenate([[True], names[1:] != names[:-1], [True]])]

    @property
    def intervals(self) -> np.ndarray:
        """The ticks from each row to the next of the same life."""
        return np.delete(np.diff(self.ticks.astype(float)), self.offsets[1:-1] - 1)

    @property
    def durations(self) -> np.ndarray:
        """The ticks from each life's first row to its last."""
        return self.ticks[self.offsets[1:] - 1].astype(float) - self.ticks[self.offsets[:-1]]


def find_lives(
    table: RawTable,
    roles: Roles,
    times: pd.Index,
    stopped: np.ndarray,
    all_failed: bool | None,
    events: Events | None,
) -> LifeIndex:
    """Sort the table's rows into lives. `stopped` marks the rows in which the machine stood still."""
    names, units = unit_numbers(table, roles.unit)
    failed, replaced = read_flags(table, roles.failed), read_flags(table, roles.replaced)
    order = _order(table, roles, units, times, failed | replaced)
    units, failed, replaced, stands = units[order], failed[order], replaced[order], stopped[order]

    is_last = np.append(units[1:] != units[:-1], True)
    ends = is_last | replaced
    starts = np.flatnonzero(np.append(True, ends[:-1]))
    lengths = np.diff(starts, append=len(order))
    throughout = np.repeat(np.logical_and.reduceat(failed, starts), lengths) & ~ends
    failed &= ~throughout
    twice = np.flatnonzero(failed[:-1] & failed[1:] & ~ends[:-1] & ~stands[1:])
    if roles.failed is not None and twice.size:
        raise table.error(
            order[twice[0] + 1],
            roles.failed,
            f"unit {quoted(names[units[twice[0]]])} fails on two rows running. Flag only the last row before "
            "each failure, or say with --running on which rows the unit was down.",
        )

    moments = ticks(times)[order]
    repaired = read_flags(table, roles.repaired)[order]
    since = np.full(len(order), np.nan)
    late, waits = np.zeros((2, len(order)))
    if events:
        readings = _readings(table, roles, events.sensors, stopped)[order] if events.dated else None
        fails, renews, since, late = events.at_rows(names, units, moments, table.notes, readings)
        if events.repairs:
            repairs = replace(events.repairs, until=events.until)
            _, ordered, _, waits = repairs.at_rows(names, units, moments, table.notes, readings)
            repaired = repaired | ordered
        late = late * ~(failed | replaced | stands)
        failed, replaced = failed | fails, replaced | renews
    if stands.any():
        # Ends between which a unit never ran are one, as a failure and its repair. A failure counts first.
        ran = pd.Series(~stands).groupby(units).cumsum().to_numpy()
        rows = np.flatnonzero(failed | replaced)
        joined = pd.DataFrame({"row": rows, "failed": failed[rows]}).groupby([units[rows], ran[rows]]).max()
        joined = joined[((ran > 0) | is_last)[joined["row"]]]
        failed, replaced = np.zeros((2, len(units)), dtype=bool)
        failed[joined["row"]] = joined["failed"]
        replaced[joined["row"]] = ~joined["failed"]
    last = np.flatnonzero(is_last | failed | replaced)
    outcomes = failed[last]
    if all_failed:
        survivors = last[~outcomes & ~replaced[last]]
        if roles.failed is not None and len(survivors):
            raise table.error(
                order[survivors[0]],
                roles.failed,
                f"unit {quoted(names[units[survivors[0]]])} did not fail, but --all-failed says so. "
                "Leave out --all-failed, or --ignore this column.",
            )
        outcomes |= ~replaced[last]
    offsets = np.append(0, last + 1)
    repaired_at = None
    if len(rows := np.flatnonzero(repaired)):
        by_life = np.split(moments[rows] + waits[rows], rows.searchsorted(offsets[1:-1]))
        repaired_at = np.fromiter(by_life, object)
    return LifeIndex(
        times=times,
        stopped=stopped,
        all_failed=all_failed,
        events=events,
        order=order,
        offsets=offsets,
        units=tuple(names[unit] for unit in units[last]),
        failed=outcomes,
        replaced=replaced[last] & ~outcomes,
        failed_throughout=bool(throughout.any()),
        since=since[offsets[:-1]],
        late=late[last],
        repaired_at=repaired_at,
    )


def _readings(table: RawTable, roles: Roles, names: Sequence[str], stopped: np.ndarray) -> np.ndarray:
    """The values of these sensors, or of all numbers before any are chosen, and last a code for the load."""
    columns = [column for column in map(table.find, names) if column is not None]
    numeric = (column for column, cells in enumerate(table.columns) if isinstance(cells, Numbers))
    usable = [column for column in columns or numeric if table.names[column] not in table.unreadable]
    loads = np.zeros(len(table))
    for codes, cells in (distinct_cells(table.cells(column)) for column in roles.loads):
        loads = loads * len(cells) + codes if len(cells) <= MAX_ACTIONS else loads
    values = [table.numerals(column).values for column in usable] or [0 * loads]
    return np.where(stopped[:, None], np.nan, np.column_stack([*values, loads]))


def cut_at_limit(table: RawTable, lives: LifeIndex, schema: Schema) -> LifeIndex:
    """End each life where it crosses the schema's limit, if any. No marker or standstill crosses it."""
    if not (limit := schema.fails_at):
        return lives
    values = np.where(lives.stopped, np.nan, table.values(table.require(limit.sensor, "")))[lives.order]
    for level in schema.levels:
        if level.sensor == limit.sensor:
            values[level.is_marker(values)] = np.nan
    lengths, crossed = crossings(limit, values, lives.offsets, lives.units, table.notes)
    offsets, rows = rows_of(lives.offsets[:-1], lengths)
    return lives._replace(
        order=lives.order[rows],
        offsets=offsets,
        failed=lives.failed | crossed,
        replaced=lives.replaced & ~crossed,
        late=lives.late * ~crossed,
    )


def crossings(
    limit: Limit, values: np.ndarray, offsets: np.ndarray, units: tuple[str, ...], notes: list[str]
) -> tuple[np.ndarray, np.ndarray]:
    """Each life's rows before it passes the limit, and whether it does. It always keeps its first."""
    passed = limit.is_passed(values)
    rows = np.arange(len(values))
    starts = offsets[:-1]
    before = np.minimum.reduceat(np.where(passed, rows, len(values)), starts) - starts
    lengths = np.clip(before, 1, np.diff(offsets))
    if (crossed := before < np.diff(offsets)).any():
        left_out = counted(len(values) - lengths.sum(), "row")
        notes.append(
            f"{crossed.sum():,} of {len(units):,} lives are past the limit {limit}, and count as failed: "
            f"{quoted_list(compress(units, crossed))}. Left out {left_out} from there on."
        )
    if (at_once := before == 0).any():
        doubt = " Check which way the limit points." if at_once.mean() > 0.5 else ""
        notes.append(
            f"Past the limit from the very first row: {quoted_list(compress(units, at_once))}.{doubt}"
        )
    last_within = np.maximum.reduceat(rows * ~(passed | np.isnan(values)), starts)
    if (came_back := last_within >= starts + lengths).any():
        notes.append(
            f"The reading comes back within the limit in {quoted_list(compress(units, came_back))}. If that "
            "is a repair, flag the row before it as replaced. If the crossing is a glitch, blank it."
        )
    return lengths, crossed


def unit_numbers(table: RawTable, column: int) -> tuple[list[str], np.ndarray]:
    codes, spelled = table.convert(column, unit_name)
    names = sorted(set(spelled), key=natural_order)
    index = {name: number for number, name in enumerate(names)}
    first_alike: dict[str, str] = {}
    for name in names:
        other = first_alike.setdefault(unit_key(name), name)
        if other != name:
            table.notes.append(
                f"Units {quoted(other)} and {quoted(name)} look alike, and count as different units."
            )
            break
    return names, np.array([index[name] for name in spelled])[codes]


def read_flags(table: RawTable, column: int | None) -> np.ndarray:
    return np.zeros(len(table), dtype=bool) if column is None else table.each(column, flag, bool)


def _order(table: RawTable, roles: Roles, units: np.ndarray, times: pd.Index, ends: np.ndarray) -> np.ndarray:
    if table.in_order:
        return np.argsort(units, kind="stable")
    moments = ticks(times)
    by_time = np.lexsort((moments, units))
    same_unit = np.diff(units[by_time]) == 0
    repeats = np.flatnonzero(same_unit & (np.diff(moments[by_time]) == 0))
    if len(repeats) == 0:
        return by_time
    # A counter may start again with each life. Then only the table's own order tells the lives apart.
    as_given = np.argsort(units, kind="stable")
    change = np.diff(moments[as_given])
    restarts = same_unit & (change < 0) & ends[as_given[:-1]]
    backwards = np.flatnonzero(same_unit & (change <= 0) & ~restarts)
    if len(backwards) == 0 and not (restarts & ends[as_given[1:]]).any():
        return as_given
    first, second = by_time[repeats[0]], by_time[repeats[0] + 1]
    unit, time = (quoted(table.cells(column).iloc[first]) for column in (roles.unit, roles.time))
    remedy = clock_change(times[first], times[first]) or (
        "Delete or correct one. If a new life starts, flag the last row of the old one as failed or "
        "replaced. If the machine stood still, say when with --running. If the table is in long form, "
        "with a row for each tag, pass --tag and --value."
    )
    raise InputError(f"{table.place(first, second)}: unit {unit} has the time {time} twice. {remedy}")
