"""Running a PyTensor graph as plain NumPy calls.

Around the likelihood kernel, the model's graph is a hundred or so operations on tiny arrays. Compiling them
takes longer than most fits, and PyTensor's own interpreter is several times slower than this one.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import reduce
from operator import itemgetter
from typing import Any, cast

import numpy as np
import scipy.special
from pytensor.compile import SharedVariable
from pytensor.graph import Apply, Constant, FunctionGraph, Variable, rewrite_graph
from pytensor.tensor.elemwise import DimShuffle, Elemwise
from pytensor.tensor.math import Sum

Step = tuple[Callable[..., Any], list[int], int]

_REWRITES = ("ShapeOpt", "canonicalize", "stabilize", "local_remove_check_parameter", "merge2")


def simplified(output: Variable) -> Variable:
    """The same value by a shorter and more stable graph, whose gradient is so too."""
    return cast(Variable, rewrite_graph(output, include=_REWRITES))


def interpret(argument: Variable, outputs: Sequence[Variable]) -> Callable[[np.ndarray], list[np.ndarray]]:
    """A function from the argument's value to the outputs'. It keeps no state, so threads can share it."""
    graph = FunctionGraph(outputs=list(outputs), copy_inputs=False, copy_orphans=False)
    rewrite_graph(graph, include=_REWRITES)
    slots: dict[Any, int] = {argument: 0}
    constants: list[Any] = [None]

    def slot(key: Any) -> int:
        if key not in slots:
            slots[key] = len(constants)
            constants.append(_fixed_value(key))
        return slots[key]

    steps: list[Step] = []
    for node in graph.toposort():
        sources = [slot(source) for source in node.inputs]
        if direct := _as_numpy(node):
            steps.append((direct, sources, slot(node.outputs[0])))
        else:
            steps.append((_performer(node), sources, slot(node)))
            steps += [(itemgetter(index), [slot(node)], slot(out)) for index, out in enumerate(node.outputs)]
    results = [slot(output) for output in graph.outputs]

    def run(value: np.ndarray) -> list[np.ndarray]:
        values = [value, *constants[1:]]
        with np.errstate(all="ignore"):
            for function, sources, target in steps:
                values[target] = function(*[values[source] for source in sources])
        return [values[result] for result in results]

    return run


def _fixed_value(variable: Any) -> Any:
    if isinstance(variable, SharedVariable):
        return variable.get_value(borrow=True)
    return variable.data if isinstance(variable, Constant) else None


def _as_numpy(node: Apply) -> Callable[..., Any] | None:
    op = node.op
    if isinstance(op, Sum):
        return lambda array: np.add.reduce(array, op.axis)
    if isinstance(op, DimShuffle) and not op.drop:
        spread = tuple(None if axis == "x" else slice(None) for axis in op.new_order)
        return lambda array: array.transpose(op.shuffle)[spread]
    if isinstance(op, Elemwise) and (spec := getattr(op.scalar_op, "nfunc_spec", None)):
        name, arity, _ = spec
        function = getattr(scipy.special if name.startswith("scipy") else np, name.rpartition(".")[2])
        return function if len(node.inputs) == arity else lambda *terms: reduce(function, terms)
    return None


def _performer(node: Apply) -> Callable[..., list[Any]]:
    def perform(*inputs: Any) -> list[Any]:
        cells: list[list[Any]] = [[None] for _ in node.outputs]
        node.op.perform(node, inputs, cells)
        return [cell[0] for cell in cells]

    return perform
