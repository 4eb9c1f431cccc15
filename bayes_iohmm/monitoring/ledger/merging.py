"""Where an export's rows of one unit belong among those that came before."""

from collections import Counter

import numpy as np

from bayes_iohmm.common.errors import InputError
from bayes_iohmm.data.columns.long_form import SCAN
from bayes_iohmm.data.columns.strays import LEAP
from bayes_iohmm.data.formats.cells import quoted
from bayes_iohmm.data.present import is_by_age
from bayes_iohmm.data.schema import Schema
from bayes_iohmm.data.time.step_size import step_in_ticks
from bayes_iohmm.monitoring.ledger.coding import EMPTY, RUN, TIME, Coding
from bayes_iohmm.monitoring.ledger.tables import Export

_CORRECTED = 0.1  # the chance that a reading differs when its row is sent again
_CLEAR = 9.0  # the log odds needed to take a unit's next row for a row of an earlier life
_RECENT = 5  # steps within which one other row at a life's first time is a correction, and no new life


class Merger:
    """Places and merges coded rows. Stored rows are always in order of run and time."""

    def __init__(self, schema: Schema, coding: Coding) -> None:
        self.step = step_in_ticks(schema)
        self.sensors = coding.find_all(schema.sensors)
        self.flags = coding.find_all(schema.flag_columns)
        self.reach = 0.0 if schema.resampled else SCAN * self.step
        self._may_restart = coding.kind != "timestamps" and not schema.events
        self._is_age = is_by_age(schema)

    def ends(self, rows: np.ndarray) -> np.ndarray:
        return (rows[..., self.flags] == 1).any(axis=-1)

    def stretches(self, rows: np.ndarray) -> list[np.ndarray]:
        """Split an export's rows where the time starts again. The places in each come in order of time."""
        times = rows[:, TIME]
        falls = np.flatnonzero(np.diff(times) < 0)
        if len(falls) and self._may_restart:
            repeats = len(np.unique(times)) < len(times)
            if self.ends(rows[falls]).all() and (repeats or self._is_age):
                return np.split(np.arange(len(rows)), falls + 1)
        return [np.argsort(times, kind="stable")]

    def first_run(self, old: np.ndarray, stretches: list[np.ndarray]) -> float:
        """The run of the first of these stretches of rows, which follow one another."""
        if not len(old):
            return 0.0
        first = stretches[0]
        start = first[0, TIME]
        run, end = old[-1, [RUN, TIME]]
        runs_on = start > end
        if not self._may_restart or (runs_on and len(stretches) == 1 and old[0, RUN] == run):
            return run
        began = old[old[:, RUN] == run][0, TIME]
        has_ended = self.ends(old[-1])
        odds: Counter[float] = Counter()
        for number, rows in enumerate(stretches):
            odds.update({found - number: value for found, value in self._log_odds(old, rows).items()})
        is_next = runs_on or (has_ended and start <= began and len(first) == 1 and start < end)
        best = max(odds, key=lambda found: (odds[found], found), default=run)
        if odds[best] > _CLEAR * is_next:
            return best
        before = old[0, TIME] - stretches[-1][-1, TIME]
        if 0 < before < 1.5 * self.step and not (runs_on and len(first) == 1):  # an older export
            return old[0, RUN] - len(stretches) + 1
        if runs_on:
            return run
        # These are rows of the latest life, unless they begin as a life does, and are not its rows.
        is_other = run in odds or (self._is_age and start < began)
        if has_ended:
            return run + (is_other and start <= (began + self._is_age * (end - began) / 2))
        is_short = len(stretches) == 1 and first[-1, TIME] < end - _RECENT * self.step * (len(first) == 1)
        return run + (is_other and self._is_age and run in odds and start <= began and is_short)

    def find(self, old: np.ndarray, new: np.ndarray) -> np.ndarray:
        """The place of each of one run's rows among the old ones, or -1. A logger's jitter is forgiven."""
        low, high = np.searchsorted(old[:, RUN], [new[0, RUN], new[0, RUN] + 1])
        times = old[low:high, TIME]
        if low == high or new[0, TIME] - times[-1] > self.reach:
            return np.full(len(new), -1)
        nearest = np.searchsorted((times[1:] + times[:-1]) / 2, new[:, TIME])
        return np.where(np.abs(times[nearest] - new[:, TIME]) <= self.reach, low + nearest, -1)

    def corrected(self, was: np.ndarray, now: np.ndarray, stopped: np.ndarray, is_long: bool) -> np.ndarray:
        """Rows with the cells that were sent again. A scan of tags has the time of its first."""
        rows = np.where(np.isnan(now), was, now)
        rows[:, TIME] = np.minimum(was, now)[:, TIME] if is_long else was[:, TIME]
        if stopped.any():  # running hours stand still with the machine, whose other readings correct nothing
            stood = stopped & (2 * (was == now)[:, self.sensors].sum(axis=1) < len(self.sensors))
            rows[stood] = was[stood]
            rows[np.ix_(stood, self.flags)] = np.fmax(was, now)[np.ix_(stood, self.flags)]
        return rows

    def merged(
        self, old: np.ndarray, new: np.ndarray, found: np.ndarray, stopped: np.ndarray, is_long: bool
    ) -> np.ndarray:
        """Add one run's rows, or let them correct those that were `found`."""
        again = found >= 0
        rows = np.concatenate([old, new[~again]])
        rows[found[again]] = self.corrected(old[found[again]], new[again], stopped[again], is_long)
        return rows[np.lexsort((rows[:, TIME], rows[:, RUN]))]

    def is_alone(self, old: np.ndarray, end: int) -> bool:
        """Whether the first row (0) or the last (-1) lies far from the next of its run."""
        gaps = np.diff(old[-2:] if end else old[:2], axis=0)
        return bool(((gaps[:, TIME] >= LEAP * self.step) & (gaps[:, RUN] == 0)).any())

    def without_misdated(self, old: np.ndarray, new: np.ndarray) -> np.ndarray:
        """Drop a lone first or last row whose readings come again at another time, which corrects its own."""
        for end in (0, -1):
            if self.is_alone(old, end) and (old[end, self.sensors] % 1 > 0).sum() > 1:
                is_same = (new[:, self.sensors] == old[end, self.sensors]).all(axis=1)
                if is_same.sum() == 1 and old[end, TIME] not in new[:, TIME]:
                    old = np.delete(old, end, axis=0)
        return old

    def _log_odds(self, old: np.ndarray, new: np.ndarray) -> dict[float, float]:
        """For each run with rows at these times, how strongly the readings say that they are the same."""
        places = np.searchsorted(new[:, TIME], old[:, TIME]).clip(max=len(new) - 1)
        shared = np.flatnonzero(new[places, TIME] == old[:, TIME])
        was = old[shared][:, self.sensors]
        now = new[places[shared]][:, self.sensors]
        odds = np.where((was < EMPTY) & (now < EMPTY), np.log(_CORRECTED), 0.0)
        if (equal := (was == now) & (was < EMPTY)).any():
            # Two lives may well share a count, and hardly a reading of many digits.
            readings = np.ma.masked_where(~(old[:, self.sensors] < EMPTY), old[:, self.sensors])
            spread = np.broadcast_to(readings.std(axis=0).filled(0), was.shape)[equal]
            digits = sum(was[equal].round(count) != was[equal] for count in range(8))
            odds[equal] = np.log(np.maximum(spread * 10.0**digits, 1 / (1 - _CORRECTED)))
        runs, owners = np.unique(old[shared, RUN], return_inverse=True)
        return dict(zip(runs.tolist(), np.bincount(owners, odds.sum(axis=1)).tolist(), strict=True))


def add_export(old: np.ndarray, export: Export, unit: str, merger: Merger) -> np.ndarray:
    """A unit's rows with those of an export, which may be older, newer, or the same again."""
    own = export.units[unit]
    stretches = [own[places] for places in merger.stretches(export.rows[own])]
    run = merger.first_run(old, [export.rows[places] for places in stretches])
    if len(old) and run > old[-1, RUN] and not merger.ends(old[-1]):
        export.table.notes.append(
            f"Warning: the time of unit {quoted(unit)} starts again with other readings, so it counts as "
            "replaced. If it failed, send the last row of its old life again with that flag."
        )
    old = merger.without_misdated(old, export.rows[own])
    for number, places in enumerate(stretches):
        new, stopped = _one_at_each_time(export, places, unit, merger)
        new[:, RUN] = run + number
        old = merger.merged(old, new, merger.find(old, new), stopped, export.is_long)
    return old


def _one_at_each_time(
    export: Export, places: np.ndarray, unit: str, merger: Merger
) -> tuple[np.ndarray, np.ndarray]:
    """Of an export's rows at one time, keep one that ran, or else the first. Two that ran must be equal."""
    rows = export.rows[places]
    stopped = export.stopped[places]
    begins = np.diff(rows[:, TIME], prepend=-np.inf) > 0
    if begins.all():
        return rows, stopped
    group = np.cumsum(begins) - 1
    starts = np.flatnonzero(begins)
    kept = np.lexsort((stopped, group))[starts]
    differs = ~stopped & (np.nan_to_num(rows) != np.nan_to_num(rows[kept][group])).any(axis=1)
    if differs.any():
        row = differs.argmax()
        raise InputError(
            f"{export.table.place(places[kept[group[row]]], places[row])}: unit {quoted(unit)} has one time "
            "twice, with other values. Delete or correct one. If a new life starts, flag the last row of the "
            "old one. If the clocks changed, export the times in UTC or with their zone."
        )
    flags = np.fmax.reduceat(rows[:, merger.flags], starts)
    rows = rows[kept]
    rows[:, merger.flags] = flags
    return rows, stopped[kept]
