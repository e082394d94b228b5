import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import nullcontext
from types import SimpleNamespace

import pytest
from threadpoolctl import threadpool_info, threadpool_limits

import ensemble_ctrl as ec
from ensemble_ctrl.numerics import threads


def blas_threads():
    return {each["num_threads"] for each in threadpool_info() if each["user_api"] == "blas"}


@pytest.mark.skipif(not blas_threads(), reason="needs a BLAS whose threads can be set")
def test_a_design_gives_the_callers_threads_back_even_when_it_fails():
    seen = []

    def plant(gain):
        if not seen:
            seen.append(blas_threads())
        return [[-1]], [[gain]]

    problem = ec.SteeringProblem(ec.Ensemble(plant, (1, 2)), [1], 1)
    with threadpool_limits(2, "blas"):
        before = blas_threads()
        seen.clear()
        with pytest.raises(ec.UnreachableError):
            ec.steer(problem, 0.1)
        assert seen == [{1}]
        assert blas_threads() == before


def overlapping(look):
    """What this thread sees afterwards, and what a call sees that began later and ends later."""
    began, first_ended = threading.Event(), threading.Event()

    @threads.on_one_thread
    def second():
        began.set()
        assert first_ended.wait(30)
        return look()

    @threads.on_one_thread
    def first(pool):
        future = pool.submit(second)
        assert began.wait(30)
        return future

    with ThreadPoolExecutor(1) as pool:
        future = first(pool)
        first_ended.set()
        during = future.result()
        return during, look(), pool.submit(look).result()


@pytest.mark.skipif(not blas_threads(), reason="needs a BLAS whose threads can be set")
def test_the_last_of_overlapping_calls_gives_the_threads_back():
    original = threadpool_limits(2, "blas")
    try:
        before = blas_threads()
        assert overlapping(blas_threads)[:2] == ({1}, before)
    finally:
        with original:
            pass


def test_a_setting_for_each_thread_is_given_back_in_each(monkeypatch):
    class Library(threading.local):
        num_threads = 4

        def set_num_threads(self, count):
            self.num_threads = count

    library = Library()
    controller = SimpleNamespace(lib_controllers=[library], limit=lambda limits: nullcontext())
    monkeypatch.setattr(threads, "_libraries", lambda: controller)
    assert overlapping(lambda: library.num_threads) == (1, 4, 4)
