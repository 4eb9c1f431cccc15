"""Remaining life and advice for many units, one row at a time."""

from __future__ import annotations

from collections.abc import Mapping
from contextlib import AbstractContextManager
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from bayes_iohmm.data.formats.cells import quoted
from bayes_iohmm.decision.plan import Plan
from bayes_iohmm.errors import InputError
from bayes_iohmm.monitoring.checkpoint import Checkpoint
from bayes_iohmm.monitoring.records import Row, RowParser
from bayes_iohmm.prognosis.forecast import Forecaster
from bayes_iohmm.prognosis.walk import Follower, Moment, Progress
from bayes_iohmm.storage import PathLike

Answer = dict[str, Any]


@dataclass
class _Life:
    last: Row  # the last that began a step
    backlog: list[tuple[int, Row]]  # not yet filtered: each after so many steps with no row
    held: list[Row] = field(default_factory=list)  # for resampling, until the next step begins
    progress: Progress | None = None


class Monitor(AbstractContextManager["Monitor"]):
    """Gives at each row what `Plan.decide` and `Fit.predict` would give for the table up to there.

    checkpoint: a file that keeps every row of the units in service. A later monitor goes on from it.
    forecast: `level`, `cap`, `horizon` and `future`, as for `Fit.predict`.
    """

    def __init__(self, plan: Plan, *, checkpoint: PathLike | None = None, **forecast: Any) -> None:
        self._fit, self._adviser = plan.fit, plan.adviser
        self._forecaster = Forecaster(plan.fit.mixture, **forecast)
        self._follower = Follower([*plan.fit.mixture.chains, *plan.chains])
        self._parser = RowParser(plan.fit.schema)
        self._lives: dict[str, _Life] = {}
        self._endings: dict[str, Row] = {}
        self._checkpoint = None if checkpoint is None else Checkpoint(checkpoint)
        if self._checkpoint:
            self._resume(self._checkpoint)

    @property
    def columns(self) -> tuple[str, ...]:
        """The keys of an answer."""
        return "unit", "time", *self._adviser.columns, *self._forecaster.columns

    @property
    def unconfirmed(self) -> Answer | None:
        """The checkpoint's last answer, unless it is known to have been passed on. See `confirm`."""
        return self._checkpoint.unconfirmed if self._checkpoint else None

    def update(self, record: Mapping[str, Any]) -> Answer | None:
        """Take in one row, given as a mapping from column names to cells.

        A row flagged as failed or replaced ends the unit's life, as does its last row sent again with a flag.
        Returns None if the row calls for no answer: such a notice, a row within a resampled step, or one
        that the checkpoint has taken. A bad or repeated row raises InputError, and changes nothing.
        """
        row = self._parser.parse(record)
        if self._checkpoint and self._checkpoint.has_taken(row):
            return None
        life, ends = self._take(row), row.failed or row.replaced
        answer = self._answer(life) if life else None
        if self._checkpoint:
            self._checkpoint.add(record, row, ends, answer)
        return answer

    def confirm(self) -> None:
        """Say that the last answer was passed on, so that it is no longer `unconfirmed` after a crash."""
        if self._checkpoint:
            self._checkpoint.confirm()

    def __exit__(self, *_: object) -> None:
        if self._checkpoint:
            self._checkpoint.close()

    def __repr__(self) -> str:
        return f"Monitor({len(self._lives):,} units in service)"

    def _resume(self, checkpoint: Checkpoint) -> None:
        try:
            for record, ended in checkpoint.records():
                row = self._parser.parse(record)
                self._take(row._replace(replaced=ended))
        except InputError as error:
            checkpoint.close()
            raise InputError(
                f"{checkpoint.path} holds rows that do not suit this policy. Use another checkpoint. {error}"
            ) from None

    def _take(self, row: Row) -> _Life | None:
        """Note the row. Returns its life if it begins a step."""
        life, ends = self._lives.get(row.unit), row.failed or row.replaced
        if life is None:
            if row.unit in self._endings and _same(self._endings[row.unit], row):
                raise _repeated(row)
            life, steps = _Life(row, [(0, row)]), 1
        elif (steps := self._parser.steps_between(life.last, row)) > 0:
            pooled = self._parser.resample(life.held, row) if life.held else row
            life.last, life.held = row, []
            life.backlog.append((steps - 1, pooled))
        elif steps < 0:
            raise InputError(
                f"Unit {quoted(row.unit)} goes back from time {life.last.time} to {row.time}. "
                "If it was replaced, flag its last row before that."
            )
        elif not ends:
            if not self._fit.schema.resampled or row.time in [one.time for one in (life.last, *life.held)]:
                raise _repeated(row)
            life.held.append(row)
        if ends:
            self._lives.pop(row.unit, None)
            self._endings[row.unit] = row
        else:
            self._lives[row.unit] = life
        return life if steps else None

    def _answer(self, life: _Life) -> Answer:
        moment, forecasting = self._caught_up(life), len(self._forecaster.mixture.chains)
        advice = self._adviser(moment._replace(beliefs=moment.beliefs[forecasting:]))
        cells = life.last.unit, life.last.time, *advice, *map(float, self._forecaster(moment))
        return dict(zip(self.columns, cells, strict=True))

    def _caught_up(self, life: _Life) -> Moment:
        """Filter the backlog. A step with no row has no readings, and the action before it."""
        progress = life.progress = life.progress or self._follower.start()
        actions, readings = [progress.action], list[np.ndarray]()
        for gap, row in life.backlog:
            actions += [*[actions[-1]] * gap, row.action]
            readings += [*[row.readings * np.nan] * gap, row.readings]
        life.backlog = []
        (moment,) = self._follower.moments(
            progress, np.array(readings), np.array(actions[1:]), [len(readings) - 1]
        )
        return moment


def _same(one: Row, other: Row) -> bool:
    return one.position == other.position and np.array_equal(one.readings, other.readings, equal_nan=True)


def _repeated(row: Row) -> InputError:
    return InputError(f"Unit {quoted(row.unit)} already has a row at time {row.time}. The first one stands.")
