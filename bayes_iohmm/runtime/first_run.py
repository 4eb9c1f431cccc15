"""numba compiles on one core. So during the first fit, another process compiles what the rest will need."""

import atexit
import subprocess
import sys
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

from bayes_iohmm.runtime.progress import note
from bayes_iohmm.runtime.workers import local_jobs


def compile_ahead() -> None:
    """Start that process, if there is a core for it and the solver is not compiled yet."""
    if local_jobs() > 1:
        _start_once()


def is_cached(kernel: Any) -> bool:
    """Whether numba has an index for this kernel that is no older than its source."""
    source = Path(kernel.py_func.__code__.co_filename)
    version = sys.version_info
    pattern = f"{source.stem}.{kernel.__name__}-*.py{version.major}{version.minor}*.nbi"
    return any(
        index.stat().st_mtime >= source.stat().st_mtime
        for index in Path(kernel.stats.cache_path).glob(pattern)
    )


@cache
def _start_once() -> None:
    from pomdp_solver.lower.backup import backup

    with suppress(OSError):  # then each kernel is compiled when it is first needed
        if is_cached(backup) or not sys.executable:
            return
        # A session of its own keeps Ctrl-C from it. numba writes its cache atomically, so a kill is safe.
        helper = subprocess.Popen(
            [sys.executable, "-P", "-c", _SMALLEST_JOB],
            stdin=subprocess.DEVNULL,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
            start_new_session=True,
        )
        atexit.register(helper.wait)
        atexit.register(helper.kill)
        note("This first run also compiles its kernels, which takes about half a minute more.")


# The solver comes first: by its end, the fit has compiled the kernels that the small fit here shares with it.
_SMALLEST_JOB = """
import bayes_iohmm as bi, pomdp_solver as ps
ps.solve(ps.POMDP([[[1]]], [[[1]]], [[0]], 0.5, [1]))
with bi.parallel(jobs=1):
    fleet = bi.simulate_fleet(2).fleet
    fit = bi.fit(fleet, method="gem", form="pace", states=4, classes=1, weight=1)
    fit.predict(fleet)
    bi.plan(fit).decide(fleet)
"""
