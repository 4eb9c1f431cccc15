from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm

import bayes_iohmm as bi
from bayes_iohmm.decision.policy.problem import Terms
from bayes_iohmm.decision.studies.hindsight import KnownLives, best_age, outcomes
from made_up import changed


@pytest.mark.slow
@pytest.mark.parametrize(("model", "lead"), [("posterior", 0), ("stack", 12)])
def test_replay_charges_what_following_decide_would_have_cost(advised, request, costs, model, lead):
    whole, costs = request.getfixturevalue(model), replace(costs, lead_time=lead)
    held_out = bi.simulate_fleet(30, censored=0.3, seed=11).fleet
    table = bi.replay([(whole, held_out)], costs)
    assert "not a change of capacity" in table.attrs["caveat"]
    table = table.set_index("strategy")

    as_it_ran = replace(whole, stack=replace(whole.stack, schema=replace(whole.schema, controllable=False)))
    ends = pd.Series(held_out.lengths, held_out.units)
    for name, fit in (("policy", as_it_ran), ("GEM policy", as_it_ran.point)):
        decisions = advised(bi.plan(fit, costs), held_out)
        made = (
            decisions[decisions["action"] == "replace"].groupby("unit")["time"].min().reindex(ends.index)
            + lead
        )
        replaced, served = made <= ends, np.fmin(made, ends)
        failures = (held_out.failed & ~replaced).sum()
        unused = (ends - served)[held_out.failed].mean()
        # Replay takes a chain's risk from its pooled model, and `decide` from the draws themselves.
        slack = 0.01 if (model, name) == ("stack", "policy") else 1e-6
        assert table.loc[name, ["lives", "failures", "replacements"]].tolist() == [
            30,
            failures,
            replaced.sum(),
        ]
        assert table.loc[name, "cost_rate"] == pytest.approx(
            (6 * replaced.sum() + 60 * failures) / served.sum(), rel=slack
        )
        assert table.loc[name, "unused_life"] == pytest.approx(unused, abs=slack * served.mean())

    assert table.loc["perfect foresight", "cost_rate"] == pytest.approx(6 * 21 / ends.sum())
    assert table.loc["run to failure", "excess"] == pytest.approx(9)
    assert table.loc["policy", "excess"] < table.loc["fixed age", "excess"] < 9


def random_lives(rng, count):
    """Log-normal, of which about a third are censored."""
    lives, watched = np.rint(rng.lognormal(np.log(200), 0.2, count)), rng.integers(20, 600, count)
    return KnownLives(
        np.minimum(lives, watched).astype(int), np.zeros(count, int), lives <= watched, np.ones(count)
    )


def test_the_error_of_a_saving_is_its_spread_over_fleets():
    rng, terms, found = np.random.default_rng(0), Terms(0, 1, 10, 0), []
    for _ in range(300):
        lives = random_lives(rng, 400)
        found.append(
            outcomes(terms, lives, {"policy": np.full(400, 150), "rule": np.full(400, 190)}, 1).iloc[1]
        )
    found = pd.DataFrame(found)
    assert found["saved_share_se"].mean() == pytest.approx(found["saved_share"].std(), rel=0.12)


def test_the_tuned_age_is_nearer_the_true_best_than_the_edge_of_the_lives():
    rng, ages = np.random.default_rng(0), np.arange(1, 600)
    reached = norm.sf(np.log(ages - 0.5), np.log(200), 0.2)
    true_rates = (reached + 10 * (1 - reached)) / np.cumsum(reached)
    tuned, edge = [], []
    for _ in range(100):
        lives = random_lives(rng, 30)
        tuned.append(true_rates[int(best_age(Terms(0, 1, 10, 0), lives)) - 1])
        edge.append(true_rates[lives.lengths[lives.failed].min() - 1])
    assert np.mean(tuned) < 1.08 * true_rates.min()
    assert np.mean(edge) > 1.08 * np.mean(tuned)


def test_where_age_tells_nothing_the_tuned_age_does_no_harm():
    lengths = np.random.default_rng(0).geometric(0.02, 2000)
    assert (
        best_age(Terms(0, 1, 3, 0), KnownLives(lengths, 0 * lengths, lengths > 0, np.ones(len(lengths))))
        > 100
    )


def test_a_baseline_is_not_tuned_on_the_life_that_it_is_tried_on(point):
    fleet = bi.simulate_fleet(12, seed=2).fleet
    cut = fleet.take(np.arange(12), np.append(20, np.full(11, 40)))
    table = bi.replay([(point, replace(cut, failed=fleet.failed))], bi.Costs(1, 100)).set_index("strategy")
    assert table.loc["fixed age", "failures"] == 1  # hindsight would have replaced at 20, with none


def test_replay_needs_failures(point):
    with pytest.raises(bi.InputError, match="ended in failure"):
        bi.replay([(point, bi.simulate_fleet(4, censored=1).fleet)])


@pytest.mark.slow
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


def test_a_plan_replays_the_lives_that_its_fit_held_out_and_saves_the_table(point, costs, tmp_path):
    held_out = bi.simulate_fleet(30, censored=0.2, seed=11).fleet
    plan = bi.plan(replace(point, held_out=((point, held_out),)), costs)
    thorough = bi.replay([(point, held_out)], costs)
    assert plan.replayed["cost_rate"].tolist() == pytest.approx(thorough["cost_rate"].tolist(), rel=0.02)
    assert "cheaper" in plan.summary().facts["  run to failure"]
    plan.save(tmp_path / "policy.nc")
    pd.testing.assert_frame_equal(bi.load(tmp_path / "policy.nc").replayed, plan.replayed)
    assert bi.plan(replace(point, held_out=((point, held_out.take(range(9))),)), costs).replayed is None


@pytest.mark.slow
def test_a_model_from_a_file_is_replayed_by_fitting_its_features_again(history, small, costs, tmp_path):
    fit = bi.fit(history, **small)
    fit.save(tmp_path / "model.nc")
    fresh, loaded = (bi.plan(own, costs).replayed for own in (fit, bi.load(tmp_path / "model.nc")))
    blind = fresh["strategy"].isin(["run to failure", "perfect foresight"])
    assert loaded["cost_rate"][blind].tolist() == pytest.approx(fresh["cost_rate"][blind].tolist())
    assert abs(loaded["cost_rate"][0] - fresh["cost_rate"][0]) < 2 * fresh["cost_rate_se"][0]


@pytest.mark.parametrize("rule", ["readings", "soft"])
def test_replay_follows_decide_through_gaps_and_late_starts(point, rule):
    table = bi.simulate_fleet(8, seed=11).fleet.to_frame()
    table = table[(table["time"] > 15) & ((table["time"] % 5 < 3) | (table["failed"] == 1))]
    fit, costs = changed(point, schema=replace(point.schema, controllable=False)), bi.Costs(1, 10)
    due = bi.plan(fit, costs).decide(table, every_row=True, rule=rule).query("action == 'replace'")
    unused = table.groupby("unit")["time"].max() - due.groupby("unit")["time"].min()
    replayed = bi.replay([(fit, table)], costs, rule=rule).iloc[0]
    assert replayed["unused_life"] == pytest.approx(unused.fillna(0).mean())


def test_a_policy_that_loses_on_held_out_lives_is_warned_of(point):
    """The units fail with no sign of wear, and all at one age."""
    fleet = bi.simulate_fleet(30, seed=11).fleet
    sudden = replace(fleet.take(np.arange(30), np.full(30, 20)), failed=fleet.failed)
    warnings = bi.plan(replace(point, held_out=((point, sudden),)), bi.Costs(1, 10)).warnings
    assert "On held-out lives, the baseline 'fixed age' cost less than the policy." in warnings
