"""Every life of a partitioned fleet, without its rows; and the weighted sample that is read whole."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from bayes_iohmm.data.fleet import Fleet
from bayes_iohmm.data.partitioned import Part, PartitionedFleet, unit_ranks
from bayes_iohmm.data.sampling import Sample
from bayes_iohmm.data.schema import Schema
from bayes_iohmm.runtime.workers import parallel_map


class _Entries(NamedTuple):
    """The lives of one partition, without their rows."""

    units: np.ndarray
    lengths: np.ndarray
    failed: np.ndarray
    entry: np.ndarray
    has_action: np.ndarray  # (lives, actions)

    @classmethod
    def of(cls, fleet: Fleet) -> _Entries:
        fleet.require_outcomes()
        has_action = np.zeros((len(fleet), len(fleet.schema.actions)), dtype=bool)
        has_action[fleet.life_of_row, fleet.actions] = True
        return cls(np.array(fleet.units, dtype=object), fleet.lengths, fleet.failed, fleet.entry, has_action)


@dataclass(frozen=True, eq=False)
class Roll:
    """The lives come partition by partition."""

    fleet: PartitionedFleet
    bounds: np.ndarray  # (partitions + 1,): the lives before each
    units: np.ndarray
    lengths: np.ndarray
    failed: np.ndarray
    entry: np.ndarray
    has_action: np.ndarray
    notes: list[str]

    @classmethod
    def of(cls, fleet: PartitionedFleet) -> Roll:
        found, notes = fleet.map(_Entries.of, "Listing the lives")
        lives = _Entries(*map(np.concatenate, zip(*found, strict=True)))
        return cls(fleet, np.cumsum([0, *(len(roll.units) for roll in found)]), *lives, notes)

    @property
    def offsets(self) -> np.ndarray:
        return np.append(0, self.lengths.cumsum())

    @property
    def multiplicity(self) -> np.ndarray:
        return np.ones(len(self.lengths))

    def sample(self, rows: int) -> tuple[Fleet, list[np.ndarray]]:
        """Draw the sample that the whole fleet would give, and name each partition's lives in it."""
        order = np.argsort(unit_ranks(self.units.tolist()), kind="stable")
        needed = self.has_action[order].argmax(axis=0)
        drawn = Sample.draw(self.lengths[order], self.failed[order], needed, rows)
        chosen = np.zeros(len(order), dtype=bool)
        chosen[order[drawn.lives]] = True
        masks, units = (np.split(by_life, self.bounds[1:-1]) for by_life in (chosen, self.units))
        tasks = [task for task in zip(self.fleet.parts, units, masks, strict=True) if task[2].any()]
        found = _joined(parallel_map(partial(_read_lives, self.fleet.schema), tasks, "Drawing a sample"))
        found = found.take(np.argsort(unit_ranks(found.units), kind="stable"))
        return replace(found, stands_for=drawn.stands_for, notes=(*self.fleet.notes, *self.notes)), masks


def _read_lives(schema: Schema, task: tuple[Part, np.ndarray, np.ndarray]) -> Fleet:
    part, units, chosen = task
    names = frozenset(units[chosen])
    fleet = part._replace(partition=replace(part.partition, units=names)).read(schema)
    return fleet.take(np.flatnonzero(chosen[[unit in names for unit in units]]))


def _joined(fleets: list[Fleet]) -> Fleet:
    def every(name: str) -> np.ndarray:
        return np.concatenate([getattr(fleet, name) for fleet in fleets])

    return Fleet(
        schema=fleets[0].schema,
        units=tuple(every("units").tolist()),
        failed=every("failed"),
        replaced=every("replaced"),
        offsets=np.append(0, every("lengths").cumsum()),
        times=every("times"),
        actions=every("actions"),
        readings=every("readings"),
        recorded=every("recorded"),
        unseen=every("entry") if any(fleet.unseen is not None for fleet in fleets) else None,
    )
