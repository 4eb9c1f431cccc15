"""Saved models and policies: old ones open, bad ones are named, and a failed save loses nothing."""

import errno
import json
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
import xarray as xr

import bayes_iohmm as bi
from bayes_iohmm.common.codec import record
from bayes_iohmm.common.container import FORMAT_VERSION
from bayes_iohmm.common.storage import check_writable
from bayes_iohmm.inference.posterior.draws import kept_parameters
from bayes_iohmm.prognosis import fitted

SAVED = Path(__file__).parent / "saved"

posix_only = pytest.mark.skipif(os.name != "posix", reason="needs POSIX limits and signals")


# Release 0.3 wrote those that are "in-3", from the policy of an earlier format.
POLICIES = sorted(path.parent.name for path in SAVED.glob("*/policy.nc"))
# Converting these takes seconds.
EACH_POLICY = [
    pytest.param(name, marks=[pytest.mark.slow] * name.startswith(("format-2", "format-3")))
    for name in POLICIES
]


def written_with(name):
    """The folder with the units and the answers that go with a sample."""
    return SAVED / name.removesuffix("-in-3")


def stored_arrays(path):
    """Each array of a file, by its variable's name, as xarray alone reads them."""
    groups = xr.open_groups(path, engine="h5netcdf", phony_dims="sort")
    arrays = [(name, array.to_numpy()) for group in groups.values() for name, array in group.items()]
    for group in groups.values():
        group.close()
    return arrays


def header_of(path):
    with h5py.File(path) as file:
        return json.loads(file.attrs["header"])


def test_there_is_a_sample_of_each_format():
    assert {f"format-{version}" for version in range(1, FORMAT_VERSION + 1)} <= set(POLICIES)


@pytest.mark.parametrize("name", EACH_POLICY)
@pytest.mark.slow
def test_nothing_stored_is_lost_when_a_policy_is_saved_again(name, tmp_path):
    old, new = SAVED / name / "policy.nc", tmp_path / "policy.nc"
    bi.load(old).save(new)
    with h5py.File(new) as file:
        assert file.attrs["format_version"] == FORMAT_VERSION
    plan = bi.load(new)
    kept = [array for _, array in stored_arrays(new)]
    for _, chain, _ in plan.fit.stack.chains:  # what a file holds in its header, or leaves to be worked out
        kept += [np.array(chain.gem.objective), *chain.parameters.to_dataset().data_vars.values()]
    for variable, array in stored_arrays(old):
        assert any(np.array_equal(array, one, equal_nan=True) for one in kept), variable

    then, now = header_of(old)["plan"], header_of(new)["plan"]
    for key in then.keys() & {"savings", "baselines", "bounds", "chosen", "discount", "waiting", "replayed"}:
        assert now[key] == then[key]
    assert then["costs"].items() <= now["costs"].items()


@pytest.mark.parametrize("name", EACH_POLICY)
def test_a_saved_policy_answers_much_as_it_did_and_just_so_once_saved_again(name, tmp_path):
    plan, folder = bi.load(SAVED / name / "policy.nc"), written_with(name)
    forecast, advice = (ask(folder / "units.csv", every_row=True) for ask in (plan.fit.predict, plan.decide))
    then = pd.read_csv(folder / "rul.csv")
    np.testing.assert_allclose(forecast["stage"], then["stage"], rtol=1e-4)
    # Today's age alone counts in wear. The releases' counted steps, as if every load had a speed of 1.
    in_steps = bi.load(SAVED / name / "policy.nc").fit
    vars(in_steps.stack)["speeds"] = np.ones(len(in_steps.schema.actions))
    as_then = in_steps.predict(folder / "units.csv", every_row=True)
    # Where the records are in doubt, today's forecast covers both readings of them.
    sure = ~forecast["data_quality"].str.contains("may")
    assert sure.mean() > 0.8
    np.testing.assert_allclose(
        as_then["rul_median"][sure], then["rul_median"][sure], rtol=0.1, atol=plan.fit.schema.step / 2
    )
    np.testing.assert_allclose(as_then["p_fail"][sure], then["p_fail"][sure], atol=0.05)
    np.testing.assert_allclose(forecast["rul_median"][sure], then["rul_median"][sure], rtol=0.25)
    replaced = pd.read_csv(folder / "decisions.csv")["action"] == "replace"
    assert replaced.any() and ((advice["action"] == "replace") == replaced).mean() > 0.9

    plan.save(tmp_path / "policy.nc")
    again = bi.load(tmp_path / "policy.nc")
    pd.testing.assert_frame_equal(again.fit.predict(folder / "units.csv", every_row=True), forecast)
    pd.testing.assert_frame_equal(again.decide(folder / "units.csv", every_row=True), advice)
    assert str(again) == str(plan) and str(again.fit) == str(plan.fit)


@pytest.mark.parametrize("version", range(1, FORMAT_VERSION + 1))
def test_a_model_file_holds_the_model_of_its_policy(version):
    folder = SAVED / f"format-{version}"
    fit, of_policy = bi.load(folder / "model.nc"), bi.load(folder / "policy.nc").fit
    pd.testing.assert_frame_equal(fit.predict(folder / "units.csv"), of_policy.predict(folder / "units.csv"))
    assert fit.trace["posterior"].sizes["chain"] == 2


@pytest.mark.parametrize("name", ["format-2", "format-2-in-3"])
def test_a_stack_of_format_2_keeps_its_members_and_moves_as_it_did_under_todays_laws(name):
    fit, header = bi.load(SAVED / name / "policy.nc").fit, header_of(SAVED / "format-2" / "policy.nc")
    assert [member.name for member in fit.members] == ["warning signs", "irregular wear", "age alone"]
    assert [member.weight for member in fit.members[1:]] == [other["weight"] for other in header["others"]]
    assert [len(member.chains) for member in fit.stack.members] == [2, 2, 0]
    for _, chain, _ in fit.stack.chains:
        rebuilt = kept_parameters(chain.gem, chain.samples)
        np.testing.assert_allclose(rebuilt.moves, chain.parameters.moves, atol=1e-12)


def test_a_model_of_format_2_can_be_checked_and_sampled_further():
    fit = bi.load(SAVED / "format-2" / "model.nc")
    assert len(bi.check(fit).calibration) == 20
    for _, _, member in fit.members[:2]:
        assert member.initvals.keys() == {variable.name for variable in member.model.free_RVs}


def test_a_policy_of_format_1_that_never_replaces_keeps_its_vectors(tmp_path):
    path, units = tmp_path / "policy.nc", SAVED / "format-1" / "units.csv"
    path.write_bytes((SAVED / "format-1" / "policy.nc").read_bytes())
    whole = bi.load(path).policies
    with h5py.File(path, "r+") as file:
        file["policies/choices"][-1] = 0
    plan = bi.load(path)
    np.testing.assert_array_equal(plan.policies.alphas, whole.alphas)
    np.testing.assert_allclose(plan.policies.max_alphas, whole.max_alphas, rtol=0.02)
    assert np.isfinite(plan.decide(units)["margin"]).all()


@pytest.mark.slow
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


@pytest.mark.parametrize("changed", [b'"step": 2.0', b'"stop": 1.0', b'"step"; 1.0', b'"step":\xff1.0'])
def test_a_changed_header_is_noticed(folder, changed):
    content = (folder / "model.nc").read_bytes()
    (folder / "changed.nc").write_bytes(content.replace(b'"step": 1.0', changed))
    with pytest.raises(bi.InputError, match="damaged"):
        bi.load(folder / "changed.nc")


def test_a_fault_in_decoding_is_not_called_damage(folder, monkeypatch):
    monkeypatch.setattr(fitted, "upgraded_model", Mock(side_effect=KeyError("odds")))
    with pytest.raises(bi.InputError, match=r"KeyError\('odds'\).*a fault of this release") as raised:
        bi.load(folder / "model.nc")
    assert "damaged" not in str(raised.value)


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
@pytest.mark.slow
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


@pytest.mark.parametrize(
    "arguments",
    [
        "predict model.nc units --events events.csv -o events.csv",
        "predict model.nc units --events events.csv -o units/1.csv",
        "fit units --attributes events.csv -o events.csv",
        "evaluate units --test other.csv --test-events events.csv --predictions events.csv",
        "monitor policy.nc --events events.csv --checkpoint events.csv",
        "features units -o units/1.csv",
    ],
)
def test_no_output_overwrites_work_orders_or_a_units_file(tmp_path, command, arguments):
    (tmp_path / "units").mkdir()
    output = tmp_path / arguments.split()[-1]
    output.write_text("kept")
    assert "would be lost" in command(tmp_path, *arguments.split()).stderr
    assert output.read_text() == "kept"
