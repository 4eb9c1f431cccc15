"""Whether a fit can be trusted, in figures and in plain words."""

from __future__ import annotations

import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from bayes_iohmm.inference.posterior.versions import import_arviz

if TYPE_CHECKING:
    import xarray as xr

    from bayes_iohmm.inference.estimate import PointFit

HIGHEST_R_HAT = 1.05
LEAST_ESS = 100
MOST_DIVERGENT = 0.01
_FEW_FAILURES = 3
_NEVER = 1e-8


@dataclass(frozen=True)
class Diagnostics:
    """The worst figure over all parameters."""

    r_hat: float
    ess_bulk: float
    ess_tail: float
    divergences: int
    draws: int

    @classmethod
    def of(cls, samples: Mapping[str, xr.Dataset]) -> Diagnostics:
        arviz, posterior = import_arviz(), samples["posterior"]
        chains, draws = posterior.sizes["chain"], posterior.sizes["draw"]
        flat = np.concatenate([v.to_numpy().reshape(chains, draws, -1) for v in posterior.values()], axis=-1)
        varying = flat[..., np.ptp(flat, axis=(0, 1)) > 0]
        one = type(posterior)({"all": (("chain", "draw", "parameter"), varying)})
        with warnings.catch_warnings(action="ignore"):
            r_hat = np.nan_to_num(arviz.rhat(one)["all"].to_numpy(), nan=np.inf).max(initial=1.0)
            bulk, tail = (
                np.nan_to_num(arviz.ess(one, method=kind)["all"].to_numpy()) for kind in ("bulk", "tail")
            )
        divergences = int(samples["sample_stats"]["diverging"].sum())
        least_bulk, least_tail = (float(ess.min()) if ess.size else 0.0 for ess in (bulk, tail))
        return cls(float(r_hat), least_bulk, least_tail, divergences, chains * draws)

    @property
    def problems(self) -> list[str]:
        found = []
        if self.r_hat > HIGHEST_R_HAT:
            found.append(
                f"The chains disagree (R-hat {self.r_hat:.3f}, above {HIGHEST_R_HAT}), so the bands may be "
                "wrong. Fit again with more draws and tuning steps, or with fewer states."
            )
        if self.ess_bulk < LEAST_ESS:
            found.append(
                f"The draws are worth only {self.ess_bulk:.0f} independent ones ({LEAST_ESS} are needed), so "
                "the bands are rough. Fit again with more draws."
            )
        if self.divergences >= MOST_DIVERGENT * self.draws:
            found.append(
                f"{self.divergences} of {self.draws:,} draws diverged, so part of the posterior may "
                "be missing. Fit again with a higher target_accept, or with fewer states."
            )
        return found


def point_problems(point: PointFit) -> list[str]:
    """Reasons to doubt a fit that do not come from the sampler."""
    failures, found = int(point.evidence.failed.sum()), []
    if failures == 0:
        found.append(
            "No unit failed, so remaining lives come from the prior and say only that units last longer than "
            "these did. Add histories that end in failure."
        )
    elif failures < _FEW_FAILURES:
        found.append(
            f"Only {failures} of the lives ended in failure, too few to learn how much lives vary or to "
            "check the model. Add more histories that end in failure."
        )
    if failures and point.estimate.move_probs[..., 1:].sum(axis=-1).min() < _NEVER:
        found.append(
            "Some stage was never left under some action, so lives that reach it look endless. "
            "Fit again with fewer states, or without the preset."
        )
    if not point.converged:
        found.append("GEM was still improving when it stopped. Fit again with fewer states.")
    return found
