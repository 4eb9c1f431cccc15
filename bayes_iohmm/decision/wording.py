"""A plan in plain words."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
import pandas as pd

from bayes_iohmm.common.display import Summary
from bayes_iohmm.data.formats.cells import counted
from bayes_iohmm.decision.findings import Findings
from bayes_iohmm.decision.studies.baselines import FIXED_AGE, FORESIGHT, RUN_TO_FAILURE, THRESHOLD
from bayes_iohmm.decision.studies.comparison import best_baselines, is_clear

_CANDIDATES = {
    "gem": "solved for the GEM estimate",
    "pooled": "solved for the mean of the draws",
    "cautious": "solved for the mean of the worst draws",
}
_CRITERIA = {"mean": "on average", "cvar": "in the worst fifth of the draws"}
_MATTERS = 0.02  # the least share by which a baseline must beat the policy to be worth a warning


def plan_summary(plan: Findings) -> Summary:
    facts = {
        "Costs": _costs(plan),
        "Discount": f"{plan.discount:.7g} a step, which looks {1 / (1 - plan.discount):,.0f} steps ahead",
        "Actions": ", ".join(plan.actions),
        **_lead_time(plan),
        **_members(plan),
        **_replayed(plan),
        **_robustness(plan),
        **_savings(plan),
    }
    return Summary("Maintenance policy", facts, [*plan.fit.warnings, *plan_warnings(plan)])


def plan_warnings(plan: Findings) -> list[str]:
    problem, savings, warnings = plan.problem, plan.savings, []
    if plan.assumed:
        warnings.append("The costs are assumed: a failure costs ten planned replacements. Give your own.")
    if problem.corrective <= problem.preventive:
        warnings.append(
            "A failure costs no more than a planned replacement, so replacing early does not pay. "
            "The corrective cost should include the replacement."
        )
    if len(problem.capacities) > 1 and np.ptp(problem.rewards) == 0:
        warnings.append(
            "Every action earns the same, so the gentlest is advised. Give each a reward, "
            "or fit with --uncontrollable if the operator cannot choose."
        )
    if savings["pm_ratio"].iloc[0] > 0.5:
        warnings.append(
            "At these costs, replacing at every step is cheaper than running. If a step of running "
            "is worth more than standing still, give the difference as the reward."
        )
    if 1 / (1 - plan.discount) < plan.fit.typical_life / 2:
        warnings.append(
            f"The discount looks {1 / (1 - plan.discount):,.0f} steps ahead, and a life lasts some "
            f"{plan.fit.typical_life:,.0f}, so wear counts for little. Raise it, or leave it out."
        )
    if problem.lead > plan.fit.typical_life / 2:
        warnings.append(
            f"The lead time is {problem.lead:,} steps, and a life lasts some {plan.fit.typical_life:,.0f}, "
            "so parts are ordered before the readings can say much. Check its unit, or keep spares in stock."
        )
    if plan.replayed is not None and len(
        cheaper := replayed_rules(plan).query(f"clear and saved_share < -{_MATTERS}")
    ):
        rule = cheaper["saved_share"].idxmin()
        warnings.append(f"On held-out lives, the baseline '{rule}' cost less than the policy.")
    better = best_baselines(savings).drop(FORESIGHT).query(f"clear and saving < -{_MATTERS} * abs(rate)")
    if len(better):
        rule = better["saving"].idxmin()
        warnings.append(f"In simulation, the baseline '{rule}' earns more than the policy in the long run.")
    return warnings


def replayed_rules(plan: Findings) -> pd.DataFrame:
    """Give the rules that can be followed in `plan.replayed`, by name, and whether each saving is `clear`."""
    assert plan.replayed is not None
    rules = plan.replayed.set_index("strategy").loc[[RUN_TO_FAILURE, FIXED_AGE, THRESHOLD]]
    return rules.assign(clear=is_clear(rules["saved_share"], rules["saved_share_se"], 1.0))


def _lead_time(plan: Findings) -> dict[str, str]:
    problem, schema = plan.problem, plan.fit.schema
    if not problem.lead:
        return {}
    length = f"{_amount(problem.lead * schema.step)} {schema.time_unit}".strip()
    meanwhile = f" at {problem.capacities[problem.waiting]}" if len(problem.capacities) > 1 else ""
    steps = counted(problem.lead, "step")
    length = f"{length} ({steps})" if schema.time_unit or schema.step != 1 else steps
    return {"Lead time": f"{length}: replace means order now, and run on{meanwhile} until then"}


def _members(plan: Findings) -> dict[str, str]:
    if len(members := plan.fit.members) == 1:
        return {}
    weights = ", ".join(f"{member.name} {member.weight:.0%}" for member in members)
    older = "" if plan.judged_by else ". The value and the simulation cover only the first."
    return {"Members": weights + older}


def _replayed(plan: Findings) -> dict[str, str]:
    """Say what the policy and each rule cost on held-out lives."""
    if plan.replayed is None:
        return {}
    policy = plan.replayed.iloc[0]
    savings = [
        f"{abs(row.saved_share):.0%} ± {2 * row.saved_share_se:.0%} "
        f"{'less' if row.saved_share > 0 else 'more'} than {row.Index}"
        if row.clear
        else f"level with {row.Index}"
        for row in replayed_rules(plan).itertuples()
    ]
    return {
        "Held-out replay": f"costs {_amount(policy['cost_rate'], 4)} per {_time_unit(plan)}, with "
        f"{counted(policy['failures'], 'failure')} in {policy['lives']:,} lives: {'; '.join(savings)}"
    }


def _time_unit(plan: Findings) -> str:
    return plan.fit.schema.time_unit.removesuffix("s") or "unit of time"


def _costs(plan: Findings) -> str:
    costs = plan.costs
    text = f"{_amount(costs.preventive)} for a planned replacement, {_amount(costs.corrective)} for a failure"
    if isinstance(costs.reward, Mapping):
        text += "; a step earns " + ", ".join(f"{_amount(x)} at {name}" for name, x in costs.reward.items())
    elif costs.reward:
        text += f"; a step earns {_amount(costs.reward)}"
    return text + (" (assumed)" if plan.assumed else "")


def _robustness(plan: Findings) -> dict[str, str]:
    figures = plan.candidates.loc[plan.chosen]
    value = f"{_amount(figures['value'])} from a new unit, discounted"
    if plan.fit.parameters.draws == 1:
        return {"Policy": "solved for a point estimate, so there are no draws to disagree", "Value": value}
    regrets = _amount(figures["regret"], 2), _amount(plan.candidates["regret"]["gem"], 2)
    return {
        "Policy": f"{_CANDIDATES[plan.chosen]}; picked among {len(plan.candidates)} by their values "
        + _CRITERIA[plan.criterion],
        "Value": f"{value} (90% band {_amount(figures['lower'])} to {_amount(figures['upper'])}), "
        f"on {len(plan.values)} draws that were not used to choose it",
        "Regret": "knowing the true model would gain at least {} over this policy, and {} over GEM's".format(
            *regrets
        ),
    }


def _savings(plan: Findings) -> dict[str, str]:
    """Give the policy's rate, and each rule's at its best capacity."""
    policy, unit = plan.savings.iloc[0], _time_unit(plan)
    share = policy["failures"] / max(policy["failures"] + policy["replacements"], 1e-9)
    facts = {
        "Simulated": f"by the model's own estimate, {_rate(policy)} per {unit}, and {share:.1%} of lives fail"
    }
    for rule, best in best_baselines(plan.savings).iterrows():
        facts[f"  {rule}"] = f"{_rate(best)}{_how(plan, best)}; {_verdict(best)}"
    return facts


def _rate(row: pd.Series) -> str:
    return f"{'earns' if row['rate'] >= 0 else 'costs'} {_amount(abs(row['rate']), 4)}"


def _how(plan: Findings, row: pd.Series) -> str:
    text = f" at {row['capacity']}" if len(plan.problem.capacities) > 1 else ""
    if np.isnan(row["setting"]):
        return text + (", never replacing" if row["strategy"] in (FIXED_AGE, THRESHOLD) else "")
    setting = f"{_amount(row['setting'], 3)} {plan.fit.schema.time_unit}".strip()
    verb = "ordering" if plan.problem.lead else "replacing"
    return f"{text}, {verb} {'at age' if row['strategy'] == FIXED_AGE else 'below'} {setting}"


def _verdict(row: pd.Series) -> str:
    if not row["clear"]:
        return "level with the policy, within noise"
    return f"the policy is {_amount(abs(row['saving']), 2)} {'better' if row['saving'] > 0 else 'worse'}"


def _amount(value: float, digits: int = 5) -> str:
    if abs(value) >= 10 ** (digits - 1):
        return f"{value:,.0f}"
    return np.format_float_positional(round(value, 12), digits, fractional=False, trim="-")
