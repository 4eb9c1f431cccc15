"""Following a fleet under the policies' models: by the full readings, or by the paper's rules on symbols."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import TypeVar

import numpy as np

from bayes_iohmm.data.fleet import Fleet
from bayes_iohmm.decision.policy.symbols import Symbols
from bayes_iohmm.decision.policy.tracking import WILD, by_state, jump_probs, update_each
from bayes_iohmm.errors import InputError
from bayes_iohmm.features.preprocessing import Evidence
from bayes_iohmm.model.parameters import Parameters
from bayes_iohmm.prognosis.fitted import Fit
from bayes_iohmm.prognosis.mixture import Chain
from bayes_iohmm.prognosis.walk import Moment, ask_at
from bayes_iohmm.progress import track

R = TypeVar("R")

_RULES = ("readings", "hard", "soft", "one-reading")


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
    tables = np.stack([symbols.likelihood(models.take([draw])) for draw in range(models.draws)], axis=1)
    tables += evidence.outlier_share / len(symbols) + WILD  # [action, draw, stage, symbol]
    jumps, classes = jump_probs(models).swapaxes(0, 1).copy(), models.classes
    standing_still = np.ones_like(jumps[0, :, :1])
    any_stage = models.initial.sum(axis=2, keepdims=True).repeat(models.stages, axis=2)
    for first, end in zip(evidence.offsets[:-1], evidence.offsets[1:], strict=True):
        beliefs, counts = by_state(models.initial), np.zeros(models.actions)
        for row, shares in enumerate(symbols.responsibilities(evidence.features[first:end]), first):
            action, likelihood = int(evidence.actions[row]), np.ones(tables.shape[1:3])
            moves = jumps[action] if row > first else standing_still
            if evidence.weights[row] > 0 and not np.isnan(shares[0]):
                likelihood = (
                    tables[action, ..., shares.argmax()] if rule == "hard" else tables[action] @ shares
                )
                if rule == "one-reading":
                    beliefs, moves = by_state(any_stage), standing_still
            update_each(moves, likelihood.astype(np.float32).repeat(classes, axis=1), classes, beliefs)
            counts = counts + (np.arange(models.actions) == action)
            belief = np.array(beliefs.reshape(models.draws, -1, classes).T, dtype=float, order="C")
            yield Moment((belief,), action, counts, row - first + 1, row)
