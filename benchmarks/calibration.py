"""Simulation-based calibration of the PyMC model and its sampler, for each form of chain.

    python benchmarks/calibration.py [--only pace warning steps known] [--json]

Parameters are drawn from the model's prior, a fleet is simulated from them, and the posterior is sampled.
If all is right, the true value's rank among the draws is uniform, and the p-values are not small.
The form `known` has a make, a size, repairs and a datasheet.
"""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
import pymc as pm
from harness import Figures, main
from scipy import stats

import bayes_iohmm as bi
from bayes_iohmm.common.spacing import evenly_spaced
from bayes_iohmm.features.evidence import Evidence
from bayes_iohmm.inference.gem.ascent import GEM
from bayes_iohmm.inference.posterior.sampling import sample
from bayes_iohmm.inference.posterior.stopping import Budget
from bayes_iohmm.inference.settings import Sampling
from bayes_iohmm.inference.structure import Estimate
from bayes_iohmm.runtime.workers import parallel_map

FLEETS, UNITS, LONGEST, BINS, KEPT_DRAWS = 100, 10, 60, 5, 99
GRADIENTS = 15_000  # for the default sampler, which then gives up sooner
FREE_STEPS = {
    "states": 3,
    "classes": 3,
    "project": False,
    "baseline": False,
    "mid_life": False,
    "covariance": "tied",
    "priors": bi.Priors(stay=20, advance=3, noise=0.5, noise_readings=8),  # some 25 rows, in visible stages
}
FORMS = {
    "pace": {"form": "pace", "states": 24, "classes": 3, "max_jump": 4},
    "warning": {"form": "warning", "states": 5},
    "steps": FREE_STEPS,
    "known": {"form": "pace", "states": 24, "classes": 3, "max_jump": 4, "priors": bi.Priors(mean_life=120)},
}


def ranks(template: bi.Fit, prior: dict[str, np.ndarray], index: int) -> dict[str, float]:
    """Of each variable's last entry. The features are modelled as they are: a learned index has no prior."""
    truth, point = {name: values[index] for name, values in prior.items()}, template.gem
    wear = {name: truth[name] for name in point.estimate.wear}
    parameters = point.iohmm.parameters([Estimate(wear, truth["means"], np.linalg.inv(truth["precisions"]))])
    known, by_unit = point.evidence, parameters.take([0] * UNITS)
    by_unit = replace(
        by_unit, initial=by_unit.initial * np.exp(parameters.log_class_ratios(known.design))[..., None]
    )
    # Each unit keeps its action, as no row would show a switch on the step that fails.
    use = {"switch": 0, "repairs": known.repaired.mean(), "longest": LONGEST}
    fleet = bi.simulate_fleet(UNITS, by_unit, draws=range(UNITS), seed=index, **use).fleet
    evidence = replace(
        Evidence.of(fleet, fleet.readings, np.ones(len(fleet.actions))),
        attributes=known.attributes,
        attribute_of_column=known.attribute_of_column,
    )
    start = GEM(evidence, point.iohmm).fit(seed=index).estimate
    if point.iohmm.readings.keeps_profile:  # the profile is part of the prior, so it stays the template's
        start = point.estimate._replace(wear=start.wear)
    point = replace(point, evidence=evidence, estimate=start)
    posterior = sample(point, template.schema, Sampling(), index, Budget(0, GRADIENTS))[0]["posterior"]
    count = posterior.sizes["chain"] * posterior.sizes["draw"]
    kept = evenly_spaced(count, KEPT_DRAWS)
    return {
        name: np.mean(posterior[name].to_numpy().reshape(count, -1)[kept, -1] < np.ravel(truth[name])[-1])
        for name in truth
        if name in posterior and np.ptp(prior[name], axis=0).any()  # a fleet may have had no repair
    }


def calibration(form: str) -> Figures:
    table = bi.simulate_fleet(10, mix=[0, 1, 1]).fleet.to_frame().drop(columns=["pressure", "current"])
    table, attributes = table[table.time % 4 == 0].drop(columns="failed"), None
    if form == "known":
        number, attributes = table.unit.str[1:].astype(int), ["make", "size"]
        table = table.assign(
            make=(number % 3).map("ABC".__getitem__), size=number, repaired=table.time % 80 == 0
        )
    short = bi.read_fleet(table, all_failed=True, attributes=attributes)
    template = bi.fit(short, method="gem", weight=1, outliers=0, **FORMS[form])
    names = [*template.gem.estimate.wear, "means", "precisions"]
    draws = pm.draw([template.model[name] for name in names], FLEETS, random_seed=0)
    prior = dict(zip(names, draws, strict=True))
    found = pd.DataFrame(parallel_map(partial(ranks, template, prior), range(FLEETS), "Calibrating"))
    rows = [
        (
            name,
            stats.chisquare(np.histogram(ranked, BINS, (0, 1))[0]).pvalue,
            ranked.dropna().between(0.05, 0.95).mean(),
        )
        for name, ranked in found.items()
    ]
    return {form: pd.DataFrame(rows, columns=["parameter", "p_uniform", "coverage_90"])}


if __name__ == "__main__":
    main(__doc__, {form: partial(calibration, form) for form in FORMS})
