"""Dates, clock readings and numbers with a unit become exact seconds."""

import re
from datetime import datetime, timedelta

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st


def table(*times, header="time;F"):
    return f"{header}\n" + "".join(f"{time};{k}\n" for k, time in enumerate(times))


@pytest.mark.parametrize(
    ("first", "second", "seconds"),
    [
        ("0 sec", "0.5 sec", 0.5),
        ("0", "1,5min", 90),
        ("900 µs", "1 ms", 0.0001),
        ("23:59:59.5", "00:00:00.0", 0.5),
        ("99:59:59", "100:00:00,25", 1.25),
        ("-00:00:00.5", "00:00:01", 1.5),
        ("59:58.5", "59:59.0", 0.5),
        ("11:59:59 AM", "12:00:01 PM", 2),
        ("08:15:00:250", "08:15:01:000", 0.75),
        ("0 days 23:00:00", "1 days 01:00:00", 7200),
        ("2024-02-28", "2024-03-01", 172800),
        ("2024-02-29 23:59", "2024-03-01", 60),
        ("2024-03-31T01:59:59+01:00", "2024-03-31T03:00:00+0200", 1),
        ("2024-01-01T00:00:00.000000001Z", "2024-01-01T00:00:00.000000003Z", 2e-9),
        ("01.02.2024 23:59:59,5", "02.02.2024 00:00:00", 0.5),
        ("01/02/2024 10:00:00", "01/02/2024 10:00:01", 1),
        ("1/12/2024 11:59:59 PM", "1/13/2024 12:00:00 AM", 1),
        ("29-Feb-2024 23:59:59", "01-Mar-2024 00:00:01", 2),
    ],
)
def test_a_time_reads_however_it_is_written(read, first, second, seconds):
    assert read(table(first, second), start="shift").t.values.tolist() == [0, seconds]


@pytest.mark.parametrize(
    "text",
    [
        "Datum;Uhrzeit;F\n29.02.2024;23:59:59;5\n01.03.2024;00:00:01;6\n",
        "Time,Date,F\n23:59:59,2024-02-29,5\n00:00:01,2024-03-01,6\n",
        "No.,Logged,F\n7,2024-02-29 23:59:59,5\n8,2024-03-01 00:00:01,6\n",
        "Rig 4\n2024-02-29 23:59:59, 5\n2024-03-01 00:00:01, 6\n",
        "2024-02-29 23:59:59 5\n2024-03-01 00:00:01 6\n",
        "timestamp,elapsed,F\n2024-02-29 10:00,0,5\n2024-02-29 10:00,2,6\n",
        "2024-02-29,7\nt,F\n0,5\n2,6\n",
    ],
)
def test_dates_are_found_in_any_column_and_are_no_channel(read, text):
    samples = read(text, start="shift")
    assert (samples.t.values.tolist(), samples.values.tolist()) == ([0, 2], [[5], [6]])


def test_an_ambiguous_date_names_the_cause(read):
    text = table("01/02/2024 12:00", "02/02/2024 12:00")
    with pytest.raises(ValueError, match=r"line 3: .* ambiguous date.* date_order='DMY' or"):
        read(text, start="shift")
    assert read(text, start="shift", date_order="DMY").t[1] == 86400
    assert read(text, start="shift", date_order="MDY").t[1] == 31 * 86400


def test_a_reading_with_two_fields_needs_their_meaning(read):
    with pytest.raises(ValueError, match=r"hours and minutes, or minutes and seconds.*time_unit="):
        read(table("0:00", "1:30"))
    assert read(table("0:00", "1:30"), time_unit="s").t[1] == 90
    assert read(table("0:00", "1:30", header="time (hh:mm);F")).t[1] == 5400


@pytest.mark.parametrize(
    ("times", "keywords", "message"),
    [
        (("10:00:00", "09:00:00"), {}, "line 3: '09:00:00' in column 'time' goes back"),
        (("10:00:00", "10:00:01", "7"), {}, "line 4: '7' in column 'time' is no clock reading"),
        (("2023-02-28", "2023-02-29"), {}, "line 3: '2023-02-29' in column 'time' is no date"),
        (("13/01/2024", "01/14/2024"), {}, "line 3: '01/14/2024' in column 'time' is no date"),
        (("1 s", "2 s", "3 V"), {}, "line 4: '3 V' in column 'time' is no number with a unit"),
        (("1 s", "2 s"), {"time_unit": "ms"}, "contradicts time_unit="),
        (("0:00:00", "0:00:01"), {"time_unit": "ms"}, "contradicts time_unit="),
        (("2024-01-01", "2024-01-02"), {"start": "keep"}, "Pass start='shift'"),
        (("2024-01-01", "2024-01-02"), {"date_order": "dm"}, "date_order= takes"),
    ],
)
def test_a_doubtful_time_is_refused(read, times, keywords, message):
    with pytest.raises(ValueError, match=re.escape(message)):
        read(table(*times), **{"start": "shift", **keywords})


@settings(derandomize=True, max_examples=100, deadline=None, database=None)
@given(
    first=st.datetimes(datetime(2001, 1, 1), datetime(2090, 1, 1)),
    steps=st.lists(st.timedeltas(timedelta(microseconds=1), timedelta(40)), min_size=1, max_size=4),
    form=st.sampled_from(
        [
            ("%Y-%m-%dT%H:%M:%S.%f", None),
            ("%d.%m.%Y %H:%M:%S,%f", None),
            ("%m/%d/%y %I:%M:%S.%f %p", "MDY"),
            ("%y/%m/%d %H:%M:%S.%f", "YMD"),
            ("%b %d, %Y %H:%M:%S.%f", None),
        ]
    ),
)
def test_dates_agree_with_the_standard_library(read, first, steps, form):
    moments = [first + sum(steps[:k], timedelta()) for k in range(len(steps) + 1)]
    text = table(*(moment.strftime(form[0]) for moment in moments))
    expected = [(moment - first).total_seconds() for moment in moments]
    assert read(text, start="shift", date_order=form[1]).t.values.tolist() == expected
