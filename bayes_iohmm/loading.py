"""Opening saved files."""

from __future__ import annotations

from typing import Any

from bayes_iohmm.prognosis.fitted import Fit
from bayes_iohmm.storage import PathLike, load_groups


def load(path: PathLike) -> Any:
    """The `Fit` or the `Plan` that the file holds."""
    return load_groups(path, {"model": Fit.from_groups})


def load_fit(path: PathLike) -> Fit:
    return load_groups(path, {"model": Fit.from_groups})
