"""The units in service together, and one unit's readings, stage of wear and remaining life."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LinearSegmentedColormap
from matplotlib.ticker import MaxNLocator

from bayes_iohmm.common.errors import InputError
from bayes_iohmm.data.fleet import Fleet
from bayes_iohmm.data.formats.cells import listed, matches, quoted
from bayes_iohmm.data.present import as_of
from bayes_iohmm.data.reader import Histories, as_fleet
from bayes_iohmm.prognosis.fitted import Fit
from bayes_iohmm.prognosis.forecast import Forecaster, Future
from bayes_iohmm.report.charts import health_index, trajectories
from bayes_iohmm.report.figures.style import BLUE, GREY, PALE_BLUE, RED, action_colours, axes, legend, literal
from bayes_iohmm.report.formats import band_name, time_unit
from bayes_iohmm.report.outlook import Outlook, outlook_of

_POINTS = 120  # along one unit's life


def plot_fleet(
    fit: Fit,
    data: Histories,
    *,
    level: float = 0.95,
    cap: float | None = None,
    future: Future = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw the remaining life of the fifteen units in service that have least, by their median.

    Parameters
    ----------
    fit : Fit
        The model.
    data : Fleet, DataFrame or path
        The units' histories.
    level, cap, future
        As for `Fit.predict`.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default, in a new figure.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> fleet = bi.simulate_fleet(8, censored=0.5).fleet
    >>> fit = bi.fit(fleet, method="gem", form="pace", states=4, classes=1, weight=1)
    >>> report.plot_fleet(fit, fleet).get_xlabel()
    'Remaining life (steps)'
    """
    table = fit.predict(_in_service(fit, data), level=level, cap=cap, future=future)
    shown = table.nsmallest(15, "rul_median")
    lives = shown[["rul_median", "rul_lower", "rul_upper"]].to_numpy()
    farthest = 1.04 * (lives[np.isfinite(lives)].max(initial=0) or 1)
    median, lower, upper = np.minimum(lives, 2 * farthest).T
    which = f"The {len(shown)} shortest of {len(table):,}" if len(shown) < len(table) else ""
    ax = axes(ax, f"Remaining life ({time_unit(fit.schema)})", which, grid="x")
    places = range(len(shown))
    band = ax.barh(places, upper - lower, left=lower, height=0.55, color=PALE_BLUE)
    (dots,) = ax.plot(median, places, "o", color=BLUE, markersize=5, clip_on=median.max() > farthest)
    ax.set_yticks(places, [literal(name) for name in shown["unit"]], fontsize="small")
    ax.set(xlim=(0, farthest), ylim=(len(shown) - 0.4, -0.6))
    legend(ax, {"Median": dots, band_name(level): band})
    return ax


def plot_failures(
    fit: Fit,
    data: Histories,
    *,
    level: float = 0.95,
    horizon: float | None = None,
    future: Future = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw how many units in service will have failed, up to three horizons ahead, if none is replaced.

    Parameters
    ----------
    fit : Fit
        The model.
    data : Fleet, DataFrame or path
        The units' histories.
    level, horizon, future
        As for `Fit.predict`.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default, in a new figure.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> fleet = bi.simulate_fleet(8, censored=0.5).fleet
    >>> fit = bi.fit(fleet, method="gem", form="pace", states=4, classes=1, weight=1)
    >>> report.plot_failures(fit, fleet, horizon=30).get_xlabel()
    'Time ahead (steps)'
    """
    outlook = outlook_of(fit, _in_service(fit, data), level=level, horizon=horizon, future=future)
    return draw_failures(outlook, ax=ax)


def draw_failures(outlook: Outlook, *, ax: Axes | None) -> Axes:
    counts = outlook.failures
    ax = axes(ax, f"Time ahead ({time_unit(outlook.fleet.schema)})", "Units that have failed")
    entries = {
        "Expected": ax.plot(counts.index, counts["mean"], color=BLUE)[0],
        band_name(outlook.level): ax.fill_between(
            counts.index, counts["lower"], counts["upper"], step="mid", color=PALE_BLUE
        ),
        "Horizon": ax.axvline(outlook.horizon, color=GREY, linestyle=":"),
    }
    ax.set(xlim=(0, counts.index[-1]), ylim=(0, 1.05 * max(counts.to_numpy().max(), 1)))
    ax.yaxis.set_major_locator(MaxNLocator("auto", integer=True))
    legend(ax, entries)
    return ax


def _in_service(fit: Fit, data: Histories) -> Fleet:
    fleet = as_of(as_fleet(data, fit.schema))
    running = np.flatnonzero(fleet.in_service)
    if not len(running):
        raise InputError("Every unit has failed or been replaced. Give units that are in service.")
    return fleet.take(running)


def plot_remaining_life(
    fit: Fit,
    data: Histories,
    unit: Any,
    *,
    level: float = 0.95,
    cap: float | None = None,
    future: Future = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw what `Fit.predict` would have said at each age, and the truth if the unit has failed.

    Parameters
    ----------
    fit : Fit
        The model.
    data : Fleet, DataFrame or path
        The units' histories.
    unit : str
        The name of the unit. Its latest life is drawn.
    level, cap, future
        As for `Fit.predict`.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default, in a new figure.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> fleet = bi.simulate_fleet(8, censored=0.5).fleet
    >>> fit = bi.fit(fleet, method="gem", form="pace", states=4, classes=1, weight=1)
    >>> report.plot_remaining_life(fit, fleet, "U3", level=0.8).get_ylabel()
    'Remaining life (steps)'
    """
    life = _life(fit, data, unit)
    forecaster = Forecaster(fit.stack, level=level, cap=cap, future=future)
    (path,) = trajectories(forecaster, life, _POINTS)
    median, lower, upper = np.minimum(path.remaining, 2 * path.ceiling).T
    ax = _by_age(ax, fit, f"Remaining life ({time_unit(fit.schema)})")
    entries: dict[str, Any] = {
        "Median": ax.plot(path.ages, median, color=BLUE, marker="o", markersize=4, markevery=[-1])[0],
        band_name(level): ax.fill_between(path.ages, lower, upper, color=PALE_BLUE),
    }
    if path.failed:
        entries["Actual"] = ax.plot(path.ages, path.ages[-1] - path.ages, "--", color=RED)[0]
    ax.set_ylim(0, 1.04 * path.ceiling)
    legend(ax, entries)
    return ax


def plot_states(fit: Fit, data: Histories, unit: Any, *, ax: Axes | None = None) -> Axes:
    """Draw the probability of each stage at each age, from the rows up to there. Darker is likelier.

    Parameters
    ----------
    fit, data, unit
        As for `plot_remaining_life`.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default, in a new figure.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> fleet = bi.simulate_fleet(8, censored=0.5).fleet
    >>> fit = bi.fit(fleet, method="gem", form="pace", states=4, classes=1, weight=1)
    >>> report.plot_states(fit, fleet, "U3").get_ylabel()
    'Stage of wear'
    """
    (path,) = trajectories(Forecaster(fit.stack), _life(fit, data, unit), _POINTS)
    ax = _by_age(ax, fit, "Stage of wear", grid=None)
    half = (np.ptp(path.ages) / max(len(path.ages) - 1, 1) or fit.schema.step) / 2
    image = ax.imshow(
        path.stages.T,
        cmap=LinearSegmentedColormap.from_list("belief", ["white", BLUE]),
        vmin=0,
        vmax=path.stages[len(path.ages) // 4 :].max(),  # a new unit's certainty would wash out the rest
        origin="lower",
        aspect="auto",
        interpolation="nearest",
        extent=(path.ages[0] - half, path.ages[-1] + half, 0.5, fit.parameters.stages + 0.5),
    )
    ax.yaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    ax.figure.colorbar(image, cax=ax.inset_axes((1.02, 0, 0.03, 1)), label="Probability", extend="max")
    return ax


def plot_sensor(
    fit: Fit, data: Histories, unit: Any, sensor: str | None = None, *, ax: Axes | None = None
) -> Axes:
    """Draw a sensor's readings by age, coloured by action.

    Parameters
    ----------
    fit, data, unit
        As for `plot_remaining_life`.
    sensor : str, optional
        Its name. By default, the health index that the model makes of all the sensors.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default, in a new figure.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> fleet = bi.simulate_fleet(8, censored=0.5).fleet
    >>> fit = bi.fit(fleet, method="gem", form="pace", states=4, classes=1, weight=1)
    >>> report.plot_sensor(fit, fleet, "U3", "vibration").get_ylabel()
    'vibration'
    """
    life = _life(fit, data, unit)
    schema = fit.schema
    if sensor is None:
        name = "Health index"
        values = health_index(fit, life)
    else:
        column = _place("sensor", sensor, schema.sensors)
        name = schema.sensors[column]
        values = life.readings[:, column]
    ax = _by_age(ax, fit, literal(name))
    ages = (life.entry + life.ages) * schema.step
    entries = {}
    ax.plot(ages, values, color=GREY, linewidth=0.5)
    for index, (action, colour) in enumerate(action_colours(schema.actions).items()):
        if (rows := life.actions == index).any():
            entries[action] = ax.plot(ages[rows], values[rows], ".", color=colour, markersize=4)[0]
    if len(schema.actions) > 1:
        legend(ax, entries)
    return ax


def _life(fit: Fit, data: Histories, unit: Any) -> Fleet:
    fleet = as_fleet(data, fit.schema)
    latest = np.flatnonzero(fleet.latest)
    return fleet.take([latest[_place("unit", unit, [fleet.units[life] for life in latest])]])


def _place(kind: str, name: Any, names: Sequence[str]) -> int:
    found = matches(name, names)
    if len(found) != 1:
        raise InputError(f"There is no {kind} {quoted(name)}. Choose from: {listed(names)}.")
    return found[0]


def _by_age(ax: Axes | None, fit: Fit, y: str, grid: str | None = "y") -> Axes:
    return axes(ax, f"Age ({time_unit(fit.schema)})", y, grid=grid)
