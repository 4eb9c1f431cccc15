"""One figure for a policy, from its values across draws."""

from __future__ import annotations

import math

import numpy as np

from bayes_iohmm.common.errors import InputError

TAIL = 0.2  # the share of draws, the worst, whose mean is the CVaR


def check_criterion(criterion: str) -> None:
    if criterion not in ("mean", "cvar"):
        raise InputError(f"criterion is {criterion!r}. Choose one of: mean, cvar.")


def score(values: np.ndarray, criterion: str) -> np.ndarray:
    """Give each policy's mean value, or that in its worst draws. `values` has the shape (draws, policies)."""
    counted = math.ceil(TAIL * len(values)) if criterion == "cvar" else len(values)
    return np.sort(values, axis=0)[:counted].mean(axis=0)
