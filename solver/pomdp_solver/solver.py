"""The main loop: point-based policy iteration between a lower and an upper bound.

It takes the place of Algorithm 3, point-based value iteration (PBVI), in Xu et al. (arXiv:2512.06682).
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import Literal

import numpy as np

from pomdp_solver.core.budget import Budget
from pomdp_solver.core.dynamics import compile_dynamics
from pomdp_solver.core.effort import Effort
from pomdp_solver.errors import check_amounts, check_counts
from pomdp_solver.lower.bound import LowerBound
from pomdp_solver.model import POMDP
from pomdp_solver.policy import Policy
from pomdp_solver.upper.bound import UpperBound

Reason = Literal["precision", "iterations", "time"]

_DEFAULT_SECONDS = 60.0
_STALL = 1e-3  # an iteration that closes less of the gap than this has stalled
_PATIENCE = 5
_PLAN_SIZE = 256


@dataclass(frozen=True)
class Solution:
    """What `solve` returns: a policy, and bounds on the optimal value at the start belief.

    Attributes
    ----------
    policy : Policy
        The best found. It earns at least `lower`.
    lower, upper : float
        The optimal value lies between them.
    seconds : float
        The time spent, without compiling.
    iterations : int
        How many were completed.
    stopped : {"precision", "iterations", "time"} or None
        Why the solve ended. None in a progress report of one that goes on.

    Examples
    --------
    >>> solution = ps.solve(tiger)
    >>> solution.lower, solution.gap, solution.stopped
    """

    policy: Policy
    lower: float
    upper: float
    seconds: float
    iterations: int
    stopped: Reason | None

    @property
    def gap(self) -> float:
        """The upper bound less the lower: no policy can earn more than this above `lower`."""
        return self.upper - self.lower


def solve(
    pomdp: POMDP,
    *,
    precision: float = 1e-3,
    max_iterations: int | None = None,
    time_limit: float | None = None,
    warm_start: Policy | Solution | None = None,
    max_vectors: int | None = None,
    refine_upper: bool = True,
    seed: int = 0,
    progress: Callable[[Solution], object] | None = None,
) -> Solution:
    """Improve a policy until the bounds are within `precision`, or iterations or time run out.

    Parameters
    ----------
    pomdp : POMDP
        The problem.
    precision : float, default 0.001
        Stop when the upper bound less the lower is this small, in units of reward.
    max_iterations : int, optional
        Stop after this many iterations.
    time_limit : float, optional
        Stop soon after this many seconds. With neither limit given, it is 60.
    warm_start : Policy or Solution, optional
        A result for any model of the same shape. It is evaluated afresh, so the bounds stay true.
    max_vectors : int, optional
        The most alpha vectors in any policy that the search finds. Fewer make iterations faster. The policy
        that it starts from may be larger, and stays until a small enough one beats it.
    refine_upper : bool, default True
        False spends everything on the policy, and leaves the upper bound at its first value.
    seed : int, default 0
        The same arguments give the same result, unless the clock stops the solve.
    progress : callable, optional
        Called with the solution so far, before the first iteration and after each.

    Returns
    -------
    Solution
        The policy and both bounds, which hold wherever the solve stopped.

    Examples
    --------
    >>> solution = ps.solve(ps.read_pomdp("tiger.pomdp"), precision=1e-4)
    >>> solution.policy.action([0.5, 0.5])
    """
    check_amounts(precision=precision, time_limit=time_limit)
    check_counts(0, max_iterations=max_iterations, seed=seed)
    check_counts(1, max_vectors=max_vectors)
    if isinstance(warm_start, Solution):
        warm_start = warm_start.policy
    if warm_start is not None:
        warm_start.check_fits(pomdp)
    _compile(bool(refine_upper))

    budget = Budget(_DEFAULT_SECONDS if time_limit is None and max_iterations is None else time_limit)
    model = compile_dynamics(pomdp)
    lower = LowerBound(model, warm_start, precision, max_vectors, seed, budget)
    upper = UpperBound(model, precision, budget)
    effort = Effort()
    iterations = stalls = 0
    while True:
        stopped: Reason | None = None
        if budget.expired:
            stopped = "time"
        elif upper.value - lower.value <= precision:
            stopped = "precision"
        elif max_iterations is not None and iterations >= max_iterations:
            stopped = "iterations"
        policy = Policy(lower.best.alphas, lower.best.actions, lower.best.successors)
        ceiling = max(upper.value, lower.value)  # bounds that meet can cross by rounding
        solution = Solution(policy, lower.value, ceiling, budget.seconds, iterations, stopped)
        if progress is not None:
            progress(solution)
        if stopped:
            return solution

        value, work = lower.value, budget.work
        seeks_help = stalls > 0 and stalls % _PATIENCE == 0 and upper.has_plan
        plan = upper.plan(_PLAN_SIZE) if seeks_help else None
        lower.step(upper.corner_ceilings, plan)
        effort.spent_on_lower(lower.value - value, budget.work - work)
        stalls = stalls + 1 if lower.value - value < _STALL * (upper.value - value) else 0
        while refine_upper and effort.upper_is_due and not (upper.is_full or budget.expired):
            value, work = upper.value, budget.work
            if value - lower.value <= precision:
                break
            upper.step(lower.best.alphas, value - lower.value)
            effort.spent_on_upper(value - upper.value, budget.work - work)
        iterations += 1


@cache
def _compile(refine_upper: bool) -> None:
    """Run every kernel on a toy, so that compiling takes nothing from a time limit."""
    listen, guess = np.eye(2), np.full((2, 2), 0.5)
    signals = np.array([[[0.8, 0.2], [0.2, 0.8]], guess, guess])
    rewards = np.array([[0.0, 0.0], [1.0, -3.0], [-3.0, 1.0]])
    model = compile_dynamics(POMDP(np.array([listen, guess, guess]), signals, rewards, 0.9, guess[0]))
    budget = Budget()
    lower, upper = LowerBound(model, None, 1e-3, None, 0, budget), UpperBound(model, 1e-3, budget)
    for _ in range(2):
        lower.step(upper.corner_ceilings)
        if refine_upper:
            upper.step(lower.best.alphas, upper.value - lower.value)
    if refine_upper:
        lower.step(upper.corner_ceilings, upper.plan(_PLAN_SIZE))
