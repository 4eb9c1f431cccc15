"""Drawing from the posterior, one chain to a task, for as long as the diagnostics need."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from bayes_iohmm.data.fleet import Schema
from bayes_iohmm.inference.estimate import PointFit
from bayes_iohmm.inference.posterior.density import Density
from bayes_iohmm.inference.posterior.diagnostics import MOST_DIVERGENT, Diagnostics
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
_WORK = 2.5e9  # gradients x rows, beyond which chains are not run further
_CALL_ROWS, _ROW_STATES = 25_000, 400  # a call costs as much as these rows, and these states as one more row
_HOPELESS, _PATIENCE = 1.2, 600  # R-hat of chains that sit in different modes, after so many draws
_TRIALS = 8  # points, spread like the chains' starts, at which a narrowed density must hold


def sample(
    point: PointFit, schema: Schema, sampling: Sampling, seed: int, name: str = ""
) -> tuple[dict[str, xr.Dataset], Diagnostics]:
    """The trace's groups, and how good they are. Unless `draws` is given, chains go on until they agree."""
    density = Density(build_graph(point, schema), point)
    ((density, whitening),) = parallel_map(_shaped, [density], "Finding the posterior's shape")
    task = f"Sampling the posterior ({name})".removesuffix(" ()")
    run = partial(_run, np.random.default_rng(seed), task)
    tune, accept = sampling.tune or (_TUNE if sampling.draws else _OPENING_TUNE), sampling.target_accept
    chains = latest = run(
        Nuts(density, whitening, sampling.draws or _OPENING, tune, accept), [None] * sampling.chains
    )
    more, turning = 0 if sampling.draws else _FEWEST_DRAWS - _OPENING, _has_short_trees(chains)
    steps = round(TURN / np.mean([own.step_size for own in chains]) * max(accept / 0.8, 1) ** 2)
    while True:
        if more:
            whitening = whitening.refined(np.vstack([own.vectors for own in chains]))
            if np.mean([own.diverging.mean() for own in latest]) >= MOST_DIVERGENT:
                accept, turning = max(accept, 0.9), False
            latest = run(
                Turns(density, whitening, more, max(steps, 2))
                if turning
                else Nuts(density, whitening, more, max(tune, _RETUNE), accept),
                [own.vectors[-1] for own in chains],
            )
            chains = [own.then(rest) for own, rest in zip(chains, latest, strict=True)]
        turning &= min(own.acceptance_rate.mean() for own in latest) >= _LEAST_ACCEPTED
        done, most = len(chains[0].vectors), sampling.draws or _affordable(point, chains)
        # The sampler's own coordinates are few, so they are checked first. What they give must pass too.
        for groups in (_coordinates, partial(_groups, density, point)):
            samples = groups(chains)
            diagnostics = Diagnostics.of(samples)
            turning &= diagnostics.ess_bulk >= _LEAST_EFFICIENCY * diagnostics.draws
            if (more := min(_needed(diagnostics, done, turning), most - done)) >= _OPENING:
                break
        else:
            return samples, diagnostics


def _shaped(density: Density) -> tuple[Density, Whitening]:
    whitening = Whitening.find(density.narrowed(density.start, []))
    trials = [whitening.vector(near_mode(density, whitening, seed)) for seed in range(_TRIALS)]
    return density.narrowed(whitening.centre, trials), whitening


def _has_short_trees(chains: list[Run]) -> bool:
    return bool(np.mean([own.n_steps for own in chains]) <= _SHORT_TREES)


def _needed(diagnostics: Diagnostics, done: int, turning: bool) -> int:
    """Further draws in each chain. Both 1 / ESS and R-hat's excess fall in proportion to their number."""
    if diagnostics.shortfall <= 1 or (diagnostics.r_hat > _HOPELESS and done >= _PATIENCE):
        return 0
    if turning:  # they need no tuning, so small rounds waste nothing
        return int(done * np.clip(diagnostics.shortfall - 1, 0.2, 0.5))
    return int(done * np.clip(1.3 * diagnostics.shortfall - 1, 0.5, 2.0))


def _affordable(point: PointFit, chains: list[Run]) -> int:
    """The most draws in each chain. Work is counted and not timed, so that a fit repeats."""
    structure, steps = point.structure, np.mean([own.n_steps for own in chains])
    work = len(point.evidence.actions) * max(structure.initial.size / _ROW_STATES, 1) + _CALL_ROWS
    return min(int(_WORK / (work * steps * len(chains))), _MOST_DRAWS)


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
