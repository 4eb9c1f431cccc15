"""Opening saved files."""

from __future__ import annotations

from typing import Any

from bayes_iohmm.decision.plan import Plan
from bayes_iohmm.prognosis.fitted import Fit
from bayes_iohmm.storage import PathLike, load_groups


def load(path: PathLike) -> Any:
    """The `Fit` or the `Plan` that the file holds."""
    return load_groups(path, {"model": Fit.from_groups, "policy": Plan.from_groups})


def load_fit(path: PathLike) -> Fit:
    """A policy file holds its model too."""
    return load_groups(path, {"model": Fit.from_groups, "policy": Fit.from_groups})


def load_plan(path: PathLike) -> Plan:
    return load_groups(path, {"policy": Plan.from_groups})
