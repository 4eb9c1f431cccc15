"""The doubts about single cells, joined into findings that have a start and an end."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from bayes_iohmm.data.doubts import WORDS, Doubt, Finding
from bayes_iohmm.data.fleet import Fleet


class Spell(NamedTuple):
    life: int
    first: int  # of its rows in `fleet.as_recorded`
    last: int
    finding: Finding


def spells(fleet: Fleet) -> list[Spell]:
    """Give each stretch of a life in which a column has one doubt, in the order of their first rows."""
    records = fleet.as_recorded
    if records.doubts is None:
        return []
    found, lives, columns = [], records.life_of_row, (*records.schema.sensors, "")
    for column in np.flatnonzero(records.doubts.any(axis=0)):
        kinds = records.doubts[:, column]
        # A stretch goes on through rows in which the sensor was not read, or the machine stood still.
        rows = np.arange(len(kinds))
        if column < len(columns) - 1:
            rows = rows[(kinds > 0) | ~(np.isnan(records.readings[:, column]) | records.stopped)]
        begins = np.flatnonzero(
            (np.diff(kinds[rows], prepend=-1) != 0) | (np.diff(lives[rows], prepend=-1) != 0)
        )
        for first, last in zip(rows[begins], rows[np.append(begins[1:], len(rows)) - 1], strict=True):
            if kind := Doubt(kinds[first]):
                start = records.offsets[lives[first]] if kind == Doubt.UNRECOVERED else first
                finding = Finding(
                    records.units[lives[first]],
                    columns[column],
                    records.times[start],
                    records.times[last],
                    *WORDS[kind],
                )
                found.append(Spell(int(lives[first]), int(start), int(last), finding))
    return sorted(found, key=lambda spell: spell.first)
