"""The direct member and age alone, beside the chains."""

import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import bayes_iohmm as bi
from bayes_iohmm.features.evidence import Evidence
from bayes_iohmm.model.lifetime import AgeOnly
from bayes_iohmm.prognosis.ambiguities import Experience
from bayes_iohmm.prognosis.evaluation import checkpoints
from made_up import changed, stacked

pytestmark = pytest.mark.filterwarnings("ignore::bayes_iohmm.FitWarning")


@pytest.fixture(scope="module")
def history():
    return bi.simulate_fleet(7).fleet


@pytest.fixture(scope="module")
def fit(history):
    with warnings.catch_warnings(action="ignore", category=bi.FitWarning):
        return bi.fit(history, method="gem")


@pytest.fixture(scope="module")
def units():
    return bi.simulate_fleet(4, censored=1, seed=1).fleet


def test_few_failures_leave_age_alone_its_share(fit):
    weights = {member.name: member.weight for member in fit.members}
    assert weights.pop("age alone") >= 1 / 8 - 1e-9
    assert 0 < weights.pop("direct") <= sum(weights.values()) + 1e-9


def test_the_effect_of_another_load_comes_through_whole(fit, units):
    young, chain = units.take(range(4), [10] * 4), fit.members[0].model
    with_direct = changed(
        fit, members=(fit.stack.heaviest, fit.stack.direct), weights=(0.5, 0.5), sharpness=1.0
    )
    with_age = stacked(chain, (0.8, AgeOnly((np.log(chain.typical_life),), (0.3,))))

    def effect(model):
        low, high = (model.predict(young, future=load)["rul_median"] for load in ("low", "high"))
        return low / high

    assert (effect(chain) > 1.5).all()
    for model in (with_direct, with_age):
        np.testing.assert_allclose(effect(model), effect(chain), rtol=0.06)


def test_the_direct_member_abstains_without_a_reading(fit, units):
    table = units.take([0], [30]).to_frame()
    direct = next(member.model for member in fit.members if member.name == "direct")
    chain = changed(direct, members=direct.stack.members[:1], weights=(1.0,))
    for is_read in (True, False):
        table.loc[29:, list(fit.schema.sensors)] *= 1 if is_read else np.nan
        ours, chains = (model.predict(table, horizon=60)["p_fail"].item() for model in (direct, chain))
        assert (ours == pytest.approx(chains, rel=0.02)) != is_read


@pytest.mark.slow
def test_the_direct_member_alone_forecasts_and_cannot_be_planned_for(history):
    alone, test = bi.fit(history, method="gem", form="direct"), bi.simulate_fleet(10, seed=3).fleet
    assert [(member.name, member.weight) for member in alone.members] == [("regular wear", 0), ("direct", 1)]
    chances = alone.predict(test, every_row=True, horizon=15)["p_fail"]
    soon = test.lengths[test.life_of_row] - test.ages <= 16
    assert chances[soon].mean() > 0.4 > 0.1 > chances[~soon].mean()
    with pytest.raises(bi.InputError, match="cannot be planned for alone"):
        bi.plan(alone)


def test_all_members_come_back_from_a_file(fit, units, tmp_path):
    fit.save(tmp_path / "model.nc")
    loaded = bi.load(tmp_path / "model.nc")
    pd.testing.assert_frame_equal(loaded.predict(units), fit.predict(units))
    np.testing.assert_array_equal(loaded.stack.direct.training, fit.stack.direct.training)


@pytest.mark.slow
def test_the_checks_judge_the_bands_that_predict_gives_where_nothing_is_in_doubt(fit, history, monkeypatch):
    monkeypatch.setattr(Experience, "_slow_wear", lambda *_: ())
    # A fit keeps the direct member's held-out log odds, and `predict` uses all of its trees.
    direct = replace(
        fit.stack.direct, training=fit.stack.direct.log_odds_in(bi.as_fleet(history, fit.schema))
    )
    fit = changed(fit, members=tuple(direct if one is fit.stack.direct else one for one in fit.stack.members))
    found = bi.check(fit).calibration.query("lives == 'training'")
    rows, left = checkpoints(history.offsets, history.failed)
    for level in (0.2, 0.5, 0.9):
        bands = fit.predict(history, every_row=True, level=level).iloc[rows]
        held = (bands["rul_lower"] <= left) & (left <= bands["rul_upper"])
        assert found.set_index("level")["coverage"][level] == pytest.approx(held.mean())


def test_age_alone_learns_in_wear_where_loads_last():
    rng = np.random.default_rng(0)
    speeds, loads = np.array([0.5, 4.0]), np.arange(200) % 2
    lengths = np.rint(rng.lognormal(np.log(200), 0.2, 200) / speeds[loads]).astype(int)
    table = pd.DataFrame({"unit": np.arange(200).repeat(lengths), "action": loads.repeat(lengths)})
    table = table.assign(time=table.groupby("unit").cumcount() + 1, x=rng.normal(size=len(table)))
    fleet = bi.read_fleet(table, all_failed=True)
    lives = Evidence.of(fleet, fleet.readings, np.ones(len(table)))
    in_wear = AgeOnly.fit(lives, speeds=speeds)
    assert np.exp(np.mean(in_wear.centres)) == pytest.approx(200, rel=0.05)
    assert np.mean(in_wear.spreads) == pytest.approx(0.2, rel=0.15)
    assert np.mean(AgeOnly.fit(lives).spreads) > 1
