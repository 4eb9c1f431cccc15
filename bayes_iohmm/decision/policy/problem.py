"""From a model and costs to a POMDP.

Its state `stage * classes + class` is a working one, and the last is failure, which shows. A replacement
takes one step and earns nothing, whether it is planned or follows a failure.

With a lead time, the choice to replace is an order. Its reward is all that the wait is expected to bring,
and one more state, before failure, takes up the time. So the wait does not multiply the states.

With stops, a choice is made one lead time before each, and the POMDP's step is their interval. A failure is
repaired at once, and the last state is then a renewed unit, as it is after an order.

A load that nobody chooses lasts for the unit's life. Its successor is any unit of the fleet, so it is one
more state, of known value.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from datetime import tzinfo
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

import pomdp_solver as ps
from bayes_iohmm.common.errors import InputError
from bayes_iohmm.data.schema import Schema
from bayes_iohmm.data.time.column import later, ticks
from bayes_iohmm.data.time.step_size import step_in_ticks
from bayes_iohmm.decision.costs import Costs, time_of, time_span
from bayes_iohmm.decision.policy.symbols import Symbols
from bayes_iohmm.model.parameters import Parameters
from bayes_iohmm.prognosis.fitted import Fit
from bayes_iohmm.prognosis.members.chain import Chain
from bayes_iohmm.prognosis.stack import Stack

REPLACE = "replace"

_LIFETIMES_AHEAD = 5  # that the default discount looks, so that it ranks policies as a cost rate does
_MOST_SYMBOLS = 256
_USUAL_SYMBOLS = 32  # more slow the solver, and hardly change a policy
_NEGLIGIBLE = 1e-5  # the chance of a move from stop to stop
_MOST_ENTRIES = 10**8  # of the transitions, which the solver takes as one dense array


class Terms(NamedTuple):
    """The amounts that an order involves."""

    reward: float  # of a step, while the unit waits
    preventive: float
    corrective: float
    lead: int  # in steps


class Sojourn(NamedTuple):
    """A semi-Markov step: what a choice brings, for each class and stage in which it is made."""

    payoff: np.ndarray  # discounted, until the next choice
    renewal_discount: np.ndarray  # the mean discount factor by then, counting 0 if the unit is not new
    risk: np.ndarray  # the chance that the unit fails first

    def value(self, continuation_value: float | np.ndarray) -> np.ndarray:
        """The Q-value, given the value of a new unit."""
        return self.payoff + self.renewal_discount * continuation_value


def one_step_on(moves: np.ndarray, values: np.ndarray) -> np.ndarray:
    """The mean of `values` after one of `moves` from each class and stage. A failure counts as zero."""
    stages, outcomes = moves.shape[-2:]
    targets = np.minimum(np.arange(stages)[:, None] + np.arange(outcomes - 1), stages - 1)
    return (moves[..., :-1] * values[..., targets]).sum(axis=-1)


def failures_within(moves: np.ndarray, steps: int, discount: float) -> tuple[np.ndarray, np.ndarray]:
    """The chance of failing within so many steps, and the same with each discounted to its repair."""
    risk = discounted = np.zeros(moves.shape[:-1])
    for _ in range(steps):
        risk = moves[..., -1] + one_step_on(moves, risk)
        discounted = discount * (moves[..., -1] + one_step_on(moves, discounted))
    return risk, discounted


def stage_matrices(moves: np.ndarray, steps: int) -> np.ndarray:
    """The chance of going from each stage to each other in so many steps, as (..., stages, stages)."""
    stages = moves.shape[-2]
    matrices = np.zeros((*moves.shape[:-1], stages))
    for jump in range(moves.shape[-1] - 1):
        origins = np.arange(stages - jump)
        matrices[..., origins, origins + jump] = moves[..., origins, jump]
    return np.linalg.matrix_power(matrices, steps)


class Stops(NamedTuple):
    """Stops keep their hour on the wall clock. Each falls on the last row that is not after it."""

    every: float  # in ticks, as the next two are
    anchor: float  # the time of any one stop, on that clock
    step: float
    zone: tzinfo | None = None  # of that clock, where it is not the table's own

    @property
    def interval(self) -> int:
        """The steps from one stop to the next."""
        return max(round(self.every / self.step), 1)

    def clock(self, times: Any) -> Any:
        """What the wall clock shows at a table's times, or at one of them, in ticks."""
        shown = ticks(self._on_wall(pd.Index(times if np.ndim(times) else [times])))
        return shown if np.ndim(times) else shown[0]

    def coming(self, times: Any, lead: Any = 0) -> Any:
        """The `clock` at the first stop that is at least `lead` steps after a row."""
        return self._coming(self.clock(times), lead)

    def _coming(self, now: Any, lead: Any) -> Any:
        earliest = now + (lead - 1e-6) * self.step
        return self.anchor + np.ceil((earliest - self.anchor) / self.every) * self.every

    def steps_until(self, times: Any, lead: Any = 0) -> Any:
        """The steps until a part must be ordered for that stop."""
        now = self.clock(times)
        return np.floor((self._coming(now, lead) - now) / self.step + 1e-5).astype(np.int64) - lead

    def times(self, times: pd.Index, lead: Any = 0, passed: float = 0) -> pd.Index:
        """That stop, or the one so many `passed` stops later, as the table would write it."""
        now = self.clock(times)
        ahead = self._coming(now, lead) + passed * self.every - now
        if times.dtype.kind in "iu":
            return times + ahead
        stops = later(self._on_wall(times), ahead)
        if zone := getattr(times, "tz", None):
            stops = stops.tz_localize(self.zone or zone, ambiguous=True, nonexistent="shift_forward")
            return stops.tz_convert(zone)
        return stops

    def _on_wall(self, times: pd.Index) -> pd.Index:
        zone = getattr(times, "tz", None)
        return times.tz_convert(self.zone or zone).tz_localize(None) if zone else times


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
    stops: Stops | None = None
    chain: int = 0  # its place in the stack
    share: float = 1.0  # of the units, where each load that nobody chooses has a problem of its own
    successor: float | None = None  # the value of the next unit then

    @classmethod
    def of(cls, fit: Fit, costs: Costs, symbols: int | Symbols | None = None) -> Problem:
        """Build the problem for the fit's heaviest chain. A load that nobody chooses has the fleet's mix."""
        schema = fit.schema
        check_problem(schema, costs, None if isinstance(symbols, Symbols) else symbols)
        if schema.controllable or len(schema.actions) == 1:
            capacities = schema.actions
            mixes = np.eye(len(schema.actions))
        else:
            capacities = ("run",)
            mixes = fit.action_mix[None]
        lead = costs.lead_steps(schema)
        stops = stops_of(costs, schema)
        for name, steps in {"lead_time": lead, "stop_every": stops.interval if stops else 0}.items():
            if steps > _LIFETIMES_AHEAD * fit.typical_life:
                life = f"{fit.typical_life * schema.step:,.4g} {schema.time_unit}".strip()
                raise InputError(
                    f"{name} is {getattr(costs, name)}, and a typical life is only {life}. "
                    "Give it in the same unit."
                )
        rewards = mixes @ costs.rewards(schema)
        discount = costs.discount or 1 - 1 / (_LIFETIMES_AHEAD * fit.typical_life)
        symbols = _symbols_for(fit.stack.heaviest, len(capacities), symbols)
        return cls(
            capacities,
            mixes,
            rewards,
            costs.preventive,
            costs.corrective,
            discount,
            symbols,
            lead,
            stops=stops,
        )

    def for_chain(self, stack: Stack, chain: int, symbols: int | Symbols | None = None) -> Problem:
        """The same choices and amounts, for another chain of the stack."""
        symbols = _symbols_for(stack.chains[chain].chain, len(self.capacities), symbols)
        return replace(self, chain=chain, symbols=symbols)

    def for_load(
        self, mix: np.ndarray, share: float, rewards: np.ndarray, successor: float | None
    ) -> Problem:
        """The same for the units that go on at this mix of actions, whose `rewards` these are."""
        return replace(self, mixes=mix[None], rewards=mix[None] @ rewards, share=share, successor=successor)

    @property
    def choices(self) -> tuple[str, ...]:
        return *self.capacities, REPLACE

    @property
    def interval(self) -> int:
        """The steps from one choice to the next."""
        return self.stops.interval if self.stops else 1

    @property
    def failure_penalty(self) -> float:
        """H: what a failure costs beyond a replacement, if it comes just after the part would have."""
        return self.discount ** (self.lead + 1) * (self.corrective - self.preventive)

    def moves(self, model: Parameters) -> np.ndarray:
        """The chance of each `[capacity, class, stage, move]`, in the model's first draw."""
        return np.einsum("ua,ackm->uckm", self.mixes, model.moves[0], order="C")

    def mean_remaining(self, model: Parameters) -> np.ndarray:
        """The mean steps left in the model's first draw, as (capacities, classes, stages)."""
        moves = self.moves(model).swapaxes(1, 2)
        lives = np.zeros((len(moves), model.stages + model.max_jump, model.classes))
        for stage in reversed(range(model.stages)):
            here = moves[:, stage]
            later = lives[:, stage + 1 : stage + 1 + model.max_jump]
            gained = here[..., :-1].sum(axis=-1) + np.einsum("ucj,ujc->uc", here[..., 1:-1], later)
            lives[:, stage] = gained / np.maximum(here[..., 1:].sum(axis=-1), 1e-12)
        return lives[:, : model.stages].transpose(0, 2, 1)

    def likelihood(self, model: Parameters) -> np.ndarray:
        """The chance of each `[capacity, stage, symbol]`. A symbol stands for all readings since a choice."""
        symbols = replace(self.symbols, weight=self.symbols.weight * self.interval)
        return np.einsum("ua,ako->uko", self.mixes, symbols.likelihood(model))

    def running(self, rewards: np.ndarray, steps: int, risk: np.ndarray, discounted: np.ndarray) -> Sojourn:
        """What so many steps bring, from the two chances of `failures_within`."""
        if not self.stops:
            return Sojourn(rewards - discounted * self.corrective, self.discount * discounted, risk)
        earned = rewards * (1 - self.discount**steps) / (1 - self.discount)
        return Sojourn(earned - discounted * (self.corrective + rewards), self.discount**steps * risk, risk)

    def runs(self, model: Parameters) -> Sojourn:
        """What running until the next choice brings, as (capacities, classes, stages)."""
        failures = failures_within(self.moves(model), self.interval, self.discount)
        return self.running(self.rewards[:, None, None], self.interval, *failures)

    def order(self, model: Parameters) -> Sojourn:
        """What ordering a replacement brings, in each class and stage of the model's first draw."""
        moves = self.moves(model)[self.waiting]
        reward = self.rewards[self.waiting]
        if not self.stops:  # backward induction through the wait, which a failure ends at once
            hazards = moves[..., -1]
            payoff = np.full_like(hazards, -self.preventive)
            renewal = np.full_like(hazards, self.discount)
            risk = np.zeros_like(hazards)
            for _ in range(self.lead):
                payoff = reward + self.discount * (one_step_on(moves, payoff) - hazards * self.corrective)
                renewal = self.discount * (one_step_on(moves, renewal) + hazards * self.discount)
                risk = one_step_on(moves, risk) + hazards
            return Sojourn(payoff, renewal, risk)
        steps = self.lead + 1 + self._first_steps
        wait = self.running(reward, steps, *failures_within(moves, self.lead, self.discount))
        early = new_classes(model) @ failures_within(moves, self._first_steps, self.discount)[1][:, 0]
        paid = self.preventive + reward + self.discount * early * (self.corrective + reward)
        payoff = wait.payoff - self.discount**self.lead * (1 - wait.risk) * paid
        return Sojourn(payoff, np.full_like(payoff, self.discount**steps), wait.risk)

    def renewed(self, model: Parameters) -> np.ndarray:
        """The belief about a new unit at the first choice for it, as (classes, stages)."""
        reached = stage_matrices(self.moves(model)[self.waiting], self._first_steps)[:, 0]
        belief = new_classes(model)[:, None] * reached
        return belief / belief.sum()

    @property
    def _first_steps(self) -> int:
        """The steps that a new unit runs before that choice."""
        return (-self.lead - 1) % self.interval

    def pomdp(self, model: Parameters) -> ps.POMDP:
        """Build the POMDP for the model's first draw. Its rewards are the paper's equation 1."""
        classes = model.classes
        working = classes * model.stages
        discount = self.discount**self.interval
        waits = self.lead // self.interval
        has_successor = self.successor is not None
        idle = ["waiting"] * bool(waits) + ["successor"] * has_successor
        idle.append("renewed" if self.stops else "failed")
        choices = len(self.choices)
        states = working + len(idle)
        symbols = len(self.symbols)
        start = np.zeros(states)
        start[:classes] = new_classes(model)
        after_order = start
        if self.stops or has_successor:
            after_order = np.eye(1, states, states - 1 - has_successor)[0]
        runs = self.runs(model)
        order = self.order(model)

        transitions = np.zeros((choices, states, states))
        matrices = stage_matrices(self.moves(model), self.interval)
        if self.stops:  # far tails would fill the matrix, and slow the solver
            kept = matrices * (matrices > _NEGLIGIBLE)
            matrices = kept * (1 - runs.risk[..., None]) / (kept.sum(axis=-1, keepdims=True) + 1e-300)
        for wear_class in range(classes):
            transitions[:-1, wear_class:working:classes, wear_class:working:classes] = matrices[:, wear_class]
        transitions[:-1, :working, -1] = (1 - transitions[:-1, :working].sum(axis=-1)).clip(0)
        transitions[-1] = transitions[:, working:] = after_order
        if waits:
            # Both chances are set so that the next unit is discounted exactly as by the true wait.
            whole_wait = discount**waits
            enters = np.clip((1 - order.renewal_discount.T.ravel() / discount) / (1 - whole_wait), 0, 1)
            stays = (discount - whole_wait) / (discount * (1 - whole_wait))
            transitions[-1, :working] *= 1 - enters[:, None]
            transitions[:, working] *= 1 - stays
            transitions[-1, :working, working] = enters
            transitions[:, working, working] = stays

        # The first reading of a new unit tells nothing, as its stage is known.
        observations = np.zeros((choices, states, symbols + 1))
        observations[:-1, :working, :-1] = self.likelihood(model).repeat(classes, axis=1)
        observations[-1, :working, 0] = observations[:, working:, -1] = 1.0

        rewards = np.zeros((choices, states))
        rewards[-1, :working] = order.payoff.T.ravel()
        if self.stops:
            rewards[:-1, :working] = runs.payoff.swapaxes(1, 2).reshape(-1, working)
        else:
            rewards[:-1, :working] = self.rewards[:, None]
            rewards[:, -1] = -self.corrective
        if self.successor is not None:
            transitions[:, -1] = after_order
            rewards[:, -2] = (1 - discount) * self.successor
            if self.stops:
                rewards[:, -1] = rewards[:, -2]
        elif self.stops:
            renewed = self.renewed(model).T.ravel()
            transitions[:, -1] = renewed @ transitions[:, :working]
            rewards[:, -1] = rewards[:, :working] @ renewed
        stages = [f"stage{k + 1}_class{c + 1}" for k, c in np.ndindex(model.stages, classes)]
        seen = [f"symbol{index + 1}" for index in range(symbols)]
        names = [*stages, *idle], self.choices, [*seen, "idle" if self.lead or self.stops else "failure"]
        return ps.POMDP(transitions, observations, rewards, discount, start, *names)


def stops_of(costs: Costs, schema: Schema) -> Stops | None:
    if costs.stop_every is None or costs.next_stop is None:
        return None
    step = step_in_ticks(schema)
    every = time_span("stop_every", costs.stop_every, schema) / schema.step * step
    if every < step:
        raise InputError(f"stop_every is {costs.stop_every}, which is under one step. Leave it out.")
    anchor, zone = time_of("next_stop", costs.next_stop, schema)
    return Stops(every, anchor, step, zone)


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


def new_classes(model: Parameters) -> np.ndarray:
    """The chance of each wear class in a new unit, which starts at the first stage."""
    return model.initial[0].sum(axis=1)


def check_problem(schema: Schema, costs: Costs, symbols: int | None) -> None:
    """Refuse the costs and options that cannot work, before any time is spent on a fit."""
    if REPLACE in schema.actions:
        raise InputError(f"An action is called {REPLACE!r}, as the advice to replace is. Rename it.")
    if symbols is not None and symbols not in range(2, _MOST_SYMBOLS + 1):
        raise InputError(f"symbols is {symbols}. Give a whole number from 2 to {_MOST_SYMBOLS}.")
    costs.rewards(schema)
    costs.lead_steps(schema)
    stops_of(costs, schema)
