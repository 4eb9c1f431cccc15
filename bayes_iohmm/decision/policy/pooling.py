"""The value of running on, when the chance of failing is that of a pool in log odds.

Each chain's solution charges the next step at that chain's own chance of failing. Here that charge is taken
back, and the pool's is made in its place. Age alone has its say through the pool's chance.
"""

from __future__ import annotations

import numpy as np

from bayes_iohmm.decision.policy.orders import Terms
from bayes_iohmm.model.kernels.simd import kernel
from bayes_iohmm.prognosis.pool import MOST_LOWERED, LogOdds, log_odds


def rule_of(odds: LogOdds, terms: Terms) -> np.ndarray:
    """Give the pool's terms at the lead time, and last what a failure costs beyond a replacement."""
    harm = terms.discount ** (terms.lead + 1) * (terms.corrective - terms.preventive)
    scale = odds.scales(terms.lead)
    return np.array([scale * odds.sharpness, scale * odds.bias, MOST_LOWERED, harm])


@kernel
def pooled_advantages(
    advantages: np.ndarray, risks: np.ndarray, weights: np.ndarray, rule: np.ndarray
) -> np.ndarray:
    """Give the stack's value of running over ordering now, and its risk, as (2, cases).

    `advantages` has the chains' values, as (chains, cases). `risks` has the shape (2, members, cases): the
    chances of failing before the part comes, if it is ordered now and if after one more step.
    """
    (chains, cases), (sharpness, bias, most_lowered, harm) = advantages.shape, rule
    now, later, found = log_odds(risks[0]), log_odds(risks[1]), np.empty((2, cases))
    for case in range(cases):
        uncharged, logs_now, logs_later = 0.0, 0.0, 0.0
        for chain in range(chains):
            charge = harm * (risks[1, chain, case] - risks[0, chain, case])
            uncharged += weights[chain] * (advantages[chain, case] + charge)
        for member in range(len(weights)):
            logs_now += weights[member] * now[member, case]
            logs_later += weights[member] * later[member, case]
        logs_now = max(bias + sharpness * logs_now, min(logs_now, 0.0) - most_lowered)
        logs_later = max(bias + sharpness * logs_later, min(logs_later, 0.0) - most_lowered)
        risk = 1 / (1 + np.exp(-logs_now)) if risks[0, 0, case] > 0 else 0.0  # there is none without a wait
        found[0, case] = uncharged / weights[:chains].sum() - harm * (1 / (1 + np.exp(-logs_later)) - risk)
        found[1, case] = risk
    return found
