"""Drawing from the posterior by NUTS, one chain to a task, for as long as the diagnostics need."""

from __future__ import annotations

import threading
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import xarray as xr

from bayes_iohmm.data.fleet import Schema
from bayes_iohmm.inference.estimate import PointFit
from bayes_iohmm.inference.posterior.density import Density
from bayes_iohmm.inference.posterior.diagnostics import DEEPEST_TREE, Diagnostics
from bayes_iohmm.inference.posterior.graph import build_graph
from bayes_iohmm.inference.posterior.lives import NAME, given_entry
from bayes_iohmm.inference.posterior.versions import group_of, start_nutpie
from bayes_iohmm.inference.posterior.whitening import Whitening
from bayes_iohmm.inference.settings import Sampling
from bayes_iohmm.workers import parallel_map, task_reporter

_DRAWS, _MOST_DRAWS = 300, 3000  # in each chain: at first, and in the end
_RETUNE = 50
_WORK = 2.5e9  # gradients x rows, beyond which chains are not run further
_CALL_ROWS, _ROW_STATES = 25_000, 400  # a call costs as much as these rows, and these states as one more row
_HOPELESS = 1.2  # R-hat of chains that sit in different modes
_JITTER = 1.5  # standard deviations of the posterior's normal approximation
_TRIALS = 8  # points, spread like the chains' starts, at which a narrowed density must hold
_POLL = 0.1  # seconds
_STATISTICS = {
    "diverging": "diverging",
    "energy": "energy",
    "logp": "lp",
    "depth": "tree_depth",
    "n_steps": "n_steps",
    "step_size": "step_size",
    "mean_tree_accept": "acceptance_rate",
}

_running: set[threading.Event] = set()  # each is set once its sampler's thread has stopped


class _Draws(NamedTuple):
    """Of one chain."""

    vectors: np.ndarray
    by_life: np.ndarray
    statistics: dict[str, np.ndarray]

    def then(self, later: _Draws) -> _Draws:
        statistics = {name: np.append(own, later.statistics[name]) for name, own in self.statistics.items()}
        return _Draws(
            np.vstack([self.vectors, later.vectors]), np.vstack([self.by_life, later.by_life]), statistics
        )


def sample(
    point: PointFit, schema: Schema, sampling: Sampling, seed: int, name: str = ""
) -> tuple[dict[str, xr.Dataset], Diagnostics]:
    """The trace's groups, and how good they are. Unless `draws` is given, chains go on until they agree."""
    density, task = (
        Density(build_graph(point, schema), point),
        f"Sampling the posterior ({name})".removesuffix(" ()"),
    )
    ((density, whitening),) = parallel_map(_shaped, [density], "Finding the posterior's shape")
    chain = _Chain(density, whitening, sampling.draws or _DRAWS, sampling.tune, sampling.target_accept)
    seeds = np.random.default_rng(seed)
    chains = _run(chain, [None] * sampling.chains, seeds, task)
    while True:
        samples = _groups(density, point, chains)
        diagnostics, done = Diagnostics.of(samples), len(chains[0].vectors)
        more = 0 if sampling.draws else min(_needed(diagnostics, done), _affordable(point, samples) - done)
        if more < _DRAWS // 3:
            return samples, diagnostics
        accept = max(chain.target_accept, 0.9) if diagnostics.diverges else chain.target_accept
        whitening = chain.whitening.refined(np.vstack([own.vectors for own in chains]))
        chain = replace(chain, whitening=whitening, draws=more, tune=_RETUNE, target_accept=accept)
        later = _run(chain, [own.vectors[-1] for own in chains], seeds, f"{task}, further")
        chains = [own.then(rest) for own, rest in zip(chains, later, strict=True)]


def _shaped(density: Density) -> tuple[Density, Whitening]:
    whitening = Whitening.find(density.narrowed(density.start, []))
    trials = [whitening.vector(_near_mode(density, whitening, seed)) for seed in range(_TRIALS)]
    return density.narrowed(whitening.centre, trials), whitening


def _near_mode(density: Density, whitening: Whitening, seed: int) -> np.ndarray:
    """Spread wider than the posterior, so that R-hat can tell chains apart, but not onto a cliff."""
    size = len(whitening.centre)
    z = np.random.default_rng(seed).normal(0, _JITTER, size)
    lowest = density(whitening.centre)[0] - _JITTER**2 * (size + 10)
    while whitening.pull(density, z)[0] < lowest:
        z *= 0.7
    return z


def _needed(diagnostics: Diagnostics, done: int) -> int:
    """Further draws in each chain. Both 1 / ESS and R-hat's excess fall in proportion to their number."""
    if diagnostics.shortfall <= 1 or (diagnostics.r_hat > _HOPELESS and done > _DRAWS):
        return 0
    return int(done * np.clip(1.3 * diagnostics.shortfall - 1, 0.5, 2.0))


def _affordable(point: PointFit, samples: dict[str, xr.Dataset]) -> int:
    """The most draws in each chain. Work is counted and not timed, so that a fit repeats."""
    structure, steps = point.structure, samples["sample_stats"]["n_steps"]
    work = len(point.evidence.actions) * max(structure.initial.size / _ROW_STATES, 1) + _CALL_ROWS
    return min(int(_WORK / (work * float(steps.mean()) * steps.sizes["chain"])), _MOST_DRAWS)


def _run(
    chain: _Chain, starts: list[np.ndarray | None], seeds: np.random.Generator, task: str
) -> list[_Draws]:
    try:
        return parallel_map(
            chain, zip(seeds.integers(2**31, size=len(starts)).tolist(), starts, strict=True), task
        )
    except BaseException:
        for stopped in list(_running):  # a sampler's thread that outlives the interpreter crashes it
            stopped.wait(timeout=30)
        raise


def _groups(density: Density, point: PointFit, chains: list[_Draws]) -> dict[str, xr.Dataset]:
    posterior = density.dataset(np.array([own.vectors for own in chains]))
    posterior["covariances"] = posterior["precisions"].copy(data=np.linalg.inv(posterior["precisions"]))
    places, lives = (
        {"chain": posterior["chain"], "draw": posterior["draw"]},
        {"life": range(len(point.evidence.failed))},
    )
    statistics = {
        name: (("chain", "draw"), [own.statistics[name] for own in chains]) for name in _STATISTICS.values()
    }
    by_life = np.array([[given_entry(draw, point.evidence) for draw in own.by_life] for own in chains])
    return {
        "posterior": posterior,
        "sample_stats": xr.Dataset(statistics, places),
        "log_likelihood": xr.Dataset({NAME: (("chain", "draw", "life"), by_life)}, places | lives),
        "observed_data": xr.Dataset({NAME: ("life", np.diff(point.evidence.offsets))}, lives),
    }


@dataclass(frozen=True)
class _Chain:
    """Runs one chain from a seed, and from a given vector or one near the mode."""

    density: Density
    whitening: Whitening
    draws: int
    tune: int
    target_accept: float

    def __call__(self, task: tuple[int, np.ndarray | None]) -> _Draws:
        (seed, start), report, stopped = task, task_reporter(), threading.Event()
        trajectory, kept = dict[bytes, np.ndarray](), list[np.ndarray]()

        def logp(z: np.ndarray) -> tuple[float, np.ndarray]:
            value, gradient, trajectory[z.tobytes()] = self.density.with_lives(self.whitening.vector(z))
            return value, self.whitening.slope(gradient)

        def keep(z: np.ndarray) -> None:
            """The draw is one of the points just tried, so its lives' likelihoods are known."""
            if z.tobytes() not in trajectory:
                logp(z)
            kept.append(trajectory[z.tobytes()])
            trajectory.clear()

        first = (
            _near_mode(self.density, self.whitening, seed)
            if start is None
            else self.whitening.whitened(start)
        )
        report(0.0)  # raises if the run was abandoned before this chain's turn
        _running.add(stopped)
        try:
            sampler = start_nutpie(
                logp,
                keep,
                first,
                draws=self.draws,
                tune=self.tune,
                target_accept=self.target_accept,
                maxdepth=DEEPEST_TREE,
                seed=seed,
            )
            trace = None
            try:
                while trace is None:
                    report(len(kept) / (self.tune + self.draws + 1))
                    with suppress(TimeoutError):
                        trace = sampler.wait(timeout=_POLL)
            except BaseException:
                with suppress(Exception):
                    sampler.cancel()
                raise
        finally:
            _running.discard(stopped)
            stopped.set()
        statistics = group_of(trace, "sample_stats")
        return _Draws(
            self.whitening.vector(group_of(trace, "posterior")["z"].to_numpy()[0]),
            np.array(kept[-self.draws :]),
            {ours: statistics[theirs].to_numpy()[0] for theirs, ours in _STATISTICS.items()},
        )
