"""A weighted set of members, and the verdict on it."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from bayes_iohmm.common.codec import each, instance_of, record
from bayes_iohmm.data.fleet import Fleet
from bayes_iohmm.data.formats.cells import counted
from bayes_iohmm.data.saving import SCHEMA
from bayes_iohmm.data.schema import Schema
from bayes_iohmm.features.evidence import Evidence
from bayes_iohmm.features.survival import Lifetimes
from bayes_iohmm.model.kernels.passage import FirstPassage
from bayes_iohmm.model.lifetime import AgeOnly
from bayes_iohmm.model.parameters import Parameters
from bayes_iohmm.prognosis.follower import Moment, Tracker
from bayes_iohmm.prognosis.hypotheses import Judge
from bayes_iohmm.prognosis.members.base import AgeAlone, Member
from bayes_iohmm.prognosis.members.chain import Chain
from bayes_iohmm.prognosis.members.chain import WithRefits as WithRefits  # a file may name this kind
from bayes_iohmm.prognosis.members.direct import Direct
from bayes_iohmm.prognosis.pool import Pool, direct_log_odds

_LEAST_GAIN = 0.02  # in the Brier score, for the sensors to count as helping


@dataclass(frozen=True)
class Verdict:
    """How well the point estimate forecast the failures of units that it was not fitted on."""

    ratio: float
    """Its Brier score over that of age alone, as a geometric mean over the horizons. Under 1 is better."""
    ratio_se: float
    """The standard error of the ratio, by resampling lives."""
    without_sensors: float
    """The same ratio with every reading blanked, which leaves age and load."""
    horizons: tuple[float, ...]
    """In the unit of time."""
    lives: int
    failures: int

    @property
    def sensors_help(self) -> bool:
        return self.ratio < (1 - _LEAST_GAIN) * min(self.without_sensors, 1.0)

    def __str__(self) -> str:
        gain = 1 - self.ratio
        how = f"{abs(gain):.0%} {'less' if gain >= 0 else 'more'} error than"
        return (
            f"On held-out units, its chances of failure had {how} age alone (Brier score, standard error "
            f"{counted(round(100 * self.ratio_se), 'point')}, {self.failures:,} failures)."
        )


class WeightedChain(NamedTuple):
    weight: float
    chain: Chain
    member: int  # the place of the member that it belongs to


@dataclass(frozen=True, eq=False)
class Stack:
    schema: Schema
    members: tuple[Member, ...]  # those with chains first, and among them the heaviest
    weights: tuple[float, ...]  # they sum to 1
    verdict: Verdict | None = None
    sharpness: float = 1.0  # the sum of the pool's weights in log odds

    @classmethod
    def of(cls, schema: Schema, pool: Pool, chains: Sequence[Chain], direct: Direct | None = None) -> Stack:
        """The stack of a pool, given the chains that it has `kept`."""
        sharpness = float(pool.weights.sum() + pool.direct)
        scale = (1 - pool.caution) / sharpness
        by_chain = zip((scale * pool.weights[pool.kept]).tolist(), chains, strict=True)
        leaders = sorted(by_chain, key=lambda pair: -pair[0])
        weighted: list[tuple[float, Member]] = [*leaders]
        weighted += [(scale * pool.direct, direct)] if direct and pool.direct else []
        weighted += [(pool.caution, AgeAlone(chains[0].gem.by_age(_speeds(leaders))))] if pool.caution else []
        weights, members = zip(*weighted, strict=True)
        return cls(schema, members, (max(1 - sum(weights[1:]), 0.0), *weights[1:]), sharpness=sharpness)

    @cached_property
    def chains(self) -> tuple[WeightedChain, ...]:
        """Every model that follows the readings, with its weight in the whole stack."""
        return tuple(
            WeightedChain(weight * share, chain, place)
            for place, (weight, member) in enumerate(zip(self.weights, self.members, strict=True))
            for share, chain in member.chains
        )

    @cached_property
    def direct(self) -> Direct | None:
        return next((member for member in self.members if isinstance(member, Direct)), None)

    @cached_property
    def lifetime(self) -> AgeOnly | None:
        """The model of age alone."""
        return next((member.lifetime for member in self.members if isinstance(member, AgeAlone)), None)

    @property
    def leaders(self) -> list[tuple[float, Chain]]:
        """The chain that stands for each member that has one, with the member's whole weight."""
        pairs = zip(self.weights, self.members, strict=True)
        return [(weight, chain) for weight, member in pairs for _, chain in member.chains[:1]]

    @property
    def heaviest(self) -> Chain:
        return self.chains[0].chain

    @cached_property
    def judge(self) -> Judge:
        """What weighs the ways in which a life's records can be read."""
        return Judge.of(self.leaders, self.typical_life, self.longest_life)

    @cached_property
    def pool(self) -> Pool:
        """The rule that joins the members' forecasts."""
        by_kind = {type(member): weight for weight, member in zip(self.weights, self.members, strict=True)}
        caution = by_kind.get(AgeAlone, 0.0)
        leaders = self.leaders
        scale = self.sharpness / max(1 - caution, 1e-12)
        shares = block_diag(*([share for share, _ in one.chains] for one in self.members[: len(leaders)]))
        weights = scale * np.array([weight for weight, _ in leaders])
        return Pool(
            weights,
            scale * by_kind.get(Direct, 0.0),
            caution,
            shares if shares.size > len(leaders) ** 2 else None,
        )

    @cached_property
    def speeds(self) -> np.ndarray:
        """The wear of a step at each action, by the chains' point estimates. The fleet's mix does 1."""
        return _speeds(self.leaders)

    def pooled_at(self, by_chain: np.ndarray, moment: Moment, wear: np.ndarray) -> np.ndarray:
        """Pool the chains' chances of failing in some spans of use, which do so much `wear`.

        The other members know no future load. They are taken to reach each chance after the same wear.
        Age alone counts the past in wear too.
        """
        direct = by_age = None
        if self.direct and moment.direct is not None:
            usual = self.heaviest.gem.habits.use(moment.action, moment.action_counts)
            knots = usual.wear(self.speeds, self.direct.horizons + 1)
            direct = direct_log_odds(moment.direct, knots - 1, by_chain, wear - 1)
        if self.lifetime:
            age, speed = self.lifetime.clock(moment.age, moment.design, moment.repairs)
            so_far = np.average(self.speeds, weights=moment.action_counts)
            by_age = self.lifetime.chances(age, speed * so_far, wear / so_far - 1)
        return self.pool.chances(by_chain, direct, by_age)

    def pooled(self, by_chain: np.ndarray, lives: Evidence, horizons: np.ndarray) -> np.ndarray:
        """Pool the chains' chances at each row of some `evidence_in` with those of the other members."""
        direct = by_age = None
        if self.direct and lives.direct is not None:
            direct = direct_log_odds(lives.direct, self.direct.horizons, by_chain, horizons)
        if self.lifetime:
            by_life = np.split(self.speeds[lives.actions], lives.offsets[1:-1])
            so_far = [speeds.cumsum() / np.arange(1, len(speeds) + 1) for speeds in by_life]
            by_age = self.lifetime.chances_in(lives, horizons, np.concatenate(so_far))
        return self.pool.chances(by_chain, direct, by_age)

    def evidence_in(self, fleet: Fleet) -> list[Evidence]:
        """The lives as each chain sees them, with what the direct member says."""
        direct = self.direct.log_odds_in(fleet) if self.direct else None
        return [replace(chain.gem.health_index(fleet), direct=direct) for _, chain, _ in self.chains]

    def training_lives(self, lives: np.ndarray, *, held_out: bool) -> list[Evidence]:
        """The same for some training lives: as the chains learned from them, or as a forecast sees them."""
        chains = (replace(chain, view=None) if held_out else chain for _, chain, _ in self.chains)
        direct = self.direct.training if self.direct else None
        return [replace(chain.training_lives, direct=direct).take(lives) for chain in chains]

    @property
    def typical_life(self) -> float:
        return self.heaviest.gem.structure.typical_life

    @property
    def longest_life(self) -> int:
        """The steps of the longest training life."""
        return int(Lifetimes.of(self.heaviest.gem.evidence).lengths.max())

    @property
    def point(self) -> Stack:
        return replace(self, members=tuple(member.point for member in self.members))

    def relearned(
        self, chain: Callable[[Chain], Chain], lifetime: Callable[[AgeOnly], AgeOnly] = lambda model: model
    ) -> Stack:
        """Change the model that stands for each member, and keep the weights."""
        return replace(self, members=tuple(member.relearned(chain, lifetime) for member in self.members))

    def trackers(self, models: Sequence[Parameters] | None = None) -> list[Tracker]:
        """What follows a unit under each chain: with these draws, or with those that a forecast needs."""
        models = models or [chain.forecast_draws(weight) for weight, chain, _ in self.chains]
        pairs = zip(self.chains, models, strict=True)
        return [
            Tracker(one.chain.gem.health_index, draws, self.pool.is_lone, self.direct) for one, draws in pairs
        ]


def _speeds(leaders: Sequence[tuple[float, Chain]]) -> np.ndarray:
    speeds = sum((weight + 1e-12) * FirstPassage(chain.gem.parameters).speeds for weight, chain in leaders)
    return speeds / np.dot(speeds, leaders[0][1].gem.habits.mix)


STACK = record(
    Stack,
    "sharpness",
    schema=SCHEMA,
    members=each(instance_of(Member)),
    weights=each(),
    verdict=record(Verdict, "ratio ratio_se without_sensors lives failures", horizons=each()),
)
