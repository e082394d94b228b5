"""From a file's time column to seconds that increase from zero."""

from collections.abc import Sequence
from decimal import Context, Decimal

import numpy as np
from numpy.typing import NDArray

from .headings import seconds_per, time_unit_in, time_unit_mentioned
from .layout import Layout
from .numbers import Column, quote

# Far more digits than a file or a float holds, so the only rounding is the last one.
_EXACT = Context(prec=60, traps=[])

_UNIT_ADVICE = "Pass time_unit='s', 'ms', 'us', 'ns', 'min', 'h' or a number of seconds."


def given_unit(time_unit: str | float | None) -> Decimal | None:
    """Return the seconds in the unit that the user passed."""
    if time_unit is None:
        return None
    if isinstance(time_unit, str):
        seconds = seconds_per(time_unit)
    else:
        seconds = Decimal(repr(float(time_unit))) if 0 < time_unit < np.inf else None
    if seconds is None:
        raise ValueError(f"time_unit={time_unit!r} is not a unit of time. {_UNIT_ADVICE}")
    return seconds


def find_unit(
    layout: Layout, column: int, lines: Sequence[str], start: int, given: Decimal | None
) -> Decimal:
    """Return the seconds in one unit of the time column.

    Parameters
    ----------
    layout : Layout
        The table.
    column : int
        The position of the time column.
    lines : sequence of str
        All the lines of the file.
    start : int
        The index of the first line that is read.
    given : Decimal or None
        The unit that the user passed, in seconds.
    """
    stated = [(row.line, row.cell(column)) for row in layout.units]
    if layout.header:
        stated.insert(0, (layout.header.line, time_unit_in(layout.header.cell(column))))
    unit, source = given, "time_unit=. Leave the keyword out, or skip the header with lines="
    for line, text in stated:
        seconds = seconds_per(text)
        if seconds is None:
            if text.strip("[]()-–") and given is None:
                raise ValueError(
                    f"line {line}: {quote(text)} stands where the unit of time would, and is "
                    f"not a known one. {_UNIT_ADVICE}"
                )
        elif unit is None:
            unit, source = seconds, f"line {line}. Correct one, or skip both with lines="
        elif seconds != unit:
            raise ValueError(f"line {line}: the unit {quote(text)} contradicts {source}.")
    if unit is not None:
        return unit
    for line in range(start + 1, layout.first.line):
        text = lines[line - 1]
        if layout.header and line == layout.header.line:
            # A channel may have any unit, but "Time,ms" is more likely a setting than a header.
            text = " ".join(filter(seconds_per, layout.header.cells))
        if word := time_unit_mentioned(text):
            raise ValueError(
                f"line {line} mentions {word!r}, and the time column states no unit. {_UNIT_ADVICE}"
            )
    return Decimal(1)


def to_seconds(
    column: Column,
    values: NDArray[np.float64],
    spelled: list[str],
    unit: Decimal,
    start: str | None,
) -> NDArray[np.float64]:
    """Convert and check the times.

    Parameters
    ----------
    column : Column
        The time column, for messages.
    values, spelled
        Its numbers, as floats and as text.
    unit : Decimal
        The seconds in one unit of the column.
    start : {"shift", "keep", "crop"} or None
        What to do with a record that does not start at zero.

    Returns
    -------
    ndarray
        Strictly increasing seconds, none negative. They belong to the last rows of the table.
    """
    t = values
    if unit != 1 or start == "shift":
        # In decimal, so that 0.1 ms equals 0.0001 s and a large offset costs no digits.
        exact = [_EXACT.create_decimal(cell.strip()) for cell in spelled]
        origin = exact[0] if start == "shift" else 0
        t = np.array([float(_EXACT.multiply(_EXACT.subtract(x, origin), unit)) for x in exact])
    if not np.isfinite(t).all():
        raise ValueError(f"{column.describe(int(np.isfinite(t).argmin()))} is too large a time.")
    _check_increasing(column, t)
    if start == "crop":
        return t[t >= 0]
    if t[0] < 0:
        raise ValueError(
            f"{column.describe(0)} starts the record before zero. Pass start='shift' to move "
            "the first sample to zero, or start='crop' to drop the samples before zero."
        )
    if t[0] > 0 and start is None:
        raise ValueError(
            f"{column.describe(0)} starts the record after zero. Pass start='shift' to move "
            "the first sample to zero, or start='keep' to keep the times."
        )
    return t


def _check_increasing(column: Column, t: NDArray[np.float64]) -> None:
    stalled = np.flatnonzero(t[1:] <= t[:-1])
    if not stalled.size:
        return
    row = int(stalled[0]) + 1
    before = column.line_numbers[row - 1]
    if t[row] == t[row - 1]:
        fault = (
            f"repeats the time on line {before}. Save time with more digits, or write a step as "
            "one row and read it with hold='zoh'."
        )
    else:
        fault = (
            f"goes back from the time on line {before}. Correct it, or read one record with "
            f"lines=(1, {before})."
        )
    raise ValueError(f"{column.describe(row)} {fault} If time is in another column, pass time=.")
