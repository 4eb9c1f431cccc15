"""From a model and costs to a POMDP.

Its state `stage * classes + class` is a working one, and the last is failure, which shows. A replacement
takes one step and earns nothing, whether it is planned or follows a failure.

With a lead time, the choice to replace is an order. Its reward is all that the wait is expected to bring,
and one more state, before failure, takes up the time. So the wait does not multiply the states.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

import pomdp_solver as ps
from bayes_iohmm.common.errors import InputError
from bayes_iohmm.data.schema import Schema
from bayes_iohmm.decision.costs import Costs
from bayes_iohmm.decision.policy.orders import Order, Terms, order_in
from bayes_iohmm.decision.policy.symbols import Symbols
from bayes_iohmm.model.parameters import Parameters
from bayes_iohmm.prognosis.members.chain import Chain

if TYPE_CHECKING:
    from bayes_iohmm.prognosis.fitted import Fit

REPLACE = "replace"

_LIFETIMES_AHEAD = 5  # that the default discount looks, so that it ranks policies as a cost rate does
_MOST_SYMBOLS = 256
_USUAL_SYMBOLS = 32  # more slow the solver, and hardly change a policy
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
    lead: int = 0  # steps from ordering a replacement to making it
    waiting: int = 0  # the capacity meanwhile

    @classmethod
    def of(cls, fit: Fit, costs: Costs, symbols: int | Symbols | None = None) -> Problem:
        """Build the problem for the fit's heaviest chain."""
        schema = fit.schema
        check_problem(schema, costs, None if isinstance(symbols, Symbols) else symbols)
        if schema.controllable or len(schema.actions) == 1:
            capacities, mixes = schema.actions, np.eye(len(schema.actions))
        else:
            capacities, mixes = ("run",), fit.action_mix[None]
        lead = costs.lead_steps(schema)
        if lead > _LIFETIMES_AHEAD * fit.typical_life:
            life = f"{fit.typical_life * schema.step:,.4g} {schema.time_unit}".strip()
            raise InputError(
                f"lead_time is {costs.lead_time}, and a typical life is only {life}. "
                "Give it in the same unit."
            )
        rewards = mixes @ costs.rewards(schema)
        discount = costs.discount or 1 - 1 / (_LIFETIMES_AHEAD * fit.typical_life)
        symbols = _symbols_for(fit.stack.heaviest, len(capacities), symbols)
        return cls(capacities, mixes, rewards, costs.preventive, costs.corrective, discount, symbols, lead)

    def for_chain(self, chain: Chain, symbols: int | Symbols | None = None) -> Problem:
        """Give the same choices and amounts, for another chain of the stack."""
        return replace(self, symbols=_symbols_for(chain, len(self.capacities), symbols))

    @property
    def choices(self) -> tuple[str, ...]:
        return *self.capacities, REPLACE

    @property
    def terms(self) -> Terms:
        return Terms(self.rewards[self.waiting], self.preventive, self.corrective, self.discount, self.lead)

    def capacity_of(self, action: int) -> int:
        """Give the capacity that a unit is at when it takes this action."""
        return action if len(self.capacities) > 1 else 0

    def moves(self, model: Parameters) -> np.ndarray:
        """Give the chance of each `[capacity, class, stage, move]`, in the model's first draw."""
        return np.einsum("ua,ackm->uckm", self.mixes, model.moves[0], order="C")

    def likelihood(self, model: Parameters) -> np.ndarray:
        """Give the chance of each `[capacity, stage, symbol]`, in the model's first draw."""
        return np.einsum("ua,ako->uko", self.mixes, self.symbols.likelihood(model))

    def order(self, model: Parameters) -> Order:
        """Give what follows from ordering a replacement in each class and stage of the model's first draw."""
        moves = self.moves(model)[self.waiting]
        return order_in(self.terms, moves[..., -1], partial(one_step_on, moves))

    def pomdp(self, model: Parameters) -> ps.POMDP:
        """Build the POMDP for the model's first draw. Its rewards are the paper's equation 1."""
        classes, working = model.classes, model.classes * model.stages
        idle = ["waiting", "failed"] if self.lead else ["failed"]
        choices, states, symbols = len(self.choices), working + len(idle), len(self.symbols)
        start = np.zeros(states)
        start[:classes] = new_classes(model)

        moves = self.moves(model).swapaxes(1, 2).reshape(choices - 1, working, -1)
        transitions = np.zeros((choices, states, states))
        for jump in range(model.max_jump + 1):
            origin = np.arange(max(working - jump * classes, 0))
            transitions[:-1, origin, origin + jump * classes] = moves[:, origin, jump]
        transitions[:-1, :working, -1] = moves[..., -1]
        transitions[-1] = transitions[:, working:] = start
        order = self.order(model)
        if self.lead:
            # Both chances are set so that the next unit is discounted exactly as by the true wait.
            discount, whole_wait = self.discount, self.discount**self.lead
            waits = np.clip((1 - order.delay.T.ravel() / discount) / (1 - whole_wait), 0, 1)
            stays = (discount - whole_wait) / (discount * (1 - whole_wait))
            transitions[-1, :working] *= 1 - waits[:, None]
            transitions[:, working] *= 1 - stays
            transitions[-1, :working, working], transitions[:, working, working] = waits, stays

        # The first reading of a new unit tells nothing, as its stage is known.
        observations = np.zeros((choices, states, symbols + 1))
        observations[:-1, :working, :-1] = self.likelihood(model).repeat(classes, axis=1)
        observations[-1, :working, 0] = observations[:, working:, -1] = 1.0

        rewards = np.zeros((choices, states))
        rewards[:-1, :working], rewards[-1, :working] = self.rewards[:, None], order.payoff.T.ravel()
        rewards[:, -1] = -self.corrective
        stages = [f"stage{k + 1}_class{c + 1}" for k, c in np.ndindex(model.stages, classes)]
        seen = [f"symbol{index + 1}" for index in range(symbols)]
        names = [*stages, *idle], self.choices, [*seen, "idle" if self.lead else "failure"]
        return ps.POMDP(transitions, observations, rewards, self.discount, start, *names)


def _symbols_for(chain: Chain, capacities: int, symbols: int | Symbols | None) -> Symbols:
    """Learn so many symbols, or keep those given. Refuses a chain that is too large to solve."""
    states = chain.parameters.classes * chain.parameters.stages + 1
    if (capacities + 1) * states**2 > _MOST_ENTRIES:
        raise InputError(
            f"{states:,} states with {capacities} actions are too many to plan for. "
            "Fit again with fewer states, classes or actions."
        )
    if isinstance(symbols, Symbols):
        return symbols
    return Symbols.learn(chain.gem.evidence, chain.point.parameters, int(symbols or _USUAL_SYMBOLS))


def one_step_on(moves: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Give the mean of `values` after one of `moves` from each class and stage. A failure counts as zero."""
    _, stages, outcomes = moves.shape
    targets = np.minimum(np.arange(stages)[:, None] + np.arange(outcomes - 1), stages - 1)
    return (moves[..., :-1] * values[:, targets]).sum(axis=-1)


def new_classes(model: Parameters) -> np.ndarray:
    """Give the chance of each wear class in a new unit, which starts at the first stage."""
    return model.initial[0].sum(axis=1)


def check_problem(schema: Schema, costs: Costs, symbols: int | None) -> None:
    """Refuse the costs and options that cannot work, before any time is spent on a fit."""
    if REPLACE in schema.actions:
        raise InputError(f"An action is called {REPLACE!r}, as the advice to replace is. Rename it.")
    if symbols is not None and symbols not in range(2, _MOST_SYMBOLS + 1):
        raise InputError(f"symbols is {symbols}. Give a whole number from 2 to {_MOST_SYMBOLS}.")
    costs.rewards(schema)
    costs.lead_steps(schema)
