"""The one seam through which independent tasks run: on this machine's cores, or on a Dask cluster."""

from __future__ import annotations

import pickle
import warnings
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import CancelledError
from contextlib import AbstractContextManager, ExitStack, contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from threading import Lock
from typing import Any, Generic, TypeVar

from bayes_iohmm.common.errors import InputError
from bayes_iohmm.runtime.progress import meter, quiet

T = TypeVar("T")
R = TypeVar("R")
S = TypeVar("S")


@dataclass(frozen=True)
class _Workers:
    jobs: int | None = None  # None: every core
    client: Any = None  # a `distributed.Client`


@dataclass
class _Reporter:
    """One task's progress. It may run any number of maps of its own, so each gets half of what is left."""

    report: Callable[[float], None]
    promised: float = 0.0

    def __call__(self, share: float) -> None:
        self.report(self.promised + (1 - self.promised) * share)

    def portion(self) -> Callable[[float], None]:
        start, size = self.promised, (1 - self.promised) / 2
        self.promised += size
        return lambda share: self.report(start + size * share)


_workers: ContextVar[_Workers | None] = ContextVar("workers", default=None)
_settled: ContextVar[bool] = ContextVar("settled", default=False)  # within `one_blas_thread`
_reporter: ContextVar[_Reporter | None] = ContextVar("reporter", default=None)


@contextmanager
def parallel(jobs: int | None = None, scheduler: str | None = None) -> Iterator[None]:
    """Say where the work of a `with` block runs. Results do not depend on it.

    Parameters
    ----------
    jobs : int, optional
        The local cores to use. By default, all.
    scheduler : str, optional
        The address of a Dask scheduler, whose workers then run the tasks.

    Examples
    --------
    >>> with bi.parallel(jobs=2):
    ...     fit = bi.fit("history.csv")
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


def parallel_map(function: Callable[[T], R], items: Iterable[T], description: str) -> list[R]:
    """Apply `function` to each item, in order. Inside a task, a further map runs serially and quietly.

    Locally, tasks run in threads, as the kernels release the GIL.
    `function` must pickle, and take all its randomness from its item.
    """
    finished: list[R] = []
    parallel_each(function, items, description, finished.append)
    return finished


def parallel_each(
    function: Callable[[T], R], items: Iterable[T], description: str, take: Callable[[R], None]
) -> None:
    """Do as `parallel_map` does, for results too large to gather: each is handed to `take` in turn."""
    items = list(items)
    workers = _workers.get() or _Workers()
    jobs = min(local_jobs(), len(items))
    with (
        meter(description, len(items)) as update,
        one_blas_thread(),
        _Shares(len(items), update) as shares,
        ExitStack() as stack,
    ):
        results: Iterable[R | InputError]
        if workers.client is not None:
            results = (
                future.result() for future in _submitted(workers.client, partial(_run_task, function), items)
            )
        elif jobs <= 1:
            results = (_run_task(function, item, partial(shares.set, i)) for i, item in enumerate(items))
        else:
            results = _on_threads(jobs, function, items, shares)
            stack.callback(_abandon, results)
        for index, result in enumerate(results):
            if isinstance(result, InputError):
                raise result
            take(result)
            shares.set(index, 1.0)


@dataclass(frozen=True)
class Held(Generic[T]):
    """Values that stay where `hold` made them."""

    _places: list[Any]  # files, or Dask's futures

    def __len__(self) -> int:
        return len(self._places)

    def every(self, stride: int) -> Held[T]:
        """Give the first value, and each that lies so many further on."""
        return Held(self._places[::stride])

    def each(self, function: Callable[[T], R], description: str, take: Callable[[R], None]) -> None:
        """Run `parallel_each` over the values."""
        parallel_each(partial(_on_held, function), self._places, description, take)


@contextmanager
def hold(function: Callable[[S], T], items: Iterable[S], description: str) -> Iterator[Held[T]]:
    """Hold the function of each item, which is made once for many maps and never gathered.

    Locally the values wait in a temporary folder. On a cluster they stay with the workers, as bytes so that
    Dask knows when to spill them, and the scheduler makes a lost worker's again.
    """
    if (client := (_workers.get() or _Workers()).client) is not None:
        futures = _submitted(client, partial(_run_task, partial(_pickled, function)), list(items))
        try:
            yield Held(futures)
        finally:
            client.cancel(futures)
        return
    with TemporaryDirectory(prefix="bayes-iohmm-") as folder:
        tasks = [(item, Path(folder, str(number))) for number, item in enumerate(items)]
        yield Held(parallel_map(partial(_spilled, function), tasks, description))


def _pickled(function: Callable[[S], T], item: S) -> bytes:
    return pickle.dumps(function(item), pickle.HIGHEST_PROTOCOL)


def _spilled(function: Callable[[S], T], task: tuple[S, Path]) -> Path:
    content, path = _pickled(function, task[0]), task[1]
    try:
        path.write_bytes(content)
    except OSError as error:
        raise InputError(
            f"Cannot write to {path.parent}: {error.strerror}. Set TMPDIR to a folder with more room."
        ) from error
    return path


def _on_held(function: Callable[[T], R], place: Path | bytes) -> R:
    return function(pickle.loads(place.read_bytes() if isinstance(place, Path) else place))


def task_reporter() -> Callable[[float], None]:
    """Give what a long task calls with the share of it that is done.

    That raises once the map is abandoned.
    """
    return _reporter.get() or (lambda share: None)


class _Shares(AbstractContextManager["_Shares"]):
    def __init__(self, tasks: int, update: Callable[[float], None]) -> None:
        self._shares, self._update = [0.0] * tasks, update
        self._outer = outer.portion() if (outer := _reporter.get()) else None
        self._open, self._lock = True, Lock()

    def set(self, task: int, share: float) -> None:
        if not self._open:
            raise CancelledError
        with self._lock:  # or a thread could show its sum after another's later one
            self._shares[task] = max(share, self._shares[task])
            self._update(sum(self._shares))
            if self._outer:
                self._outer(sum(self._shares) / len(self._shares))

    def __exit__(self, *_: object) -> None:
        self._open = False


def local_jobs() -> int:
    """Count the tasks that may run at once on this machine."""
    from joblib import cpu_count

    return (_workers.get() or _Workers()).jobs or cpu_count()


def _run_task(function: Callable[[T], R], item: T, report: Callable[[float], None] | None = None) -> R:
    with quiet(), parallel(jobs=1), ExitStack() as stack:
        stack.callback(_settled.reset, _settled.set(True))
        stack.callback(_reporter.reset, _reporter.set(_Reporter(report) if report else None))
        return function(item)


def _on_threads(
    jobs: int, function: Callable[[T], R], items: list[T], shares: _Shares
) -> Iterator[R | InputError]:
    from joblib import Parallel, delayed

    def attempt(item: T, report: Callable[[float], None]) -> R | InputError:
        """Hold back a complaint until its turn, so that the message does not depend on the threads' race."""
        try:
            return _run_task(function, item, report)
        except InputError as error:
            return error

    tasks = (delayed(attempt)(item, partial(shares.set, i)) for i, item in enumerate(items))
    return Parallel(jobs, backend="threading", return_as="generator")(tasks)


def _abandon(results: Any) -> None:
    """Close the results quietly. Joblib warns of those that nobody took, as happens when `take` raises."""
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        results.close()


def _submitted(client: Any, task: Callable[[T], R], items: list[T]) -> list[Any]:
    """Give a future for each item, which may itself be a future."""
    from dask import delayed
    from distributed import Future

    # The task and its data go once, as a node of the graph, so the scheduler can redo a lost worker's share.
    shared = delayed(_Opaque(task), traverse=False, pure=False)
    arguments = [item if isinstance(item, Future) else _Opaque(item) for item in items]
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sending large graph")  # that is meant, and users cannot change it
        return client.compute([delayed(_call, pure=False)(shared, argument) for argument in arguments])


class _Opaque:
    """Keeps Dask from looking for tasks inside a value."""

    def __init__(self, value: Any) -> None:
        self.value = value


def _call(task: _Opaque, item: Any) -> Any:
    with one_blas_thread():
        return task.value(item.value if isinstance(item, _Opaque) else item)


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Keep BLAS to one thread.

    Tasks fill the cores already, and a threaded sum would round differently each time.

    The warning filters are put back too: libraries change them in tasks, in ways not safe among threads.
    """
    from threadpoolctl import threadpool_limits

    with ExitStack() as stack:
        if not _settled.get():
            stack.enter_context(threadpool_limits(1, user_api="blas"))
            stack.enter_context(warnings.catch_warnings())
            stack.callback(_settled.reset, _settled.set(True))
        yield
