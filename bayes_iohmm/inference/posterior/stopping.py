"""Where the sampler stands, and the rules for how it goes on. They are pure, and count work and not time."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from bayes_iohmm.inference.posterior.diagnostics import DIFFERENT_MODES, Diagnostics
from bayes_iohmm.inference.posterior.samplers import Run
from bayes_iohmm.inference.posterior.whitening import Whitening

# Draws in each chain:
OPENING = 10  # by NUTS, which show how far the posterior is from normal. No later round is shorter.
FEWEST_DRAWS = 300  # with fewer, R-hat's own noise would pass its limit
_MOST_DRAWS = 6000  # where draws are so cheap that the budget would allow a very large file
_NUTS_ROUND = 100  # at least, since NUTS is tuned again for each

_FIRST_STEPS, _MOST_STEPS = 2, 12  # in a trajectory of split HMC. In a normal posterior, NUTS takes 7 or 15.
_ACCEPTED = 0.7, 0.92  # below and above which a trajectory gets more steps, and fewer
_LEAST_EFFICIENCY = 0.02  # ESS over draws, below which split HMC is stuck. Above it NUTS does no better.
_CAREFUL = 0.9  # the target acceptance after a divergence


@dataclass
class Budget:
    """The work that is left for all of a fit's posteriors. When it is spent, sampling stops."""

    work: float = 2.2e11  # gradients x `Density.cost`. 1e11 takes about a minute on one core.
    least_gradients: int = 6_000  # in each posterior, however dear: enough for split HMC's fewest draws


class Round(NamedTuple):
    """The statistics of one round of draws."""

    accepted: float  # the mean chance of acceptance
    diverged: bool


class State(NamedTuple):
    runs: list[Run]  # each chain's draws so far
    whitening: Whitening
    target_accept: float
    gradients: float  # that each chain may still take
    hmc_steps: int = 0  # the steps in each trajectory of the next round, or 0 if that is by NUTS
    before_hmc: list[Run] | None = None  # what to go back to, if split HMC goes badly. Empty once it has.

    @property
    def draws(self) -> int:
        return len(self.runs[0].vectors)

    @property
    def steps(self) -> float:
        """The mean gradients for a draw. Those of split HMC count only while it goes on."""
        steps, depths = np.array([(run.n_steps, run.tree_depth) for run in self.runs]).swapaxes(0, 1)
        return float(steps[depths > 0].mean() if depths.any() and not self.hmc_steps else steps.mean())

    @property
    def affordable(self) -> int:
        """The further draws in each chain that the work allows."""
        return int(self.gradients / self.steps)


def after_round(state: State, latest: Round) -> State:
    """Choose the next round's steps in a trajectory. Where too many would be needed, NUTS goes on."""
    if latest.diverged:
        state = state._replace(target_accept=max(state.target_accept, _CAREFUL))
    if state.draws == OPENING and state.before_hmc is None:
        return state._replace(hmc_steps=_FIRST_STEPS, before_hmc=state.runs)
    if not state.hmc_steps:
        return state
    if latest.diverged or latest.accepted < _ACCEPTED[0]:
        steps = math.ceil(state.hmc_steps * (1.5 if latest.accepted > _ACCEPTED[0] / 2 else 2))
    else:
        steps = max(state.hmc_steps - (latest.accepted > _ACCEPTED[1]), _FIRST_STEPS)
    return state._replace(hmc_steps=steps) if steps <= _MOST_STEPS else _without_hmc(state)


def after_diagnostics(state: State, found: Diagnostics) -> State:
    """End split HMC if it mixes badly. Its draws are dropped if there is work left to replace them."""
    if not state.before_hmc or found.ess_bulk >= _LEAST_EFFICIENCY * found.draws:
        return state
    if _is_settled(state, found):
        return state
    state = state._replace(hmc_steps=0)
    return _without_hmc(state) if state.affordable >= FEWEST_DRAWS else state


def further_draws(state: State, found: Diagnostics | None) -> int:
    """The draws that each chain takes next, or 0 to stop. There are no diagnostics of too few draws."""
    if found is None or state.draws < FEWEST_DRAWS:
        # Rounds double. After each the whitening improves, and what a draw costs is better known.
        wanted = min(FEWEST_DRAWS - state.draws, max(state.draws, 0 if state.hmc_steps else _NUTS_ROUND))
        return wanted if wanted <= state.affordable else state.affordable * (state.affordable >= OPENING)
    if _is_settled(state, found):
        return 0
    # The shortfall falls in proportion to the draws. Split HMC is not tuned, so small rounds waste nothing.
    share = (
        np.clip(found.shortfall - 1, 0.2, 0.5)
        if state.hmc_steps
        else np.clip(1.3 * found.shortfall - 1, 0.5, 1)
    )
    draws = min(int(share * state.draws), state.affordable, _MOST_DRAWS - state.draws)
    return draws if draws >= OPENING else 0


def _is_settled(state: State, found: Diagnostics) -> bool:
    """Whether the standard is met, or never will be. Split HMC may only be stuck, so it gets longer."""
    has_tried = not state.hmc_steps or state.draws >= 2 * FEWEST_DRAWS
    return found.shortfall <= 1 or (found.r_hat > DIFFERENT_MODES and has_tried)


def _without_hmc(state: State) -> State:
    """Drop the draws by split HMC, since one place where it stuck would outweigh many later draws."""
    return state._replace(runs=state.before_hmc or state.runs, hmc_steps=0, before_hmc=[])
