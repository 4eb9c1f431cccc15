"""The weighted models that a forecast mixes, as the filter and the forecaster need them."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

from bayes_iohmm.data.fleet import Schema
from bayes_iohmm.features.preprocessing import Preprocessor
from bayes_iohmm.model.kernels.simd import padded
from bayes_iohmm.model.lifetime import AgeOnly
from bayes_iohmm.model.parameters import Parameters
from bayes_iohmm.model.use import Habits

# Draws x states. Many states need many failures, and then draws differ little.
_CELLS, _LEAST_DRAWS = 20_000, 32
_HEAVY = 0.5  # a lighter chain has fewer draws in proportion. A stack's are then no noisier than one chain's.


class Chain(NamedTuple):
    """All that is needed to follow a unit under one left-to-right model."""

    preprocessor: Preprocessor
    parameters: Parameters
    weight: float = 1.0


@dataclass(frozen=True, eq=False)
class Mixture:
    schema: Schema
    chains: tuple[Chain, ...]  # the heaviest first
    habits: Habits
    typical_life: float  # in steps
    longest_life: int  # of the training lives, in steps
    age_only: AgeOnly | None = None  # has the weight that the chains leave

    @property
    def age_only_weight(self) -> float:
        return 1 - sum(chain.weight for chain in self.chains) if self.age_only else 0.0

    def thinned(self, most: int | None = None) -> Mixture:
        """With at most this many draws in each chain. By default, as many as a forecast needs."""

        def thin(chain: Chain) -> Chain:
            needed = max(_CELLS // chain.parameters.initial[0].size, _LEAST_DRAWS)
            needed = min(needed, chain.parameters.draws)
            share = min(padded(math.ceil(needed * chain.weight / _HEAVY)), needed)
            return chain._replace(parameters=chain.parameters.thinned(most or share))

        return replace(self, chains=tuple(map(thin, self.chains)))
