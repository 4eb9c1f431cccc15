"""A fleet's evidence, laid out for the likelihood's kernels."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from bayes_iohmm.data.fleet import rows_of
from bayes_iohmm.features.evidence import Evidence, switching_mix
from bayes_iohmm.model.covariates import log_class_ratios
from bayes_iohmm.model.kernels.emissions import extended, group_rows, outlier_terms, term_pairs
from bayes_iohmm.model.parameters import Parameters


class Observations(NamedTuple):
    """A fleet's evidence, laid out once for the many calls of `score`."""

    # These two follow from parameters, and `under` sets them. One of shape (1, 1) is not in use.
    class_ratios: np.ndarray  # (lives, classes)
    repair: np.ndarray  # (stages, stages)
    offsets: np.ndarray  # (lives + 1,)
    failed: np.ndarray  # (lives,)
    actions: np.ndarray  # (rows,)
    rows: np.ndarray  # (rows, 1 + features), from `extended`
    weights: np.ndarray  # (rows,)
    outlier_terms: np.ndarray  # (rows,)
    groups: np.ndarray  # (rows,)
    group_sets: np.ndarray  # (groups,)
    group_observed: np.ndarray  # (groups, features)
    shared_scatter: np.ndarray  # (groups, features, features)
    life_scatter: np.ndarray  # (lives, features, features): the same by life; or empty
    pairs: np.ndarray  # (terms, 2)
    constant: np.ndarray  # (1,): the part of a row's log-likelihood that no parameter moves
    repaired: np.ndarray  # (rows,): a repair follows, and then another row
    design: np.ndarray  # (lives, terms), from `Evidence.design`
    bands: np.ndarray  # (rows, 4), from `bands_of`; or empty, to sum over all states
    powers: np.ndarray  # (lives,): of each life's likelihood in the whole

    def under(self, model: Parameters) -> Observations:
        """With what attributes and repairs do in the model's first draw."""
        data = self
        if model.effects.shape[-1] > 1:
            ratios = log_class_ratios(self.design, model.effects[0], model.classes)
            data = data._replace(class_ratios=np.exp(ratios))
        return data._replace(repair=model.repair_matrix()) if self.repaired.any() else data


def observe(evidence: Evidence, *, per_action: bool, covariance: str, by_life: bool = False) -> Observations:
    """Lay out evidence for a model with this form of emissions.

    A life first seen part-way is known to have lasted until then. So it runs from new, and the likelihood is
    divided by that of its unseen start, which follows the real lives as one more, of power -1.
    """
    late = np.flatnonzero(evidence.entry)
    powers = np.append(evidence.multiplicity, -evidence.multiplicity[late])
    if len(late):
        evidence = _with_unseen_starts(evidence, late)
    features, weights = (np.array(array, float, order="C") for array in (evidence.features, evidence.weights))
    outliers = float(evidence.outlier_share)
    sets = evidence.actions if per_action else np.zeros_like(evidence.actions)
    # A row of no weight can join any group.
    groups, group_sets, observed = group_rows(np.where(weights[:, None] > 0, features, 0.0), sets)
    rows = extended(features)
    size = features.shape[1]
    # With one covariance and no outliers, y'Py is the same in every stage and can be summed in advance.
    shared = not outliers and not (by_life and len(group_sets) > 1)
    quadratic = {"tied": "none" if shared else "all", "diagonal": "diagonal", "full": "all"}[covariance]
    life_scatter = np.empty((len(powers) if by_life and quadratic == "none" else 0, size, size))
    for life in range(len(life_scatter)):
        of_life = slice(*evidence.offsets[life : life + 2])
        life_scatter[life] = (rows[of_life, 1:].T * weights[of_life]) @ rows[of_life, 1:]
    scatter = np.zeros((len(group_sets), size, size))
    if quadratic == "none":
        order = np.argsort(groups, kind="stable")
        counted = weights * powers.repeat(np.diff(evidence.offsets))
        ends = np.cumsum(np.bincount(groups, minlength=len(group_sets)))
        for group, members in enumerate(np.split(order, ends[:-1])):
            scatter[group] = (rows[members, 1:].T * counted[members]) @ rows[members, 1:]
    repaired = evidence.repaired.copy()
    repaired[evidence.offsets[1:] - 1] = False
    return Observations(
        offsets=np.array(evidence.offsets, dtype=np.int64),
        failed=np.array(evidence.failed, dtype=bool),
        actions=np.array(evidence.actions, dtype=np.int64),
        rows=rows,
        weights=weights,
        outlier_terms=outlier_terms(features, weights, outliers),
        groups=np.array(groups, dtype=np.int64),
        group_sets=np.array(group_sets, dtype=np.int64),
        group_observed=observed,
        shared_scatter=scatter,
        life_scatter=life_scatter,
        pairs=term_pairs(size, quadratic),
        constant=np.array([math.log1p(-outliers)]),
        repaired=repaired,
        design=evidence.design,
        class_ratios=np.ones((1, 1)),
        repair=np.ones((1, 1)),
        bands=np.empty((0, 4), dtype=np.int64),
        powers=powers,
    )


def _with_unseen_starts(evidence: Evidence, late: np.ndarray) -> Evidence:
    whole = evidence.from_new(switching_mix(evidence.offsets, evidence.actions))[0]
    offsets, rows = rows_of(whole.offsets[late], evidence.entry[late] + 1)
    return Evidence(
        np.append(whole.offsets, whole.offsets[-1] + offsets[1:]),
        np.append(whole.failed, np.zeros(len(late), dtype=bool)),
        np.append(whole.actions, whole.actions[rows]),
        np.vstack([whole.features, np.nan * whole.features[rows]]),
        np.append(whole.weights, np.zeros(len(rows))),
        whole.outlier_share,
        repairs=np.append(whole.repaired, np.zeros(len(rows), dtype=bool)),
        attributes=None
        if whole.attributes is None
        else np.vstack([whole.attributes, whole.attributes[late]]),
    )
