"""Fixed points of linear sweeps, in a number of sweeps that hardly depends on the discount."""

import math
import time
from collections.abc import Callable
from itertools import count

import numpy as np

from pomdp_solver.dynamics import dot, kernel

# sweep(x, c) overwrites x with G x + c b, where G is a contraction.
Sweep = Callable[[np.ndarray, float], None]

_RESTARTS = 12
_STEPS_PER_RESTART = 150
_ROUNDING = 4e-15  # relative
_CALL_WORK = 100_000  # the overhead of calling a kernel


class Budget:
    """What a solve has spent: time, which only ever stops it, and work, which steers it repeatably."""

    def __init__(self, seconds: float | None = None) -> None:
        self._began = time.perf_counter()
        self._limit = math.inf if seconds is None else seconds
        self.work = 0.0  # roughly, vectorised multiplications

    @property
    def seconds(self) -> float:
        return time.perf_counter() - self._began

    @property
    def expired(self) -> bool:
        return self.seconds >= self._limit


def fixed_point(
    sweep: Sweep, guess: np.ndarray, tolerance: float, budget: Budget, cost: float, *, persist: bool = False
) -> np.ndarray:
    """An x that one more sweep moves by at most `tolerance`, or the nearest found.

    Plain sweeps would need about 1 / (1 - discount) rounds; BiCGSTAB removes the few slow modes at once.
    Nothing is promised of the result: callers that need a bound certify it themselves.

    persist: go on for as long as rounding allows any progress, instead of for a few restarts.
    """

    def swept(vector: np.ndarray, constant: float) -> np.ndarray:
        budget.work += cost + _CALL_WORK
        result = vector.copy()
        sweep(result.reshape(guess.shape), constant)
        return result

    best = guess.ravel()
    residual = swept(best, 1.0) - best
    for restart in count() if persist else range(_RESTARTS):
        size = np.abs(residual).max()
        target = max(tolerance, _ROUNDING * np.abs(best).max())
        if size <= target or budget.expired:
            break
        trial = best + _bicgstab(swept, residual, target, budget, restart)
        trial_residual = swept(trial, 1.0) - trial
        if not np.abs(trial_residual).max() < size:
            # BiCGSTAB can stall, as on a long cycle. Plain sweeps are slow but sure.
            trial = best
            for _ in range(2 * _STEPS_PER_RESTART):
                trial = trial if budget.expired else swept(trial, 1.0)
            trial_residual = swept(trial, 1.0) - trial
            if persist and not np.abs(trial_residual).max() < size:
                break
        best, residual = trial, trial_residual
    return best.reshape(guess.shape).copy()


def _bicgstab(swept: Callable, target: np.ndarray, tolerance: float, budget: Budget, seed: int) -> np.ndarray:
    """Solve (I - G) x = target by BiCGSTAB (van der Vorst, 1992)."""
    solution = np.zeros_like(target)
    residual = target.copy()
    direction = target.copy()
    # The usual shadow, the residual itself, breaks down at once when it is sparse.
    shadow = np.random.default_rng(seed).random(len(target))
    rho = dot(shadow, residual)
    for _ in range(_STEPS_PER_RESTART):
        image = swept(direction, 0.0)
        np.subtract(direction, image, out=image)
        along = dot(shadow, image)
        if along == 0 or rho == 0 or budget.expired:
            break
        step = rho / along
        if not _advance(solution, residual, direction, image, step) > tolerance**2:
            break
        smoothed = swept(residual, 0.0)
        np.subtract(residual, smoothed, out=smoothed)
        agreement, length = dot(smoothed, residual), dot(smoothed, smoothed)
        if agreement == 0 or length == 0:
            break
        omega = agreement / length
        if not _advance(solution, residual, residual, smoothed, omega) > tolerance**2:
            break
        previous = rho
        rho = dot(shadow, residual)
        _update_direction(direction, residual, image, rho / previous * step / omega, omega)
    return solution if np.isfinite(solution).all() else target


@kernel
def _advance(
    solution: np.ndarray, residual: np.ndarray, direction: np.ndarray, image: np.ndarray, step: float
) -> float:
    """Take the step, and return the squared length of the residual."""
    for index in range(len(solution)):
        solution[index] += step * direction[index]
    length = 0.0
    for index in range(len(solution)):
        residual[index] -= step * image[index]
        length += residual[index] ** 2
    return length


@kernel
def _update_direction(
    direction: np.ndarray, residual: np.ndarray, image: np.ndarray, beta: float, omega: float
) -> None:
    for index in range(len(direction)):
        direction[index] = residual[index] + beta * (direction[index] - omega * image[index])
