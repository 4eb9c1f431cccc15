"""The first-passage distribution to failure from a belief, mixed over draws: step by step, or tabled."""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from bayes_iohmm.model.kernels.filtering import draws_last
from bayes_iohmm.model.kernels.simd import (
    LANES,
    add,
    aligned_zeros,
    fast_kernel,
    inlined,
    kernel,
    largest,
    load,
    maximum,
    part,
    splat,
    store,
    total,
)
from bayes_iohmm.model.parameters import Parameters
from bayes_iohmm.model.remaining_life import RemainingLife
from bayes_iohmm.model.use import Use

SPENT = 1e-7  # a survival that single precision cannot tell from none
_FAINT = 1e-6  # a state with less belief is not looked up
_LEAST = 1e-20  # added to each chance, so that no product is subnormal

_NEGLIGIBLE = 1e-14  # stages with less probability at either end of the belief are not carried along
_BLOCK = 32  # steps between looks at whether enough have been taken


class FailureTable:
    """The first action has the chances `first`. Each later step draws one from `mix` with chance `switch`.

    `moves` has the draws last, as `draws_last` lays them out, and the `horizons` rise.
    """

    def __init__(
        self, moves: np.ndarray, first: np.ndarray, mix: np.ndarray, switch: float, horizons: np.ndarray
    ) -> None:
        used = (first > 0) | (switch * mix > 0)
        (chances,), reached = tabulated(moves[used], first[None, used], mix[used], float(switch), horizons)
        # Beyond the horizons that are kept, failure is certain. Rows are whole vectors, where there is room.
        self._chances = np.ascontiguousarray(chances[..., : 2 * LANES * (reached // (2 * LANES) + 1)])
        self._first = first
        self._mix = mix
        steps = np.append(0, horizons + 1)
        self._unswitched = (1 - (1 - switch) ** steps) / switch if switch else 1.0 * steps
        self._switched = steps - self._unswitched

    def chances(self, belief: np.ndarray, draws: int) -> np.ndarray:
        """The chance of failing within each horizon, as the mean over so many of the belief's draws."""
        return _looked_up(self._chances, belief, draws, len(self._switched) - 1)

    def under(self, mix: np.ndarray, speeds: np.ndarray, chances: np.ndarray) -> np.ndarray:
        """Move looked-up chances to another mix, by the wear that the actions' speeds give each horizon."""
        rates = self._first.dot(speeds), mix.dot(speeds), self._mix.dot(speeds)
        return _at_same_wear(chances, self._unswitched, self._switched, *rates)


@kernel
def _at_same_wear(
    chances: np.ndarray, unswitched: np.ndarray, switched: np.ndarray, first: float, own: float, tabled: float
) -> np.ndarray:
    """Interpolate the chances in wear. A step does `first` until a switch, and then `own` or `tabled`."""
    found = np.empty(len(chances))
    knot = 0
    low = 0.0
    high = unswitched[1] * first + switched[1] * tabled
    for column in range(len(chances)):
        wear = unswitched[column + 1] * first + switched[column + 1] * own
        while high < wear and knot < len(chances) - 1:
            knot += 1
            low = high
            high = unswitched[knot + 1] * first + switched[knot + 1] * tabled
        before = chances[knot - 1] if knot else 0.0
        found[column] = before + (chances[knot] - before) * min((wear - low) / (high - low), 1.0)
    return found


@kernel
def tabulated(
    moves: np.ndarray, firsts: np.ndarray, mix: np.ndarray, switch: float, horizons: np.ndarray
) -> tuple[np.ndarray, int]:
    """The chances as (firsts, classes, stages, padded draws, horizons), and the horizons in doubt.

    The arguments are those of `FailureTable`, but with several rows of `first`.
    """
    actions, classes, stages, _, width = moves.shape
    table = np.ones((len(firsts), classes, stages, width, len(horizons)), np.float32)
    reached = 0
    for wear_class, block in np.ndindex(classes, width // LANES):
        failing = aligned_zeros(actions * stages * LANES).reshape(actions, stages, LANES)
        steps = 0
        alive = 1.0
        column = 0
        while column < len(horizons) and alive > SPENT:
            for _ in range(horizons[column] + 1 - steps):
                _step_back(failing, moves, mix, switch, wear_class, block * LANES)
            steps = horizons[column] + 1
            alive = 0.0
            for first, stage in np.ndindex(len(firsts), stages):
                for lane in range(LANES):
                    chance = _LEAST
                    for action in range(actions):
                        chance += failing[action, stage, lane] * firsts[first, action]
                    table[first, wear_class, stage, block * LANES + lane, column] = chance
                    alive = max(alive, 1 - chance)
            column += 1
        reached = max(reached, column)
    return table, reached


@part
def _step_back(
    failing: np.ndarray, moves: np.ndarray, mix: np.ndarray, switch: float, wear_class: int, lane: int
) -> None:
    """Lengthen by one step the horizon of `failing`, which has the shape (next action, stage, lane)."""
    actions, classes, stages, kinds, width = moves.shape
    for stage in range(stages if actions > 1 else 0):
        switched = splat(0.0)
        for action in range(actions):
            switched += load(failing, (action * stages + stage) * LANES) * (switch * mix[action])
        for action in range(actions):
            place = (action * stages + stage) * LANES
            store(failing, place, load(failing, place) * (1 - switch))
            add(failing, place, switched)
    for action in range(actions):
        for stage in range(stages):
            row = ((action * classes + wear_class) * stages + stage) * kinds * width + lane
            place = (action * stages + stage) * LANES
            chance = load(moves, row + (kinds - 1) * width)
            for jump in range(min(kinds - 1, stages - stage)):
                chance += load(moves, row + jump * width) * load(failing, place + jump * LANES)
            store(failing, place, chance)


@fast_kernel
def _looked_up(table: np.ndarray, belief: np.ndarray, draws: int, horizons: int) -> np.ndarray:
    classes, stages, _, kept = table.shape
    found = np.zeros(horizons)
    of_class = np.empty(kept, np.float32)
    mass = 0.0
    for wear_class in range(classes):
        of_class[:] = 0.0
        in_class = np.float32(0.0)
        for stage in range(stages):
            for draw in range(draws):
                weight = np.float32(belief[wear_class, stage, draw])
                if weight > _FAINT:
                    in_class += weight
                    for column in range(kept):
                        of_class[column] += weight * table[wear_class, stage, draw, column]
        mass += float(in_class)
        for column in range(horizons):
            found[column] += min(of_class[column], in_class) if column < kept else in_class
    for column in range(horizons):
        found[column] /= mass
    return found


class FirstPassage:
    def __init__(self, parameters: Parameters) -> None:
        self._moves = draws_last(parameters.moves)
        self._weights = (np.arange(self._moves.shape[-1]) < parameters.draws) / parameters.draws
        self._draws = parameters.draws
        self._new = draws_last(parameters.initial)
        self._tables = dict[tuple[Any, ...], FailureTable]()

    def life(
        self, belief: np.ndarray, use: Use, *, at_least: int = 0, down_to: float, at_most: int
    ) -> RemainingLife:
        """`at_least` so many steps, and more until survival is `down_to` that or `at_most` are done."""
        schedule = np.asarray(use.schedule, dtype=np.int64)
        used = np.flatnonzero(use.mix)
        if use.switch < 1:
            later = _Later(self._moves, use.mix, float(use.switch), int(schedule[-1]))
        else:
            moves = self._moves[used[0]] if len(used) == 1 else _mixed(self._moves, use.mix)
            later = _Later(moves[None], np.ones(1), 1.0, 0)
        steps = max(at_least, len(schedule))
        limits = steps, float(down_to), max(at_most, steps)
        return RemainingLife(*_life(belief, self._weights, self._moves, schedule, later, *limits))

    def chances(self, belief: np.ndarray, use: Use, horizons: np.ndarray) -> np.ndarray:
        """The chance of failing within each of the horizons, which rise and are the same at each call.

        They are looked up in the table of the `usual` mix. Under another, a unit is taken to reach the same
        chance when it has done the same wear, by the actions' mean speeds.
        """
        if use.usual is None or len(use.schedule) > 1:
            life = self.life(belief, use, down_to=SPENT, at_most=int(horizons[-1]) + 1)
            return life.fails_within(horizons)
        key = *use.schedule, use.switch, use.usual.tobytes()
        if (table := self._tables.get(key)) is None:
            first = np.eye(len(use.mix))[use.schedule[0]] if len(use.schedule) else use.usual
            table = self._tables[key] = FailureTable(self._moves, first, use.usual, use.switch, horizons)
        chances = table.chances(belief, self._draws)
        return chances if use.mix is use.usual else table.under(use.mix, self.speeds, chances)

    @cached_property
    def speeds(self) -> np.ndarray:
        """The share of a new unit's mean life that a step at each action uses up."""
        uses = (Use([], mix) for mix in np.eye(len(self._moves)))
        return np.array([1 / (1 + self.life(self._new, use, down_to=1.0, at_most=0).mean) for use in uses])


class _Later(NamedTuple):
    """What follows the schedule. A regime is an action that goes on, or all of them mixed at every step."""

    moves: np.ndarray  # [regime, class, stage, move, padded draw]
    shares: np.ndarray  # (regimes,)
    switch: float
    first: int  # the regime at the end of the schedule


@kernel
def _mixed(moves: np.ndarray, mix: np.ndarray) -> np.ndarray:
    size = moves[0].size
    result = aligned_zeros(size)
    for index in range(0, size, LANES):
        value = splat(0.0)
        for action in range(len(mix)):
            value += load(moves, action * size + index) * mix[action]
        store(result, index, value)
    return result.reshape(moves.shape[1:])


@kernel
def _life(
    belief: np.ndarray,
    weights: np.ndarray,
    moves: np.ndarray,
    schedule: np.ndarray,
    later: _Later,
    at_least: int,
    down_to: float,
    at_most: int,
) -> tuple[np.ndarray, float]:
    classes, stages, width = belief.shape
    blocks = width // LANES
    regimes = len(later.shares)
    first = later.first
    # A chain is one class under one vector of draws, as `[regime, stage x lane]`. It fits the nearest cache.
    chains = aligned_zeros(regimes * belief.size).reshape(classes, blocks, regimes, stages * LANES)
    for c, block, k in np.ndindex(classes, blocks, stages):
        value = load(belief, (c * stages + k) * width + block * LANES) * load(weights, block * LANES)
        store(chains[c, block, first], k * LANES, value)
    survival = np.zeros(4 * _BLOCK)
    done = 0
    while done < max(at_least, 1) or (done < at_most and survival[done - 1] > down_to):
        steps = 1 if done < len(schedule) else _BLOCK
        if done + steps > len(survival):
            survival = np.concatenate((survival, np.zeros(len(survival))))
        for c, block in np.ndindex(classes, blocks):
            chain = chains[c, block]
            alive = survival[done : done + steps]
            if done < len(schedule):
                planned = _Later(moves[schedule[done] : schedule[done] + 1], later.shares, 1.0, 0)
                _propagate(chain[first : first + 1], planned, c, block * LANES, alive)
            else:
                _propagate(chain, later, c, block * LANES, alive)
        done += steps
    mean = survival[:done].sum()
    for c, block in np.ndindex(classes, blocks):
        mean += _expected_steps(chains[c, block], later, c, block * LANES)
    return survival[:done], mean


@part
def _occupied(chain: np.ndarray) -> tuple[int, int]:
    """The lowest and highest stage that matter; crossed where none does."""
    low, high = 0, chain.shape[1] // LANES - 1
    while low <= high and _cleared(chain, low):
        low += 1
    while low <= high and _cleared(chain, high):
        high -= 1
    return low, high


@inlined
def _cleared(chain: np.ndarray, stage: int) -> bool:
    """Empty the stage if it is negligible."""
    if largest(_in_stage(chain, stage)) >= _NEGLIGIBLE:
        return False
    for regime in range(len(chain)):
        store(chain, regime * chain.shape[1] + stage * LANES, splat(0.0))
    return True


@inlined
def _in_stage(chain: np.ndarray, stage: int) -> Any:
    mass = splat(0.0)
    for regime in range(len(chain)):
        mass += load(chain, regime * chain.shape[1] + stage * LANES)
    return mass


@part
def _propagate(chain: np.ndarray, later: _Later, wear_class: int, lane: int, survival: np.ndarray) -> None:
    """Take one step for each entry of `survival`, adding to it the probability that still works."""
    moves = later.moves
    shares = later.shares
    switch = later.switch
    regimes, classes, stages, kinds, width = moves.shape
    low, high = _occupied(chain)
    if regimes == 1 and kinds == 3 and len(survival) % 4 == 0:
        _four_at_a_time(chain, moves, wear_class * stages * kinds * width + lane, low, high, survival)
        return
    for step in range(len(survival) if low <= high else 0):
        for k in range(low, high + 1 if regimes > 1 else low):
            switching = _in_stage(chain, k) * switch
            for regime in range(regimes):
                place = (regime * stages + k) * LANES
                store(chain, place, load(chain, place) * (1 - switch) + switching * shares[regime])
        high = min(high + kinds - 2, stages - 1)
        alive = splat(0.0)
        for regime in range(regimes):
            of_regime = regime * stages * LANES
            table = (regime * classes + wear_class) * stages * kinds * width + lane
            if kinds == 3:
                arriving = splat(0.0)
                for k in range(low, high + 1):
                    before = load(chain, of_regime + k * LANES)
                    after = before * load(moves, table + 3 * k * width) + arriving
                    arriving = before * load(moves, table + (3 * k + 1) * width)
                    store(chain, of_regime + k * LANES, after)
                    alive += after
            else:
                for k in range(high, low - 1, -1):
                    after = splat(0.0)
                    for jump in range(min(kinds - 1, k - low + 1)):
                        move = load(moves, table + ((k - jump) * kinds + jump) * width)
                        after += load(chain, of_regime + (k - jump) * LANES) * move
                    store(chain, of_regime + k * LANES, after)
                    alive += after
        survival[step] += total(alive)


@inlined
def _four_at_a_time(
    chain: np.ndarray, moves: np.ndarray, table: int, low: int, high: int, survival: np.ndarray
) -> None:
    """Do as `_propagate` does, for one regime and no jumps. A stage stays in a register for four steps."""
    stages, _, width = moves.shape[2:]
    for step in range(0, len(survival) if low <= high else 0, 4):
        high = min(high + 4, stages - 1)
        in_1 = in_2 = in_3 = in_4 = alive_1 = alive_2 = alive_3 = alive_4 = splat(0.0)
        for k in range(low, high + 1):
            stay, advance = load(moves, table + 3 * k * width), load(moves, table + (3 * k + 1) * width)
            mass = load(chain, k * LANES)
            mass, in_1 = mass * stay + in_1, mass * advance
            alive_1 += mass
            mass, in_2 = mass * stay + in_2, mass * advance
            alive_2 += mass
            mass, in_3 = mass * stay + in_3, mass * advance
            alive_3 += mass
            mass, in_4 = mass * stay + in_4, mass * advance
            alive_4 += mass
            store(chain, k * LANES, mass)
        survival[step] += total(alive_1)
        survival[step + 1] += total(alive_2)
        survival[step + 2] += total(alive_3)
        survival[step + 3] += total(alive_4)


@part
def _expected_steps(chain: np.ndarray, later: _Later, wear_class: int, lane: int) -> float:
    """The chain's expected further steps without failing, by back-substitution.

    Within a stage, the regimes depend on each other only through their mean after a switch.
    """
    moves = later.moves
    shares = later.shares
    switch = later.switch
    regimes, classes, stages, kinds, width = moves.shape
    low, high = _occupied(chain)
    remaining = np.empty(chain.size)
    coupling = np.empty(regimes * LANES)
    expected = splat(0.0)
    for k in range(stages - 1, low - 1 if low <= high else stages, -1):
        mean_gain, mean_exit = splat(0.0), splat(0.0)
        for regime in range(regimes):
            row = ((regime * classes + wear_class) * stages + k) * kinds * width + lane
            place = (regime * stages + k) * LANES
            gained, leaving = load(moves, row), load(moves, row + (kinds - 1) * width)
            for jump in range(1, min(kinds - 1, stages - k)):
                move = load(moves, row + jump * width)
                gained += move * (1.0 + load(remaining, place + jump * LANES))
                leaving += move
            spell = 1.0 / (switch + (1 - switch) * leaving)
            store(remaining, place, gained * spell * (1 - switch))
            store(coupling, regime * LANES, spell * switch)
            mean_gain += gained * spell * shares[regime]
            mean_exit += leaving * spell * shares[regime]
        after_switch = mean_gain / maximum(mean_exit, 1e-100)
        for regime in range(regimes):
            place = (regime * stages + k) * LANES
            store(remaining, place, load(remaining, place) + load(coupling, regime * LANES) * after_switch)
            expected += load(chain, place) * load(remaining, place)
    return total(expected)


@kernel
def add_visits(
    initial: np.ndarray, moves: np.ndarray, actions: np.ndarray, count: float, visits: np.ndarray
) -> None:
    """Add to `visits[action, class, stage]` the steps taken to bring `count` units through `actions`."""
    classes, stages = initial.shape
    alive = initial.copy()
    spent = np.zeros(visits.shape)
    for action in actions:
        for c in range(classes):
            for stage in range(stages - 1, -1, -1):
                mass = alive[c, stage]
                spent[action, c, stage] += mass
                alive[c, stage] = mass * moves[action, c, stage, 0]
                for jump in range(1, min(moves.shape[3] - 1, stages - stage)):
                    alive[c, stage + jump] += mass * moves[action, c, stage, jump]
    scale = count / max(alive.sum(), 1e-100)
    for index in np.ndindex(visits.shape):
        visits[index] += spent[index] * scale
