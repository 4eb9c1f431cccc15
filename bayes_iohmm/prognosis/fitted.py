"""A fitted model: what `fit` returns and `load` reads."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import asdict, dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from bayes_iohmm.data.fleet import Schema
from bayes_iohmm.data.formats.cells import counted
from bayes_iohmm.data.reader import Histories, as_fleet
from bayes_iohmm.display import Summarised, Summary
from bayes_iohmm.features.preprocessing import Preprocessor
from bayes_iohmm.inference.estimate import PointFit
from bayes_iohmm.inference.posterior.diagnostics import Diagnostics, point_problems
from bayes_iohmm.inference.posterior.versions import as_trace
from bayes_iohmm.inference.settings import Settings
from bayes_iohmm.model.lifetime import AgeOnly
from bayes_iohmm.model.parameters import Parameters
from bayes_iohmm.prognosis.forecast import Forecaster, Future
from bayes_iohmm.prognosis.mixture import Chain, Mixture
from bayes_iohmm.prognosis.walk import ask_at, chosen_rows, places
from bayes_iohmm.storage import PathLike, save_groups

if TYPE_CHECKING:
    import pymc as pm
    import xarray as xr

_TRACE_GROUPS = ("posterior", "sample_stats")


class Member(NamedTuple):
    """One model of a stack."""

    name: str
    weight: float
    model: Fit | AgeOnly
    """A chain as a `Fit` of its own, or the lifetime that knows only a unit's age."""


@dataclass(frozen=True, eq=False, repr=False)
class Fit(Summarised):
    """How a fleet's machines wear. A point estimate is a `Fit` whose `parameters` hold one draw."""

    schema: Schema
    parameters: Parameters
    gem: PointFit
    samples: Mapping[str, xr.Dataset] = field(default_factory=dict)
    diagnostics: Diagnostics | None = None
    notes: tuple[str, ...] = ()
    others: tuple[Member, ...] = ()  # the members besides the heaviest chain, which the fields above describe

    @property
    def method(self) -> str:
        return "nuts" if self.samples else "gem"

    @property
    def settings(self) -> Settings:
        """As given or as chosen."""
        return self.gem.settings

    @property
    def preprocessor(self) -> Preprocessor:
        return self.gem.preprocessor

    @property
    def features(self) -> tuple[str, ...]:
        """What the model sees: the sensors, or one index of them."""
        return self.gem.features(self.schema)

    @property
    def members(self) -> tuple[Member, ...]:
        """The stacked models and their weights, which sum to 1. The heaviest chain comes first."""
        weight = 1 - sum(member.weight for member in self.others)
        return Member("wear", weight, self.heaviest), *self.others

    @cached_property
    def heaviest(self) -> Fit:
        """The heaviest chain, as a fit of its own."""
        return replace(self, others=()) if self.others else self

    @cached_property
    def mixture(self) -> Mixture:
        """The members, with the draws that forecasts use."""
        chains = tuple(
            Chain(model.preprocessor, model.parameters, weight)
            for _, weight, model in self.members
            if isinstance(model, Fit)
        )
        age_only = next((model for *_, model in self.others if isinstance(model, AgeOnly)), None)
        longest = int(np.diff(self.gem.evidence.offsets).max())
        return Mixture(self.schema, chains, self.gem.habits, self.typical_life, longest, age_only).thinned()

    @cached_property
    def point(self) -> Fit:
        """The GEM estimate."""
        return (
            replace(self, parameters=self.gem.parameters, samples={}, diagnostics=None)
            if self.samples
            else self
        )

    @cached_property
    def trace(self) -> Any:
        """Every draw, for ArviZ. None for a point estimate."""
        return as_trace(self.samples) if self.samples else None

    @cached_property
    def model(self) -> pm.Model:
        """The PyMC model, with the training data and with initial values at the GEM estimate."""
        from bayes_iohmm.inference.posterior.graph import build_model

        return build_model(self.gem, self.schema)

    @property
    def warnings(self) -> list[str]:
        """Every reason not to trust the fit, in plain words."""
        return point_problems(self.gem) + (self.diagnostics.problems if self.diagnostics else [])

    @property
    def typical_life(self) -> float:
        """Of the training units, in steps."""
        return self.gem.structure.typical_life

    @property
    def action_mix(self) -> np.ndarray:
        """Each action's share of the training rows."""
        actions = self.gem.evidence.actions
        return np.bincount(actions, minlength=len(self.schema.actions)) / len(actions)

    def predict(
        self,
        data: Histories,
        *,
        level: float = 0.95,
        every_row: bool = False,
        cap: float | None = None,
        horizon: float | None = None,
        future: Future = None,
    ) -> pd.DataFrame:
        """Remaining life at each unit's last row, or at every row, from the rows up to there.

        level: of the band from `rul_lower` to `rul_upper`.
        cap: summarise min(remaining life, cap).
        horizon: `p_fail` is the chance that at most this long remains. Default: a tenth of a typical life.
        future: an action's name; a list of them, one for each step, whose last goes on; each action's share;
            or "so-far" for the unit's own mix. By default a unit goes on with its last action and switches as
            often as the training units did, to its own mix as far as units differ and else to the fleet's.
        """
        fleet = as_fleet(data, self.schema)
        forecaster = Forecaster(self.mixture, level=level, cap=cap, horizon=horizon, future=future)
        rows = chosen_rows(fleet, every_row)
        answers = ask_at(self.mixture.chains, fleet, rows, forecaster)
        return places(fleet, rows).join(pd.DataFrame(answers, columns=list(forecaster.columns)))

    def save(self, path: PathLike) -> None:
        """Write one netCDF file, atomically."""
        save_groups(path, "model", *self.to_groups())

    def to_groups(self) -> tuple[dict[str, Any], dict[str, xr.Dataset]]:
        header, groups = self.gem.to_groups()
        diagnostics = self.diagnostics and asdict(self.diagnostics)
        header |= {"schema": self.schema.to_json(), "diagnostics": diagnostics, "notes": self.notes}
        return header, {**groups, **self.samples, "parameters": self.parameters.to_dataset()}

    @classmethod
    def from_groups(cls, header: dict[str, Any], groups: dict[str, xr.Dataset]) -> Fit:
        return cls(
            Schema.from_json(header["schema"]),
            Parameters.from_dataset(groups["parameters"]),
            PointFit.from_groups(header, groups),
            {name: groups[name] for name in _TRACE_GROUPS if name in groups},
            header["diagnostics"] and Diagnostics(**header["diagnostics"]),
            tuple(header["notes"]),
        )

    def summary(self) -> Summary:
        evidence, parameters, schema, figures = (
            self.gem.evidence,
            self.parameters,
            self.schema,
            self.diagnostics,
        )
        seen = "one health index learned from " if self.preprocessor.health else ""
        baseline = self.preprocessor.baseline_rows
        facts = {
            "Data": f"{len(evidence.failed):,} lives ({evidence.failed.sum():,} failed), "
            f"{len(evidence.actions):,} rows",
            "Typical life": f"{self.typical_life * schema.step:,.4g} {schema.time_unit}".strip(),
            "Actions": ", ".join(schema.actions)
            + ("" if schema.controllable else " (not the operator's choice)"),
            "Readings": seen + ", ".join(schema.sensors),
            "Baseline": f"each unit's first {baseline} rows" if baseline else "none",
            "States": counted(parameters.stages, "stage")
            + (f" x {parameters.classes} wear classes" if parameters.classes > 1 else "")
            + ", and failure",
        }
        if figures:
            facts["Sampling"] = (
                f"R-hat {figures.r_hat:.3f}, ESS {figures.ess_bulk:.0f}, "
                f"{figures.divergences} of {figures.draws:,} draws divergent"
            )
        return Summary("Posterior by NUTS" if figures else "Point estimate by GEM", facts, self.warnings)
