"""The direct member: one boosted classifier of failing within a horizon, which is a monotone input.

It has no model of wear. So it knows no future load and has no draws, and it abstains where a row has no
reading or follows a repair. Its log odds are then NaN, and the pool takes the chains' in their place.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from bayes_iohmm.common.codec import ARRAY, Codec, each, record, round_mantissa
from bayes_iohmm.data.attributes import design_matrix
from bayes_iohmm.data.fleet import Fleet
from bayes_iohmm.features.indices.base import Folds
from bayes_iohmm.features.indices.boosted import TREES, BoostedIndex
from bayes_iohmm.features.indices.trees import Trees
from bayes_iohmm.inference.brier import Outcomes, horizons_of, next_ends
from bayes_iohmm.prognosis.members.base import Member
from bayes_iohmm.runtime.workers import parallel_map

_HORIZONS = 0.0, *np.geomspace(0.02, 0.6, 8)  # in mean lives. Further ahead, the chains do as well.
_EXAMPLES = 30_000  # pairs of a row and a horizon, from which one set of trees is grown
_SPEED_STEP = 0.1  # to which the attributes' log speed is rounded, or it would name each training life


@dataclass(frozen=True, eq=False)
class Direct(Member):
    saved_as = "direct"
    name = "direct"

    views: BoostedIndex  # without trees of its own
    actions: int
    effects: tuple[float, ...]  # as for `AgeOnly`
    horizons: np.ndarray
    trees: tuple[Trees, ...] = ()  # one set for each fold, grown without it
    training: np.ndarray | None = None  # (rows, horizons): held-out log odds at the training rows

    @classmethod
    def learn(cls, folds: Folds, effects: tuple[float, ...], normalise: bool) -> Direct | None:
        """None if some fold has no failure or no survival to learn from."""
        sample = folds.sample
        views = replace(BoostedIndex.untrained(sample, normalise), sees_age=True)
        direct = cls(views, len(sample.schema.actions), effects, np.unique(horizons_of(sample, _HORIZONS)))
        inputs = direct._inputs_in(sample)
        outcomes = Outcomes.of(*next_ends(sample), direct.horizons, sample.multiplicity[sample.life_of_row])
        held = [np.isin(sample.life_of_row, held_out) for _, held_out in folds.splits]
        known = [outcomes.weights * (~rows & ~np.isnan(inputs[:, -1]))[:, None] for rows in held]
        if not all(weights[outcomes.fails].any() and weights[~outcomes.fails].any() for weights in known):
            return None
        grow = partial(_grown, inputs, direct.horizons, outcomes.fails, folds.seed)
        direct = replace(direct, trees=tuple(parallel_map(grow, known, "Growing trees")))
        training = np.full((len(folds.fleet.actions), len(direct.horizons)), np.nan, np.float32)
        places = np.flatnonzero(np.isin(folds.fleet.life_of_row, folds.sampled))
        for fold, rows in enumerate(held):
            training[places[rows]] = round_mantissa(direct.without(fold).log_odds(inputs[rows]), 8)
        return replace(direct, training=training)

    def without(self, fold: int) -> Direct:
        return replace(self, trees=self.trees[fold : fold + 1], training=None)

    def inputs(
        self, readings: np.ndarray, actions: np.ndarray, repaired: np.ndarray, design: np.ndarray, memory: Any
    ) -> np.ndarray:
        """What the trees see of a life's next rows. The last column is NaN where the member abstains.

        `repaired` marks the rows from its first repair on, and `memory` is that of the `views`.
        """
        speed = round(design @ self.effects / _SPEED_STEP) if self.effects else 0.0
        speeds = np.where(repaired | np.isnan(readings).all(axis=1), np.nan, speed)
        return np.column_stack(
            [self.views.views(readings, actions, memory), np.eye(self.actions)[actions], speeds]
        )

    def log_odds(self, inputs: np.ndarray) -> np.ndarray:
        """The log odds of failing within each of the `horizons`, at each row of inputs."""
        cells = np.empty((len(inputs), len(self.horizons), inputs.shape[1] + 1))
        cells[..., :-1], cells[..., -1] = inputs[:, None], self.horizons
        summed = sum(trees.predict(cells.reshape(-1, cells.shape[-1])) for trees in self.trees)
        return np.reshape(summed, cells.shape[:2]) / len(self.trees) + 0 * inputs[:, -1:]

    def log_odds_in(self, fleet: Fleet) -> np.ndarray:
        return self.log_odds(self._inputs_in(fleet))

    def _inputs_in(self, fleet: Fleet) -> np.ndarray:
        designs = design_matrix(fleet.encoded_attributes)
        lives = []
        for life, rows in enumerate(map(slice, fleet.offsets[:-1], fleet.offsets[1:])):
            repaired = fleet.repaired[rows].cumsum() > 0
            memory = self.views.new_memory(fleet.entry[life])
            lives.append(
                self.inputs(fleet.readings[rows], fleet.actions[rows], repaired, designs[life], memory)
            )
        return np.concatenate(lives)

    @property
    def description(self) -> str:
        return "boosted trees that tell the chance of failing soon"

    @classmethod
    def codec(cls) -> Codec:
        def as_group(log_odds: np.ndarray) -> Any:
            import xarray as xr

            return xr.Dataset({"log_odds": (("row", "horizon"), log_odds)})

        training = Codec(as_group, lambda group: group["log_odds"].to_numpy())
        parts = {"views": BoostedIndex.codec(), "effects": each(), "horizons": ARRAY, "trees": TREES}
        return record(cls, "actions", training=training, **parts)


def _grown(
    inputs: np.ndarray, horizons: np.ndarray, fails: np.ndarray, seed: int, weights: np.ndarray
) -> Trees:
    """Trees from a weighted sample of the known outcomes, of which up to half are failures."""
    from sklearn.ensemble import HistGradientBoostingClassifier

    rng = np.random.default_rng(seed)
    cells = list[np.ndarray]()
    counts = list[np.ndarray]()
    for outcome in (True, False):
        known = np.flatnonzero((weights > 0) & (fails == outcome))
        cells.append(rng.permutation(known)[: _EXAMPLES // 2 if outcome else _EXAMPLES - len(cells[0])])
        counts.append(weights.flat[cells[-1]] * len(known) / len(cells[-1]))
    rows, columns = np.divmod(np.concatenate(cells), len(horizons))
    count = np.concatenate(counts)
    features = np.column_stack([inputs[rows], horizons[columns]])
    usable = ~np.isnan(features).all(axis=0)
    repeats = max(len(rows) / len(inputs), 1)  # of a row, whose horizons are no independent examples
    model = HistGradientBoostingClassifier(
        learning_rate=0.17,
        max_iter=120,
        max_depth=5,
        min_samples_leaf=int(np.clip(len(inputs) / 100, 5, 40) * repeats),
        l2_regularization=2 * repeats,
        max_bins=63,
        monotonic_cst=[0] * (usable.sum() - 1) + [1],
        early_stopping=False,
        random_state=seed % 2**32,
    )
    trees = Trees.fitted(model, features, fails[rows, columns], count / count.mean())
    trees.values[:, : trees.columns.shape[1]] = 0.0  # only the leaves predict, and a file is then smaller
    return trees._replace(values=round_mantissa(trees.values, 10))
