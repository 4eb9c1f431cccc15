"""Reading each life's attributes: from columns of the readings, or from a table of them by unit."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from bayes_iohmm.common.errors import InputError
from bayes_iohmm.data.attributes import Attribute, attribute_columns, finite_numbers
from bayes_iohmm.data.columns.lives import LifeIndex, join_unit
from bayes_iohmm.data.fleet import Fleet
from bayes_iohmm.data.formats.cells import (
    counted,
    label,
    matches,
    name_key,
    natural_order,
    quoted,
    quoted_list,
    split_names,
    unit_key,
)
from bayes_iohmm.data.formats.numerals import Marks
from bayes_iohmm.data.formats.raw_table import Keys, RawTable
from bayes_iohmm.data.formats.sources import as_path, read_table
from bayes_iohmm.data.schema import Schema

_UNKNOWN = {"", "nan", "n/a", "#n/a", "null", "unknown", "?", "-"}
_MOST_COLUMNS = 200  # levels and numbers in all: the work grows with their cube
_LIVES_TO_A_LEVEL = 3  # at least, for numbers to be codes too, or for a column to be suggested
_MOST_CODES = 20
_SIGNIFICANCE = 0.01  # of the log-rank test


def with_attributes(schema: Schema, given: Any, *, is_first: bool) -> Schema:
    """The schema with the columns that `given` names, or with the units that it has as a table or a dict.

    Only the first table says which attributes there are.
    """
    if isinstance(given, str) and not ((path := as_path(given)) and path.is_file()):
        given = split_names(given)
    if isinstance(given, Sequence | pd.Index | np.ndarray) and not isinstance(given, str):
        names = list(map(label, given))
        by_unit: dict[Any, Any] = {}
    else:
        by_unit = dict(given) if isinstance(given, Mapping) else _table_by_unit(given, schema)
        names = list(dict.fromkeys(name for cells in by_unit.values() for name in cells))
    if is_first:
        schema = replace(schema, attribute_names=tuple(dict.fromkeys(names)))
    elif not (by_unit and any(matches(name, names) for name in schema.attribute_names)):
        known = quoted_list(schema.attribute_names, 12) or "none"
        raise InputError(f"The model's attributes are: {known}. Give --attributes a table of those by unit.")
    rows = dict(schema.attribute_table)
    for unit, cells in by_unit.items():
        keyed = {name_key(name): label(cell) for name, cell in cells.items()}
        old = rows.get(label(unit), [""] * len(schema.attribute_names))
        rows[label(unit)] = tuple(map(keyed.get, map(name_key, schema.attribute_names), old))  # type: ignore[arg-type]
    return replace(schema, attribute_table=tuple(rows.items()))


def attributes_by_unit(schema: Schema) -> dict[str, dict[str, str]]:
    return {
        unit: dict(zip(schema.attribute_names, cells, strict=True)) for unit, cells in schema.attribute_table
    }


def _table_by_unit(source: Any, schema: Schema) -> dict[str, dict[str, str]]:
    keys = Keys((schema.unit,), None)
    table = read_table(source, keys, schema.encoding, called="The attributes' DataFrame")
    table.read_numbers_as(Marks(schema.decimal, schema.thousands), named=schema.decimal_named)
    join_unit(table, schema.unit)
    unit = table.require(schema.unit, "Name its unit column as that of the readings is named.")
    columns = {name: _cells(table, n) for n, name in enumerate(table.names) if name and n != unit}
    by_unit: dict[str, dict[str, str]] = {}
    for row, name in enumerate(table.each(unit, label)):
        own = {heading: cells[row] for heading, cells in columns.items()}
        if name and by_unit.setdefault(name, own) != own:
            raise table.error(row, unit, f"unit {quoted(name)} is listed twice, differently. Keep one row.")
    if not by_unit:
        raise table.error(0, unit, "no row names a unit. Fill in this column.")
    return by_unit


def _cells(table: RawTable, column: int) -> np.ndarray:
    """Each row's text, with numbers in one spelling. It is empty where unknown."""
    texts = table.each(column, lambda cell: "" if name_key(cell) in _UNKNOWN else label(cell))
    if np.isnan(table.numerals(column).values[(texts != "") & (texts != "NA")]).any():
        return texts
    codes, numbers = pd.factorize(table.values(column))
    return np.array([*map(label, numbers), ""], dtype=object)[codes]


def life_attributes(table: RawTable, schema: Schema, lives: LifeIndex) -> np.ndarray:
    """`Fleet.attributes` as far as the table's columns give them."""
    found = np.full((len(lives.units), len(schema.attribute_names)), "", dtype=object)
    for place, name in enumerate(schema.attribute_names):
        if (column := table.find(name)) is None:
            continue
        cells = _cells(table, column)[lives.order]
        known = np.flatnonzero(cells != "")
        life = lives.life_of_row[known]
        codes, distinct = pd.factorize(cells[known])
        keys = pd.factorize(np.array(list(map(unit_key, distinct)), dtype=object))[0][codes]
        # The histories must keep to one value. In service, the latest is taken for a correction.
        if not schema.attributes and (changes := (np.diff(keys) != 0) & (np.diff(life) == 0)).any():
            raise table.error(
                lives.order[known[changes.argmax() + 1]],
                column,
                "an attribute must be fixed for a life, and this one changes. Correct it, mark the renewal, "
                "or give the column to --action with --uncontrollable.",
            )
        found[life, place] = cells[known]
    return found


def with_known_attributes(fleet: Fleet) -> Fleet:
    """The fleet with the attributes that its schema has by unit, and with their encoding if that is new."""
    schema = fleet.schema
    notes = list(fleet.notes)
    if fleet.attributes is None:
        return fleet
    exact = dict(schema.attribute_table)
    alike = {unit_key(unit): cells for unit, cells in exact.items()}
    cells = fleet.attributes.copy()
    for own, unit in zip(cells, fleet.units, strict=True):
        if listed_cells := exact.get(unit) or alike.get(unit_key(unit)):
            own[:] = np.where(own != "", own, listed_cells)
    by_name = dict(zip(schema.attribute_names, cells.T, strict=True))
    if not schema.attributes:
        learned = [one for name, own in by_name.items() for one in _effects_of(name, own)]
        if not 0 < (columns := len(attribute_columns(learned))) <= _MOST_COLUMNS:
            raise InputError(
                f"The attributes {quoted_list(schema.attribute_names, 12)} have {columns:,} levels or "
                f"numbers that differ between these units, and need 1 to {_MOST_COLUMNS}. "
                "Correct --attributes."
            )
        schema = replace(schema, attributes=tuple(learned))
    for name, own in by_name.items():
        effects = [one.encoded(own) for one in schema.attributes if one.name == name]
        if not effects:
            notes.append(f"The attribute {quoted(name)} does not differ between the histories' lives.")
        elif (unknown := np.isnan(effects[0][:, 0])).any():
            units = dict.fromkeys(np.compress(unknown, fleet.units).tolist())
            notes.append(
                f"The attribute {quoted(name)} is missing or new in {counted(len(units), 'unit')} "
                f"({quoted_list(units)}). Each counts as any unit of the fleet in that."
            )
    return replace(fleet, schema=schema, attributes=cells, notes=tuple(dict.fromkeys(notes)))


def _effects_of(name: str, cells: np.ndarray) -> list[Attribute]:
    """A slope if the cells are numbers, and levels if they are text, or a few numbers that may be codes."""
    known = cells[cells != ""]
    spellings: dict[str, str] = {}
    for cell, _ in Counter(known).most_common():
        spellings.setdefault(unit_key(cell), cell)
    levels = Attribute(name, tuple(sorted(spellings.values(), key=natural_order)))
    if len(spellings) < 2:
        return []
    numbers = finite_numbers(known)
    may_be_codes = 2 < len(spellings) <= min(len(known) / _LIVES_TO_A_LEVEL, _MOST_CODES)
    is_text = np.isnan(numbers)
    # Among numbers too many to be codes, a stray word such as #DIV/0! is a missing number.
    if is_text.any() and (may_be_codes or is_text.mean() >= 0.5 or not np.nanstd(numbers)):
        return [levels]
    slope = Attribute(name, (), float(np.nanmean(numbers)), float(np.nanstd(numbers)))
    return [slope, *[levels] * may_be_codes]


def suggestions(table: RawTable, names: Sequence[str], lives: LifeIndex) -> list[str]:
    """A note for each of these columns that is fixed for each life, and clearly tells lives apart."""
    notes = []
    for name in names:
        keys = table.each(table.require(name, ""), name_key)[lives.order]
        by_life = pd.Series(keys).replace("", None).groupby(lives.life_of_row)
        levels = pd.factorize(by_life.first())[0]
        # A level in which nothing failed may only say how the life ended.
        kept = np.isin(levels, levels[lives.failed & (levels >= 0)])
        count = len(set(levels[kept]))
        if by_life.nunique().max() > 1 or not 2 <= count <= kept.sum() / _LIVES_TO_A_LEVEL:
            continue
        lengths, failed = lives.lengths[kept], lives.failed[kept]
        at_risk = np.bincount(lengths)[::-1].cumsum()[::-1]
        hazards = np.cumsum(np.bincount(lengths, failed) / at_risk)[lengths]  # Nelson-Aalen
        observed, expected = (pd.Series(one).groupby(levels[kept]).sum() for one in (failed, hazards))
        if chdtrc(count - 1, ((observed - expected) ** 2 / expected).sum()) < _SIGNIFICANCE:
            notes.append(
                f"Lives differ clearly by {quoted(name)}, which is fixed for each. If it is known when a "
                f"unit is new, use it with --attributes {quoted(name)}."
            )
    return notes
