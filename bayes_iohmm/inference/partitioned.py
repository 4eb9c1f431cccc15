"""GEM over all of a partitioned fleet, going on from where it ended on a sample."""

import math
import operator
from dataclasses import replace
from functools import partial, reduce

import numpy as np

from bayes_iohmm.data import limits
from bayes_iohmm.data.partitioned import Part
from bayes_iohmm.data.schema import Schema
from bayes_iohmm.features.evidence import Evidence
from bayes_iohmm.features.indices.base import HealthIndex
from bayes_iohmm.inference.gem.ascent import GEM, TOLERANCE, expected_score
from bayes_iohmm.inference.gem.paper import paper_climb
from bayes_iohmm.inference.iohmm import IOHMM, PointFit
from bayes_iohmm.inference.structure import Estimate
from bayes_iohmm.inference.validation import with_ceiling
from bayes_iohmm.model.kernels.likelihood import Score
from bayes_iohmm.model.parameters import Parameters
from bayes_iohmm.runtime.workers import Held, hold

_ITERATIONS = 200  # at most. It starts near the mode, and each one reads every partition.
_GROWTH = 4  # from one share of the partitions to the next
_NEGLIGIBLE = 1e-10  # a chance in one step


def climb_on_all(
    point: PointFit, schema: Schema, parts: list[tuple[Part, np.ndarray]], rows: int
) -> PointFit:
    """Go on from `point`, which was fitted to the sample and keeps it as evidence.

    Each part names its sampled lives. Those count once each, with the features that they have in `point`:
    trees that had learned from them would make their warning signs look too clear.
    """
    iohmm = point.iohmm
    sampled = replace(point.evidence, stands_for=None)
    # Beyond the limit of a table in memory, the last small gains of a large chain would take hours.
    tolerance = rows * (iohmm.transitions.search.rough_tolerance if rows > limits.MAX_ROWS else TOLERANCE)
    features = partial(_evidence, schema, replace(point.health_index, ceiling=None))
    with hold(features, [pair for pair in parts if not pair[1].all()], "Computing the health index") as held:
        if point.settings.preset == "paper":
            e_step = partial(_summed_score, iohmm, sampled, held, 1)
            estimate, objective, converged = paper_climb(point.estimate, iohmm.structure, e_step, tolerance)
        else:
            state = GEM(point.evidence, iohmm).state_at(point.estimate)
            for stride in _strides(len(held)):
                gem = GEM(sampled, iohmm, partial(_summed_score, iohmm, sampled, held, stride))
                start = gem.evaluate(state, ())
                state, estimate, _, objective, converged = gem.climb(start, _ITERATIONS, tolerance)
    index = with_ceiling(point.health_index, estimate)
    return replace(point, health_index=index, estimate=estimate, objective=objective, converged=converged)


def moved(draws: Parameters, start: Parameters, end: Parameters) -> Parameters:
    """Carry draws about the estimate `start` along with it to `end`.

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
        covariances=stretch @ draws.covariances @ stretch.mT,
    )


def _strides(partitions: int) -> list[int]:
    """The strides of ever larger shares of the partitions. Each leaves few passes to the next."""
    return [_GROWTH**power for power in range(int(math.log(max(partitions, 1), _GROWTH)), -1, -1)]


def _evidence(schema: Schema, health_index: HealthIndex, task: tuple[Part, np.ndarray]) -> Evidence:
    part, sampled = task
    return health_index(part.read(schema).take(np.flatnonzero(~sampled)))


def _score(iohmm: IOHMM, estimate: Estimate, evidence: Evidence) -> Score:
    """Take the E-step. Lives first seen part-way go a few at a time, as their unseen steps become rows."""
    batches = np.cumsum(2 * evidence.entry) // limits.PARTITION_ROWS
    scores = []
    for batch in np.unique(batches):
        lives = evidence.take(np.flatnonzero(batches == batch)) if batches.any() else evidence
        found = expected_score(lives, iohmm.observe(lives), iohmm, estimate)
        repairs = found.repair_counts + np.zeros((iohmm.structure.stages,) * 2)
        scores.append(found._replace(by_life=np.empty(0), class_probs=np.empty(0), repair_counts=repairs))
    return reduce(_added, scores)


def _added(first: Score, second: Score) -> Score:
    return Score(*map(operator.add, first, second))


def _summed_score(
    iohmm: IOHMM, sampled: Evidence, held: Held[Evidence], stride: int, estimate: Estimate
) -> Score:
    """Take the E-step, in which the partitions at this stride stand for all.

    The sum is in the partitions' order, so it does not depend on where they are.
    """
    total = _score(iohmm, estimate, sampled)
    some = held.every(stride)

    def add(part: Score) -> None:
        nonlocal total
        total = _added(total, Score._make(field * (len(held) / len(some)) for field in part))

    some.each(partial(_score, iohmm, estimate), f"GEM over {len(some):,} of {len(held):,} partitions", add)
    return total
