"""Places for what numba, PyTensor, ArviZ and Matplotlib keep, where the usual ones cannot be written."""

import os
from pathlib import Path

from pomdp_solver.caches import can_write, place_kernel_cache, spare_folder, user_cache


def place_caches() -> None:
    """Move the caches. This changes nothing for a user who can write to the package and has a home."""
    place_kernel_cache(Path(__file__).parents[1])
    home = os.path.expanduser("~")
    if (os.path.isdir(home) and os.access(home, os.W_OK)) or not (folder := spare_folder()):
        return
    if not can_write(user_cache()):
        os.environ["XDG_CACHE_HOME"] = str(folder)
    os.environ.setdefault("MPLCONFIGDIR", str(folder / "matplotlib"))
    if "compiledir" not in (flags := os.environ.get("PYTENSOR_FLAGS", "")):
        os.environ["PYTENSOR_FLAGS"] = f"{flags},base_compiledir={folder / 'pytensor'}".lstrip(",")
