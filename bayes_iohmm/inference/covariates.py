"""The priors on what attributes and repairs do, with their steps in GEM and their PyMC variables."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import minimize
from scipy.special import logit, logsumexp, softmax

from bayes_iohmm.features.evidence import Evidence
from bayes_iohmm.inference.priors import Priors
from bayes_iohmm.inference.structure import Wear
from bayes_iohmm.inference.transitions.base import Variables
from bayes_iohmm.model.covariates import UNIFORM_REPAIR, class_scores, log_class_ratios, log_repair_matrix
from bayes_iohmm.model.kernels.likelihood import Score
from bayes_iohmm.model.kernels.observations import Observations

EFFECTS = "attribute_effect"
SPREADS = "attribute_spread"
LOG_ODDS = "repair_log_odds"
CONCENTRATION = "repair_concentration"

_SPREAD_LOG_SCALE = 1.0  # wide, since an attribute may do anything from nothing to nearly all
_REPAIR_SCALE = 1.5  # of both priors. On the log odds, it makes any mean share about equally likely.
_ROUNDS = 4  # of the effects and their spreads in turn


class AttributeModel(NamedTuple):
    """A regression of the class score, with partial pooling of each attribute's effects.

    With effects b, a life's score is Normal(u, 1) / sqrt(1 + var u), where u = b'(x - mean x). So the fleet's
    scores stay standard, and b = 0 is the model without attributes.
    """

    means: np.ndarray  # (columns,): over the training lives
    covariance: np.ndarray  # (columns, columns)
    owners: np.ndarray  # (columns,): the attribute of each

    @classmethod
    def of(cls, evidence: Evidence) -> AttributeModel | None:
        if evidence.attributes is None or evidence.attribute_of_column is None:
            return None
        known = np.ma.masked_invalid(evidence.attributes)
        weights = evidence.multiplicity
        means = np.ma.filled(np.ma.average(known, axis=0, weights=weights), 0.0)
        centred = (known - means).filled(0.0)
        return cls(means, (centred.T * weights) @ centred / weights.sum(), evidence.attribute_of_column)

    def effects(self, b: Any, xp: Any = np) -> Any:
        """One draw of `Parameters.effects`. An unknown attribute adds its own variance over the fleet."""
        products = b[:, None] * self.covariance * b
        own = (products * (self.owners[:, None] == self.owners)).sum(axis=1)
        total = 1 + products.sum()
        imputed = b * self.means
        mean = xp.concatenate([-imputed.sum(keepdims=True), b, imputed]) / xp.sqrt(total)
        variance = xp.concatenate([np.ones(1), 0 * b, own]) / total
        return xp.concatenate([mean[None], variance[None]])

    def start(self, priors: Priors) -> Wear:
        spreads = np.full(self.owners.max() + 1, priors.attribute_spread)
        return {EFFECTS: np.zeros(len(self.owners)), SPREADS: spreads}

    def estimate(self, data: Observations, unaided: Score, priors: Priors) -> Wear:
        """The mode of the effects, and of their spreads with the effects summed out by Laplace's method.

        `unaided` is a score without the attributes, which has each life's likelihood in each class.
        """
        log_probs = np.log(unaided.class_probs + 1e-300)
        wear = self.start(priors)

        def log_joint(b: np.ndarray) -> np.ndarray:
            return log_probs + log_class_ratios(data.design, self.effects(b), log_probs.shape[1])

        def loss(b: np.ndarray, precisions: np.ndarray) -> tuple[float, np.ndarray]:
            joint = log_joint(b)
            slope = data.powers @ self._scores(data, b, softmax(joint, axis=1))
            return 0.5 * precisions @ b**2 - data.powers @ logsumexp(joint, axis=1), precisions * b - slope

        def marginal_loss(log_spreads: np.ndarray, information: np.ndarray, target: np.ndarray) -> float:
            """Minus the log marginal posterior of the spreads, by Laplace's method."""
            scales = np.exp(log_spreads)[self.owners]
            curvature = np.eye(len(scales)) + scales[:, None] * information * scales
            explained = (scales * target) @ np.linalg.solve(curvature, scales * target)
            prior = ((log_spreads - np.log(priors.attribute_spread)) / _SPREAD_LOG_SCALE) ** 2
            return 0.5 * (np.linalg.slogdet(curvature).logabsdet - explained + prior.sum())

        for remaining in reversed(range(_ROUNDS)):
            precisions = wear[SPREADS][self.owners] ** -2
            b = wear[EFFECTS] = minimize(loss, wear[EFFECTS], (precisions,), "L-BFGS-B", jac=True).x
            if remaining:
                information = self.information(data, b, softmax(log_joint(b), axis=1))
                known = information, information @ b + precisions * b
                wear[SPREADS] = np.exp(minimize(marginal_loss, np.log(wear[SPREADS]), known, "L-BFGS-B").x)
        return wear

    def information(self, data: Observations, b: np.ndarray, class_probs: np.ndarray) -> np.ndarray:
        """The Fisher information on the effects, as the outer product of the real lives' scores."""
        scores = self._scores(data, b, class_probs)
        return (scores.T * data.powers.clip(0)) @ scores

    def _scores(self, data: Observations, b: np.ndarray, class_probs: np.ndarray) -> np.ndarray:
        """The gradient of each life's log-likelihood, by Fisher's identity."""
        mean, variance = (self.effects(b) @ data.design.T)[..., None]
        gaps = (class_scores(class_probs.shape[1]) - mean) / variance
        surplus = class_probs - softmax(-0.5 * gaps**2 * variance, axis=1)
        by_mean = (surplus * gaps).sum(axis=1, keepdims=True)
        by_variance = (surplus * gaps**2 / 2).sum(axis=1, keepdims=True)

        # The derivatives of `effects`. All the columns of an attribute are unknown together.
        known, unknown = np.hsplit(data.design[:, 1:], 2)
        total = 1 + b @ self.covariance @ b
        d_log_total = 2 * self.covariance @ b / total
        d_own = 2 * (self.covariance * (self.owners[:, None] == self.owners)) @ b
        d_mean = (known - (1 - unknown) * self.means) / np.sqrt(total) - mean * d_log_total / 2
        return by_mean * d_mean + by_variance * (unknown * d_own / total - variance * d_log_total)

    def declare(self, model: Variables, start: Wear, data: Observations, found: Score, priors: Priors) -> Any:
        """Add the PyMC variables, and return each life's log class ratios."""
        prior = np.log(priors.attribute_spread), _SPREAD_LOG_SCALE
        spreads = model.free(SPREADS, "LogNormal", *prior, start=start[SPREADS], dims="attribute")
        information = np.diag(self.information(data, start[EFFECTS], found.class_probs))
        scores = model.transforms.GivenPooling(start[EFFECTS], information)
        b = model.free(
            EFFECTS, "Normal", 0, spreads[self.owners], start=start[EFFECTS], dims="level", transform=scores
        )
        distinct, which = np.unique(data.design, axis=0, return_inverse=True)
        classes = found.class_probs.shape[1]
        return log_class_ratios(distinct, self.effects(b, model.xp), classes, model.xp)[which.ravel()]


class RepairModel(NamedTuple):
    """GEM holds the log odds of the mean share that is undone, and the log of the concentration."""

    stages: int
    priors: Priors

    @property
    def centre(self) -> np.ndarray:
        return np.array([logit(self.priors.repair_share), np.log(UNIFORM_REPAIR[1])])

    @staticmethod
    def wear(vector: np.ndarray) -> Wear:
        return {LOG_ODDS: np.array(vector[0]), CONCENTRATION: np.array(np.exp(vector[1]))}

    def vector_at(self, wear: Wear) -> np.ndarray:
        return np.array([wear[LOG_ODDS], np.log(wear[CONCENTRATION])])

    def beta(self, wear: Mapping[str, Any], xp: Any = np) -> tuple[Any, Any]:
        """The mean and the concentration. Where the histories had no repair, they are the prior's."""
        known = wear if LOG_ODDS in wear else self.wear(self.centre)
        return 1 / (1 + xp.exp(-known[LOG_ODDS])), known[CONCENTRATION]

    def log_prior(self, vector: np.ndarray) -> float:
        return float(-0.5 * np.sum(((vector - self.centre) / _REPAIR_SCALE) ** 2))

    def improve(self, vector: np.ndarray, counts: np.ndarray) -> np.ndarray:
        def loss(at: np.ndarray) -> float:
            log_matrix = log_repair_matrix(*self.beta(self.wear(at)), self.stages)
            return -np.vdot(counts, log_matrix) - self.log_prior(at)

        return minimize(loss, vector, method="L-BFGS-B", bounds=[(-6, 6)] * 2, options={"maxiter": 5}).x

    def declare(self, model: Variables, start: Wear) -> Any:
        """Add the PyMC variables, and return the log of the repair matrix."""
        families = {LOG_ODDS: "Normal", CONCENTRATION: "LogNormal"}
        wear = {
            name: model.free(name, family, centre, _REPAIR_SCALE, start=start[name])
            for (name, family), centre in zip(families.items(), self.centre, strict=True)
        }
        share, concentration = self.beta(wear, model.xp)
        return log_repair_matrix(model.derived("repair_share", share), concentration, self.stages, model.xp)
