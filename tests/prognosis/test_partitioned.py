"""Fitting, forecasting and deciding by partition, against the same done on the whole fleet in memory."""

import io
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from typer.testing import CliRunner

import bayes_iohmm as bi
from bayes_iohmm.cli.app import app
from bayes_iohmm.data import limits
from bayes_iohmm.data.reader import as_fleet
from bayes_iohmm.inference.gem.ascent import GEM
from bayes_iohmm.inference.partitioned import _score, moved
from bayes_iohmm.prognosis import fitting

pytestmark = pytest.mark.filterwarnings("ignore::bayes_iohmm.FitWarning")


@pytest.fixture(autouse=True)
def small_partitions(monkeypatch):
    monkeypatch.setattr(limits, "PARTITION_ROWS", 4000)
    monkeypatch.setattr(fitting, "SAMPLE_ROWS", 4000)


def written(table, folder):
    table.assign(bucket=pd.factorize(table["unit"])[0] % 3).to_parquet(folder, partition_cols=["bucket"])
    return folder


@pytest.fixture(scope="module")
def young(tmp_path_factory):
    """About one life in eight has failed, and some were first seen part-way."""
    table = bi.simulate_fleet(400, longest=62, switch=0, seed=5).fleet.to_frame()
    table = table[table["time"] > 6 * (pd.factorize(table["unit"])[0] % 9 == 0)]
    return written(table, tmp_path_factory.mktemp("young"))


@pytest.mark.parametrize("form", [{}, {"form": "pace", "states": 12, "max_jump": None}])
@pytest.mark.slow
def test_gem_ends_at_the_mode_of_the_whole_fleet(young, small, form):
    fit = bi.fit(bi.read_fleet(young, partitioned=True, age="time"), **small | form)
    whole, point = as_fleet(young, fit.schema), fit.gem
    assert len(point.evidence.failed) < len(whole) / 3 and point.evidence.stands_for.max() > 2
    assert fit.whole == (400, whole.failed.sum(), len(whole.actions)) and whole.entry.any()

    gem = GEM(replace(point.health_index, ceiling=None)(whole), point.iohmm)
    here = gem.evaluate(gem.state_at(point.estimate), ())
    assert here.objective[-1] == pytest.approx(point.objective[-1], abs=0.05)
    from_scratch = gem.fit(seed=0).objective[-1]
    on_sample = GEM(point.evidence, point.iohmm).fit(seed=0).state
    assert gem.evaluate(on_sample, ()).objective[-1] + 5 < from_scratch < point.objective[-1] + 2


def test_lives_that_were_long_unseen_are_scored_in_batches_to_the_same_sum(history, point, monkeypatch):
    late = replace(point.gem.evidence, actions=0 * history.actions, unseen=np.arange(len(history)) * 2)
    whole = GEM(late, point.gem.iohmm)
    state = whole.state_at(point.gem.estimate)
    expected = whole.evaluate(state, ())
    monkeypatch.setattr(limits, "PARTITION_ROWS", 200)
    found = _score(point.gem.iohmm, expected.estimate, late)
    for own, other in zip(found[:5], expected.score[:5], strict=True):
        np.testing.assert_allclose(own, other, rtol=1e-8, atol=1e-8)


def test_the_papers_algorithm_goes_on_too(young):
    table = pd.read_parquet(young).drop(columns="bucket")
    fit = bi.fit(bi.read_fleet(young, partitioned=True), method="gem", preset="paper", states=2)
    point = replace(fit.gem, evidence=fit.gem.health_index(as_fleet(table, fit.schema)))
    assert fit.gem.objective[-1] == pytest.approx(point.log_likelihood(), rel=1e-9)


def test_moved_draws_keep_their_spread_about_the_new_estimate():
    rng = np.random.default_rng(0)

    def chain(stay, mean, variance):
        return bi.Parameters.from_matrices([[[stay, 1 - stay], [0, 1]]], [[mean]], [[variance]])

    start, end = chain(0.9, 1.0, 2.0), chain(0.999, 3.0, 0.5)
    stays = rng.beta(900, 100, 500)
    draws = replace(start.take(np.zeros(500, int)), means=rng.normal(1.0, 0.1, (500, 1, 1, 1)))
    draws.moves[..., 0, 0], draws.moves[..., 0, -1] = stays[:, None, None], 1 - stays[:, None, None]
    found = moved(draws, start, end)
    assert found.means.mean() == pytest.approx(3.0, abs=0.02) and found.means.std() == pytest.approx(
        0.1, rel=0.1
    )
    np.testing.assert_allclose(found.covariances, 0.5)
    assert found.moves[..., -1].min() > 0 and found.moves[..., -1].mean() == pytest.approx(0.001, rel=0.1)


def test_the_commands_take_a_folder_over_the_limit(young, tmp_path, monkeypatch):
    def run(*words):
        result = CliRunner().invoke(app, list(map(str, words)), catch_exceptions=False)
        return result.stdout, result.stderr

    whole, model = bi.read_fleet(young), tmp_path / "model.nc"
    monkeypatch.setattr(limits, "MAX_ROWS", 10_000)
    fixed = "--method gem --states 4 --classes 1 --weight 1 --baseline --project --covariance tied"
    _, said = run("fit", young, "-o", model, *fixed.split())
    fit = bi.load(model)
    assert "a weighted sample of" in said and "400 lives" in fit.summary().facts["Data"]
    found = pd.read_csv(io.StringIO(run("predict", model, young)[0]), dtype={"data_quality": str})
    found = found.fillna({"data_quality": ""})
    pd.testing.assert_frame_equal(found, fit.predict(whole), check_dtype=False)
    with pytest.raises(bi.InputError, match="--current"):
        run("run", young, "-o", tmp_path / "out")


@pytest.mark.slow
def test_forecasts_and_advice_are_those_of_the_whole_table(history, small, tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "PARTITION_ROWS", 400)
    table = history.to_frame()
    table["time"] = pd.Timestamp("2024-01-01", tz="UTC") + pd.to_timedelta(table["time"], "D")
    fit, current = bi.fit(table, **small), table[table["failed"] == 0]
    folder, plan = written(current, tmp_path), bi.plan(fit)
    pd.testing.assert_frame_equal(fit.predict(folder), fit.predict(current), check_exact=True)
    for limit in (None, 3):
        found, expected = (plan.decide(own, max_replacements=limit) for own in (folder, current))
        pd.testing.assert_frame_equal(found, expected, check_exact=True)
    assert (found["action"] == "replace").sum() == 3 and (found["margin"] < 0).any()
