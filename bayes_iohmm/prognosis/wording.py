"""A fit in plain words and labelled tables: what it has learned, and the reasons not to trust it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayes_iohmm.data.formats.cells import listed
from bayes_iohmm.data.schema import Schema
from bayes_iohmm.features.survival import Lifetimes, Lives
from bayes_iohmm.inference.covariates import EFFECTS, SPREADS
from bayes_iohmm.inference.iohmm import PointFit
from bayes_iohmm.inference.posterior.diagnostics import Diagnostics
from bayes_iohmm.inference.validation import FEW_FAILURES
from bayes_iohmm.model.parameters import Parameters
from bayes_iohmm.prognosis.members.chain import Chain
from bayes_iohmm.prognosis.stack import Stack, Verdict

UNCHECKED = (
    "This model is from an older release, so it cannot detect readings that freeze, jump or change scale, "
    "and data_quality will not report them. Fit it again to have them checked."
)

BAND = 0.025, 0.975
_NORMAL_DRAWS = 1000
_MOST_SURVIVING = 0.7  # at the longest life seen


class Size(NamedTuple):
    lives: int
    failures: int
    rows: int

    @classmethod
    def of(cls, lives: Lives) -> Size:
        return cls(len(lives.failed), int(lives.failed.sum()), int(lives.offsets[-1]))

    def __str__(self) -> str:
        return f"{self.lives:,} lives ({self.failures:,} failed), {self.rows:,} rows"


def describe_sample(sample: Size, method: str) -> str:
    """Say what a partitioned fleet's fit took from a sample."""
    posterior = " NUTS ran on the sample, and its draws were moved to that estimate." * (method == "nuts")
    return (
        f"Settings, health index, stack weights and verdict come from a weighted sample of {sample}. "
        f"GEM then ran on every row.{posterior}"
    )


def describe_members(stack: Stack) -> dict[str, str]:
    """The lines of a summary that say what the members are, and how they were sampled."""
    facts = {}
    chains = [chain for _, chain in stack.leaders]
    for weight, member in zip(stack.weights, stack.members, strict=True):
        share = f"weight {weight:.0%}: " if len(stack.members) > 1 else ""
        facts[member.name.capitalize()] = share + member.description
    limits = [chain.gem.health_index.limit_in(stack.schema) for chain in chains]
    if not stack.schema.fails_at and (limit := next(filter(None, limits), None)):
        facts["Limit"] = (
            f"The failures all came at about {limit}. If that is the rule, give it with --fails-at."
        )
    if sampled := [chain.diagnostics for chain in chains if chain.diagnostics]:
        facts["Sampling"] = _describe_sampling(sampled)
    return facts


def describe_effects(effects: pd.DataFrame) -> dict[str, str]:
    """A line for each attribute, with its clearest effects first."""
    facts = {}
    for name, table in effects.groupby(level="attribute", sort=False):
        clearness = np.abs(np.log(table["life"])) / np.log(table["upper"] / table["lower"])
        rows = table.loc[clearness.sort_values(ascending=False, kind="stable").index].itertuples()
        texts = (
            f"{level}: {life:.2f} times ({lower:.2f} to {upper:.2f})"
            for (_, level), life, lower, upper in rows
        )
        facts[f"Life by {name}"] = listed(texts, 8)
    return facts


def describe_repairs(stack: Stack) -> dict[str, str]:
    if not (count := int(stack.heaviest.gem.evidence.repaired.sum())):
        return {}
    shares = stack.heaviest.parameters.repair[:, 0]
    band = " ({:.0%} to {:.0%})".format(*np.quantile(shares, BAND)) if len(shares) > 1 else ""
    return {
        "Repairs": f"{count:,} in the histories, which undo {shares.mean():.0%} of the wear on average{band}"
    }


def _describe_sampling(chains: Sequence[Diagnostics]) -> str:
    """The worst figures over the members."""
    divergent, saturated, draws = np.sum(
        [(chain.divergences, chain.saturated, chain.draws) for chain in chains], axis=0
    )
    bulk, tail = np.min([(chain.ess_bulk, chain.ess_tail) for chain in chains], axis=0)
    return (
        f"R-hat {max(chain.r_hat for chain in chains):.3f}, ESS {bulk:.0f} in the bulk and {tail:.0f} in the "
        f"tails; of {draws:,} draws, {divergent:,} diverged and {saturated:,} reached the deepest tree"
    )


def fleet_doubts(point: PointFit, verdict: Verdict | None) -> list[str]:
    """The warnings that hold for every chain fitted to these lives."""
    evidence = point.evidence
    found = []
    failures = int(evidence.failed.sum())
    surviving = Lifetimes.of(evidence).kaplan_meier[-1]
    if failures < FEW_FAILURES and evidence.limit is not None:
        found.append(
            f"{f'Only {failures}' if failures else 'None'} of the lives reached the limit, so wear is "
            "assumed to follow the curve seen so far. If it speeds up late, lives will be shorter."
        )
    elif failures == 0:
        found.append(
            "No unit failed, so remaining lives come from the datasheet and from how long these units have "
            "lasted. Fit again when one has failed."
        )
    elif failures < FEW_FAILURES:
        found.append(
            f"Only {failures} of the lives ended in failure, too few to learn how much lives vary or to "
            "check the model. Add more histories that end in failure."
        )
    elif surviving > _MOST_SURVIVING and evidence.limit is None:
        found.append(
            f"No life in the histories is long: {surviving:.0%} of units outlast the longest of them. "
            "Remaining lives far beyond that age are an extrapolation, so go by the chance of failing soon."
        )
    if verdict and not verdict.sensors_help:
        found.append(
            "The sensors add nothing: held-out units were forecast about as well without any readings. So "
            "forecasts rest on age and load. Add sensors that change with wear, or more failures."
        )
    return found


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
    index = pd.MultiIndex.from_tuples(rows, names=["attribute", "level"])
    columns = ["life", "lower", "upper"]
    if not (model := chain.gem.iohmm.attributes):
        return pd.DataFrame(index=index, columns=columns, dtype=float)
    b, spreads = _effect_draws(chain)
    shifts = np.array([model.effects(draw)[0, 1 : 1 + len(draw)] for draw in b])
    has_levels = np.array([bool(one.levels) for one in schema.attributes])[model.owners]
    shifts -= has_levels * ((shifts * model.means) @ (model.owners[:, None] == model.owners))
    return pd.DataFrame(np.quantile(np.exp(-spreads * shifts), [0.5, *BAND], axis=0).T, index, columns)


def _effect_draws(chain: Chain) -> tuple[np.ndarray, np.ndarray]:
    """Draws of the effects and of the wear spread. A point estimate gets them by Laplace's method."""
    point = chain.gem
    posterior = chain.samples.get("posterior")
    if posterior and EFFECTS in posterior and "wear_spread" in posterior:
        spreads = posterior["wear_spread"].to_numpy().reshape(-1, 1)
        return posterior[EFFECTS].to_numpy().reshape(len(spreads), -1), spreads
    model = point.iohmm.attributes
    wear = point.estimate.wear
    rng = np.random.default_rng(0)
    assert model
    information = model.information(point.observe(point.evidence), wear[EFFECTS], point.score().class_probs)
    covariance = np.linalg.inv(information + np.diag(wear[SPREADS][model.owners] ** -2))
    # A standard deviation from n lives has a relative error of 1 / sqrt(2 n).
    errors = rng.normal(0, (2 * point.evidence.failed.sum() + 2) ** -0.5, (_NORMAL_DRAWS, 1))
    effects = rng.multivariate_normal(wear[EFFECTS], covariance, _NORMAL_DRAWS)
    return effects, wear["wear_spread"] * np.exp(errors)
