"""Numbers and times as a reader wants them."""

import math
import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from bayes_iohmm.data.formats.cells import listed
from bayes_iohmm.data.schema import Schema

_TIME_WORD = re.compile(  # at the end of a column's name, as in "run_hours" or "Age (kilocycles)"
    r"(?<![a-z])((?:kilo|mega)?cycle|second|minute|hour|day|week|month|year|flight|shift|mile)s?\W*$"
)


def number(value: float, digits: int = 3) -> str:
    """A number to this many significant digits, but a whole number in full."""
    if math.isinf(value):
        return "∞"
    if abs(value) >= 1e12:
        return f"{value:.1e}"
    if abs(value) >= 10 ** (digits - 1):
        return f"{value:,.0f}"
    return np.format_float_positional(value + 0.0, digits, fractional=False, trim="-")


def mean_count(value: float) -> str:
    """An expected count to one decimal, but never rounded to none."""
    return "<0.1" if value < 0.05 else f"{value:,.1f}" if value < 100 else f"{value:,.0f}"


def chance(value: float) -> str:
    """A probability in per cent, never rounded to a certainty."""
    if value < 0.001:
        return "<0.1%"
    return ">99%" if value > 0.99 else f"{value:.1%}" if value < 0.0995 else f"{value:.0%}"


def risk_and_limit(pair: Sequence[float]) -> list[str]:
    """The two in per cent, with the digits that it takes to tell them apart."""
    for digits in range(2, 6):
        texts = [f"{number(100 * value, digits)}%" for value in pair]
        if texts[0] != texts[1] or pair[0] == pair[1]:
            break
    return ["<0.001%" if 0 < value < 1e-5 else text for value, text in zip(pair, texts, strict=True)]


def unit_names(names: Sequence[str], most: int) -> str:
    """List some units. Names that are numbers would read as counts, so those are called units."""
    if names and all(name.isdigit() for name in names):
        return f"{'unit' if len(names) == 1 else 'units'} {listed(names, most)}"
    return listed(names, most)


def band_name(level: float) -> str:
    return f"{100 * level:.6g}% band"


def time_unit(schema: Schema) -> str:
    """The unit of time, in the plural. A column of numbers tells it by its name, or not at all."""
    if schema.time_unit:
        return schema.time_unit
    if word := _TIME_WORD.search(schema.time.lower()):
        return f"{word[1]}s"
    return "steps" if schema.step == 1 else "time units"


def duration(value: float, schema: Schema) -> str:
    unit = time_unit(schema)
    return f"{number(value, 6)} {unit.removesuffix('s') if value == 1 else unit}"


def moment(time: Any, schema: Schema) -> str:
    """A cell of the time column, no finer than the step needs."""
    if not schema.time_unit:
        return f"{time:.12g}"
    clock = {"days": "", "seconds": " %H:%M:%S"}.get(schema.time_unit, " %H:%M")
    return pd.Timestamp(time).strftime(f"%Y-%m-%d{clock} %Z").strip()
