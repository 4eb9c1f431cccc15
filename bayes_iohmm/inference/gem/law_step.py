"""GEM's M-step for a law of wear: Fisher scoring on its coefficients."""

from __future__ import annotations

import numpy as np

from bayes_iohmm.inference.priors import Priors
from bayes_iohmm.inference.structure import Structure, Wear

_NUDGE = 1e-6
_HALVINGS = 12


class LawStep:
    """Works on one flat vector of the coefficients, with positive ones as logarithms."""

    def __init__(self, structure: Structure, priors: Priors) -> None:
        assert structure.law is not None
        self._law, self._priors = structure.law, priors.coefficients(structure)
        self._centres = np.concatenate([np.ravel(own.centre) for own in self._priors.values()])
        self._precisions = np.concatenate(
            [np.full(own.centre.size, own.scale**-2) for own in self._priors.values()]
        )

    def start(self, guesses: Wear) -> np.ndarray:
        """At the guesses, and otherwise at the priors' centres."""
        parts = [
            own.centre if name not in guesses else np.log(guesses[name]) if own.positive else guesses[name]
            for name, own in self._priors.items()
        ]
        return np.concatenate([np.ravel(part) for part in parts])

    def wear(self, vector: np.ndarray) -> Wear:
        wear, start = {}, 0
        for name, own in self._priors.items():
            part = vector[start : (start := start + own.centre.size)].reshape(own.centre.shape)
            wear[name] = np.exp(part) if own.positive else part
        return wear

    def log_prior(self, vector: np.ndarray) -> float:
        return float(-0.5 * self._precisions @ (vector - self._centres) ** 2)

    def improve(self, vector: np.ndarray, counts: np.ndarray) -> np.ndarray:
        """`counts` is `[action, class, origin, move]`. A step is halved until it gains."""
        logs = self._log_moves(vector)
        slopes = (
            np.array([self._log_moves(vector + nudge) - logs for nudge in _NUDGE * np.eye(len(vector))])
            / _NUDGE
        )
        expected = (counts.sum(axis=-1, keepdims=True) * np.exp(logs).reshape(counts.shape)).ravel()
        # Where a rare move is seen far more than expected, its own count is the safer curvature.
        information = slopes * np.maximum(expected, counts.ravel()) @ slopes.T + np.diag(self._precisions)
        step = np.linalg.solve(
            information, slopes @ counts.ravel() - self._precisions * (vector - self._centres)
        )
        before = counts.ravel() @ logs + self.log_prior(vector)
        for _ in range(_HALVINGS):
            if counts.ravel() @ self._log_moves(vector + step) + self.log_prior(vector + step) >= before:
                return vector + step
            step /= 2
        return vector

    def _log_moves(self, vector: np.ndarray) -> np.ndarray:
        with np.errstate(all="ignore"):
            return self._law.log_moves(self.wear(vector)).ravel()
