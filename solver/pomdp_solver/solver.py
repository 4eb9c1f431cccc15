"""The main loop: point-based policy iteration between a lower and an upper bound."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

from pomdp_solver.budget import Budget
from pomdp_solver.dynamics import compile_dynamics
from pomdp_solver.errors import POMDPError
from pomdp_solver.lower import LowerBound
from pomdp_solver.model import POMDP
from pomdp_solver.policy import Policy
from pomdp_solver.upper import UpperBound

Reason = Literal["precision", "iterations", "time"]


@dataclass(frozen=True)
class Solution:
    """The optimal value at the start belief lies in [lower, upper], and `policy` earns at least `lower`."""

    policy: Policy
    lower: float
    upper: float
    seconds: float
    iterations: int
    stopped: Reason | None  # None in a progress report of a solve that goes on

    @property
    def gap(self) -> float:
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

    With neither `max_iterations` nor `time_limit`, the limit is 60 seconds. The same arguments give the same
    result, unless the clock stops it.

    warm_start: a result for any model of the same shape. It is evaluated afresh, so the bounds stay true.
    max_vectors: about how many alpha vectors the policy may have. Fewer make each iteration faster.
    refine_upper: False spends everything on the policy, and leaves the upper bound at its first value.
    progress: called with the solution so far, before the first iteration and after each.
    """
    _check_settings(precision=precision, max_iterations=max_iterations, time_limit=time_limit, seed=seed)
    if max_vectors is not None and max_vectors < 1:
        raise POMDPError(f"max_vectors is {max_vectors}. Give 1 or more.")
    if isinstance(warm_start, Solution):
        warm_start = warm_start.policy
    if warm_start is not None:
        warm_start.check_fits(pomdp)
    budget = Budget(DEFAULT_SECONDS if time_limit is None and max_iterations is None else time_limit)

    model = compile_dynamics(pomdp)
    lower = LowerBound(model, warm_start, precision, max_vectors, seed, budget)
    upper = UpperBound(model, precision, budget)
    iterations = 0
    while True:
        stopped: Reason | None = None
        if upper.value - lower.value <= precision:
            stopped = "precision"
        elif budget.expired:
            stopped = "time"
        elif max_iterations is not None and iterations >= max_iterations:
            stopped = "iterations"
        policy = Policy(lower.best.alphas, lower.best.actions, lower.best.successors)
        solution = Solution(
            policy, lower.value, max(upper.value, lower.value), budget.seconds, iterations, stopped
        )
        if progress is not None:
            progress(solution)
        if stopped:
            return solution
        lower.step(upper.corner_ceilings)
        iterations += 1


DEFAULT_SECONDS = 60.0


def _check_settings(**settings: float | None) -> None:
    for name, value in settings.items():
        if value is not None and not value >= 0:
            raise POMDPError(f"{name} is {value}. Give 0 or more.")
