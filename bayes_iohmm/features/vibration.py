"""The paper's eleven features of vibration, from folders of raw snapshots."""

import os
import re
from collections import Counter
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from bayes_iohmm.common.errors import InputError
from bayes_iohmm.common.storage import PathLike
from bayes_iohmm.data.formats.cells import counted, listed, name_key, natural_order, quoted
from bayes_iohmm.data.formats.raw_table import Keys, RawTable
from bayes_iohmm.data.formats.sources import read_table
from bayes_iohmm.runtime import progress

_SNAPSHOT = re.compile(r"(?!\.|~\$)(?:.*\D)?(\d{1,18})\.(?:csv|tsv|txt|parquet)(?:\.gz)?", re.IGNORECASE)
_TIME_HEADINGS = {"t", "time", "timestamp", "sample", "index"}


def signal_features(signal: np.ndarray) -> dict[str, float]:
    """The eleven features of the paper's table 2 for one channel. A flat signal's ratios are NaN.

    Skewness and kurtosis are the usual standardised moments (0 and 3 for Gaussian noise), where the paper
    leaves out the 1/N and divides by the RMS. As in the paper, the three factors use the signed maximum,
    and the margin factor divides it by the square of the mean absolute value.
    """
    mean = signal.mean()
    highest = signal.max()
    rectified = np.abs(signal).mean()
    with np.errstate(all="ignore"):
        energy = np.square(signal).sum()
        spread = signal.std() if np.ptp(signal) else np.float64(0)
        rms = np.sqrt(energy / len(signal))
        standard = (signal - mean) / (spread or np.nan)
        squares = np.square(standard)
        return {
            "rms": rms,
            "mean": mean,
            "std": spread,
            "skewness": (squares * standard).mean(),
            "kurtosis": np.square(squares).mean(),
            "peak_to_peak": np.ptp(signal),
            "crest_factor": highest / rms,
            "shape_factor": rms / rectified,
            "impulse_factor": highest / rectified,
            "margin_factor": highest / rectified**2,
            "energy": energy,
        }


def vibration_features(folder: PathLike) -> pd.DataFrame:
    """Turn raw vibration snapshots into a table of features.

    Parameters
    ----------
    folder : path
        A snapshot is a file such as `17.csv`, with a column for each channel. Its number is the `time`, and
        its folder the `unit`. Where units lie in folders of conditions, as XJTU-SY's do, those are the
        `action`.

    Returns
    -------
    pandas.DataFrame
        A row for each snapshot, ready for `read_fleet`. Each channel gives eleven columns, such as
        `horizontal_rms`: `rms`, `mean`, `std`, `skewness`, `kurtosis`, `peak_to_peak`, `energy`, and the
        `crest_factor`, `shape_factor`, `impulse_factor` and `margin_factor`.

    Examples
    --------
    >>> Path("bearing").mkdir()
    >>> pd.DataFrame({"x": [2.0, -2.0, 2.0, -2.0]}).to_csv("bearing/1.csv", index=False)
    >>> bi.vibration_features("bearing")[["unit", "time", "x_rms"]]
          unit  time  x_rms
    0  bearing     1    2.0
    """
    root = Path(folder)
    units = _find_snapshots(root)
    namesakes = Counter(unit.resolve().name for unit in units)
    has_conditions = all(len(unit.relative_to(root).parts) > 1 for unit in units)
    snapshots = [(unit, time, path) for unit, paths in units.items() for time, path in paths.items()]
    rows: list[dict[str, Any]] = []
    expected: list[str] = []
    said: set[str] = set()
    for unit, time, path in progress.track(snapshots, "Reading snapshots"):
        table = read_table(path, Keys())
        channels = _channels(table)
        for text in sorted(set(table.notes) - said):
            said.add(text)
            progress.note(f"{path}: {text}")
        expected = expected or list(channels)
        if set(channels) != set(expected):
            raise InputError(
                f"{path} has the channels {listed(channels)}, and {snapshots[0][2]} has {listed(expected)}. "
                "Give every snapshot the same columns."
            )
        name = unit.name if unit != root else root.resolve().name
        row = {"unit": name if namesakes[name] <= 1 else unit.relative_to(root).as_posix(), "time": time}
        if has_conditions:
            row["action"] = unit.parent.name
        for channel, signal in channels.items():
            row |= {f"{channel}_{feature}": value for feature, value in signal_features(signal).items()}
        rows.append(row)
    return pd.DataFrame(rows)


def _find_snapshots(root: Path) -> dict[Path, dict[int, Path]]:
    """Each unit's folder, with its snapshots by their number."""
    if not root.is_dir():
        raise InputError(
            f"{root} is not a folder. Give the folder that holds the snapshots 1.csv, 2.csv, ..."
        )
    units = {}
    skipped = []
    for parent, folders, names in os.walk(root, onerror=_unreadable, followlinks=True):
        folders[:] = sorted((name for name in folders if not name.startswith((".", "__"))), key=natural_order)
        paths: dict[int, Path] = {}
        for name in sorted(names):
            path = Path(parent, name)
            if not (numbered := _SNAPSHOT.fullmatch(name)):
                if not name.startswith("."):
                    skipped.append(name)
            elif (other := paths.setdefault(int(numbered[1]), path)) != path:
                raise InputError(
                    f"{other} and {path} have the same number. Number each unit's snapshots by time."
                )
        if paths:
            units[Path(parent)] = dict(sorted(paths.items()))
    if not units:
        raise InputError(f"{root} holds no snapshots. Name them by their time, as 1.csv, 2.csv, ...")
    if skipped:
        progress.note(f"Skipped {counted(len(skipped), 'file')} not named like 17.csv: {listed(skipped, 5)}.")
    return units


def _unreadable(error: OSError) -> None:
    raise InputError(f"Cannot read {error.filename}: {error.strerror}. Check the folder.") from error


def _channels(table: RawTable) -> dict[str, np.ndarray]:
    names = _short_names(table.names)
    channels = {}
    for column, name in enumerate(names):
        if not name or name_key(re.split(r"[(\[]", table.names[column])[0]) in _TIME_HEADINGS:
            continue
        if table.numerals(column).is_text:
            table.notes.append(f"Left out {quoted(table.names[column])}, which is text.")
            continue
        signal = channels[name] = table.values(column)
        if np.isnan(signal).any():
            raise table.error(int(np.isnan(signal).argmax()), column, "the sample is no number. Correct it.")
    if not channels or len(table) < 2:
        raise InputError(
            f"{table.origin} holds no signal. A snapshot has a column for each channel and a row a sample."
        )
    return channels


def _short_names(headings: list[str]) -> list[str]:
    """Headings in lower case, without generic suffixes: XJTU-SY's first is `horizontal`."""
    if not any(headings):
        return [f"channel{number}" for number in range(1, len(headings) + 1)]
    joined = ("_".join(re.findall(r"[^\W_]+", heading.lower())) for heading in headings)
    names = [re.sub("(_vibration|_signals?)+$", "", name) for name in joined]
    return [f"{name}_{n}" if name and names.count(name) > 1 else name for n, name in enumerate(names, 1)]
