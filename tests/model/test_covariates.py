"""Attributes and repairs in the kernels, against the textbook recursion on dense matrices."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import stats
from scipy.special import logsumexp

from bayes_iohmm.model.covariates import class_scores, log_repair_matrix
from bayes_iohmm.model.kernels.filtering import Filter
from bayes_iohmm.model.kernels.likelihood import bands_of, score, stage_posterior
from bayes_iohmm.model.kernels.observations import observe


def case(reference, stages, spacing=1.0):
    model = reference.parameters(1, stages=stages, classes=3, jump=2)
    effects = np.array([[0.1, 0.7, -0.2], [0.5, 0.0, 0.4]])
    model = replace(model, effects=effects, repair=np.array([0.6, 5.0]), means=spacing * model.means)
    evidence = reference.evidence(2, [9, 1, 12, 7])
    repairs = np.isin(np.arange(29), [0, 3, 4, 15, 20, 28])
    attributes = np.array([[1.0], [0.3], [np.nan], [-1.0]])
    return model, replace(
        evidence, features=spacing * evidence.features, repairs=repairs, attributes=attributes
    )


def by_recursion(model, evidence):
    """The log-likelihood, and the belief after each row and its repair."""
    scores, total, beliefs = class_scores(model.classes), 0.0, []
    densities = [stats.multivariate_normal(mean, model.covariances[0, 0, 0]) for mean in model.means[0, 0]]
    emissions = np.tile(np.transpose([one.logpdf(evidence.features) for one in densities]), model.classes)
    with np.errstate(divide="ignore"):
        steps = np.log(model.transitions())
        repair = np.log(np.kron(np.eye(model.classes), model.repair_matrix()))
    for life, terms in enumerate(evidence.design):
        mean, variance = model.effects[0] @ terms
        own, usual = stats.norm.pdf(scores, mean, variance**0.5), stats.norm.pdf(scores)
        forward = np.log(model.initial[0] * (own / own.sum() / usual * usual.sum())[:, None]).ravel()
        rows = range(*evidence.offsets[life : life + 2])
        for row in rows:
            step = steps[evidence.actions[row], :-1]
            if row > rows[0]:
                forward = logsumexp(forward[:, None] + step[:, :-1], axis=0)
            forward = forward + emissions[row]
            if evidence.repaired[row]:
                forward = logsumexp(forward[:, None] + repair, axis=0)
            beliefs.append(np.exp(forward - logsumexp(forward)))
        total += logsumexp(forward + (step[:, -1] if evidence.failed[life] else 0))
    return total, np.array(beliefs)


def laid_out(model, evidence):
    data = observe(evidence, per_action=False, covariance="tied").under(model)
    return data, [array[0] for array in model.arrays[:4]]


@pytest.mark.parametrize(("stages", "spacing"), [(4, 1), (37, 1), (37, 40)])  # the last needs logarithms
def test_the_likelihood_and_its_gradients(reference, stages, spacing):
    model, evidence = case(reference, stages, spacing)
    data, arrays = laid_out(model, evidence)
    found = score(data, *arrays)
    assert found.log_likelihood == pytest.approx(by_recursion(model, evidence)[0], rel=1e-9)
    assert found.repair_counts.sum() == pytest.approx(5)  # the last follows a last row
    assert stage_posterior(data, *arrays).sum(axis=1) == pytest.approx(1)
    rng = np.random.default_rng(0)
    for name, gradient in {"class_ratios": found.class_probs, "repair": found.repair_counts}.items():
        nudge = 1e-4 * rng.normal(size=gradient.shape)
        nudge[1] *= name == "repair"  # a life of one row has no move to count
        up, down = (
            score(data._replace(**{name: getattr(data, name) * np.exp(sign * nudge)}), *arrays).log_likelihood
            for sign in (1, -1)
        )
        assert (up - down) / 2 == pytest.approx(np.vdot(gradient, nudge), rel=1e-3)


def test_bands_keep_the_stages_that_a_repair_leads_to(reference):
    data, arrays = laid_out(*case(reference, 37, 2))
    whole, bands = score(data, *arrays), bands_of(data, 1e-12, *arrays)
    narrow = score(data._replace(bands=bands), *arrays)
    assert (bands[:, 1] < 40).any()
    assert narrow.log_likelihood == pytest.approx(whole.log_likelihood, abs=1e-6)
    assert narrow.repair_counts == pytest.approx(whole.repair_counts, abs=1e-6)
    assert narrow.d_means == pytest.approx(whole.d_means, abs=1e-5)


@pytest.mark.parametrize("scaled", [False, True])
def test_the_filter(reference, scaled):
    model, evidence = case(reference, 11)
    states, offsets = Filter(model, scaled=scaled), evidence.offsets
    found = [
        belief[..., 0].ravel()
        for life in range(4)
        for belief in states.beliefs(evidence, life, range(*offsets[life : life + 2]))
    ]
    assert np.array(found) == pytest.approx(by_recursion(model, evidence)[1], abs=1e-9)


def test_a_repair_undoes_a_beta_share_and_adds_no_wear():
    matrix = np.exp(log_repair_matrix(0.7, 10.0, 200))
    assert not np.triu(matrix, 1).any()
    kept = stats.beta(3, 7).cdf(np.arange(1, 201) / 200)
    assert matrix[-1].cumsum() == pytest.approx(kept, abs=1e-3)
