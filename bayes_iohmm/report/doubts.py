"""What the report says of doubtful records: which units it cannot judge, and what to shade."""

from __future__ import annotations

from typing import Any

import numpy as np

from bayes_iohmm.data.doubts import MAY_BE_DAMAGE, ONCE, Doubt
from bayes_iohmm.data.fleet import Fleet
from bayes_iohmm.data.quality.spells import spells
from bayes_iohmm.prognosis.answers import data_quality
from bayes_iohmm.report.formats import moment

_RECENT = 10  # steps, on which a forecast mostly rests
_MOST_LISTED = 12  # findings beside one unit's charts


def doubts_at_ends(lives: Fleet) -> dict[str, np.ndarray]:
    """Give each life's `data_quality`, and whether the records leave it `unsure` how the unit is now."""
    records = lives.as_recorded
    lasts = records.offsets[1:] - 1
    texts, unsure = data_quality(records, lasts), np.zeros(len(lives), dtype=bool)
    for life in np.flatnonzero(texts != "") if records.doubts is not None else ():
        doubts = np.asarray(records.doubts)[records.offsets[life] : lasts[life] + 1]
        recent = doubts[doubts[:, -1] < Doubt.STANDSTILL][-_RECENT:, :-1]
        unsure[life] = (
            recent[-1:].any()
            or 2 * recent.any(axis=1).sum() > len(recent)
            or np.isin(recent, MAY_BE_DAMAGE).any()
            or np.isin(doubts[:, -1], ONCE).any()
            or doubts[-1, -1] == Doubt.STANDSTILL  # it may as well be running with dead sensors
        )
    silent = np.isnan(lives.readings[lives.offsets[1:] - 1]).all(axis=1) & ~records.stopped[lasts]
    texts[silent & ~unsure] = [
        "; ".join(filter(None, ["the last row has no readings", text])) for text in texts[silent & ~unsure]
    ]
    return {"data_quality": texts, "unsure": (unsure | silent) & lives.in_service}


def findings_by_life(lives: Fleet) -> list[dict[str, Any]]:
    """Give each life's findings in words, and the spans to shade as shares of its steps."""
    records, schema = lives.as_recorded, lives.schema
    steps = np.cumsum(records.counted)  # up to and with each recorded row
    found: list[dict[str, Any]] = [{"findings": [], "spans": []} for _ in lives.units]
    for life, first, last, finding in spells(lives):
        when = dict.fromkeys(moment(time, schema) for time in (finding.start, finding.end))
        text = f"{finding.finding}. Treated as {finding.treated_as}."
        found[life]["findings"].append([f"{finding.column or 'The unit'}, {' to '.join(when)}", text])
        span = (
            np.array([steps[first] - records.counted[first], steps[last]]) - lives.offsets[life]
        ) / lives.lengths[life]
        found[life]["spans"].append([finding.column, *span.round(4).tolist()])
    for shown in found:
        shown["unlisted"] = max(len(shown["findings"]) - _MOST_LISTED, 0)
        del shown["findings"][:-_MOST_LISTED]
    return found
