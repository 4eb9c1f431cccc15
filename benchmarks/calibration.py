"""Simulation-based calibration of the PyMC model and its sampler.

    python benchmarks/calibration.py [--json]

Parameters are drawn from the model's prior, a fleet is simulated from them, and the posterior is sampled.
If all is right, the true value's rank among the draws is uniform, and the p-values are not small.
"""

from __future__ import annotations

from functools import partial

import numpy as np
import pandas as pd
import pymc as pm
from harness import Figures, main
from scipy import stats

import bayes_iohmm as bi
from bayes_iohmm.features.evidence import Evidence
from bayes_iohmm.inference.estimate import PointFit
from bayes_iohmm.inference.gem.ascent import GEM
from bayes_iohmm.inference.posterior.nuts import sample
from bayes_iohmm.inference.settings import Sampling
from bayes_iohmm.inference.structure import Estimate
from bayes_iohmm.workers import parallel_map

FLEETS, UNITS, LONGEST, BINS = 300, 12, 80, 10
PRIORS = bi.Priors(
    stay=20, advance=3, noise=0.5, noise_readings=8
)  # lives of some 25 rows, in visible stages
WATCHED = {
    "advance, first stage": lambda d: d["rows"][..., 0, 0, 1],
    "early failure": lambda d: d["rows"][..., 1, 1, 2],
    "failure, last stage": lambda d: d["rows"][..., 1, 2, 2],
    "wear spread": lambda d: d["wear_spread"],
    "mean, first stage": lambda d: d["means"][..., 0, 0, 0],
    "mean, last stage": lambda d: d["means"][..., 0, 2, 1],
    "precision": lambda d: d["precisions"][..., 0, 0, 0, 0],
    "coupling": lambda d: d["precisions"][..., 0, 0, 0, 1],
}


def ranks(template: bi.Fit, prior: dict[str, np.ndarray], index: int) -> list[float]:
    """The features are modelled as they are: preprocessing that is learned from them has no prior."""
    truth = {name: values[index] for name, values in prior.items()}
    structure, settings = template.gem.structure, template.settings
    estimate = Estimate(
        truth["rows"], truth["wear_spread"], truth["means"], np.linalg.inv(truth["precisions"])
    )
    # Each unit keeps its action, as no row would show a switch on the step that fails.
    fleet = bi.simulate_fleet(
        UNITS, structure.parameters([estimate]), switch=0, longest=LONGEST, seed=index
    ).fleet
    evidence = Evidence(
        fleet.offsets, fleet.failed, fleet.actions, fleet.readings, np.ones(len(fleet.actions))
    )
    start = GEM(evidence, structure, PRIORS).fit(restarts=4, seed=index).estimate
    point = PointFit(settings, template.preprocessor, evidence, structure, start, (), True)
    posterior = sample(point, template.schema, Sampling(draws=250, chains=2), index)[0]["posterior"]
    draws = {name: variable.to_numpy()[:, ::5] for name, variable in posterior.items()}
    return [np.mean(pick(draws) < pick(truth)) for pick in WATCHED.values()]


def calibration() -> Figures:
    shape = {"states": 3, "classes": 3, "project": False, "baseline": False, "mid_life": False, "weight": 1}
    table = bi.simulate_fleet(10, mix=[0, 1, 1]).fleet.to_frame().drop(columns=["pressure", "current"])
    template = bi.fit(table, method="gem", covariance="tied", outliers=0, priors=PRIORS, **shape)
    names = ["rows", "wear_spread", "means", "precisions"]
    prior = dict(
        zip(names, pm.draw([template.model[name] for name in names], FLEETS, random_seed=0), strict=True)
    )
    found = np.array(parallel_map(partial(ranks, template, prior), range(FLEETS), "Calibrating"))
    rows = [
        (
            name,
            stats.chisquare(np.histogram(own, BINS, (0, 1))[0]).pvalue,
            np.mean((own >= 0.05) & (own <= 0.95)),
        )
        for name, own in zip(WATCHED, found.T, strict=True)
    ]
    return {"calibration": pd.DataFrame(rows, columns=["parameter", "p_uniform", "coverage_90"])}


if __name__ == "__main__":
    main(__doc__, {"calibration": calibration})
