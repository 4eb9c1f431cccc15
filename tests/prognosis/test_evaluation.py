"""Scores, cross-validation, the table of sizes and the predictive checks."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bayes_iohmm as bi
from bayes_iohmm.model.lifetime import AgeOnly
from bayes_iohmm.model.remaining_life import RemainingLife
from bayes_iohmm.prognosis.checks import _coverage
from bayes_iohmm.prognosis.evaluation import crps, judged, scores
from bayes_iohmm.prognosis.overlap import shared_lives


@pytest.mark.parametrize("truth", [0, 7, 7.3, 500])
def test_crps_equals_its_form_in_expected_distances(truth):
    steps, life = np.arange(200), stats.poisson(12)
    chances = life.pmf(steps)
    expected = chances @ np.abs(steps - truth) - 0.5 * chances @ np.abs(steps[:, None] - steps) @ chances
    assert crps(life.sf(steps), truth) == pytest.approx(expected)


def test_scores_worked_by_hand():
    def certain(steps):
        return RemainingLife(1.0 * (np.arange(100) < steps), steps)

    # One life of 100 steps, each half a unit of time.
    rows = [
        {"life": 0, "age": age / 2, "fraction": age / 100, **judged(certain(said), 100 - age, 60, 0.5)}
        for age, said in [(10, 90), (30, 44), (50, 55), (90, 10)]
    ]
    found = scores(pd.DataFrame(rows), 0.5)
    assert found["rmse"] == pytest.approx(np.sqrt((26**2 + 5**2) / 4) / 2)
    assert found["rmse_capped"] == pytest.approx(np.sqrt((16**2 + 5**2) / 4) / 2)
    assert found["nasa_score"] == pytest.approx(np.exp(16 / 13) + np.exp(5 / 10) - 2)
    assert (found["crps"], found["coverage_90"], found["width_90"]) == (31 / 8, 0.5, 0)
    assert (found["alpha_lambda"], found["prognostic_horizon"]) == (1, 25)


def test_the_age_only_model_allows_for_censoring():
    rng = np.random.default_rng(0)
    lives, seen = rng.lognormal(4, 0.4, 1500).round(), rng.integers(20, 120, 1500)
    lengths = np.minimum(lives, seen).astype(int)
    fleet = replace(bi.simulate_fleet(1).fleet, offsets=np.cumsum([0, *lengths]), failed=lives <= seen)
    model = AgeOnly.fit(replace(fleet, units=tuple(map(str, range(1500)))))
    assert (*model.centres, *model.spreads) == pytest.approx((4, 0.4), abs=0.03)
    assert model.life(60).mean == pytest.approx((lives[lives >= 60] - 60).mean(), rel=0.08)


@pytest.mark.slow
def test_cross_validation_holds_each_unit_out_once(history, quick):
    found = bi.evaluate(history, folds=3, method="gem", **quick)
    assert sorted(unit for _, fleet in found.folds for unit in fleet.units) == list(history.units)
    assert [len(fit.gem.evidence.failed) for fit, _ in found.folds] == [40, 40, 40]
    first = found.predictions.query("model == 'gem' and unit == 'U01'")
    assert (first.time + first.true == history.lengths[0]).all() and len(first) == 19
    gem, age_only = found.scores.to_dict("records")
    assert gem["crps"] < 0.9 * age_only["crps"]
    assert "18 lives did not end in failure" in str(found)


def test_a_test_table_is_scored_as_predict_would_be(history, point, quick):
    test = bi.simulate_fleet(20, censored=1, seed=3)
    truths = pd.DataFrame({"unit": test.fleet.units, "rul": test.remaining})[::-1]
    found = bi.evaluate(history, test.fleet, truths, cap=50, method="gem", **quick).scores.iloc[0]
    errors = point.predict(test.fleet, cap=50).rul_mean - np.minimum(test.remaining, 50)
    bands = point.predict(test.fleet, level=0.8)
    assert found.rmse_capped == pytest.approx(np.sqrt(np.mean(errors**2)))
    assert found.width_80 == pytest.approx((bands.rul_upper - bands.rul_lower).mean())
    with pytest.raises(bi.InputError, match="true lives"):
        bi.evaluate(history, test.fleet, method="gem", **quick)


def test_select_finds_the_true_size():
    transitions = 0.9 * np.eye(5) + 0.1 * np.eye(5, k=1)
    transitions[4, 4] = 1
    truth = bi.Parameters.from_matrices([transitions], [[0, 0], [2, 1], [4, 0], [6, 1]], np.eye(2))
    fleet = bi.simulate_fleet(150, truth).fleet
    options = {
        "classes": 1,
        "baseline": False,
        "mid_life": False,
        "project": False,
        "weight": 1,
        "covariance": "tied",
    }
    table = bi.select(fleet, [2, 3, 4, 8], **options).set_index("states")
    assert table.bic.idxmin() == 4
    assert table.held_out_loss[4] < table.held_out_loss[2]
    assert table.parameters[4] == 7 + 8 + 3
    assert table.aic[4] == pytest.approx(2 * 18 - 2 * table.log_likelihood[4])


def outside(table):
    return np.mean((table.observed < table.lower) | (table.observed > table.upper))


@pytest.mark.slow
def test_checks_pass_a_good_model_and_fail_a_bad_one(history, posterior, quick):
    good = bi.check(posterior)
    bad = bi.check(bi.fit(history, method="gem", **quick | {"states": 1, "classes": 1}))
    assert outside(good.lifetimes) < 0.3 < 0.5 < outside(bad.lifetimes)
    assert outside(good.paths) < 0.35 < 0.5 < outside(bad.paths)
    np.testing.assert_allclose(good.calibration.coverage, good.calibration.level, atol=0.1)
    assert set(good.calibration.lives) == {"training", "held-out"}


def test_the_coverage_of_true_bands_is_their_level_however_many_lives_are_censored():
    lives, watched = np.random.default_rng(0).exponential([[1.0], [0.25]], (2, 50_000))
    failed, ends = lives <= watched, np.minimum(lives, watched)

    def coverage(level, mean_life):
        ranks = -np.expm1(-ends / mean_life)
        return _coverage(level, ranks, ranks, failed, np.ones(len(ends)))

    assert failed.mean() < 0.25
    assert [coverage(level, 1.0) for level in (0.5, 0.9)] == pytest.approx([0.5, 0.9], abs=0.01)
    assert coverage(0.9, 0.1) < 0.7


@pytest.mark.slow
def test_fd001_by_gem_with_every_default(real_data):
    files = [real_data / "cmapss" / f"{name}_FD001.txt" for name in ("train", "test", "RUL")]
    found = bi.evaluate(*files, cap=125, method="gem").scores.iloc[0]
    assert found.rmse_capped < 13.5
    assert 0.9 <= found.coverage_95 <= 0.99
    assert found.width_95 < 100


def test_training_lives_are_never_scored_as_held_out(history, small):
    """The last 18 training lives were censored, and have gone on to fail since."""
    whole = bi.simulate_fleet(60, seed=0).fleet.to_frame()
    new = bi.simulate_fleet(4, seed=7).fleet.to_frame().replace({"unit": {"U1": "U01"}})
    found = bi.evaluate(history, pd.concat([whole, new]), **small)
    assert found.folds[0][1].lengths.tolist() == new.groupby("unit").size().tolist()
    assert found.predictions["life"].nunique() == 4
    assert found.warnings[0].startswith("Left out 60 of the 64 test lives")
    with pytest.raises(bi.InputError, match="also in the training table"):
        bi.evaluate(history, whole, **small)


def test_true_lives_stay_with_their_units_when_some_are_left_out(history, small):
    new = bi.simulate_fleet(3, censored=1, seed=7).fleet.to_frame()
    test = pd.concat([history.take([0], [9]).to_frame(), new])
    truths = pd.DataFrame({"unit": ["U01", "U1", "U2", "U3"], "rul": [5, 10, 20, 30]})
    scored = bi.evaluate(history, test, truths, **small).predictions.query("model == 'gem'")
    assert dict(zip(scored["unit"], scored["true"], strict=True)) == {"U1": 10, "U2": 20, "U3": 30}


@pytest.mark.parametrize("sensors", [["vibration"], ["vibration", "temperature", "pressure", "current"]])
def test_a_life_is_known_by_its_readings(history, sensors):
    def shared(table):
        training = bi.read_fleet(history.to_frame().round(3), sensors=sensors)
        return shared_lives(bi.as_fleet(table, training.schema), training)

    table = history.to_frame()
    renamed = table.assign(unit="new " + table["unit"], time=table["time"] + 1000)
    corrected = table.assign(vibration=table["vibration"].mask(table["time"] % 10 == 0, 2.0))
    window = renamed.groupby("unit").tail(14)
    for copy in (table.round(3), table.round(1), renamed, corrected, window, table.groupby("unit").tail(1)):
        assert shared(copy).all()
    others = bi.simulate_fleet(30, seed=2).fleet.to_frame()  # of the same names, at the same times
    assert not shared(others.round(3)).any() and not shared(others.round(1)).any()


def test_nasas_test_engines_are_other_lives(real_data):
    training = bi.read_fleet(real_data / "cmapss/train_FD001.txt")
    assert not shared_lives(bi.as_fleet(real_data / "cmapss/test_FD001.txt", training.schema), training).any()
