"""The flags that are the keyword arguments of `fit`, `predict` and `plan`."""

from __future__ import annotations

from dataclasses import fields
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from bayes_iohmm.cli.options.flags import Flag, option, passed_as
from bayes_iohmm.common.errors import InputError

if TYPE_CHECKING:
    from bayes_iohmm.inference.priors import Priors


def _named_numbers(text: str, flag: str) -> dict[str, float]:
    pairs = [pair.rpartition("=") for pair in text.split(",")]
    try:
        return {name.strip(): float(number) for name, _, number in pairs}
    except ValueError as error:
        raise InputError(
            f"{flag} is {text!r}. Write it as name=number, with commas between pairs."
        ) from error


def _priors(text: str) -> Priors:
    from bayes_iohmm.inference.priors import Priors

    given = {name.replace("-", "_"): value for name, value in _named_numbers(text, "--priors").items()}
    known = [field.name for field in fields(Priors)]
    for name in given.keys() - set(known):
        raise InputError(f"There is no prior {name!r}. Choose from: {', '.join(known)}.")
    return Priors(**given)


def _future(text: str) -> str | list[str] | dict[str, float]:
    if "=" in text:
        return _named_numbers(text, "--future")
    return [name.strip() for name in text.split(",")] if "," in text else text.strip()


_PANEL = "Model (by default, a weighted set of chains chosen on held-out units)"
_SHAPE = [
    Flag("--form", str, "pace|boosted|warning|limit|steps|direct", "Fit one member of this form."),
    Flag("--classes", int, "N", "How many wear speeds units may have. 1 makes all units alike."),
    Flag("--max-jump", int, "N", "The most stages that one step can advance."),
    Flag("--emissions", str, "shared|per-action", "Whether readings differ by action. Default: shared."),
    Flag("--covariance", str, "tied|full|diagonal", "The readings' noise: tied is the same in all stages."),
    Flag("--baseline/--no-baseline", bool, None, "Subtract each unit's own early readings."),
    Flag("--mid-life/--no-mid-life", bool, None, "Units may be first seen when already worn."),
    Flag("--project/--no-project", bool, None, "Model one learned health index, not every sensor."),
    Flag("--health", str, "SENSOR", "Order the stages by this sensor."),
    Flag("--weight", float, "W", "How many independent readings a row is worth, up to 1."),
    Flag("--priors", str, "NAME=X,...", "Change priors, as in mean_life=400,wear_spread=0.2.", _priors),
    Flag("--preset", str, "paper", "The model and algorithm of Xu et al."),
    Flag("--seed", int, "N", "The same seed gives the same result. Default: 0."),
]

with_shape_options = passed_as("options", _PANEL, _SHAPE)
with_model_options = passed_as(
    "options",
    _PANEL,
    [
        Flag("--method", str, "nuts|gem", "The posterior, or a point estimate alone. Default: nuts."),
        Flag(
            "--states",
            int,
            "K",
            "Fit one chain with K stages of wear. Its form is steps, unless --form is given.",
        ),
        *_SHAPE,
        Flag("--draws", int, "N", "Draws in each run of the sampler. Default: until the runs agree."),
        Flag("--tune", int, "N", "Tuning steps in each run. Default: 10, or 100 with --draws."),
        Flag("--chains", int, "N", "Independent runs of the sampler. Default: 4."),
        Flag(
            "--target-accept",
            float,
            "P",
            "The sampler's acceptance rate. Raise it if draws diverge. Default: 0.8.",
        ),
    ],
)

with_forecast_options = passed_as(
    "forecast",
    "Remaining life",
    [
        Flag("--level", float, "P", "The chance that the band holds the true life. Default: 0.95."),
        Flag("--cap", str, "TIME", "Count remaining life only up to this, such as 125 or '6 weeks'."),
        Flag(
            "--horizon",
            str,
            "TIME",
            "Give the chance of failing within this time, such as 30 or '2 weeks'. "
            "Default: a tenth of a typical life.",
        ),
        Flag(
            "--future",
            str,
            "USE",
            "How the unit will be run: an action, a schedule (high,high,low), shares (low=3,high=1), or "
            "so-far for its own mix. Default: the advised load in a work list or report. Otherwise it "
            "keeps its action, and switches as the training units did.",
            _future,
        ),
    ],
)


CostFile = Annotated[
    Path | None,
    option(
        "FILE",
        "TOML with preventive, corrective, and optionally reward, discount, lead_time, "
        "stop_every and next_stop. Default: a failure is assumed to cost ten replacements.",
    ),
]
ServiceLevel = Annotated[
    float | None, option("P", "The chance that the spares last through the lead time. Default: 0.95.")
]

with_plan_options = passed_as(
    "planning",
    "Policy",
    [
        Flag(
            "--criterion",
            str,
            "mean|cvar",
            "Choose the policy that is best on average (the default), or in the worst fifth of draws.",
        ),
        Flag("--symbols", int, "N", "The number of ranges that the solver cuts readings into. Default: 32."),
    ],
)
