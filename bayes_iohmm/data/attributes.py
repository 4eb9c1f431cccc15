"""What is fixed for a life, such as its make or its site, and its terms in a regression."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayes_iohmm.data.formats.cells import unit_key

_FARTHEST = 4.0  # standard deviations, beyond which a number's effect is not extrapolated


class Attribute(NamedTuple):
    """One effect: of each of some `levels` or, without any, of a number."""

    name: str
    levels: tuple[str, ...] = ()
    centre: float = 0.0
    scale: float = 1.0

    def encoded(self, cells: np.ndarray) -> np.ndarray:
        """An indicator of each level, or a standard score, for each cell. NaN where that is unknown."""
        if not self.levels:
            return np.clip((finite_numbers(cells)[:, None] - self.centre) / self.scale, -_FARTHEST, _FARTHEST)
        places = {unit_key(level): place for place, level in enumerate(self.levels)}
        indicators = np.vstack([np.eye(len(places)), np.full(len(places), np.nan)])
        return indicators[[places.get(unit_key(cell), -1) for cell in cells]]


def finite_numbers(cells: np.ndarray) -> np.ndarray:
    """NaN where a cell holds none."""
    numbers = pd.to_numeric(pd.Series(cells), errors="coerce").to_numpy(float)
    return np.where(np.isfinite(numbers), numbers, np.nan)


def attribute_columns(attributes: Sequence[Attribute]) -> np.ndarray:
    """The attribute that each column of the encoding belongs to."""
    return np.repeat(np.arange(len(attributes)), [len(one.levels) or 1 for one in attributes])


def design_matrix(encoded: np.ndarray) -> np.ndarray:
    """Each life's terms: a constant, its known columns, and an indicator of each unknown one."""
    return np.hstack([np.ones((len(encoded), 1)), np.nan_to_num(encoded), np.isnan(encoded)])
