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
    fit: Fit
    costs: Costs
    assumed: bool
    """No costs were given."""
    criterion: str
    chosen: str
    """The candidate that decides: "gem", "pooled" or "cautious"."""
    bounds: tuple[float, float]
    """The chosen policy's value on the model that it was solved for, and what no policy can exceed there."""
    values: pd.DataFrame
    """A row for each draw that had no say in the choice: the value of each candidate, and of its `own`."""
    savings: pd.DataFrame
    """A short `simulate`: the model's own estimate, where `replayed` is a measurement."""
    problem: Problem
    policies: Policies
    """The heaviest chain's: those of some draws, and last the chosen one."""
    baselines: tuple[Baseline, ...]
    others: tuple[Solved, ...] = ()
    """The problem and the policies of each further chain."""
    replayed: pd.DataFrame | None = None
    """The table of `replay` on the lives that the fit held out, or None if there were too few."""
    by_vectors: bool = False
    """It was saved by the first release, and still chooses as it did then."""

    @property
    def solved(self) -> tuple[Solved, ...]:
        """The problem and the policies of every chain, the heaviest first."""
        return Solved(self.problem, self.policies), *self.others

    @property
    def actions(self) -> tuple[str, ...]:
        """All that `decide` can advise. The last is "replace"."""
        return self.problem.choices

    @property
    def discount(self) -> float:
        """As given or as chosen."""
        return self.problem.discount

    @cached_property
    def candidates(self) -> pd.DataFrame:
        """By name: the mean `value`, its 90% band and `cvar`, and the `regret` against each draw's own.

        So the regret of the `chosen` one is a lower estimate of the value of knowing the parameters.
        """
        values = self.values.drop(columns="own")
        lower, upper = np.quantile(values, _BAND, axis=0)
        columns = {"value": values.mean(), "lower": lower, "upper": upper}
        columns |= {
            "cvar": score(values.to_numpy(), "cvar"),
            "regret": values.rsub(self.values["own"], axis=0).mean(),
        }
        return pd.DataFrame(columns).rename_axis("candidate")
