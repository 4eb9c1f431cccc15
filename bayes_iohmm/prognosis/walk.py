"""Filtering a fleet's lives, and asking the same question at chosen rows. One belief is held at a time."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple, TypeVar

import numpy as np
import pandas as pd

from bayes_iohmm.data.fleet import Fleet
from bayes_iohmm.features.preprocessing import Preprocessor
from bayes_iohmm.model.kernels.filtering import Filter
from bayes_iohmm.workers import parallel_map, task_reporter

if TYPE_CHECKING:
    from bayes_iohmm.prognosis.fitted import Fit

R = TypeVar("R")

_TASKS = 32


class Moment(NamedTuple):
    """All that is known of a unit at one row."""

    belief: np.ndarray  # [class, stage, padded draw], from `Filter.belief`
    action: int  # on this row
    action_counts: np.ndarray  # (actions,): over its life so far
    row: int = -1  # in the fleet, if it comes from one


def chosen_rows(fleet: Fleet, every_row: bool) -> np.ndarray:
    """Every row that the table had, or each unit's last."""
    return np.flatnonzero(fleet.recorded) if every_row else fleet.offsets[1:][fleet.latest] - 1


def ask_at(fit: Fit, fleet: Fleet, rows: np.ndarray, question: Callable[[Moment], R]) -> list[R]:
    """The answer at each of the rows, which rise. The question must pickle."""
    life_of_row = np.searchsorted(fleet.offsets, rows, side="right") - 1
    lives = np.unique(life_of_row)
    parts = np.array_split(lives, min(len(lives), _TASKS)) if len(lives) else []
    tasks = [(fleet.take(part), fleet.offsets[part], rows[np.isin(life_of_row, part)]) for part in parts]
    answer = partial(_answers, Filter(fit.parameters), fit.preprocessor, question)
    return [one for part in parallel_map(answer, tasks, "Following units") for one in part]


def row_table(
    fit: Fit,
    fleet: Fleet,
    rows: np.ndarray,
    question: Callable[[Moment], Sequence[Any]],
    columns: Sequence[str],
) -> pd.DataFrame:
    """`unit`, `time` and the answers."""
    return places(fleet, rows).join(pd.DataFrame(ask_at(fit, fleet, rows, question), columns=list(columns)))


def places(fleet: Fleet, rows: np.ndarray) -> pd.DataFrame:
    """The `unit` and `time` of each row, with which every table of answers begins."""
    units = np.array(fleet.units, dtype=object)[fleet.life_of_row[rows]]
    return pd.DataFrame({"unit": units, "time": fleet.times[rows]})


def _answers(
    states: Filter,
    preprocessor: Preprocessor,
    question: Callable[[Moment], R],
    task: tuple[Fleet, np.ndarray, np.ndarray],
) -> list[R]:
    answers, report = [], task_reporter()
    for moment in _moments(states, preprocessor, *task):
        answers.append(question(moment))
        report(len(answers) / len(task[2]))
    return answers


def _moments(
    states: Filter, preprocessor: Preprocessor, part: Fleet, origins: np.ndarray, rows: np.ndarray
) -> Iterator[Moment]:
    """`origins` and `rows` are places in the whole fleet: of the part's lives, and of the rows asked for."""
    evidence = preprocessor(part)
    for life, own in enumerate(np.split(rows, np.searchsorted(rows, origins[1:]))):
        done, counts = part.offsets[life], np.zeros(states.parameters.actions)
        places = own - origins[life] + done
        for row, place, belief in zip(own, places, states.beliefs(evidence, life, places), strict=True):
            counts = counts + np.bincount(part.actions[done : place + 1], minlength=len(counts))
            done = place + 1
            yield Moment(belief, int(part.actions[place]), counts, int(row))
