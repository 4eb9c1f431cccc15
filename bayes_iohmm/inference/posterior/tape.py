"""A PyTensor graph as a tape of scalar operations, with reverse-mode differentiation.

Apart from the likelihood, the model's graph is a few hundred operations on tiny arrays. Compiling it takes
longer than most fits, and interpreting it costs more than the likelihood does. So it is run once, on arrays
that hold slot numbers in place of values: indexing moves the slot numbers, and arithmetic adds new slots.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from enum import IntEnum
from functools import partial, reduce
from typing import Any, NamedTuple

import numpy as np
from pytensor.compile import SharedVariable
from pytensor.graph import Apply, Constant, Variable
from pytensor.graph.traversal import toposort

from bayes_iohmm.model.kernels.simd import kernel

_REARRANGING = {
    *("AdvancedSubtensor", "AdvancedSubtensor1", "Subtensor", "DimShuffle", "Reshape", "Join", "MakeVector"),
    *("Alloc", "SpecifyShape", "ViewOp", "ScalarFromTensor", "TensorFromScalar"),
}
_CHECKS = {"CheckParameterValue", "Assert", "CheckAndRaise"}  # of constants, which `Priors` has checked


class Code(IntEnum):
    GIVEN = 0  # an input or a constant
    ADD = 1
    SUBTRACT = 2
    MULTIPLY = 3
    DIVIDE = 4
    POWER = 5
    EXP = 6
    LOG = 7
    SOFTPLUS = 8  # log(1 + exp(x))
    LOG1MEXP = 9  # log(1 - exp(x))
    LESS = 10
    EQUAL = 11
    KEEP_IF = 12  # the second operand if the first is true, or else 0
    LOG_GAMMA = 13


class Tape(NamedTuple):
    """Slot i holds `codes[i]` applied to the slots `firsts[i]` and `seconds[i]`. The inputs come first."""

    codes: np.ndarray
    firsts: np.ndarray
    seconds: np.ndarray
    constants: np.ndarray


@kernel
def forward(tape: Tape, inputs: np.ndarray) -> np.ndarray:
    """Compute every slot's value."""
    values = tape.constants.copy()
    for slot in range(len(inputs)):
        values[slot] = inputs[slot]
    for slot in range(len(inputs), len(values)):
        code = tape.codes[slot]
        x, y = values[tape.firsts[slot]], values[tape.seconds[slot]]
        if code == Code.ADD:
            values[slot] = x + y
        elif code == Code.MULTIPLY:
            values[slot] = x * y
        elif code == Code.SUBTRACT:
            values[slot] = x - y
        elif code == Code.DIVIDE:
            values[slot] = x / y
        elif code == Code.POWER:
            values[slot] = x**y
        elif code == Code.EXP:
            values[slot] = math.exp(x)
        elif code == Code.LOG:
            values[slot] = math.log(x)
        elif code == Code.SOFTPLUS:
            values[slot] = max(x, 0.0) + math.log1p(math.exp(-abs(x)))
        elif code == Code.LOG1MEXP:
            values[slot] = math.log1p(-math.exp(x)) if x < -1 else math.log(-math.expm1(x))
        elif code == Code.LESS:
            values[slot] = x < y
        elif code == Code.EQUAL:
            values[slot] = x == y
        elif code == Code.KEEP_IF:
            values[slot] = y if x else 0.0
        elif code == Code.LOG_GAMMA:
            values[slot] = math.lgamma(x)
    return values


@kernel
def _digamma(x: float) -> float:
    """Step up to where the asymptotic series is exact. SciPy's cannot be cached with a kernel."""
    below = 0.0
    while 0 < x < 12:
        below += 1 / x
        x += 1
    s = 1 / x**2
    return math.log(x) - 0.5 / x - s * (1 / 12 - s * (1 / 120 - s * (1 / 252 - s / 240))) - below


@kernel
def backward(tape: Tape, values: np.ndarray, outputs: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The gradient of the weighted sum of the slots `outputs`, with respect to every slot."""
    slopes = np.zeros(len(values))
    for index in range(len(outputs)):
        slopes[outputs[index]] += weights[index]
    for slot in range(len(values) - 1, -1, -1):
        code, first, second = tape.codes[slot], tape.firsts[slot], tape.seconds[slot]
        slope = slopes[slot]
        if slope == 0:  # also keeps out the NaN of a branch that was not taken
            continue
        if code == Code.ADD or code == Code.SUBTRACT:
            slopes[first] += slope
            slopes[second] += slope if code == Code.ADD else -slope
        elif code == Code.MULTIPLY:
            slopes[first] += slope * values[second]
            slopes[second] += slope * values[first]
        elif code == Code.DIVIDE:
            slopes[first] += slope / values[second]
            slopes[second] -= slope * values[slot] / values[second]
        elif code == Code.POWER:  # the exponent is a constant
            slopes[first] += slope * values[second] * values[first] ** (values[second] - 1)
        elif code == Code.EXP:
            slopes[first] += slope * values[slot]
        elif code == Code.LOG:
            slopes[first] += slope / values[first]
        elif code == Code.SOFTPLUS:
            slopes[first] += slope * math.exp(values[first] - values[slot])
        elif code == Code.LOG1MEXP:
            slopes[first] -= slope * math.exp(values[first] - values[slot])
        elif code == Code.KEEP_IF and values[first]:
            slopes[second] += slope
        elif code == Code.LOG_GAMMA:
            slopes[first] += slope * _digamma(values[first])
    return slopes


class UnsupportedGraph(NotImplementedError):
    """The graph holds an operation that the tape has no code for."""


def record(
    inputs: Mapping[Variable, tuple[int, ...]], outputs: Sequence[Variable]
) -> tuple[Tape, list[np.ndarray]]:
    """The tape from the inputs, of these shapes and laid end to end, and the slots of each output."""
    recorder = _Recorder(inputs)
    for node in toposort(outputs, blockers=inputs):
        recorder.visit(node)
    slots = [recorder.slots(output) for output in outputs]
    codes, firsts, seconds, constants = map(np.concatenate, zip(*recorder.blocks, strict=True))
    return Tape(codes.astype(np.uint8), firsts.astype(np.uint32), seconds.astype(np.uint32), constants), slots


class _Recorder:
    def __init__(self, inputs: Mapping[Variable, tuple[int, ...]]) -> None:
        self.blocks: list[list[np.ndarray]] = []
        self._size = 0
        self._varying = {
            variable: self._append(Code.GIVEN, 0, 0, np.zeros(shape)) for variable, shape in inputs.items()
        }
        self._fixed: dict[Variable, Any] = {}
        self._zero, self._one, self._half = self._append(Code.GIVEN, 0, 0, np.array([0.0, 1.0, 0.5]))
        self._rules = self._arithmetic()

    def slots(self, variable: Variable) -> np.ndarray:
        if variable in self._varying:
            return self._varying[variable]
        value = np.asarray(self._value(variable), dtype=float)
        distinct, which = np.unique(value, return_inverse=True)
        slots = np.where(distinct == 0, self._zero, self._append(Code.GIVEN, 0, 0, distinct))
        return np.asarray(np.where(distinct == 1, self._one, slots)[which]).reshape(value.shape)

    def visit(self, node: Apply) -> None:
        op = node.op
        kind = type(op).__name__
        if kind in ("Shape", "Shape_i") or not any(source in self._varying for source in node.inputs):
            given = [self._varying[s] if s in self._varying else self._value(s) for s in node.inputs]
            self._fixed |= _performed(node, given)
        elif kind in _CHECKS or kind == "TransformedValue":
            self._varying[node.outputs[0]] = self.slots(node.inputs[0])
        elif kind in _REARRANGING:
            given = [self.slots(s) * 1.0 if self._is_data(s) else self._value(s) for s in node.inputs]
            for output, slots in _performed(node, given).items():
                self._varying[output] = np.asarray(slots, dtype=int)
        elif rule := self._rules.get(type(getattr(op, "scalar_op", None)).__name__):
            operands = [self.slots(source) for source in node.inputs]
            result = rule(*operands) if kind == "Elemwise" else _reduced(rule, operands[0], op.axis)
            self._varying[node.outputs[0]] = np.asarray(result)
        else:
            raise UnsupportedGraph(str(op))

    def _is_data(self, variable: Variable) -> bool:
        """Whether an operation rearranges this input, as against an index, a shape or an axis."""
        return variable in self._varying or getattr(variable, "dtype", "").startswith("float")

    def _value(self, variable: Variable) -> Any:
        if isinstance(variable, SharedVariable):
            return variable.get_value(borrow=True)
        return variable.data if isinstance(variable, Constant) else self._fixed[variable]

    def _append(self, code: Code, first: Any, second: Any, constants: Any = 0.0) -> np.ndarray:
        columns = np.broadcast_arrays(int(code), first, second, constants)
        self.blocks.append([column.ravel() for column in columns])
        self._size += columns[0].size
        return np.arange(self._size - columns[0].size, self._size).reshape(columns[0].shape)

    def _sparse(self, code: Code, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """A sum or a product that records nothing for an operand of 0, or a factor of 1."""
        first, second = np.broadcast_arrays(first, second)
        neutral = self._zero if code == Code.ADD else self._one
        result = np.where(first == neutral, second, np.where(second == neutral, first, -1))
        if code == Code.MULTIPLY:
            result[(first == self._zero) | (second == self._zero)] = self._zero
        new = result < 0
        result[new] = self._append(code, first[new], second[new])
        return result

    def _arithmetic(self) -> dict[str, Callable[..., np.ndarray]]:
        """The rule that records each of PyTensor's scalar operations, by its name."""
        emit = self._append
        zero = self._zero
        add, multiply = partial(self._sparse, Code.ADD), partial(self._sparse, Code.MULTIPLY)
        negation = partial(emit, Code.EQUAL, zero)
        return {
            "Add": lambda *terms: reduce(add, terms),
            "Mul": lambda *factors: reduce(multiply, factors),
            "Sub": partial(emit, Code.SUBTRACT),
            "Neg": partial(emit, Code.SUBTRACT, zero),
            "TrueDiv": partial(emit, Code.DIVIDE),
            "Pow": partial(emit, Code.POWER),
            "Sqr": lambda x: multiply(x, x),
            "Sqrt": lambda x: emit(Code.POWER, x, self._half),
            "Exp": lambda x: emit(Code.EXP, x, zero),
            "Log": lambda x: emit(Code.LOG, x, zero),
            "Softplus": lambda x: emit(Code.SOFTPLUS, x, zero),
            "Log1mexp": lambda x: emit(Code.LOG1MEXP, x, zero),
            "GammaLn": lambda x: emit(Code.LOG_GAMMA, x, zero),
            "LT": partial(emit, Code.LESS),
            "GT": lambda x, y: emit(Code.LESS, y, x),
            "LE": lambda x, y: negation(emit(Code.LESS, y, x)),
            "GE": lambda x, y: negation(emit(Code.LESS, x, y)),
            "EQ": partial(emit, Code.EQUAL),
            "AND": multiply,
            "OR": lambda x, y: emit(Code.LESS, zero, add(x, y)),
            "Switch": lambda test, x, y: add(
                emit(Code.KEEP_IF, test, x), emit(Code.KEEP_IF, negation(test), y)
            ),
            "Second": lambda like, x: np.broadcast_arrays(like, x)[1],
            "Cast": lambda x: x,
            "Identity": lambda x: x,
        }


def _performed(node: Apply, inputs: list[Any]) -> dict[Variable, Any]:
    cells: list[list[Any]] = [[None] for _ in node.outputs]
    with np.errstate(all="ignore"):
        node.op.perform(node, [np.asarray(x) if isinstance(x, np.floating) else x for x in inputs], cells)
    return {output: cell[0] for output, cell in zip(node.outputs, cells, strict=True)}


def _reduced(combine: Callable[..., np.ndarray], slots: np.ndarray, axes: Sequence[int] | None) -> np.ndarray:
    for axis in sorted(range(slots.ndim) if axes is None else axes, reverse=True):
        slots = np.asarray(reduce(combine, np.moveaxis(slots, axis, 0)))
    return slots
