"""Which columns are sensors, and their readings."""

import re
from collections.abc import Collection, Sequence

import numpy as np
import pandas as pd

from bayes_iohmm.common.errors import InputError
from bayes_iohmm.data import limits
from bayes_iohmm.data.columns.lives import LifeIndex
from bayes_iohmm.data.fleet import forward_fill_indices, rows_of
from bayes_iohmm.data.formats.cells import counted, listed, matches, quoted
from bayes_iohmm.data.formats.numerals import BLANK, WORD, Numbers
from bayes_iohmm.data.formats.raw_table import RawTable

UNNAMED = re.compile(r"|Unnamed: \d+|__index_level_\d+__")
LEAKS = "gives away the end of life"
_LEAK_NAME = re.compile(
    r"\b(rul|ttf|eol|lifetime|lifespan|end of life"
    r"|(remaining|residual) (useful )?(life|lifetime|cycles|time|hours|days)"
    r"|(life|cycles|time|hours|days) (remaining|left)|(to|until|till|before) (fail|failure|breakdown)"
    r"|life (fraction|frac|percent|percentage|pct|ratio|used)|(fraction|percent|pct) (of )?life)\b"
)
_LIVES_TO_CHECK = 60  # a leak shows in as few, and more would slow the reader
_FEWEST_ROWS = 10  # in fewer, a pattern may be chance
_EXACT = 1e-6  # of the column's range: single precision passes
_NEARLY = 0.25  # of the spread of the lives' lengths: nothing that is measured tells a length so well
_FEWEST_LIVES = 8  # in fewer, that may be chance
# A log of changes:
_EXPECTED_REPEATS = 20  # so many would be expected by chance, and there is none
_IRREGULAR_SHARE = 0.2  # the share of rows that must come late
_SAMPLED_ROWS = 20_000  # rows, which are enough to tell a log of changes

HELD = (
    "The table has a row only when a value changes, so each value holds until the next. "
    "If readings are missing instead, pass --not-on-change."
)


def choose_sensors(
    table: RawTable, lives: LifeIndex, taken: set[int | None], named: list[str] | None, limited: int | None
) -> list[int]:
    """The `named` columns or, by default, every column of numbers that is no leak and is not `taken`.

    The `limited` column, whose limit is failure, is always one.
    """
    test = LeakageTest(lives)

    def leaks(column: int) -> bool:
        values = table.numerals(column).values
        # A lone sensor that falls evenly to 0 may be just what it seems.
        nearly = len(table.names) - len(taken - {None}) > 1 and test.is_noisy_leak(values)
        is_leak = is_leak_name(table.names[column]) or nearly or test.is_exact_leak(values)
        return is_leak and column != limited

    if named is not None:
        columns = [table.require(name, "Correct --sensors.") for name in named]
        columns = list(dict.fromkeys(columns if limited is None else [*columns, limited]))
        for column in columns:
            name = quoted(table.names[column])
            if column in taken:
                raise InputError(f"{name} is ignored or has another role. Correct --sensors.")
            if (numbers := table.numerals(column)).count(BLANK, WORD) == len(table) and numbers.word:
                raise InputError(
                    f"{table.origin}: {name} is text such as {quoted(numbers.word)}. Make it numbers."
                )
            if leaks(column):
                table.notes.append(f"Warning: {name} {LEAKS}. It is used only because --sensors names it.")
        return _checked(table, columns, "")

    columns, reasons = [], []
    if "_time" in table.names:  # InfluxDB numbers its blocks in these
        taken = {*taken, table.find("result"), table.find("table")}
    for column, name in enumerate(table.names):
        if column in taken:
            continue
        numbers = table.numerals(column)
        if column == limited:
            columns.append(column)
        elif UNNAMED.fullmatch(name):
            if numbers.count(BLANK) < len(table):
                reasons.append(f"column {column + 1} (no name)")
        elif numbers.is_text:
            reasons.append(f"{name} (text such as {quoted(numbers.word)})")
        elif _counts_rows(numbers.values, lives):
            reasons.append(f"{name} (the row number)")
        elif leaks(column):
            reasons.append(f"{name} ({LEAKS})")
            table.leaks.append(name)
        else:
            columns.append(table.require(name, ""))
    left_out = f"Not used as sensors: {listed(reasons, 30)}." if reasons else ""
    if left_out:
        table.notes.append(left_out)
    return _checked(table, columns, left_out)


def find_limited(table: RawTable, name: str, taken: Collection[int | None]) -> int:
    column = table.require(name, "Correct --fails-at.")
    if column in taken:
        raise InputError(f"{quoted(name)} is ignored or has another role. Give --fails-at a sensor.")
    if table.numerals(column).count(BLANK, WORD) == len(table):
        raise InputError(f"{table.origin} has no numbers in {quoted(name)}. Give --fails-at a sensor.")
    return column


def _counts_rows(values: np.ndarray, lives: LifeIndex) -> bool:
    may_count = len(set(lives.units)) > 1 and len(values) >= 10 and values[0] in (0, 1)
    return may_count and bool(np.all(values == values[0] + np.arange(len(values))))


def _checked(table: RawTable, columns: list[int], left_out: str) -> list[int]:
    if all(table.numerals(column).count(BLANK) == len(table) for column in columns):
        raise InputError(f"{table.origin} has no sensors. Give it a column of readings. {left_out}".strip())
    if len(columns) > limits.MAX_SENSORS:
        raise InputError(
            f"{table.origin} has {len(columns):,} sensors, and the limit is {limits.MAX_SENSORS:,}. "
            "Choose some with --sensors."
        )
    return columns


def find_sensors(origin: str, sensors: Sequence[str], names: Sequence[str]) -> list[int]:
    """Find a model's sensors among these names. One column never stands in for two that are alike."""
    found = {
        sensor: [n for n in matches(sensor, names) if names[n] == sensor or names[n] not in sensors]
        for sensor in sensors
    }
    if absent := [quoted(sensor) for sensor, places in found.items() if not places]:
        raise InputError(
            f"{origin} lacks {counted(len(absent), 'sensor')} that the model uses: {listed(absent)}. "
            "Add the column, empty if there are no readings, or fit again with --ignore."
        )
    if twice := [quoted(sensor) for sensor, places in found.items() if len(places) > 1]:
        raise InputError(f"{origin} has several columns called {twice[0]}. Rename all but one.")
    return [places[0] for places in found.values()]


def read_readings(table: RawTable, columns: Sequence[int], order: np.ndarray) -> np.ndarray:
    readings = np.empty((len(order), len(columns)))
    missing = {}
    word = ""
    for index, column in enumerate(columns):
        readings[:, index] = table.values(column)[order]
        numbers = table.numerals(column)
        if count := numbers.count(BLANK, WORD):
            missing[table.names[column]] = count
            word = word or (numbers.word if numbers.count(WORD) else "")
    if missing:
        where = listed(f"{count:,} in {name}" for name, count in missing.items())
        kind = f"empty, or text such as {quoted(word)}" if word else "empty or not finite"
        table.notes.append(f"{counted(sum(missing.values()), 'missing reading')} ({kind}): {where}.")
    return readings


def shows_only_changes(table: RawTable, columns: Sequence[int], lives: LifeIndex) -> bool:
    """Whether rows come at odd times, and never repeat the one before although their values often recur."""
    steps = lives.intervals
    if len(steps) == 0 or np.mean(np.abs(steps / np.median(steps) - 1) > 0.4) < _IRREGULAR_SHARE:
        return False
    rows = lives.order[:_SAMPLED_ROWS]
    life = lives.life_of_row[:_SAMPLED_ROWS]
    cells = [table.columns[column] for column in columns]
    values = [one.values[rows] if isinstance(one, Numbers) else one.iloc[rows].to_numpy() for one in cells]
    frame = pd.DataFrame(dict(enumerate([life, *values])))
    states = pd.factorize(pd.util.hash_pandas_object(frame, index=False))[0]
    expected = ((np.bincount(states)[states] - 1) / np.bincount(life)[life]).sum()
    return bool(expected >= _EXPECTED_REPEATS and np.diff(states).all())


def fill_readings(table: RawTable, columns: Sequence[int], lives: LifeIndex) -> None:
    """Fill empty cells from the row before. A new life inherits no reading."""
    for column in columns:
        numbers = table.numerals(column)
        sources = forward_fill_indices(numbers.forms != BLANK, lives.order, lives.offsets[:-1])
        table.columns[column] = numbers[sources]


def is_leak_name(name: str) -> bool:
    words = re.findall(r"[A-Z]{2,}(?![a-z])|[A-Za-z][a-z]*", name)
    return bool(_LEAK_NAME.search(" ".join(words).lower()) or re.match("RUL(?![Ee])", name))


class LeakageTest:
    """Tests a column for target leakage, on a sample of the lives: whether it gives away their end.

    Such a column was computed, so it follows the end of life exactly, or knows from a life's first row how
    long that life will be. A real sensor does neither, however smooth.
    """

    def __init__(self, lives: LifeIndex) -> None:
        lengths = lives.lengths
        # Only a failed life shows its true end.
        eligible = lives.failed if len(set(lengths[lives.failed])) > 1 else np.ones(len(lengths), dtype=bool)
        chosen = np.flatnonzero(eligible)[:: max(int(eligible.sum()) // _LIVES_TO_CHECK, 1)]
        self._outcomes = np.repeat(lives.failed, 2)
        self._outer_rows = lives.order[np.column_stack([lives.offsets[:-1], lives.offsets[1:] - 1]).ravel()]
        offsets, places = rows_of(lives.offsets[chosen], lengths[chosen])
        self._rows = lives.order[places]
        self._life = np.repeat(np.arange(len(chosen)), lengths[chosen])
        self._time = lives.ticks[places].astype(float)
        self._count = lengths[chosen][self._life]
        self._age = np.arange(len(places)) - offsets[self._life]
        self._first, self._last = self._time[offsets[self._life]], self._time[offsets[self._life + 1] - 1]

    def is_exact_leak(self, column: np.ndarray) -> bool:
        if self._is_outcome(column[self._outer_rows]):
            return True
        values = column[self._rows]
        known = np.flatnonzero(~np.isnan(values))
        if len(known) < _FEWEST_ROWS:
            return False
        values = values[known] / (np.abs(values[known]).max() or 1)
        if np.ptp(values) == 0:
            return False
        within = np.diff(self._life[known]) == 0
        changes = np.diff(values)[within]
        if not changes.any():
            return self._is_length(values, known)
        if changes.min() < 0 < changes.max():
            return False
        if self._counts_down(values, known, within):
            return True
        lengths_seen = set(self._count[known][1:][within][changes != 0])
        if len(lengths_seen) < 2 or _is_monotone_in(self._age[known], values):
            return False
        return self._ends_on_one_value(values, known) or any(
            _is_monotone_in(clock[known], values) for clock in self._nearness_to_end()
        )

    def is_noisy_leak(self, column: np.ndarray) -> bool:
        """Whether a column holds each life's end, or the time left, with some rounding or noise."""
        values = column[self._rows]
        known = ~np.isnan(values)
        firsts = known & (self._age == 0)
        durations = (self._last - self._first)[firsts]
        if len(set(values[firsts])) < _FEWEST_LIVES or not durations.std():
            return False
        if not np.diff(values[known])[np.diff(self._life[known]) == 0].any():
            errors = (_linear_fit(values[firsts], end)[2] for end in (self._last[firsts], durations))
            return any(error < _NEARLY * durations.std() for error in errors)
        left = (self._last - self._time)[known]
        slope, at_zero, error = _linear_fit(values[known], left)
        counts_down = slope > 0 and abs(at_zero) < _NEARLY * durations.mean()
        return bool(counts_down and error < _NEARLY * durations.std())

    def _nearness_to_end(self) -> list[np.ndarray]:
        """The usual ways to say how near the end a row is."""
        age = self._age
        count = self._count
        time = self._time
        first = self._first
        last = self._last
        with np.errstate(invalid="ignore", divide="ignore"):
            fractions = [(age + start) / (count + end) for start, end in ((0, -1), (0, 0), (1, 0), (1, 1))]
            return [last - time, count - age, (time - first) / (last - first), time / last, *fractions]

    def _is_outcome(self, values: np.ndarray) -> bool:
        """Whether a column always has one number in the lives that fail, and another in the rest."""
        failed, others = values[self._outcomes], values[~self._outcomes]
        are_constant = len(set(failed)) == len(set(others)) == 1
        return len(values) >= _FEWEST_ROWS and are_constant and failed[0] != others[0]

    def _ends_on_one_value(self, values: np.ndarray, known: np.ndarray) -> bool:
        """Whether every life ends in a straight line, on one value, wherever that line began."""
        tails = [life[-4:] for life in np.split(values, np.flatnonzero(np.diff(self._life[known])) + 1)]
        if min(map(len, tails)) < 4:
            return False
        slopes = np.diff(tails)
        straight = np.all(np.ptp(slopes, axis=1) < 1e-3 * np.abs(slopes).min(axis=1))
        return bool(straight and np.ptp([tail[-1] for tail in tails]) <= _EXACT * np.ptp(values))

    def _is_length(self, values: np.ndarray, known: np.ndarray) -> bool:
        """Whether a column has one number for each life, in proportion to its length."""
        measures = (self._count[known], self._last[known], (self._last - self._first)[known])
        return any(
            len(set(size)) > 2 and abs(np.corrcoef(size, values)[0, 1]) > 1 - 1e-9 for size in measures
        )

    def _counts_down(self, values: np.ndarray, known: np.ndarray, within: np.ndarray) -> bool:
        """Whether a column falls at one rate in every life, even a censored one, and runs out in some."""
        falls = -np.diff(values)[within]
        rates = falls / np.diff(self._time[known])[within]
        steady = rates.min() > 0 and np.ptp(rates) <= 1e-3 * rates.min()
        return bool(steady and -_EXACT <= values.min() <= falls.min() + _EXACT)


def _linear_fit(values: np.ndarray, times: np.ndarray) -> tuple[float, float, float]:
    """Slope, intercept and residual standard deviation of the times regressed on the values."""
    x, y = values - values.mean(), times - times.mean()
    slope = x @ y / (x @ x)
    return slope, times.mean() - slope * values.mean(), (y - slope * x).std()


def _is_monotone_in(clock: np.ndarray, values: np.ndarray) -> bool:
    """Whether the values are one function of the clock, in all lives, that only rises or only falls."""
    defined = np.isfinite(clock)
    if defined.sum() < _FEWEST_ROWS:
        return False
    order = np.argsort(clock[defined], kind="stable")
    changes = np.diff(values[defined][order])
    tolerance = _EXACT * np.ptp(values)
    if np.any(np.abs(changes[np.diff(clock[defined][order]) == 0]) > tolerance):
        return False
    return bool(changes.min() >= -tolerance or changes.max() <= tolerance)
