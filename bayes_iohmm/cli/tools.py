"""The commands for raw vibration, and for any POMDP."""

import json
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

import bayes_iohmm as bi
from bayes_iohmm.cli.options.flags import Seed, TableOutput, option, write_table
from bayes_iohmm.common.errors import InputError
from bayes_iohmm.common.storage import atomic_path, check_writable
from bayes_iohmm.runtime.progress import note

if TYPE_CHECKING:
    from pomdp_solver import Solution


def features(
    folder: Annotated[
        Path,
        typer.Argument(help="One unit's snapshots (1.csv, 2.csv, ...), or folders of conditions and units."),
    ],
    output: TableOutput = None,
) -> None:
    """Turn raw vibration snapshots into a table of features, ready for fit.

    Each channel gives its RMS, mean, standard deviation, skewness, kurtosis, peak to peak, energy, and crest,
    shape, impulse and margin factors. Skewness and kurtosis are the usual ones: 0 and 3 for Gaussian noise.
    """
    check_writable(output, reads=folder.rglob("*[0-9].*"))  # the snapshots
    write_table(bi.vibration_features(folder), output)


def solve(
    file: Annotated[Path, typer.Argument(metavar="FILE.pomdp", help="A problem in Cassandra's format.")],
    precision: Annotated[float, option("P", "Stop when the bounds are this close.", min=0)] = 1e-3,
    time_limit: Annotated[
        float | None, option("S", "Stop after this many seconds: 60, if no limit is given.", min=0)
    ] = None,
    max_iterations: Annotated[
        int | None, option("N", "Stop after this many iterations, repeatably.", min=0)
    ] = None,
    max_vectors: Annotated[
        int | None, option("N", "Limit the policy to this many alpha vectors.", min=1)
    ] = None,
    alphas: Annotated[
        Path | None, option("FILE", "Write the alpha vectors, in pomdp-solve's format.")
    ] = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print the result as JSON.")] = False,
    seed: Seed = 0,
) -> None:
    """Solve any discounted POMDP, with a lower and an upper bound on its value at the start belief.

    Both bounds hold wherever it stops. Values are rewards: a file of costs gives negative ones.
    """
    import pomdp_solver

    if alphas is not None:
        check_writable(alphas)
        if alphas.exists() and file.exists() and alphas.samefile(file):
            raise InputError(f"--alphas would overwrite the problem {file}. Choose another path.")
    try:
        pomdp = pomdp_solver.read_pomdp(file)
        note(f"Solving a {pomdp}. The first run also compiles the solver.")
        solution = pomdp_solver.solve(
            pomdp,
            precision=precision,
            max_iterations=max_iterations,
            time_limit=time_limit,
            max_vectors=max_vectors,
            seed=seed,
            progress=_notes_at_doubling_times(),
        )
    except pomdp_solver.POMDPError as error:
        raise InputError(str(error)) from error

    result = {
        name: getattr(solution, name) for name in ("lower", "upper", "seconds", "iterations", "stopped")
    }
    result["vectors"] = len(solution.policy)
    print(json.dumps(result) if as_json else f"{_summary(solution)} Stopped on {solution.stopped}.")
    if alphas is not None:
        with atomic_path(alphas) as temporary:
            pomdp_solver.write_alphas(solution.policy, temporary)


def _notes_at_doubling_times() -> Callable[["Solution"], None]:
    due = 1.0

    def show(solution: "Solution") -> None:
        nonlocal due
        if solution.seconds >= due and not solution.stopped:
            due = min(2 * solution.seconds, solution.seconds + 30)
            note(_summary(solution))

    return show


def _summary(solution: "Solution") -> str:
    return (
        f"The value is from {solution.lower:.7g} to {solution.upper:.7g} after {solution.seconds:.2f} s "
        f"({solution.iterations} iterations, {len(solution.policy)} vectors)."
    )
