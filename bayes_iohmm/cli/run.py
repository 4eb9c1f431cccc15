"""The `run` command: the whole job."""

from pathlib import Path
from typing import Annotated, Any

import typer

import bayes_iohmm as bi
from bayes_iohmm.cli.options.current import with_events_for
from bayes_iohmm.cli.options.data import with_table_options
from bayes_iohmm.cli.options.flags import Data, with_parallel_options
from bayes_iohmm.cli.options.model import with_forecast_options, with_model_options
from bayes_iohmm.cli.options.plan import CostFile, with_plan_options


@with_parallel_options
@with_plan_options
@with_forecast_options
@with_model_options
@with_table_options
@with_events_for("current")
def run(
    data: Data,
    output: Annotated[
        Path, typer.Option("--output", "-o", metavar="DIR", help="The folder for the five files.")
    ],
    table: dict[str, Any],
    options: dict[str, Any],
    forecast: dict[str, Any],
    planning: dict[str, Any],
    current: Annotated[
        Path | None,
        typer.Option(
            metavar="DATA", help="The units in service. Default: those in DATA that have not failed."
        ),
    ] = None,
    costs: CostFile = None,
) -> None:
    """Fit, predict, plan and decide, and write the report."""
    from bayes_iohmm.cli.job import prepare_folder, whole_job

    prepare_folder(output, reads=[data, current, costs])
    whole_job(bi.read_fleet(data, **table), current, costs, output, options, forecast, planning)
