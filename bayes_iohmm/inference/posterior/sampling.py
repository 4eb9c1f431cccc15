"""Drawing from the posterior, one chain to a task, for as long as the diagnostics need."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from bayes_iohmm.data.fleet import Schema
from bayes_iohmm.inference.estimate import PointFit
from bayes_iohmm.inference.posterior.density import Density
from bayes_iohmm.inference.posterior.diagnostics import DEEPEST_TREE, MOST_DIVERGENT, Diagnostics
from bayes_iohmm.inference.posterior.graph import build_graph
from bayes_iohmm.inference.posterior.lives import NAME, given_entry
from bayes_iohmm.inference.posterior.nuts import Nuts, Run, near_mode, wait_for_samplers
from bayes_iohmm.inference.posterior.turns import TURN, Turns
from bayes_iohmm.inference.posterior.whitening import Whitening
from bayes_iohmm.inference.settings import Sampling
from bayes_iohmm.workers import parallel_map

_OPENING, _FEWEST_DRAWS, _MOST_DRAWS = 30, 300, 3000  # in each chain
_OPENING_TUNE, _TUNE, _RETUNE = 15, 100, 50
_SHORT_TREES = 12  # steps. In a normal posterior, NUTS takes 7.
_LEAST_ACCEPTED, _LEAST_EFFICIENCY = 0.6, 0.1  # for turns to go on; the second is ESS over draws
_HOPELESS = 1.2  # R-hat of chains that sit in different modes
_TRIALS = 8  # points, spread like the chains' starts, at which a narrowed density must hold


class _Effort(NamedTuple):
    """When chains that have not met the standard stop."""

    work: float  # gradients x `Density.cost`
    draws_to_agree: int = 2 * _FEWEST_DRAWS  # in each, after which an R-hat can be hopeless
    deepest_tree: int = DEEPEST_TREE  # of the opening
    least_gradients: int = 8_000  # however dear each is


_FULL = _Effort(1.3e12)
_FIRST_TRY, _SECOND_TRY = _Effort(1e11, _FEWEST_DRAWS, 5), _Effort(4e11)


def sample_or_hold(
    point: PointFit, schema: Schema, sampling: Sampling, seed: int, name: str
) -> tuple[PointFit, dict[str, xr.Dataset], Diagnostics]:
    """`sample`, and again with a paced chain's readings held if the chains cannot agree on those."""
    if point.structure.form not in ("pace", "limit") or sampling.draws:
        return point, *sample(point, schema, sampling, seed, name)
    chains = _Chains(point, schema, sampling, seed, name, _FIRST_TRY)
    if chains.draws + chains.affordable() >= _FEWEST_DRAWS:
        samples, diagnostics = chains.finished()
        if diagnostics.shortfall <= 1:
            return point, samples, diagnostics
    point = replace(point, structure=replace(point.structure, readings_held=True))
    return point, *_Chains(point, schema, sampling, seed, f"{name}, stages held", _SECOND_TRY).finished()


def sample(
    point: PointFit, schema: Schema, sampling: Sampling, seed: int, name: str = ""
) -> tuple[dict[str, xr.Dataset], Diagnostics]:
    """The trace's groups, and how good they are. Unless `draws` is given, chains go on until they agree."""
    chains = _Chains(point, schema, sampling, seed, name, _FULL)
    if sampling.draws:
        samples = chains.groups()
        return samples, Diagnostics.of(samples)
    return chains.finished()


class _Chains:
    """The draws so far, which NUTS opens, and the way to more."""

    def __init__(
        self, point: PointFit, schema: Schema, sampling: Sampling, seed: int, name: str, effort: _Effort
    ) -> None:
        whole = Density(build_graph(point, schema), point)
        ((density, whitening),) = parallel_map(_shaped, [whole], "Finding the posterior's shape")
        self._point, self._density, self._whitening, self._effort = point, density, whitening, effort
        task = f"Sampling the posterior ({name})".removesuffix(" ()")
        self._run = partial(_run, np.random.default_rng(seed), task)
        self._tune = sampling.tune or (_TUNE if sampling.draws else _OPENING_TUNE)
        self._accept, self._turning, draws = sampling.target_accept, False, sampling.draws or _OPENING
        opening = Nuts(density, whitening, draws, self._tune, self._accept, effort.deepest_tree)
        self.runs = self._latest = self._run(opening, [None] * sampling.chains)
        self._before_turns: list[Run] | None = None
        self._wasted = 0.0  # gradients in each chain, on draws that were dropped
        self._turn_steps = max(round(TURN / np.mean([own.step_size for own in self.runs])), 2)
        if not sampling.draws:
            self._try_turns()

    @property
    def draws(self) -> int:
        return len(self.runs[0].vectors)

    def steps(self, *, by_nuts: bool = False) -> float:
        """The mean for a draw so far, or for those by NUTS."""
        steps, depths = np.array([(own.n_steps, own.tree_depth) for own in self.runs]).swapaxes(0, 1)
        return float(steps[depths > 0].mean() if by_nuts and depths.any() else steps.mean())

    def groups(self) -> dict[str, xr.Dataset]:
        return _groups(self._density, self._point, self.runs)

    def finished(self) -> tuple[dict[str, xr.Dataset], Diagnostics]:
        """Draw on until the standard is met or the effort is spent."""
        more = _FEWEST_DRAWS - self.draws
        while True:
            self._extend(more)
            # The sampler's own coordinates are few, so they are checked first. What they give must pass too.
            if (more := self._wanted(Diagnostics.of(_coordinates(self.runs)))) < _OPENING:
                samples = self.groups()
                if (more := self._wanted(diagnostics := Diagnostics.of(samples))) < _OPENING:
                    return samples, diagnostics

    def _try_turns(self) -> None:
        """Where NUTS's trees are short, take a few turns. Their draws are kept only if they go well."""
        if self.steps() <= _SHORT_TREES and not _diverges(self.runs):
            self._before_turns, self._turning = self.runs, True
            self._extend(_OPENING)
            if not self._turning:
                self._drop_turns()

    def _drop_turns(self) -> None:
        """One place where turns stuck would outweigh many later draws."""
        assert self._before_turns
        spent = self.steps() * self.draws
        self.runs = self._latest = self._before_turns
        self._before_turns = None
        self._wasted = spent - self.steps() * self.draws

    def _extend(self, draws: int) -> None:
        self._whitening = self._whitening.refined(np.vstack([own.vectors for own in self.runs]))
        if _diverges(self._latest):
            self._accept = max(self._accept, 0.9)
        chain = (
            Turns(self._density, self._whitening, draws, self._turn_steps)
            if self._turning
            else Nuts(self._density, self._whitening, draws, max(self._tune, _RETUNE), self._accept)
        )
        self._latest = self._run(chain, [own.vectors[-1] for own in self.runs])
        self.runs = [own.then(rest) for own, rest in zip(self.runs, self._latest, strict=True)]
        accepted = min(float(own.acceptance_rate.mean()) for own in self._latest)
        self._turning &= accepted >= _LEAST_ACCEPTED and not _diverges(self._latest)

    def _wanted(self, diagnostics: Diagnostics) -> int:
        """Further draws in each chain. Both 1 / ESS and R-hat's excess fall in proportion to their number."""
        hopeless = diagnostics.r_hat > _HOPELESS and self.draws >= self._effort.draws_to_agree
        if diagnostics.shortfall <= 1 or hopeless:
            return 0
        if self._before_turns and diagnostics.ess_bulk < _LEAST_EFFICIENCY * diagnostics.draws:
            self._turning = False
            if self.affordable() >= _FEWEST_DRAWS:
                self._drop_turns()
                return _FEWEST_DRAWS
        if self._turning:  # they need no tuning, so small rounds waste nothing
            share = np.clip(diagnostics.shortfall - 1, 0.2, 0.5)
        else:
            share = np.clip(1.3 * diagnostics.shortfall - 1, 0.5, 1.0)
        return min(int(share * self.draws), self.affordable(), _MOST_DRAWS - self.draws)

    def affordable(self) -> int:
        """The further draws in each chain that the work allows. It is not timed, so a fit repeats."""
        gradients = max(self._effort.work / self._density.cost, self._effort.least_gradients) / len(self.runs)
        spent = self._wasted + self.steps() * self.draws
        return int((gradients - spent) / self.steps(by_nuts=not self._turning))


def _shaped(density: Density) -> tuple[Density, Whitening]:
    whitening = Whitening.find(density.narrowed(density.start, []))
    trials = [whitening.vector(near_mode(density, whitening, seed)) for seed in range(_TRIALS)]
    return density.narrowed(whitening.centre, trials), whitening


def _diverges(chains: list[Run]) -> bool:
    return bool(np.mean([own.diverging for own in chains]) >= MOST_DIVERGENT)


def _run(seeds: np.random.Generator, task: str, chain: Callable[[Any], Run], starts: list[Any]) -> list[Run]:
    try:
        tasks = zip(seeds.integers(2**31, size=len(starts)).tolist(), starts, strict=True)
        return parallel_map(chain, tasks, task)
    except BaseException:
        wait_for_samplers()
        raise


def _coordinates(chains: list[Run]) -> dict[str, xr.Dataset]:
    return {
        "posterior": xr.Dataset({"vector": (("chain", "draw", "entry"), [own.vectors for own in chains])})
    }


def _groups(density: Density, point: PointFit, chains: list[Run]) -> dict[str, xr.Dataset]:
    vectors, by_life, *statistics = map(np.array, zip(*chains, strict=True))
    posterior = density.dataset(vectors)
    posterior["covariances"] = posterior["precisions"].copy(data=np.linalg.inv(posterior["precisions"]))
    places = {"chain": posterior["chain"], "draw": posterior["draw"]}
    lives = {"life": range(len(point.evidence.failed))}
    named = {name: (("chain", "draw"), own) for name, own in zip(Run._fields[2:], statistics, strict=True)}
    by_life = np.array([[given_entry(draw, point.evidence) for draw in own] for own in by_life])
    return {
        "posterior": posterior,
        "sample_stats": xr.Dataset(named, places),
        "log_likelihood": xr.Dataset({NAME: (("chain", "draw", "life"), by_life)}, places | lives),
        "observed_data": xr.Dataset({NAME: ("life", np.diff(point.evidence.offsets))}, lives),
    }
