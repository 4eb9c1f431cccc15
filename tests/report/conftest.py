import json
import re
from dataclasses import replace
from html.parser import HTMLParser
from unittest.mock import patch

import matplotlib
import numpy as np
import pandas as pd
import pytest

import bayes_iohmm as bi
from bayes_iohmm.decision.policy.policies import joined
from bayes_iohmm.report.page import _about_model
from made_up import changed

matplotlib.use("agg")

AWKWARD_NAMES = {
    "U01": "<img src=x onerror=alert(1)>",
    "U02": "</script><!-- $x^$",
    "U03": "Pumpe Süd " + "x" * 80,
    "low": "_low $a$",
    "medium": "</script><b>中",
    "vibration": "_vib $\\frac$ <i>",
}


class Page(HTMLParser):
    """A report as a reader without scripts finds it. `rows` has each cell's text, and its key to sort by."""

    def __init__(self, path):
        super().__init__()
        self.path, self.source = path, path.read_text(encoding="utf-8")
        self.tags, self.rows, self._pieces, self._cell = [], [], [], None
        self.feed(self.source)
        self.text = " ".join("".join(self._pieces).split())
        self.table = pd.DataFrame(self.rows)
        self.charts = json.loads(re.search(r'id="charts">(.*?)</script>', self.source)[1])

    def handle_starttag(self, tag, attributes):
        attributes = dict(attributes)
        self.tags.append((tag, attributes))
        if "data-status" in attributes:
            self.rows.append({"status": attributes["data-status"], "place": int(attributes["data-place"])})
        if "data-key" in attributes:
            self._cell = attributes["class"].split()[0]
            self.rows[-1] |= {self._cell: "", f"{self._cell}_key": float(attributes["data-key"])}

    def handle_endtag(self, tag):
        self._pieces.append(" " * (tag in ("dt", "b", "span")))
        if tag in ("th", "td"):
            self._cell = None

    def handle_data(self, text):
        if self._cell:
            self.rows[-1][self._cell] += text
        if self.cdata_elem is None:
            self._pieces.append(text)


@pytest.fixture(autouse=True)
def _on_one_core():
    with bi.parallel(jobs=1):
        yield


@pytest.fixture(scope="session")
def in_service():
    """Twenty units that run, and five that have failed."""
    return bi.simulate_fleet(25, censored=0.8, seed=2).fleet


@pytest.fixture(scope="session")
def point(point):
    """Without its folds, which every plan would replay."""
    return changed(point, held_out=(), verdict=None)


@pytest.fixture(scope="session")
def posterior(point):
    """Made-up draws, from slow and sturdy to fast and frail. They outnumber those of a unit's charts."""
    model, draws = point.parameters, []
    for speed in np.exp(np.linspace(-0.7, 0.7, 20)):
        odds = model.moves * speed ** np.array([0, 1, 1, 4])  # stay, one stage, two stages, fail
        draws.append(replace(model, moves=odds / odds.sum(axis=-1, keepdims=True)))
    return changed(point, parameters=joined(*draws))


@pytest.fixture(scope="session")
def plan(posterior):
    with bi.parallel(jobs=1):
        return bi.plan(posterior, bi.Costs(20, 120, {"low": 1.0, "medium": 1.25, "high": 1.55}))


@pytest.fixture(scope="session")
def write(tmp_path_factory):
    """Writes a report. As in a job's folder, each model's checks and figures are made only once."""
    made = {}

    def about_model(fit, plan, level):
        key = id(fit), id(plan), level
        if key not in made:
            made[key] = fit, plan, _about_model(fit, plan, level)  # they are kept, so no other gets their id
        return made[key][-1]

    def written(source, data, **options):
        path = tmp_path_factory.mktemp("report") / "report.html"
        with bi.parallel(jobs=1), patch("bayes_iohmm.report.page._about_model", about_model):
            bi.write_report(source, data, path, **options)
        return Page(path)

    return written


@pytest.fixture(scope="session")
def page(write, plan, in_service):
    return write(plan, in_service, horizon=20)


@pytest.fixture(scope="session")
def awkward_names():
    return AWKWARD_NAMES


@pytest.fixture(scope="session")
def awkward_table(history):
    """With names that mean something to HTML or matplotlib, timestamps in a zone, and missing readings."""
    table = history.to_frame()
    table["time"] = pd.Timestamp("2024-01-01", tz="UTC") + pd.to_timedelta(6 * table["time"], "h")
    table.loc[table["unit"] == "U30", "pressure"] = np.nan
    return table.replace(AWKWARD_NAMES).rename(columns=AWKWARD_NAMES)


@pytest.fixture(scope="session")
def awkward_plan(awkward_table, small):
    with bi.parallel(jobs=1):
        return bi.plan(bi.fit(awkward_table, **small | {"project": False}))


@pytest.fixture(scope="session")
def awkward_page(write, awkward_plan, awkward_table):
    return write(awkward_plan, awkward_table)
