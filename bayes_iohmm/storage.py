"""Writing files atomically, and the netCDF container that models and policies are saved in."""

from __future__ import annotations

import errno
import gc
import io
import json
import os
import secrets
import shutil
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

from bayes_iohmm.errors import InputError

if TYPE_CHECKING:
    import xarray as xr

FORMAT_VERSION = 2

T = TypeVar("T")
PathLike = str | os.PathLike[str]


def check_writable(path: PathLike | None, reads: Iterable[PathLike | None] = ()) -> None:
    """Refuse an output path now, before the work whose result it would lose. None is standard output."""
    if path is None:
        return
    path = Path(path)
    check_spared(path, reads)
    if path.is_dir():
        raise InputError(f"{path} is a folder. Give a file name to write to.")
    if not path.parent.is_dir():
        raise InputError(f"Cannot write {path}: there is no folder {path.parent}. Create it first.")
    if path.exists() and not os.access(path, os.W_OK):
        raise InputError(f"Cannot write {path}: it is read-only. Choose another path.")
    if _is_stream(path):
        return
    # Not `tempfile`, which on Windows takes a denial for a name in use, and tries two billion others.
    probe = _beside(path)
    try:
        probe.touch(exist_ok=False)
        probe.unlink()
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror}. Choose another folder.") from error
    try:
        if path.exists():
            path.open("rb+").close()
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror}. {_remedy(error)}") from error


def check_spared(path: PathLike | None, reads: Iterable[PathLike | None]) -> None:
    """Refuse to write over a file that is read, or that is a table in a folder that is."""
    if path is None or not os.path.isfile(path):
        return
    for read in filter(os.path.exists, filter(None, reads)):
        if os.path.samefile(path, read):
            raise InputError(f"{path} is an input of this command, and would be lost. Write to another file.")
        if Path(path).resolve().parent.samefile(read) and Path(path).suffix not in (".nc", ".html"):
            raise InputError(f"{path} is in the folder that is read, and would be lost. Write it elsewhere.")


def _beside(path: Path) -> Path:
    return path.with_name(f".{secrets.token_hex(4)}{path.suffix[:20]}")


def _remedy(error: OSError) -> str:
    if error.errno in (errno.EACCES, errno.EPERM, errno.EBUSY, errno.ETXTBSY):
        return "If it is open in Excel or another program, close it there. Or choose another path."
    return "Free some space or choose another folder."


def check_outputs(outputs: Mapping[str, PathLike | None], reads: Sequence[PathLike | None]) -> None:
    """`check_writable` for the file of each flag, which must not overwrite one another either."""
    flags: dict[Path, str] = {}
    for flag, path in outputs.items():
        check_writable(path, reads)
        if path and (first := flags.setdefault(Path(path).resolve(), flag)) != flag:
            raise InputError(f"{first} and {flag} are both {path}. Give two files.")


@contextmanager
def atomic_path(path: PathLike) -> Iterator[Path]:
    """A temporary path that replaces `path` once the block has ended well."""
    check_writable(path)
    if _is_stream(Path(path)):
        yield Path(path)
        return
    target = Path(path).resolve()
    temporary = _beside(target)
    try:
        yield temporary
        with temporary.open("rb+") as written:
            os.fsync(written.fileno())
        if target.exists():
            shutil.copymode(target, temporary)
        temporary.replace(target)
    except OSError as error:
        raise InputError(
            f"Cannot write {path}: {error.strerror or error}. An older file of that name is unchanged. "
            + _remedy(error)
        ) from error
    finally:
        temporary.unlink(missing_ok=True)


def _is_stream(path: Path) -> bool:
    """A pipe or a device, which must be written to and never replaced."""
    return path.exists() and not path.is_file()


def save_groups(path: PathLike, kind: str, header: dict[str, Any], groups: Mapping[str, xr.Dataset]) -> None:
    """Write a netCDF file of named groups, with `header` as a JSON attribute."""
    import xarray as xr

    tree = xr.DataTree.from_dict(dict(groups))
    tree.attrs = {"bayes_iohmm": kind, "format_version": FORMAT_VERSION, "header": json.dumps(header)}
    checksums = {
        f"/{name}": {str(key): {"fletcher32": True} for key in group.data_vars if _is_numeric(group[key])}
        for name, group in groups.items()
    }
    # HDF5 does not recover from a full disk, so it only ever writes to memory.
    memory = io.BytesIO()
    tree.to_netcdf(memory, engine="h5netcdf", encoding=checksums)
    with atomic_path(path) as temporary:
        temporary.write_bytes(memory.getvalue())


def _is_numeric(variable: xr.DataArray) -> bool:
    return variable.dtype.kind in "fiu" and variable.ndim > 0 and variable.size > 0


def load_groups(
    path: PathLike, builders: Mapping[str, Callable[[dict[str, Any], dict[str, xr.Dataset]], T]]
) -> T:
    """Read a file written by `save_groups`, and hand it to the builder for its kind."""
    wanted = " or ".join(builders)
    try:
        content = Path(path).read_bytes()
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Check the path.") from error
    foreign = InputError(f"{path} is not a bayes-iohmm {wanted} file. Give one that `fit` or `plan` wrote.")
    damaged = InputError(f"{path} is cut short or damaged. Restore it from a copy, or make it again.")
    if not content.startswith(b"\x89HDF"):
        raise foreign
    if (groups := _read_groups(content)) is None:
        gc.collect()  # a half-opened file that lived on until Python ends would crash it
        raise damaged
    attributes = groups.pop("").attrs
    kind = attributes.get("bayes_iohmm")
    if kind is None:
        raise foreign
    if attributes.get("format_version", 0) > FORMAT_VERSION:
        raise InputError(
            f"{path} has file format {attributes['format_version']}, and this bayes-iohmm reads up to "
            f"{FORMAT_VERSION}. Upgrade bayes-iohmm."
        )
    if kind not in builders:
        raise InputError(f"{path} holds a {kind}, and a {wanted} is needed here. Give the {wanted} file.")
    try:
        return builders[kind](json.loads(attributes["header"]), groups)
    except (KeyError, TypeError, ValueError) as error:
        raise damaged from error


def _read_groups(content: bytes) -> dict[str, xr.Dataset] | None:
    """None for a damaged file. The error goes no further, as it would keep HDF5's handles alive."""
    import h5py
    import xarray as xr

    try:
        with h5py.File(io.BytesIO(content)) as file:  # h5netcdf cannot close what fails at its root
            list(file.attrs.items())
        with ExitStack() as stack:
            opened = xr.open_groups(io.BytesIO(content), engine="h5netcdf", phony_dims="sort")
            groups = {name.lstrip("/"): stack.enter_context(group) for name, group in opened.items()}
            for group in groups.values():
                group.load()
    except (MemoryError, ImportError):
        raise
    except Exception:  # HDF5 reports damage through many unrelated types
        return None
    return groups
