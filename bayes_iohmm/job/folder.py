"""The folder that a job writes: its files, a folder for each component, and the list of those."""

from __future__ import annotations

import json
import os
import re
from collections.abc import Iterable
from pathlib import Path
from typing import Any, NamedTuple

from bayes_iohmm.common.container import FORMAT_VERSION
from bayes_iohmm.common.errors import InputError
from bayes_iohmm.common.storage import atomic_path, check_writable

MODEL, POLICY, LIVES, DECISIONS, REPORT = FILES = (
    "model.nc",
    "policy.nc",
    "rul.csv",
    "decisions.csv",
    "report.html",
)
SPARES, CONTENTS = "spares.csv", "components.json"

_LONGEST_NAME = 60
_DEVICE = re.compile(r"con|prn|aux|nul|com\d|lpt\d", re.IGNORECASE)  # Windows has no folder of such a name


def prepare_folder(folder: Path, names: Iterable[str], reads: Iterable[Any] = ()) -> None:
    """Make the folder, and refuse it if these files cannot be written there or are among the inputs."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(
            f"Cannot make the folder {folder}: {error.strerror}. Choose another path."
        ) from error
    paths = [source for source in reads if isinstance(source, str | os.PathLike)]
    for name in names:
        check_writable(folder / name, paths)


def folder_names(components: Iterable[str]) -> dict[str, str]:
    """Give each component a folder of its name, as far as every file system allows."""
    names: dict[str, str] = {}
    for component in components:
        name = re.sub(r"[^\w -]", "_", component)[:_LONGEST_NAME].strip()
        while _DEVICE.fullmatch(name) or name.casefold() in map(str.casefold, names.values()):
            name += "_"
        names[component] = name
    return names


class Contents(NamedTuple):
    """What a folder of several components holds, and the options that an update keeps."""

    components: list[str]
    left_out: dict[str, str]  # why each other component has no plan
    forecast: dict[str, Any]
    service_level: float

    def write(self, folder: Path) -> None:
        with atomic_path(folder / CONTENTS) as temporary:
            entries = {"format_version": FORMAT_VERSION} | self._asdict()
            temporary.write_text(json.dumps(entries, indent=1, default=lambda value: value.tolist()))

    @classmethod
    def read(cls, folder: Path) -> Contents:
        path = folder / CONTENTS
        try:
            saved = json.loads(path.read_bytes())
            is_later = saved["format_version"] > FORMAT_VERSION
            if not is_later:
                components = list(map(str, saved["components"]))
                return cls(
                    components, dict(saved["left_out"]), dict(saved["forecast"]), saved["service_level"]
                )
        except (OSError, ValueError, KeyError, TypeError) as error:
            raise InputError(
                f"{path} cannot be read. Restore it from a copy, or run the job again."
            ) from error
        raise InputError(f"{path} is from a later release. Upgrade bayes-iohmm.")
