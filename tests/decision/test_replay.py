from dataclasses import replace

import numpy as np
import pytest

import bayes_iohmm as bi


def test_replay_charges_what_following_decide_would_have_cost(posterior, costs):
    held_out = bi.simulate_fleet(30, censored=0.2, seed=11).fleet
    table = bi.replay([(posterior, held_out)], costs)
    assert "not a change of capacity" in table.attrs["caveat"]
    table = table.set_index("strategy")

    as_it_ran = replace(posterior, schema=replace(posterior.schema, controllable=False))
    ended = held_out.take(np.flatnonzero(held_out.failed))
    for name, fit in (("policy", as_it_ran), ("GEM policy", as_it_ran.point)):
        decisions = bi.plan(fit, costs).decide(ended, every_row=True)
        stops = decisions[decisions["action"] == "replace"].groupby("unit")["time"].min()
        ends = decisions.groupby("unit")["time"].max()
        failures, served = 24 - len(stops), stops.combine_first(ends).sum()
        assert table.loc[name, ["lives", "failures"]].tolist() == [24, failures]
        assert table.loc[name, "cost_rate"] == pytest.approx((6 * len(stops) + 60 * failures) / served)
        assert table.loc[name, "unused_life"] == pytest.approx((ends.sum() - served) / 24)

    assert table.loc["perfect foresight", "cost_rate"] == pytest.approx(6 / ended.lengths.mean())
    assert table.loc["run to failure", "excess"] == pytest.approx(9)
    assert table.loc["policy", "excess"] < table.loc["fixed age", "excess"] < 9


def test_a_baseline_is_not_tuned_on_the_life_that_it_is_tried_on(point):
    fleet = bi.simulate_fleet(12, seed=2).fleet
    cut = fleet.take(np.arange(12), np.append(20, np.full(11, 40)))
    table = bi.replay([(point, replace(cut, failed=fleet.failed))], bi.Costs(1, 100)).set_index("strategy")
    assert table.loc["fixed age", "failures"] == 1  # hindsight would have replaced at 20, with none


def test_replay_needs_failures(point):
    with pytest.raises(bi.InputError, match="ended in failure"):
        bi.replay([(point, bi.simulate_fleet(4, censored=1).fleet)])


def test_on_held_out_engines_the_policy_comes_close_to_foresight(real_data, small):
    fleet = bi.read_fleet(real_data / "cmapss" / "train_FD001.txt")
    options, fold = small | {"states": 48, "classes": 3, "max_jump": 1}, np.arange(100) % 5
    folds = [
        (bi.fit(fleet.take(np.flatnonzero(fold != k)), **options), fleet.take(np.flatnonzero(fold == k)))
        for k in range(5)
    ]
    policy = bi.replay(folds, bi.Costs(1, 10)).iloc[0]
    assert policy["lives"] == 100
    assert policy["failures"] <= 1
    assert policy["excess"] <= 0.12
