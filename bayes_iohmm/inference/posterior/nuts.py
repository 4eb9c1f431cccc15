"""One chain of the No-U-Turn Sampler, through nutpie."""

from __future__ import annotations

import threading
from contextlib import suppress
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from bayes_iohmm.inference.posterior.density import Density
from bayes_iohmm.inference.posterior.diagnostics import DEEPEST_TREE
from bayes_iohmm.inference.posterior.versions import group_of, start_nutpie
from bayes_iohmm.inference.posterior.whitening import Whitening
from bayes_iohmm.runtime.workers import task_reporter

_JITTER = 1.5  # standard deviations of the posterior's normal approximation
_POLL = 0.1  # seconds
_NUTPIE_NAMES = {"lp": "logp", "tree_depth": "depth", "acceptance_rate": "mean_tree_accept"}

_running: set[threading.Event] = set()  # each is set once its sampler's thread has stopped


class Run(NamedTuple):
    """One chain's draws, the gradient and each life's log-likelihood at them, and ArviZ's statistics."""

    vectors: np.ndarray
    gradients: np.ndarray
    by_life: np.ndarray
    diverging: np.ndarray
    energy: np.ndarray
    lp: np.ndarray
    tree_depth: np.ndarray
    n_steps: np.ndarray
    step_size: np.ndarray
    acceptance_rate: np.ndarray

    def then(self, later: Run) -> Run:
        pairs = zip(self, later, strict=True)
        return Run(*(np.concatenate([earlier, more.astype(earlier.dtype)]) for earlier, more in pairs))


STATISTICS = Run._fields[3:]


def wait_for_samplers() -> None:
    """Wait until every sampler's thread has stopped, since one that outlives the interpreter crashes it."""
    for stopped in list(_running):
        stopped.wait(timeout=30)


def near_mode(density: Density, whitening: Whitening, seed: int) -> np.ndarray:
    """Spread wider than the posterior, so that R-hat can tell chains apart, but not onto a cliff."""
    size = len(whitening.centre)
    z = np.random.default_rng(seed).normal(0, _JITTER, size)
    lowest = density(whitening.centre)[0] - _JITTER**2 * (size + 10)
    while whitening.pull(density, z)[0] < lowest:
        z *= 0.7
    return z


@dataclass(frozen=True)
class Nuts:
    """Runs one chain from a seed, and from a given vector or one near the mode."""

    density: Density
    whitening: Whitening
    draws: int
    tune: int
    target_accept: float

    def __call__(self, task: tuple[int, np.ndarray | None]) -> Run:
        (seed, start), report, stopped = task, task_reporter(), threading.Event()
        trajectory, kept = dict[bytes, list[np.ndarray]](), list[list[np.ndarray]]()

        def logp(z: np.ndarray) -> tuple[float, np.ndarray]:
            value, gradient, by_life = self.density.with_lives(self.whitening.vector(z))
            trajectory[z.tobytes()] = [gradient, by_life]
            return value, self.whitening.slope(gradient)

        def keep(z: np.ndarray) -> None:
            """Keep what was found at a draw, which is one of the points just tried."""
            if z.tobytes() not in trajectory:
                logp(z)
            kept.append(trajectory[z.tobytes()])
            trajectory.clear()

        first = (
            near_mode(self.density, self.whitening, seed) if start is None else self.whitening.whitened(start)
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
        return Run(
            self.whitening.vector(group_of(trace, "posterior")["z"].to_numpy()[0]),
            *map(np.array, zip(*kept[-self.draws :], strict=True)),
            *(statistics[_NUTPIE_NAMES.get(name, name)].to_numpy()[0] for name in STATISTICS),
        )
