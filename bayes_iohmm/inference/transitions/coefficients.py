"""Laws whose Dirichlet rows have a mean that a few coefficients give. The coefficients have normal priors.

There is a row over the kinds of move for each action and knot. It holds 1 + `row_concentration` imagined
moves of its rarest kind, so that kind's chance may differ from the law's by a like factor in every row,
however rare it is. With under one, its tail would be too long to sample.

A law is written once for NumPy and PyTensor alike, so GEM and NUTS cannot drift apart.
"""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Mapping
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import block_diag

from bayes_iohmm.features.evidence import Evidence
from bayes_iohmm.inference.structure import Wear
from bayes_iohmm.inference.transitions.base import ROW_DIMS, Search, Transitions, Variables
from bayes_iohmm.model.covariates import log_normalised

ROWS = "move_kinds"  # their name in the PyMC model and in an estimate
IMAGINED_LIVES = 30  # among which the prior's `early_failures` are imagined

_CONCENTRATION_LOG_SCALE = 0.5  # of its log-normal prior. NUTS learns it, and GEM holds it at the median.
_RAREST = 1e-8  # of the kinds that set the counts. Greater counts would drown the density in rounding.
_NUDGE = 1e-6  # for slopes by finite differences
_HALVINGS = 12  # of a step that does not gain, after which it is too small to matter


class Coefficient(NamedTuple):
    """The normal prior on a coefficient or, if that is `positive`, on its logarithm.

    The centre moves with each earlier coefficient that it `follows`: by so many times that one's distance
    from its own centre.
    """

    centre: np.ndarray
    scale: Any  # one number, or one for each entry
    dims: tuple[str, ...] = ()
    positive: bool = False
    follows: tuple[tuple[str, Any], ...] = ()

    @classmethod
    def log_normal(cls, median: float, log_scale: float) -> Coefficient:
        return cls(np.log(np.array(median)), log_scale, positive=True)


class _Terms(NamedTuple):
    """The parts of the M-step's objective, or their slopes with one more axis."""

    log_moves: np.ndarray  # (actions, classes, origins, moves)
    log_priors: np.ndarray  # (actions, knots): of the rows


class CoefficientLaw(Transitions):
    """GEM's vector holds the coefficients, with the positive ones as logarithms, and then the rows' tilts.

    A tilt is how far a kind's log odds against the first kind exceed those of the row's prior mean.
    """

    search = Search(restarts=1, rough_iterations=24, rough_tolerance=5e-5)  # so few start near their mode

    @abstractmethod
    def log_mean_rows(self, wear: Mapping[str, Any], xp: Any = np) -> Any:
        """The log of the rows' prior means, as (action, knot, kind). `xp` is NumPy or PyTensor's."""

    @abstractmethod
    def _log_moves(self, log_rows: Any, wear: Mapping[str, Any], xp: Any) -> Any:
        """Share each kind's chance among the moves, in each wear class."""

    @abstractmethod
    def _coefficients(self) -> dict[str, Coefficient]:
        """The priors by name. Those of the actions' effects are added to them."""

    def _guesses(self, centre: float, spread: float) -> Wear:
        """Guess coefficients from the centre and the spread of the log lives."""
        return {}

    def _transform(self, model: Variables, name: str, start: Wear, counts: np.ndarray) -> Any:
        """Other coordinates for a coefficient whose posterior the usual ones would bend."""
        return None

    @cached_property
    def coefficients(self) -> dict[str, Coefficient]:
        effects = Coefficient(np.zeros(self.structure.actions), self.priors.action_speed, ("action",))
        names = ("action_speed", "action_shocks") if self.structure.actions > 1 else ()
        return self._coefficients() | dict.fromkeys(names, effects)

    def _action_effects(self, wear: Mapping[str, Any], name: str) -> Any:
        """The actions' effects of this name, less their mean, as a column."""
        if name not in wear:
            return np.zeros((1, 1))
        return (wear[name] - wear[name].sum() / self.structure.actions)[:, None]

    def log_moves(self, wear: Mapping[str, Any], xp: Any = np) -> Any:
        return self._log_moves(xp.log(wear[ROWS]), wear, xp)

    def moves(self, wear: Wear) -> np.ndarray:
        return np.exp(self.log_moves(wear))

    def start(self, evidence: Evidence, stages: np.ndarray) -> np.ndarray:
        shares = evidence.action_shares(self.structure.actions)
        centre, spread, log_speeds = evidence.lifetimes.log_normal(shares)
        guesses = self._flat(self._guesses(centre, spread) | {"action_speed": log_speeds})
        return np.append(guesses, np.zeros(self._tilt_shape))

    def vector_at(self, wear: Wear, counts: np.ndarray) -> np.ndarray:
        excess = np.log(wear[ROWS]) - self.log_mean_rows(wear)
        return np.append(self._flat(wear), excess[..., 1:] - excess[..., :1])

    def wear(self, vector: np.ndarray) -> Wear:
        wear, tilts = self._split(vector)
        return wear | {ROWS: np.exp(tilted(self.log_mean_rows(wear), tilts))}

    def log_prior(self, vector: np.ndarray) -> float:
        with np.errstate(all="ignore"):
            wear, tilts = self._split(vector)
            of_rows = log_densities(self.log_mean_rows(wear), tilts, self.priors.row_concentration)
        return float(of_rows.sum() + self._normal_prior(vector))

    def improve(self, vector: np.ndarray, counts: np.ndarray) -> np.ndarray:
        """Take a step of Fisher scoring, halved until it gains."""

        def objective(at: np.ndarray, terms: _Terms) -> float:
            return np.vdot(counts, terms.log_moves) + terms.log_priors.sum() + self._normal_prior(at)

        here, slopes = self._slopes(vector, self._nudges)
        before = objective(vector, here)
        step = self._scoring_step(vector, counts, here.log_moves, slopes)
        for _ in range(_HALVINGS):
            if objective(vector + step, self._terms(vector + step)) >= before:
                return vector + step
            step /= 2
        return vector

    def declare(self, model: Variables, start: Wear, counts: np.ndarray) -> Any:
        wear: dict[str, Any] = {}
        for name, (centre, scale, dims, positive, follows) in self.coefficients.items():
            for other, share in follows:
                leader = self.coefficients[other]
                value = model.xp.log(wear[other]) if leader.positive else wear[other]
                centre = centre + share * (value - leader.centre)
            spread = model.learned_spread("action_spread", scale / 2) if name == "action_speed" else scale
            family = "LogNormal" if positive else "Normal"
            transform = self._transform(model, name, start, counts)
            wear[name] = model.free(
                name, family, centre, spread, start=start[name], dims=dims, transform=transform
            )
        wear[ROWS] = self._declare_rows(model, wear, start, counts)
        model.derived("rows", self.rows(wear, model.xp), ROW_DIMS)
        return self.log_moves(wear, model.xp)

    def rows(self, wear: Mapping[str, Any], xp: Any = np) -> Any:
        middling = self.log_moves({name: wear[name] for name in wear if name != "wear_spread"}, xp)
        return xp.exp(middling[:, 0][:, self._first_origins])

    def _declare_rows(self, model: Variables, wear: dict[str, Any], start: Wear, counts: np.ndarray) -> Any:
        median = self.priors.row_concentration
        about = np.log(median), _CONCENTRATION_LOG_SCALE
        concentration = model.free("row_concentration", "LogNormal", *about, start=median)
        prior = prior_counts(self.log_mean_rows(wear, model.xp), concentration, model.xp)

        # What the data say of each kind, as so many events where so many were expected.
        counts = np.add.reduceat(counts, self.origins, axis=2)
        here, (slopes, _) = self._slopes(self.vector_at(start, counts), self._nudges[len(self._centres) :])
        slopes = np.concatenate([-slopes.sum(axis=-1, keepdims=True), slopes], axis=-1)
        expected = self._by_row(counts.sum(axis=-1, keepdims=True) * np.exp(here.log_moves), slopes**2)
        events = np.maximum(expected + self._by_row(counts, slopes), 0.0)
        scores = model.transforms.GivenCounts(start[ROWS], events, expected)
        dims = ("action", "knot", "kind")
        return model.free(ROWS, "Dirichlet", prior, start=start[ROWS], dims=dims, transform=scores)

    def _scoring_step(
        self, vector: np.ndarray, counts: np.ndarray, log_moves: np.ndarray, slopes: _Terms
    ) -> np.ndarray:
        wear, tilts = self._split(vector)
        size = len(self._centres)

        # Each row's information and gradient, in the coefficients and then its own tilts.
        # Where a rare move is seen far more than expected, its own count is the safer curvature.
        weights = np.maximum(counts.sum(axis=-1, keepdims=True) * np.exp(log_moves), counts)
        cells = np.moveaxis(np.sqrt(weights)[..., None] * slopes.log_moves, 1, 2)
        cells = cells.reshape(*cells.shape[:2], -1, cells.shape[-1])
        information = np.add.reduceat(cells.swapaxes(-1, -2) @ cells, self._first_origins, axis=1)
        prior = prior_counts(self.log_mean_rows(wear), self.priors.row_concentration)
        prior_curvature = prior[..., 1:] * np.exp(np.maximum(tilts, 0.0))
        information[..., size:, size:] += prior_curvature[..., None] * np.eye(tilts.shape[-1])
        gradients = self._by_row(counts, slopes.log_moves) + slopes.log_priors

        # Solve for the coefficients by the Schur complement of the tilts, and then for the tilts.
        coupling = information[..., size:, :size]
        targets = np.concatenate([coupling, gradients[..., size:, None]], axis=-1)
        solved = np.linalg.solve(information[..., size:, size:], targets)
        taken = (coupling.swapaxes(-1, -2) @ solved).sum(axis=(0, 1))
        curvature = information[..., :size, :size].sum(axis=(0, 1)) + self._precision - taken[:, :-1]
        gradient = gradients[..., :size].sum(axis=(0, 1)) - self._precision @ (vector[:size] - self._centres)
        step = np.linalg.solve(curvature, gradient - taken[:, -1])
        return np.append(step, solved[..., -1] - solved[..., :-1] @ step)

    def _terms(self, vector: np.ndarray) -> _Terms:
        with np.errstate(all="ignore"):
            wear, tilts = self._split(vector)
            log_means = self.log_mean_rows(wear)
            log_priors = log_densities(log_means, tilts, self.priors.row_concentration)
            return _Terms(self._log_moves(tilted(log_means, tilts), wear, np), log_priors)

    def _slopes(self, vector: np.ndarray, nudges: np.ndarray) -> tuple[_Terms, _Terms]:
        """The terms, and their forward differences with a last axis for the nudges."""
        here = self._terms(vector)
        nudged = (np.stack(terms, axis=-1) for terms in zip(*map(self._terms, vector + nudges), strict=True))
        slopes = ((new - old[..., None]) / _NUDGE for new, old in zip(nudged, here, strict=True))
        return here, _Terms(*slopes)

    def _by_row(self, weights: np.ndarray, values: np.ndarray) -> np.ndarray:
        """Sum the moves' weighted values for each action and knot."""
        return np.add.reduceat(np.einsum("acom,acomp->aop", weights, values), self._first_origins, axis=1)

    def _split(self, vector: np.ndarray) -> tuple[Wear, np.ndarray]:
        wear = {}
        start = 0
        for name, prior in self.coefficients.items():
            part = vector[start : (start := start + prior.centre.size)].reshape(prior.centre.shape)
            wear[name] = np.exp(part) if prior.positive else part
        return wear, vector[start:].reshape(self._tilt_shape)

    def _flat(self, known: Wear) -> np.ndarray:
        """Lay out the known coefficients, with the others at their priors' centres."""
        parts = [
            prior.centre if name not in known else np.log(known[name]) if prior.positive else known[name]
            for name, prior in self.coefficients.items()
        ]
        return np.concatenate([np.ravel(part) for part in parts])

    def _normal_prior(self, vector: np.ndarray) -> float:
        offsets = vector[: len(self._centres)] - self._centres
        return -0.5 * offsets @ self._precision @ offsets

    @property
    def _tilt_shape(self) -> tuple[int, int, int]:
        return self.structure.actions, len(self.structure.knots), len(self.kinds) - 1

    @cached_property
    def _first_origins(self) -> np.ndarray:
        return self.origin_of_stage[self.structure.knots]

    @cached_property
    def _nudges(self) -> np.ndarray:
        """One for each coefficient, and one for each kind's tilt in all rows at once: rows share no move."""
        actions, knots, kinds = self._tilt_shape
        return _NUDGE * block_diag(np.eye(len(self._centres)), np.tile(np.eye(kinds), actions * knots))

    @cached_property
    def _centres(self) -> np.ndarray:
        return self._flat({})

    @cached_property
    def _precision(self) -> np.ndarray:
        """The inverse of the coefficients' prior covariance."""
        priors = self.coefficients
        owners = np.repeat(list(priors), [prior.centre.size for prior in priors.values()])
        scores = np.eye(len(owners))
        for name, prior in priors.items():
            for other, share in prior.follows:
                scores[owners == name, owners == other] = -share
            scores[owners == name] /= np.reshape(prior.scale, (-1, 1))
        return scores.T @ scores


def prior_counts(log_means: Any, concentration: Any, xp: Any = np) -> Any:
    """The Dirichlet's parameters."""
    means = xp.exp(log_means)
    return (1 + concentration) * means * (1 / (means + _RAREST)).sum(axis=-1, keepdims=True)


def tilted(log_means: np.ndarray, tilts: np.ndarray) -> np.ndarray:
    """The log rows whose log odds against the first kind exceed the means' by `tilts`."""
    return log_normalised(np.concatenate([log_means[..., :1], log_means[..., 1:] + tilts], axis=-1))


def log_densities(log_means: np.ndarray, tilts: np.ndarray, concentration: float) -> np.ndarray:
    """Each row's log prior density in log odds, less that at its mode, which is the law's mean.

    With the mode's height left in, GEM would bend the law to make that peak sharper.
    """
    counts = prior_counts(log_means, concentration)
    # Large counts need the first form's precision. Near -1 it would round to an infinite density.
    excess = (np.exp(log_means[..., 1:]) * np.expm1(tilts)).sum(axis=-1)
    plain = np.logaddexp(log_means[..., 0], np.logaddexp.reduce(log_means[..., 1:] + tilts, axis=-1))
    log_totals = np.where(excess > -0.5, np.log1p(np.maximum(excess, -0.5)), plain)
    return (counts[..., 1:] * tilts).sum(axis=-1) - counts.sum(axis=-1) * log_totals
