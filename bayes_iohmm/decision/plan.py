"""A maintenance policy with the evidence for it: what `plan` returns and `load` reads."""

from dataclasses import dataclass, replace
from datetime import timedelta
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from bayes_iohmm.common.container import save_file
from bayes_iohmm.common.display import Summarised, Summary
from bayes_iohmm.common.errors import InputError
from bayes_iohmm.common.storage import PathLike
from bayes_iohmm.data import present
from bayes_iohmm.data.fleet import Fleet
from bayes_iohmm.data.formats.sources import Source
from bayes_iohmm.data.partitioned import as_fleet_or_partitions, at_time, tabulate
from bayes_iohmm.data.present import Time
from bayes_iohmm.data.reader import Histories, as_fleet
from bayes_iohmm.data.time.column import later
from bayes_iohmm.data.time.step_size import step_in_ticks
from bayes_iohmm.decision.findings import Findings, encoded
from bayes_iohmm.decision.policy.advice import Adviser, Waiting, advice_at_known_states
from bayes_iohmm.decision.policy.beliefs import answers, check_rule
from bayes_iohmm.decision.policy.problem import REPLACE, Problem
from bayes_iohmm.decision.policy.stack_policy import StackPolicy
from bayes_iohmm.decision.studies.baselines import compare
from bayes_iohmm.decision.studies.schedule import PERIODS, Timing, schedule_of, spares_for
from bayes_iohmm.decision.wording import plan_summary, plan_warnings
from bayes_iohmm.prognosis.answers import NOTES, answers_at, asked_rows, notes_at
from bayes_iohmm.prognosis.follower import Moment, Tracker
from bayes_iohmm.prognosis.forecast import Duration, default_horizon, in_time_unit
from pomdp_solver import POMDP

_LATEST_DATE = pd.Timedelta(days=100 * 365)  # ahead; pandas cannot hold dates much further off


@dataclass(frozen=True, eq=False, repr=False)
class Plan(Findings, Summarised):
    """When to replace, and at which capacity to run until then. `plan` makes one, and `load` reads one.

    All comes from all the fit's members, but `bounds`, `policy_map` and `to_pomdp` from the heaviest chain.
    A value is the discounted return from a new unit.

    Attributes
    ----------
    fit : Fit
        The model that was planned for.
    costs : Costs
        As given. If none were, `assumed` is true and a failure costs ten replacements.
    criterion : {"mean", "cvar"}
        By which the policy was picked among the `candidates`.
    chosen : {"gem", "pooled", "cautious"}
        The candidate that decides.
    bounds : tuple of float
        The chosen policy's value on the model that it was solved for, and what no policy can exceed there.
    values : pandas.DataFrame
        A row for each of the `worlds`, whose draws had no say in the choice. It has the value of each
        candidate's policy there, and that of the world's `own` policy.
    savings : pandas.DataFrame
        The table of a short `simulate`, which is the model's own estimate.
    replayed : pandas.DataFrame or None
        The table of `replay` on held-out lives, which is a measurement. None if too few lives failed.

    Examples
    --------
    >>> fit = bi.fit(bi.simulate_fleet(8).fleet, method="gem", form="pace", states=4, classes=1, weight=1)
    >>> plan = bi.plan(fit, bi.Costs(preventive=6, corrective=60))
    >>> plan.chosen, plan.assumed
    ('gem', False)
    """

    @cached_property
    def policy_map(self) -> pd.DataFrame:
        """The heaviest chain's advice at a known `wear_class` (slowest first) and `stage`, both from 1.

        A unit is taken to come to each stage at the capacity that was advised in the one before.
        """
        return advice_at_known_states(self.fit.stack, self.solved[0])

    @property
    def trackers(self) -> list[Tracker]:
        """The models under which the `adviser` wants its beliefs."""
        return self.adviser.policy.trackers

    @cached_property
    def adviser(self) -> Adviser:
        """What answers each row for `decide` and the monitor."""
        return Adviser(self._timing.policy, self._timing)

    @cached_property
    def waiting(self) -> Waiting:
        """What answers in its place where a part is on order."""
        return Waiting(self.fit.stack, self.problem)

    @property
    def warnings(self) -> list[str]:
        """Every reason not to trust the plan, beyond `fit.warnings`."""
        return plan_warnings(self)

    def decide(
        self,
        data: Histories,
        *,
        every_row: bool = False,
        rule: str = "readings",
        max_replacements: int | None = None,
        as_of: Time | None = None,
        events: Source | None = None,
        component: str | None = None,
        age: str | None = None,
        **reading: Any,
    ) -> pd.DataFrame:
        """Say what to do next with each unit, from its rows so far.

        Parameters
        ----------
        data : Fleet, DataFrame or path
            The units' histories.
        every_row : bool
            Answer at every row, and not only at each unit's last.
        rule : {"readings", "hard", "soft", "one-reading"}
            Form beliefs from the full readings; or as in the paper, from each reading's likeliest symbol,
            its shares of all the symbols, or the last row alone.
        max_replacements : int, optional
            Replace only this many units: those for which waiting costs most. The others that are due get a
            capacity, a `due_in` of 0, and what the wait costs as a negative `margin`.
        as_of, events, component, age, **reading
            As for `Fit.predict`: the time of the answers, the work orders, and how to read the table.

        Returns
        -------
        pandas.DataFrame
            `action` is a capacity's name; or "replace": now, or with a lead time, order now; or "inspect",
            where the records cannot say which, and `data_quality` says what to look at. `agreement` is
            the share of draws that favour the advice, and `replace_share` the share that would
            replace. `margin` is what the advice is worth over the next best choice, and `gain` over going
            on as now for a step. `due_in` is the median time until the advice will be to replace, or the
            unit has failed, and for timestamps `due_at` is that date. `status` is "failed" or "replaced" at
            a row that is flagged so, "ordered" while a part is on its way, and otherwise "running".
            `data_quality` is empty, or says what is doubtful.

            `risk` is the chance of failing that waiting adds, and the advice is to replace where it has
            reached `risk_limit`. If there is a choice, `load` is the capacity to run at, whatever the
            action. With stops, `stop` is the one at which the work falls, `due_in` the time until its part
            must be ordered, and `p_fail_before_stop` the chance of not reaching the coming one.

            A unit whose part is on order is told to run on. Its `due_in` is the time until the part comes,
            and a further column `p_fail_waiting` has its chance of failing before then.

        Examples
        --------
        >>> fleet = bi.simulate_fleet(8, censored=0.25).fleet
        >>> fit = bi.fit(fleet, method="gem", form="pace", states=4, classes=1, weight=1)
        >>> bi.plan(fit).decide(fleet, every_row=True)["action"].iloc[0]
        'low'
        """
        check_rule(rule)
        _check_limit(max_replacements, every_row)
        fleet = as_fleet_or_partitions(
            data, self.fit.schema, every_row=every_row, events=events, component=component, age=age, **reading
        )
        fleet = at_time(fleet, as_of, every_row)
        self.fit.mention_unchecked()
        decisions = partial(_decisions, self.waiting, rule, every_row)
        table = tabulate(fleet, partial(decisions, self.adviser, None))
        if max_replacements is not None:
            due = table[(table["action"] == REPLACE) & (table["status"] == "running")]
            by_urgency = due.sort_values("margin", ascending=False, kind="stable").index
            held_back = np.sort(by_urgency[int(max_replacements) :])
            if len(held_back):
                adviser = replace(self.adviser, may_replace=False)
                again = tabulate(fleet, partial(decisions, adviser, set(table["unit"][held_back])))
                table.loc[held_back] = again.set_index(held_back)
        return table

    def schedule(
        self,
        data: Histories,
        *,
        period: Duration | None = None,
        periods: int = PERIODS,
        level: float = 0.95,
        seed: int = 0,
        as_of: Time | None = None,
        events: Source | None = None,
        component: str | None = None,
        age: str | None = None,
        **reading: Any,
    ) -> pd.DataFrame:
        """Forecast the replacements, failures and spend in each coming period, if the advice is followed.

        Each unit in service counts from the time of its answer, and is followed by new ones. A part on
        order counts once: when it comes, or when the unit fails before that.

        Parameters
        ----------
        data : Fleet, DataFrame or path
            The units' histories.
        period : float or timedelta, optional
            The length of a period, which is cut to whole steps. By default, the horizon of `Fit.predict`.
        periods : int
            The number of periods.
        level : float
            The probability within each band.
        seed : int
            The same seed gives the same table.
        as_of, events, component, age, **reading
            As for `Fit.predict`: the time of the answers, the work orders, and how to read the table.

        Returns
        -------
        pandas.DataFrame
            A row for each period from 1, and one for "all". It runs from `start` up to `end`, and has the
            mean of the planned `replacements`, the `failures`, the `parts` that both need, and their
            `spend`. Each has a band, in the columns that end in `_lower` and `_upper`.

        Examples
        --------
        >>> fleet = bi.simulate_fleet(8, censored=0.25).fleet
        >>> fit = bi.fit(fleet, method="gem", form="pace", states=4, classes=1, weight=1)
        >>> bi.plan(fit).schedule(fleet, period=30, periods=3)["end"].tolist()
        [30.0, 60.0, 90.0, 90.0]
        """
        if isinstance(period, timedelta | str):
            period = in_time_unit("period", period, self.fit.schema)
        period = default_horizon(self.fit.stack) if period is None else period
        fleet = as_fleet(data, self.fit.schema, events=events, component=component, age=age, **reading)
        fleet = present.as_of(fleet, as_of)
        return schedule_of(self._timing, fleet, period, periods, level, seed)

    def spares(
        self,
        data: Histories,
        *,
        service_level: float = 0.95,
        seed: int = 0,
        as_of: Time | None = None,
        **reading: Any,
    ) -> int:
        """Say how many spare parts to hold, so that none is lacking within the lead time.

        A planned replacement has its own part ordered in time. So the spares are for the failures in the
        `schedule`, and without a lead time none is needed.

        Parameters
        ----------
        data : Fleet, DataFrame or path
            The units' histories.
        service_level : float
            The chance that the spares are enough.
        seed : int
            The same seed gives the same number.
        as_of, **reading
            As for `Fit.predict`: the time of the answer, the `events`, and how to read the table.

        Returns
        -------
        int

        Examples
        --------
        >>> fleet = bi.simulate_fleet(8, censored=0.25).fleet
        >>> fit = bi.fit(fleet, method="gem", form="pace", states=4, classes=1, weight=1)
        >>> bi.plan(fit, bi.Costs(1, 10, lead_time=5)).spares(fleet, service_level=0.5)
        0
        """
        fleet = present.as_of(as_fleet(data, self.fit.schema, **reading), as_of)
        return spares_for(self._timing, fleet, service_level, seed)

    def simulate(self, *, runs: int = 500, steps: int = 50_000, seed: int = 0) -> pd.DataFrame:
        """Follow the advice, and each baseline, on simulated units.

        Parameters
        ----------
        runs : int
            The number of runs. Each starts with a new unit, in one of the `worlds`.
        steps : int
            The length of a run, which spans many lives.
        seed : int
            The same seed gives the same table.

        Returns
        -------
        pandas.DataFrame
            A row has a `strategy`, its fixed `capacity` and its `setting` (an age or a remaining life).
            `rate` is reward less cost in one unit of time, and `saving` is how much more the policy earns.
            `total`, `discounted`, `failures` and planned `replacements` are those of a mean run, and
            `pm_ratio` is the share of steps spent on the last. Columns that end in `_se` are standard errors.

        Examples
        --------
        >>> fleet = bi.simulate_fleet(8, censored=0.25).fleet
        >>> fit = bi.fit(fleet, method="gem", form="pace", states=4, classes=1, weight=1)
        >>> bi.plan(fit).simulate(runs=10, steps=5000).set_index("strategy")["rate"].idxmax()
        'perfect foresight'
        """
        return compare(self.fit.stack, self.solved, self.baselines, runs, steps, seed)

    def to_pomdp(self) -> POMDP:
        """Build the problem that the heaviest chain's policy was solved for.

        Returns
        -------
        pomdp_solver.POMDP
            Its states are stage by wear class, then a wait if there is a lead time, and last failure.

        Examples
        --------
        >>> fleet = bi.simulate_fleet(8, censored=0.25).fleet
        >>> fit = bi.fit(fleet, method="gem", form="pace", states=4, classes=1, weight=1)
        >>> bi.plan(fit).to_pomdp().state_names
        ('stage1_class1', 'stage2_class1', 'stage3_class1', 'stage4_class1', 'failed')
        """
        return self.problem.pomdp(self.solved[0].model)

    def save(self, path: PathLike) -> None:
        """Write one netCDF file, atomically. It holds the fit too, and `load` reads it.

        Parameters
        ----------
        path : path
            The file to write.

        Examples
        --------
        >>> fleet = bi.simulate_fleet(8, censored=0.25).fleet
        >>> fit = bi.fit(fleet, method="gem", form="pace", states=4, classes=1, weight=1)
        >>> bi.plan(fit, bi.Costs(6, 60)).save("policy.nc")
        >>> bi.load("policy.nc").costs.corrective
        60.0
        """
        save_file(path, "policy", encoded(self))

    def summary(self) -> Summary:
        """The plan in words: its costs, its savings and the reasons to doubt it."""
        return plan_summary(self)

    @cached_property
    def _timing(self) -> Timing:
        return Timing(StackPolicy(self.fit.stack, self.solved))


def _decisions(
    waiting: Waiting, rule: str, every_row: bool, adviser: Adviser, units: set[str] | None, fleet: Fleet
) -> pd.DataFrame:
    """The table of `Plan.decide`, for all the fleet's units or only for these."""

    def advise(lives: Fleet, rows: np.ndarray) -> pd.DataFrame:
        found = answers(adviser.policy, rule, lives, rows, partial(_advice_at, adviser))
        return pd.DataFrame(found, columns=[*adviser.columns, NOTES])

    asked = asked_rows(fleet, every_row, units)
    table = waiting.amend(answers_at(advise, fleet, asked), fleet, asked)
    return with_due_dates(table, fleet, waiting.problem)


def _advice_at(adviser: Adviser, moment: Moment) -> tuple[Any, ...]:
    return *adviser.row(moment), notes_at(moment)


def with_due_dates(table: pd.DataFrame, fleet: Fleet, problem: Problem) -> pd.DataFrame:
    """Put `due_at` into a table of advice if the fleet's times are dates, and `stop` if there are stops."""
    schema = fleet.schema
    times = pd.Index(table["time"]) if len(table) else pd.Index(fleet.times[:1])[:0]  # of the right type
    latest = _LATEST_DATE / pd.Timedelta(1, schema.time_unit) if schema.time_unit else np.inf
    steps = table["due_in"].where(table["due_in"] < latest).to_numpy() / schema.step
    if schema.time_unit and fleet.times.dtype.kind != "m":
        table.insert(table.columns.get_loc("gain") + 1, "due_at", later(times, steps * step_in_ticks(schema)))
    if problem.stops:
        # For a part on order, `due_in` is already the time until it is fitted.
        lead = np.rint(steps) + problem.lead * (table["status"] != "ordered").to_numpy()
        table.insert(table.columns.get_loc("p_fail_before_stop"), "stop", problem.stops.times(times, lead))
    return table


def _check_limit(max_replacements: int | None, every_row: bool) -> None:
    if max_replacements is None:
        return
    is_whole = isinstance(max_replacements, int | np.integer) and not isinstance(max_replacements, bool)
    if not is_whole or max_replacements < 0:
        raise InputError(f"max_replacements is {max_replacements!r}. Give a whole number, 0 or more.")
    if every_row:
        raise InputError(
            "max_replacements shares out today's replacements, so it needs one row for each unit. "
            "Leave out every_row (--every-row) or the limit."
        )
