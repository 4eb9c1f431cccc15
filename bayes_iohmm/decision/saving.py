"""How a plan's findings are saved, and read from a file of any format."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import pandas as pd

from bayes_iohmm.common.codec import ARRAY, arrays_in, each, record
from bayes_iohmm.common.container import Saved
from bayes_iohmm.decision.costs import Costs
from bayes_iohmm.decision.findings import Findings
from bayes_iohmm.decision.policy.panel import Solved
from bayes_iohmm.decision.policy.policies import Policies, joined
from bayes_iohmm.decision.policy.problem import Problem
from bayes_iohmm.decision.policy.symbols import Symbols
from bayes_iohmm.decision.studies.baselines import Baseline
from bayes_iohmm.prognosis.fitted import MODEL, saved_model
from bayes_iohmm.prognosis.members.chain import PARAMETERS, Chain

_COSTS = record(Costs, "preventive corrective reward discount lead_time")
_BASELINES = each(record(Baseline, "rule capacity setting"))
_SYMBOLS = record(Symbols, "weight variance outlier_share", direction=ARRAY, shares=ARRAY, centres=ARRAY)
_AS_THEY_ARE = ("assumed", "criterion", "chosen", "by_vectors")


def encoded(plan: Findings) -> dict[str, Any]:
    findings = {name: getattr(plan, name) for name in _AS_THEY_ARE} | {
        "costs": _COSTS.encode(plan.costs),
        "discount": plan.discount,
        "waiting": plan.problem.waiting,
        "bounds": plan.bounds,
        "judged_by": plan.judged_by,
        "baselines": _BASELINES.encode(plan.baselines),
        "values": plan.values.to_xarray(),
        "savings": _columns(plan.savings),
        "replayed": None if plan.replayed is None else _columns(plan.replayed),
        "chains": [_encoded_chain(*solved) for solved in plan.solved],
    }
    return {"model": MODEL.encode(plan.fit), "plan": findings}


def _encoded_chain(problem: Problem, policies: Policies) -> dict[str, Any]:
    import xarray as xr

    arrays = {
        "alphas": (("policy", "wear_class", "stage", "vector"), policies.alphas),
        "choices": (("policy", "vector"), policies.choices),
        "tops": (("policy", "wear_class", "stage"), policies.tops),
    }
    return {
        "symbols": _SYMBOLS.encode(problem.symbols),
        "policies": xr.Dataset(arrays),
        "policy_model": PARAMETERS.encode(policies.models.take([-1])),
    }


def saved_findings(file: Saved) -> dict[str, Any]:
    """Read the fields of `Findings` from a policy file."""
    fit = saved_model(file)
    saved = file.content["plan"] if file.version >= 3 else _upgraded(file, len(fit.stack.chains))
    costs, symbols = _COSTS.decode(saved["costs"]), _SYMBOLS.decode(saved["chains"][0]["symbols"])
    problem = replace(
        Problem.of(fit, replace(costs, discount=saved["discount"]), symbols), waiting=saved["waiting"]
    )
    pairs = zip(fit.stack.chains, saved["chains"], strict=True)
    heaviest, *others = (_saved_chain(problem, weighted.chain, parts) for weighted, parts in pairs)
    return {name: saved[name] for name in _AS_THEY_ARE} | {
        "fit": fit,
        "costs": costs,
        "bounds": tuple(saved["bounds"]),
        "judged_by": tuple(saved["judged_by"]),
        "baselines": _BASELINES.decode(saved["baselines"]),
        "values": saved["values"].to_dataframe(),
        "savings": _table(saved["savings"]),
        "replayed": saved["replayed"] and _table(saved["replayed"]),
        "problem": heaviest.problem,
        "policies": heaviest.policies,
        "others": tuple(others),
    }


def _saved_chain(problem: Problem, chain: Chain, saved: dict[str, Any]) -> Solved:
    problem, arrays = (
        problem.for_chain(chain, _SYMBOLS.decode(saved["symbols"])),
        arrays_in(saved["policies"]),
    )
    alphas, choices = arrays["alphas"], arrays["choices"]
    models = joined(chain.parameters.thinned(len(choices) - 1), PARAMETERS.decode(saved["policy_model"]))
    if "tops" in arrays:
        return Solved(problem, Policies(models, alphas, choices, arrays["tops"]))
    return Solved(problem, Policies.without_tops(problem, models, alphas, choices))


def _upgraded(file: Saved, chains: int) -> dict[str, Any]:
    """Rewrite a plan of format 1 or 2, with the values that those releases took for granted."""
    saved = {"waiting": 0, "replayed": None, "by_vectors": True, "judged_by": ()} | file.content["plan"]
    by_chain = [
        {
            "symbols": {"outlier_share": 0.0} | saved[f"symbols{suffix}"],
            "policies": file.groups[f"policies{suffix}"],
            "policy_model": file.groups[f"policy_model{suffix}"],
        }
        for suffix in ["", *(f"_{number}" for number in range(1, chains))]
    ]
    return saved | {
        "costs": {"lead_time": 0.0} | saved["costs"],
        "values": file.groups["values"],
        "chains": by_chain,
    }


def _columns(table: pd.DataFrame) -> dict[str, list[Any]]:
    return table.astype(object).where(table.notna(), None).to_dict("list")


def _table(columns: dict[str, list[Any]]) -> pd.DataFrame:
    numbers = {name: float for name, cells in columns.items() if None in cells}
    return pd.DataFrame(columns).astype(numbers)
