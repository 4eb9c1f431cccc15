from dataclasses import replace

import numpy as np
import pytest
from scipy.stats import norm

import bayes_iohmm as bi
import pomdp_solver as ps
from bayes_iohmm.decision.policy.candidates import pooled, solve
from bayes_iohmm.decision.policy.problem import Problem
from made_up import changed


def with_schema(fit, **changes):
    return changed(fit, schema=replace(fit.schema, **changes))


def test_running_follows_the_model_and_every_replacement_starts_anew(point, costs):
    model, pomdp = point.parameters, Problem.of(point, costs).pomdp(point.parameters)
    order = [c * model.stages + k for k in range(model.stages) for c in range(model.classes)] + [-1]
    assert np.allclose(pomdp.transitions[:-1, :-1], model.transitions()[:, order][:, :-1, order])
    assert np.allclose(pomdp.start[:-1], model.initial.ravel()[order[:-1]])
    assert np.allclose(pomdp.transitions[-1], pomdp.start)
    assert np.allclose(pomdp.transitions[:, -1], pomdp.start)
    assert pomdp.rewards[:, 0].tolist() == [1.0, 1.08, 1.2, -6]
    assert pomdp.rewards[:, -1].tolist() == [-60] * 4
    assert pomdp.update(pomdp.start, 0, pomdp.n_observations - 1)[-1] == 1


def test_a_new_unit_is_new_even_if_units_were_first_seen_worn(history, fit_small, costs):
    fit = fit_small(history, baseline=False, mid_life=True)
    assert fit.parameters.initial[0, :, 1:].min() > 0
    assert Problem.of(fit, costs).pomdp(fit.parameters).start[:2].sum() == pytest.approx(1)


def test_conditions_that_cannot_be_chosen_are_one_mixed_action(point, costs):
    free = Problem.of(point, costs).pomdp(point.parameters)
    bound = Problem.of(with_schema(point, controllable=False), costs).pomdp(point.parameters)
    assert bound.action_names == ("run", "replace")
    assert np.allclose(bound.transitions[0], np.tensordot(point.action_mix, free.transitions[:-1], 1))
    assert np.allclose(bound.rewards[0], point.action_mix @ free.rewards[:-1])


def test_an_action_called_replace_is_refused(point):
    with pytest.raises(bi.InputError, match="called 'replace'"):
        bi.plan(with_schema(point, actions=("low", "replace", "high")))


@pytest.mark.parametrize("options", [{}, {"project": False, "covariance": "full", "emissions": "per-action"}])
def test_symbols_have_the_chances_with_which_readings_fall_to_their_components(
    history, fit_small, costs, options
):
    fit = fit_small(history, **options | {"weight": 0.5})
    model, symbols = fit.parameters, Problem.of(fit, costs, 12).symbols
    for stage in (0, 3, 5):
        covariance = model.covariances[0, -1, stage % model.covariances.shape[2]] / 0.5
        readings = np.random.default_rng(0).multivariate_normal(model.means[0, -1, stage], covariance, 50_000)
        densities = norm.pdf((readings @ symbols.direction)[:, None], symbols.centres, symbols.variance**0.5)
        joint = symbols.shares * densities
        shares = np.bincount(joint.argmax(axis=1), minlength=len(symbols)) / len(readings)
        assert np.allclose(symbols.likelihood(model)[-1, stage], shares, atol=0.01)
        assert np.allclose(symbols.responsibilities(readings[:9]), joint[:9] / joint[:9].sum(axis=1)[:, None])


@pytest.mark.slow
def test_the_usual_symbols_lose_little_where_two_lose_much(history, fit_small):
    fit = fit_small(history, states=20)
    problems = (Problem.of(fit, bi.Costs(1, 10), count) for count in (2, None, 128))
    coarse, usual, fine = (solve(problem, fit.parameters, 60, 0).lower for problem in problems)
    assert usual == pytest.approx(fine, rel=0.005)
    assert coarse < 1.04 * fine < 0


def test_with_readings_that_show_the_stage_the_value_is_that_of_the_mdp(history, fit_small, costs):
    fit = fit_small(history, classes=1)
    sharp = replace(
        fit.parameters, means=np.arange(6.0).reshape(1, 1, 6, 1) / 2, covariances=np.full((1,) * 5, 1e-6)
    )
    problem = Problem.of(changed(fit, parameters=sharp), replace(costs, discount=0.99))
    moves, values = sharp.transitions()[:, :-1], np.zeros(7)
    for _ in range(3000):
        running = np.array([[1.0], [1.08], [1.2]]) + 0.99 * moves @ values
        values = np.append(np.maximum(running.max(axis=0), 0.99 * values[0] - 6), 0.99 * values[0] - 60)
    assert solve(problem, sharp, 20, 0).lower == pytest.approx(values[0], abs=1e-3)


def test_pooled_draws_have_the_moments_of_their_mixture(posterior):
    draws, one = posterior.parameters, pooled(posterior.parameters)
    assert np.allclose(one.transitions(), np.mean([draws.transitions(d) for d in range(8)], axis=0))
    second_moment = (draws.means[..., 0] ** 2 + draws.covariances[..., 0, 0]).mean()
    assert (one.means[..., 0] ** 2 + one.covariances[..., 0, 0]).mean() == pytest.approx(second_moment)


def test_the_exported_problem_solves_to_the_plans_value(plan, tmp_path):
    ps.write_pomdp(plan.to_pomdp(), tmp_path / "pump.pomdp")
    solution = ps.solve(ps.read_pomdp(tmp_path / "pump.pomdp"), max_iterations=20)
    assert solution.lower == pytest.approx(plan.bounds[0], rel=1e-3)
    assert plan.bounds[0] <= solution.upper
    assert solution.lower <= plan.bounds[1]
