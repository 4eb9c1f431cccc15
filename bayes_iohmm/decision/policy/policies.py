"""Several policies side by side, each acting on the belief of the model that it was solved for."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import TYPE_CHECKING

import numpy as np

from bayes_iohmm.model.kernels.simd import kernel
from bayes_iohmm.model.parameters import Parameters

if TYPE_CHECKING:
    from pomdp_solver import Policy

_NEGLIGIBLE = 1e-7


@dataclass(frozen=True, eq=False)
class Policies:
    """Policy `i` belongs to draw `i` of `models`."""

    models: Parameters
    alphas: np.ndarray  # (policies, classes, stages, vectors), float32: less the highest in each state
    choices: np.ndarray  # (policies, vectors), into `Problem.choices`

    @classmethod
    def of(cls, models: Parameters, solved: Sequence[Policy]) -> Policies:
        vectors = max(map(len, solved))
        alphas = np.empty((len(solved), models.classes, models.stages, vectors), dtype=np.float32)
        choices = np.empty((len(solved), vectors), dtype=np.int64)
        for index, policy in enumerate(solved):
            filled = np.arange(vectors) % len(policy)
            working = policy.alphas[filled, :-1].reshape(vectors, models.stages, models.classes)
            alphas[index], choices[index] = (working - working.max(axis=0)).T, policy.actions[filled]
        return cls(models, alphas, choices)

    def __len__(self) -> int:
        return len(self.choices)

    def take(self, policies: Sequence[int]) -> Policies:
        return Policies(self.models.take(policies), self.alphas[policies], self.choices[policies])

    def choose(self, belief: np.ndarray) -> np.ndarray:
        """Each policy's choice, at a belief `[class, stage, policy]` such as `Filter` gives for `models`."""
        return _choose(belief, self.alphas, self.choices)

    def choose_when_sure(self) -> np.ndarray:
        """`[policy, class, stage]`: the choice of one who knows the state."""
        return self.choices[np.arange(len(self))[:, None, None], self.alphas.argmax(axis=-1)]


def joined(*parts: Parameters) -> Parameters:
    """The draws of all the parts."""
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
