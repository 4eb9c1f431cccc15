"""Drawing from the posterior, one chain to a task, for as long as the diagnostics need."""

from collections.abc import Callable
from functools import reduce
from typing import Any

import numpy as np
import xarray as xr

from bayes_iohmm.data.schema import Schema
from bayes_iohmm.inference.iohmm import PointFit
from bayes_iohmm.inference.posterior.density import Density
from bayes_iohmm.inference.posterior.diagnostics import MOST_DIVERGENT, Diagnostics
from bayes_iohmm.inference.posterior.graph import build_graph
from bayes_iohmm.inference.posterior.op import NAME, given_entry
from bayes_iohmm.inference.posterior.samplers import (
    STATISTICS,
    Nuts,
    Run,
    SplitHMC,
    near_mode,
    wait_for_samplers,
)
from bayes_iohmm.inference.posterior.stopping import (
    FEWEST_DRAWS,
    OPENING,
    Budget,
    Round,
    State,
    after_diagnostics,
    after_round,
    further_draws,
)
from bayes_iohmm.inference.posterior.whitening import Whitening
from bayes_iohmm.inference.settings import Sampling
from bayes_iohmm.runtime.workers import parallel_map

Samples = dict[str, xr.Dataset]  # the groups of a trace

# Tuning steps. Whitening does most of their work, so few are needed, and the opening's draws refine it.
_OPENING_TUNE, _RETUNE, _TUNE_FOR_GIVEN_DRAWS = 10, 50, 100
_TRIALS = 8  # points, spread like the chains' starts, at which a narrowed density must hold


def sample(
    point: PointFit, schema: Schema, sampling: Sampling, seed: int, budget: Budget, name: str = ""
) -> tuple[Samples, Diagnostics]:
    """The draws, and how good they are. Unless `draws` is given, chains go on until they agree."""
    sampler = _Sampler(point, schema, sampling, seed, budget, name)
    state = after_round(*sampler.opening(sampler.allowance()))
    found = None
    while not sampling.draws:
        # GEM's estimate may be a lesser mode, which shows as the chains stray from it or fail to agree.
        if (found or state.draws == OPENING) and sampler.moves_up(state):
            state = after_round(*sampler.opening(state.gradients))
            found = None
            continue
        if not (draws := further_draws(state, found)):
            break
        state = after_round(*sampler.step(state, draws))
        if state.draws < FEWEST_DRAWS:
            continue
        # The sampler's own coordinates are few, so they are checked first. What they give must pass too.
        for groups in (_coordinates, sampler.groups):
            found = latest = Diagnostics.of(samples := groups(state.runs))
            state = after_diagnostics(state, latest)
            if further_draws(state, found):
                break
        else:
            if latest.shortfall <= 1:
                return samples, latest
    samples = sampler.groups(state.runs)
    return samples, Diagnostics.of(samples)


class _Sampler:
    """What stays the same from round to round."""

    def __init__(
        self, point: PointFit, schema: Schema, sampling: Sampling, seed: int, budget: Budget, name: str
    ) -> None:
        self._whole = Density(build_graph(point, schema), point)
        self._move_to(self._whole.start)
        self._evidence = point.evidence
        self._sampling = sampling
        self._budget = budget
        self._seeds = np.random.default_rng(seed)
        self._task = f"Sampling the posterior ({name})".removesuffix(" ()")
        self._tune = sampling.tune or (_TUNE_FOR_GIVEN_DRAWS if sampling.draws else _OPENING_TUNE)

    def allowance(self) -> float:
        """The gradients that each chain may take."""
        return (
            max(self._budget.work / self._density.cost, self._budget.least_gradients) / self._sampling.chains
        )

    def moves_up(self, state: State) -> bool:
        """Move to a far higher mode, if a chain stands under one and there is work left to start again."""
        ends = [run.vectors[-1] for run in state.runs]
        if state.affordable < FEWEST_DRAWS or (top := self._at_mode.higher_mode(self._density, ends)) is None:
            return False
        self._move_to(top)
        return True

    def _move_to(self, start: np.ndarray | None) -> None:
        """Find the mode uphill of this vector, or a far higher one near it, about which the chains start."""
        while start is not None:
            self._whole.start = start
            task = "Finding the posterior's shape"
            ((self._density, self._at_mode),) = parallel_map(_shaped, [self._whole], task)
            starts = [*self._at_mode.far_starts(), *self._density.aliases(self._at_mode.centre)]
            start = self._at_mode.higher_mode(self._density, starts)

    def opening(self, allowed: float) -> tuple[State, Round]:
        """Take the first draws by NUTS, from starts that are spread about the mode."""
        draws = self._sampling.draws or OPENING
        accept = self._sampling.target_accept
        nuts = Nuts(self._density, self._at_mode, draws, self._tune, accept)
        runs = self._run(nuts, [None] * self._sampling.chains)
        return State(runs, self._at_mode, accept, allowed - self._spend(runs, self._tune)), _statistics(runs)

    def step(self, state: State, draws: int) -> tuple[State, Round]:
        """Take so many more draws in each chain, whitened by all those so far."""
        so_far = reduce(Run.then, state.runs)
        whitening = state.whitening.refined(so_far.vectors, so_far.gradients)
        chain: Callable[[Any], Run] = SplitHMC(self._density, whitening, draws, state.hmc_steps)
        if tune := 0 if state.hmc_steps else max(self._tune, _RETUNE):
            chain = Nuts(self._density, whitening, draws, tune, state.target_accept)
        latest = self._run(chain, [run.vectors[-1] for run in state.runs])
        runs = list(map(Run.then, state.runs, latest))
        left = state.gradients - self._spend(latest, tune)
        return state._replace(runs=runs, whitening=whitening, gradients=left), _statistics(latest)

    def _spend(self, runs: list[Run], tune: int) -> float:
        """Charge a round to the budget, and return the gradients of each chain. Tuning costs as draws do."""
        gradients = float(np.mean([run.n_steps for run in runs])) * (len(runs[0].n_steps) + tune)
        self._budget.work -= gradients * len(runs) * self._density.cost
        return gradients

    def _run(self, chain: Callable[[Any], Run], starts: list[Any]) -> list[Run]:
        try:
            seeds = self._seeds.integers(2**31, size=len(starts)).tolist()
            return parallel_map(chain, zip(seeds, starts, strict=True), self._task)
        except BaseException:
            wait_for_samplers()
            raise

    def groups(self, runs: list[Run]) -> Samples:
        vectors, _, by_life, *statistics = map(np.array, zip(*runs, strict=True))
        groups = self._density.groups(vectors)
        evidence = self._evidence
        dims = ("chain", "draw")
        posterior = groups["posterior"]
        posterior["covariances"] = posterior["precisions"].copy(data=np.linalg.inv(posterior["precisions"]))
        places = {dim: posterior[dim] for dim in dims}
        lives = {"life": range(len(evidence.failed))}
        named = {name: (dims, values) for name, values in zip(STATISTICS, statistics, strict=True)}
        by_life = np.array([[given_entry(draw, evidence) for draw in draws] for draws in by_life])
        return groups | {
            "sample_stats": xr.Dataset(named, places),
            "log_likelihood": xr.Dataset({NAME: ((*dims, "life"), by_life)}, places | lives),
            "observed_data": xr.Dataset({NAME: ("life", np.diff(evidence.offsets))}, lives),
        }


def _shaped(density: Density) -> tuple[Density, Whitening]:
    whitening = Whitening.find(density.narrowed(density.start, []))
    trials = [whitening.vector(near_mode(density, whitening, seed)) for seed in range(_TRIALS)]
    return density.narrowed(whitening.centre, trials), whitening


def _statistics(runs: list[Run]) -> Round:
    diverged = bool(np.mean([run.diverging for run in runs]) >= MOST_DIVERGENT)
    return Round(float(np.mean([run.acceptance_rate for run in runs])), diverged)


def _coordinates(runs: list[Run]) -> Samples:
    return {"posterior": xr.Dataset({"vector": (("chain", "draw", "entry"), [run.vectors for run in runs])})}
