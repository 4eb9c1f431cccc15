from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal
from scipy.stats import norm

import bayes_iohmm as bi
from bayes_iohmm.decision.policy.candidates import propose, scores
from bayes_iohmm.decision.policy.policies import joined
from bayes_iohmm.decision.policy.problem import Problem
from made_up import changed


def dense_beliefs(model, evidence, likelihood):
    """The textbook filter, for one life."""
    belief, matrices = model.initial.ravel(), model.transitions()[:, :-1, :-1]
    for row, action in enumerate(evidence.actions):
        belief = (belief @ matrices[action] if row else belief) * np.tile(likelihood(row), model.classes)
        belief = belief / belief.sum()
        yield belief


def dense_values(plan, index, beliefs):
    """`[row, choice]`, by one step of the exported POMDP from beliefs in the order of `transitions`."""
    model = plan.policies.models.take([index])
    pomdp, new = plan.problem.pomdp(model), plan.policies.new_values(plan.problem)[index]
    working = (
        (plan.policies.alphas[index] + plan.policies.max_alphas[index, ..., None])
        .swapaxes(0, 1)
        .reshape(12, -1)
    )
    alphas = np.vstack([working, np.full(working.shape[1], pomdp.discount * new - 60)])
    beliefs = np.reshape(beliefs, (-1, model.classes, model.stages)).swapaxes(1, 2).reshape(-1, 12)
    beliefs = np.pad(beliefs / beliefs.sum(axis=1, keepdims=True), ((0, 0), (0, 1)))
    heights = np.einsum(
        "rs,ast,ato,tv->raov", beliefs, pomdp.transitions, pomdp.observations, alphas, optimize=True
    )
    return beliefs @ pomdp.rewards.T + pomdp.discount * heights.max(axis=3).sum(axis=2)


@pytest.mark.parametrize("rule", ["readings", "hard", "soft", "one-reading"])
def test_decisions_follow_a_dense_lookahead_from_textbook_beliefs(plan, rule):
    fleet = bi.simulate_fleet(1, seed=5).fleet
    evidence, symbols, values = plan.fit.gem.health_index(fleet), plan.problem.symbols, []
    share, shares = evidence.outlier_share, symbols.responsibilities(evidence.features)
    for index in range(len(plan.policies)):
        model = plan.policies.models.take([index])
        table = symbols.likelihood(model)[0] + share / len(symbols)

        def likelihood(row, model=model, table=table):
            reading = evidence.features[row, 0]
            if rule != "readings":
                return table[:, shares[row].argmax()] if rule == "hard" else table @ shares[row]
            usual = norm.pdf(reading, model.means.ravel(), model.covariances.item() ** 0.5)
            return (1 - share) * usual + share / (3 * np.pi * (1 + (reading / 3) ** 2))

        beliefs = list(dense_beliefs(model, evidence, likelihood))
        if rule == "one-reading":
            beliefs = [
                np.outer(model.initial[0, :, 0], likelihood(row)).ravel() for row in range(len(shares))
            ]
        values.append(dense_values(plan, index, beliefs))
    decided, rows = plan.decide(fleet, every_row=True, rule=rule), np.arange(len(shares))
    *draws, deciding = values
    own, present = np.argmax(draws, axis=-1), fleet.actions
    convincing = np.mean([draw > draw[rows, present, None] for draw in draws], axis=0) >= 0.8
    convincing[rows, present] = convincing[:, -1] = True
    must_act = deciding[rows, present] <= deciding[:, -1]
    convincing[must_act] = True
    chosen = np.where(convincing, deciding, -np.inf).argmax(axis=1)
    others = np.where(np.arange(4) == chosen[:, None], -np.inf, deciding).max(axis=1)
    assert decided["action"].tolist() == np.take(plan.actions, chosen).tolist()
    backs = [(draw[rows, chosen] >= draw[rows, present]) & (draw.argmax(axis=1) < 3) for draw in draws]
    is_change = (chosen != present) & (chosen != 3)
    assert np.allclose(decided["agreement"], np.where(is_change, backs, own == chosen).mean(axis=0))
    assert np.allclose(decided["replace_share"], (own == 3).mean(axis=0))
    assert np.allclose(decided["margin"], (deciding[rows, chosen] - others).clip(0), atol=1e-4)
    assert np.allclose(decided["gain"], deciding[rows, chosen] - deciding[rows, present], atol=1e-4)
    assert decided["action"].iloc[-1] == "replace" != decided["action"].iloc[0]
    assert decided["agreement"].min() < 1


@pytest.mark.slow
def test_a_change_of_capacity_is_advised_only_where_the_draws_agree_that_it_pays(point, posterior):
    """The draws cannot tell the speeds apart, except that each makes one of them 30% harsher."""
    odds = point.parameters.moves[:, [1, 1, 1]].repeat(12, axis=0)
    odds[np.arange(12), np.arange(12) // 4, ..., 1:] *= 1.3
    draws = replace(point.parameters.take([0] * 12), moves=odds / odds.sum(axis=-1, keepdims=True))
    fit, young = (
        changed(posterior, parameters=draws),
        bi.simulate_fleet(12, seed=4).fleet.take(range(12), [9] * 12),
    )
    present = np.take(young.schema.actions, young.actions[young.offsets[1:] - 1])
    toss, clear = (
        bi.plan(fit, bi.Costs(6, 60, {"low": 1, "medium": 1, "high": high})).decide(young)
        for high in (1.001, 1.2)
    )
    assert len(set(present)) == 3
    assert toss["action"].tolist() == present.tolist() and not toss["gain"].any()
    assert set(clear["action"]) == {"high"}
    assert np.allclose(clear["gain"][present != "high"], 0.2, atol=0.02)


def test_a_decision_never_depends_on_later_rows(plan, in_service):
    whole, early = plan.decide(in_service, every_row=True), in_service[in_service["time"] <= 90]
    assert_frame_equal(plan.decide(early, every_row=True), whole[whole["time"] <= 90].reset_index(drop=True))
    assert_frame_equal(plan.decide(in_service), whole.groupby("unit").tail(1).reset_index(drop=True))


def test_the_draws_that_judge_have_no_say_in_the_policy(plan, posterior, costs):
    judges, draws = plan.values.index, posterior.parameters
    means = draws.means.copy()
    means[judges] *= 0.2
    other = bi.plan(changed(posterior, parameters=replace(draws, means=means)), costs)
    assert np.array_equal(other.to_pomdp().observations, plan.to_pomdp().observations)
    assert (other.chosen, other.bounds) == (plan.chosen, plan.bounds)
    assert len(judges) == 4
    assert other.candidates["regret"].min() > plan.candidates["regret"].max() > 0


def test_where_gem_misses_a_danger_the_posterior_policy_avoids_it(point, posterior, costs):
    odds = posterior.parameters.moves.copy()
    odds[..., 2:, -1] += 0.05
    risky = replace(posterior.parameters, moves=odds / odds.sum(axis=-1, keepdims=True))
    wary = bi.plan(changed(posterior, parameters=risky), costs)
    regret = wary.candidates["regret"]
    assert wary.chosen != "gem"
    assert regret["gem"] > 5 * regret[wary.chosen]


def test_cvar_picks_the_cautious_policy_where_the_mean_does_not(point, posterior, costs):
    odds = point.parameters.moves.copy()
    odds[..., 2:, -1] += 0.005
    risky = replace(point.parameters, moves=odds / odds.sum(axis=-1, keepdims=True))
    fit = changed(posterior, parameters=joined(*[point.parameters] * 8, risky, risky))
    problem = Problem.of(fit, costs)
    by_cvar, by_mean = (propose(fit.stack, [problem], criterion, 0).chosen for criterion in ("cvar", "mean"))
    assert by_cvar == "cautious" != by_mean


def test_cvar_is_over_draws_and_not_over_chains():
    values = pd.DataFrame({"gem": [*range(10), *range(100, 105)]})
    assert scores(values, np.arange(15) >= 10, "cvar")["gem"] == pytest.approx((10 * 0.5 + 5 * 100) / 15)


@pytest.mark.slow
def test_dearer_failures_bring_replacement_forward(advised, point, history):
    plans = [bi.plan(point, bi.Costs(1, corrective)) for corrective in (1, 4, 100)]
    advised = [(advised(plan, history.take(range(8)))["action"] == "replace").sum() for plan in plans]
    assert advised[0] < advised[1] < advised[2]
    assert "no more than a planned replacement" in " ".join(plans[0].warnings)


def test_rewards_decide_the_capacity(point):
    for reward, best in ((0, "low"), ({"low": 1, "medium": 5, "high": 2}, "medium")):
        known = bi.plan(point, bi.Costs(1, 10, reward)).policy_map.set_index(["wear_class", "stage"])[
            "action"
        ]
        assert (known[1, 2], known[2, 6]) == (best, "replace")


@pytest.mark.slow
def test_the_currency_does_not_matter(advised, point, history):
    small, large = (bi.plan(point, bi.Costs(scale, 10 * scale)) for scale in (2.0**-10, 2.0**20))
    assert large.bounds[0] == pytest.approx(2**30 * small.bounds[0], rel=1e-3)
    few, many = (advised(plan, history.take(range(8))) for plan in (small, large))
    assert (few["action"] == many["action"]).mean() > 0.99
    assert many["margin"].mean() == pytest.approx(2**30 * few["margin"].mean(), rel=0.02)


@pytest.mark.slow
def test_where_a_sensor_has_its_zero_does_not_matter(point, history, fit_small, advised, costs):
    celsius = history.to_frame()
    kelvin = celsius.assign(temperature=celsius["temperature"] + 273.15)
    first, second = (
        advised(bi.plan(fit, costs), table[:500])
        for fit, table in ((point, celsius), (fit_small(kelvin), kelvin))
    )
    assert np.allclose(first["margin"], second["margin"], atol=0.02)


def test_assumed_costs_and_a_short_sight_are_pointed_out(point):
    assumed, myopic = bi.plan(point), bi.plan(point, bi.Costs(1, 10, discount=0.8))
    assert assumed.costs == bi.Costs(1, 10)
    assert 1 / (1 - assumed.discount) == pytest.approx(5 * point.typical_life)
    assert "(assumed)" in repr(assumed)
    assert "assumed" not in repr(myopic)
    assert "looks 5 steps ahead" in " ".join(myopic.warnings)


def test_costs_at_which_running_never_pays_are_pointed_out(point):
    assert "cheaper than running" in " ".join(bi.plan(point, bi.Costs(1, 10, reward=-5)).warnings)


def test_a_plan_repeats_exactly_on_any_number_of_cores(plan, posterior, costs):
    with bi.parallel(jobs=2):
        again = bi.plan(posterior, costs)
    assert np.array_equal(again.policies.alphas, plan.policies.alphas)
    assert_frame_equal(again.values, plan.values, check_exact=True)
    assert_frame_equal(again.savings, plan.savings, check_exact=True)


def test_a_loaded_plan_is_the_saved_one(plan, policy_file, in_service):
    loaded = bi.load(policy_file)
    assert (repr(loaded), loaded.costs) == (repr(plan), plan.costs)
    for name in ("values", "savings", "candidates", "policy_map"):
        assert_frame_equal(getattr(loaded, name), getattr(plan, name))
    for rule in ("readings", "soft"):
        assert_frame_equal(*(one.decide(in_service, every_row=True, rule=rule) for one in (loaded, plan)))
    assert_frame_equal(*(one.simulate(runs=4, steps=500) for one in (loaded, plan)))


@pytest.mark.parametrize(
    "options",
    [
        {"states": 1, "classes": 1},
        {"states": 2, "max_jump": 9},
        pytest.param(
            {
                "preset": "paper",
                "classes": 1,
                "project": False,
                "covariance": "full",
                "emissions": "per-action",
            },
            marks=pytest.mark.slow,
        ),
    ],
)
def test_models_of_every_shape_can_be_planned(history, fit_small, costs, options):
    planned = bi.plan(fit_small(history, **options), costs)
    assert not planned.warnings
    assert set(planned.decide(history)["action"]) <= {"low", "medium", "high", "replace"}


@pytest.mark.parametrize("options", [{"criterion": "best"}, {"symbols": 1}, {"symbols": 2.5}, {"seed": -1}])
def test_bad_options_are_refused_by_name(point, options):
    with pytest.raises(bi.InputError, match=next(iter(options))):
        bi.plan(point, **options)


def test_an_unknown_rule_or_a_table_in_place_of_a_fit_is_refused(plan, in_service):
    with pytest.raises(bi.InputError, match="one-reading"):
        plan.decide(in_service, rule="argmin")
    with pytest.raises(bi.InputError, match="DataFrame"):
        bi.plan(pd.DataFrame())
