"""The Dirichlet rows of the default forms."""

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from scipy import optimize, stats
from scipy.special import log_softmax

import bayes_iohmm as bi
from bayes_iohmm import report
from bayes_iohmm.inference.posterior.density import Density
from bayes_iohmm.inference.structure import Structure
from bayes_iohmm.inference.transitions.coefficients import log_densities, prior_counts, tilted
from bayes_iohmm.inference.transitions.pace import Pace
from bayes_iohmm.inference.transitions.skips import Skips

pytestmark = pytest.mark.filterwarnings("ignore::bayes_iohmm.FitWarning")

SPEEDS, SHOCKS = {"easy": 1.0, "fast": 2.0, "rough": 1.0}, 0.012  # only a rough step can break a sound unit
LAWS = [
    Pace(Structure(stages=20, classes=3, max_jump=3, actions=2, knot_stages=(0, 10, 19)), bi.Priors()),
    Skips(Structure(stages=4, classes=1, max_jump=3, actions=2, knot_stages=(0, 1, 2, 3)), bi.Priors()),
]


@pytest.fixture(scope="module")
def loaded():
    """Wear grows by gamma steps until it reaches 1, which no chain does. Each unit keeps its load."""
    rng, lives = np.random.default_rng(0), []
    for unit, load in enumerate(50 * list(SPEEDS)):
        wear = np.cumsum(rng.gamma(2, SPEEDS[load] / 120, 200))
        wear = wear[wear < 1][: rng.geometric(SHOCKS) if load == "rough" else None]
        life = pd.DataFrame({"level": wear + 0.05 * rng.normal(size=len(wear))})
        lives.append(
            life.assign(unit=unit, time=life.index + 1, action=load, failed=life.index == len(life) - 1)
        )
    return pd.concat(lives)


@pytest.fixture(scope="module")
def by_load(loaded):
    return bi.fit(loaded, method="gem", form="pace", states=30, classes=1, baseline=False)


def test_the_rows_tell_a_load_that_breaks_from_one_that_only_wears(by_load):
    moves = dict(zip(by_load.schema.actions, by_load.parameters.moves[0, :, 0, :20], strict=True))
    speeds = {
        load: (chances[:, :-1] @ np.arange(chances.shape[1] - 1)).mean() for load, chances in moves.items()
    }
    assert speeds["fast"] / speeds["easy"] == pytest.approx(2, rel=0.1)
    assert speeds["rough"] / speeds["easy"] == pytest.approx(1, rel=0.1)
    assert moves["rough"][:, -1].mean() == pytest.approx(SHOCKS, rel=0.4)
    assert max(moves["easy"][:, -1].mean(), moves["fast"][:, -1].mean()) < SHOCKS / 3

    drawn = report.plot_rows(by_load, ax=Figure().subplots()).lines
    np.testing.assert_allclose(
        drawn[by_load.schema.actions.index("rough")].get_ydata()[:20], moves["rough"][:, -1]
    )


@pytest.mark.slow
def test_the_policy_shuns_the_load_that_breaks_only_where_failure_is_dear(by_load):
    """Rough earns 0.2 more than easy and wears no faster. It costs 0.012 failures a step."""
    rewards = {"easy": 1.0, "fast": 0.9, "rough": 1.2}
    for corrective, wanted in ((8, "rough"), (100, "easy")):
        advice = bi.plan(by_load, bi.Costs(5, corrective, rewards), symbols=8).policy_map
        assert set(advice["action"][:15]) == {wanted}


@pytest.mark.parametrize("law", LAWS, ids=["pace", "skips"])
@pytest.mark.slow
def test_the_m_step_ends_where_a_general_optimiser_does(law):
    rng = np.random.default_rng(1)
    start = np.append(law._centres, np.zeros(law._tilt_shape))
    moves = law.moves(law.wear(start + 0.7 * rng.normal(size=len(start))))
    np.testing.assert_allclose(moves.sum(axis=-1), 1)
    counts, vector = 300 * moves, start

    def loss(at):
        return -np.vdot(counts, law.log_moves(law.wear(at))) - law.log_prior(at)

    for _ in range(200):
        vector = law.improve(vector, counts)
    assert loss(vector) < optimize.minimize(loss, vector).fun + 1e-3 < loss(start) - 10
    np.testing.assert_allclose(law.vector_at(law.wear(vector), counts), vector, atol=1e-9)


@pytest.mark.parametrize("form", ["pace", "warning"])
def test_gems_penalty_on_the_coefficients_is_their_prior_in_pymc(form):
    import pymc as pm

    fit = bi.fit(bi.simulate_fleet(8, mix=[0, 1, 0]).fleet.to_frame(), method="gem", form=form, states=5)
    law = fit.gem.iohmm.transitions
    by_name = pm.draw(
        [fit.model[name] for name in law.coefficients], 3000, random_seed=0, mode="FAST_COMPILE"
    )
    draws = np.array(
        [law._flat(dict(zip(law.coefficients, one, strict=True))) for one in zip(*by_name, strict=True)]
    )
    scores = (draws - law._centres) @ np.linalg.cholesky(law._precision)
    np.testing.assert_allclose(scores.T @ scores / len(scores), np.eye(draws.shape[1]), atol=0.1)


def test_gems_penalty_is_the_dirichlet_density_in_log_odds():
    log_means, tilts = np.log([0.9, 0.08, 0.02]), np.array([0.3, -0.8])
    dirichlet = stats.dirichlet(prior_counts(log_means, 2.0))
    row, mean = np.exp(tilted(log_means, tilts)), np.exp(log_means)
    np.testing.assert_allclose(dirichlet.mean(), mean)
    wanted = dirichlet.logpdf(row) - dirichlet.logpdf(mean) + np.log(row / mean).sum()
    assert log_densities(log_means, tilts, 2.0) == pytest.approx(wanted)


@pytest.mark.parametrize("log_odds", [-60.0, 0.0, 20.0, 60.0])
@pytest.mark.parametrize("tilt", [-80.0, -5.0, 5.0])
def test_no_row_is_likelier_than_the_laws_mean_however_extreme_both_are(log_odds, tilt):
    log_means, tilts = log_softmax([[0.0, -3.0, log_odds]], axis=-1), np.full((1, 2), tilt)
    by_hand = prior_counts(log_means, 2.0) * (log_softmax(log_means + np.c_[0, tilts], axis=-1) - log_means)
    found = log_densities(log_means, tilts, 2.0)
    assert found <= 0 and found == pytest.approx(by_hand.sum(), rel=1e-6, abs=1e-5)


def test_a_row_given_its_counts_inverts_and_has_the_right_jacobian():
    import pytensor.tensor as pt

    from bayes_iohmm.inference.posterior.transforms import GivenCounts

    near = np.array([[0.2, 0.79, 0.01]])
    coordinates, prior = GivenCounts(near, 50 * near, 40 * near), pt.as_tensor(np.array([[4.0, 20, 0.1]]))

    def row(scores):
        return coordinates.backward(pt.as_tensor(scores), prior).eval(mode="FAST_COMPILE")

    scores = np.array([[0.7, -2.5]])
    slopes = [(row(scores + nudge) - row(scores - nudge))[0, 1:] / 2e-6 for nudge in 1e-6 * np.eye(2)]
    found = coordinates.log_jac_det(pt.as_tensor(scores), prior).eval(mode="FAST_COMPILE")
    assert found == pytest.approx(np.linalg.slogdet(slopes)[1], abs=1e-5)
    np.testing.assert_allclose(coordinates.forward(row(scores), prior).eval(mode="FAST_COMPILE"), scores)


@pytest.mark.parametrize("form", ["pace", pytest.param("warning", marks=pytest.mark.slow)])
def test_a_default_form_samples_dirichlet_rows_for_each_action_and_ordered_means(form):
    import pymc as pm

    fit = bi.fit(bi.simulate_fleet(8).fleet, form=form, states=5, draws=20, tune=20, chains=2)
    assert isinstance(fit.model["move_kinds"].owner.op, pm.Dirichlet)
    posterior = fit.samples["posterior"]
    assert posterior["move_kinds"].dims == ("chain", "draw", "action", "knot", "kind")
    for name in ("move_kinds", "row_concentration", "means", "precisions"):
        assert (posterior[name].std(("chain", "draw")) > 0).all()
    assert (posterior["means"].diff("knot") > 0).all()

    density = Density(fit._graph, fit.gem)
    at, way = density.start + 0.01, np.random.default_rng(0).normal(size=len(density.start))
    slope = (density(at + 1e-5 * way)[0] - density(at - 1e-5 * way)[0]) / 2e-5
    assert density(at)[1] @ way == pytest.approx(slope, rel=1e-4)
