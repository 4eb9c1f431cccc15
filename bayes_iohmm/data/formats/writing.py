"""Tables out."""

from __future__ import annotations

import sys
from collections.abc import Iterator
from typing import Any

import pandas as pd

from bayes_iohmm.common.storage import PathLike, atomic_path
from bayes_iohmm.data.formats.cells import defused


def write_table(frame: pd.DataFrame, path: PathLike | None = None) -> None:
    """Write UTF-8 CSV to a file, atomically, or to standard output.

    Text that a spreadsheet would run as a formula gets an apostrophe in front, which the reader takes off.
    """
    if path is not None:
        with atomic_path(path) as temporary, temporary.open("wb") as file:
            file.writelines(block.encode() for block in _blocks(frame))
        return
    sys.stdout.flush()
    for block in _blocks(frame):
        if hasattr(sys.stdout, "buffer"):
            sys.stdout.buffer.write(block.encode())
        else:
            sys.stdout.write(block)
    sys.stdout.flush()


def safe_cell(cell: Any) -> Any:
    return defused(cell.replace("\r", "\n")) if isinstance(cell, str) else cell


def _blocks(frame: pd.DataFrame, rows: int = 100_000) -> Iterator[str]:
    safe = frame.rename(columns=safe_cell)
    for index, dtype in enumerate(frame.dtypes):
        if dtype.kind in "OU":
            safe.isetitem(index, frame.iloc[:, index].astype(object).map(safe_cell))
        elif dtype.kind == "M":  # all at once, or a block of midnights would lose its clock times
            safe.isetitem(index, frame.iloc[:, index].astype("string"))
    for start in range(0, max(len(safe), 1), rows):
        yield safe.iloc[start : start + rows].to_csv(index=False, header=start == 0, lineterminator="\n")
