"""A plan of an older file format, rewritten as today's would hold it."""

from dataclasses import replace
from typing import Any

import numpy as np

from bayes_iohmm.common.container import Saved
from bayes_iohmm.decision.policy.candidates import solve
from bayes_iohmm.decision.policy.policies import Policies, Solved
from bayes_iohmm.decision.policy.problem import new_classes

_ITERATIONS = 10


def upgraded_plan(file: Saved, chains: int) -> dict[str, Any]:
    """The plan's entries, with the values that older releases took for granted."""
    saved = file.content["plan"]
    if file.version < 3:
        by_chain = [
            {
                "symbols": {"outlier_share": 0.0} | saved[f"symbols{suffix}"],
                "policies": file.groups[f"policies{suffix}"],
                "policy_model": file.groups[f"policy_model{suffix}"],
            }
            for suffix in ["", *(f"_{number}" for number in range(1, chains))]
        ]
        absent = {"waiting": 0, "replayed": None, "judged_by": ()}
        saved = absent | saved | {"values": file.groups["values"], "chains": by_chain}
    if file.version < 4:
        worlds = saved["values"].sizes["draw"]
        saved = saved | {
            "costs": {"lead_time": 0.0, "stop_every": None, "next_stop": None} | saved["costs"],
            "judged_by": saved["judged_by"] or [0] * worlds,
            "judged_loads": [0] * worlds,
            "problems": [
                one | {"chain": chain, "share": 1.0, "mix": None} for chain, one in enumerate(saved["chains"])
            ],
        }
        for group in (one["policies"] for one in saved["problems"]):
            if "tops" not in group:  # `upgraded_policies` works them out
                group["tops"] = group["alphas"].isel(vector=0, drop=True).astype(float) * np.nan
    return saved


def upgraded_policies(file: Saved, solved: Solved) -> Solved:
    """Complete policies that come from format 1, which kept only how far each vector lies below the highest.

    Saved again before format 4, they have NaN for those heights. A vector that replaces has one height,
    which gives all. Without one, a short search finds them.
    """
    if file.version >= 4:
        return solved
    problem, policies = solved
    max_alphas = policies.max_alphas.copy()
    for index in np.flatnonzero(np.isnan(max_alphas).any(axis=(1, 2))).tolist():
        model = policies.models.take([index])
        alphas = policies.alphas[index]
        replacing = policies.choices[index] == len(problem.capacities)
        if replacing.any():
            over_replacing = alphas - alphas[..., replacing].max(axis=-1, keepdims=True)
            advantage = (new_classes(model) @ over_replacing[:, 0]).max()
            new_value = (advantage - problem.preventive) / (1 - problem.discount)
            max_alphas[index] = over_replacing.max(axis=-1).astype(float) + new_value - advantage
        else:
            policy = solve(problem, model, _ITERATIONS, 0).policy
            max_alphas[index] = Policies.of(problem, model, [policy]).max_alphas[0]
    return Solved(problem, replace(policies, max_alphas=max_alphas))
