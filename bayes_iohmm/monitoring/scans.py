"""A stream in long form, with a line for each tag, gathered into rows as a table's are."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from bayes_iohmm.common.errors import InputError
from bayes_iohmm.data.columns.long_form import QUALITY, SCAN, is_bad, tag_name
from bayes_iohmm.data.formats.cells import BadCell, flag, label, matches, quoted
from bayes_iohmm.data.schema import Schema
from bayes_iohmm.data.time.step_size import step_in_ticks
from bayes_iohmm.monitoring.records import RowParser, key_of
from bayes_iohmm.monitoring.repeats import Repeated

Record = dict[str, Any]


@dataclass
class Scan:
    ticks: float  # of its first line
    cells: Record
    passed_on: bool = False


class Scans:
    """A row is passed on once it has every tag that the model uses, or else when its unit's next begins."""

    def __init__(self, schema: Schema, parser: RowParser) -> None:
        self._schema, self._parser = schema, parser
        self._tag, self._value = schema.tag or "tag", schema.value or "value"
        self._loads = schema.load_columns([])
        self._needed = [
            *schema.sensors,
            *self._loads,
            *filter(None, [schema.running and schema.running.column]),
        ]
        self._flags = list(filter(None, schema.flag_columns))
        self._names = list(dict.fromkeys([*self._needed, *self._flags, *parser.age_columns]))
        self._open: dict[str, Scan] = {}
        self._held: dict[str, Record] = {}  # each unit's loads, which hold until they are written again

    def is_line(self, record: Mapping[Any, Any]) -> bool:
        return bool(self._schema.tag or self._schema.value) and all(
            key_of(name, record) in record for name in (self._tag, self._value)
        )

    def waiting(self, unit: str) -> Record | None:
        """Give the unit's cells that have not been passed on."""
        scan = self._open.get(unit)
        return None if scan is None or scan.passed_on else scan.cells

    def resume(self, cells: Mapping[str, Any], *, passed_on: bool) -> None:
        """Go on from a unit's row, or from the cells that were `waiting`."""
        unit, ticks = self._parser.place_of(cells)
        self._open[unit] = Scan(ticks, dict(cells), passed_on)
        self._row(unit)

    def add(self, line: Mapping[Any, Any]) -> Record | None:
        """Take in a line, and give the row that it completes, if any."""
        (unit, ticks), reach = self._parser.place_of(line), SCAN * step_in_ticks(self._schema)
        tag, cells = self._cells(unit, line)
        scan, closed = self._open.get(unit), None
        if scan and (
            ticks < scan.ticks - reach
            or (tag in scan.cells and ticks <= scan.ticks + reach * (not self._schema.resampled))
        ):
            if not (ticks >= scan.ticks and self._ends(cells)):
                raise Repeated(
                    f"Unit {quoted(unit)} already has a later or the same reading of {quoted(tag)}."
                )
        elif scan is None or tag in scan.cells or ticks > scan.ticks + reach:
            closed = self._row(unit) if self.waiting(unit) else None
            place = {name: line[key_of(name, line)] for name in (self._schema.unit, self._schema.time)}
            scan = self._open[unit] = Scan(ticks, place)
        ended = self._ends(scan.cells)
        scan.cells |= {name: cell for name, cell in cells.items() if not (ended and name in self._flags)}
        if closed or not all(name in scan.cells for name in self._needed):
            return closed
        is_news, scan.passed_on = not scan.passed_on or ended != self._ends(scan.cells), True
        return self._row(unit) if is_news else None

    def _cells(self, unit: str, line: Mapping[Any, Any]) -> tuple[str, Record]:
        """Give the line's tag, and what it says of the columns that the model uses, by the model's names."""
        try:
            tag = tag_name(line[key_of(self._tag, line)], unit)
        except BadCell as problem:
            raise InputError(f"Column {quoted(self._tag)}: {problem}") from None
        cells = {name: cell for name in self._names if label(cell := line.get(key_of(name, line)))}
        if found := matches(tag, self._names):
            tag, bad = self._names[found[0]], any(is_bad(line.get(key_of(name, line))) for name in QUALITY)
            cells[tag] = None if bad else line[key_of(self._value, line)]
        return tag, cells

    def _ends(self, cells: Record) -> bool:
        try:
            return any(flag(cells.get(name)) for name in self._flags)
        except BadCell:
            return True  # the row's parser then names the cell

    def _row(self, unit: str) -> Record:
        cells, held = self._open[unit].cells, self._held.setdefault(unit, {})
        held |= {name: cells[name] for name in self._loads if label(cells.get(name))}
        return dict.fromkeys(self._needed) | cells | held
