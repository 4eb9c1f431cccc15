"""Writing files so that nothing is lost: paths are checked first, and files are replaced whole."""

import errno
import os
import secrets
import shutil
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

from bayes_iohmm.common.errors import InputError

PathLike = str | os.PathLike[str]


def check_writable(path: PathLike | None, reads: Iterable[object] = ()) -> None:
    """Refuse an output path now, before the work whose result it would lose. None is standard output.

    It may not be one of the paths among the inputs that the work `reads`, or a table in such a folder.
    """
    if path is None:
        return
    path = Path(path)
    if path.is_file():
        _check_spared(path, reads)
    if path.is_dir():
        raise InputError(f"{path} is a folder. Give a file name to write to.")
    if not path.parent.is_dir():
        raise InputError(f"Cannot write {path}: there is no folder {path.parent}. Create it first.")
    if path.exists() and not os.access(path, os.W_OK):
        raise InputError(f"Cannot write {path}: it is read-only. Choose another path.")
    if _is_stream(path):
        return
    # Not `tempfile`, which on Windows takes a denial for a name in use, and tries two billion others.
    probe = _temporary_sibling(path)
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


def _check_spared(path: Path, reads: Iterable[object]) -> None:
    for read in reads:
        if not (isinstance(read, str | os.PathLike) and os.path.exists(read)):
            continue
        if path.samefile(read):
            raise InputError(f"{path} is an input of this command, and would be lost. Write to another file.")
        if path.resolve().parent.samefile(read) and path.suffix not in (".nc", ".html"):
            raise InputError(f"{path} is in the folder that is read, and would be lost. Write it elsewhere.")


def _temporary_sibling(path: Path) -> Path:
    return path.with_name(f".{secrets.token_hex(4)}{path.suffix[:20]}")


def _remedy(error: OSError) -> str:
    if error.errno in (errno.EACCES, errno.EPERM, errno.EBUSY, errno.ETXTBSY):
        return "If it is open in Excel or another program, close it there. Or choose another path."
    return "Free some space or choose another folder."


@contextmanager
def atomic_path(path: PathLike) -> Iterator[Path]:
    """A temporary path that replaces `path` if the block raises nothing."""
    check_writable(path)
    if _is_stream(Path(path)):
        yield Path(path)
        return
    target = Path(path).resolve()
    temporary = _temporary_sibling(target)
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
    """Whether a path is a pipe or a device, which must be written to and never replaced."""
    return path.exists() and not path.is_file()
