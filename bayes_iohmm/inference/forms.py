"""The table of forms. Each pairs a law of moves with a health index and a prior on the readings.

No one form suits every fleet. The rest of a fit asks this table, and never for a name.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from bayes_iohmm.common.errors import InputError
from bayes_iohmm.data.fleet import Fleet
from bayes_iohmm.features.indices.base import HealthIndex
from bayes_iohmm.features.indices.boosted import BoostedIndex, BoostedWear
from bayes_iohmm.features.indices.limit import LimitIndex, limit_of
from bayes_iohmm.features.indices.linear import LinearIndex
from bayes_iohmm.inference.readings import Readings, SignReadings, SmoothReadings
from bayes_iohmm.inference.settings import Settings
from bayes_iohmm.inference.transitions.base import Sizing, Transitions
from bayes_iohmm.inference.transitions.pace import Pace
from bayes_iohmm.inference.transitions.skips import Skips
from bayes_iohmm.inference.transitions.steps import FreeSteps
from bayes_iohmm.model.kernels.simd import LANES

FREE_STEPS = "steps"  # the paper's form, which `states` alone asks for
DIRECT = "direct"  # no chain. Asked for as a form, it has a paced chain of no weight beside it.
MOST_FREE_STAGES = 96  # that are chosen for it unasked
FEWEST_ATTRIBUTE_CLASSES = 5

_FEWEST_STAGES = 24  # to which few or widely spread lives cut a paced chain
_STAGES_FOR_A_FAILURE = 2


class Size(NamedTuple):
    stages: int  # at most
    classes: int
    baseline: bool = False

    def stages_for(self, failures: int, spread: float) -> int:
        """The stages of a paced chain, given so many failures, whose log lives have this spread.

        The lives of one class vary by about 1 / sqrt(stages), so many stages claim a regularity that only
        many failures can show. And the classes span four spreads. Where they lie more than twice that
        variation apart, the posterior has a mode for each way to lay them on the lives.
        """
        stages = min(_STAGES_FOR_A_FAILURE * failures, ((self.classes - 1) / (2 * spread)) ** 2)
        return min(max(int(stages) // LANES * LANES, _FEWEST_STAGES), self.stages)


class Form(NamedTuple):
    transitions: type[Transitions]
    health_index: type[HealthIndex]
    readings: type[Readings]
    member: str  # its name in a stack
    size: Size | None  # without one, a default fit does not try it, and a size is searched for
    suits: Callable[[Settings, Fleet], bool] = lambda given, fleet: True  # whether a default fit tries it


def _suits_limit(given: Settings, fleet: Fleet) -> bool:
    return not (given.baseline or given.project is False or given.shapes_rows) and bool(limit_of(fleet))


def _suits_warning(given: Settings, fleet: Fleet) -> bool:
    needs_classes = (given.classes or 1) > 1 and not fleet.schema.attributes
    return _allows_warning(given) and suits_trees(given, fleet) and not needs_classes


def suits_trees(given: Settings, fleet: Fleet) -> bool:
    return _allows_trees(given) and fleet.can_hold_out and not given.shapes_rows


def _allows_warning(given: Settings) -> bool:
    sizes = (given.states or 3) >= 3 and (given.max_jump or 2) >= 2
    return sizes and _allows_trees(given)


def _allows_trees(given: Settings) -> bool:
    return not (given.baseline or given.health or given.project is False)


_SMALL = Size(12, 3, baseline=True)

# The most trusted come first.
FORMS = {
    "limit": Form(Pace, LimitIndex, SmoothReadings, "wear to the limit", Size(64, 9), _suits_limit),
    "pace": Form(Pace, LinearIndex, SmoothReadings, "regular wear", Size(128, 9, baseline=True)),
    "warning": Form(Skips, BoostedIndex, SignReadings, "warning signs", Size(12, 1), _suits_warning),
    "boosted": Form(Pace, BoostedWear, SmoothReadings, "nonlinear wear", Size(48, 7), lambda *_: False),
    FREE_STEPS: Form(FreeSteps, LinearIndex, Readings, "free steps", None),
}


def form_of(settings: Settings) -> Form:
    return FORMS[settings.form or FREE_STEPS]


def with_form(given: Settings) -> Settings:
    """Refuse a form that the other options contradict, and fill in the one that they imply."""
    if given.form is not None and given.form not in (*FORMS, DIRECT):
        raise InputError(f"form is {given.form!r}. Choose one of: {', '.join([*FORMS, DIRECT])}.")
    if given.preset and given.form not in (None, FREE_STEPS):
        raise InputError("The paper's model has free steps. Drop the preset or the form.")
    if given.form == "warning" and not _allows_warning(given):
        raise InputError(
            "The warning form learns an index of its own, and has 3 or more stages. "
            "Drop the form, or what contradicts it: states, max_jump, baseline, project or health."
        )
    if given.form == "boosted" and not _allows_trees(given):
        raise InputError(
            "The boosted form learns an index of its own. Drop the form, or baseline, project and health."
        )
    return given.filled(form=FREE_STEPS) if given.states or given.preset else given


def sized(name: str, size: Size, given: Settings, fleet: Fleet, row_worth: Callable[[], float]) -> Settings:
    """The complete settings of a chain of this form and size."""
    form = FORMS[name]
    if fleet.schema.attributes:  # they act through the classes
        size = size._replace(classes=max(size.classes, FEWEST_ATTRIBUTE_CLASSES))
    read_from_new = (fleet.entry == 0) & ~np.isnan(fleet.readings[fleet.offsets[:-1]]).all(axis=1)
    settings = given.filled(form=name, classes=size.classes, project=True)
    settings = settings.filled(
        baseline=size.baseline and np.mean(read_from_new).item() >= 0.5,
        covariance="full" if settings.project else "tied",
    )
    outline = form.health_index.outline(fleet)
    actions = len(fleet.schema.actions)
    lifetimes = outline.lifetimes
    stages = size.stages
    if form.transitions is Pace and not (given.classes or given.states or given.shapes_rows):
        spread = lifetimes.log_normal(outline.action_shares(actions)).spread
        stages = size.stages_for(int(lifetimes.failed.sum()), spread)
    settings = form.transitions.sized(settings, Sizing(stages, outline, actions, row_worth))
    if given.form or not given.shapes_rows:
        return settings
    # Free steps stand in. A fast unit must have rows enough to pass all their stages.
    max_jump = given.max_jump or 1
    most = min(size.stages, max(int(0.5 * lifetimes.typical * max_jump), 4), MOST_FREE_STAGES)
    return replace(settings, form=FREE_STEPS, states=most, max_jump=max_jump)


def small_chain(given: Settings, fleet: Fleet) -> Settings:
    """The settings of a chain that is quick to fit, and still follows the trend of the readings."""
    return sized("pace", _SMALL, replace(given, form=None), fleet, lambda: 1.0)
