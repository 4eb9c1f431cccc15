"""Candidate policies, built and picked on half of the posterior draws, and judged on the other half."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

import pomdp_solver as ps
from bayes_iohmm.decision.policy.criteria import TAIL, score
from bayes_iohmm.decision.policy.problem import Problem
from bayes_iohmm.model.parameters import Parameters
from bayes_iohmm.prognosis.fitted import Fit
from bayes_iohmm.workers import parallel_map

_FEWEST_VECTORS, _MOST_VECTORS = 48, 96
_ENTRIES = 12_000  # in all of a policy's vectors, where the limits above allow
_COLD_ITERATIONS, _CANDIDATE_ITERATIONS, _DRAW_ITERATIONS = 15, 10, 3
_PRECISION = 1e-4  # of the amounts at stake


class Candidate(NamedTuple):
    model: Parameters  # one draw: what the policy was solved for, and by which it forms beliefs
    solution: ps.Solution


def halves(draws: Parameters) -> tuple[np.ndarray, np.ndarray]:
    """The draws that choose a policy, and those that judge it. A point estimate has to do both."""
    every = np.arange(draws.draws)
    return (every[::2], every[1::2]) if draws.draws > 1 else (every, every)


def propose(fit: Fit, problem: Problem, criterion: str, seed: int) -> tuple[dict[str, Candidate], str]:
    """The candidates by name, and the name of the best. Sees only the draws that choose."""
    point = fit.point.parameters
    # Every candidate gets the same start and the same effort, so that only its model sets it apart.
    start = solve(problem, point, _COLD_ITERATIONS, seed).policy
    resolve = partial(solve, problem, iterations=_CANDIDATE_ITERATIONS, seed=seed, start=start)
    gem = Candidate(point, resolve(point))
    if fit.parameters.draws == 1:
        return {"gem": gem}, "gem"
    draws = fit.parameters.take(halves(fit.parameters)[0])
    of_gem = evaluate(problem, [gem.solution.policy], draws)
    worst = np.argsort(of_gem[:, 0], kind="stable")[: math.ceil(TAIL * draws.draws)]
    models = {"pooled": pooled(draws), "cautious": pooled(draws.take(worst))}
    solutions = parallel_map(resolve, models.values(), "Solving the candidates")
    values = np.hstack([of_gem, evaluate(problem, [solution.policy for solution in solutions], draws)])
    candidates = {"gem": gem, **dict(zip(models, map(Candidate, models.values(), solutions), strict=True))}
    return candidates, list(candidates)[int(score(values, criterion).argmax())]


def judge(
    draws: Parameters, problem: Problem, candidates: dict[str, Candidate], chosen: str, seed: int
) -> tuple[list[ps.Policy], pd.DataFrame]:
    """Every draw's own policy; and on each draw that judges, the value of each candidate and of its own."""
    solutions = [candidates[chosen].solution]
    if draws.draws > 1:
        resolve = partial(solve, problem, iterations=_DRAW_ITERATIONS, seed=seed, start=solutions[0].policy)
        solutions = parallel_map(resolve, _one_by_one(draws), "Solving each draw")
    judges = halves(draws)[1]
    values = evaluate(problem, [one.solution.policy for one in candidates.values()], draws.take(judges))
    table = pd.DataFrame(values, index=pd.Index(judges, name="draw"), columns=list(candidates))
    # One who knew the draw could also follow any candidate.
    table["own"] = np.maximum([solutions[draw].lower for draw in judges], values.max(axis=1))
    return [solution.policy for solution in solutions], table


def pooled(draws: Parameters) -> Parameters:
    """One model whose next step and next reading are those of a draw taken at random."""
    offsets = draws.means - draws.means.mean(axis=0)
    doubt = np.einsum("dski,dskj->skij", offsets, offsets) / draws.draws
    if draws.covariances.shape[2] == 1:
        doubt = doubt.mean(axis=1, keepdims=True)
    arrays = draws.initial, draws.moves, draws.means, draws.covariances + doubt
    return Parameters(*(array.mean(axis=0, keepdims=True) for array in arrays))


def solve(
    problem: Problem, model: Parameters, iterations: int, seed: int, start: ps.Policy | None = None
) -> ps.Solution:
    """Stops on a count and never on the clock, so that a plan repeats exactly."""
    return ps.solve(
        problem.pomdp(model),
        precision=_precision(problem),
        max_iterations=iterations,
        warm_start=start,
        max_vectors=min(max(_ENTRIES // (model.classes * model.stages), _FEWEST_VECTORS), _MOST_VECTORS),
        refine_upper=False,
        seed=seed,
    )


def evaluate(problem: Problem, policies: Sequence[ps.Policy], draws: Parameters) -> np.ndarray:
    """`[draw, policy]`: the discounted return from a new unit, without sampling noise."""
    return np.array(parallel_map(partial(_values, problem, policies), _one_by_one(draws), "Judging policies"))


def _values(problem: Problem, policies: Sequence[ps.Policy], model: Parameters) -> list[float]:
    pomdp = problem.pomdp(model)
    return [ps.evaluate(pomdp, policy, precision=_precision(problem) / 20) for policy in policies]


def _one_by_one(draws: Parameters) -> list[Parameters]:
    return [draws.take([draw]) for draw in range(draws.draws)]


def _precision(problem: Problem) -> float:
    """In proportion to the costs, so that the currency does not matter."""
    stake = max(problem.preventive, problem.corrective / 100, float(np.abs(problem.rewards).max()))
    return _PRECISION * (stake or 1.0)
