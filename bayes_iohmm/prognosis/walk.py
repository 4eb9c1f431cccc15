"""Filtering a fleet's lives, and asking the same question at chosen rows. One moment is held at a time."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple, TypeVar

import numpy as np
import pandas as pd

from bayes_iohmm.data.fleet import Fleet
from bayes_iohmm.features.evidence import Evidence
from bayes_iohmm.model.kernels.filtering import Filter
from bayes_iohmm.prognosis.mixture import Chain
from bayes_iohmm.workers import parallel_map, task_reporter

R = TypeVar("R")

_TASKS = 32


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
    memories: dict[int, Any]
    action_counts: np.ndarray
    action: int = 0
    age: int = 0


class Follower:
    """Takes one life at a time through several chains. Those that share a preprocessor share its work."""

    def __init__(self, chains: Sequence[Chain]) -> None:
        self._filters = [Filter(chain.parameters) for chain in chains]
        every = [chain.preprocessor for chain in chains]
        self._sources = [every.index(own) for own in every]
        self._preprocessors = {source: every[source] for source in self._sources}

    def start(self, entry: int = 0) -> Progress:
        """For a unit that ran `entry` steps before its first row."""
        memories = {source: own.new_memory(entry) for source, own in self._preprocessors.items()}
        counts = np.zeros(self._filters[0].parameters.actions)
        return Progress([states.init() for states in self._filters], memories, counts, age=entry)

    def moments(
        self, progress: Progress, readings: np.ndarray, actions: np.ndarray, rows: Sequence[int] | np.ndarray
    ) -> Iterator[Moment]:
        """Take in a life's next rows, and give the moment at each of `rows`, which rise and index them."""
        evidence = {
            source: own.rows(readings, actions, progress.memories[source])
            for source, own in self._preprocessors.items()
        }
        if progress.age and not progress.action_counts.any():
            self._catch_up(progress, evidence)
        done = 0
        for row in rows:
            self._step(progress, evidence, actions, done, row + 1)
            done = row + 1
            beliefs = tuple(map(Filter.belief, self._filters, progress.states))
            yield Moment(beliefs, progress.action, progress.action_counts, progress.age)

    def _catch_up(self, progress: Progress, evidence: dict[int, Evidence]) -> None:
        """Run the steps before a life's first row, of which only this is known: that it lasted."""
        for states, state, source in zip(self._filters, progress.states, self._sources, strict=True):
            late = replace(evidence[source], unseen=np.array([progress.age]))
            states.step(
                state, late.from_new(self._preprocessors[source].unseen_mix)[0], 0, progress.age, first=True
            )

    def _step(
        self, progress: Progress, evidence: dict[int, Evidence], actions: np.ndarray, start: int, stop: int
    ) -> None:
        for states, state, source in zip(self._filters, progress.states, self._sources, strict=True):
            states.step(state, evidence[source], start, stop, first=progress.age == 0)
        counts = progress.action_counts
        progress.action_counts = counts + np.bincount(actions[start:stop], minlength=len(counts))
        progress.action, progress.age = int(actions[stop - 1]), progress.age + int(stop - start)


def chosen_rows(fleet: Fleet, every_row: bool) -> np.ndarray:
    """Every row that the table had, or each unit's last."""
    return np.flatnonzero(fleet.recorded) if every_row else fleet.offsets[1:][fleet.latest] - 1


def ask_at(
    chains: Sequence[Chain], fleet: Fleet, rows: np.ndarray, question: Callable[[Moment], R]
) -> list[R]:
    """The answer at each of the rows, which rise. The question must pickle."""
    life_of_row = np.searchsorted(fleet.offsets, rows, side="right") - 1
    lives = np.unique(life_of_row)
    parts = np.array_split(lives, min(len(lives), _TASKS)) if len(lives) else []
    tasks = [(fleet.take(part), fleet.offsets[part], rows[np.isin(life_of_row, part)]) for part in parts]
    answer = partial(_answers, Follower(chains), question)
    return [one for part in parallel_map(answer, tasks, "Following units") for one in part]


def places(fleet: Fleet, rows: np.ndarray) -> pd.DataFrame:
    """The `unit` and `time` of each row, with which every table of answers begins."""
    units = np.array(fleet.units, dtype=object)[fleet.life_of_row[rows]]
    return pd.DataFrame({"unit": units, "time": fleet.times[rows]})


def statuses(fleet: Fleet, rows: np.ndarray) -> np.ndarray:
    """ "failed" or "replaced" at a row that ends a life so, and "running" at any other."""
    lives = fleet.life_of_row[rows]
    ends = rows == fleet.offsets[lives + 1] - 1
    return np.select(
        [ends & fleet.failed[lives], ends & fleet.replaced[lives]], ["failed", "replaced"], "running"
    ).astype(object)


def _answers(
    follower: Follower, question: Callable[[Moment], R], task: tuple[Fleet, np.ndarray, np.ndarray]
) -> list[R]:
    """The task has some lives, where they begin in the whole fleet, and the rows asked for there."""
    (part, origins, rows), answers, report = task, [], task_reporter()
    for life, own in enumerate(np.split(rows, np.searchsorted(rows, origins[1:]))):
        seen = slice(part.offsets[life], part.offsets[life] + own[-1] - origins[life] + 1)
        moments = follower.moments(
            follower.start(int(part.entry[life])),
            part.readings[seen],
            part.actions[seen],
            own - origins[life],
        )
        for row, moment in zip(own.tolist(), moments, strict=True):
            answers.append(question(moment._replace(row=row)))
            report(len(answers) / len(rows))
    return answers
