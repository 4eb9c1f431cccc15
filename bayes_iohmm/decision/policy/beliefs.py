"""Following a fleet under the policies' models: by the full readings, or by the paper's rules on symbols."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import TypeVar

import numpy as np

from bayes_iohmm.data.fleet import Fleet
from bayes_iohmm.decision.policy.symbols import Symbols
from bayes_iohmm.errors import InputError
from bayes_iohmm.features.preprocessing import Evidence
from bayes_iohmm.model.parameters import Parameters
from bayes_iohmm.prognosis.fitted import Fit
from bayes_iohmm.prognosis.mixture import Chain
from bayes_iohmm.prognosis.walk import Moment, ask_at
from bayes_iohmm.progress import track

R = TypeVar("R")

_RULES = ("readings", "hard", "soft", "one-reading")
_WILD = 1e-12  # the least chance of any symbol


def check_rule(rule: str) -> None:
    if rule not in _RULES:
        raise InputError(f"rule is {rule!r}. Choose one of: {', '.join(_RULES)}.")


def answers(
    fit: Fit,
    models: Parameters,
    symbols: Symbols,
    rule: str,
    fleet: Fleet,
    rows: np.ndarray,
    question: Callable[[Moment], R],
) -> list[R]:
    """The answer at each of the rows, which rise, from beliefs under `models`."""
    if rule == "readings":
        return ask_at([Chain(fit.preprocessor, models)], fleet, rows, question)
    evidence, wanted = fit.preprocessor(fleet), set(rows.tolist())
    moments = track(_by_symbols(evidence, models, symbols, rule), "Following units", len(fleet.actions))
    return [question(moment) for moment in moments if moment.row in wanted]


def _by_symbols(evidence: Evidence, models: Parameters, symbols: Symbols, rule: str) -> Iterator[Moment]:
    tables = np.stack([symbols.likelihood(models.take([draw])) for draw in range(models.draws)], axis=2)
    tables += evidence.outlier_share / len(symbols) + _WILD  # [action, stage, draw, symbol]
    initial, moves = np.moveaxis(models.initial, 0, -1), np.moveaxis(models.moves, 0, -1).copy()
    any_stage = np.broadcast_to(initial.sum(axis=1, keepdims=True), initial.shape)
    for first, end in zip(evidence.offsets[:-1], evidence.offsets[1:], strict=True):
        belief, counts = initial, np.zeros(models.actions)
        for row, shares in enumerate(symbols.responsibilities(evidence.features[first:end]), first):
            action = int(evidence.actions[row])
            if row > first:
                belief = _advanced(belief, moves[action])
            if evidence.weights[row] > 0 and not np.isnan(shares[0]):
                likelihood = (
                    tables[action, ..., shares.argmax()] if rule == "hard" else tables[action] @ shares
                )
                belief = likelihood * (any_stage if rule == "one-reading" else belief)
            belief = np.ascontiguousarray(belief / belief.sum(axis=(0, 1)))
            counts = counts + (np.arange(models.actions) == action)
            yield Moment((belief,), action, counts, row - first + 1, row)


def _advanced(belief: np.ndarray, moves: np.ndarray) -> np.ndarray:
    """`[class, stage, draw]` one step on, where the unit still works."""
    ahead = belief * moves[:, :, 0]
    for jump in range(1, moves.shape[2] - 1):
        ahead[:, jump:] += (belief * moves[:, :, jump])[:, :-jump]
    return ahead
