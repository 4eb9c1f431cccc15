"""Whether the model can be believed: what `check` and `evaluate` found."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from matplotlib.ticker import PercentFormatter

from bayes_iohmm.common.errors import InputError
from bayes_iohmm.data.formats.cells import listed, quoted
from bayes_iohmm.prognosis.checks import Checks
from bayes_iohmm.prognosis.evaluation import Evaluation
from bayes_iohmm.prognosis.scores import LEVELS
from bayes_iohmm.report.figures.style import BLUE, GREY, INK, ORANGE, PALE_BLUE, axes, legend, literal

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_CURVES = {
    "training": ("Training lives", BLUE, "o"),
    "held-out": ("Held-out lives", ORANGE, "s"),
    "nuts": ("Posterior", BLUE, "o"),
    "gem": ("GEM", ORANGE, "s"),
    "age-only": ("Age alone", GREY, "^"),
}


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
    >>> report.plot_lifetimes(bi.check(fit))
    """
    _require_checks(checks)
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
    >>> report.plot_paths(bi.check(fit))
    """
    _require_checks(checks)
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
    >>> report.plot_calibration(bi.check(fit))
    """
    if isinstance(result, Evaluation):
        coverage = result.scores.set_index("model")[[f"coverage_{level}" for level in LEVELS]].T
        coverage.index = pd.Index(np.array(LEVELS) / 100)
    else:
        _require_checks(result)
        coverage = result.calibration.pivot(index="level", columns="lives", values="coverage")
    if coverage.empty:
        raise InputError("No life ended in failure, so the bands cannot be checked. Add some that did.")
    ax, entries = axes(ax, "Level of the band", "True lives inside it", grid="both"), {}
    ax.plot([0, 1], [0, 1], ":", color=GREY)
    for column, (name, colour, marker) in _CURVES.items():
        if column in coverage:
            (entries[name],) = ax.plot(coverage[column], color=colour, marker=marker, markersize=4)
    ax.set(xlim=(0, 1), ylim=(0, 1.03))
    for axis in (ax.xaxis, ax.yaxis):
        axis.set_major_formatter(PercentFormatter(1))
    legend(ax, entries)
    return ax


def _require_checks(checks: Checks) -> None:
    if not isinstance(checks, Checks):
        raise InputError(f"This figure cannot draw a {type(checks).__name__}. Give it what `check` returns.")


def _against_replicates(ax: Axes, table: pd.DataFrame) -> None:
    band = ax.fill_between(table.index, table["lower"], table["upper"], color=PALE_BLUE)
    (observed,) = ax.plot(table["observed"], color=INK)
    ax.margins(x=0)
    legend(ax, {"Observed": observed, "90% of simulated fleets": band})
