import contextlib
from datetime import datetime, timedelta

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from bayes_iohmm.common.errors import InputError
from bayes_iohmm.data.formats.cells import label
from bayes_iohmm.data.formats.numerals import Numbers, parse_reading
from bayes_iohmm.data.formats.writing import write_table
from bayes_iohmm.data.reader import as_fleet, read_fleet
from bayes_iohmm.monitoring.record import Record

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
quick = settings(
    max_examples=60, derandomize=True, database=None, deadline=None, suppress_health_check=list(HealthCheck)
)
names = st.text("aB7 ,;\"'=+-@#.ü\t\n|", min_size=1, max_size=5).map(label).filter(bool)
readings = st.floats(-1e12, 1e12) | st.just(np.nan)


@st.composite
def tables(draw):
    """Rows of a few units in time order, with gaps and with new lives."""
    rows, stamps = [], draw(st.booleans())
    for unit in draw(st.lists(names, min_size=1, max_size=3, unique=True)):
        time, failed = draw(st.integers(0, 9)), True
        for gap in [1, 1, *draw(st.lists(st.sampled_from([1, 1, 1, 2, 7]), max_size=6))]:
            time, failed = time + gap, len(rows) > 1 and not failed and draw(st.integers(0, 4)) == 0
            when = datetime(2024, 1, 31) + timedelta(hours=time) if stamps else time
            rows.append(
                [unit, when, draw(st.sampled_from("pq")), draw(readings), len(rows) % 3 + 0.5, failed]
            )
    return pd.DataFrame(rows, columns=["unit", "time", "action", "x", "y", "failed"])


@quick
@given(tables(), st.sampled_from(",;\t|"), st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]), st.data())
def test_any_spelling_and_order_gives_the_tables_values(saved, table, separator, encoding, data):
    shuffled = table.iloc[data.draw(st.permutations(range(len(table))))]
    text = shuffled.to_csv(sep=separator, decimal=data.draw(st.sampled_from(".,")), index=False)
    fleet = read_fleet(saved(text.encode(encoding)), sensors=["x", "y"])
    ours, theirs = (rows.sort_values(["unit", "time"]) for rows in (fleet.to_frame(), table))
    for column in table:
        np.testing.assert_array_equal(ours[column], theirs[column])


@quick
@given(tables())
def test_a_written_fleet_reads_back(tmp_path, assert_same, table):
    fleet = read_fleet(table, sensors=["x", "y"])
    write_table(fleet.to_frame(), tmp_path / "fleet.csv")
    assert_same(as_fleet(tmp_path / "fleet.csv", fleet.schema), fleet)


def fitted(table, step):
    stamps = table.time.dtype.kind == "M"
    return read_fleet(table, sensors=["x", "y"], resample=step and (f"{step}h" if stamps else step))


@quick
@given(tables(), st.sampled_from([None, 2, 3]), st.integers(1, 8))
def test_later_rows_change_no_earlier_one(table, step, rows):
    whole = fitted(table, step)
    prefix = as_fleet(table.groupby("unit").head(rows), whole.schema)
    for unit in set(whole.units):
        short, long = (np.array(fleet.units)[fleet.life_of_row] == unit for fleet in (prefix, whole))
        for field in ("times", "actions", "readings", "recorded", "ages"):
            np.testing.assert_array_equal(
                getattr(prefix, field)[short], getattr(whole, field)[long][: short.sum()]
            )


@st.composite
def records(draw):
    """A table with any mix of the ways that plants keep records, and the keywords that read it."""
    table, step = draw(tables()), draw(st.sampled_from([None, 2, 3]))
    hour = pd.Timedelta(hours=1) if table.time.dtype.kind == "M" else 1
    options = {"sensors": ["x", "y"], "resample": step and step * hour, "on_change": draw(st.booleans())}
    if draw(st.booleans()):
        options["fails_at"] = draw(st.sampled_from(["y>=2", "y<=1", "y>=9"]))
    if draw(st.booleans()):
        table["gear"], options["action"] = np.arange(len(table)) // 2 % 2, ["action", "gear"]
    if draw(st.booleans()):
        table["alarm"], options["sensors"] = table.y > 1, ["x", "y", "alarm"]
    if draw(st.booleans()):
        table["hours"], options["age"] = draw(st.integers(0, 30)) + table.groupby("unit").cumcount(), "hours"
    if draw(st.booleans()):
        options["missing"] = [1]
    if draw(st.booleans()):
        stops = np.array(
            draw(st.lists(st.sampled_from(["on", "on", "off", ""]), min_size=len(table), max_size=len(table)))
        )
        ends = table.filter(["failed", "replaced"]).any(axis=1) | (np.arange(len(table)) == 0)
        table["state"], options["running"] = np.where(ends, "on", stops), "state=on"
    elif draw(st.booleans()):
        events = table[["unit", "time"]].iloc[draw(st.lists(st.integers(0, len(table) - 1), max_size=3))]
        kinds = np.resize(["failure", "replacement"], len(events))
        options["events"] = events.assign(
            time=events.time - draw(st.sampled_from([0, 4])) * hour, event=kinds
        )
    return table, options


@pytest.mark.slow
@quick
@given(records())
def test_rows_recorded_one_by_one_give_the_tables_lives(assert_same, case):
    table, options = case
    fleet = read_fleet(table, **options)
    with Record(None) as record:
        for row in range(len(table)):
            record.add_readings(table[row : row + 1], fleet.schema)
        if "events" in options:
            record.add_orders(options["events"], fleet.schema)
        for found in (record.fleet(fleet.schema), record.history(fleet.schema, sensors=options["sensors"])):
            assert_same(found, fleet)
            assert found.entry.tolist() == fleet.entry.tolist()


@pytest.mark.slow
@quick
@given(records())
def test_a_table_reads_the_same_by_its_schema_from_arrow_and_from_a_folder(
    tmp_path_factory, assert_same, case
):
    table, options = case
    fleet, folder = read_fleet(table, **options), tmp_path_factory.mktemp("units")
    for number, (_, rows) in enumerate(table.groupby("unit")):
        write_table(rows, folder / f"{number}.csv")
    again = [as_fleet(table, fleet.schema, events=options.get("events"))]
    again += [read_fleet(source, **options) for source in (pa.Table.from_pandas(table), folder)]
    # A log of changes gives means of the step before, and cannot write "no reading" as an empty cell.
    if not (options["on_change"] and (options["resample"] or "missing" in options)):
        again.append(as_fleet(fleet.to_frame(), fleet.schema))
    for other in again:
        assert_same(other, fleet)
        assert other.entry.tolist() == fleet.entry.tolist()


@quick
@given(st.lists(st.text("0123456789.,-+eE ()nafix\n", max_size=7) | st.floats().map(repr), min_size=1))
def test_numbers_in_bulk_are_the_numbers_one_by_one(cells):
    np.testing.assert_array_equal(
        Numbers.of_text(pa.array(cells)).values, [parse_reading(c)[0] for c in cells]
    )


@quick
@given(tables(), st.lists(st.tuples(st.floats(0, 1), st.integers(0, 3), st.binary(max_size=3)), max_size=4))
def test_a_damaged_file_gives_a_sound_fleet_or_a_message(saved, table, edits):
    content = bytearray(table.to_csv(index=False).encode())
    for where, length, new in edits:
        start = int(where * len(content))
        content[start : start + length] = new
    with contextlib.suppress(InputError):
        fleet = read_fleet(saved(bytes(content)))
        assert fleet.offsets[-1] == len(fleet.times) == len(fleet.actions) == len(fleet.readings)
        assert fleet.recorded[fleet.offsets[:-1]].all()
        assert not np.isinf(fleet.readings).any()
