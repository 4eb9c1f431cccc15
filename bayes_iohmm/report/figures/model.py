"""What the model has learned: how a new unit wears under each action, and how sure that is."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.ticker import MaxNLocator

from bayes_iohmm.common.errors import InputError
from bayes_iohmm.model.parameters import Parameters
from bayes_iohmm.prognosis.fitted import Fit
from bayes_iohmm.prognosis.forecast import check_forecast
from bayes_iohmm.report.figures.style import BLUE, ORANGE, PALE_BLUE, action_colours, axes, legend, literal
from bayes_iohmm.report.formats import band_name, time_unit

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_HEADROOM = 3  # times the highest median
_RAREST = 1e-7  # chance that is drawn


def plot_wear(fit: Fit, *, level: float = 0.95, ax: Axes | None = None) -> Axes:
    """Draw the mean age by which a new unit, kept to one action, is past each stage.

    The dot is its mean life, and the band is that of the mean across the draws.

    Parameters
    ----------
    fit : Fit
        The model.
    level : float, default 0.95
        The probability within the band.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default, in a new figure.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> report.plot_wear(fit)
    """
    ages = ages_past_stage(fit.parameters) * fit.schema.step
    lower, median, upper = _quantiles(fit, np.insert(ages, 0, 0, axis=-1), level)
    ax, entries = axes(ax, f"Mean age ({time_unit(fit.schema)})", "Stages passed"), {}
    stages = np.arange(fit.parameters.stages + 1)
    for index, (action, colour) in enumerate(action_colours(fit.schema.actions).items()):
        ax.fill_betweenx(stages, lower[index], upper[index], color=colour, alpha=0.18, linewidth=0)
        entries[action] = ax.plot(median[index], stages, color=colour, marker="o", markevery=[-1])[0]
    ax.set(xlim=(0, 1.04 * min(upper.max(), _HEADROOM * median.max())), ylim=(0, 1.05 * stages[-1]))
    ax.yaxis.set_major_locator(MaxNLocator("auto", integer=True))
    if len(entries) > 1:
        legend(ax, entries)
    return ax


def plot_mean_life(fit: Fit, *, level: float = 0.95, ax: Axes | None = None) -> Axes:
    """Draw a new unit's mean life if kept to one action: the GEM estimate, beside any posterior.

    Parameters
    ----------
    fit : Fit
        The model.
    level : float, default 0.95
        The probability within the band.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default, in a new figure.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> report.plot_mean_life(fit, level=0.9)
    """
    names, step = fit.schema.actions, fit.schema.step
    lives, gem = (ages_past_stage(model.parameters)[..., -1] * step for model in (fit, fit.point))
    lower, median, upper = _quantiles(fit, lives, level)
    ax = axes(ax, f"Mean life of a new unit ({time_unit(fit.schema)})", "", grid="x")
    places, entries = np.arange(len(names)), dict[str, Any]()
    if len(lives) > 1:
        spread = places + np.linspace(-0.16, 0.16, len(lives))[:, None]
        (entries["Posterior draws"],) = ax.plot(
            lives.ravel(), spread.ravel(), ".", color=BLUE, markersize=2.5
        )
        entries[band_name(level)] = ax.barh(places, upper - lower, left=lower, height=0.44, color=PALE_BLUE)
    entries["GEM"] = ax.vlines(gem[0], places - 0.3, places + 0.3, color=ORANGE, linewidth=2.5, zorder=3)
    ax.set_yticks(places, [literal(name) for name in names])
    ax.yaxis.set_visible(len(names) > 1)
    nearest = min(lives.min(), gem.min())
    farthest = max(min(lives.max(), _HEADROOM * median.max()), gem.max())
    ax.set(xlim=(0.9 * nearest, 1.07 * farthest), ylim=(len(names) - 0.2, -0.8))
    legend(ax, entries)
    return ax


def plot_rows(fit: Fit, move: str = "fail", *, level: float = 0.95, ax: Axes | None = None) -> Axes:
    """Draw each action's transition rows by stage, for a unit of middling speed, with their posterior band.

    Parameters
    ----------
    fit : Fit
        The model.
    move : {"fail", "advance"}
        Draw the chance that a step ends in failure, or the mean number of stages that it advances.
    level : float, default 0.95
        The probability within the band.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default, in a new figure.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> report.plot_rows(fit, "advance")
    """
    moves = fit.parameters.moves[:, :, fit.parameters.classes // 2]
    if move == "fail":
        label, by_draw = "Chance of failing in a step", moves[..., -1].clip(_RAREST)
    elif move == "advance":
        label, by_draw = "Stages advanced in a step", moves[..., :-1] @ np.arange(moves.shape[-1] - 1)
    else:
        raise InputError(f"move is {move!r}. Choose one of: fail, advance.")
    lower, median, upper = _quantiles(fit, by_draw, level)
    ax, entries, stages = axes(ax, "Stage", label), {}, np.arange(fit.parameters.stages) + 1
    for index, (action, colour) in enumerate(action_colours(fit.schema.actions).items()):
        ax.fill_between(stages, lower[index], upper[index], step="mid", color=colour, alpha=0.18, linewidth=0)
        entries[action] = ax.step(stages, median[index], where="mid", color=colour)[0]
    ax.set_yscale("log" if move == "fail" else "linear")
    ax.xaxis.set_major_locator(MaxNLocator("auto", integer=True))
    if len(entries) > 1:
        legend(ax, entries)
    return ax


def ages_past_stage(model: Parameters) -> np.ndarray:
    """Give a new unit's mean age on leaving each stage, in rows, as (draws, actions, stages)."""
    arrivals = np.zeros((model.draws, model.actions, model.classes, model.stages + model.max_jump))
    arrivals[..., 0] = model.initial.sum(axis=-1)[:, None]
    stays = np.empty(model.moves.shape[:-1])
    for stage in range(model.stages):
        leaving = model.moves[..., stage, 1:]
        stays[..., stage] = arrivals[..., stage] / np.maximum(leaving.sum(axis=-1), 1e-12)
        arrivals[..., stage + 1 : stage + 1 + model.max_jump] += stays[..., stage, None] * leaving[..., :-1]
    return stays.sum(axis=2).cumsum(axis=-1)


def _quantiles(fit: Fit, by_draw: np.ndarray, level: float) -> np.ndarray:
    check_forecast(fit.schema, level=level)
    return np.quantile(by_draw, [(1 - level) / 2, 0.5, (1 + level) / 2], axis=0)
