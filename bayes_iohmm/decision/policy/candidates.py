"""Candidate policies, built and picked on half of the posterior draws, and judged on the other half."""

from __future__ import annotations

import math
import operator
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

import pomdp_solver as ps
from bayes_iohmm.common.errors import InputError
from bayes_iohmm.common.spacing import allocate_by_weight, evenly_spaced
from bayes_iohmm.decision.costs import Costs
from bayes_iohmm.decision.policy.policies import Policies, Solved, joined
from bayes_iohmm.decision.policy.problem import Problem
from bayes_iohmm.decision.policy.stack_policy import steps_that_matter
from bayes_iohmm.model.parameters import Parameters
from bayes_iohmm.prognosis.fitted import Fit
from bayes_iohmm.prognosis.members.chain import Chain
from bayes_iohmm.prognosis.stack import Stack
from bayes_iohmm.runtime.workers import parallel_map

TAIL = 0.2  # the share of draws, the worst, whose mean is the CVaR

_FEWEST_VECTORS, _MOST_VECTORS = 32, 64  # in a policy. Each costs time at every decision.
_ENTRIES = 8_000  # in all of a policy's vectors, where the limits above allow
_COLD_ITERATIONS, _CANDIDATE_ITERATIONS, _DRAW_ITERATIONS = 10, 4, 2  # each starts from the one before
_SOLVED_DRAWS = 32  # in all the stack
_FEWEST_DRAWS = 4  # in one chain
_FULL_EFFORT_STATES = 600  # a larger chain solves fewer draws
_LEAST_EFFORT = 0.5  # the share of them that it always solves
_QUICK_ITERATIONS = 8  # enough to tell when to replace
_WORLDS = 16  # among which a stack's members share the weight
_PRECISION = 1e-4  # of the amounts at stake


def check_criterion(criterion: str) -> None:
    if criterion not in ("mean", "cvar"):
        raise InputError(f"criterion is {criterion!r}. Choose one of: mean, cvar.")


def scores(values: pd.DataFrame, worlds: Any, criterion: str) -> pd.Series:
    """Each policy's mean value, or that in its worst draws. `values` has a row for each draw.

    Only draws of the same one of the `worlds` are compared, or the worst would all be of one chain.
    """
    total = 0.0
    for _, draws in values.groupby(worlds):
        counted = math.ceil(TAIL * len(draws)) if criterion == "cvar" else len(draws)
        total += np.sort(draws, axis=0)[:counted].mean(axis=0) * len(draws)
    return pd.Series(total / len(values), values.columns)


class Candidate(NamedTuple):
    model: Parameters  # one draw: what the policy was solved for, and by which it forms beliefs
    solution: ps.Solution


class Draws(NamedTuple):
    """Indices of a chain's draws, by their part in planning. A point estimate has to play them all."""

    solved: np.ndarray  # each gets a policy of its own
    choosers: np.ndarray  # half of those, on which a candidate is picked
    judges: np.ndarray  # the other half, which has no say in the policy
    pooled: np.ndarray  # all but the judges, of which the candidates are built

    @classmethod
    def of(cls, stack: Stack, problems: Sequence[Problem], chain: int) -> Draws:
        """Share out a chain's draws. A light or large chain solves fewer, as does one with several loads."""
        _, fitted, member = stack.chains[chain]
        parameters = fitted.parameters
        weight = stack.weights[member] * len(stack.chains) / len(problems)
        effort = np.clip(_FULL_EFFORT_STATES / (parameters.classes * parameters.stages), _LEAST_EFFORT, 1)
        pairs = round(weight * effort * _SOLVED_DRAWS / 2)
        solved = evenly_spaced(parameters.draws, max(2 * pairs, _FEWEST_DRAWS))
        if parameters.draws == 1:
            return cls(solved, solved, solved, solved)
        return cls(solved, solved[::2], solved[1::2], np.setdiff1d(range(parameters.draws), solved[1::2]))


class Scenario(NamedTuple):
    """One world that a stack allows: a member's chain, a load that lasts, and one draw."""

    problem: int  # its place among the stack's
    draw: int
    model: Parameters


def leading_chains(stack: Stack) -> dict[int, float]:
    """The place of each member's own chain, with the member's share among those that have one."""
    places = {member: place for place, (_, _, member) in reversed(list(enumerate(stack.chains)))}
    whole = sum(stack.weights[member] + 1e-12 for member in places)
    return {places[member]: (stack.weights[member] + 1e-12) / whole for member in sorted(places)}


def scenarios(stack: Stack, problems: Sequence[Problem], part: str) -> list[Scenario]:
    """Equally likely worlds. Each chain takes in turn its `Draws` of this part."""
    shares = leading_chains(stack)
    places = [place for place, problem in enumerate(problems) if problem.chain in shares]
    draws = [getattr(Draws.of(stack, problems, problems[place].chain), part) for place in places]
    weights = [shares[problems[place].chain] * problems[place].share for place in places]
    count = max(_WORLDS, 2 * len(places)) if len(places) > 1 else len(draws[0])
    found = []
    for owner, turn in allocate_by_weight(weights, count):
        draw = int(draws[owner].take(turn, mode="wrap"))
        chain = stack.chains[problems[places[owner]].chain].chain
        found.append(Scenario(places[owner], draw, chain.parameters.take([draw])))
    return found


def stack_problems(fit: Fit, costs: Costs, symbols: int | None, seed: int) -> list[Problem]:
    """Build each chain's problem, or one for each load where that lasts and nobody chooses it."""
    stack = fit.stack
    first = Problem.of(fit, costs, symbols)
    if (first.lead or first.stops) and len(first.capacities) > 1:
        # A unit waits for its part at the capacity that suits the heaviest chain best.
        trials = [replace(first, waiting=capacity) for capacity in range(len(first.capacities))]
        tried = parallel_map(partial(_quick_candidate, stack, seed=seed), trials, "Planning the wait")
        first = trials[int(np.argmax([candidate.solution.lower for candidate in tried]))]
    problems = [first, *(first.for_chain(stack, chain, symbols) for chain in range(1, len(stack.chains)))]
    loads = fit.gem.habits.lasting_mixes(steps_that_matter(first, stack))
    if len(first.capacities) > 1 or len(loads) == 1:
        return problems
    rewards = costs.rewards(fit.schema)
    by_load: list[Problem] = []
    for problem in problems:
        model, solution = _quick_candidate(stack, problem, seed)
        successor = float(Policies.of(problem, model, [solution.policy]).new_values(problem)[0])
        by_load += (problem.for_load(mix, share, rewards, successor) for share, mix in loads)
    return by_load


@dataclass(frozen=True, eq=False)
class Proposal:
    """The candidates of each of a stack's problems, and the name of those that decide."""

    stack: Stack
    problems: Sequence[Problem]
    candidates: Sequence[dict[str, Candidate]]
    chosen: str
    seed: int

    def named(self, name: str) -> list[Candidate]:
        """Each problem's candidate of this name. A refit has no draws, and so only GEM's."""
        return [some.get(name, some["gem"]) for some in self.candidates]

    def solved(self, name: str) -> list[Solved]:
        return [
            Solved(problem, Policies.of(problem, model, [solution.policy]))
            for problem, (model, solution) in zip(self.problems, self.named(name), strict=True)
        ]

    def solved_with_draws(self) -> tuple[Solved, ...]:
        """Each problem, with the policies of some draws and last the one that decides."""
        found = []
        for problem, best, by_draw in zip(self.problems, self.named(self.chosen), self._by_draw, strict=True):
            models = joined(self.stack.chains[problem.chain].chain.parameters.take(list(by_draw)), best.model)
            policies = [solution.policy for solution in (*by_draw.values(), best.solution)]
            found.append(Solved(problem, Policies.of(problem, models, policies)))
        return tuple(found)

    def values(self, candidates: Mapping[str, Sequence[Candidate]]) -> pd.DataFrame:
        """The table of `Plan.values`, for these candidates of each problem. It has no sampling noise."""
        judges = scenarios(self.stack, self.problems, "judges")
        tasks = {}  # worlds repeat, and each is valued once
        for place, draw, model in judges:
            solutions = [*(some[place].solution for some in candidates.values()), self._by_draw[place][draw]]
            tasks[place, draw] = partial(_values_in, self.problems[place], solutions, model)
        rows = dict(zip(tasks, parallel_map(operator.call, tasks.values(), "Judging policies"), strict=True))
        draws = pd.Index([judge.draw for judge in judges], name="draw")
        return pd.DataFrame([rows[place, draw] for place, draw, _ in judges], draws, [*candidates, "own"])

    @cached_property
    def _by_draw(self) -> list[dict[int, ps.Solution]]:
        """For each problem, some draws' own policies, by a short search from the chosen one."""
        found = []
        for problem, (_, best) in zip(self.problems, self.named(self.chosen), strict=True):
            draws = Draws.of(self.stack, self.problems, problem.chain).solved.tolist()
            models = [self.stack.chains[problem.chain].chain.parameters.take([draw]) for draw in draws]
            resolve = partial(solve, problem, iterations=_DRAW_ITERATIONS, seed=self.seed, start=best.policy)
            solutions = parallel_map(resolve, models, "Solving each draw") if len(draws) > 1 else [best]
            found.append(dict(zip(draws, solutions, strict=True)))
        return found


def propose(stack: Stack, problems: Sequence[Problem], criterion: str, seed: int) -> Proposal:
    """Solve each problem's candidates, and pick the best in all. The draws that judge are never seen."""
    candidates = []
    tables = {}
    models: dict[int, dict[str, Parameters]] = {}  # a chain's loads share these, and so their beliefs
    for place, problem in enumerate(problems):
        chain = stack.chains[problem.chain].chain
        parts = Draws.of(stack, problems, problem.chain)
        # Every candidate gets the same start and the same effort, so that only its model sets it apart.
        start = solve(problem, chain.point.parameters, _COLD_ITERATIONS, seed)
        if problem.chain not in models:
            models[problem.chain] = _candidate_models(chain, parts, problem, start)
        named = models[problem.chain]
        resolve = partial(solve, problem, iterations=_CANDIDATE_ITERATIONS, seed=seed, start=start.policy)
        solutions = parallel_map(resolve, named.values(), "Solving the candidates")
        candidates.append(dict(zip(named, map(Candidate, named.values(), solutions), strict=True)))
        if len(named) > 1:
            values = _values_by_draw(problem, solutions, chain.parameters.take(parts.choosers))
            tables[place] = pd.DataFrame(values, columns=list(named))
    chosen = _best(pd.concat(tables), criterion) if tables else "gem"
    return Proposal(stack, problems, candidates, chosen, seed)


def propose_for(fit: Fit, costs: Costs, symbols: int | None, seed: int, criterion: str = "mean") -> Proposal:
    return propose(fit.stack, stack_problems(fit, costs, symbols, seed), criterion, seed)


def propose_quickly(fit: Fit, costs: Costs, symbols: int | None, seed: int) -> Proposal:
    """Solve for the point estimates by short searches, which is enough to tell when to replace."""
    problems = stack_problems(fit, costs, symbols, seed)
    candidates = [{"gem": _quick_candidate(fit.stack, problem, seed)} for problem in problems]
    return Proposal(fit.stack, problems, candidates, "gem", seed)


def _quick_candidate(stack: Stack, problem: Problem, seed: int) -> Candidate:
    model = stack.chains[problem.chain].chain.point.parameters
    return Candidate(model, solve(problem, model, _QUICK_ITERATIONS, seed))


def _candidate_models(
    chain: Chain, parts: Draws, problem: Problem, by_gem: ps.Solution
) -> dict[str, Parameters]:
    models = {"gem": chain.point.parameters}
    if chain.parameters.draws > 1:
        draws = chain.parameters.take(parts.choosers)
        worst_first = np.argsort(_values_by_draw(problem, [by_gem], draws)[:, 0], kind="stable")
        models["pooled"] = pooled(chain.parameters.take(parts.pooled))
        models["cautious"] = pooled(draws.take(worst_first[: math.ceil(TAIL * draws.draws)]))
    return models


def _best(values: pd.DataFrame, criterion: str) -> str:
    """Name the best candidate, from values by problem and draw.

    The pooled one is built for the mean, so there another must beat it beyond noise.
    """
    best = scores(values, values.index.get_level_values(0), criterion).idxmax()
    gains = values[best] - values["pooled"]
    return best if criterion == "cvar" or gains.mean() > 2 * gains.sem() else "pooled"


def pooled(draws: Parameters) -> Parameters:
    """Make one model whose next step and next reading are those of a draw taken at random."""
    offsets = draws.means - draws.means.mean(axis=0)
    doubt = np.einsum("dski,dskj->skij", offsets, offsets) / draws.draws
    if draws.covariances.shape[2] == 1:
        doubt = doubt.mean(axis=1, keepdims=True)
    arrays = draws.initial, draws.moves, draws.means, draws.covariances + doubt, draws.effects, draws.repair
    return Parameters(*(array.mean(axis=0, keepdims=True) for array in arrays))


def solve(
    problem: Problem, model: Parameters, iterations: int, seed: int, start: ps.Policy | None = None
) -> ps.Solution:
    """Solve one draw's POMDP (the paper's equation 7). It stops on a count, so that a plan repeats."""
    return ps.solve(
        problem.pomdp(model),
        precision=_precision(problem),
        max_iterations=iterations,
        warm_start=start,
        max_vectors=min(max(_ENTRIES // (model.classes * model.stages), _FEWEST_VECTORS), _MOST_VECTORS),
        refine_upper=False,
        seed=seed,
    )


def _values_by_draw(problem: Problem, solutions: Sequence[ps.Solution], draws: Parameters) -> np.ndarray:
    models = [draws.take([draw]) for draw in range(draws.draws)]
    return np.array(parallel_map(partial(_values_in, problem, solutions), models, "Comparing the candidates"))


def _values_in(problem: Problem, solutions: Sequence[ps.Solution], model: Parameters) -> list[float]:
    """Each policy's discounted return from a new unit of this model, without sampling noise."""
    pomdp = problem.pomdp(model)
    return [ps.evaluate(pomdp, one.policy, precision=_precision(problem)) for one in solutions]


def _precision(problem: Problem) -> float:
    """The solver's precision, in proportion to the costs, so that the currency does not matter."""
    stake = max(problem.preventive, problem.corrective / 100, float(np.abs(problem.rewards).max()))
    return _PRECISION * (stake or 1.0)
