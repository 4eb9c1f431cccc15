"""A maintenance policy with the evidence for it: what `plan` returns and `load` reads."""

from __future__ import annotations

from dataclasses import asdict, dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bayes_iohmm.data.reader import Histories, as_fleet
from bayes_iohmm.decision.costs import Costs
from bayes_iohmm.decision.findings import Findings
from bayes_iohmm.decision.policy.advice import Adviser
from bayes_iohmm.decision.policy.beliefs import answers, check_rule
from bayes_iohmm.decision.policy.policies import Policies, joined
from bayes_iohmm.decision.policy.problem import Problem
from bayes_iohmm.decision.policy.symbols import Symbols
from bayes_iohmm.decision.studies.baselines import Baseline
from bayes_iohmm.decision.studies.comparison import compare
from bayes_iohmm.decision.wording import plan_summary, plan_warnings
from bayes_iohmm.display import Summarised, Summary
from bayes_iohmm.model.parameters import Parameters
from bayes_iohmm.prognosis.fitted import Fit
from bayes_iohmm.prognosis.mixture import Chain
from bayes_iohmm.prognosis.walk import chosen_rows, places
from bayes_iohmm.storage import PathLike, save_groups

if TYPE_CHECKING:
    import xarray as xr

    from pomdp_solver import POMDP


@dataclass(frozen=True, eq=False, repr=False)
class Plan(Findings, Summarised):
    """When to replace, and at which capacity to run until then. A value is a new unit's discounted return."""

    @cached_property
    def policy_map(self) -> pd.DataFrame:
        """What `decide` would say if it knew the `wear_class` (slowest first) and `stage`, both from 1."""
        chosen = self.policies.choose_when_sure()
        rows = [(c + 1, k + 1, *self.adviser.tally(chosen[:, c, k])) for c, k in np.ndindex(chosen.shape[1:])]
        return pd.DataFrame(rows, columns=["wear_class", "stage", *Adviser.columns])

    @property
    def chains(self) -> tuple[Chain, ...]:
        """The models under which the `adviser` wants its beliefs."""
        return (Chain(self.fit.preprocessor, self.policies.models),)

    @property
    def adviser(self) -> Adviser:
        return Adviser(self.policies, self.actions)

    @property
    def warnings(self) -> list[str]:
        """Every reason not to trust the plan, beyond `fit.warnings`."""
        return plan_warnings(self)

    def decide(self, data: Histories, *, every_row: bool = False, rule: str = "readings") -> pd.DataFrame:
        """What to do next at each unit's last row, or at every row, from the rows up to there.

        `action` is a capacity's name, or "replace": now, before the next step. `agreement` is the share of
        draws whose own policy says the same, and `replace_share` the share that say replace.

        rule: how the belief is formed. From the full "readings"; or as in the paper, from each reading's
            likeliest symbol ("hard"), its shares of all ("soft"), or the last row alone ("one-reading").
        """
        check_rule(rule)
        fleet = as_fleet(data, self.fit.schema)
        rows = chosen_rows(fleet, every_row)
        advice = answers(
            self.fit, self.policies.models, self.problem.symbols, rule, fleet, rows, self.adviser
        )
        return places(fleet, rows).join(pd.DataFrame(advice, columns=list(Adviser.columns)))

    def simulate(self, *, runs: int = 500, steps: int = 50_000, seed: int = 0) -> pd.DataFrame:
        """The policy and the baselines on the model. A run starts new, under one of the draws in `values`.

        A row has a `strategy`, its fixed `capacity` and its `setting` (an age or a remaining life). `rate` is
        reward less cost in one unit of time, and `saving` is how much more the policy earns. `total`,
        `discounted`, `failures` and planned `replacements` are those of a mean run, and `pm_ratio` is the
        share of steps spent on the last. Columns that end in `_se` are standard errors.
        """
        policy, worlds = self.policies.take([-1]), self.fit.parameters.take(self.values.index)
        step = self.fit.schema.step
        return compare(
            self.problem, policy, self.baselines, worlds, step=step, runs=runs, steps=steps, seed=seed
        )

    def to_pomdp(self) -> POMDP:
        """The problem that the chosen policy was solved for. `pomdp_solver.write_pomdp` exports it."""
        return self.problem.pomdp(self.policies.models.take([-1]))

    def save(self, path: PathLike) -> None:
        """Write one netCDF file, atomically. It holds the fit too."""
        import xarray as xr

        header, groups = self.fit.to_groups()
        header["plan"] = {
            "costs": asdict(self.costs),
            "discount": self.discount,
            "assumed": self.assumed,
            "criterion": self.criterion,
            "chosen": self.chosen,
            "bounds": self.bounds,
            "symbols": self.problem.symbols.to_json(),
            "baselines": [asdict(baseline) for baseline in self.baselines],
            "savings": self.savings.astype(object).where(self.savings.notna(), None).to_dict("list"),
        }
        vectors = {
            "alphas": (("policy", "wear_class", "stage", "vector"), self.policies.alphas),
            "choices": (("policy", "vector"), self.policies.choices),
        }
        groups["policies"] = xr.Dataset(vectors)
        groups["policy_model"] = self.policies.models.take([-1]).to_dataset()
        groups["values"] = self.values.to_xarray()
        save_groups(path, "policy", header, groups)

    @classmethod
    def from_groups(cls, header: dict[str, Any], groups: dict[str, xr.Dataset]) -> Plan:
        fit, saved = Fit.from_groups(header, groups), header["plan"]
        symbols = Symbols.from_json(saved["symbols"])
        discounted = Costs(**saved["costs"] | {"discount": saved["discount"]})
        models = joined(fit.parameters, Parameters.from_dataset(groups["policy_model"]))
        return cls(
            fit,
            Costs(**saved["costs"]),
            saved["assumed"],
            saved["criterion"],
            saved["chosen"],
            tuple(saved["bounds"]),
            groups["values"].to_dataframe(),
            pd.DataFrame(saved["savings"]).astype({"setting": float}),
            Problem.of(fit, discounted, symbols),
            Policies(
                models, groups["policies"]["alphas"].to_numpy(), groups["policies"]["choices"].to_numpy()
            ),
            tuple(Baseline(**baseline) for baseline in saved["baselines"]),
        )

    def summary(self) -> Summary:
        return plan_summary(self)
