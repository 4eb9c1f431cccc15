"""Filtering a fleet's lives, and asking the same question at chosen rows. One moment is held at a time."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise
from typing import Any, NamedTuple, TypeVar

import numpy as np
import pandas as pd

from bayes_iohmm.data.fleet import Fleet
from bayes_iohmm.features.evidence import Evidence
from bayes_iohmm.features.indices.base import HealthIndex
from bayes_iohmm.model.kernels.filtering import Filter
from bayes_iohmm.model.parameters import Parameters
from bayes_iohmm.runtime.workers import parallel_map, task_reporter

R = TypeVar("R")

_TASKS = 32  # that a fleet is cut into: enough to share out evenly, and each still worth sending


class Tracker(NamedTuple):
    """All that is needed to follow a unit under one chain."""

    health_index: HealthIndex
    parameters: Parameters
    exact: bool = True  # whatever the readings. A pool's forecasts are from tables, and need not be.

    def new_filter(self) -> Filter:
        has_outliers = self.health_index.is_one_number and self.health_index.outlier_share > 0
        return Filter(self.parameters, scaled=has_outliers and not self.exact)


class Moment(NamedTuple):
    """All that is known of a unit at one row."""

    beliefs: tuple[np.ndarray, ...]  # for each chain: [class, stage, padded draw], from `Filter.belief`
    action: int  # on this row
    action_counts: np.ndarray  # (actions,): over its rows so far
    age: int  # in rows, this one and any before it was first seen included
    row: int = -1  # in the fleet, if it comes from one


@dataclass
class Progress:
    """What a `Follower` carries from row to row of one life."""

    states: list[np.ndarray]
    memories: list[Any]  # for each distinct health index
    action_counts: np.ndarray
    action: int = 0
    age: int = 0


class Follower:
    """Takes one life at a time through several chains. Those that share a health index share its work."""

    def __init__(self, trackers: Sequence[Tracker]) -> None:
        self._filters = [tracker.new_filter() for tracker in trackers]
        self._indices = [tracker.health_index for tracker in trackers]

    def start(self, entry: int = 0) -> Progress:
        """Begin a life that ran `entry` steps before its first row."""
        memories = [index.new_memory(entry) for index in dict.fromkeys(self._indices)]
        counts = np.zeros(self._filters[0].parameters.actions)
        return Progress([states.init() for states in self._filters], memories, counts, age=entry)

    def moments(
        self, progress: Progress, readings: np.ndarray, actions: np.ndarray, rows: Sequence[int] | np.ndarray
    ) -> Iterator[Moment]:
        """Take in a life's next rows, and give the moment at each of `rows`, which rise and index them."""
        memories = zip(dict.fromkeys(self._indices), progress.memories, strict=True)
        seen = {index: index.update(readings, actions, memory) for index, memory in memories}
        return self.moments_in(progress, [seen[index] for index in self._indices], rows)

    def moments_in(
        self, progress: Progress, evidence: Sequence[Evidence], rows: Sequence[int] | np.ndarray
    ) -> Iterator[Moment]:
        """Give `moments` from the evidence that each chain finds in those rows."""
        chains, actions = (
            list(zip(self._filters, progress.states, evidence, strict=True)),
            evidence[0].actions,
        )
        if progress.age and not progress.action_counts.any():
            # Of the steps before a life's first row, only this is known: that it lasted.
            for (states, state, seen), index in zip(chains, self._indices, strict=True):
                from_new = replace(seen, unseen=np.array([progress.age])).from_new(index.unseen_mix)[0]
                states.step(state, from_new, 0, progress.age, first=True)
        for start, stop in pairwise([0, *(row + 1 for row in rows)]):
            for states, state, seen in chains:
                states.step(state, seen, start, stop, first=progress.age == 0)
            counts = progress.action_counts
            progress.action_counts = counts + np.bincount(actions[start:stop], minlength=len(counts))
            progress.action, progress.age = int(actions[stop - 1]), progress.age + int(stop - start)
            beliefs = tuple(map(Filter.belief, self._filters, progress.states))
            yield Moment(beliefs, progress.action, progress.action_counts, progress.age)


def chosen_rows(fleet: Fleet, every_row: bool) -> np.ndarray:
    """Give every row that the table had, or each unit's last."""
    return np.flatnonzero(fleet.recorded) if every_row else fleet.offsets[1:][fleet.latest] - 1


def ask_at(
    trackers: Sequence[Tracker], fleet: Fleet, rows: np.ndarray, question: Callable[[Moment], R]
) -> list[R]:
    """Give the answer at each of the rows, which rise. The question must pickle."""
    life_of_row = np.searchsorted(fleet.offsets, rows, side="right") - 1
    lives = np.unique(life_of_row)
    parts = np.array_split(lives, min(len(lives), _TASKS)) if len(lives) else []
    tasks = [(fleet.take(part), fleet.offsets[part], rows[np.isin(life_of_row, part)]) for part in parts]
    answer = partial(_answers, Follower(trackers), question)
    return [one for part in parallel_map(answer, tasks, "Following units") for one in part]


def places(fleet: Fleet, rows: np.ndarray) -> pd.DataFrame:
    """Give the `unit` and `time` of each row, with which every table of answers begins."""
    units = np.array(fleet.units, dtype=object)[fleet.life_of_row[rows]]
    return pd.DataFrame({"unit": units, "time": fleet.times[rows]})


def _answers(
    follower: Follower, question: Callable[[Moment], R], task: tuple[Fleet, np.ndarray, np.ndarray]
) -> list[R]:
    """Answer a task: some lives, where they begin in the whole fleet, and the rows asked for there."""
    (part, origins, rows), answers, report = task, [], task_reporter()
    for life, asked in enumerate(np.split(rows, np.searchsorted(rows, origins[1:]))):
        seen = slice(part.offsets[life], part.offsets[life] + asked[-1] - origins[life] + 1)
        moments = follower.moments(
            follower.start(int(part.entry[life])),
            part.readings[seen],
            part.actions[seen],
            asked - origins[life],
        )
        for row, moment in zip(asked.tolist(), moments, strict=True):
            answers.append(question(moment._replace(row=row)))
            report(len(answers) / len(rows))
    return answers
