"""What breaks other HMM libraries. Each case is fitted with the defaults, saved, loaded and used."""

import warnings

import numpy as np
import pandas as pd
import pytest

import bayes_iohmm as bi

SENSORS = ["vibration", "temperature", "pressure", "current"]
EVERY_SENSOR = {
    "project": False,
    "covariance": "full",
    "states": 6,
    "classes": 1,
    "weight": 1,
    "baseline": False,
}


@pytest.fixture(scope="module")
def table():
    return bi.simulate_fleet(8, mix=[0, 1, 2], seed=2).fleet.to_frame()


def noise(table, scale=1.0, seed=0):
    return scale * np.random.default_rng(seed).normal(size=len(table))


def with_wild_reading(table):
    table = table.copy()
    table.loc[40, "temperature"] += 1000 * table.temperature.std()
    return table


CASES = {
    "nearly constant sensor": lambda t: t.assign(flat=5 + noise(t, 1e-5)),
    "duplicated sensors": lambda t: t.assign(
        twin=t.pressure, near=t.pressure + noise(t, 1e-7), both=t.pressure + t.current
    ),
    "more sensors than rows": lambda t: (
        t[t.unit < "U4"]
        .groupby("unit")
        .tail(6)
        .pipe(lambda few: few.assign(**{f"x{n}": noise(few, seed=n) for n in range(25)}))
    ),
    "one-row units": lambda t: pd.concat([t, t.iloc[:2].assign(unit=["X", "Y"], failed=[1, 0])]),
    "one unit": lambda t: t[t.unit == "U1"],
    "two short units": lambda t: t[t.unit < "U3"].groupby("unit").tail(2),
    "no failures": lambda t: t.assign(failed=0),
    "a wild reading": with_wild_reading,
    "an action used once": lambda t: t.assign(action=t.action.where(t.index != 50, "trip")),
    "a unit without readings": lambda t: t.assign(
        **{name: t[name].where(t.unit != "U2") for name in SENSORS}
    ),
    "sensors that say nothing": lambda t: t.assign(
        **{name: noise(t, seed=n) for n, name in enumerate(SENSORS)}
    ),
}


def fitted(table, **options):
    with warnings.catch_warnings(action="error"):
        warnings.simplefilter("ignore", bi.FitWarning)
        return bi.fit(table, **options)


def assert_usable(fit, table, folder):
    found = fit.predict(table, every_row=True)
    assert np.isfinite(found[["rul_mean", "p_fail"]]).all(axis=None)
    assert np.isfinite(found.rul_median).all() or (fit.settings.preset and fit.warnings)
    assert (found.rul_lower <= found.rul_median).all() and (found.rul_median <= found.rul_upper).all()
    fit.save(folder / "model.nc")
    pd.testing.assert_frame_equal(
        bi.load(folder / "model.nc").predict(table, every_row=True), found, check_exact=True
    )


@pytest.mark.parametrize(
    "options",
    [pytest.param({}, marks=pytest.mark.slow), EVERY_SENSOR, {"preset": "paper"}],
    ids=["default", "every sensor", "paper"],
)
@pytest.mark.parametrize("case", CASES)
def test_gem(table, tmp_path, case, options):
    table = CASES[case](table)
    if case == "no failures":
        with pytest.raises(bi.InputError, match="mean_life"):
            bi.fit(table, method="gem", **options)
        options = options | {"priors": bi.Priors(mean_life=150), "preset": None}
    assert_usable(fitted(table, method="gem", **options), table, tmp_path)


@pytest.mark.slow
@pytest.mark.parametrize(("case", "warning"), [("no failures", "No unit failed"), ("one unit", "Only 1 of")])
def test_nuts_on_too_little_says_so(table, tmp_path, case, warning):
    table = CASES[case](table)
    with pytest.warns(bi.FitWarning) as caught:
        fit = bi.fit(table, priors=bi.Priors(mean_life=150), draws=50, tune=50, chains=2)
    assert warning in str(caught[0].message)
    assert_usable(fit, table.head(20), tmp_path)


@pytest.mark.parametrize("options", [{"covariance": "full"}, {"preset": "paper"}])
@pytest.mark.slow
def test_a_state_that_is_never_visited(table, tmp_path, options):
    short = table.groupby("unit").tail(4)
    assert_usable(fitted(short, method="gem", states=10, **options), short, tmp_path)


@pytest.mark.parametrize("project", [True, False])
@pytest.mark.slow
def test_sensors_that_differ_in_scale_by_a_billion(table, quick, project):
    scaled, options = (
        table.assign(vibration=table.vibration * 1e-6, current=table.current * 1e9),
        quick | {"project": project},
    )
    found, expected = (
        fitted(own, method="gem", **options).predict(own, every_row=True) for own in (scaled, table)
    )
    np.testing.assert_allclose(found.rul_mean, expected.rul_mean, rtol=1e-3)


def test_a_wild_training_reading_barely_moves_the_model(table, quick):
    found, expected = (
        fitted(own, method="gem", **quick).predict(table, every_row=True)
        for own in (with_wild_reading(table), table)
    )
    assert np.median(np.abs(found.rul_mean / expected.rul_mean - 1)) < 0.03


def test_a_refit_does_not_permute_the_states(table):
    options = EVERY_SENSOR | {"covariance": "tied", "states": 4}
    first = fitted(table, method="gem", seed=0, **options)
    again = fitted(table.sample(frac=1, random_state=0), method="gem", seed=5, **options)
    gaps = np.abs(first.parameters.means[0, 0, :, None] - again.parameters.means[0, 0]).sum(axis=-1)
    assert gaps.argmin(axis=1).tolist() == [0, 1, 2, 3]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"states": 10**6}, "from 1 to 256"),
        ({"states": 2.5}, "whole number"),
        ({"method": "vi"}, "nuts, gem"),
        ({"stats": 3}, "no option 'stats'"),
        ({"health": "smell"}, "not a usable sensor"),
        ({"preset": "paper", "classes": 3}, "no wear classes"),
        ({"chains": 1}, "2 or more"),
    ],
)
def test_a_bad_option_is_named(table, options, message):
    with pytest.raises(bi.InputError, match=message):
        bi.fit(table, **options)
