import numpy as np
import pandas as pd
import pytest

from bayes_iohmm.common.errors import InputError
from bayes_iohmm.data.reader import as_fleet, read_fleet


def unit(failed, **more):
    rows = np.arange(len(failed))
    return pd.DataFrame({"unit": "a", "time": rows, "x": np.sin(rows), "failed": list(failed), **more})


@pytest.mark.parametrize(
    ("failed", "replaced", "lengths", "outcomes"),
    [
        ("00100", "00000", [3, 2], [True, False]),
        ("01001", "00000", [2, 3], [True, True]),
        ("00001", "01000", [2, 3], [False, True]),
        ("01000", "01000", [2, 3], [True, False]),
        ("11111", "00000", [5], [True]),
        ("11100", "00100", [3, 2], [True, False]),
        ("01100", "01100", [2, 1, 2], [True, True, False]),
    ],
)
def test_a_failure_or_replacement_starts_a_new_life(assert_same, failed, replaced, lengths, outcomes):
    fleet = read_fleet(unit(failed, replaced=list(replaced)))
    assert (fleet.lengths.tolist(), fleet.failed.tolist()) == (lengths, outcomes)
    assert fleet.latest.tolist() == [False] * (len(lengths) - 1) + [True]
    assert_same(read_fleet(fleet.to_frame()), fleet)


@pytest.mark.parametrize(
    ("failed", "replaced", "in_service"), [("000", "000", True), ("000", "001", False), ("001", "001", False)]
)
def test_a_flag_on_the_very_last_row_ends_the_service(assert_same, failed, replaced, in_service):
    fleet = read_fleet(unit(failed, replaced=list(replaced)))
    assert fleet.in_service.tolist() == [in_service]
    assert fleet.take([0], rows=[2]).in_service.tolist() == [True]
    assert_same(read_fleet(fleet.to_frame()), fleet)


def test_time_between_lives_is_no_gap_and_a_counter_may_start_again():
    assert read_fleet(unit("0100", time=[1, 2, 50.5, 51.5])).recorded.all()
    fleet = read_fleet(unit("00100", time=[1, 2, 3, 1, 2]))
    assert (fleet.times.tolist(), fleet.lengths.tolist()) == ([1, 2, 3, 1, 2], [3, 2])


def test_a_flag_that_stays_on_is_refused():
    with pytest.raises(InputError, match="row 3, column 'failed': unit 'a' fails on two rows running"):
        read_fleet(unit("0011"))


def test_outcomes_must_be_told_before_fitting():
    table = unit("000").drop(columns="failed")
    untold = read_fleet(table)
    assert not untold.failed.any()
    for fleet in (untold, untold.take([0]), read_fleet(untold.to_frame())):
        with pytest.raises(InputError, match=r"--failed.*--all-failed"):
            fleet.require_outcomes()
    read_fleet(unit("000")).require_outcomes()
    assert read_fleet(table.assign(replaced=[1, 0, 0]), all_failed=True).failed.tolist() == [False, True]
    with pytest.raises(InputError, match="did not fail, but --all-failed says so"):
        read_fleet(unit("000"), all_failed=True)


def test_units_come_in_natural_order_and_suspects_are_told():
    table = pd.DataFrame({"unit": ["P10"] * 7 + ["P2"] * 7 + ["p2"], "time": range(15), "x": 1.0})
    fleet = read_fleet(table)
    assert fleet.units == ("P2", "p2", "P10")
    assert "'P2' and 'p2' look alike" in fleet.notes[0]
    assert "Only one row in a life of 'p2'" in fleet.notes[1]


@pytest.mark.parametrize(("time", "suspect"), [(4, True), (1, False), (30, False)])
def test_a_lone_row_is_suspect_only_where_a_unit_of_a_like_name_lacks_it(time, suspect):
    table = pd.DataFrame({"unit": ["pump1"] * 7 + ["pupm1"], "time": [1, 2, 3, 5, 6, 7, 8, time], "x": 1.0})
    notes = " ".join(read_fleet(table).notes)
    assert ("'pupm1' (perhaps 'pump1'). Check the spelling" in notes) == ("spelling" in notes) == suspect


def test_numeric_actions_have_one_spelling_and_numeric_order():
    fleet = read_fleet(unit("00000", action=["1500", "900.0", "1.5e3", 900, "0.5"]))
    assert (fleet.schema.actions, fleet.actions.tolist()) == (("0.5", "900", "1500"), [2, 1, 2, 1, 0])


def test_an_action_cannot_be_called_replace():
    with pytest.raises(InputError, match=r"row 1.*column called 'replaced'"):
        read_fleet(unit("00", action=["run", "Replace"]))


def test_loads_are_cut_at_given_edges_and_the_model_remembers_them():
    fleet = read_fleet(unit("0000", load=[10, 40, 69.9, 70]), action="load", bins=[40, 70])
    assert fleet.schema.actions == ("under 40", "40 to 70", "from 70")
    assert fleet.actions.tolist() == [0, 1, 1, 2]
    later = unit("00", load=[500, 41])
    assert as_fleet(later, fleet.schema).actions.tolist() == [2, 1]
    assert as_fleet(read_fleet(later, action="load"), fleet.schema).actions.tolist() == [2, 1]
    assert as_fleet(fleet.to_frame(), fleet.schema).actions.tolist() == [0, 1, 1, 2]


def test_a_count_of_bins_shares_the_rows_equally():
    table = unit("0" * 900, action=np.random.default_rng(0).normal(1500, 20, 900))
    with pytest.raises(InputError, match="--bins"):
        read_fleet(table)
    fleet = read_fleet(table, bins=3)
    assert np.abs(np.bincount(fleet.actions) - 300).max() <= 30
    assert np.array_equal(fleet.actions, np.digitize(table["action"], fleet.schema.bins))


@pytest.mark.parametrize("bins", [1, 1000, [], [2, 1], [99], [np.nan], "3", 2.5])
def test_useless_bins_are_refused(bins):
    with pytest.raises(InputError, match="--bins"):
        read_fleet(unit("000", action=[1, 2, 3]), bins=bins)


def histories(censored=0):
    """Six lives, of which the first few are cut short. `left` and `life` are the truth."""
    rng, tables = np.random.default_rng(1), []
    for number, life in enumerate([41, 67, 53, 88, 72, 59]):
        time = np.arange(1, life + 1 - (9 + number) * (number < censored))
        columns = {"unit": number, "time": time, "left": life - time, "life": life, "failed": time == life}
        tables.append(pd.DataFrame({**columns, "noise": rng.normal(size=len(time))}))
    return pd.concat(tables, ignore_index=True)


LEAKS = {
    "hours left": lambda t: t.left / 60,
    "capped": lambda t: t.left.clip(upper=30),
    "fraction": lambda t: t.time / t.life,
    "rounded percentage": lambda t: (100 * t.left / t.life).round(),
    "single precision": lambda t: (t.left / (t.life - 1)).astype("float32"),
    "curved": lambda t: 1 - (t.time / t.life) ** 3,
    "decay": lambda t: np.exp(-t.left / 20),
    "own onset": lambda t: (t.left / (15 + t.unit * 7 % 11)).clip(upper=1),
    "warning label": lambda t: (t.left < 10) * 1,
    "failure flag": lambda t: t.failed * 1,
    "length": lambda t: t.life,
}
HONEST = {
    "own rate": lambda t: t.time * (0.01 + t.unit / 700),
    "own rate downwards": lambda t: 10 - t.time * (0.1 + t.unit / 700),
    "smooth": lambda t: t.time / t.life + 1e-4 * t.noise,
    "accumulating": lambda t: (t.noise**2).groupby(t.unit).cumsum(),
    "saturating": lambda t: (t.noise**2).groupby(t.unit).cumsum().clip(upper=20),
    "age": lambda t: t.time * 24,
    "first row": lambda t: (t.time == 1) * 1,
    "constant": lambda t: 0,
    "site": lambda t: t.unit % 2,
}


@pytest.mark.parametrize("censored", [0, 2])
@pytest.mark.parametrize("kind", [*LEAKS, *HONEST])
def test_a_column_computed_from_the_end_of_life_is_no_sensor_but_an_honest_one_is(kind, censored):
    table = histories(censored).assign(x=(LEAKS | HONEST)[kind]).sample(frac=1, random_state=0)
    fleet = read_fleet(table, ignore=["left", "life"])
    assert ("x" not in fleet.schema.sensors) == (kind in LEAKS)
    assert any("x (gives away the end of life)" in note for note in fleet.notes) == (kind in LEAKS)


def test_leaks_are_found_without_failure_flags_and_in_a_copy_of_the_outcome():
    table = histories(censored=3).drop(columns="life")
    assert read_fleet(table.drop(columns="failed")).schema.sensors == ("noise",)
    assert read_fleet(table.assign(status=(table.unit >= 3) * 1)).schema.sensors == ("noise",)


@pytest.mark.parametrize(
    ("name", "leaks"),
    [
        *(
            (name, True)
            for name in ("RUL", "rul_hours", "trueRUL", "RULcycles", "Time To Failure", "life_pct")
        ),
        *((name, False) for name in ("ruler", "RULE", "health", "oil_level", "left_bearing", "geology")),
    ],
)
def test_a_telling_name_is_enough(name, leaks):
    assert (name not in read_fleet(unit("000", **{name: [3, 1, 2]})).schema.sensors) == leaks


def test_a_leak_that_is_asked_for_is_used_with_a_warning():
    fleet = read_fleet(histories(), sensors=["left"])
    assert fleet.schema.sensors == ("left",)
    assert fleet.notes[0].startswith("Warning: 'left' gives away")


def test_row_numbers_are_no_sensor():
    assert read_fleet(histories().reset_index(), ignore=["left", "life"]).schema.sensors == ("noise",)


def test_the_bearing_table_reads_without_its_labels(real_data):
    path = real_data / "xjtu" / "features.csv"
    fleet = read_fleet(path, unit="bearing", time="minute", action="condition", all_failed=True)
    table = pd.read_csv(path, engine="pyarrow")
    assert fleet.schema.sensors == tuple(table.columns[3:-2])
    assert fleet.lengths.tolist() == table.groupby("bearing").size().tolist()
    np.testing.assert_array_equal(fleet.readings, table.iloc[:, 3:-2])
    renamed = table.rename(columns={"rul_hours": "y"})
    assert "y" not in read_fleet(renamed, unit="bearing", time="minute").schema.sensors
