"""A monitor between two streams of CSV or JSON lines. It takes the waiting lines as one batch."""

from __future__ import annotations

import codecs
import csv
import io
import itertools
import json
import math
from collections.abc import Iterable, Iterator, Sequence
from typing import IO

from bayes_iohmm.common.errors import InputError
from bayes_iohmm.data import limits
from bayes_iohmm.data.columns.sensors import find_sensors
from bayes_iohmm.data.formats import cmapss
from bayes_iohmm.data.formats.cells import columns_for, counted, label, matches, quoted
from bayes_iohmm.data.formats.delimited import (
    HEADER_SEARCH_ROWS,
    Header,
    encoding_of,
    find_header,
    split_lines,
)
from bayes_iohmm.data.formats.raw_table import Keys
from bayes_iohmm.data.formats.writing import safe_cell
from bayes_iohmm.data.later import unseen_conditions
from bayes_iohmm.data.schema import Schema
from bayes_iohmm.monitoring.intake import Cells, Problems
from bayes_iohmm.monitoring.monitor import Answer, Monitor
from bayes_iohmm.runtime.progress import note

_BATCH_BYTES = 2**17


def serve(monitor: Monitor, source: io.BufferedIOBase, sink: IO[bytes]) -> None:
    """Answer each line of a stream: in JSON lines if the rows are, and otherwise in CSV."""
    layout = LineFormat(monitor.schema)
    numbers = itertools.count(1)
    skipped = 0

    def send(answers: Iterable[Answer]) -> None:
        for answer in answers:  # one at a time, so that a kill repeats at most one
            _write_line(answer, monitor.columns, layout.form, sink)
            monitor.confirm(1)

    for batch in waiting_lines(source):
        lines = {next(numbers): line for line in batch}
        if layout.form is None:
            if not any(map(layout.detect, batch)):
                continue
            if layout.form != "json":
                _write_line({name: name for name in monitor.columns}, monitor.columns, layout.form, sink)
            send(monitor.all_unconfirmed)
        answers, problems = _answer(lines, layout, monitor)
        for number, problem in sorted(problems.items()):
            note(f"Skipped line {number}: {problem}")
        skipped += len(problems)
        send(answers)
    if layout.is_empty:
        note("The input was empty.")
    elif layout.form is None:
        raise layout.unknown()
    if skipped:
        note(f"Skipped {counted(skipped, 'line')} in all.")


def _answer(lines: dict[int, str], layout: LineFormat, monitor: Monitor) -> tuple[list[Answer], Problems]:
    """Answer one batch of numbered lines."""
    records: dict[int, Cells] = {}
    problems: Problems = {}
    for number, line in lines.items():
        try:
            if number >= layout.lines_seen and (record := layout.record(line)) is not None:
                records[number] = record
        except InputError as error:
            problems[number] = error
    numbers = list(records)
    answers = monitor.update_many(
        records.values(), lambda place, error: problems.update({numbers[place]: error})
    )
    return answers, problems


def waiting_lines(source: io.BufferedIOBase) -> Iterator[list[str]]:
    """The lines that have come, as soon as there is one. A huge one is cut short."""
    block = source.read1(_BATCH_BYTES)
    # Narrow text passes as it is, so that one bad line cannot change how the others are read.
    encoding = encoding_of(block[: min(len(block) // 4 * 4, 256)], "utf_8")
    text = codecs.getincrementaldecoder(encoding)("surrogateescape" if encoding == "utf_8" else "replace")
    decoder = io.IncrementalNewlineDecoder(text, translate=True)
    rest = ""
    while block:
        *lines, rest = (rest[: limits.MAX_LINE_BYTES] + decoder.decode(block)).split("\n")
        yield lines
        block = source.read1(_BATCH_BYTES)
    yield [rest]


class LineFormat:
    """What a stream's lines are, which its first ones show: JSON objects, rows under a header, or C-MAPSS."""

    def __init__(self, schema: Schema) -> None:
        self._schema = schema
        self.lines_seen = 0  # until the form was known
        self.is_empty = True
        self._keys = Keys(((schema.tag or "tag") if schema.unit_folders else schema.unit, schema.time))
        self._header = Header(",", [], 0)
        self.form: str | None = None

    def _decoded(self, line: str) -> str:
        """The line's text. If it is not UTF-8, it is read as a table would be."""
        if not line.isascii():
            raw = line.encode(errors="surrogateescape")
            line = raw.decode(encoding_of(raw, self._schema.encoding), "replace")
        return line.strip("\ufeff\x1a")

    def detect(self, line: str) -> bool:
        """Whether one more line shows the form. What this refuses, no later line can mend."""
        self.lines_seen += 1
        self.is_empty &= not line.strip()
        line = self._decoded(line)
        if line.lstrip().startswith("{"):
            self.form = "json"
        elif set(self._schema.sensors) <= set(cmapss.SENSORS) and self._cmapss_record(line):
            self.form = "c-mapss"
        elif header := find_header([line], self._keys):
            self._check(header.names)
            self.form = "csv"
            self._header = header
        elif self.lines_seen >= HEADER_SEARCH_ROWS:
            raise self.unknown()
        return self.form is not None

    def unknown(self) -> InputError:
        return InputError(
            f"The input has no header with the columns {quoted(self._schema.unit)} and "
            f"{quoted(self._schema.time)}. Send plain text: CSV with a header, or a JSON object on each line."
        )

    def record(self, line: str) -> Cells | None:
        """One line's cells, or None if it is no row, as an empty one or the header is not."""
        line = self._decoded(line)
        if not line.strip():
            return None
        if len(line) > limits.MAX_LINE_BYTES // 4:
            raise InputError("The line is far too long. Send one row on each line.")
        if self.form == "json":
            return _json_record(line)
        if self.form == "csv":
            return self._csv_record(line)
        if record := self._cmapss_record(line):
            return record
        raise InputError(f"The line is not the {5 + len(cmapss.SENSORS)} numbers of a C-MAPSS row.")

    def _check(self, names: list[str]) -> None:
        schema = self._schema
        if (schema.tag or schema.value) and matches(schema.tag or "tag", names):
            needed = [schema.tag or "tag", schema.value or "value"]
        else:
            find_sensors("The header", schema.sensors, names)
            needed = schema.load_columns(names)
        for name in (*self._keys.required, *needed):
            if len(matches(name, names)) > 1:
                raise InputError(f"The header has several columns called {quoted(name)}. Keep one.")
            if not columns_for(name, names):
                raise InputError(f"The header lacks the column {quoted(name)}. Add it.")

    def _csv_record(self, line: str) -> Cells | None:
        names = self._header.names
        try:
            cells = next(split_lines([line], self._header.separator), [])
        except csv.Error:
            raise InputError("The line is not a row of CSV. Check its quotes.") from None
        if self._header.is_comment(cells) or all(
            label(cell) in ("", name) for cell, name in zip(cells, names, strict=False)
        ):
            return None
        if not {*cells}.isdisjoint(filter(None, names)) and (header := find_header([line], self._keys)):
            self._check(header.names)  # a block with other columns begins
            self._header = header
            return None
        if (fitted := self._header.fitted(cells)) is None:
            raise InputError(
                f"The row has {len(cells)} cells, and the header {len(names)}. "
                "Send it whole, and quote any cell that holds the separator."
            )
        return dict(zip(names, fitted, strict=True)) if any(fitted) else None

    def _cmapss_record(self, line: str) -> Cells | None:
        try:
            unit, cycle, altitude, mach, throttle, *readings = map(float, line.split())
            sensors = dict(zip(cmapss.SENSORS, readings, strict=True))
        except ValueError:
            return None
        schema = self._schema
        condition = cmapss.condition_name(altitude, mach, throttle)
        if schema.action_column is None and condition != cmapss.SEA_LEVEL:
            raise unseen_conditions("The unit", [condition])
        return {schema.unit: unit, schema.time: label(cycle), schema.action or "action": condition, **sensors}


def _json_record(line: str) -> Cells:
    try:
        record = json.loads(line)
    except (ValueError, RecursionError):
        record = None
    if not isinstance(record, dict):
        raise InputError(f"{quoted(line)} is not a JSON object. Send one whole object on each line.")
    for name, cell in record.items():
        if isinstance(cell, dict | list):
            record[name] = json.dumps(cell)  # text, which a column that the model uses then deals with
    return record


def _write_line(answer: Answer, columns: Sequence[str], form: str | None, sink: IO[bytes]) -> None:
    line = io.StringIO()
    if form == "json":
        finite = {
            name: None if isinstance(cell, float) and not math.isfinite(cell) else cell
            for name, cell in answer.items()
        }
        print(json.dumps(finite, default=str), file=line)
    else:  # by name, as an answer from an older checkpoint may have fewer columns
        csv.writer(line, lineterminator="\n").writerow(safe_cell(answer.get(name)) for name in columns)
    sink.write(line.getvalue().encode(errors="replace"))
    sink.flush()
