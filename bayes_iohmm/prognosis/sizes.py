"""The number of states, judged by information criteria and by held-out units."""

import math
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from bayes_iohmm.common.errors import InputError
from bayes_iohmm.data.reader import Histories
from bayes_iohmm.features.screening import prepared
from bayes_iohmm.inference.forms import FREE_STEPS
from bayes_iohmm.inference.selection import (
    excess_losses,
    held_out_losses,
    searched_settings,
    stage_ladder,
    with_stages,
)
from bayes_iohmm.inference.settings import Settings
from bayes_iohmm.inference.validation import CrossValidation
from bayes_iohmm.prognosis.fitting import (
    SAMPLER_OPTIONS,
    check_priors,
    checked_options,
    training_fleet,
    with_priors,
)

_PAPER_LADDER = (3, 4, 5, 6, 7)


def select(
    data: Histories,
    states: Iterable[int] | None = None,
    *,
    seed: int = 0,
    **fitting: Any,
) -> pd.DataFrame:
    """Compare numbers of stages for a chain of free steps, as in the paper's section 5.1.

    Each size is fitted by GEM, with all other settings alike.

    Parameters
    ----------
    data : Fleet, DataFrame or path
        The histories.
    states : iterable of int, optional
        The numbers of working stages to compare. By default, a ladder from 2 up to half a typical life in
        steps, and at most 96.
    seed : int
        The same seed gives the same folds and fits.
    **fitting
        The options of `fit`, but for the sampler's.

    Returns
    -------
    pandas.DataFrame
        A row for each size. `log_likelihood`, `parameters`, `aic` and `bic` are of the whole fleet.
        `held_out_loss` is minus the log probability that cross-validation by unit gives to how lives ended.
        The lowest is the `best`, and `held_out_se` is the standard error of each one's distance from it.

    Examples
    --------
    >>> sizes = bi.select(bi.simulate_fleet(10).fleet, [2, 9], baseline=False, project=True, weight=1)
    >>> sizes.query("best")["states"].item()
    9
    """
    for name in fitting.keys() & SAMPLER_OPTIONS:
        raise InputError(f"Sizes are compared by GEM, which has no option {name!r}. Drop it.")
    given = checked_options("gem", seed, fitting)[0]
    sizes = None if states is None else sorted({Settings(states=size).states or 0 for size in states})
    fleet = prepared(with_priors(training_fleet(data), given))[0]
    if len(set(fleet.units)) < 2 or sizes == []:
        raise InputError("Comparing sizes needs 2 or more units, and a number of states. Give more.")
    if given.form not in (None, FREE_STEPS):
        raise InputError("Sizes are compared for chains of free steps. Drop the form.")
    validation = CrossValidation(fleet, seed)
    sizes = sizes or list(_PAPER_LADDER if given.preset else stage_ladder(validation))
    common = searched_settings(validation, given)
    candidates = [with_stages(given, common, size) for size in sizes]
    points = validation.whole_fits(candidates)
    losses = held_out_losses(validation, candidates)
    check_priors(given.priors, points, [])
    log_likelihood = np.array([point.log_likelihood() for point in points])
    parameters = np.array([point.structure.parameter_count for point in points])
    excess, error = excess_losses(losses)
    return pd.DataFrame(
        {
            "states": sizes,
            "classes": [settings.classes for settings in candidates],
            "log_likelihood": log_likelihood,
            "parameters": parameters,
            "aic": 2 * parameters - 2 * log_likelihood,
            "bic": math.log(fleet.recorded.sum()) * parameters - 2 * log_likelihood,
            "held_out_loss": losses.mean(axis=1),
            "held_out_se": error,
            "best": excess == 0,
        }
    )
