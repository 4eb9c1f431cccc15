"""Remaining life and advice for many units, one row at a time."""

from __future__ import annotations

import math
from collections.abc import Mapping
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from typing import Any

import numpy as np

from bayes_iohmm.common.errors import InputError
from bayes_iohmm.common.storage import PathLike
from bayes_iohmm.data.fleet import is_placed
from bayes_iohmm.data.formats.cells import counted
from bayes_iohmm.data.formats.sources import Source
from bayes_iohmm.data.options import amended
from bayes_iohmm.data.time.step_size import step_in_ticks
from bayes_iohmm.data.work_orders import read_events
from bayes_iohmm.decision.plan import Plan
from bayes_iohmm.decision.policy.waiting import RISK
from bayes_iohmm.monitoring.checkpoint import Checkpoint
from bayes_iohmm.monitoring.evidence import LifeEvidence
from bayes_iohmm.monitoring.lives import OpenLife, UnitsInService
from bayes_iohmm.monitoring.records import as_record
from bayes_iohmm.monitoring.repeats import Repeated
from bayes_iohmm.monitoring.scans import Scans
from bayes_iohmm.prognosis.forecast import Duration, Forecaster, Future
from bayes_iohmm.prognosis.walk import Follower, Moment, Progress
from bayes_iohmm.runtime.progress import note, quiet

Answer = dict[str, Any]

_NO_EVENTS = (
    "Work orders ended the lives that the model learned from. Give those so far with --events, and from then "
    "on flag a life's last row as failed or replaced."
)


@dataclass
class _Followed:
    """What the monitor keeps of one life."""

    evidence: LifeEvidence
    progress: Progress
    forecast: tuple[Any, ...] = ()  # and advice, at the last step that ran
    moment: Moment | None = None  # at that step, if a part is or will be on order


class Monitor(AbstractContextManager["Monitor"]):
    """Give at each row what `Plan.decide` and `Fit.predict` would give for the table up to there.

    Parameters
    ----------
    plan : Plan
        What `plan` returns, or `load` reads from a policy file.
    checkpoint : path, optional
        A file that keeps every row of the units in service. A later monitor goes on from it.
    events, component, age, **reading
        As for `as_fleet`. The work orders are read once, at the start.
    level, cap, horizon, future
        As for `Fit.predict`.

    Examples
    --------
    >>> with bi.Monitor(plan, checkpoint="rows.db", level=0.9) as monitor:
    ...     for record in records:
    ...         print(monitor.update(record))
    ...         monitor.confirm()
    """

    def __init__(
        self,
        plan: Plan,
        *,
        checkpoint: PathLike | None = None,
        events: Source | None = None,
        component: str | None = None,
        age: str | None = None,
        level: float = 0.95,
        cap: Duration | None = None,
        horizon: Duration | None = None,
        future: Future = None,
        **reading: Any,
    ) -> None:
        self._adviser = plan.adviser
        self._forecaster = Forecaster(plan.fit.stack, level=level, cap=cap, horizon=horizon, future=future)
        self._follower = Follower([*self._forecaster.trackers, *plan.trackers])
        self.schema = schema = amended(plan.fit.schema, component=component, **reading)
        self._norms = schema.norms and schema.norms.as_arrays()
        notes, orders = list[str](), None
        if events is not None:
            orders = read_events(events, schema, None, notes, must_match=False)
        elif schema.events:
            notes.append(_NO_EVENTS)
        self._waiting = plan.waiting if orders and orders.ordered else None
        for text in notes:
            note(text)
        plan.fit.mention_unchecked()
        self._lives = UnitsInService(schema, orders, age)
        self._scans = Scans(schema, self._lives.parser)
        self._catching_up: set[str] = set()  # the checkpoint's units, until each has a new row
        self._is_first_row, self._read_before = True, 0
        self._checkpoint = None if checkpoint is None else Checkpoint(checkpoint)
        if self._checkpoint:
            self._resume(self._checkpoint)

    @property
    def columns(self) -> tuple[str, ...]:
        """The keys of an answer."""
        answered = *self._adviser.columns, *self._forecaster.columns, *([RISK] if self._waiting else [])
        return "unit", "time", *answered, "status", "data_quality"

    @property
    def unconfirmed(self) -> Answer | None:
        """The checkpoint's last answer, unless it is known to have been passed on. See `confirm`."""
        return self._checkpoint.unconfirmed if self._checkpoint else None

    def update(self, record: Mapping[str, Any] | Any) -> Answer | None:
        """Take in one row, and answer it.

        A row flagged as failed or replaced ends the unit's life, as does its last row sent again with a flag.
        A unit that is past the model's limit gets the answer of its last row before that, marked as failed.

        Parameters
        ----------
        record : mapping, pandas.Series or named tuple
            The row's cells, by the names of the columns that the model was fitted with.

        Returns
        -------
        dict or None
            The answer, whose keys are `columns`. None if the row calls for none: a last row sent again, a
            row within a resampled step, one that the checkpoint has taken, or a line in long form that does
            not complete a row.

        Raises
        ------
        InputError
            For a bad or repeated row, which changes nothing.

        Examples
        --------
        >>> monitor.update({"unit": "P7", "time": 112, "action": "high", "vibration": 3.4})["action"]
        """
        record = as_record(record)
        unit = self._lives.parser.unit_of(record)
        try:
            with self._checkpoint.changing() if self._checkpoint else nullcontext():
                if self._scans.is_line(record):
                    record = self._scans.add(record)
                    if self._checkpoint:
                        self._checkpoint.set_waiting(unit, self._scans.waiting(unit))
                return None if record is None else self._take(record)
        except Repeated:
            if unit not in self._catching_up:
                raise
            self._read_before += 1
            return None

    def _take(self, record: Mapping[str, Any]) -> Answer | None:
        record, row = self._lives.read(record)
        # In a log of changes, a row that is read again would be completed from later ones.
        known_by = row._replace(readings=np.empty(0), position=row.ticks) if self.schema.on_change else row
        if self._is_first_row and self._checkpoint and self._checkpoint.began_with(known_by):
            self._lives.reread()
        self._is_first_row = False
        taken = self._lives.take(record, row)
        answer = self._answer(taken.life) if taken.life else None
        if taken.life or not row.stopped:
            self._catching_up.discard(row.unit)
        if self._checkpoint:
            self._checkpoint.add(record, known_by, taken, self._lives.past_of(row.unit), answer)
        return answer

    def confirm(self) -> None:
        """Say that the last answer was passed on, so that it is no longer `unconfirmed` after a crash.

        Examples
        --------
        >>> print(monitor.update(record), flush=True)
        >>> monitor.confirm()
        """
        if self._checkpoint:
            self._checkpoint.confirm()

    def __exit__(self, *_: object) -> None:
        if self._checkpoint:
            self._checkpoint.close()
            if self._read_before:
                rows = counted(self._read_before, "row")
                note(f"Passed over {rows} that {self._checkpoint.path} had taken before.")

    def __repr__(self) -> str:
        return f"Monitor({len(self._lives):,} units in service)"

    def _resume(self, checkpoint: Checkpoint) -> None:
        try:
            with quiet():
                pasts = checkpoint.pasts()
                for kept, ended in checkpoint.records():
                    record, row = self._lives.read(kept)
                    if ended:
                        self._lives.resume_after(record, row, pasts.get(row.unit))
                    else:
                        self._lives.take(record, row, known_new=True)
                    self._catching_up.add(row.unit)
                    if self.schema.tag:
                        self._scans.resume(record, passed_on=True)
                for cells in checkpoint.waiting():
                    self._scans.resume(cells, passed_on=False)
                    self._catching_up.add(self._lives.parser.unit_of(cells))
        except InputError as error:
            checkpoint.close()
            raise InputError(
                f"{checkpoint.path} holds rows that do not suit this policy. Use another checkpoint. {error}"
            ) from None

    def _answer(self, life: OpenLife) -> Answer:
        if life.follower is None:
            life.follower = _Followed(
                LifeEvidence(self.schema, life.renewed), self._follower.start(life.entry)
            )
        followed: _Followed = life.follower
        if life.steps:
            (readings, actions), life.steps = followed.evidence.of(self._norms, life.steps), []
            if len(actions):
                self._forecast(life, followed.progress, readings, actions)
        if not followed.forecast:  # it has yet to run, so nothing is known of it but its age
            blank = np.full((1, len(self.schema.sensors)), np.nan)
            self._forecast(life, self._follower.start(life.entry), blank, np.zeros(1, np.int64))
        answered = *followed.forecast, *([math.nan] if self._waiting else [])
        cells = life.last.unit, life.last.time, *answered, life.status, str(followed.evidence.tally)
        answer = dict(zip(self.columns, cells, strict=True))
        if self._waiting and followed.moment and life.status == "running":
            on_order = (life.last.ticks - life.ordered_at) / step_in_ticks(self.schema)
            if is_placed(on_order):
                answer |= self._waiting.answer(followed.moment, on_order) | {"status": "ordered"}
        return answer

    def _forecast(
        self, life: OpenLife, progress: Progress, readings: np.ndarray, actions: np.ndarray
    ) -> None:
        (moment,) = self._follower.moments(progress, readings, actions, [len(actions) - 1])
        planned = moment._replace(beliefs=moment.beliefs[len(self._forecaster.trackers) :])
        life.follower.forecast = *self._adviser(planned), *map(float, self._forecaster(moment))
        life.follower.moment = moment if math.isfinite(life.ordered_at) else None
