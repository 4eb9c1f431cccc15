"""A plan in plain words."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from bayes_iohmm.common.display import Summary
from bayes_iohmm.data.formats.cells import counted, label
from bayes_iohmm.decision.findings import Findings
from bayes_iohmm.decision.studies.baselines import (
    FIXED_AGE,
    FORESIGHT,
    RUN_TO_FAILURE,
    THRESHOLD,
    best_baselines,
    is_clear,
)

_MATTERS = 0.02  # the least share by which a baseline must beat the policy to be worth a warning


def plan_summary(plan: Findings) -> Summary:
    problem = plan.problem
    facts = {"Costs": _costs(plan), "Choices": ", ".join(plan.actions)}
    if problem.lead:
        meanwhile = f" at {problem.capacities[problem.waiting]}" if len(problem.capacities) > 1 else ""
        order = "order the part for the first stop that it can reach" if problem.stops else "order the part"
        facts["Lead time"] = f"{_span(plan, problem.lead)}: replace means {order}, and run on{meanwhile}"
    if problem.stops:
        every = f"every {_span(plan, problem.interval)}, counted from {label(plan.costs.next_stop)}"
        facts["Stops"] = every if problem.lead else f"{every}: replace means at the coming stop"
    horizon = _span(plan, 1 / (1 - plan.discount), 3)
    facts["Looks ahead"] = f"about {horizon} (a discount of {plan.discount:.7g} a step)"
    facts |= _replayed(plan) | _simulated(plan)
    if plan.fit.parameters.draws > 1:
        facts["More failures"] = _worth_of_more_failures(plan)
    return Summary("Maintenance policy", facts, [*plan.fit.warnings, *plan_warnings(plan)])


def plan_warnings(plan: Findings) -> list[str]:
    problem = plan.problem
    savings = plan.savings
    warnings = []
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
    if plan.replayed is not None:
        cheaper = replayed_rules(plan).query(f"clear and saved_share < -{_MATTERS}")
        if len(cheaper):
            rule = cheaper["saved_share"].idxmin()
            warnings.append(f"On held-out lives, the baseline '{rule}' cost less than the policy.")
    better = best_baselines(savings).drop(FORESIGHT).query(f"clear and saving < -{_MATTERS} * abs(rate)")
    if len(better) and (plan.replayed is None or len(problem.capacities) > 1):  # real lives know better
        rule = better["saving"].idxmin()
        warnings.append(f"In simulation, the baseline '{rule}' earns more than the policy in the long run.")
    return warnings


def replayed_rules(plan: Findings) -> pd.DataFrame:
    """The rules that can be followed in `plan.replayed`, by name, and whether each saving is `clear`."""
    assert plan.replayed is not None
    rules = plan.replayed.set_index("strategy").loc[[RUN_TO_FAILURE, FIXED_AGE, THRESHOLD]]
    return rules.assign(clear=is_clear(rules["saved_share"], rules["saved_share_se"], 1.0))


def _span(plan: Findings, steps: float, digits: int = 5) -> str:
    schema = plan.fit.schema
    amount = _amount(steps * schema.step, digits)
    unit = schema.time_unit or "steps" * (schema.step == 1)
    return f"{amount} {unit.removesuffix('s') if amount == '1' else unit}".strip()


def _replayed(plan: Findings) -> dict[str, str]:
    """Say what the advice and each rule cost on held-out lives."""
    if plan.replayed is None:
        return {}
    policy = plan.replayed.iloc[0]
    cost = f"{_amount(policy['cost_rate'], 4)} per {_time_unit(plan)}"
    failures = counted(policy["failures"], "failure") if policy["failures"] else "no failure"
    lives = f"in {policy['lives']:,} lives that the model had not seen"
    facts = {"On past lives": f"{lives}, the advice would have cost {cost}, with {failures}"}
    for row in replayed_rules(plan).itertuples():
        error = f" ± {2 * row.saved_share_se:.{int(row.saved_share_se < 0.005)}%}"
        share = f"{abs(row.saved_share):.0%}{error}".removesuffix(" ± 0.0%")
        verdict = _verdict(share, row.saved_share > 0, row.clear)
        facts[f"  {row.Index}"] = f"costs {_amount(row.cost_rate, 4)}; {verdict}"
    return facts


def _verdict(share: str, saves: bool, clear: bool) -> str:
    if not clear:
        return "the difference is within chance"
    return f"the advice is {share} {'cheaper' if saves else 'dearer'}"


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


def _worth_of_more_failures(plan: Findings) -> str:
    regret = plan.candidates["regret"][plan.chosen] * (1 - plan.discount) / plan.fit.schema.step
    gain = f"save about {_amount(regret, 2)} more per {_time_unit(plan)}" if regret > 0 else "save no more"
    caution = ". The advice is chosen for the worst fifth of the cases" * (plan.criterion == "cvar")
    return f"would sharpen the model, but even an exact one would {gain}{caution}"


def _simulated(plan: Findings) -> dict[str, str]:
    """Say what the advice and each rule cost in the model's own worlds. Lost earnings count as a cost."""
    policy = plan.savings.iloc[0]
    flat_out = max(one.problem.rewards.max() for one in plan.solved) / plan.fit.schema.step
    share = policy["failures"] / max(policy["failures"] + policy["replacements"], 1e-9)
    cost = f"{_amount(flat_out - policy['rate'], 4)} per {_time_unit(plan)}"
    cost += " with the earnings that it forgoes" * bool(flat_out)
    outcome = f"the advice costs {cost}, and {share:.1%} of lives fail"
    facts = {"In simulation": f"if the model is right, {outcome}"}
    for rule, best in best_baselines(plan.savings).iterrows():
        other = flat_out - best["rate"]
        saved = abs(best["saving"]) / max(other, 1e-12)
        verdict = _verdict(f"{saved:.0%}", best["saving"] > 0, best["clear"])
        # The space sets it apart from the replayed rule's line.
        facts[f"  {rule} "] = f"costs {_amount(other, 4)}{_how(plan, best)}; {verdict}"
    return facts


def _how(plan: Findings, row: pd.Series) -> str:
    text = f" at {row['capacity']}" if row["capacity"] and len(plan.problem.capacities) > 1 else ""
    if np.isnan(row["setting"]):
        return text + (", never replacing" if row["strategy"] in (FIXED_AGE, THRESHOLD) else "")
    verb = "ordering" if plan.problem.lead else "replacing"
    setting = _span(plan, row["setting"] / plan.fit.schema.step, 3)
    when = f"at an age of {setting}" if row["strategy"] == FIXED_AGE else f"with {setting} left"
    return f"{text}, {verb} {when}"


def _amount(value: float, digits: int = 5) -> str:
    if abs(value) >= 10 ** (digits - 1):
        return f"{value:,.0f}"
    return np.format_float_positional(round(value, 12), digits, fractional=False, trim="-")
