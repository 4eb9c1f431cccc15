import io
import json
from dataclasses import replace
from itertools import pairwise

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from pandas.testing import assert_frame_equal

import bayes_iohmm as bi
from bayes_iohmm.data.formats.cmapss import SENSORS
from bayes_iohmm.data.schema import Limit
from bayes_iohmm.monitoring.record import Record
from bayes_iohmm.monitoring.serving import serve
from made_up import changed


def in_order(answers):
    table = pd.DataFrame([answer for answer in answers if answer]) if isinstance(answers, list) else answers
    table = table.assign(
        data_quality=table["data_quality"].astype(object).fillna("")
    )  # as it comes back from CSV
    return table.astype({"unit": str}).sort_values(["unit", "time"]).reset_index(drop=True)


def assert_same(answers, expected):
    answers, expected = in_order(answers), in_order(expected)
    assert set(expected) - set(answers) <= {"due_at"}
    assert_frame_equal(answers, expected[answers.columns], check_dtype=False)


def batch(plan, table, **forecast):
    return plan.decide(table, every_row=True).merge(plan.fit.predict(table, every_row=True, **forecast))


def in_parts(monitor, rows):
    """The answers to batches of 1, 2, 3, ... rows."""
    starts = np.cumsum(np.arange(len(rows) + 1))
    return [
        one
        for start, stop in pairwise(starts[: (starts < len(rows)).sum() + 1])
        for one in monitor.update_many(rows[start:stop])
    ]


def served(plan, content, checkpoint=None):
    sink = io.BytesIO()
    with bi.Monitor(plan, checkpoint=checkpoint) as monitor:
        serve(monitor, io.BytesIO(content), sink)
    return sink.getvalue().decode()


@pytest.fixture(scope="module")
def records(in_service):
    return in_service.to_dict("records")


@pytest.fixture(scope="module")
def expected(plan, in_service):
    return batch(plan, in_service)


@pytest.mark.slow
def test_the_monitor_equals_the_batch_through_gaps_and_replacements(plan, in_service, records):
    monitor = bi.Monitor(plan, level=0.8, horizon=7)
    assert_same(list(map(monitor.update, records)), batch(plan, in_service, level=0.8, horizon=7))


@pytest.mark.slow
def test_it_equals_the_batch_on_resampled_timestamps(history, fit_small, tmp_path):
    def irregular(fleet):
        table = fleet.to_frame()
        minutes = 25 * table["time"] + np.random.default_rng(0).integers(20, size=len(table))
        return table.assign(time=pd.Timestamp("2024-01-01") + pd.to_timedelta(minutes, "min"))

    plan = bi.plan(fit_small(bi.read_fleet(irregular(history), resample="1h")))
    table = irregular(bi.simulate_fleet(2, seed=3).fleet)
    answers = []
    for part in (table[:51], table[51:]):
        with bi.Monitor(plan, checkpoint=tmp_path / "rows.db") as monitor:
            answers += map(monitor.update, part.to_dict("records"))
    assert None in answers
    # A flag within a step comes after that step's answer.
    assert_same(in_order(answers).drop(columns="status"), batch(plan, table).drop(columns="status"))


def test_a_bad_or_repeated_row_changes_nothing(plan, records, expected):
    monitor, answers = bi.Monitor(plan), []
    for record in records[:20]:
        answers.append(monitor.update(record))
        faults = [({}, "already has a row"), ({"unit": ""}, "unit is missing"), ({"time": "soon"}, "time")]
        faults += [({"failed": "maybe"}, "neither yes nor no"), ({None: ["5"]}, "more cells")]
        if not record["failed"] + record["replaced"]:
            faults += [
                ({"time": record["time"] - 0.5}, "goes back"),
                ({"time": record["time"] + 1.5}, "whole"),
            ]
        for fault, message in faults:
            with pytest.raises(bi.InputError, match=message):
                monitor.update(record | fault)
    assert_same(answers + monitor.update_many(records[20:]), expected)


def test_the_last_row_sent_again_with_a_flag_ends_the_life(plan, records, expected):
    monitor, answers = bi.Monitor(plan), []
    ends = [place + 1 for place, record in enumerate(records) if record["failed"] + record["replaced"]]
    for start, stop in pairwise([0, *ends]):
        answers += monitor.update_many(
            record | {"failed": 0, "replaced": 0} for record in records[start:stop]
        )
        assert monitor.update(records[stop - 1]) is None
    assert_same(answers, expected.assign(status="running"))


@pytest.mark.parametrize("from_the_start", [False, True])
def test_a_checkpoint_goes_on_where_it_stopped(plan, records, expected, tmp_path, from_the_start):
    answers, stops = [], [0, 1, 40, len(records) - 30, len(records)]
    for start, stop in pairwise(stops):
        with bi.Monitor(plan, checkpoint=tmp_path / "rows.db") as monitor:
            answers += monitor.update_many(records[0 if from_the_start else start : stop])
    assert_same(answers, expected)
    with Record(tmp_path / "rows.db") as record:
        assert_same(record.answers().drop(columns=["given", "restarts"]), expected)
        assert_same(batch(plan, record.fleet(plan.fit.schema)), expected)


def test_an_answer_that_may_not_have_gone_out_is_sent_again(plan, records, tmp_path):
    with bi.Monitor(plan, checkpoint=tmp_path / "rows.db") as monitor:
        lost = monitor.update(records[0])
    lines = [
        served(plan, json.dumps(row).encode(), tmp_path / "rows.db").splitlines() for row in records[1:3]
    ]
    assert [len(part) for part in lines] == [2, 1]
    assert json.loads(lines[0][0]) == lost


def test_a_batch_that_was_cut_off_goes_out_from_where_it_stopped(plan, records, tmp_path):
    with bi.Monitor(plan, checkpoint=tmp_path / "rows.db") as monitor:
        answers = monitor.update_many(records[:9])
        monitor.confirm(4)
    lines = served(plan, "\n".join(map(json.dumps, records[:10])).encode(), tmp_path / "rows.db").splitlines()
    assert list(map(json.loads, lines[:-1])) == answers[4:]


def test_bad_lines_in_a_batch_cost_no_other_its_answer(plan, in_service, capsys):
    table = in_service[:60]
    lines, row = table.to_csv(index=False).splitlines(), table[30:31].astype(object)
    for place, fault in {10: {"time": "soon"}, 33: {"failed": "maybe"}, 45: {"time": 1e9}, 60: {}}.items():
        lines.insert(place - 1, row.assign(**fault).to_csv(index=False, header=False).strip())
    output = served(plan, "\n".join(lines).encode())
    notes = [note.partition(":")[0] for note in capsys.readouterr().err.splitlines()]
    assert_same(pd.read_csv(io.StringIO(output)), batch(plan, table))
    assert [note for note in notes if not note.endswith("dropped as mistyped.")] == [
        *(f"Skipped line {number}" for number in (10, 33, 45, 60)),
        "Skipped 4 lines in all.",
    ]


@pytest.mark.parametrize("place", [3, 19])
def test_a_row_sent_again_with_other_values_is_a_correction(plan, in_service, place):
    table, monitor = in_service[in_service["unit"] == "U1"][:30], bi.Monitor(plan)
    rows = table.to_dict("records")
    monitor.update_many([*rows[:place], rows[place] | {"vibration": 9.0}, *rows[place + 1 : 20]])
    answers = [monitor.update(rows[place]), *monitor.update_many(rows[20:])]
    assert_same(answers, batch(plan, table).query(f"time >= {rows[19]['time']}"))


def test_a_time_that_starts_again_without_a_flag_corrects_nothing(plan, in_service):
    old, new = (in_service[in_service["unit"] == unit][:20].assign(unit="A") for unit in ("U1", "U2"))
    monitor, refused = bi.Monitor(plan), {}
    answers = monitor.update_many(old[:19])
    for rows in (new[:1], new[1:5], old[19:]):
        answers += monitor.update_many(rows, refused.__setitem__)
    assert_same(answers, batch(plan, old))
    assert ["goes back" in str(problem) for problem in refused.values()] == [True] * 4


def test_a_checkpoint_that_cannot_serve_is_refused_and_left_alone(plan, records, tmp_path):
    path, other = tmp_path / "rows.db", tmp_path / "history.csv"
    other.write_text("unit,time\n" * 100)
    with pytest.raises(bi.InputError, match="not a monitor's checkpoint"):
        bi.Monitor(plan, checkpoint=other)
    assert other.read_text() == "unit,time\n" * 100
    with bi.Monitor(plan, checkpoint=path) as monitor:
        monitor.update(records[0])
        with pytest.raises(bi.InputError, match="Another monitor"):
            bi.Monitor(plan, checkpoint=path)
    stranger = replace(plan, fit=changed(plan.fit, schema=replace(plan.fit.schema, action="speed")))
    with pytest.raises(bi.InputError, match="do not suit this policy"):
        bi.Monitor(stranger, checkpoint=path)


@pytest.mark.parametrize(
    ("encoding", "options"),
    [
        ("utf-8", {}),
        ("utf-8-sig", {"lineterminator": "\r\n"}),
        ("cp1252", {"sep": ";", "decimal": ","}),
        ("utf-16", {"sep": "\t"}),
    ],
)
def test_csv_streams_in_every_form_give_the_same(plan, in_service, encoding, options):
    table = in_service[:30].replace({"U1": "Süd"})
    text = "Plant 3\n\n" + table[:9].to_csv(index=False, **options) + table[9:].to_csv(index=False, **options)
    assert_same(pd.read_csv(io.StringIO(served(plan, text.encode(encoding)))), batch(plan, table))


def test_a_stream_may_have_rules_comments_units_and_a_block_with_another_header(plan, in_service, capsys):
    table = in_service[:30]
    shown = table.assign(temperature=table["temperature"].map("{!r} °C".format))
    first, second = (rows.to_csv(index=False) for rows in (shown[:9], shown.iloc[9:, ::-1]))
    output = served(plan, f"{first}-----\n#group,false\n{second}".encode())
    assert "Skipped line" not in capsys.readouterr().err
    assert_same(pd.read_csv(io.StringIO(output)), batch(plan, table))


def test_json_lines_are_answered_in_kind_and_bad_lines_reported(plan, in_service, capsys):
    lines = in_service[:30].to_json(orient="records", lines=True, double_precision=15).splitlines()
    lines[5:5] = ["[1]", '{"unit": "U1"', lines[4], "x" * 3_000_000, "[" * 100_000]
    output = served(plan, "\n".join(lines).encode())
    notes = capsys.readouterr().err.splitlines()
    assert_same(list(map(json.loads, output.splitlines())), batch(plan, in_service[:30]))
    assert [note.partition(":")[0] for note in notes[:-1]] == [f"Skipped line {n}" for n in range(6, 11)]


def test_a_short_row_is_skipped_and_a_formula_stays_text(plan, capsys):
    text = "unit,time,action,vibration,temperature,pressure,current\nA,1,low,2\n=1+1,1,low,2,55,5,26\n"
    assert [line[:7] for line in served(plan, text.encode()).splitlines()] == ["unit,ti", "'=1+1,1"]
    assert "line 2: The row has 4 cells" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a,b\n1,2\n", "no header"),
        ("unit,time,action,vibration\n", "lacks 3 sensors"),
        ("unit,time,time,action,vibration,temperature,pressure,current\n", "several columns called 'time'"),
        ("x\n" * 500, "no header"),
    ],
)
def test_a_stream_that_can_never_be_read_stops_at_once(plan, text, message):
    with pytest.raises(bi.InputError, match=message):
        served(plan, text.encode())


@pytest.mark.parametrize("name", ["FD001", pytest.param("FD002", marks=pytest.mark.slow)])
def test_cmapss_lines_are_read_as_they_are(real_data, fit_small, tmp_path, name):
    fleet = bi.read_fleet(real_data / "cmapss" / f"train_{name}.txt")
    plan = bi.plan(fit_small(fleet.take(np.arange(15))))
    lines = (real_data / "cmapss" / f"test_{name}.txt").read_bytes().splitlines(keepends=True)[:100]
    (tmp_path / "test.txt").write_bytes(b"".join(lines))
    assert set(plan.fit.schema.sensors) < set(SENSORS)
    assert plan.actions == ("run", "replace")
    assert_same(pd.read_csv(io.StringIO(served(plan, b"".join(lines)))), batch(plan, tmp_path / "test.txt"))


def reading(plan, **changes):
    """The plan, as if its histories had been read in another way."""
    return replace(plan, fit=changed(plan.fit, schema=replace(plan.fit.schema, **changes)))


def test_rows_of_a_dataframe_are_records(plan, in_service):
    monitor, table = bi.Monitor(plan), in_service[:9]
    assert_same([monitor.update(row) for _, row in table.iterrows()], batch(plan, table))


def test_units_first_seen_part_way_equal_the_batch(plan, in_service, capsys):
    table = in_service[in_service["time"].between(30, 40)]
    monitor = bi.Monitor(plan)
    assert_same(list(map(monitor.update, table.to_dict("records"))), batch(plan, table))
    assert "Unit 'U1' is first seen part-way, after 29 steps" in capsys.readouterr().err


def test_a_row_comes_in_any_python_form(plan, in_service):
    frame = in_service[:1]
    forms = [frame, frame.iloc[0], next(frame.itertuples(index=False)), pa.Table.from_pandas(frame)]
    assert_same([bi.Monitor(plan).update(form) for form in forms], pd.concat([batch(plan, frame)] * 4))
    for other, message in [(in_service[:2], "one row at a time"), ([1, 2], "no column names")]:
        with pytest.raises(bi.InputError, match=message):
            bi.Monitor(plan).update(other)


def test_a_unit_past_the_limit_is_told_and_takes_no_more_rows(plan, records, capsys):
    plan = reading(plan, fails_at=Limit("pressure", True, 1000))
    rows = [record for record in records if record["unit"] == "U1"][:5]
    rows[2] = rows[2] | {"pressure": 1000}
    rows.append(rows[2] | {"unit": "B", "time": 1})
    answers = list(map(bi.Monitor(plan).update, rows))
    assert [answer["time"] for answer in answers] == [1, 2, 2, 2, 2, 1]
    assert [answer["status"] for answer in answers] == ["running"] * 2 + ["failed"] * 4
    assert capsys.readouterr().err.count("is past the limit pressure >= 1000") == 2
    table = pd.DataFrame(rows)
    assert_same(answers[-2:], plan.decide(table).merge(plan.fit.predict(table)))


def test_work_orders_end_lives_as_flags_do(plan, in_service, expected):
    ends = in_service[in_service["failed"] + in_service["replaced"] > 0]
    events = ends[["unit", "time"]].assign(event=np.where(ends["failed"], "failure", "replacement"))
    monitor = bi.Monitor(plan, events=events)
    rows = in_service.drop(columns=["failed", "replaced"]).to_dict("records")
    assert_same(in_parts(monitor, rows), expected)


def test_a_log_of_changes_goes_on_from_a_checkpoint(plan, in_service, tmp_path):
    plan, table = reading(plan, on_change=True), in_service.copy()
    table.loc[table["action"] == table.groupby("unit")["action"].shift(), "action"] = None
    table.loc[5::2, "current"] = np.nan
    rows = table.to_dict("records")
    sparse = rows[:3] + [{name: cell for name, cell in row.items() if pd.notna(cell)} for row in rows[3:]]
    answers = []
    for stop in (40, len(rows) - 30, len(rows)):
        with bi.Monitor(plan, checkpoint=tmp_path / "rows.db") as monitor:
            answers += in_parts(monitor, sparse[:stop])
    assert_same(answers, batch(plan, table))
