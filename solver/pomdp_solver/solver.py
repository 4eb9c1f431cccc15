"""The main loop: point-based policy iteration between a lower and an upper bound.

It takes the place of Algorithm 3, point-based value iteration (PBVI), in Xu et al. (arXiv:2512.06682).
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import Literal

import numpy as np

from pomdp_solver.dynamics import compile_dynamics
from pomdp_solver.linear import Budget
from pomdp_solver.lower.bound import LowerBound
from pomdp_solver.model import POMDP, check_amounts, check_counts
from pomdp_solver.policy import Policy
from pomdp_solver.upper.bound import UpperBound

Reason = Literal["precision", "iterations", "time"]

_DEFAULT_SECONDS = 60.0
_STALL = 1e-3  # an iteration that closes less of the gap than this has stalled
_PATIENCE = 5  # stalls, after which the upper bound's beliefs guide the search
_GUIDE_SIZE = 256
_MEMORY = 0.7  # of a bound's progress, from step to step
_LEAST_SHARE, _MOST_SHARE = 0.15, 3.0  # the upper bound's work, as a multiple of the lower bound's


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
    >>> steady = ps.POMDP([[[1]]], [[[1]]], rewards=[[1]], discount=0.5, start=[1])
    >>> solution = ps.solve(steady)
    >>> round(solution.lower, 3), round(solution.gap, 3), solution.stopped
    (2.0, 0.0, 'precision')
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
    >>> two_jobs = ps.POMDP([[[1]], [[1]]], [[[1]], [[1]]], rewards=[[1], [3]], discount=0.5, start=[1])
    >>> solution = ps.solve(two_jobs, precision=1e-4)
    >>> print(round(solution.lower, 3), solution.policy.action([1]))
    6.0 1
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
    lower_progress, upper_progress = _Progress(), _Progress()
    owed = 0.0  # work that is due to the upper bound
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
        bound = max(upper.value, lower.value)  # bounds that meet can cross by rounding
        solution = Solution(policy, lower.value, bound, budget.seconds, iterations, stopped)
        if progress is not None:
            progress(solution)
        if stopped:
            return solution

        value = lower.value
        work = budget.work
        is_stuck = stalls > 0 and stalls % _PATIENCE == 0 and upper.has_points
        lower.step(upper.corner_q_upper, upper.most_visited(_GUIDE_SIZE) if is_stuck else None)
        lower_progress.add(lower.value - value, budget.work - work)
        share = upper_progress.rate / lower_progress.rate if lower_progress.rate > 0 else _MOST_SHARE
        owed += (budget.work - work) * min(max(share, _LEAST_SHARE), _MOST_SHARE)
        stalls = stalls + 1 if lower.value - value < _STALL * (upper.value - value) else 0
        while refine_upper and owed > 0 and not (upper.is_full or budget.expired):
            value = upper.value
            work = budget.work
            if value - lower.value <= precision:
                break
            upper.step(lower.best.alphas, value - lower.value)
            upper_progress.add(value - upper.value, budget.work - work)
            owed -= budget.work - work
        iterations += 1


@cache
def _compile(refine_upper: bool) -> None:
    """Run every kernel on a toy, so that compiling takes nothing from a time limit."""
    listen = np.eye(2)
    guess = np.full((2, 2), 0.5)
    signals = np.array([[[0.8, 0.2], [0.2, 0.8]], guess, guess])
    rewards = np.array([[0.0, 0.0], [1.0, -3.0], [-3.0, 1.0]])
    model = compile_dynamics(POMDP(np.array([listen, guess, guess]), signals, rewards, 0.9, guess[0]))
    budget = Budget()
    lower = LowerBound(model, None, 1e-3, None, 0, budget)
    upper = UpperBound(model, 1e-3, budget)
    for _ in range(2):
        lower.step(upper.corner_q_upper)
        if refine_upper:
            upper.step(lower.best.alphas, upper.value - lower.value)
    if refine_upper:
        lower.step(upper.corner_q_upper, upper.most_visited(_GUIDE_SIZE))


@dataclass
class _Progress:
    """What a bound has lately gained, and for how much work. Work goes to the one that gains faster."""

    gain: float = 0.0
    work: float = 0.0

    def add(self, gain: float, work: float) -> None:
        self.gain = _MEMORY * self.gain + gain
        self.work = _MEMORY * self.work + work

    @property
    def rate(self) -> float:
        return self.gain / self.work if self.work else 0.0
