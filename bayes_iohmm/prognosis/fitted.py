"""A fitted model: what `fit` returns and `load` reads."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field, fields, replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from bayes_iohmm.data.fleet import Fleet, Schema
from bayes_iohmm.data.formats.cells import listed
from bayes_iohmm.data.formats.sources import Source
from bayes_iohmm.data.partitioned import as_fleet_or_partitions, tabulate
from bayes_iohmm.data.reader import Histories, as_fleet
from bayes_iohmm.display import Summarised, Summary
from bayes_iohmm.errors import InputError
from bayes_iohmm.features.preprocessing import Preprocessor
from bayes_iohmm.features.survival import Lifetimes
from bayes_iohmm.inference.estimate import PointFit
from bayes_iohmm.inference.posterior.diagnostics import Diagnostics
from bayes_iohmm.inference.posterior.draws import kept_parameters
from bayes_iohmm.inference.posterior.versions import as_trace, groups_of, import_arviz, observed_once
from bayes_iohmm.inference.saving import point_from_groups, point_to_groups
from bayes_iohmm.inference.settings import Settings
from bayes_iohmm.inference.stacking import Verdict
from bayes_iohmm.model.lifetime import AgeOnly
from bayes_iohmm.model.parameters import Parameters
from bayes_iohmm.prognosis.forecast import Duration, Forecaster, Future
from bayes_iohmm.prognosis.mixture import Chain, Mixture
from bayes_iohmm.prognosis.walk import ask_at, chosen_rows, places, statuses
from bayes_iohmm.prognosis.wording import (
    Size,
    assumed_ages,
    chain_doubts,
    describe_chain,
    describe_sample,
    describe_sampling,
    fleet_doubts,
)
from bayes_iohmm.progress import remind
from bayes_iohmm.storage import PathLike, save_groups

if TYPE_CHECKING:
    import pymc as pm
    import xarray as xr

    from bayes_iohmm.inference.posterior.graph import Graph

AGE_ALONE = "age alone"

_TRACE_GROUPS = ("posterior", "sample_stats", "log_likelihood", "observed_data")
_PYMC_DEEPEST_TREE = 10
_REFITS_SHARE = 0.75  # of their chain's weight


class Member(NamedTuple):
    """One model of a stack."""

    name: str
    weight: float
    model: Fit | AgeOnly
    """A chain as a `Fit` of its own, or the lifetime that knows only a unit's age."""


@dataclass(frozen=True, eq=False, repr=False)
class Fit(Summarised):
    """How a fleet's machines wear: a weighted set of `members`. `fit` makes one, and `load` reads one.

    Forecasts mix all the members. `parameters`, `settings`, `diagnostics`, `trace` and `model` describe the
    heaviest chain. A point estimate is a `Fit` whose `parameters` hold one draw.

    Attributes
    ----------
    schema : Schema
        How the histories were read, and so how later tables will be.
    parameters : Parameters
        The draws that forecasts use.
    diagnostics : Diagnostics or None
        R-hat, ESS, divergences and saturated trees. None for a point estimate.
    notes : tuple of str
        What was done to the data in reading and screening it.

    Examples
    --------
    >>> fit = bi.fit("history.csv")
    >>> [(member.name, member.weight) for member in fit.members]
    >>> fit.predict("in-service.csv")
    """

    schema: Schema
    parameters: Parameters
    gem: PointFit
    samples: Mapping[str, xr.Dataset] = field(default_factory=dict)
    diagnostics: Diagnostics | None = None
    notes: tuple[str, ...] = ()
    others: tuple[Member, ...] = ()  # the members besides the heaviest chain, which the fields above describe
    name: str = "free steps"
    verdict: Verdict | None = None
    """How it did on held-out units. None where too few could be held out, and in files of format 1."""
    held_out: tuple[
        tuple[Fit, Fleet], ...
    ] = ()  # the folds behind the verdict, for replay. They are not saved.
    whole: Size | None = None  # of a partitioned fleet, of which `gem.evidence` is then only a sample
    refits: tuple[Fit, ...] = ()  # the heaviest chain and its index, learned again without each fold of units

    @classmethod
    def of(cls, members: Sequence[Member]) -> Fit:
        first, *others = sorted(members, key=lambda own: (isinstance(own.model, AgeOnly), -own.weight))
        assert isinstance(first.model, Fit)
        return replace(first.model, others=tuple(others))

    @property
    def method(self) -> str:
        """Either "nuts" for a posterior, or "gem" for a point estimate."""
        return "nuts" if self.samples else "gem"

    @property
    def settings(self) -> Settings:
        """The heaviest chain's options, as they were given or chosen."""
        return self.gem.settings

    @property
    def preprocessor(self) -> Preprocessor:
        """What turns readings into the heaviest chain's features."""
        return self.gem.preprocessor

    @property
    def features(self) -> tuple[str, ...]:
        """What the model sees: the sensors, or one index of them."""
        return self.gem.features(self.schema)

    @property
    def members(self) -> tuple[Member, ...]:
        """The stacked models and their weights, which sum to 1. The heaviest chain comes first."""
        weight = 1 - sum(member.weight for member in self.others)
        return Member(self.name, weight, self.heaviest), *self.others

    @cached_property
    def heaviest(self) -> Fit:
        """The heaviest chain, as a fit of its own."""
        return replace(self, others=(), verdict=None, held_out=()) if self.others else self

    @property
    def own_share(self) -> float:
        """The share of the heaviest chain's weight that its `parameters` have. Its `refits` have the rest."""
        return 1 - _REFITS_SHARE * bool(self.refits)

    @property
    def weighted_chains(self) -> list[tuple[float, Fit]]:
        """Each member that is a chain, the heaviest first, and after each its refits."""
        found = []
        for _, weight, model in self.members:
            if isinstance(model, Fit):
                found.append((weight * model.own_share, model))
                found += [(weight * _REFITS_SHARE / len(model.refits), own) for own in model.refits]
        return found

    @cached_property
    def mixture(self) -> Mixture:
        """The members, with the draws that forecasts use."""
        chains = tuple(
            Chain(own.preprocessor, own.parameters, weight) for weight, own in self.weighted_chains
        )
        age_only = next((model for *_, model in self.others if isinstance(model, AgeOnly)), None)
        longest = int(Lifetimes.of(self.gem.evidence).lengths.max())
        return Mixture(self.schema, chains, self.gem.habits, self.typical_life, longest, age_only).thinned()

    @cached_property
    def point(self) -> Fit:
        """The same members at their GEM estimates, as a fit of one draw."""
        if not self.samples:
            return self
        others = tuple(member._replace(model=member.model.point) for member in self.others)
        return replace(
            self, parameters=self.gem.parameters, samples={}, diagnostics=None, others=others, refits=()
        )

    @cached_property
    def trace(self) -> Any:
        """Every draw, for ArviZ. None for a point estimate."""
        return as_trace(self.samples) if self.samples else None

    @property
    def model(self) -> pm.Model:
        """The PyMC model of the heaviest chain, with the training data."""
        return observed_once(self._graph.model)

    @property
    def initvals(self) -> dict[str, np.ndarray]:
        """The GEM estimate of each free variable of `model`, for `pm.sample(initvals=...)`."""
        return dict(self._graph.initvals)

    @cached_property
    def _graph(self) -> Graph:
        return self._built({})

    def _built(self, priors: Mapping[str, Any]) -> Graph:
        import_arviz()
        from bayes_iohmm.inference.posterior.graph import build_graph

        return build_graph(self.gem, self.schema, priors)

    def model_with(self, **priors: Any) -> pm.Model:
        """A new `model`, with other priors on the named free variables.

        Parameters
        ----------
        **priors
            For a name in `model.free_RVs`, an unnamed PyMC distribution. It is resized to fit.

        Returns
        -------
        pymc.Model
            Terms can be added to it without changing `model`. Give its trace to `with_trace`.

        Examples
        --------
        >>> model = fit.model_with(wear_spread=pm.HalfNormal.dist(0.2))
        """
        return self._built(priors).model

    def with_trace(self, trace: Any) -> Fit:
        """This fit, with the heaviest chain's draws taken from a trace of your own.

        Parameters
        ----------
        trace
            What any PyMC sampler gave for `model`, or for one derived from it.

        Returns
        -------
        Fit
            It predicts, plans and saves like any other. The other members and all weights stay as they are.

        Examples
        --------
        >>> mine = fit.with_trace(pm.sample(model=fit.model, initvals=fit.initvals))
        """
        samples = groups_of(trace) if hasattr(trace, "posterior") else {}
        if not samples:
            raise InputError(
                f"trace is a {type(trace).__name__} with no posterior. Give what pm.sample returns."
            )
        return self.with_samples(samples, Diagnostics.of(samples, _PYMC_DEEPEST_TREE))

    def with_samples(self, samples: Mapping[str, xr.Dataset], diagnostics: Diagnostics) -> Fit:
        kept = {name: samples[name].drop_attrs() for name in _TRACE_GROUPS if name in samples}
        parameters = kept_parameters(self.gem, samples)
        return replace(self, parameters=parameters, samples=kept, diagnostics=diagnostics, refits=())

    def __getstate__(self) -> dict[str, Any]:
        """Without what is cached: a PyMC model does not pickle."""
        return {own.name: getattr(self, own.name) for own in fields(self)}

    @property
    def warnings(self) -> list[str]:
        """Every reason not to trust the fit, in plain words."""
        found = fleet_doubts(self.gem, self.verdict)
        for name, weight, chain in self.members:
            if isinstance(chain, Fit):
                about = f"For {name} (weight {weight:.0%}): " if self.others else ""
                problems = chain_doubts(chain.gem) + (chain.diagnostics.problems if chain.diagnostics else [])
                found += [about + problem for problem in problems]
        return found

    @property
    def typical_life(self) -> float:
        """The median life of the training units, in steps, with the censored ones counted."""
        return self.gem.structure.typical_life

    @property
    def action_mix(self) -> np.ndarray:
        """Each action's share of the training rows."""
        actions, counts = self.gem.evidence.actions, self.gem.evidence.row_multiplicity
        return np.bincount(actions, counts, len(self.schema.actions)) / counts.sum()

    def predict(
        self,
        data: Histories,
        *,
        level: float = 0.95,
        every_row: bool = False,
        cap: Duration | None = None,
        horizon: Duration | None = None,
        future: Future = None,
        events: Source | None = None,
        component: str | None = None,
        age: str | None = None,
    ) -> pd.DataFrame:
        """Forecast each unit's remaining life, from its rows up to the one forecast.

        Parameters
        ----------
        data : Fleet, DataFrame or path
            The units, with the columns that the training data had.
        level : float
            Of the credible band from `rul_lower` to `rul_upper`.
        every_row : bool
            Forecast at every row, and not only at each unit's last.
        cap : float or Timedelta, optional
            Summarise min(remaining life, cap).
        horizon : float or Timedelta, optional
            `p_fail` is the chance that at most this long remains. By default, a tenth of a typical life.
        future : str, list of str or dict, optional
            How the unit will be run: an action's name; a list of them, one for each step, whose last goes
            on; each action's share; or "so-far" for the unit's own mix. By default it goes on with its last
            action, and switches as often as the training units did.
        events, component, age : optional
            Work orders, their component, and the column of ages, as for `read_fleet`.

        Returns
        -------
        pandas.DataFrame
            `unit` and `time`; `rul_mean`, `rul_median`, `rul_lower` and `rul_upper` in the unit of time;
            `p_fail` and its `horizon`; the heaviest chain's expected `stage`; and a `status` of "running",
            "failed" or "replaced".

        Examples
        --------
        >>> fit.predict("in-service.csv", level=0.9, horizon=30)
        """
        fleet = as_fleet_or_partitions(
            data, self.schema, every_row=every_row, events=events, component=component, age=age
        )
        forecaster = Forecaster(self.mixture, level=level, cap=cap, horizon=horizon, future=future)
        remind(assumed_ages(self.mixture.chains, fleet))
        return tabulate(fleet, partial(_forecasts, forecaster, every_row))

    def drivers(
        self,
        data: Histories | None = None,
        *,
        events: Source | None = None,
        component: str | None = None,
        age: str | None = None,
    ) -> pd.DataFrame | pd.Series:
        """Which sensors drive the forecast, as the members' health indices weigh them.

        Parameters
        ----------
        data : Fleet, DataFrame or path, optional
            The units to explain. Leave it out for the training fleet as a whole.
        events, component, age : optional
            As for `predict`.

        Returns
        -------
        pandas.DataFrame or pandas.Series
            With `data`, a row for each unit and a column for each sensor: how far it moves the index towards
            failure at the unit's last row, in spreads of the index. Without, each sensor's share of all such
            movement where the training lives ended.

        Examples
        --------
        >>> fit.drivers().nlargest(3)
        """
        chains = [(weight, model) for _, weight, model in self.members if isinstance(model, Fit)]
        sensors = list(self.schema.sensors)
        if data is None:
            moved = np.sum(
                [weight * chain.gem.sensor_shares(len(sensors)) for weight, chain in chains], axis=0
            )
            return pd.Series(moved / (moved.sum() or 1.0), sensors, name="share")
        fleet = as_fleet(data, self.schema, events=events, component=component, age=age)
        fleet = fleet.take(np.flatnonzero(fleet.latest))
        moved = np.sum([weight * chain.preprocessor.contributions(fleet) for weight, chain in chains], axis=0)
        return pd.DataFrame(moved, pd.Index(fleet.units, name="unit"), sensors)

    def save(self, path: PathLike) -> None:
        """Write the fit to one netCDF file, which `load` reads. A failed save leaves an older file whole.

        Parameters
        ----------
        path : str or Path
            By custom, its name ends in ".nc".

        Examples
        --------
        >>> fit.save("model.nc")
        """
        save_groups(path, "model", *self.to_groups())

    def to_groups(self) -> tuple[dict[str, Any], dict[str, xr.Dataset]]:
        header, groups = point_to_groups(self.gem)
        groups |= {**self.samples, "parameters": self.parameters.to_dataset()}
        header |= {
            "schema": self.schema.to_json(),
            "diagnostics": self.diagnostics and asdict(self.diagnostics),
            "notes": self.notes,
            "name": self.name,
            "verdict": self.verdict and asdict(self.verdict),
            "whole": self.whole,
            "others": [],
            "refits": [],
        }
        for number, (name, weight, model) in enumerate(self.others):
            own, arrays = model.to_groups() if isinstance(model, Fit) else (asdict(model), {})
            header["others"].append({"name": name, "weight": weight, "model": own})
            groups |= {f"member{number}_{key}": group for key, group in arrays.items()}
        for number, refit in enumerate(self.refits):
            own, arrays = refit.to_groups()
            header["refits"].append(own)
            groups |= {f"refit{number}_{key}": group for key, group in arrays.items()}
        return header, groups

    @classmethod
    def from_groups(cls, header: dict[str, Any], groups: dict[str, xr.Dataset]) -> Fit:
        others = []
        for number, saved in enumerate(header.get("others", ())):
            own = _with_prefix(f"member{number}_", groups)
            model = cls.from_groups(saved["model"], own) if own else AgeOnly(**_with_tuples(saved["model"]))
            others.append(Member(saved["name"], saved["weight"], model))
        return cls(
            Schema.from_json(header["schema"]),
            Parameters.from_dataset(groups["parameters"]),
            point_from_groups(header, groups),
            {name: groups[name] for name in _TRACE_GROUPS if name in groups},
            header["diagnostics"] and Diagnostics(**header["diagnostics"]),
            tuple(header["notes"]),
            tuple(others),
            header.get("name", cls.name),
            header.get("verdict") and Verdict(**_with_tuples(header["verdict"])),
            whole=Size(*header["whole"]) if header.get("whole") else None,
            refits=tuple(
                cls.from_groups(saved, _with_prefix(f"refit{number}_", groups))
                for number, saved in enumerate(header.get("refits", ()))
            ),
        )

    def summary(self) -> Summary:
        evidence, schema = self.gem.evidence, self.schema
        facts = {
            "Data": str(self.whole or Size.of(evidence)),
            **({"Sample": describe_sample(Size.of(evidence), self.method)} if self.whole else {}),
            "Typical life": f"{self.typical_life * schema.step:,.4g} {schema.time_unit}".strip(),
            "Actions": ", ".join(schema.actions)
            + ("" if schema.controllable else " (not the operator's choice)"),
            "Readings": ", ".join(schema.sensors),
        }
        for name, weight, model in self.members:
            how = describe_chain(model.gem) if isinstance(model, Fit) else "a log-normal lifetime"
            facts[name.capitalize()] = f"weight {weight:.0%}: {how}" if self.others else how
        if sampled := [m.diagnostics for *_, m in self.members if isinstance(m, Fit) and m.diagnostics]:
            facts["Sampling"] = describe_sampling(sampled)
        if held := [
            own.name for _, own in self.weighted_chains if own.samples and own.gem.structure.readings_held
        ]:
            facts["Stages held"] = (
                f"The sampler could not settle the stages' readings and the wear classes for {listed(held)}. "
                "They are held at GEM's estimate, so the posterior leaves out the doubt about them."
            )
        if self.refits:
            facts["Few failures"] = (
                f"Each chain and its health index were also learned {len(self.refits)} times with some units "
                f"left out. Those refits have {_REFITS_SHARE:.0%} of its weight."
            )
        if self.verdict:
            facts["Verdict"] = str(self.verdict)
        return Summary(
            "Posterior by NUTS" if self.diagnostics else "Point estimate by GEM", facts, self.warnings
        )


def _forecasts(forecaster: Forecaster, every_row: bool, fleet: Fleet) -> pd.DataFrame:
    rows = chosen_rows(fleet, every_row)
    answers = ask_at(forecaster.mixture.chains, fleet, rows, forecaster)
    table = places(fleet, rows).join(pd.DataFrame(answers, columns=list(forecaster.columns)))
    return table.assign(status=statuses(fleet, rows))


def _with_prefix(prefix: str, groups: dict[str, xr.Dataset]) -> dict[str, xr.Dataset]:
    return {key.removeprefix(prefix): group for key, group in groups.items() if key.startswith(prefix)}


def _with_tuples(saved: dict[str, Any]) -> dict[str, Any]:
    return {name: tuple(value) if isinstance(value, list) else value for name, value in saved.items()}
