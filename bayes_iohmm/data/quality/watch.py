"""The kernel that judges a life's readings against the norms, row by row and from past rows only.

Tables, the monitor and the learning of the norms all run it, so they cannot disagree.
"""

import numba
import numpy as np

from bayes_iohmm.data.doubts import Doubt
from bayes_iohmm.data.fleet import Fleet
from bayes_iohmm.data.norms import DOWN, DRIFT, JUMP, MEAN, MEASURES, START, UP, VALUE, Norms

FIRST_ROWS = 5  # of a life, which show whether it began new
_MEAN_ROWS = 10  # that the running mean spans
_STARTING = 12  # readings that make the start of a life
_SETTLING = 3  # readings that make a level: fewer may be a spike, or noise
# The drift is Page's CUSUM, in standard deviations of the noise.
_CUSUM_SLACK = 1.5  # its reference value, which suits steps of 3 or more
_CUSUM_CLIP = 4.5  # the most that one row can add, so that a spike is no step
_MEAN_ERRORS = 3.0  # standard errors that the running mean is allowed
_ALONE = 0.4  # a sensor moves alone if no other moves by this share as much

_TRACK = np.dtype(
    [
        ("repeated", "f8"),  # the reading that the present run of equal ones began with
        ("repeats", "i8"),  # that run's length
        ("read", "i8"),  # readings so far
        ("seen", "i8"),  # readings in the running mean
        ("missed", "i8"),  # rows since the last reading
        ("value", "f8"),  # NaN if this row has none to judge
        ("last", "f8"),
        ("before_last", "f8"),
        ("level", "f8"),  # the running mean
        ("calm", "f8"),  # the running mean when nothing last drifted
        ("roughness", "f8"),  # the running mean size of a change from row to row
        ("jump", "f8"),
        ("fall", "f8"),  # the lower CUSUM
        ("rise", "f8"),  # and the upper
        ("doubt", "i8"),  # of a step that goes on
        ("offset", "f8"),  # that step's size
        ("lasted", "i8"),  # and its rows
        ("back", "i8"),  # rows running that look as if it were undone
    ]
)

_inlined = numba.njit(inline="always")


def no_peaks(lives: int, sensors: int) -> np.ndarray:
    return np.full((lives, sensors, len(MEASURES), 2), -np.inf)


def judge_lives(norms: Norms, fleet: Fleet, doubts: np.ndarray, peaks: np.ndarray | None = None) -> None:
    """Run `watch` on each of a fleet's lives, from its first row."""
    sensors = fleet.readings.shape[1]
    renewed = np.append(False, ~fleet.latest[:-1])
    # Arrays of another layout, or that cannot be written, would each make numba compile it again.
    parts = fleet.offsets, renewed, fleet.readings, fleet.actions, fleet.recorded, fleet.repaired
    lives = (np.require(part, None, ["C", "W"]) for part in parts)
    peaks = no_peaks(0, sensors) if peaks is None else peaks
    watch(norms, *lives, doubts, np.zeros(sensors, _TRACK), peaks)  # type: ignore[call-arg]


@numba.njit(cache=True, nogil=True, error_model="numpy")
def watch(
    norms: Norms,
    offsets: np.ndarray,
    renewed: np.ndarray,
    readings: np.ndarray,
    actions: np.ndarray,
    recorded: np.ndarray,
    repaired: np.ndarray,
    doubts: np.ndarray,
    tracks: np.ndarray,
    peaks: np.ndarray,
) -> None:
    """Add to `doubts` what cannot be believed in these lives. `tracks` is room for each sensor's state.

    `renewed` marks the lives that were seen to begin with a renewal. Unless `peaks` is empty, it gets the
    highest of each measure in each life.
    """
    sensors = len(tracks)
    for number in range(len(offsets) - 1):
        tracks.view(np.uint8)[:] = 0
        age = gap = repeats = worn = 0  # in rows
        for row in range(offsets[number], offsets[number + 1]):
            for sensor in range(sensors if age and repaired[row - 1] else 0):
                _start_anew(tracks[sensor])
            if doubts[row, sensors] >= Doubt.STANDSTILL.value:
                continue
            if recorded[row] and gap > norms.longest_gap:
                doubts[row, sensors] = Doubt.GAP.value
            gap = 0 if recorded[row] else gap + 1

            read = repeating = 0
            for sensor in range(sensors):
                if not np.isnan(readings[row, sensor]):
                    read += 1
                    repeating += _repeats(tracks[sensor], readings[row, sensor], norms.tolerance[sensor])
            if read:
                repeats = repeats + 1 if repeating == read else 1

            # The two largest jumps and drifts, which tell whether a sensor moves alone.
            jump = next_jump = drift = next_drift = 0.0
            for sensor in range(sensors):
                track = tracks[sensor]
                reading = readings[row, sensor]
                track.value = np.nan
                if np.isnan(reading):
                    track.missed += 1
                elif repeats > norms.longest_repeat[sensors] or (
                    track.repeats > norms.longest_repeat[sensor]
                    and norms.plateaus[sensor, DOWN] < reading < norms.plateaus[sensor, UP]
                ):
                    doubts[row, sensor] = track.doubt or Doubt.FROZEN.value
                    track.missed += 1
                elif norms.logged[sensor] and reading <= 0:
                    doubts[row, sensor] = Doubt.OUTSIDE.value
                    track.missed += 1
                else:
                    value = np.log(reading) if norms.logged[sensor] else reading
                    value -= norms.shifts[actions[row], sensor]
                    _measure(track, value, norms.noise[sensor], norms.wear[sensor])
                    if not track.doubt:
                        size = abs(track.jump)
                        total = max(track.fall, track.rise)
                        jump, next_jump = max(jump, size), max(next_jump, min(jump, size))
                        drift, next_drift = max(drift, total), max(next_drift, min(drift, total))

            wear = 0.0
            for sensor in range(sensors):
                track = tracks[sensor]
                if np.isnan(track.value):
                    continue
                limits = norms.limits[sensor]
                noise = norms.noise[sensor]
                sign = norms.wear[sensor]
                if track.doubt and not _is_undone(track, limits):
                    doubts[row, sensor] = track.doubt
                else:
                    measures = _measures(track, noise, next_jump)
                    drifts_alone = next_drift < _ALONE * max(track.fall, track.rise)
                    doubts[row, sensor] = _judged(track, measures, drifts_alone, limits, noise, sign)
                    if len(peaks):
                        for measure in range(len(measures)):
                            for side in range(2):
                                peak = peaks[number, sensor, measure, side]
                                peaks[number, sensor, measure, side] = max(peak, measures[measure][side])
                _follow(track)
                if age < FIRST_ROWS and not track.doubt:
                    wear += norms.weights[sensor] * (track.value - norms.new[sensor])
            age += 1
            worn += wear > norms.worn_start
            if age == FIRST_ROWS and renewed[number] and worn >= FIRST_ROWS - 1:
                doubts[row, sensors] = Doubt.UNRECOVERED.value


@_inlined
def _repeats(track: np.record, reading: float, tolerance: float) -> bool:
    if track.repeats and abs(reading - track.repeated) <= tolerance:
        track.repeats += 1
    else:
        track.repeated = reading
        track.repeats = 1
    return track.repeats > 1


@_inlined
def _measure(track: np.record, value: float, noise: float, wear: float) -> None:
    """Find how far a new value jumps and drifts, in noise deviations."""
    track.value = value
    missed = track.missed
    track.missed = 0
    track.read += 1
    may_be_wear = wear * (value - track.level) >= 0
    if not track.seen or (missed >= _SETTLING and may_be_wear):  # wear may have gone any distance unseen
        track.last = track.before_last = track.level = track.calm = value
        track.seen = min(track.seen, 1)
        track.fall = track.rise = 0.0
    if noise:
        noise = max(noise, track.roughness / 2)  # a unit may be far rougher than the fleet, or wear fast
        change = (value - track.last) / (1 + missed * may_be_wear)
        track.roughness += (min(abs(change), _CUSUM_CLIP * noise) - track.roughness) / _MEAN_ROWS
        # The return from a spike is no jump.
        track.jump = _median(0.0, change, (value - track.before_last) / (1 + missed * may_be_wear)) / noise
        if track.seen >= _SETTLING:
            drift = (value - track.level) / (noise * np.sqrt(1 + 2 / track.seen))
            drift = min(max(drift, -_CUSUM_CLIP), _CUSUM_CLIP)
            track.fall = max(track.fall - drift - _CUSUM_SLACK, 0.0)
            track.rise = max(track.rise + drift - _CUSUM_SLACK, 0.0)


@_inlined
def _measures(track: np.record, noise: float, next_jump: float) -> tuple[tuple[float, float], ...]:
    """Each measure downwards and upwards. A jump that another sensor shares counts as none."""
    spare = _MEAN_ERRORS * noise / np.sqrt(track.seen) if track.seen >= _SETTLING else np.inf
    jump = track.jump if next_jump < _ALONE * abs(track.jump) else 0.0
    return (
        (-track.value, track.value),
        (-track.level - spare, track.level - spare),
        (-track.level - spare, track.level - spare) if track.read <= _STARTING else (-np.inf, -np.inf),
        (-jump, jump),
        (track.fall, track.rise),
    )


@_inlined
def _judged(
    track: np.record,
    measures: tuple[tuple[float, float], ...],
    drifts_alone: bool,
    limits: np.ndarray,
    noise: float,
    wear: float,
) -> int:
    """The doubt about a sensor that was believed until now, and note a step that begins."""
    for side in range(2):
        sign = 2 * side - 1
        outside = measures[VALUE][side] > limits[VALUE, side] or measures[MEAN][side] > limits[MEAN, side]
        outside |= measures[START][side] > limits[START, side]
        jumped = measures[JUMP][side] > limits[JUMP, side]
        if not (outside or jumped or (drifts_alone and measures[DRIFT][side] > limits[DRIFT, side])):
            continue
        may_be_damage = sign * wear >= 0
        if not noise:
            return Doubt.BEYOND.value if side == UP else Doubt.OUTSIDE.value
        if outside and may_be_damage and not (jumped or track.seen <= _SETTLING):
            return Doubt.BEYOND.value  # it climbed there, or other sensors went with it
        if outside:
            track.doubt = Doubt.FAR_OUTSIDE.value if may_be_damage else Doubt.OUTSIDE.value
        else:
            track.doubt = Doubt.LEAP.value if may_be_damage else Doubt.STEP.value
        sudden = jumped or measures[VALUE][side] > limits[VALUE, side]
        level = track.value if sudden else _median(track.value, track.last, track.before_last)
        usual = min(max(track.calm, -limits[MEAN, DOWN]), limits[MEAN, UP])
        track.offset = sign * max(abs(level - (track.last if jumped else usual)), 2 * _CUSUM_SLACK * noise)
        track.level = track.last = track.before_last = level
        track.seen = track.lasted = 1 if sudden else _SETTLING
        return track.doubt
    return Doubt.NONE.value


@_inlined
def _is_undone(track: np.record, limits: np.ndarray) -> bool:
    """Whether the readings are most of the way back, for a few rows or as long as a step lasted."""
    is_back = (track.level - track.value) / track.offset > 0.6
    is_back &= -limits[VALUE, DOWN] <= track.value <= limits[VALUE, UP]
    track.back = track.back + 1 if is_back else 0
    if track.back < min(track.lasted, _SETTLING):
        track.lasted += not is_back
        return False
    track.level = track.calm = track.last = track.before_last = track.value
    _start_anew(track)
    return True


@_inlined
def _start_anew(track: np.record) -> None:
    track.doubt = track.back = track.seen = 0
    track.jump = track.fall = track.rise = 0.0


@_inlined
def _follow(track: np.record) -> None:
    """Bring the running mean up to date. It takes the median of three readings, so a spike cannot move it."""
    if not track.back:
        track.seen = min(track.seen + 1, _MEAN_ROWS)
        weight = 1.0 if track.seen <= _SETTLING else 1 / track.seen
        weight /= 1 + max(track.fall, track.rise) / _CUSUM_CLIP  # or it would swallow a step unseen
        track.level += weight * (_median(track.value, track.last, track.before_last) - track.level)
        if track.fall == track.rise == 0:
            track.calm = track.level
    track.before_last, track.last = track.last, track.value


@_inlined
def _median(first: float, second: float, third: float) -> float:
    return max(min(first, second), min(max(first, second), third))
