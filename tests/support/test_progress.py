import io
import sys
import threading

import pytest

import ensemble_ctrl as ec
from ensemble_ctrl.support import progress


class Screen(io.StringIO):
    """Lets a caller wait for the next line that is drawn."""

    def __init__(self, terminal):
        super().__init__()
        self.isatty, self._written = lambda: terminal, threading.Condition()

    def write(self, text):
        with self._written:
            self._written.notify_all()
            return super().write(text)

    def wait_for(self, words):
        with self._written:
            return self._written.wait_for(lambda: words in self.getvalue(), 30)


@pytest.fixture
def screen(monkeypatch):
    def install(terminal=True):
        monkeypatch.setattr(sys, "stderr", Screen(terminal))
        return sys.stderr

    monkeypatch.delitem(sys.modules, "ipykernel", raising=False)
    monkeypatch.setattr(progress, "DELAY_SECONDS", 0)
    monkeypatch.setattr(progress, "TICK_SECONDS", 0.01)
    return install


CALLS = {
    "diagnose": ec.diagnose,
    "singular_values": lambda family: ec.singular_values(family, 1),
    "collocate": lambda family: ec.collocate(ec.SteeringProblem(family, [1], 1), 3),
    "steer > designing": lambda family: ec.steer(ec.SteeringProblem(family, [1], 1), 0.1, dt=0.1),
}


@pytest.mark.parametrize("name", CALLS)
def test_a_call_shows_while_it_has_nothing_to_count(name, screen):
    shown = []

    def plant(pole):
        if isinstance(sys.stderr, Screen) and not shown:
            shown.append(sys.stderr.wait_for(name))
        return [[-pole]], [[1]]

    family = ec.Ensemble(plant, (1, 2))
    screen()
    CALLS[name](family)
    assert shown == [True]


def test_tasks_share_one_line(screen):
    terminal = screen()
    with progress.progress("designing", "rounds") as outer:
        outer.update(1200)
        with progress.progress("reducing", total=8) as inner:
            inner.update(2)
            assert terminal.wait_for("designing (rounds: 1,200) > reducing (25%, ")
    assert "\n" not in terminal.getvalue()


@pytest.mark.parametrize(("terminal", "delay"), [(False, 0), (True, 1e9)])
def test_a_log_and_a_quick_call_get_nothing(screen, monkeypatch, terminal, delay):
    monkeypatch.setattr(progress, "DELAY_SECONDS", delay)
    log = screen(terminal)
    CALLS["steer > designing"](ec.Ensemble(lambda pole: ([[-pole]], [[1]]), (1, 2)))
    assert not log.getvalue()


def test_the_line_ends_with_a_call_that_fails(screen):
    screen()
    with pytest.raises(TypeError):
        ec.diagnose("no family")
    assert not [thread for thread in threading.enumerate() if "progress" in thread.name]


def closed_stream():
    stream = io.StringIO()
    stream.close()
    return stream


@pytest.mark.parametrize("stream", [None, object(), closed_stream()])
def test_work_needs_no_stream(stream, screen, monkeypatch):
    monkeypatch.setattr(sys, "stderr", stream)
    assert progress.shows_progress(abs)(-1) == 1


@pytest.mark.parametrize("blocks", [False, True])
def test_a_notebook_s_broken_stream_stops_neither_this_call_nor_the_next(
    blocks, screen, monkeypatch
):
    tried, released = threading.Event(), threading.Event()

    def write(text):
        tried.set()
        assert not blocks or released.wait(30)
        raise BrokenPipeError

    screen(terminal=False).write = write
    monkeypatch.setitem(sys.modules, "ipykernel", None)
    monkeypatch.setattr(progress, "ERASE_SECONDS", 0.05)
    with progress.progress("first"):
        assert tried.wait(30)
    drawers = [thread for thread in threading.enumerate() if "progress" in thread.name]
    assert drawers or not blocks
    released.set()
    for thread in drawers:
        thread.join(30)
    terminal = screen()
    monkeypatch.setattr(progress, "ERASE_SECONDS", 30)
    with progress.progress("second"):
        assert terminal.wait_for("second")
