"""Drawing from the posterior by NUTS, one chain to a task."""

from __future__ import annotations

from dataclasses import dataclass, replace
from itertools import count

import numpy as np
import nutpie
import xarray as xr
from nutpie.compiled_pyfunc import from_pyfunc

from bayes_iohmm.data.fleet import Schema
from bayes_iohmm.inference.estimate import PointFit
from bayes_iohmm.inference.posterior.density import Density
from bayes_iohmm.inference.posterior.diagnostics import Diagnostics
from bayes_iohmm.inference.posterior.graph import build_model
from bayes_iohmm.inference.posterior.versions import group_of
from bayes_iohmm.inference.posterior.whitening import Whitening
from bayes_iohmm.inference.settings import Sampling
from bayes_iohmm.progress import note
from bayes_iohmm.workers import parallel_map, task_reporter

_DRAWS = 250
_RETRY_WORK = 6e10  # gradients x rows x states, for a second run
_CALL_WORK = 5e5  # what a gradient costs whatever its size
_MOST_LONGER = 4
_HOPE = 60  # a second run that promises a smaller ESS is not tried
_JITTER = 1.5  # standard deviations of the posterior's normal approximation
_STATISTICS = {
    "diverging": "diverging",
    "energy": "energy",
    "logp": "lp",
    "depth": "tree_depth",
    "n_steps": "n_steps",
    "step_size": "step_size",
    "mean_tree_accept": "acceptance_rate",
}


def sample(
    point: PointFit, schema: Schema, sampling: Sampling, seed: int
) -> tuple[dict[str, xr.Dataset], Diagnostics]:
    """The trace's groups `posterior` and `sample_stats`, and how good they are."""
    density = Density(build_model(point, schema))
    (whitening,) = parallel_map(Whitening.find, [density], "Finding the posterior's shape")
    chain = _Chain(density, whitening, sampling.draws or _DRAWS, sampling.tune, sampling.target_accept)
    seeds = np.random.SeedSequence(seed).generate_state(sampling.chains).tolist()
    samples = _run(chain, seeds)
    diagnostics = Diagnostics.of(samples)
    longer = _affordable(point, samples)
    if (
        sampling.draws is None
        and diagnostics.problems
        and longer > 1
        and longer * diagnostics.ess_bulk > _HOPE
    ):
        note(f"The chains have not settled, so they are run again with {longer} times the draws.")
        accept = max(chain.target_accept, 0.9) if diagnostics.divergences else chain.target_accept
        samples = _run(
            replace(chain, draws=longer * _DRAWS, tune=2 * chain.tune, target_accept=accept), seeds
        )
        diagnostics = Diagnostics.of(samples)
    return samples, diagnostics


def _affordable(point: PointFit, samples: dict[str, xr.Dataset]) -> int:
    """How many times longer a second run may be. Work is counted and not timed, so that a fit repeats."""
    work = len(point.evidence.actions) * point.structure.initial.size + _CALL_WORK
    return min(int(_RETRY_WORK / (work * int(samples["sample_stats"]["n_steps"].sum()))), _MOST_LONGER)


def _run(chain: _Chain, seeds: list[int]) -> dict[str, xr.Dataset]:
    vectors, statistics = zip(*parallel_map(chain, seeds, "Sampling the posterior"), strict=True)
    posterior = chain.density.dataset(np.array(vectors))
    posterior["covariances"] = posterior["precisions"].copy(data=np.linalg.inv(posterior["precisions"]))
    by_chain = {name: (("chain", "draw"), [own[name] for own in statistics]) for name in statistics[0]}
    places = {"chain": posterior["chain"], "draw": posterior["draw"]}
    return {"posterior": posterior, "sample_stats": xr.Dataset(by_chain, places)}


@dataclass(frozen=True)
class _Chain:
    """Runs one chain from a seed."""

    density: Density
    whitening: Whitening
    draws: int
    tune: int
    target_accept: float

    def __call__(self, seed: int) -> tuple[np.ndarray, dict[str, np.ndarray]]:
        density, whitening = self.density, self.whitening
        size, report, done = len(whitening.centre), task_reporter(), count(1)

        def keep(z: np.ndarray) -> dict[str, np.ndarray]:
            report(next(done) / (self.tune + self.draws + 1))
            return {"z": z.copy()}

        target = from_pyfunc(
            size,
            lambda: lambda z: whitening.pull(density, z),
            lambda *_: keep,
            [np.dtype(float)],
            [(size,)],
            ["z"],
            make_initial_point_fn=self._start,
        )
        sampler = nutpie.sample(
            target,
            draws=self.draws,
            tune=self.tune,
            target_accept=self.target_accept,
            maxdepth=8,
            chains=1,
            cores=1,
            seed=seed,
            save_warmup=False,
            progress_bar=False,
            blocking=False,  # or nutpie would take Ctrl-C to mean "return the draws so far"
        )
        try:
            trace = sampler.wait()
        except KeyboardInterrupt:
            sampler.cancel()
            raise
        statistics = group_of(trace, "sample_stats")
        kept = {ours: statistics[theirs].to_numpy()[0] for theirs, ours in _STATISTICS.items()}
        return whitening.vector(group_of(trace, "posterior")["z"].to_numpy()[0]), kept

    def _start(self, seed: int) -> np.ndarray:
        """Spread wider than the posterior, so that R-hat can tell chains apart, but not onto a cliff."""
        size = len(self.whitening.centre)
        z = np.random.default_rng(seed).normal(0, _JITTER, size)
        lowest = self.density(self.whitening.centre)[0] - _JITTER**2 * (size + 10)
        while self.whitening.pull(self.density, z)[0] < lowest:
            z *= 0.7
        return z
