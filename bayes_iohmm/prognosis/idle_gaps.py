"""Long gaps in the histories, in which a unit may have stood idle. They must not be learned as slow wear."""

from dataclasses import replace

import numpy as np

from bayes_iohmm.data.fleet import Fleet
from bayes_iohmm.data.formats.cells import counted, listed, quoted
from bayes_iohmm.inference.forms import with_form
from bayes_iohmm.inference.selection import candidate_chains
from bayes_iohmm.inference.settings import Settings
from bayes_iohmm.inference.validation import FEW_FAILURES, CrossValidation
from bayes_iohmm.prognosis.ambiguities import Kind, runs_in
from bayes_iohmm.prognosis.hypotheses import Track
from bayes_iohmm.prognosis.members.chain import Chain
from bayes_iohmm.prognosis.stack import Stack

_LONG = 0.2  # of a usual life. The lives' own spread hides a shorter gap.
_LEAST_STEPS = 10


def without_idle_gaps(fleet: Fleet, seed: int) -> tuple[Fleet, list[str]]:
    """Leave out the steps in which units were likeliest idle, by a pilot fit to the rows before any gap."""
    firsts, lengths = runs_in(~fleet.recorded & np.isnan(fleet.readings).all(axis=1), fleet.offsets)
    usual = np.median(np.add.reduceat(fleet.recorded, fleet.offsets[:-1], dtype=np.int64))
    firsts = firsts[lengths >= max(_LONG * usual, _LEAST_STEPS)]
    lives, places = np.unique(fleet.life_of_row[firsts], return_index=True)
    unbroken = fleet.lengths
    unbroken[lives] = fleet.ages[firsts[places]]
    if not len(lives) or fleet.failed[unbroken == fleet.lengths].sum() < FEW_FAILURES:
        return fleet, []

    validation = CrossValidation(fleet.take(np.arange(len(fleet)), unbroken), seed)
    settings = candidate_chains(validation, with_form(Settings(form="pace")).with_defaults())
    (point,) = validation.whole_fits(list(settings.values()))
    judge = Stack(fleet.schema, (Chain.of("pilot", point),), (1.0,)).judge
    ran = np.ones(len(fleet.actions), dtype=bool)
    for number, life in zip(
        lives, judge.experience.lives(replace(fleet, undated=None).take(lives)), strict=True
    ):
        edits = Track(judge.follower, judge).likeliest(life)
        steps = life.course(tuple(edit for edit in edits if edit.kind == Kind.GAP)).steps
        ran[fleet.offsets[number] : fleet.offsets[number + 1]] = steps > 0
    ran |= fleet.recorded
    if ran.all():
        return fleet, []
    units = dict.fromkeys(quoted(fleet.units[life]) for life in fleet.life_of_row[~ran])
    note = (
        f"The readings show that {counted(int((~ran).sum()), 'step')} without a row were idle, in "
        f"{listed(units, 5)}. They count as no wear."
    )
    return fleet.with_rows(np.flatnonzero(ran), records=None), [note]
