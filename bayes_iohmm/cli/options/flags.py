"""Flags that several commands share. A group of them reaches a command as one dict of keyword arguments."""

import functools
import inspect
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any, NamedTuple

import typer

from bayes_iohmm.common.errors import InputError
from bayes_iohmm.common.storage import check_writable

Command = Callable[..., Any]

_OUTPUTS = ("output", "predictions", "pomdp", "checkpoint")  # the parameters that name a file to write
_NOT_READ = (*_OUTPUTS, "folder")


def argument(metavar: str, help: str) -> Any:
    return typer.Argument(metavar=metavar, help=help, show_default=False)


def option(metavar: str | None, help: str, *spellings: str, **settings: Any) -> Any:
    return typer.Option(*spellings, metavar=metavar, help=help, **settings)


def write_table(table: Any, path: Path | None) -> None:
    from bayes_iohmm.data.formats import writing  # here, so that --help does not wait for pandas

    writing.write_table(table, path)


def _table_name(path: Path | None) -> Path | None:
    from bayes_iohmm.data.formats.writing import check_table_name

    check_table_name(path)
    return path


OUTPUT = "--output", "-o"
_TABLE_HELP = "Write this file, such as a .csv or an .xlsx, instead of standard output."

Data = Annotated[Path, argument("DATA", "A table of sensor histories, or a folder of them.")]
Model = Annotated[Path, argument("MODEL", "A file written by fit.")]
Policy = Annotated[Path, argument("POLICY", "A file written by plan.")]
Folder = Annotated[Path, argument("DIR", "A folder written by run.")]
TableOutput = Annotated[Path | None, option("FILE", _TABLE_HELP, *OUTPUT, callback=_table_name)]
EveryRow = Annotated[bool, option(None, "Answer at every row, not only at each unit's last.", "--every-row")]
AsOf = Annotated[
    str | None, option("TIME", "The time that the answers are for. Default: the latest in the table.")
]
Seed = Annotated[int, option("N", "The same seed gives the same result.", min=0)]


class Flag(NamedTuple):
    spelling: str
    kind: Any
    metavar: str | None
    help: str
    convert: Callable[[Any], Any] = lambda value: value

    @property
    def name(self) -> str:
        return self.spelling.split("/")[0].removeprefix("--").replace("-", "_")


def flag_group(
    panel: str, flags: list[Flag], call: Callable[[Command, dict[str, Any]], Any], replaces: str | None = None
) -> Callable[[Command], Command]:
    """Make a decorator that adds the flags, and runs `call(command, given)` with those that were given."""

    def parameter(flag: Flag) -> inspect.Parameter:
        settings = option(flag.metavar, flag.help, flag.spelling, rich_help_panel=panel, show_default=False)
        annotation = Annotated[flag.kind | None, settings]  # type: ignore[name-defined]
        return inspect.Parameter(
            flag.name, inspect.Parameter.KEYWORD_ONLY, default=None, annotation=annotation
        )

    def decorate(command: Command) -> Command:
        @functools.wraps(command)
        def wrapper(**named: Any) -> Any:
            values = [(flag, named.pop(flag.name, None)) for flag in flags]
            given = {flag.name: flag.convert(value) for flag, value in values if value not in (None, [])}
            return call(functools.partial(command, **named), given)

        signature = inspect.signature(command, eval_str=True)
        parameters = [parameter for parameter in signature.parameters.values() if parameter.name != replaces]
        parameters += map(parameter, flags)
        wrapper.__signature__ = signature.replace(parameters=parameters)  # type: ignore[attr-defined]
        wrapper.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
        return wrapper

    return decorate


def passed_as(name: str, panel: str, flags: list[Flag]) -> Callable[[Command], Command]:
    """Make a decorator that replaces the command's parameter `name` by the flags."""
    return flag_group(panel, flags, lambda command, given: command(**{name: given}), replaces=name)


def _check_outputs(command: Any, _: object) -> Any:
    """Refuse a file that cannot be written, or that would replace an input or another output."""
    named = command.keywords
    # Only some of a `folder`'s files are read, so its command checks those. --attributes may name a file.
    paths = [value for name, value in named.items() if isinstance(value, Path) and name not in _NOT_READ]
    written: dict[Path, str] = {}
    for name in filter(named.get, _OUTPUTS):
        check_writable(named[name], [*paths, named.get("attributes")])
        if (first := written.setdefault(named[name].resolve(), name)) != name:
            raise InputError(f"--{first} and --{name} are both {named[name]}. Give two files.")
    return command()


with_checked_outputs = flag_group("", [], _check_outputs)


def _in_parallel(command: Command, given: dict[str, Any]) -> Any:
    from bayes_iohmm.runtime.workers import parallel

    with parallel(**given):
        return command()


with_parallel_options = flag_group(
    "Where to run",
    [
        Flag("--jobs", int, "N", "Cores to use. Default: all."),
        Flag("--scheduler", str, "ADDRESS", "Run on this Dask cluster."),
    ],
    _in_parallel,
)
