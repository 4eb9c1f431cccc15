import warnings

import pytest

import bayes_iohmm as bi


@pytest.fixture(scope="session")
def history():
    return bi.simulate_fleet(60, censored=0.3, seed=0).fleet


@pytest.fixture(scope="session")
def point(history, quick):
    return bi.fit(history, method="gem", **quick)


@pytest.fixture(scope="session")
def posterior(history, quick):
    with warnings.catch_warnings(action="ignore", category=bi.FitWarning):  # of so few draws
        return bi.fit(history, **quick | {"states": 14, "classes": 5}, draws=100, chains=2)
