"""Where a life's records can be read in more than one way, and what each way does to its rows.

Every reading but one says how many steps of wear lie before each row, or under which load. So the chains
follow them all alike, and their likelihoods can be compared. An ambiguity is found from earlier rows alone.
"""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from enum import Enum, auto
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayes_iohmm.data.attributes import design_matrix
from bayes_iohmm.data.doubts import MAY_BE_DAMAGE, Doubt
from bayes_iohmm.data.fleet import Fleet
from bayes_iohmm.data.formats.cells import label, listed
from bayes_iohmm.data.norms import WORN_START
from bayes_iohmm.data.quality.believing import load_names

_AGES = (0.2, 0.4, 0.6, 0.8, 1.0)  # in typical lives, at which a unit may be first seen
_SLOWER = (2, 4, 8)  # times, by which a unit may wear more slowly than the model's
_SHORT = 0.05  # of a typical life: a shorter gap changes no answer
_SPELL = 3  # readings that make a level, since one may be a spike

# The prior chance that the plain reading of the records is wrong. The readings then weigh in.
_NOT_NEW_IF_UNDATED = 0.5
_NOT_NEW_IF_DATED = 0.01
_IDLE_WITHOUT_ROWS = 0.5
_IDLE_WITH_BLANK_ROWS = 0.1
_RUNNING_IN_STANDSTILL = 0.01
# The chance that a sensor that leaps is broken, by whether the histories show wear in it.
_BROKEN_IF_WEAR_SHOWS, _BROKEN_OTHERWISE = 0.5, 0.75


class Kind(Enum):
    ENTRY = auto()  # it had run `value` steps before its first row
    PACE = auto()  # it wears `value` times as fast as the model's units
    GAP = auto()  # it ran the share `value` of the rows without readings from row `place`
    STANDSTILL = auto()  # it ran `value` steps before row `place`, while it seemed to stand still
    LOAD = auto()  # a new load wears it `value` times as fast as action `place` does


class Edit(NamedTuple):
    kind: Kind
    place: int
    value: float


Hypothesis = tuple[Edit, ...]  # empty for the plain reading


class Ambiguity(NamedTuple):
    row: int  # of its life, from which it is known
    priors: dict[Edit, float]  # the plain reading has the rest
    note: str  # for `data_quality`, while an edit is plausible


class Course(NamedTuple):
    """A life's rows under one hypothesis."""

    entry: int
    actions: np.ndarray
    rates: np.ndarray  # (rows,): the steps of wear before each row, which need not be whole
    paces: np.ndarray  # (rows,): the rate at which it goes on from each

    @property
    def steps(self) -> np.ndarray:
        return np.diff(np.ceil(self.rates.cumsum() - 1e-9), prepend=0).astype(np.int64)


class Life(NamedTuple):
    """One life's believed rows, and what is open in them."""

    readings: np.ndarray
    actions: np.ndarray
    times: np.ndarray
    repaired: np.ndarray
    entry: int
    design: np.ndarray
    last_read: np.ndarray  # (rows,): the latest row with a reading, or less than 0
    at_new_load: np.ndarray  # (rows,)
    damage_odds: np.ndarray  # (rows,): that the unit is damaged, by the readings that have leapt
    ambiguities: list[Ambiguity]  # in the order of their rows
    restarts: list[tuple[int, int]]  # a row at which it read as new again, and the row that showed it

    def digest(self, rows: int) -> int:
        """A number that changes if anything does that bears on the first so many rows."""
        ambiguities = ((one.row, *one.priors.items()) for one in self.ambiguities if one.row < rows)
        by_row = (
            part[:rows].tobytes() for part in (self.readings, self.actions, self.repaired, self.at_new_load)
        )
        return hash((self.entry, self.design.tobytes(), *by_row, *ambiguities))

    def course(self, hypothesis: Hypothesis) -> Course:
        entry = self.entry
        actions = self.actions
        rates, paces = np.ones((2, len(actions)))
        for kind, place, value in hypothesis:
            if kind == Kind.ENTRY:
                entry = int(value)
            elif kind == Kind.GAP:
                rates[place:][self.last_read[place:] < place] *= value
            elif kind == Kind.STANDSTILL:
                rates[place] += value
            elif kind == Kind.LOAD:
                actions = np.where(self.at_new_load, place, actions)
                paces[self.at_new_load] *= value
        pace = pace_of(hypothesis)
        return Course(round(entry * pace), actions, rates * paces * pace, paces * pace)


def pace_of(hypothesis: Hypothesis) -> float:
    return next((edit.value for edit in hypothesis if edit.kind == Kind.PACE), 1.0)


def moment_in_words(time: Any) -> str:
    is_date = isinstance(time, np.datetime64 | pd.Timestamp)
    return str(pd.Timestamp(time)).replace(" 00:00:00", "") if is_date else label(time)


@dataclass(frozen=True)
class Experience:
    """What the histories showed, against which a life is unusual or not."""

    typical_life: float  # in steps
    longest_life: int
    failures: int
    usual_gap: float  # the most rows without readings that they often had
    gentlest: int  # of the actions
    hardest: int

    @property
    def long_gap(self) -> int:
        return int(max(self.usual_gap, _SHORT * self.typical_life, 1)) + 1

    def lives(self, fleet: Fleet) -> list[Life]:
        """The fleet's lives, each with its ambiguities."""
        starts = fleet.offsets[:-1]
        life_of_row = fleet.life_of_row
        rows = np.arange(len(life_of_row))
        is_read = ~np.isnan(fleet.readings).all(axis=1)
        last_read = np.maximum.accumulate(np.where(is_read, rows, -1))
        at_new_load = np.zeros(len(rows), dtype=bool)
        damage_odds = np.zeros(len(rows))
        records = fleet.as_recorded
        norms = fleet.schema.norms
        if records.doubts is not None:
            doubts = records.doubts[records.counted]
            at_new_load = doubts[:, -1] == Doubt.NEW_LOAD
            if norms:  # there is no damage only if every sensor that leapt is broken
                log_broken = np.log(np.where(norms.wear, _BROKEN_IF_WEAR_SHOWS, _BROKEN_OTHERWISE))
                damage_odds = np.expm1(np.minimum(np.isin(doubts[:, :-1], MAY_BE_DAMAGE) @ -log_broken, 10))
        wear = norms.as_arrays().wear_shown(fleet.readings, fleet.actions) if norms else np.zeros(len(rows))

        found: dict[int, list[Ambiguity]] = defaultdict(list)
        for row, priors, note in (
            *self._starts(fleet, wear, is_read),
            *self._gaps(fleet, ~is_read & ~at_new_load),
            *self._standstills(fleet),
            *self._new_loads(fleet, at_new_load),
            *self._slow_wear(fleet, is_read),
        ):
            found[life_of_row[row]].append(Ambiguity(int(row - starts[life_of_row[row]]), priors, note))
        restarts: dict[int, list[tuple[int, int]]] = defaultdict(list)
        for first, shown in _restarts(fleet, wear):
            start = starts[life_of_row[first]]
            restarts[life_of_row[first]].append((int(first - start), int(shown - start)))

        last_read -= starts[life_of_row]
        design = design_matrix(fleet.encoded_attributes)
        spans = map(slice, starts.tolist(), fleet.offsets[1:].tolist())
        return [
            Life(
                fleet.readings[own],
                fleet.actions[own],
                fleet.times[own],
                fleet.repaired[own],
                entry,
                design[life],
                last_read[own],
                at_new_load[own],
                damage_odds[own],
                sorted(found.get(life, ()), key=lambda one: one.row),
                restarts.get(life, []),
            )
            for life, (own, entry) in enumerate(zip(spans, fleet.entry.tolist(), strict=True))
        ]

    def _starts(self, fleet: Fleet, wear: np.ndarray, is_read: np.ndarray) -> Iterator[Ambiguity]:
        """A unit may not have been new if nothing says so, or if its first readings are worn."""
        edits = [Edit(Kind.ENTRY, 0, max(round(age * self.typical_life), 1)) for age in _AGES]
        edits = list(dict.fromkeys(edits))
        undated = np.zeros(len(fleet), dtype=bool) if fleet.undated is None else fleet.undated
        note = "its age is unknown, and it may not have been new at its first row; give its last renewal"
        for row in fleet.offsets[:-1][undated]:
            yield Ambiguity(row, dict.fromkeys(edits, _NOT_NEW_IF_UNDATED / len(edits)), note)
        note = "it read as worn from its first row; check that it was renewed"
        lives, rows = _first_of_each_life(fleet, is_read)
        worn = fleet.schema.norms.worn_start if fleet.schema.norms else np.inf
        for row in rows[(wear[rows] > worn) & ~undated[lives] & (fleet.entry[lives] == 0)]:
            yield Ambiguity(row, dict.fromkeys(edits, _NOT_NEW_IF_DATED / len(edits)), note)

    def _gaps(self, fleet: Fleet, is_blank: np.ndarray) -> Iterator[Ambiguity]:
        """A unit may have been idle in a gap, unless the histories had such gaps too."""
        for first, length in zip(*runs_in(is_blank, fleet.offsets), strict=True):
            if length >= self.long_gap:
                row = first + self.long_gap - 1
                place = int(fleet.ages[first])
                prior = _IDLE_WITH_BLANK_ROWS if fleet.recorded[row] else _IDLE_WITHOUT_ROWS
                priors = {Edit(Kind.GAP, place, share): prior / 2 for share in (0.5, 0.0)}
                since = moment_in_words(fleet.times[first])
                yield Ambiguity(row, priors, f"it may have been idle in the gap from {since}")

    def _standstills(self, fleet: Fleet) -> Iterator[Ambiguity]:
        """Readings that show a standstill may come from dead sensors on a running unit."""
        if (records := fleet.as_recorded).doubts is None:
            return
        counted_before = np.append(0, records.counted.cumsum())
        runs = runs_in(records.doubts[:, -1] == Doubt.STANDSTILL, records.offsets)
        for first, length in zip(*runs, strict=True):
            row = counted_before[first + length]
            if length >= self.long_gap and row < fleet.offsets[records.life_of_row[first] + 1]:
                edits = (Edit(Kind.STANDSTILL, int(fleet.ages[row]), share * length) for share in (0.5, 1.0))
                priors = dict.fromkeys(edits, _RUNNING_IN_STANDSTILL / 2)
                since = moment_in_words(records.times[first])
                yield Ambiguity(row, priors, f"it came back more worn, so it may have run from {since}")

    def _new_loads(self, fleet: Fleet, at_new_load: np.ndarray) -> Iterator[Ambiguity]:
        """A new load may be gentler than the gentlest, or harder than the hardest."""
        effects = (self.gentlest, 0.5), (self.gentlest, 1.0), (self.hardest, 1.0), (self.hardest, 2.0)
        edits = list(dict.fromkeys(Edit(Kind.LOAD, *effect) for effect in effects))
        for row in _first_of_each_life(fleet, at_new_load)[1]:
            records = fleet.as_recorded
            name = listed(load_names(records, np.flatnonzero(records.counted)[[row]]))
            yield Ambiguity(
                row, dict.fromkeys(edits, 1 / len(edits)), f"the effect of its load ({name}) is unknown"
            )

    def _slow_wear(self, fleet: Fleet, is_read: np.ndarray) -> Iterator[Ambiguity]:
        """A unit may be slower than all of n histories. That is asked again and again from a typical life on.

        The chance is about 1 / n once it has outlasted them, and the square of that before.
        """
        ages = fleet.ages + fleet.entry[fleet.life_of_row]
        age = self.typical_life
        while (rows := _first_of_each_life(fleet, is_read & (ages > age))[1]).size:
            prior = 1 / (self.failures + 2) ** (1 if age >= self.longest_life else 2)
            priors = {Edit(Kind.PACE, 0, 1 / times): prior / len(_SLOWER) for times in _SLOWER}
            for row in rows:
                yield Ambiguity(row, priors, "it may wear more slowly than any of the histories")
            age = min(1.25 * age, self.longest_life) if age < self.longest_life else 1.25 * age


def runs_in(marked: np.ndarray, offsets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The first row and the length of each run of marked rows. None goes on into another life."""
    continues = np.append(False, marked[:-1]) & marked
    continues[offsets[:-1]] = False
    firsts = np.flatnonzero(marked & ~continues)
    return firsts, np.flatnonzero(marked & ~np.append(continues[1:], False)) + 1 - firsts


def _first_of_each_life(fleet: Fleet, marked: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The lives that have a marked row, and the first of those in each."""
    rows = np.flatnonzero(marked)
    firsts = np.searchsorted(rows, fleet.offsets)
    lives = np.flatnonzero(np.diff(firsts))
    return lives, rows[firsts[lives]]


def _restarts(fleet: Fleet, wear: np.ndarray) -> Iterator[tuple[int, int]]:
    """Find where worn readings fell back to new and stayed there, as after a renewal without an order."""
    if not (norms := fleet.schema.norms):
        return
    rows = np.flatnonzero(~np.isnan(fleet.readings[:, np.flatnonzero(norms.weights)]).any(axis=1))
    wear = wear[rows]
    lives = fleet.life_of_row[rows]
    for first in np.flatnonzero(-np.diff(wear) > norms.worn_start) + 1:
        start, stop = first - _SPELL, first + _SPELL
        if start >= 0 and stop <= len(rows) and lives[start] == lives[stop - 1]:
            before = wear[start:first].min()
            after = wear[first:stop].max()
            if (
                after < WORN_START
                and before - after > norms.worn_start
                and not fleet.repaired[rows[start] : rows[stop - 1]].any()
            ):
                yield rows[first], rows[stop - 1]
