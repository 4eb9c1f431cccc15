"""The `update` command."""

from pathlib import Path
from typing import Annotated, Any

import typer

import bayes_iohmm as bi
from bayes_iohmm.cli.options.current import with_stream_options
from bayes_iohmm.cli.options.flags import Data, with_parallel_options
from bayes_iohmm.cli.options.model import with_forecast_options
from bayes_iohmm.cli.options.plan import ServiceLevel


@with_parallel_options
@with_forecast_options
@with_stream_options
def update(
    folder: Annotated[
        Path, typer.Argument(metavar="DIR", help="A folder written by run.", show_default=False)
    ],
    data: Data,
    forecast: dict[str, Any],
    stream: dict[str, Any],
    service_level: ServiceLevel = None,
) -> None:
    """Refresh a folder's forecasts, advice and report from today's records, without fitting."""
    bi.update(folder, data, service_level=service_level, **forecast, **stream)
