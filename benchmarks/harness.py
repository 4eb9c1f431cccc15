"""What the benchmark scripts share: finding the public data, timing, and the command line."""

from __future__ import annotations

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, redirect_stdout
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd

import bayes_iohmm as bi

Figures = dict[str, Any]

# For studies of many fits. Forecasts use 100 draws, and the rest of a default run serves the diagnostics.
SHORT_RUNS = {"draws": 50, "tune": 30, "chains": 2}


def data_file(name: str) -> Path:
    folder = os.environ.get("BAYES_IOHMM_DATA")
    if not folder:
        sys.exit("Set BAYES_IOHMM_DATA to the folder of public data. docs/datasets.md says where to get it.")
    return Path(folder).resolve() / name


def cmapss(kind: str, name: str = "FD001") -> Path:
    return data_file(f"cmapss/{kind}_{name}.txt")


def best_seconds(*works: Callable[[], Any], rounds: int = 20, in_a_row: int = 1) -> list[float]:
    """The least time of each, taken in turns so that a busy moment hits all alike. Each runs once first."""
    least = [float("inf")] * len(works)
    for round_number in range(rounds + 1):
        for index, work in [turn for turn in enumerate(works) for _ in range(in_a_row)]:
            began = time.perf_counter()
            work()
            if round_number:
                least[index] = min(least[index], time.perf_counter() - began)
    return least


@contextmanager
def releases(earlier: str = "fa79446") -> Iterator[list[Callable[[str], None]]]:
    """Give two functions that run a line of Python with `bi` imported: of this code, and of version 0.2."""
    root = Path(__file__).parents[1]
    loop = "import bayes_iohmm as bi\nwith bi.quiet():\n while line := input(): exec(line); print(flush=True)"

    def run(process: subprocess.Popen[str], line: str) -> None:
        assert process.stdin and process.stdout
        print(line, file=process.stdin, flush=True)
        if not process.stdout.readline():
            sys.exit(f"This failed: {line}")

    with tempfile.TemporaryDirectory() as old, ExitStack() as running:
        archive = subprocess.run(["git", "archive", earlier], cwd=root, capture_output=True, check=True)
        subprocess.run(["tar", "-x"], cwd=old, input=archive.stdout, check=True)
        runners = []
        for folder in (root, old):
            process = subprocess.Popen(
                [sys.executable, "-c", loop],
                cwd=folder,
                env=os.environ | {"PYTHONPATH": "solver"},
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                text=True,
            )
            running.callback(process.communicate, "\n")
            runners.append(partial(run, process))
        yield runners


def main(description: str | None, parts: Mapping[str, Callable[[], Figures]]) -> None:
    """Run the chosen parts, and print their figures: numbers or tables."""
    parser = argparse.ArgumentParser(description=description, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--only", nargs="+", choices=list(parts), default=list(parts))
    parser.add_argument("--json", action="store_true", help="print the figures as one JSON object")
    arguments, figures = parser.parse_args(), {}
    warnings.simplefilter("ignore", bi.FitWarning)
    for part in arguments.only:
        with bi.quiet(), redirect_stdout(sys.stderr):
            found = parts[part]()
        figures |= found
        for name, value in found.items():
            shown = (
                f"\n{value.to_string(index=False, float_format='{:.5g}'.format)}"
                if isinstance(value, pd.DataFrame)
                else f"{value:.4g}"
            )
            print(f"{name}: {shown}", file=sys.stderr if arguments.json else sys.stdout, flush=True)
    if arguments.json:
        print(
            json.dumps(figures, indent=1, default=lambda table: json.loads(table.to_json(orient="records")))
        )
