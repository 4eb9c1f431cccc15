"""What the simulated operator does: the models that follow the readings, and the rule that then chooses."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Sequence
from typing import NamedTuple

import numpy as np

from bayes_iohmm.decision.policy.lookahead import Lookahead
from bayes_iohmm.decision.policy.panel import ChainPlan, Panel
from bayes_iohmm.decision.policy.problem import Problem, new_classes
from bayes_iohmm.decision.policy.symbols import interval_probabilities
from bayes_iohmm.decision.policy.tracking import WILD, by_state, jump_probs
from bayes_iohmm.model.parameters import Parameters

NEVER = 2**62  # an age that no unit reaches
BINS = 128  # so many that a binned reading is as good as the reading


class Observers(NamedTuple):
    """The models that form beliefs. Each array has an entry for each, padded to the largest."""

    channels: np.ndarray  # which of the world's readings it sees
    sizes: np.ndarray  # (observers, 3): its classes, jumps and states
    starts: np.ndarray  # (observers, states): the belief about a new unit
    moves: np.ndarray  # (observers, actions, jumps, states)
    likelihood: np.ndarray  # (observers, actions, bins, states)
    bins: np.ndarray  # (observers, 2): the lowest edge and the width
    hazards: np.ndarray  # (actions, states): the last one's if it is the true model, and otherwise empty
    gauges: np.ndarray = np.empty(
        (0, 0), np.float32
    )  # (observers, states): their means are summed and logged

    @classmethod
    def of(cls, views: Sequence[tuple[int, Problem, Parameters]], *, last_is_true: bool = False) -> Observers:
        """Take each one's channel, its problem and its model."""
        channels, problems, models = zip(*views, strict=True)
        likelihoods, bins = zip(*map(_binned, problems, models), strict=True)
        return cls(
            np.array(channels),
            np.array([(one.classes, one.max_jump + 1, one.classes * one.stages) for one in models]),
            _padded([np.pad(new_classes(one), (0, one.classes * (one.stages - 1))) for one in models]),
            _padded([jump_probs(one)[0] for one in models]),
            _padded(likelihoods),
            np.array(bins),
            by_state(models[-1].moves[0, ..., -1]) if last_is_true else np.empty((0, 0), np.float32),
        )

    def gauging(self, gauges: Sequence[np.ndarray]) -> Observers:
        """Give each observer a gauge of (classes, stages)."""
        return self._replace(gauges=_padded(list(map(by_state, gauges))))


class Pooling(NamedTuple):
    """What `pooled_advantages` needs. It is empty where the members' values are only summed."""

    weights: np.ndarray = np.empty(0)
    rule: np.ndarray = np.empty(0)
    margins: np.ndarray = np.empty((0, 0, 0, 0), np.float32)  # (chains, capacities, 3, states)
    by_age: np.ndarray = np.empty((0, 0))  # (2, ages)

    @classmethod
    def of(cls, panel: Panel) -> Pooling:
        if not panel.odds:
            return cls()
        margins = [
            by_state(Lookahead(plan.problem, plan.policies.take([-1])).margins[0]) for plan in panel.plans
        ]
        pooling = cls(panel.member_weights, panel.rule, _padded(margins))
        by_age = panel.by_age
        return (
            pooling._replace(by_age=by_age.both_risks(np.arange(len(by_age.hazards)))) if by_age else pooling
        )


class Strategy(NamedTuple):
    """Take the choice that the chains' vectors value most, until the unit is `age` steps old."""

    alphas: np.ndarray  # (chains, states, vectors), times the chain's weight
    choices: np.ndarray  # (chains, vectors)
    detours: np.ndarray  # (chains, vectors, capacities, states): what a first step at another capacity adds
    plain: np.ndarray  # (chains,): while all belief is in so many first states, the choice is the usual one
    usual: int
    waiting: int  # the capacity during the lead time
    age: int = NEVER
    foresight: bool = False  # replaces just before each failure
    urges: np.ndarray = np.zeros(1)  # by age, the last from there on: added to the value of replacing
    pooling: Pooling = Pooling()

    @classmethod
    def blind(cls, capacity: int, *, age: int = NEVER, foresight: bool = False) -> Strategy:
        alphas, detours = np.empty((0, 0, 0), np.float32), np.empty((0, 0, 0, 0), np.float32)
        choices, plain = np.empty((0, 0), np.int64), np.empty(0, np.int64)
        return cls(alphas, choices, detours, plain, capacity, capacity, age, foresight)

    @classmethod
    def by_belief(
        cls, alphas: Iterable[np.ndarray], choices: Collection[np.ndarray], waiting: int
    ) -> Strategy:
        """Take each chain's `alphas`, of (classes, stages, vectors), and the choice of each vector."""
        vectors = np.arange(max(map(len, choices)))
        tables = [by_state(np.moveaxis(some, -1, 0)).T.take(vectors, axis=1, mode="wrap") for some in alphas]
        chosen = np.array([some.take(vectors, mode="wrap") for some in choices], np.int64)
        leads = np.array(list(map(_leads, tables, chosen)))
        usual = int(chosen[0, leads[0].argmax()])
        plain = (leads * (chosen == usual)).max(axis=1)
        return cls(_padded(tables), chosen, np.empty((0, 0, 0, 0), np.float32), plain, usual, waiting)

    @classmethod
    def of(cls, panel: Panel) -> Strategy:
        """Make a strategy of the panel's advice."""
        plans, waiting = panel.plans, panel.problem.waiting
        shares = np.array([plan.weight + 1e-12 for plan in plans])
        if (
            len(plans) == 1 and not panel.odds
        ):  # the highest vector is enough, with nothing to weigh it against
            strategy = cls.by_belief(plans[0].policies.alphas[-1:], plans[0].policies.choices[-1:], waiting)
        else:
            alphas, choices, detours = zip(*map(_every_choice, plans, shares / shares.sum()), strict=True)
            vectors = np.arange(max(map(len, choices)))
            strategy = cls.by_belief(alphas, choices, waiting)._replace(
                detours=_padded([some.take(vectors, axis=0, mode="wrap") for some in detours])
            )
        strategy = strategy._replace(pooling=Pooling.of(panel))
        if not panel.by_age:
            return strategy
        return strategy._replace(urges=-panel.by_age.weight * panel.by_age.at_the_margin / shares.sum())


def _every_choice(plan: ChainPlan, share: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Give vectors, their choices and their detours, which value also what the chain would not choose."""
    policy, capacities = plan.policies.take([-1]), len(plan.problem.capacities)
    lookahead, tops = Lookahead(plan.problem, policy), policy.tops[0]
    # One more step and then replacing bounds the loss of waiting, which another chain may be in favour of.
    last_steps = lookahead.one_step_before(lookahead.ordering) - tops
    alphas = np.concatenate([np.moveaxis(policy.alphas[0], -1, 0), last_steps])
    choices = np.append(policy.choices[0], range(capacities))
    steps = np.array([lookahead.one_step_before(tops + vector) for vector in alphas])
    detours = steps - steps[np.arange(len(steps)), np.minimum(choices, capacities - 1), None]
    return share * np.moveaxis(alphas, 0, -1), choices, share * by_state(detours)


def _leads(alphas: np.ndarray, choices: np.ndarray) -> np.ndarray:
    """Give the number of first states in which each vector beats those of all other choices."""
    rivals = np.where(choices[:, None] != choices, alphas[:, None], -np.inf).max(axis=2)
    return np.cumprod(alphas > rivals, axis=0).sum(axis=0)


def _binned(problem: Problem, model: Parameters) -> tuple[np.ndarray, tuple[float, float]]:
    """Give the chance of each (action, bin, state), and the lowest edge and the width of the bins."""
    (levels, spreads), share = problem.symbols.levels(model), problem.symbols.outlier_share
    edges = np.linspace((levels - 3 * spreads).min(), (levels + 3 * spreads).max(), BINS + 1)
    likelihood = (1 - share) * interval_probabilities(edges[1:-1], levels, spreads) + share / BINS + WILD
    return likelihood.repeat(model.classes, axis=1).transpose(0, 2, 1), (edges[0], edges[1] - edges[0])


def _padded(arrays: Sequence[np.ndarray]) -> np.ndarray:
    stacked = np.zeros((len(arrays), *np.max([array.shape for array in arrays], axis=0)), np.float32)
    for place, array in zip(stacked, arrays, strict=True):
        place[tuple(map(slice, array.shape))] = array
    return stacked
