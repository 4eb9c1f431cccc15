"""Progress and notes, always on standard error."""

import sys
import time
from collections.abc import Callable, Iterable, Iterator, Sized
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TypeVar

T = TypeVar("T")

_SECONDS_BETWEEN_LOG_LINES = 15.0
_last_line: ContextVar[float] = ContextVar("last_line")  # shared, so that many short tasks reach a log too
_last_reminder: ContextVar[str] = ContextVar("last_reminder", default="")
_silent: ContextVar[bool] = ContextVar("silent", default=False)


@contextmanager
def setting(variable: ContextVar[T], value: T) -> Iterator[None]:
    """Set a context variable inside a `with` block."""
    token = variable.set(value)
    try:
        yield
    finally:
        variable.reset(token)


@contextmanager
def quiet() -> Iterator[None]:
    """Show no progress and no notes inside a `with` block. Warnings still show.

    Examples
    --------
    >>> log = pd.DataFrame({"unit": "a", "time": [1, 2, 3], "gap": [0.1, None, 0.3]})
    >>> with bi.quiet():
    ...     fleet = bi.read_fleet(log)
    >>> fleet.notes
    ('1 missing reading (empty or not finite): 1 in gap.',)
    """
    with setting(_silent, True):
        yield


def is_quiet() -> bool:
    return _silent.get()


def note(text: str) -> None:
    """Print a line on standard error, unless within `quiet`."""
    if not _silent.get():
        print(text, file=sys.stderr, flush=True)


def warn(warnings: Iterable[str], component: str = "") -> None:
    for warning in warnings:
        note(f"Warning{component and f' for {component}'}: {warning}")


def remind(texts: Iterable[str]) -> None:
    """Show each text as a note, unless it repeats the last reminder, as it would in each stage of a job."""
    for text in texts:
        if text != _last_reminder.get() and not _silent.get():
            _last_reminder.set(text)
            note(text)


@contextmanager
def meter(description: str, total: int | None) -> Iterator[Callable[[float], None]]:
    """Yield a function to call with the work done so far: a bar in a terminal, rare lines in a log."""
    if _silent.get():
        yield lambda done: None
    elif sys.stderr.isatty():
        from rich.console import Console
        from rich.markup import escape
        from rich.progress import Progress

        with Progress(console=Console(stderr=True), transient=True, redirect_stdout=False) as bar:
            task = bar.add_task(escape(description), total=total)
            yield lambda done: bar.update(task, completed=done)
    else:
        yield _log_lines(description, total)


def track(items: Iterable[T], description: str, total: int | None = None) -> Iterator[T]:
    if total is None and isinstance(items, Sized):
        total = len(items)
    with meter(description, total) as update:
        for done, item in enumerate(items, start=1):
            yield item
            update(done)


def _log_lines(description: str, total: int | None) -> Callable[[float], None]:
    began = time.monotonic()
    _last_line.set(_last_line.get(began))

    def update(done: float) -> None:
        now = time.monotonic()
        if now - _last_line.get(began) > _SECONDS_BETWEEN_LOG_LINES and now - began > 1 and done != total:
            _last_line.set(now)
            amount = f"{done / total:.0%}" if total else f"{done:,.0f}"
            if total and done:
                amount += f", about {_roughly((now - began) * (total / done - 1))} left"
            print(f"{description}: {amount}", file=sys.stderr, flush=True)

    return update


def _roughly(seconds: float) -> str:
    return f"{seconds / 60:.0f} min" if seconds >= 90 else f"{max(round(seconds, -1), 10):.0f} s"
