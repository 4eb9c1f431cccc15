"""The `select` command."""

from typing import Annotated, Any

import typer

import bayes_iohmm as bi
from bayes_iohmm.cli.options.data import with_table_options
from bayes_iohmm.cli.options.flags import Data, TableOutput, with_parallel_options
from bayes_iohmm.cli.options.model import with_shape_options
from bayes_iohmm.common.errors import InputError
from bayes_iohmm.common.storage import check_writable


@with_parallel_options
@with_shape_options
@with_table_options
def select(
    data: Data,
    table: dict[str, Any],
    options: dict[str, Any],
    states: Annotated[
        str | None,
        typer.Option(
            metavar="K,K|K-K", help="The numbers of stages to compare. Default: a range that suits the lives."
        ),
    ] = None,
    output: TableOutput = None,
) -> None:
    """Compare numbers of stages by likelihood, AIC, BIC and held-out units, as CSV."""
    from bayes_iohmm.data.formats.writing import write_table

    check_writable(output, reads=[data])
    sizes = None if states is None else _sizes(states)
    write_table(bi.select(bi.read_fleet(data, **table), sizes, **options), output)


def _sizes(text: str) -> list[int]:
    try:
        spans = [[int(end) for end in part.split("-", 1)] for part in text.split(",")]
    except ValueError:
        raise InputError(
            f"--states is {text!r}. Give numbers such as 4,6,9 or a range such as 4-8."
        ) from None
    return [size for span in spans for size in range(span[0], min(span[-1], span[0] + 1000) + 1)]
