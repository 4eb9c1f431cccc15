"""Trying the whole method on units that it has not seen."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bayes_iohmm.data.fleet import Fleet
from bayes_iohmm.data.reader import Histories, as_fleet
from bayes_iohmm.data.true_lives import read_true_lives
from bayes_iohmm.display import Summarised, Summary
from bayes_iohmm.errors import InputError
from bayes_iohmm.inference.selection import split_by_unit
from bayes_iohmm.model.lifetime import AgeOnly
from bayes_iohmm.prognosis.fitted import Fit
from bayes_iohmm.prognosis.fitting import checked_options, fit_silently, training_fleet
from bayes_iohmm.prognosis.forecast import Forecaster, check_forecast
from bayes_iohmm.prognosis.scores import SMALLEST_TAIL, judged, scores
from bayes_iohmm.prognosis.walk import Moment, ask_at, chosen_rows, places
from bayes_iohmm.workers import parallel_map

if TYPE_CHECKING:
    from bayes_iohmm.storage import PathLike

_FRACTIONS = np.arange(1, 20) / 20  # of a whole life, at which it is predicted


@dataclass(frozen=True, eq=False, repr=False)
class Evaluation(Summarised):
    predictions: pd.DataFrame
    """A row for each `model` (nuts, gem, age-only) and moment: its `unit`, `time`, `age` and `fraction` of
    life; the `true` remaining life; and the predicted `mean`, `median`, bands and `crps`."""
    folds: tuple[tuple[Fit, Fleet], ...]
    """Each fit, with the units that it was tried on. `replay` takes these."""
    warnings: tuple[str, ...]

    @cached_property
    def scores(self) -> pd.DataFrame:
        """A row for each model."""
        step, models = self.folds[0][0].schema.step, self.predictions.groupby("model", sort=False)
        return pd.DataFrame([{"model": name, **scores(rows, step)} for name, rows in models])

    def summary(self) -> Summary:
        facts = {
            row["model"]: f"RMSE {row['rmse']:,.4g}"
            + (f" ({row['rmse_capped']:,.4g} capped)" if "rmse_capped" in row else "")
            + f", CRPS {row['crps']:,.4g}; "
            + f"90% bands hold {row['coverage_90']:.0%} and are {row['width_90']:,.4g} wide"
            for row in self.scores.to_dict("records")
        }
        return Summary(
            f"Remaining life of {self.predictions['life'].nunique():,} held-out lives", facts, self.warnings
        )


def evaluate(
    data: Histories,
    test: Histories | None = None,
    true_lives: pd.DataFrame | PathLike | None = None,
    *,
    folds: int = 5,
    cap: float | None = None,
    method: str = "nuts",
    seed: int = 0,
    **options: Any,
) -> Evaluation:
    """Fit on some units, with all that `fit` chooses chosen afresh, and predict the lives of others.

    test: the units to predict. Without it, `data` is cross-validated by unit in `folds` parts.
    true_lives: the life left after each test unit's last row, which is then the only row predicted.
        Without it, each life that ended in failure is predicted at every 5% of its length.
    cap: also score min(remaining life, cap).
    The other arguments are those of `fit`.
    """
    checked_options(method, seed, options)
    fleet = training_fleet(data)
    check_forecast(fleet.schema, cap=cap)
    if test is None and true_lives is not None:
        raise InputError("True lives belong to a test table. Give that too.")
    splits = (
        _cross_validation(fleet, folds, seed) if test is None else [(fleet, as_fleet(test, fleet.schema))]
    )
    truths = None if true_lives is None else read_true_lives(true_lives, splits[0][1]) / fleet.schema.step
    if truths is None and not any(held_out.failed.any() for _, held_out in splits):
        raise InputError("No life to be predicted ended in failure. Give their true lives, or failed units.")

    fit_one: Callable[[Fleet], Fit] = partial(fit_silently, method=method, seed=seed, **options)
    trainings = [train for train, _ in splits]
    fits = [fit_one(fleet)] if len(splits) == 1 else parallel_map(fit_one, trainings, "Fitting the folds")
    pairs = tuple(
        (fit, as_fleet(held_out, fit.schema)) for fit, (_, held_out) in zip(fits, splits, strict=True)
    )
    tables = [
        _predictions(fit, train, held_out, truths, cap)
        for (fit, held_out), train in zip(pairs, trainings, strict=True)
    ]
    firsts = np.cumsum([0, *(len(held_out) for _, held_out in pairs)])
    numbered = [
        table.assign(life=table["life"] + first)
        for table, first in zip(tables, firsts, strict=False)
        if len(table)
    ]
    return Evaluation(pd.concat(numbered, ignore_index=True), pairs, _warnings(pairs, truths is None))


def checkpoints(offsets: np.ndarray, failed: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The rows at each 5% of the failed lives, and the steps left at each."""
    starts, lengths = offsets[:-1][failed, None], np.diff(offsets)[failed, None]
    rows = np.unique(starts + np.ceil(_FRACTIONS * lengths - 1e-9).astype(int) - 1)
    return rows, offsets[np.searchsorted(offsets, rows, side="right")] - 1 - rows


def _cross_validation(fleet: Fleet, folds: int, seed: int) -> list[tuple[Fleet, Fleet]]:
    if folds < 2 or len(set(fleet.units)) < 2:
        raise InputError("Cross-validation needs 2 or more folds and units. Give more, or a test table.")
    fleet = replace(fleet, notes=())
    return [
        (fleet.take(train), fleet.take(held_out)) for train, held_out in split_by_unit(fleet, folds, seed)
    ]


def _predictions(
    fit: Fit, train: Fleet, fleet: Fleet, truths: np.ndarray | None, cap: float | None
) -> pd.DataFrame:
    rows, left = (
        checkpoints(fleet.offsets, fleet.failed) if truths is None else (chosen_rows(fleet, False), truths)
    )
    step, seen, lives = fit.schema.step, fleet.ages[rows] + 1, fleet.life_of_row[rows]
    cap, truth_at = None if cap is None else cap / step, dict(zip(rows.tolist(), left.tolist(), strict=True))
    found = {
        model.method: ask_at(
            model.mixture.chains, fleet, rows, partial(_judge, Forecaster(model.mixture), truth_at, cap)
        )
        for model in dict.fromkeys([fit, fit.point])
    }
    age_only = AgeOnly.fit(train)
    found["age-only"] = [
        judged(age_only.life(n), truth, cap, step) for n, truth in zip(seen, left, strict=True)
    ]
    moments = {"life": lives, **places(fleet, rows), "age": seen * step, "fraction": seen / (seen + left)}
    return pd.concat(
        [pd.DataFrame({"model": name, **moments}).join(pd.DataFrame(own)) for name, own in found.items()]
    )


def _judge(
    forecaster: Forecaster, truths: dict[int, float], cap: float | None, moment: Moment
) -> dict[str, float]:
    truth = truths[moment.row]
    life = forecaster.life(moment, at_least=math.floor(max(truth, cap or 0)) + 1, down_to=SMALLEST_TAIL)
    return judged(life, truth, cap, forecaster.step)


def _warnings(pairs: tuple[tuple[Fit, Fleet], ...], whole_lives: bool) -> tuple[str, ...]:
    doubted = [fit.warnings for fit, _ in pairs if fit.warnings]
    found = list(doubted[0]) if doubted else []
    if len(pairs) > 1:
        found = [
            f"{len(doubted)} of the {len(pairs)} fits gave a warning, such as: {text}" for text in found[:1]
        ]
    if whole_lives and (censored := sum(int((~fleet.failed).sum()) for _, fleet in pairs)):
        found.append(
            f"{censored:,} lives did not end in failure and cannot be scored, so short lives may weigh more."
        )
    return tuple(found)
