import os
from pathlib import Path

import pytest


@pytest.fixture(scope="session")
def real_data():
    folder = os.environ.get("BAYES_IOHMM_DATA")
    if not folder or not Path(folder).is_dir():
        pytest.skip("set BAYES_IOHMM_DATA to the folder of public data (docs/results.md says where to get it)")
    return Path(folder)
