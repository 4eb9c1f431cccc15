"""Generalised EM for the posterior mode. Steps respect the states' order, so the objective never falls."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from bayes_iohmm.features.preprocessing import Evidence, life_fractions
from bayes_iohmm.inference.gem.emission_step import EmissionStep
from bayes_iohmm.inference.gem.wear_step import Wear, WearStep
from bayes_iohmm.inference.priors import Priors
from bayes_iohmm.inference.structure import Estimate, Structure
from bayes_iohmm.model.kernels.likelihood import Observations, Score, observe, score
from bayes_iohmm.workers import parallel_map

_TRIAL_ITERATIONS = 15  # given to every restart, before the best goes on alone


class State(NamedTuple):
    wear: Wear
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
    def __init__(self, evidence: Evidence, structure: Structure, priors: Priors) -> None:
        self.evidence, self.structure = evidence, structure
        self.data: Observations = observe(
            evidence, per_action=structure.per_action, covariance=structure.covariance
        )
        self._wear, self._emissions = WearStep(structure, priors), EmissionStep(structure, priors)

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
        """Start by dividing each life among the stages: stage = stages x (fraction of life) ** warp."""
        structure, evidence = self.structure, self.evidence
        fractions = life_fractions(evidence.offsets, evidence.failed)
        stages = np.minimum(fractions**warp * structure.stages, structure.stages - 1).astype(int)
        state = State(self._wear.start(self._moves_along(stages)), *self._emissions_along(stages))
        return self.evaluate(state, ())

    def step(self, ascent: Ascent) -> State:
        """The M-step."""
        _, _, means, covariances = self.structure.expand(ascent.estimate)
        wear = self._wear.improve(ascent.state.wear, self.structure.membership @ ascent.score.counts)
        return State(wear, *self._emissions.improve(means, covariances, ascent.score))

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
        spread = float(np.exp(state.wear.log_spread[0])) if self.structure.classes > 1 else 0.0
        estimate = Estimate(self._wear.move_probs(state.wear), spread, state.means, state.covariances)
        found = score(self.data, *self.structure.expand(estimate))
        log_prior = self._wear.log_prior(state.wear) + self._emissions.log_prior(
            state.means, state.covariances
        )
        return Ascent(state, estimate, found, (*history, found.log_likelihood + log_prior))

    def _stretched(self, origin: State, target: State, stretch: float) -> State:
        """A longer step in the same direction, with the means kept in order. Covariances settle fast."""
        wear = Wear(
            *(a + np.clip(stretch * (b - a), -2, 2) for a, b in zip(origin.wear, target.wear, strict=True))
        )
        means = origin.means + stretch * (target.means - origin.means)
        direction = self.structure.axes[0]
        shortfall = np.maximum(np.diff((0.5 * target.means - means) @ direction, axis=1), 0.0)
        means[:, 1:] += shortfall.cumsum(axis=1)[..., None] * direction
        return State(wear, means, target.covariances)

    def _moves_along(self, stages: np.ndarray) -> np.ndarray:
        """Counts `[action, knot, move]` for lives that go through these stages, the same for every action."""
        structure, evidence = self.structure, self.evidence
        jumps = np.minimum(np.diff(stages, append=0), structure.max_jump)
        ends = evidence.offsets[1:] - 1
        jumps[ends] = np.where(evidence.failed, structure.max_jump + 1, 0)
        counts = np.zeros(structure.support.shape)
        np.add.at(counts, (structure.knot_of_stage[stages], jumps), 1.0)
        # EM is slow to revive a move that starts near zero.
        counts[:, 1:-1] += 0.02 * counts[:, 1:2]
        counts[:, -1] += 0.02 * evidence.failed.sum() / len(counts)
        return np.repeat(counts[None] * structure.support / structure.actions, structure.actions, axis=0)

    def _emissions_along(self, stages: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """One M-step from standard normal emissions, with each row's stage taken as known."""
        structure, data = self.structure, self.data
        size, shape = structure.features, (structure.sets, structure.stages)
        cells = data.group_sets[data.groups] * structure.stages + stages
        features = np.clip(data.rows[:, 1:], -8, 8)  # an outlier must not set the start

        def summed(values: np.ndarray) -> np.ndarray:
            return np.bincount(cells, data.weights * values, np.prod(shape)).reshape(shape)

        occupancy = summed(np.ones(len(cells)))
        sums = np.stack([summed(column) for column in features.T], axis=-1)
        squares = np.empty((*shape, size, size))
        for i, j in zip(*np.triu_indices(size), strict=True):
            squares[..., i, j] = squares[..., j, i] = summed(features[:, i] * features[:, j])
        d_covariances = 0.5 * (squares - occupancy[..., None, None] * np.eye(size))
        if structure.covariance == "tied":
            d_covariances = d_covariances.sum(axis=1, keepdims=True)
        identity = np.broadcast_to(np.eye(size), d_covariances.shape)
        known = Score(0.0, np.empty(0), sums, d_covariances, occupancy)
        return self._emissions.improve(np.zeros(sums.shape), identity, known)
