"""`run`, `update` and `review`, which do in Python what the commands of their names do."""

import inspect
import shlex
import shutil
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import pandas as pd

from bayes_iohmm.common.errors import InputError
from bayes_iohmm.common.storage import PathLike
from bayes_iohmm.common.transaction import locked, transaction
from bayes_iohmm.data.fleet import Fleet
from bayes_iohmm.data.formats.cells import counted, name_key
from bayes_iohmm.data.formats.sources import Source, as_pandas, as_path
from bayes_iohmm.data.later import check_unread
from bayes_iohmm.data.present import Time
from bayes_iohmm.data.reader import Histories, read_fleet
from bayes_iohmm.job.folder import (
    CONTENTS,
    DECISIONS,
    FILES,
    LIVES,
    RECORD,
    REPORT,
    SPARES,
    Contents,
    Prices,
    check_job_folder,
    cost_file,
    prepare_folder,
)
from bayes_iohmm.job.records import (
    UPDATED,
    add_export,
    load_job,
    mark_unknown_fits,
    staged_record,
    track_since_fit,
)
from bayes_iohmm.job.runs import ALL, first_run, read_each, run_again
from bayes_iohmm.job.work_list import one_table, write_answers
from bayes_iohmm.monitoring.record import Record
from bayes_iohmm.monitoring.track_record import TrackRecord
from bayes_iohmm.prognosis.fitting import fit
from bayes_iohmm.runtime.progress import note, quiet, warn

_FORECAST = ("level", "cap", "horizon", "future")
_RUN_FILES = (*FILES, SPARES, CONTENTS, RECORD)


def run(
    data: Histories,
    output: PathLike | None = None,
    *,
    current: Histories | None = None,
    current_events: Source | None = None,
    costs: Prices = None,
    service_level: float | None = None,
    as_of: Time | None = None,
    **keywords: Any,
) -> pd.DataFrame:
    """Fit, forecast, plan and decide, and write the files, the report and a record into a folder.

    With `component="all"`, each component of the work orders gets a model and a plan in a folder of its name,
    and the report is one work list. A component with fewer than three failures is named and left out.

    Parameters
    ----------
    data : Fleet, DataFrame or path
        The histories. Or a folder that `run` wrote, which is fitted again from its record, with the options
        that it had unless others are given.
    output : path, optional
        The folder to write. Leave it out to fit a folder again.
    current : Fleet, DataFrame or path, optional
        The units in service. By default, those in `data` that still run.
    current_events : path or frame, optional
        Their work orders, if they are not those of `events`.
    costs : Costs or path or dict, optional
        As for `plan`. For all the components, it may be a dict with the `Costs` of each.
    service_level : float, optional
        The chance that the spares to hold last through the lead time, by default 0.95.
    as_of : str, number or timestamp, optional
        The time that the answers are for, by default the latest. The fit learns from all the rows.
    **keywords
        Those of `read_fleet`, `fit` and `plan`, and `level`, `cap`, `horizon` and `future` of `Fit.predict`.

    Returns
    -------
    pandas.DataFrame
        The work list of decisions.csv, unrounded: the table of `Plan.decide`, most urgent first, with
        `p_fail` within the `horizon`, the `sensors` behind it, and the earlier advice if it has `changed`.
        Without a `future`, forecasts are for the advised `load`. With stops, the rows are in their order, and
        `stop_warning` marks the units that are unlikely to reach one. For all the components it has a row for
        each `unit` and `component`, with the machine's `p_fail_any`, `likeliest` part and `load`.

    Examples
    --------
    >>> fleet = bi.simulate_fleet(8, censored=0.5).fleet
    >>> work = bi.run(fleet, "plant", method="gem", form="pace", states=4, classes=1, weight=1, symbols=4)
    >>> work["status"].value_counts().to_dict()
    {'running': 4}

    For each component of the work orders, and later again from the folder's record:

    >>> bi.run("readings.csv", "plant", events="orders.csv", component="all")  # doctest: +SKIP
    >>> bi.run("plant")  # doctest: +SKIP
    """
    reading = _taken(keywords, _keywords_of(read_fleet))
    options = {
        "fitting": _taken(keywords, _keywords_of(fit)),
        "planning": _taken(keywords, ("criterion", "symbols")),
        "forecast": _taken(keywords, _FORECAST),
        "service_level": service_level,
    }
    for name in keywords:
        raise InputError(f"There is no option {name!r}. Give those of read_fleet, fit, plan or predict.")
    if current_events is not None and current is None:
        raise InputError("--current-events belongs to the table of --current. Give that too.")
    events = reading.pop("events", None)
    source = as_path(data)
    if output is None or (source and (source / CONTENTS).is_file()):
        folder = _folder_to_fit_again(source, output, [current, events])
        with transaction(folder) as stage:
            decisions = run_again(folder, stage, reading, options | {"costs": cost_file(costs)}, as_of)
    else:
        folder = Path(output)
        prepare_folder(folder, _RUN_FILES, [data, current, current_events, costs, events])
        contents = Contents(fitting={"method": "nuts"}).updated(**options, costs=cost_file(costs))
        with _rereadable(data, events, current, current_events) as tables, transaction(folder) as stage:
            decisions = first_run(folder, stage, tables, reading, contents, as_of)
    written = [LIVES, DECISIONS, SPARES, REPORT] if "component" in decisions else FILES
    note(f"Wrote {', '.join(written)} in {folder}\nOpen {folder / REPORT} first.")
    return decisions


def update(
    folder: PathLike,
    data: Histories | None = None,
    *,
    events: Source | None = None,
    service_level: float | None = None,
    as_of: Time | None = None,
    **keywords: Any,
) -> pd.DataFrame:
    """Add an export to a folder's record, and write its forecasts, decisions and report anew.

    It warns if the failures or the readings since the fit are not what the model expects.

    Parameters
    ----------
    folder : path
        What `run` wrote, for one component or for all.
    data : Fleet, DataFrame or path, optional
        Readings of any period. A row that the record has already replaces the old one.
    events : path or frame, optional
        Work orders of any period. An order that is sent again replaces the old one too.
    service_level, as_of : optional
        As for `run`.
    **keywords
        The other keywords of `as_fleet`, and `level`, `cap`, `horizon` and `future`. The folder remembers
        these and the service level.

    Returns
    -------
    pandas.DataFrame
        The work list, as from `run`.

    Examples
    --------
    >>> fleet = bi.simulate_fleet(8, censored=0.5).fleet
    >>> _ = bi.run(fleet, "plant", method="gem", form="pace", states=4, classes=1, weight=1, symbols=4)
    >>> today = fleet.to_frame().tail(1).assign(failed=1)
    >>> bi.update("plant", today)["status"].value_counts().to_dict()
    {'running': 3, 'failed': 1}
    """
    folder = Path(folder)
    forecast = _taken(keywords, _FORECAST)
    if isinstance(data, Fleet):
        check_unread(events, *keywords.values())
    check_job_folder(folder)
    prepare_folder(folder, [LIVES, DECISIONS, SPARES, REPORT, CONTENTS, RECORD], [data, events])
    with transaction(folder) as stage, staged_record(folder, stage) as record:
        contents, plans = load_job(folder)
        age = keywords.pop("age", None)
        if not contents.is_single and name_key(keywords.pop("component", None) or ALL) != ALL:
            raise InputError(f"{folder} is updated for all its components. Leave out --component.")
        contents = contents.updated(forecast=forecast, service_level=service_level, exports=keywords)
        for name, plan in plans.items():
            contents = contents.checked(plan.fit.schema)
            warn([*plan.fit.warnings, *plan.warnings], name)
        schema = contents.record_schema(contents.schema_of(plan))
        add_export(record, data, events, schema, age=age)
        if not contents.is_single:
            _check_orders(record.orders(schema))
        fleets = read_each(lambda name: record.fleet(contents.schema_of(plans[name]), age=age), plans)
        mark_unknown_fits(record, folder, plans, fleets)
        record.set(UPDATED, True)
        decisions, tracks = write_answers(record, plans, fleets, contents, as_of, stage)
        contents.write(stage)
    note(f"Wrote {', '.join([LIVES, DECISIONS, *[SPARES] * (not contents.is_single), REPORT])} in {folder}")
    _warn(tracks, folder)
    return decisions


def review(folder: PathLike) -> pd.DataFrame:
    """Set each life that has ended since the fit beside what was said of it while it ran.

    Parameters
    ----------
    folder : path
        What `run` wrote, and `update` has added to.

    Returns
    -------
    pandas.DataFrame
        A row for each life, with its `unit`, any `component`, the `time` and `status` of its end, and the
        length of its `life`. `warning` is how long before the end the advice was first to replace or inspect,
        and empty if it never was. `band_held` tells whether the last band held the true life, and
        `bands_held` is the share of all its bands that did. The last answer is quoted too.

    Examples
    --------
    >>> fleet = bi.simulate_fleet(8, censored=0.5).fleet
    >>> _ = bi.run(fleet, "plant", method="gem", form="pace", states=4, classes=1, weight=1, symbols=4)
    >>> _ = bi.update("plant", fleet.to_frame().tail(1).assign(failed=1))
    >>> bi.review("plant")[["unit", "status", "answers"]]
      unit  status  answers
    0   U8  failed        1
    """
    check_job_folder(folder := Path(folder))
    with locked(folder):
        if not (folder / RECORD).exists():
            raise InputError(f"{folder} has no record yet, so nothing can be reviewed. Update it first.")
        contents, plans = load_job(folder)
        tracks = {}
        with Record(folder / RECORD) as record, quiet():
            fleets = {name: record.fleet(contents.schema_of(plan)) for name, plan in plans.items()}
            mark_unknown_fits(record, folder, plans, fleets)
            for name, plan in plans.items():
                answers = record.answers(plan.fit.schema.component)
                tracks[name] = track_since_fit(record, name, plan, fleets[name], answers)
            record.roll_back()
    for name, track in tracks.items():
        failures = f"{name and f'{name}: '}{counted(track.failures, 'failure')}"
        note(f"{failures} since the fit, where {track.expected:.1f} were expected.")
    _warn(tracks, folder)
    table = one_table({name: track.lives for name, track in tracks.items()})
    return table.sort_values("time", kind="stable", ignore_index=True)


@contextmanager
def _rereadable(*sources: Any) -> Iterator[list[Any]]:
    """The sources, with a copy in place of each pipe or Arrow stream, which can be read only once."""

    def copied(number: int, source: Any) -> Any:
        if hasattr(source, "__arrow_c_stream__"):
            return as_pandas(source)
        if (path := as_path(source)) is None or not (path.is_fifo() or path.is_char_device()):
            return source
        copy = Path(scratch, str(number), path.name)
        copy.parent.mkdir()
        with path.open("rb") as pipe, copy.open("wb") as file:
            shutil.copyfileobj(pipe, file)
        return copy

    with TemporaryDirectory() as scratch:
        yield [copied(number, source) for number, source in enumerate(sources)]


def _folder_to_fit_again(source: Path | None, output: PathLike | None, tables: list[Any]) -> Path:
    if source is None or not source.is_dir():
        raise InputError(
            "Name the folder to write with --output (-o). To fit a folder again, give it as the data."
        )
    check_job_folder(source)
    if output is not None and Path(output).resolve() != source.resolve():
        raise InputError(
            f"{source} is fitted again in place. Leave out --output, and to keep it, copy it first."
        )
    if any(table is not None for table in tables):
        raise InputError(
            f"{source} is fitted again from its record. Add readings and orders with update first."
        )
    prepare_folder(source, _RUN_FILES)
    return source


def _check_orders(orders: pd.DataFrame | None) -> None:
    if orders is None:
        raise InputError("Only the work orders tell when each part was renewed. Give them with --events.")
    if "component" not in orders or orders["component"].isna().any():  # each would renew every part
        raise InputError(
            "The work orders have no column 'component'. Add it, to say which part each order is for."
        )


def _warn(tracks: Mapping[str, TrackRecord], folder: Path) -> None:
    for name, track in tracks.items():
        warn(track.warnings, name)
    if any(track.warnings for track in tracks.values()):
        note(f"To fit again from the record: bayes-iohmm run {shlex.quote(str(folder))}")


def _keywords_of(function: Any) -> list[str]:
    return list(inspect.signature(function).parameters)[1:]


def _taken(keywords: dict[str, Any], names: Iterable[str]) -> dict[str, Any]:
    return {name: keywords.pop(name) for name in names if name in keywords}
