"""The true remaining lives that go with a test table."""

import numpy as np
import pandas as pd

from bayes_iohmm.common.errors import InputError
from bayes_iohmm.data.fleet import Fleet
from bayes_iohmm.data.formats.cells import counted, listed, quoted, unit_name
from bayes_iohmm.data.formats.raw_table import Keys
from bayes_iohmm.data.formats.sources import Source, read_table

_REMEDY = "Give a table with the columns unit and rul."


def read_true_lives(source: Source, fleet: Fleet) -> np.ndarray:
    """The true remaining life after each unit's last row, in the time unit and in the fleet's order.

    The source is a table with the columns unit and rul or, as NASA's, one number a line for units 1, 2, ...
    """
    units = [unit for unit, latest in zip(fleet.units, fleet.latest, strict=True) if latest]
    table = read_table(source, Keys((), ("unit", fleet.schema.unit)), fleet.schema.encoding)
    if len(table.names) == 1:
        column = 0
        names = pd.RangeIndex(1, len(table) + 1).astype(str)
        if len(table) != len(units):
            raise InputError(
                f"{table.origin} lists {counted(len(table), 'value')} for {counted(len(units), 'unit')}. "
                "Give the file that belongs to these units."
            )
    else:
        column = table.require("rul", _REMEDY)
        key = table.require("unit" if table.find(fleet.schema.unit) is None else fleet.schema.unit, _REMEDY)
        names = pd.Index(table.each(key, unit_name))
        for row in np.flatnonzero(names.duplicated()).tolist():
            raise table.error(row, key, f"{quoted(names[row])} is listed twice. Keep one row for each unit.")
    if absent := [quoted(unit) for unit in units if unit not in names]:
        raise InputError(f"{table.origin} has no true life for {listed(absent)}. {_REMEDY}")
    rows = names.get_indexer(units)
    lives = table.values(column)[rows]
    if (bad := rows[~(lives >= 0)]).size:
        raise table.error(bad[0], column, "a remaining life must be a number, 0 or more. Correct it.")
    return lives
