"""Saved models and policies: old ones open, bad ones are named, and a failed save loses nothing."""

import errno
import os
import signal
import subprocess
import sys
from pathlib import Path
from unittest.mock import Mock

import h5py
import numpy as np
import pandas as pd
import pytest

import bayes_iohmm as bi
from bayes_iohmm.common.codec import record
from bayes_iohmm.common.container import FORMAT_VERSION
from bayes_iohmm.common.storage import check_writable

SAVED = Path(__file__).parent / "saved"

posix_only = pytest.mark.skipif(os.name != "posix", reason="needs POSIX limits and signals")


@pytest.mark.parametrize("version", range(1, FORMAT_VERSION + 1))
def test_a_file_of_each_format_gives_what_it_gave_when_written(version):
    folder = SAVED / f"format-{version}"
    fit, plan = bi.load(folder / "model.nc"), bi.load(folder / "policy.nc")
    for name, ask in {"rul.csv": fit.predict, "decisions.csv": plan.decide}.items():
        found = ask(folder / "units.csv", every_row=True)
        saved = pd.read_csv(folder / name, dtype={"data_quality": str}).fillna({"data_quality": ""})
        rtol = 1e-4 if fit.stack.odds else 1e-9  # a pool's tables are in single precision
        pd.testing.assert_frame_equal(found.iloc[:, : saved.shape[1]], saved, check_dtype=False, rtol=rtol)
    assert fit.trace["posterior"].sizes["chain"] == 2
    assert plan.fit.settings == fit.settings


@pytest.mark.parametrize("version", [1, 2])
def test_an_old_models_point_estimate_and_new_plan_are_those_of_version_0_2(version):
    """These expand the saved coefficients again, so they show whether a law has changed under its name."""
    folder = SAVED / f"format-{version}"
    fit, units = bi.load(folder / "model.nc"), folder / "units.csv"
    plan = bi.plan(fit, bi.load(folder / "policy.nc").costs, symbols=8)
    point, planned = (
        pd.read_csv(SAVED / f"answers/format-{version}-{name}.csv") for name in ("point", "planned")
    )
    found = fit.point.predict(units, every_row=True)
    pd.testing.assert_frame_equal(found[point.columns], point, check_dtype=False, rtol=1e-9)
    # The solver's path turns on rounding, so its values agree only to its precision.
    found, kept = plan.decide(units, every_row=True), ["unit", "time", "action", "margin"]
    pd.testing.assert_frame_equal(found[kept], planned[kept], check_dtype=False, rtol=0.02, atol=0.05)


def test_a_stack_of_format_2_keeps_its_refits_and_age_alone_when_saved_again(tmp_path):
    old, units = bi.load(SAVED / "format-2" / "policy.nc"), SAVED / "format-2" / "units.csv"
    old.save(tmp_path / "policy.nc")
    new = bi.load(tmp_path / "policy.nc")
    assert [member.name for member in new.fit.members] == ["warning signs", "irregular wear", "age alone"]
    assert "Those refits have 75% of its weight" in new.fit.summary().facts["Few failures"]
    pd.testing.assert_frame_equal(new.decide(units), old.decide(units), check_exact=True)
    pd.testing.assert_frame_equal(new.fit.predict(units), old.fit.predict(units), check_exact=True)
    assert len(bi.check(new.fit).calibration) == 20


def test_a_posterior_is_saved_without_what_follows_from_its_draws(tmp_path):
    fit = bi.load(SAVED / "format-3" / "model.nc")
    fit.save(tmp_path / "model.nc")
    with h5py.File(tmp_path / "model.nc") as saved:
        assert "parameters" not in saved and "rows" not in saved["posterior"]
    posterior = fit.trace["posterior"].isel(chain=1, draw=3)
    by_pymc = fit.model["rows"].eval(
        {fit.model[name]: posterior[name].to_numpy() for name in fit.gem.estimate.wear},
        mode="FAST_COMPILE",
        on_unused_input="ignore",
    )
    np.testing.assert_allclose(posterior["rows"], by_pymc, atol=1e-12)


def test_a_field_that_its_codec_does_not_name_is_refused():
    with pytest.raises(TypeError, match="lead_time"):
        record(bi.Costs, "preventive corrective reward discount")


def test_everything_comes_back(point, folder):
    loaded = bi.load(folder / "model.nc")
    assert (loaded.schema, loaded.settings, str(loaded)) == (point.schema, point.settings, str(point))
    assert loaded.gem.structure == point.gem.structure
    assert loaded.gem.log_likelihood() == point.gem.log_likelihood()


@pytest.mark.parametrize("kept", [0.001, 0.5, 0.99])
def test_a_truncated_file(folder, kept):
    content = (folder / "model.nc").read_bytes()
    (folder / "cut.nc").write_bytes(content[: int(kept * len(content))])
    with pytest.raises(bi.InputError, match=r"cut\.nc is cut short"):
        bi.load(folder / "cut.nc")


def test_a_changed_number_is_noticed(folder):
    content = bytearray((folder / "model.nc").read_bytes())
    with h5py.File(folder / "model.nc") as saved:
        chunk = saved["gem/means"].id.get_chunk_info(0)
    content[chunk.byte_offset + chunk.size // 2] ^= 1
    (folder / "changed.nc").write_bytes(content)
    with pytest.raises(bi.InputError, match="damaged"):
        bi.load(folder / "changed.nc")


def test_a_foreign_file(folder):
    with h5py.File(folder / "other.nc", "w") as other:
        other["temperature"] = [1.0, 2.0]
    for name in ("other.nc", "history.csv"):
        with pytest.raises(bi.InputError, match="is not a bayes-iohmm"):
            bi.load(folder / name)


def test_a_newer_file(folder):
    with h5py.File(folder / "model.nc", "r+") as saved:
        saved.attrs["format_version"] = FORMAT_VERSION + 1
    with pytest.raises(bi.InputError, match="Upgrade bayes-iohmm"):
        bi.load(folder / "model.nc")


@posix_only
@pytest.mark.parametrize("killed", [False, True])
def test_a_save_that_stops_half_way_leaves_the_old_file(folder, killed):
    """Past a limit on file size, a write fails as on a full disk or, by default, the process dies."""
    before = (folder / "model.nc").read_bytes()
    script = f"""
import resource, signal, bayes_iohmm as bi
fit = bi.load("model.nc")
signal.signal(signal.SIGXFSZ, signal.{"SIG_DFL" if killed else "SIG_IGN"})
resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
resource.setrlimit(resource.RLIMIT_FSIZE, ({len(before) // 2},) * 2)
fit.save("model.nc")
"""
    result = subprocess.run([sys.executable, "-B", "-c", script], cwd=folder, capture_output=True, text=True)
    assert (folder / "model.nc").read_bytes() == before
    if killed:
        assert result.returncode == -signal.SIGXFSZ
    else:
        assert "An older file of that name is unchanged" in result.stderr
        assert sorted(os.listdir(folder)) == ["history.csv", "model.nc"]


@pytest.mark.parametrize(("kept", "padded"), [(9, False), (2000, False), (-1, False), (100, True)])
def test_the_command_ends_cleanly_after_a_cut_file(tmp_path, process, kept, padded):
    content = (SAVED / "format-1" / "policy.nc").read_bytes()
    (tmp_path / "cut.nc").write_bytes(content[:kept].ljust(padded * len(content), b"\0"))
    result = process(tmp_path, "decide", "cut.nc", SAVED / "format-1" / "units.csv")
    assert (result.returncode, result.stderr.count("\n")) == (2, 1)


def test_a_file_that_another_program_holds_is_refused_before_the_work(tmp_path, monkeypatch):
    """Windows denies the opening of a CSV that Excel has open, although its permissions allow it."""
    held = tmp_path / "rul.csv"
    held.write_text("old")
    monkeypatch.setattr(Path, "open", Mock(side_effect=PermissionError(errno.EACCES, "Permission denied")))
    with pytest.raises(bi.InputError, match="open in Excel"):
        check_writable(held)


def test_a_folder_that_denies_writing_is_tried_once(tmp_path, monkeypatch):
    denied = Mock(side_effect=PermissionError(errno.EACCES, "Permission denied"))
    monkeypatch.setattr(os, "open", denied)
    with pytest.raises(bi.InputError, match="Choose another folder"):
        check_writable(tmp_path / "rul.csv")
    assert denied.call_count == 1


def test_no_output_overwrites_work_orders_or_a_units_file(tmp_path, command):
    (tmp_path / "units").mkdir()
    for name in ("events.csv", "units/a.csv"):
        (tmp_path / name).write_text("kept")
        result = command(tmp_path, "predict", "model.nc", "units", "--events", "events.csv", "-o", name)
        assert "would be lost" in result.stderr
        assert (tmp_path / name).read_text() == "kept"
