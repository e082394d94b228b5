"""A waveform reads the same however it was saved, or the message says what to do."""

import re

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import ensemble_ctrl as ec
from ensemble_ctrl.files.waveform import columns
from ensemble_ctrl.files.waveform.reader import read_csv
from ensemble_ctrl.files.waveform.text import MAX_FILE_BYTES

ROWS = "0,0\n0.5,1.25\n1,-2\n"
MILLISECONDS = "0,0\n500,1.25\n1000,-2\n"
SPACED = ROWS.replace(",", " ")
CLEAN = ([0, 0.5, 1], [[0], [1.25], [-2]])


def numbers(samples):
    return samples.t.values.tolist(), samples.values.tolist()


@pytest.mark.parametrize(
    "text",
    [
        "t,F\n" + ROWS,
        "t,F\r0,0\r.5,+1.25\r1.,−2\r\x1a",
        "t,F,\r\n0,0,\r\n0.5,1.25,\r\n,,\r\n1,-2,\r\n",
        "t , F\n0 , 0\n5E-01 , 0.125D+01\n1 ,\u00a0-2\n",
        '"t","F"\n"0","0"\n"0,5","1,25"\n"1","-2"\n',
        "'t','F'\n" + ROWS,
        "sep=;\nZeit;F\n0;0\n0,5;1,25\n1;-2\n",
        "t;F\n0;0\n0.5;1.25\n1;-2\n",
        "t|F\n---|---\n0|0\n0.5|1.25\n1|-2\n",
        "t\tF\n0\t0\n0,5\t1,25\n1\t-2\n",
        "t F\n0 0\n0,5 1,25\n1 -2\n",
        "  Time (ms)   F [N]\n 0    0\n 500  1.25\n 1000 -2\n",
        "Elapsed time   F\n" + SPACED,
        "# rig 4\n# t F\n" + SPACED,
        "% F, t\n0,0\n1.25,0.5\n-2,1\n",
        "# t F\n# ms N\n" + MILLISECONDS,
        "t,F\n0,0 # at rest\n# pause, 1, 2\n0.5,1.25\n\n// end\n1,-2\n",
        '5" cylinder\n"unclosed title\nt,F\n' + ROWS,
        "Model,X1\nTime,14:02:51\nScale,1,2\nSampled every 5 ms\n\nTIME,F\n" + ROWS,
        "Run 7,\nt,F\n(ms),(N)\n" + MILLISECONDS,
        "Aeg,F\nms,N\n" + MILLISECONDS,
        "t,F\n,N\n" + ROWS,
        "t,F\n-,N\n" + ROWS,
        '"Time\n[ms]","F\n[N]"\n' + MILLISECONDS,
        "F,time\n0,0\n1.25,0.5\n-2,1\n",
        ",t,F\n0,0,0\n1,0.5,1.25\n2,1,-2\n",
        "#,t,F\n1,0,0\n2,0.5,1.25\n3,1,-2\n",
        ",,\n,t,F\n,0,0\n,0.5,1.25\n,1,-2\n",
    ],
)
def test_a_file_reads_like_the_clean_one(read, text):
    samples = read(text)
    assert samples.dims == ("t", "channel")
    assert numbers(samples) == CLEAN
    assert samples.channel.values.tolist() == ["F"]


@pytest.mark.parametrize(
    "text", [ROWS, SPACED, "Bench run 7\n" + ROWS, "Bench run 7\n" + SPACED, "# a note\n" + SPACED]
)
def test_without_a_header_time_comes_first(read, text):
    assert numbers(read(text)) == CLEAN
    assert read(text).channel.values.tolist() == ["u[0]"]


@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
)
def test_the_encoding_is_detected(read, encoding):
    assert numbers(read("Zeit [µs];F\n0;0\n5e5;1,25\n1e6;-2\n".encode(encoding))) == CLEAN


def test_a_name_from_a_guessed_code_page_comes_with_a_warning(read):
    content = ("t,Сила\n" + ROWS).encode("cp1251")
    with pytest.warns(UserWarning, match="encoding="):
        assert numbers(read(content)) == CLEAN
    assert read(content, encoding="cp1251").channel.values.tolist() == ["Сила"]


@pytest.mark.parametrize(
    ("heading", "seconds"),
    [
        *((name, 0.9) for name in ("T", "Time(s)", "Timestamp", "x-axis", "seconds", "Temps")),
        *((name, 0.0009) for name in ("t[ms]", "time_ms", "t / ms", "Zeit in ms", "TimeMs", "ms")),
        *((name, 9e-7) for name in ("t [us]", "t (µs)", "t (μs)", "micros")),
        ("Time [ns]", 9e-10),
        ("Time [min]", 54),
        ("elapsed_h", 3240),
    ],
)
def test_time_is_found_by_name_and_converted_exactly(read, heading, seconds):
    assert numbers(read(f"F [kN],{heading}\n1,0\n2,0.9\n")) == ([0, seconds], [[1], [2]])


@pytest.mark.parametrize(
    ("header", "names"),
    [
        ("t,u[0],u[1] [N]", ["u[0]", "u[1]"]),
        ("t,Force (N),u(2)", ["Force", "u(2)"]),
        ("t,T,h", ["T", "h"]),
        ("T [°C],time,s", ["T", "s"]),
        ("t,Volt,Volt", ["Volt[0]", "Volt[1]"]),
        ("t,V(in),Ic(Q1)", ["V(in)", "Ic(Q1)"]),
        ("t,V(mV),I(A)", ["V", "I"]),
        ("t,Vx(m/s),Flow(gpm)", ["Vx", "Flow"]),
        ("t,x(left),x(right)", ["x(left)", "x(right)"]),
        ("t,,b", ["u[0]", "b"]),
        ("x-axis,1,2\nsecond,Volt,Volt", ["1", "2"]),
    ],
)
def test_channels_are_named_without_their_units(read, header, names):
    assert read(header + "\n0,0,0\n1,1,1\n").channel.values.tolist() == names


@pytest.mark.parametrize(
    ("text", "keywords", "line", "value"),
    [
        ("F,x\n0,0\n1.25,0.5\n-2,1\n", {"time": "x"}, 1, "'x'"),
        ("t,time\n" + ROWS, {"time": 0}, 1, "several"),
        ("Rate,2\n" + ROWS, {"lines": (2, None)}, 1, "'Rate'"),
        ("t,F\n" + ROWS + "End of data\n", {"lines": (1, 4)}, 5, "'End of data'"),
        ("t,F\n" + ROWS + ROWS, {"lines": (1, 4)}, 5, "goes back"),
        ("t,F,note\n0,0,ok\n0.5,1.25,7\n1,-2,\n", {"channels": ["F"]}, 2, "'ok'"),
        ("t [ticks],F\n0,0\n2,1.25\n4,-2\n", {"time_unit": 0.25}, 1, "'ticks'"),
        ("t,F\nticks,N\n0,0\n2,1.25\n4,-2\n", {"time_unit": 0.25}, 2, "'ticks'"),
        ("# time in ms\nt,F\n" + MILLISECONDS, {"time_unit": "ms"}, 1, "'ms'"),
        ("Time unit,ms\n" + MILLISECONDS, {"time_unit": "ms"}, 1, "'ms'"),
        ("Horizontal Units,ms\nt,F\n" + MILLISECONDS, {"time_unit": "ms"}, 1, "'ms'"),
        ("t,F\n7.1,0\n7.6,1.25\n8.1,-2\n", {"start": "shift"}, 2, "'7.1'"),
        ("t,F\n-0.5,9\n" + ROWS, {"start": "crop"}, 2, "'-0.5'"),
        ("t\tF\n0\t0\n500\t1.250\n1000\t-2\n", {"decimal": ".", "time_unit": "ms"}, 3, "'1.250'"),
        ("t [ms];F\n0;0\n500;1,25\n1.000;-2\n", {"decimal": ","}, 3, "'1.000'"),
        ("t~F\n0~0\n0.5~1.25\n1~-2\n", {"delimiter": "~"}, 4, "'1~-2'"),
        (("t,F\n# 、\n" + ROWS).encode("shift_jis"), {"encoding": "shift_jis"}, 2, "x81"),
    ],
)
def test_an_ambiguity_names_the_keyword_that_settles_it(read, text, keywords, line, value):
    with pytest.raises(ValueError, match=rf"u\.csv: .*line {line}\b") as caught:
        read(text)
    assert value in str(caught.value)
    assert f"{next(iter(keywords))}=" in str(caught.value)
    assert numbers(read(text, **keywords)) == CLEAN


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("t,F\n0,0\n\n1,\n", "line 4: the cell in column 'F' is empty"),
        ("t,F\n0,\n1,1\n2,2\n", "line 2: the cell in column 'F' is empty"),
        ("t,F\n,0\n1,1\n2,2\n", "line 2: the cell in column 't' is empty"),
        ("0,\n1,1\n2,2\n", "line 1: '0,' is neither a header"),
        ("0,x\n1,1\n2,2\n", "line 1: '0,x' is neither a header"),
        ("t,F\n0,0\n0,1\n", "line 3: '0' in column 't' repeats the time on line 2"),
        ("t,F\n0,0\n1,NaN\n", "line 3: 'NaN' in column 'F' is not a finite number"),
        ("t,F\n0,0\n1,1e999\n", "line 3: '1e999'"),
        ("t,F\n0,0\n1,1_0\n", "line 3: '1_0'"),
        ("t,F\n0,0\n1,5 mV\n", "line 3: '5 mV'"),
        ("t,F\n0,0\n#N/A,1,\n2,2\n", "line 3: '#N/A'"),
        ("t,F\n0,0\n#####,1\n2,2\n", "line 3: '#####'"),
        ('t,F\n0,0\n1,"1\n2,2\n3,3"\n', "line 3: '\"1'"),
        ("t,F\n0,0\n0,5,1,25\n", "line 3: '0,5,1,25' has 4 cells"),
        ("t,F\n0,0,0\n1,1,1\n", "line 2: '0,0,0' has 3 cells"),
        ("t a b\n0 1 2\n1   2\n", "line 3: '1   2' has 2 cells"),
        ("t [ms],F\ns,N\n" + ROWS, "line 2: the unit 's' contradicts line 1"),
        ("t,F\n0,1\n", "needs two samples"),
        ("t,F\n", "found no row"),
        ("F\n1\n2\n", "found no row"),
        ("", "found no row"),
        ("t,F\n0,0\n\0\0\n1,1\n", "line 3 holds a zero byte"),
        (b"PK\x03\x04", "workbook"),
    ],
)
def test_a_broken_file_is_refused_where_it_breaks(read, text, message):
    with pytest.raises(ValueError, match=re.escape(message)):
        read(text, start="shift")


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"time": "x"}, "none of the headings 't \\[s\\]', 'F'"),
        ({"time": 2}, "columns 0 to 1"),
        ({"time": True}, "time= takes"),
        ({"channels": ["t"]}, "holds the time"),
        ({"channels": []}, "no column besides"),
        ({"time_unit": "ms"}, "contradicts time_unit="),
        ({"time_unit": "m"}, "not a unit of time"),
        ({"time_unit": -1}, "not a unit of time"),
        ({"start": 0}, "start= takes"),
        ({"lines": (0, 3)}, "lines= takes"),
        ({"lines": 3}, "lines= takes"),
        ({"delimiter": ", "}, "delimiter= takes"),
        ({"decimal": ";"}, "decimal= takes"),
        ({"decimal": ","}, "line 3: '0.5' .* with decimal=','"),
        ({"encoding": "ansi-ish"}, "not a text encoding"),
    ],
)
def test_a_keyword_that_does_not_fit_is_refused(read, keywords, message):
    with pytest.raises(ValueError, match=message):
        read("t [s],F\n" + ROWS, **keywords)


@pytest.mark.parametrize(
    ("text", "values"),
    [
        ('t,F\n0,0\n0.5,"1,250.5"\n', [0, 1250.5]),
        ('t,F\n0,"1,250"\n0.5,"-2,000"\n', [1250, -2000]),
        ("t;F\n0;1.250\n1;1.250.000\n", [1250, 1250000]),
        ("t;F\n0;999,5\n1;1.250\n", [999.5, 1250]),
        ("t;F\n0;1 250,5\n1;2\u202f000\n", [1250.5, 2000]),
        ("t;F\n0;1'250.5\n1;2'000\n", [1250.5, 2000]),
        ("t\tF\n0\t1,25\n1\t1 000\n", [1.25, 1000]),
    ],
)
def test_thousands_separators_are_read_where_they_leave_no_doubt(read, text, values):
    assert read(text).values.ravel().tolist() == values


@pytest.mark.parametrize(
    "text", ["t;F\n0;1,250\n0.5;2,000\n", "t;F\n0;1,250\n1;2.000\n", "t;F\n0;1,25\n1;1,250.5\n"]
)
def test_marks_that_leave_doubt_are_refused(read, text):
    with pytest.raises(ValueError, match="decimal="):
        read(text)


@pytest.mark.parametrize(
    ("heading", "seconds"),
    [("tms", 5e-3), ("TIMEUS", 5e-6), ("uptimems", 5e-3), ("mstime", 5e-3), ("items", 5)],
)
def test_a_unit_joined_to_the_heading_counts(read, heading, seconds):
    assert read(f"{heading},F\n0,0\n5,1\n", time=heading).t[1] == seconds


@pytest.mark.parametrize("heading", ["tmin", "t / ticks"])
def test_what_may_be_a_unit_is_not_taken_for_seconds(read, heading):
    text = f"{heading},F\n0,0\n5,1\n"
    with pytest.raises(ValueError, match="time_unit="):
        read(text, time=0)
    assert read(text, time=0, time_unit="min").t[1] == 300


@pytest.mark.parametrize("cut", [1, 4, 5, 6])
def test_a_file_cut_inside_its_last_number_is_noticed(read, cut):
    text = "t,F\n" + "\n".join(f"{k},{(-1) ** k * 0.001:.3e}" for k in range(5))
    assert read(text).values[-1] == 0.001
    with pytest.warns(UserWarning, match="line 6: .* may be cut off"):
        read(text[:-cut])
    assert len(read(text[:-1] + "\n")) == 5


@pytest.mark.parametrize(
    ("times", "unit", "seconds"),
    [((45351.5, 45351.75), "day", 21600), ((1.7e12, 1.7e12 + 5), "ms", 0.005)],
)
def test_a_numbered_date_is_not_silently_taken_for_seconds(read, times, unit, seconds):
    text = "timestamp,F\n{},0\n{},1\n".format(*times)
    with pytest.warns(UserWarning, match="line 2: .* read as seconds. Pass time_unit="):
        read(text, start="shift")
    assert read(text, start="shift", time_unit=unit).t[1] == seconds


def test_a_path_may_start_at_the_home_folder(tmp_path, monkeypatch):
    for variable in ("HOME", "USERPROFILE"):
        monkeypatch.setenv(variable, str(tmp_path))
    (tmp_path / "u.csv").write_text(ROWS)
    assert numbers(read_csv("~/u.csv")) == CLEAN


def test_an_empty_column_is_left_out_with_a_warning(read):
    with pytest.warns(UserWarning, match="left out column 'spare'"):
        assert numbers(read("t,spare,F\n0,,0\n0.5,,1.25\n1,,-2\n")) == CLEAN


def test_remarks_are_left_out_with_a_warning(read):
    text = 't,note,F\n0,"at rest,\nrun 7",0\n0.5,,1.25\n1,5" stroke,-2\n'
    assert numbers(read(text, channels=["F"])) == CLEAN
    with pytest.warns(UserWarning, match="left out column 'note'"):
        assert numbers(read(text.replace('5" stroke', "done"))) == CLEAN
    with pytest.raises(ValueError, match="line 2: 'on'"):
        read("t,valve\n0,on\n1,off\n")


def test_one_column_of_decimal_commas_is_not_taken_for_two(read):
    text = "Kraft\n0,5\n1,25\n"
    with pytest.raises(ValueError, match=r"line 2: '0,5' .* delimiter=','"):
        read(text)
    assert numbers(read(text, delimiter=",")) == ([0, 1], [[5], [25]])


def test_a_late_start_can_be_kept_and_an_early_one_cannot(read):
    assert numbers(read("2,5\n3,6\n", start="keep")) == ([2, 3], [[5], [6]])
    with pytest.raises(ValueError, match="before zero"):
        read("-2,5\n3,6\n", start="keep")


def test_a_shift_loses_no_digits(read):
    samples = read("1700000000.001,5\n1700000000.0011,6\n", start="shift")
    assert samples.t.values.tolist() == [0, 0.0001]


def test_channels_come_in_the_order_asked_for(read):
    samples = read("a [V],t,b,c\n1,0,2,3\n4,1,5,6\n", channels=[3, "a"])
    assert samples.channel.values.tolist() == ["c", "a"]
    assert numbers(samples) == ([0, 1], [[3, 1], [6, 4]])


def test_settings_beside_the_samples_are_passed_over_by_position(read):
    text = "Record Length,3,,0,0,\nSource,CH1,,0.5,1.25,\n,,,1,-2,\n"
    assert numbers(read(text, time=3, channels=[4])) == CLEAN


def test_floats_are_correctly_rounded(read):
    halfway = "1.00000000000000011102230246251565404236316680908203125"
    assert read(f"0,{halfway}\n1,{halfway}1\n").values.tolist() == [[1], [1 + 2**-52]]


def test_a_long_file_keeps_its_rows_and_line_numbers(read, monkeypatch):
    monkeypatch.setattr(columns, "_CELLS_PER_BATCH", 100)
    text = "t,F\n" + "".join(f"{k},{-k}\n\n" for k in range(2000))
    np.testing.assert_array_equal(read(text).values[:, 0], -np.arange(2000))
    with pytest.raises(ValueError, match="line 4002: 'x'"):
        read(text + "2000,x\n")


def test_a_file_past_the_limit_is_refused(tmp_path):
    with open(tmp_path / "u.csv", "wb") as file:
        file.truncate(MAX_FILE_BYTES + 1)
    with pytest.raises(ValueError, match="limit of 256 MiB"):
        read_csv(tmp_path / "u.csv")


@settings(derandomize=True, max_examples=200, deadline=None, database=None)
@given(
    values=st.lists(st.floats(allow_nan=False, allow_infinity=False), min_size=2, max_size=6),
    marks=st.sampled_from([",.", ";.", ";,", "\t.", "\t,", " .", " ,", "|."]),
    title=st.sampled_from(["", "Run 7", "# a, b; c", "Gain,2"]),
    ending=st.sampled_from(["\n", "\r\n", "\r", "\n\n"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
    order=st.sampled_from([1, -1]),
    quote=st.sampled_from(["", '"']),
)
def test_every_dialect_gives_the_same_bits(
    read, values, marks, title, ending, encoding, order, quote
):
    delimiter, decimal = marks
    rows = [["Time", "F"], ["µs", "N"], *([f"{k}.0", repr(x)] for k, x in enumerate(values))]
    table = [
        delimiter.join(quote + cell.replace(".", decimal) + quote for cell in row[::order])
        for row in rows
    ]
    samples = read(ending.join([title, *table]).encode(encoding))
    assert samples.values.tobytes() == np.array(values).tobytes()
    assert samples.t.values.tolist() == [k / 1e6 for k in range(len(values))]


@settings(derandomize=True, max_examples=200, deadline=None, database=None)
@given(
    row=st.integers(0, 3),
    column=st.integers(0, 2),
    damage=st.sampled_from(["", "x", "nan", "#DIV/0!", "1.2.3", "-", '"']),
    delimiter=st.sampled_from(",;\t "),
    header=st.booleans(),
)
def test_a_damaged_cell_is_never_passed_over(read, row, column, damage, delimiter, header):
    rows = [[f"{k}", f"{k}.5", "7"] for k in range(4)]
    rows[row][column] = damage
    text = "\n".join(map(delimiter.join, [["t", "a", "b"]] * header + rows))
    with pytest.raises(ValueError, match=rf"line {row + header + 1}\b"):
        read(text, start="shift")


def test_a_warning_points_at_the_caller(tmp_path):
    (tmp_path / "u.csv").write_text("t,u,valve\n0,1,on\n1,2,off\n")
    with pytest.warns(UserWarning, match="left out") as caught:
        ec.InputSignal.from_csv(tmp_path / "u.csv")
    assert caught[0].filename == __file__
