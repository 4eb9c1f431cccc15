"""The flags that say how to read a table: the histories, or a later one of the units in service."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

from bayes_iohmm.cli.options.flags import Command, Flag, flag_group, passed_as
from bayes_iohmm.common.errors import InputError

_PANEL = "Data (the model remembers all of these except --events)"


def _names(text: str) -> list[str]:
    from bayes_iohmm.data.formats.cells import split_names

    return split_names(text)


def _bins(text: str) -> Any:
    """Read a count, some edges or, for several loads, text such as `speed=3;torque=40,70`."""
    if "=" in text:
        pairs = (part.rpartition("=") for part in text.split(";") if part.strip())
        return {name.strip(): _bins(cuts) for name, _, cuts in pairs}
    try:
        return int(text) if text.strip().isdigit() else [float(edge) for edge in _names(text)]
    except ValueError:
        raise InputError(
            f"Cannot cut at {text!r}. Give --bins a count, such as 3, or edges: 40,70."
        ) from None


# A model remembers these, but a later table may need them again or otherwise.
ROW_FLAGS = [
    Flag("--events", Path, "FILE", "Work orders: each failure or replacement ends a life."),
    Flag(
        "--component", str, "NAME", "Use only this component's work orders. The run command also takes 'all'."
    ),
    Flag("--events-unit", str, "A[,B]", "The work orders' unit column, if it has another name."),
    Flag("--events-time", str, "A[,B]", "The work orders' time, or date and hour, if named otherwise."),
    Flag("--failure-when", list[str], "'A=X,Y'", "Which orders are failures. Given twice, both must hold."),
    Flag("--replacement-when", list[str], "'A=X,Y'", "Which orders are planned replacements."),
    Flag("--repair-when", list[str], "'A=X,Y'", "Which orders are repairs, which undo part of the wear."),
    Flag("--ordered-when", list[str], "'A=X,Y'", "Which orders say that a part is on its way."),
    Flag("--done-when", list[str], "'A=X,Y'", "Which orders were done, if their statuses are not known."),
    Flag(
        "--attributes",
        str,
        "A,B|FILE",
        "Columns that are fixed for a life, such as its make; or a table of them by unit.",
        lambda text: Path(text) if Path(text).is_file() else text,
    ),
    Flag("--age", str, "COLUMN", "A unit's age at each row, for lives first seen part-way."),
    Flag("--tag", str, "COLUMN", "For a row per sensor and time: the column that names the sensor."),
    Flag("--value", str, "COLUMN", "For a row per sensor and time: the column with the reading."),
    Flag("--good-when", list[str], "'A=X,Y'", "Which readings are good, if their qualities are not known."),
    Flag("--missing", str, "A,B", "Values that mean no reading, as in --missing=-9999,0."),
    Flag(
        "--running",
        str,
        "'A>N'",
        "Rows that fail this test are standstill. 'always' means that it never stops.",
    ),
]

with_table_options = passed_as(
    "table",
    "Data",
    [
        Flag("--unit", str, "A[,B]", "The column or columns that name the machine. Default: unit."),
        Flag("--time", str, "A[,B]", "Numbers or timestamps, or a date and an hour column. Default: time."),
        Flag("--action", str, "A[,B]", "The column or columns of load or speed. Default: action."),
        Flag("--failed", str, "COLUMN", "1 on the last row before a failure. Default: failed."),
        Flag(
            "--replaced", str, "COLUMN", "1 on the last row before a planned replacement. Default: replaced."
        ),
        Flag("--all-failed", bool, None, "Every unit ran to failure."),
        Flag("--fails-at", str, "'A>=N'", "A life fails when a reading first crosses this: >= or <=."),
        *ROW_FLAGS,
        Flag("--sensors", str, "A,B", "Use only these readings.", _names),
        Flag("--ignore", str, "A,B", "Leave these columns out.", _names),
        Flag("--bins", str, "N|A,B", "Cut a continuous load into N actions, or at these edges.", _bins),
        Flag("--controllable/--uncontrollable", bool, None, "Whether the operator can choose the action."),
        Flag("--resample", str, "STEP", "Average irregular or dense rows to this step: 10, 1h, 7d."),
        Flag(
            "--on-change/--not-on-change", bool, None, "Whether each value holds until the next is written."
        ),
        Flag("--day-first/--month-first", bool, None, "How to read 01/02/2024, if no date shows it."),
        Flag("--decimal", str, "MARK", "Point or comma: how to read 1,234, if no number shows it."),
        Flag("--encoding", str, "NAME", "The code page of a file that is not Unicode, such as cp1251."),
        Flag("--partitioned", bool, None, "Read Parquet in partitions. Automatic above 20 million rows."),
    ],
)


def _supplemented(command: Any, parameter: str, keywords: dict[str, Any]) -> Any:
    from bayes_iohmm.data.later import Supplemented

    path = command.keywords[parameter]
    return command(**{parameter: Supplemented(path, keywords) if path and keywords else path})


with_current_options = flag_group(
    _PANEL, ROW_FLAGS, lambda command, given: _supplemented(command, "data", given)
)
with_stream_options = passed_as("stream", _PANEL, ROW_FLAGS)


def with_events_for(parameter: str) -> Callable[[Command], Command]:
    """Add `--events` for a second table, beside the histories. It goes below `with_table_options`."""

    def call(command: Any, given: dict[str, Any]) -> Any:
        if given and not command.keywords[parameter]:
            raise InputError(f"--{parameter}-events belongs to the table of --{parameter}. Give that too.")
        events = given.get(f"{parameter}_events") or command.keywords["table"].get("events")
        return _supplemented(command, parameter, {"events": events} if events else {})

    flag = Flag(f"--{parameter}-events", Path, "FILE", f"Work orders for --{parameter}. Default: --events.")
    return flag_group("Data", [flag], call)
