"""Exports open in other tools and read back bit for bit."""

import csv
import struct

import numpy as np
import pytest
import scipy.io
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

from ensemble_ctrl.files.waveform.reader import read_csv
from ensemble_ctrl.files.waveform.writer import write_csv, write_mat

FORMULAS = ["=1+1", "+5V", "-x", "@SUM(A1)", "\t=1", "\r=1", " =1", "＝1", "a;=1+1"]
AWKWARD = [
    *FORMULAS,
    *("a,b", 'say "hi"', '"', "Kraft µ", "力", "😀", "1", "1e3", "nan", "t", "T", "Time", "ms"),
    *("force [N]", "u(t)", "u[0]", "", " a ", "a  b", "'", "'a'", "a\nb", "a\r\n1,2", "\0a"),
    *("#", "# x", "---", r"\u0041", "=\\u0041", "index", "12:30", "x 1 2", "a|1|2", "rise_ms"),
]


def waveform(t, u, names):
    return xr.DataArray(
        np.array(u, float), dims=("t", "channel"), coords={"t": t, "channel": names}
    )


def ramp(names):
    return waveform([0.0, 0.5], [[0] * len(names), [1] * len(names)], names)


def test_csv_is_a_header_then_time_and_values(tmp_path):
    samples = waveform([0, 0.1], [[1 / 3, -2], [1e-20, 4]], ["force", "u[1]"])
    write_csv(tmp_path / "u.csv", samples.T)
    expected = b"t,force,u[1]\n0.0,0.3333333333333333,-2.0\n0.1,1e-20,4.0\n"
    assert (tmp_path / "u.csv").read_bytes() == expected


@pytest.mark.parametrize("names", [AWKWARD, *([name] for name in AWKWARD)])
def test_awkward_names_read_back_from_a_header_of_one_line(tmp_path, names):
    write_csv(tmp_path / "u.csv", ramp(names))
    assert read_csv(tmp_path / "u.csv").channel.values.tolist() == names
    table = np.loadtxt(tmp_path / "u.csv", delimiter=",", skiprows=1, encoding="utf-8")
    assert table.tolist() == [[0] * (len(names) + 1), [0.5] + [1] * len(names)]


@pytest.mark.parametrize("separator", ",;\t")
def test_no_cell_of_the_header_is_a_formula(tmp_path, separator):
    write_csv(tmp_path / "u.csv", ramp(FORMULAS))
    with open(tmp_path / "u.csv", encoding="utf-8", newline="") as file:
        header = next(csv.reader(file, delimiter=separator))
    assert all(cell[0] in "t'" for cell in header)


@settings(derandomize=True, max_examples=150, deadline=None, database=None)
@given(st.data())
def test_any_waveform_reads_back_bit_for_bit(tmp_path_factory, data):
    name = st.text(max_size=6) | st.text("t1 ,;'\"#[]()\\.ms\n=", max_size=6)
    names = data.draw(st.lists(name.filter(lambda s: "\0" not in s), min_size=1, unique=True))
    later = st.floats(0, exclude_min=True, allow_infinity=False)
    t = [0.0, *sorted(data.draw(st.sets(later, min_size=1, max_size=4)))]
    finite = st.floats(allow_nan=False, allow_infinity=False)
    samples = waveform(t, [[data.draw(finite) for _ in names] for _ in t], names)
    path = tmp_path_factory.getbasetemp() / "round_trip.csv"
    write_csv(path, samples)
    read = read_csv(path)
    assert read.values.tobytes() == samples.values.tobytes()
    assert read.t.values.tolist() == t
    assert read.channel.values.tolist() == names


@pytest.mark.parametrize("names", [["force"], ["Kraft µ", "=a,b", "力", "a😀"]])
def test_mat_holds_what_lsim_takes(tmp_path, names):
    u = np.random.default_rng(0).normal(size=(4, len(names)))
    write_mat(tmp_path / "export", waveform([0, 0.1, 0.2, 0.3], u, names))
    loaded = scipy.io.loadmat(tmp_path / "export", appendmat=False)
    assert loaded["t"].tolist() == [[0], [0.1], [0.2], [0.3]]
    assert loaded["u"].tolist() == u.tolist()
    assert [cell.item() for cell in loaded["channels"][0]] == names


def test_mat_names_have_one_code_unit_for_each_character_as_octave_expects(tmp_path):
    write_mat(tmp_path / "u.mat", ramp(["Öl µ"]))
    utf16_of_eight_bytes = struct.pack("=II", 17, 8) + "Öl µ".encode("utf-16")[2:]
    assert (tmp_path / "u.mat").read_bytes().endswith(utf16_of_eight_bytes)


@pytest.mark.parametrize("write", [write_csv, write_mat])
@pytest.mark.parametrize(
    ("samples", "message"),
    [
        (waveform([0, 1], [[0], [np.nan]], ["a"]), "NaN or infinity"),
        (waveform([1, 0], [[0], [1]], ["a"]), "do not increase"),
        (ramp(["a", "a"]), "distinct names"),
        (ramp(["a"]) * 1j, "complex"),
    ],
)
def test_unusable_samples_are_not_written(tmp_path, write, samples, message):
    with pytest.raises(ValueError, match=message):
        write(tmp_path / "u", samples)
    assert list(tmp_path.iterdir()) == []


@pytest.mark.parametrize("write", [write_csv, write_mat])
def test_a_full_disk_leaves_the_old_export_whole(tmp_path, monkeypatch, write):
    def fail(_):
        raise OSError("No space left on device")

    (tmp_path / "u").write_text("old")
    monkeypatch.setattr("os.fsync", fail)
    with pytest.raises(OSError, match="No space"):
        write(tmp_path / "u", ramp(["a"]))
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]
