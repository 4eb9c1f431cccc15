"""The commands on a fleet: the whole job, its steps, and the studies of how good the result is."""

import io
import sys
from pathlib import Path
from typing import Annotated, Any, cast

import bayes_iohmm as bi
from bayes_iohmm.cli.options.data import (
    with_current_options,
    with_events_for,
    with_stream_options,
    with_table_options,
)
from bayes_iohmm.cli.options.flags import (
    OUTPUT,
    AsOf,
    Data,
    EveryRow,
    Folder,
    Model,
    Policy,
    Seed,
    TableOutput,
    argument,
    option,
    with_parallel_options,
    write_table,
)
from bayes_iohmm.cli.options.model import (
    CostFile,
    ServiceLevel,
    with_forecast_options,
    with_model_options,
    with_plan_options,
    with_shape_options,
)
from bayes_iohmm.common.errors import InputError
from bayes_iohmm.common.storage import atomic_path, check_writable
from bayes_iohmm.runtime.progress import note, warn

_COSTS = """\
preventive = 20  # a planned replacement
corrective = 120  # a failure, replacement included
reward = { low = 1.0, medium = 1.09, high = 1.22 }  # for each step run
"""


@with_parallel_options
def demo(
    folder: Annotated[Path, option("DIR", "The folder to write.", *OUTPUT)] = Path("demo"), seed: Seed = 0
) -> None:
    """Do the whole job on simulated pumps that run at three speeds."""
    from bayes_iohmm.job.folder import FILES, prepare_folder

    prepare_folder(folder, FILES)
    history = folder / "demo-history.csv"
    costs = folder / "demo-costs.toml"
    pumps = bi.simulate_fleet(40, censored=0.35, seed=seed).fleet
    write_table(pumps.to_frame().round(3), history)
    with atomic_path(costs) as temporary:
        temporary.write_text(_COSTS)
    note(f"Simulated {len(pumps)} pumps, of which {(~pumps.failed).sum()} still run. To run them yourself:")
    note(f"  bayes-iohmm run {history} --costs {costs} -o DIR")
    bi.run(history, folder, costs=costs, seed=seed)


@with_parallel_options
@with_plan_options
@with_forecast_options
@with_model_options
@with_table_options
def run(
    data: Annotated[
        Path,
        argument(
            "DATA", "A table of sensor histories, or a folder of them. Or a run's folder, to fit again."
        ),
    ],
    table: dict[str, Any],
    options: dict[str, Any],
    forecast: dict[str, Any],
    planning: dict[str, Any],
    folder: Annotated[Path | None, option("DIR", "The folder to write.", *OUTPUT)] = None,
    current: Annotated[
        Path | None, option("DATA", "The units in service. Default: those in DATA that still run.")
    ] = None,
    current_events: Annotated[
        Path | None, option("FILE", "Work orders for --current. Default: --events.", rich_help_panel="Data")
    ] = None,
    costs: CostFile = None,
    service_level: ServiceLevel = None,
    as_of: AsOf = None,
) -> None:
    """Fit, predict, plan and decide, and write the report. With --component all, for every part.

    `run DIR` fits a folder again from its record, with the options that it had.
    """
    keywords = table | options | forecast | planning
    keywords.update(current=current, current_events=current_events, costs=costs)
    bi.run(data, folder, service_level=service_level, as_of=as_of, **keywords)


@with_parallel_options
@with_forecast_options
@with_stream_options
def update(
    folder: Folder,
    forecast: dict[str, Any],
    stream: dict[str, Any],
    data: Annotated[Path | None, argument("DATA", "New readings: of a day, a month or everything.")] = None,
    service_level: ServiceLevel = None,
    as_of: AsOf = None,
) -> None:
    """Add an export to a folder's record, and refresh its forecasts, advice and report, without fitting."""
    bi.update(folder, data, service_level=service_level, as_of=as_of, **forecast, **stream)


@with_parallel_options
def review(folder: Folder, output: TableOutput = None) -> None:
    """Set each life that has ended since the fit beside what was said of it, as CSV."""
    from bayes_iohmm.job.folder import CONTENTS, MODEL, POLICY, RECORD
    from bayes_iohmm.job.work_list import rounded

    check_writable(output, reads=[folder / name for name in (CONTENTS, MODEL, POLICY, RECORD)])
    write_table(rounded(bi.review(folder)), output)


@with_parallel_options
@with_table_options
def audit(
    data: Data,
    table: dict[str, Any],
    model: Annotated[
        Path | None, option("FILE", "Judge by this model or policy. Default: by the table itself.")
    ] = None,
    output: TableOutput = None,
) -> None:
    """List what is doubtful in the records, as CSV, without fitting."""
    findings = bi.audit(data, model, **table)
    write_table(findings, output)
    if findings.empty:
        note("Nothing doubtful was found.")


@with_parallel_options
@with_model_options
@with_table_options
def fit(
    data: Data,
    output: Annotated[Path, option("FILE", "The model file to write.", *OUTPUT)],
    table: dict[str, Any],
    options: dict[str, Any],
) -> None:
    """Learn how the machines wear, and save the model."""
    fitted = bi.fit(bi.read_fleet(data, **table), **options)
    fitted.save(output)
    note(f"{fitted.summary().without_warnings()}\nWrote {output}")


@with_parallel_options
@with_forecast_options
@with_current_options
def predict(
    model: Model,
    data: Data,
    forecast: dict[str, Any],
    every_row: EveryRow = False,
    as_of: AsOf = None,
    output: TableOutput = None,
) -> None:
    """Say how long each unit has left, as CSV."""
    from bayes_iohmm.decision.planning import load_fit

    fitted = load_fit(model)
    table = fitted.predict(data, every_row=every_row, as_of=as_of, **forecast)
    warn(fitted.warnings)
    write_table(table, output)


@with_parallel_options
@with_plan_options
def plan(
    model: Model,
    output: Annotated[Path, option("FILE", "The policy file to write.", *OUTPUT)],
    planning: dict[str, Any],
    costs: CostFile = None,
    pomdp: Annotated[Path | None, option("FILE", "Also write the POMDP, in Cassandra's format.")] = None,
    seed: Seed = 0,
) -> None:
    """Find when to replace and at which load to run, and save the policy."""
    from bayes_iohmm.decision.planning import load_fit
    from pomdp_solver import write_pomdp

    planned = bi.plan(load_fit(model), costs, seed=seed, **planning)
    planned.save(output)
    note(f"{planned}\nWrote {output}")
    if pomdp:
        with atomic_path(pomdp) as temporary:
            write_pomdp(planned.to_pomdp(), temporary)
        note(f"Wrote {pomdp}")


@with_parallel_options
@with_current_options
def decide(
    policy: Policy,
    data: Data,
    every_row: EveryRow = False,
    rule: Annotated[
        str,
        option(
            "readings|hard|soft|one-reading",
            "Judge wear from the full readings or, for comparison, by one of the paper's rules.",
        ),
    ] = "readings",
    max_replacements: Annotated[
        int | None, option("N", "Replace only the N units for which waiting costs most.", min=0)
    ] = None,
    as_of: AsOf = None,
    output: TableOutput = None,
) -> None:
    """Say what to do with each unit, as CSV: the load to run it at, or to replace or inspect it."""
    plan = _load_and_warn(policy)
    table = plan.decide(data, every_row=every_row, rule=rule, max_replacements=max_replacements, as_of=as_of)
    write_table(table, output)


@with_forecast_options
@with_stream_options
def monitor(
    policy: Policy,
    forecast: dict[str, Any],
    stream: dict[str, Any],
    checkpoint: Annotated[
        Path | None, option("FILE", "Keep the rows and answers in this record, and go on from it.")
    ] = None,
) -> None:
    """Read CSV or JSON lines from standard input, and answer each row at once."""
    from bayes_iohmm.monitoring.serving import serve

    if sys.stdin is None:
        raise InputError("Standard input is closed. Send the rows through a pipe, or add < FILE.")
    plan = _load_and_warn(policy)
    with bi.Monitor(plan, checkpoint=checkpoint, **stream, **forecast) as live:
        if sys.stdin.isatty():
            note("Reading rows from the keyboard. To read a file, add < FILE.")
        serve(live, cast("io.BufferedIOBase", sys.stdin.buffer), sys.stdout.buffer)


@with_parallel_options
@with_forecast_options
@with_current_options
def report(
    source: Annotated[
        Path, argument("MODEL_OR_POLICY", "A file written by plan; or by fit, for a report without advice.")
    ],
    data: Data,
    output: Annotated[Path, option("FILE", "The HTML file to write.", *OUTPUT)],
    forecast: dict[str, Any],
    as_of: AsOf = None,
) -> None:
    """Write the report on the units in service: one HTML file that works offline."""
    loaded = bi.load(source)
    bi.write_report(loaded, data, output, as_of=as_of, **forecast)
    warn(loaded.summary().warnings)
    note(f"Wrote {output}")


@with_parallel_options
@with_model_options
@with_table_options
@with_events_for("test")
def evaluate(
    data: Data,
    table: dict[str, Any],
    options: dict[str, Any],
    test: Annotated[Path | None, option("FILE", "Predict these units, instead of cross-validating.")] = None,
    true_lives: Annotated[
        Path | None, option("FILE", "The life left after each test unit's last row.")
    ] = None,
    folds: Annotated[int, option("N", "The number of folds of units to cross-validate.")] = 5,
    cap: Annotated[float | None, option("N", "Also score lives counted up to N.")] = None,
    costs: Annotated[
        Path | None,
        option("FILE", "Give what the policy would have cost on the held-out lives, instead of scores."),
    ] = None,
    predictions: Annotated[Path | None, option("FILE", "Also write every prediction here.")] = None,
    output: TableOutput = None,
) -> None:
    """Score remaining life, or with --costs the policy, on units that the model has not seen."""
    from bayes_iohmm.decision.policy.problem import check_problem

    if costs and true_lives:
        raise InputError(
            "Replay needs whole histories, and these are cut short. Drop --true-lives or --costs."
        )
    fleet = bi.read_fleet(data, **table)
    prices = costs and bi.Costs.read(costs, table.get("component"))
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


@with_parallel_options
@with_shape_options
@with_table_options
def select(
    data: Data,
    table: dict[str, Any],
    options: dict[str, Any],
    states: Annotated[
        str | None,
        option("K,K|K-K", "The numbers of stages to compare. Default: a range that suits the lives."),
    ] = None,
    output: TableOutput = None,
) -> None:
    """Compare numbers of stages by likelihood, AIC, BIC and held-out units, as CSV."""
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


@with_parallel_options
def simulate(
    policy: Policy,
    runs: Annotated[int, option("N", "The number of simulated runs.")] = 500,
    steps: Annotated[int, option("N", "The length of a run, which spans many lives.")] = 50_000,
    seed: Seed = 0,
    output: TableOutput = None,
) -> None:
    """Compare the policy with the usual rules on simulated units, as CSV with standard errors."""
    write_table(_load_and_warn(policy).simulate(runs=runs, steps=steps, seed=seed), output)


@with_parallel_options
@with_model_options
@with_table_options
@with_events_for("current")
def sensitivity(
    data: Data,
    table: dict[str, Any],
    options: dict[str, Any],
    costs: CostFile = None,
    studies: Annotated[
        str | None,
        option("A,B", "Any of states, perturbation, constraint, costs, discount, priors. Default: all."),
    ] = None,
    current: Annotated[
        Path | None, option("FILE", "The units for which the study of priors answers.")
    ] = None,
    output: TableOutput = None,
) -> None:
    """Change the model, the costs or the priors, and see what the policy does, as CSV.

    It makes many fits, so here the default method is gem.
    """
    if costs is None:
        note("Without --costs, a failure is assumed to cost ten planned replacements.")
    names = None if studies is None else [name.strip() for name in studies.split(",")]
    fleet = bi.read_fleet(data, **table)
    write_table(bi.sensitivity(fleet, costs, studies=names, current=current, **options), output)


def _load_and_warn(policy: Path) -> "bi.Plan":
    from bayes_iohmm.decision.planning import load_plan

    loaded = load_plan(policy)
    warn([*loaded.fit.warnings, *loaded.warnings])
    return loaded
