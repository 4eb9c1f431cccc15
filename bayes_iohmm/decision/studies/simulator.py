"""Simulating a machine, life after life, in the world of one chain's draw.

For speed, the simulated operator filters binned readings in single precision, and only over the states that
have any belief. States are in the POMDP's order, `stage * classes + class`.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from bayes_iohmm.decision.policy.lookahead import Lookahead
from bayes_iohmm.decision.policy.policies import Solved
from bayes_iohmm.decision.policy.problem import Problem, new_classes
from bayes_iohmm.decision.policy.rule import steady_choice
from bayes_iohmm.decision.policy.symbols import LEAST_LIKELIHOOD, interval_probabilities
from bayes_iohmm.model.kernels.simd import fast_kernel
from bayes_iohmm.model.parameters import Parameters

NEVER = 2**62  # an age that no unit reaches

_BINS = 128  # so many that a binned reading is as good as the reading
_FAINT = 1e-7  # states with less belief at either end are not carried along


def by_state(array: np.ndarray) -> np.ndarray:
    """Join the last two axes, of classes and stages, into one of states, in single precision."""
    return np.array(array.swapaxes(-1, -2), dtype=np.float32, order="C").reshape(*array.shape[:-2], -1)


class Log(NamedTuple):
    """Whole simulated lives, with an entry for each step of running. Each life is followed by one of NaN."""

    age: np.ndarray
    remaining: np.ndarray  # the mean remaining life, under the observer's belief
    state: np.ndarray
    ordered: np.ndarray
    broken: np.ndarray


_AGE, _REMAINING, _STATE, _ORDERED, _BROKEN = range(len(Log._fields))  # the columns that `operate` fills
NO_LOG = np.empty((0, len(Log._fields)))


class World(NamedTuple):
    """The true model, which generates the lives."""

    start: np.ndarray  # (classes,)
    moves: np.ndarray  # (actions, classes, stages, moves)
    levels: np.ndarray  # (actions, stages): of a reading
    spreads: np.ndarray  # likewise
    outlier_share: float
    mixes: np.ndarray  # (capacities, actions)
    payoffs: np.ndarray  # (outcomes,): of a step at each capacity, of a replacement and of a repair
    discount: float
    lead: int
    interval: int  # the steps from one choice to the next

    @classmethod
    def of(cls, problem: Problem, model: Parameters) -> World:
        """The copies are contiguous and writable, so that one compiled kernel serves every world."""
        levels, spreads = problem.symbols.levels(model)
        return cls(
            start=new_classes(model),
            moves=model.moves[0].copy(),
            levels=levels.copy(),
            spreads=spreads.copy(),
            outlier_share=float(problem.symbols.outlier_share),
            mixes=problem.mixes.copy(),
            payoffs=np.append(problem.rewards, [-problem.preventive, -problem.corrective]),
            discount=problem.discount,
            lead=problem.lead,
            interval=problem.interval,
        )


class Observer(NamedTuple):
    """The model that forms beliefs, on readings that are cut into bins."""

    start: np.ndarray  # (classes,)
    moves: np.ndarray  # (actions, jumps, states)
    likelihood: np.ndarray  # (actions, bins, states)
    lowest: float  # edge of the bins
    width: float
    remaining: np.ndarray  # (states,): the mean remaining life, which is logged

    @classmethod
    def of(cls, solved: Solved, capacity: int = 0) -> Observer:
        """The deciding policy's model. Remaining life is that at this capacity."""
        symbols = solved.problem.symbols
        model = solved.model
        levels, spreads = symbols.levels(model)
        edges = np.linspace((levels - 3 * spreads).min(), (levels + 3 * spreads).max(), _BINS + 1)
        share = symbols.outlier_share
        usual = interval_probabilities(edges[1:-1], levels, spreads)
        likelihood = ((1 - share) * usual + share / _BINS + LEAST_LIKELIHOOD).repeat(model.classes, axis=1)
        return cls(
            new_classes(model).astype(np.float32),
            by_state(np.moveaxis(model.moves[0, ..., :-1], -1, 1)),
            np.array(likelihood.swapaxes(1, 2), np.float32, order="C"),
            edges[0],
            edges[1] - edges[0],
            by_state(solved.problem.mean_remaining(model)[capacity]),
        )


class Strategy(NamedTuple):
    """What the simulated operator does. By default, it runs at one capacity to failure."""

    capacity: int  # at first
    waiting: int  # the capacity during the lead time
    # (states, vectors): the value of running over ordering, by the plans that may follow. Empty if blind.
    alphas: np.ndarray = np.empty((0, 0), np.float32)
    choices: np.ndarray = np.empty(0, np.int64)  # (vectors,): the capacity of each
    # (policies, capacities, states): each capacity's advantage in each draw, and last in the deciding policy
    step_values: np.ndarray = np.empty((0, 0, 0), np.float32)
    age: int = NEVER  # at which it orders
    foresight: np.ndarray = np.empty(0, np.int64)  # the capacity in each state, if it sees failures coming
    only_logs: bool = False  # it keeps its capacity, and logs an order without placing it

    @classmethod
    def of(cls, solved: Solved) -> Strategy:
        """Follow one chain's advice."""
        problem, policies = solved
        lookahead = Lookahead(solved)
        runs = policies.choices[-1] < len(problem.capacities)
        alphas = np.moveaxis(policies.alphas[-1], -1, 0) + (
            policies.max_alphas[-1] - lookahead.order_values[-1]
        )
        # A policy that never runs needs a vector all the same.
        alphas, choices = (alphas[runs], policies.choices[-1, runs]) if runs.any() else (0 * alphas[:1], [0])
        step_values = lookahead.one_choice_before(policies.max_alphas) - policies.max_alphas[:, None]
        first = choices[(alphas[:, :, 0] @ new_classes(solved.model)).argmax()]
        tables = by_state(alphas).T.copy(), np.array(choices, np.int64), by_state(step_values)
        return cls(int(first), problem.waiting, *tables)


@fast_kernel
def operate(
    world: World,
    observer: Observer,
    strategy: Strategy,
    steps: int,
    rng: np.random.Generator,
    log: np.ndarray,
) -> tuple[np.ndarray, float]:
    """Run so many steps from a new unit.

    Return the steps at each capacity, on replacement and on repair, and then the discounted return. Unless
    `log` is empty, each step of running fills its row.
    """
    classes = len(world.start)
    replacing = len(world.mixes)  # the outcome after the capacities; a repair is the next
    counts = np.zeros(len(world.payoffs), dtype=np.int64)
    discounted = 0.0
    weight = 1.0
    belief, scratch = np.empty((2, observer.moves.shape[-1]), dtype=np.float32)
    values = np.empty(len(strategy.choices), dtype=np.float32)
    phase = int(rng.random() * world.interval)
    capacity = strategy.capacity
    outcome = replacing
    age = stage = wear_class = low = high = ordered = int(np.int64(0))  # or numba compiles for literals too
    broken = False
    for step in range(steps):
        if outcome >= replacing:
            wear_class = _pick(world.start, rng.random())
            age = stage = low = 0
            for state in range(classes):  # a slice would take seconds to compile
                belief[state] = observer.start[state]
            high = classes
            ordered = -1
            broken = False
        state = stage * classes + wear_class
        if len(strategy.foresight):
            capacity = strategy.foresight[state]
        elif ordered < 0 and not broken and (step + phase) % world.interval == 0:
            choice = replacing if age >= strategy.age else capacity
            if len(values) and choice < replacing:
                choice = _choice(strategy, belief[low:high], low, capacity, replacing, values)
            ordered = step if choice == replacing else -1
            capacity = capacity if choice == replacing or strategy.only_logs else choice
        outcome = capacity
        if broken:
            outcome = replacing + 1
        elif ordered >= 0 and (not strategy.only_logs or age >= strategy.age):
            outcome = replacing if step - ordered >= world.lead else strategy.waiting
        if outcome < replacing:
            action = _pick(world.mixes[outcome], rng.random()) if replacing < len(world.moves) else outcome
            if len(log):
                log[step, _AGE] = age
                log[step, _STATE] = state
                log[step, _ORDERED] = ordered >= 0
                log[step, _REMAINING] = _dot(belief[low:high], observer.remaining[low:high])
            moves = world.moves[action, wear_class, stage]
            jump = _pick(moves, rng.random())
            broken = jump == len(moves) - 1
            stage += 0 if broken else jump
            age += 1
            if len(log):
                log[step, _BROKEN] = broken
            if broken and len(strategy.foresight):
                outcome = replacing
            elif (len(values) or len(log)) and ordered < 0 and not broken:
                reading = world.levels[action, stage] + world.spreads[action, stage] * rng.standard_normal()
                place = int(min(max((reading - observer.lowest) / observer.width, 0), _BINS - 1))
                if world.outlier_share > 0 and rng.random() < world.outlier_share:
                    place = int(_BINS * rng.random())
                seen = observer.likelihood[action, place]
                low, high = _update(observer.moves[action], seen, classes, belief, scratch, low, high)
        counts[outcome] += 1
        discounted += weight * world.payoffs[outcome]
        weight = weight * world.discount if weight > 1e-100 else 0.0
    return counts, discounted


@fast_kernel
def _choice(
    strategy: Strategy, belief: np.ndarray, low: int, present: int, capacities: int, values: np.ndarray
) -> int:
    """The choice of `apply_rule` for one chain, which is its own policy's. `belief` begins at state `low`."""
    values[:] = 0.0
    for state in range(len(belief)):
        alphas = strategy.alphas[low + state]
        for vector in range(len(values)):
            values[vector] += belief[state] * alphas[vector]
    best = values.argmax()
    favourite = strategy.choices[best]
    if not values[best] > 0:
        return capacities
    if favourite == present:  # the draws are asked only about a change
        return present
    advantages = np.empty((len(strategy.step_values), capacities))
    for row, tables in enumerate(strategy.step_values):
        of_favourite = _dot(belief, tables[favourite, low:])
        for capacity in range(capacities):
            change = _dot(belief, tables[capacity, low:]) - of_favourite
            if row == len(advantages) - 1 and capacity != favourite:
                change = min(change, -1e-9 * values[best])
            advantages[row, capacity] = values[best] + change
    return steady_choice(advantages, present) if advantages[-1, present] > 0 else favourite


@fast_kernel
def _update(
    jumps: np.ndarray,
    likelihood: np.ndarray,
    classes: int,
    belief: np.ndarray,
    ahead: np.ndarray,
    low: int,
    high: int,
) -> tuple[int, int]:
    """Predict and condition `belief[low:high]`, in place; the rest counts as zero. Returns the new range.

    `jumps` is `[jump, state]`, and `ahead` is scratch space.
    """
    reach = min(high + (len(jumps) - 1) * classes, len(belief))
    ahead[low:reach] = 0.0
    for jump in range(len(jumps)):
        shift = jump * classes
        origin = belief[low:high]
        target = ahead[low + shift : high + shift]
        chances = jumps[jump, low:high]
        for index in range(len(target)):
            target[index] += origin[index] * chances[index]
    joint = ahead[low:reach]
    weights = likelihood[low:reach]
    total = np.float32(0.0)
    for index in range(len(joint)):
        joint[index] *= weights[index]
        total += joint[index]
    if not total > 1e-30:  # the model has the unit fail for certain, and it has not
        return low, high
    after = belief[low:reach]
    scale = np.float32(1.0) / total
    for index in range(len(after)):
        chance = joint[index] * scale
        after[index] = chance if chance > np.float32(_FAINT**2) else np.float32(0.0)
    while belief[low] < _FAINT:
        low += 1
    while belief[reach - 1] < _FAINT:
        reach -= 1
    return low, reach


@fast_kernel
def _dot(belief: np.ndarray, table: np.ndarray) -> float:
    total = np.float32(0.0)
    for state in range(len(belief)):
        total += belief[state] * table[state]
    return float(total)


@fast_kernel
def _pick(chances: np.ndarray, uniform: float) -> int:
    for index in range(len(chances) - 1):
        uniform -= chances[index]
        if uniform < 0:
            return index
    return len(chances) - 1


def logged_lives(solved: Solved, truth: Parameters, strategy: Strategy, steps: int, seed: list[int]) -> Log:
    """The whole lives in so many steps, or else the beginning of the first."""
    rows = np.full((steps + 1, len(Log._fields)), np.nan)
    world = World.of(solved.problem, truth)
    observer = Observer.of(solved, strategy.capacity)
    operate(world, observer, strategy, steps, np.random.default_rng(seed), rows)
    ends = np.flatnonzero(np.isnan(rows[:steps, _AGE]))
    return Log(*(rows[: ends[-1] + 1] if len(ends) else rows).T)
