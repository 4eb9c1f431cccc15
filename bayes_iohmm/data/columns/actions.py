"""Actions: the labels in a column, a measured load cut into bins, or a combination of several of those."""

import re
from bisect import bisect_right
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from itertools import pairwise
from numbers import Integral
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from bayes_iohmm.common.errors import InputError
from bayes_iohmm.data import limits
from bayes_iohmm.data.columns.lives import LifeIndex
from bayes_iohmm.data.fleet import forward_fill_indices
from bayes_iohmm.data.formats.cells import BadCell, label, name_key, natural_order, quoted, quoted_list
from bayes_iohmm.data.formats.numerals import AMBIGUOUS_MARKS, WORD, Marks, parse_number
from bayes_iohmm.data.formats.raw_table import RawTable
from bayes_iohmm.data.norms import is_usual_marker
from bayes_iohmm.data.schema import Load, Schema

Cuts: TypeAlias = int | Sequence[float]
Bins: TypeAlias = Cuts | Mapping[str, Cuts]

_MISSING = {"", "nan", "n/a", "#n/a", "null", "#value!", "#div/0!", "#ref!", "#name?", "#num!"}
JOINT = "/"  # between the loads in an action's name


class NoLoad(BadCell):
    """A cell gives no load. The histories must, and a later table need not."""


def action_name(cell: Any, marks: Marks) -> str:
    """A label as it is, and a number in one spelling: 1500, 1500.0 and 1.5e3 are the same speed."""
    name = label(cell)
    if name.lower() in _MISSING:
        raise NoLoad(
            "the action is missing. Fill it in, or delete the row. If the log writes it only when it "
            "changes, fit with --on-change, which needs it only on a unit's first row."
        )
    value, form = parse_number(cell)
    if form <= WORD or re.match(r"0\d", name):
        return name
    if value < 0 and is_usual_marker(value):
        raise NoLoad(f"{label(value)} stands for no reading, and is no load. Fill it in, or delete the row.")
    return label((marks.read(cell) if form in AMBIGUOUS_MARKS else value) + 0.0)


def _key(name: str) -> str:
    """A key that is the same for all spellings of one action."""
    return JOINT.join(map(name_key, name.split(JOINT)))


def read_actions(
    table: RawTable, columns: Sequence[int], schema: Schema
) -> tuple[np.ndarray, tuple[str, ...]]:
    """Each row's action, and the names of the loads that the schema lacks, which are placed after its own."""
    column = _add_combination(table, schema.loads, columns) if len(columns) > 1 else columns[0]
    codes, names = _levels(table, column, schema.bins, schema.actions)
    places = {name: place for place, name in enumerate(schema.actions)}
    loose = {_key(name): place for name, place in places.items()}
    new: list[str] = []
    for name in dict.fromkeys(names):
        if _key(name) not in loose:
            loose[_key(name)] = len(schema.actions) + len(new)
            new.append(name)
        places.setdefault(name, loose[_key(name)])
    return np.array([places[name] for name in names], dtype=np.int64)[codes], tuple(new)


def _levels(
    table: RawTable, column: int, edges: Sequence[float], bins: Sequence[str]
) -> tuple[np.ndarray, list[str]]:
    """Each row's index into the names of its loads. A missing one is empty, and one on an edge goes above."""

    def name_or_none(cell: Any) -> str:
        try:
            return action_name(cell, marks)
        except NoLoad:
            return ""

    marks = table.marks_in(column)
    codes, names = table.convert(column, name_or_none)
    if edges:
        loads = table.values(column)[np.unique(codes, return_index=True)[1]]
        for code in np.flatnonzero(~np.isnan(loads)):
            names[code] = names[code] and bins[bisect_right(edges, loads[code])]
    return codes, names


def _add_combination(table: RawTable, loads: Sequence[Load], columns: Sequence[int]) -> int:
    """Add a column that names each row's action, such as `high/1500`."""
    combined = np.zeros(len(table), dtype=np.int64)
    names: list[tuple[str, ...]] = [()]
    for load, column in zip(loads, columns, strict=True):
        codes, levels = _levels(table, column, load.bins, bin_names(load.bins))
        merged, distinct = pd.factorize(np.array(levels, dtype=object))
        combined, pairs = pd.factorize(combined * len(distinct) + merged[codes])
        if len(pairs) > 4 * limits.MAX_ACTIONS:  # short of that, they may differ only in spelling
            raise InputError(
                f"{table.origin} has more than the limit of {limits.MAX_ACTIONS} actions with "
                f"{quoted(load.column)}. If it is a continuous load, cut it into a few with --bins 3."
            )
        names = [(*names[pair // len(distinct)], distinct[pair % len(distinct)]) for pair in pairs]
    cells = np.array([JOINT.join(parts) for parts in names], dtype=object)[combined]
    return table.add(JOINT.join(load.column for load in loads), pd.Series(cells, dtype=object))


def with_actions(table: RawTable, columns: Sequence[int], bins: Bins | None, schema: Schema) -> Schema:
    """The schema with the actions that the histories show in these columns."""
    if not columns:
        if bins is not None:
            raise InputError(f"{table.origin} has no load to cut into --bins. Name its column with --action.")
        return schema
    cuts = {} if bins is None else _cuts(table, columns, bins)
    if cuts or len(columns) > 1:
        for column in columns:  # the histories must give every load
            table.convert(column, partial(action_name, marks=table.marks_in(column)))
    loads = tuple(Load(table.names[n], _find_edges(table, n, cuts[n]) if n in cuts else ()) for n in columns)
    column = columns[0]
    edges = loads[0].bins
    if len(loads) > 1:
        schema = replace(schema, loads=loads)
        column = _add_combination(table, loads, columns)
        edges = ()
    actions = bin_names(edges) or _find_actions(table, column)
    return replace(schema, action=table.names[column], actions=actions, bins=edges)


def _cuts(table: RawTable, columns: Sequence[int], bins: Bins) -> dict[int, Cuts]:
    """How to cut each load. Of several, a count cuts each column of numbers with more values than that."""
    if isinstance(bins, Mapping):
        cuts = {table.require(name, "Correct --bins."): edges for name, edges in bins.items()}
        if not cuts.keys() <= set(columns):
            raise InputError("--bins names a column that is no load. Add it to --action.")
        return cuts
    if len(columns) > 1:
        few = bins if isinstance(bins, Integral) else len(np.atleast_1d(bins)) + 1
        numeric = [column for column in columns if not table.numerals(column).is_text]
        columns = [column for column in numeric if pd.Series(table.values(column)).nunique() > few]
    if not columns or (len(columns) > 1 and not isinstance(bins, Integral)):
        raise InputError(
            f"{table.origin} has {len(columns)} continuous loads for --bins to cut. "
            "Give each its own, as in --bins 'speed=3;torque=40,70', or leave it out."
        )
    return dict.fromkeys(columns, bins)


def _find_actions(table: RawTable, column: int) -> tuple[str, ...]:
    """The column's actions, in natural order. Of several spellings, the commonest is the name."""
    marks = table.marks_in(column)
    heading = quoted(table.names[column])
    seen: set[str] = set()

    def checked(cell: Any) -> str:
        name = action_name(cell, marks)
        seen.add(_key(name))
        if len(seen) > limits.MAX_ACTIONS:
            raise InputError(
                f"{table.origin} has more than the limit of {limits.MAX_ACTIONS} actions in {heading}. "
                "If it is a continuous load, cut it into a few with --bins 3."
            )
        if _key(name) == "replace":
            raise BadCell(
                "'replace' is what a policy advises, and cannot be a way of running. Write the load here, "
                "and flag replacements in a column called 'replaced'."
            )
        return name

    codes, spelled = table.convert(column, checked)
    counts = pd.Series(np.bincount(codes)).groupby(np.array(spelled, object)).sum().to_dict()
    names: dict[str, str] = {}
    for name in sorted(counts, key=lambda name: (-counts[name], name)):
        if (usual := names.setdefault(_key(name), name)) != name:
            table.notes.append(f"Read the action {quoted(name)} as {quoted(usual)}.")
    if len(names) > 12:
        table.notes.append(f"{heading} has {len(names)} actions. If it is a continuous load, pass --bins 3.")
    return tuple(sorted(names.values(), key=_numbers_first))


def _numbers_first(name: str) -> tuple[Any, ...]:
    value, form = parse_number(name)
    return (0, value) if form > WORD else (1, natural_order(name))


def _find_edges(table: RawTable, column: int, bins: Cuts) -> tuple[float, ...]:
    loads = table.values(column)
    heading = quoted(table.names[column])
    if not np.fmin.reduce(loads) < np.fmax.reduce(loads):
        raise InputError(f"{table.origin} has no range of numbers in {heading} to cut up. Leave out --bins.")
    if np.isnan(loads[row := int(np.isnan(loads).argmax())]):
        cell = quoted(table.cells(column).iloc[row])
        raise table.error(row, column, f"the load {cell} is not a number. Correct it, or delete the row.")
    edges = _quantile_edges(loads, int(bins)) if isinstance(bins, Integral) else _given_edges(bins)
    names = bin_names(edges)
    counts = np.bincount(np.searchsorted(edges, loads, side="right"), minlength=len(names))
    if not counts.all():
        raise InputError(
            f"{table.origin} has no row with {heading} {names[counts.argmin()]}: it runs from "
            f"{loads.min():g} to {loads.max():g}. Choose other edges for --bins."
        )
    table.notes.append(f"Cut {heading} into the actions {quoted_list(names, 12)}.")
    return edges


def bin_names(edges: Sequence[float]) -> tuple[str, ...]:
    shown = [label(edge) for edge in edges]
    between = (f"{low} to {high}" for low, high in pairwise(shown))
    return (f"under {shown[0]}", *between, f"from {shown[-1]}") if edges else ()


def _quantile_edges(loads: np.ndarray, count: int) -> tuple[float, ...]:
    """Round edges that share out the rows about equally, and leave no bin empty."""
    if not 2 <= count <= limits.MAX_ACTIONS:
        raise InputError(
            f"Cannot make {count} bins. Give --bins from 2 to {limits.MAX_ACTIONS}, or edges: 40,70."
        )
    values, rows = np.unique(loads, return_counts=True)
    below = np.cumsum(rows)[:-1] / len(loads)
    cuts = sorted({int(np.abs(below - share).argmin()) for share in np.arange(1, count) / count})
    edges = []
    for cut in cuts:
        middle = values[cut] / 2 + values[cut + 1] / 2
        rounded = (float(f"{middle:.{digits}e}") for digits in range(17))
        close = (edge for edge in rounded if abs(np.mean(loads < edge) - below[cut]) <= 0.05 / count)
        edges.append(next((edge for edge in close if values[0] < edge <= values[-1]), float(values[cut + 1])))
    return tuple(sorted(set(edges)))


def _given_edges(bins: Any) -> tuple[float, ...]:
    try:
        edges = tuple(float(edge) for edge in bins)
    except (TypeError, ValueError):
        edges = ()
    rising = all(low < high for low, high in pairwise(edges)) and np.isfinite(edges).all()
    if isinstance(bins, str) or not rising or not 0 < len(edges) < limits.MAX_ACTIONS:
        raise InputError(f"Cannot cut at {bins!r}. Give --bins a count, such as 3, or rising edges: 40,70.")
    return edges


def fill_loads(table: RawTable, columns: Sequence[int], lives: LifeIndex, *, hold: bool) -> None:
    """Copy running rows' loads to the stopped ones, so that `off`, 0 or an empty cell is no action.

    With `hold`, each load first holds until the next is written, even through a renewal.
    """
    if not (hold or lives.stopped.any()):
        return
    for column in columns:
        sources = np.arange(len(table))
        if hold:
            written = table.each(column, label) != ""
            sources = forward_fill_indices(written, lives.order, lives.unit_offsets[:-1])
        if not lives.stopped.all():
            sources[lives.stopped] = np.resize(sources[~lives.stopped], lives.stopped.sum())
        table.columns[column] = table.cells(column).iloc[sources]
