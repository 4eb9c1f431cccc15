"""From the record to the work list, and to the tables and pages that hand it over."""

import math
from collections.abc import Mapping
from importlib.metadata import version
from pathlib import Path

import numpy as np
import pandas as pd

from bayes_iohmm.data import present
from bayes_iohmm.data.fleet import Fleet
from bayes_iohmm.data.formats.cells import counted, quoted
from bayes_iohmm.data.formats.writing import write_table
from bayes_iohmm.decision.machines import IN_SERVICE, Part, advice_by_part, joined, with_machine_risk
from bayes_iohmm.decision.plan import Plan
from bayes_iohmm.decision.policy.advice import INSPECT
from bayes_iohmm.decision.policy.problem import REPLACE
from bayes_iohmm.job.folder import DECISIONS, LIVES, REPORT, SOLE, SPARES, Contents, folder_names
from bayes_iohmm.job.records import fingerprint, histories_in, track_since_fit
from bayes_iohmm.monitoring.record import Record
from bayes_iohmm.monitoring.track_record import TrackRecord
from bayes_iohmm.prognosis.answers import answer_table
from bayes_iohmm.prognosis.forecast import Forecaster, default_horizon
from bayes_iohmm.report.outlook import Outlook, outlook_of
from bayes_iohmm.report.page import write_page, write_work_list
from bayes_iohmm.report.table import WARNING_RANKS, stop_columns
from bayes_iohmm.runtime.progress import note

_DIGITS = 3  # significant ones, in the table that is handed over
_DECIMALS = 4  # at most


def write_answers(
    record: Record,
    plans: Mapping[str, Plan],
    stored: Mapping[str, Fleet],
    contents: Contents,
    as_of: present.Time | None,
    folder: Path,
) -> tuple[pd.DataFrame, dict[str, TrackRecord]]:
    """Answer for each part's lives, and keep the answers. Return the work list and the track records."""
    if contents.forecast.get("horizon") is None:  # the parts' chances must be of the same time
        horizon = min(default_horizon(plan.fit.stack) for plan in plans.values())
        contents = contents.updated(forecast={"horizon": horizon})
    fleets = {name: present.as_of(fleet, as_of) for name, fleet in stored.items()}
    earlier = {name: record.answers(plan.fit.schema.component) for name, plan in plans.items()}
    tracks = {}
    listed: set[str] = set()
    for name, lives in fleets.items():
        tracks[name] = track_since_fit(record, name, plans[name], lives, earlier[name])
        in_service = lives.units if histories_in(record) else np.compress(lives.in_service, lives.units)
        listed.update(in_service, tracks[name].lives["unit"])
    if not listed:
        note(
            "No unit is in service, so the tables show each at its last row. "
            "Give --current for those that are."
        )
    parts = {name: Part(plans[name], _of_units(lives, listed)) for name, lives in fleets.items()}

    predicted, outlooks, tables = {}, {}, {}  # by part
    for name, advice in advice_by_part(parts).items():
        plan, lives = parts[name]
        # The table of lives is that of `predict`, whatever the advice.
        predicted[name] = answer_table(Forecaster(plan.fit.stack, **contents.forecast).answers, False, lives)
        is_later = _is_later(earlier[name], advice, fleets[name], stored[name])
        advice = advice.assign(changed=_changes(advice, earlier[name][~is_later]))
        outlook = outlooks[name] = outlook_of(plan.fit, lives, advice, **contents.forecast)
        if not is_later.any():  # a look back is no answer to be judged by
            answers = advice.join(outlook.units[pd.Index(Forecaster.columns).difference(advice.columns)])
            record.add_answers(answers[answers["status"].isin(IN_SERVICE)], plan.fit.schema.component)
        tables[name] = _work_list(plan, advice, outlook)
    decisions = _by_urgency(tables[SOLE] if contents.is_single else with_machine_risk(joined(tables)))
    has_stops = any(plan.problem.stops for plan in plans.values())
    last = [*["stop_warning"] * has_stops, "sensors", "changed"]
    decisions = decisions[[*decisions.columns.drop([*last, "stop_in", "stop_warning"]), *last]]
    if "load" in decisions and contents.forecast.get("future") is not None:
        note("Remaining life and p_fail are for the --future that was given, and not for the advised load.")
    write_table(one_table(predicted), folder / LIVES)
    write_table(rounded(decisions), folder / DECISIONS)
    _write_pages(record, parts, outlooks, tracks, decisions, contents, folder)
    return decisions, tracks


def one_table(tables: Mapping[str, pd.DataFrame]) -> pd.DataFrame:
    return tables[SOLE] if SOLE in tables else joined(tables)


def _of_units(lives: Fleet, units: set[str]) -> Fleet:
    """The lives of these units or, if there are none, of all. Earlier ones show if a renewal took place."""
    return lives.take(np.flatnonzero([unit in units for unit in lives.units])) if units else lives


def _work_list(plan: Plan, advice: pd.DataFrame, outlook: Outlook) -> pd.DataFrame:
    """One part's advice, with its forecasts, its stops and the sensors behind it."""
    sensors = np.array(plan.fit.schema.sensors)
    return advice.assign(
        **outlook.units[["rul_median", "rul_lower", "rul_upper", "p_fail", "horizon"]],
        **stop_columns(plan, outlook)[["stop_in", "stop_warning"]],
        sensors=[", ".join(sensors[_leading(moved)]) for moved in outlook.drivers],
    )


def _is_later(earlier: pd.DataFrame, advice: pd.DataFrame, lives: Fleet, stored: Fleet) -> np.ndarray:
    """Which earlier answers are for later times, if the `lives` are cut short of those `stored`."""
    if earlier.empty or lives.as_recorded.recorded.sum() >= stored.as_recorded.recorded.sum():
        return np.zeros(len(earlier), dtype=bool)
    return (earlier["time"] > earlier["unit"].map(advice.set_index("unit")["time"])).to_numpy()


def _write_pages(
    record: Record,
    parts: Mapping[str, Part],
    outlooks: Mapping[str, Outlook],
    tracks: Mapping[str, TrackRecord],
    decisions: pd.DataFrame,
    contents: Contents,
    folder: Path,
) -> None:
    """Write each part's page and, for several parts, the work list that leads to them."""
    chance = contents.service_level
    homes = folder_names(parts)
    pages = {}
    for name, (plan, _) in parts.items():
        # The record keeps the checks and figures that are the same every day.
        key = [fingerprint(plan), *plan.bounds, contents.forecast.get("level"), version("bayes-iohmm")]
        saved_key, cache = record.get(f"page {name}", (None, None))
        cache = cache if saved_key == key else {}
        path = folder / homes[name] / REPORT
        path.parent.mkdir(exist_ok=True)
        pages[name] = write_page(plan, outlooks[name], path, component=name, track=tracks[name], cache=cache)
        record.set(f"page {name}", (key, cache))
    spares = {name: plan.spares(lives, service_level=chance) for name, (plan, lives) in parts.items()}
    if not contents.is_single:
        stock = {
            "component": list(parts),
            "spares": list(spares.values()),
            "service_level": chance,
            "lead_time": [plan.problem.lead * plan.fit.schema.step for plan, _ in parts.values()],
            "on_order": [page.units["on_order"].sum() for page in pages.values()],
        }
        write_table(pd.DataFrame(stock), folder / SPARES)
        addresses = {name: f"{home}/{REPORT}" for name, home in homes.items()}
        write_work_list(folder / REPORT, decisions, pages, addresses, spares, chance, contents.left_out)
    elif parts[SOLE].plan.problem.lead:
        hold = counted(spares[SOLE], "spare")
        note(f"Hold {hold}, to get through the lead time with a chance of {100 * chance:.4g}%.")
    for name, reason in contents.left_out.items():
        note(f"Warning: the component {quoted(name)} is left out. {reason}")


def _leading(moved: np.ndarray) -> np.ndarray:
    """The strongest three, if they reach a third of the first, and 0.1 spreads of the health index."""
    strongest = np.argsort(-moved, kind="stable")[:3]
    return strongest[moved[strongest] >= max(moved[strongest[0]] / 3, 0.1)]


def _changes(advice: pd.DataFrame, earlier: pd.DataFrame) -> pd.Series:
    """Each unit's last action in the `earlier` answers, where the advice now differs, and otherwise ""."""
    last = earlier.reindex(columns=["unit", "time", "action", "changed"]).drop_duplicates("unit", keep="last")
    last = last.set_index("unit").reindex(advice["unit"]).set_index(advice.index).astype(object)
    # An update that is repeated has the news that the first one had.
    repeated = last["changed"].where(last["time"] == advice["time"].astype(object))
    changed = last["action"].where(last["action"] != advice["action"], repeated)
    return changed.where(changed.notna() & advice["status"].isin(IN_SERVICE), "")


def _by_urgency(table: pd.DataFrame) -> pd.DataFrame:
    """Inspections, then work by its stop, when it is due and what waiting costs, and last the ended lives."""
    cost_of_waiting = table["margin"].where(table["action"] == REPLACE, 0)
    keys = [
        ~table["status"].isin(IN_SERVICE),
        table["action"] != INSPECT,
        table["stop_in"],
        table["stop_warning"].map(WARNING_RANKS),
        table["due_in"],
        -cost_of_waiting,
        -table["p_fail"],
    ]
    return table.iloc[np.lexsort(keys[::-1])].reset_index(drop=True)


def rounded(table: pd.DataFrame) -> pd.DataFrame:
    numbers = table.drop(columns=["time", "stop"], errors="ignore").select_dtypes("float")
    short = numbers.map(_rounded)
    if "risk" in short:  # rounding must not hide on which side of its limit it is
        is_tied = short["risk"] == short["risk_limit"]
        short.loc[is_tied, ["risk", "risk_limit"]] = numbers.loc[is_tied, ["risk", "risk_limit"]].round(8)
    return table.assign(**short)


def _rounded(number: float) -> float:
    """Round to a few significant digits, but keep a whole number whole, and a small one apart from 0."""
    if number == 0 or not math.isfinite(number):
        return number
    decimals = np.clip(_DIGITS - 1 - math.floor(math.log10(abs(number))), 0, _DECIMALS)
    return round(number, decimals) or math.copysign(10**-_DECIMALS, number)
