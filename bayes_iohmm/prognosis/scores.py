"""How good predictions of remaining life were, once the true lives are known."""

from __future__ import annotations

import math

import numpy as np
import pandas as pd

from bayes_iohmm.model.remaining_life import RemainingLife

LEVELS = (50, 80, 90, 95)  # of the bands, in per cent
SMALLEST_TAIL = 1e-3  # down to which a survival curve is needed
_ALPHA = 0.2  # and the next: the usual settings of the alpha-lambda score
_LAMBDA = 0.5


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
    truth, error = predictions["true"], predictions["mean"] - predictions["true"]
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
