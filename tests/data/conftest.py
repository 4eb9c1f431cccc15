import numpy as np
import pytest

from bayes_iohmm.data.reader import read_fleet


@pytest.fixture
def saved(tmp_path):
    def save(content, name="table.csv"):
        path = tmp_path / name
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return save


@pytest.fixture
def read(saved):
    return lambda content, **options: read_fleet(saved(content), **options)


@pytest.fixture(scope="session")
def assert_same():
    def check(fleet, expected):
        assert fleet.units == expected.units
        for name in ("sensors", "actions", "step", "time_unit"):
            assert getattr(fleet.schema, name) == getattr(expected.schema, name)
        for name in ("failed", "replaced", "offsets", "times", "actions", "readings", "recorded"):
            np.testing.assert_array_equal(getattr(fleet, name), getattr(expected, name), err_msg=name)

    return check
