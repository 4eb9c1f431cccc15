"""The forms of chain and their stack, on fleets whose make-up is known."""

import warnings

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit, logit
from sklearn.ensemble import HistGradientBoostingRegressor

import bayes_iohmm as bi
from bayes_iohmm.features.indices.limit import limit_of
from bayes_iohmm.features.indices.trees import Trees
from bayes_iohmm.inference import forms
from bayes_iohmm.inference.brier import Outcomes, chain_chances
from bayes_iohmm.inference.structure import Structure
from bayes_iohmm.inference.transitions.pace import Pace


def fleet_of(make, units, seed=0):
    """`make(rng)` gives the columns of one life, which ends in failure."""
    rng = np.random.default_rng(seed)
    lives = [pd.DataFrame(make(rng)).assign(unit=f"u{unit}") for unit in range(units)]
    return pd.concat(
        life.assign(time=life.index + 1, failed=1 * (life.index == len(life) - 1)) for life in lives
    )


def left_of(table):
    return (table.groupby("unit").time.transform("max") - table.time).to_numpy()


def alarmed(rng):
    """Each of two alarms is rare and harmless alone. Together they come on the last row."""
    rows = rng.geometric(1 / 30) + 3
    last = np.arange(rows) == rows - 1
    first = rng.random(rows) < 0.01
    return {
        "heat": rng.normal(size=rows),
        "a": 1 * (first | last),
        "b": 1 * ((rng.random(rows) < 0.01) & ~first | last),
    }


@pytest.fixture(scope="module")
def by_alarms():
    return bi.fit(fleet_of(alarmed, 80), method="gem")


def mean_moves(law, **wear):
    """The moves of rows at their means, with no sudden failures."""
    wear |= {"hazard_level": -30.0, "hazard_tilt": 0.0, "irregular_odds": 4 / 95}
    return law.moves(wear | {"move_kinds": np.exp(law.log_mean_rows(wear))})[0, 0]


@pytest.mark.parametrize("speed", [0.02, 0.4, 0.9, 1.5, 3.3])
def test_a_paced_step_advances_by_the_speed_with_little_spread(speed):
    law = Pace(Structure(stages=60, classes=1, max_jump=14, actions=1, knot_stages=(0, 59)), bi.Priors())
    moves = mean_moves(law, pace=np.log(speed))
    np.testing.assert_allclose(moves.sum(axis=-1), 1)
    jumps, chances = np.arange(15), moves[0, :-1]
    rounding = speed * (1 - speed) if speed < 0.5 else 0.25
    assert chances @ jumps == pytest.approx(speed, rel=1e-4)
    assert chances @ (jumps - speed) ** 2 == pytest.approx(0.95 * rounding + 0.05 * speed, rel=1e-3)
    assert moves[-1, -1] == pytest.approx(1 - chances[0]), "from the last stage, any advance is failure"


def test_a_units_own_threshold_ends_lives_as_its_law_says():
    """So slow a unit skips no stage, and either fails in one or passes it."""
    law = Pace(Structure(stages=100, classes=1, max_jump=4, actions=1, knot_stages=(0, 60, 99)), bi.Priors())
    moves = mean_moves(law, pace=np.log(0.02), threshold_spread=0.1)
    rows = moves[np.searchsorted(law.origins, np.arange(100), "right") - 1]
    passes = np.cumprod(1 - rows[:, -1] / (1 - rows[:, 0]))
    for short in (6, 11, 18):
        assert 1 - passes[99 - short] == pytest.approx(np.exp(-((short / 10) ** 2)), abs=0.03)


def test_saved_trees_predict_as_scikit_learn_does():
    rng = np.random.default_rng(0)
    features = rng.normal(size=(600, 4))
    target = np.sin(features[:, 0]) + (features[:, 1] > 0) * features[:, 2]
    features[rng.random(features.shape) < 0.1] = np.nan
    trees = Trees.grow(features[:480], target[:480], seed=3)
    peer = HistGradientBoostingRegressor(
        learning_rate=0.08,
        max_iter=80,
        max_depth=4,
        min_samples_leaf=4,
        l2_regularization=10,
        max_features=0.3,
        early_stopping=False,
        random_state=3,
    ).fit(features[:480], target[:480])
    np.testing.assert_allclose(trees.predict(features[480:]), peer.predict(features[480:]), atol=1e-9)
    parts = trees.contributions(features[480:])
    np.testing.assert_allclose(
        parts.sum(axis=1) + trees.values[:, 0].sum(), peer.predict(features[480:]), atol=1e-9
    )
    assert np.abs(parts).mean(axis=0).argmin() == 3


@pytest.mark.slow
@pytest.mark.parametrize(("rows", "spread"), [(9, 0.1), (300, 0.01)])
def test_regular_lives_get_narrow_bands_that_hold(rows, spread):
    def make(rng):
        life = rows * rng.normal(1, spread)
        wear = np.arange(int(life)) / life
        return {"crack": 10 + 17 * wear**2 + 0.1 * rng.normal(size=len(wear))}

    with warnings.catch_warnings(action="ignore", category=bi.FitWarning):  # age may say all there is
        fit = bi.fit(fleet_of(make, 20), method="gem")
    test = fleet_of(make, 40, seed=1)
    half = test[test.time <= rows // 2]
    found, truth = fit.predict(half, level=0.9).set_index("unit"), test.groupby("unit").size() - rows // 2
    assert truth.between(found.rul_lower[truth.index], found.rul_upper[truth.index]).mean() >= 0.85
    assert (found.rul_upper - found.rul_lower).mean() < 0.12 * rows + 1.5


def test_two_rare_alarms_that_announce_failure_together(by_alarms):
    test = fleet_of(alarmed, 60, seed=1).sort_values(["unit", "time"])
    found = by_alarms.predict(test, every_row=True, horizon=0.5).sort_values(["unit", "time"])
    last = left_of(test) == 0
    assert by_alarms.name == "warning signs"
    assert np.median(found.p_fail[last]) > 0.6
    assert np.quantile(found.p_fail[~last], 0.99) < 0.1
    assert set(by_alarms.drivers().nlargest(2).index) == {"a", "b"}
    assert (by_alarms.drivers(test)[["a", "b"]].sum(axis=1) > by_alarms.drivers(test)["heat"].abs()).all()


def test_a_stack_is_causal_and_comes_back_whole(by_alarms, tmp_path):
    test = fleet_of(alarmed, 3, seed=2).assign(failed=0)
    found = by_alarms.predict(test, every_row=True)
    early = by_alarms.predict(test[test.time <= 4], every_row=True)
    pd.testing.assert_frame_equal(early, found[found.time <= 4].reset_index(drop=True))
    by_alarms.save(tmp_path / "model.nc")
    loaded = bi.load(tmp_path / "model.nc")
    pd.testing.assert_frame_equal(loaded.predict(test, every_row=True), found, check_exact=True)
    assert (str(loaded), loaded.verdict) == (str(by_alarms), by_alarms.verdict)


@pytest.fixture(scope="module")
def pumps():
    return bi.fit(bi.simulate_fleet(40, seed=3).fleet, method="gem")


@pytest.mark.slow
def test_a_forecast_is_the_pool_of_the_members(pumps):
    units = bi.simulate_fleet(5, censored=1, seed=4).fleet
    *others, (_, caution, by_age) = pumps.members
    assert len(others) > 1 and sum(member.weight for member in pumps.members) == pytest.approx(1)

    # A pool's tables have this horizon and load, at which a step does a wear of 1.
    usual = {"horizon": 15, "future": dict(zip(pumps.schema.actions, pumps.gem.habits.mix, strict=True))}
    logs = sum(
        weight / (1 - caution) * logit(model.predict(units, **usual).p_fail.clip(1e-7))
        for _, weight, model in others
    )
    worn = np.add.reduceat(pumps.stack.speeds[units.actions], units.offsets[:-1]) * (1 - 0.5 / units.lengths)
    aged = 1 - np.exp(by_age.log_survival(worn + 15.5) - by_age.log_survival(worn - 0.5))
    expected = (1 - caution) * expit(pumps.stack.sharpness * logs) + caution * aged
    np.testing.assert_allclose(pumps.predict(units, **usual)["p_fail"], expected, rtol=0.02)
    found = pumps.predict(units, horizon=30, level=0.9)
    np.testing.assert_allclose(found["rul_mean"], pumps.predict(units, cap=5000).rul_mean, rtol=0.02)
    np.testing.assert_allclose(found["rul_mean"], pumps.predict(units, level=0.999).rul_mean, rtol=1e-4)
    for unit, upper in enumerate(found.rul_upper):
        at_upper, before = (
            pumps.predict(units.take([unit]), horizon=h).p_fail[0] for h in (upper, upper - 1)
        )
        assert before < 0.95 <= at_upper


def test_the_quick_chances_of_the_stack_are_those_of_predict():
    history, units = (bi.simulate_fleet(n, switch=0, seed=n).fleet for n in (20, 3))
    fit = bi.fit(history, method="gem", form="pace", states=40, classes=3)
    found = chain_chances(fit.gem, fit.gem.health_index(bi.as_fleet(units, fit.schema)), np.array([0, 12]))
    expected = [fit.predict(units, every_row=True, horizon=steps).p_fail for steps in (0, 12)]
    young = units.ages <= fit.typical_life  # an older unit may also be slower than the model
    np.testing.assert_allclose(found[young].T, np.array(expected)[:, young], atol=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("form", [None, "warning", "boosted"])
def test_the_index_does_not_absorb_the_effect_of_load(pumps, form):
    # A boosted index lags, which blurs the effect of a load that switches. So its units keep theirs.
    steady = bi.simulate_fleet(40, switch=0, seed=3).fleet
    fit = pumps if form is None else bi.fit(steady, method="gem", form=form)
    new = bi.simulate_fleet(1).fleet.take([0], [1])
    low, high = (fit.predict(new, future=action).rul_mean[0] for action in ("low", "high"))
    truth = bi.simulate_fleet(1).parameters
    lives = [bi.simulate_fleet(2000, truth, mix=mix).fleet.lengths.mean() for mix in np.eye(3)[[0, 2]]]
    assert low / high == pytest.approx(lives[0] / lives[1], rel=0.3)


@pytest.mark.slow
def test_the_verdict_tells_sensors_that_help_from_those_that_do_not(pumps):
    assert (
        pumps.verdict.ratio < 0.8
        and pumps.verdict.sensors_help
        and "than age alone" in " ".join(str(pumps).split())
    )
    table = bi.simulate_fleet(40, seed=3).fleet.to_frame()[["unit", "time", "action", "failed"]]
    with pytest.warns(bi.FitWarning, match="sensors add nothing"):
        blind = bi.fit(table.assign(hum=np.random.default_rng(0).normal(size=len(table))), method="gem")
    assert 0.8 < blind.verdict.ratio < 1.15


def test_the_brier_score_under_censoring_is_that_of_the_whole_lives():
    rng = np.random.default_rng(0)
    left, followed, horizons = (
        rng.geometric(0.05, 200_000) - 1,
        rng.integers(40, size=200_000),
        np.array([3, 20]),
    )
    chances = np.tile([0.1, 0.3], (len(left), 1))
    outcomes = Outcomes.of(np.minimum(left, followed), left <= followed, horizons)
    whole = ((chances - (left[:, None] <= horizons)) ** 2).mean(axis=0)
    np.testing.assert_allclose(outcomes.brier(chances), whole, rtol=0.02)


@pytest.mark.slow
@pytest.mark.parametrize("index_of", ["pace", "warning", "limit"])
@pytest.mark.parametrize("law_of", ["pace", "warning", "steps"])
def test_a_new_row_pairs_any_law_with_any_index(law_of, index_of, monkeypatch, tmp_path):
    def make(rng):
        wear = np.linspace(0, 1.02, int(rng.lognormal(np.log(40), 0.4)))
        return {"crack": 10 * wear + 0.1 * rng.normal(size=len(wear))}

    parts = {
        "health_index": forms.FORMS[index_of].health_index,
        "member": "new chain",
        "size": forms.Size(8, 1),
    }
    monkeypatch.setitem(forms.FORMS, "new", forms.FORMS[law_of]._replace(**parts))
    history, test = (bi.read_fleet(fleet_of(make, 16, seed), fails_at="crack>=10") for seed in (0, 1))
    with warnings.catch_warnings(action="ignore", category=bi.FitWarning):
        bi.fit(history, form="new", draws=10, tune=10, chains=2).save(tmp_path / "model.nc")
    fit = bi.load(tmp_path / "model.nc")
    assert fit.name == "new chain" and type(fit.gem.health_index) is parts["health_index"]
    left = np.repeat(test.lengths, test.lengths) - 1 - test.ages
    found = fit.predict(test, every_row=True, horizon=5).p_fail
    assert found[left <= 2].mean() > 0.5 > 0.1 > found[left > 20].mean()


def test_a_limit_tells_which_units_will_reach_it_before_any_has():
    rng, hours = np.random.default_rng(0), np.arange(1, 13)
    rates = np.linspace(0.3, 0.75, 16)
    table = pd.concat(
        pd.DataFrame({"unit": unit, "time": hours, "drift": rate * hours + 0.05 * rng.normal(size=12)})
        for unit, rate in enumerate(rates)
    )
    fleet = bi.read_fleet(table, fails_at="drift>=10")
    with pytest.warns(bi.FitWarning, match="None of the lives reached the limit"):
        fit = bi.fit(fleet, method="gem")
    found = fit.predict(fleet, horizon=4)
    np.testing.assert_allclose(found.rul_median[8:], (10 / rates - 13)[8:], atol=2)
    assert np.mean((found.p_fail - (17 * rates >= 10)) ** 2) < 0.06


@pytest.mark.parametrize("sign", [1, -1])
def test_a_limit_that_the_failures_show_is_found_and_said(sign):
    def make(rng):
        wear = np.cumsum(rng.gamma(4, rng.lognormal(-5, 0.3), 400))
        wear = wear[wear < 1]
        alarm = np.arange(len(wear)) == len(wear) - 1
        return {"gap": 20 + sign * 7 * wear, "hum": wear * rng.uniform(1, 3), "alarm": 1 * alarm}

    table = fleet_of(make, 20)
    limit = limit_of(bi.read_fleet(table))
    assert (limit.sensor, limit.rising, limit.value) == (
        "gap",
        sign > 0,
        pytest.approx(20 + sign * 7, abs=0.1),
    )
    assert limit_of(bi.read_fleet(table.drop(columns="gap"))) is None
    said = bi.fit(table.drop(columns="alarm"), method="gem", form="limit").summary().facts["Limit"]
    assert f"gap {'>=' if sign > 0 else '<='} {limit.value:.4g}" in said


@pytest.mark.parametrize(
    ("failures", "spread", "stages"),
    [(0, 0.2, 24), (6, 0.2, 24), (26, 0.2, 48), (100, 0.2, 128), (100, 0.5, 64), (100, 2.0, 24)],
)
def test_a_paced_chain_has_the_stages_that_its_failures_and_classes_support(failures, spread, stages):
    assert forms.FORMS["pace"].size.stages_for(failures, spread) == stages
