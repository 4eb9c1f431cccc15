"""Whether the draws can be trusted, in figures and in plain words."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from bayes_iohmm.inference.posterior.versions import import_arviz

if TYPE_CHECKING:
    import xarray as xr

HIGHEST_R_HAT = 1.01  # and the next: the standard of Vehtari et al. (2021)
LEAST_ESS = 400
MOST_DIVERGENT = 0.01  # of the draws: fewer hardly bias a forecast
DEEPEST_TREE = 8  # a whitened posterior that needs 256 steps will not mix anyway
_MOST_SATURATED = 0.1  # of the draws by NUTS may reach that depth without a warning
DIFFERENT_MODES = 1.2  # an R-hat that more draws will not mend

_MORE_DRAWS = "Fit again with more draws and tuning steps."
_MODES = (
    "Several ways to place the stages fit these lives, and forecasts mix those that were found. "
    "Fit again with more histories, or check the bands with `evaluate`."
)


@dataclass(frozen=True)
class Diagnostics:
    """The worst figure over all parameters."""

    r_hat: float
    ess_bulk: float
    ess_tail: float
    divergences: int
    draws: int
    saturated: int = 0  # draws whose trajectory was cut short at the deepest tree
    trees: int = 0  # draws by NUTS. The others have no tree.

    @classmethod
    def of(cls, samples: Mapping[str, xr.Dataset], deepest: int = DEEPEST_TREE) -> Diagnostics:
        arviz = import_arviz()
        posterior = samples["posterior"]
        chains, draws = posterior.sizes["chain"], posterior.sizes["draw"]
        flat = np.concatenate([v.to_numpy().reshape(chains, draws, -1) for v in posterior.values()], axis=-1)
        varying = flat[..., np.ptp(flat, axis=(0, 1)) > 0]
        one = type(posterior)({"all": (("chain", "draw", "parameter"), varying)})
        with np.errstate(all="ignore"):
            r_hat = np.nan_to_num(arviz.rhat(one)["all"].to_numpy(), nan=np.inf).max(initial=1.0)
            bulk = np.nan_to_num(arviz.ess(one, method="bulk")["all"].to_numpy())
            tail = np.nan_to_num(arviz.ess(one, method="tail")["all"].to_numpy())
        statistics: Any = samples.get("sample_stats", {})
        divergences = int(np.sum(statistics.get("diverging", 0)))
        saturated = int(np.sum(statistics.get("tree_depth", 0) >= deepest))
        trees = int(np.sum(statistics.get("tree_depth", 0) > 0))
        least_bulk, least_tail = (float(ess.min()) if ess.size else 0.0 for ess in (bulk, tail))
        return cls(float(r_hat), least_bulk, least_tail, divergences, chains * draws, saturated, trees)

    @property
    def ess(self) -> float:
        return min(self.ess_bulk, self.ess_tail)

    @property
    def diverges(self) -> bool:
        return self.divergences >= MOST_DIVERGENT * self.draws

    @property
    def shortfall(self) -> float:
        """Roughly how many times the draws it would take to meet the standard."""
        return max((self.r_hat - 1) / (HIGHEST_R_HAT - 1), LEAST_ESS / max(self.ess, 1))

    @property
    def problems(self) -> list[str]:
        found = []
        if self.r_hat > HIGHEST_R_HAT:
            found.append(
                f"The sampler's chains disagree (R-hat {self.r_hat:.3f}, above {HIGHEST_R_HAT}), so the "
                f"bands may be wrong. {_MODES if self.r_hat > DIFFERENT_MODES else _MORE_DRAWS}"
            )
        if self.ess < LEAST_ESS:
            found.append(
                f"The draws are worth only {self.ess:.0f} independent ones ({LEAST_ESS} are needed), so "
                "the bands are rough. Fit again with more draws."
            )
        if self.diverges:
            found.append(
                f"{self.divergences} of {self.draws:,} draws diverged, so part of the posterior may "
                "be missing. Fit again with a higher target_accept."
            )
        if self.saturated > _MOST_SATURATED * self.trees:
            found.append(
                f"{self.saturated:,} of {self.trees:,} draws by NUTS reached the deepest tree, so sampling "
                "was slow and may have missed part of the posterior. Fit again with more tuning steps."
            )
        return found
