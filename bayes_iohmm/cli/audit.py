"""The `audit` command."""

from pathlib import Path
from typing import Annotated, Any

import typer

import bayes_iohmm as bi
from bayes_iohmm.cli.options.data import with_table_options
from bayes_iohmm.cli.options.flags import Data, TableOutput, with_parallel_options
from bayes_iohmm.common.storage import check_writable
from bayes_iohmm.runtime.progress import note


@with_parallel_options
@with_table_options
def audit(
    data: Data,
    table: dict[str, Any],
    model: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="Judge by this model or policy. Default: by the table itself."),
    ] = None,
    output: TableOutput = None,
) -> None:
    """List what is doubtful in the records, as CSV, without fitting."""
    from bayes_iohmm.data.formats.writing import write_table

    check_writable(output, reads=[data, model])
    findings = bi.audit(data, model, **table)
    write_table(findings, output)
    if findings.empty:
        note("Nothing doubtful was found.")
