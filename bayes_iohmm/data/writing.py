"""Tables out."""

from __future__ import annotations

import sys

import pandas as pd

from bayes_iohmm.storage import PathLike, atomic_path


def write_table(frame: pd.DataFrame, path: PathLike | None = None) -> None:
    if path is None:
        frame.to_csv(sys.stdout, index=False)
        return
    with atomic_path(path) as temporary:
        frame.to_csv(temporary, index=False)
