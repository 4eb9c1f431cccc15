"""What a chain has learned, as labelled tables with credible bands."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd

from bayes_iohmm.data.schema import Schema
from bayes_iohmm.inference.covariates import EFFECTS, SPREADS
from bayes_iohmm.model.parameters import Parameters
from bayes_iohmm.prognosis.members.chain import Chain

BAND = 0.025, 0.975
_NORMAL_DRAWS = 1000


def transition_table(draws: Parameters, schema: Schema, level: float) -> pd.DataFrame:
    """The table of `Fit.transitions`."""
    shares = draws.initial.sum(axis=2)
    moves = np.einsum("dc,dackm->dakm", shares, draws.moves)
    lower, upper = np.quantile(moves, [(1 - level) / 2, (1 + level) / 2], axis=0)
    states = [*range(1, draws.stages + 1), "failed"]
    index = pd.MultiIndex.from_product([schema.actions, states], names=["action", "from"])
    tables = {}
    for name, figure in {"mean": moves.mean(axis=0), "lower": lower, "upper": upper}.items():
        matrices = replace(draws, moves=figure[None, :, None]).transitions().reshape(len(index), -1)
        known = name == "mean" or draws.draws > 1
        tables[name] = pd.DataFrame(matrices if known else np.nan, index, pd.Index(states, name="to"))
    return pd.concat(tables, axis=1)


def effect_table(chain: Chain, schema: Schema) -> pd.DataFrame:
    """The table of `Fit.effects`."""
    rows = [
        (one.name, level or f"{one.scale:.3g} more")
        for one in schema.attributes
        for level in one.levels or [""]
    ]
    index, columns = pd.MultiIndex.from_tuples(rows, names=["attribute", "level"]), ["life", "lower", "upper"]
    if not (model := chain.gem.iohmm.attributes):
        return pd.DataFrame(index=index, columns=columns, dtype=float)
    b, spreads = _effect_draws(chain)
    shifts = np.array([model.effects(draw)[0, 1 : 1 + len(draw)] for draw in b])
    has_levels = np.array([bool(one.levels) for one in schema.attributes])[model.owners]
    shifts -= has_levels * ((shifts * model.means) @ (model.owners[:, None] == model.owners))
    return pd.DataFrame(np.quantile(np.exp(-spreads * shifts), [0.5, *BAND], axis=0).T, index, columns)


def _effect_draws(chain: Chain) -> tuple[np.ndarray, np.ndarray]:
    """Draws of the effects and of the wear spread. A point estimate gets them by Laplace's method."""
    point, posterior = chain.gem, chain.samples.get("posterior")
    if posterior and EFFECTS in posterior and "wear_spread" in posterior:
        spreads = posterior["wear_spread"].to_numpy().reshape(-1, 1)
        return posterior[EFFECTS].to_numpy().reshape(len(spreads), -1), spreads
    model, wear, rng = point.iohmm.attributes, point.estimate.wear, np.random.default_rng(0)
    assert model
    information = model.information(point.observe(point.evidence), wear[EFFECTS], point.score().class_probs)
    covariance = np.linalg.inv(information + np.diag(wear[SPREADS][model.owners] ** -2))
    # A standard deviation from n lives has a relative error of 1 / sqrt(2 n).
    errors = rng.normal(0, (2 * point.evidence.failed.sum() + 2) ** -0.5, (_NORMAL_DRAWS, 1))
    effects = rng.multivariate_normal(wear[EFFECTS], covariance, _NORMAL_DRAWS)
    return effects, wear["wear_spread"] * np.exp(errors)
