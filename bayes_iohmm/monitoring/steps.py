"""The steps that lie between a life's rows, as `on_grid` makes them for a table."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from bayes_iohmm.data.schema import Schema
from bayes_iohmm.data.time.resampling import pool, pool_held, pooled_doubts
from bayes_iohmm.data.time.step_size import step_in_ticks
from bayes_iohmm.monitoring.records import Row


class Step(NamedTuple):
    action: int
    readings: np.ndarray  # (sensors,)
    doubts: np.ndarray  # (sensors + 1,): those that its row raises by itself
    recorded: bool  # False in a gap


def steps_up_to(schema: Schema, rows: list[Row], last: Row, before: Step, count: int) -> list[Step]:
    """Give the `count` steps up to the last of the `rows`. Among them, `last` began the step `before`."""
    row, first = rows[-1], next(index for index, one in enumerate(rows) if one is last)
    stop = max(one.doubts[-1] for one in rows)
    doubts, recorded = np.zeros((count, len(row.doubts)), np.int8), np.arange(count) == count - 1
    doubts[:-1, -1], doubts[-1] = before.doubts[-1], row.doubts
    if schema.resampled and not schema.on_change:
        rows = [*(held for held in rows[first + 1 : -1] if held.position == row.position - 1), row]
    actions, readings = np.array([one.action for one in rows]), np.array([one.readings for one in rows])
    running = np.array([not one.stopped for one in rows])
    if schema.resampled and schema.on_change:
        places = np.maximum(np.array([one.ticks for one in rows]) / step_in_ticks(schema), last.position)
        actions, readings, ran = pool_held(places, actions, readings, running)
        return list(map(Step, actions.tolist(), readings, pooled_doubts(doubts, ran, stop), recorded))
    if schema.resampled:
        actions, readings, ran = pool(np.zeros_like(actions), actions, readings, running)
        doubts[-1:] = pooled_doubts(doubts[-1:], ran, stop)
    between = last.readings if schema.on_change else row.readings * np.nan
    gap = [Step(before.action, between, doubts[0], False)] * (count - 1)
    return [*gap, Step(int(actions[-1]), readings[-1], doubts[-1], True)]
