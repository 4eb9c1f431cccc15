"""Several policies side by side, each acting on the belief of the model that it was solved for."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import TYPE_CHECKING

import numpy as np

from bayes_iohmm.common.codec import shortened
from bayes_iohmm.decision.policy.problem import Problem, new_classes
from bayes_iohmm.model.kernels.simd import kernel
from bayes_iohmm.model.parameters import Parameters

if TYPE_CHECKING:
    from pomdp_solver import Policy

_NEGLIGIBLE = 1e-7  # belief that single precision would lose
_BITS = 12  # of each height below the top. More would be beyond the solver's precision, and double the file.


@dataclass(frozen=True, eq=False)
class Policies:
    """Policy `i` belongs to draw `i` of `models`."""

    models: Parameters
    alphas: np.ndarray  # (policies, classes, stages, vectors), float32: less the highest in each state
    choices: np.ndarray  # (policies, vectors), into `Problem.choices`
    tops: np.ndarray  # (policies, classes, stages): that highest

    @classmethod
    def of(cls, problem: Problem, models: Parameters, solved: Sequence[Policy]) -> Policies:
        """Pack solved policies. Each gets a vector for replacing, which a search may have left out."""
        vectors, working = max(map(len, solved)) + 1, models.classes * models.stages
        alphas = np.empty((len(solved), models.classes, models.stages, vectors))
        choices = np.full((len(solved), vectors), len(problem.capacities))
        for index, policy in enumerate(solved):
            filled, model = np.arange(vectors - 1) % len(policy), models.take([index])
            alphas[index, ..., :-1] = (
                policy.alphas[filled, :working].reshape(-1, model.stages, model.classes).T
            )
            new_value = (policy.alphas[:, : model.classes] @ new_classes(model)).max()
            alphas[index, ..., -1] = problem.order(model).value(new_value)
            choices[index, :-1] = policy.actions[filled]
        tops = alphas.max(axis=-1)
        return cls(models, shortened(alphas - tops[..., None], _BITS).astype(np.float32), choices, tops)

    @classmethod
    def without_tops(
        cls, problem: Problem, models: Parameters, alphas: np.ndarray, choices: np.ndarray
    ) -> Policies:
        """Complete the policies of format 1. A vector that replaces has one height, which gives all."""
        tops = np.full(alphas.shape[:-1], np.nan)
        for index, replacing in enumerate(choices == len(problem.capacities)):
            if replacing.any():
                over_replacing = alphas[index] - alphas[index][..., replacing].max(axis=-1, keepdims=True)
                advantage = (new_classes(models.take([index])) @ over_replacing[:, 0]).max()
                new_value = (advantage - problem.preventive) / (1 - problem.discount)
                tops[index] = over_replacing.max(axis=-1).astype(float) + new_value - advantage
        return cls(models, alphas, choices, tops)

    def __len__(self) -> int:
        return len(self.choices)

    def take(self, policies: Sequence[int]) -> Policies:
        arrays = (array[policies] for array in (self.alphas, self.choices, self.tops))
        return Policies(self.models.take(policies), *arrays)

    @property
    def starts(self) -> np.ndarray:
        """The belief about a new unit, as (policies, classes, stages)."""
        return self.models.initial.sum(axis=2, keepdims=True) * (np.arange(self.models.stages) == 0)

    @property
    def new_values(self) -> np.ndarray:
        """Each policy's value of a new unit."""
        first_stage = self.tops[:, :, :1] + self.alphas[:, :, 0]
        return np.einsum("pc,pcv->pv", self.starts[..., 0], first_stage).max(axis=1)

    def choose(self, belief: np.ndarray) -> np.ndarray:
        """Give each policy's choice at a belief `[class, stage, policy]`, by the paper's equation 12."""
        return _choose(belief, self.alphas, self.choices)


def joined(*parts: Parameters) -> Parameters:
    """Give the draws of all the parts."""
    return Parameters(*(np.concatenate([getattr(p, f.name) for p in parts]) for f in fields(Parameters)))


@kernel
def _choose(belief: np.ndarray, alphas: np.ndarray, choices: np.ndarray) -> np.ndarray:
    policies, classes, stages, vectors = alphas.shape
    heights, chosen = np.empty(vectors, dtype=np.float32), np.empty(policies, dtype=np.int64)
    for policy in range(policies):
        heights[:] = 0
        for c in range(classes):
            for k in range(stages):
                if belief[c, k, policy] > _NEGLIGIBLE:
                    chance = np.float32(belief[c, k, policy])
                    for vector in range(vectors):
                        heights[vector] += chance * alphas[policy, c, k, vector]
        chosen[policy] = choices[policy, heights.argmax()]
    return chosen
