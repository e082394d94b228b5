"""A Bruker shape reads as the field that it describes, and is written as it is read."""

import re

import numpy as np
import pytest

import ensemble_ctrl as ec

HEAD = "##TITLE= test\n##NPOINTS= 3\n##XYPOINTS= (XY..XY)\n"
ROWS = "100.0, 0.0\n50.0, 90.0\n12.5, 180.0\n"
FIELD = [[8, 0, -1], [0, 4, 0]]


@pytest.fixture
def path(tmp_path):
    return tmp_path / "pulse"


def read(path, content):
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return ec.InputSignal.from_shape(path, duration=3, peak=8)


def held(field, t=None, hold="zoh", **keywords):
    t = np.arange(len(field[0]) + 1) if t is None else t
    return ec.InputSignal.from_samples(t, field, hold, **keywords)


@pytest.mark.parametrize(
    "content",
    [
        HEAD + ROWS + "##END=\n",
        HEAD + ROWS.rstrip(),
        "##XYPOINTS=(XY..XY)\n" + ROWS + "##END\nmade on Monday\n",
        "##TITLE= two\nlines\n##DATA TYPE= Shape Data\n##npoints = 3 $$ rows\n##XY_POINTS=\n"
        + ROWS,
        HEAD + "$$ start\n100,0 $$ on\n\n# half\n5E01\t90\n  1.25e+001   -180  \n",
        HEAD + "100,0;0\n50;90,0\n12,5;180\n",
        HEAD + "1,0E02, 0,0\n5,0E01, 9,0E01\n1,25E01, 1,8E02\n",
        HEAD + "100, 360\n50, 90\n-12.5, 0\n",
        '"##TITLE= a, b",\n##NPOINTS= 3,\n##XYPOINTS= (XY..XY),\n"100"," 0"\n,\n50,90,\n12.5,180\n',
        "##DATATYPE= Parameter Values\n##NPOINTS= 12\t$$ modification sequence number\n"
        "##$SHL_SW= (0..1)\n0 0\n##$SHAPE_NPOINTS= 1000\n" + HEAD + ROWS,
        (HEAD + ROWS).replace("\n", "\r"),
        (HEAD + ROWS).replace("\n", "\r\n").encode("utf-16"),
        ("$$ 、\n" + HEAD + ROWS).encode("shift_jis"),
    ],
)
def test_a_shape_reads_the_same_however_it_was_written(path, content):
    u = read(path, content)
    assert (u.hold, u.channels, u.breakpoints.tolist()) == ("zoh", ["ux", "uy"], [0, 1, 2, 3])
    assert u([0.5, 1.5, 2.5]).tolist() == FIELD


def test_a_slight_overshoot_is_kept_as_it_is(path):
    assert read(path, "##XYPOINTS= (XY..XY)\n100.004, 0\n")(1)[0] == pytest.approx(8.00032)


def test_one_row_is_a_rectangular_pulse(path):
    assert read(path, "##XYPOINTS= (XY..XY)\n50, 270\n")([0, 3]).tolist() == [[0, 0], [-4, -4]]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (HEAD + ROWS + "1, 2\n", "line 2: NPOINTS is '3', but lines 4 to 7 hold 4 rows"),
        (HEAD + "1, 2\n##END=\n", "line 2: NPOINTS is '3'"),
        (HEAD + "1, 2\n3\n4, 5\n", "line 5: '3' is not an amplitude and a phase"),
        (HEAD + "1, 2\n, 3\n4, 5\n", "line 5: the cell in column 'amplitude' is empty"),
        (HEAD + "1, 2, 3\n" * 3, "line 4: '1, 2, 3'"),
        (HEAD + "amplitude, phase\n" + ROWS, "line 4: 'amplitude, phase'"),
        (HEAD + "1, 2\n3, nan\n4, 5\n", "line 5: 'nan' in column 'phase'"),
        (HEAD + "1,5;2\n3,5\n4;5\n", "line 5: '3,5' is one number"),
        (HEAD + "0, 100\n90, 50\n180, 12\n", "line 6: '180' in column 'amplitude' is over 100"),
        (HEAD + ROWS + "##END=\n" + HEAD + ROWS, "line 10: '##XYPOINTS= (XY..XY)' follows ##END="),
        (HEAD + ROWS + "##END=\n1, 2\n", "line 8: '1, 2' follows ##END="),
        ("##DATA TYPE= NMR SPECTRUM\n" + HEAD + ROWS, "line 1: '##DATA TYPE= NMR SPECTRUM' marks"),
        ("##XYDATA= (X++(Y..Y))\n0.5\n", "line 1: '##XYDATA= (X++(Y..Y))' marks"),
        ("t,u\n0,1\n1,2\n", "line 2: '0,1' has no ##XYPOINTS="),
        (HEAD, "line 3: no rows"),
        ("", "the file is empty"),
        (b"\x89HDF", "HDF5"),
    ],
)
def test_a_broken_shape_is_refused_where_it_breaks(path, content, message):
    with pytest.raises(ValueError, match="pulse: .*" + re.escape(message)):
        read(path, content)


def test_a_shape_cut_inside_its_last_number_is_noticed(path):
    with pytest.warns(UserWarning, match="line 5: '1.8' .* cut off"):
        read(path, "##XYPOINTS= (XY..XY)\n" + "1.0e+02, 1.8e+02\n" * 3 + "1.0e+02, 1.8")


@pytest.mark.parametrize(("duration", "peak", "name"), [(0, 1, "duration"), (1, -1, "peak")])
def test_duration_and_peak_are_positive(path, duration, peak, name):
    with pytest.raises(ValueError, match=f"{name} must be positive"):
        ec.InputSignal.from_shape(path, duration, peak)


def test_rows_are_percent_of_the_largest_amplitude_and_degrees(path):
    held([[3, 0, -1, 1], [4, 0, -1, -1e-9]]).to_shape(path)
    expected = [[100, 53.1301], [0, 0], [28.28427, 225], [20, 0]]
    np.testing.assert_allclose(np.loadtxt(path, delimiter=","), expected, rtol=1e-6)
    lines = path.read_text().splitlines()
    assert (lines[0], lines[-1]) == ("##TITLE= pulse", "##END=")
    assert {"##NPOINTS= 4", "##$ENSEMBLE_CTRL_PEAK= 5.0", "##MAXY= 2.250000e+02"} <= set(lines)


@pytest.mark.parametrize("count", [2, 3, 500])
def test_any_pulse_reads_back_to_the_digits_written(path, count):
    field = np.random.default_rng(count).uniform(-1, 1, (2, count))
    t = np.linspace(0, 1e-3, count + 1)
    held(field, t).to_shape(path, peak=2)
    np.testing.assert_allclose(ec.InputSignal.from_shape(path, 1e-3, 2)(t[:-1]), field, atol=2e-6)


def test_channels_named_ux_and_uy_are_taken_by_name(path):
    held(FIELD[::-1], channels=["uy", "ux"]).to_shape(path)
    assert ec.InputSignal.from_shape(path, 3, 8)([0, 1, 2]).tolist() == FIELD


def test_a_pulse_of_zeros_is_written(path):
    held(np.zeros((2, 3))).to_shape(path)
    assert not np.loadtxt(path, delimiter=",").any()


def test_a_title_stays_on_its_line(path):
    held(FIELD).to_shape(path, title="90° a\r\n###END=\u2028 1, 2 $$ b\0")
    assert path.read_text("utf-8").splitlines()[0] == "##TITLE= 90° a # # #END= 1, 2 $ $ b"
    assert ec.InputSignal.from_shape(path, 3, 8)([0, 1, 2]).tolist() == FIELD


@pytest.mark.parametrize(
    ("u", "keywords", "message"),
    [
        (held([[1, 2, 3]]), {}, "has 1. Make one with InputSignal.from_samples"),
        (held(FIELD, [0, 1, 2], "foh"), {}, "straight lines. Write input.resample(dt, hold='zoh')"),
        (held(FIELD, [0, 1, 2, 4]), {}, "from 1 to 2. Write input.resample"),
        (held(FIELD, [1, 2, 3, 4]), {}, "starts at time zero"),
        (held(FIELD), {"peak": 7.9}, "reaches 8, above peak=7.9"),
    ],
)
def test_what_a_shape_cannot_hold_is_refused_with_the_way_out(path, u, keywords, message):
    with pytest.raises(ValueError, match=re.escape(message)):
        u.to_shape(path, **keywords)
    assert not path.exists()


def test_a_failed_write_leaves_the_old_shape_whole(path, monkeypatch):
    def fail(_):
        raise OSError("No space left on device")

    path.write_text("old")
    monkeypatch.setattr("os.fsync", fail)
    with pytest.raises(OSError, match="No space"):
        held(FIELD).to_shape(path)
    assert [file.read_text() for file in path.parent.iterdir()] == ["old"]
