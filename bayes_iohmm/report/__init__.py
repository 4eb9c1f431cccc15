"""The report's figures. Each function draws on `ax`, or on new axes, and returns them."""

from bayes_iohmm.report.check_figures import plot_calibration, plot_lifetimes, plot_paths
from bayes_iohmm.report.fleet_figures import plot_failures, plot_fleet
from bayes_iohmm.report.model_figures import plot_mean_life, plot_wear
from bayes_iohmm.report.policy_figures import plot_policy_map, plot_savings
from bayes_iohmm.report.unit_figures import plot_remaining_life, plot_sensor, plot_states

__all__ = [
    "plot_calibration",
    "plot_failures",
    "plot_fleet",
    "plot_lifetimes",
    "plot_mean_life",
    "plot_paths",
    "plot_policy_map",
    "plot_remaining_life",
    "plot_savings",
    "plot_sensor",
    "plot_states",
    "plot_wear",
]
