"""Drawing from the posterior, one chain to a task, for as long as the diagnostics need."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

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
_OPENING_TUNE, _TUNE, _RETUNE = 30, 100, 50
_SHORT_TREES = 12  # steps. In a normal posterior, NUTS takes 7.
_LEAST_ACCEPTED, _LEAST_EFFICIENCY = 0.6, 0.1  # for turns to go on; the second is ESS over draws
_IMPATIENT_TREE, _LONG_TREES = 5, 20  # depth, and steps
_WORK = 2.5e9  # gradients x rows, beyond which chains are not run further
_CALL_ROWS = 25_000  # a call costs as much as these rows
_ROW_STATES, _ROW_JUMPS = 400, 6  # so many of either cost as much as one plain row
_HOPELESS = 1.2  # R-hat of chains that sit in different modes
_TRIALS = 8  # points, spread like the chains' starts, at which a narrowed density must hold


def sample_or_hold(
    point: PointFit, schema: Schema, sampling: Sampling, seed: int, name: str
) -> tuple[PointFit, dict[str, xr.Dataset], Diagnostics]:
    """`sample`, and again with a paced chain's readings held if the chains cannot agree on those."""
    may_hold = point.structure.form in ("pace", "limit") and not sampling.draws
    samples, diagnostics = sample(point, schema, sampling, seed, name, patient=not may_hold)
    if may_hold and diagnostics.shortfall > 1:
        point = replace(point, structure=replace(point.structure, readings_held=True))
        samples, diagnostics = sample(point, schema, sampling, seed, f"{name}, stages held")
    return point, samples, diagnostics


def sample(
    point: PointFit, schema: Schema, sampling: Sampling, seed: int, name: str = "", *, patient: bool = True
) -> tuple[dict[str, xr.Dataset], Diagnostics]:
    """The trace's groups, and how good they are. Unless `draws` is given, chains go on until they agree."""
    density = Density(build_graph(point, schema), point)
    ((density, whitening),) = parallel_map(_shaped, [density], "Finding the posterior's shape")
    task = f"Sampling the posterior ({name})".removesuffix(" ()")
    run = partial(_run, np.random.default_rng(seed), task)
    chains = _Chains(density, whitening, sampling, run, DEEPEST_TREE if patient else _IMPATIENT_TREE)
    goes_on = not sampling.draws and (patient or chains.steps() <= _LONG_TREES)
    if goes_on:
        chains.try_turns()
        chains.extend(_FEWEST_DRAWS - chains.draws)
    while True:
        work = (
            goes_on * _WORK * (1 if patient and not point.structure.readings_held else 0.5)
        )  # two tries share it
        # The sampler's own coordinates are few, so they are checked first. What they give must pass too.
        for groups in (_coordinates, partial(_groups, density, point)):
            samples = groups(chains.runs)
            diagnostics = Diagnostics.of(samples)
            chains.turning &= diagnostics.ess_bulk >= _LEAST_EFFICIENCY * diagnostics.draws
            more = min(
                _needed(diagnostics, chains.draws, chains.turning, patient), _affordable(point, chains, work)
            )
            if more >= _OPENING:
                chains.extend(more)
                break
        else:
            return samples, diagnostics


class _Chains:
    """The draws so far, which NUTS opens, and the way to more."""

    def __init__(
        self,
        density: Density,
        whitening: Whitening,
        sampling: Sampling,
        run: Callable[..., list[Run]],
        deepest: int,
    ) -> None:
        self._density, self._whitening, self._run = density, whitening, run
        self._tune = sampling.tune or (_TUNE if sampling.draws else _OPENING_TUNE)
        self._accept, self.turning = sampling.target_accept, False
        opening = Nuts(density, whitening, sampling.draws or _OPENING, self._tune, self._accept, deepest)
        self.runs = self._latest = run(opening, [None] * sampling.chains)
        self._turn_steps = max(round(TURN / np.mean([own.step_size for own in self.runs])), 2)

    @property
    def draws(self) -> int:
        return len(self.runs[0].vectors)

    def steps(self, *, by_nuts: bool = False) -> float:
        """The mean for a draw so far, or for those by NUTS."""
        steps, depths = np.array([(own.n_steps, own.tree_depth) for own in self.runs]).swapaxes(0, 1)
        return float(steps[depths > 0].mean() if by_nuts and depths.any() else steps.mean())

    def try_turns(self) -> None:
        """Where NUTS's trees are short, take a few turns. Their draws are kept only if they go well."""
        if self.steps() <= _SHORT_TREES and not _diverges(self.runs):
            before, self.turning = self.runs, True
            self.extend(_OPENING)
            if not self.turning:
                self.runs = self._latest = before

    def extend(self, draws: int) -> None:
        self._whitening = self._whitening.refined(np.vstack([own.vectors for own in self.runs]))
        if _diverges(self._latest):
            self._accept = max(self._accept, 0.9)
        chain = (
            Turns(self._density, self._whitening, draws, self._turn_steps)
            if self.turning
            else Nuts(self._density, self._whitening, draws, max(self._tune, _RETUNE), self._accept)
        )
        self._latest = self._run(chain, [own.vectors[-1] for own in self.runs])
        self.runs = [own.then(rest) for own, rest in zip(self.runs, self._latest, strict=True)]
        accepted = min(float(own.acceptance_rate.mean()) for own in self._latest)
        self.turning &= accepted >= _LEAST_ACCEPTED and not _diverges(self._latest)


def _shaped(density: Density) -> tuple[Density, Whitening]:
    whitening = Whitening.find(density.narrowed(density.start, []))
    trials = [whitening.vector(near_mode(density, whitening, seed)) for seed in range(_TRIALS)]
    return density.narrowed(whitening.centre, trials), whitening


def _diverges(chains: list[Run]) -> bool:
    return bool(np.mean([own.diverging for own in chains]) >= MOST_DIVERGENT)


def _needed(diagnostics: Diagnostics, done: int, turning: bool, patient: bool) -> int:
    """Further draws in each chain. Both 1 / ESS and R-hat's excess fall in proportion to their number."""
    if diagnostics.shortfall <= 1 or (
        diagnostics.r_hat > _HOPELESS and done >= (1 + patient) * _FEWEST_DRAWS
    ):
        return 0
    if turning:  # they need no tuning, so small rounds waste nothing
        return int(done * np.clip(diagnostics.shortfall - 1, 0.2, 0.5))
    return int(done * np.clip(1.3 * diagnostics.shortfall - 1, 0.5, 2.0))


def _affordable(point: PointFit, chains: _Chains, work: float) -> int:
    """The further draws in each chain that this work allows. It is counted, not timed, so a fit repeats."""
    size = max(point.structure.initial.size / _ROW_STATES, point.structure.max_jump / _ROW_JUMPS, 1)
    gradients = work / (len(point.evidence.actions) * size + _CALL_ROWS) / len(chains.runs)
    left = gradients - chains.steps() * chains.draws
    return min(int(left / chains.steps(by_nuts=not chains.turning)), _MOST_DRAWS - chains.draws)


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
