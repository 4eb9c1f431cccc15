"""A fitted model: what `fit` returns and `load` reads."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from bayes_iohmm.common.codec import Codec, each, record, row
from bayes_iohmm.common.container import Saved, save_file
from bayes_iohmm.common.display import Summarised, Summary
from bayes_iohmm.common.errors import InputError
from bayes_iohmm.common.storage import PathLike
from bayes_iohmm.data.fleet import Fleet
from bayes_iohmm.data.formats.sources import Source
from bayes_iohmm.data.partitioned import as_fleet_or_partitions, at_time, tabulate
from bayes_iohmm.data.present import Time
from bayes_iohmm.data.reader import Histories, as_fleet
from bayes_iohmm.data.schema import Schema
from bayes_iohmm.inference.iohmm import PointFit
from bayes_iohmm.inference.posterior.diagnostics import Diagnostics
from bayes_iohmm.inference.posterior.draws import completed
from bayes_iohmm.inference.posterior.versions import as_trace, groups_of, import_arviz, observed_once
from bayes_iohmm.inference.settings import Settings
from bayes_iohmm.model.lifetime import AgeOnly
from bayes_iohmm.model.parameters import Parameters
from bayes_iohmm.prognosis.answers import answer_table
from bayes_iohmm.prognosis.forecast import Duration, Forecaster, Future, check_forecast
from bayes_iohmm.prognosis.members.base import AgeAlone, Member
from bayes_iohmm.prognosis.members.direct import Direct
from bayes_iohmm.prognosis.older_files import upgraded_model
from bayes_iohmm.prognosis.stack import STACK, Stack, Verdict
from bayes_iohmm.prognosis.wording import (
    UNCHECKED,
    Size,
    describe_effects,
    describe_members,
    describe_repairs,
    describe_sample,
    effect_table,
    fleet_doubts,
    transition_table,
)
from bayes_iohmm.runtime.progress import is_quiet, note

if TYPE_CHECKING:
    import pymc as pm
    import xarray as xr

    from bayes_iohmm.inference.posterior.graph import Graph

_PYMC_DEEPEST_TREE = 10


class WeightedMember(NamedTuple):
    """One model of a stack."""

    name: str
    weight: float
    model: Fit | AgeOnly
    """A chain or the direct member as a `Fit` of its own, or the lifetime that knows only a unit's age."""


@dataclass(frozen=True, eq=False, repr=False)
class Fit(Summarised):
    """How a fleet's machines wear: a weighted set of `members`. `fit` makes one, and `load` reads one.

    Forecasts pool all the members. `parameters`, `settings`, `diagnostics`, `trace` and `model` describe the
    heaviest chain. A point estimate is a `Fit` whose `parameters` hold one draw.

    Attributes
    ----------
    notes : tuple of str
        What was done to the data in reading and screening it.

    Examples
    --------
    >>> fit = bi.fit(bi.simulate_fleet(8).fleet, method="gem", form="pace", states=4)
    >>> [member.name for member in fit.members], fit.method
    (['regular wear'], 'gem')
    """

    stack: Stack
    notes: tuple[str, ...] = ()
    cautions: tuple[str, ...] = ()  # what is doubtful in the histories themselves
    whole: Size | None = None  # of a partitioned fleet, of which `gem.evidence` is then only a sample
    held_out: tuple[tuple[Fit, Fleet], ...] = ()  # the folds behind the verdict, for replay

    @property
    def schema(self) -> Schema:
        """How the histories were read, and so how later tables will be."""
        return self.stack.schema

    @property
    def verdict(self) -> Verdict | None:
        """How it did on held-out units. None where none were held out."""
        return self.stack.verdict

    @property
    def name(self) -> str:
        """The heaviest chain's name."""
        return self.stack.heaviest.name

    @property
    def parameters(self) -> Parameters:
        """The heaviest chain's draws, of which forecasts are made."""
        return self.stack.heaviest.parameters

    @property
    def gem(self) -> PointFit:
        """The heaviest chain's point estimate, with its `objective` after each iteration."""
        return self.stack.heaviest.gem

    @cached_property
    def samples(self) -> Mapping[str, xr.Dataset]:
        """The groups of `trace`, by name."""
        return completed(self.gem, self.stack.heaviest.samples)

    @property
    def diagnostics(self) -> Diagnostics | None:
        """R-hat, ESS, divergences and saturated trees. None for a point estimate."""
        return self.stack.heaviest.diagnostics

    @property
    def method(self) -> str:
        """Either "nuts" for a posterior, or "gem" for a point estimate."""
        return "nuts" if self.stack.heaviest.samples else "gem"

    @property
    def settings(self) -> Settings:
        """The heaviest chain's options, as they were given or chosen."""
        return self.gem.settings

    @property
    def features(self) -> tuple[str, ...]:
        """What the model sees: the sensors, or one index of them."""
        return self.gem.features(self.schema)

    @cached_property
    def members(self) -> tuple[WeightedMember, ...]:
        """The stacked models and their weights, which sum to 1. The heaviest chain comes first."""
        pairs = zip(self.stack.weights, self.stack.members, strict=True)
        return tuple(WeightedMember(member.name, weight, self._alone(member)) for weight, member in pairs)

    def _alone(self, member: Member) -> Fit | AgeOnly:
        if isinstance(member, AgeAlone):
            return member.lifetime
        if isinstance(member, Direct):  # a chain of no weight speaks where it abstains
            return replace(
                self, stack=Stack(self.schema, (self.stack.members[0], member), (0.0, 1.0)), held_out=()
            )
        if len(self.stack.members) == 1:
            return self
        return replace(self, stack=Stack(self.schema, (member,), (1.0,)), held_out=())

    @cached_property
    def point(self) -> Fit:
        """The same members at their GEM estimates, as a fit of one draw."""
        return replace(self, stack=self.stack.point) if self.method == "nuts" else self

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
        """Build a new `model`, with other priors on the named free variables.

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
        >>> import pymc as pm
        >>> fit = bi.fit(bi.simulate_fleet(8).fleet, method="gem", form="pace", states=4)
        >>> fit.model_with(wear_spread=pm.HalfNormal.dist(0.2))["wear_spread"].owner.op.name
        'halfnormal'
        """
        return self._built(priors).model

    def with_trace(self, trace: Any) -> Fit:
        """This fit with the heaviest chain's draws taken from a trace of your own.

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
        >>> history = bi.simulate_fleet(4).fleet
        >>> fit = bi.fit(history, form="pace", states=4, draws=10, tune=10, chains=2)
        >>> trace = fit.trace.sel(chain=[0])  # or: pm.sample(model=fit.model, initvals=fit.initvals)
        >>> fit.with_trace(trace).parameters.draws
        10
        """
        samples = groups_of(trace) if hasattr(trace, "posterior") else {}
        if not samples:
            raise InputError(
                f"trace is a {type(trace).__name__} with no posterior. Give what pm.sample returns."
            )
        chain = self.stack.heaviest.with_samples(samples, Diagnostics.of(samples, _PYMC_DEEPEST_TREE))
        return replace(self, stack=replace(self.stack, members=(chain, *self.stack.members[1:])))

    def __getstate__(self) -> dict[str, Any]:
        """Leave out what is cached, since a PyMC model does not pickle."""
        return {part.name: getattr(self, part.name) for part in fields(self)}

    @property
    def warnings(self) -> list[str]:
        """Every reason not to trust the fit, in plain words."""
        found = [*self.cautions, *fleet_doubts(self.gem, self.verdict)]
        for weight, chain in self.stack.leaders:
            about = f"For {chain.name} (weight {weight:.0%}): " if len(self.stack.members) > 1 else ""
            found += [about + problem for problem in chain.problems]
        return found

    @property
    def typical_life(self) -> float:
        """The median life of the training units, in steps, with the censored ones counted."""
        return self.stack.typical_life

    @property
    def action_mix(self) -> np.ndarray:
        """Each action's share of the training rows."""
        counts = self.gem.evidence.row_multiplicity
        return np.bincount(self.gem.evidence.actions, counts, len(self.schema.actions)) / counts.sum()

    @cached_property
    def effects(self) -> pd.DataFrame:
        """Each attribute's effect: the factor by which a `level` changes a `life`, with its 95% band.

        A level is compared with the whole fleet, and a number with one that is a standard deviation less.
        It is that of the heaviest chain among those that tell speeds apart best.
        """
        chains = [chain for _, chain in self.stack.leaders]
        paced = [chain for chain in chains if chain.gem.settings.form != "warning"]
        return effect_table((paced or chains)[0], self.schema)

    def transitions(self, level: float = 0.95) -> pd.DataFrame:
        """The heaviest chain's transition matrix under each action, averaged over the wear classes.

        Parameters
        ----------
        level : float
            Of the credible band. A point estimate has none.

        Returns
        -------
        pandas.DataFrame
            Rows are by `action` and the stage `from` which a step goes. Columns are by "mean", "lower" or
            "upper", and the stage `to` which it goes. The last stage is "failed".

        Examples
        --------
        >>> fit = bi.fit(bi.simulate_fleet(8).fleet, method="gem", form="pace", states=4)
        >>> fit.transitions().loc["high", "mean"].columns.tolist()
        [1, 2, 3, 4, 'failed']
        """
        check_forecast(self.schema, level=level)
        return transition_table(self.parameters, self.schema, level)

    def predict(
        self,
        data: Histories,
        *,
        level: float = 0.95,
        every_row: bool = False,
        cap: Duration | None = None,
        horizon: Duration | None = None,
        future: Future = None,
        as_of: Time | None = None,
        events: Source | None = None,
        component: str | None = None,
        age: str | None = None,
        **reading: Any,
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
        cap : float, Timedelta or str, optional
            Summarise min(remaining life, cap). For timestamps it may be a duration, such as "2 weeks".
        horizon : float, Timedelta or str, optional
            `p_fail` is the chance that at most this long remains. By default, a tenth of a typical life.
        future : str, list of str or dict, optional
            How the unit will be run: an action's name; a list of them, one for each step, whose last goes
            on; each action's share; or "so-far" for the unit's own mix. By default it goes on with its last
            action, and switches as often as the training units did.
        as_of : str, number or timestamp, optional
            The time that the answers are for. Later rows are left out, and a unit that has been silent may
            have run since. By default it is the latest in the table, unless each unit has a time of its own.
        events, component, age : optional
            Work orders, their component, and the column of ages, as for `read_fleet`.
        **reading
            The further keywords of `as_fleet`, such as `missing` and `running`.

        Returns
        -------
        pandas.DataFrame
            `unit` and `time`; `rul_mean`, `rul_median`, `rul_lower` and `rul_upper` in the unit of time;
            `p_fail` and its `horizon`; the heaviest chain's expected `stage`; a `status` of "running",
            "ordered", "failed" or "replaced"; and `data_quality`, which is empty or says what is doubtful.

        Examples
        --------
        >>> fit = bi.fit(bi.simulate_fleet(8).fleet, method="gem", form="pace", states=4)
        >>> table = fit.predict(bi.simulate_fleet(2, censored=1, seed=1).fleet, level=0.9)
        >>> table[["unit", "rul_lower", "rul_median", "rul_upper"]]
          unit  rul_lower  rul_median  rul_upper
        0   U1       43.0       127.0      301.0
        1   U2       24.0        82.0      214.0
        """
        fleet = as_fleet_or_partitions(
            data, self.schema, every_row=every_row, events=events, component=component, age=age, **reading
        )
        forecaster = Forecaster(self.stack, level=level, cap=cap, horizon=horizon, future=future)
        self.mention_unchecked()
        fleet = at_time(fleet, as_of, every_row)
        return tabulate(fleet, partial(answer_table, forecaster.answers, every_row))

    def mention_unchecked(self) -> None:
        """Say once that a model from an older file cannot check its readings."""
        if self.schema.norms is None and not is_quiet() and not self.__dict__.get("_mentioned"):
            self.__dict__["_mentioned"] = True
            note(UNCHECKED)

    def drivers(
        self,
        data: Histories | None = None,
        *,
        events: Source | None = None,
        component: str | None = None,
        age: str | None = None,
        **reading: Any,
    ) -> pd.DataFrame | pd.Series:
        """Say which sensors drive the forecast, as the members' health indices weigh them.

        Parameters
        ----------
        data : Fleet, DataFrame or path, optional
            The units to explain. Leave it out for the training fleet as a whole.
        events, component, age, **reading
            As for `predict`.

        Returns
        -------
        pandas.DataFrame or pandas.Series
            With `data`, a row for each unit and a column for each sensor: how far it moves the index towards
            failure at the unit's last row, in spreads of the index. Without, each sensor's share of all such
            movement where the training lives ended.

        Examples
        --------
        >>> fit = bi.fit(bi.simulate_fleet(8).fleet, method="gem", form="pace", states=4)
        >>> fit.drivers().idxmax()
        'vibration'
        """
        chains = self.stack.leaders
        sensors = list(self.schema.sensors)
        if data is None:
            at_ends = [(weight, np.asarray(chain.gem.drivers)) for weight, chain in chains]
            moved = np.sum([weight * drivers / (drivers.sum() or 1.0) for weight, drivers in at_ends], axis=0)
            return pd.Series(moved / (moved.sum() or 1.0), sensors, name="share")
        fleet = as_fleet(data, self.schema, events=events, component=component, age=age, **reading)
        fleet = fleet.take(np.flatnonzero(fleet.latest))
        moved = np.sum(
            [weight * chain.gem.health_index.contributions(fleet) for weight, chain in chains], axis=0
        )
        return pd.DataFrame(moved, pd.Index(fleet.units, name="unit"), sensors)

    def save(self, path: PathLike) -> None:
        """Write the fit to one netCDF file, which `load` reads. A failed save leaves an older file whole.

        Parameters
        ----------
        path : str or Path
            By custom, its name ends in ".nc".

        Examples
        --------
        >>> fit = bi.fit(bi.simulate_fleet(8).fleet, method="gem", form="pace", states=4)
        >>> fit.save("model.nc")
        >>> bi.load("model.nc").parameters.stages
        4
        """
        save_file(path, "model", {"model": MODEL.encode(self)})

    def summary(self) -> Summary:
        evidence = self.gem.evidence
        schema = self.schema
        facts = {
            "Data": str(self.whole or Size.of(evidence)),
            **({"Sample": describe_sample(Size.of(evidence), self.method)} if self.whole else {}),
            "Typical life": f"{self.typical_life * schema.step:,.4g} {schema.time_unit}".strip(),
            "Actions": ", ".join(schema.actions)
            + ("" if schema.controllable else " (not the operator's choice)"),
            "Readings": ", ".join(schema.sensors),
        }
        if prior := evidence.life_prior:
            median = f"{prior.median * schema.step:,.4g} {schema.time_unit}".strip()
            facts["Datasheet"] = f"A median life of {median} was expected, to within a factor of two or so"
        facts |= describe_members(self.stack) | describe_effects(self.effects) | describe_repairs(self.stack)
        if self.verdict:
            facts["Verdict"] = str(self.verdict)
        return Summary(
            "Posterior by NUTS" if self.diagnostics else "Point estimate by GEM", facts, self.warnings
        )


# The folds are not saved, since they hold the readings.
MODEL = record(
    Fit,
    stack=STACK,
    notes=each(),
    cautions=each(),
    whole=row(Size, "lives failures rows"),
    held_out=Codec(lambda folds: [], tuple),
)


def saved_model(saved: Saved) -> Fit:
    """Rebuild the model in a file of any format."""
    return MODEL.decode(upgraded_model(saved))
