"""Selection bias: histories whose ends (informative censoring) or rows were chosen by the wear itself."""

from dataclasses import replace

import numpy as np
import pandas as pd

from bayes_iohmm.common.spacing import evenly_spaced
from bayes_iohmm.data.doubts import Finding
from bayes_iohmm.data.fleet import Fleet, pad_lives
from bayes_iohmm.data.formats.cells import counted, listed, quoted

_FEWEST_LIVES = 5  # in fewer, any pattern may be chance
_LEAST_CENSORED = 0.2  # of the failures: fewer lives that were cut short hardly bias the rest
_COMPARED = 300  # lives, at most
_LAST_ROWS = 3  # that show how a unit looked at its end
_CLEAR_Z = 3.5  # standard errors
_HIGH_RANK = 0.15  # above the middle rank
_WORN = 0.5  # the share of the failures' wear from which the rest of a life can be estimated


def without_selection(fleet: Fleet) -> tuple[Fleet, list[Finding]]:
    """The fleet with such bias corrected where it can be, and the findings. It must have norms."""
    fleet, censoring = _correct_censoring(fleet)
    fleet, truncation = _correct_truncation(fleet)
    return fleet, list(filter(None, [censoring, truncation]))


def _correct_censoring(fleet: Fleet) -> tuple[Fleet, Finding | None]:
    """Find and extend the lives that were cut short because they looked worn.

    Left alone, each would count as one that would have lasted like any other of its age. It fails instead
    where its own pace would have taken it to the wear of those that did fail.
    """
    assert fleet.schema.norms is not None
    norms = fleet.schema.norms.as_arrays()
    cut_short = fleet.replaced if fleet.replaced.any() else ~fleet.failed
    if cut_short.sum() < max(_FEWEST_LIVES, _LEAST_CENSORED * fleet.failed.sum()) or not fleet.outcomes_known:
        return fleet, None
    values = norms.values(fleet.readings, fleet.actions)
    known = ~np.isnan(values) @ np.abs(norms.weights) > np.abs(norms.weights).sum() / 2
    wear = np.where(known, norms.wear_shown(fleet.readings, fleet.actions), np.nan)
    ranks = _ranks_at_ends(fleet, np.column_stack([wear, values]), np.flatnonzero(cut_short)) - 0.5
    mean = ranks.mean().fillna(0.0).to_numpy()
    count = ranks.count().to_numpy()
    # A sensor stands out in the direction of wear or, where none is known, in either. There are many to try.
    mean = np.where(signs := np.append(1.0, norms.wear), signs * mean, np.abs(mean))
    needed = np.append(_CLEAR_Z, np.full(len(norms.wear), _CLEAR_Z + 0.5))
    # Under random censoring a rank is uniform, with a variance of 1/12.
    significant = (mean > _HIGH_RANK) & (mean * np.sqrt(12 * count) > needed)
    if not significant.any():
        return fleet, None

    names = [fleet.schema.sensors[sensor] for sensor in np.argsort(-mean[1:]) if significant[1 + sensor]]
    what = (
        f"the {cut_short.sum():,} lives that were replaced or cut short looked more worn than others of "
        f"their age{f', by {listed(names, 3)}' if names else ''}, so lives would seem too long"
    )
    left = _steps_left(fleet, wear)
    ending = fleet.replaced & ~np.isnan(left) & significant[0]
    if not ending.any():
        remedy = (
            "cut short at random. Expect shorter lives. Flag those that were replaced or, with no failures, "
            "give the alarm level with --fails-at"
        )
        return fleet, Finding(finding=what, treated_as=remedy)
    failures = counted(int(fleet.failed.sum()), "real failure")
    treatment = (
        f"failing when their wear would have reached that of the {failures}. "
        f"Those {ending.sum():,} failures are estimates, and the verdict and the replay count them too"
    )
    longer, since = pad_lives(fleet, 0, np.where(ending, left, 0).astype(np.int64))
    longer.recorded[since > 0] = False
    longer = replace(longer, failed=fleet.failed | ending, replaced=fleet.replaced & ~ending)
    return longer, Finding(finding=what, treated_as=treatment)


def _ranks_at_ends(fleet: Fleet, values: np.ndarray, lives: np.ndarray) -> pd.DataFrame:
    """Rank each of these lives' last values, from 0 to 1, among the lives that went on from that age."""
    peers = evenly_spaced(len(fleet), _COMPARED)
    ranks = []
    for life in lives[evenly_spaced(len(lives), _COMPARED)]:
        places = fleet.entry[life] + fleet.lengths[life] - 1 - fleet.entry
        going_on = peers[(places[peers] >= 0) & (places[peers] < fleet.lengths[peers] - 1)]
        compared = np.append(life, going_on)
        rows = fleet.offsets[compared, None] + np.maximum(places[compared, None] - np.arange(_LAST_ROWS), 0)
        means = pd.DataFrame(np.ma.masked_invalid(values[rows]).mean(axis=1).filled(np.nan))
        ranks.append(((means.rank().iloc[0] - 0.5) / means.count()).where(means.count() > 2))
    return pd.DataFrame(ranks)


def _steps_left(fleet: Fleet, wear: np.ndarray) -> np.ndarray:
    """Carry each life's recent pace on to the wear at which lives fail. It is NaN if that is too far off."""
    ends, paces = np.full((2, len(fleet)), np.nan)
    for life, shares in enumerate(np.split(wear, fleet.offsets[1:-1])):
        recent = shares[-max(len(shares) // 4, 2 * _LAST_ROWS) :]
        if len(rows := np.flatnonzero(~np.isnan(recent))) >= _LAST_ROWS:
            paces[life], ends[life] = np.polyfit(rows - len(recent) + 1, recent[rows], 1)
            # Wear seldom slows down, and the whole life's pace is the better known.
            paces[life] = max(paces[life], ends[life] / (len(shares) + fleet.entry[life]))
    if np.isnan(ends[fleet.failed]).all():
        return np.full(len(fleet), np.nan)
    failing = np.nanmedian(ends[fleet.failed])
    if not failing > _WORN * np.nanmedian(ends):  # the failures came unannounced, and say nothing of wear
        return np.full(len(fleet), np.nan)
    near = (ends > _WORN * failing) & (paces > 0)
    return np.where(near, np.maximum(np.rint((failing - ends) / np.where(near, paces, 1)), 1), np.nan)


def _correct_truncation(fleet: Fleet) -> tuple[Fleet, Finding | None]:
    """Find the lives whose rows were chosen by their end, and not by chance as in others seen part-way.

    With their ages, such lives count from new, with no readings until their first row.
    """
    lengths, entry = fleet.lengths[fleet.failed], fleet.entry[fleet.failed]
    if len(lengths) < _FEWEST_LIVES:
        return fleet, None
    usual = np.median(lengths)
    if np.median(entry) > 0:
        # Had chance chosen the first rows, some lives would have failed soon after them.
        chosen = np.quantile(lengths, 0.1) > usual / 2 and entry.std() > 2 * lengths.std()
    else:
        chosen = np.mean(np.abs(lengths - usual) <= usual // 50) >= 0.8 and len(lengths) >= 2 * _FEWEST_LIVES
    if not chosen:
        return fleet, None
    what = (
        "each life has only one row, as in a table of lifetimes, so nothing shows how wear goes on"
        if usual == 1
        else f"the lives that failed have only their last {usual:,.0f} rows or so, chosen by how they "
        "ended, so nothing shows how a healthy unit reads"
    )
    if not entry.any():
        time = quoted(fleet.schema.time)
        remedy = (
            "whole lives, which makes every forecast far too short. Export each life from its start, or give "
            f"ages with --age, which may name {time}"
        )
        return fleet, Finding(finding=what, treated_as=remedy)
    treatment = (
        "known from new, with no readings before their first row. Forecasts for young units rest on age, so "
        "export each life from its start if you can"
    )
    whole, since = pad_lives(fleet, fleet.entry, 0)
    # The weights of a stack must see the young rows too, or they would favour whatever foretells failure.
    whole.recorded[since < 0] = True
    return replace(whole, unseen=None), Finding(finding=what, treated_as=treatment)
