"""The chains that a fit tries. The open settings of free steps are chosen on held-out lives."""

from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np

from bayes_iohmm.features.survival import Lifetimes
from bayes_iohmm.inference import forms
from bayes_iohmm.inference.settings import Settings
from bayes_iohmm.inference.validation import CrossValidation, FoldFit
from bayes_iohmm.model.kernels.filtering import Filter
from bayes_iohmm.model.kernels.passage import FirstPassage
from bayes_iohmm.runtime.workers import parallel_map

_LADDER = (2, 3, 4, 5, 6, 9, 14, 22, 36, 60, forms.MOST_FREE_STAGES)  # numbers of stages
_CHECKPOINTS = np.linspace(0.1, 0.98, 10)  # fractions of a held-out history at which its life is predicted
_LEAST_PROBABILITY = 1e-6  # that one prediction is charged for
_LEAST_WEIGHT = 0.03  # of a row, so that the readings always count for something
# Standard errors by which another value must win. Another form of model can fail in ways that folds miss.
_MARGINS = {"baseline": 1.0, "project": 1.0, "weight": 0.5, "covariance": 1.0}


def candidate_chains(validation: CrossValidation, given: Settings) -> dict[str, Settings]:
    """The chains to try, by name, the most trusted first. A form, `states` or a preset leaves one."""
    fleet = validation.sample

    @cache
    def row_worth() -> float:
        return given.weight or independent_share(validation, forms.small_chain(given, fleet))

    if given.form:
        name = "pace" if given.form == forms.DIRECT else given.form
        given = replace(given, form=name)
        form = forms.FORMS[name]
        if not form.size:
            return {form.member: searched_settings(validation, given)}
        return {form.member: forms.sized(name, form.size, given, fleet, row_worth)}
    return {
        form.member: forms.sized(name, form.size, given, fleet, row_worth)
        for name, form in forms.FORMS.items()
        if form.size and form.suits(given, fleet)
    }


def held_out_losses(validation: CrossValidation, candidates: list[Settings]) -> np.ndarray:
    """Minus the mean log probability of how each life ended, as (candidates, lives)."""
    tasks = [fold for folds in validation.fold_fits(candidates) for fold in folds]
    losses = np.concatenate(parallel_map(_life_losses, tasks, "Scoring models")).reshape(len(candidates), -1)
    return losses[:, np.argsort(np.concatenate([held_out for _, held_out in validation.splits]))]


def excess_losses(losses: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each candidate's mean loss beyond the best one's, and the standard error of that, life by life."""
    excess = losses - losses[losses.mean(axis=1).argmin()]
    return excess.mean(axis=1), excess.std(axis=1, ddof=1) / np.sqrt(excess.shape[1])


def stage_ladder(validation: CrossValidation) -> list[int]:
    """The numbers of stages worth trying. In single steps, a fast unit needs a row for each stage."""
    most = max(0.5 * Lifetimes.of(validation.sample).typical, 4)
    ladder = [stages for stages in _LADDER if stages <= most]
    return [*ladder, int(most)] if ladder[-1] * 1.2 < most < _LADDER[-1] else ladder


def with_stages(given: Settings, current: Settings, stages: int) -> Settings:
    """`current` at another size. More stages tell more speeds apart."""
    classes = 1 if stages < 6 else 3 if stages < 12 else 5 if stages < 48 else 7
    return replace(current, states=stages, classes=given.classes or classes)


def searched_settings(validation: CrossValidation, given: Settings) -> Settings:
    """Try each open choice in turn, and keep another value where it clearly wins."""
    ladder = stage_ladder(validation)
    current = given.filled(
        form=forms.FREE_STEPS, max_jump=1, covariance="tied", baseline=True, project=True, weight=1.0
    )
    if validation.fleet.schema.attributes:
        given = given.filled(classes=forms.FEWEST_ATTRIBUTE_CLASSES)
    current = with_stages(given, current, given.states or ladder[2 * len(ladder) // 3])
    if given.weight is None:
        current = replace(current, weight=independent_share(validation, current))
    for _ in range(2 * validation.sample.can_hold_out):
        before = current
        for name, margin in _MARGINS.items():
            if getattr(given, name) is None and (values := _alternatives(validation, current)[name]):
                rivals = [current, *(replace(current, **{name: value}) for value in values)]
                excess, error = excess_losses(held_out_losses(validation, rivals))
                current = rivals[excess.argmin()] if excess[0] > margin * error[0] else current
        if current == before:
            break
    return current


def independent_share(validation: CrossValidation, settings: Settings) -> float:
    """Find what a row is worth, from the residuals of a model that follows the trend."""
    if validation.sample.can_hold_out and validation.sample is not validation.fleet:
        validation = CrossValidation(validation.sample, validation.seed)
    (point,) = validation.whole_fits([replace(settings, weight=1.0)], rough=True)
    return round(max(1 / float(point.correlation_time()), _LEAST_WEIGHT), 3)


def _alternatives(validation: CrossValidation, current: Settings) -> dict[str, list[Any]]:
    assert current.weight and current.states
    is_small = 1 < len(validation.sample.schema.sensors) <= 8 and current.states <= 22
    weights = [round(min(max(factor * current.weight, _LEAST_WEIGHT), 1.0), 3) for factor in (1 / 3, 3, 9)]
    return {"baseline": [False], "project": [False] * is_small, "weight": weights, "covariance": ["full"]}


def _life_losses(fold: FoldFit) -> np.ndarray:
    """Each life's mean log score of its remaining life, or of outlasting its history, at the checkpoints."""
    habits = fold.point.habits
    model = fold.point.parameters
    states = Filter(model)
    passage = FirstPassage(model)
    evidence, _ = fold.held_out.from_new(habits.mix if habits.switch else None)
    losses = []
    for life, seen in enumerate(np.diff(fold.held_out.offsets)):
        start, end = evidence.offsets[life : life + 2]
        rows = end - seen + np.unique((_CHECKPOINTS * seen).astype(int))
        loss = 0.0
        for row, belief in zip(rows, states.beliefs(evidence, life, rows), strict=True):
            use = habits.after(evidence.actions[start : row + 1])
            left = end - 1 - row
            below, up_to = passage.life(belief, use, at_least=left + 1, down_to=1.0, at_most=0).ranks(left)
            probability = (up_to if evidence.failed[life] else 1.0) - below
            loss -= np.log(max(probability, 0.0) + _LEAST_PROBABILITY)
        losses.append(loss / len(rows))
    return np.array(losses)
