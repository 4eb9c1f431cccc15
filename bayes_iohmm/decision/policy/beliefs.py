"""Following a fleet under the policies' models: by the full readings, or by the paper's rules on symbols."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import compress
from typing import TypeVar

import numpy as np

from bayes_iohmm.common.errors import InputError
from bayes_iohmm.data.fleet import Fleet
from bayes_iohmm.decision.policy.stack_policy import StackPolicy
from bayes_iohmm.decision.policy.symbols import LEAST_LIKELIHOOD, Symbols
from bayes_iohmm.features.evidence import Evidence
from bayes_iohmm.model.kernels.filtering import draws_last
from bayes_iohmm.model.kernels.likelihood import filtered_means
from bayes_iohmm.model.kernels.observations import observe
from bayes_iohmm.model.parameters import Parameters
from bayes_iohmm.prognosis.answers import ask_at
from bayes_iohmm.prognosis.follower import Moment, Tracker
from bayes_iohmm.runtime.progress import track

R = TypeVar("R")

_RULES = ("readings", "hard", "soft", "one-reading")


def check_rule(rule: str) -> None:
    if rule not in _RULES:
        raise InputError(f"rule is {rule!r}. Choose one of: {', '.join(_RULES)}.")


def answers(
    policy: StackPolicy, rule: str, fleet: Fleet, rows: np.ndarray, question: Callable[[Moment], R]
) -> list[R]:
    """The answer at each of the rows, which rise, from a belief under the models of each chain."""
    if rule == "readings":
        return ask_at(policy.trackers, fleet, rows, question, policy.stack.judge)
    evidence = policy.stack.evidence_in(fleet)
    found: list[R] = []
    for life in track(np.unique(fleet.life_of_row[rows]), "Following units", len(fleet)):
        asked = rows[fleet.life_of_row[rows] == life]
        moments = moments_in(policy, rule, evidence, life, asked, fleet.times)
        found += (question(moment._replace(row=row)) for row, moment in zip(asked, moments, strict=True))
    return found


def moments_in(
    policy: StackPolicy, rule: str, evidence: list[Evidence], life: int, rows: np.ndarray, times: np.ndarray
) -> Iterator[Moment]:
    """The moments at these rows of one life, from what each chain sees of a fleet. No record is doubted."""
    start = evidence[0].offsets[life]
    seen = [one.take(np.array([life])) for one in evidence]
    actions = seen[0].actions
    beliefs = []
    for tracker, solved, one in zip(policy.trackers, policy.by_load[0], seen, strict=True):
        if rule == "readings":
            whole, places = one.from_new(tracker.health_index.unseen_mix)
            beliefs.append(tracker.new_filter().beliefs(whole, 0, places[rows - start]))
        else:
            every = _by_symbols(tracker.parameters, solved.problem.symbols, one, rule)
            beliefs.append(compress(every, np.isin(np.arange(len(actions)), rows - start)))
    for row, *by_chain in zip((rows - start).tolist(), *beliefs, strict=True):
        counts = np.bincount(actions[: row + 1], minlength=policy.trackers[0].parameters.actions)
        age = int(seen[0].entry[0]) + row + 1
        repairs = tuple((age - row + np.flatnonzero(seen[0].repaired[: row + 1])).tolist())
        moment = Moment(tuple(by_chain), int(actions[row]), counts, age, time=times[start + row])
        direct = None if seen[0].direct is None else seen[0].direct[row]
        yield moment._replace(design=seen[0].design[0], repairs=repairs, direct=direct)


def mean_under_beliefs(tracker: Tracker, evidence: Evidence, tables: np.ndarray) -> np.ndarray:
    """Average each of the `tables`, of (classes, stages), under the last draw's belief at every row."""
    model = tracker.parameters.take([-1])
    whole, seen = evidence.from_new(tracker.health_index.unseen_mix)
    data = observe(replace(whole, unseen=None), per_action=model.means.shape[1] > 1, covariance="full")
    arrays = model.initial[0], model.moves[0], model.means[0], model.covariances[0]
    by_action = np.broadcast_to(tables, (model.actions, *tables.shape))
    return filtered_means(data.under(model), by_action, *arrays)[seen]


def _by_symbols(models: Parameters, symbols: Symbols, life: Evidence, rule: str) -> Iterator[np.ndarray]:
    """The belief `[class, stage, draw]` at each row of a life, by the paper's equation 6 or Algorithm 4."""
    # [action, draw, stage, symbol], with the wild readings that the symbols leave out
    tables = np.stack([symbols.likelihood(models.take([draw])) for draw in range(models.draws)], axis=1)
    tables += (life.outlier_share - symbols.outlier_share) / len(symbols) + LEAST_LIKELIHOOD
    belief = initial = models.initial * np.exp(models.log_class_ratios(life.design[0]))[..., None]
    for _ in range(life.entry[0]):
        belief = _predicted(belief, models.moves[:, life.actions[0]])
    for row, shares in enumerate(symbols.responsibilities(life.features)):
        action = life.actions[row]
        if row:
            belief = _predicted(belief, models.moves[:, action])
        if life.weights[row] > 0 and not np.isnan(shares[0]):
            likelihood = tables[action, ..., shares.argmax()] if rule == "hard" else tables[action] @ shares
            prior = initial.sum(axis=2, keepdims=True) if rule == "one-reading" else belief
            belief = prior * likelihood[:, None]
        if life.repaired[row]:
            belief = belief @ np.array([models.repair_matrix(draw) for draw in range(models.draws)])
        belief = belief / belief.sum(axis=(1, 2), keepdims=True)
        yield draws_last(belief)


def _predicted(belief: np.ndarray, moves: np.ndarray) -> np.ndarray:
    """A belief `[draw, class, stage]` after a step that the unit survived."""
    ahead = belief * moves[..., 0]
    for jump in range(1, moves.shape[-1] - 1):
        ahead[..., jump:] += (belief * moves[..., jump])[..., :-jump]
    mass = ahead.sum(axis=(1, 2), keepdims=True)
    # A draw that had the unit fail for certain keeps its belief.
    return np.divide(ahead, mass, out=belief.copy(), where=mass > 0)
