"""Filtering one life under several chains, a stretch of rows at a time."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from bayes_iohmm.features.evidence import Evidence
from bayes_iohmm.features.indices.base import HealthIndex
from bayes_iohmm.model.kernels.filtering import Filter
from bayes_iohmm.model.parameters import Parameters
from bayes_iohmm.prognosis.members.direct import Direct


class Tracker(NamedTuple):
    """All that is needed to follow a unit under one chain."""

    health_index: HealthIndex
    parameters: Parameters
    exact: bool = True  # whatever the readings. A pool's forecasts are from tables, and need not be.
    direct: Direct | None = None  # that member of the chain's stack

    def new_filter(self) -> Filter:
        has_outliers = self.health_index.is_one_number and self.health_index.outlier_share > 0
        return Filter(self.parameters, scaled=has_outliers and not self.exact)


class Alternative(NamedTuple):
    """The moment under another reading of the records than the likeliest."""

    weight: float
    moment: Moment
    contests: bool  # it differs in what happened, so a look at the unit could settle it


class Uncertainty(NamedTuple):
    """What the records leave open at one row."""

    alternatives: tuple[Alternative, ...] = ()
    # Damage that no chain knows of, by its kinds: the chance of each, and its hazard in a step.
    damage_probs: np.ndarray = np.empty(0)
    damage_hazards: np.ndarray = np.empty(0)
    failed_unseen: float = 0.0  # the chance that the unit has failed since its last reading
    notes: tuple[str, ...] = ()  # for `data_quality`


class Moment(NamedTuple):
    """All that is known of a unit at one row, under the likeliest reading of its records."""

    beliefs: tuple[np.ndarray, ...]  # for each chain: [class, stage, padded draw], from `Filter.belief`
    action: int  # on this row
    action_counts: np.ndarray  # (actions,): over its rows so far
    age: int  # in steps of wear, this one and any before it was first seen included
    row: int = -1  # in the fleet, if it comes from one
    pace: float = 1.0  # the steps of wear that it takes in each step of time from now on
    uncertainty: Uncertainty | None = None
    time: Any = 0.0  # as the table has it
    design: np.ndarray | None = None  # its attributes, as a row of `Evidence.design`
    repairs: tuple[int, ...] = ()  # its `age` at each
    direct: np.ndarray | None = None  # the direct member's log odds

    def without_chains(self, count: int) -> Moment:
        """The same moment without the beliefs of its first chains."""
        uncertainty = self.uncertainty
        if uncertainty and uncertainty.alternatives:
            others = (
                one._replace(moment=one.moment.without_chains(count)) for one in uncertainty.alternatives
            )
            uncertainty = uncertainty._replace(alternatives=tuple(others))
        return self._replace(beliefs=self.beliefs[count:], uncertainty=uncertainty)


class Follower(NamedTuple):
    """The filters of several chains, which all lives share."""

    indices: Sequence[HealthIndex]
    filters: Sequence[Filter]
    direct: Direct | None = None

    @classmethod
    def of(cls, trackers: Sequence[Tracker]) -> Follower:
        return cls(
            [one.health_index for one in trackers], [one.new_filter() for one in trackers], trackers[0].direct
        )


class Progress:
    """One life on its way through a follower's chains. `take` hands it rows, and `advance` filters them.

    It ran `entry` steps before its first row. The health indices are told `index_entry` instead, if given.
    """

    def __init__(
        self, follower: Follower, entry: int, design: np.ndarray, index_entry: int | None = None
    ) -> None:
        self._indices, self._filters, self._direct = follower
        self._direct_memory = self._direct and self._direct.views.new_memory(entry)
        self._direct_inputs: np.ndarray | None = None
        self._direct_row: np.ndarray | None = None  # the inputs at the last row that was filtered
        told = entry if index_entry is None else index_entry
        self._memories = {index: index.new_memory(told) for index in self._indices}
        self._states = [one.init(design) for one in self._filters]
        self._design = design
        self._repairs = tuple[int, ...]()
        self._action_counts = np.zeros(self._filters[0].parameters.actions)
        self._action = 0
        self._age = entry
        self.rows = 0  # of the life, that are filtered
        self.taken = 0  # and that were handed over
        self.log_likelihoods = np.zeros(len(self._filters))  # as far as `Filter.step` gives them

    def take(
        self, readings: np.ndarray, actions: np.ndarray, repaired: np.ndarray, steps: np.ndarray | None = None
    ) -> None:
        """Hand over the next rows, once the earlier ones are filtered.

        `steps` are the steps of wear before each row, where that is not 1. Extra steps become blank rows.
        """
        ends = moving = None
        if steps is not None:
            copies = np.maximum(steps, repaired | ~np.isnan(readings).all(axis=1))
            copies[0] = max(copies[0], self.taken == 0)
            ends = copies.cumsum()
            is_real = np.isin(np.arange(1, ends[-1] + 1), ends)
            readings = np.where(is_real[:, None], readings.repeat(copies, axis=0), np.nan)
            repaired = repaired.repeat(copies) & is_real
            actions, moving = actions.repeat(copies), (steps > 0).repeat(copies)
        seen = {
            index: index.update(readings, actions, memory)
            for index, memory in self._memories.items()
            if len(actions)
        }
        if self._direct and seen:
            since = repaired.cumsum() + len(self._repairs) > 0
            self._direct_inputs = self._direct.inputs(
                readings, actions, since, self._design, self._direct_memory
            )
        if repaired.any():
            seen = {index: replace(evidence, repairs=repaired) for index, evidence in seen.items()}
        self.take_evidence([seen[index] for index in self._indices if seen], ends, moving)

    def take_evidence(
        self, evidence: Sequence[Evidence], ends: np.ndarray | None = None, moving: np.ndarray | None = None
    ) -> None:
        """Hand over what each chain finds in the next rows.

        If those are not one step each, the life's rows end at `ends`, and a step comes before the `moving`.
        """
        self._evidence = evidence
        self._place = 0
        self._ends = np.arange(1, len(evidence[0].actions) + 1) if ends is None else ends
        self._moving = np.ones(len(self._ends), dtype=bool) if moving is None else moving
        if self.taken == 0:
            self._begin()
        self.taken += len(self._ends)

    def advance(self, row: int) -> None:
        """Filter the life up to and with this row."""
        start, stop = self._place, int(self._ends[row - self.taken])
        self.rows = row + 1
        if stop == start:
            return
        for chain, (states, seen) in enumerate(zip(self._filters, self._evidence, strict=True)):
            self.log_likelihoods[chain] += states.step(self._states[chain], seen, start, stop, self._moving)
        actions = self._evidence[0].actions[start:stop]
        self._action_counts = self._action_counts + np.bincount(actions, minlength=len(self._action_counts))
        self._action = int(actions[-1])
        if (repaired := self._evidence[0].repairs) is not None:
            self._repairs += tuple(
                (self._age + self._moving[start:stop].cumsum())[repaired[start:stop]].tolist()
            )
        self._age += int(self._moving[start:stop].sum())
        self._place = stop
        if self._direct_inputs is not None:
            self._direct_row = self._direct_inputs[stop - 1 : stop].copy()

    def moment(self) -> Moment:
        beliefs = tuple(map(Filter.belief, self._filters, self._states))
        direct = None
        if self._direct and self._direct_row is not None:
            direct = self._direct.log_odds(self._direct_row)[0]
        elif self._evidence[0].direct is not None:
            direct = self._evidence[0].direct[self._place - 1]
        moment = Moment(beliefs, self._action, self._action_counts, self._age)
        return moment._replace(design=self._design, repairs=self._repairs, direct=direct)

    def _begin(self) -> None:
        """Of the steps before a life's first row, only this is known: that it lasted."""
        if not (entry := self._age):
            self._moving[0] = False
            self._age = 1
            return
        for chain, (states, seen) in enumerate(zip(self._filters, self._evidence, strict=True)):
            from_new = replace(seen, unseen=np.array([entry])).from_new(self._indices[chain].unseen_mix)[0]
            moving = np.arange(entry) > 0
            self.log_likelihoods[chain] += states.step(self._states[chain], from_new, 0, entry, moving)
