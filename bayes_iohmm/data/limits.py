"""How large a table may be. Each limit is checked before the memory is taken."""

from collections.abc import Iterator
from contextlib import contextmanager

from bayes_iohmm.common.errors import InputError

MAX_ROWS = 20_000_000
MAX_COLUMNS = 5_000
MAX_CELLS = 250_000_000
MAX_SENSORS = 1_000
MAX_ACTIONS = 64
MAX_BYTES = 4 * 2**30  # of text, once decompressed
MAX_LINE_BYTES = 2**20
MAX_GAP_STEPS = 1_000_000  # steps without a row, in all; a larger table may have as many as it has rows
PARTITION_ROWS, PARTITION_CELLS = 1_000_000, 16_000_000  # what is read at once of a larger Parquet data set
MAX_UNIT_PIECES = 20_000_000  # row groups that such a set's units lie in, beyond one for each


def is_too_large(rows: int, columns: int) -> bool:
    return rows > MAX_ROWS or rows * columns > MAX_CELLS


def check_size(origin: str, rows: int, columns: int) -> None:
    if columns > MAX_COLUMNS:
        raise InputError(
            f"{origin} has {columns:,} columns, and the limit is {MAX_COLUMNS:,}. Export only those you need."
        )
    if is_too_large(rows, columns):
        raise InputError(
            f"{origin} is over the limit of {MAX_ROWS:,} rows or {MAX_CELLS:,} cells. "
            "Export fewer units or columns, or a longer time step. Or write it as Parquet, partitioned by "
            "unit: fit, predict and decide read that at any size (--partitioned)."
        )


def check_bytes(origin: str, size: int) -> None:
    if size > MAX_BYTES:
        raise InputError(
            f"{origin} holds more than the limit of {MAX_BYTES / 2**30:g} GiB. "
            "Export fewer units or columns, or a longer time step."
        )


@contextmanager
def within_memory() -> Iterator[None]:
    try:
        yield
    except MemoryError:
        raise InputError(
            "There is not enough memory for this table. Export fewer units or columns."
        ) from None
