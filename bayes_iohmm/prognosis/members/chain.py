"""The member that is one fitted chain, with its draws."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from bayes_iohmm.common.codec import Codec, each, record
from bayes_iohmm.common.errors import InputError
from bayes_iohmm.data.formats.cells import counted
from bayes_iohmm.data.schema import Schema
from bayes_iohmm.features.evidence import Evidence
from bayes_iohmm.inference.iohmm import PointFit
from bayes_iohmm.inference.posterior.diagnostics import Diagnostics
from bayes_iohmm.inference.posterior.draws import compact, kept_parameters
from bayes_iohmm.inference.posterior.versions import import_arviz
from bayes_iohmm.inference.saving import EVIDENCE, POINT
from bayes_iohmm.inference.settings import Sampling
from bayes_iohmm.inference.validation import estimate_point
from bayes_iohmm.model.kernels.simd import padded
from bayes_iohmm.model.lifetime import AgeOnly
from bayes_iohmm.model.parameters import Parameters
from bayes_iohmm.prognosis.members.base import Member

if TYPE_CHECKING:
    import xarray as xr

TRACE_GROUPS = ("posterior", "sample_stats", "log_likelihood", "log_prior", "observed_data")
PARAMETERS = Codec(Parameters.to_dataset, Parameters.from_dataset)

_CELLS = 20_000  # draws x states in a forecast. Many states need many failures, and then draws differ little.
_LEAST_DRAWS = 32
_HEAVY = 0.5  # a lighter chain has fewer draws in proportion. A stack's are then no noisier than one chain's.
_NEVER = 1e-8  # a chance of leaving a stage that is as good as none


@dataclass(frozen=True, eq=False)
class Chain(Member):
    saved_as = "chain"

    name: str
    gem: PointFit
    parameters: Parameters  # the draws that are kept for forecasts and plans
    samples: Mapping[str, xr.Dataset] = field(default_factory=dict)  # the groups of the whole trace
    diagnostics: Diagnostics | None = None
    view: Evidence | None = None  # the training lives as a forecast sees them, if GEM saw them otherwise

    @classmethod
    def of(cls, name: str, point: PointFit) -> Chain:
        return cls(name, point, point.parameters)

    @property
    def chains(self) -> tuple[tuple[float, Chain], ...]:
        return ((1.0, self),)

    @cached_property
    def point(self) -> Chain:
        return replace(Chain.of(self.name, self.gem), view=self.view) if self.samples else self

    @property
    def description(self) -> str:
        structure = self.gem.structure
        classes = f" x {structure.classes} wear classes" if structure.classes > 1 else ""
        return f"{counted(structure.stages, 'stage')}{classes}, on {self.gem.health_index.description}"

    @property
    def problems(self) -> list[str]:
        """Every reason not to trust this chain's estimate or its draws."""
        found = []
        if self.gem.evidence.failed.any() and self.gem.parameters.moves[..., 1:].sum(axis=-1).min() < _NEVER:
            found.append(
                "Some stage was never left under some action, so lives that reach it look endless. "
                "Fit again with fewer states, or without the preset."
            )
        if not self.gem.converged:
            found.append(
                "GEM was still improving when it stopped. Try another seed, or fewer states if you gave them."
            )
        return found + (self.diagnostics.problems if self.diagnostics else [])

    @property
    def training_lives(self) -> Evidence:
        """The evidence that a forecast would find in the training lives."""
        evidence = self.gem.evidence
        return self.view or replace(evidence, features=self.gem.health_index.capped(evidence.features))

    def forecast_draws(self, weight: float) -> Parameters:
        """As many draws as a forecast needs of a chain with this weight."""
        needed = min(max(_CELLS // self.parameters.initial[0].size, _LEAST_DRAWS), self.parameters.draws)
        return self.parameters.thinned(min(padded(math.ceil(needed * weight / _HEAVY) or 1), needed))

    def with_samples(self, samples: Mapping[str, xr.Dataset], diagnostics: Diagnostics) -> Chain:
        kept = {name: samples[name].drop_attrs() for name in TRACE_GROUPS if name in samples}
        return replace(
            self, parameters=kept_parameters(self.gem, samples), samples=kept, diagnostics=diagnostics
        )

    def refitted(self, lives: np.ndarray, seed: int) -> Chain:
        """Fit roughly to some of the training lives, with the same settings and health index."""
        gem = self.gem
        actions = self.parameters.actions
        point = estimate_point(
            gem.evidence.take(lives), gem.settings, gem.health_index, actions, seed=seed, rough=True
        )
        return Chain.of(self.name, point)

    def relearned(self, chain: Callable[[Chain], Chain], lifetime: Callable[[AgeOnly], AgeOnly]) -> Chain:
        return chain(self)

    @classmethod
    def codec(cls) -> Codec:
        """The kept draws are saved only where they do not follow from the trace or the estimate."""
        whole = record(
            cls,
            "name",
            point=POINT.of_field("gem"),
            parameters=PARAMETERS,
            samples=Codec(dict, dict),
            diagnostics=record(Diagnostics, "r_hat ess_bulk ess_tail divergences draws saturated trees"),
            view=EVIDENCE,
        )

        def encode(chain: Chain) -> dict[str, Any]:
            return whole.encode(chain) | ({"parameters": None} if chain._follows_from_trace else {})

        def decode(saved: dict[str, Any]) -> Chain:
            chain = whole.decode(saved)
            return replace(chain, parameters=chain.parameters or kept_parameters(chain.gem, chain.samples))

        return Codec(encode, decode)

    @property
    def _follows_from_trace(self) -> bool:
        try:
            rebuilt = kept_parameters(self.gem, self.samples)
        except InputError:  # a user fixed a variable, which the trace then lacks
            return False
        return rebuilt.to_dataset().equals(self.parameters.to_dataset())


def sampled(chains: Sequence[Chain], schema: Schema, sampling: Sampling, seed: int) -> list[Chain]:
    """Draw from each chain's posterior, on one budget. The smaller go first, as they need less of it."""
    import_arviz()  # before PyMC does, with a notice that our users cannot act on
    from bayes_iohmm.inference.posterior.sampling import Budget, sample

    budget = Budget()
    found = {}
    for chain in sorted(chains, key=lambda chain: chain.parameters.initial.size):
        samples, diagnostics = sample(chain.gem, schema, sampling, seed, budget, chain.name)
        found[chain] = chain.with_samples(compact(chain.gem, samples), diagnostics)
    return [found[chain] for chain in chains]


@dataclass(frozen=True, eq=False)
class WithRefits(Member):
    """A chain with its fits to resampled lives. Only saved models of formats 2 and 3 have any."""

    saved_as = "chain with refits"

    chain: Chain
    refits: tuple[Chain, ...]
    share: float  # of the refits

    @property
    def name(self) -> str:
        return self.chain.name

    @property
    def chains(self) -> tuple[tuple[float, Chain], ...]:
        return (1 - self.share, self.chain), *(
            (self.share / len(self.refits), refit) for refit in self.refits
        )

    @property
    def point(self) -> Chain:
        return self.chain.point

    @property
    def description(self) -> str:
        return self.chain.description

    def relearned(
        self, chain: Callable[[Chain], Chain], lifetime: Callable[[AgeOnly], AgeOnly]
    ) -> WithRefits:
        return replace(self, chain=chain(self.chain))

    @classmethod
    def codec(cls) -> Codec:
        return record(cls, "share", chain=Chain.codec(), refits=each(Chain.codec()))
