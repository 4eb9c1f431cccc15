"""Remaining life and advice for many units, one row at a time."""

from __future__ import annotations

from collections.abc import Mapping
from contextlib import AbstractContextManager
from dataclasses import replace
from typing import Any

import numpy as np

from bayes_iohmm.data.formats.sources import Source
from bayes_iohmm.data.work_orders import read_events
from bayes_iohmm.decision.plan import Plan
from bayes_iohmm.errors import InputError
from bayes_iohmm.monitoring.checkpoint import Checkpoint
from bayes_iohmm.monitoring.lives import Life, Lives
from bayes_iohmm.monitoring.records import as_record
from bayes_iohmm.prognosis.forecast import Duration, Forecaster, Future
from bayes_iohmm.prognosis.walk import Follower
from bayes_iohmm.progress import note, quiet
from bayes_iohmm.storage import PathLike

Answer = dict[str, Any]

_NO_EVENTS = (
    "Work orders ended the lives that the model learned from. Give those so far with --events, and from then "
    "on flag a life's last row as failed or replaced."
)


class Monitor(AbstractContextManager["Monitor"]):
    """Give at each row what `Plan.decide` and `Fit.predict` would give for the table up to there.

    Parameters
    ----------
    plan : Plan
        What `plan` returns, or `load` reads from a policy file.
    checkpoint : path, optional
        A file that keeps every row of the units in service. A later monitor goes on from it.
    events, component, age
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
    ) -> None:
        self._fit, self._adviser = plan.fit, plan.adviser
        self._forecaster = Forecaster(plan.fit.mixture, level=level, cap=cap, horizon=horizon, future=future)
        self._follower = Follower([*plan.fit.mixture.chains, *plan.chains])
        schema, notes, orders = plan.fit.schema, list[str](), None
        if events is not None:
            chosen = replace(schema, component=component or schema.component)
            orders = read_events(events, chosen, None, notes, must_match=False)
        elif schema.events:
            notes.append(_NO_EVENTS)
        for text in notes:
            note(text)
        self._lives = Lives(schema, orders, age)
        self._checkpoint = None if checkpoint is None else Checkpoint(checkpoint)
        if self._checkpoint:
            self._resume(self._checkpoint)

    @property
    def columns(self) -> tuple[str, ...]:
        """The keys of an answer."""
        return "unit", "time", *self._adviser.columns, *self._forecaster.columns, "status"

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
            row within a resampled step, or one that the checkpoint has taken.

        Raises
        ------
        InputError
            For a bad or repeated row, which changes nothing.

        Examples
        --------
        >>> monitor.update({"unit": "P7", "time": 112, "action": "high", "vibration": 3.4})["action"]
        """
        record, row = self._lives.read(as_record(record))
        # In a log of changes, a row that is read again would be completed from later ones.
        known_by = (
            row._replace(readings=np.empty(0), position=row.ticks) if self._fit.schema.on_change else row
        )
        if self._checkpoint and self._checkpoint.has_taken(known_by):
            return None
        life, ends = self._lives.take(record, row)
        answer = self._answer(life) if life else None
        if self._checkpoint:
            self._checkpoint.add(record, known_by, ends, answer)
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

    def __repr__(self) -> str:
        return f"Monitor({len(self._lives):,} units in service)"

    def _resume(self, checkpoint: Checkpoint) -> None:
        try:
            with quiet():
                for record, ended in checkpoint.records():
                    (self._lives.end if ended else self._lives.take)(*self._lives.read(record))
        except InputError as error:
            checkpoint.close()
            raise InputError(
                f"{checkpoint.path} holds rows that do not suit this policy. Use another checkpoint. {error}"
            ) from None

    def _answer(self, life: Life) -> Answer:
        if life.steps:
            progress = life.kept.get("progress") or self._follower.start(life.entry)
            readings, actions = life.collect()
            (moment,) = self._follower.moments(progress, readings, actions, [len(actions) - 1])
            advice = self._adviser(
                moment._replace(beliefs=moment.beliefs[len(self._forecaster.mixture.chains) :])
            )
            cells = life.last.unit, life.last.time, *advice, *map(float, self._forecaster(moment))
            life.kept = {"progress": progress, "answer": dict(zip(self.columns[:-1], cells, strict=True))}
        return life.kept["answer"] | {"status": life.status}
