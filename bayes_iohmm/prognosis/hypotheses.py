"""Following a life under every plausible reading of its records, by multiple hypothesis tracking.

Each ambiguity splits every hypothesis. A hypothesis weighs its prior times the likelihood of the life's rows
under the chains' point estimates. Unlikely ones are dropped, and only the likely are followed across draws.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from bayes_iohmm.data.formats.cells import counted
from bayes_iohmm.model.kernels.filtering import Filter
from bayes_iohmm.prognosis.ambiguities import (
    Ambiguity,
    Experience,
    Hypothesis,
    Kind,
    Life,
    moment_in_words,
    pace_of,
    runs_in,
)
from bayes_iohmm.prognosis.follower import Alternative, Follower, Moment, Progress, Uncertainty
from bayes_iohmm.prognosis.members.chain import Chain

PLAUSIBLE = 0.1  # the chance from which a reading of the records is named, and has a say in the advice

_VISIBLE = 0.02  # a lighter hypothesis cannot reach the edge of a 95% band, and is not followed
_NEGLIGIBLE = 1e-4  # and one this light is dropped for good
_MOST = 12  # hypotheses that are kept
_PRUNINGS = 10  # in a typical life
_USUAL = 0.95  # the share of the histories' gaps that count as usual
_SHORT_EXPORT = 0.2  # the usual length, in typical lives, of an export that cuts off the start of a life
_DAMAGE_LIVES = np.array([1 / 30, 1 / 10, 1 / 3])  # what a damaged unit may have left, in typical lives


@dataclass(frozen=True, eq=False)
class Judge:
    """What weighs hypotheses: the point estimate of each member's chain."""

    experience: Experience
    follower: Follower
    weights: np.ndarray  # of the chains. They sum to 1, so the same rows do not count once for each.
    age_weights: np.ndarray  # the same where the age is open, without chains whose index presumes one

    @classmethod
    def of(cls, leaders: Sequence[tuple[float, Chain]], typical_life: float, longest_life: int) -> Judge:
        weights = np.array([weight for weight, _ in leaders]) + 1e-12
        points = [chain.gem for _, chain in leaders]
        filters = [Filter(point.parameters, scaled=True) for point in points]
        evidence = points[0].evidence
        moves = points[0].parameters.moves[0]
        gaps = runs_in(np.isnan(evidence.features).all(axis=1), evidence.offsets)[1]
        # Most lives must have had a gap for it to be usual.
        usual_gap = np.quantile(gaps, _USUAL) if len(gaps) >= len(evidence.failed) / 2 else 0
        speeds = (moves @ np.arange(moves.shape[-1])).mean(axis=(1, 2))
        extremes = int(speeds.argmin()), int(speeds.argmax())
        experience = Experience(typical_life, longest_life, int(evidence.failed.sum()), usual_gap, *extremes)
        follower = Follower([point.health_index for point in points], filters)
        age_weights = weights * [not index.presumes_age for index in follower.indices]
        return cls(experience, follower, weights / weights.sum(), age_weights / (age_weights.sum() or 1))


class _Weight(NamedTuple):
    posterior: float
    failed_unseen: float  # the chance of a failure since the last reading, under this hypothesis


class _Passes:
    """A life under each of some hypotheses, filtered only as far as is asked."""

    def __init__(self, follower: Follower, index_entry: int | None = None) -> None:
        self._follower = follower
        self.index_entry = index_entry
        self._passes: dict[Hypothesis, Progress] = {}

    def at(self, life: Life, hypothesis: Hypothesis, row: int) -> Progress:
        progress = self._passes.get(hypothesis)
        if progress is None or progress.taken <= row:
            course = life.course(hypothesis) if hypothesis else None
            if progress is None:
                progress = Progress(
                    self._follower, course.entry if course else life.entry, life.design, self.index_entry
                )
                self._passes[hypothesis] = progress
            elif progress.rows < progress.taken:
                progress.advance(progress.taken - 1)
            new = slice(progress.taken, None)
            if course:
                progress.take(life.readings[new], course.actions[new], life.repaired[new], course.steps[new])
            else:
                progress.take(life.readings[new], life.actions[new], life.repaired[new])
        progress.advance(row)
        return progress

    def keep(self, hypotheses: Sequence[Hypothesis]) -> None:
        self._passes = {one: self._passes[one] for one in hypotheses if one in self._passes}


class Track:
    """One life's hypotheses. It is asked at rising rows, and the life may grow between the questions."""

    def __init__(self, follower: Follower, judge: Judge) -> None:
        self._follower = follower
        self._judge = judge
        self._followed, self._scored = _Passes(follower), _Passes(judge.follower)
        self._log_priors: dict[Hypothesis, float] = {(): 0.0}
        self._log_likelihoods: dict[Hypothesis, tuple[int, float]] = {}  # at the last row with a reading
        self._raised = 0  # of the life's ambiguities
        self._pruned = -1  # the row at which it last was
        self._restart: tuple[int, _Passes] | None = None

    def moment(self, life: Life, row: int) -> Moment:
        self._branch(life, row)
        weights = self._weights(life, row)
        likely = sorted(weights, key=lambda one: -weights[one].posterior)
        likely = likely[:1] + [one for one in likely[1:] if weights[one].posterior >= _VISIBLE]
        moments = [self._followed.at(life, one, row).moment() for one in likely]
        for place, hypothesis in enumerate(likely):
            if hypothesis and (pace := float(life.course(hypothesis).paces[row])) != 1:
                moments[place] = moments[place]._replace(pace=pace, direct=None)  # no tree saw such a unit
        self._followed.keep(likely)

        shares = np.array([weights[one].posterior for one in likely])
        shares /= shares.sum()
        alternatives = [
            Alternative(share, moment, pace_of(one) == pace_of(likely[0]))
            for share, moment, one in zip(shares[1:].tolist(), moments[1:], likely[1:], strict=True)
        ]
        notes = [
            ambiguity.note
            for ambiguity in life.ambiguities[: self._raised]
            if shares @ [not ambiguity.priors.keys().isdisjoint(one) for one in likely] >= PLAUSIBLE
        ]
        if restarted := self._restarted(life, row):
            # Sensors that were changed or reset explain the fall as well, so the readings cannot settle it.
            alternatives = [one._replace(weight=one.weight / 2) for one in alternatives]
            alternatives.append(Alternative(0.5, restarted[1], True))
            notes.append(f"it read as new again from {restarted[0]}; if it was renewed, give the work order")
        failed_unseen = 0.0
        if blind := row - max(int(life.last_read[row]), -1):
            since = moment_in_words(life.times[row - blind + 1])
            notes.insert(0, f"no readings from {since} on ({counted(blind, 'step')})")
        if blind >= self._judge.experience.long_gap:
            # Whatever silenced the unit may have harmed it, so it has at least the fleet's mean hazard.
            failed_unseen = max(
                sum(weight.posterior * weight.failed_unseen for weight in weights.values()),
                -math.expm1(-blind / self._judge.experience.typical_life),
            )
            notes[0] += "; check that it runs, and that its sensors do"
        probs, hazards = self._damage(life, row)
        if not (alternatives or notes or len(probs)):
            return moments[0]._replace(time=life.times[row])
        uncertainty = Uncertainty(
            tuple(alternatives), probs, hazards, failed_unseen, tuple(dict.fromkeys(notes))
        )
        return moments[0]._replace(uncertainty=uncertainty, time=life.times[row])

    def likeliest(self, life: Life) -> Hypothesis:
        """The likeliest hypothesis at the life's last row."""
        self._branch(life, len(life.actions) - 1)
        weights = self._weights(life, len(life.actions) - 1)
        return max(weights, key=lambda one: weights[one].posterior)

    def _branch(self, life: Life, row: int) -> None:
        """Split and prune up to this row. Both happen at fixed rows, whichever are asked."""
        interval = math.ceil(self._judge.experience.typical_life / _PRUNINGS)
        while True:
            pending = life.ambiguities[self._raised : self._raised + 1]
            splits_at = pending[0].row if pending else math.inf
            prunes_at = self._pruned + interval if len(self._log_priors) > 1 else math.inf
            if min(splits_at, prunes_at) > row:
                return
            if splits_at <= prunes_at:
                self._split(pending[0])
                self._raised += 1
            self._prune(life, int(min(splits_at, prunes_at)))

    def _split(self, ambiguity: Ambiguity) -> None:
        plain = 1 - sum(ambiguity.priors.values())
        kind = next(iter(ambiguity.priors)).kind
        priors: dict[Hypothesis, float] = {}
        for hypothesis, log_prior in self._log_priors.items():
            if kind == Kind.PACE and pace_of(hypothesis) != 1:
                priors[hypothesis] = np.logaddexp(priors.get(hypothesis, -np.inf), log_prior)
                continue
            children = {(*hypothesis, edit): prior for edit, prior in ambiguity.priors.items()}
            for child, prior in (children | {hypothesis: plain}).items():
                if prior > 1e-9:
                    priors[child] = np.logaddexp(priors.get(child, -np.inf), log_prior + math.log(prior))
        self._log_priors = priors
        # Likelihoods compare only on the same features, so where the age is open all borrow their baseline.
        index_entry = 1 if any(edit.kind == Kind.ENTRY for one in priors for edit in one) else None
        if index_entry != self._scored.index_entry:
            self._scored = _Passes(self._judge.follower, index_entry)
            self._log_likelihoods = {}

    def _prune(self, life: Life, row: int) -> None:
        weights = self._weights(life, row)
        kept = sorted(weights, key=lambda one: -weights[one].posterior)[:_MOST]
        self._log_priors = {
            one: self._log_priors[one] for one in kept if weights[one].posterior > _NEGLIGIBLE
        }
        self._scored.keep(list(self._log_priors))
        self._pruned = row

    def _weights(self, life: Life, row: int) -> dict[Hypothesis, _Weight]:
        """Weigh by the rows up to the last reading. After it, not even that the unit lasted is known."""
        if len(self._log_priors) == 1:
            return dict.fromkeys(self._log_priors, _Weight(1.0, 0.0))
        last_read = max(int(life.last_read[row]), 0)
        logs = []
        failed = []
        # The longer a life has been watched, the less likely it is that an export cut off its start.
        fading = -((row / (_SHORT_EXPORT * self._judge.experience.typical_life)) ** 2)
        for hypothesis, log_prior in self._log_priors.items():
            if self._log_likelihoods.get(hypothesis, (-1,))[0] != last_read:
                self._log_likelihoods[hypothesis] = last_read, self._score(life, hypothesis, last_read)
            log_likelihood = self._log_likelihoods[hypothesis][1]
            is_aged = any(edit.kind == Kind.ENTRY for edit in hypothesis)
            logs.append(log_prior + log_likelihood + fading * is_aged)
            lasted = self._score(life, hypothesis, row) - log_likelihood if row > last_read else 0.0
            failed.append(-math.expm1(min(lasted, 0.0)))
        posteriors = np.exp(np.array(logs) - max(logs))
        return dict(zip(self._log_priors, map(_Weight, posteriors / posteriors.sum(), failed), strict=True))

    def _score(self, life: Life, hypothesis: Hypothesis, row: int) -> float:
        weights = self._judge.age_weights if self._scored.index_entry else self._judge.weights
        return float(self._scored.at(life, hypothesis, row).log_likelihoods @ weights)

    def _restarted(self, life: Life, row: int) -> tuple[str, Moment] | None:
        """The time from which the unit last read as new again, and the moment if it was."""
        first = max((first for first, shown in life.restarts if shown <= row), default=None)
        if first is None:
            return None
        if self._restart is None or self._restart[0] != first:
            self._restart = first, _Passes(self._follower)
        since = life._replace(
            readings=life.readings[first:],
            actions=life.actions[first:],
            repaired=life.repaired[first:],
            entry=0,
        )
        return moment_in_words(life.times[first]), self._restart[1].at(since, (), row - first).moment()

    def _damage(self, life: Life, row: int) -> tuple[np.ndarray, np.ndarray]:
        """The chance of each kind of damage behind a leap that goes on, and its hazard.

        That the unit has lasted since the leap speaks against damage.
        """
        latest = row if life.damage_odds[row] else max(int(life.last_read[row]), 0)
        if not life.damage_odds[latest]:
            return np.empty(0), np.empty(0)
        is_calm = (life.damage_odds[: latest + 1] == 0) & (
            life.last_read[: latest + 1] == np.arange(latest + 1)
        )
        lasted = latest - np.flatnonzero(np.append(True, is_calm))[-1]
        hazards = 1 / np.maximum(_DAMAGE_LIVES * self._judge.experience.typical_life, 1)
        odds = life.damage_odds[latest] * np.exp(-hazards * lasted) / len(hazards)
        return odds / (1 + odds.sum()), hazards
