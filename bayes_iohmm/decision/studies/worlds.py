"""The worlds that a stack allows: one of its members, and then one of that member's draws.

A chain generates only its own health index. What another chain reads in that world comes from the training
lives, which show the stages that the two chains are in at the same rows.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from bayes_iohmm.common.spacing import evenly_spaced, shared_out
from bayes_iohmm.decision.policy.panel import Panel
from bayes_iohmm.decision.policy.problem import Problem
from bayes_iohmm.decision.studies.simulator import World
from bayes_iohmm.model.parameters import Parameters
from bayes_iohmm.prognosis.members.chain import Chain
from bayes_iohmm.prognosis.stack import Stack

_WORLDS = 16  # among which a stack's members share the weight
_RANKS = 16  # of how far on a life looks to another chain, at a given stage of the true one
_ROWS = 20_000  # of the training lives, from which that is learned


class Scenario(NamedTuple):
    """Names a world."""

    member: int  # its place in the stack
    draw: int


class Worlds:
    """Builds the worlds of a stack. `panel` is the `leading` one, so channel i is that of member i."""

    def __init__(self, stack: Stack, panel: Panel) -> None:
        self.panel, self._chains = panel, [chain for _, chain in stack.leaders]
        self._pairings = _pairings(self._chains)

    def is_by_age(self, scenario: Scenario) -> bool:
        return scenario.member >= len(self._chains)

    def view(self, scenario: Scenario) -> tuple[int, Problem, Parameters]:
        """Give the channel, the problem and the model of the chain that generates the readings.

        Where age alone ends lives, that is the heaviest, whose readings then say nothing of the end.
        """
        if self.is_by_age(scenario):
            return self.views[0]
        member, draw = scenario
        return member, self.panel.plans[member].problem, self._chains[member].parameters.take([draw])

    @property
    def views(self) -> list[tuple[int, Problem, Parameters]]:
        return views_of(self.panel)

    def __call__(self, scenario: Scenario) -> World:
        true, problem, model = self.view(scenario)
        readings = [
            np.array(seen.symbols.levels(model if channel == true else believed))[:, :, stages]
            for (channel, seen, believed), stages in zip(self.views, self._pairings[true], strict=True)
        ]
        levels, spreads = np.array(np.transpose(readings, (1, 0, 3, 2, 4)), order="C")
        shares = np.array([plan.problem.symbols.outlier_share for plan in self.panel.plans])
        by_age = self.panel.by_age if self.is_by_age(scenario) else None
        return World.of(problem, model)._replace(
            levels=levels,
            spreads=spreads,
            outlier_shares=shares,
            ageing=by_age.hazards if by_age else np.empty(0),
        )


def views_of(panel: Panel) -> list[tuple[int, Problem, Parameters]]:
    """Give what `Observers.of` needs for the models that decide."""
    return [(place, plan.problem, plan.policies.models.take([-1])) for place, plan in enumerate(panel.plans)]


def scenarios(stack: Stack, draws: Sequence[np.ndarray]) -> tuple[Scenario, ...]:
    """Give equally likely worlds. Each member with a chain takes its `draws` in turn."""
    weights = stack.as_worlds(stack.weights, len(draws))
    turns = shared_out(weights, _WORLDS if len(weights) > 1 else len(draws[0]))
    return tuple(
        Scenario(member, int(draws[member].take(turn, mode="wrap")) if member < len(draws) else 0)
        for member, turn in turns
    )


def _pairings(chains: Sequence[Chain]) -> list[list[np.ndarray]]:
    """Give for a true chain and another the stage that the other is in, as (ranks, true stages)."""
    if len(chains) == 1:
        return [[np.arange(chains[0].parameters.stages)[None]]]
    whole = chains[0].gem.evidence
    lives = evenly_spaced(len(whole.failed), max(len(whole.failed) * _ROWS // len(whole.actions), _RANKS))
    stages = [replace(chain.gem, evidence=chain.gem.evidence.take(lives)).stages() for chain in chains]
    return [
        [
            np.tile(np.arange(true.shape[1]), (_RANKS, 1)) if other is true else _quantiles(true.T @ other)
            for other in stages
        ]
        for true in stages
    ]


def _quantiles(together: np.ndarray) -> np.ndarray:
    """Give each rank's column in each row of a table of counts. No rank goes back, since wear does not."""
    below, ranks = together.cumsum(axis=1), (np.arange(_RANKS) + 0.5) / _RANKS
    return np.maximum.accumulate((below < ranks[:, None, None] * below[:, -1:]).sum(axis=-1), axis=1)
