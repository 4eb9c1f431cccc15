"""What a plant already knows: makes, datasheets, repairs and priors, on fleets whose truth is known."""

from dataclasses import asdict, replace

import arviz as az
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bayes_iohmm as bi
from bayes_iohmm.inference.gem.ascent import GEM

pytestmark = pytest.mark.filterwarnings("ignore::bayes_iohmm.FitWarning")
PACE = {"form": "pace", "states": 24, "weight": 1.0}
COSTS = bi.Costs(1, 10)


def two_makes(units, seed):
    """The pumps at a low and at a high speed, which is hidden."""
    fleets = {
        "A": bi.simulate_fleet(units, mix=[1, 0, 0], seed=seed),
        "B": bi.simulate_fleet(units, mix=[0, 0, 1], seed=seed + 1),
    }
    tables = (
        one.fleet.to_frame().assign(make=make, unit=lambda t: t.make + t.unit) for make, one in fleets.items()
    )
    return pd.concat(tables, ignore_index=True).drop(columns="action")


@pytest.fixture(scope="module")
def makes():
    return two_makes(12, 0)


@pytest.fixture(scope="module")
def repaired():
    truth = replace(bi.simulate_fleet(1).parameters, repair=np.array([0.7, 20.0]))
    return bi.simulate_fleet(25, truth, repairs=0.012, mix=[0, 0, 1], seed=1).fleet


@pytest.mark.parametrize("options", [{}, PACE, {"states": 9, "weight": 1, "baseline": True, "project": True}])
@pytest.mark.slow
def test_a_new_unit_gets_the_life_of_its_make(makes, options, tmp_path):
    fit = bi.fit(bi.read_fleet(makes, attributes=["make"]), method="gem", **options)
    fit.save(tmp_path / "model.nc")
    new = makes.query("time == 1").groupby("make").head(1)
    new = pd.concat([new, new.head(1).assign(unit="C1", make="unheard of")])
    found = bi.load(tmp_path / "model.nc").predict(new)
    pd.testing.assert_frame_equal(found, fit.predict(new))
    lives = makes.groupby(["make", "unit"]).size().groupby("make").median()
    assert found["rul_median"][:2].tolist() == pytest.approx(lives.tolist(), rel=0.2)
    assert lives["B"] < found["rul_median"][2] < lives["A"]
    assert fit.effects.loc[("make", "B"), "upper"] < 1 < fit.effects.loc[("make", "A"), "lower"]
    assert "times (" in fit.summary().facts["Life by make"]


def test_a_useless_attribute_changes_next_to_nothing(makes):
    painted = makes.assign(paint=makes["unit"].str[-1].map(lambda digit: "RGB"[int(digit) % 3]))
    new = painted.query("time <= 5")
    plain, fit = (
        bi.fit(bi.read_fleet(painted, attributes=given), method="gem", **PACE) for given in (None, "paint")
    )
    assert fit.predict(new)["rul_mean"].tolist() == pytest.approx(
        plain.predict(new)["rul_mean"].tolist(), rel=0.06
    )
    assert ((fit.effects["lower"] < 1) & (fit.effects["upper"] > 1)).all()


@pytest.mark.slow
def test_the_share_that_a_repair_undoes_is_learned_and_changes_the_advice(repaired):
    fit = bi.fit(repaired, method="gem", **PACE)
    assert fit.parameters.repair[0, 0] == pytest.approx(0.7, abs=0.08)
    life = int(repaired.lengths.argmin())
    assert not repaired.take([life]).repaired.any()
    worn, plan = repaired.take([life]).to_frame().assign(failed=0), bi.plan(fit, COSTS)
    order = worn.tail(1)[["unit", "time"]].assign(event="repair")
    assert plan.decide(worn)["action"].item() == "replace"
    assert plan.decide(worn, events=order)["action"].item() != "replace"
    after, new = fit.predict(worn, events=order), fit.predict(worn.head(1))
    assert 0.2 < after["rul_mean"].item() / new["rul_mean"].item() < 0.8

    # The readings then settle what was undone, and their fall is no fault of a sensor.
    def continued(rows):
        return pd.concat(
            [
                worn.assign(repaired=worn.index == len(worn) - 1),
                rows.assign(time=len(worn) + np.arange(1, 7), repaired=False),
            ]
        )

    as_new, as_before = (fit.predict(continued(rows)).iloc[0] for rows in (worn.head(6), worn.tail(6)))
    assert as_new["rul_median"] > 2 * as_before["rul_median"]
    assert as_new["data_quality"] == ""
    live = bi.Monitor(plan).update_many(continued(worn.head(6)).to_dict("records"))
    assert pd.DataFrame(live)["rul_median"].iloc[-1] == pytest.approx(as_new["rul_median"], abs=1)


@pytest.mark.slow
def test_nuts_learns_both_and_its_trace_has_the_log_prior(repaired):
    table = repaired.to_frame().assign(size=lambda rows: rows["unit"].str[1:].astype(int) ** 2 % 11)
    fleet = bi.read_fleet(table.drop(columns="action"), attributes="size")
    fit = bi.fit(fleet, classes=3, draws=40, tune=30, chains=2, **PACE)
    posterior, log_prior = fit.samples["posterior"], fit.samples["log_prior"]
    assert (
        posterior["repair_share"].quantile(0.01) - 0.05
        < 0.7
        < posterior["repair_share"].quantile(0.99) + 0.05
    )
    assert fit.effects["lower"].iloc[0] < 1 < fit.effects["upper"].iloc[0]
    assert set(log_prior) == {variable.name for variable in fit.model.free_RVs}
    expected = stats.lognorm(0.75, scale=0.4).logpdf(posterior["wear_spread"])
    np.testing.assert_allclose(log_prior["wear_spread"], expected, atol=1e-3)
    if hasattr(az, "psense"):
        assert np.isfinite(az.psense(fit.trace, var_names=["pace"])["pace"])
    matrix = fit.transitions(0.9).loc["run"]
    assert matrix["mean"].sum(axis=1).tolist() == pytest.approx([1] * 25)
    assert matrix["lower"].loc[3, 4] < matrix["mean"].loc[3, 4] < matrix["upper"].loc[3, 4]
    assert matrix["upper"].loc[4, 3] == 0


def test_a_datasheet_is_a_log_normal_life():
    for given in {"mean_life": 200}, {"b10": 90}, {"mean_life": 200, "b10": 90}:
        median, spread = bi.Priors(**given).life(step=0.5)
        life = stats.lognorm(spread, scale=0.5 * median)
        assert given.items() <= {"mean_life": round(life.mean(), 6), "b10": round(life.ppf(0.1), 6)}.items()
    with pytest.raises(bi.InputError, match="under the mean_life"):
        bi.Priors(mean_life=90, b10=90)


@pytest.mark.parametrize("sheet", [60, 120, 240])
def test_without_a_failure_a_datasheet_is_needed_and_its_bands_hold(sheet):
    whole = bi.simulate_fleet(14, seed=2).fleet
    young = whole.take(range(14), [20] * 14)
    with pytest.raises(bi.InputError, match="mean_life"):
        bi.fit(young, method="gem")
    found = bi.fit(young, method="gem", priors=bi.Priors(mean_life=sheet)).predict(young, level=0.9)
    assert pd.Series(whole.lengths - 20).between(found["rul_lower"], found["rul_upper"]).mean() >= 0.85
    assert found["rul_median"].median() + 20 == pytest.approx(sheet, rel=0.35)


def test_failures_overrule_a_datasheet(history):
    new = history.take([0], [1])
    plain, wrong = (
        bi.fit(history, method="gem", priors=bi.Priors(mean_life=life), **PACE) for life in (None, 600)
    )
    assert 1 < wrong.predict(new)["rul_mean"].item() / plain.predict(new)["rul_mean"].item() < 1.15


@pytest.mark.parametrize(
    "form",
    [
        PACE,
        {"form": "warning"},
        {"states": 14, "weight": 1, "baseline": True, "project": True, "covariance": "tied"},
    ],
)
@pytest.mark.slow
def test_each_prior_acts_or_is_refused(form):
    fleet = bi.simulate_fleet(4, longest=70, mix=[0, 1, 3]).fleet
    fleet = replace(fleet, failed=np.ones(4, dtype=bool))
    plain = bi.fit(fleet, method="gem", **form).gem
    for name, value in asdict(bi.Priors()).items():
        priors = bi.Priors(**{name: 0.5 * value if value else 300})
        iohmm = replace(
            plain.iohmm, priors=priors, structure=replace(plain.structure, life_prior=priors.life(1))
        )
        objectives = [
            GEM(plain.evidence, one).fit(seed=0, rough=True).objective[-1] for one in (iohmm, plain.iohmm)
        ]
        acts = objectives[0] != objectives[1] or name == "repair_share"
        assert acts == (name in plain.iohmm.prior_names), name
    with pytest.raises(bi.InputError, match="prior attribute_spread"):
        bi.fit(fleet, method="gem", priors=bi.Priors(attribute_spread=1), **form)


def test_the_prior_predictive_follows_the_datasheet():
    young = bi.simulate_fleet(6, longest=20).fleet
    for life in (100, 400):
        checks = bi.prior_predictive(young, bi.Priors(mean_life=life), states=24, form="pace")
        assert checks.lifetimes.query("median > 0.5")["age"].max() == pytest.approx(life, rel=0.35)
        means = checks.paths.query("statistic == 'mean'")["median"]
        assert means.iloc[-1] > means.iloc[0]
