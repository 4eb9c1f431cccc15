"""The `simulate` command."""

from typing import Annotated

import typer

from bayes_iohmm.cli.options.flags import Seed, TableOutput, with_parallel_options
from bayes_iohmm.cli.options.plan import Policy, load_and_warn
from bayes_iohmm.common.storage import check_writable


@with_parallel_options
def simulate(
    policy: Policy,
    runs: Annotated[int, typer.Option(metavar="N", help="The number of simulated runs.")] = 500,
    steps: Annotated[
        int, typer.Option(metavar="N", help="The length of a run, which spans many lives.")
    ] = 50_000,
    seed: Seed = 0,
    output: TableOutput = None,
) -> None:
    """Compare the policy with the usual rules on simulated units, as CSV with standard errors."""
    from bayes_iohmm.data.formats.writing import write_table

    check_writable(output, reads=[policy])
    write_table(load_and_warn(policy).simulate(runs=runs, steps=steps, seed=seed), output)
