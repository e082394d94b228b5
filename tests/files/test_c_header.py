"""A header compiles without warnings, and a C program reads from it the input that was written."""

import json
import re
import shutil
import subprocess

import numpy as np
import pytest

import ensemble_ctrl as ec

COMPILER = shutil.which("cc") or shutil.which("gcc") or shutil.which("clang")
STRICT = ["-std=c99", "-pedantic", "-Wall", "-Wextra", "-Wconversion", "-Werror"]
PROGRAM = r"""
#include <stdio.h>
#include "move.h"
#include "move.h"
int main(void) {
    printf("%.17g %.17g %d\n", MOVE_T0, MOVE_DT, (int)sizeof move[0][0]);
    for (int k = 0; k < MOVE_SAMPLES; k++) {
        for (int j = 0; j < MOVE_CHANNELS; j++) printf("%.17g ", (double)move[k][j]);
        puts("");
    }
}
"""


@pytest.fixture
def path(tmp_path):
    return tmp_path / "move.h"


def compiled(path):
    """The start, the period and the bytes of an entry; and the table."""
    if COMPILER is None:
        pytest.skip("needs a C compiler")
    (path.parent / "main.c").write_text(PROGRAM)
    subprocess.run([COMPILER, *STRICT, "-o", "main", "main.c"], cwd=path.parent, check=True)
    first, *rows = subprocess.check_output([path.parent / "main"], text=True).splitlines()
    return list(map(float, first.split())), np.loadtxt(rows, ndmin=2)


def held(samples, **keywords):
    t = 0.1 * np.arange(np.shape(samples)[-1])
    return ec.InputSignal.from_samples(t, samples, "zoh", **keywords)


def test_doubles_arrive_bit_for_bit(path):
    rng = np.random.default_rng(0)
    samples = rng.normal(size=(2, 40)) * 10.0 ** rng.integers(-300, 150, (2, 40))
    samples[0, :3] = 0, 1e22, 5e-324
    ec.InputSignal.from_samples(np.linspace(-0.5, 3.4, 40), samples).to_c(path, "move")
    times, table = compiled(path)
    assert times == [-0.5, 0.1, 8]
    np.testing.assert_array_equal(table, samples.T)


def test_a_smooth_input_has_the_rows_of_its_csv_file(path):
    u = ec.InputSignal.from_function(np.sin, [0, 1])
    u.to_c(path, "move", dt=0.125)
    u.to_csv(path.with_suffix(".csv"), dt=0.125)
    rows = np.loadtxt(path.with_suffix(".csv"), delimiter=",", skiprows=1)
    np.testing.assert_array_equal(compiled(path)[1], rows[:, 1:])


@pytest.mark.parametrize(
    ("low", "high", "size"),
    [
        (-128, 127, 1),
        (0, 255, 1),
        (-1, 128, 2),
        (0, 65535, 2),
        (-(2**31), 2**31 - 1, 4),
        (0, 2**32 - 1, 4),
        (-1, 2**31, 8),
    ],
)
def test_counts_take_the_smallest_type(path, low, high, size):
    held(0.003 * np.array([low, 1, high])).to_c(path, "move", step=0.003)
    times, table = compiled(path)
    assert (times, table.ravel().tolist()) == ([0, 0.1, size], [low, 1, high])


def test_each_channel_may_have_its_own_step_and_a_finer_dt_repeats_rows(path):
    u = held([[0.3, -0.1, 0.2, 0.2], [4, 6, -8, 0]], channels=["a", "b"])
    u.to_c(path, "move", dt=0.05, step={"b": 2, "a": 0.1})
    assert compiled(path)[1].T.tolist() == [[3, 3, -1, -1, 2, 2, 2], [2, 2, 3, 3, -4, -4, 0]]
    assert "#define MOVE_STEP_0 0.1\n#define MOVE_STEP_1 2.0\n" in path.read_text()


def test_channel_names_stay_text(path):
    names = ["*/ int x; /*", "/*/", "a*\\\n/", "???/", "θ\0 \u202e", "{name}", "x*y?"]
    held(np.zeros((7, 2)), channels=names).to_c(path, "move")
    assert list(map(json.loads, re.findall(r"Column \d: (.*)", path.read_text("ascii")))) == names
    assert compiled(path)[1].shape == (2, 7)


@pytest.mark.parametrize("name", ["", "2x", "a b", "x\n", "θ", "_x", "int", "class", "uint8_t"])
def test_a_name_must_be_a_free_identifier(path, name):
    with pytest.raises(ValueError, match=r"^name"):
        held([1, 2]).to_c(path, name)


@pytest.mark.parametrize(
    ("u", "step", "message"),
    [
        (held([0.2, 0.25]), 0.1, r"0.25 at t = 0.1, .* Limits\(step=\)"),
        (held([1, 2]), 1e-300, "step is so small"),
        (held([1, 2]), 0, "step must be positive"),
        (held([1, 2]), {"v": 1}, "unknown channel 'v'"),
        (held(np.eye(2, 3)), {"u[0]": 1}, r"no size for 'u\[1\]'"),
        (ec.InputSignal.from_samples([0, 1, 3], [1, 2, 3]), None, "from 1 to 2. Pass dt="),
        (ec.InputSignal.from_samples([0, 1e-9, 2], [1, 2, 3]), None, "Pass dt="),
        (ec.InputSignal.from_function(np.sin, [0, 1]), None, "smooth"),
    ],
)
def test_what_a_table_cannot_hold_is_refused_and_the_old_file_stays(path, u, step, message):
    path.write_text("old")
    with pytest.raises(ValueError, match=message):
        u.to_c(path, "move", step=step)
    assert path.read_text() == "old"


def test_a_failed_write_leaves_the_old_header_whole(path, monkeypatch):
    def fail(_):
        raise OSError("No space left on device")

    path.write_text("old")
    monkeypatch.setattr("os.fsync", fail)
    with pytest.raises(OSError, match="No space"):
        held([1, 2]).to_c(path, "move")
    assert [file.read_text() for file in path.parent.iterdir()] == ["old"]
