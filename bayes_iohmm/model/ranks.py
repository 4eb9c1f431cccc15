"""Where the true remaining life falls in a chain's forecasts of it."""

from __future__ import annotations

import numpy as np

from bayes_iohmm.features.evidence import Evidence
from bayes_iohmm.model.kernels.filtering import Filter
from bayes_iohmm.model.kernels.passage import FirstPassage
from bayes_iohmm.model.parameters import Parameters
from bayes_iohmm.model.use import Habits


def life_ranks(parameters: Parameters, habits: Habits, evidence: Evidence, rows: np.ndarray) -> np.ndarray:
    """Give `RemainingLife.ranks` of the true life at each of these rows, which rise, as (2, rows)."""
    evidence, seen = evidence.from_new(habits.mix if habits.switch else None)
    states, passage, ranks, rows = Filter(parameters), FirstPassage(parameters), [], seen[rows]
    for life, asked in enumerate(np.split(rows, np.searchsorted(rows, evidence.offsets[1:-1]))):
        start, end = evidence.offsets[life : life + 2]
        for row, belief in zip(asked, states.beliefs(evidence, life, asked), strict=True):
            use, left = habits.after(evidence.actions[start : row + 1]), end - 1 - row
            ranks.append(passage.life(belief, use, at_least=left + 1, down_to=1.0, at_most=0).ranks(left))
    return np.reshape(ranks, (-1, 2)).T
