"""The sampler for nearly normal posteriors, and the choice between it and NUTS."""

from functools import partial
from types import SimpleNamespace

import numpy as np
import pytest
import xarray as xr
from scipy import stats

import bayes_iohmm as bi
from bayes_iohmm.inference.posterior import diagnostics, sampling, stopping
from bayes_iohmm.inference.posterior.density import Density
from bayes_iohmm.inference.posterior.diagnostics import Diagnostics
from bayes_iohmm.inference.posterior.samplers import SplitHMC
from bayes_iohmm.inference.posterior.whitening import Whitening
from bayes_iohmm.inference.settings import Sampling

SHAPES = np.array([2.0, 5.0, 30.0])


def log_gammas(x):
    return SHAPES @ x - np.exp(x).sum(), SHAPES - np.exp(x), x.copy()


@pytest.mark.parametrize("misjudged", [1.0, 1.5])
def test_split_hmc_draws_from_a_skewed_density_however_it_is_whitened(misjudged):
    whitening = Whitening(misjudged * np.log(SHAPES) ** (1 / misjudged), misjudged * SHAPES**-0.5)
    run = SplitHMC(SimpleNamespace(with_lives=log_gammas), whitening, 20_000, 3)((0, np.log(SHAPES)))
    for draws, shape in zip(run.vectors.T, SHAPES, strict=True):
        assert stats.kstest(draws, stats.loggamma(shape).cdf).statistic < 0.02
    np.testing.assert_allclose(run.by_life, run.vectors)
    assert 0.3 < run.acceptance_rate.mean() < 1


def test_a_step_beyond_the_support_diverges_and_is_refused():
    def half_normal(x):
        return (-x @ x / 2, -x, x) if x[0] > 0 else (-np.inf, 0 * x, np.nan * x)

    whitening = Whitening(np.zeros(1), np.ones(1))
    run = SplitHMC(SimpleNamespace(with_lives=half_normal), whitening, 8000, 1)((0, np.ones(1)))
    assert stats.kstest(run.vectors[:, 0], stats.halfnorm.cdf).statistic < 0.05
    assert run.diverging.mean() > 0.3


def test_few_draws_and_their_gradients_whiten_a_normal_density():
    rng = np.random.default_rng(0)
    root, centre = rng.normal(size=(20, 20)) / 8 + np.eye(20), rng.normal(size=20)
    precision, draws = np.linalg.inv(root @ root.T), centre + rng.normal(size=(80, 20)) @ root.T
    found = Whitening(np.zeros(20), np.eye(20)).refined(draws, (centre - draws) @ precision)
    exact, by_draws = (
        np.linalg.eigvals(covariance @ precision).real
        for covariance in (found.root @ found.root.T, np.cov(draws.T))
    )
    assert np.abs(np.log(exact)).max() < 0.3 and np.abs(np.log(by_draws)).max() > 1
    np.testing.assert_allclose(found.centre, centre, atol=0.03)


@pytest.mark.parametrize(
    ("steps", "accepted", "diverged", "wanted"),
    [(2, 0.8, False, 2), (2, 0.5, False, 3), (2, 0.8, True, 3), (4, 0.95, False, 3), (8, 0.2, False, 0)],
)
def test_split_hmc_takes_the_steps_that_it_needs_or_is_dropped(steps, accepted, diverged, wanted):
    opening, later = ([SimpleNamespace(vectors=np.zeros(draws))] for draws in (stopping.OPENING, 80))
    state = stopping.after_round(
        stopping.State(later, None, 0.8, 1e6, steps, opening), stopping.Round(accepted, diverged)
    )
    assert state.hmc_steps == wanted and state.runs is (later if wanted else opening)


@pytest.mark.parametrize(
    ("rise", "start", "moves"), [(8, 9, True), (8, 1, False), (2, 9, False), (-8, 9, False)]
)
def test_chains_move_only_to_a_far_higher_mode_that_one_of_them_has_found(rise, start, moves):
    def two_normals(vector):
        offsets = vector - np.array([[0.0], [10.0]])
        logs = np.array([0, rise]) - (offsets**2).sum(axis=1) / 2
        value = np.logaddexp(*logs)
        return value, -np.exp(logs - value) @ offsets

    top = Whitening(np.zeros(3), np.eye(3)).higher_mode(two_normals, [np.full(3, -1.0), np.full(3, start)])
    assert top == (pytest.approx([10] * 3, abs=0.2) if moves else None)


@pytest.mark.parametrize(("rise", "centre"), [(8, 7.0), (1, 0.0)])
def test_a_far_higher_mode_is_found_before_any_draw(monkeypatch, rise, centre):
    class ThreeNormals:
        start = np.zeros(1)

        def __call__(self, vector):
            offsets = vector - np.array([[0.0], [-7.0], [7.0]])
            logs = np.array([0, rise, rise]) - (offsets**2).sum(axis=1) / 2
            value = np.logaddexp.reduce(logs)
            return value, -np.exp(logs - value) @ offsets

        def narrowed(self, *_):
            return self

        def aliases(self, _):
            return []

    monkeypatch.setattr(sampling, "build_graph", lambda *_: None)
    monkeypatch.setattr(sampling, "Density", lambda *_: ThreeNormals())
    sampler = sampling._Sampler(SimpleNamespace(evidence=None), None, Sampling(), 0, stopping.Budget(), "")
    assert np.abs(sampler._at_mode.centre) == pytest.approx([centre], abs=0.05)


@pytest.mark.slow
def test_runs_that_end_in_different_modes_look_for_a_higher_one(monkeypatch):
    looked = []
    monkeypatch.setattr(stopping, "_FIRST_STEPS", 0)
    monkeypatch.setattr(Diagnostics, "of", lambda _: Diagnostics(1.5, 10, 10, 0, 1200))
    monkeypatch.setattr(sampling._Sampler, "moves_up", lambda _, state: looked.append(state.draws))
    with pytest.warns(bi.FitWarning, match="disagree"), pytest.warns(bi.FitWarning, match="worth only"):
        bi.fit(bi.simulate_fleet(4, mix=[0, 0, 1]).fleet, form="pace", states=4, classes=1, chains=2)
    assert looked == [stopping.OPENING, stopping.FEWEST_DRAWS]


@pytest.mark.slow
def test_the_default_goes_on_by_hmc_and_agrees_with_nuts():
    fleet = bi.simulate_fleet(12, mix=[0, 0, 1]).fleet
    options = {"form": "pace", "states": 8, "classes": 1, "max_jump": 1, "weight": 0.3}
    by_hmc, by_nuts = bi.fit(fleet, **options), bi.fit(fleet, **options, draws=300)
    assert (by_hmc.samples["sample_stats"]["tree_depth"] == 0).mean() > 0.5
    assert (by_nuts.samples["sample_stats"]["tree_depth"] > 0).all()
    assert by_hmc.diagnostics.problems == []
    for name in ("pace", "hazard_level", "means", "log_noise"):
        ours, theirs = (fit.samples["posterior"][name] for fit in (by_hmc, by_nuts))
        assert (
            abs(ours.mean(("chain", "draw")) - theirs.mean(("chain", "draw")))
            < 0.25 * theirs.std(("chain", "draw"))
        ).all()
        np.testing.assert_allclose(ours.std(("chain", "draw")), theirs.std(("chain", "draw")), rtol=0.2)


@pytest.mark.slow
def test_draws_of_split_hmc_that_stick_are_dropped_and_nuts_meets_the_standard(monkeypatch):
    taken = []

    class Sticking(SplitHMC):
        def __call__(self, task):
            run = super().__call__(task)
            taken.append(self.draws)
            vectors = run.vectors if self.draws == stopping.OPENING else run.vectors[[0] * self.draws]
            return run._replace(vectors=vectors, acceptance_rate=np.ones(self.draws))

    monkeypatch.setattr(sampling, "SplitHMC", Sticking)
    monkeypatch.setattr(sampling, "MOST_DIVERGENT", 2)
    fit = bi.fit(bi.simulate_fleet(8, mix=[0, 0, 1]).fleet, form="warning", states=3)
    assert max(taken) > stopping.OPENING
    assert (fit.samples["sample_stats"]["tree_depth"] > 0).all()
    assert fit.diagnostics.problems == []


@pytest.mark.parametrize(
    ("draws", "r_hat", "ess", "gradients", "wanted"),
    [
        (30, None, None, 1e6, 100),
        (220, None, None, 1e6, 80),
        (30, None, None, 500, 50),  # trees so deep that even the fewest draws are too much work
        (80, None, None, 50, 0),
        (300, 1.005, 500, 1e6, 0),
        (300, 1.005, 100, 1e6, 300),  # at most twice as many
        (300, 1.005, 100, 1000, 100),  # as far as the work allows
        (300, 1.1, 10, 1e6, 300),
        (300, 1.5, 10, 1e6, 0),  # the chains sit in different modes
    ],
)
def test_the_rule_for_stopping(draws, r_hat, ess, gradients, wanted):
    run = SimpleNamespace(vectors=np.zeros(draws), n_steps=np.full(draws, 10), tree_depth=np.full(draws, 3))
    found = r_hat and Diagnostics(r_hat, ess, ess, 0, 4 * draws)
    state = stopping.State([run] * 4, None, 0.8, gradients)
    assert stopping.further_draws(state, found) == wanted


@pytest.mark.filterwarnings("ignore::bayes_iohmm.FitWarning")
def test_leaving_out_unlikely_states_changes_neither_density_nor_gradient():
    fit = bi.fit(bi.simulate_fleet(8).fleet, method="gem", form="pace", states=64, classes=5)
    whole = Density(fit._graph, fit.gem)
    narrow, whitening = sampling._shaped(whole)
    bands = narrow._data.bands
    assert (bands[:, 1] - bands[:, 0]).mean() < 48
    for z in np.random.default_rng(1).normal(size=(5, len(whitening.centre))):
        (value, slopes), (exact, exact_slopes) = (whitening.logp_and_grad(own, z) for own in (narrow, whole))
        assert value == pytest.approx(exact, abs=0.05)
        np.testing.assert_allclose(slopes, exact_slopes, atol=0.1)


@pytest.mark.slow
def test_runs_that_fall_short_are_warned_of_and_nothing_is_held(monkeypatch):
    monkeypatch.setattr(sampling, "Budget", partial(stopping.Budget, 0, 0))
    monkeypatch.setattr(diagnostics, "LEAST_ESS", 10_000)
    fleet = bi.simulate_fleet(8, mix=[0, 0, 1]).fleet
    with pytest.warns(bi.FitWarning, match="worth only"):
        fit = bi.fit(fleet, form="pace", states=8, classes=3, max_jump=1, weight=0.3)
    assert fit.parameters.means.std(axis=0).min() > 0.01
    free = {variable.name for variable in fit.model.free_RVs}
    assert free >= {"pace", "first_health", "health_rise", "log_noise", "wear_spread"}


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


@pytest.mark.parametrize(("cut_short", "warns"), [(5, False), (20, True)])
def test_saturation_is_judged_among_the_draws_that_had_a_tree(cut_short, warns):
    depths = np.zeros((2, 1000), dtype=int)  # split HMC has none
    depths[0, :100] = 3
    depths[0, :cut_short] = 10
    draws = np.random.default_rng(0).normal(size=depths.shape)
    samples = {
        "posterior": xr.Dataset({"x": (("chain", "draw"), draws)}),
        "sample_stats": xr.Dataset({"tree_depth": (("chain", "draw"), depths)}),
    }
    problems = Diagnostics.of(samples, deepest=10).problems
    assert any(f"{cut_short} of 100 draws by NUTS" in problem for problem in problems) == warns
