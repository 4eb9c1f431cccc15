"""From a fleet to a fit: screen the sensors, choose the model, run GEM, and sample the posterior."""

from __future__ import annotations

import warnings
from dataclasses import fields, replace
from typing import Any

import numpy as np

from bayes_iohmm.data.fleet import Fleet
from bayes_iohmm.data.reader import Histories, read_fleet
from bayes_iohmm.errors import FitWarning, InputError
from bayes_iohmm.features.screening import screened
from bayes_iohmm.inference.point import fit_point, learn_preprocessor
from bayes_iohmm.inference.selection import choose_settings
from bayes_iohmm.inference.settings import Sampling, Settings
from bayes_iohmm.inference.structure import Estimate
from bayes_iohmm.prognosis.fitted import Fit
from bayes_iohmm.progress import note
from bayes_iohmm.spacing import evenly_spaced

_KEPT_DRAWS = 100  # for predictions and plans; the trace keeps them all


def fit(data: Histories, *, method: str = "nuts", seed: int = 0, **options: Any) -> Fit:
    """Learn how the machines wear. `data` is a Fleet, or a table that `read_fleet` reads without options.

    method: "nuts" for the posterior, or "gem" for a point estimate alone.
    options: the fields of `Settings` (states, emissions, priors, preset, ...) and of `Sampling` (draws, ...).
        What is not given is chosen by cross-validation on the fleet's units.
    """
    fitted = fit_silently(data, method=method, seed=seed, **options)
    for problem in fitted.warnings:
        warnings.warn(problem, FitWarning, stacklevel=2)
    return fitted


def fit_silently(data: Histories, *, method: str, seed: int, **options: Any) -> Fit:
    """`fit` without its warnings, for callers that make many fits and report on them together."""
    settings, sampling = checked_options(method, seed, options)
    fleet, notes = screened(training_fleet(data))
    for text in notes:
        note(text)
    settings = choose_settings(fleet, settings, seed)
    gem = fit_point(fleet, settings, learn_preprocessor(fleet, settings), seed=seed)
    point = Fit(fleet.schema, gem.parameters, gem, notes=(*fleet.notes, *notes))
    return point if method == "gem" else _with_posterior(point, sampling, seed)


def training_fleet(data: Histories) -> Fleet:
    fleet = data if isinstance(data, Fleet) else read_fleet(data)
    fleet.require_outcomes()
    return fleet


def checked_options(method: str, seed: int, options: dict[str, Any]) -> tuple[Settings, Sampling]:
    if method not in ("nuts", "gem"):
        raise InputError(f"method is {method!r}. Choose one of: nuts, gem.")
    if seed < 0:
        raise InputError(f"seed is {seed}. Give 0 or more.")
    model, sampler = ([field.name for field in fields(kind)] for kind in (Settings, Sampling))
    for name in options.keys() - {*model, *sampler}:
        raise InputError(f"There is no option {name!r}. Choose from: {', '.join(model + sampler)}.")
    settings = Settings(**{name: value for name, value in options.items() if name in model})
    return settings.with_defaults(), Sampling(
        **{name: value for name, value in options.items() if name in sampler}
    )


def _with_posterior(point: Fit, sampling: Sampling, seed: int) -> Fit:
    from bayes_iohmm.inference.posterior.nuts import sample

    samples, diagnostics = sample(point.gem, point.schema, sampling, seed)
    pooled = {
        name: variable.to_numpy().reshape(-1, *variable.shape[2:])
        for name, variable in samples["posterior"].items()
    }
    total = len(pooled["rows"])
    spreads = pooled.get("wear_spread", np.zeros(total))
    kept = evenly_spaced(total, _KEPT_DRAWS)
    draws = [
        Estimate(pooled["rows"][i], spreads[i], pooled["means"][i], pooled["covariances"][i]) for i in kept
    ]
    parameters = point.gem.structure.parameters(draws)
    return replace(point, parameters=parameters, samples=samples, diagnostics=diagnostics)
