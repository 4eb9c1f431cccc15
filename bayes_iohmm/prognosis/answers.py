"""One question at chosen rows of a fleet, and the table of answers that `predict` and `decide` share."""

from collections.abc import Callable, Collection, Sequence
from dataclasses import replace
from functools import partial
from typing import TypeVar

import numpy as np
import pandas as pd

from bayes_iohmm.data.doubts import Tally
from bayes_iohmm.data.fleet import Fleet
from bayes_iohmm.prognosis.follower import Follower, Moment, Tracker
from bayes_iohmm.prognosis.hypotheses import Judge, Track
from bayes_iohmm.runtime.workers import parallel_map, task_reporter

R = TypeVar("R")

_TASKS = 32  # that a fleet is cut into: enough to share out evenly, and each still worth sending

Answers = Callable[[Fleet, np.ndarray], pd.DataFrame]  # at these rows of the fleet, which rise
NOTES = "notes"


def chosen_rows(fleet: Fleet, every_row: bool) -> np.ndarray:
    """Every row that the table had, or each unit's last."""
    return np.flatnonzero(fleet.recorded) if every_row else fleet.offsets[1:][fleet.latest] - 1


def ask_at(
    trackers: Sequence[Tracker],
    fleet: Fleet,
    rows: np.ndarray,
    question: Callable[[Moment], R],
    judge: Judge,
) -> list[R]:
    """The answer at each of the rows, which rise. The question must pickle."""
    life_of_row = np.searchsorted(fleet.offsets, rows, side="right") - 1
    lives = np.unique(life_of_row)
    parts = np.array_split(lives, min(len(lives), _TASKS)) if len(lives) else []
    tasks = [(fleet.take(part), fleet.offsets[part], rows[np.isin(life_of_row, part)]) for part in parts]
    answer = partial(_answers, Follower.of(trackers), judge, question)
    return [one for part in parallel_map(answer, tasks, "Following units") for one in part]


def places(fleet: Fleet, rows: np.ndarray) -> pd.DataFrame:
    """The `unit` and `time` of each row, with which every table of answers begins."""
    units = np.array(fleet.units, dtype=object)[fleet.life_of_row[rows]]
    return pd.DataFrame({"unit": units, "time": fleet.times[rows]})


def _answers(
    follower: Follower,
    judge: Judge,
    question: Callable[[Moment], R],
    task: tuple[Fleet, np.ndarray, np.ndarray],
) -> list[R]:
    """Answer a task: some lives, where they begin in the whole fleet, and the rows asked for there."""
    part, origins, rows = task
    answers = []
    report = task_reporter()
    by_life = np.split(rows, np.searchsorted(rows, origins[1:]))
    for life, origin, asked in zip(judge.experience.lives(part), origins.tolist(), by_life, strict=True):
        track = Track(follower, judge)
        for row in asked.tolist():
            answers.append(question(track.moment(life, row - origin)._replace(row=row)))
            report(len(answers) / len(rows))
    return answers


def answer_table(answers: Answers, every_row: bool, fleet: Fleet) -> pd.DataFrame:
    """Answer at each unit's last row, or at all."""
    return answers_at(answers, fleet, asked_rows(fleet, every_row))


def answers_at(answers: Answers, fleet: Fleet, asked: np.ndarray) -> pd.DataFrame:
    """Answer at these rows of the fleet as it was recorded. A column `NOTES` joins `data_quality`.

    A row in which the machine stood still gets the answer of the last one in which it ran.
    """
    records = fleet.as_recorded
    lives = records.life_of_row[asked]
    sources = np.cumsum(records.counted)[asked] - 1
    ran = sources >= fleet.offsets[lives]
    rows, repeats = np.unique(sources[ran], return_inverse=True)
    found = answers(fleet, rows).iloc[repeats].set_index(np.flatnonzero(ran))
    if not ran.all():  # these lives had yet to run, so nothing is known of them but their age
        waiting, repeats = np.unique(lives[~ran], return_inverse=True)
        first = fleet.take(waiting, np.ones_like(waiting))
        blank = replace(first, readings=first.readings * np.nan, actions=0 * first.actions, records=None)
        early = answers(blank, np.arange(len(waiting))).iloc[repeats].set_index(np.flatnonzero(~ran))
        early[early.columns.intersection([NOTES])] = ""
        found = pd.concat([found, early]).sort_index()
    table = places(records, asked).join(found)
    texts = data_quality(records, asked)
    if NOTES in table:
        texts = np.array(
            ["; ".join(filter(None, pair)) for pair in zip(texts, table.pop(NOTES), strict=True)], object
        )
    return table.assign(status=_statuses(records, asked), data_quality=texts)


def notes_at(moment: Moment) -> str:
    return "; ".join(moment.uncertainty.notes) if moment.uncertainty else ""


def asked_rows(fleet: Fleet, every_row: bool, units: Collection[str] | None = None) -> np.ndarray:
    """The rows of the fleet as it was recorded that an `answer_table` has."""
    records = fleet.as_recorded
    asked = chosen_rows(records, every_row)
    return asked if units is None else asked[places(records, asked)["unit"].isin(units)]


def data_quality(records: Fleet, rows: np.ndarray) -> np.ndarray:
    """Say for each of these rows, which rise, what is doubtful in its life up to there."""
    texts = np.full(len(rows), "", dtype=object)
    if records.doubts is None:
        return texts
    bounds = np.searchsorted(rows, records.offsets)
    for life in np.unique(records.life_of_row[records.doubts.any(axis=1)]):
        tally = Tally(records.schema.sensors)
        start = records.offsets[life]
        for place in range(bounds[life], bounds[life + 1]):
            tally.add(records.doubts[start : (start := rows[place] + 1)])
            texts[place] = str(tally)
    return texts


def _statuses(fleet: Fleet, rows: np.ndarray) -> np.ndarray:
    """ "failed" or "replaced" at a row that ends a life so, and "ordered" or "running" at any other."""
    lives = fleet.life_of_row[rows]
    ends = rows == fleet.offsets[lives + 1] - 1
    cases = [ends & fleet.failed[lives], ends & fleet.replaced[lives], ~np.isnan(fleet.steps_on_order(rows))]
    return np.select(cases, ["failed", "replaced", "ordered"], "running").astype(object)
