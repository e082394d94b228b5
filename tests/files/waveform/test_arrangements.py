"""An instrument's export reads like a clean file, wherever it keeps its settings and times."""

import re

import pytest

CLEAN = ([0, 0.5, 1], [0, 1.25, -2])


def lvm(headings, rows, steps="0.500000"):
    count = len(steps.split("\t"))

    def each(value):
        return "\t".join([value] * count)

    segment = (
        f"\t\nChannels\t{count}\t\nSamples\t{each('3')}\t\nDate\t{each('2024/02/29')}\t\n"
        f"Time\t{each('08:15:00.5')}\t\nX_Dimension\t{each('Time')}\t\nX0\t{each('0.0E+0')}\t\n"
        f"Delta_X\t{steps}\t\n***End_of_Header***\t\t\n{headings}\tComment\n"
    )
    top = "LabVIEW Measurement\t\nSeparator\tTab\nTime\t08:15:00.5\n***End_of_Header***\t\n"
    return top + "".join(segment + part for part in rows.split("|"))


def twincat(names, rows, step="500"):
    def each(label, value):
        return "\t".join([f"{label}\t{value}"] * len(names))

    return (
        "Name\tScope Project\nStarttime of export\t133536\tDonnerstag, 29. Februar 2024\t08:15:00\n"
        "\n\n" + "\t".join(f"Name\t{name}" for name in names) + f"\n{each('SymbolComment', '')}\n"
        f"{each('SampleTime[ms]', step)}\n{each('Port', 851)}\n{each('Offset', 0)}\n\n{rows}\nEOF\n"
    )


SEQUENCE = "X,F,Start,Increment,\nSequence,Volt,-5.0e-01,5.0e-01\n0,0.0,\n1,1.25,\n2,-2.0,\n"
BESIDE = (
    "Record Length,3.0e+00,,  -0.50,  0.00,\nSample Interval,5.0e-01,,  0.00,  1.25,\n"
    ",,,  0.50, -2.00,\n"
)
PAIRS = twincat("FG", "0\t0\t0\t7\n500\t1.25\t500\t7\n1000\t-2\t1000\t7\n")
TOA5 = (
    '"TOA5","6843","CR1000","6843","Std.22","CPU:rig.CR1","24006","Fast"\n"TIMESTAMP","RECORD","F"\n'
    '"TS","RN","N"\n"","","Smp"\n"2024-02-29 23:59:59.5",811,0\n"2024-03-01 00:00:00",812,1.25\n'
    '"2024-03-01 00:00:00.5",813,-2\n'
)
CASSY = (
    'MIN=0\t-10\nMAX=1000\t10\nSCALE=1\t1\nDEC=0\t2\nDEF="Zeit" t / ms\t"Kraft" F / N\n'
    "0\t0.00\n500\t1.25\n1000\t-2.00\n"
)
EXPORTS = {
    "sequence numbers": (SEQUENCE, "F"),
    "start and increment": ("F,Start,Increment,\nVolt,0,0.5\n0.0,\n1.25,\n-2.0,\n", "F"),
    "two channels and no time": ("F,G,Start,Increment\nV,V,0,0.5\n0,7\n1.25,7\n-2,7\n", "F G"),
    "assignments in the header": ("F,t0 =-2e-03, tInc = 5e-01,\n0.0,,\n1.25,,\n-2,,\n", "F"),
    "assignments beside a time": ("Time(s),F,t0 = 0s, tInc = 0.5\n0,0\n0.5,1.25\n1,-2\n", "F"),
    "a step with its unit": ("Sample Interval,500,ms\nIndex,F\n1,0\n2,1.25\n3,-2\n", "F"),
    "a rate": ("Sample Rate,0.002 kHz\nF\n0.0\n1.25\n-2\n", "F"),
    "every other sample": ("X,F,Start,Increment\nSequence,V,0,0.25\n0,0\n2,1.25\n4,-2\n", "F"),
    "a setting above units": ("Horizontal Scale,0.25\nSecond,Volt\n0,0\n0.5,1.25\n1,-2\n", "Volt"),
    "defined symbols": ("DEC=0\t2\nDEF=t / ms\tF\n0\t0\n500\t1.25\n1000\t-2\n", "F"),
    "a channel in seconds": ("Name,F\nSampleTime[ms],500\nUnit,s\n0,0\n500,1.25\n1000,-2\n", "F"),
    "a step above a time": ("Sample Interval,0.1\nTIME,F\n0,0\n0.5,1.25\n1,-2\n", "F"),
    "settings beside the samples": (BESIDE, "u[0]"),
    "settings that outlast them": (BESIDE + "Source,CH1,,,,\nHorizontal Units,s\n", "u[0]"),
    "settings with units": (
        '"Record Length",3,"Points",0,0\n"Sample Interval",0.5,s,0.5,1.25\n"",,,1,-2\n',
        "u[0]",
    ),
    "settings beside each channel": (
        "Record Length,3,,0,0,,Record Length,3,,0,7\nSource,CH1,,0.5,1.25,,Source,CH2,,0.5,7\n"
        ",,,1,-2,,,,,1,7\n",
        "u[0] u[1]",
    ),
    "settings beside the header": (
        "Record Length,Analog:3,,Source,F,G\nSample Interval,CH1:0.5,,Second,Volt,Volt\n"
        "Vertical Units,CH1:V,,0,0,7\nHorizontal Units,s,,0.5,1.25,7\n,,,1,-2,7\n",
        "F G",
    ),
    "LabVIEW without times": (lvm("X_Value\tF", "\t0.0\n\t1.25\n\t-2.0\n"), "F"),
    "LabVIEW with two channels and no times": (
        lvm("X_Value\tF\tG", "\t0.0\t7\tat rest\n\t1.25\t7\n\t-2.0\t7\n", "0.5\t0.5"),
        "F G",
    ),
    "LabVIEW with comments": (lvm("X_Value\tF", "0\t0\tstart\n0.5\t1.25\n1\t-2\t5 N off\n"), "F"),
    "LabVIEW with several times": (
        lvm("X_Value\tF\tX_Value\tG", "0\t0\t0\t7\n0.5\t1.25\t0.5\t7\n1\t-2\t1\t7\n", "1\t\t1"),
        "F G",
    ),
    "LabVIEW in segments": (lvm("X_Value\tF", "0\t0\n0.5\t1.25\n|1\t-2\n"), "F"),
    "TwinCAT": (PAIRS, "F G"),
    "TwinCAT with one channel": (twincat("F", "0\t0\n500\t1.25\n1000\t-2\n"), "F"),
    "a logger's table": (TOA5, "F"),
}


def numbers(samples):
    return samples.t.values.tolist(), samples.values[:, 0].tolist()


def in_german(text):
    return re.sub(r"(?<=\d)\.(?=\d)", ",", text.replace(",", ";"))


@pytest.mark.parametrize("dialect", [str, in_german, lambda text: text.replace("\t", ";")])
@pytest.mark.parametrize("name", EXPORTS)
def test_an_export_reads_like_a_clean_file(read, name, dialect):
    text, names = EXPORTS[name]
    samples = read(dialect(text), start="shift")
    assert numbers(samples) == CLEAN
    assert samples.channel.values.tolist() == names.split()
    assert (samples.values[:, 1:] == 7).all()


def test_defined_headings_give_the_unit(read):
    assert numbers(read(in_german(CASSY))) == CLEAN
    assert read(CASSY.replace("/ ms", "/ &ms")).t[-1] == 1e-3


def test_the_start_places_the_trigger(read):
    assert numbers(read(SEQUENCE, start="crop")) == ([0, 0.5], [1.25, -2])


@pytest.mark.parametrize("keywords", [{"time": "X"}, {"time": 0, "time_unit": 0.5}])
def test_sample_numbers_named_as_the_time_still_count_steps(read, keywords):
    assert numbers(read(SEQUENCE, start="shift", **keywords)) == CLEAN


@pytest.mark.parametrize(
    "text",
    [
        twincat("FG", "0\t0\t0\t7\n500\t1.25\t1000\t8\n1000\t-2\n"),
        lvm("X_Value\tF\tX_Value\tG", "0\t0\t0\t7\n0.5\t1.25\t1\t8\n1\t-2\t\t\n", "1\t\t1"),
    ],
)
def test_channels_with_different_times_are_read_one_at_a_time(read, text):
    with pytest.raises(ValueError, match=r"differs from the time .* channels="):
        read(text)
    assert numbers(read(text, channels=["F"])) == CLEAN
    assert numbers(read(text, channels=["G"])) == ([0, 1], [7, 8])


def test_channels_with_different_steps_are_read_one_at_a_time(read):
    text = lvm("X_Value\tF\tG", "\t0\t7\n\t1.25\t8\n\t-2\t9\n", "0.5\t2")
    with pytest.raises(ValueError, match=r"'Delta_X' of '2' differs .* channels="):
        read(text)
    assert numbers(read(text, channels=["G"])) == ([0, 2, 4], [7, 8, 9])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (SEQUENCE.replace(",5.0e-01", ",0"), "line 1: 'Increment' of '0' gives no usable time"),
        (SEQUENCE.replace("1.25", ""), "line 4: the cell in column 'F' is empty"),
        (BESIDE.replace("1.25", "x") + ",,,1,1\n", "line 2: 'x'"),
        (BESIDE + "Horizontal Units,Hz,,1,1\n", "line 4: 'Hz' stands where the unit of time"),
        (lvm("X_Value\tF", "\t0\n\t1\n").replace("n\tTime", "n\tFrequency"), "'Frequency'"),
        (lvm("X_Value\tF", "\t0\n0.5\t1\n1\t2\n"), "line 15: the cell in column 'X_Value'"),
        (lvm("X_Value\tF", "0\t0\n1\t1\n|0\t2\n"), "line 27: '0' in column 'X_Value' goes back"),
        (lvm("X_Value\tF", "\t0\n\t1\n|\t2\n"), "line 15"),
        (twincat("F", "133536000000000000\t0\n133536000000010000\t1\n", 1), "time_unit=1e-7"),
        ("Name,F,Name,G\n0,0,0,7\n5,1,5,7\n", "no setting gives the unit"),
        ("Name,Project\n\nName,F\n\n0,0\n5,1\n", "no setting gives the unit"),
        ("dt,0.5\nAeg,F\n0,0\n0.5,1.25\n1,-2\n", "none of the headings"),
    ],
)
def test_a_doubtful_export_is_refused(read, text, message):
    with pytest.raises(ValueError, match=re.escape(message)):
        read(text, start="shift")


@pytest.mark.parametrize(
    ("text", "first", "unit"),
    [
        (SEQUENCE, 3, 0.5),
        (PAIRS, 11, "ms"),
        (CASSY, 6, "ms"),
        ("tms,F\n0,0\n500,1.25\n1e3,-2\n", 2, "ms"),
    ],
)
def test_skipping_the_lines_that_scale_the_time_is_not_silent(read, text, first, unit):
    with pytest.warns(UserWarning, match="read as seconds. Leave out lines="):
        read(text, lines=(first, None))
    assert numbers(read(text, lines=(first, None), time_unit=unit)) == CLEAN
