import gzip

import numpy as np
import pytest

from bayes_iohmm.common.errors import InputError
from bayes_iohmm.data.reader import as_fleet, read_fleet
from bayes_iohmm.data.true_lives import read_true_lives


def engines(*settings):
    """Two engines in NASA's layout, with made-up readings."""
    rows = [
        f"{unit} {cycle} {setting} " + " ".join(f"{unit * sensor + cycle % 2}.5" for sensor in range(1, 22))
        for unit in (1, 2)
        for cycle, setting in enumerate(settings, 1)
    ]
    return "  \n".join([*rows, ""])


ONE = engines("-0.0007 -0.0004 100.0", "0.0019 0.0003 100.0")
TWO = engines("34.9983 0.8400 100.0", "0.0020 0.0019 100.0", "35.0071 0.8418 100.0")


@pytest.mark.parametrize(
    ("name", "failed"), [("train_FD001.txt", True), ("test_FD001.txt", False), ("My TRAIN copy.gz", True)]
)
def test_the_name_tells_whether_the_engines_failed(saved, name, failed):
    path = saved(gzip.compress(ONE.encode()) if name.endswith(".gz") else ONE, name)
    fleet = read_fleet(path)
    fleet.require_outcomes()
    assert fleet.failed.tolist() == as_fleet(path, fleet.schema).failed.tolist() == [failed] * 2
    assert fleet.schema.sensors == tuple(f"s{number}" for number in range(1, 22))
    assert (fleet.schema.actions, fleet.readings[2, 20]) == (("run",), 43.5)


def test_a_name_that_does_not_tell_is_asked_about(saved):
    path = saved(ONE.replace("  \n", "\n").replace(" ", ","), "latest.csv")
    with pytest.raises(InputError, match="--all-failed"):
        read_fleet(path).require_outcomes()
    assert read_fleet(path, all_failed=True).failed.all()


def test_settings_become_conditions_that_nobody_chooses(saved):
    one, two = saved(ONE, "one.txt"), saved(TWO, "two.txt")
    fleet = read_fleet(two)
    assert fleet.schema.actions == ("0kft-M0.00-TRA100", "35kft-M0.84-TRA100")
    assert (fleet.actions.tolist(), fleet.schema.controllable) == ([1, 0, 1] * 2, False)
    assert as_fleet(one, fleet.schema).actions.tolist() == [0] * 4
    for source in (two, fleet):
        with pytest.raises(InputError, match=r"35kft.*knows only one"):
            as_fleet(source, read_fleet(one).schema)


@pytest.mark.parametrize(("name", "units", "conditions"), [("train_FD001", 100, 1), ("test_FD002", 259, 6)])
def test_nasas_files_agree_with_numpy(real_data, name, units, conditions):
    path = real_data / "cmapss" / f"{name}.txt"
    fleet, raw = read_fleet(path), np.loadtxt(path)
    assert (len(fleet), len(fleet.schema.actions), fleet.notes) == (units, conditions, ())
    np.testing.assert_array_equal(fleet.readings, raw[:, 5:])
    np.testing.assert_array_equal(fleet.times, raw[:, 1])
    np.testing.assert_array_equal(fleet.actions, np.digitize(raw[:, 2], [5, 15, 22, 30, 40]))
    truth = path.with_name(f"RUL_{name[-5:]}.txt")
    np.testing.assert_array_equal(read_true_lives(truth, fleet), np.loadtxt(truth))
