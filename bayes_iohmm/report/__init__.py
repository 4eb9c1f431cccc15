"""The report's figures. Each function draws on `ax`, or on new axes, and returns them."""

from bayes_iohmm.report.figures.checks import plot_calibration, plot_lifetimes, plot_paths
from bayes_iohmm.report.figures.fleet import plot_failures, plot_fleet
from bayes_iohmm.report.figures.model import plot_mean_life, plot_rows, plot_wear
from bayes_iohmm.report.figures.policy import plot_policy_map, plot_savings
from bayes_iohmm.report.figures.unit import plot_remaining_life, plot_sensor, plot_states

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
