"""The sampler for nearly normal posteriors, and the choice between it and NUTS."""

from types import SimpleNamespace

import numpy as np
import pytest
from scipy import stats

import bayes_iohmm as bi
from bayes_iohmm.inference.posterior import sampling
from bayes_iohmm.inference.posterior.density import Density
from bayes_iohmm.inference.posterior.turns import Turns
from bayes_iohmm.inference.posterior.whitening import Whitening

SHAPES = np.array([2.0, 5.0, 30.0])


def log_gammas(x):
    return SHAPES @ x - np.exp(x).sum(), SHAPES - np.exp(x), x.copy()


@pytest.mark.parametrize("misjudged", [1.0, 1.5])
def test_turns_draw_from_a_skewed_density_however_it_is_whitened(misjudged):
    whitening = Whitening(misjudged * np.log(SHAPES) ** (1 / misjudged), misjudged * SHAPES**-0.5)
    run = Turns(SimpleNamespace(with_lives=log_gammas), whitening, 20_000, 3)((0, np.log(SHAPES)))
    for draws, shape in zip(run.vectors.T, SHAPES, strict=True):
        assert stats.kstest(draws, stats.loggamma(shape).cdf).statistic < 0.02
    np.testing.assert_allclose(run.by_life, run.vectors)
    assert 0.3 < run.acceptance_rate.mean() < 1


def test_a_step_beyond_the_support_diverges_and_is_refused():
    def half_normal(x):
        return (-x @ x / 2, -x, x) if x[0] > 0 else (-np.inf, 0 * x, np.nan * x)

    whitening = Whitening(np.zeros(1), np.ones(1))
    run = Turns(SimpleNamespace(with_lives=half_normal), whitening, 8000, 1)((0, np.ones(1)))
    assert stats.kstest(run.vectors[:, 0], stats.halfnorm.cdf).statistic < 0.05
    assert run.diverging.mean() > 0.3


@pytest.mark.slow
def test_the_default_goes_on_by_turns_and_agrees_with_nuts(monkeypatch):
    # A short trial decides on turns, and chance can refuse them to so small a fleet.
    monkeypatch.setattr(sampling, "_SHORT_TREES", 20)
    monkeypatch.setattr(sampling, "_LEAST_ACCEPTED", 0.4)
    fleet = bi.simulate_fleet(12, mix=[0, 0, 1]).fleet
    options = {"form": "pace", "states": 8, "classes": 1, "max_jump": 1, "weight": 0.3}
    by_turns, by_nuts = bi.fit(fleet, **options), bi.fit(fleet, **options, draws=300)
    assert (by_turns.samples["sample_stats"]["tree_depth"] == 0).mean() > 0.5
    assert (by_nuts.samples["sample_stats"]["tree_depth"] > 0).all()
    assert by_turns.diagnostics.problems == []
    for name in ("pace", "hazard_level", "means", "log_noise"):
        ours, theirs = (fit.samples["posterior"][name] for fit in (by_turns, by_nuts))
        assert (
            abs(ours.mean(("chain", "draw")) - theirs.mean(("chain", "draw")))
            < 0.25 * theirs.std(("chain", "draw"))
        ).all()
        np.testing.assert_allclose(ours.std(("chain", "draw")), theirs.std(("chain", "draw")), rtol=0.2)


def test_turns_that_stick_are_dropped_and_nuts_meets_the_standard(monkeypatch):
    taken = []

    class Sticking(Turns):
        def __call__(self, task):
            run = super().__call__(task)
            taken.append(self.draws)
            vectors = run.vectors if self.draws == sampling._OPENING else run.vectors[[0] * self.draws]
            return run._replace(vectors=vectors, acceptance_rate=np.ones(self.draws))

    monkeypatch.setattr(sampling, "Turns", Sticking)
    monkeypatch.setattr(sampling, "_SHORT_TREES", np.inf)
    monkeypatch.setattr(sampling, "_diverges", lambda _: False)
    fit = bi.fit(bi.simulate_fleet(8, mix=[0, 0, 1]).fleet, form="warning", states=3)
    assert max(taken) > sampling._OPENING
    assert (fit.samples["sample_stats"]["tree_depth"] > 0).all()
    assert fit.diagnostics.problems == []


@pytest.mark.filterwarnings("ignore::bayes_iohmm.FitWarning")
def test_leaving_out_unlikely_states_changes_neither_density_nor_gradient():
    fit = bi.fit(bi.simulate_fleet(8).fleet, method="gem", form="pace", states=64, classes=5)
    whole = Density(fit._graph, fit.gem)
    narrow, whitening = sampling._shaped(whole)
    bands = narrow._data.bands
    assert (bands[:, 1] - bands[:, 0]).mean() < 48
    for z in np.random.default_rng(1).normal(size=(5, len(whitening.centre))):
        (value, slopes), (exact, exact_slopes) = (whitening.pull(own, z) for own in (narrow, whole))
        assert value == pytest.approx(exact, abs=0.05)
        np.testing.assert_allclose(slopes, exact_slopes, atol=0.1)


def test_stages_that_the_sampler_cannot_settle_are_held_and_the_fit_says_so(monkeypatch, tmp_path):
    monkeypatch.setattr(sampling, "_FIRST_TRY", sampling._FIRST_TRY._replace(work=0, least_gradients=0))
    fleet = bi.simulate_fleet(8, mix=[0, 0, 1]).fleet
    bi.fit(fleet, form="pace", states=8, classes=3, max_jump=1, weight=0.3).save(tmp_path / "model.nc")
    fit = bi.load(tmp_path / "model.nc")
    assert "Stages held" in str(fit) and fit.diagnostics.problems == []
    np.testing.assert_allclose(fit.parameters.means[-1], fit.point.parameters.means[0])
    assert fit.samples["posterior"]["pace"].std() > 0.03
    free = {variable.name for variable in fit.model.free_RVs}
    assert "pace" in free and not free & {"first_health", "health_rise", "log_noise", "wear_spread"}


def test_an_effect_given_its_pooling_keeps_its_prior_and_comes_back():
    import pymc as pm
    from scipy import stats

    from bayes_iohmm.inference.posterior.transforms import GivenPooling

    with pm.Model() as model:
        spread = pm.LogNormal("spread")
        coordinates = GivenPooling(np.array([0.5, -1.0]), np.array([0.0, 30.0]))
        effect = pm.Normal("effect", 0.2, spread, shape=2, default_transform=coordinates)
    scores, value = np.array([0.3, -1.2]), model.replace_rvs_by_values([effect])[0]
    at = model.compile_fn(value, inputs=model.value_vars, mode="FAST_COMPILE")
    effects, later = (at({"spread_log__": -1.0, "effect_score__": own}) for own in (scores, scores + 1))
    found = model.compile_logp([effect], mode="FAST_COMPILE")(
        {"spread_log__": -1.0, "effect_score__": scores}
    )
    assert found == pytest.approx(
        (stats.norm.logpdf(effects, 0.2, np.exp(-1)) + np.log(later - effects)).sum()
    )
    np.testing.assert_allclose(
        coordinates.forward(effects, 0.2, np.exp(-1)).eval(mode="FAST_COMPILE"), scores
    )
