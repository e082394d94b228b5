"""Read a waveform as oscilloscopes, spreadsheets and people save it."""

import os
import warnings
from collections.abc import Sequence
from numbers import Integral
from typing import Literal

import numpy as np
import xarray as xr

from .columns import channel_names, choose_channels, choose_time, gather_columns
from .layout import find_layout
from .numbers import detect_decimal, parse_column
from .text import LEGACY_ENCODING, read_lines
from .time import find_unit, given_unit, to_seconds

_TIME_ADVICE = "Correct it, limit the table with lines=, or name another column with time=."
_CHANNEL_ADVICE = "Correct it, limit the table with lines=, or leave the column out of channels=."


def read_csv(
    path: str | os.PathLike[str],
    *,
    time: str | int | None = None,
    channels: Sequence[str | int] | None = None,
    time_unit: str | float | None = None,
    start: Literal["shift", "keep", "crop"] | None = None,
    lines: tuple[int, int | None] | None = None,
    delimiter: str | None = None,
    decimal: Literal[".", ","] | None = None,
    encoding: str | None = None,
    date_order: Literal["DMY", "MDY", "YMD"] | None = None,
) -> xr.DataArray:
    """Read sampled channels from a delimited text file.

    The keywords settle what the file leaves open, and a message names the one that is needed.
    Time is converted to seconds. Values are never rescaled, sorted or filled in.

    Parameters
    ----------
    path : str or path-like
        The file, of at most 256 MiB.
    time : str or int, optional
        The time column's name, or its position from 0. By default the column with a usual name
        for time, or the first of a file without a header.
    channels : sequence of str or int, optional
        The columns to read, in order. By default all but the time, row numbers and remarks.
    time_unit : str or float, optional
        The time column's unit, such as ``"ms"``, or its length in seconds. By default the unit
        that the file states, else seconds.
    start : {"shift", "keep", "crop"}, optional
        Required if the record does not start at zero: move the first sample to zero, keep a
        late start, or drop the samples before zero.
    lines : (int, int or None), optional
        The first and last line to read, header included, counting from 1. None is the end.
    delimiter : str, optional
        The character between cells; ``" "`` stands for any run of blanks. Detected by default.
    decimal : {".", ","}, optional
        The decimal mark. Detected by default. Giving it also admits thousands separators.
    encoding : str, optional
        The encoding of a file without a byte-order mark. By default UTF-8, UTF-16 or, if the
        file is neither, Windows-1252.

    Returns
    -------
    xarray.DataArray
        Dimensions ``("t", "channel")``. ``t`` is in seconds, strictly increasing and never
        negative; ``channel`` holds the names without their units.

    Raises
    ------
    ValueError
        If the file is ambiguous, broken or too large.

    Warns
    -----
    UserWarning
        If a column of words is left out, or a channel's name depends on a guessed encoding.
    """
    time = None if time is None else _column_key(time, "time")
    if channels is not None:
        keys = [channels] if isinstance(channels, str | Integral) else channels
        channels = [_column_key(key, "channels") for key in keys]
    unit = given_unit(time_unit)
    begin, end = _line_slice(lines)
    _check_choices(start, delimiter, decimal)
    try:
        text, guessed = read_lines(path, encoding)
        stop = len(text) if end is None else min(end, len(text))
        layout = find_layout(text, begin, stop, delimiter, time)
        columns = gather_columns(text, stop, layout)
        clock = choose_time(layout, columns, time)
        chosen = choose_channels(layout, columns, clock, channels)
        remarks = [k for k in chosen if channels is None and columns[k].is_remarks()]
        # If nothing else is left, the words are a broken channel and get its message.
        chosen = [k for k in chosen if k not in remarks] or chosen
        unit = find_unit(layout, clock, text, begin, unit)
        del text  # The lines take more memory than all that follows.
        mark = decimal or detect_decimal([columns[k] for k in (clock, *chosen)], layout.delimiter)
        grouped = decimal is not None
        times = parse_column(columns[clock], mark, grouped=grouped, advice=_TIME_ADVICE)
        values = [
            parse_column(columns[k], mark, grouped=grouped, advice=_CHANNEL_ADVICE)[0]
            for k in chosen
        ]
        t = to_seconds(columns[clock], *times, unit, start)
        if len(t) < 2:
            raise ValueError(
                f"a waveform needs two samples at or after time zero, and the table from line "
                f"{layout.first.line} has {len(t)}. Check lines= and start=."
            )
    except ValueError as error:
        raise ValueError(f"{os.fspath(path)}: {error}") from None
    headings = layout.headings
    names = channel_names([headings[k] for k in chosen])
    # Level 3 is the caller of InputSignal.from_csv.
    if remarks:
        warnings.warn(
            f"{os.fspath(path)}: left out column {', '.join(columns[k].label for k in remarks)} "
            "for holding words and no numbers. Pass channels= to choose the columns yourself.",
            stacklevel=3,
        )
    if guessed and not all(map(str.isascii, names)):
        warnings.warn(
            f"{os.fspath(path)} does not mark its encoding. As {LEGACY_ENCODING}, the channels "
            f"are named {names}; pass encoding= to confirm or correct this.",
            stacklevel=3,
        )
    return xr.DataArray(
        np.column_stack(values)[-len(t) :], dims=("t", "channel"), coords={"t": t, "channel": names}
    )


def _column_key(key: object, keyword: str) -> str | int:
    if isinstance(key, str):
        return str(key)
    if isinstance(key, Integral) and not isinstance(key, bool) and int(key) >= 0:
        return int(key)
    raise ValueError(f"{keyword}= takes a column's name or its position from 0, not {key!r}.")


def _line_slice(lines: tuple[int, int | None] | None) -> tuple[int, int | None]:
    match lines:
        case None:
            return 0, None
        case (first, None) if isinstance(first, int | np.integer) and first >= 1:
            return int(first) - 1, None
        case (int() | np.integer() as first, int() | np.integer() as last) if 1 <= first <= last:
            return int(first) - 1, int(last)
    raise ValueError(
        f"lines= takes the first and last line, counting from 1, as in (3, 40) or (3, None), "
        f"not {lines!r}."
    )


def _check_choices(start: str | None, delimiter: str | None, decimal: str | None) -> None:
    if start not in (None, "shift", "keep", "crop"):
        raise ValueError(f"start= takes 'shift', 'keep' or 'crop', not {start!r}.")
    if decimal not in (None, ".", ","):
        raise ValueError(f"decimal= takes '.' or ',', not {decimal!r}.")
    if delimiter is not None and (
        len(delimiter) != 1 or delimiter.isalnum() or delimiter in '+-."\r\n\0'
    ):
        raise ValueError(
            f"delimiter= takes one character that is no part of a number, not {delimiter!r}."
        )
