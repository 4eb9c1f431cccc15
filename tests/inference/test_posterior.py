"""The PyMC model, the density that NUTS sees, and the draws."""

import numpy as np
import pymc as pm
import pytensor
import pytest
import xarray as xr
from scipy import stats

import bayes_iohmm as bi
from bayes_iohmm.inference import density as densities
from bayes_iohmm.inference.posterior.density import Density
from bayes_iohmm.inference.posterior.diagnostics import Diagnostics
from bayes_iohmm.inference.posterior.op import MarginalLikelihood, value_and_gradient
from bayes_iohmm.inference.posterior.transforms import RowOdds
from bayes_iohmm.inference.posterior.versions import import_arviz


@pytest.fixture(scope="module")
def fleet(truth):
    return bi.simulate_fleet(60, truth, censored=0.25, switch=0.1, seed=5).fleet


@pytest.fixture(scope="module")
def posterior(fleet, plain):
    return bi.fit(fleet, **plain)


@pytest.mark.parametrize(
    "options",
    [
        {"states": 15, "classes": 3, "project": True},
        {"covariance": "full", "emissions": "per-action", "max_jump": 3, "pooling": False},
        {"states": 1, "covariance": "diagonal"},
    ],
)
def test_the_tape_equals_pymc_and_finite_differences(fleet, plain, options):
    model = bi.fit(fleet.take(range(8)), method="gem", **plain | options).model
    density, rng = Density(model), np.random.default_rng(0)
    assert density._logp.func is densities._logp, "the graph no longer fits on the tape"
    vector, direction = (
        density.start + 0.1 * rng.normal(size=len(density.start)),
        rng.normal(size=len(density.start)),
    )
    value, gradient = density(vector)
    expected = densities._compiled(model, model.initial_point(), model.free_RVs)[0](vector)
    assert value == pytest.approx(expected[0], rel=1e-9)
    np.testing.assert_allclose(gradient, expected[1], rtol=1e-6, atol=1e-8)
    slope = (density(vector + 1e-6 * direction)[0] - density(vector - 1e-6 * direction)[0]) / 2e-6
    assert slope == pytest.approx(gradient @ direction, rel=1e-5)


@pytest.mark.slow
def test_the_op_compiles_under_numba(fleet, plain):
    model = bi.fit(fleet.take(range(3)), method="gem", **plain).model
    inputs = model.replace_rvs_by_values(model["likelihood"].owner.inputs)
    given = model.compile_fn(inputs, inputs=model.value_vars, mode="FAST_COMPILE")(model.initial_point())
    symbols = [variable.type() for variable in inputs]
    value = MarginalLikelihood()(*symbols)[0]
    compiled = pytensor.function(symbols, [value, *pytensor.grad(value, symbols[:3])], mode="NUMBA")
    for found, expected in zip(compiled(*given), value_and_gradient(*given), strict=True):
        np.testing.assert_allclose(found, expected, rtol=1e-12)


def test_the_rows_transform_inverts_and_has_the_right_jacobian():
    transform = RowOdds(np.array([1.0, 2.0, 0.3, 0.05]), np.array([200.0, 30.0, 9.0, 0.05]))
    free = pytensor.tensor.dvector()
    row = transform.backward(free)
    run = pytensor.function(
        [free], [row, transform.forward(row), transform.log_jac_det(free)], mode="FAST_COMPILE"
    )
    point = np.array([0.4, 1.5, -0.7])
    _, again, log_determinant = run(point)
    jacobian = [(run(point + step)[0][1:] - run(point - step)[0][1:]) / 2e-6 for step in 1e-6 * np.eye(3)]
    np.testing.assert_allclose(again, point, rtol=1e-8)
    assert log_determinant == pytest.approx(np.linalg.slogdet(jacobian).logabsdet, abs=1e-5)


def test_visible_stages_give_the_dirichlet_posterior(plain):
    transitions = [[[0.9, 0.1, 0], [0, 0.8, 0.2], [0, 0, 1]]]
    simulated = bi.simulate_fleet(12, bi.Parameters.from_matrices(transitions, [[0], [50]], [[1]]))
    priors = bi.Priors(stay=2, advance=3, early_failures=0.2)
    fit = bi.fit(simulated.fleet, **plain | {"states": 2}, outliers=0, priors=priors, draws=1000)
    rows, stays = fit.samples["posterior"]["rows"].sel(action="a1"), np.bincount(simulated.stages) - 12
    for knot, move, counts in [
        (1, "advance 1", (12 + 3, stays[0] + 2 + 0.2)),
        (1, "fail", (0.2, stays[0] + 2 + 12 + 3)),
        (2, "fail", (12 + 3, stays[1] + 2)),
    ]:
        assert (
            stats.kstest(rows.sel(knot=knot, move=move).values.ravel(), stats.beta(*counts).cdf).statistic
            < 0.04
        )


def test_the_posterior_holds_the_truth(posterior, truth):
    draws = np.array([posterior.parameters.transitions(draw) for draw in range(posterior.parameters.draws)])
    possible = truth.transitions() > 0
    assert (np.abs(draws.mean(axis=0) - truth.transitions()) <= 4 * draws.std(axis=0) + 1e-12)[possible].all()
    assert draws.std(axis=0).max() < 0.06
    assert posterior.warnings == []


def test_arviz_opens_the_trace_and_users_get_the_model(posterior):
    summary = import_arviz().summary(posterior.trace, var_names=["means"])
    assert len(summary) == 8
    assert posterior.trace["posterior"]["rows"].dims == ("chain", "draw", "action", "knot", "move")
    assert isinstance(posterior.model, pm.Model)
    assert posterior.model.coords["feature"] == ("s1", "s2")
    assert (posterior.point.parameters.draws, posterior.parameters.draws) == (1, 100)


def test_the_same_seed_gives_the_same_draws_on_any_number_of_cores(fleet, plain):
    def means(seed, jobs):
        with bi.parallel(jobs=jobs), pytest.warns(bi.FitWarning) as caught:
            fit = bi.fit(fleet.take(range(10)), **plain, draws=10, tune=20, chains=2, seed=seed)
        assert any("worth only" in str(warning.message) for warning in caught)
        return fit.parameters.means

    first = means(1, jobs=1)
    assert np.array_equal(first, means(1, jobs=2))
    assert not np.array_equal(first, means(2, jobs=1))


@pytest.mark.parametrize(
    ("apart", "divergent", "complaints"),
    [(0, 0, []), (3, 0, ["disagree", "worth only"]), (0, 20, ["diverged"])],
)
def test_a_bad_run_is_named(apart, divergent, complaints):
    draws = np.random.default_rng(0).normal(size=(4, 250)) + apart * np.eye(4, 1)
    diverging = (np.arange(1000) < divergent).reshape(4, 250)
    groups = {"posterior": {"x": draws}, "sample_stats": {"diverging": diverging}}
    samples = {
        name: xr.Dataset({k: (("chain", "draw"), v) for k, v in group.items()})
        for name, group in groups.items()
    }
    problems = Diagnostics.of(samples).problems
    assert all(word in text for word, text in zip(complaints, problems, strict=True))
