"""Which columns name the unit, the time, the action and the ends of lives."""

from __future__ import annotations

from typing import NamedTuple

from bayes_iohmm.data.formats.cells import matches, quoted
from bayes_iohmm.data.formats.raw_table import RawTable
from bayes_iohmm.errors import InputError


class Roles(NamedTuple):
    """The table's columns that are not sensors."""

    unit: int
    time: int
    action: int | None
    failed: int | None
    replaced: int | None


def find_roles(table: RawTable, given: dict[str, str | None], spoken_for: set[int | None]) -> Roles:
    """A column takes the role of its own name, unless the user has given it another use."""
    found = {
        role: table.require(name, f"Name the right one with --{role}.")
        for role, name in given.items()
        if name is not None
    }
    for role in ("unit", "time"):
        if role not in found:
            found[role] = table.require(role, f"Name the {role} column with --{role}.")
    if len(set(found.values())) < len(found):
        roles = [role for role, column in found.items() if list(found.values()).count(column) > 1]
        name = quoted(table.names[found[roles[0]]])
        raise InputError(f"{name} cannot be both --{roles[0]} and --{roles[1]}. Give each its own column.")
    for role in given.keys() - found.keys():
        if not spoken_for.union(found.values()).issuperset(matches(role, table.names)):
            found[role] = table.require(role, "")
    return Roles(found["unit"], found["time"], *map(found.get, Roles._fields[2:]))
