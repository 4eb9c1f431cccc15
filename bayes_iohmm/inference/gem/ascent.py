"""Generalised EM for the posterior mode. Steps respect the states' order, so the objective never falls."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from bayes_iohmm.features.evidence import Evidence, switching_mix
from bayes_iohmm.inference.covariates import EFFECTS, SPREADS
from bayes_iohmm.inference.iohmm import IOHMM
from bayes_iohmm.inference.structure import Estimate, Structure, Wear
from bayes_iohmm.model.kernels.likelihood import Score, score
from bayes_iohmm.model.kernels.observations import Observations
from bayes_iohmm.model.kernels.passage import add_visits
from bayes_iohmm.runtime.workers import parallel_map

TOLERANCE = 1e-6  # of the objective, for each row: a smaller gain moves no forecast

_ITERATIONS = 500  # at most, after which the fit warns
_FEWEST_ROWS = 1000  # that the tolerance counts, so that a small fleet is not fitted for ever
_TRIAL_ITERATIONS = 15  # given to every restart, before the best goes on alone
_ATTRIBUTE_ROUNDS = 8  # at most
_SETTLED = 0.05  # a change in the effects, in spreads, that ends those rounds
_RELAXATION_GROWTH = 1.6  # an over-relaxed step that gains is followed by one so much longer
_MOST_RELAXATION = 30.0


def _score_given(evidence: Evidence, structure: Structure, stages: np.ndarray) -> Score:
    """The emissions' part of an E-step at standard normals, if the rows were known to be in these stages."""
    size = structure.features
    shape = structure.sets, structure.stages
    cells = evidence.actions * structure.per_action * structure.stages + stages
    features = np.clip(np.nan_to_num(evidence.features), -8, 8)  # an outlier must not set the start
    weights = evidence.weights * evidence.row_multiplicity

    def summed(values: np.ndarray) -> np.ndarray:
        return np.bincount(cells, weights * values, np.prod(shape)).reshape(shape)

    occupancy = summed(np.ones(len(cells)))
    sums = np.stack([summed(column) for column in features.T], axis=-1)
    squares = np.empty((*shape, size, size))
    for i, j in zip(*np.triu_indices(size), strict=True):
        squares[..., i, j] = squares[..., j, i] = summed(features[:, i] * features[:, j])
    d_covariances = 0.5 * (squares - occupancy[..., None, None] * np.eye(size))
    if structure.covariance == "tied":
        d_covariances = d_covariances.sum(axis=1, keepdims=True)
    return Score(0.0, np.empty(0), sums, d_covariances, occupancy, *np.empty((3, 0)))


class State(NamedTuple):
    """The parameters, in the coordinates in which GEM steps."""

    wear: np.ndarray  # the free parameters of the moves, as the M-step lays them out
    means: np.ndarray
    covariances: np.ndarray
    repair: np.ndarray  # as `RepairModel` lays it out; empty where no life had a repair
    attributes: Wear  # their effects, which stay as they are during a climb


class Ascent(NamedTuple):
    """Where GEM stands, and the objective (log-likelihood plus log prior) after each iteration."""

    state: State
    estimate: Estimate
    score: Score
    objective: tuple[float, ...]
    converged: bool = False


class GEM:
    """Fits a chain to some evidence. Given an `e_step` over other lives, that only gives the start."""

    def __init__(
        self, evidence: Evidence, iohmm: IOHMM, e_step: Callable[[Estimate], Score] | None = None
    ) -> None:
        self.evidence = evidence
        self.iohmm = iohmm
        self.data = iohmm.observe(evidence)
        self._e_step = e_step or partial(expected_score, evidence, self.data, iohmm)
        self._law = iohmm.transitions
        self._origins = np.eye(len(self._law.origins))[:, self._law.origin_of_stage]

    def fit(self, *, seed: int, rough: bool = False) -> Ascent:
        """Climb from the best of several starts, until an iteration gains next to nothing."""
        search = self._law.search
        restarts = 1 if rough else search.restarts
        iterations = search.rough_iterations if rough else _ITERATIONS
        rows = max(len(self.evidence.actions), _FEWEST_ROWS)
        tolerance = (search.rough_tolerance if rough else TOLERANCE) * rows
        # Wear often shows late, so most starts give the early stages more of the life.
        warps = [1.0, *np.exp(np.random.default_rng(seed).uniform(-0.5, 2.0, restarts - 1))]
        trials = parallel_map(partial(self._trial, tolerance), warps, "GEM restarts")
        best = max(trials, key=lambda ascent: ascent.objective[-1])
        for _ in range(_ATTRIBUTE_ROUNDS if self.iohmm.attributes else 0):
            before = best.state.attributes[EFFECTS]
            best = self.climb(self._with_new_effects(best), _TRIAL_ITERATIONS, tolerance)
            if np.abs(best.state.attributes[EFFECTS] - before).max() < _SETTLED:
                break
        return self.climb(best, iterations - _TRIAL_ITERATIONS, tolerance)

    def _with_new_effects(self, ascent: Ascent) -> Ascent:
        """Maximise over the attributes' effects. Their prior changes, so the objective begins anew."""
        assert self.iohmm.attributes
        data = self.data.under(self.iohmm.parameters([ascent.estimate]))
        unaided = score(data._replace(class_ratios=np.ones((1, 1))), *self.iohmm.expand(ascent.estimate))
        effects = self.iohmm.attributes.estimate(data, unaided, self.iohmm.priors)
        return self.evaluate(ascent.state._replace(attributes=effects), ())

    def _trial(self, tolerance: float, warp: float) -> Ascent:
        return self.climb(self.init(warp), _TRIAL_ITERATIONS, tolerance)

    def init(self, warp: float = 1.0) -> Ascent:
        """Take one M-step, with each row's stage taken as known."""
        stages = self._law.first_stages(self.evidence, warp)
        wear = self._law.start(self.evidence, stages)
        known = _score_given(self.evidence, self.iohmm.structure, stages)
        identity = np.broadcast_to(np.eye(self.iohmm.structure.features), known.d_covariances.shape)
        means, covariances = self.iohmm.readings.improve(0 * known.d_means, identity, known)
        repair = self.iohmm.repairs.centre if self.data.repaired.any() else np.empty(0)
        effects = self.iohmm.attributes.start(self.iohmm.priors) if self.iohmm.attributes else {}
        return self.evaluate(State(wear, means, covariances, repair, effects), ())

    def state_at(self, estimate: Estimate) -> State:
        """Find where GEM stood when it ended with this estimate."""
        wear = self._law.vector_at(estimate.wear, self._counts(self._e_step(estimate)))
        repair = self.iohmm.repairs.vector_at(estimate.wear) if self.data.repaired.any() else np.empty(0)
        effects = {name: estimate.wear[name] for name in (EFFECTS, SPREADS) if self.iohmm.attributes}
        return State(wear, estimate.means, estimate.covariances, repair, effects)

    def step(self, ascent: Ascent) -> State:
        """Take the M-step."""
        _, _, means, covariances = self.iohmm.expand(ascent.estimate)
        wear = self._law.improve(ascent.state.wear, self._counts(ascent.score))
        means, covariances = self.iohmm.readings.improve(means, covariances, ascent.score)
        repair = ascent.state.repair
        if len(repair):
            repair = self.iohmm.repairs.improve(repair, ascent.score.repair_counts)
        return State(wear, means, covariances, repair, ascent.state.attributes)

    def _counts(self, found: Score) -> np.ndarray:
        return self._origins @ np.maximum(found.counts, 0.0)

    def climb(self, ascent: Ascent, iterations: int, tolerance: float) -> Ascent:
        """Iterate with adaptive over-relaxation, since hidden stages make plain EM slow."""
        relaxation = 1.0
        for _ in range(0 if ascent.converged else iterations):
            target = self.step(ascent)
            enough = ascent.objective[-1] + tolerance
            if relaxation > 1:
                trial = self.evaluate(self._over_relaxed(ascent.state, target, relaxation), ascent.objective)
                if trial.objective[-1] > enough:
                    ascent = trial
                    relaxation = min(_RELAXATION_GROWTH * relaxation, _MOST_RELAXATION)
                    continue
            ascent = self.evaluate(target, ascent.objective)
            relaxation = _RELAXATION_GROWTH
            if ascent.objective[-1] < enough:
                return ascent._replace(converged=True)
        return ascent

    def evaluate(self, state: State, history: tuple[float, ...]) -> Ascent:
        """Take the E-step."""
        wear = self._law.wear(state.wear) | state.attributes
        log_prior = self._law.log_prior(state.wear)
        log_prior += self.iohmm.readings.log_prior(state.means, state.covariances)
        if len(state.repair):
            wear |= self.iohmm.repairs.wear(state.repair)
            log_prior += self.iohmm.repairs.log_prior(state.repair)
        estimate = Estimate(wear, state.means, state.covariances)
        found = self._e_step(estimate)
        return Ascent(state, estimate, found, (*history, found.log_likelihood + log_prior))

    def _over_relaxed(self, origin: State, target: State, factor: float) -> State:
        """Take a longer step in the same direction, with the means kept in order. Covariances settle fast."""
        wear = origin.wear + np.clip(factor * (target.wear - origin.wear), -2, 2)
        means = origin.means + factor * (target.means - origin.means)
        direction = self.iohmm.structure.axes[0]
        shortfall = np.maximum(np.diff((0.5 * target.means - means) @ direction, axis=1), 0.0)
        means[:, 1:] += shortfall.cumsum(axis=1)[..., None] * direction
        repair = origin.repair + np.clip(factor * (target.repair - origin.repair), -0.5, 0.5)
        return target._replace(wear=wear, means=means, repair=repair)


def expected_score(evidence: Evidence, data: Observations, iohmm: IOHMM, estimate: Estimate) -> Score:
    """Take the E-step on some lives, laid out as `data`. It adds up over lives.

    For a life first seen part-way, the counts gain the moves of all the new units that it took to yield one
    so old. The score has taken off those of the survivor, which leaves those of the units that failed unseen.
    """
    model = iohmm.parameters([estimate])
    data = data.under(model)
    initial, moves = model.initial[0], model.moves[0]
    found = score(data, initial, moves, model.means[0], model.covariances[0])
    if not evidence.entry.any():
        return found
    whole = evidence.from_new(switching_mix(evidence.offsets, evidence.actions))[0]
    visits = np.zeros(moves.shape[:-1])
    for life in np.flatnonzero(evidence.entry):
        unseen = whole.actions[whole.offsets[life] + 1 :][: evidence.entry[life]]
        own = initial * data.class_ratios[life, :, None] if iohmm.attributes else initial
        add_visits(own, moves, unseen, evidence.multiplicity[life], visits)
    return found._replace(counts=found.counts + visits[..., None] * moves)
