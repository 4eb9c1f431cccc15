"""A place for compiled kernels, where the installed package cannot be written, as for a service account."""

import atexit
import os
import shutil
import stat
import sys
import tempfile
from contextlib import suppress
from functools import cache
from pathlib import Path


def place_kernel_cache(package: Path) -> None:
    """Point numba at a folder that can be written, unless it has one. It fails on import without."""
    if can_write(os.environ.get("NUMBA_CACHE_DIR") or package / "__pycache__"):
        return
    usual = Path(user_cache(), "numba")
    if folder := usual if can_write(usual) else spare_folder():
        os.environ["NUMBA_CACHE_DIR"] = str(folder)
        if "numba" in sys.modules:
            sys.modules["numba"].config.reload_config()


def user_cache() -> str:
    named = os.environ.get("LOCALAPPDATA" if os.name == "nt" else "XDG_CACHE_HOME")
    return named or os.path.expanduser("~/.cache")


def can_write(folder: str | Path) -> bool:
    """Try to write a folder, since `os.access` ignores Windows' permissions and `tempfile` loops."""
    if str(folder).startswith("~"):  # there is no home
        return False
    probe = Path(folder, f".{os.urandom(4).hex()}")
    try:
        probe.parent.mkdir(parents=True, exist_ok=True)
        probe.touch()
        probe.unlink()
    except OSError:
        return False
    return True


@cache
def spare_folder() -> Path | None:
    """A temporary folder, lasting if possible. Only this user can write it: code is loaded from it."""
    if hasattr(os, "getuid"):
        with suppress(OSError):
            folder = Path(tempfile.gettempdir(), f"bayes-iohmm-{os.getuid()}")
            folder.mkdir(mode=0o700, exist_ok=True)
            about = folder.lstat()
            if stat.S_ISDIR(about.st_mode) and about.st_uid == os.getuid() and not about.st_mode & 0o077:
                return folder
    with suppress(OSError):
        folder = Path(tempfile.mkdtemp(prefix="bayes-iohmm-"))
        atexit.register(shutil.rmtree, folder, ignore_errors=True)
        return folder
    return None
