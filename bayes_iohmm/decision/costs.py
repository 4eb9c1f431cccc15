"""What a replacement and a failure cost, and what running earns."""

from __future__ import annotations

import difflib
import math
import re
import tomllib
from collections.abc import Mapping
from dataclasses import dataclass
from datetime import date, timedelta, tzinfo
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayes_iohmm.common.errors import InputError
from bayes_iohmm.common.storage import PathLike
from bayes_iohmm.data.columns.actions import action_name
from bayes_iohmm.data.formats.cells import BadCell, label, listed, matches, name_key, quoted
from bayes_iohmm.data.formats.delimited import encoding_of
from bayes_iohmm.data.formats.numerals import Marks
from bayes_iohmm.data.formats.sources import opened
from bayes_iohmm.data.schema import Schema
from bayes_iohmm.data.time.parsing import parse_timestamp, since_epoch
from bayes_iohmm.data.time.step_size import read_duration
from bayes_iohmm.prognosis.forecast import in_time_unit
from bayes_iohmm.runtime.progress import remind

MEANINGS = {"preventive": "a planned replacement", "corrective": "a failure, replacement included"}

_KEYS = ("preventive", "corrective", "reward", "discount", "lead_time", "stop_every", "next_stop")
_LARGEST_FILE = 2**20

Entries = dict[str, Any]

_LARGEST_AMOUNT = 1e15
_LARGEST_DISCOUNT = 1 - 1e-7  # beyond it, rounding swamps the differences between actions


class CostFile(NamedTuple):
    path: PathLike
    shared: Entries
    tables: dict[str, Entries]  # by component: written as [seal], or as [components.seal]

    @classmethod
    def read(cls, path: PathLike) -> CostFile:
        shared = _read_toml(Path(path))
        tables = _taken_tables(shared)
        if len(set(map(name_key, tables))) < len(tables):
            raise InputError(f"{path} has two tables for one component: {listed(tables)}. Keep one.")
        return cls(path, shared, tables)

    def fields(self, component: str | None) -> Entries:
        """The arguments of `Costs` for a component."""
        names = list(self.tables)
        if names and component is None:
            raise InputError(
                f"It has tables for components ({listed(map(quoted, names))}), and the model is of none. "
                "Fit with --component, or take the keys out of their table."
            )
        own = [self.tables[names[place]] for place in matches(component, names)]
        if names and not own:
            remind([f"{self.path} has no table for {quoted(component)}, so it has the shared costs."])
        entries = {key: value for part in (self.shared, *own) for key, value in _checked(part).items()}
        for name, meaning in MEANINGS.items():
            if name not in entries:
                raise InputError(f"{name} is missing. Add the cost of {meaning}, as {name} = 100.")
        return entries


def _taken_tables(entries: Entries, prefix: str = "") -> dict[str, Entries]:
    """Take out the tables of components. TOML reads the name A.1 as a table 1 within a table A."""
    tables: dict[str, Entries] = {}
    for name, table in list(entries.items()):
        if not isinstance(table, dict) or difflib.get_close_matches(name.lower(), _KEYS, cutoff=0.9):
            continue
        is_group = not prefix and name in ("component", "components")
        within = _taken_tables(table, "" if is_group else f"{prefix}{name}.")
        tables |= within
        if table or not within:
            tables[prefix + name] = table
        del entries[name]
    return tables


def _checked(entries: Entries) -> Entries:
    for key in entries:
        if key not in _KEYS:
            close = difflib.get_close_matches(key.lower(), _KEYS, n=1)
            remedy = f"Did you mean {close[0]}?" if close else f"Use only: {', '.join(_KEYS)}."
            raise InputError(f"There is no key {quoted(key)}. {remedy}")
    if not isinstance(entries.get("reward"), dict):
        return entries
    rewards = _undotted(entries["reward"])
    if misplaced := rewards.keys() & set(_KEYS) - entries.keys():
        raise InputError(f"{min(misplaced)} stands under [reward], so it reads as an action. Move it above.")
    return entries | {"reward": rewards}


def _read_toml(path: Path) -> dict[str, Any]:
    if path.is_dir():
        raise InputError(f"{path} is a folder. Give a cost file, in TOML.")
    with opened(path) as stream:
        content = stream.read(_LARGEST_FILE + 1)
    if len(content) > _LARGEST_FILE:
        raise InputError(f"{path} is too large to be a cost file. Give one in TOML.")
    text = content.decode(encoding_of(content), "replace")
    # Text pasted from a document has no-break spaces, and old editors end lines in their own ways.
    text = text.replace("\ufeff", "").replace("\xa0", " ").rstrip("\x1a")
    if "\0" in text:
        raise InputError(f"{path} is not readable text. Give a cost file, in TOML and UTF-8.")
    lines = re.split(r"\r*\n|\r", text)
    try:
        return tomllib.loads("\n".join(lines))
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"{path}{_syntax_problem(lines, str(error))}") from None


def _syntax_problem(lines: list[str], message: str) -> str:
    place = re.search(r"at line (\d+)", message)
    number = int(place[1]) if place else max(i for i, line in enumerate(lines, 1) if line.strip())
    line = lines[number - 1].partition("#")[0]
    if "overwrite" in message or "Duplicate" in message:
        remedy = "gives a value for the second time. Keep one."
    elif re.search(r"= *-?[\d.]*\d[,' ]\d", line):
        remedy = "is not valid TOML. Write numbers with a decimal point and no grouping, such as 1200.5."
    else:
        remedy = (
            "is not valid TOML. Write name = number, as in preventive = 6 or "
            'reward = { low = 1.2, "very high" = 1.5 }, with no units.'
        )
    return f", line {number}: {quoted(line)} {remedy}"


def _undotted(table: dict[str, Any], prefix: str = "") -> dict[str, Any]:
    """Join keys at their dots, since TOML reads the action name 37.5 as the key 5 in a table 37."""
    flat: dict[str, Any] = {}
    for key, value in table.items():
        flat |= _undotted(value, f"{prefix}{key}.") if isinstance(value, dict) else {prefix + key: value}
    return flat


@dataclass(frozen=True)
class Costs:
    """What maintenance costs, what running earns, and how long a replacement takes to arrange.

    Parameters
    ----------
    preventive : float
        The cost of a planned replacement. Amounts are in any one currency.
    corrective : float
        The cost of a failure, replacement included.
    reward : float or mapping, default 0
        What a step of running earns: one number, or one for each action by name. A negative reward can make
        it best never to run.
    discount : float, optional
        What money one step ahead is worth now. By default the plan looks five lifetimes ahead.
    lead_time : float or str, default 0
        The time from ordering a replacement to making it, in the unit of remaining life. For timestamps it
        may be a duration such as "2 weeks". The unit runs on meanwhile, and can fail.
    stop_every : float or str, optional
        The time between the stops at which alone planned work is done, given as `lead_time` is.
    next_stop : float, str or date, optional
        The time of any one stop.

    Examples
    --------
    >>> costs = bi.Costs(preventive=6, corrective=60, reward={"low": 1.0, "high": 1.2}, lead_time=15)
    >>> costs.corrective / costs.preventive
    10.0
    """

    preventive: float
    corrective: float
    reward: float | Mapping[str, float] = 0.0
    discount: float | None = None
    lead_time: float | str = 0.0
    stop_every: float | str | None = None
    next_stop: float | str | date | None = None

    def __post_init__(self) -> None:
        for name, meaning in MEANINGS.items():
            cost = _amount(name, getattr(self, name))
            if cost < 0:
                raise InputError(f"{name} is {cost:g}. Give the cost of {meaning}, without a minus sign.")
            object.__setattr__(self, name, cost)
        if isinstance(self.reward, Mapping):
            named = {label(key): _amount(f"The reward of {quoted(key)}", x) for key, x in self.reward.items()}
            object.__setattr__(self, "reward", named)
        else:
            object.__setattr__(self, "reward", _amount("reward", self.reward))
        if self.discount is not None:
            object.__setattr__(self, "discount", _amount("discount", self.discount))
            if not 0 < self.discount <= _LARGEST_DISCOUNT:
                raise InputError(
                    f"discount is {self.discount:.10g}. Give a factor for one step, above 0 and below 1 "
                    f"(at most {_LARGEST_DISCOUNT:.7f}), such as 0.999. Or leave it out."
                )
        for name in ("lead_time", "stop_every"):
            if (span := getattr(self, name)) is not None:
                object.__setattr__(self, name, _checked_span(name, span))
        if (self.stop_every is None) != (self.next_stop is None):
            raise InputError("Stops need both stop_every and next_stop, the time of any one. Add the other.")
        if isinstance(self.next_stop, date | np.datetime64):
            object.__setattr__(self, "next_stop", str(self.next_stop))

    @classmethod
    def read(cls, path: PathLike, component: str | None = None) -> Costs:
        """Read a cost file.

        Parameters
        ----------
        path : path
            A TOML file whose keys are the fields.
        component : str, optional
            Whose costs to give. A table of this name in the file overrules the keys above the tables.

        Returns
        -------
        Costs

        Examples
        --------
        >>> _ = Path("costs.toml").write_text("preventive = 6\\ncorrective = 60")
        >>> bi.Costs.read("costs.toml").corrective
        60.0
        """
        return costs_in(CostFile.read(path), component)

    def rewards(self, schema: Schema) -> np.ndarray:
        """What a step earns at each of `schema.actions`. Rewards by name must name exactly those."""
        if not isinstance(self.reward, Mapping):
            return np.full(len(schema.actions), self.reward)
        rewards = np.full(len(schema.actions), np.nan)
        for name, reward in self.reward.items():
            found = matches(name, schema.actions) or matches(_as_in_a_table(name), schema.actions)
            if not found:
                raise InputError(
                    f"The costs give a reward for the unknown action {quoted(name)}. "
                    f"The model's actions are: {listed(schema.actions)}."
                )
            if not np.isnan(rewards[found[0]]):
                raise InputError(f"The costs give two rewards for {quoted(name)}. Keep one.")
            rewards[found[0]] = reward
        if missing := [name for name, x in zip(schema.actions, rewards, strict=True) if np.isnan(x)]:
            raise InputError(
                f"The costs give no reward for {listed(map(quoted, missing))}. "
                "Give one for every action, or one number for all."
            )
        return rewards

    def lead_steps(self, schema: Schema) -> int:
        """The lead time in the model's steps, rounded up."""
        return math.ceil(time_span("lead_time", self.lead_time, schema) / schema.step - 1e-9)


def time_span(name: str, span: float | str, schema: Schema) -> float:
    """The span of this name, in the schema's unit of time."""
    if isinstance(span, str) and not schema.time_unit:
        raise InputError(
            f"{name} is {span!r}, but the column {quoted(schema.time)} holds numbers and no "
            "timestamps. Give a plain number, in the unit of that column."
        )
    return in_time_unit(name, span, schema) or 0.0


def time_of(name: str, time: float | str | date, schema: Schema) -> tuple[float, tzinfo | None]:
    """The time of this name, in ticks on its own clock, and that clock's zone if it has one."""
    if not schema.time_unit:
        return _amount(name, time), None
    try:
        moment = parse_timestamp(time, schema.day_first)
    except BadCell as problem:
        raise InputError(f"In {name}, {problem}") from None
    return since_epoch(moment.replace(tzinfo=None)), moment.tzinfo


def _checked_span(name: str, span: Any) -> float | str:
    if isinstance(span, timedelta):
        span = str(pd.Timedelta(span))
    length = read_duration(name, span) if isinstance(span, str) else _amount(name, span)
    if isinstance(length, pd.Timedelta) and length >= pd.Timedelta(0):
        return span
    if isinstance(span, str) or length < 0:
        raise InputError(
            f"{name} is {span!r:.60}. Give a number of 0 or more, without quotes, in the "
            'unit of the time column; or for timestamps, a duration such as "36 hours" or "2 weeks".'
        )
    return length


def costs_in(file: CostFile, component: str | None) -> Costs:
    try:
        return Costs(**file.fields(component))
    except InputError as error:
        where = f", for {quoted(component)}" if file.tables and component else ""
        raise InputError(f"{file.path}{where}: {error}") from None


def as_costs(costs: Costs | PathLike | None, component: str | None = None) -> Costs:
    """Read costs from wherever they are given. With none, a failure costs ten replacements."""
    if costs is None:
        return Costs(preventive=1, corrective=10)
    if isinstance(costs, Costs):
        return costs
    if isinstance(costs, Mapping):
        raise InputError("costs is a mapping. Give Costs(**costs), or the path of a cost file.")
    return Costs.read(costs, component)


def _amount(name: str, value: Any) -> float:
    if isinstance(value, bool) or not isinstance(value, int | float | np.integer | np.floating):
        raise InputError(f"{name} is {value!r:.60}. Give a plain number without quotes, such as 1200.5.")
    if not -_LARGEST_AMOUNT <= value <= _LARGEST_AMOUNT:
        raise InputError(f"{name} is {value!s:.60}. Give a number within {_LARGEST_AMOUNT:g} of zero.")
    return float(value)


def _as_in_a_table(name: str) -> str:
    try:
        return action_name(name, Marks(".", None))
    except BadCell:
        return name
