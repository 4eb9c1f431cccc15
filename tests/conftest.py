import os
import subprocess
import sys
from pathlib import Path

import pytest


@pytest.fixture(scope="session")
def real_data():
    folder = os.environ.get("BAYES_IOHMM_DATA")
    if not folder or not Path(folder).is_dir():
        pytest.skip("set BAYES_IOHMM_DATA to the folder of public data: see docs/results.md")
    return Path(folder)


@pytest.fixture(scope="session")
def quick():
    """Options that leave nothing to be chosen by cross-validation."""
    return {"states": 9, "classes": 3, "weight": 1.0, "baseline": True, "project": True, "covariance": "tied"}


@pytest.fixture(scope="session")
def command():
    """Runs `bayes-iohmm` in a folder."""

    def run(folder, *arguments, **options):
        words = [sys.executable, "-m", "bayes_iohmm", *map(str, arguments)]
        return subprocess.run(words, cwd=folder, capture_output=True, text=True, **options)

    return run
