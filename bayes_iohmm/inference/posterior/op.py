"""The PyTensor Op that sums out the hidden states. One forward-backward pass gives value and gradient."""

from __future__ import annotations

import zlib
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numba
import numpy as np
import pytensor
import pytensor.tensor as pt
from pytensor.gradient import DisconnectedType, grad_not_implemented
from pytensor.graph import Apply, Op
from pytensor.link.numba.dispatch.basic import register_funcify_default_op_cache_key

from bayes_iohmm.inference.posterior.versions import with_pullback
from bayes_iohmm.model import kernels
from bayes_iohmm.model.kernels.emissions import inverses, through_inverses
from bayes_iohmm.model.kernels.likelihood import score_kernel
from bayes_iohmm.model.kernels.observations import Observations


def value_and_gradient(log_moves: Any, means: Any, precisions: Any, initial: Any, *data: Any) -> Any:
    """Give each life's log-likelihood and the three gradients. It runs as it is, and compiles under numba."""
    covariances = inverses(precisions.copy())
    moves = np.exp(np.maximum(log_moves, -500.0)) * (log_moves > -500)
    _, d_log_moves, d_means, d_covariances, _, by_life = score_kernel(
        Observations(*data),
        initial.copy(),
        np.ascontiguousarray(moves),
        means.copy(),
        covariances,
        np.empty((0, 0, 0)),
        np.empty((0, 0)),
    )
    return by_life, d_log_moves, d_means, through_inverses(covariances, d_covariances)


def fixed_inputs(initial: np.ndarray, data: Observations) -> list[Any]:
    """Give the Op's inputs after the first three.

    As constants, the data would be hashed by every rewrite and copied into compiled code. But the powers are
    one, so that the pass for the gradient is seen to be the same as that for the value, and runs once.
    """
    shared = [pytensor.shared(array, borrow=True) for array in (initial, *data[:-1])]
    return [*shared, pt.constant(data.powers, dtype="float64")]


@with_pullback
class MarginalLikelihood(Op):
    """It takes log moves, means, precisions, the initial distribution and the fields of `Observations`.

    Gives each life's log-likelihood, and the gradients with respect to the first three of their sum under
    the last input, `powers`.
    """

    __props__ = ()

    def make_node(self, *inputs: Any) -> Apply:
        tensors = [pt.as_tensor_variable(value) for value in inputs]
        by_life = pt.tensor(dtype="float64", shape=tensors[-1].type.shape)
        return Apply(self, tensors, [by_life, *(tensor.type() for tensor in tensors[:3])])

    def perform(self, node: Apply, inputs: Sequence[Any], output_storage: Any) -> None:
        for cell, value in zip(output_storage, value_and_gradient(*inputs), strict=True):
            cell[0] = value

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        return [[index < 3] * 4 for index in range(len(node.inputs))]

    def vector_jacobian(self, inputs: Any, outputs: Any, cotangents: Any) -> list[Any]:
        unconnected = [DisconnectedType()() for _ in inputs[3:]]
        if any(not isinstance(cotangent.type, DisconnectedType) for cotangent in cotangents[1:]):
            return [grad_not_implemented(self, index, inputs[index]) for index in range(3)] + unconnected
        return self.make_node(*inputs[:-1], cotangents[0]).outputs[1:] + unconnected


@register_funcify_default_op_cache_key(MarginalLikelihood)
def _compile_for_numba(op: MarginalLikelihood, **_: Any) -> tuple[Any, int]:
    # PyTensor caches the kernels inside its own compiled graphs, so its key must follow their source.
    sources = [Path(__file__), *sorted(Path(kernels.__file__).parent.glob("*.py"))]
    return numba.njit(value_and_gradient), zlib.crc32(b"".join(path.read_bytes() for path in sources))
