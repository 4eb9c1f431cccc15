"""The PyMC model, the density that NUTS sees, and the draws."""

import warnings

import numpy as np
import pymc as pm
import pytensor
import pytest
import xarray as xr
from scipy import special, stats

import bayes_iohmm as bi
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
        pytest.param({"states": 15, "classes": 3, "project": True}, marks=pytest.mark.slow),
        pytest.param(
            {"covariance": "full", "emissions": "per-action", "max_jump": 3, "pooling": False},
            marks=pytest.mark.slow,
        ),
        {"states": 1, "covariance": "diagonal"},
        pytest.param(
            {"form": "pace", "states": 70, "classes": 3, "max_jump": 4, "covariance": "full"},
            marks=pytest.mark.slow,
        ),
        {"form": "pace", "states": 6, "max_jump": 1},
        {"form": "warning", "states": 5, "project": True},
    ],
)
def test_the_tape_equals_pymc_and_finite_differences(fleet, plain, options):
    fit = bi.fit(fleet.take(range(8)), method="gem", **plain | options)
    with warnings.catch_warnings(action="error", category=RuntimeWarning):  # or the tape lacks an operation
        density, rng, model = Density(fit._graph, fit.gem), np.random.default_rng(0), fit.model
    vector, direction = (
        density.start + 0.1 * rng.normal(size=len(density.start)),
        rng.normal(size=len(density.start)),
    )
    value, gradient = density(vector)
    (logp,), flat = pm.pytensorf.join_nonshared_inputs(
        model.initial_point(), [model.logp()], model.value_vars
    )
    as_written = pytensor.compile.mode.Mode("py", None)  # rewriting the graph would take most of the time
    expected = pm.compile([flat], [logp, pytensor.grad(logp, flat)], mode=as_written)(vector)
    assert value == pytest.approx(expected[0], rel=1e-9)
    np.testing.assert_allclose(gradient, expected[1], rtol=1e-6, atol=1e-8)
    slope = (density(vector + 1e-6 * direction)[0] - density(vector - 1e-6 * direction)[0]) / 2e-6
    assert slope == pytest.approx(gradient @ direction, rel=1e-5)


@pytest.mark.slow
def test_the_op_compiles_under_numba(fleet, plain):
    fit = bi.fit(fleet.take(range(3)), method="gem", **plain)
    initial, moves, means, covariances = fit.gem.iohmm.expand(fit.gem.estimate)
    ratios, repair, *fixed = fit.gem.iohmm.observe(fit.gem.evidence, by_life=True)
    given = [
        np.log(moves + 1e-300),
        means,
        np.linalg.inv(covariances),
        np.log(ratios),
        np.log(repair + 1e-300),
        initial,
        *fixed,
    ]
    symbols = [pytensor.shared(array).type() for array in given]
    by_life = MarginalLikelihood()(*symbols)[0]
    compiled = pytensor.function(symbols, [by_life, *pytensor.grad(by_life.sum(), symbols[:5])], mode="NUMBA")
    for found, expected in zip(compiled(*given), value_and_gradient(*given), strict=True):
        np.testing.assert_allclose(found, expected, rtol=1e-12)


@pytest.mark.slow
def test_a_graph_that_the_tape_cannot_hold_is_compiled_and_says_so(fleet, plain):
    fit = bi.fit(fleet.take(range(5)), method="gem", **plain | {"states": 2})
    taped = Density(fit._graph, fit.gem)
    with fit.model as model:
        pm.Normal("odd", pm.math.erf(model["first_health"][0]))
    with pytest.warns(RuntimeWarning, match="compiled instead"):
        compiled = Density(fit._graph, fit.gem)
    (value, gradient), (expected, slopes) = compiled(np.append(taped.start, 0.3)), taped(taped.start)
    centre = special.erf(fit.initvals["first_health"][0])
    assert value == pytest.approx(expected + stats.norm.logpdf(0.3, centre))
    assert gradient[-1] == pytest.approx(centre - 0.3)
    assert np.isclose(gradient[:-1], slopes).sum() == len(slopes) - 1


@pytest.mark.slow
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


@pytest.mark.slow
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


@pytest.mark.slow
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
