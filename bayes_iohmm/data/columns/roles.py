"""Which columns name the unit, the time, the loads and the ends of lives."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import NamedTuple

from bayes_iohmm.common.errors import InputError
from bayes_iohmm.data.formats.cells import matches, quoted
from bayes_iohmm.data.formats.raw_table import RawTable


class Roles(NamedTuple):
    """The table's columns that are not sensors."""

    unit: int
    time: int
    loads: tuple[int, ...]
    failed: int | None
    replaced: int | None

    @property
    def columns(self) -> set[int | None]:
        return {self.unit, self.time, *self.loads, self.failed, self.replaced}


def find_roles(table: RawTable, given: Mapping[str, Sequence[str]], spoken_for: set[int | None]) -> Roles:
    """Find the column of each role. `given` has the names that the user gave, if any.

    Otherwise a column takes the role of its own name, unless the user has given it another use.
    """
    found = {
        role: [table.require(name, f"Name the right one with --{role}.") for name in names]
        for role, names in given.items()
    }
    for role in ("unit", "time"):
        found[role] = found[role] or [table.require(role, f"Name the {role} column with --{role}.")]
    role_of: dict[int, str] = {}
    for role, columns in found.items():
        for column in columns:
            if (other := role_of.setdefault(column, role)) != role:
                name = quoted(table.names[column])
                raise InputError(f"{name} cannot be both --{other} and --{role}. Give each its own column.")
    for role, columns in found.items():
        if not columns and not spoken_for.union(role_of).issuperset(matches(role, table.names)):
            columns.append(table.require(role, ""))
    failed, replaced = (next(iter(found[role]), None) for role in ("failed", "replaced"))
    return Roles(found["unit"][0], found["time"][0], tuple(dict.fromkeys(found["action"])), failed, replaced)
