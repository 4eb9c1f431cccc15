"""The observed variable, each life's length and readings, and the Op that sums out its hidden states."""

import zlib
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numba
import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from numba.extending import register_jitable
from pytensor.gradient import DisconnectedType, grad_not_implemented
from pytensor.graph import Apply, Op
from pytensor.link.numba.dispatch.basic import register_funcify_default_op_cache_key
from pytensor.raise_op import CheckAndRaise

from bayes_iohmm.features.evidence import Evidence
from bayes_iohmm.inference.iohmm import PointFit
from bayes_iohmm.inference.posterior.versions import with_pullback
from bayes_iohmm.model import kernels
from bayes_iohmm.model.kernels.emissions import inverses, through_inverses
from bayes_iohmm.model.kernels.likelihood import score_kernel
from bayes_iohmm.model.kernels.observations import Observations
from bayes_iohmm.model.simulation import simulate_lengths

NAME = "lives"

_RANKS = (4, 3, 4, 2, 2)  # of log moves, means, precisions, log class ratios and the log repair matrix
_ARGUMENTS = len(_RANKS)  # that have gradients
_same_lives = CheckAndRaise(
    ValueError, "Each life's length goes with its readings, so `lives` cannot be observed as other lengths."
)


def value_and_gradient(
    log_moves: Any, means: Any, precisions: Any, log_ratios: Any, log_repair: Any, initial: Any, *fixed: Any
) -> Any:
    """Each life's log-likelihood, and the gradients. It runs as it is, and compiles under numba."""
    data = Observations(_exp(log_ratios), _exp(log_repair), *fixed)
    covariances = inverses(precisions.copy())
    moves = _exp(log_moves)
    _, d_log_moves, d_means, d_covariances, _, by_life, class_probs, d_log_repair = score_kernel(
        data, initial.copy(), moves, means.copy(), covariances, np.empty((0, 0, 0)), np.empty((0, 0))
    )
    d_log_ratios = class_probs * data.powers.reshape(-1, 1) if log_ratios.size > 1 else np.zeros((1, 1))
    d_precisions = through_inverses(covariances, d_covariances)
    return by_life, d_log_moves, d_means, d_precisions, d_log_ratios, d_log_repair


@register_jitable
def _exp(logs: Any) -> Any:
    return np.ascontiguousarray(np.exp(np.maximum(logs, -500.0)) * (logs > -500))


def fixed_inputs(initial: np.ndarray, data: Observations) -> list[Any]:
    """The Op's inputs after the `_ARGUMENTS`.

    As constants, the data would be hashed by every rewrite and copied into compiled code. But the powers are
    one, so that the pass for the gradient is seen to be the same as that for the value, and runs once.
    """
    shared = [pytensor.shared(array, borrow=True) for array in (initial, *data[2:-1])]
    return [*shared, pt.constant(data.powers, dtype="float64")]


@with_pullback
class MarginalLikelihood(Op):
    """It takes the arguments of `value_and_gradient`, which end with the other fields of `Observations`.

    It returns each life's log-likelihood, and the gradients of their sum under the last input, `powers`.
    """

    __props__ = ()

    def make_node(self, *inputs: Any) -> Apply:
        tensors = [pt.as_tensor_variable(value) for value in inputs]
        by_life = pt.tensor(dtype="float64", shape=tensors[-1].type.shape)
        return Apply(self, tensors, [by_life, *(tensor.type() for tensor in tensors[:_ARGUMENTS])])

    def perform(self, node: Apply, inputs: Sequence[Any], output_storage: Any) -> None:
        for cell, value in zip(output_storage, value_and_gradient(*inputs), strict=True):
            cell[0] = value

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        return [[index < _ARGUMENTS] * (_ARGUMENTS + 1) for index in range(len(node.inputs))]

    def vector_jacobian(self, inputs: Any, outputs: Any, cotangents: Any) -> list[Any]:
        unconnected = [DisconnectedType()() for _ in inputs[_ARGUMENTS:]]
        if any(not isinstance(cotangent.type, DisconnectedType) for cotangent in cotangents[1:]):
            return [grad_not_implemented(self, i, inputs[i]) for i in range(_ARGUMENTS)] + unconnected
        return self.make_node(*inputs[:-1], cotangents[0]).outputs[1:] + unconnected


@register_funcify_default_op_cache_key(MarginalLikelihood)
def _compile_for_numba(op: MarginalLikelihood, **_: Any) -> tuple[Any, int]:
    # PyTensor caches the kernels inside its own compiled graphs, so its key must follow their source.
    sources = [Path(__file__), *sorted(Path(kernels.__file__).parent.glob("*.py"))]
    return numba.njit(value_and_gradient), zlib.crc32(b"".join(path.read_bytes() for path in sources))


def observed_lives(point: PointFit, data: Observations, arguments: list[Any]) -> Any:
    evidence = point.evidence
    initial = point.structure.initial
    return pm.CustomDist(
        NAME,
        *arguments,
        logp=partial(_logp, evidence, fixed_inputs(initial, data)),
        random=partial(_random, evidence, initial),
        signature="(a,c,k,m),(e,k,f),(e,v,f,f),(l,r),(s,s)->()",
        dtype="int64",
        observed=np.diff(evidence.offsets),
        dims="life",
    )


def given_entry(by_life: Any, evidence: Evidence) -> Any:
    """Each real life's log-likelihood, less that of its unseen start. See `observe`."""
    lives = len(evidence.failed)
    late = evidence.entry > 0
    if not late.any():
        return by_life
    return by_life[:lives] - late * by_life[lives + np.maximum(late.cumsum() - 1, 0)]


def _unbatched(arguments: Any) -> list[Any]:
    """Drop the axis of length 1 that PyMC gives each argument for the lives."""
    return [argument[(0,) * (argument.ndim - rank)] for argument, rank in zip(arguments, _RANKS, strict=True)]


def _logp(evidence: Evidence, fixed: list[Any], value: Any, *arguments: Any) -> Any:
    by_life = given_entry(MarginalLikelihood().make_node(*_unbatched(arguments), *fixed).outputs[0], evidence)
    return _same_lives(by_life * evidence.multiplicity, pt.eq(value, np.diff(evidence.offsets)).all())


def _random(
    evidence: Evidence, initial: np.ndarray, *arguments: Any, rng: Any = None, size: Any = None
) -> Any:
    log_moves, _, _, log_ratios, log_repair = _unbatched(arguments)
    by_life = initial * np.exp(log_ratios[: len(evidence.failed), :, None])
    return simulate_lengths(by_life, np.exp(log_moves), np.exp(log_repair), evidence, rng)
