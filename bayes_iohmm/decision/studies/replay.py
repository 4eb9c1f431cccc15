"""Walking real histories row by row, to see what a policy and the baselines would have cost."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from functools import partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayes_iohmm.common.errors import InputError
from bayes_iohmm.common.spacing import evenly_spaced
from bayes_iohmm.common.storage import PathLike
from bayes_iohmm.data.fleet import Fleet
from bayes_iohmm.data.reader import as_fleet
from bayes_iohmm.data.time.step_size import step_in_ticks
from bayes_iohmm.decision.costs import Costs, as_costs
from bayes_iohmm.decision.policy.beliefs import check_rule, mean_under_beliefs, moments_in
from bayes_iohmm.decision.policy.candidates import (
    Proposal,
    check_criterion,
    leading_chains,
    propose_for,
    propose_quickly,
)
from bayes_iohmm.decision.policy.problem import Stops, Terms, one_step_on, stops_of
from bayes_iohmm.decision.policy.stack_policy import StackPolicy
from bayes_iohmm.decision.studies.baselines import FIXED_AGE, FORESIGHT, POLICY, RUN_TO_FAILURE, THRESHOLD
from bayes_iohmm.decision.studies.hindsight import KnownLives, by_age, by_foresight, by_threshold, outcomes
from bayes_iohmm.features.evidence import Evidence
from bayes_iohmm.features.survival import true_ages
from bayes_iohmm.inference.brier import chain_chances
from bayes_iohmm.prognosis.fitted import Fit
from bayes_iohmm.prognosis.follower import Follower, Moment
from bayes_iohmm.prognosis.hypotheses import Track
from bayes_iohmm.prognosis.stack import Stack
from bayes_iohmm.runtime.workers import parallel_map

_MOST_ROWS = 60_000  # in all the folds of a fit
_FEWEST_LIVES = 10  # in a fold, however long they are
_ENOUGH_FAILURES = 10  # for a saving that may head the report
_REFITS = 4  # folds that are made for a model file

CAVEAT = (
    "Replay can judge when to replace, but not a change of capacity: each unit ran as it did. "
    "A life that was not seen to fail counts as time served."
)
GEM_POLICY = "GEM policy"

_ROUNDING = 1e-5  # of the costs: values closer than this may be equal
_HORIZONS = 24  # between which a median life is interpolated
_LIFETIMES_AHEAD = 5  # the last of them

Search = Callable[[Fit, Costs], Proposal]


class Fold(NamedTuple):
    fit: Fit
    evidence: list[Evidence]  # the held-out lives, as each of the fit's chains sees them
    recorded: np.ndarray  # (rows,): False in a gap, where nothing is decided
    fleet: Fleet | None = None  # their records, which a model file does not hold

    @property
    def times(self) -> np.ndarray:
        """Each row's time. Without records, the lives are laid end to end, in ticks."""
        if self.fleet:
            return self.fleet.times
        return np.arange(len(self.recorded)) * step_in_ticks(self.fit.schema)

    @classmethod
    def of(cls, fit: Fit, fleet: Fleet) -> Fold:
        return cls(fit, fit.stack.evidence_in(fleet), fleet.recorded, fleet)


def _own_folds(fit: Fit, seed: int) -> list[Fold]:
    """The folds of a cross-validated fit, within a limit on the rows. Empty if too few lives failed."""
    if not fit.held_out:
        return _refitted_folds(fit.point, seed) if fit.verdict else []
    rows = sum(len(fleet.actions) for _, fleet in fit.held_out)
    kept = [(own, fleet.take(_sample(len(fleet), rows, _FEWEST_LIVES))) for own, fleet in fit.held_out]
    enough = sum(fleet.failed.sum() for _, fleet in kept) >= _ENOUGH_FAILURES
    return [Fold.of(*pair) for pair in kept] if enough else []


def _sample(lives: int, rows: int, fewest: int) -> np.ndarray:
    return evenly_spaced(lives, max(lives * _MOST_ROWS // rows, fewest))


def _refitted_folds(fit: Fit, seed: int) -> list[Fold]:
    """Make folds for a model file, which has none, by refitting each chain to the features it holds."""
    whole = fit.gem.evidence
    lives = _sample(len(whole.failed), len(whole.actions), _REFITS * _FEWEST_LIVES)
    if whole.failed[lives].sum() < _ENOUGH_FAILURES:
        return []
    lives = lives[np.argsort(whole.failed[lives], kind="stable")]
    splits = [(np.setdiff1d(lives, lives[k::_REFITS]), np.sort(lives[k::_REFITS])) for k in range(_REFITS)]
    return parallel_map(partial(_refitted_fold, fit, seed), splits, "Fitting without some lives")


def _refitted_fold(fit: Fit, seed: int, split: tuple[np.ndarray, np.ndarray]) -> Fold:
    training, held_out = split
    evidence = fit.stack.training_lives(held_out, held_out=True)
    refitted = Fit(fit.stack.relearned(lambda chain: chain.refitted(training, seed)))
    return Fold(refitted, evidence, np.any([seen.weights > 0 for seen in evidence], axis=0))


def replay(
    folds: Iterable[tuple[Fit, Fleet]],
    costs: Costs | PathLike | None = None,
    *,
    criterion: str = "mean",
    rule: str = "readings",
    symbols: int | None = None,
    seed: int = 0,
) -> pd.DataFrame:
    """Plan from each fit, and order a replacement for each held-out unit at the first row where told to.

    A unit that is told to `inspect` runs on.

    Parameters
    ----------
    folds : iterable of (Fit, Fleet)
        Each fit with lives that it has not seen, such as `Evaluation.folds`.
    costs, criterion, symbols, seed
        As for `plan`.
    rule : str
        As for `Plan.decide`.

    Returns
    -------
    pandas.DataFrame
        A row has a `strategy`, the `lives` replayed and the `failures` among them, the `cost_rate` in one
        unit of time, its `excess` over perfect foresight as a share, the mean `unused_life`, the planned
        `replacements`, and the `saved_share` of its cost that the policy saves. Columns that end in `_se`
        are standard errors. `attrs["caveat"]` says what replay cannot show.

    Examples
    --------
    >>> fit = bi.fit(bi.simulate_fleet(8).fleet, method="gem", form="pace", states=4, classes=1, weight=1)
    >>> table = bi.replay([(fit, bi.simulate_fleet(5, seed=1).fleet)], bi.Costs(1, 10))
    >>> table.set_index("strategy")["failures"][["run to failure", "perfect foresight"]].tolist()
    [5, 0]
    """
    check_criterion(criterion)
    check_rule(rule)
    folds = [(fit, as_fleet(fleet, fit.schema)) for fit, fleet in folds]
    if sum(fleet.failed.sum() for _, fleet in folds) < 2:
        raise InputError(
            "Replay needs two or more held-out lives that ended in failure. Give more histories."
        )
    costs = as_costs(costs, folds[0][0].schema.component)
    search = partial(propose_for, symbols=symbols, seed=seed, criterion=criterion)
    return _replay([Fold.of(*pair) for pair in folds], costs, search, rule)


def headline_replay(fit: Fit, costs: Costs, symbols: int | None, seed: int) -> pd.DataFrame | None:
    """A quick `replay` of the fit's own histories, with short searches. None if too few of them failed."""
    folds = _own_folds(fit, seed)
    search = partial(propose_quickly, symbols=symbols, seed=seed)
    return _replay(folds, costs, search, "readings") if folds else None


def _replay(folds: Sequence[Fold], costs: Costs, search: Search, rule: str) -> pd.DataFrame:
    walks = parallel_map(partial(_walk, costs, search, rule), folds, "Replaying histories")
    lives = KnownLives.of([fold.evidence[0] for fold in folds])
    schema = folds[0].fit.schema
    terms = Terms(0.0, costs.preventive, costs.corrective, costs.lead_steps(schema))

    orders = {POLICY: np.concatenate([placed[0] for placed, _ in walks])}
    if any(fold.fit.parameters.draws > 1 for fold in folds):
        orders[GEM_POLICY] = np.concatenate([placed[-1] for placed, _ in walks])
    remaining, hazards, risks = np.concatenate([forecasts for _, forecasts in walks]).T
    stops = stops_of(costs, schema)
    may_order = np.concatenate([_may_order(fold, stops, terms.lead) for fold in folds])
    ages = np.concatenate([true_ages(fold.evidence[0]) for fold in folds])
    orders[RUN_TO_FAILURE] = lives.lengths
    tuned = partial(by_threshold, terms, lives, may_order=may_order, hazards=hazards, risks=risks)
    orders[FIXED_AGE] = tuned(-ages) if stops else by_age(terms, lives)
    orders[THRESHOLD] = tuned(remaining)
    may_replace = np.concatenate([_may_order(fold, stops, 0) for fold in folds]) if stops else ages >= 0
    orders[FORESIGHT] = by_foresight(terms, lives, may_replace)
    table = outcomes(terms, lives, orders, schema.step)
    table.attrs["caveat"] = CAVEAT
    return table


def _may_order(fold: Fold, stops: Stops | None, lead: int) -> np.ndarray:
    return stops.steps_until(fold.times, lead) == 0 if stops else fold.recorded


def _walk(costs: Costs, search: Search, rule: str, fold: Fold) -> tuple[list[np.ndarray], np.ndarray]:
    """The orders of the chosen policy and of any other by GEM, and the `_forecasts`."""
    # A policy that counted on slowing down would be blamed for a history that did not.
    stack = replace(fold.fit.stack, schema=replace(fold.fit.schema, controllable=False))
    proposal = search(Fit(stack), costs)
    orders = [_orders(StackPolicy(stack, proposal.solved(proposal.chosen)), rule, fold)]
    if fold.fit.parameters.draws > 1:
        leaders = list(leading_chains(stack))
        solved = [one for one in proposal.solved("gem") if one.problem.chain in leaders]
        point = fold._replace(evidence=[fold.evidence[place] for place in leaders])
        orders.append(_orders(StackPolicy(stack.point, solved), rule, point))
    return orders, _forecasts(stack, fold, proposal.problems[0].lead)


def _orders(policy: StackPolicy, rule: str, fold: Fold) -> np.ndarray:
    """The first row of each life at which the advice is to replace, or else its length."""
    offsets = fold.evidence[0].offsets
    times = fold.times
    judge = policy.stack.judge
    asked = _may_order(fold, policy.problem.stops, policy.problem.lead)
    if rule == "readings" and not policy.problem.stops:
        by_load = [_may_replace(policy, fold, load) for load in range(len(policy.by_load))]
        asked = asked & np.any(by_load, axis=0)
    records = judge.experience.lives(fold.fleet) if fold.fleet and rule == "readings" else None
    follower = Follower.of(policy.trackers)
    orders = np.diff(offsets)
    for life, (start, end) in enumerate(pairwise(offsets)):
        rows = np.flatnonzero(asked[start:end])
        if records:
            track = Track(follower, judge)
            moments: Iterable[Moment] = (track.moment(records[life], row) for row in rows.tolist())
        else:
            moments = moments_in(policy, rule, fold.evidence, life, start + rows, times)
        due = (row for row, moment in zip(rows, moments, strict=True) if policy.replaces(moment))
        orders[life] = next(due, orders[life])
    return orders


def _may_replace(policy: StackPolicy, fold: Fold, load: int) -> np.ndarray:
    """Rule out most rows quickly: running is worth at least what one more step and then an order are."""
    means = []
    chains = zip(policy.by_load[load], policy.lookaheads[load], policy.trackers, fold.evidence, strict=True)
    for solved, lookahead, tracker, evidence in chains:
        moves = solved.problem.moves(solved.model)[0]
        risks = lookahead.risks[-1]
        advantage = lookahead.one_choice_before(lookahead.order_values)[-1, 0] - lookahead.order_values[-1]
        advantage -= _ROUNDING * max(solved.problem.preventive, solved.problem.corrective)
        tables = advantage, moves[..., -1] + one_step_on(moves, risks), risks
        means.append(mean_under_beliefs(tracker, evidence, np.array(tables)))
    advantages = np.array(means)[..., :1].copy()
    chances = np.array(means)[..., 1:]
    lead = policy.problem.lead
    pooled = policy.stack.pooled(chances[..., ::-1], fold.evidence[0], np.array([max(lead - 1, 0), lead]))
    pooled = pooled[:, ::-1] * [1, lead > 0]
    return policy.rule(advantages, chances, pooled, load, 0)[0].replaces


def _forecasts(stack: Stack, fold: Fold, lead: int) -> np.ndarray:
    """The point estimates' median life at each row, and the chances of failing in a step and in the wait."""
    spaced = np.geomspace(1, _LIFETIMES_AHEAD * stack.typical_life + 1, _HORIZONS).astype(np.int64) - 1
    horizons = np.union1d(spaced, [0, max(lead - 1, 0)])
    pairs = zip(stack.chains, fold.evidence, strict=True)
    by_model = [chain_chances(chain.gem, evidence, horizons) for (_, chain, _), evidence in pairs]
    chances = np.maximum.accumulate(stack.pooled(np.array(by_model), fold.evidence[0], horizons), axis=1)
    # The share of each span between horizons that lies before the median.
    before = np.clip((0.5 - chances[:, :-1]) / np.maximum(np.diff(chances), 1e-12), 0, 1)
    in_wait = chances[:, horizons.searchsorted(lead - 1)] * (lead > 0)
    # Where the median is now, a higher chance is still worse.
    return np.column_stack([before @ np.diff(horizons) - chances[:, 0], chances[:, 0], in_wait])
