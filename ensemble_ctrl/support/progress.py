"""One line of progress, which appears only on long work, and only where someone can see it.

A thread of its own redraws the line, since a single factorisation can take many seconds.
"""

import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext, suppress
from dataclasses import dataclass, field
from functools import wraps
from typing import ParamSpec, TypeVar

from tqdm import tqdm

P = ParamSpec("P")
T = TypeVar("T")

DELAY_SECONDS = 2.0
TICK_SECONDS = 0.5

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
    return "ipykernel" in sys.modules or bool(sys.stderr and sys.stderr.isatty())


@contextmanager
def _drawn(tasks: list[Task]) -> Iterator[None]:
    done = threading.Event()
    with tqdm(bar_format="{elapsed} {desc}", delay=DELAY_SECONDS, leave=False) as line:

        def draw() -> None:
            while not done.wait(TICK_SECONDS):
                line.set_description_str(" > ".join(map(str, tasks.copy())), refresh=False)
                line.update(0)

        drawer = threading.Thread(target=draw, name="ensemble_ctrl progress", daemon=True)
        with suppress(RuntimeError):  # where no thread can start, the work goes on unseen
            drawer.start()
        try:
            yield
        finally:
            done.set()
            if drawer.is_alive():
                drawer.join()
