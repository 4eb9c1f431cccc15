"""Histories made ready for fitting: usable sensors, believable readings, and lives that are a fair sample."""

from __future__ import annotations

from typing import NamedTuple

from bayes_iohmm.data.doubts import Finding
from bayes_iohmm.data.fleet import Fleet
from bayes_iohmm.data.quality.believing import warnings_of
from bayes_iohmm.data.quality.calibration import audited
from bayes_iohmm.data.quality.selection import without_selection
from bayes_iohmm.features.screening import screened


class Prepared(NamedTuple):
    fleet: Fleet
    notes: list[str]
    cautions: list[str]  # what is doubtful in the histories, as a fit warns of it


def prepared(fleet: Fleet) -> Prepared:
    fleet, notes = screened(fleet)
    fleet = audited(fleet)
    cautions = [f"In the histories, {text[0].lower()}{text[1:]}" for text in warnings_of(fleet)]
    fleet, findings = without_selection(fleet)
    return Prepared(fleet, notes, [*cautions, *map(_as_sentences, findings)])


def _as_sentences(finding: Finding) -> str:
    return f"{finding.finding[0].upper()}{finding.finding[1:]}. They are treated as {finding.treated_as}."
