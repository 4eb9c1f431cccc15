import numpy as np
import pandas as pd
import pytest

from bayes_iohmm.common.errors import InputError
from bayes_iohmm.data.reader import as_fleet, read_fleet
from bayes_iohmm.data.schema import Limit
from made_up import saved_and_loaded


def cracks(**units):
    rows = [(unit, time, size, time % 2) for unit, sizes in units.items() for time, size in enumerate(sizes)]
    return pd.DataFrame(rows, columns=["unit", "time", "crack mm", "x"])


TABLE = cracks(a=[1, 2, 5, 6], b=[1, np.nan, 4], c=[7, 8], d=[1, 9, 2])


@pytest.mark.parametrize(
    ("sign", "limit"), [(1, "crack_mm>=5"), (-1, " Crack MM <= -5,0"), (1, "crack mm≥5")]
)
def test_a_life_ends_on_the_row_before_it_crosses(assert_same, sign, limit):
    fleet = read_fleet(TABLE.assign(**{"crack mm": sign * TABLE["crack mm"]}), fails_at=limit, sensors=["x"])
    assert (fleet.lengths.tolist(), fleet.failed.tolist()) == ([2, 3, 1, 1], [True, False, True, True])
    assert fleet.schema.fails_at == Limit("crack mm", sign > 0, sign * 5)
    assert (fleet.schema.sensors, fleet.schema.sensors_named) == (("x", "crack mm"), True)
    assert saved_and_loaded(fleet.schema) == fleet.schema
    assert_same(as_fleet(fleet.to_frame(), fleet.schema), fleet)
    notes = " ".join(fleet.notes)
    assert "3 of 4 lives are past" in notes and "very first row: 'c'" in notes and "limit in 'd'" in notes


@pytest.mark.parametrize("separately", [False, True])
def test_a_model_remembers_a_limit_that_no_unit_had_reached(assert_same, separately, capsys):
    young = read_fleet(cracks(a=[1, 2, 3]), fails_at="crack_mm>=5")
    assert young.outcomes_known and not young.failed.any()
    table = TABLE.drop(index=1)
    fleet = as_fleet(read_fleet(table) if separately else table, young.schema)
    assert (fleet.units, fleet.lengths.tolist()) == (("a", "b", "c", "d"), [1, 3, 1, 1])
    assert fleet.in_service.tolist() == [False, True, False, False]
    assert "very first row: 'c'" in capsys.readouterr().err


def test_a_replacement_after_the_crossing_starts_a_new_life():
    fleet = read_fleet(cracks(a=[1, 6, 7, 1, 2]).assign(replaced=[0, 0, 1, 0, 0]), fails_at="crack_mm>=5")
    assert (fleet.times.tolist(), fleet.failed.tolist()) == ([0, 3, 4], [True, False])
    assert not fleet.replaced.any()


def test_the_limited_sensor_is_never_taken_for_a_leak():
    table = cracks(a=range(20, 0, -1), b=range(30, 0, -1)).rename(columns={"crack mm": "life_pct"})
    assert "life_pct" in read_fleet(table, fails_at="life_pct<=1").schema.sensors


@pytest.mark.parametrize(
    "limit", ["crack_mm", "crack_mm>5", "x>=big", ">=5", 27, "size>=5", "time>=2", "x>=1,234"]
)
def test_a_limit_that_cannot_serve_is_refused(limit):
    with pytest.raises(InputError, match="--fails-at"):
        read_fleet(TABLE, fails_at=limit)


def test_the_published_cracks_give_the_prepared_fleet(real_data):
    path = real_data / "records" / "cracks.csv"
    fleet = read_fleet(path, unit="specimen", time="kilocycles", fails_at="crack_mm>=27")
    prepared = read_fleet(real_data / "fleets" / "virkler.csv")
    for name in ("offsets", "failed", "readings"):
        np.testing.assert_allclose(getattr(fleet, name), getattr(prepared, name), rtol=1e-4)
