"""Opening saved files."""

from __future__ import annotations

from collections.abc import Callable

from bayes_iohmm.decision.plan import Plan
from bayes_iohmm.prognosis.fitted import Fit
from bayes_iohmm.storage import PathLike, load_groups


def load(path: PathLike) -> Fit | Plan:
    """Open a model or a policy that this release or an earlier one saved.

    Parameters
    ----------
    path : path
        A file written by `Fit.save` or `Plan.save`, or by the commands `fit`, `plan` or `run`.

    Returns
    -------
    Fit or Plan
        Whichever the file holds. A plan has its model as `plan.fit`.

    Raises
    ------
    InputError
        If the file is missing, damaged, of another kind, or from a later release.

    Examples
    --------
    >>> bi.load("model.nc").predict("in_service.csv")
    """
    builders: dict[str, Callable[..., Fit | Plan]] = {"model": Fit.from_groups, "policy": Plan.from_groups}
    return load_groups(path, builders)


def load_fit(path: PathLike) -> Fit:
    """Open the model in a model file, or the one that a policy file holds."""
    return load_groups(path, {"model": Fit.from_groups, "policy": Fit.from_groups})


def load_plan(path: PathLike) -> Plan:
    """Open a policy file, and refuse any other."""
    return load_groups(path, {"policy": Plan.from_groups})
