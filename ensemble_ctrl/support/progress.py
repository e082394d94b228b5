"""One line of progress, which appears only on long work, and only where someone can see it.

A thread of its own draws the line, since a single factorisation can take many seconds. The working
thread never writes to the stream, so one that is broken or blocked cannot stop the work.
"""

import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext, suppress
from dataclasses import dataclass, field
from functools import wraps
from typing import Any, ParamSpec, TypeVar

from tqdm import tqdm

P = ParamSpec("P")
T = TypeVar("T")

DELAY_SECONDS = 2.0
TICK_SECONDS = 0.5
# How long a finished call waits for its line to be erased.
ERASE_SECONDS = 1.0

_THREAD = threading.local()


@dataclass(eq=False)
class Task:
    description: str
    unit: str = ""
    total: int | None = None
    count: int = 0
    note: str = ""
    began: float = field(default_factory=time.monotonic)

    def update(self, more: int = 1) -> None:
        self.count += more

    def __str__(self) -> str:
        if not self.count:
            return self.description
        if not self.total:
            return f"{self.description} ({self.note or f'{self.unit}: {self.count:,}'})"
        share = min(self.count / self.total, 1)
        left = (time.monotonic() - self.began) * (1 / share - 1)
        return f"{self.description} ({share:.0%}, {tqdm.format_interval(left)} left)"


@contextmanager
def progress(description: str, unit: str = "", total: int | None = None) -> Iterator[Task]:
    """Put a task on the line. It counts its `unit`, or its way to a `total`."""
    task = Task(description, unit, total)
    with _line() as tasks:
        tasks.append(task)
        try:
            yield task
        finally:
            tasks.remove(task)


def shows_progress(function: Callable[P, T]) -> Callable[P, T]:
    """For a public call that may take long."""

    @wraps(function)
    def shown(*arguments: P.args, **keywords: P.kwargs) -> T:
        with progress(function.__name__):
            return function(*arguments, **keywords)

    return shown


@contextmanager
def _line() -> Iterator[list[Task]]:
    """The tasks on this thread's line, which is begun if there is none."""
    if hasattr(_THREAD, "tasks"):
        yield _THREAD.tasks
        return
    _THREAD.tasks = []
    try:
        with _drawn(_THREAD.tasks) if _watched() else nullcontext():
            yield _THREAD.tasks
    finally:
        del _THREAD.tasks


def _watched() -> bool:
    try:
        return "ipykernel" in sys.modules or bool(sys.stderr.isatty())
    except (AttributeError, OSError, ValueError):  # no stream, a bare writer, or a closed one
        return False


@contextmanager
def _drawn(tasks: list[Task]) -> Iterator[None]:
    done, stream = threading.Event(), _Stream(sys.stderr)
    drawer = threading.Thread(
        target=_draw, args=(tasks, stream, done), name="ensemble_ctrl progress", daemon=True
    )
    with suppress(RuntimeError):  # where no thread can start, the work goes on unseen
        drawer.start()
    try:
        yield
    finally:
        done.set()
        if drawer.is_alive():
            drawer.join(ERASE_SECONDS)


def _draw(tasks: list[Task], stream: "_Stream", done: threading.Event) -> None:
    began = time.monotonic()
    if done.wait(DELAY_SECONDS):
        return
    with _Line(file=stream, bar_format="{desc}", leave=False, dynamic_ncols=True) as line:
        while not done.is_set():
            elapsed = tqdm.format_interval(time.monotonic() - began)
            line.set_description_str(f"{elapsed} {' > '.join(map(str, tasks.copy()))}")
            done.wait(TICK_SECONDS)


class _Line(tqdm):
    # The interpreter would wait at exit for tqdm's monitor, and that for a blocked stream.
    monitor_interval = 0


class _Stream:
    """Drops what cannot be written: tqdm would keep its lock for good after an error."""

    def __init__(self, stream: Any) -> None:
        self._stream = stream

    def write(self, text: str) -> None:
        with suppress(Exception):  # any object may stand in for a stream
            self._stream.write(text)
            self._stream.flush()

    def fileno(self) -> int:
        """Lets tqdm ask for the terminal's width."""
        return self._stream.fileno()
