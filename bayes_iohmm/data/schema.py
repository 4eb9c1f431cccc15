"""How a table becomes a fleet: all that a model remembers of the histories' form."""

from __future__ import annotations

import operator
import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from bayes_iohmm.common.errors import InputError
from bayes_iohmm.data.attributes import Attribute
from bayes_iohmm.data.formats.cells import BadCell, label, matches, name_key, quoted, split_names
from bayes_iohmm.data.formats.numerals import WORD, Marks, parse_reading
from bayes_iohmm.data.norms import Level, Norms

_ORDERINGS = {">": operator.gt, ">=": operator.ge, "<": operator.lt, "<=": operator.le}
_SPELLINGS = {"==": "=", "<>": "!=", "≥": ">=", "≤": "<=", "≠": "!="}
_FORM = re.compile(r"(.+?)(>=|<=|==|!=|<>|[=<>≥≤≠])([^<>=]+|(?<=!=))")
_STATUS_CODES = re.compile(r"[A-Z]{3,4}( [A-Z]{3,4})+")  # SAP writes all that apply, as in "TECO CNF PRT"


class Condition(NamedTuple):
    """A test on a column, as `--running` and `--failure-when` take it."""

    column: str
    sign: str  # one of = != > >= < <=
    values: tuple[str, ...]  # one number for an ordering, and otherwise the cells that count as equal

    @classmethod
    def read(cls, given: Any, flag: str, example: str) -> Condition:
        """Read text such as `current>0.5` or `Order Type=PM01,PM03`, which the user gave to `flag`."""
        if parts := isinstance(given, str) and _FORM.fullmatch(label(given)):
            sign = _SPELLINGS.get(parts[2], parts[2])
            if sign not in _ORDERINGS:
                return cls(parts[1].strip(), sign, tuple(split_names(parts[3])) or ("",))
            try:
                if not np.isnan(number := Marks().read(parts[3])):
                    return cls(parts[1].strip(), sign, (label(number),))
            except BadCell as problem:
                raise InputError(f"In {flag}, {problem}") from None
        raise InputError(
            f"Cannot read the test {given!r}. Give {flag} a column, one of = != > >= < <=, and a value, "
            f"all in quotes: '{example}'."
        )

    @property
    def is_ordering(self) -> bool:
        return self.sign in _ORDERINGS

    def holds_for_numbers(self, numbers: Any) -> Any:
        return _ORDERINGS[self.sign](numbers, float(self.values[0]))

    def holds(self, cell: Any, marks: Marks) -> bool:
        if self.is_ordering:
            return bool(self.holds_for_numbers(marks.read(cell)))
        text = label(cell)
        said = {_spelling(text), *map(name_key, text.split() if _STATUS_CODES.fullmatch(text) else ())}
        return said.isdisjoint(map(_spelling, self.values)) == (self.sign == "!=")

    def __str__(self) -> str:
        return quoted(f"{self.column}{self.sign}{','.join(self.values)}")


def _spelling(text: str) -> str:
    """A key that is the same for 1, 1.0 and TRUE, and for words that differ only in letter case."""
    number, form = parse_reading(text)
    return label(number) if form > WORD else name_key(text)


class Limit(NamedTuple):
    """A life fails when a reading first crosses this. Its last row is the one before."""

    sensor: str
    rising: bool  # True for >=, and False for <=
    value: float

    def is_passed(self, readings: Any) -> Any:
        return readings >= self.value if self.rising else readings <= self.value

    def __str__(self) -> str:
        return f"{self.sensor} {'>=' if self.rising else '<='} {self.value:.12g}"


class Load(NamedTuple):
    """One of several columns whose combination is the action."""

    column: str
    bins: tuple[float, ...] = ()


class Clock(NamedTuple):
    """What tells a life's age at its first row. Durations are in microseconds."""

    column: str | None = None  # of ages. None where the time column is only taken to be one.
    new: float = 1.0  # what it shows at a new life's first row
    step: float = 1.0  # and what it adds in a step
    oldest: int = 10_000  # in steps: a time column that begins beyond this is a calendar

    def entry(self, shown: Any) -> np.ndarray:
        """The steps that lives ran before a first row at which the clock shows this."""
        steps = np.maximum(np.rint((shown - self.new) / self.step), 0)
        if self.column is None:  # one step late is only another way to count
            steps = np.where((steps > 1) & ~self.is_calendar(shown), steps, 0)
        return steps.astype(np.int64)

    def is_calendar(self, shown: Any) -> Any:
        return np.logical_and(self.column is None, (shown - self.new) / self.step > self.oldest)


FROM_TIME_ONE = Clock()  # as simulated lives run
# In this column `Fleet.to_frame` counts a life's steps, where nothing else would tell them.
STEP_COUNT = Clock("age_at_row")
# And in this one it marks the rows of a standstill.
RAN = Condition("running_at_row", ">", ("0",))
ORDER_TESTS = ("failure_when", "replacement_when", "repair_when", "ordered_when", "done_when")
REPAIRED = "repaired"  # the column that flags the last row before a repair


@dataclass(frozen=True)
class Schema:
    """How a table becomes a fleet. A model keeps it, so later tables need no options."""

    sensors: tuple[str, ...]
    actions: tuple[str, ...] = ("run",)
    unit: str = "unit"  # "site,pump" if it is made of several columns
    time: str = "time"
    action: str | None = None
    failed: str | None = None
    step: float = 1.0  # time between rows, in `time_unit`
    time_unit: str = ""  # "days", "hours", ... for timestamps; empty for a numeric time column
    controllable: bool = True  # False where the operator cannot choose the action
    replaced: str | None = None
    bins: tuple[float, ...] = ()  # the edges that cut a continuous load into `actions`
    resampled: bool = False  # rows are averaged to one a step
    failed_throughout: bool = False  # a failure is flagged on all of a life's rows
    # How the histories were written, for a later table that does not show it:
    day_first: bool | None = None
    decimal: str | None = None
    thousands: str | None = None
    decimal_named: bool = False  # by the user, so it overrules what other columns show
    encoding: str | None = None
    measures: tuple[tuple[str, str], ...] = ()  # columns whose numbers had a unit, each with that unit
    sensors_named: bool = False  # by the user, so none may be left out
    fails_at: Limit | None = None
    clock: Clock | None = FROM_TIME_ONE  # None where nothing tells ages
    loads: tuple[Load, ...] = ()  # if there are several. `action` then names their combination.
    events: bool = False  # work orders ended the lives
    component: str | None = None  # whose work orders count
    on_change: bool = False  # a value holds until the next is written
    by_file: bool = False  # each file may stand for a unit
    numbered: bool = False  # the time is a row's number in its file
    tag: str | None = None  # with `value`, the columns of a table in long form
    value: str | None = None
    unit_folders: int = 0  # so many folders of a tag's path name the unit, if no column does
    attribute_names: tuple[str, ...] = ()
    attributes: tuple[Attribute, ...] = ()  # how those are encoded
    attribute_table: tuple[tuple[str, tuple[str, ...]], ...] = ()  # each unit's, where no column gives them
    # The work orders' own headings and codes:
    events_unit: str | None = None
    events_time: str | None = None
    failure_when: tuple[Condition, ...] = ()
    replacement_when: tuple[Condition, ...] = ()
    repair_when: tuple[Condition, ...] = ()
    ordered_when: tuple[Condition, ...] = ()
    done_when: tuple[Condition, ...] = ()
    same_job: float = 0.0  # in steps: a work order so soon after another is for the same renewal
    # What cannot be believed:
    missing: tuple[float, ...] = ()  # readings that mean none
    good_when: tuple[Condition, ...] = ()
    qualities: tuple[tuple[str, str], ...] = ()  # each column of quality, with the scale of its numbers
    running: Condition | None = None  # a row that fails this is standstill
    levels: tuple[Level, ...] = ()  # these find markers and, without `running`, standstill
    norms: Norms | None = None  # a fit learns them. Older files have none.

    @property
    def action_column(self) -> str | None:
        return self.action or ("action" if len(self.actions) > 1 else None)

    def load_columns(self, names: Sequence[str]) -> list[str]:
        """The columns that must give the action in a table with these names."""
        if self.action_column and matches(self.action_column, names):
            return [self.action_column]
        if len(self.actions) == 1 and not any(matches(load.column, names) for load in self.loads):
            return []
        return [load.column for load in self.loads] or [str(self.action_column)]

    @property
    def flag_columns(self) -> tuple[str | None, str | None]:
        """Where a later table may flag failures and replacements, even if the histories did not."""
        taken = {name_key(name) for name in (self.unit, self.time, self.action, *self.sensors)}
        free = {"failed", "replaced"} - taken - {name_key(self.failed), name_key(self.replaced)}
        failed, replaced = (name if name in free else None for name in ("failed", "replaced"))
        return self.failed or failed, self.replaced or replaced
