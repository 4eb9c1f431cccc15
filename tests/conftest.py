import contextvars
import io
import os
import subprocess
import sys
import warnings
from contextlib import chdir
from pathlib import Path
from unittest.mock import patch

import pytest

import bayes_iohmm as bi
from bayes_iohmm.cli import app


@pytest.fixture(scope="session")
def real_data():
    folder = os.environ.get("BAYES_IOHMM_DATA")
    if not folder or not Path(folder).is_dir():
        pytest.skip("set BAYES_IOHMM_DATA to the folder of public data: see docs/datasets.md")
    return Path(folder)


@pytest.fixture(scope="session")
def quick():
    """Options that leave nothing to be chosen by cross-validation."""
    return {"states": 9, "classes": 3, "weight": 1.0, "baseline": True, "project": True, "covariance": "tied"}


@pytest.fixture(scope="session")
def small(quick):
    """The same for a point estimate that is quick to plan for."""
    return quick | {"method": "gem", "states": 6, "classes": 2, "max_jump": 2}


@pytest.fixture(scope="session")
def history():
    return bi.simulate_fleet(30, censored=0.2, seed=1).fleet


@pytest.fixture(scope="session")
def point(history, small):
    return bi.fit(history, **small)


@pytest.fixture(scope="session")
def process():
    """Runs `bayes-iohmm` in a folder, as a process of its own."""

    def run(folder, *arguments, **options):
        words = [sys.executable, "-m", "bayes_iohmm", *map(str, arguments)]
        return subprocess.run(words, cwd=folder, capture_output=True, text=True, timeout=1200, **options)

    return run


@pytest.fixture(scope="session")
def command():
    """The same within this process, which spares each call some seconds of imports."""

    def run(folder, *arguments, input=""):
        streams = {
            name: io.TextIOWrapper(io.BytesIO(text.encode()), "utf-8", write_through=True)
            for name, text in {"stdin": input, "stdout": "", "stderr": ""}.items()
        }
        with (
            chdir(folder),
            patch.multiple(sys, argv=["bayes-iohmm", *map(str, arguments)], **streams),
            patch.object(app, "gc"),
            warnings.catch_warnings(),
            pytest.raises(SystemExit) as stop,
        ):
            contextvars.Context().run(app.main)
        written = (streams[name].buffer.getvalue().decode() for name in ("stdout", "stderr"))
        return subprocess.CompletedProcess(arguments, stop.value.code, *written)

    return run
