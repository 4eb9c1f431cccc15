"""A fit in plain words: what its chains are, and the reasons not to trust it."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from bayes_iohmm.data.fleet import Fleet
from bayes_iohmm.data.formats.cells import counted
from bayes_iohmm.data.partitioned import PartitionedFleet
from bayes_iohmm.features.survival import Lifetimes, Lives
from bayes_iohmm.inference.estimate import PointFit
from bayes_iohmm.inference.posterior.diagnostics import Diagnostics
from bayes_iohmm.inference.stacking import Verdict
from bayes_iohmm.prognosis.mixture import Chain

_FEW_FAILURES = 3
_NEVER = 1e-8
_MOST_SURVIVING = 0.7  # at the longest life seen


class Size(NamedTuple):
    lives: int
    failures: int
    rows: int

    @classmethod
    def of(cls, lives: Lives) -> Size:
        return cls(len(lives.failed), int(lives.failed.sum()), int(lives.offsets[-1]))

    def __str__(self) -> str:
        return f"{self.lives:,} lives ({self.failures:,} failed), {self.rows:,} rows"


def describe_sample(sample: Size, method: str) -> str:
    """What a partitioned fleet's fit took from a sample."""
    posterior = " NUTS ran on the sample, and its draws were moved to that estimate." * (method == "nuts")
    return (
        f"Settings, health index, stack weights and verdict come from a weighted sample of {sample}. "
        f"GEM then ran on every row.{posterior}"
    )


def describe_chain(point: PointFit) -> str:
    structure, preprocessor = point.structure, point.preprocessor
    size = counted(structure.stages, "stage") + f" x {structure.classes} wear classes" * (
        structure.classes > 1
    )
    seen = "a linear health index" if preprocessor.health else "every sensor"
    seen = {"warning": "a health index by boosted trees", "limit": "the reading that has the limit"}.get(
        structure.form, seen
    )
    baseline = f", less each unit's first {preprocessor.baseline_rows} rows" * bool(
        preprocessor.baseline_rows
    )
    return f"{size}, on {seen}{baseline}"


def describe_sampling(chains: Sequence[Diagnostics]) -> str:
    """The worst over the members."""
    divergent, saturated, draws = np.sum(
        [(own.divergences, own.saturated, own.draws) for own in chains], axis=0
    )
    return (
        f"R-hat {max(own.r_hat for own in chains):.3f}, ESS {min(own.ess_bulk for own in chains):.0f} in the "
        f"bulk and {min(own.ess_tail for own in chains):.0f} in the tails; of {draws:,} draws, {divergent:,} "
        f"diverged and {saturated:,} reached the deepest tree"
    )


def fleet_doubts(point: PointFit, verdict: Verdict | None) -> list[str]:
    """Those that hold for every chain fitted to these lives."""
    evidence, found = point.evidence, []
    failures, surviving = int(evidence.failed.sum()), Lifetimes.of(evidence).kaplan_meier[-1]
    if failures < _FEW_FAILURES and evidence.limit is not None:
        found.append(
            f"{f'Only {failures}' if failures else 'None'} of the lives reached the limit, so the rest of "
            "the way is taken to follow the curve seen so far. If wear speeds up late, lives will be "
            "shorter."
        )
    elif failures == 0:
        found.append(
            "No unit failed, so remaining lives come from the prior and say only that units last longer than "
            "these did. Add histories that end in failure."
        )
    elif failures < _FEW_FAILURES:
        found.append(
            f"Only {failures} of the lives ended in failure, too few to learn how much lives vary or to "
            "check the model. Add more histories that end in failure."
        )
    elif surviving > _MOST_SURVIVING and evidence.limit is None:
        found.append(
            f"No life in the histories is long: {surviving:.0%} of units outlast the longest of them. "
            "Remaining lives far beyond that age are an extrapolation, so go by the chance of failing soon."
        )
    if verdict and not verdict.sensors_help:
        found.append(
            "The sensors add nothing: held-out units were forecast about as well without any readings. So "
            "forecasts rest on age and load. Add sensors that change with wear, or more failures."
        )
    return found


def assumed_ages(chains: Sequence[Chain], fleet: Fleet | PartitionedFleet) -> list[str]:
    """What a baseline takes for granted, where nothing tells how old the units are."""
    told = fleet.schema.clock or (isinstance(fleet, Fleet) and fleet.unseen is not None)
    if told or not any(chain.preprocessor.baseline_rows for chain in chains):
        return []
    return [
        "Nothing tells the units' ages, so each counts as new at its first row, and wear is measured from "
        "its first readings. If some were worn by then, give their rows from new, or their ages with --age."
    ]


def chain_doubts(point: PointFit) -> list[str]:
    found = []
    if point.evidence.failed.any() and point.parameters.moves[..., 1:].sum(axis=-1).min() < _NEVER:
        found.append(
            "Some stage was never left under some action, so lives that reach it look endless. "
            "Fit again with fewer states, or without the preset."
        )
    if not point.converged:
        found.append(
            "GEM was still improving when it stopped. Try another seed, or fewer states if you gave them."
        )
    return found
