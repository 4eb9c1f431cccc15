"""From beliefs to an action, and how far the draws agree with it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from bayes_iohmm.decision.policy.policies import Policies
from bayes_iohmm.prognosis.walk import Moment


@dataclass(frozen=True, eq=False)
class Adviser:
    """Answers with one row of `Plan.decide`. The last policy decides, and the others are the draws' own."""

    policies: Policies
    choices: Sequence[str]

    columns = ("action", "agreement", "replace_share")

    def __call__(self, moment: Moment) -> tuple[str, float, float]:
        return self.tally(self.policies.choose(moment.beliefs[0]))

    def tally(self, chosen: np.ndarray) -> tuple[str, float, float]:
        shares = np.bincount(chosen[:-1], minlength=len(self.choices)) / (len(chosen) - 1)
        return self.choices[chosen[-1]], float(shares[chosen[-1]]), float(shares[-1])
