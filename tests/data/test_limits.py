import gzip
import subprocess
import sys

import pandas as pd
import pytest

from bayes_iohmm.common.errors import InputError
from bayes_iohmm.data import limits
from bayes_iohmm.data.reader import read_fleet

TABLE = pd.DataFrame({"unit": "a", "time": [1, 2, 3, 30], "action": list("pqrs"), "x": 1.5, "y": 2.5})


@pytest.mark.parametrize("form", ["csv", "parquet", "xlsx"])
@pytest.mark.parametrize(
    ("limit", "value"),
    [
        ("ROWS", 3),
        ("COLUMNS", 4),
        ("CELLS", 19),
        ("SENSORS", 1),
        ("ACTIONS", 3),
        ("BYTES", 50),
        ("GAP_STEPS", 25),
    ],
)
def test_each_limit_holds_for_each_form(tmp_path, monkeypatch, form, limit, value):
    path = tmp_path / f"table.{form}"
    getattr(TABLE, "to_excel" if form == "xlsx" else f"to_{form}")(path, index=False)
    assert len(read_fleet(path).times) == 30
    monkeypatch.setattr(limits, f"MAX_{limit}", value)
    with pytest.raises(InputError, match="the limit"):  # the folder's name has the bare word
        read_fleet(path)


PEAK_GROWTH = """
import re, sys
from bayes_iohmm.data.reader import read_fleet
from bayes_iohmm.common.errors import InputError
def peak():  # ru_maxrss would start at the parent's peak, and hide any growth below that
    return int(re.search("VmHWM:(.*)kB", open("/proc/self/status").read())[1])
before = peak()
for path in sys.argv[1:]:
    try:
        read_fleet(path)
    except InputError as error:
        print(error)
print((peak() - before) // 1024)
"""


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="reads peak memory from /proc")
def test_small_files_that_stand_for_huge_tables_are_refused_without_taking_memory(saved):
    header = gzip.compress(b"unit,time,x\n")
    wide = ",".join(f"x{number}" for number in range(900))
    contents = {
        "20,000,000 rows": header + gzip.compress(b"a,1,1\n" * 2**20) * 500,
        "a line of over": header + gzip.compress(b"1" * 2**22) * 500,
        "gaps add up to": "unit,time,x\na,1,1\na,2,1\na,3,1\na,900000000,1\n",
        "with its gaps filled": f"unit,time,{wide}\n"
        + "".join(f"a,{t}{',1' * 900}\n" for t in (1, 2, 3, 900_000, 900_001)),
    }
    paths = [saved(content, f"{number}.csv") for number, content in enumerate(contents.values())]
    run = subprocess.run(
        [sys.executable, "-c", PEAK_GROWTH, *paths], capture_output=True, text=True, check=True
    )
    *messages, megabytes = run.stdout.splitlines()
    for expected, message in zip(contents, messages, strict=True):
        assert expected in message
    assert int(megabytes) < 200
