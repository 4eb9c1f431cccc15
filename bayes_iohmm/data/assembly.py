"""The last step of reading: a table whose columns and lives are known becomes a fleet."""

from __future__ import annotations

import numpy as np
import pandas as pd

from bayes_iohmm import progress
from bayes_iohmm.data.columns.actions import read_actions
from bayes_iohmm.data.columns.lives import LifeIndex
from bayes_iohmm.data.fleet import Fleet, Schema
from bayes_iohmm.data.formats.raw_table import RawTable
from bayes_iohmm.data.time.resampling import on_grid


def assemble(
    table: RawTable,
    schema: Schema,
    lives: LifeIndex,
    times: pd.Index,
    *,
    action: int | None,
    readings: np.ndarray,
    unseen: np.ndarray | None,
    outcomes_known: bool,
) -> Fleet:
    """`action` is the table's column, and `readings` are in the order of the lives."""
    actions = np.zeros(len(table), np.int64) if action is None else read_actions(table, action, schema)
    table.columns.clear()  # filling gaps needs the memory
    if renewed := len(lives.units) - len(set(lives.units)):
        table.notes.append(
            f"A failure or replacement within a unit's rows starts a new life ({renewed:,} in all)."
        )
    recorded = Fleet(
        schema=schema,
        units=lives.units,
        failed=lives.failed,
        replaced=lives.replaced,
        offsets=lives.offsets,
        times=np.empty(0),
        actions=actions[lives.order],
        readings=readings,
        recorded=np.ones(len(lives.order), dtype=bool),
        notes=tuple(dict.fromkeys(table.notes)),
        outcomes_known=outcomes_known or schema.fails_at is not None,
        unseen=unseen,
    )
    fleet = on_grid(table.origin, recorded, times[lives.order])
    for text in fleet.notes:
        progress.note(text)
    return fleet
