"""The flags that say how to read a table, shared by every command that reads one from scratch."""

from __future__ import annotations

import functools
import inspect
from collections.abc import Callable
from typing import Annotated, Any

import typer


def _flag(name: str, kind: Any, spelling: str, metavar: str | None, text: str) -> inspect.Parameter:
    option = typer.Option(spelling, metavar=metavar, help=text, rich_help_panel="Data", show_default=False)
    return inspect.Parameter(
        name, inspect.Parameter.KEYWORD_ONLY, default=None, annotation=Annotated[kind | None, option]
    )


_FLAGS = (
    _flag("unit", str, "--unit", "COLUMN", "Names the machine. Default: unit."),
    _flag("time", str, "--time", "COLUMN", "Numbers or timestamps. Default: time."),
    _flag("action", str, "--action", "COLUMN", "The load or speed that it ran at. Default: action."),
    _flag("failed", str, "--failed", "COLUMN", "1 on the last row before a failure. Default: failed."),
    _flag("sensors", str, "--sensors", "A,B", "Use only these readings."),
    _flag("ignore", str, "--ignore", "A,B", "Use every reading but these."),
    _flag("all_failed", bool, "--all-failed", None, "Every unit ran to failure."),
)


def with_table_options(command: Callable[..., Any]) -> Callable[..., Any]:
    """Replace a command's `table` parameter by the data flags.

    The command gets the flags that were given, as keyword arguments for `read_fleet`.
    """
    signature = inspect.signature(command, eval_str=True)
    own = [parameter for name, parameter in signature.parameters.items() if name != "table"]

    @functools.wraps(command)
    def wrapper(*positional: Any, **named: Any) -> Any:
        given = {flag.name: named.pop(flag.name, None) for flag in _FLAGS}
        table = {name: value for name, value in given.items() if value is not None}
        for name in {"sensors", "ignore"} & table.keys():
            table[name] = table[name].split(",")
        return command(*positional, table=table, **named)

    parameters = [*own, *_FLAGS]
    wrapper.__signature__ = signature.replace(parameters=parameters)  # type: ignore[attr-defined]
    wrapper.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    return wrapper
