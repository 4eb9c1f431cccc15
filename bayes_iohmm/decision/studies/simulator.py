"""Simulating a machine under a strategy: one life from where it stands, or life after life."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from bayes_iohmm.decision.policy.pooling import pooled_advantages
from bayes_iohmm.decision.policy.problem import Problem, new_classes
from bayes_iohmm.decision.policy.tracking import update
from bayes_iohmm.decision.studies.strategies import BINS, Observers, Pooling, Strategy
from bayes_iohmm.model.kernels.simd import fast_kernel
from bayes_iohmm.model.parameters import Parameters

NO_LOGS = np.empty((1, 0, 3))

_FAINT = 1e-7
_NONE = -1e30  # the height of a kind of vector that a chain lacks


class World(NamedTuple):
    """What is true. It gives a reading in each channel, and a life keeps one rank in them all."""

    start: np.ndarray  # (classes,)
    moves: np.ndarray  # (actions, classes, stages, moves)
    levels: np.ndarray  # (channels, ranks, actions, stages)
    spreads: np.ndarray  # likewise
    outlier_shares: np.ndarray  # (channels,)
    mixes: np.ndarray  # (capacities, actions)
    payoffs: np.ndarray  # (outcomes,): of a step at each capacity, of a replacement and of a repair
    discount: float
    lead: int
    ageing: np.ndarray = np.empty(0)  # the hazard at each age, if that and not the chain ends lives

    @classmethod
    def of(cls, problem: Problem, model: Parameters) -> World:
        """Make the world of one chain's draw, with that chain's own channel alone."""
        payoffs = np.append(problem.rewards, [-problem.preventive, -problem.corrective])
        levels, spreads = (np.array(array[None, None], order="C") for array in problem.symbols.levels(model))
        start, moves, mixes = (
            np.array(array, order="C") for array in (new_classes(model), model.moves[0], problem.mixes)
        )
        shares = np.array([problem.symbols.outlier_share])
        return cls(start, moves, levels, spreads, shares, mixes, payoffs, problem.discount, problem.lead)


class _Unit(NamedTuple):
    """Where a simulated life begins."""

    state: int
    age: int  # in steps
    advised: int  # the choice now, and the capacity until the order; if negative, the strategy decides
    doom: int  # the step at which it fails, and at no other; if negative, the world decides


@fast_kernel
def operate(
    world: World,
    observers: Observers,
    strategy: Strategy,
    steps: int,
    lives: int,
    rng: np.random.Generator,
    log: np.ndarray,
) -> tuple[np.ndarray, float]:
    """Run at most so many steps and lives.

    Give the steps at each capacity, on replacement and on repair, and then the discounted return. Unless
    `log` is empty, each step of running fills a row with the age, the believed gauge and the state.
    """
    counts = np.zeros(len(world.payoffs), dtype=np.int64)
    done, discounted = int(np.int64(0)), 0.0  # or numba compiles `_live` for a literal too
    while done < steps and counts[-2] + counts[-1] < lives:
        unit, new = _Unit(_pick(world.start, rng.random()), 0, -1, -1), observers.starts
        _, taken, value = _live(world, observers, strategy, unit, new, steps - done, rng, counts, log[done:])
        discounted += world.discount**done * value
        done += taken
    return counts, discounted


@fast_kernel
def fates(
    world: World,
    observers: Observers,
    strategy: Strategy,
    truth: np.ndarray,
    beliefs: np.ndarray,
    age: int,
    advised: int,
    dooms: np.ndarray,
    steps: int,
    rng: np.random.Generator,
    logs: np.ndarray,
) -> np.ndarray:
    """Run a life on for each of `dooms` (see `_Unit`), from a state with the chances in `truth`.

    Give for each the step of the order and that of the replacement or repair, which are infinite if they
    were not reached, and 1 for a failure. `logs` has one log for each life, as in `operate`, or is `NO_LOGS`.
    """
    found = np.full((len(dooms), 3), np.inf)
    counts = np.zeros(len(world.payoffs), dtype=np.int64)
    for life in range(len(dooms)):
        state = _pick(truth, (life + rng.random()) / len(dooms) * (1 - 1e-5))  # stratified, for less noise
        unit = _Unit(state, age, advised, dooms[life])
        counts[:], log = 0, logs[life % len(logs)]
        ordered, taken, _ = _live(world, observers, strategy, unit, beliefs, steps, rng, counts, log)
        if ordered >= 0:
            found[life, 0] = ordered
        if counts[-2] or counts[-1]:
            found[life, 1] = taken - 1
        found[life, 2] = counts[-1]
    return found


@fast_kernel
def _live(
    world: World,
    observers: Observers,
    strategy: Strategy,
    unit: _Unit,
    believed: np.ndarray,
    steps: int,
    rng: np.random.Generator,
    counts: np.ndarray,
    log: np.ndarray,
) -> tuple[int, int, float]:
    """Run one life and add to `counts`. Give the step of the order or -1, the steps taken, and the return.

    Where the true chance of failing is known, the return bears that and not the luck, and so has less noise.
    """
    classes, replacing, ranks = len(world.start), len(world.mixes), world.levels.shape[1]
    stage, wear_class = divmod(unit.state, classes)
    rank = int(ranks * rng.random()) if ranks > 1 else 0
    beliefs, scratch, spans = believed.copy(), np.empty_like(believed[0]), _spans(believed)
    heights, values = (
        np.empty(strategy.choices.shape[1], dtype=np.float32),
        np.empty((len(strategy.choices) + 1, replacing + 1)),
    )
    knows_chance, harm = len(observers.hazards) > 0, world.discount * (world.payoffs[-2] - world.payoffs[-1])
    ordered, broken, weight, discounted = -1, False, 1.0, 0.0
    for step in range(steps):
        age, outcome = unit.age + step, strategy.usual
        if broken:
            outcome = replacing + 1
        elif ordered < 0:
            urge = strategy.urges[min(age, len(strategy.urges) - 1)]
            if age >= strategy.age:
                outcome = replacing
            elif len(heights) and (urge > 0 or _is_past(spans, strategy.plain)):
                outcome = _best(strategy, beliefs, spans, age, heights, values)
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
                log[step, 0], log[step, 1], log[step, 2] = age, 0.0, stage * classes + wear_class
                for one in range(len(observers.gauges)):
                    log[step, 1] += _mean(observers.gauges[one], beliefs[one], spans[one])
            jump = _pick(moves, rng.random())
            stage += jump if jump < len(moves) - 1 else 0
            broken = jump == len(moves) - 1 if unit.doom < 0 else step == unit.doom
            if len(world.ageing):
                chance = world.ageing[min(age, len(world.ageing) - 1)]
                broken = rng.random() < chance
                discounted += knows_chance * weight * harm * (broken - chance)
            elif knows_chance:
                chance = _mean(observers.hazards[action], beliefs[-1], spans[-1])
                discounted += weight * harm * (broken - chance)
            if broken and strategy.foresight and age >= world.lead:
                outcome = replacing
            elif (knows_chance or ((len(heights) or len(log)) and ordered < 0)) and not broken:
                _observe(world, observers, (rank, action, stage), beliefs, spans, scratch, rng)
        counts[outcome] += 1
        discounted += weight * world.payoffs[outcome]
        weight = weight * world.discount if weight > 1e-100 else 0.0
        if outcome >= replacing:
            return ordered, step + 1, discounted
    return ordered, steps, discounted


@fast_kernel
def _observe(
    world: World,
    observers: Observers,
    where: tuple[int, int, int],
    beliefs: np.ndarray,
    spans: np.ndarray,
    scratch: np.ndarray,
    rng: np.random.Generator,
) -> None:
    """Draw a row's readings and update each belief. All share one noise, since they share their sensors."""
    (rank, action, stage), noise, wild, anywhere = where, rng.standard_normal(), -1.0, -1
    for one in range(len(beliefs)):
        channel = observers.channels[one]
        reading = (
            world.levels[channel, rank, action, stage] + world.spreads[channel, rank, action, stage] * noise
        )
        place = int(min(max((reading - observers.bins[one, 0]) / observers.bins[one, 1], 0), BINS - 1))
        if world.outlier_shares[channel] > 0:
            wild = rng.random() if wild < 0 else wild
            if wild < world.outlier_shares[channel]:
                place = anywhere = int(BINS * rng.random()) if anywhere < 0 else anywhere
        classes, jumps, states = observers.sizes[one, 0], observers.sizes[one, 1], observers.sizes[one, 2]
        moves, likelihood = observers.moves[one, action, :jumps], observers.likelihood[one, action, place]
        spans[one, 0], spans[one, 1] = update(
            moves, likelihood, classes, beliefs[one, :states], scratch, spans[one, 0], spans[one, 1]
        )


@fast_kernel
def _best(
    strategy: Strategy,
    beliefs: np.ndarray,
    spans: np.ndarray,
    age: int,
    heights: np.ndarray,
    values: np.ndarray,
) -> int:
    """Give the choice of the highest value over all the chains.

    `heights` and `values` are scratch space. The second has a row for each chain, and last their sum.
    """
    alphas, choices, replacing = strategy.alphas, strategy.choices, values.shape[1] - 1
    values[-1] = 0.0
    for chain in range(len(alphas)):
        heights[:] = 0.0
        for state in range(np.uint64(spans[chain, 0]), np.uint64(spans[chain, 1])):
            chance = beliefs[chain, state]
            for vector in range(len(heights)):
                heights[vector] += chance * alphas[chain, state, vector]
        best, running, ordering = 0, _NONE, _NONE
        for vector in range(len(heights)):
            if choices[chain, vector] == replacing:
                ordering = max(ordering, heights[vector])
            elif heights[vector] > running:
                best, running = vector, heights[vector]
        for capacity in range(replacing):
            value = running
            if capacity != choices[chain, best] and len(strategy.detours):
                detour = _mean(strategy.detours[chain, best, capacity], beliefs[chain], spans[chain])
                value -= max(-detour, 1e-12 * abs(running))
            elif capacity != choices[chain, best]:
                value += _NONE
            values[chain, capacity] = value - ordering
            values[-1, capacity] += value
        values[-1, replacing] += ordering
    if len(strategy.pooling.weights):
        capacity = int(values[-1, :replacing].argmax())
        runs = _pooled(strategy.pooling, beliefs, spans, age, capacity, values) > 0
        return capacity if runs else replacing
    values[-1, replacing] += strategy.urges[min(age, len(strategy.urges) - 1)]
    return values[-1].argmax()


@fast_kernel
def _pooled(
    pooling: Pooling, beliefs: np.ndarray, spans: np.ndarray, age: int, capacity: int, values: np.ndarray
) -> float:
    """Give the pool's value of running at this capacity. Each chain's `values` are times its share."""
    chains = len(pooling.margins)
    gains, risks = np.empty((2, chains, 1)), np.empty((2, len(pooling.weights), 1))
    for chain in range(chains):
        margins, belief, span = pooling.margins[chain, capacity], beliefs[chain], spans[chain]
        gains[0, chain, 0] = values[chain, capacity] * pooling.weights[:chains].sum() / pooling.weights[chain]
        gains[1, chain, 0] = _mean(margins[0], belief, span)
        for when in range(2):
            risks[when, chain, 0] = _mean(margins[1 + when], belief, span)
    for when in range(len(pooling.by_age)):
        risks[when, chains, 0] = pooling.by_age[when, min(age, pooling.by_age.shape[1] - 1)]
    return pooled_advantages(gains, risks, pooling.weights, pooling.rule)[0, 0]


@fast_kernel
def _mean(table: np.ndarray, belief: np.ndarray, span: np.ndarray) -> float:
    total = np.float32(0.0)
    for state in range(np.uint64(span[0]), np.uint64(span[1])):
        total += belief[state] * table[state]
    return float(total)


@fast_kernel
def _is_past(spans: np.ndarray, plain: np.ndarray) -> bool:
    past = False
    for chain in range(len(plain)):
        past |= spans[chain, 1] > plain[chain]
    return past


@fast_kernel
def _spans(beliefs: np.ndarray) -> np.ndarray:
    """Give the first state and the end of those that each belief allows."""
    spans = np.zeros((len(beliefs), 2), dtype=np.int64)
    for one in range(len(beliefs)):
        spans[one, 1] = beliefs.shape[1]
        while beliefs[one, spans[one, 0]] < _FAINT:
            spans[one, 0] += 1
        while beliefs[one, spans[one, 1] - 1] < _FAINT:
            spans[one, 1] -= 1
    return spans


@fast_kernel
def _pick(chances: np.ndarray, uniform: float) -> int:
    for index in range(len(chances) - 1):
        uniform -= chances[index]
        if uniform < 0:
            return index
    return len(chances) - 1
