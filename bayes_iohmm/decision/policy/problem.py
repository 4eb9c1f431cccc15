"""From a model and costs to a POMDP.

Its state `stage * classes + class` is a working one, and the last is failure, which shows. A replacement
takes one step and earns nothing, whether it is planned or follows a failure.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

import pomdp_solver as ps
from bayes_iohmm.data.fleet import Schema
from bayes_iohmm.decision.costs import Costs
from bayes_iohmm.decision.policy.symbols import Symbols
from bayes_iohmm.errors import InputError
from bayes_iohmm.model.parameters import Parameters

if TYPE_CHECKING:
    from bayes_iohmm.prognosis.fitted import Fit

REPLACE = "replace"

_LIFETIMES_AHEAD = 5
_MOST_SYMBOLS = 256
_USUAL_SYMBOLS = 32
_MOST_ENTRIES = 10**8  # of the transitions, which the solver takes as one dense array


@dataclass(frozen=True, eq=False)
class Problem:
    """What stays the same from draw to draw. The operator chooses one of the `capacities`, or to replace."""

    capacities: tuple[str, ...]
    mixes: np.ndarray  # (capacities, actions): the chance of each of the model's actions
    rewards: np.ndarray  # (capacities,)
    preventive: float
    corrective: float
    discount: float
    symbols: Symbols

    @classmethod
    def of(cls, fit: Fit, costs: Costs, symbols: int | Symbols | None = None) -> Problem:
        schema = fit.schema
        check_problem(schema, costs, None if isinstance(symbols, Symbols) else symbols)
        if schema.controllable or len(schema.actions) == 1:
            capacities, mixes = schema.actions, np.eye(len(schema.actions))
        else:
            capacities, mixes = ("run",), fit.action_mix[None]
        states = fit.parameters.classes * fit.parameters.stages + 1
        if (len(capacities) + 1) * states**2 > _MOST_ENTRIES:
            raise InputError(
                f"{states:,} states with {len(capacities)} actions are too many to plan for. "
                "Fit again with fewer states, classes or actions."
            )
        rewards = mixes @ costs.rewards(schema)
        discount = costs.discount or 1 - 1 / (_LIFETIMES_AHEAD * fit.typical_life)
        if not isinstance(symbols, Symbols):
            symbols = Symbols.learn(fit.gem.evidence, fit.point.parameters, int(symbols or _USUAL_SYMBOLS))
        return cls(capacities, mixes, rewards, costs.preventive, costs.corrective, discount, symbols)

    @property
    def choices(self) -> tuple[str, ...]:
        return *self.capacities, REPLACE

    def moves(self, model: Parameters) -> np.ndarray:
        """`[capacity, stage, class, move]`, in the first draw."""
        return np.einsum("ua,ackm->ukcm", self.mixes, model.moves[0])

    def pomdp(self, model: Parameters) -> ps.POMDP:
        """Of the first draw."""
        classes, working = model.classes, model.classes * model.stages
        choices, symbols = len(self.choices), len(self.symbols)
        start = np.zeros(working + 1)
        start[:classes] = new_classes(model)

        moves = self.moves(model).reshape(choices - 1, working, -1)
        transitions = np.zeros((choices, working + 1, working + 1))
        for jump in range(model.max_jump + 1):
            origin = np.arange(max(working - jump * classes, 0))
            transitions[:-1, origin, origin + jump * classes] = moves[:, origin, jump]
        transitions[:-1, :-1, -1] = moves[..., -1]
        transitions[-1] = transitions[:, -1] = start

        # The first reading of a new unit tells nothing, as its stage is known.
        observations = np.zeros((choices, working + 1, symbols + 1))
        by_stage = np.einsum("ua,ako->uko", self.mixes, self.symbols.likelihood(model))
        observations[:-1, :-1, :-1] = by_stage.repeat(classes, axis=1)
        observations[-1, :-1, 0] = observations[:, -1, -1] = 1.0

        rewards = np.empty((choices, working + 1))
        rewards[:-1], rewards[-1], rewards[:, -1] = self.rewards[:, None], -self.preventive, -self.corrective
        states = [f"stage{k + 1}_class{c + 1}" for k, c in np.ndindex(model.stages, classes)]
        seen = [f"symbol{index + 1}" for index in range(symbols)]
        names = [*states, "failed"], self.choices, [*seen, "failure"]
        return ps.POMDP(transitions, observations, rewards, self.discount, start, *names)


def new_classes(model: Parameters) -> np.ndarray:
    """The chance of each wear class in a new unit, which starts at the first stage."""
    return model.initial[0].sum(axis=1)


def check_problem(schema: Schema, costs: Costs, symbols: int | None) -> None:
    """All that can be refused without a fit."""
    if REPLACE in schema.actions:
        raise InputError(f"An action is called {REPLACE!r}, as the advice to replace is. Rename it.")
    if symbols is not None and symbols not in range(2, _MOST_SYMBOLS + 1):
        raise InputError(f"symbols is {symbols}. Give a whole number from 2 to {_MOST_SYMBOLS}.")
    costs.rewards(schema)
