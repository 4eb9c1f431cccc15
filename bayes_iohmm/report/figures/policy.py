"""What a policy does, and what it gains."""

from __future__ import annotations

from functools import partial
from typing import TYPE_CHECKING

import numpy as np
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator

from bayes_iohmm.common.errors import InputError
from bayes_iohmm.decision.plan import Plan
from bayes_iohmm.decision.policy.problem import REPLACE
from bayes_iohmm.decision.studies.comparison import best_baselines
from bayes_iohmm.report.figures.style import BLUE, GREY, INK, ORANGE, RED, action_colours, axes, legend
from bayes_iohmm.report.formats import number, time_unit

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_ROW = 0.86  # of the space between two wear classes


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
    >>> report.plot_policy_map(plan)
    """
    _require_plan(plan)
    cells, model = plan.policy_map, plan.fit.parameters
    ax, edges = axes(ax, "Stage of wear", "Wear class", grid=None), np.arange(model.stages + 1) + 0.5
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
    >>> report.plot_savings(plan)
    """
    _require_plan(plan)
    rules, unit = best_baselines(plan.savings), time_unit(plan.fit.schema).removesuffix("s")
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


def _require_plan(plan: Plan) -> None:
    if not isinstance(plan, Plan):
        raise InputError(f"This figure cannot draw a {type(plan).__name__}. Give it what `plan` returns.")
