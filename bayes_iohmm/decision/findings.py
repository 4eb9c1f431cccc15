"""What planning found: the policies and the evidence for them, which a `Plan` acts on and words describe."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from bayes_iohmm.decision.costs import Costs
from bayes_iohmm.decision.policy.criteria import score
from bayes_iohmm.decision.policy.panel import Solved
from bayes_iohmm.decision.policy.policies import Policies
from bayes_iohmm.decision.policy.problem import Problem
from bayes_iohmm.decision.studies.baselines import Baseline
from bayes_iohmm.prognosis.fitted import Fit

_BAND = (0.05, 0.95)


@dataclass(frozen=True, eq=False, repr=False)
class Findings:
    """The fields of a `Plan`, which explains those that are public."""

    fit: Fit
    costs: Costs
    assumed: bool
    criterion: str
    chosen: str
    bounds: tuple[float, float]
    values: pd.DataFrame
    savings: pd.DataFrame
    problem: Problem
    policies: Policies  # the heaviest chain's: those of some draws, and last the chosen one
    baselines: tuple[Baseline, ...]
    others: tuple[Solved, ...] = ()  # the problem and the policies of each further chain
    replayed: pd.DataFrame | None = None
    by_vectors: bool = False  # it was saved by the first release, and still chooses as it did then
    # The member of each row of `values`. Empty in formats 1 and 2, which judged the heaviest chain alone.
    judged_by: tuple[int, ...] = ()

    @property
    def solved(self) -> tuple[Solved, ...]:
        """The problem and the policies of every chain, the heaviest first."""
        return Solved(self.problem, self.policies), *self.others

    @property
    def worlds(self) -> pd.DataFrame:
        """The `member` and its `draw` behind each row of `values`. All rows are equally likely."""
        members = self.judged_by or (0,) * len(self.values)
        names = [self.fit.stack.members[member].name for member in members]
        return pd.DataFrame({"member": names, "draw": self.values.index})

    @property
    def actions(self) -> tuple[str, ...]:
        """The choices that `decide` can advise: the capacities, and last "replace"."""
        return self.problem.choices

    @property
    def discount(self) -> float:
        """What money one step ahead is worth now: as given in the costs, or as chosen."""
        return self.problem.discount

    @cached_property
    def candidates(self) -> pd.DataFrame:
        """Each candidate's mean `value`, its 90% band and `cvar`, and its `regret` in the `worlds`.

        So the regret of the `chosen` one is a lower estimate of the value of knowing the true world.
        """
        values = self.values.drop(columns="own")
        lower, upper = np.quantile(values, _BAND, axis=0)
        columns = {"value": values.mean(), "lower": lower, "upper": upper}
        columns |= {
            "cvar": score(values.to_numpy(), "cvar"),
            "regret": (self.values[["own"]].to_numpy() - values).mean(),
        }
        return pd.DataFrame(columns).rename_axis("candidate")
