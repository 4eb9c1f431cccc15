import os
import subprocess
import sys
from pathlib import Path

import pytest

import bayes_iohmm as bi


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
def command():
    """Runs `bayes-iohmm` in a folder."""

    def run(folder, *arguments, **options):
        words = [sys.executable, "-m", "bayes_iohmm", *map(str, arguments)]
        return subprocess.run(words, cwd=folder, capture_output=True, text=True, **options)

    return run
