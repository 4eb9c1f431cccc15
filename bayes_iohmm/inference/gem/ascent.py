"""Generalised EM for the posterior mode. Steps respect the states' order, so the objective never falls."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from bayes_iohmm.features.evidence import Evidence, switching_mix
from bayes_iohmm.inference.gem.emission_step import EmissionStep
from bayes_iohmm.inference.gem.law_step import LawStep
from bayes_iohmm.inference.gem.starts import first_stages, guessed_wear, moves_along, score_along
from bayes_iohmm.inference.gem.wear_step import WearStep
from bayes_iohmm.inference.priors import Priors
from bayes_iohmm.inference.structure import Estimate, Structure
from bayes_iohmm.model.kernels.bundles import with_bundles
from bayes_iohmm.model.kernels.likelihood import Observations, Score, observe, score
from bayes_iohmm.model.kernels.visits import add_visits
from bayes_iohmm.workers import parallel_map

_TRIAL_ITERATIONS = 15  # given to every restart, before the best goes on alone
_REFITS = 20  # M-steps that find the free parameters behind given moves


class State(NamedTuple):
    wear: np.ndarray  # the free parameters of the moves, as the M-step lays them out
    means: np.ndarray
    covariances: np.ndarray


@dataclass(frozen=True, eq=False)
class Ascent:
    """Where GEM stands, and the objective (log-likelihood plus log prior) after each iteration."""

    state: State
    estimate: Estimate
    score: Score
    objective: tuple[float, ...]
    converged: bool = False


class GEM:
    """An `e_step` scores other lives than those of `evidence`, which then only give the start."""

    def __init__(
        self,
        evidence: Evidence,
        structure: Structure,
        priors: Priors,
        e_step: Callable[[Estimate], Score] | None = None,
    ) -> None:
        self.evidence, self.structure = evidence, structure
        data = observe(evidence, per_action=structure.per_action, covariance=structure.covariance)
        self.data = with_bundles(data, structure.stages)
        self._e_step = e_step or partial(expected_score, evidence, self.data, structure)
        self._wear = LawStep(structure, priors) if structure.law else WearStep(structure, priors)
        self._emissions = EmissionStep(structure, priors)
        self._origins = np.eye(structure.origin_of_stage[-1] + 1)[:, structure.origin_of_stage]

    def fit(self, *, restarts: int, seed: int, iterations: int = 300, tolerance: float = 0.01) -> Ascent:
        """The best of several starts, run until an iteration gains less than `tolerance`."""
        # Wear often shows late, so most starts give the early stages more of the life.
        warps = [1.0, *np.exp(np.random.default_rng(seed).uniform(-0.5, 2.0, restarts - 1))]
        trial = partial(self._trial, min(iterations, _TRIAL_ITERATIONS), tolerance)
        best = max(parallel_map(trial, warps, "GEM restarts"), key=lambda ascent: ascent.objective[-1])
        return self.climb(best, iterations - _TRIAL_ITERATIONS, tolerance)

    def _trial(self, iterations: int, tolerance: float, warp: float) -> Ascent:
        return self.climb(self.init(warp), iterations, tolerance)

    def init(self, warp: float = 1.0) -> Ascent:
        """One M-step, with each row's stage taken as known."""
        structure, evidence = self.structure, self.evidence
        stages = first_stages(evidence, structure, warp)
        if isinstance(self._wear, LawStep):
            wear = self._wear.start(guessed_wear(evidence, structure))
        else:
            wear = self._wear.start(moves_along(evidence, structure, stages))
        known = score_along(evidence, structure, stages)
        identity = np.broadcast_to(np.eye(structure.features), known.d_covariances.shape)
        return self.evaluate(State(wear, *self._emissions.improve(0 * known.d_means, identity, known)), ())

    def state_at(self, estimate: Estimate) -> State:
        """Where GEM stood when it ended with this estimate."""
        if isinstance(self._wear, LawStep):
            return State(self._wear.start(estimate.wear), estimate.means, estimate.covariances)
        counts = self._counts(self._e_step(estimate))
        wear = self._wear.start(counts.sum(axis=1))
        for _ in range(_REFITS):
            wear = self._wear.improve(wear, counts)
        return State(wear, estimate.means, estimate.covariances)

    def step(self, ascent: Ascent) -> State:
        """The M-step."""
        _, _, means, covariances = self.structure.expand(ascent.estimate)
        wear = self._wear.improve(ascent.state.wear, self._counts(ascent.score))
        return State(wear, *self._emissions.improve(means, covariances, ascent.score))

    def _counts(self, found: Score) -> np.ndarray:
        return self._origins @ np.maximum(found.counts, 0.0)

    def climb(self, ascent: Ascent, iterations: int, tolerance: float) -> Ascent:
        """Iterate, stretching each step further while that pays: hidden stages make plain EM slow."""
        stretch = 1.0
        for _ in range(0 if ascent.converged else iterations):
            target, last = self.step(ascent), ascent.objective[-1]
            stretched = self._stretched(ascent.state, target, stretch) if stretch > 1 else None
            bold = stretched and self.evaluate(stretched, ascent.objective)
            if bold and bold.objective[-1] > last + tolerance:
                ascent, stretch = bold, min(1.6 * stretch, 30.0)
                continue
            ascent, stretch = self.evaluate(target, ascent.objective), 1.6
            if ascent.objective[-1] < last + tolerance:
                return Ascent(ascent.state, ascent.estimate, ascent.score, ascent.objective, converged=True)
        return ascent

    def evaluate(self, state: State, history: tuple[float, ...]) -> Ascent:
        """The E-step."""
        estimate = Estimate(self._wear.wear(state.wear), state.means, state.covariances)
        found = self._e_step(estimate)
        log_prior = self._wear.log_prior(state.wear) + self._emissions.log_prior(
            state.means, state.covariances
        )
        return Ascent(state, estimate, found, (*history, found.log_likelihood + log_prior))

    def _stretched(self, origin: State, target: State, stretch: float) -> State:
        """A longer step in the same direction, with the means kept in order. Covariances settle fast."""
        wear = origin.wear + np.clip(stretch * (target.wear - origin.wear), -2, 2)
        means = origin.means + stretch * (target.means - origin.means)
        direction = self.structure.axes[0]
        shortfall = np.maximum(np.diff((0.5 * target.means - means) @ direction, axis=1), 0.0)
        means[:, 1:] += shortfall.cumsum(axis=1)[..., None] * direction
        return State(wear, means, target.covariances)


def expected_score(evidence: Evidence, data: Observations, structure: Structure, estimate: Estimate) -> Score:
    """The E-step on some lives, laid out as `data`. It adds up over lives.

    For a life first seen part-way, the counts gain the moves of all the new units that it took to yield one
    so old. The score has taken off those of the survivor, which leaves those of the units that failed unseen.
    """
    initial, moves, *emissions = structure.expand(estimate)
    found, visits = score(data, initial, moves, *emissions), np.zeros(moves.shape[:-1])
    if not evidence.entry.any():
        return found
    whole = evidence.from_new(switching_mix(evidence.offsets, evidence.actions))[0]
    for start, entry, count in zip(whole.offsets[:-1], evidence.entry, evidence.multiplicity, strict=True):
        add_visits(initial, moves, whole.actions[start + 1 : start + 1 + entry], count, visits)
    return found._replace(counts=found.counts + visits[..., None] * moves)
