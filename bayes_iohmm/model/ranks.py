"""Where the true remaining life falls in a chain's forecasts of it."""

from __future__ import annotations

import numpy as np

from bayes_iohmm.features.evidence import Evidence
from bayes_iohmm.model.kernels.filtering import Filter
from bayes_iohmm.model.kernels.passage import FirstPassage
from bayes_iohmm.model.parameters import Parameters
from bayes_iohmm.model.use import Habits


def life_ranks(parameters: Parameters, habits: Habits, evidence: Evidence, rows: np.ndarray) -> np.ndarray:
    """`[2, row]`, for rows that rise: the chances of fewer further rows than its life has, and of no more."""
    evidence, seen = evidence.from_new(habits.mix if habits.switch else None)
    states, passage, ranks, rows = Filter(parameters), FirstPassage(parameters), [], seen[rows]
    for life, own in enumerate(np.split(rows, np.searchsorted(rows, evidence.offsets[1:-1]))):
        start, end = evidence.offsets[life : life + 2]
        for row, belief in zip(own, states.beliefs(evidence, life, own), strict=True):
            ranks.append(passage.rank(belief, habits.after(evidence.actions[start : row + 1]), end - 1 - row))
    return np.reshape(ranks, (-1, 2)).T
