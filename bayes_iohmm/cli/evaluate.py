"""The `evaluate` command."""

from pathlib import Path
from typing import Annotated, Any

import typer

import bayes_iohmm as bi
from bayes_iohmm.cli.options.current import with_events_for
from bayes_iohmm.cli.options.data import with_table_options
from bayes_iohmm.cli.options.flags import Data, TableOutput, with_parallel_options
from bayes_iohmm.cli.options.model import with_model_options
from bayes_iohmm.common.errors import InputError
from bayes_iohmm.common.storage import check_outputs
from bayes_iohmm.runtime.progress import note


def _file(help: str) -> Any:
    return typer.Option(metavar="FILE", help=help)


@with_parallel_options
@with_model_options
@with_table_options
@with_events_for("test")
def evaluate(
    data: Data,
    table: dict[str, Any],
    options: dict[str, Any],
    test: Annotated[Path | None, _file("Predict these units, instead of cross-validating.")] = None,
    true_lives: Annotated[Path | None, _file("The life left after each test unit's last row.")] = None,
    folds: Annotated[
        int, typer.Option(metavar="N", help="The number of folds of units to cross-validate.")
    ] = 5,
    cap: Annotated[float | None, typer.Option(metavar="N", help="Also score lives counted up to N.")] = None,
    costs: Annotated[
        Path | None, _file("Give what the policy would have cost on the held-out lives, instead of scores.")
    ] = None,
    predictions: Annotated[Path | None, _file("Also write every prediction here.")] = None,
    output: TableOutput = None,
) -> None:
    """Score remaining life, or with --costs the policy, on units that the model has not seen."""
    from bayes_iohmm.data.formats.writing import write_table
    from bayes_iohmm.decision.policy.problem import check_problem

    check_outputs({"--output": output, "--predictions": predictions}, reads=[data, test, true_lives, costs])
    if costs and true_lives:
        raise InputError(
            "Replay needs whole histories, and these are cut short. Drop --true-lives or --costs."
        )
    fleet, prices = bi.read_fleet(data, **table), costs and bi.Costs.read(costs, table.get("component"))
    if prices:
        check_problem(fleet.schema, prices, None)
    evaluation = bi.evaluate(fleet, test, true_lives, folds=folds, cap=cap, **options)
    note(str(evaluation))
    if predictions:
        write_table(evaluation.predictions, predictions)
    result = evaluation.scores
    if prices:
        result = bi.replay(evaluation.folds, prices, seed=options.get("seed", 0))
        note(result.attrs["caveat"])
    write_table(result, output)
