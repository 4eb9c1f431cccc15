"""Every unit's history, thinned and packed for the page's script, which draws one unit at a time."""

from __future__ import annotations

import base64
import math
from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from bayes_iohmm.common.spacing import evenly_spaced
from bayes_iohmm.data.fleet import Fleet
from bayes_iohmm.data.quality.believing import spells
from bayes_iohmm.decision.plan import Plan
from bayes_iohmm.decision.policy.stack_policy import StackPolicy
from bayes_iohmm.prognosis.answers import Moment, ask_at
from bayes_iohmm.prognosis.fitted import Fit
from bayes_iohmm.prognosis.forecast import Forecaster
from bayes_iohmm.report.figures.style import action_colours
from bayes_iohmm.report.formats import moment
from bayes_iohmm.report.outlook import AdvisedForecaster, Outlook

_DRAWS = 8  # one vector of them. A chart's last point is the exact forecast.
_MOST_SENSORS = 23  # with the index, they fill a grid of 24 charts
_MOST_FINDINGS = 12  # of one unit
_DECADES = 5  # of chances below 1, on the chart of risk
_MISSING = 255  # the other bytes run from the lowest value to the highest


def chart_data(fit: Fit, plan: Plan | None, outlook: Outlook) -> dict[str, Any]:
    lives = outlook.fleet
    schema = fit.schema
    models = [tracker.parameters.thinned(_DRAWS) for tracker in fit.stack.trackers()]
    options: dict[str, Any] = {"level": outlook.level, "cap": outlook.cap, "future": outlook.future}
    forecaster = AdvisedForecaster(fit.stack, outlook.advice, horizon=0, models=models, **options)
    # A large fleet gets fewer points, to bound the time and the file's size. Few states save no time.
    states = max(sum(tracker.parameters.initial[0].size for tracker in forecaster.trackers), 250)
    ages = int(np.clip(2_000_000 // (len(lives) * states), 12, 40))
    paths = trajectories(forecaster, lives, ages)
    exact = outlook.units[["rul_median", "rul_lower", "rul_upper"]].to_numpy()
    for path, last in zip(paths, exact, strict=True):
        path.remaining[-1] = last

    sensors = np.sort(np.argsort(-fit.drivers().to_numpy(), kind="stable")[:_MOST_SENSORS])
    records = lives.as_recorded
    values = np.column_stack([health_index(fit, lives), records.readings[records.counted][:, sensors]])
    points = int(np.clip(1_000_000 // (len(lives) * values.shape[1]), 48, 300))
    action_points = points if len(schema.actions) > 1 else 0
    units = [
        {
            **_beliefs(path),
            **doubts,
            "drivers": _unit_drivers(by_sensor, schema.sensors),
            "readings": [_readings(column, points) for column in values[start:end].T],
            "actions": _packed(lives.actions[start + evenly_spaced(end - start, action_points)]),
        }
        for path, by_sensor, doubts, start, end in zip(
            paths, outlook.drivers, _findings(lives), lives.offsets, lives.offsets[1:], strict=False
        )
    ]
    if plan and outlook.advice is not None:
        lasts = outlook.advice[["risk", "risk_limit"]].to_numpy(float)
        risk_paths = _risk_paths(plan.adviser.policy, lives, ages)
        for unit, risks, last in zip(units, risk_paths, lasts, strict=True):
            risks[-1] = np.where(np.isnan(last), risks[-1], last)  # a machine's load may not be its part's
            unit["risk"] = _risks(*risks.T)
    return {
        "decades": _DECADES,
        "stages": fit.parameters.stages,
        "sensors": [schema.sensors[index] for index in sensors],
        "actions": list(action_colours(schema.actions).items()),
        "units": units,
    }


def _unit_drivers(moved: np.ndarray, sensors: Sequence[str]) -> list[tuple[str, float]]:
    """The few sensors that move a unit most towards failure, with their shares of all such movement."""
    towards = np.nan_to_num(moved).clip(0)
    if towards.sum() < 0.25:  # in spreads of the health index, less is noise
        return []
    shares = towards / towards.sum()
    leading = np.argsort(-shares, kind="stable")[:4]
    return [(sensors[index], round(float(shares[index]), 2)) for index in leading if shares[index] >= 0.05]


def _beliefs(path: Trajectory) -> dict[str, Any]:
    stages = path.stages.shape[1]
    band = math.ceil(stages / 32)  # finer ones would not show
    chances = np.add.reduceat(path.stages, np.arange(0, stages, band), axis=1)
    median, lower, upper = map(_rounded, np.minimum(path.remaining, 2 * path.ceiling).T)
    return {
        "failed": path.failed,
        "ages": _rounded(path.ages),
        "life": {"median": median, "lower": lower, "upper": upper, "ceiling": _rounded([path.ceiling])[0]},
        "belief": {"band": band, "chances": _packed(chances.ravel() * (_MISSING - 1))},
    }


def _risks(risks: np.ndarray, limits: np.ndarray) -> dict[str, str]:
    """The two lines on a logarithmic scale, and the points at which the risk has reached its limit."""
    heights = (1 + np.log10(np.clip([risks, limits], 10.0**-_DECADES, 1)) / _DECADES) * (_MISSING - 1)
    return {"risk": _packed(heights[0]), "limit": _packed(heights[1]), "reached": _packed(risks >= limits)}


def _readings(values: np.ndarray, points: int) -> list[Any] | None:
    """The lowest value, the highest, and a line between them that keeps every peak."""
    if np.isnan(values).all():
        return None
    if len(values) > points:
        starts = np.linspace(0, len(values), points // 2, endpoint=False).astype(int)
        values = np.column_stack([pick.reduceat(values, starts) for pick in (np.fmin, np.fmax)]).ravel()
    low = np.nanmin(values)
    high = np.nanmax(values)
    heights = (values - low) / (high - low) if high > low else values * 0 + 0.5
    return [*_rounded([low, high]), _packed(np.nan_to_num(heights * (_MISSING - 1), nan=_MISSING))]


def _packed(values: np.ndarray) -> str:
    return base64.b64encode(np.round(values).astype(np.uint8).tobytes()).decode()


def _rounded(values: Any) -> list[float]:
    return [int(short) if (short := float(f"{value:.6g}")).is_integer() else short for value in values]


class Trajectory(NamedTuple):
    """What was believed of a unit along its life, at evenly spaced rows."""

    ages: np.ndarray  # (points,): time since the unit was new, as far as that is known
    stages: np.ndarray  # (points, stages): probabilities
    remaining: np.ndarray  # (points, 3): the median, lower and upper remaining life.
    failed: bool

    @property
    def ceiling(self) -> float:
        """The longest remaining life worth showing."""
        median, _, upper = self.remaining.T
        useful = min(upper.max(), 2.5 * median.max())  # a band that reaches further runs off the plot
        if np.isinf(useful):
            useful = self.remaining[np.isfinite(self.remaining)].max(initial=0)
        return float(max(useful, np.ptp(self.ages) * self.failed)) or 1.0


def trajectories(forecaster: Forecaster, lives: Fleet, points: int) -> list[Trajectory]:
    steps, rows, cuts = _spaced_rows(lives, points)
    answers = forecaster.ask(lives, rows, _at_row)
    stages, bands = (np.split(np.array(part), cuts) for part in zip(*answers, strict=True))
    ages = [(entry + places) * forecaster.step for entry, places in zip(lives.entry, steps, strict=True)]
    return list(map(Trajectory, ages, stages, bands, lives.failed.tolist()))


def _risk_paths(policy: StackPolicy, lives: Fleet, points: int) -> list[np.ndarray]:
    """Each life's `risk` and `risk_limit` at the ages of its `Trajectory`, as (points, 2)."""
    _, rows, cuts = _spaced_rows(lives, points)
    answers = ask_at(policy.trackers, lives, rows, partial(_risk_at_row, policy), policy.stack.judge)
    return np.split(np.array(answers), cuts)


def _spaced_rows(lives: Fleet, points: int) -> tuple[list[np.ndarray], np.ndarray, np.ndarray]:
    """The places in each life, all their rows in the fleet, and where those pass from life to life."""
    steps = [evenly_spaced(length, points) for length in lives.lengths]
    rows = np.concatenate([first + places for first, places in zip(lives.offsets, steps, strict=False)])
    return steps, rows, np.cumsum([len(places) for places in steps])[:-1]


def _risk_at_row(policy: StackPolicy, moment: Moment) -> tuple[float, float]:
    found = policy.assess(moment)
    capacity = found.ruling.capacities[-1]
    return found.risks[-1, capacity], found.ruling.limits[-1, capacity]


def _at_row(forecaster: Forecaster, moment: Moment) -> tuple[np.ndarray, tuple[float, ...]]:
    return forecaster.stage_probs(moment), forecaster(moment)[1:4]


def health_index(fit: Fit, lives: Fleet) -> np.ndarray:
    """Each row's features along the direction of wear, or NaN where one that counts is missing."""
    direction = fit.gem.health_index.direction
    return fit.gem.health_index(lives).features[:, direction != 0] @ direction[direction != 0]


def _findings(lives: Fleet) -> list[dict[str, Any]]:
    """Each life's last findings in words, and the spans to shade as shares of its steps."""
    records = lives.as_recorded
    steps = np.cumsum(records.counted)  # up to and with each recorded row
    found: list[dict[str, Any]] = [{"findings": [], "spans": []} for _ in lives.units]
    for life, first, last, finding in spells(lives):
        when = dict.fromkeys(moment(time, lives.schema) for time in (finding.start, finding.end))
        text = f"{finding.finding}. Treated as {finding.treated_as}."
        found[life]["findings"].append([f"{finding.column or 'The unit'}, {' to '.join(when)}", text])
        span = np.array([steps[first] - records.counted[first], steps[last]]) - lives.offsets[life]
        found[life]["spans"].append([finding.column, *(span / lives.lengths[life]).round(4).tolist()])
    for shown in found:
        shown["unlisted"] = max(len(shown["findings"]) - _MOST_FINDINGS, 0)
        del shown["findings"][:-_MOST_FINDINGS]
    return found
