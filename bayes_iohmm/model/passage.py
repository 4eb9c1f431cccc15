"""The first-passage distribution to failure from a belief, mixed over draws.

Life is counted in further rows: a unit that fails at its very next step has 0 left.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from bayes_iohmm.model.filtering import draws_last
from bayes_iohmm.model.parameters import Parameters
from bayes_iohmm.model.simd import LANES, aligned_zeros, kernel, largest, load, maximum, splat, store, total

_NEGLIGIBLE = 1e-14  # stages with less probability at either end of the belief are not carried along
_BLOCK = 32  # steps between looks at whether enough have been taken


class Life(NamedTuple):
    survival: np.ndarray  # survival[h] is the chance that more than h rows remain
    mean: float  # exact, however short `survival` was cut

    def capped_mean(self, cap: float) -> float:
        """The mean of min(life, cap). `survival` must reach the cap, or else the cap is taken to be out of reach."""
        if cap >= len(self.survival):
            return min(self.mean, cap)
        return float(self.survival[: int(cap)].sum() + cap % 1 * self.survival[int(cap)])

    def quantile(self, probability: float) -> float:
        """Infinite where `survival` was cut before reaching it."""
        steps = int(np.searchsorted(-self.survival, probability - 1))
        return steps if steps < len(self.survival) else np.inf


def use_so_far(actions: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """The schedule and mix of a unit that carries on as it has: one step of its last action, then its own mix."""
    return actions[-1:], np.bincount(actions, minlength=count) / len(actions)


class FirstPassage:
    def __init__(self, parameters: Parameters) -> None:
        self._moves = draws_last(parameters.moves)
        self._weights = (np.arange(self._moves.shape[-1]) < parameters.draws) / parameters.draws

    def life(
        self,
        belief: np.ndarray,
        schedule: Sequence[int] | np.ndarray,
        mix: np.ndarray,
        *,
        at_least: int = 0,
        down_to: float,
        at_most: int,
    ) -> Life:
        """Life under the actions of `schedule`, and after it actions drawn at each step with the shares `mix`.

        The survival curve has `at_least` steps, and goes on until it is `down_to` that value or `at_most` long.
        """
        schedule = np.asarray(schedule, dtype=np.int64)
        used = np.flatnonzero(mix)
        later = self._moves[used[0]] if len(used) == 1 else _mixed(self._moves, mix)
        steps = max(at_least, len(schedule))
        return Life(
            *_life(belief, self._weights, self._moves, schedule, later, steps, down_to, max(at_most, steps))
        )

    def rank(
        self, belief: np.ndarray, schedule: np.ndarray, mix: np.ndarray, rows: int
    ) -> tuple[float, float]:
        """The chances that fewer than this many rows remain, and that no more do."""
        survival = self.life(belief, schedule, mix, at_least=rows + 1, down_to=1.0, at_most=0).survival
        return 1 - survival[rows - 1] if rows else 0.0, 1 - survival[rows]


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
    later: np.ndarray,
    at_least: int,
    down_to: float,
    at_most: int,
) -> tuple[np.ndarray, float]:
    classes, stages, width = belief.shape
    # A chain is one class under one vector of draws, which fits the first-level cache.
    chains = aligned_zeros(belief.size).reshape(classes, width // LANES, stages * LANES)
    for c, block, k in np.ndindex(classes, width // LANES, stages):
        value = load(belief, (c * stages + k) * width + block * LANES) * load(weights, block * LANES)
        store(chains[c, block], k * LANES, value)
    survival = np.zeros(4 * _BLOCK)
    done = 0
    while done < max(at_least, 1) or (done < at_most and survival[done - 1] > down_to):
        steps = 1 if done < len(schedule) else _BLOCK
        if done + steps > len(survival):
            survival = np.concatenate((survival, np.zeros(len(survival))))
        table = moves[schedule[done]] if done < len(schedule) else later
        for c, block in np.ndindex(classes, width // LANES):
            _propagate(chains[c, block], table[c], block * LANES, survival[done : done + steps])
        done += steps
    mean = survival[:done].sum()
    for c, block in np.ndindex(classes, width // LANES):
        mean += _expected_steps(chains[c, block], later[c], block * LANES)
    return survival[:done], mean


@kernel
def _occupied(chain: np.ndarray) -> tuple[int, int]:
    """The lowest and highest stage that matter; crossed where none does."""
    low, high = 0, len(chain) // LANES - 1
    while low <= high and largest(load(chain, low * LANES)) < _NEGLIGIBLE:
        store(chain, low * LANES, splat(0.0))
        low += 1
    while low <= high and largest(load(chain, high * LANES)) < _NEGLIGIBLE:
        store(chain, high * LANES, splat(0.0))
        high -= 1
    return low, high


@kernel
def _propagate(chain: np.ndarray, moves: np.ndarray, lane: int, survival: np.ndarray) -> None:
    """Take one step for each entry of `survival`, adding to it the probability that still works."""
    stages, kinds, width = moves.shape
    low, high = _occupied(chain)
    for step in range(len(survival) if low <= high else 0):
        high = min(high + kinds - 2, stages - 1)
        alive = splat(0.0)
        if kinds == 3:
            arriving = splat(0.0)
            for k in range(low, high + 1):
                before = load(chain, k * LANES)
                after = before * load(moves, 3 * k * width + lane) + arriving
                arriving = before * load(moves, (3 * k + 1) * width + lane)
                store(chain, k * LANES, after)
                alive += after
        else:
            for k in range(high, low - 1, -1):
                after = splat(0.0)
                for jump in range(min(kinds - 1, k - low + 1)):
                    move = load(moves, ((k - jump) * kinds + jump) * width + lane)
                    after += load(chain, (k - jump) * LANES) * move
                store(chain, k * LANES, after)
                alive += after
        survival[step] += total(alive)


@kernel
def _expected_steps(chain: np.ndarray, moves: np.ndarray, lane: int) -> float:
    """The chain's expected further steps without failing, by back-substitution."""
    stages, kinds, width = moves.shape
    low, high = _occupied(chain)
    remaining = np.empty(stages * LANES)
    expected = splat(0.0)
    for k in range(stages - 1, low - 1 if low <= high else stages, -1):
        gained = load(moves, k * kinds * width + lane)
        leaving = load(moves, ((k + 1) * kinds - 1) * width + lane)
        for jump in range(1, min(kinds - 1, stages - k)):
            move = load(moves, (k * kinds + jump) * width + lane)
            gained += move * (1.0 + load(remaining, (k + jump) * LANES))
            leaving += move
        store(remaining, k * LANES, gained / maximum(leaving, 1e-100))
        expected += load(chain, k * LANES) * load(remaining, k * LANES)
    return total(expected)
