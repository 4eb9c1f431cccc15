"""Fitting a fleet that is larger than memory: everything on a weighted sample, and then GEM on all of it."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

from bayes_iohmm.data.fleet import Fleet
from bayes_iohmm.data.partitioned import PartitionedFleet
from bayes_iohmm.data.roll import Roll
from bayes_iohmm.inference.partitioned import climb_on_all, moved
from bayes_iohmm.inference.point import check_length
from bayes_iohmm.model.lifetime import AgeOnly
from bayes_iohmm.prognosis.fitted import Fit
from bayes_iohmm.prognosis.wording import Size, describe_sample
from bayes_iohmm.progress import note
from bayes_iohmm.workers import one_blas_thread

SAMPLE_ROWS = 100_000


@one_blas_thread()
def fit_partitioned(fleet: PartitionedFleet, fit_whole: Callable[[Fleet], Fit]) -> Fit:
    roll = Roll.of(fleet)
    sample, sampled = roll.sample(SAMPLE_ROWS)
    if len(sample) == len(roll.lengths):
        return fit_whole(sample)
    fitted, size = fit_whole(sample), Size.of(roll)
    parts = list(zip(fleet.parts, sampled, strict=True))

    def on_all(model: Fit | AgeOnly) -> Fit | AgeOnly:
        if isinstance(model, AgeOnly):
            return AgeOnly.fit(roll, posterior=fitted.method == "nuts")
        check_length(int((roll.lengths + roll.entry).max()), model.gem.structure)
        point = climb_on_all(model.gem, fitted.schema, parts, size.rows)
        draws = moved(model.parameters, model.gem.parameters, point.parameters) if model.samples else None
        return replace(model, gem=point, parameters=draws or point.parameters)

    note(text := describe_sample(Size.of(sample), fitted.method))
    whole = Fit.of([member._replace(model=on_all(member.model)) for member in fitted.members])
    return replace(
        whole, notes=(*fitted.notes, text), verdict=fitted.verdict, held_out=fitted.held_out, whole=size
    )
