"""A vector of eight doubles for numba kernels.

The kernels' inner loops are a few dozen states long: too short for the compiler's own vectoriser, whose
set-up and remainder loops would take most of the time. LLVM splits these vectors to fit any processor.
"""

import math
import operator
from collections.abc import Callable
from functools import partial
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import models, overload, register_jitable, register_model

LANES = 8  # doubles in a vector, which is one cache line

intrinsic: Any = numba.extending.intrinsic  # numba's stubs count the typing context as an argument

_DOUBLES = ir.VectorType(ir.DoubleType(), LANES)
_INTEGERS = ir.VectorType(ir.IntType(64), LANES)
_INDEX = ir.IntType(32)
_FUSABLE = ("contract",)

# These halve the first run's wait. Only kernels may call a `part` or `inlined`, which have no Python wrapper.
# LLVM optimises a function again in each that calls it, so a middle level is `pasted` into its caller.
_jit: Any = partial(numba.njit, error_model="numpy", no_cfunc_wrapper=True)
kernel = _jit(cache=True, nogil=True)
fast_kernel = _jit(cache=True, nogil=True, fastmath=True)  # it may reorder sums, and so vectorise them
part = _jit(no_cpython_wrapper=True)
inlined = _jit(no_cpython_wrapper=True, forceinline=True)
pasted = _jit(inline="always")


@register_jitable
def padded(count: int) -> int:
    """The least whole number of vectors that holds `count`, in doubles."""
    return -(-count // LANES) * LANES


class _VectorType(types.Type):
    def __init__(self) -> None:
        super().__init__(name="Vector")


Vector = _VectorType()


@register_model(_VectorType)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, _DOUBLES)


def _address(context: Any, builder: Any, array_type: Any, array: Any, index: Any) -> Any:
    data = context.make_array(array_type)(context, builder, array).data
    return builder.bitcast(builder.gep(data, [index]), _DOUBLES.as_pointer())


def _shuffle(builder: Any, first: Any, second: Any, lanes: Any) -> Any:
    return builder.shuffle_vector(first, second, ir.Constant(ir.VectorType(_INDEX, LANES), list(lanes)))


def _widen(builder: Any, value: Any) -> Any:
    if value.type == _DOUBLES:
        return value
    single = builder.insert_element(ir.Constant(_DOUBLES, None), value, _INDEX(0))
    return _shuffle(builder, single, single, [0] * LANES)


def _constant(value: float) -> Any:
    return ir.Constant(_DOUBLES, [value] * LANES)


def _integers(value: int) -> Any:
    return ir.Constant(_INTEGERS, [value] * LANES)


def _larger(builder: Any, first: Any, second: Any) -> Any:
    return builder.select(builder.fcmp_ordered(">", first, second), first, second)


def _multiply_add(builder: Any, first: Any, second: Any, third: Any) -> Any:
    function_type = ir.FunctionType(_DOUBLES, [_DOUBLES] * 3)
    function = cgutils.get_or_insert_function(builder.module, function_type, f"llvm.fmuladd.v{LANES}f64")
    return builder.call(function, [first, second, third])


def _polynomial(builder: Any, coefficients: list[float], x: Any) -> Any:
    """Evaluate a polynomial by Estrin's scheme, whose dependent chain is shorter than Horner's."""
    terms = [_constant(coefficient) for coefficient in coefficients]
    while len(terms) > 1:
        pairs = [terms[i : i + 2] for i in range(0, len(terms), 2)]
        terms = [_multiply_add(builder, pair[1], x, pair[0]) if pair[1:] else pair[0] for pair in pairs]
        x = builder.fmul(x, x)
    return terms[0]


@intrinsic
def load(typing: Any, array: Any, index: Any) -> Any:
    """Load eight doubles of a contiguous array, from a flat index. Bounds are not checked."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_address(context, builder, array, *arguments), align=8, typ=_DOUBLES)

    return Vector(array, types.intp), build


@intrinsic
def store(typing: Any, array: Any, index: Any, value: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        builder.store(arguments[2], _address(context, builder, array, *arguments[:2]), align=8)

    return types.none(array, types.intp, Vector), build


@intrinsic
def add(typing: Any, array: Any, index: Any, value: Any) -> Any:
    """Add a vector to what is stored at a flat index."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        address = _address(context, builder, array, *arguments[:2])
        stored = builder.load(address, align=8, typ=_DOUBLES)
        builder.store(builder.fadd(stored, arguments[2], flags=_FUSABLE), address, align=8)

    return types.none(array, types.intp, Vector), build


@intrinsic
def splat(typing: Any, value: Any) -> Any:
    """Put one number in every lane."""
    return Vector(types.float64), lambda context, builder, signature, arguments: _widen(builder, *arguments)


def _lanewise(emit: Callable[[Any, Any, Any], Any]) -> Any:
    """A function of two vectors, either of which may be a plain number."""

    @intrinsic
    def function(typing: Any, first: Any, second: Any) -> Any:
        def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            return emit(builder, *(_widen(builder, argument) for argument in arguments))

        return Vector(*(Vector if given == Vector else types.float64 for given in (first, second))), build

    return function


def _define(symbol: Any, instruction: str) -> None:
    function = _lanewise(lambda builder, a, b: getattr(builder, instruction)(a, b, flags=_FUSABLE))

    @overload(symbol, jit_options={"forceinline": True})
    def implementation(first: Any, second: Any) -> Any:
        if Vector not in (first, second):
            return None

        def apply(first: Any, second: Any) -> Any:
            return function(first, second)

        return apply


_define(operator.add, "fadd")
_define(operator.iadd, "fadd")
_define(operator.sub, "fsub")
_define(operator.mul, "fmul")
_define(operator.truediv, "fdiv")

maximum = _lanewise(_larger)


def _reduction(combine: Callable[[Any, Any, Any], Any]) -> Any:
    @intrinsic
    def function(typing: Any, vector: Any) -> Any:
        def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            value = arguments[0]
            for distance in (4, 2, 1):
                partner = _shuffle(builder, value, value, [lane ^ distance for lane in range(LANES)])
                value = combine(builder, value, partner)
            return builder.extract_element(value, _INDEX(0))

        return types.float64(Vector), build

    return function


total = _reduction(lambda builder, a, b: builder.fadd(a, b))
largest = _reduction(_larger)

_LOG_2_HIGH, _LOG_2_LOW = 6.93147180369123816490e-01, 1.90821492927058770002e-10
_ROUNDER = 1.5 * 2.0**52  # adding it leaves the nearest integer in the low bits


@intrinsic
def exp(typing: Any, vector: Any) -> Any:
    """Exp, to a few units in the last place, from -700 to 700. Lower arguments count as -700."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        x = _larger(builder, arguments[0], _constant(-700.0))
        rounded = _multiply_add(builder, x, _constant(1 / math.log(2)), _constant(_ROUNDER))
        power = builder.fsub(rounded, _constant(_ROUNDER))
        for piece in (_LOG_2_HIGH, _LOG_2_LOW):
            x = _multiply_add(builder, power, _constant(-piece), x)
        series = _polynomial(builder, [1 / math.factorial(n) for n in range(13)], x)
        exponent = builder.shl(builder.bitcast(rounded, _INTEGERS), _integers(52))
        return builder.bitcast(builder.add(builder.bitcast(series, _INTEGERS), exponent), _DOUBLES)

    return Vector(Vector), build


@intrinsic
def log(typing: Any, vector: Any) -> Any:
    """The log, good to a few units in the last place for positive, normal arguments."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        bits = builder.bitcast(arguments[0], _INTEGERS)
        root_half = _integers(0x3FE6A09E667F3BCD)  # so that the mantissa lies in [sqrt(1/2), sqrt(2))
        power = builder.ashr(builder.sub(bits, root_half), _integers(52))
        mantissa = builder.bitcast(builder.sub(bits, builder.shl(power, _integers(52))), _DOUBLES)
        ratio = builder.fdiv(builder.fsub(mantissa, _constant(1.0)), builder.fadd(mantissa, _constant(1.0)))
        series = _polynomial(builder, [2 / (2 * n + 1) for n in range(10)], builder.fmul(ratio, ratio))
        whole = builder.sitofp(power, _DOUBLES)
        return _multiply_add(builder, whole, _constant(math.log(2)), builder.fmul(ratio, series))

    return Vector(Vector), build


@part
def aligned_empty(count: int) -> np.ndarray:
    """An array that starts on a cache line, so that no vector straddles two."""
    memory = np.empty(count + LANES)
    start = -(np.int64(memory.ctypes.data) // 8) % LANES
    return memory[start : start + count]


@kernel
def aligned_zeros(count: int) -> np.ndarray:
    zeros = aligned_empty(count)
    zeros[:] = 0.0
    return zeros
