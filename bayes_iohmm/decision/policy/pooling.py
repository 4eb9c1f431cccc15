"""The value of running on, when the chance of failing is that of a pool in log odds.

Each chain's solution charges the next step at that chain's own chance of failing. Here that charge is taken
back, and the pool's is made in its place. Age alone has its say through the pool's chance.
"""

from __future__ import annotations

import numpy as np

from bayes_iohmm.decision.policy.orders import Terms
from bayes_iohmm.model.kernels.simd import kernel
from bayes_iohmm.prognosis.pool import LogOdds, log_odds


def rule_of(odds: LogOdds, terms: Terms) -> np.ndarray:
    """Give the pool's sharpness and bias at the lead time, and a failure's cost beyond a replacement's."""
    harm = terms.discount ** (terms.lead + 1) * (terms.corrective - terms.preventive)
    return np.append(odds.scales(terms.lead) * np.array([odds.sharpness, odds.bias]), harm)


@kernel
def pooled_advantages(
    advantages: np.ndarray, risks: np.ndarray, weights: np.ndarray, rule: np.ndarray
) -> np.ndarray:
    """Give the stack's value of running over ordering now, and its risk, as (2, cases).

    `advantages` has the chains' values, as (chains, cases). `risks` has the shape (2, members, cases): the
    chances of failing before the part comes, if it is ordered now and if after one more step.
    """
    (chains, cases), (sharpness, bias, harm) = advantages.shape, rule
    now, later, found = log_odds(risks[0]), log_odds(risks[1]), np.empty((2, cases))
    for case in range(cases):
        uncharged, logs_now, logs_later = 0.0, bias, bias
        for chain in range(chains):
            charge = harm * (risks[1, chain, case] - risks[0, chain, case])
            uncharged += weights[chain] * (advantages[chain, case] + charge)
        for member in range(len(weights)):
            logs_now += sharpness * weights[member] * now[member, case]
            logs_later += sharpness * weights[member] * later[member, case]
        risk = 1 / (1 + np.exp(-logs_now)) if risks[0, 0, case] > 0 else 0.0  # there is none without a wait
        found[0, case] = uncharged / weights[:chains].sum() - harm * (1 / (1 + np.exp(-logs_later)) - risk)
        found[1, case] = risk
    return found
