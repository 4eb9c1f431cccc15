"""The rule that gives every advice: replace where the risk of waiting has reached its limit.

For chain m, let A_m = Q_m(run) - Q_m(replace) be the advantage of running, and p_m the chance of failing that
waiting adds. With H for what a failure costs beyond a replacement,

    risk_limit = min over m of (A_m + H p_m) / H.

The risk is the pool's p. For one chain alone p = p_m, and the rule is that chain's own policy.
"""

from typing import NamedTuple

import numpy as np

from bayes_iohmm.model.kernels.simd import kernel

CONVINCING = 0.8  # the share of draws in which a change of capacity must pay


class Ruling(NamedTuple):
    """Each array has a row for each draw, and a last one that decides."""

    replaces: np.ndarray  # (rows,)
    capacities: np.ndarray  # (rows,): the one to run at, or else the one that comes nearest to paying
    limits: np.ndarray  # (rows, capacities)
    values: np.ndarray  # (rows, capacities): of running, over replacing


@kernel
def apply_rule(
    advantages: np.ndarray,
    own_risks: np.ndarray,
    risks: np.ndarray,
    weights: np.ndarray,
    failure_penalty: float,
    present: int,
) -> Ruling:
    """Decide from A_m and p_m, of (chains, rows, capacities), and from p, of (rows, capacities).

    Of the capacities whose risk is under its limit, the best by the chains' `weights` is chosen. The last row
    keeps the `present` one, if that is among them and too few draws favour a change.
    """
    chains, rows, capacities = advantages.shape
    replaces = np.empty(rows, np.bool_)
    chosen = np.empty(rows, np.int64)
    limits = np.empty((rows, capacities))
    values = np.zeros((rows, capacities))
    slack = np.empty(capacities)  # H (risk_limit - p), which also serves where H is not positive
    for row in range(rows):
        for capacity in range(capacities):
            slack[capacity] = np.inf
            for chain in range(chains):
                advantage = advantages[chain, row, capacity]
                excess = risks[row, capacity] - own_risks[chain, row, capacity]
                slack[capacity] = min(slack[capacity], advantage - failure_penalty * excess)
                values[row, capacity] += weights[chain] * advantage
            limit = risks[row, capacity] + slack[capacity] / max(failure_penalty, 1e-300)
            limits[row, capacity] = min(max(limit, 0.0), 1.0)
        best = int(slack.argmax())
        for capacity in range(capacities):
            if slack[capacity] > 0 and values[row, capacity] > values[row, best]:
                best = capacity
        shift = slack[best] - values[row, best]
        for capacity in range(capacities):
            value = values[row, capacity] + shift
            values[row, capacity] = value if slack[capacity] > 0 else slack[capacity]
        replaces[row] = not slack[best] > 0
        chosen[row] = best
    if slack[present] > 0:
        chosen[-1] = steady_choice(values, present)
    return Ruling(replaces, chosen, limits, values)


@kernel
def steady_choice(values: np.ndarray, present: int) -> int:
    """The last row's best capacity, among the present one and those that beat it in enough draws."""
    best = present
    draws = len(values) - 1
    for capacity in range(values.shape[1]):
        votes = 0
        for draw in range(draws):
            votes += values[draw, capacity] > values[draw, present]
        if values[-1, capacity] > values[-1, best] and votes >= CONVINCING * draws:
            best = capacity
    return best
