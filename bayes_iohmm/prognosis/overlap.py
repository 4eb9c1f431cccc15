"""Which lives of one fleet are also in another, whole or in part.

Only the readings can tell. An export may rename a unit, and a benchmark may give other units the same names.
"""

import math

import numpy as np
import pandas as pd
from numpy.lib.stride_tricks import sliding_window_view
from scipy.spatial import KDTree

from bayes_iohmm.data.fleet import Fleet
from bayes_iohmm.prognosis.answers import places

_TELLING = 12  # digits in the readings' changes that must agree to identify a life without its name
_AGREEING = 2 / 3  # of the readings that two copies have: the others may have been corrected
_ROUNDING = 0.501  # in units of the last digit


def shared_lives(fleet: Fleet, other: Fleet) -> np.ndarray:
    """Whether each life of `fleet` has rows of a life of `other`, which has the same sensors."""
    fleet, other = fleet.as_recorded, other.as_recorded
    digit = np.maximum(_last_digit(fleet.readings), _last_digit(other.readings))
    ours, theirs = fleet.readings / digit, other.readings / digit
    our_lives, their_lives = fleet.life_of_row, other.life_of_row
    changes = np.abs(np.diff(theirs, axis=0))
    digits = np.log10(np.median(changes[changes > 0])) if (changes > 0).any() else 0.0
    telling = math.ceil(_TELLING / max(digits, 1.0))
    candidates = (_same_places(fleet, other), 0), (_same_runs(ours, theirs, telling), telling)
    shared = np.zeros(len(fleet), dtype=bool)
    for (rows, twins), least in candidates:
        pairs = pd.DataFrame({"life": our_lives[rows], "twin": their_lives[twins], "shift": twins - rows})
        for life, twin, shift in pairs.drop_duplicates().to_numpy():
            start = max(fleet.offsets[life], other.offsets[twin] - shift)
            end = min(fleet.offsets[life + 1], other.offsets[twin + 1] - shift)
            shared[life] = shared[life] or _agree(ours[start:end], theirs[start + shift : end + shift], least)
    return shared


def _last_digit(readings: np.ndarray) -> np.ndarray:
    """How finely each sensor is written, down to single precision."""
    digits = []
    for column in readings.T:
        values = np.unique(column[np.isfinite(column)])
        finest = np.diff(values).min() if len(values) > 1 else 0.0
        digits.append(
            max(10 ** np.floor(np.log10(finest + 1e-300) + 1e-3), 1e-6 * abs(values).max(initial=1e-30))
        )
    return np.array(digits)


def _same_places(fleet: Fleet, other: Fleet) -> tuple[np.ndarray, np.ndarray]:
    """The pairs of rows with the same unit and time."""
    ours, theirs = (places(lives, np.arange(len(lives.times))).reset_index() for lives in (fleet, other))
    if ours["time"].dtype.kind == "M" or theirs["time"].dtype.kind == "M":
        ours, theirs = (table.astype({"time": object}) for table in (ours, theirs))
    pairs = ours.merge(theirs, on=["unit", "time"])
    return pairs["index_x"].to_numpy(), pairs["index_y"].to_numpy()


def _same_runs(ours: np.ndarray, theirs: np.ndarray, readings: int) -> tuple[np.ndarray, np.ndarray]:
    """The pairs of rows at which so many equal readings begin."""
    rows = min(math.ceil(readings / ours.shape[1]), len(ours), len(theirs))
    our_runs, their_runs = (
        sliding_window_view(np.nan_to_num(values), rows, axis=0).reshape(len(values) - rows + 1, -1)
        for values in (ours, theirs)
    )
    distinct, firsts = np.unique(their_runs, axis=0, return_index=True)
    distances, nearest = KDTree(distinct).query(our_runs, p=np.inf, distance_upper_bound=_ROUNDING)
    found = np.flatnonzero(np.isfinite(distances))
    return found, firsts[nearest[found]]


def _agree(ours: np.ndarray, theirs: np.ndarray, least: int) -> bool:
    """Compare the readings that changed, since any two counters agree for as long as they rest at 0."""
    changed = (np.diff(ours, axis=0, prepend=0) != 0) | (np.diff(theirs, axis=0, prepend=0) != 0)
    differences = np.abs(ours - theirs)[changed & ~np.isnan(ours + theirs)]
    return bool((differences <= _ROUNDING).sum() >= max(least, _AGREEING * len(differences)))
