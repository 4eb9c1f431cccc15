"""Remaining life with credible bands, and maintenance decisions, from a fleet's sensor histories."""

from __future__ import annotations

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from bayes_iohmm.data.fleet import Fleet
    from bayes_iohmm.data.reader import read_fleet
    from bayes_iohmm.data.vibration import vibration_features
    from bayes_iohmm.errors import FitWarning, InputError
    from bayes_iohmm.inference.priors import Priors
    from bayes_iohmm.loading import load
    from bayes_iohmm.model.parameters import Parameters
    from bayes_iohmm.model.simulation import simulate_fleet
    from bayes_iohmm.prognosis.fitted import Fit
    from bayes_iohmm.prognosis.fitting import fit
    from bayes_iohmm.progress import quiet
    from bayes_iohmm.workers import parallel

__all__ = [
    "Fit",
    "FitWarning",
    "Fleet",
    "InputError",
    "Parameters",
    "Priors",
    "fit",
    "load",
    "parallel",
    "quiet",
    "read_fleet",
    "simulate_fleet",
    "vibration_features",
]

# Each name is imported when first used, so that the command starts fast.
_HOMES = {
    "Costs": "decision.costs",
    "Monitor": "decision.monitor",
    "Plan": "decision.plan",
    "plan": "decision.planning",
    "replay": "decision.replay",
    "sensitivity": "decision.sensitivity",
    "Fit": "prognosis.fitted",
    "FitWarning": "errors",
    "Fleet": "data.fleet",
    "InputError": "errors",
    "Parameters": "model.parameters",
    "Priors": "inference.priors",
    "fit": "prognosis.fitting",
    "load": "loading",
    "parallel": "workers",
    "quiet": "progress",
    "read_fleet": "data.reader",
    "simulate_fleet": "model.simulation",
    "vibration_features": "data.vibration",
}


def __getattr__(name: str) -> Any:
    if name == "__version__":
        return import_module("importlib.metadata").version("bayes-iohmm")
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
