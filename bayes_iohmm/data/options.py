"""The options of reading that a model remembers. A later table may give some of them otherwise."""

import io
import re
from collections.abc import Sequence
from dataclasses import replace
from itertools import filterfalse
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from bayes_iohmm.common.errors import InputError
from bayes_iohmm.data.codes import SURVIVAL
from bayes_iohmm.data.columns.attributes import with_attributes
from bayes_iohmm.data.columns.lives import NOT
from bayes_iohmm.data.columns.standstill import without_rests
from bayes_iohmm.data.formats.cells import BadCell, label, name_key, split_names
from bayes_iohmm.data.formats.numerals import Marks, parse_number
from bayes_iohmm.data.formats.sources import Source, as_path
from bayes_iohmm.data.schema import ORDER_TESTS, Condition, Limit, Schema

Markers: TypeAlias = float | str | Sequence[float | str]
Tests: TypeAlias = str | Sequence[str]
Options: TypeAlias = dict[str, Any]  # the keywords of `read_fleet`

ALWAYS = "always"  # for `running`: no row is standstill, whatever its readings show

_HEADINGS = ("component", "tag", "value", "events_unit", "events_time")
_TESTS = (*ORDER_TESTS, "good_when")
AMENDABLE = (*_HEADINGS, *_TESTS, "missing", "running", "attributes")


def first_schema(source: Source, options: Options) -> Schema:
    """Check the keywords of `read_fleet`, and start a schema with what they say."""
    for name in ("component", "events_unit", "events_time", *ORDER_TESTS):
        if options[name] is not None and options["events"] is None:
            raise InputError(f"{flag_of(name)} is about work orders. Give them with --events.")
    decimal = options["decimal"]
    encoding = options["encoding"]
    if decimal not in (None, ".", ","):
        raise InputError(f"The decimal mark cannot be {decimal!r}. Give --decimal a point or a comma.")
    try:
        io.TextIOWrapper(io.BytesIO(), "utf-8" if encoding is None else encoding)
    except LookupError:
        raise InputError(f"There is no encoding {encoding!r}. Give --encoding one such as cp1251.") from None
    failed = options["failed"]
    schema = Schema(
        sensors=(),
        unit=options["unit"] or "unit",
        time=options["time"] or "time",
        failed=NOT + failed if failed and SURVIVAL.fullmatch(name_key(failed)) else failed,
        replaced=options["replaced"],
        fails_at=_limit(options["fails_at"], decimal),
        resampled=options["resample"] is not None,
        day_first=options["day_first"],
        decimal_named=decimal is not None,
        encoding=encoding,
        sensors_named=options["sensors"] is not None,
        clock=None,
        events=options["events"] is not None,
        by_file=bool((path := as_path(source)) and path.is_dir()),
    )
    if options["attributes"] is not None:
        schema = with_attributes(schema, options["attributes"], is_first=True)
    return amended(schema, **{name: options[name] for name in AMENDABLE if name != "attributes"})


def amended(schema: Schema, **options: Any) -> Schema:
    """The schema with those of the `AMENDABLE` options that are not None."""
    for name in options.keys() - set(AMENDABLE):
        raise InputError(f"There is no option {name!r}. Choose from: events, age, {', '.join(AMENDABLE)}.")
    given = {name: value for name, value in options.items() if value is not None}
    changes: dict[str, Any] = {name: heading(given[name]) for name in _HEADINGS if name in given}
    for name in filter(given.__contains__, _TESTS):
        tests = as_list(given[name])
        changes[name] = tuple(Condition.read(test, flag_of(name), "Order Type=PM01,PM03") for test in tests)
    if "missing" in given:
        cells = split_names(named) if isinstance(named := given["missing"], str) else as_list(named)
        markers = (parse_number(cell)[0] for cell in cells)
        # Words are left out, since no word is ever taken for a reading.
        changes["missing"] = tuple(dict.fromkeys([*schema.missing, *filterfalse(np.isnan, markers)]))
    if "running" in given:
        always = name_key(test := given["running"]) == ALWAYS
        changes["running"] = None if always else Condition.read(test, "--running", "current>0.5")
        changes["levels"] = without_rests(schema.levels)
    if "attributes" in given:
        schema = with_attributes(schema, given["attributes"], is_first=False)
    return replace(schema, **changes) if changes else schema


def heading(given: Any) -> str:
    """One name for a column, or for several that are read as one."""
    return ",".join(map(label, as_list(given)))


def as_list(given: Any) -> list[Any]:
    """Make a list of no item, one or several. An item may be a number, as a DataFrame's column may be."""
    return [] if given is None else list(given) if pd.api.types.is_list_like(given) else [given]


def flag_of(option: str) -> str:
    return f"--{option.replace('_', '-')}"


def _limit(given: Any, decimal: str | None) -> Limit | None:
    """Read a limit from text such as `crack_mm>=27`."""
    if given is None or isinstance(given, Limit):
        return given
    if parts := isinstance(given, str) and re.fullmatch(r"(.+?)(>=|<=|≥|≤)([^<>=]+)", label(given)):
        try:
            value = (Marks.with_decimal(decimal) if decimal else Marks()).read(parts[3])
        except BadCell as problem:
            raise InputError(f"In --fails-at, {problem}") from None
        if np.isfinite(value):
            return Limit(parts[1].strip(), parts[2] in (">=", "≥"), value)
    raise InputError(
        f"Cannot read the limit {given!r}. Give --fails-at a column, >= or <=, and a number, "
        "all in quotes: 'crack_mm>=27'."
    )
