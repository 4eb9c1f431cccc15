"""The `demo` command."""

from pathlib import Path
from typing import Annotated

import typer

import bayes_iohmm as bi
from bayes_iohmm.cli.options.flags import Seed, with_parallel_options
from bayes_iohmm.common.storage import atomic_path
from bayes_iohmm.runtime.progress import note

_COSTS = """\
preventive = 20  # a planned replacement
corrective = 120  # a failure, replacement included
reward = { low = 1.0, medium = 1.09, high = 1.22 }  # for each step run
"""


@with_parallel_options
def demo(
    output: Annotated[
        Path, typer.Option("--output", "-o", metavar="DIR", help="The folder to write.")
    ] = Path("demo"),
    seed: Seed = 0,
) -> None:
    """Do the whole job on simulated pumps that run at three speeds."""
    from bayes_iohmm.data.formats.writing import write_table
    from bayes_iohmm.job.folder import FILES, prepare_folder

    prepare_folder(output, FILES)
    history, costs = output / "demo-history.csv", output / "demo-costs.toml"
    pumps = bi.simulate_fleet(40, censored=0.35, seed=seed).fleet
    write_table(pumps.to_frame().round(3), history)
    with atomic_path(costs) as temporary:
        temporary.write_text(_COSTS)
    note(f"Simulated {len(pumps)} pumps, of which {(~pumps.failed).sum()} still run. To run them yourself:")
    note(f"  bayes-iohmm run {history} --costs {costs} -o DIR")
    bi.run(history, output, costs=costs, seed=seed)
