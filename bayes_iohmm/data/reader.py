"""Tables in, fleets out."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from bayes_iohmm.data.fleet import Fleet, Schema
from bayes_iohmm.errors import InputError
from bayes_iohmm.storage import PathLike

Source = PathLike | pd.DataFrame


def read_fleet(
    source: Source,
    *,
    unit: str | None = None,
    time: str | None = None,
    action: str | None = None,
    failed: str | None = None,
    sensors: Sequence[str] | None = None,
    ignore: Sequence[str] | None = None,
    all_failed: bool = False,
) -> Fleet:
    frame = _frame(source)
    nasa = frame.attrs.get("nasa", False)
    action = action or ("action" if "action" in frame else None)
    failed = failed or ("failed" if "failed" in frame else None)
    unit, time = unit or "unit", time or "time"
    taken = {unit, time, action, failed, *(ignore or ())}
    names = sensors or [name for name in frame.select_dtypes("number") if name not in taken]
    actions = tuple(sorted(frame[action].astype(str).unique())) if action else ("run",)
    steps = frame.sort_values(time).groupby(unit)[time].diff().dropna()
    step = float(steps.median()) if len(steps) else 1.0
    schema = Schema(tuple(names), actions, unit, time, action, failed, step, controllable=not nasa or len(actions) == 1)
    all_failed = all_failed or (nasa and Path(str(source)).name.startswith("train"))
    return replace(_build(frame, schema, all_failed), outcomes_known=bool(failed or all_failed or nasa))


def as_fleet(source: Source | Fleet, schema: Schema) -> Fleet:
    if not isinstance(source, Fleet):
        return _build(_frame(source), schema, False)
    columns = [source.schema.sensors.index(name) for name in schema.sensors]
    actions = np.array([schema.actions.index(name) for name in source.schema.actions])
    return replace(source, schema=schema, readings=source.readings[:, columns], actions=actions[source.actions])


def read_true_lives(source: PathLike, fleet: Fleet) -> np.ndarray:
    return np.loadtxt(source, ndmin=1)


def _frame(source: Source) -> pd.DataFrame:
    if isinstance(source, pd.DataFrame):
        return source
    if Path(source).suffix != ".txt":
        return pd.read_csv(source)
    values = np.loadtxt(source)
    frame = pd.DataFrame(values[:, 5:], columns=[f"s{number}" for number in range(1, 22)])
    frame["unit"], frame["time"] = values[:, 0].astype(int), values[:, 1].astype(int)
    frame["action"] = [f"{altitude}kft" for altitude in np.round(values[:, 2]).astype(int)]
    frame.attrs["nasa"] = True
    return frame


def _build(frame: pd.DataFrame, schema: Schema, all_failed: bool) -> Fleet:
    for name in (schema.unit, schema.time, *schema.sensors):
        if name not in frame:
            raise InputError(f"The table has no column {name!r}.")
    frame = frame.sort_values([schema.unit, schema.time])
    units = frame[schema.unit].astype(str).to_numpy()
    offsets = np.flatnonzero(np.concatenate([[True], units[1:] != units[:-1], [True]]))
    flags = frame[schema.failed].to_numpy(bool) if schema.failed in frame else np.zeros(len(frame), bool)
    labels = frame[schema.action].astype(str) if schema.action else ["run"] * len(frame)
    return Fleet(
        schema,
        tuple(units[offsets[:-1]]),
        flags[offsets[1:] - 1] | all_failed,
        offsets,
        frame[schema.time].to_numpy(),
        pd.Index(schema.actions).get_indexer(labels).astype(np.int64),
        np.ascontiguousarray(frame[list(schema.sensors)].to_numpy(float)),
        np.ones(len(frame), bool),
    )
