"""The time step: finding it, and counting how many lie between two rows."""

import math
import re
from typing import Any

import numpy as np
import pandas as pd

from bayes_iohmm.common.errors import InputError
from bayes_iohmm.data.schema import Schema
from bayes_iohmm.data.time.parsing import MICROSECONDS

JITTER = 0.25  # of a step: how far from a whole number of steps two rows may be
_DRIFT = 0.005  # and this much more for each step, since the step is an estimate
# pandas would read M as minutes, and MS as milliseconds.
_CALENDAR_STEP = re.compile(
    r"[\d. ]+((B|S|CB)?M[SE]?|B?[QYA][SE]?(-\w+)?|(?i:mo|mon|months?|q|quarters?|y|yrs?|years?))"
    r"|.*(month|year)s?=.*"
)
_ONE_STEP_SHARE = 0.1  # the share of rows that must be one step apart
_FEWEST_ROWS = 30  # fewer are only a sample, which shows no typical life
_FEWEST_STEPS = 8  # in a life. Its first and last count as whole, which adds about one.


def step_in_ticks(schema: Schema) -> float:
    return round(schema.step * MICROSECONDS[schema.time_unit]) if schema.time_unit else schema.step


def position(ticks: Any, schema: Schema) -> Any:
    """Where times lie on the axis, in steps. With resampling, the step that each falls in."""
    steps = ticks / step_in_ticks(schema)
    return step_of(steps) if schema.resampled else steps


def step_of(steps: Any) -> Any:
    return np.floor(steps + 1e-9)


def is_whole(steps: Any) -> Any:
    """Whether rows this many steps apart are on the grid, give or take a logger's jitter."""
    whole = np.rint(steps)
    return (whole >= 1) & (np.abs(steps - whole) <= JITTER + _DRIFT * (whole - 1))


def _find_step(intervals: np.ndarray) -> float | None:
    """The longest step that all the intervals between rows are multiples of, or else the usual one."""
    if len(intervals) == 0:
        return None
    usual, short = np.quantile(intervals, [0.5, _ONE_STEP_SHARE], method="lower").astype(float)
    candidates = [_rounded_step(intervals, rough) for rough in (usual, short)]
    return next((step for step in candidates if is_whole(intervals / step).all()), candidates[0])


def _rounded_step(intervals: np.ndarray, rough: float) -> float:
    """The roundest number that agrees with the intervals of about this length."""
    near = intervals[np.abs(intervals / rough - 1) < 0.45]
    if np.mean(near == rough) > 0.8:
        return float(f"{rough:.12g}")
    mean = float(near.mean())
    error = max(2 * float(near.std()) / math.sqrt(len(near)), 1e-9 * mean)
    return next(step for digits in range(12) if abs((step := float(f"{mean:.{digits}e}")) - mean) <= error)


def _in_own_unit(microseconds: float) -> tuple[float, str]:
    """A duration in the largest unit that it fills."""
    unit = next((unit for unit, size in MICROSECONDS.items() if microseconds >= 0.95 * size), "seconds")
    return microseconds / MICROSECONDS[unit], unit


def choose_step(intervals: np.ndarray, numeric: bool, resample: object) -> tuple[float, str]:
    """The step and its time unit, from `resample` or else the ticks between rows."""
    if resample is not None:
        return _named_step(resample, numeric)
    if numeric:
        return _find_step(intervals) or 1.0, ""
    if len(intervals) == 0:
        return 1.0, "days"
    unit = _in_own_unit(float(np.quantile(intervals, _ONE_STEP_SHARE, method="lower")) / (1 - JITTER))[1]
    step = _find_step(intervals / MICROSECONDS[unit]) or 1.0
    return (step, unit) if step >= 0.95 else _in_own_unit(round(step * MICROSECONDS[unit]))


def check_resampling(spans: np.ndarray, rows: int, failures: int, schema: Schema) -> None:
    """Refuse a step that leaves the lives too few rows. `spans` are their lengths in ticks."""
    life = spans.sum() / max(failures, 1) / step_in_ticks(schema)
    is_short = life < min(_FEWEST_STEPS, rows / max(failures, 1) / 2)
    if is_short and schema.resampled and failures > 1 and rows >= _FEWEST_ROWS:
        step = life * step_in_ticks(schema) / (3 * _FEWEST_STEPS)
        step, unit = _in_own_unit(step) if schema.time_unit else (step, "")
        raise InputError(
            f"A life lasts only about {life:.2g} steps of {describe(schema.step, schema.time_unit)}, so "
            f"lives would seem too long. Give a step such as --resample {float(f'{step:.1g}'):g}"
            f"{'min' if unit == 'minutes' else unit[:1]}, or none if the rows are regular."
        )


def _named_step(resample: object, numeric: bool) -> tuple[float, str]:
    span = read_duration("--resample", str(getattr(resample, "freqstr", resample)))
    if numeric and isinstance(span, float) and 1e-12 < span < math.inf:
        return span, ""
    if not numeric and isinstance(span, pd.Timedelta) and span >= pd.Timedelta(microseconds=1):
        return _in_own_unit(span / pd.Timedelta(microseconds=1))
    raise InputError(
        f"Cannot resample to {resample!r}: the times are numbers. Give a positive number, such as 10."
        if numeric
        else f"Cannot resample to {resample!r}. Give a duration with its unit, such as 10min, 1h or 7d."
    )


def read_duration(name: str, text: str) -> float | pd.Timedelta:
    """Read the argument called `name`: a plain number, or a duration such as 36h or 2 weeks."""
    spelled = re.sub(r"^(?=[a-zA-Z])", "1", text.strip())
    if _CALENDAR_STEP.fullmatch(spelled):
        raise InputError(
            f"{name} is {text!r}, but months, quarters and years differ in length, so they are no step. "
            "Give days, such as 30d, 91d or 365d. For minutes or milliseconds, write min or ms."
        )
    spelled = re.sub(r"(?<![a-z])([dw])(?:eeks?)?$", lambda unit: unit[1].upper(), spelled.lower())
    try:
        # pandas would read a bare number as nanoseconds.
        return pd.Timedelta(spelled) if re.search("[a-df-zDW:]", spelled) else float(spelled)
    except (ValueError, OverflowError):
        raise InputError(
            f"{name} is {text!r}. Give a number, or a duration with its unit, such as 10min, 1h or 7d."
        ) from None


def describe(step: float, time_unit: str) -> str:
    return f"{step:.6g} {time_unit.removesuffix('s') if step == 1 else time_unit}".strip()
