"""Opening saved files."""

from __future__ import annotations

from collections.abc import Callable

from bayes_iohmm.common.container import Saved, load_file
from bayes_iohmm.common.storage import PathLike
from bayes_iohmm.decision.plan import Plan
from bayes_iohmm.decision.saving import saved_findings
from bayes_iohmm.prognosis.fitted import Fit, saved_model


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
    builders: dict[str, Callable[..., Fit | Plan]] = {"model": saved_model, "policy": _saved_plan}
    return load_file(path, builders)


def load_fit(path: PathLike) -> Fit:
    """Open the model in a model file, or the one that a policy file holds."""
    return load_file(path, {"model": saved_model, "policy": saved_model})


def load_plan(path: PathLike) -> Plan:
    """Open a policy file, and refuse any other."""
    return load_file(path, {"policy": _saved_plan})


def _saved_plan(saved: Saved) -> Plan:
    return Plan(**saved_findings(saved))
