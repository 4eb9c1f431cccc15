"""The report: HTML files that need no network. Each part has a page, and several share a work list."""

from collections.abc import Callable, Mapping
from functools import partial
from importlib.metadata import version
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jinja2 import Environment, PackageLoader, StrictUndefined, pass_context

from bayes_iohmm.common.errors import InputError
from bayes_iohmm.common.storage import PathLike, atomic_path, check_writable
from bayes_iohmm.data import present
from bayes_iohmm.data.formats.cells import counted, listed
from bayes_iohmm.data.formats.sources import Source
from bayes_iohmm.data.reader import Histories, as_fleet
from bayes_iohmm.data.schema import Schema
from bayes_iohmm.decision.plan import Plan
from bayes_iohmm.decision.policy.rule import CONVINCING
from bayes_iohmm.decision.studies.baselines import FIXED_AGE, best_baselines
from bayes_iohmm.decision.wording import replayed_rules
from bayes_iohmm.monitoring.track_record import TrackRecord
from bayes_iohmm.prognosis.fitted import Fit
from bayes_iohmm.prognosis.forecast import SO_FAR, Duration, Future, check_forecast
from bayes_iohmm.prognosis.wording import UNCHECKED
from bayes_iohmm.report import formats
from bayes_iohmm.report.charts import chart_data
from bayes_iohmm.report.figures import model
from bayes_iohmm.report.figures.style import as_data_url
from bayes_iohmm.report.figures.units import draw_failures
from bayes_iohmm.report.outlook import Outlook, outlook_of
from bayes_iohmm.report.table import agenda_of, statuses, unit_table
from bayes_iohmm.report.trust import age_warnings, quick_check, verdicts
from bayes_iohmm.runtime.progress import warn

# The figures that hold only while the plant is as it was.
_MERITS = ("savings", "calibration", "lifetimes", "paths")

_TEMPLATES = Environment(
    loader=PackageLoader(__package__),
    autoescape=True,
    undefined=StrictUndefined,
    trim_blocks=True,
    lstrip_blocks=True,
)
_TEMPLATES.policies["json.dumps_kwargs"] = {"separators": (",", ":"), "allow_nan": False}
_TEMPLATES.filters |= {
    "band_name": formats.band_name,
    "chance": formats.chance,
    "counted": counted,
    "duration": pass_context(lambda page, value: formats.duration(value, page["schema"])),
    "mean_count": formats.mean_count,
    "moment": pass_context(lambda page, time: formats.moment(time, page["schema"])),
    "number": formats.number,
    "risk_and_limit": formats.risk_and_limit,
    "unit_names": formats.unit_names,
}


def write_report(
    source: Plan | Fit,
    data: Histories,
    path: PathLike,
    *,
    level: float = 0.95,
    horizon: Duration | None = None,
    future: Future = None,
    cap: Duration | None = None,
    as_of: present.Time | None = None,
    events: Source | None = None,
    component: str | None = None,
    age: str | None = None,
    **reading: Any,
) -> None:
    """Write the report on the units in `data`, atomically.

    A unit whose latest life has ended is shown as failed or replaced.

    Parameters
    ----------
    source : Plan or Fit
        From a `Fit` alone, the report gives no advice and no schedule.
    data : Fleet, DataFrame or path
        The units' histories.
    path : path
        The HTML file to write.
    level, horizon, future, cap, as_of
        Those of `Fit.predict`, but without a `future`, each forecast is for the load that is advised. The
        horizon is also the length of the schedule's periods, unless there are stops.
    events, component, age, **reading
        As for `Fit.predict`: the work orders for these rows, and how to read the table.

    Examples
    --------
    >>> fleet = bi.simulate_fleet(8, censored=0.5).fleet
    >>> fit = bi.fit(fleet, method="gem", form="pace", states=4, classes=1, weight=1)
    >>> bi.write_report(fit, fleet, "report.html", horizon=30)
    >>> "4 units in service" in Path("report.html").read_text(encoding="utf-8")
    True
    """
    if not isinstance(source, Plan | Fit):
        raise InputError(f"source is a {type(source).__name__}. Give what `plan`, `fit` or `load` returns.")
    check_writable(path, reads=[data, events])
    fit = source.fit if isinstance(source, Plan) else source
    fleet = as_fleet(data, fit.schema, events=events, component=component, age=age, **reading)
    fleet = present.as_of(fleet, as_of)
    fit.mention_unchecked()
    forecast: dict[str, Any] = {"level": level, "horizon": horizon, "future": future, "cap": cap}
    check_forecast(fit.schema, **forecast)
    advice = source.decide(fleet) if isinstance(source, Plan) else None
    write_page(source, outlook_of(fit, fleet, advice, **forecast), path)


class Page(NamedTuple):
    """What a written page says, for a page above it."""

    plan: Plan | None
    outlook: Outlook
    units: pd.DataFrame  # of `unit_table`
    warnings: list[str]
    track: TrackRecord | None


def write_page(
    source: Plan | Fit,
    outlook: Outlook,
    path: PathLike,
    *,
    component: str = "",
    track: TrackRecord | None = None,
    cache: dict[str, Any] | None = None,
) -> Page:
    """Write the report on an outlook, which for a plan must have advice.

    A `component`'s page leads to the work list. A `track` record with warnings sets aside the fit's merits.
    `cache` keeps what depends only on the source and the level, for the next page. It can be saved as JSON.
    """
    plan = source if isinstance(source, Plan) else None
    fit = source.fit if isinstance(source, Plan) else source
    table = unit_table(outlook, plan)
    cache = {} if cache is None else cache
    if not cache:
        cache |= _about_model(fit, plan, outlook.level)
    warnings = [*cache["warnings"], *age_warnings(fit, outlook.fleet)]
    warn(warnings)
    unchecked = [UNCHECKED] if fit.schema.norms is None else []
    warnings = [*unchecked, *fit.warnings, *warnings, *(plan.warnings if plan else [])]
    outdated = track.warnings if track else []
    images = {name: image for name, image in cache["images"].items() if not (outdated and name in _MERITS)}
    if outlook.fleet.in_service.any():
        images["failures"] = as_data_url(partial(draw_failures, outlook))

    _write_html(
        "page.html",
        path,
        schema=fit.schema,
        component=component,
        fit=fit,
        plan=plan,
        outlook=outlook,
        units=list(table.itertuples()),
        statuses=statuses(plan),
        agenda=agenda_of(plan, outlook, table) if plan and outlook.fleet.in_service.any() else None,
        cap=outlook.cap,
        future=_future_in_words(outlook.future, fit.schema),
        as_advised=outlook.as_advised,
        warnings=warnings,
        track=track,
        outdated=outdated,
        verdicts=cache["verdicts"],
        fixed_age=best_baselines(plan.savings).loc[FIXED_AGE] if plan else None,
        replayed_age=replayed_rules(plan).loc[FIXED_AGE] if plan and plan.replayed is not None else None,
        convincing=CONVINCING,
        members=[member[:2] for member in fit.members],
        drivers=fit.drivers().nlargest(8).loc[lambda shares: shares >= 0.005],
        notes=list(dict.fromkeys([*fit.notes, *outlook.fleet.notes])),
        images=images,
        charts=chart_data(fit, plan, outlook),
    )
    return Page(plan, outlook, table, warnings, track)


def _about_model(fit: Fit, plan: Plan | None, level: float) -> dict[str, Any]:
    checks = quick_check(fit)
    age = f"Age ({formats.time_unit(fit.schema)})"
    figures: dict[str, Callable[..., Any]] = {
        "wear": partial(model.plot_wear, fit, level=level),
        **{move: partial(model.plot_rows, fit, move, level=level) for move in ("advance", "fail")},
        "lifetimes": lambda ax: model.plot_lifetimes(checks, ax=ax).set_xlabel(age),
    }
    if fit.parameters.draws > 1 or len(fit.schema.actions) > 1:
        figures["mean_life"] = partial(model.plot_mean_life, fit, level=level)
    if plan:
        figures["policy_map"] = partial(model.plot_policy_map, plan)
        figures["savings"] = partial(model.plot_savings, plan)
    if len(checks.calibration):
        figures["calibration"] = partial(model.plot_calibration, checks)
    strongest = fit.features[np.abs(fit.gem.health_index.direction).argmax()]
    if strongest in set(checks.paths["feature"]):
        figures["paths"] = partial(model.plot_paths, checks, strongest)
    assurances, warnings = verdicts(fit, checks)
    return {
        "warnings": warnings,
        "verdicts": [assurance._asdict() for assurance in assurances],
        "images": {name: as_data_url(plot) for name, plot in figures.items()},
    }


def _future_in_words(future: Future, schema: Schema) -> str:
    if len(schema.actions) == 1:
        return ""
    if future is None:
        return "each unit goes on with its last action, and switches as often as the histories did"
    if isinstance(future, str) and future == SO_FAR and SO_FAR not in schema.actions:
        return "each unit keeps to its own mix of actions so far"
    if isinstance(future, Mapping):
        shares = (f"{share / sum(future.values()):.0%} at {name}" for name, share in future.items())
        return f"every unit runs {listed(shares)}"
    *first, last = map(str, [future] if isinstance(future, str | int | float) else future)
    return f"every unit runs {f'a step each at {listed(first)}, and then ' if first else ''}at {last}"


def write_work_list(
    path: PathLike,
    decisions: pd.DataFrame,
    parts: Mapping[str, Page],
    addresses: Mapping[str, str],
    spares: Mapping[str, int],
    service_level: float,
    left_out: Mapping[str, str],
) -> None:
    """Write the page for the decisions on several parts. `left_out` says why a component has no plan."""
    words = ["unit", "status", "advice", "changed", "data_quality", "in_service", "on_order"]
    words += ["changes_load", "stop_in", "stop_number", "stop_name", "stop_warning"]
    shown = pd.concat(part.units[words].assign(component=name) for name, part in parts.items())
    rows = decisions.drop(columns=words[1:], errors="ignore").merge(shown, on=["unit", "component"])
    running = rows[rows["in_service"]]
    horizon = rows["horizon"].iloc[0]
    rank = running["status"].map({"inspect": 0, "replace": 1, "ordered": 2})
    is_work = rank.notna() | (running["due_in"] <= horizon) | (running["p_fail"] > 0.5)
    is_work |= running["stop_number"] <= 3
    work = running.assign(rank=rank)[is_work].sort_values("rank", kind="stable")
    at_stops = work[(work["stop_name"] != "") & (work["status"] != "inspect")]
    at_stops = at_stops.sort_values("stop_in", kind="stable")
    machines = running.sort_values("p_fail_any", ascending=False, kind="stable").drop_duplicates("unit")
    outlook = next(iter(parts.values())).outlook
    _write_html(
        "machines.html",
        path,
        schema=outlook.fleet.schema,
        parts=parts,
        addresses=addresses,
        spares=spares,
        left_out=left_out,
        service_level=service_level,
        as_advised=outlook.future is None,
        horizon=horizon,
        now=outlook.now,
        heard=max(part.units["heard"].max() for part in parts.values()),
        outdated={
            name: part.track.warnings for name, part in parts.items() if part.track and part.track.warnings
        },
        work=list(work.itertuples()),
        by_stop={name: list(own.itertuples()) for name, own in at_stops.groupby("stop_name", sort=False)},
        failed=list(rows[rows["status"] == "failed"].itertuples()),
        changes=list(running[running["changes_load"]].drop_duplicates("unit").itertuples()),
        machines=list(machines.itertuples()),
        shown=12,  # rows of each table. The rest are folded away.
        chances=running.set_index(["unit", "component"])["p_fail"].to_dict(),
    )


def _write_html(template: str, path: PathLike, /, **content: Any) -> None:
    page = _TEMPLATES.get_template(template).render(
        content, time_unit=formats.time_unit(content["schema"]), version=version("bayes-iohmm")
    )
    with atomic_path(path) as temporary:
        temporary.write_text(page, encoding="utf-8", errors="replace")
