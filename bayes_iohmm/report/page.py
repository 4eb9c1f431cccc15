"""The report: one HTML file that needs no network."""

from __future__ import annotations

from typing import TYPE_CHECKING

from jinja2 import Environment, PackageLoader, StrictUndefined

from bayes_iohmm.data.reader import as_fleet
from bayes_iohmm.decision.plan import Plan
from bayes_iohmm.prognosis.fitted import Fit
from bayes_iohmm.prognosis.forecast import Future
from bayes_iohmm.storage import PathLike, atomic_path, check_writable

if TYPE_CHECKING:
    from bayes_iohmm.prognosis.fitted import Table


def write_report(
    source: Plan | Fit,
    data: Table,
    path: PathLike,
    *,
    level: float = 0.95,
    horizon: float | None = None,
    future: Future = None,
    cap: float | None = None,
) -> None:
    """Write the report on the units in `data`. The options are those of `Fit.predict`."""
    check_writable(path)
    fit = source.fit if isinstance(source, Plan) else source
    fleet = as_fleet(data, fit.schema)
    units = fit.predict(fleet, level=level, horizon=horizon, future=future, cap=cap)
    if isinstance(source, Plan):
        units = units.join(source.decide(fleet).drop(columns=["unit", "time"]))
    failed = fleet.failed[fleet.latest]
    templates = Environment(loader=PackageLoader(__package__), autoescape=True, undefined=StrictUndefined)
    page = templates.get_template("page.html").render(
        summary=source.summary(),
        table=units[~failed].sort_values("p_fail", ascending=False).round(3),
        failed=list(units["unit"][failed]),
    )
    with atomic_path(path) as temporary:
        temporary.write_text(page, encoding="utf-8")
