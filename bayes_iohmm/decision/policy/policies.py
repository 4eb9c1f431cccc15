"""Several policies side by side, each acting on the belief of the model that it was solved for."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from bayes_iohmm.common.codec import round_mantissa
from bayes_iohmm.decision.policy.problem import Problem
from bayes_iohmm.model.parameters import Parameters
from pomdp_solver import Policy

_BITS = 12  # of each height below the top. More would be beyond the solver's precision, and double the file.


@dataclass(frozen=True, eq=False)
class Policies:
    """Policy `i` belongs to draw `i` of `models`."""

    models: Parameters
    alphas: np.ndarray  # (policies, classes, stages, vectors), float32: less the highest in each state
    choices: np.ndarray  # (policies, vectors), into `Problem.choices`
    max_alphas: np.ndarray  # (policies, classes, stages): that highest

    @classmethod
    def of(cls, problem: Problem, models: Parameters, solved: Sequence[Policy]) -> Policies:
        """Pack solved policies. Each gets a vector for replacing, which a search may have left out."""
        vectors = max(map(len, solved)) + 1
        alphas = np.empty((len(solved), models.classes, models.stages, vectors))
        choices = np.full((len(solved), vectors), len(problem.capacities))
        for index, policy in enumerate(solved):
            model = models.take([index])
            working = policy.alphas[:, : model.classes * model.stages]
            filled = np.arange(vectors - 1) % len(policy)  # a shorter policy repeats its vectors
            alphas[index, ..., :-1] = working[filled].reshape(-1, model.stages, model.classes).T
            choices[index, :-1] = policy.actions[filled]
            new_value = problem.successor
            if new_value is None:
                new_value = (working @ problem.renewed(model).T.ravel()).max()
            alphas[index, ..., -1] = problem.order(model).value(new_value)
        max_alphas = alphas.max(axis=-1)
        below_max = round_mantissa(alphas - max_alphas[..., None], _BITS).astype(np.float32)
        return cls(models, below_max, choices, max_alphas)

    def __len__(self) -> int:
        return len(self.choices)

    def take(self, policies: Sequence[int]) -> Policies:
        arrays = (array[policies] for array in (self.alphas, self.choices, self.max_alphas))
        return Policies(self.models.take(policies), *arrays)

    def new_values(self, problem: Problem) -> np.ndarray:
        """Each policy's value of a renewed unit."""
        if problem.successor is not None:
            return np.full(len(self), problem.successor)
        beliefs = np.array([problem.renewed(self.models.take([index])) for index in range(len(self))])
        return np.einsum("pck,pckv->pv", beliefs, self.max_alphas[..., None] + self.alphas).max(axis=1)


class Solved(NamedTuple):
    """A problem, and its policies: those of some draws, and last the one that decides."""

    problem: Problem
    policies: Policies

    @property
    def model(self) -> Parameters:
        """What the deciding policy was solved for."""
        return self.policies.models.take([-1])


def joined(*parts: Parameters) -> Parameters:
    """The draws of all the parts."""
    return Parameters(*map(np.concatenate, zip(*(part.arrays for part in parts), strict=True)))
