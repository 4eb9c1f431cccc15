"""The true remaining lives that go with a test table."""

from __future__ import annotations

import numpy as np

from bayes_iohmm.common.errors import InputError
from bayes_iohmm.data.fleet import Fleet
from bayes_iohmm.data.formats.cells import counted, listed, quoted, unit_name
from bayes_iohmm.data.formats.raw_table import Keys, RawTable
from bayes_iohmm.data.formats.sources import Source, read_table

_REMEDY = "Give a table with the columns unit and rul."


def read_true_lives(source: Source, fleet: Fleet) -> np.ndarray:
    """Give the true remaining life after each unit's last row, in the time unit and in the fleet's order.

    The source is a table with the columns unit and rul or, as NASA's, one number a line for units 1, 2, ...
    """
    units = [unit for unit, latest in zip(fleet.units, fleet.latest, strict=True) if latest]
    table = read_table(source, Keys((), ("unit", fleet.schema.unit)), fleet.schema.encoding)
    if len(table.names) == 1:
        column, row_of = 0, {str(row + 1): row for row in range(len(table))}
        if len(table) != len(units):
            raise InputError(
                f"{table.origin} lists {counted(len(table), 'value')} for {counted(len(units), 'unit')}. "
                "Give the file that belongs to these units."
            )
    else:
        column, row_of = table.require("rul", _REMEDY), _rows_by_unit(table, fleet.schema.unit)
    if absent := [quoted(unit) for unit in units if unit not in row_of]:
        raise InputError(f"{table.origin} has no true life for {listed(absent)}. {_REMEDY}")
    rows = np.array([row_of[unit] for unit in units])
    lives = table.values(column)[rows]
    if (bad := rows[~(lives >= 0)]).size:
        raise table.error(bad[0], column, "a remaining life must be a number, 0 or more. Correct it.")
    return lives


def _rows_by_unit(table: RawTable, heading: str) -> dict[str, int]:
    column = table.require("unit" if table.find(heading) is None else heading, _REMEDY)
    codes, names = table.convert(column, unit_name)
    row_of: dict[str, int] = {}
    for row, code in enumerate(codes):
        if row_of.setdefault(names[code], row) != row:
            raise table.error(
                row, column, f"{quoted(names[code])} is listed twice. Keep one row for each unit."
            )
    return row_of
