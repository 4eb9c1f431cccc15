"""A historian's export, with a row for each tag and time or with codes of quality, as a plain table."""

import re
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from bayes_iohmm.common.errors import InputError
from bayes_iohmm.data import codes, limits
from bayes_iohmm.data.columns.lives import invert_flag, join_unit, read_flags, unit_numbers
from bayes_iohmm.data.formats.cells import (
    BadCell,
    counted,
    flag,
    label,
    listed,
    matches,
    name_key,
    quoted,
    quoted_list,
)
from bayes_iohmm.data.formats.numerals import UNMARKED, Marks, Numbers, distinct_cells
from bayes_iohmm.data.formats.raw_table import Keys, NoRows, RawTable
from bayes_iohmm.data.schema import Condition, Schema
from bayes_iohmm.data.time.column import read_times, ticks
from bayes_iohmm.data.time.step_size import step_in_ticks

SCAN = 0.25  # of the time between a tag's readings: tags that are read within this make one row

_TAG_HEADING = re.compile(
    r"(tag|sensor|signal|parameter|var|variable|metric|channel|measurement|point|field|attribute)(name|id|path)?"
    r"|path"
)
_VALUE_HEADINGS = ("value", "reading", "val", "result", "measured value", "var value", "float value")
_FOLDERS = re.compile(r"[/\\|\]]+")  # as in [default]Plant/P1/Vibration and \\server\Plant\P1|Vibration
_LOGGER_MARK = re.compile(r"\$RT_\w+\$")  # WinCC's own lines: $RT_OFF$, $RT_DIS$, $RT_COUNT$
_MOST_NUMBERS = 3  # columns of numbers beside the unit and the time: the value, and perhaps its quality
_ALL_GOOD = " good "  # the heading of what the qualities leave in a long table. No file's heading is like it.
_IGNORED = "ignored"
_MOST_CODES = 20  # a column with more values is a measurement, such as that of a product's quality


def tag_name(cell: Any, unit: str = "") -> str:
    """A tag's name without the path to its unit, so that `P7.VIB` and `Hall/P8/VIB` are one sensor."""
    if not (name := label(cell)):
        raise BadCell("the tag is missing. Name it on every row, or delete the row.")
    path = rf"^(.*?[/\\|\].])?{re.escape(unit.rpartition('/')[2])}[-_.:/\\| ]+(?=.)"
    return re.sub(path, "", name, flags=re.IGNORECASE) if unit else name


def decode_columns(
    table: RawTable, schema: Schema, keys: Keys, *, is_long: bool, spared: Sequence[str] = ()
) -> Schema:
    """Rewrite the table with one column of units, flags that mean failure, and no codes of quality.

    The schema remembers what it took to read them. `spared` columns are not taken for qualities.
    """
    schema = _with_units(table, schema, (schema.tag or "tag") if is_long else None, keys.optional or ())
    invert_flag(table, schema.failed or "")
    return _apply_qualities(table, schema, keys, is_long, spared)


def _with_units(table: RawTable, schema: Schema, tag: str | None, kept: Sequence[str] = ()) -> Schema:
    """Make the column of units of several, or else of the tags' paths. Later tables use as many folders."""
    join_unit(table, schema.unit, kept)
    if tag is None:
        return schema
    column = table.require(tag, "Name the column of tags with --tag.")
    if (marks := table.each(column, lambda cell: bool(_LOGGER_MARK.fullmatch(label(cell))), bool)).any():
        table.notes.append(f"Skipped {counted(marks.sum(), 'row')} of the logger's own marks.")
        table.keep(np.flatnonzero(~marks))
    if not len(table):
        raise NoRows(f"{table.origin} has no readings. Export a time in which the logger ran.")
    may_learn = schema.unit == "unit" and not schema.sensors
    if table.find(schema.unit) is not None or not (may_learn or schema.unit_folders):
        return schema
    rows, paths = table.convert(column, _path_to_unit)
    if not all(paths):
        return schema
    counts = range(1, max(map(len, paths)) + 1)
    count = schema.unit_folders or next(n for n in counts if len({p[-n:] for p in paths}) == len(set(paths)))
    names = np.array(["/".join(path[-count:]) for path in paths], dtype=object)
    table.add(schema.unit, pd.Series(names[rows]))
    if not schema.sensors:
        table.notes.append(f"The tags name the units: {listed(dict.fromkeys(names), 5)}.")
    return replace(schema, unit_folders=count)


def _path_to_unit(tag: Any) -> tuple[str, ...]:
    """A tag's folders, down to the last that has a number in its name, if one has."""
    name = tag_name(tag)
    folders = _FOLDERS.split(name.partition("|")[0] + "|" * ("|" in name))[:-1] or name.split(".")[:-1]
    numbered = [n for n, folder in enumerate(folders) if re.search(r"\d", folder) and "|" not in name]
    return tuple(filter(None, folders[: max(numbered, default=len(folders)) + 1]))


def find_long_form(
    table: RawTable, schema: Schema, keys: Keys, ignore: list[str], read: Callable[[Keys], RawTable] | None
) -> Schema:
    """The schema with its `tag` and `value` if the table is in long form, whose tags must not be averaged.

    `read` gives the table again with other keys. A pipe has none.
    """
    reserved = [*(keys.optional or ()), *ignore, schema.unit, schema.time]
    used = {place for name in reserved for place in matches(name, table.names)}
    free = {table.names[place]: place for place in table.readable if place not in used}
    texts = [name for name, place in free.items() if table.numerals(place).is_text]
    headed = [name for name in free if _TAG_HEADING.fullmatch(name_key(name))]
    headed = [n for n in headed if n in texts or not np.nan_to_num(table.numerals(free[n]).values % 1).any()]
    candidates = headed or (texts if schema.resampled else [])
    numbers = [name for name in free if name not in (*texts, *candidates)]
    named = [name for name in numbers if matches(name, _VALUE_HEADINGS)]
    named = [name for name in named if name_key(name) == "value"] or named  # InfluxDB also has `result`
    if not candidates or not numbers or (len(numbers) > _MOST_NUMBERS and not (named and headed)):
        return schema
    value = (named or numbers)[0]
    whole = read(keys.plus(candidates)) if read else None
    for tag in candidates:
        plain = tag in headed and tag in texts
        if plain if whole is None else _alternates_tags(whole, schema, tag, value, plain):
            if whole is not None and tag in headed and len(named or numbers) == 1:
                return replace(schema, tag=tag, value=value)
            raise InputError(
                f"{table.origin} seems to be in long form, with a row for each tag and time. Pass "
                f"--tag {quoted(tag)} --value {quoted(value)} or, if it is not, --ignore {quoted(tag)}."
            )
    return schema


def _alternates_tags(table: RawTable, schema: Schema, tag: str, value: str, plain: bool) -> bool:
    """Whether a unit's rows go from tag to tag. Under no `plain` heading, values must follow."""
    table = replace(table, names=list(table.names), columns=list(table.columns))
    _with_units(table, schema, tag)
    units = unit_numbers(table, table.require(schema.unit, "Name the unit column with --unit."))[1]
    times = ticks(read_times(table, table.require(schema.time, ""), schema.day_first)[0])
    tags, names = distinct_cells(table.cells(table.require(tag, "")))
    order = np.lexsort((times, units))
    within = np.diff(units[order]) == 0
    if len(names) > min(limits.MAX_SENSORS, len(table)) or not within.any():
        return False
    switches = (np.diff(tags[order]) != 0) & within
    if plain or not switches.any():
        return bool(switches.sum() > 0.1 * within.sum())
    rows = pd.DataFrame({"value": table.numerals(table.require(value, "")).values, "time": times}).iloc[order]
    steps = rows.diff().abs()[1:][switches]
    own_steps = rows.groupby([units[order], tags[order]]).diff().abs()
    set_apart = steps["value"].median() > 3 * own_steps["value"].median()
    polled_together = steps["time"].median() < 0.1 * own_steps["time"].median()
    return bool(switches.sum() > 0.5 * within.sum() and (set_apart or polled_together))


def pivot_tags(table: RawTable, schema: Schema, keys: Keys, *, as_sent: bool = False) -> RawTable:
    """Make a row of each scan of a unit's tags, at the time of its first reading.

    Tags among the `keys` keep their cells.
    `as_sent` is for a table that others will complete: a line with no reading is then not blank, as a tag
    without a line is, and rows that will be resampled keep their own times.
    """
    unit = table.require(schema.unit, "Name the unit column with --unit.")
    time = table.require(schema.time, "Name the time column with --time.")
    tag = table.require(schema.tag or "tag", "Name the column of tags with --tag.")
    value = table.require(schema.value or "value", "Name the column of values with --value.")
    if len({unit, time, tag, value}) < 4:
        raise InputError("--unit, --time, --tag and --value need four different columns. Correct them.")
    unit_names, units = unit_numbers(table, unit)
    spellings, spelled = table.convert(tag, tag_name)
    pairs, distinct = pd.factorize(units * len(spelled) + spellings)
    tagged = ((spelled[pair % len(spelled)], unit_names[pair // len(spelled)]) for pair in distinct)
    bare = [name if name in schema.sensors else tag_name(name, owner) for name, owner in tagged]
    tag_of_pair, names = pd.factorize(np.array(bare, dtype=object))
    tags = tag_of_pair[pairs]
    # While the histories are read, the schema has neither sensors nor a step.
    dates, step = (bool(schema.time_unit), step_in_ticks(schema)) if schema.sensors else (None, None)
    moments = ticks(read_times(table, time, schema.day_first, dates=dates)[0])
    longest = 0 if as_sent and schema.resampled else step
    order, scans = find_scans(units, moments, tags, table.cells(value), longest)
    firsts = order[np.flatnonzero(np.diff(scans, prepend=-1))]
    limits.check_size(f"{table.origin}, with a column for each tag,", len(firsts), len(names))

    wide = replace(table, names=[], columns=[], rows=table.rows[firsts], unreadable={})
    wide.files = None if table.files is None else table.files[firsts]
    for column in (unit, time):
        wide.add(table.names[column], table.cells(column).iloc[firsts])
    tested = [schema.running.column] if schema.running else []
    is_key = keys.among(table.names)
    good = np.ones(len(table), dtype=bool)
    unused = []
    for column, name in enumerate(table.names):
        if column in (unit, time, tag, value) or not name:
            continue
        if matches(name, filter(None, schema.flag_columns)):
            wide.add(name, pd.Series(np.bincount(scans, read_flags(table, column)[order]) > 0))
        elif is_key[column]:
            written = table.each(column, label)[order] != ""
            wide.add(name, _by_scan(table.cells(column), order[written], scans[written], len(firsts)))
        elif name == _ALL_GOOD:
            good = table.values(column) > 0
        elif (name_key(name), _IGNORED) in schema.qualities or matches(name, tested):
            wide.add(name, table.numerals(column)[firsts])
        else:
            unused.append(name)
    if table.names[value] in table.unreadable:
        raise InputError(table.unreadable[table.names[value]])
    values = table.cells(value)
    if as_sent:
        values = values.astype(object).where(good & values.notna().to_numpy(), "")
        rows = order
    else:
        rows, scans = order[good[order]], scans[good[order]]
    for (number, name), is_kept in zip(enumerate(names), keys.among(names), strict=True):
        of_tag = tags[rows] == number
        if is_kept:
            wide.add(name, _by_scan(values, rows[of_tag], scans[of_tag], len(firsts)))
        else:
            wide.add(name, numbers := Numbers.blank(len(firsts)))
            numbers[scans[of_tag]] = Numbers.of_series(table.cells(value).iloc[rows[of_tag]])
            if as_sent:
                numbers.values[scans[of_tag & ~good[rows]]] = np.nan
                numbers.forms[scans[of_tag & np.isnan(numbers.values[scans])]] = UNMARKED
    wide.notes.append(
        f"{table.origin} is in long form, with {counted(len(names), 'tag')}: {listed(names)}."
        + (f" Left out {counted(int((~good).sum()), 'reading')} of bad quality." if not good.all() else "")
        + (f" Not used: {listed(unused)}." if unused else "")
    )
    absent = [name for name in schema.sensors if not matches(name, wide.names)]
    if 0 < len(absent) < len(schema.sensors):  # a dead sensor has no rows, and so no column
        wide.notes.append(f"Warning: there is no reading of {listed(absent)}. Check the tags' names.")
        for name in absent:
            wide.add(name, Numbers.blank(len(firsts)))
    return wide


def _by_scan(cells: pd.Series, rows: np.ndarray, scans: np.ndarray, count: int) -> pd.Series:
    """A column with these rows' cells in their scans. Of several in one scan, the last counts."""
    column = np.full(count, None, dtype=object)
    column[scans] = cells.iloc[rows].to_numpy(object)
    return pd.Series(column, dtype=object)


def find_scans(
    units: np.ndarray, moments: np.ndarray, tags: np.ndarray, values: pd.Series, step: float | None
) -> tuple[np.ndarray, np.ndarray]:
    """The table's rows in order, and the number of each one's scan. No tag is twice in a scan."""
    order = np.lexsort((moments, tags, units))
    same_tag = (np.diff(units[order]) == 0) & (np.diff(tags[order]) == 0)
    intervals = np.diff(moments[order])
    turn = np.zeros(len(order), dtype=np.int64)
    apart = same_tag & (intervals > 0)
    usual = pd.Series(intervals[apart]).groupby(tags[order][1:][apart]).median().tolist()
    reach = SCAN * min(usual if step is None else [*usual, step], default=0)
    if (same_tag & ~apart).any():
        # Exports overlap, and then repeat a reading. Other values at one time make further rows, in turn.
        rows = pd.DataFrame({"unit": units, "tag": tags, "time": moments, "value": distinct_cells(values)[0]})
        turn = rows.groupby(["unit", "tag", "time"]).cumcount().to_numpy()
        differs = rows.groupby(["unit", "tag", "time"])["value"].transform("nunique") > 1
        order = np.flatnonzero((turn == 0) | differs.groupby([units, moments]).transform("any"))
    order = order[np.lexsort((turn[order], moments[order], units[order]))]
    units, moments, tags = units[order], moments[order], tags[order]
    begins = np.append(True, (np.diff(units) != 0) | (np.diff(moments) > reach))
    chains = np.cumsum(begins) - 1
    starts = np.flatnonzero(begins)
    # Where readings follow one another closely for long, each scan's end must be found in turn.
    crowded = pd.Series(chains * (tags.max() + 1) + tags).duplicated().to_numpy()
    unsure = np.unique(chains[crowded | (moments - moments[starts][chains] > reach)])
    for start, stop in np.column_stack([starts, np.append(starts[1:], len(order))])[unsure].tolist():
        first = moments[start]
        seen = set[int]()
        readings = zip(moments[start:stop].tolist(), tags[start:stop].tolist(), strict=True)
        for row, (moment, tag) in enumerate(readings, start):
            if tag in seen or moment - first > reach:
                begins[row] = True
                first = moment
                seen = set()
            seen.add(tag)
    return order, np.cumsum(begins) - 1


def quality_endings(schema: Schema) -> list[str]:
    return [*(name_key(test.column) for test in schema.good_when), *codes.QUALITY_HEADINGS]


def _apply_qualities(
    table: RawTable, schema: Schema, keys: Keys, is_long: bool, spared: Sequence[str]
) -> Schema:
    """Take out the columns of quality, and blank the readings that they doubt, or add `_ALL_GOOD` if long.

    The schema remembers each one's scale. The `keys` and the `spared` columns have another use.
    """
    scales = dict(schema.qualities)
    used = []
    good = np.ones(len(table), dtype=bool)
    for column, (name, is_key) in enumerate(zip(table.names, keys.among(table.names), strict=True)):
        key = name_key(name)
        ending = next(filter(key.endswith, quality_endings(schema)), None)
        if ending is None or isinstance(table.columns[column], Numbers):
            continue
        tests = [test for test in schema.good_when if key.endswith(name_key(test.column))]
        if not tests and (is_key or matches(name, [*schema.sensors, schema.value or "", schema.tag or ""])):
            continue
        stem = key.removesuffix(ending).strip(".:/|-")
        owners = [] if is_long or not stem else matches(stem, table.names)
        values = table.distinct(column)
        scale = _IGNORED if matches(name, spared) else scales.get(key) or _scale(values, ending, schema)
        is_general = stem in ("", "is", "opc", "data", "value", "tag")
        is_certain = key in scales or (is_long and is_general) or (owners and "status" not in ending)
        if not tests and (scale == _IGNORED or not (is_certain or _shows_quality(values, ending))):
            if scale == _IGNORED:
                scales[key] = scale
        elif tests or owners or is_general:
            scales[key] = scale
            found = _good_rows(table, column, ending, scale, tests)
            if not is_key:
                used.append(column)
            if is_long:
                good &= found
            elif not found.all():
                for owner in owners or range(len(table.names)):
                    if isinstance(numbers := table.columns[owner], Numbers) and not numbers.is_text:
                        table.blank(owner, ~found)
                table.notes.append(f"No reading in {counted((~found).sum(), 'row')}, as {quoted(name)} says.")
            continue
        table.columns[column] = table.numerals(column)
    for column in reversed(used):
        del table.names[column], table.columns[column]
    for test in schema.good_when:
        if not schema.sensors and not any(key.endswith(name_key(test.column)) for key in scales):
            table.require(test.column, "Correct --good-when.")
    if is_long:
        table.add(_ALL_GOOD, Numbers(1.0 * good, np.full(len(good), UNMARKED, np.uint8)))
    return replace(schema, qualities=tuple(scales.items()))


def _shows_quality(values: Sequence[Any], ending: str) -> bool:
    """Whether a column is no sensor and no state of the machine, though its heading would suit those too."""
    if ending in codes.QUALITY_FLAGS:
        return all(codes.quality_code(cell) in (0, 1) for cell in values if label(cell))
    plain = (one for one in values if name_key(one).startswith(codes.QUALITIES) or label(one)[:1].isdigit())
    return len(values) <= _MOST_CODES and any(codes.quality_of(cell, "") for cell in plain)


def _scale(values: Sequence[Any], ending: str, schema: Schema) -> str:
    """Whose numbers these are. Histories are not all bad, but a later table's few rows may be."""
    if ending == "dataintegrity" or any(codes.quality_code(cell) in codes.OPC_DA_GOOD for cell in values):
        return "DA"
    return "UA" if "status" in ending or not schema.sensors else ""


def _good_rows(
    table: RawTable, column: int, ending: str, scale: str, tests: Sequence[Condition]
) -> np.ndarray:
    def meaning(cell: Any) -> str:
        if tests:
            return codes.GOOD if all(test.holds(cell, Marks()) for test in tests) else codes.BAD
        if ending in codes.QUALITY_FLAGS and label(cell) and not codes.quality_code(cell) > 1:
            return codes.GOOD if flag(cell) == codes.QUALITY_FLAGS[ending] else codes.BAD
        return codes.quality_of(cell, scale)

    rows, meanings = table.convert(column, meaning)
    if "" in meanings:
        values = table.distinct(column)
        name = table.names[column]
        raise InputError(
            f"{table.origin}: the quality {quoted(values[meanings.index('')])} is not understood. The column "
            f"{quoted(name)} has {quoted_list(values, 60)}. Say which readings are good with "
            f"--good-when '{name}=A,B', or --ignore the column when fitting."
        )
    return (np.array(meanings) == codes.GOOD)[rows]
