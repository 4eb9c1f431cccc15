import csv
import io
import sys

import pandas as pd
import pytest

from bayes_iohmm.common.errors import InputError
from bayes_iohmm.data.formats.writing import write_table
from bayes_iohmm.data.reader import read_fleet

NAMES = ["=1+1", "+A1", "-A1", "@SUM(A1)", "a;=1", '="x"', "007", "NA", "Süd", "a,b", "it's", "'q", "-5"]


def test_names_stay_text_in_a_spreadsheet_and_read_back(tmp_path):
    path = tmp_path / "out.csv"
    write_table(pd.DataFrame({"unit": NAMES, "time": 1, "action": pd.Categorical(NAMES), "=x": -2.5}), path)
    header, *rows = csv.reader(path.read_text("utf-8").splitlines())
    assert header[3] == "'=x"
    written = ["'=1+1", "'+A1", "'-A1", "'@SUM(A1)", "a;'=1", '\'="x"', *NAMES[6:]]
    assert rows == [[name, "1", name, "-2.5"] for name in written]
    fleet = read_fleet(path)
    assert (sorted(fleet.units), fleet.schema.sensors) == (sorted(NAMES), ("=x",))
    assert [fleet.schema.actions[action] for action in fleet.actions] == list(fleet.units)


def test_standard_output_is_utf8_whatever_the_locale(monkeypatch):
    monkeypatch.setattr(sys, "stdout", io.TextIOWrapper(raw := io.BytesIO(), "ascii"))
    write_table(pd.DataFrame({"unit": ["Süd", "\t =1", None], "n": [1, 2, 3]}), None)
    assert raw.getvalue().decode() == "unit,n\nSüd,1\n'\t' =1,2\n,3\n"


def test_an_empty_table_keeps_its_header(monkeypatch):
    monkeypatch.setattr(sys, "stdout", text := io.StringIO())
    write_table(pd.DataFrame(columns=["unit", "time"]))
    assert text.getvalue() == "unit,time\n"


def test_a_failed_write_leaves_the_old_file(saved, monkeypatch):
    def full_disk(*_, **__):
        raise OSError(28, "No space left on device")

    path = saved("old")
    monkeypatch.setattr(pd.DataFrame, "to_csv", full_disk)
    with pytest.raises(InputError, match="No space left"):
        write_table(pd.DataFrame({"a": [1]}), path)
    assert [file.read_text() for file in path.parent.iterdir()] == ["old"]
