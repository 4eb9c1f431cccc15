"""The one seam through which independent tasks run: on this machine's cores, or on a Dask cluster."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeVar

from bayes_iohmm.errors import InputError
from bayes_iohmm.progress import quiet, track

T = TypeVar("T")
R = TypeVar("R")


@dataclass(frozen=True)
class _Workers:
    jobs: int | None = None  # None: every core
    client: Any = None  # a `distributed.Client`


_workers: ContextVar[_Workers | None] = ContextVar("workers", default=None)


@contextmanager
def parallel(jobs: int | None = None, scheduler: str | None = None) -> Iterator[None]:
    """Run the block's work on `jobs` local cores (default: all), or on the Dask `scheduler` at that address.

    Results do not depend on where the work runs.
    """
    if jobs is not None and jobs < 1:
        raise InputError(f"jobs is {jobs}. Give 1 or more, or leave it out to use every core.")
    with ExitStack() as stack:
        client = stack.enter_context(_connect(scheduler)) if scheduler else None
        stack.callback(_workers.reset, _workers.set(_Workers(jobs, client)))
        yield


def _connect(scheduler: str) -> Any:
    try:
        from distributed import Client
    except ImportError as error:
        raise InputError("A scheduler needs Dask. Install bayes-iohmm with its [dask] extra.") from error
    try:
        return Client(scheduler, timeout=10, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"No Dask scheduler answers at {scheduler}. Check the address.") from error


def parallel_map(
    function: Callable[[T], R], items: Iterable[T], description: str, *, processes: bool = False
) -> list[R]:
    """`function` of each item, in order. Inside a task, a further map runs serially and quietly.

    Locally, tasks run in threads, which suits kernels that release the GIL; ask for `processes` otherwise.
    `function` must pickle, and take all its randomness from its item.
    """
    from joblib import Parallel, cpu_count, delayed

    items = list(items)
    workers = _workers.get() or _Workers()
    task = partial(_run_task, function)
    jobs = min(workers.jobs or cpu_count(), len(items))
    results: Iterable[R]
    if workers.client is not None:
        results = _on_cluster(workers.client, task, items)
    elif jobs <= 1:
        results = map(task, items)
    else:
        backend = "loky" if processes else "threading"
        pool = Parallel(jobs, backend=backend, return_as="generator", max_nbytes=None)
        results = pool(delayed(task)(item) for item in items)
    with _one_blas_thread():
        return list(track(results, description, len(items)))


def _run_task(function: Callable[[T], R], item: T) -> R:
    with quiet(), parallel(jobs=1):
        return function(item)


def _on_cluster(client: Any, task: Callable[[T], R], items: list[T]) -> Iterator[R]:
    from dask import delayed

    # The task and its data go once, as a node of the graph, so the scheduler can redo a lost worker's share.
    shared = delayed(_Opaque(task), traverse=False, pure=False)
    futures = client.compute([delayed(_call, pure=False)(shared, _Opaque(item)) for item in items])
    for future in futures:
        yield future.result()


class _Opaque:
    """Keeps Dask from looking for tasks inside a value."""

    def __init__(self, value: Any) -> None:
        self.value = value


def _call(task: _Opaque, item: _Opaque) -> Any:
    with _one_blas_thread():
        return task.value(item.value)


@contextmanager
def _one_blas_thread() -> Iterator[None]:
    """Tasks already fill the cores, and a threaded sum would round differently from place to place."""
    from threadpoolctl import threadpool_limits

    with ExitStack() as stack:
        if _workers.get() != _Workers(jobs=1):
            stack.enter_context(threadpool_limits(1, user_api="blas"))
        yield
