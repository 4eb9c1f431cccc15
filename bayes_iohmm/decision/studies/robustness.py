"""What advice is worth in each of a stack's worlds, beside the policy of one who knows that world."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import partial

import numpy as np
import pandas as pd

from bayes_iohmm.decision.policy.panel import Panel
from bayes_iohmm.decision.policy.policies import Policies
from bayes_iohmm.decision.studies.simulator import World, operate
from bayes_iohmm.decision.studies.strategies import NEVER, Observers, Strategy
from bayes_iohmm.decision.studies.worlds import Scenario, Worlds, views_of
from bayes_iohmm.runtime.workers import parallel_map
from pomdp_solver import Solution

_STEPS = 300_000  # simulated for each kind of advice, in all the worlds together
_FEWEST_LIVES, _MOST_LIVES = 20, 300  # in a world
_LONGEST = 10  # horizons of the discount, after which a life's end no longer counts


def values_in(
    worlds: Worlds,
    solved: Sequence[tuple[Scenario, Solution | None]],
    advice: Mapping[str, Panel],
    typical_life: float,
    seed: int,
) -> pd.DataFrame:
    """Give the value of each kind of advice, and of the world's `own` policy, with a row for each world.

    The solver gives the last without noise, or a recursion does for age alone. Each other value differs from
    it by what the two earn on the same simulated lives.
    """
    lives = int(np.clip(_STEPS / typical_life / len(solved), _FEWEST_LIVES, _MOST_LIVES))
    rules = [(panel, Strategy.of(panel)) for panel in advice.values()]
    rows = parallel_map(partial(_values, worlds, rules, lives, seed), enumerate(solved), "Judging policies")
    draws = pd.Index([scenario.draw for scenario, _ in solved], name="draw")
    return pd.DataFrame(rows, draws, [*advice, "own"])


def _values(
    worlds: Worlds,
    rules: Sequence[tuple[Panel, Strategy]],
    lives: int,
    seed: int,
    task: tuple[int, tuple[Scenario, Solution | None]],
) -> np.ndarray:
    number, (scenario, solution) = task
    _, problem, model = truth = worlds.view(scenario)
    if solution:
        policy = Policies.of(problem, model, [solution.policy])
        own, exact = Strategy.by_belief(policy.alphas, policy.choices, problem.waiting), solution.lower
    else:
        assert worlds.panel.by_age
        due, exact = np.flatnonzero(worlds.panel.by_age.advantages <= 0), worlds.panel.by_age.new_value
        own = Strategy.blind(problem.waiting, age=int(due[0]) if len(due) else NEVER)
    value = partial(_simulated_value, worlds(scenario), lives, [seed, 2, number])
    simulated = [
        value(Observers.of([*views_of(panel), truth], last_is_true=True), rule) for panel, rule in rules
    ]
    values = exact + np.array(simulated) - value(Observers.of([truth], last_is_true=True), own)
    return np.append(values, max(exact, values.max()))  # one who knew the world could follow the advice too


def _simulated_value(
    world: World, lives: int, seeds: list[int], observers: Observers, strategy: Strategy
) -> float:
    """Give the discounted return from a new unit, by renewal and reward. Each life has its own seed."""
    steps, log, paid, renewed = int(_LONGEST / (1 - world.discount)), np.empty((0, 3)), 0.0, 0.0
    for life in range(lives):
        counts, value = operate(
            world, observers, strategy, steps, 1, np.random.default_rng([*seeds, life]), log
        )
        paid, renewed = paid + value, renewed + world.discount ** int(counts.sum())
    return paid / (lives - renewed)
