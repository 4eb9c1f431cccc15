"""`Fit.predict`."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bayes_iohmm as bi
from bayes_iohmm.data.reader import as_fleet
from bayes_iohmm.model.lifetime import AgeOnly
from bayes_iohmm.prognosis.forecast import Forecaster
from made_up import changed, stacked


@pytest.fixture(scope="module")
def in_service():
    return bi.simulate_fleet(4, censored=1, seed=7).fleet.to_frame().drop(columns="failed")


def test_ninety_per_cent_bands_hold_on_a_new_fleet(posterior):
    new = bi.simulate_fleet(600, censored=1, seed=1)
    found = posterior.predict(new.fleet, level=0.9)
    assert 0.85 <= np.mean((found.rul_lower <= new.remaining) & (new.remaining <= found.rul_upper)) <= 0.96
    assert found.p_fail.mean() == pytest.approx(np.mean(new.remaining <= found.horizon), abs=0.03)


@pytest.mark.parametrize("rows", [1, 3, 17])
def test_a_prefix_gives_the_same_rows_as_the_whole(posterior, in_service, rows):
    table = in_service.copy()
    table.loc[::5, "vibration"] = np.nan
    whole = posterior.predict(table, every_row=True)
    prefix = posterior.predict(table[table.time <= rows], every_row=True)
    pd.testing.assert_frame_equal(prefix, whole[whole.time <= rows].reset_index(drop=True), rtol=1e-9)


def test_a_failure_flag_does_not_leak_into_the_prediction(point, in_service):
    flagged = in_service.assign(failed=in_service.unit != in_service.unit.shift(-1))
    ended, running = point.predict(flagged), point.predict(in_service)
    assert (set(ended.pop("status")), set(running.pop("status"))) == ({"failed"}, {"running"})
    pd.testing.assert_frame_equal(ended, running)


def test_the_cap_summarises_the_capped_life(point, in_service):
    free, capped = point.predict(in_service), point.predict(in_service, cap=40)
    for column in ("rul_median", "rul_lower", "rul_upper"):
        assert capped[column].tolist() == free[column].clip(upper=40).tolist()
    alive = sum(1 - point.predict(in_service, horizon=steps).p_fail for steps in range(40))
    np.testing.assert_allclose(capped.rul_mean, alive)


def test_a_harder_future_shortens_life(point, in_service):
    futures = ["low", ["high"] * 5 + ["low"], {"low": 1, "high": 1}, "high"]
    means = np.array([point.predict(in_service, future=future).rul_mean for future in futures])
    assert (means[0] > means[1]).all() and (means[1] > means[3]).all()
    assert (means[0] > means[2]).all() and (means[2] > means[3]).all()


def test_the_units_own_mix(point, in_service):
    steady = in_service.assign(action="high")
    pd.testing.assert_frame_equal(
        point.predict(steady, future="so-far"), point.predict(steady, future="high")
    )
    assert (point.predict(steady).rul_mean > point.predict(steady, future="high").rul_mean).all()


def test_life_is_in_the_unit_of_the_time_column(history, point, quick, in_service):
    def quartered(table):
        return table.assign(time=table.time / 4)

    found = bi.fit(quartered(history.to_frame()), method="gem", **quick).predict(
        quartered(in_service), horizon=2.5
    )
    expected = point.predict(in_service, horizon=10)
    np.testing.assert_allclose(found[["rul_mean", "rul_upper"]], expected[["rul_mean", "rul_upper"]] / 4)
    np.testing.assert_allclose(found.p_fail, expected.p_fail)


def test_a_short_gap_is_steps_without_readings(point, in_service):
    table = in_service[in_service.unit == "U1"].assign(action="low")
    inside = table.time.between(5, 7)
    blank = table.mask(inside.to_numpy()[:, None] & table.columns.isin(point.schema.sensors))
    pd.testing.assert_frame_equal(point.predict(table[~inside]), point.predict(blank))


@pytest.mark.parametrize("deviations", [8, 1000, 1e12])
def test_wild_readings_do_not_age_a_unit_for_good(point, deviations):
    table = bi.simulate_fleet(1, mix=[1, 0, 0], seed=3).fleet.to_frame().head(60)
    wild = table.copy()
    wild.loc[[2, 40, 41], "vibration"] += 0.3 * deviations
    assert point.predict(wild).rul_mean[0] == pytest.approx(point.predict(table).rul_mean[0], rel=0.1)


@pytest.mark.slow
def test_autocorrelated_readings_get_less_weight(history, quick):
    drift = pd.DataFrame(np.random.default_rng(0).normal(size=history.readings.shape)).ewm(alpha=0.1).mean()
    drifting = replace(history, readings=history.readings + (drift * [4, 22, 2, 12]).to_numpy())
    options = quick | {"weight": None}
    assert (
        bi.fit(drifting, method="gem", **options).settings.weight
        < 0.5
        < bi.fit(history, method="gem", **options).settings.weight
    )


def test_units_first_seen_mid_life(history, quick):
    fit = bi.fit(history, method="gem", **quick | {"baseline": False})
    table = bi.simulate_fleet(30, seed=9).fleet.to_frame()
    late = fit.predict(table.groupby("unit").tail(8).groupby("unit").head(5))
    assert late.rul_median.median() < 15


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"level": 95}, "level is 95"),
        ({"cap": -1}, "cap is -1"),
        ({"horizon": np.nan}, "horizon is nan"),
        ({"future": "turbo"}, "unknown action 'turbo'"),
        ({"future": {"low": 0}}, "not all 0"),
    ],
)
def test_a_bad_option_is_named(point, in_service, options, message):
    with pytest.raises(bi.InputError, match=message):
        point.predict(in_service, **options)


@pytest.mark.slow
def test_a_large_model_mixes_evenly_spaced_draws_wherever_it_forecasts(history, quick, in_service):
    point = bi.fit(history, method="gem", **quick | {"states": 90, "classes": 7})
    model = point.parameters.take([0] * 63)
    model.means[1::2] += 1  # the draws that are left out
    fit, fleet = changed(point, parameters=model), bi.read_fleet(in_service)
    expected = point.predict(fleet)
    pd.testing.assert_frame_equal(fit.predict(fleet), expected, rtol=1e-9, atol=1e-9)
    from_every_belief = Forecaster(fit.stack).ask(
        as_fleet(fleet, fit.schema), fleet.offsets[1:] - 1, Forecaster.__call__
    )
    np.testing.assert_allclose(from_every_belief, expected[list(Forecaster.columns)], rtol=1e-9, atol=1e-9)


@pytest.mark.parametrize("spread", [0.2, 1.5])
def test_a_stacks_band_is_that_of_its_members_whole_curves(point, in_service, spread):
    by_age = AgeOnly((np.log(point.typical_life),), (spread,))
    stack = stacked(point, (0.3, by_age))
    usual = dict(zip(point.schema.actions, point.gem.habits.mix, strict=True))  # a step then does a wear of 1
    fleet, alone = as_fleet(in_service, point.schema), Forecaster(point.stack, future=usual)
    moments = alone.ask(fleet, fleet.offsets[1:] - 1, lambda _, moment: moment)
    for moment, row in zip(moments, stack.predict(fleet, future=usual).itertuples(), strict=True):
        so_far = np.average(stack.stack.speeds, weights=moment.action_counts)
        ages = (moment.age - 0.5) * so_far + np.arange(9001)
        outlives = stats.lognorm.sf(ages, spread, scale=point.typical_life)
        chain = alone.life(moment, at_least=9000, down_to=1.0).survival[:9000]
        survival = 0.7 * chain + 0.3 * outlives[1:] / outlives[0]
        expected = [(survival > level).sum() for level in (0.975, 0.5, 0.025)]
        np.testing.assert_allclose(
            [row.rul_lower, row.rul_median, row.rul_upper], expected, atol=1, rtol=0.01
        )


def test_light_chains_mix_fewer_draws(point):
    many = changed(point, parameters=point.parameters.take([0] * 100))
    forecaster = Forecaster(stacked(many, (0.22, many), (0.02, many)).stack)
    assert [tracker.parameters.draws for tracker in forecaster.trackers] == [100, 48, 8]
