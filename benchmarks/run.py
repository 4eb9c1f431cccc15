"""Speed and memory: beside the peers, as data grows, and for the commands.

    python benchmarks/run.py [--only gradient default_gradient em sampling scaling fits small_fits commands]

Needs the [benchmark] extra, and FD001 in the folder that BAYES_IOHMM_DATA names. Keep the machine idle.
"""

from __future__ import annotations

import os
import resource
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import cache, partial
from typing import Any

import numpy as np
import pandas as pd
from fleets import six_stages
from harness import Figures, best_seconds, cmapss, data_file, in_new_process, main
from peer_likelihoods import by_dynamax, by_dynamax_in_classes, by_scan
from threadpoolctl import threadpool_limits

import bayes_iohmm as bi
from bayes_iohmm.features.screening import screened
from bayes_iohmm.inference.gem.ascent import GEM
from bayes_iohmm.model.kernels.likelihood import score
from bayes_iohmm.model.kernels.observations import observe

# Every sensor and nothing that the peers lack.
PLAIN = {
    "classes": 1,
    "project": False,
    "baseline": False,
    "mid_life": False,
    "weight": 1,
    "outliers": 0,
    "covariance": "tied",
}
UNUSED = np.zeros((2, 1, 1))  # the arguments for attributes and repairs
LANES = (25, 50, 57)  # the peers get the fastest of these layouts
LARGE = {"states": 22, "classes": 5, "project": True, "baseline": True, "weight": 1, "covariance": "tied"}
# ESS means something only where chains mix. Ours do here, but not on every subset or with more stages.
SAMPLED, SAMPLED_ENGINES, DRAWS = PLAIN | {"states": 5, "baseline": True}, 20, 500


@contextmanager
def one_core() -> Iterator[None]:
    cores = os.sched_getaffinity(0)
    os.sched_setaffinity(0, {min(cores)})
    try:
        with threadpool_limits(1), bi.parallel(jobs=1):
            yield
    finally:
        os.sched_setaffinity(0, cores)


@one_core()
def gradient() -> Figures:
    import pytensor
    import pytensor.tensor as pt

    from bayes_iohmm.inference.posterior.op import MarginalLikelihood, fixed_inputs

    point = bi.fit(cmapss("train"), method="gem", states=10, **PLAIN).gem
    initial, moves, means, covariances = point.iohmm.expand(point.estimate)
    # Off the mode, so that the gradients that are compared are not all near zero.
    # A move that does not exist is given as in our PyMC model.
    values = (
        np.log(moves, out=np.full(moves.shape, -1e4), where=moves > 0),
        1.02 * means,
        np.linalg.inv(1.1 * covariances),
    )
    symbols = [pt.tensor(shape=value.shape, dtype="float64") for value in values]

    def compiled(log_likelihood: Any) -> Callable[[], Any]:
        outputs = [log_likelihood, *pytensor.grad(log_likelihood, symbols)]
        return partial(pytensor.function(symbols, outputs, mode="NUMBA"), *values)

    fixed = fixed_inputs(initial, point.observe(point.evidence, by_life=True))
    ours = compiled(MarginalLikelihood()(*symbols, *UNUSED, *fixed)[0].sum())
    scans = [compiled(by_scan(point.evidence, 10, lanes, *symbols)) for lanes in LANES]
    jitted = [partial(by_dynamax(point.evidence, 10, lanes), *values) for lanes in LANES]
    # dynamax raises probabilities below 1e-15, so it agrees less closely.
    results = [(scan(), 1e-9) for scan in scans] + [
        ([function()[0], *function()[1]], 1e-3) for function in jitted
    ]
    for (value, *slopes), tolerance in results:
        slopes[2] = 0.5 * (slopes[2] + slopes[2].swapaxes(-1, -2))
        for theirs, mine in zip([value, *slopes], ours(), strict=True):
            np.testing.assert_allclose(theirs, mine, atol=tolerance * np.abs(mine).max())
    mine, *peers = best_seconds(ours, *scans, *jitted, rounds=20, in_a_row=4)  # as a sampler calls
    by_scanning, by_jax = min(peers[: len(LANES)]), min(peers[len(LANES) :])
    return {
        "gradient_ms": 1e3 * mine,
        "scan_ms": 1e3 * by_scanning,
        "dynamax_ms": 1e3 * by_jax,
        "gradient_vs_scan": by_scanning / mine,
        "gradient_vs_dynamax": by_jax / mine,
    }


@one_core()
def default_gradient() -> Figures:
    """On the largest chain that the defaults use: 128 stages in 9 wear classes, on one health index."""
    from bayes_iohmm.inference.posterior.op import value_and_gradient

    point = bi.fit(cmapss("train"), method="gem", form="pace", outliers=0, weight=1).gem
    initial, moves, means, covariances = point.iohmm.expand(point.estimate)
    values = np.log(moves, out=np.full(moves.shape, -1e4), where=moves > 0), 1.02 * means, 0.9 / covariances
    data = point.observe(point.evidence, by_life=True)
    ours = partial(value_and_gradient, *values, *UNUSED, initial, *data[2:])
    peers = [partial(by_dynamax_in_classes(point.evidence, initial, groups), *values) for groups in (1, 5)]
    (by_life, *slopes), (value, peer_slopes) = ours(), peers[0]()
    for theirs, mine in zip([value, *peer_slopes], [by_life.sum(), *slopes[:3]], strict=True):
        np.testing.assert_allclose(theirs, mine, atol=1e-2 * np.abs(mine).max())
    mine, *theirs = best_seconds(ours, *peers, rounds=3, in_a_row=2)
    return {"default_gradient_ms": 1e3 * mine, "default_gradient_vs_dynamax": min(theirs) / mine}


@one_core()
def em() -> Figures:
    ratios = {
        f"em_{stages}_{form}_vs_hmmlearn": _em_ratio(stages, form)
        for stages in (6, 20)
        for form in ("full", "tied")
    }
    return ratios | {"em_vs_hmmlearn": min(ratios.values())}


def _em_ratio(stages: int, form: str, iterations: int = 5) -> float:
    from hmmlearn.hmm import GaussianHMM

    point = bi.fit(cmapss("train"), method="gem", states=stages, **PLAIN | {"covariance": form}).gem
    # hmmlearn knows no failures, and gives each state its own parameters.
    evidence = replace(point.evidence, failed=np.zeros_like(point.evidence.failed))
    gem = GEM(
        evidence, replace(point.iohmm, structure=replace(point.structure, knot_stages=tuple(range(stages))))
    )
    # Started without the failures, no life would seem to reach the last stages.
    state = GEM(point.evidence, gem.iohmm).init().state
    start, lengths = gem.evaluate(state, ()), np.diff(evidence.offsets)
    initial, moves, means, covariances = gem.iohmm.expand(start.estimate)
    moves[..., -1] = 0
    moves /= moves.sum(axis=-1, keepdims=True)

    def peer() -> Any:
        model = GaussianHMM(
            stages, form, n_iter=iterations, tol=-np.inf, init_params="", implementation="scaling"
        )
        model.startprob_, model.means_ = initial[0], means[0]
        model.transmat_ = np.diag(moves[0, 0, :, 0]) + np.diag(moves[0, 0, :-1, 1], k=1)
        model.covars_ = covariances[0] if form == "full" else covariances[0, 0]
        return model

    def ours() -> None:
        ascent = start
        for _ in range(iterations):
            ascent = gem.evaluate(gem.step(ascent), ascent.objective)

    mine = score(gem.data, initial, moves, means, covariances).log_likelihood
    np.testing.assert_allclose(peer().score(evidence.features, lengths), mine, rtol=1e-9)
    mine, theirs = best_seconds(ours, lambda: peer().fit(evidence.features, lengths), rounds=4)
    return theirs / mine


def sampling() -> Figures:
    """Each side starts in a new process with empty caches, and has the same cores."""
    found = {}
    with tempfile.TemporaryDirectory() as ours, tempfile.TemporaryDirectory() as theirs:
        for name, method, folder in [
            ("cold", _our_draws, ours),
            ("warm", _our_draws, ours),
            ("scan", _scan_draws, theirs),
        ]:
            caches = {"NUMBA_CACHE_DIR": folder, "PYTENSOR_FLAGS": f"base_compiledir={folder}"}
            found[name] = in_new_process(_sampled, method, **caches)
    (*_, means, errors), (*_, peer_means, peer_errors) = found["cold"], found["scan"]
    np.testing.assert_array_less(np.abs(means - peer_means), 6 * np.hypot(errors, peer_errors))
    rates = {name: ess / seconds for name, (seconds, ess, *_) in found.items()}
    figures = {
        f"sampling_{name}_{what}": figures[i]
        for name, figures in found.items()
        for i, what in enumerate(["seconds", "ess"])
    }
    return figures | {
        "ess_per_second_vs_scan": rates["cold"] / rates["scan"],
        "ess_per_second_cached_vs_scan": rates["warm"] / rates["scan"],
    }


def _sampled(method: Callable[[bi.Fleet], tuple[float, Any]]) -> tuple[float, float, np.ndarray, np.ndarray]:
    """Seconds, the least bulk ESS of the rows and means, and the means' estimates with their errors."""
    import arviz

    with bi.quiet():
        seconds, posterior = method(screened(bi.read_fleet(cmapss("train")))[0].take(range(SAMPLED_ENGINES)))
    rows, means = (arviz.ess(posterior, var_names=[name])[name].to_numpy() for name in ("rows", "means"))
    draws = posterior["means"].to_numpy()
    least = min(means.min(), rows[posterior["rows"].to_numpy().std(axis=(0, 1)) > 0].min())
    return seconds, float(least), draws.mean(axis=(0, 1)), draws.std(axis=(0, 1)) / np.sqrt(means)


def _our_draws(fleet: bi.Fleet) -> tuple[float, Any]:
    began = time.perf_counter()
    fit = bi.fit(fleet, draws=DRAWS, **SAMPLED)
    return time.perf_counter() - began, fit.samples["posterior"]


def _scan_draws(fleet: bi.Fleet) -> tuple[float, Any]:
    """The same priors and transforms under nutpie's defaults. The start at GEM's estimate is not charged."""
    import nutpie
    import pymc as pm

    fit = bi.fit(fleet, method="gem", **SAMPLED)
    began = time.perf_counter()
    model = fit.model
    # The observed variable is swapped for the same likelihood, written with scan.
    model.observed_RVs.clear()
    with model:
        pm.Potential(
            "scanned",
            by_scan(fit.gem.evidence, SAMPLED["states"], SAMPLED_ENGINES // 2, *fit._graph.arguments),
        )
    for name, value in fit.initvals.items():
        model.set_initval(model[name], value)
    trace = nutpie.sample(
        nutpie.compile_pymc_model(model, jitter_rvs=set()), draws=DRAWS, chains=4, seed=0, progress_bar=False
    )
    return time.perf_counter() - began, trace["posterior"]


def scaling() -> Figures:
    small, large = (in_new_process(_costs_at, units) for units in (1_750, 17_500))
    per_row = 10 * small["rows"] / large["rows"]
    figures = {
        f"{work}_tenfold": per_row * large[work] / small[work] for work in ("gem", "gradient", "prediction")
    }
    return figures | {f"large_{name}": large[name] for name in ("rows", "gem", "gem_gib")}


def _costs_at(units: int) -> dict[str, float]:
    with bi.quiet():
        bi.fit(bi.simulate_fleet(20).fleet, method="gem", **LARGE)  # loads the kernels
        fleet = bi.simulate_fleet(units).fleet
        began = time.perf_counter()
        fit = bi.fit(fleet, method="gem", **LARGE)
        costs = {"rows": len(fleet.actions), "gem": time.perf_counter() - began}
        costs["gem_gib"] = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
        data = observe(fit.gem.evidence, per_action=False, covariance="tied")
        arrays = fit.gem.iohmm.expand(fit.gem.estimate)
        costs["gradient"], costs["prediction"] = best_seconds(
            lambda: score(data, *arrays), lambda: fit.predict(fleet), rounds=2
        )
    return costs


def fits() -> Figures:
    """The default fit of each public fleet, FD002 among them, and of a made-up one: time and diagnostics."""
    fleets = {path.stem: bi.read_fleet(path) for path in sorted(data_file("fleets").glob("*.csv"))}
    fleets |= {"fd002": bi.read_fleet(cmapss("train", "FD002")), "six stages": six_stages(120, 0)}
    table = pd.DataFrame({"fleet": name, **_fit_figures(fleet, 0)} for name, fleet in fleets.items())
    return {
        "fits": table.assign(times_fd001=table["seconds"] / table.query("fleet == 'fd001'")["seconds"].item())
    }


def small_fits() -> Figures:
    """The same for ten sets of six turbofans, where the posterior is farthest from normal."""
    fleet = bi.read_fleet(cmapss("train"))
    sets = np.arange(60).reshape(10, 6)
    return {"small_fits": pd.DataFrame(_fit_figures(fleet.take(six), seed) for seed, six in enumerate(sets))}


@cache
def _load_kernels() -> None:
    bi.fit(bi.simulate_fleet(3).fleet, form="pace", states=4, draws=10)


@one_core()
def _fit_figures(fleet: bi.Fleet, seed: int) -> dict[str, float]:
    _load_kernels()
    began = time.process_time()
    fit = bi.fit(fleet, seed=seed)
    chains = [model.diagnostics for *_, model in fit.members if isinstance(model, bi.Fit)]
    return {
        "seconds": time.process_time() - began,
        "r_hat": max(chain.r_hat for chain in chains),
        "ess": min(chain.ess for chain in chains),
        "meets_standard": not any(chain.problems for chain in chains),
    }


def commands() -> Figures:
    """In seconds, with warm caches, beside the time that Python takes to import pandas."""
    with tempfile.TemporaryDirectory() as folder:

        def python(*words: Any) -> Callable[[], Any]:
            return partial(
                subprocess.run, [sys.executable, *words], cwd=folder, check=True, capture_output=True
            )

        ours, test = partial(python, "-m", "bayes_iohmm"), cmapss("test")
        ours("run", cmapss("train"), "--current", test, "-o", "out")()
        quick = best_seconds(
            ours("--help"), ours("predict", "out/model.nc", test), python("-c", "import pandas"), rounds=5
        )
    seconds = dict(zip(["help", "predict", "import_pandas"], quick, strict=True))
    return {f"{name}_seconds": value for name, value in seconds.items()} | {
        f"{name}_vs_import_pandas": seconds[name] / seconds["import_pandas"] for name in ("help", "predict")
    }


if __name__ == "__main__":
    parts = gradient, default_gradient, em, sampling, scaling, fits, small_fits, commands
    main(__doc__, {part.__name__: part for part in parts})
