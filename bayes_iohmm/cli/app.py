"""The `bayes-iohmm` command: its subcommands, and how errors, warnings and interruptions reach the user."""

import gc
import os
import sys
import warnings
from typing import Annotated, Any

import typer

import bayes_iohmm as bi
from bayes_iohmm.cli import commands, tools
from bayes_iohmm.cli.options.flags import with_checked_outputs
from bayes_iohmm.common.errors import FitWarning, InputError

_INTERRUPTED = 130

app = typer.Typer(
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
)

for panel, module, names in [
    ("The whole job", commands, "demo run update review"),
    ("Step by step", commands, "audit fit predict plan decide monitor report"),
    ("How good is it?", commands, "evaluate select simulate sensitivity"),
    ("Tools", tools, "features solve"),
]:
    for name in names.split():
        app.command(rich_help_panel=panel)(with_checked_outputs(getattr(module, name)))


def _show_version(wanted: bool) -> None:
    if wanted:
        print(bi.__version__)
        raise typer.Exit


@app.callback()
def _root(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, help="Show the version.")
    ] = False,
) -> None:
    """Remaining life with credible bands, and maintenance decisions, from a fleet's sensor histories."""


def _show_warning(message: Any, category: type[Warning], *_: Any) -> None:
    kind = "Warning" if category is FitWarning else category.__name__
    print(f"{kind}: {message}", file=sys.stderr)


def _refuse(reason: str) -> None:
    print(f"Error: {reason}", file=sys.stderr)
    sys.exit(2)


def main() -> None:
    warnings.showwarning = _show_warning  # type: ignore[assignment]
    gc.set_threshold(50_000)  # imports make a million objects, and hardly any garbage
    try:
        app()
    except InputError as error:
        _refuse(str(error))
    except RuntimeError as error:
        if "no locator available" not in str(error):  # numba's words
            raise
        _refuse("compiled code has nowhere to go. Set NUMBA_CACHE_DIR to a writable folder.")
    except MemoryError:
        sys.exit("Error: out of memory. Use fewer rows, sensors or states.")
    except SystemExit as stop:
        if stop.code != _INTERRUPTED:
            raise
        print("Stopped. No file was left half written.", file=sys.stderr, flush=True)
        sys.stdout.flush()
        os._exit(_INTERRUPTED)  # a worker thread may be deep in a kernel, and has nothing to save
    finally:
        gc.freeze()  # or leaving would take half a second
