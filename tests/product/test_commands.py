"""The commands, run as a user runs them."""

import io
import os
import signal
import subprocess
import sys

import pandas as pd
import pytest

import bayes_iohmm as bi

FILES = [
    "components.json",
    "decisions.csv",
    "model.nc",
    "policy.nc",
    "record.sqlite",
    "report.html",
    "rul.csv",
]
SMALL = ["--states", 6, "--classes", 1, "--baseline", "--project", "--weight", 1, "--covariance", "tied"]
QUICK = [*SMALL, "--method", "gem"]


def table_of(result):
    assert result.returncode == 0, result.stderr
    return pd.read_csv(io.StringIO(result.stdout), dtype={"data_quality": str}).fillna({"data_quality": ""})


@pytest.mark.slow
def test_the_demo_writes_everything_without_a_warning(process, tmp_path):
    result = process(tmp_path, "demo", "-o", "out")
    assert (result.returncode, result.stdout) == (0, ""), result.stderr
    assert "Warning:" not in result.stderr
    assert set(FILES) <= set(os.listdir(tmp_path / "out"))
    plan, lives = bi.load(tmp_path / "out/policy.nc"), pd.read_csv(tmp_path / "out/rul.csv")
    assert (plan.fit.method, plan.fit.schema.actions, len(lives)) == ("nuts", ("high", "low", "medium"), 14)
    decisions = lives[["unit"]].merge(pd.read_csv(tmp_path / "out/decisions.csv"))
    assert lives.rul_mean[decisions.action == "replace"].max() < lives.rul_mean.median()


@pytest.mark.slow
def test_run_equals_its_steps_and_remembers_the_columns(command, tmp_path, history):
    names = {"unit": "pump", "time": "day", "action": "speed", "failed": "broke"}
    renamed = history.rename(columns=names)
    renamed.to_csv(tmp_path / "past.csv", index=False)
    renamed[renamed.day < 30].drop(columns="broke").to_csv(tmp_path / "now.csv", index=False)
    flags = [word for flag, column in names.items() for word in (f"--{flag}", column)]
    result = command(
        tmp_path, "run", "past.csv", "--current", "now.csv", "-o", "a/b", "--level", 0.8, *flags, *QUICK
    )
    assert sorted(os.listdir(tmp_path / "a/b")) == FILES, result.stderr
    assert "assumed" in result.stderr
    predicted = command(tmp_path, "predict", "a/b/model.nc", "now.csv", "--level", 0.8).stdout
    assert predicted.startswith("unit,time,rul_mean,rul_median,rul_lower,rul_upper,")
    assert predicted == (tmp_path / "a/b/rul.csv").read_text()
    decided = table_of(command(tmp_path, "decide", "a/b/policy.nc", "now.csv"))
    listed = decided[["unit"]].merge(pd.read_csv(tmp_path / "a/b/decisions.csv", keep_default_na=False))
    pd.testing.assert_frame_equal(listed[decided.columns], decided, check_dtype=False, rtol=5e-3, atol=1e-4)


@pytest.mark.filterwarnings("ignore::bayes_iohmm.FitWarning")
def test_fit_then_predict_equals_the_library(command, folder, history):
    fitting = "fit history.csv -o paper.nc --method gem --preset paper --states 3"
    assert command(folder, *fitting.split()).returncode == 0
    predicting = "predict paper.nc history.csv --every-row --cap 50 --future low=1,high=3"
    found = table_of(command(folder, *predicting.split()))
    fit = bi.fit(history, method="gem", preset="paper", states=3)
    expected = fit.predict(history, every_row=True, cap=50, future={"low": 1, "high": 3})
    pd.testing.assert_frame_equal(found, expected, check_dtype=False)


@pytest.mark.slow
def test_evaluate_and_select(command, folder):
    scores = table_of(
        command(
            folder, "evaluate", "history.csv", "--folds", 2, "--cap", 60, "--predictions", "all.csv", *QUICK
        )
    )
    predictions = pd.read_csv(folder / "all.csv")
    assert scores.set_index("model").crps.to_dict() == pytest.approx(
        predictions.groupby("model").crps.mean().to_dict()
    )
    assert table_of(
        command(folder, "select", "history.csv", "--states", "2-3,5", *SMALL[2:])
    ).states.tolist() == [2, 3, 5]


@pytest.mark.slow
def test_evaluate_with_costs_replays_the_policy(command, folder):
    (folder / "costs.toml").write_text("preventive = 1\ncorrective = 10\n")
    replay = command(folder, "evaluate", "history.csv", "--folds", 2, "--costs", "costs.toml", *QUICK)
    assert (table_of(replay).lives == 20).all() and "not a change of capacity" in replay.stderr


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("fit absent.csv -o new.nc", "absent.csv"),
        ("fit history.csv -o absent/new.nc", "there is no folder absent"),
        ("fit history.csv -o history.csv", "would be lost"),
        ("fit history.csv -o new.nc --priors luck=2", "no prior 'luck'"),
        ("fit history.csv -o new.nc --jobs 0", "jobs is 0"),
        ("fit unflagged.csv -o new.nc", "--all-failed"),
        ("run history.csv -o history.csv/out", "Cannot make the folder"),
        ("run history.csv -o out --current other.csv", "vibration"),
        ("run history.csv -o out --costs turbo.toml", "unknown action 'turbo'"),
        ("run history.csv -o out --level 95", "level is 95"),
        ("run history.csv -o out --symbols 1", "symbols is 1"),
        ("run history.csv -o out --as-of soon", "'soon' is not a number"),
        ("run history.csv -o out --horizon 2weeks", "plain numbers"),
        ("run history.csv", "--output"),
        ("review .", "a folder that run wrote"),
        ("predict model.nc history.csv -o lives.xls", "Cannot write a table as .xls"),
        ("predict history.csv history.csv", "not a bayes-iohmm model"),
        ("predict model.nc other.csv", "vibration"),
        ("plan model.nc -o new.nc --pomdp new.nc", "--output and --pomdp are both"),
        ("decide model.nc history.csv", "holds a model"),
        ("evaluate history.csv --folds 1", "2 or more folds"),
        ("select history.csv --states many", "--states is 'many'"),
    ],
)
def test_bad_input_exits_2_with_one_message_before_any_work(command, folder, history, arguments, message):
    history.drop(columns="failed").to_csv(folder / "unflagged.csv", index=False)
    history.drop(columns="vibration").to_csv(folder / "other.csv", index=False)
    (folder / "turbo.toml").write_text("preventive = 1\ncorrective = 9\nreward = { turbo = 1 }")
    result = command(folder, *arguments.split())
    assert (result.returncode, result.stdout, result.stderr.count("\n")) == (2, "", 1), result.stderr
    assert message in result.stderr
    assert not list(folder.glob("out/*")) and not (folder / "new.nc").exists()


@pytest.mark.parametrize(
    ("arguments", "heavy"),
    [
        ("--help", {"numpy", "pandas"}),
        ("predict model.nc history.csv", {"pymc", "pytensor", "arviz", "sklearn", "matplotlib"}),
    ],
)
def test_quick_commands_import_nothing_heavy(process, folder, arguments, heavy):
    result = process(folder, *arguments.split(), env=os.environ | {"PYTHONPROFILEIMPORTTIME": "1"})
    imported = {line.rpartition("|")[2].strip() for line in result.stderr.splitlines()}
    assert "typer" in imported and not imported & heavy


@pytest.mark.slow
@pytest.mark.skipif(os.name != "posix", reason="sends a POSIX signal")
@pytest.mark.parametrize("jobs", [1, 2])
def test_ctrl_c_while_sampling_stops_cleanly(folder, jobs):
    before = (folder / "model.nc").read_bytes()
    # A parent in the background ignores the signal, and a log is told of progress only now and then.
    script = """
import signal
from bayes_iohmm.runtime import progress
from bayes_iohmm.cli.app import main
signal.signal(signal.SIGINT, signal.default_int_handler)
progress._SECONDS_BETWEEN_LOG_LINES = 1
main()
"""
    arguments = ["fit", "history.csv", "-o", "model.nc", "--draws", 10**5, "--jobs", jobs, *SMALL]
    words = [sys.executable, "-c", script, *map(str, arguments)]
    with subprocess.Popen(words, cwd=folder, stderr=subprocess.PIPE, text=True) as process:
        try:
            assert any(line.startswith("Sampling") for line in process.stderr)
            process.send_signal(signal.SIGINT)
            said = process.communicate(timeout=60)[1]
        finally:
            process.kill()
    assert process.returncode == 130
    assert "Stopped" in said and "Traceback" not in said
    assert (folder / "model.nc").read_bytes() == before
    assert sorted(os.listdir(folder)) == ["history.csv", "model.nc"]
