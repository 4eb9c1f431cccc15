"""The report's figures. Each function draws on `ax`, or on new axes, and returns them.

The examples assume `from bayes_iohmm import report`.
"""

from bayes_iohmm.report.figures.model import (
    plot_calibration,
    plot_lifetimes,
    plot_mean_life,
    plot_paths,
    plot_policy_map,
    plot_rows,
    plot_savings,
    plot_wear,
)
from bayes_iohmm.report.figures.units import (
    plot_failures,
    plot_fleet,
    plot_remaining_life,
    plot_sensor,
    plot_states,
)

__all__ = [
    "plot_calibration",
    "plot_failures",
    "plot_fleet",
    "plot_lifetimes",
    "plot_mean_life",
    "plot_paths",
    "plot_policy_map",
    "plot_remaining_life",
    "plot_rows",
    "plot_savings",
    "plot_sensor",
    "plot_states",
    "plot_wear",
]
