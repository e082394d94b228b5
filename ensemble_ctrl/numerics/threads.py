"""Keeps BLAS to one thread where its threads cost more than they save.

A design makes thousands of calls on small matrices. With another process on the machine, each of
them can wait milliseconds for a thread, and the design takes several times longer.
"""

import threading
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from functools import cache, wraps
from typing import Any, ParamSpec, TypeVar

from threadpoolctl import ThreadpoolController

P = ParamSpec("P")
T = TypeVar("T")

# From so many products on, a factorisation takes long enough to gain from threads.
THREADED_WORK = 1e9


@cache
def _libraries() -> Any:
    return ThreadpoolController().select(user_api="blas")


class _SharedLimit:
    """The setting belongs to the process, so the last of several callers restores it."""

    def __init__(self) -> None:
        self._lock, self._callers = threading.Lock(), 0
        self._limit: Any = None

    def change(self, callers: int) -> None:
        with self._lock:
            self._callers += callers
            if self._callers > 0 and self._limit is None:
                self._limit = _libraries().limit(limits=1)
            elif self._callers <= 0 and self._limit is not None:
                self._limit.restore_original_limits()
                self._limit = None


_SHARED = _SharedLimit()


@contextmanager
def _changed(callers: int) -> Iterator[None]:
    _SHARED.change(callers)
    try:
        yield
    finally:
        _SHARED.change(-callers)


def on_one_thread(function: Callable[P, T]) -> Callable[P, T]:
    @wraps(function)
    def limited(*arguments: P.args, **keywords: P.kwargs) -> T:
        with _changed(1):
            return function(*arguments, **keywords)

    return limited


def all_threads(work: float) -> AbstractContextManager[None]:
    """A context that lifts the limit for dense algebra of so many products, if they are enough.

    The work must keep to NumPy: SciPy has a BLAS of its own, and the threads of the two compete.
    """
    return _changed(-1) if work > THREADED_WORK else nullcontext()
