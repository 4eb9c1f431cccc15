"""Simulating a machine under a strategy: one life from where it stands, or life after life."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from bayes_iohmm.decision.policy.policies import Policies
from bayes_iohmm.decision.policy.problem import Problem, new_classes
from bayes_iohmm.decision.policy.symbols import interval_probabilities
from bayes_iohmm.decision.policy.tracking import WILD, fast_kernel, jump_probs, update
from bayes_iohmm.model.parameters import Parameters

NEVER = 2**62  # an age that no unit reaches

_BINS = 128  # so many that a binned reading is as good as the reading
_FAINT = 1e-7


class Strategy(NamedTuple):
    """Take the choice of the highest vector until the unit is `age` steps old."""

    alphas: np.ndarray  # (states, vectors) float32, in the order of the POMDP's working states
    choices: np.ndarray  # (vectors,)
    usual: int  # the choice where there are no vectors, or all belief is in the first `plain` states
    waiting: int  # the capacity during the lead time
    plain: int = 0
    age: int = NEVER
    foresight: bool = False  # replaces just before each failure
    urges: np.ndarray = np.zeros(1)  # by age, the last from there on: added to the vectors that replace

    @classmethod
    def blind(cls, capacity: int, *, age: int = NEVER, foresight: bool = False) -> Strategy:
        return cls(np.empty((0, 0), np.float32), np.empty(0, np.int64), capacity, capacity, 0, age, foresight)

    @classmethod
    def by_belief(cls, alphas: np.ndarray, choices: np.ndarray, waiting: int) -> Strategy:
        """`alphas` is `[class, stage, vector]`."""
        by_state = np.ascontiguousarray(alphas.transpose(1, 0, 2).reshape(-1, len(choices)), np.float32)
        # While one vector beats those of all other choices in every state, no belief needs scoring.
        rivals = np.where(choices[:, None] != choices, by_state[:, None], -np.inf).max(axis=2)
        leads = np.cumprod(by_state > rivals, axis=0).sum(axis=0)
        usual = int(choices[leads.argmax()])
        return cls(by_state, np.array(choices, np.int64), usual, waiting, int(leads.max()))

    @classmethod
    def of(cls, problem: Problem, policies: Policies) -> Strategy:
        """The last of the policies."""
        return cls.by_belief(policies.alphas[-1], policies.choices[-1], problem.waiting)


class Observer(NamedTuple):
    """The model by which a strategy forms its beliefs, from readings along the symbols' direction."""

    start: np.ndarray  # (classes,)
    moves: np.ndarray  # (actions, jumps, states)
    likelihood: np.ndarray  # (actions, bins, states)
    lowest: float
    bin_width: float

    @classmethod
    def of(cls, problem: Problem, model: Parameters) -> Observer:
        (levels, spreads), share = problem.symbols.levels(model), problem.symbols.outlier_share
        edges = np.linspace((levels - 3 * spreads).min(), (levels + 3 * spreads).max(), _BINS + 1)
        likelihood = (1 - share) * interval_probabilities(edges[1:-1], levels, spreads) + share / _BINS + WILD
        by_state = likelihood.repeat(model.classes, axis=1).transpose(0, 2, 1)
        arrays = new_classes(model), jump_probs(model)[0], by_state
        start, moves, likelihood = (np.array(array, dtype=np.float32, order="C") for array in arrays)
        return cls(start, moves, likelihood, edges[0], edges[1] - edges[0])


class World(NamedTuple):
    """What is true."""

    start: np.ndarray  # (classes,)
    moves: np.ndarray  # (actions, classes, stages, moves)
    levels: np.ndarray  # (actions, stages)
    spreads: np.ndarray  # (actions, stages)
    mixes: np.ndarray  # (capacities, actions)
    payoffs: np.ndarray  # (outcomes,): of a step at each capacity, of a replacement and of a repair
    discount: float
    lead: int
    outlier_share: float

    @classmethod
    def of(cls, problem: Problem, model: Parameters) -> World:
        payoffs = np.append(problem.rewards, [-problem.preventive, -problem.corrective])
        arrays = new_classes(model), model.moves[0], *problem.symbols.levels(model), problem.mixes, payoffs
        start, moves, levels, spreads, mixes, payoffs = (np.array(array, order="C") for array in arrays)
        share = problem.symbols.outlier_share
        return cls(start, moves, levels, spreads, mixes, payoffs, problem.discount, problem.lead, share)


class _Unit(NamedTuple):
    """Where a simulated life begins."""

    state: int
    age: int  # in steps
    advised: int  # the choice now, and the capacity until the order; if negative, the strategy decides
    doom: int  # the step at which it fails, and at no other; if negative, the world's chain decides


@fast_kernel
def operate(
    world: World,
    observer: Observer,
    strategy: Strategy,
    steps: int,
    rng: np.random.Generator,
    log: np.ndarray,
) -> tuple[np.ndarray, float]:
    """Steps spent at each capacity, on planned replacement and on repair; and the discounted return.

    log: `[step, 3]` or empty. Running fills in the age, the first vector's height and the true state.
    """
    counts, new = np.zeros(len(world.payoffs), dtype=np.int64), np.zeros_like(observer.moves[0, 0])
    for state in range(len(observer.start)):
        new[state] = observer.start[state]
    done, discounted = int(np.int64(0)), 0.0  # or numba compiles `_live` for a literal too
    while done < steps:
        unit = _Unit(_pick(world.start, rng.random()), 0, -1, -1)
        _, taken, value = _live(world, observer, strategy, unit, new, steps - done, rng, counts, log[done:])
        discounted += world.discount**done * value
        done += taken
    return counts, discounted


@fast_kernel
def fates(
    world: World,
    observer: Observer,
    strategy: Strategy,
    belief: np.ndarray,
    age: int,
    advised: int,
    dooms: np.ndarray,
    steps: int,
    rng: np.random.Generator,
) -> np.ndarray:
    """`[life, 3]`, for lives that go on from a belief: one for each of `dooms`, which `_Unit` explains.

    The step of the order and that of the replacement or repair, infinite if not reached; and 1 for a failure.
    """
    found, log = np.full((len(dooms), 3), np.inf), np.empty((0, 3))
    counts = np.zeros(len(world.payoffs), dtype=np.int64)
    for life in range(len(dooms)):
        state = _pick(belief, (life + rng.random()) / len(dooms) * (1 - 1e-5))  # stratified, for less noise
        unit = _Unit(state, age, advised, dooms[life])
        counts[:] = 0
        ordered, taken, _ = _live(world, observer, strategy, unit, belief, steps, rng, counts, log)
        if ordered >= 0:
            found[life, 0] = ordered
        if counts[-2] or counts[-1]:
            found[life, 1] = taken - 1
        found[life, 2] = counts[-1]
    return found


@fast_kernel
def _live(
    world: World,
    observer: Observer,
    strategy: Strategy,
    unit: _Unit,
    believed: np.ndarray,
    steps: int,
    rng: np.random.Generator,
    counts: np.ndarray,
    log: np.ndarray,
) -> tuple[int, int, float]:
    """Adds to `counts`. Returns the step of the order or -1, the steps taken, and their discounted return."""
    classes, replacing = len(world.start), len(world.mixes)
    stage, wear_class = divmod(unit.state, classes)
    belief, scratch = believed.copy(), np.empty_like(believed)
    heights = np.empty(len(strategy.choices), dtype=np.float32)
    low, high = int(np.int64(0)), len(belief)
    while belief[low] < _FAINT:
        low += 1
    while belief[high - 1] < _FAINT:
        high -= 1
    ordered, broken, weight, discounted = -1, False, 1.0, 0.0
    for step in range(steps):
        age, outcome = unit.age + step, strategy.usual
        if broken:
            outcome = replacing + 1
        elif ordered < 0:
            urge = strategy.urges[min(age, len(strategy.urges) - 1)]
            if age >= strategy.age:
                outcome = replacing
            elif len(heights) and (high > strategy.plain or urge > 0 or len(log)):
                outcome = _highest(strategy, belief, low, high, replacing, urge, heights)
            if unit.advised >= 0 and (step == 0 or outcome < replacing):
                outcome = unit.advised
            if outcome == replacing:
                ordered = step
        if ordered >= 0 and not broken:
            outcome = replacing if step - ordered >= world.lead else strategy.waiting
        if outcome < replacing:
            action = _pick(world.mixes[outcome], rng.random()) if replacing < len(world.moves) else outcome
            moves = world.moves[action, wear_class, stage]
            if len(log):
                log[step, 0], log[step, 1], log[step, 2] = age, heights[0], stage * classes + wear_class
            jump = _pick(moves, rng.random())
            broken = jump == len(moves) - 1 if unit.doom < 0 else step == unit.doom
            stage += jump if jump < len(moves) - 1 else 0
            if broken and strategy.foresight and age >= world.lead:
                outcome = replacing
            elif len(heights) and ordered < 0 and not broken:
                reading = world.levels[action, stage] + world.spreads[action, stage] * rng.standard_normal()
                place = int(min(max((reading - observer.lowest) / observer.bin_width, 0), _BINS - 1))
                if world.outlier_share > 0 and rng.random() < world.outlier_share:
                    place = int(_BINS * rng.random())
                jumps, likelihood = observer.moves[action], observer.likelihood[action, place]
                low, high = update(jumps, likelihood, classes, belief, scratch, low, high)
        counts[outcome] += 1
        discounted += weight * world.payoffs[outcome]
        weight = weight * world.discount if weight > 1e-100 else 0.0
        if outcome >= replacing:
            return ordered, step + 1, discounted
    return ordered, steps, discounted


@fast_kernel
def _pick(chances: np.ndarray, uniform: float) -> int:
    for index in range(len(chances) - 1):
        uniform -= chances[index]
        if uniform < 0:
            return index
    return len(chances) - 1


@fast_kernel
def _highest(
    strategy: Strategy,
    belief: np.ndarray,
    low: int,
    high: int,
    replacing: int,
    urge: float,
    heights: np.ndarray,
) -> int:
    """The choice of the highest vector."""
    alphas, choices = strategy.alphas, strategy.choices
    for vector in range(len(heights)):
        heights[vector] = urge if choices[vector] == replacing else 0.0
    for state in range(np.uint64(low), np.uint64(high)):
        chance = belief[state]
        for vector in range(len(heights)):
            heights[vector] += chance * alphas[state, vector]
    return choices[heights.argmax()]
