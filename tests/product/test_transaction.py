"""A folder's files change all at once, wherever the process is killed."""

import itertools
import os
import signal
import subprocess
import sys
from unittest.mock import Mock

import pytest

import bayes_iohmm as bi
from bayes_iohmm.common.transaction import locked, transaction

pytestmark = pytest.mark.skipif(os.name != "posix", reason="needs POSIX signals and links")

BEFORE = {"table": "old", "report": "old", "seal/report": "old", "mine": "kept", "seal/mine": "kept"}
WRITTEN = dict.fromkeys(["table", "report", "record", "seal/report", "motor/report"], "new")

# An audit hook runs before each call that opens, makes, links, renames or removes a file.
WRITER = f"""
import itertools, os, signal, sys
from pathlib import Path
from bayes_iohmm.common.transaction import transaction

calls = itertools.count()
def kill(event, _):
    if event.startswith(("os.", "open")) and event != "os.kill" and next(calls) == int(sys.argv[1]):
        os.kill(os.getpid(), signal.SIGKILL)
sys.addaudithook(kill)
with transaction(Path(".")) as stage:
    for name, text in {WRITTEN}.items():
        (stage / name).parent.mkdir(exist_ok=True)
        (stage / name).write_text(text)
"""


def fill(folder, files):
    for name, text in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text(text)


def seen(folder):
    return {name: (folder / name).read_text() for name in BEFORE | WRITTEN if (folder / name).exists()}


def is_plain(folder):
    return not any(path.is_symlink() or path.name.startswith(".") for path in folder.rglob("*"))


@pytest.mark.slow
def test_a_kill_at_each_step_leaves_all_the_old_files_or_all_the_new(tmp_path):
    outcomes = []
    for step in itertools.count():
        folder = tmp_path / str(step)
        fill(folder, BEFORE)
        code = subprocess.run([sys.executable, "-c", WRITER, str(step)], cwd=folder).returncode
        found = seen(folder)
        assert found in (BEFORE, BEFORE | WRITTEN), step
        outcomes.append(found != BEFORE)
        if code == 0:
            break
        assert code == -signal.SIGKILL
        with locked(folder):
            assert seen(folder) == found and is_plain(folder), step
    assert is_plain(folder)
    assert outcomes == sorted(outcomes) and 10 < sum(outcomes) < len(outcomes) - 10


def test_an_error_changes_nothing(tmp_path):
    fill(tmp_path, BEFORE)
    with pytest.raises(bi.InputError, match="No space"), transaction(tmp_path) as stage:
        fill(stage, WRITTEN)
        raise OSError(28, "No space left on device")
    assert seen(tmp_path) == BEFORE and is_plain(tmp_path)


@pytest.mark.parametrize("call", ["link", "symlink"])
def test_a_file_system_without_links_gets_the_files_with_their_modes(tmp_path, monkeypatch, call):
    fill(tmp_path, BEFORE)
    (tmp_path / "table").chmod(0o640)
    monkeypatch.setattr(os, call, Mock(side_effect=PermissionError))
    with transaction(tmp_path) as stage:
        fill(stage, WRITTEN)
    assert seen(tmp_path) == BEFORE | WRITTEN and is_plain(tmp_path)
    assert (tmp_path / "table").stat().st_mode & 0o777 == 0o640


def test_processes_take_turns(tmp_path):
    script = """
from pathlib import Path
from bayes_iohmm.common.transaction import transaction
for _ in range(30):
    with transaction(Path(".")) as stage:
        (stage / "count").write_text(str(int(Path("count").read_text()) + 1))
"""
    (tmp_path / "count").write_text("0")
    writers = [subprocess.Popen([sys.executable, "-c", script], cwd=tmp_path) for _ in range(3)]
    assert [writer.wait() for writer in writers] == [0, 0, 0]
    assert (tmp_path / "count").read_text() == "90"
