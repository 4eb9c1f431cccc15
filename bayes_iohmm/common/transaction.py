"""Replacing several files of a folder at once, so that a kill leaves all the old ones or all the new.

A rename changes only one name. So for a moment each file becomes a symbolic link through one link,
`live`, which leads to the old files. One rename turns it to the new ones, which then take the links' places.
The folder itself never moves, and its other files are not touched.
"""

import os
import shutil
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from bayes_iohmm.common.errors import InputError

_STAGING = ".bayes-iohmm"


@contextmanager
def transaction(folder: Path) -> Iterator[Path]:
    """An empty folder, whose files replace those of `folder` if the block raises nothing."""
    staging = folder / _STAGING
    with locked(folder):
        try:
            (staging / "new").mkdir(parents=True)
            yield staging / "new"
            _commit(folder.resolve())
        except OSError as error:
            raise InputError(
                f"Cannot write in {folder}: {error.strerror or error}. Its files are unchanged. "
                "Free some space, or close them in other programs."
            ) from error
        finally:
            _recover(folder)


@contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Wait until no other process works in the folder, and clear away what a killed one left."""
    if sys.platform == "win32":
        try:
            handle = os.open(folder / ".lock", os.O_CREAT | os.O_EXCL | os.O_TEMPORARY)
        except OSError as error:
            raise InputError(f"{folder} is in use, or read-only. Try again when it is free.") from error
    else:
        import fcntl

        handle = os.open(folder, os.O_RDONLY)
        fcntl.flock(handle, fcntl.LOCK_EX)
    try:
        _recover(folder)
        yield
    finally:
        os.close(handle)


def _commit(folder: Path) -> None:
    staging = folder / _STAGING
    names = _files_in(staging / "new")
    for name in names:
        (folder / name).parent.mkdir(exist_ok=True)
        if (folder / name).exists():
            (folder / name).open("rb+").close()  # Windows cannot replace what another program has open
            shutil.copymode(folder / name, staging / "new" / name)
    try:
        _link(staging / "live", staging / "old", staging)
        for name in names:
            (staging / "old" / name).parent.mkdir(parents=True, exist_ok=True)
            if (folder / name).exists():
                os.link(folder / name, staging / "old" / name)
    except OSError:  # the system has no links, so the next command completes what a kill interrupts
        (staging / "live").unlink(missing_ok=True)
        (staging / "new").rename(staging / "live")
        return
    for name in names:
        _link(folder / name, staging / "live" / name, staging)
    _link(staging / "live", staging / "new", staging)


def _recover(folder: Path) -> None:
    """Move the files that `live` leads to into place. That ends a commit, or undoes half of one."""
    staging = folder / _STAGING
    if not staging.exists():
        return
    for name in _files_in(staging / "live"):
        (staging / "live" / name).replace(folder / name)
    for name in _files_in(staging / "new"):
        if (folder / name).is_symlink() and not (folder / name).exists():
            (folder / name).unlink()
    shutil.rmtree(staging)


def _link(path: Path, target: Path, scratch: Path) -> None:
    """Make `path` a symbolic link in one step. It is relative, so the folder can be moved."""
    (scratch / "link").symlink_to(os.path.relpath(target, path.parent.resolve()))
    (scratch / "link").replace(path)


def _files_in(folder: Path) -> list[Path]:
    return sorted(
        Path(home, name).relative_to(folder) for home, _, names in os.walk(folder) for name in names
    )
