"""Independent tasks, run on this machine's cores or on a Dask cluster."""

from __future__ import annotations

import pickle
import warnings
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import CancelledError
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from contextvars import ContextVar
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from threading import Lock
from typing import Any, Generic, TypeVar

from bayes_iohmm.common.errors import InputError
from bayes_iohmm.runtime.progress import meter, quiet, setting

T = TypeVar("T")
R = TypeVar("R")
S = TypeVar("S")


@dataclass
class _TaskProgress:
    """One task's progress. It may run any number of maps of its own, so each gets half of what is left."""

    report: Callable[[float], None]
    reserved: float = 0.0

    def __call__(self, share: float) -> None:
        self.report(self.reserved + (1 - self.reserved) * share)

    def portion(self) -> Callable[[float], None]:
        start = self.reserved
        size = (1 - start) / 2
        self.reserved += size
        return lambda share: self.report(start + size * share)


_jobs: ContextVar[int | None] = ContextVar("jobs", default=None)  # None: every core
_client: ContextVar[Any] = ContextVar("client", default=None)  # a `distributed.Client`
_blas_limited: ContextVar[bool] = ContextVar("blas_limited", default=False)
_reporter: ContextVar[_TaskProgress | None] = ContextVar("reporter", default=None)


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
    >>> fleet = bi.simulate_fleet(6).fleet
    >>> with bi.parallel(jobs=2):
    ...     fit = bi.fit(fleet, method="gem", form="pace", states=4, classes=1, weight=1)
    >>> with bi.parallel(jobs=1):
    ...     again = bi.fit(fleet, method="gem", form="pace", states=4, classes=1, weight=1)
    >>> fit.predict(fleet).equals(again.predict(fleet))
    True
    """
    if jobs is not None and jobs < 1:
        raise InputError(f"jobs is {jobs}. Give 1 or more, or leave it out to use every core.")
    connection = _connect(scheduler) if scheduler else nullcontext()
    with connection as client, setting(_client, client), setting(_jobs, jobs):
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
    jobs = min(local_jobs(), len(items))
    with (
        meter(description, len(items)) as update,
        one_blas_thread(),
        _MapProgress(len(items), update) as shares,
        ExitStack() as stack,
    ):
        results: Iterable[R | InputError]
        if _client.get() is not None:
            results = (future.result() for future in _submit(function, items))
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
        return Held(self._places[::stride])

    def each(self, function: Callable[[T], R], description: str, take: Callable[[R], None]) -> None:
        parallel_each(partial(_on_held, function), self._places, description, take)


@contextmanager
def hold(function: Callable[[S], T], items: Iterable[S], description: str) -> Iterator[Held[T]]:
    """Hold the function of each item, which is made once for many maps and never gathered.

    Locally the values wait in a temporary folder. On a cluster they stay with the workers, as bytes so that
    Dask knows when to spill them, and the scheduler makes a lost worker's again.
    """
    if (client := _client.get()) is not None:
        futures = _submit(partial(_pickled, function), list(items))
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
    item, path = task
    content = _pickled(function, item)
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
    """The callback with which a long task reports its share done. It raises if the map is abandoned."""
    return _reporter.get() or (lambda share: None)


class _MapProgress(AbstractContextManager["_MapProgress"]):
    def __init__(self, tasks: int, update: Callable[[float], None]) -> None:
        self._shares = [0.0] * tasks
        self._update = update
        self._outer = outer.portion() if (outer := _reporter.get()) else None
        self._open = True
        self._lock = Lock()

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
    """The number of tasks that may run at once on this machine."""
    from joblib import cpu_count

    return _jobs.get() or cpu_count()


def _run_task(function: Callable[[T], R], item: T, report: Callable[[float], None] | None = None) -> R:
    reporter = _TaskProgress(report) if report else None
    with quiet(), parallel(jobs=1), setting(_blas_limited, True), setting(_reporter, reporter):
        return function(item)


def _on_threads(
    jobs: int, function: Callable[[T], R], items: list[T], shares: _MapProgress
) -> Iterator[R | InputError]:
    from joblib import Parallel, delayed

    def attempt(item: T, report: Callable[[float], None]) -> R | InputError:
        """Hold back an error until its turn, so that the message does not depend on the threads' race."""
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


def _submit(function: Callable[[T], R], items: list[T]) -> list[Any]:
    """A Dask future for each item, which may itself be a future."""
    from dask import delayed
    from distributed import Future

    # The task and its data go once, as a node of the graph, so the scheduler can redo a lost worker's share.
    shared = delayed(_Opaque(function), traverse=False, pure=False)
    arguments = [item if isinstance(item, Future) else _Opaque(item) for item in items]
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sending large graph")  # that is meant, and users cannot change it
        return _client.get().compute([delayed(_call, pure=False)(shared, argument) for argument in arguments])


class _Opaque:
    """Keeps Dask from looking for tasks inside a value."""

    def __init__(self, value: Any) -> None:
        self.value = value


def _call(task: _Opaque, item: Any) -> Any:
    with one_blas_thread():
        return _run_task(task.value, item.value if isinstance(item, _Opaque) else item)


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Keep BLAS to one thread: tasks fill the cores, and a threaded sum would round differently each time.

    The warning filters are put back too: libraries change them in tasks, in ways not safe among threads.
    """
    from threadpoolctl import threadpool_limits

    if _blas_limited.get():
        yield
        return
    with threadpool_limits(1, user_api="blas"), warnings.catch_warnings(), setting(_blas_limited, True):
        yield
