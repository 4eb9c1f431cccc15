"""A monitor between two streams. It reports a bad row and goes on."""

from __future__ import annotations

from itertools import chain
from typing import IO

from bayes_iohmm.common.errors import InputError
from bayes_iohmm.data.formats.cells import counted
from bayes_iohmm.data.schema import Schema
from bayes_iohmm.monitoring.monitor import Monitor
from bayes_iohmm.monitoring.records import StreamError
from bayes_iohmm.monitoring.stream import Answers, LineFormat, read_lines
from bayes_iohmm.runtime.progress import note


def serve(monitor: Monitor, schema: Schema, source: IO[bytes], sink: IO[bytes]) -> None:
    """Answer each line of a stream: in JSON lines if the rows are, and otherwise in CSV."""
    lines = enumerate(read_lines(source, schema.encoding), start=1)
    layout, is_empty = LineFormat(schema), True
    for number, line in lines:
        layout.detect(line)
        is_empty = is_empty and not line.strip()
        if layout.form:
            lines_left = chain([(number, line)], lines)
            break
    else:
        if not is_empty:
            raise layout.unknown()
        note("The input was empty.")
        return

    answers, skipped = Answers(sink, monitor.columns, as_json=layout.form == "json"), 0
    if unconfirmed := monitor.unconfirmed:
        answers.write(unconfirmed)
        monitor.confirm()
    for number, line in lines_left:
        try:
            record = layout.record(line)
            answer = None if record is None else monitor.update(record)
        except StreamError:
            raise
        except InputError as error:
            skipped += 1
            note(f"Skipped line {number}: {error}")
            continue
        if answer:
            answers.write(answer)
            monitor.confirm()
    if skipped:
        note(f"Skipped {counted(skipped, 'line')} in all.")
