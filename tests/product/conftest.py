import pytest

import bayes_iohmm as bi


@pytest.fixture(scope="session")
def history():
    return bi.simulate_fleet(20, censored=0.3, seed=1).fleet.to_frame()


@pytest.fixture(scope="session")
def point(history, quick):
    return bi.fit(history, method="gem", **quick)


@pytest.fixture
def folder(tmp_path, history, point):
    """Holds history.csv and model.nc."""
    history.to_csv(tmp_path / "history.csv", index=False)
    point.save(tmp_path / "model.nc")
    return tmp_path
