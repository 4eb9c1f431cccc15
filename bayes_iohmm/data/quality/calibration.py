"""Learning the norms from histories that may themselves be dirty.

A limit lies well above what the typical life reaches. Whatever passes it for long is taken for a fault. What
passes it briefly is how these machines behave, so the limit is then raised to cover that too.
"""

from dataclasses import replace

import numpy as np
import pandas as pd
from scipy.special import stdtrit

from bayes_iohmm.data.columns.events import same_job
from bayes_iohmm.data.columns.standstill import learn_levels
from bayes_iohmm.data.doubts import Doubt, no_doubts
from bayes_iohmm.data.fleet import Fleet
from bayes_iohmm.data.norms import DRIFT, JUMP, MEAN, START, VALUE, WORN_START, Norms
from bayes_iohmm.data.quality.believing import apply_norms
from bayes_iohmm.data.quality.watch import FIRST_ROWS, judge_lives, no_peaks
from bayes_iohmm.data.sampling import Sample
from bayes_iohmm.data.shifts import ActionShifts

_LEARNING_ROWS = 200_000  # more would not change what is learned
_FEWEST_LIVES = 3  # with fewer, nothing shows how lives differ
_FALSE_ALARMS = 1e-3  # the chance that one test doubts a sound life, in any of its sensors
_MAD = 1.4826  # a normal's standard deviation over its median absolute deviation
_COUNTER_REPEATS = 0.8  # the share of its readings that a counter repeats
_JITTER = 0.05  # of a small change from row to row: less than this is no change
_LEAST_LIMITS = {JUMP: 9.0, DRIFT: 6.0}  # limits in noise deviations, which normal noise hardly ever passes
_SPIKY = 2.0  # times those: a sensor with higher limits spikes by its nature
_MAX_SPIKINESS = 4.0  # times that
_HARMLESS_JUMP = 0.3  # of a typical life's range: a smaller jump cannot mislead much
_MANY_LIVES = 1000  # a limit allows for so many lives
_TAIL = 1.3  # and for a tail at least so much longer than was seen
_START_MARGIN = 0.08  # of a typical life's range: how far outside it a life may begin
_MARGIN = 0.75  # and how far it may go
_ABSURD = 20.0  # times the width between the limits: no real reading goes so far, however briefly
_COUNTER_REACH = 10.0  # times a counter's range, since it may run away
_FAULT_SHARE = 0.15  # of its life: a fault lasts at least this long


def audited(fleet: Fleet) -> Fleet:
    """The histories with norms learned from themselves, and without the readings that those reject."""
    schema = replace(fleet.schema, norms=None)
    if not schema.levels and not schema.running:  # the reader has learned them, unless the fleet was made
        columns = dict(zip(schema.sensors, fleet.readings.T, strict=True))
        schema = replace(schema, levels=learn_levels(columns))
    if not schema.events:
        schema = replace(schema, same_job=same_job(fleet.lengths))
    running = apply_norms(replace(fleet, schema=schema))
    schema = replace(schema, norms=learn_norms(running))
    return _blank_frozen_runs(apply_norms(replace(running, schema=schema)))


def _blank_frozen_runs(fleet: Fleet) -> Fleet:
    """Blank a frozen sensor from where it stuck. Judged from past rows alone, its first repeats pass."""
    records = fleet.as_recorded
    if records.doubts is None:
        return fleet
    stuck = records.doubts[:, :-1] == Doubt.FROZEN
    for sensor in np.flatnonzero(stuck.any(axis=0)):
        values = records.readings[:, sensor]
        read = ~np.isnan(values)
        runs = np.cumsum(_changes(values, records.life_of_row) > 0)
        stuck[read, sensor] = np.isin(runs, runs[stuck[read, sensor]])
    return _blanked(fleet, stuck[records.counted]) if stuck.any() else fleet


def learn_norms(fleet: Fleet) -> Norms:
    """Learn from the rows in which the machines ran."""
    fleet = Sample.of(fleet, _LEARNING_ROWS).taken_from(fleet)
    norms = _repeat_norms(fleet)
    fleet = _blanked(fleet, _doubts_and_peaks(norms, fleet)[0] == Doubt.FROZEN)
    norms = _with_scales(norms, fleet)
    if len(fleet) < _FEWEST_LIVES:
        return norms.as_tuples()
    peaks = _doubts_and_peaks(norms, fleet)[1]
    trial = norms._replace(limits=_limits(norms, peaks, robust=True))
    if (faulty := _faulty(trial, fleet, peaks)).any():
        fleet = _blanked(fleet, faulty[fleet.life_of_row])
        norms = _with_scales(norms, fleet)
        peaks = _doubts_and_peaks(norms, fleet)[1]
    limits = _limits(norms, peaks, robust=False)
    return norms._replace(limits=limits, plateaus=_with_saturation(norms, fleet)).as_tuples()


def _with_saturation(norms: Norms, fleet: Fleet) -> np.ndarray:
    """Widen the plateaus: a sensor that sticks beyond where most lives end has reached its full scale."""
    plateaus = norms.plateaus.copy()
    ended = fleet.failed | ~fleet.failed.any()
    for side, (sign, worst) in enumerate([(-1, np.fmin), (1, np.fmax)]):
        ends = pd.DataFrame(worst.reduceat(fleet.readings, fleet.offsets[:-1])[ended])
        nearer = sign * np.fmin(sign * plateaus[:, side], sign * ends.quantile(0.5 + sign / 4).to_numpy())
        plateaus[:, side] = np.where(sign * norms.wear >= 0, nearer, plateaus[:, side])
    return plateaus


def _doubts_and_peaks(norms: Norms, fleet: Fleet) -> tuple[np.ndarray, np.ndarray]:
    """The doubts about each reading, and each life's peaks."""
    rows, sensors = fleet.readings.shape
    doubts = no_doubts(rows, sensors)
    peaks = no_peaks(len(fleet), sensors)
    judge_lives(norms.as_arrays(), fleet, doubts, peaks)
    return doubts[:, :-1], peaks


def _blanked(fleet: Fleet, cells: np.ndarray) -> Fleet:
    return replace(fleet, readings=np.where(cells, np.nan, fleet.readings))


def _changes(values: np.ndarray, lives: np.ndarray) -> np.ndarray:
    """Each reading's change from the one before. It is infinite at the first of a life."""
    read = ~np.isnan(values)
    changes = np.abs(np.diff(values[read], prepend=0.0))
    return np.where(np.diff(lives[read], prepend=-1) == 0, changes, np.inf)


def _repeat_norms(fleet: Fleet) -> Norms:
    """Norms that know only how long readings repeat, and how long gaps last."""
    rows, sensors = fleet.readings.shape
    lives = fleet.life_of_row
    tolerance = np.zeros(sensors)
    plateaus = np.full((sensors, 2), [-np.inf, np.inf])
    longest = np.empty(sensors + 1)
    moved = np.zeros(rows, dtype=bool)
    chance = _FALSE_ALARMS * len(fleet) / (rows * sensors)
    for sensor, values in enumerate(fleet.readings.T):
        changes = _changes(values, lives)
        read = ~np.isnan(values)
        if len(real := changes[(changes > 0) & (changes < np.inf)]):
            tolerance[sensor] = _JITTER * np.quantile(real, 0.25)
        begins = changes > tolerance[sensor]
        moved[read] |= begins
        longest[sensor] = _longest_repeat(begins, chance)
        # A sensor may rest on its floor or its ceiling, if it did in several lives.
        for side, end in enumerate((np.fmin.reduce(values), np.fmax.reduce(values))):
            if len(set(lives[read][~begins & (values[read] == end)])) >= min(_FEWEST_LIVES, len(fleet)):
                plateaus[sensor, side] = end
    longest[-1] = _longest_repeat(moved[~np.isnan(fleet.readings).all(axis=1)], chance * sensors)
    if np.isfinite(plateaus).any(axis=1).all():
        longest[-1] = np.inf
    zeros = np.zeros(sensors)
    life_steps = np.quantile(np.bincount(lives, fleet.recorded), 0.75) * rows / fleet.recorded.sum()
    return Norms(
        logged=zeros,
        shifts=np.zeros((len(fleet.schema.actions), sensors)),
        noise=zeros,
        wear=zeros,
        limits=np.full(no_peaks(1, sensors).shape[1:], np.inf),
        extremes=np.zeros((sensors, 2)),
        tolerance=tolerance,
        plateaus=plateaus,
        longest_repeat=longest,
        longest_gap=np.inf if fleet.schema.on_change else max(life_steps, 100),
        new=zeros,
        weights=zeros,
        worn_start=np.inf,
    )


def _longest_repeat(begins: np.ndarray, chance: float) -> float:
    """The longest run of equal readings to believe, from a mark on the first reading of each run.

    Runs are counted, and not rows, so that a sensor that froze for long counts only once.
    """
    runs = np.diff(np.flatnonzero(begins), append=len(begins))
    if len(runs) < 20:
        return np.inf
    # A run's length is geometric, and this is the chance that it goes on.
    goes_on = (np.count_nonzero(runs > 1) + 1) / (len(runs) + 2)
    repeats = runs[(runs > 1) & (runs < 2 * np.log(chance) / np.log(goes_on))]
    if len(repeats) >= 20:
        goes_on = max(goes_on, 1 - 1 / np.mean(repeats - 1))
    # Coarse readings repeat most where they change least, so their runs can far exceed what chance gives.
    return max(np.ceil(np.log(chance) / np.log(goes_on)), 5 * (np.quantile(runs, 0.95, method="lower") - 1))


def _with_scales(norms: Norms, fleet: Fleet) -> Norms:
    """Add each sensor's scale, noise and range, and the way that wear moves it."""
    lives = fleet.life_of_row
    logged = np.array([_is_noisier_when_larger(values, lives) for values in fleet.readings.T])
    norms = norms._replace(logged=logged, shifts=0 * norms.shifts)
    if len(fleet.schema.actions) > 1:
        shifts = ActionShifts(fleet)
        unshifted = norms.values(fleet.readings, fleet.actions)
        by_action = np.column_stack([shifts.of(values, np.median) for values in unshifted.T])
        norms = norms._replace(shifts=by_action - by_action.mean(axis=0))
    values = norms.values(fleet.readings, fleet.actions)
    sensors = zip(fleet.readings.T, values.T, logged, norms.tolerance, strict=True)
    noise = np.array([_noise(*sensor, lives) for sensor in sensors])
    extremes = np.column_stack([np.fmin.reduce(values), np.fmax.reduce(values)])
    return _with_wear(norms._replace(noise=noise, extremes=np.nan_to_num(extremes)), fleet, values)


def _noise(
    readings: np.ndarray, values: np.ndarray, logged: bool, tolerance: float, lives: np.ndarray
) -> float:
    """The noise of a sensor's values, or 0 for a counter, which seldom changes or only counts up."""
    changes = _changes(values, lives)
    readings = readings[~np.isnan(values)]
    within = changes[1:] < np.inf
    changes = changes[1:][within]
    moves = np.diff(readings)[within]
    repeats = np.mean(np.abs(moves) <= tolerance) if changes.any() else 1.0
    if repeats >= _COUNTER_REPEATS:
        return 0.0
    if repeats > 0.1 and np.mean(moves < 0) < 0.01 and not (readings % 1).any():
        return 0.0
    # Where most readings repeat, the noise is the rounding.
    rounding = np.diff(np.unique(readings)).min() / (np.median(readings) if logged else 1)
    return max(_MAD * np.median(changes), np.quantile(changes[changes > 0], 0.1), rounding) / 2**0.5


def _is_noisier_when_larger(values: np.ndarray, lives: np.ndarray) -> bool:
    """Whether a sensor's changes from row to row are clearly more even as ratios."""
    if not np.fmin.reduce(values) > 0:
        return False
    unevenness = []
    for changes in (_changes(values, lives), _changes(np.log(values), lives)):
        if len(changes := changes[(changes > 0) & (changes < np.inf)]) < 10:
            return False
        unevenness.append(np.divide(*np.quantile(changes, [0.98, 0.5])))
    return unevenness[1] < 0.9 * unevenness[0]


def _with_wear(norms: Norms, fleet: Fleet, values: np.ndarray) -> Norms:
    """Compare the two ends of the lives that failed or, if those are too few, of all."""
    left = np.repeat(fleet.lengths, fleet.lengths) - 1 - fleet.ages
    rows = np.minimum(FIRST_ROWS, np.repeat((fleet.lengths + 1) // 2, fleet.lengths))
    first, last = (
        pd.DataFrame(values[near < rows]).groupby(fleet.life_of_row[near < rows]).median().to_numpy()
        for near in (fleet.ages, left)
    )
    compared = fleet.failed if fleet.failed.sum() >= _FEWEST_LIVES else np.ones(len(fleet), dtype=bool)
    of_failures, of_all = _sign_test((last - first)[compared]), _sign_test(last - first)
    norms = norms._replace(wear=np.where(of_failures, of_failures, of_all))

    # A life that follows a failure surely began new. One that follows a planned replacement may not have.
    begins_new = (fleet.entry == 0) & ~np.append(False, fleet.replaced[:-1] & ~fleet.latest[:-1])
    used = (norms.wear != 0) & (norms.noise > 0)
    if begins_new.sum() < _FEWEST_LIVES or not used.any():
        return norms
    starts = pd.DataFrame(first[begins_new])
    new = starts.median().fillna(0.0).to_numpy()
    variances = (_MAD * (starts - new).abs().median().to_numpy()) ** 2 + norms.noise**2 / FIRST_ROWS
    # Fisher's discriminant between new and worn, with a diagonal covariance.
    change = pd.DataFrame(last[compared] - new).median().to_numpy()
    weights = np.nan_to_num(np.divide(change, variances, out=np.zeros(len(new)), where=used))
    if (separation := weights @ np.nan_to_num(change)) < 3**2:  # noise would hide a worn start
        return norms
    shares = np.nan_to_num(first[begins_new] - new) @ weights / separation
    bound = np.median(shares) - stdtrit(len(shares) - 1, _FALSE_ALARMS) / separation**0.5
    return norms._replace(new=new, weights=weights / separation, worn_start=max(bound, WORN_START))


def _sign_test(changes: np.ndarray) -> np.ndarray:
    """The sign of each column, or 0 unless three lives in four agree on it, and not by chance."""
    rises, falls = np.sum(changes > 0, axis=0), np.sum(changes < 0, axis=0)
    clear = np.abs(rises - falls) >= np.maximum((rises + falls) / 2, 2 * np.sqrt(rises + falls))
    return np.sign(rises - falls) * clear


def _prediction_bound(peaks: np.ndarray, chance: float, *, robust: bool) -> float:
    """The upper prediction bound, by Student's t, that a further life's peak passes with this chance.

    The `robust` bound is one that a minority of faulty lives cannot move. The other covers all these lives.
    """
    if len(peaks := peaks[np.isfinite(peaks)]) < _FEWEST_LIVES:
        return np.inf
    middle = np.median(peaks)
    normal = -_MAD * np.median(np.abs(peaks - middle)) * stdtrit(len(peaks) - 1, chance)
    # A long tail that has gone so far in these lives goes further with the log of their number.
    tail = (peaks.max() - middle) * max(np.log(_MANY_LIVES) / np.log(len(peaks)), _TAIL)
    return middle + (normal if robust else max(normal, tail))


def _limits(norms: Norms, peaks: np.ndarray, *, robust: bool) -> np.ndarray:
    """The limits that follow from each life's peaks. See `_prediction_bound` for `robust`."""
    peaks = np.where(np.isfinite(peaks), peaks, np.nan)
    chance = _FALSE_ALARMS / peaks.shape[1]
    for measure, least in _LEAST_LIMITS.items():  # in logs, where all that noise can give counts the same
        peaks[:, :, measure] = np.log(np.maximum(peaks[:, :, measure], least / 2))
    bounds = np.apply_along_axis(_prediction_bound, 0, peaks, chance, robust=robust)
    covering = np.apply_along_axis(_prediction_bound, 0, peaks, chance, robust=False)
    middles = np.apply_along_axis(_prediction_bound, 0, peaks, 0.5, robust=True)
    limits = np.full(bounds.shape, np.inf)
    gauges = np.flatnonzero(norms.noise)
    for sensor, (noise, wear) in enumerate(zip(norms.noise, norms.wear, strict=True)):
        if not noise:
            low, high = norms.extremes[sensor]
            reach = _COUNTER_REACH * max(high - low, 1.0)
            limits[sensor, VALUE] = reach - low, high + reach
            continue
        for measure, least in _LEAST_LIMITS.items():
            # Where several other sensors leap by their nature, this one may too.
            others = np.sort(covering[gauges[gauges != sensor], measure].max(axis=1))
            shared = others[int(0.75 * (len(others) - 1))] if len(others) > 1 else 0.0
            logs = np.maximum(bounds[sensor, measure], shared if shared > np.log(_SPIKY * least) else 0.0)
            limits[sensor, measure] = np.maximum(np.exp(np.minimum(logs, 700)), least)
        span = middles[sensor, VALUE].sum()  # of a typical life
        # The further a sensor leaps by its nature, the further it may go.
        spikiness = np.clip(limits[sensor, JUMP].min() / (_SPIKY * _LEAST_LIMITS[JUMP]), 1, _MAX_SPIKINESS)
        limits[sensor, [VALUE, MEAN]] = bounds[sensor, [VALUE, MEAN]] + span * _MARGIN * spikiness
        if spikiness == _MAX_SPIKINESS and not wear:  # one reading of it says nothing, however far it goes
            limits[sensor, [VALUE, JUMP]] = np.inf
        limits[sensor, JUMP] = np.maximum(limits[sensor, JUMP], _HARMLESS_JUMP * span / noise)
        # Wear may go further than ever before. But no unit begins beyond it, or far healthier than a new one.
        worst = bounds[sensor, MEAN] if robust else np.fmax.reduce(peaks[:, sensor, VALUE])
        worst = np.where([wear <= 0, wear >= 0], worst, -np.inf)
        limits[sensor, START] = np.fmax(bounds[sensor, START], worst) + _START_MARGIN * span
    return limits


def _faulty(trial: Norms, fleet: Fleet, peaks: np.ndarray) -> np.ndarray:
    """Whether each life and sensor passes the typical life's limits as a fault does.

    That is suddenly and for long, or absurdly far. Real readings may creep past them either way.
    """
    doubts = _doubts_and_peaks(trial._replace(wear=0 * trial.wear), fleet)[0]
    crept = np.add.reduceat(doubts == Doubt.BEYOND, fleet.offsets[:-1], dtype=np.int64)
    doubted = np.add.reduceat(doubts > 0, fleet.offsets[:-1], dtype=np.int64)
    lengths = fleet.lengths[:, None]
    to_the_end = doubts[fleet.offsets[1:] - 1] > 0
    lasting = doubted - crept >= np.maximum(_FAULT_SHARE * lengths, np.where(to_the_end, 4, 15))
    lasting |= (crept >= np.maximum(2 * _FAULT_SHARE * lengths, 4)) & (trial.noise > 0)
    # A sensor that has failed in several lives may have done so just before the end of others.
    lasting |= to_the_end & (lasting.sum(axis=0) >= _FEWEST_LIVES)
    limits = trial.limits[:, VALUE]
    absurd = peaks[:, :, VALUE] > limits + _ABSURD * limits.sum(axis=1, keepdims=True)
    return lasting | absurd.any(axis=2)
