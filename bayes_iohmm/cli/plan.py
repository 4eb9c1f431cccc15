"""The `plan` command."""

from pathlib import Path
from typing import Annotated, Any

import typer

import bayes_iohmm as bi
from bayes_iohmm.cli.options.flags import Model, Seed, with_parallel_options
from bayes_iohmm.cli.options.plan import CostFile, with_plan_options
from bayes_iohmm.common.storage import atomic_path, check_outputs
from bayes_iohmm.runtime.progress import note


@with_parallel_options
@with_plan_options
def plan(
    model: Model,
    output: Annotated[Path, typer.Option("--output", "-o", metavar="FILE", help="The policy file to write.")],
    planning: dict[str, Any],
    costs: CostFile = None,
    pomdp: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Also write the POMDP, in Cassandra's format.")
    ] = None,
    seed: Seed = 0,
) -> None:
    """Find when to replace and at which load to run, and save the policy."""
    from bayes_iohmm.decision.loading import load_fit
    from pomdp_solver import write_pomdp

    check_outputs({"--output": output, "--pomdp": pomdp}, reads=[model, costs])
    planned = bi.plan(load_fit(model), costs, seed=seed, **planning)
    planned.save(output)
    note(f"{planned}\nWrote {output}")
    if pomdp:
        with atomic_path(pomdp) as temporary:
            write_pomdp(planned.to_pomdp(), temporary)
        note(f"Wrote {pomdp}")
