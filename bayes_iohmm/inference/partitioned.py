"""GEM over all of a partitioned fleet, going on from where it ended on a sample."""

from __future__ import annotations

import operator
from dataclasses import replace
from functools import partial, reduce

import numpy as np

from bayes_iohmm.data import limits
from bayes_iohmm.data.fleet import Schema
from bayes_iohmm.data.partitioned import Part
from bayes_iohmm.features.evidence import Evidence
from bayes_iohmm.features.preprocessing import Preprocessor
from bayes_iohmm.inference.estimate import PointFit
from bayes_iohmm.inference.gem.ascent import GEM, expected_score
from bayes_iohmm.inference.gem.paper import paper_climb
from bayes_iohmm.inference.point import with_ceiling
from bayes_iohmm.inference.structure import Estimate, Structure
from bayes_iohmm.model.kernels.likelihood import Score, observe
from bayes_iohmm.model.parameters import Parameters
from bayes_iohmm.workers import Held, hold

_TOLERANCE = 1e-6  # of the objective, for each row
_ITERATIONS = 200
_NEGLIGIBLE = 1e-10  # a chance in one step


def climb_on_all(
    point: PointFit, schema: Schema, parts: list[tuple[Part, np.ndarray]], rows: int
) -> PointFit:
    """`point` was fitted to the sample, and keeps it as its evidence. Each part comes with its lives in that.

    Those lives count once each, with the features that they have in `point`: trees that had learned from
    them would make their warning signs look too clear.
    """
    structure, sampled = point.structure, replace(point.evidence, stands_for=None)
    features = partial(_evidence, schema, replace(point.preprocessor, ceiling=None))
    with hold(features, [own for own in parts if not own[1].all()], "Computing the health index") as held:
        e_step = partial(_summed_score, structure, sampled, held)
        if point.settings.preset == "paper":
            found = paper_climb(point.estimate, structure, e_step, _ITERATIONS, _TOLERANCE * rows)
        else:
            state = GEM(point.evidence, structure, point.settings.priors).state_at(point.estimate)
            gem = GEM(sampled, structure, point.settings.priors, e_step)
            ascent = gem.climb(gem.evaluate(state, ()), _ITERATIONS, _TOLERANCE * rows)
            found = ascent.estimate, ascent.objective, ascent.converged
    estimate, objective, converged = found
    preprocessor = with_ceiling(point.preprocessor, estimate)
    return replace(
        point, preprocessor=preprocessor, estimate=estimate, objective=objective, converged=converged
    )


def moved(draws: Parameters, start: Parameters, end: Parameters) -> Parameters:
    """Draws about the estimate `start`, carried along with it to `end`.

    A chance that rose gains as much in each draw, and one that fell shrinks by as large a factor. So none
    goes below 0, and none that was next to 0 is multiplied into a certainty.
    """
    shrinkage = np.minimum((end.moves + _NEGLIGIBLE) / (start.moves + _NEGLIGIBLE), 1.0)
    moves = shrinkage * draws.moves + np.maximum(end.moves - start.moves, 0.0)
    stretch = np.linalg.cholesky(end.covariances) @ np.linalg.inv(np.linalg.cholesky(start.covariances))
    return replace(
        draws,
        moves=moves / moves.sum(axis=-1, keepdims=True),
        means=draws.means + end.means - start.means,
        covariances=stretch @ draws.covariances @ stretch.swapaxes(-1, -2),
    )


def _evidence(schema: Schema, preprocessor: Preprocessor, task: tuple[Part, np.ndarray]) -> Evidence:
    part, sampled = task
    return preprocessor(part.read(schema).take(np.flatnonzero(~sampled)))


def _score(structure: Structure, estimate: Estimate, evidence: Evidence) -> Score:
    """A few lives at a time if they were first seen part-way, since their unseen steps become rows, twice."""
    batches = np.cumsum(2 * evidence.entry) // limits.PARTITION_ROWS
    scores = []
    for batch in np.unique(batches):
        own = evidence.take(np.flatnonzero(batches == batch)) if batches.any() else evidence
        data = observe(own, per_action=structure.per_action, covariance=structure.covariance)
        scores.append(expected_score(own, data, structure, estimate)._replace(by_life=np.empty(0)))
    return reduce(_added, scores)


def _added(first: Score, second: Score) -> Score:
    return Score(*map(operator.add, first, second))


def _summed_score(structure: Structure, sampled: Evidence, held: Held[Evidence], estimate: Estimate) -> Score:
    """The E-step. The sum is taken in the partitions' order, so it does not depend on where they are."""
    total = _score(structure, estimate, sampled)

    def add(part: Score) -> None:
        nonlocal total
        total = _added(total, part)

    held.each(partial(_score, structure, estimate), "GEM over all partitions", add)
    return total
