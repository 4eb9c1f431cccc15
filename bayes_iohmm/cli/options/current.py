"""The flags that go with a table of units in service, which is read as a model's histories were."""

from __future__ import annotations

from collections.abc import Callable
from pathlib import Path
from typing import Any

from bayes_iohmm.cli.options.data import ROW_FLAGS
from bayes_iohmm.cli.options.flags import Command, Flag, flag_group, passed_as
from bayes_iohmm.common.errors import InputError

_PANEL = "Data (the model remembers all of these except --events)"


def _supplemented(command: Any, parameter: str, keywords: dict[str, Any]) -> Any:
    from bayes_iohmm.data.later import Supplemented

    path = command.keywords[parameter]
    return command(**{parameter: Supplemented(path, keywords) if path and keywords else path})


with_current_options = flag_group(
    _PANEL, ROW_FLAGS, lambda command, given: _supplemented(command, "data", given)
)
with_stream_options = passed_as("stream", _PANEL, ROW_FLAGS)


def with_events_for(parameter: str) -> Callable[[Command], Command]:
    """Add `--events` for the second table of a command that also fits.

    By default it has the histories' events.

    It goes below `with_table_options`.
    """

    def call(command: Any, given: dict[str, Any]) -> Any:
        if given and not command.keywords[parameter]:
            raise InputError(f"--{parameter}-events belongs to the table of --{parameter}. Give that too.")
        events = given.get(f"{parameter}_events") or command.keywords["table"].get("events")
        return _supplemented(command, parameter, {"events": events} if events else {})

    flag = Flag(f"--{parameter}-events", Path, "FILE", f"Work orders for --{parameter}. Default: --events.")
    return flag_group("Data", [flag], call)
