"""`bayes-iohmm solve`."""

import json
import subprocess
import sys

import numpy as np
import pytest

from pomdp_solver import write_pomdp


@pytest.fixture
def run(tmp_path, tiger):
    write_pomdp(tiger, tmp_path / "tiger.pomdp")

    def run_solve(*arguments):
        command = [sys.executable, "-c", "from bayes_iohmm.cli.app import main; main()", "solve", *arguments]
        return subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)

    return run_solve


def test_json_and_alpha_vectors(run, tmp_path):
    result = json.loads(run("tiger.pomdp", "--precision", "1e-4", "--json", "--alphas", "out.alpha").stdout)
    assert (result["lower"], result["upper"]) == pytest.approx((19.3714, 19.3714), abs=2e-4)
    assert result["seconds"] > 0
    vectors = np.array((tmp_path / "out.alpha").read_text().split(), dtype=float).reshape(-1, 3)
    assert vectors[:, 1:].mean(axis=1).max() == pytest.approx(result["lower"])


def test_the_text_says_why_it_stopped(run):
    assert run("tiger.pomdp", "--time-limit", "0").stdout.endswith("Stopped on time.\n")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["bad.pomdp"], "bad.pomdp, line 2:"),
        (["tiger.pomdp", "--alphas", "absent/out.alpha"], "there is no folder absent"),
        (["tiger.pomdp", "--alphas", "tiger.pomdp"], "would overwrite"),
    ],
)
def test_bad_input_exits_2_with_one_message(run, tmp_path, arguments, message):
    (tmp_path / "bad.pomdp").write_text("discount: 0.9\nstates: 0\n")
    result = run(*arguments)
    assert (result.returncode, result.stdout, result.stderr.count("\n")) == (2, "", 1)
    assert message in result.stderr
