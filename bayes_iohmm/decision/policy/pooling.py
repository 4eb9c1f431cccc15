"""The value of running on, when the chance of failing is that of a pool in log odds.

A chain's value of running is that of one more step, and that of being free to go on after it. The step is
charged at the pool's chance of failing, through which age alone has its say. The freedom is the chains' mean,
less what the step's loss comes to while they disagree.
"""

from __future__ import annotations

import numpy as np

from bayes_iohmm.decision.policy.orders import Terms
from bayes_iohmm.model.kernels.simd import kernel
from bayes_iohmm.prognosis.pool import LogOdds, log_odds, sharpened

# The share of a typical life for which chains are taken to go on disagreeing. With none, a chain that sees no
# danger outvotes a warning at every row. With no end to it, one uneasy chain has new units replaced.
_DISAGREEMENT = 0.1


def rule_of(odds: LogOdds, terms: Terms, typical_life: float) -> np.ndarray:
    """Give the constants of `sharpened`, a failure's extra cost, and the steps that a disagreement lasts."""
    harm = terms.discount ** (terms.lead + 1) * (terms.corrective - terms.preventive)
    return np.array([*odds.at(terms.lead), odds.lowest, harm, max(_DISAGREEMENT * typical_life, 1.0)])


@kernel
def pooled_advantages(
    values: np.ndarray, risks: np.ndarray, weights: np.ndarray, rule: np.ndarray
) -> np.ndarray:
    """Give the stack's value of running over ordering now, and its risk, as (2, cases).

    `values` has the shape (2, chains, cases): the value of running on, and of running one step only. `risks`
    has the shape (2, members, cases): the chances of failing before the part comes, if it is ordered now and
    if after one more step.
    """
    (_, chains, cases), (sharpness, bias, lowest, harm, lasting) = values.shape, rule
    now, later, found = log_odds(risks[0]), log_odds(risks[1]), np.empty((2, cases))
    for case in range(cases):
        logs_now, logs_later = 0.0, 0.0
        for member in range(len(weights)):
            logs_now += weights[member] * now[member, case]
            logs_later += weights[member] * later[member, case]
        risk = 1 / (1 + np.exp(-sharpened(logs_now, sharpness, bias, lowest)))
        risk *= risks[0, 0, case] > 0  # there is none without a wait
        step = -harm * (1 / (1 + np.exp(-sharpened(logs_later, sharpness, bias, lowest))) - risk)
        mean_freedom, least_freedom = 0.0, np.inf
        for chain in range(chains):
            share = weights[chain] / weights[:chains].sum()
            freedom = values[0, chain, case] - values[1, chain, case]
            step += share * (values[1, chain, case] + harm * (risks[1, chain, case] - risks[0, chain, case]))
            mean_freedom, least_freedom = mean_freedom + share * freedom, min(freedom, least_freedom)
        found[0, case] = step + max(mean_freedom + (lasting - 1) * min(step, 0.0), least_freedom)
        found[1, case] = risk
    return found
