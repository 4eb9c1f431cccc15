"""The `fit` command."""

from pathlib import Path
from typing import Annotated, Any

import typer

import bayes_iohmm as bi
from bayes_iohmm.cli.options.data import with_table_options
from bayes_iohmm.cli.options.flags import Data, with_parallel_options
from bayes_iohmm.cli.options.model import with_model_options
from bayes_iohmm.common.storage import check_writable
from bayes_iohmm.runtime.progress import note


@with_parallel_options
@with_model_options
@with_table_options
def fit(
    data: Data,
    output: Annotated[Path, typer.Option("--output", "-o", metavar="FILE", help="The model file to write.")],
    table: dict[str, Any],
    options: dict[str, Any],
) -> None:
    """Learn how the machines wear, and save the model."""
    check_writable(output, reads=[data])
    fitted = bi.fit(bi.read_fleet(data, **table), **options)
    fitted.save(output)
    note(f"{fitted.summary().without_warnings()}\nWrote {output}")
