"""One chain of the No-U-Turn Sampler, through nutpie, or of split HMC, for a nearly normal posterior.

In a standard normal, a trajectory is a circle. NUTS goes half-way round, to the mirror image of its start,
so its draws tell little about the spread. A quarter of the circle gives an independent draw for half the
steps. Split HMC (Casas, Sanz-Serna and Shaw, 2022) solves that normal part of the motion exactly.
"""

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
    while whitening.logp_and_grad(density, z)[0] < lowest:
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
        seed, start = task
        report = task_reporter()
        stopped = threading.Event()
        trajectory = dict[bytes, list[np.ndarray]]()
        kept = list[list[np.ndarray]]()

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


_TRAJECTORY = 1.15 * np.pi / 2  # a little over a quarter, which makes up for the draws that are refused
_STEP_JITTER = 0.15  # of a step's size, so that no orbit repeats
_CAREFUL = 0.1  # the share of draws with twice the steps, which can leave a place too stiff for the rest
_DIVERGENT = 1000.0  # an error in energy, as for NUTS


@dataclass(frozen=True)
class SplitHMC:
    """Runs one chain on from a vector. Most draws take so many `steps`. Each is accepted or refused."""

    density: Density
    whitening: Whitening
    draws: int
    steps: int

    def __call__(self, task: tuple[int, np.ndarray]) -> Run:
        rng = np.random.default_rng(task[0])
        report = task_reporter()
        kept = []
        z = self.whitening.whitened(task[1])
        value, force, found = self._residual_logp_and_grad(z)
        for draw in range(self.draws):
            report(draw / self.draws)
            momentum = rng.normal(size=len(z))
            steps = self.steps * (1 + (rng.random() < _CAREFUL))
            angle = _TRAJECTORY / steps * rng.uniform(1 - _STEP_JITTER, 1 + _STEP_JITTER)
            energy = momentum @ momentum / 2 - value
            end = z
            push = force
            cos, sin = np.cos(angle), np.sin(angle)
            for _ in range(steps):  # the normal part is solved exactly, and the rest kicks
                momentum = momentum + angle / 2 * push
                end, momentum = cos * end + sin * momentum, cos * momentum - sin * end
                end_value, push, at_end = self._residual_logp_and_grad(end)
                momentum = momentum + angle / 2 * push
            with np.errstate(all="ignore"):
                error = np.nan_to_num(momentum @ momentum / 2 - end_value - energy, nan=np.inf)
            chance = np.exp(-np.maximum(error, 0.0))
            if rng.random() < chance:
                z = end
                value = end_value
                force = push
                found = at_end
                energy = energy + error
            kept.append(
                {"vectors": self.whitening.vector(z), "lp": value, "energy": energy, **found}
                | {"diverging": error > _DIVERGENT, "acceptance_rate": chance}
                | {"tree_depth": 0, "n_steps": steps, "step_size": angle}
            )
        return Run(*(np.array([draw[name] for draw in kept]) for name in Run._fields))

    def _residual_logp_and_grad(self, z: np.ndarray) -> tuple[float, np.ndarray, dict[str, np.ndarray]]:
        """The log density, its gradient less a standard normal's, and what a `Run` keeps of a draw."""
        value, gradient, by_life = self.density.with_lives(self.whitening.vector(z))
        return value, self.whitening.slope(gradient) + z, {"gradients": gradient, "by_life": by_life}
