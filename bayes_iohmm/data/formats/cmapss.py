"""NASA's C-MAPSS turbofan files: no header; unit, cycle, three settings and 21 sensors."""

import re
from pathlib import Path

import numpy as np
import pandas as pd

from bayes_iohmm.data.formats.raw_table import RawTable

CONDITION = "condition"
SENSORS = tuple(f"s{number}" for number in range(1, 22))
SEA_LEVEL = "0kft-M0.00-TRA100"


def is_cmapss(table: RawTable) -> bool:
    if any(table.names) or len(table.names) != 5 + len(SENSORS):
        return False
    unit, cycle, altitude, mach, throttle = (table.numerals(column).values[0] for column in range(5))
    return bool(
        unit % 1 == cycle % 1 == 0 and -1 < altitude < 50 and -0.1 < mach < 1 and 20 <= throttle <= 100
    )


def name_columns(table: RawTable, unit: str, time: str, condition: str) -> list[str]:
    """Add a header, and one column of conditions in place of the settings. Returns those found."""
    settings = np.column_stack([table.values(column) for column in (2, 3, 4)])
    if np.isnan(settings).any():
        row, setting = np.argwhere(np.isnan(settings))[0]
        raise table.error(row, 2 + setting, "the operating setting is no number. Correct or delete the row.")
    # The settings carry noise of up to 0.01 kft and Mach 0.002.
    rounded = np.column_stack([settings[:, index].round(digits) for index, digits in enumerate((0, 2, 0))])
    distinct, codes = np.unique(rounded + 0.0, axis=0, return_inverse=True)
    names = [condition_name(*setting) for setting in distinct]
    conditions = pd.Series(pd.Categorical.from_codes(codes.ravel(), names))
    table.columns[:5] = [pd.Series(table.values(0)), pd.Series(table.values(1)), conditions]
    table.names = [unit, time, condition, *SENSORS]
    return names


def condition_name(altitude: float, mach: float, throttle: float) -> str:
    return f"{abs(altitude):.0f}kft-M{abs(mach):.2f}-TRA{throttle:.0f}"


def ran_to_failure(origin: str) -> bool | None:
    """Whether the engines failed, as only the training ones did. None if the file's name does not say."""
    words = set(re.findall("[a-z]+", Path(origin).name.lower()))
    train, test = bool(words & {"train", "training"}), bool(words & {"test", "testing"})
    return train if train != test else None
