"""Our likelihood as a user of `pytensor.scan` or of dynamax would write it, for one action and class.

Lives are packed end to end into lanes that advance together, so that little is padding. Between lives, and
after a lane's last, the chain is in the failed state, from which it can start again.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from bayes_iohmm.features.evidence import Evidence


def packed(evidence: Evidence, lanes: int) -> tuple[np.ndarray, np.ndarray]:
    """`[time, lane]`: the row, and whether the unit works. Long lives first join the shortest lane."""
    assert evidence.failed.all()
    filled: list[list[int]] = [[] for _ in range(lanes)]
    for life in np.argsort(-np.diff(evidence.offsets)):
        min(filled, key=len).extend([*range(*evidence.offsets[life : life + 2]), -1])
    longest = max(map(len, filled))
    rows = np.array([life + [-1] * (longest - len(life)) for life in filled]).T
    return np.maximum(rows, 0), rows >= 0


def _ingredients(
    xp: Any, log_determinant: Any, features: np.ndarray, arguments: tuple[Any, ...], stages: int
) -> tuple[Any, Any]:
    """The transition matrix with failure last, and `[row, stage]` log densities."""
    log_moves, means, precisions = arguments
    moves, means, precision = xp.exp(log_moves[0, 0]), means[0], precisions[0, 0]
    targets = [np.eye(stages, stages + 1), np.eye(stages, stages + 1, k=1), np.eye(stages + 1)[-1:]]
    rows = sum(moves[:, move, None] * target for move, target in enumerate(targets))
    pulls = means @ precision
    squares = ((features @ precision) * features).sum(axis=1)[:, None] + (pulls * means).sum(axis=1)
    constant = log_determinant(precision) - features.shape[1] * np.log(2 * np.pi)
    return xp.concatenate([rows, targets[-1] + targets[0][:1]]), features @ pulls.T + 0.5 * (
        constant - squares
    )


def by_scan(evidence: Evidence, stages: int, lanes: int, *arguments: Any) -> Any:
    """A PyTensor graph of the log-likelihood, from log moves, means and precisions."""
    import pytensor
    import pytensor.tensor as pt

    def log_determinant(matrix: Any) -> Any:
        return 2 * pt.log(pt.diagonal(pt.linalg.cholesky(matrix))).sum()

    matrix, densities = _ingredients(pt, log_determinant, evidence.features, arguments, stages)
    rows, works = packed(evidence, lanes)
    shifts = pytensor.gradient.disconnected_grad(densities.max(axis=1, keepdims=True))
    emissions = pt.concatenate(
        [pt.exp(densities - shifts)[rows] * works[..., None], 1.0 * ~works[..., None]], axis=-1
    )

    def step(emission: Any, predicted: Any, matrix: Any) -> tuple[Any, Any]:
        joint = predicted * emission
        mass = joint.sum(axis=1)
        return (joint / mass[:, None]) @ matrix, pt.log(mass).sum()

    start = pt.as_tensor(np.tile(np.eye(stages + 1)[0], (rows.shape[1], 1)))
    _, terms = pytensor.scan(step, [emissions], [start, None], [matrix], return_updates=False)
    return terms.sum() + shifts.sum()


def by_dynamax(evidence: Evidence, stages: int, lanes: int) -> Callable[..., Any]:
    """A jitted function from log moves, means and precisions to the log-likelihood and its gradients."""
    import jax

    jax.config.update("jax_enable_x64", True)
    import jax.numpy as jnp
    from dynamax.hidden_markov_model import hmm_filter

    rows, works = (array.T for array in packed(evidence, lanes))

    def log_likelihood(*arguments: Any) -> Any:
        matrix, densities = _ingredients(
            jnp, lambda m: jnp.linalg.slogdet(m)[1], evidence.features, arguments, stages
        )
        logs = jnp.concatenate(
            [jnp.where(works[..., None], densities[rows], -1e4), -1e4 * works[..., None]], axis=-1
        )
        return jax.vmap(lambda logs: hmm_filter(jnp.eye(stages + 1)[0], matrix, logs).marginal_loglik)(
            logs
        ).sum()

    compiled = jax.jit(jax.value_and_grad(log_likelihood, argnums=(0, 1, 2)))
    return lambda *arguments: jax.block_until_ready(compiled(*arguments))


def by_dynamax_in_classes(evidence: Evidence, initial: np.ndarray, groups: int) -> Callable[..., Any]:
    """The same for wear classes, jumps and one feature.

    Each class is an HMM of its own, which spares a dense matrix over all states. Their likelihoods must be
    mixed life by life, so lives are not packed, but padded in so many groups of like length.
    """
    import jax

    jax.config.update("jax_enable_x64", True)
    import jax.numpy as jnp
    from dynamax.hidden_markov_model import hmm_filter

    stages, lengths, batches = initial.shape[1], np.diff(evidence.offsets), []
    for lives in np.array_split(np.argsort(lengths), groups):
        ages = np.arange(lengths[lives].max() + 1)
        rows = np.minimum(evidence.offsets[lives, None] + ages, len(evidence.actions) - 1)
        batches.append((evidence.features[rows], (ages < lengths[lives, None])[..., None]))
    failed = np.eye(stages + 1)[-1:]

    def log_likelihood(log_moves: Any, means: Any, precisions: Any) -> Any:
        moves, means, precisions = jnp.exp(log_moves[0]), means[0, :, 0], precisions[0, :, 0, 0]
        targets = [*(np.eye(stages, stages + 1, k=jump) for jump in range(moves.shape[-1] - 1)), failed]
        rows = sum(moves[..., move, None] * target for move, target in enumerate(targets))
        matrices = jnp.concatenate([rows, np.tile(failed, (len(rows), 1, 1))], axis=1)

        def of_life(logs: Any) -> Any:
            start = np.eye(stages + 1)[0]
            by_class = jax.vmap(lambda matrix: hmm_filter(start, matrix, logs).marginal_loglik)(matrices)
            return jax.nn.logsumexp(by_class, b=initial.sum(axis=1))

        def of_batch(features: np.ndarray, works: np.ndarray) -> Any:
            densities = 0.5 * (jnp.log(precisions / (2 * np.pi)) - precisions * (features - means) ** 2)
            logs = jnp.concatenate([jnp.where(works, densities, -1e4), -1e4 * works], axis=-1)
            return jax.vmap(of_life)(logs).sum()

        return sum(of_batch(*batch) for batch in batches)

    compiled = jax.jit(jax.value_and_grad(log_likelihood, argnums=(0, 1, 2)))
    return lambda *arguments: jax.block_until_ready(compiled(*arguments))
