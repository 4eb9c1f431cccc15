"""The chains that a fit tries, with all their settings."""

from __future__ import annotations

from functools import cache

from bayes_iohmm.inference.forms import FORMS, sized, small_chain
from bayes_iohmm.inference.selection import independent_share, searched_settings
from bayes_iohmm.inference.settings import Settings
from bayes_iohmm.inference.validation import CrossValidation


def candidate_chains(validation: CrossValidation, given: Settings) -> dict[str, Settings]:
    """Give them by name, the most trusted first. A user who gives a form, `states` or a preset gets one."""
    fleet = validation.sample

    @cache
    def row_worth() -> float:
        return given.weight or independent_share(validation, small_chain(given, fleet))

    if given.form:
        for member, size in FORMS[given.form].sizes.items():
            return {member: sized(given.form, size, given, fleet, row_worth)}
        return {"free steps": searched_settings(validation, given)}
    chains: dict[str, Settings] = {}
    for name, form in FORMS.items():
        for member, size in form.sizes.items():
            if form.suits(given, fleet) and (size.baseline or not given.baseline):
                settings = sized(name, size, given, fleet, row_worth)
                chains |= {} if settings in chains.values() else {member: settings}
    return chains
