"""Writing problems in Cassandra's `.pomdp` format, and policies in pomdp-solve's `.alpha` format."""

import os
import re
from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from pomdp_solver.model import POMDP
from pomdp_solver.policy import Policy
from pomdp_solver.reading import KEYWORDS


def write_pomdp(pomdp: POMDP, path: str | os.PathLike[str]) -> None:
    """Write a problem in Cassandra's `.pomdp` format, with every digit.

    Parameters
    ----------
    pomdp : POMDP
        Names that the format forbids are respelt: `high speed` as `high_speed`, and `2` as `a2`.
    path : path
        The file to write.

    Examples
    --------
    >>> steady = ps.POMDP([[[1]]], [[[1]]], rewards=[[1]], discount=0.5, start=[1])
    >>> ps.write_pomdp(steady, "steady.pomdp")
    >>> ps.read_pomdp("steady.pomdp").discount
    0.5
    """
    _write(path, _pomdp_lines(pomdp))


def write_alphas(policy: Policy, path: str | os.PathLike[str]) -> None:
    """Write a policy in pomdp-solve's `.alpha` format, which holds no successors.

    Parameters
    ----------
    policy : Policy
        Each vector gets a line with its action's number, a line with its values, and a blank line.
    path : path
        The file to write.

    Examples
    --------
    >>> ps.write_alphas(ps.Policy(alphas=[[1.5, 0]], actions=[2]), "one.alpha")
    >>> Path("one.alpha").read_text().splitlines()
    ['2', '1.5 0.0', '']
    """
    vectors = zip(policy.actions, policy.alphas, strict=True)
    _write(path, (f"{action}\n{_numbers(alpha)}\n" for action, alpha in vectors))


def _write(path: str | os.PathLike[str], lines: Iterable[str]) -> None:
    with open(path, "w", encoding="ascii", newline="\n") as file:
        file.writelines(f"{line}\n" for line in lines)


def _pomdp_lines(pomdp: POMDP) -> Iterator[str]:
    yield f"discount: {_number(pomdp.discount)}"
    yield "values: reward"
    yield f"states: {_declared(pomdp.state_names, pomdp.n_states, 's')}"
    yield f"actions: {_declared(pomdp.action_names, pomdp.n_actions, 'a')}"
    yield f"observations: {_declared(pomdp.observation_names, pomdp.n_observations, 'o')}"
    yield f"start: {_numbers(pomdp.start)}"
    for letter, table in (("T", pomdp.transitions), ("O", pomdp.observations)):
        shared = len(table) > 1 and (table == table[0]).all()
        for action, matrix in [("*", table[0])] if shared else enumerate(table):
            yield ""
            yield from _matrix_lines(f"{letter}: {action}", matrix)
    yield ""
    for action, state in np.argwhere(pomdp.rewards):
        yield f"R: {action} : {state} : * : * {_number(pomdp.rewards[action, state])}"


def _matrix_lines(head: str, matrix: np.ndarray) -> Iterator[str]:
    if np.count_nonzero(matrix) > matrix.size / 4:
        yield head
        yield from map(_numbers, matrix)
    else:
        for row, column in np.argwhere(matrix):
            yield f"{head} : {row} : {column} {_number(matrix[row, column])}"


def _declared(names: Sequence[str] | None, count: int, prefix: str) -> str:
    if names is None:
        return str(count)
    spelt: dict[str, None] = {}
    for name in names:
        word = re.sub(r"[^A-Za-z0-9_-]", "_", name)
        if not word[:1].isalpha() or word in KEYWORDS:
            word = prefix + word
        while word in spelt:
            word += "_"
        spelt[word] = None
    return " ".join(spelt)


def _numbers(values: np.ndarray) -> str:
    return " ".join(map(_number, values))


def _number(value: float) -> str:
    """Write a number with a point, since other readers take `1e-07` for a whole number and a name."""
    text = repr(float(value))
    return text if "." in text else text.replace("e", ".0e")
