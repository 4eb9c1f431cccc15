"""What planning found, which a `Plan` acts on and words describe, and how it is saved and read."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from bayes_iohmm.common.codec import ARRAY, arrays_in, each, record
from bayes_iohmm.common.container import Saved
from bayes_iohmm.decision.costs import Costs
from bayes_iohmm.decision.older_files import upgraded_plan, upgraded_policies
from bayes_iohmm.decision.policy.candidates import scores
from bayes_iohmm.decision.policy.policies import Policies, Solved, joined
from bayes_iohmm.decision.policy.problem import Problem
from bayes_iohmm.decision.policy.symbols import Symbols
from bayes_iohmm.decision.studies.baselines import Baseline
from bayes_iohmm.prognosis.fitted import MODEL, Fit, saved_model
from bayes_iohmm.prognosis.members.chain import PARAMETERS

_COSTS = record(Costs, "preventive corrective reward discount lead_time stop_every next_stop")
_BASELINES = each(record(Baseline, "rule capacity setting"))
_SYMBOLS = record(Symbols, "weight variance outlier_share", direction=ARRAY, shares=ARRAY, centres=ARRAY)
_AS_THEY_ARE = ("assumed", "criterion", "chosen")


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
    solved: tuple[Solved, ...]  # chain by chain, the heaviest first; and for each, load by load
    baselines: tuple[Baseline, ...]
    replayed: pd.DataFrame | None
    # For each row of `values`: its member, and the commonest action under its first capacity.
    judged_by: tuple[int, ...]
    judged_loads: tuple[int, ...]

    @property
    def problem(self) -> Problem:
        return self.solved[0].problem

    @property
    def policies(self) -> Policies:
        return self.solved[0].policies

    @property
    def worlds(self) -> pd.DataFrame:
        """The `member` and its `draw` behind each row of `values`. All rows are equally likely."""
        names = [self.fit.stack.members[member].name for member in self.judged_by]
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
        """Each candidate's mean `value`, its 90% band and `cvar` over the draws, and its `regret`.

        That is what each world's own policy earns more. Those are from short searches, so it can be under 0.
        """
        values = self.values.drop(columns="own")
        worlds = [np.array(self.judged_by), np.array(self.judged_loads)]
        # Chains and loads differ in their level, which is no doubt about the parameters.
        centred = values - values.groupby(worlds).transform("mean").to_numpy() + values.mean()
        lower, upper = np.quantile(centred, (0.05, 0.95), axis=0)
        regret = self.values["own"].mean() - values.mean()
        columns = {"lower": lower, "upper": upper, "cvar": scores(values, worlds, "cvar"), "regret": regret}
        return pd.DataFrame({"value": values.mean(), **columns}).rename_axis("candidate")


def encoded(plan: Findings) -> dict[str, Any]:
    findings = {name: getattr(plan, name) for name in _AS_THEY_ARE} | {
        "costs": _COSTS.encode(plan.costs),
        "discount": plan.discount,
        "waiting": plan.problem.waiting,
        "bounds": plan.bounds,
        "judged_by": plan.judged_by,
        "judged_loads": plan.judged_loads,
        "baselines": _BASELINES.encode(plan.baselines),
        "values": plan.values.to_xarray(),
        "savings": _columns(plan.savings),
        "replayed": None if plan.replayed is None else _columns(plan.replayed),
        "problems": [_encoded_problem(*solved) for solved in plan.solved],
    }
    return {"model": MODEL.encode(plan.fit), "plan": findings}


def _encoded_problem(problem: Problem, policies: Policies) -> dict[str, Any]:
    import xarray as xr

    arrays = {
        "alphas": (("policy", "wear_class", "stage", "vector"), policies.alphas),
        "choices": (("policy", "vector"), policies.choices),
        "tops": (("policy", "wear_class", "stage"), policies.max_alphas),
    }
    return {
        "chain": problem.chain,
        "share": problem.share,
        "successor": problem.successor,
        "mix": problem.mixes[0] if len(problem.capacities) == 1 else None,
        "symbols": _SYMBOLS.encode(problem.symbols),
        "policies": xr.Dataset(arrays),
        "policy_model": PARAMETERS.encode(policies.models.take([-1])),
    }


def saved_findings(file: Saved) -> dict[str, Any]:
    """Read the fields of `Findings` from a policy file."""
    fit = saved_model(file)
    saved = upgraded_plan(file, len(fit.stack.chains))
    costs = _COSTS.decode(saved["costs"])
    symbols = _SYMBOLS.decode(saved["problems"][0]["symbols"])
    problem = Problem.of(fit, replace(costs, discount=saved["discount"]), symbols)
    problem = replace(problem, waiting=saved["waiting"])
    solved = [_saved_problem(fit, costs, problem, one) for one in saved["problems"]]
    return {name: saved[name] for name in _AS_THEY_ARE} | {
        **{name: tuple(saved[name]) for name in ("bounds", "judged_by", "judged_loads")},
        "fit": fit,
        "costs": costs,
        "baselines": _BASELINES.decode(saved["baselines"]),
        "values": saved["values"].to_dataframe(),
        "savings": _table(saved["savings"]),
        "replayed": saved["replayed"] and _table(saved["replayed"]),
        "solved": tuple(upgraded_policies(file, one) for one in solved),
    }


def _saved_problem(fit: Fit, costs: Costs, problem: Problem, saved: dict[str, Any]) -> Solved:
    problem = problem.for_chain(fit.stack, saved["chain"], _SYMBOLS.decode(saved["symbols"]))
    if saved["mix"]:
        rewards = costs.rewards(fit.schema)
        problem = problem.for_load(np.array(saved["mix"]), saved["share"], rewards, saved["successor"])
    arrays = arrays_in(saved["policies"])
    draws = fit.stack.chains[saved["chain"]].chain.parameters
    models = joined(draws.thinned(len(arrays["choices"]) - 1), PARAMETERS.decode(saved["policy_model"]))
    return Solved(problem, Policies(models, arrays["alphas"], arrays["choices"], arrays["tops"]))


def _columns(table: pd.DataFrame) -> dict[str, list[Any]]:
    return table.astype(object).where(table.notna(), None).to_dict("list")


def _table(columns: dict[str, list[Any]]) -> pd.DataFrame:
    numbers = {name: float for name, cells in columns.items() if None in cells}
    return pd.DataFrame(columns).astype(numbers)
