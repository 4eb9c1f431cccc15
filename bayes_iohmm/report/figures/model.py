"""What the model has learned of wear, what the policy does with that, and what the checks found."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator, PercentFormatter

from bayes_iohmm.common.errors import InputError
from bayes_iohmm.data.formats.cells import listed, quoted
from bayes_iohmm.decision.plan import Plan
from bayes_iohmm.decision.policy.problem import REPLACE
from bayes_iohmm.decision.studies.baselines import best_baselines
from bayes_iohmm.model.parameters import Parameters
from bayes_iohmm.prognosis.checks import Checks
from bayes_iohmm.prognosis.evaluation import LEVELS, Evaluation
from bayes_iohmm.prognosis.fitted import Fit
from bayes_iohmm.prognosis.forecast import check_forecast
from bayes_iohmm.report.figures.style import (
    BLUE,
    GREY,
    INK,
    ORANGE,
    PALE_BLUE,
    RED,
    action_colours,
    axes,
    legend,
    literal,
)
from bayes_iohmm.report.formats import band_name, number, time_unit

_HEADROOM = 3  # times the highest median
_ROW = 0.86  # of the space between two wear classes
_CURVES = {
    "training": ("Training lives", BLUE, "o"),
    "held-out": ("Held-out lives", ORANGE, "s"),
    "nuts": ("Posterior", BLUE, "o"),
    "gem": ("GEM", ORANGE, "s"),
    "age-only": ("Age alone", GREY, "^"),
}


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
    >>> fit = bi.fit(bi.simulate_fleet(8).fleet, method="gem", form="pace", states=4, classes=1, weight=1)
    >>> report.plot_wear(fit).get_xlabel()
    'Mean age (steps)'
    """
    ages = _mean_ages(fit.parameters) * fit.schema.step
    lower, median, upper = _quantiles(fit, np.insert(ages, 0, 0, axis=-1), level)
    ax = axes(ax, f"Mean age ({time_unit(fit.schema)})", "Stages passed")
    entries = {}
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
    >>> fit = bi.fit(bi.simulate_fleet(8).fleet, method="gem", form="pace", states=4, classes=1, weight=1)
    >>> report.plot_mean_life(fit, level=0.9).get_xlabel()
    'Mean life of a new unit (steps)'
    """
    names = fit.schema.actions
    lives, gem = (_mean_ages(model.parameters)[..., -1] * fit.schema.step for model in (fit, fit.point))
    lower, median, upper = _quantiles(fit, lives, level)
    ax = axes(ax, f"Mean life of a new unit ({time_unit(fit.schema)})", "", grid="x")
    places = np.arange(len(names))
    entries: dict[str, Any] = {}
    if len(lives) > 1:
        spread = places + np.linspace(-0.16, 0.16, len(lives))[:, None]
        entries["Posterior draws"] = ax.plot(lives.ravel(), spread.ravel(), ".", color=BLUE, ms=2.5)[0]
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
    >>> fit = bi.fit(bi.simulate_fleet(8).fleet, method="gem", form="pace", states=4, classes=1, weight=1)
    >>> report.plot_rows(fit, "advance").get_ylabel()
    'Stages advanced in a step'
    """
    moves = fit.parameters.moves[:, :, fit.parameters.classes // 2]
    if move == "fail":
        label = "Chance of failing in a step"
        by_draw = moves[..., -1].clip(1e-7)
    elif move == "advance":
        label = "Stages advanced in a step"
        by_draw = moves[..., :-1] @ np.arange(moves.shape[-1] - 1)
    else:
        raise InputError(f"move is {move!r}. Choose one of: fail, advance.")
    lower, median, upper = _quantiles(fit, by_draw, level)
    ax = axes(ax, "Stage", label)
    stages = np.arange(fit.parameters.stages) + 1
    entries = {}
    for index, (action, colour) in enumerate(action_colours(fit.schema.actions).items()):
        ax.fill_between(stages, lower[index], upper[index], step="mid", color=colour, alpha=0.18, linewidth=0)
        entries[action] = ax.step(stages, median[index], where="mid", color=colour)[0]
    ax.set_yscale("log" if move == "fail" else "linear")
    ax.xaxis.set_major_locator(MaxNLocator("auto", integer=True))
    if len(entries) > 1:
        legend(ax, entries)
    return ax


def _mean_ages(model: Parameters) -> np.ndarray:
    """A new unit's mean age on leaving each stage, in rows, as (draws, actions, stages)."""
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


def plot_policy_map(plan: Plan, *, ax: Axes | None = None) -> Axes:
    """Draw the advice if the state were known. A cell is filled as high as the share of draws that agree.

    Parameters
    ----------
    plan : Plan
        What `plan` returns.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default, in a new figure.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> fit = bi.fit(bi.simulate_fleet(8).fleet, method="gem", form="pace", states=4, classes=1, weight=1)
    >>> report.plot_policy_map(bi.plan(fit, symbols=4)).get_xlabel()
    'Stage of wear'
    """
    _require(plan, Plan, "plan")
    cells = plan.policy_map
    model = plan.fit.parameters
    ax = axes(ax, "Stage of wear", "Wear class", grid=None)
    edges = np.arange(model.stages + 1) + 0.5
    colours = action_colours(plan.problem.capacities) | {REPLACE: RED}
    for wear_class, row in cells.groupby("wear_class"):
        floor = wear_class - _ROW / 2
        for action in row["action"].unique():
            for share, alpha in ((1, 0.25), (row["agreement"], 1)):
                tops = floor + _ROW * share * (row["action"] == action)
                ax.stairs(tops, edges, baseline=floor, fill=True, color=colours[action], alpha=alpha)
    if model.classes > 1:
        ax.set_yticks(range(1, model.classes + 1), ["slowest", *[""] * (model.classes - 2), "fastest"])
    else:
        ax.set(ylabel="", yticks=[])
    ax.set(xlim=(edges[0], edges[-1]), ylim=(0.5, model.classes + 0.5))
    ax.xaxis.set_major_locator(MaxNLocator("auto", integer=True, min_n_ticks=1))
    advised = set(cells["action"])
    legend(ax, {name: Patch(color=colour) for name, colour in colours.items() if name in advised})
    return ax


def plot_savings(plan: Plan, *, ax: Axes | None = None) -> Axes:
    """Draw how much more the policy earns than each rule in simulation, with two standard errors.

    Parameters
    ----------
    plan : Plan
        What `plan` returns.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default, in a new figure.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> fit = bi.fit(bi.simulate_fleet(8).fleet, method="gem", form="pace", states=4, classes=1, weight=1)
    >>> report.plot_savings(bi.plan(fit, symbols=4)).get_xlabel()
    'Saving per step (assumed costs)'
    """
    _require(plan, Plan, "plan")
    rules = best_baselines(plan.savings)
    unit = time_unit(plan.fit.schema).removesuffix("s")
    ax = axes(ax, f"Saving per {unit}{' (assumed costs)' if plan.assumed else ''}", "", grid="x")
    bars = ax.barh(
        [name.capitalize().replace(" threshold", "\nthreshold") for name in rules.index],
        rules["saving"],
        xerr=2 * rules["saving_se"],
        height=0.55,
        color=[BLUE if saving >= 0 else ORANGE for saving in rules["saving"]],
        error_kw={"ecolor": INK, "linewidth": 1},
    )
    labels = rules["saving"].map(partial(number, digits=2)).where(rules["clear"], "level")
    ax.bar_label(bars, list(labels), padding=4, fontsize="small")
    ax.axvline(0, color=GREY, linewidth=0.8)
    ax.use_sticky_edges = False
    ax.margins(x=0.28)
    ax.xaxis.set_major_locator(MaxNLocator(4))
    ax.set_ylim(len(rules) - 0.4, -0.6)
    return ax


def plot_lifetimes(checks: Checks, *, ax: Axes | None = None) -> Axes:
    """Draw the share of training units that outlived each age, against fleets simulated from the fit.

    Parameters
    ----------
    checks : Checks
        What `check` returns.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default, in a new figure.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> fit = bi.fit(bi.simulate_fleet(8).fleet, method="gem", form="pace", states=4, classes=1, weight=1)
    >>> report.plot_lifetimes(bi.check(fit)).get_ylabel()
    'Units still working'
    """
    _require(checks, Checks, "check")
    ax = axes(ax, "Age", "Units still working")
    _against_replicates(ax, checks.lifetimes.set_index("age"))
    ax.set_ylim(0, 1.03)
    ax.yaxis.set_major_formatter(PercentFormatter(1))
    return ax


def plot_paths(checks: Checks, feature: str | None = None, *, ax: Axes | None = None) -> Axes:
    """Draw a feature's mean along the failed lives, against fleets simulated from the fit.

    Parameters
    ----------
    checks : Checks
        What `check` returns.
    feature : str, optional
        One of `Fit.features`. By default, the first.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default, in a new figure.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> fit = bi.fit(bi.simulate_fleet(8).fleet, method="gem", form="pace", states=4, classes=1, weight=1)
    >>> report.plot_paths(bi.check(fit)).get_xlabel()
    'Share of life used'
    """
    _require(checks, Checks, "check")
    means = checks.paths[checks.paths["statistic"] == "mean"]
    features = list(means["feature"].unique())
    if not features:
        raise InputError("No life ended in failure, so there are no paths to check. Add some that did.")
    feature = features[0] if feature is None else feature
    if feature not in features:
        raise InputError(f"The model sees no feature {quoted(feature)}. Choose from: {listed(features)}.")
    ax = axes(ax, "Share of life used", f"Mean of {literal(feature)}")
    _against_replicates(ax, means[means["feature"] == feature].set_index("fraction"))
    ax.xaxis.set_major_formatter(PercentFormatter(1))
    return ax


def plot_calibration(result: Checks | Evaluation, *, ax: Axes | None = None) -> Axes:
    """Draw how often bands of each level held the truth. Below the diagonal, they are too narrow.

    Parameters
    ----------
    result : Checks or Evaluation
        What `check` or `evaluate` returns.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default, in a new figure.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> fit = bi.fit(bi.simulate_fleet(8).fleet, method="gem", form="pace", states=4, classes=1, weight=1)
    >>> report.plot_calibration(bi.check(fit)).get_ylabel()
    'True lives inside it'
    """
    if isinstance(result, Evaluation):
        coverage = result.scores.set_index("model")[[f"coverage_{level}" for level in LEVELS]].T
        coverage.index = pd.Index(np.array(LEVELS) / 100)
    else:
        _require(result, Checks, "check")
        coverage = result.calibration.pivot(index="level", columns="lives", values="coverage")
    if coverage.empty:
        raise InputError("No life ended in failure, so the bands cannot be checked. Add some that did.")
    ax = axes(ax, "Level of the band", "True lives inside it", grid="both")
    entries = {}
    ax.plot([0, 1], [0, 1], ":", color=GREY)
    for column, (name, colour, marker) in _CURVES.items():
        if column in coverage:
            (entries[name],) = ax.plot(coverage[column], color=colour, marker=marker, markersize=4)
    ax.set(xlim=(0, 1), ylim=(0, 1.03))
    for axis in (ax.xaxis, ax.yaxis):
        axis.set_major_formatter(PercentFormatter(1))
    legend(ax, entries)
    return ax


def _against_replicates(ax: Axes, table: pd.DataFrame) -> None:
    band = ax.fill_between(table.index, table["lower"], table["upper"], color=PALE_BLUE)
    (observed,) = ax.plot(table["observed"], color=INK)
    ax.margins(x=0)
    legend(ax, {"Observed": observed, "90% of simulated fleets": band})


def _require(given: object, kind: type, maker: str) -> None:
    if not isinstance(given, kind):
        raise InputError(f"This figure cannot draw a {type(given).__name__}. Give it what `{maker}` returns.")
