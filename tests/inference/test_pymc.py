"""What a PyMC user does next with `fit.model` and `fit.trace`."""

import pickle

import numpy as np
import pymc as pm
import pytensor
import pytest
from pymc.model.fgraph import clone_model

import bayes_iohmm as bi
from bayes_iohmm.inference.posterior.op import MarginalLikelihood
from bayes_iohmm.inference.posterior.versions import group_of, import_arviz
from bayes_iohmm.model.kernels.likelihood import score

pytestmark = pytest.mark.filterwarnings("ignore::bayes_iohmm.FitWarning")


@pytest.fixture(autouse=True)
def without_compiling():
    with pytensor.config.change_flags(mode="FAST_COMPILE", cxx=""):
        yield


@pytest.fixture(scope="module")
def fleet(truth):
    return bi.simulate_fleet(12, truth, seed=2).fleet


@pytest.fixture(scope="module")
def fit(fleet):
    return bi.fit(fleet, form="pace", states=6, classes=3, weight=1, draws=50, chains=2)


def log_density(model, fit):
    start = pm.initial_point.make_initial_point_fn(
        model=model,
        overrides={name: own for name, own in fit.initvals.items() if model[name] in model.free_RVs},
    )(0)
    return model.compile_logp(jacobian=False, mode=pytensor.compile.mode.Mode("py", None))(start)


def test_the_trace_holds_each_lifes_likelihood(fit):
    saved = fit.samples["log_likelihood"]["lives"]
    assert saved.dims == ("chain", "draw", "life")
    draw = [own[0] for own in (fit.parameters.initial, fit.parameters.moves, fit.parameters.means)]
    by_life = score(
        fit.gem.iohmm.observe(fit.gem.evidence, by_life=True), *draw, fit.parameters.covariances[0]
    ).by_life
    np.testing.assert_allclose(saved[0, 0], by_life, rtol=1e-5)  # a trace has six digits
    few = (
        fit.trace.isel(draw=slice(3), missing_dims="ignore")
        if hasattr(fit.trace, "children")
        else fit.trace.isel(draw=slice(3))
    )
    again = pm.compute_log_likelihood(few, model=fit.model, extend_inferencedata=False, progressbar=False)
    np.testing.assert_allclose(again["lives"], saved[:, :3], rtol=1e-5)


@pytest.mark.filterwarnings("ignore:.*Pareto")
def test_loo_prefers_the_model_that_can_follow_the_wear(fit, fleet):
    flat = bi.fit(
        fleet, states=1, baseline=True, project=True, weight=1, covariance="tied", draws=50, chains=2
    )
    assert import_arviz().compare({"flat": flat.trace, "paced": fit.trace}).index[0] == "paced"


@pytest.mark.slow
def test_the_model_can_be_copied_fixed_and_observed(fit):
    whole, spread = log_density(fit.model, fit), fit.initvals["wear_spread"]
    own = pm.logp(fit.model["wear_spread"], spread).eval()
    assert log_density(clone_model(fit.model), fit) == pytest.approx(whole)
    assert log_density(pm.observe(fit.model, {"wear_spread": spread}), fit) == pytest.approx(whole)
    assert log_density(pm.do(fit.model, {"wear_spread": spread}), fit) == pytest.approx(whole - own)


def test_predictive_lives_are_as_long_as_the_real_ones(fit, fleet):
    drawn = pm.sample_posterior_predictive(fit.trace, model=fit.model, random_seed=0, progressbar=False)
    lives = group_of(drawn, "posterior_predictive")["lives"]
    assert lives.shape == (2, 50, len(fleet))
    assert lives.mean() == pytest.approx(fleet.lengths.mean(), rel=0.25)
    assert np.isfinite(log_density(fit.model, fit))


@pytest.mark.slow
def test_another_prior_and_sampler_give_a_fit_that_predicts_and_plans(fit, fleet, tmp_path):
    with fit.model_with(pace=pm.Normal.dist(fit.initvals["pace"] - 1, 0.001)) as model:
        pm.Potential("alike", -model["wear_spread"])
        start = fit.initvals | {"pace": fit.initvals["pace"] - 1}
        trace = pm.sample(
            10,
            tune=0,
            chains=2,
            cores=1,
            step=pm.Metropolis(scaling=1e-3),
            initvals=start,
            random_seed=0,
            progressbar=False,
            compute_convergence_checks=False,
        )
    mine, new = fit.with_trace(trace), fleet.take([0], [1])
    assert mine.predict(new).rul_median[0] == pytest.approx(
        np.e * fit.point.predict(new).rul_median[0], rel=0.3
    )
    assert any("worth only" in text for text in mine.warnings)
    mine.save(tmp_path / "mine.nc")
    assert bi.plan(bi.load(tmp_path / "mine.nc")).decide(new).action[0] != "replace"


def test_what_does_not_fit_the_model_is_named(fit):
    with pytest.raises(bi.InputError, match=r"no prior 'speed'.*pace"):
        fit.model_with(speed=pm.Normal.dist())
    with pytest.raises(bi.InputError, match="no posterior"):
        fit.with_trace({})


def test_a_fit_pickles_after_its_model_is_built(fit, fleet):
    assert fit.model.free_RVs
    assert pickle.loads(pickle.dumps(fit)).predict(fleet).equals(fit.predict(fleet))


@pytest.mark.slow
def test_one_pass_gives_pymc_both_the_density_and_its_gradient(fit):
    model, rewriting = fit.model, pytensor.compile.mode.Mode("py", "fast_run").excluding("fusion")
    density = model.logp()
    outputs = [density, *pytensor.grad(density, model.value_vars)]
    both = model.compile_fn(outputs, inputs=model.value_vars, mode=rewriting, point_fn=False)
    assert sum(isinstance(node.op, MarginalLikelihood) for node in both.maker.fgraph.apply_nodes) == 1
