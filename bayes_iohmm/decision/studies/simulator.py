"""Simulating one machine's place in the plant, life after life, under a strategy."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from bayes_iohmm.decision.policy.problem import Problem, new_classes
from bayes_iohmm.decision.policy.symbols import interval_probabilities
from bayes_iohmm.decision.policy.tracking import WILD, fast_kernel, jump_probs, update
from bayes_iohmm.model.parameters import Parameters

NEVER = 2**62  # an age that no unit reaches

_BINS = 128  # so many that a binned reading is as good as the reading


class Strategy(NamedTuple):
    """Take the choice of the highest vector until the unit is `age` steps old."""

    alphas: np.ndarray  # (states, vectors) float32, in the order of the POMDP's working states
    choices: np.ndarray  # (vectors,)
    usual: int  # the choice where there are no vectors, or all belief is in the first `plain` states
    plain: int = 0
    age: int = NEVER
    foresight: bool = False  # replaces just before each failure

    @classmethod
    def blind(cls, capacity: int, *, age: int = NEVER, foresight: bool = False) -> Strategy:
        return cls(np.empty((0, 0), np.float32), np.empty(0, np.int64), capacity, 0, age, foresight)

    @classmethod
    def by_belief(cls, alphas: np.ndarray, choices: np.ndarray) -> Strategy:
        """`alphas` is `[class, stage, vector]`."""
        by_state = np.ascontiguousarray(alphas.transpose(1, 0, 2).reshape(-1, len(choices)), np.float32)
        # While one vector beats those of all other choices in every state, no belief needs scoring.
        rivals = np.where(choices[:, None] != choices, by_state[:, None], -np.inf).max(axis=2)
        leads = np.cumprod(by_state > rivals, axis=0).sum(axis=0)
        return cls(by_state, np.array(choices, np.int64), int(choices[leads.argmax()]), int(leads.max()))


class Observer(NamedTuple):
    """The model by which a strategy forms its beliefs, from readings along the symbols' direction."""

    start: np.ndarray  # (classes,)
    moves: np.ndarray  # (actions, jumps, states)
    likelihood: np.ndarray  # (actions, bins, states)
    lowest: float
    bin_width: float

    @classmethod
    def of(cls, problem: Problem, model: Parameters) -> Observer:
        levels, spreads = problem.symbols.levels(model)
        edges = np.linspace((levels - 3 * spreads).min(), (levels + 3 * spreads).max(), _BINS + 1)
        likelihood = interval_probabilities(edges[1:-1], levels, spreads) + WILD
        moves = jump_probs(model)[0]
        arrays = new_classes(model), moves, likelihood.repeat(model.classes, axis=1).transpose(0, 2, 1)
        start, moves, likelihood = (np.ascontiguousarray(array, dtype=np.float32) for array in arrays)
        return cls(start, moves, likelihood, edges[0], edges[1] - edges[0])


class World(NamedTuple):
    """What is true."""

    start: np.ndarray  # (classes,)
    moves: np.ndarray  # (actions, classes, stages, moves)
    levels: np.ndarray  # (actions, stages)
    spreads: np.ndarray  # (actions, stages)
    mixes: np.ndarray  # (capacities, actions)
    payoffs: np.ndarray  # (outcomes,)
    discount: float

    @classmethod
    def of(cls, problem: Problem, model: Parameters) -> World:
        payoffs = np.append(problem.rewards, [-problem.preventive, -problem.corrective])
        arrays = new_classes(model), model.moves[0], *problem.symbols.levels(model), problem.mixes, payoffs
        start, moves, levels, spreads, mixes, payoffs = (np.array(array, order="C") for array in arrays)
        return cls(start, moves, levels, spreads, mixes, payoffs, problem.discount)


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

    log: `[step, 3]` or empty. Running fills in the age, the first vector's height and the true hazard.
    """
    classes, replacing = len(world.start), len(world.mixes)
    counts = np.zeros(replacing + 2, dtype=np.int64)
    belief = np.zeros(observer.moves.shape[2], dtype=np.float32)
    scratch, heights = np.zeros_like(belief), np.zeros(len(strategy.choices), dtype=np.float32)
    wear_class = stage = age = low = high = 0
    broken, weight, discounted = False, 1.0, 0.0
    for step in range(steps):
        if age == 0:
            wear_class, stage, low, high = _pick(world.start, rng.random()), 0, 0, classes
            for state in range(classes):
                belief[state] = observer.start[state]
        outcome = strategy.usual
        if broken:
            outcome, broken = replacing + 1, False
        elif age >= strategy.age:
            outcome = replacing
        elif len(heights) and (high > strategy.plain or len(log)):
            outcome = strategy.choices[_highest(strategy.alphas, belief, low, high, heights)]
        if outcome < replacing:
            action = _pick(world.mixes[outcome], rng.random()) if replacing < len(world.moves) else outcome
            moves = world.moves[action, wear_class, stage]
            if len(log):
                log[step, 0], log[step, 1], log[step, 2] = age, heights[0], moves[-1]
            jump = _pick(moves, rng.random())
            if jump < len(moves) - 1:
                stage += jump
                if len(heights):
                    reading = (
                        world.levels[action, stage] + world.spreads[action, stage] * rng.standard_normal()
                    )
                    place = int(min(max((reading - observer.lowest) / observer.bin_width, 0), _BINS - 1))
                    jumps, likelihood = observer.moves[action], observer.likelihood[action, place]
                    low, high = update(jumps, likelihood, classes, belief, scratch, low, high)
            elif strategy.foresight:
                outcome = replacing
            else:
                broken = True
        age = age + 1 if outcome < replacing else 0
        counts[outcome] += 1
        discounted += weight * world.payoffs[outcome]
        weight = weight * world.discount if weight > 1e-100 else 0.0
    return counts, discounted


@fast_kernel
def _pick(chances: np.ndarray, uniform: float) -> int:
    for index in range(len(chances) - 1):
        uniform -= chances[index]
        if uniform < 0:
            return index
    return len(chances) - 1


@fast_kernel
def _highest(alphas: np.ndarray, belief: np.ndarray, low: int, high: int, heights: np.ndarray) -> int:
    heights[:] = 0.0
    for state in range(np.uint64(low), np.uint64(high)):
        chance = belief[state]
        for vector in range(len(heights)):
            heights[vector] += chance * alphas[state, vector]
    return int(heights.argmax())
