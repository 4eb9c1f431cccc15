"""How a fit has done since it was made. It follows from the record alone, however often that was read."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from bayes_iohmm.data.fleet import Fleet
from bayes_iohmm.data.time.column import ticks
from bayes_iohmm.data.time.step_size import step_in_ticks
from bayes_iohmm.decision.policy.advice import INSPECT
from bayes_iohmm.decision.policy.problem import REPLACE
from bayes_iohmm.monitoring.drift import ENDED, Drift, SinceFit, restarts, since_fit
from bayes_iohmm.prognosis.answers import places
from bayes_iohmm.prognosis.fitted import Fit

_QUOTED = ["p_fail", "horizon", "rul_median", "rul_lower", "rul_upper"]  # of the last answer


class TrackRecord(NamedTuple):
    lives: pd.DataFrame  # of `review`
    failures: int
    expected: float  # of those, given each unit's readings up to each step
    warnings: list[str]  # empty while the plant behaves as its histories did


def track_record(fit: Fit, lives: Fleet, at_fit: pd.DataFrame, answers: pd.DataFrame) -> TrackRecord:
    """Judge a fit by all the lives of a record, given its `last_rows` then and the answers since."""
    since = since_fit(lives, at_fit)
    drift = Drift.of(fit, lives, since)
    warnings = [
        f"{finding} The plant has changed beyond chance: find the cause, and fit again."
        for finding in drift.findings
    ]
    return TrackRecord(review(lives, since, answers), drift.failures, drift.expected, warnings)


def review(lives: Fleet, since: SinceFit, answers: pd.DataFrame) -> pd.DataFrame:
    """A row for each life that ended since the fit, in that order. docs/judging.md explains the columns."""
    records = lives.as_recorded
    ended = np.flatnonzero(~lives.in_service & since.is_new[lives.offsets[1:] - 1])
    said = _in_their_lives(answers, records)
    slack = 1e-9 * said["left"]
    outlived = said["left"] - slack > said["rul_upper"]
    held = (~outlived & (said["left"] + slack >= said["rul_lower"])).astype("boolean")
    # A life that was replaced would have lasted longer, by an unknown time.
    said = said.assign(held=held.where(outlived | lives.failed[said["life"]]))

    last = said.drop_duplicates("life", keep="last").set_index("life").reindex(ended)
    alarms = said[said["action"].isin([REPLACE, INSPECT])]
    first_alarm = alarms.drop_duplicates("life").set_index("life").reindex(ended)
    by_life = said.groupby("life")["held"]
    failed = lives.failed[ended]
    unwarned = np.where(failed, "failed without warning", "replaced without being told to")
    notes = np.where(first_alarm["action"].isna(), unwarned, "told to " + first_alarm["action"].fillna(""))
    columns = {
        **places(records, records.offsets[ended + 1] - 1).set_index(ended),
        "status": np.where(failed, *ENDED),
        "life": (lives.entry + lives.lengths)[ended] * lives.schema.step,
        "answers": by_life.size().reindex(ended, fill_value=0),
        "warning": first_alarm["lead"],
        "last_action": last["action"],
        "last_lead": last["lead"],
        **last[_QUOTED],
        "band_held": last["held"],
        "bands_held": by_life.mean().astype(float).reindex(ended).where(failed),
        "note": np.where(last["lead"].isna(), "nothing was said of it", notes),
    }
    return pd.DataFrame(columns, ended).sort_values("time", kind="stable", ignore_index=True)


def _in_their_lives(answers: pd.DataFrame, records: Fleet) -> pd.DataFrame:
    """The answers for running units, oldest first.

    Each gains its `life`, its `lead` before that life's last row, and the running time that was `left`.
    """
    life = records.life_of_row
    units = pd.Index(records.units).unique()
    times = ticks(pd.Index(records.times)).astype(float)
    ran = records.counted.cumsum()
    lasts = records.offsets[life + 1] - 1
    rows = {
        "unit": units.get_indexer(list(records.units))[life],
        "restarts": restarts(records)[life],
        "time": times,
        "life": life,
        "end": times[lasts],
        "left": (ran[lasts] - ran) * records.schema.step,
    }
    said = answers.reindex(columns=["unit", "restarts", "time", "status", "action", *_QUOTED])
    said = said.assign(
        unit=units.get_indexer(said["unit"]),
        restarts=said["restarts"].fillna(0).astype(np.int64),
        time=ticks(pd.Index(said["time"])).astype(float) if len(said) else np.nan,
    ).astype({"action": object} | dict.fromkeys(_QUOTED, float))
    by_time = (table.sort_values("time", kind="stable") for table in (said, pd.DataFrame(rows)))
    said = pd.merge_asof(*by_time, on="time", by=["unit", "restarts"])
    said = said[(said["time"] <= said["end"]) & ~said["status"].isin(ENDED)].astype({"life": int})
    return said.assign(
        lead=(said["end"] - said["time"]) / step_in_ticks(records.schema) * records.schema.step
    )
