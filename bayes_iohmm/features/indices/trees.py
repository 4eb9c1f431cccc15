"""Boosted regression trees: grown by scikit-learn, and kept and applied as plain arrays."""

from __future__ import annotations

from typing import Any, NamedTuple

import numba
import numpy as np


class Trees(NamedTuple):
    """Full trees, whose node i has the children 2i + 1 and 2i + 2. The prediction is the sum of leaves."""

    columns: np.ndarray  # (trees, forks) int64
    thresholds: np.ndarray  # (trees, forks): a greater value goes right
    missing_right: np.ndarray  # (trees, forks) bool
    values: np.ndarray  # (trees, nodes): a leaf's prediction, or the mean of those below a fork

    @classmethod
    def grow(cls, features: np.ndarray, target: np.ndarray, seed: int) -> Trees:
        from sklearn.ensemble import HistGradientBoostingRegressor

        model = HistGradientBoostingRegressor(
            learning_rate=0.08,  # shallow and slow, since there may be few failures to learn from
            max_iter=80,
            max_depth=4,
            min_samples_leaf=int(np.clip(len(target) / 120, 3, 30)),
            l2_regularization=10,
            max_features=0.3,
            early_stopping=False,
            random_state=seed % 2**32,
        )
        return cls.fitted(model, features, target)

    @classmethod
    def fitted(
        cls, model: Any, features: np.ndarray, target: np.ndarray, weights: np.ndarray | None = None
    ) -> Trees:
        """Fit a model of scikit-learn's and copy its trees. A classifier's predict log odds."""
        from threadpoolctl import threadpool_limits

        usable = np.flatnonzero(~np.isnan(features).all(axis=0))
        tried = features[:: len(features) // 100 + 1]
        with threadpool_limits(1, user_api="openmp"):  # folds already fill the cores
            model.fit(features[:, usable], target, weights)
            expected = getattr(model, "decision_function", model.predict)(tried[:, usable])
        # scikit-learn has no public view of these trees, so the copy is checked against its predictions.
        full = (_full(tree.nodes, 2**model.max_depth - 1) for (tree,) in model._predictors)
        columns, *rest = map(np.array, zip(*full, strict=True))
        trees = cls(usable[columns], *rest)
        trees.values[0] += np.mean(expected - trees.predict(tried))
        if not np.allclose(trees.predict(tried), expected, rtol=0, atol=1e-9):
            raise RuntimeError("This scikit-learn stores its trees in an unknown way. Upgrade bayes-iohmm.")
        return trees

    def predict(self, features: np.ndarray) -> np.ndarray:
        return _descend(*self, np.ascontiguousarray(features), np.empty((0, 0)))

    def contributions(self, features: np.ndarray) -> np.ndarray:
        """How far the forks on each column moved each row's prediction from the mean one."""
        moved = np.zeros(features.shape)
        _descend(*self, np.ascontiguousarray(features), moved)
        return moved


def _full(nodes: Any, count: int) -> tuple[np.ndarray, ...]:
    """Lay out a tree with so many forks. A shallow leaf becomes forks that lead to copies of it."""
    source = np.zeros(2 * count + 1, dtype=np.int64)
    for fork in range(count):
        node = nodes[source[fork]]
        children = source[fork] if node["is_leaf"] else (node["left"], node["right"])
        source[2 * fork + 1 : 2 * fork + 3] = children
    laid_out = nodes[source]
    values = nodes["value"][source]
    for fork in reversed(range(count)):
        below = slice(2 * fork + 1, 2 * fork + 3)
        values[fork] = values[below] @ laid_out["count"][below] / laid_out["count"][below].sum()
    forks = laid_out[:count]
    columns = forks["feature_idx"].astype(np.int64)
    return columns, forks["num_threshold"], forks["missing_go_to_left"] == 0, values


@numba.njit(cache=True, nogil=True)
def _descend(
    columns: np.ndarray,
    thresholds: np.ndarray,
    missing_right: np.ndarray,
    values: np.ndarray,
    features: np.ndarray,
    moved: np.ndarray,
) -> np.ndarray:
    """Each row's prediction. Adds to `moved` too, unless it is empty.

    All trees go down a level at a time, as the processor can then overlap them.
    """
    sums = np.zeros(len(features))
    nodes = np.empty(len(columns), np.uint32)
    for row in range(len(features)):
        nodes[:] = 0
        while nodes[0] < columns.shape[1]:
            for tree in range(len(columns)):
                node = nodes[tree]
                column = np.uint32(columns[tree, node])
                value = features[row, column]
                right = (value > thresholds[tree, node]) | (np.isnan(value) & missing_right[tree, node])
                nodes[tree] = 2 * node + 1 + right
                if len(moved):
                    moved[row, column] += values[tree, nodes[tree]] - values[tree, node]
        for tree in range(len(columns)):
            sums[row] += values[tree, nodes[tree]]
    return sums
