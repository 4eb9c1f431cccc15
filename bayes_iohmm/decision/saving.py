"""A plan's findings as the header and the groups of a policy file."""

from __future__ import annotations

from dataclasses import asdict, replace
from typing import TYPE_CHECKING, Any

import pandas as pd

from bayes_iohmm.decision.costs import Costs
from bayes_iohmm.decision.findings import Findings
from bayes_iohmm.decision.policy.panel import Solved
from bayes_iohmm.decision.policy.policies import Policies, joined
from bayes_iohmm.decision.policy.problem import Problem
from bayes_iohmm.decision.policy.symbols import Symbols
from bayes_iohmm.decision.studies.baselines import Baseline
from bayes_iohmm.model.parameters import Parameters
from bayes_iohmm.prognosis.fitted import Fit

if TYPE_CHECKING:
    import xarray as xr

_DIMS = {
    "alphas": ("policy", "wear_class", "stage", "vector"),
    "choices": ("policy", "vector"),
    "tops": ("policy", "wear_class", "stage"),
}


def to_groups(plan: Findings) -> tuple[dict[str, Any], dict[str, xr.Dataset]]:
    import xarray as xr

    header, groups = plan.fit.to_groups()
    header["plan"] = {
        "costs": asdict(plan.costs),
        "discount": plan.discount,
        "waiting": plan.problem.waiting,
        "assumed": plan.assumed,
        "criterion": plan.criterion,
        "chosen": plan.chosen,
        "bounds": plan.bounds,
        "baselines": [asdict(baseline) for baseline in plan.baselines],
        "savings": _columns(plan.savings),
        "replayed": None if plan.replayed is None else _columns(plan.replayed),
        "by_vectors": plan.by_vectors,
    }
    for index, (problem, policies) in enumerate(plan.solved):
        header["plan"][_named("symbols", index)] = problem.symbols.to_json()
        arrays = {name: (dims, getattr(policies, name)) for name, dims in _DIMS.items()}
        groups[_named("policies", index)] = xr.Dataset(arrays)
        groups[_named("policy_model", index)] = policies.models.take([-1]).to_dataset()
    groups["values"] = plan.values.to_xarray()
    return header, groups


def fields_from(header: dict[str, Any], groups: dict[str, xr.Dataset]) -> dict[str, Any]:
    """Read the fields of `Findings` from the parts of a policy file."""
    fit, saved, solved = Fit.from_groups(header, groups), header["plan"], []
    costs = Costs(**saved["costs"])
    problem = Problem.of(fit, replace(costs, discount=saved["discount"]), Symbols.from_json(saved["symbols"]))
    problem = replace(problem, waiting=saved.get("waiting", 0))
    for index, (_, chain) in enumerate(fit.weighted_chains):
        own = problem.for_chain(chain, Symbols.from_json(saved[_named("symbols", index)]))
        arrays = {str(name): array.to_numpy() for name, array in groups[_named("policies", index)].items()}
        deciding = Parameters.from_dataset(groups[_named("policy_model", index)])
        models = joined(chain.parameters.thinned(len(arrays["choices"]) - 1), deciding)
        whole = "tops" in arrays
        solved.append(
            Solved(own, Policies(models, **arrays) if whole else Policies.without_tops(own, models, **arrays))
        )
    replayed = saved.get("replayed")
    return {
        "fit": fit,
        "costs": costs,
        **{name: saved[name] for name in ("assumed", "criterion", "chosen")},
        "bounds": tuple(saved["bounds"]),
        "values": groups["values"].to_dataframe(),
        "savings": _table(saved["savings"]),
        **solved[0]._asdict(),
        "baselines": tuple(Baseline(**baseline) for baseline in saved["baselines"]),
        "others": tuple(solved[1:]),
        "replayed": replayed and _table(replayed),
        "by_vectors": saved.get("by_vectors", True),
    }


def _named(name: str, chain: int) -> str:
    return f"{name}_{chain}" if chain else name


def _columns(table: pd.DataFrame) -> dict[str, list[Any]]:
    return table.astype(object).where(table.notna(), None).to_dict("list")


def _table(columns: dict[str, list[Any]]) -> pd.DataFrame:
    numbers = {name: float for name, cells in columns.items() if None in cells}
    return pd.DataFrame(columns).astype(numbers)
