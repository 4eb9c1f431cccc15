"""Hamiltonian Monte Carlo by quarter turns, for a posterior that NUTS has found to be nearly normal.

In a standard normal, a trajectory is a circle. NUTS goes half-way round, to the mirror image of its start,
so its draws tell little about the spread. A quarter turn gives an independent draw for half the steps.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from bayes_iohmm.inference.posterior.density import Density
from bayes_iohmm.inference.posterior.nuts import Run
from bayes_iohmm.inference.posterior.whitening import Whitening
from bayes_iohmm.runtime.workers import task_reporter

_TURN = 1.15 * np.pi / 2  # a little over a quarter, which makes up for the draws that are refused
_JITTER = 0.15  # of a step's size, so that no orbit repeats
_CAREFUL = 0.1  # the share of draws with twice the steps, which can leave a place too stiff for the rest
_DIVERGENT = 1000.0  # an error in energy, as for NUTS


@dataclass(frozen=True)
class Turns:
    """Runs one chain on from a vector. Most draws take so many `steps`. Each is accepted or refused."""

    density: Density
    whitening: Whitening
    draws: int
    steps: int

    def __call__(self, task: tuple[int, np.ndarray]) -> Run:
        rng, report, kept = np.random.default_rng(task[0]), task_reporter(), []
        z = self.whitening.whitened(task[1])
        value, force, found = self._beyond_normal(z)
        for draw in range(self.draws):
            report(draw / self.draws)
            momentum, steps = rng.normal(size=len(z)), self.steps * (1 + (rng.random() < _CAREFUL))
            angle = _TURN / steps * rng.uniform(1 - _JITTER, 1 + _JITTER)
            energy, end, push = momentum @ momentum / 2 - value, z, force
            for _ in range(steps):  # the normal part is solved exactly, and the rest kicks
                momentum = momentum + angle / 2 * push
                end, momentum = (
                    np.cos(angle) * end + np.sin(angle) * momentum,
                    np.cos(angle) * momentum - np.sin(angle) * end,
                )
                end_value, push, at_end = self._beyond_normal(end)
                momentum = momentum + angle / 2 * push
            with np.errstate(all="ignore"):
                error = np.nan_to_num(momentum @ momentum / 2 - end_value - energy, nan=np.inf)
            chance = np.exp(-np.maximum(error, 0.0))
            if rng.random() < chance:
                z, value, force, found, energy = end, end_value, push, at_end, energy + error
            kept.append(
                {"vectors": self.whitening.vector(z), "lp": value, "energy": energy, **found}
                | {"diverging": error > _DIVERGENT, "acceptance_rate": chance}
                | {"tree_depth": 0, "n_steps": steps, "step_size": angle}
            )
        return Run(*(np.array([draw[name] for draw in kept]) for name in Run._fields))

    def _beyond_normal(self, z: np.ndarray) -> tuple[float, np.ndarray, dict[str, np.ndarray]]:
        """Give the log density, its gradient less a standard normal's, and what a `Run` keeps of a draw."""
        value, gradient, by_life = self.density.with_lives(self.whitening.vector(z))
        return value, self.whitening.slope(gradient) + z, {"gradients": gradient, "by_life": by_life}
