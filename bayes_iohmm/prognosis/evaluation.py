"""Trying the whole method on units that it has not seen, and the scores of its forecasts."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from bayes_iohmm.common.display import Summarised, Summary
from bayes_iohmm.common.errors import InputError
from bayes_iohmm.common.storage import PathLike
from bayes_iohmm.data.fleet import Fleet
from bayes_iohmm.data.formats.cells import listed, quoted
from bayes_iohmm.data.reader import Histories, as_fleet
from bayes_iohmm.data.true_lives import read_true_lives
from bayes_iohmm.features.survival import true_ages
from bayes_iohmm.inference.brier import Outcomes, horizons_of, next_ends, steps_left
from bayes_iohmm.inference.validation import split_by_unit
from bayes_iohmm.model.lifetime import AgeOnly
from bayes_iohmm.model.remaining_life import RemainingLife
from bayes_iohmm.prognosis.answers import Moment, chosen_rows, places
from bayes_iohmm.prognosis.fitted import Fit
from bayes_iohmm.prognosis.fitting import checked_options, fit_silently, training_fleet
from bayes_iohmm.prognosis.forecast import Forecaster, check_forecast
from bayes_iohmm.prognosis.overlap import shared_lives
from bayes_iohmm.prognosis.stack import Stack
from bayes_iohmm.runtime.workers import parallel_map

LEVELS = (50, 80, 90, 95)  # of the bands, in per cent
SMALLEST_TAIL = 1e-3  # down to which a survival curve is needed
_ALPHA = 0.2  # and the next: the usual settings of the alpha-lambda score
_LAMBDA = 0.5

SHARES = (0.03, 0.1, 0.3)  # of a mean life: the horizons

_ROWS = 10_000  # beyond which rows are scored at a stride
_ALARM = 0.5  # a chance of failing: more likely than not

_FRACTIONS = np.arange(1, 20) / 20  # of a whole life, at which it is predicted
_SHOWN = ("form", "states", "classes", "max_jump", "baseline", "project", "covariance")
_FARTHEST = 100  # times the longest training life, to which age alone is followed


@dataclass(frozen=True, eq=False, repr=False)
class Evaluation(Summarised):
    """How well the method forecast held-out lives. `evaluate` makes one, and printing it gives a summary."""

    predictions: pd.DataFrame
    """A row for each `model` (nuts, gem, age-only) and moment: its `unit`, `time`, `age` and `fraction` of
    life; the `true` remaining life; and the predicted `mean`, `median`, bands and `crps`."""
    folds: tuple[tuple[Fit, Fleet], ...]
    """Each fit, with the units that it was tried on. `replay` takes these."""
    warnings: tuple[str, ...]
    by_horizon: pd.DataFrame
    """A row for each `model` and `horizon`, over all held-out lives and weighted for censoring: the `brier`
    score of failing within it, and the shares of failures `caught` by an alarm and of `false_alarms`."""

    @cached_property
    def scores(self) -> pd.DataFrame:
        """A row for each model (nuts, gem, age-only), and a column for each score."""
        step = self.folds[0][0].schema.step
        models = self.predictions.groupby("model", sort=False)
        table = pd.DataFrame([{"model": name, **scores(rows, step)} for name, rows in models])
        by_model = self.by_horizon.groupby("model", sort=False)
        for horizon, share in enumerate(SHARES):
            table[f"brier_{100 * share:.0f}"] = by_model["brier"].nth(horizon).to_numpy()
        middle = by_model.nth(1).reset_index(drop=True)
        return table.join(middle[["caught", "false_alarms"]])

    @cached_property
    def settings(self) -> pd.DataFrame:
        """A row for each `fold` and `member` of its fit, with the `weight` and the settings of a chain."""
        rows = []
        for fold, (fit, _) in enumerate(self.folds, start=1):
            for weight, member in zip(fit.stack.weights, fit.stack.members, strict=True):
                rows.append({"fold": fold, "member": member.name, "weight": weight})
                for _, chain in member.chains[:1]:
                    rows[-1] |= {key: getattr(chain.gem.settings, key) for key in _SHOWN}
                    rows[-1]["row_weight"] = chain.gem.settings.weight
        return pd.DataFrame(rows).convert_dtypes()

    def summary(self) -> Summary:
        facts = {
            row["model"]: f"RMSE {row['rmse']:,.4g}"
            + (f" ({row['rmse_capped']:,.4g} capped)" if "rmse_capped" in row else "")
            + f", MAE {row['mae']:,.4g}, CRPS {row['crps']:,.4g}; "
            + f"90% bands hold {row['coverage_90']:.0%} and are {row['width_90']:,.4g} wide"
            for row in self.scores.to_dict("records")
        }
        for horizon, rows in self.by_horizon.drop_duplicates().groupby("horizon"):
            ours, by_age = rows.iloc[0], rows.iloc[-1]
            false = "" if math.isnan(ours["false_alarms"]) else f", and {ours['false_alarms']:.0%} are false"
            caught = (
                ""
                if math.isnan(ours["caught"])
                else f"; alarms catch {ours['caught']:.0%} of failures{false}"
            )
            facts[f"Within {horizon:,.4g}"] = (
                f"Brier score {ours['brier']:.3g}, and {by_age['brier']:.3g} by age{caught}"
            )
        for fold, (fit, _) in enumerate(self.folds, start=1):
            facts[f"Fit {fold}"] = "; ".join(
                f"{member.name} {weight:.0%} ({member.description})"
                for weight, member in zip(fit.stack.weights, fit.stack.members, strict=True)
            )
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
    **fitting: Any,
) -> Evaluation:
    """Fit on some units, with all that `fit` chooses chosen afresh, and score the forecasts for others.

    Parameters
    ----------
    data : Fleet, DataFrame or path
        The histories.
    test : Fleet, DataFrame or path, optional
        The units to predict. A life that shares rows with `data` is left out, under whatever name. Without
        it, `data` is cross-validated by unit.
    true_lives : DataFrame or path, optional
        The life left after each test unit's last row, which is then the only row predicted. Without it,
        each life that ended in failure is predicted at every 5% of its length.
    folds : int
        The number of parts for cross-validation.
    cap : float, optional
        Also score min(remaining life, cap).
    method : {"nuts", "gem"}
        With "nuts", the GEM estimate is scored too.
    seed : int
        The same seed gives the same folds and fits.
    **fitting
        The options of `fit`.

    Returns
    -------
    Evaluation
        Its `scores` have a row for each method, and one for age alone.

    Examples
    --------
    >>> evaluation = bi.evaluate(bi.simulate_fleet(12).fleet, folds=2, method="gem", form="pace", states=4)
    >>> evaluation.scores.set_index("model")["brier_10"].idxmin()
    'gem'
    """
    checked_options(method, seed, fitting)
    fleet = training_fleet(data)
    check_forecast(fleet.schema, cap=cap)
    if test is None and true_lives is not None:
        raise InputError("True lives belong to a test table. Give that too.")
    left_out: list[str] = []
    if test is None:
        splits = _cross_validation(fleet, folds, seed)
        truths = None
    else:
        unseen, truths, left_out = _unseen(as_fleet(test, fleet.schema), fleet, true_lives)
        splits = [(fleet, unseen)]
    if truths is None and not any(held_out.failed.any() for _, held_out in splits):
        problem = "No life to be predicted ended in failure. Give their true lives, or failed units."
        raise InputError(" ".join([*left_out, problem]))

    fit_one: Callable[[Fleet], Fit] = partial(fit_silently, method=method, seed=seed, **fitting)
    trainings = [train for train, _ in splits]
    fits = [fit_one(fleet)] if len(splits) == 1 else parallel_map(fit_one, trainings, "Fitting the folds")
    pairs = tuple(
        (fit, as_fleet(held_out, fit.schema)) for fit, (_, held_out) in zip(fits, splits, strict=True)
    )
    by_age = list(map(AgeOnly.fit, trainings))
    tables = [
        _predictions(fit, age_only, held_out, truths, cap)
        for (fit, held_out), age_only in zip(pairs, by_age, strict=True)
    ]
    firsts = np.cumsum([0, *(len(held_out) for _, held_out in pairs)])
    numbered = [
        table.assign(life=table["life"] + first)
        for table, first in zip(tables, firsts, strict=False)
        if len(table)
    ]
    by_horizon = _by_horizon(pairs, by_age, truths, horizons_of(fleet, SHARES))
    warnings = (*left_out, *_warnings(pairs, truths is None))
    return Evaluation(pd.concat(numbered, ignore_index=True), pairs, warnings, by_horizon)


def checkpoints(offsets: np.ndarray, failed: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The row at each 5% of every failed life, and the steps that were left at each."""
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


def _unseen(
    test: Fleet, training: Fleet, true_lives: pd.DataFrame | PathLike | None
) -> tuple[Fleet, np.ndarray | None, list[str]]:
    """The test lives that are no training lives, their true steps left, and a sentence on any others."""
    shared = shared_lives(test, training)
    kept = ~shared
    truths = None
    if true_lives is not None:
        truths = read_true_lives(true_lives, test)[kept[test.latest]] / test.schema.step
        kept &= test.latest
    if not kept.any():
        raise InputError(
            "Every life to be predicted is also in the training table, whole or in part, so none is held "
            "out. Give lives that began later, or drop --test to cross-validate."
        )
    units = listed(dict.fromkeys(quoted(test.units[life]) for life in np.flatnonzero(shared)), 6)
    left_out = (
        f"Left out {shared.sum():,} of the {len(test):,} test lives, whose readings are also in the training "
        f"table (of {units})."
    )
    return test.take(np.flatnonzero(kept)), truths, [left_out] if shared.any() else []


def _predictions(
    fit: Fit, age_only: AgeOnly, fleet: Fleet, truths: np.ndarray | None, cap: float | None
) -> pd.DataFrame:
    rows, left = (
        checkpoints(fleet.offsets, fleet.failed) if truths is None else (chosen_rows(fleet, False), truths)
    )
    step = fit.schema.step
    seen = true_ages(fleet)[rows] + 1
    lives = fleet.life_of_row[rows]
    cap = None if cap is None else cap / step
    truth_at = dict(zip(rows.tolist(), left.tolist(), strict=True))
    found = {
        model.method: Forecaster(model.stack).ask(fleet, rows, partial(_judge, truth_at, cap))
        for model in dict.fromkeys([fit, fit.point])
    }
    life_at = partial(age_only.life, down_to=SMALLEST_TAIL, at_most=_FARTHEST * fit.stack.longest_life)
    found["age-only"] = [judged(life_at(n), truth, cap, step) for n, truth in zip(seen, left, strict=True)]
    moments = {"life": lives, **places(fleet, rows), "age": seen * step, "fraction": seen / (seen + left)}
    return pd.concat(
        [
            pd.DataFrame({"model": name, **moments}).join(pd.DataFrame(judgements))
            for name, judgements in found.items()
        ]
    )


def _by_horizon(
    pairs: tuple[tuple[Fit, Fleet], ...],
    by_age: list[AgeOnly],
    truths: np.ndarray | None,
    horizons: np.ndarray,
) -> pd.DataFrame:
    fleets = [fleet for _, fleet in pairs]
    rows = scored_rows(fleets, horizons) if truths is None else [chosen_rows(fleets[0], False)]
    chances: dict[str, list[np.ndarray]] = {}
    left = []
    failed = []
    lives = []
    first = 0
    for (fit, fleet), age_only, asked in zip(pairs, by_age, rows, strict=True):
        for model in dict.fromkeys([fit, fit.point]):
            chances.setdefault(model.method, []).append(chances_at(model.stack, fleet, asked, horizons))
        ages = true_ages(fleet)[asked, None] + 1
        chances.setdefault("age-only", []).append(age_only.chances(ages, 1.0, horizons))
        steps, fails = next_ends(fleet)
        left.append(steps[asked] if truths is None else np.ceil(truths - 1e-9).astype(int))
        failed.append(fails[asked] | (truths is not None))
        lives.append(first + fleet.life_of_row[asked])
        first += len(fleet)
    outcomes = Outcomes.of(np.concatenate(left), np.concatenate(failed), horizons)
    times = horizons * fleets[0].schema.step
    return pd.concat(
        [
            pd.DataFrame({"model": name, "horizon": times}).join(
                horizon_scores(outcomes, np.concatenate(by_fold), np.concatenate(lives))
            )
            for name, by_fold in chances.items()
        ],
        ignore_index=True,
    )


def _judge(
    truths: dict[int, float], cap: float | None, forecaster: Forecaster, moment: Moment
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
            f"{censored:,} lives did not end in failure. They count in the Brier scores and alarms. The "
            "other scores need whole lives, so short ones may weigh more there."
        )
    return tuple(found)


def crps(survival: np.ndarray, truth: float) -> float:
    """Compute the continuous ranked probability score, the integral of (cdf - [x >= truth])**2, in steps."""
    before = np.clip(truth - np.arange(len(survival)), 0, 1)
    beyond = max(truth - len(survival), 0)
    return float(before @ (1 - survival) ** 2 + (1 - before) @ survival**2 + beyond * (1 - survival[-1]) ** 2)


def judged(life: RemainingLife, truth: float, cap: float | None, step: float) -> dict[str, float]:
    """Put one forecast beside the truth, as a row of `Evaluation.predictions`.

    `life`, `truth` and `cap` are in steps. The row is in the unit of time, of which a step has `step`.
    """
    row = {"true": truth, "mean": life.mean, "median": life.quantile(0.5), "crps": crps(life.survival, truth)}
    if cap is not None:
        row |= {"true_capped": min(truth, cap), "mean_capped": life.capped_mean(cap)}
    for level in LEVELS:
        tail = (1 - level / 100) / 2
        row |= {f"lower_{level}": life.quantile(tail), f"upper_{level}": life.quantile(1 - tail)}
    return {name: value * step for name, value in row.items()}


def scores(predictions: pd.DataFrame, step: float) -> dict[str, float]:
    """Compute the scores that need true lives, from one model's rows of `Evaluation.predictions`."""
    truth = predictions["true"]
    error = predictions["mean"] - predictions["true"]
    found = {"predictions": len(predictions), "rmse": math.sqrt((error**2).mean())}
    absolute = (predictions["median"] - truth).abs().mean()
    if "true_capped" in predictions:
        error = predictions["mean_capped"] - predictions["true_capped"]
        found["rmse_capped"] = math.sqrt((error**2).mean())
    found |= {"nasa_score": nasa_score(error.to_numpy() / step), "crps": predictions["crps"].mean()}
    for level in LEVELS:
        lower, upper = predictions[f"lower_{level}"], predictions[f"upper_{level}"]
        found[f"coverage_{level}"] = truth.between(lower, upper).mean()
        found[f"width_{level}"] = (upper - lower).mean()
    lives = [life for _, life in predictions.groupby("life")]
    found["alpha_lambda"] = float(np.mean([_on_target(life) for life in lives]))
    followed = [_prognostic_horizon(life) for life in lives if len(life) > 1]
    return found | {"prognostic_horizon": float(np.mean(followed)) if followed else math.nan, "mae": absolute}


def nasa_score(errors: np.ndarray) -> float:
    """Compute the score of Saxena et al. (PHM 2008) from errors in steps. A late prediction costs more."""
    with np.errstate(over="ignore"):
        return float(np.expm1(np.where(errors < 0, -errors / 13, errors / 10)).sum())


def _on_target(life: pd.DataFrame) -> bool:
    """Tell whether the prediction nearest to mid-life is within a fifth of the true remaining life."""
    row = life.loc[(life["fraction"] - _LAMBDA).abs().idxmin()]
    return abs(row["median"] - row["true"]) <= _ALPHA * row["true"]


def _prognostic_horizon(life: pd.DataFrame) -> float:
    """Find the remaining life from which every median is off by at most a fifth of the whole life."""
    missed = (life["median"] - life["true"]).abs() > _ALPHA * (life["age"] + life["true"])
    settled = life["true"][~missed[::-1].cummax()[::-1]]
    return float(settled.max()) if len(settled) else 0.0


def scored_rows(fleets: Sequence[Fleet], horizons: np.ndarray) -> list[np.ndarray]:
    """Pick the rows to score in each fleet.

    The stride stays short enough that every failure is seen coming.
    """
    stride = int(np.clip(sum(len(fleet.actions) for fleet in fleets) // _ROWS, 1, horizons[0] + 1))
    return [
        np.flatnonzero(fleet.recorded & ((steps_left(fleet) + fleet.life_of_row) % stride == 0))
        for fleet in fleets
    ]


def chances_at(stack: Stack, fleet: Fleet, rows: np.ndarray, horizons: np.ndarray) -> np.ndarray:
    """The chance of failing at each of these rows, within each of the horizons."""
    answers = Forecaster(stack).ask(fleet, rows, partial(Forecaster.fails_within, horizons=horizons))
    return np.reshape(answers, (len(rows), len(horizons)))


def horizon_scores(outcomes: Outcomes, chances: np.ndarray, lives: np.ndarray) -> pd.DataFrame:
    """A row for each horizon. An alarm is a row at which failing within it is more likely than not."""
    alarms = chances > _ALARM
    fails, weights = outcomes
    failing, caught = (
        pd.DataFrame(marked).groupby(lives).any().sum().to_numpy() for marked in (fails, fails & alarms)
    )
    raised = (weights * alarms).sum(axis=0)
    return pd.DataFrame(
        {
            "brier": outcomes.brier(chances),
            "caught": caught / np.where(failing > 0, failing, np.nan),
            "false_alarms": (weights * (alarms & ~fails)).sum(axis=0) / np.where(raised > 0, raised, np.nan),
        }
    )
