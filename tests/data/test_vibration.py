import numpy as np
import pandas as pd
import pytest
from scipy import stats

from bayes_iohmm.common.errors import InputError
from bayes_iohmm.data.reader import read_fleet
from bayes_iohmm.features.vibration import signal_features, vibration_features


def snapshots(folder, numbers, header="Horizontal_vibration_signals,Vertical_vibration_signals\n"):
    folder.mkdir(parents=True, exist_ok=True)
    for number in numbers:
        (folder / f"{number}.csv").write_text(f"{header}{number},1\n-{number},2\n")


def test_a_sine_has_its_textbook_features():
    features = signal_features(3 * np.sin(np.linspace(0, 2 * np.pi, 4000, endpoint=False)))
    rms, rectified = 3 / 2**0.5, 6 / np.pi
    expected = {"rms": rms, "mean": 0, "std": rms, "skewness": 0, "kurtosis": 1.5, "peak_to_peak": 6}
    expected |= {"crest_factor": 2**0.5, "shape_factor": rms / rectified, "impulse_factor": np.pi / 2}
    expected |= {"margin_factor": 3 / rectified**2, "energy": 18000}
    assert features == pytest.approx(expected, abs=1e-5)


def test_moments_agree_with_scipy_and_factors_use_the_signed_maximum():
    signal = 1 - np.random.default_rng(0).gamma(2, size=500)
    features = signal_features(signal)
    assert features["skewness"] == pytest.approx(stats.skew(signal))
    assert features["kurtosis"] == pytest.approx(stats.kurtosis(signal, fisher=False))
    assert features["crest_factor"] * features["rms"] == pytest.approx(signal.max())


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("level", [0.0, 0.1])
def test_a_dead_channel_has_no_shape(level):
    features = signal_features(np.full(7, level))
    assert features["std"] == 0
    assert np.isnan(features["kurtosis"])


def test_folders_of_conditions_and_bearings_feed_the_reader(tmp_path):
    snapshots(tmp_path / "slow" / "B1", range(1, 12))
    snapshots(tmp_path / "slow" / "B2", [1, 2])
    snapshots(tmp_path / "fast" / "B2", [1, 2, 3])
    (tmp_path / "slow" / "B1" / "._1.csv").write_bytes(bytes(9))
    (tmp_path / "readme.txt").write_text("Bearings")
    table = vibration_features(tmp_path)
    assert table.loc[table.unit == "B1", "horizontal_rms"].tolist() == list(range(1, 12))
    fleet = read_fleet(table, all_failed=True)
    assert dict(zip(fleet.units, fleet.lengths, strict=True)) == {"B1": 11, "fast/B2": 3, "slow/B2": 2}
    assert (fleet.schema.actions, len(fleet.schema.sensors)) == (("fast", "slow"), 22)


@pytest.mark.parametrize(
    ("header", "channels"), [("", ["channel1", "channel2"]), ("Acc X,Time (s)\n", ["acc_x"])]
)
def test_one_bearings_folder(tmp_path, monkeypatch, header, channels):
    snapshots(tmp_path / "B7", [2, 10], header)
    monkeypatch.chdir(tmp_path / "B7")
    table = vibration_features(".")
    assert table.iloc[:, :3].to_numpy().tolist() == [["B7", 2, 2], ["B7", 10, 10]]
    assert list(table.columns[2::11]) == [f"{channel}_rms" for channel in channels]


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("2.csv", "a,b\n1,2\n3,Bad\n", r"2\.csv, row 3, column 'b'"),
        ("2.csv", "a,b\n1,2\n3", r"2\.csv, row 3 has 1 cell"),
        ("2.csv", "a,c\n1,2\n3,4\n", r"2\.csv has the channels a, c"),
        ("2.csv", "", r"2\.csv is empty"),
        ("01.csv", "a,b\n1,2\n3,4\n", "the same number"),
    ],
)
def test_a_bad_snapshot_is_named(tmp_path, name, content, message):
    snapshots(tmp_path, [1], "a,b\n")
    (tmp_path / name).write_text(content)
    with pytest.raises(InputError, match=message):
        vibration_features(tmp_path)


def test_a_column_of_text_is_left_out_and_told_once(tmp_path, capsys):
    for number in (1, 2):
        (tmp_path / f"{number}.csv").write_text("Remark,Axial vibration\nok,1\nok,-1\n")
    assert vibration_features(tmp_path).iloc[:, 2:3].to_dict("list") == {"axial_rms": [1, 1]}
    assert capsys.readouterr().err.count("Left out 'Remark'") == 1


def test_a_folder_without_snapshots_is_refused(tmp_path):
    with pytest.raises(InputError, match="holds no snapshots"):
        vibration_features(tmp_path)
    with pytest.raises(InputError, match="not a folder"):
        vibration_features(tmp_path / "absent")


def test_real_snapshots_agree_with_the_published_table(real_data):
    ours = vibration_features(real_data / "xjtu" / "raw")
    published = pd.read_csv(real_data / "xjtu" / "features.csv").set_index(["condition", "bearing", "minute"])
    theirs = published.loc[list(zip(ours.action, ours.unit, ours.time, strict=True))]
    assert ours.time.tolist() == [1, 2, 10, 40, 80, 100, 120, 140, 150, 158]
    for name in ("rms", "mean", "std", "shape_factor", "skewness"):
        np.testing.assert_allclose(ours[f"horizontal_{name}"], theirs[f"h_{name}"], rtol=1e-4)
    np.testing.assert_allclose(ours.horizontal_peak_to_peak, theirs.h_peak2peak)
    np.testing.assert_allclose(ours.vertical_rms, theirs.v_rms)
    np.testing.assert_allclose(ours.horizontal_kurtosis, theirs.h_kurtosis + 3, rtol=2e-4)
    # Their factors use the largest absolute value, which is the maximum or the minimum.
    highest = ours.horizontal_crest_factor * ours.horizontal_rms
    peak = np.maximum(highest, ours.horizontal_peak_to_peak - highest)
    np.testing.assert_allclose(ours.horizontal_crest_factor * peak / highest, theirs.h_crest_factor)
    np.testing.assert_allclose(ours.horizontal_impulse_factor * peak / highest, theirs.h_impulse_factor)
