import pytest

import bayes_iohmm as bi


@pytest.fixture(scope="session")
def history():
    return bi.simulate_fleet(60, censored=0.3, seed=0).fleet


@pytest.fixture(scope="session")
def point(history, quick):
    return bi.fit(history, method="gem", **quick)


@pytest.fixture(scope="session")
def posterior(history):
    """With every default."""
    return bi.fit(history)
