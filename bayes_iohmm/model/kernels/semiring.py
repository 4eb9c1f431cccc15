"""Arithmetic on vectors of probabilities: as they are or, with `logs`, on their logarithms.

The first is some five times quicker. The second is exact whatever the readings.
"""

import math
from typing import Any

import numpy as np

from bayes_iohmm.model.kernels.emissions import IMPOSSIBLE
from bayes_iohmm.model.kernels.simd import exp, inlined, kernel, largest, log, maximum, part, total


@inlined
def nothing(logs: bool) -> float:
    return IMPOSSIBLE if logs else 0.0


@inlined
def times(first: Any, second: Any, logs: bool) -> Any:
    return first + second if logs else first * second


@inlined
def plus(first: Any, second: Any, logs: bool) -> Any:
    return _log_add_exp(first, second) if logs else first + second


@inlined
def summed(vector: Any, logs: bool) -> float:
    """The sum over the lanes."""
    return _log_sum_exp(vector) if logs else total(vector)


@inlined
def scale_for(mass: float, logs: bool) -> float:
    return -mass if logs else 1.0 / mass


@inlined
def probability(vector: Any, logs: bool) -> Any:
    return _exp(vector) if logs else vector


@part
def _exp(vector: Any) -> Any:
    return exp(maximum(vector, -300.0))  # 1e-130 is nothing, and cannot go subnormal in a product


@part
def _log_add_exp(first: Any, second: Any) -> Any:
    return maximum(first, second) + log(1.0 + _exp(0.0 - maximum(first - second, second - first)))


@part
def _log_sum_exp(vector: Any) -> float:
    return largest(vector) + math.log(total(_exp(vector - largest(vector))))


@kernel
def in_logs(probabilities: np.ndarray) -> np.ndarray:
    """Of a flat array."""
    logs = np.empty(len(probabilities))
    for index in range(len(logs)):
        logs[index] = math.log(probabilities[index]) if probabilities[index] > 0 else IMPOSSIBLE
    return logs
