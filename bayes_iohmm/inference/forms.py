"""The chains that a fit tries, with all their settings. No one form suits every fleet."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from bayes_iohmm.errors import InputError
from bayes_iohmm.features.evidence import Evidence
from bayes_iohmm.features.learning import learn_limit
from bayes_iohmm.inference.selection import completed_steps, independent_share
from bayes_iohmm.inference.settings import Settings
from bayes_iohmm.inference.validation import CrossValidation

_WARNING_STAGES, _WARNING_WEIGHT = 12, 0.3  # the index is smoothed, so its rows overlap
_STAGES_IN_A_STEP, _LEAST_STAGES = 5, 24  # the first for a unit of typical life
_LONGEST_JUMP = 14
_MOST_MOVES = 520  # stages x jumps: lives that differ so much gain nothing from finer stages
_READINGS_IN_A_STAGE = 2  # that a paced chain takes as independent, however its rows are correlated


class _Recipe(NamedTuple):
    form: str
    stages: int
    classes: int
    baseline: bool


_RECIPES = {
    "regular wear": _Recipe("pace", 128, 9, baseline=True),
    "irregular wear": _Recipe("pace", 12, 3, baseline=True),
    "absolute level": _Recipe("pace", 48, 7, baseline=False),
    "wear to the limit": _Recipe("limit", 64, 9, baseline=False),
    "warning signs": _Recipe("warning", _WARNING_STAGES, 1, baseline=False),
}


def candidate_chains(validation: CrossValidation, given: Settings) -> dict[str, Settings]:
    """By name, and the most trusted first. A user who gives a form, `states` or a preset gets one."""
    fleet = validation.sample
    if given.form == "limit" and not fleet.schema.fails_at:
        raise InputError("The limit form needs a limit. Give one with --fails-at, or drop the form.")
    if given.form == "steps":
        return {"free steps": completed_steps(validation, given)}
    names = [name for name, recipe in _RECIPES.items() if _suits(recipe, given, validation)]
    names.sort(key=lambda name: _RECIPES[name].form != "limit")
    names = names[:1] if given.form else names

    rough = _completed(_RECIPES["irregular wear"], replace(given, form=None), validation, 1.0)
    independent = given.weight or independent_share(validation, rough) if given.form != "warning" else 1.0
    chains = {name: _completed(_RECIPES[name], given, validation, independent) for name in names}
    return {
        name: own for name, own in chains.items() if own not in list(chains.values())[: names.index(name)]
    }


def _suits(recipe: _Recipe, given: Settings, validation: CrossValidation) -> bool:
    fleet = validation.sample
    if given.form:
        return recipe.form == given.form
    if recipe.form == "warning":
        return given.suits_warning and validation.is_possible and bool(given.pooling) and not given.max_jump
    if recipe.form == "limit":
        own_index = given.baseline or given.project is False
        return bool(fleet.schema.fails_at) and not own_index and bool(given.pooling) and not given.max_jump
    return recipe.baseline or not given.baseline


def _completed(recipe: _Recipe, given: Settings, validation: CrossValidation, independent: float) -> Settings:
    """`independent`: what a row is worth, by the autocorrelation of the readings."""
    fleet = validation.sample
    if recipe.form == "limit":
        evidence = learn_limit(fleet)(fleet)
    else:
        evidence = Evidence.of(fleet, fleet.readings, np.empty(0))
    life = evidence.lifetimes.typical
    settings = given.filled(form=recipe.form, classes=recipe.classes, project=True)
    settings = settings.filled(
        baseline=recipe.baseline and np.mean(fleet.entry == 0).item() >= 0.5,
        covariance="full" if settings.project else "tied",
    )
    if recipe.form == "warning":
        affordable = 2 + 1.2 * math.sqrt(fleet.failed.sum())  # a stage that few lives pass has modes
        stages = given.states or int(np.clip(min(life + 1, affordable), 4, recipe.stages))
        return settings.filled(states=stages, max_jump=stages - 1, weight=_WARNING_WEIGHT)

    stages = given.states or int(min(recipe.stages, max(_STAGES_IN_A_STEP * life, _LEAST_STAGES)))
    regular = recipe.stages >= _LEAST_STAGES
    settings = settings.filled(
        weight=round(max(independent, regular * min(_READINGS_IN_A_STAGE * stages / life, 1)), 3)
    )
    if not given.form and (given.max_jump or not given.pooling):  # only free steps have these
        most = max(int(0.5 * life * (given.max_jump or 1)), 4)
        return replace(settings.filled(states=min(stages, most, 96), max_jump=1), form="steps")
    centre, spread, log_speeds = evidence.lifetimes.log_normal(
        evidence.action_shares(len(fleet.schema.actions))
    )
    fastest = 1.1 * math.exp(min(2.3 * spread, 1.4) + log_speeds.max() - centre)  # in lives a step
    while (
        not given.states
        and stages * math.ceil(stages * fastest + 1.5) > _MOST_MOVES
        and stages > _LEAST_STAGES
    ):
        stages = (stages - 1) // 8 * 8
    return settings.filled(states=stages, max_jump=min(math.ceil(stages * fastest + 0.5), _LONGEST_JUMP))
