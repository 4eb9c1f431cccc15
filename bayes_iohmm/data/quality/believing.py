"""Leaving out the readings that the norms reject, and describing them."""

from collections.abc import Collection, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from bayes_iohmm.data.doubts import ONCE, WORDS, Doubt, Finding, no_doubts
from bayes_iohmm.data.fleet import Fleet
from bayes_iohmm.data.formats.cells import counted, listed, quoted, quoted_list
from bayes_iohmm.runtime import progress

BY_ROW_ALONE = (Doubt.MARKER, Doubt.STANDSTILL, Doubt.STOPPED)  # the reader found these, and they stand


def apply_norms(fleet: Fleet) -> Fleet:
    """Judge the records by the schema's norms, if it has any, and leave out what cannot be believed."""
    records = fleet.as_recorded
    doubts = records.doubts
    norms = fleet.schema.norms and fleet.schema.norms.as_arrays()
    doubts = no_doubts(*records.readings.shape) if doubts is None else doubts * np.isin(doubts, BY_ROW_ALONE)
    readings = records.readings
    actions = records.actions
    if (at_new_load := (actions >= len(fleet.schema.actions)) & ~records.stopped).any():
        readings = np.where(at_new_load[:, None], np.nan, readings)
    actions = actions * (actions < len(fleet.schema.actions))
    if norms and len(fleet):
        from bayes_iohmm.data.quality.watch import judge_lives  # reading a history needs no numba

        judge_lives(norms, replace(records, readings=readings, actions=actions), doubts)
    doubts[at_new_load, -1] = Doubt.NEW_LOAD
    if not doubts.any():
        return replace(records, doubts=None)
    records = replace(records, doubts=doubts)
    remedy = " If they ran then, say when they do with --running."
    shown = (text + remedy for text in _sentences(records, [Doubt.STANDSTILL]))
    notes = tuple(dict.fromkeys([*records.notes, *shown, *_sentences(records, [Doubt.STOPPED])]))
    readings = np.where((doubts[:, :-1] > 0) | records.stopped[:, None], np.nan, readings)
    # A reading that wear took far beyond the histories becomes their most worn.
    rows, sensors = np.nonzero(doubts[:, :-1] == Doubt.BEYOND)
    if norms and len(rows):
        ends = norms.extremes[sensors] + norms.shifts[actions[rows], sensors, None]
        np.exp(ends, out=ends, where=norms.logged[sensors, None] > 0)
        readings[rows, sensors] = np.clip(records.readings[rows, sensors], *ends.T)
    whole = replace(records, actions=actions, readings=readings, doubts=None, notes=notes, records=records)
    return whole.with_rows(np.flatnonzero(records.counted))


def announce_notes(fleet: Fleet, said: Collection[str] = ()) -> Fleet:
    """Add the norms' warnings to a believed fleet's notes, and show all the notes that were not `said`."""
    notes = tuple(dict.fromkeys([*fleet.notes, *(f"Warning: {text}" for text in warnings_of(fleet))]))
    for text in notes:
        if text not in said:
            progress.note(text)
    return replace(fleet, notes=notes)


def load_names(records: Fleet, rows: np.ndarray) -> list[str]:
    """The loads of these rows as messages name them. None of them is in the schema."""
    names = (records.new_loads[n] for n in np.unique(records.actions[rows]) - len(records.schema.actions))
    return sorted(quoted(name) if name else "none given" for name in names)


def warnings_of(fleet: Fleet) -> list[str]:
    """A sentence for each kind of doubt that the norms raised."""
    return list(_sentences(fleet.as_recorded, [kind for kind in WORDS if kind not in BY_ROW_ALONE]))


def _sentences(records: Fleet, wanted: list[Doubt]) -> Iterator[str]:
    if records.doubts is None:
        return
    sensors = records.schema.sensors
    lives = records.life_of_row
    rows, columns = np.nonzero(records.doubts)
    kinds = records.doubts[rows, columns]
    for kind in map(Doubt, np.intersect1d(kinds, wanted).tolist()):
        at = np.unique(rows[kinds == kind])
        units = dict.fromkeys(records.units[life] for life in np.unique(lives[at]))
        names = [sensors[column] for column in np.unique(columns[kinds == kind]) if column < len(sensors)]
        if kind == Doubt.NEW_LOAD:
            names = load_names(records, at)
        where = f"{counted(len(units), 'unit')} ({quoted_list(units)})"
        where = where if kind in ONCE else f"{counted(len(at), 'row')} of {where}"
        finding, treatment = WORDS[kind]
        what, _, advice = finding.partition("; ")
        yield (
            f"{what[0].upper()}{what[1:]}: {f'{listed(names)} in ' if names else ''}{where}. "
            f"Treated as {treatment}.{f' {advice.capitalize()}.' if advice else ''}"
        )


class Spell(NamedTuple):
    life: int
    first: int  # of its rows in `fleet.as_recorded`
    last: int
    finding: Finding


def spells(fleet: Fleet) -> list[Spell]:
    """Each stretch of a life in which a column has one doubt, in the order of their first rows."""
    records = fleet.as_recorded
    if records.doubts is None:
        return []
    found = []
    lives = records.life_of_row
    columns = (*records.schema.sensors, "")
    for column in np.flatnonzero(records.doubts.any(axis=0)):
        kinds = records.doubts[:, column]
        # A stretch goes on through rows in which the sensor was not read, or the machine stood still.
        rows = np.arange(len(kinds))
        if column < len(columns) - 1:
            rows = rows[(kinds > 0) | ~(np.isnan(records.readings[:, column]) | records.stopped)]
        begins = np.flatnonzero(np.diff([kinds[rows], lives[rows]], prepend=-1).any(axis=0))
        for first, last in zip(rows[begins], rows[np.append(begins[1:], len(rows)) - 1], strict=True):
            if kind := Doubt(kinds[first]):
                life = int(lives[first])
                start = records.offsets[life] if kind == Doubt.UNRECOVERED else first
                place = records.units[life], columns[column], records.times[start], records.times[last]
                found.append(Spell(life, int(start), int(last), Finding(*place, *WORDS[kind])))
    return sorted(found, key=lambda spell: spell.first)
