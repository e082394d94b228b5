"""Times that are not plain numbers: dates, clock readings and numbers with a unit."""

import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from datetime import date
from decimal import Decimal
from enum import Enum, auto

import numpy as np

from .headings import seconds_per
from .numbers import CELL_BREAK, Column

DATE_ORDERS = ("DMY", "MDY", "YMD")

_HOUR, _DAY = 3600, 86400

_MONTH_SPELLINGS = "jan feb mar|mär|mrz apr may|mai jun jul aug sep oct|okt nov dec|dez"
_MONTHS = {
    name: month
    for month, names in enumerate(_MONTH_SPELLINGS.split(), 1)
    for name in names.split("|")
}
_MONTH = rf"(?:{'|'.join(_MONTHS)})[a-z]*\.?"
_DATE = (
    r"\d{4}(?P<mark>[-/.])\d\d?(?P=mark)\d\d?|\d\d?(?P<sign>[-/.])\d\d?(?P=sign)(?:\d{4}|\d\d)"
    rf"|\d\d?[-/. ]+{_MONTH}[-/ ](?:\d{{4}}|\d\d)|{_MONTH} \d\d?,? \d{{4}}"
)
_STAMP = re.compile(
    rf"(?:(?P<date>{_DATE})(?:$|[T_]|,?\s+)|(?P<days>\d{{1,6}}) days?,? |(?P<minus>[-−]))?"
    r"(?:(?P<fields>\d{1,6}(?::[0-5]?\d){1,2})(?:[.,](?P<fraction>\d+)|:(?P<millis>\d{3}))?"
    r"\s*(?:(?P<half>[ap])\.?m\.?)?\s*(?:Z|UTC|GMT)?(?P<zone>[-+]\d\d(?::?\d\d)?)?)?",
    re.IGNORECASE,
)
_QUANTITY = re.compile(r"([-+−]?[.,]?\d[\d.,]*(?:[eE][-+]?\d+)?)\s*([^\W\d_]+)")

TIME_ADVICE = "Correct it, limit the table with lines=, or name another column with time=."


class Stamp(Enum):
    """A way to write a time."""

    DATE = auto()
    CLOCK = auto()
    DATE_AND_CLOCK = auto()
    QUANTITY = auto()


def stamp_kind(cell: str) -> Stamp | None:
    """Say how a cell gives a time, or None if it is a plain number or no time at all."""
    cell = cell.strip()
    if (match := _STAMP.fullmatch(cell)) and (match["date"] or match["fields"]):
        if not match["date"]:
            return Stamp.CLOCK
        return Stamp.DATE_AND_CLOCK if match["fields"] else Stamp.DATE
    return Stamp.QUANTITY if split_quantity(cell)[1] else None


def column_kind(column: Column) -> Stamp | None:
    """Say how a column gives times. Its first cell may be a bare zero or a bare date."""
    cells = column.text.split(CELL_BREAK, 2)[:2]
    first, second = stamp_kind(cells[0]), stamp_kind(cells[-1])
    if (first, second) == (Stamp.DATE, Stamp.DATE_AND_CLOCK):
        return second
    return second if second is Stamp.QUANTITY and cells[0].strip() == "0" else first


def split_quantity(cell: str) -> tuple[str, Decimal | None]:
    """Split ``5 ms`` into its number and the seconds in its unit. Other text stays whole."""
    match = _QUANTITY.fullmatch(cell.strip())
    seconds = seconds_per(match[2]) if match else None
    return (match[1], seconds) if match and seconds else (cell, None)


def without_units(column: Column) -> tuple[Column, list[Decimal]]:
    """Return the numbers of a column of quantities, and the seconds in the unit of each."""
    numbers, units = [], []
    for row, cell in enumerate(column.cells()):
        number, seconds = split_quantity(cell)
        if seconds is None and cell.strip() != "0":
            raise ValueError(
                f"{column.describe(row)} is no number with a unit of time. {TIME_ADVICE}"
            )
        numbers.append(number)
        units.append(seconds or Decimal(1))
    return replace(column, text=CELL_BREAK.join(numbers)), units


def stamp_seconds(column: Column, order: str | None, last_field: Decimal | None) -> list[str]:
    """Return the seconds of dates and clock readings, spelled exactly.

    Parameters
    ----------
    column : Column
        The readings. Dates count from the first of them, and clocks from midnight.
    order : {"DMY", "MDY", "YMD"} or None
        The order of a date's fields, if the user gave it.
    last_field : Decimal or None
        The seconds in the last field of a reading such as ``12:30``, if that is known.
    """
    dated = column_kind(column) is not Stamp.CLOCK
    whole, fractions, dates, signs = [], [], [], []
    for row, cell in enumerate(column.cells()):
        match = _STAMP.fullmatch(cell.strip())
        if not (match and (match["date"] if dated else match["fields"] and not match["date"])):
            kind = "date" if dated else "clock reading"
            raise ValueError(f"{column.describe(row)} is no {kind} like the first. {TIME_ADVICE}")
        try:
            whole.append(_whole_seconds(match, last_field))
        except ValueError as error:
            raise ValueError(f"{column.describe(row)} {error}") from None
        fractions.append(match["fraction"] or match["millis"] or "0")
        dates.append(match["date"])
        signs.append("-" if match["minus"] else "")
    if dated:
        days = _day_numbers(column, dates, order)
        # One day is added, so that subtracting a time zone cannot make a reading negative.
        whole = [s + _DAY * (days[text] + 1) for s, text in zip(whole, dates, strict=True)]
    elif not any(signs):
        whole = _past_midnight(whole)
    return [f"{a}{b}.{c}" for a, b, c in zip(signs, whole, fractions, strict=True)]


def _whole_seconds(match: re.Match[str], last_field: Decimal | None) -> int:
    if not match["fields"]:
        return 0
    hours, minutes, seconds = _clock_fields(match, last_field)
    if hours > (12 if match["half"] else 24 if match["date"] else hours):
        raise ValueError(f"is no time of day. {TIME_ADVICE}")
    if match["half"]:
        hours = hours % 12 + 12 * (match["half"] in "pP")
    if zone := match["zone"]:
        if not match["date"]:
            raise ValueError(f"has a time zone and no date. {TIME_ADVICE}")
        minutes -= int(zone[0] + "1") * (60 * int(zone[1:3]) + int(zone[3:].lstrip(":") or 0))
    return _DAY * int(match["days"] or 0) + _HOUR * hours + 60 * minutes + seconds


def _clock_fields(match: re.Match[str], last_field: Decimal | None) -> list[int]:
    """Return the hours, minutes and seconds of a reading that may have only two of them."""
    fields = list(map(int, match["fields"].split(":")))
    if len(fields) == 3:
        return fields
    has_fraction = match["fraction"] or match["millis"]
    if match["date"] or match["half"] or last_field == 60:
        if has_fraction:
            raise ValueError(f"has a fraction of a minute. {TIME_ADVICE}")
        return [*fields, 0]
    if has_fraction or last_field == 1:
        return [0, *fields]
    raise ValueError(
        "may be hours and minutes, or minutes and seconds. Pass the unit of its last "
        "field: time_unit='min' or time_unit='s'."
    )


def _past_midnight(seconds: list[int]) -> list[int]:
    """Add a day wherever a clock passes midnight. A longer leap back stays, and is refused."""
    if max(seconds) > _DAY:
        return seconds
    steps = np.diff(seconds, prepend=seconds[0])
    ordinary = min(max(_HOUR, 2 * steps.max()), _DAY // 2)
    return (seconds + _DAY * np.cumsum(steps + _DAY <= ordinary)).tolist()


def _day_numbers(column: Column, dates: Sequence[str], given: str | None) -> dict[str, int]:
    """Return the days from the earliest date to each, if every possible order agrees on them."""
    distinct = list(dict.fromkeys(dates))
    readings = {
        order: [_ordinal(text, order, customary=given is None) for text in distinct]
        for order in ([given] if given else DATE_ORDERS)
    }
    valid = {order: np.array(days) - min(days) for order, days in readings.items() if all(days)}
    if not valid:
        text = distinct[max(days.index(0) for days in readings.values())]
        order = f"with date_order={given!r}" if given else "in the order of those above it"
        raise ValueError(f"{column.describe(dates.index(text))} is no date {order}. {TIME_ADVICE}")
    days, *others = valid.values()
    for other in others:
        if (differ := days - days[0] != other - other[0]).any():
            raise ValueError(
                f"{column.describe(dates.index(distinct[differ.argmax()]))} is an ambiguous "
                "date: which field is the day and which the month changes the time between "
                f"samples. Pass {' or '.join(f'date_order={order!r}' for order in valid)}."
            )
    return dict(zip(distinct, days.tolist(), strict=True))


def _ordinal(text: str, order: str, *, customary: bool) -> int:
    """Return the number of a day, or 0 if `text` is no date in this order."""
    fields = re.findall(r"\d+|[^\W\d_]+", text)
    if len(fields[0]) == 4:
        order = "YMD"
    elif not fields[0].isdigit():
        order = "MDY"
    elif not fields[1].isdigit():
        order = "DMY"
    elif (order == "YMD" and len(fields[2]) == 4) or (customary and order == "MDY" and "." in text):
        return 0  # Those who write points do not put the month first.
    year, month, day = (fields[order.index(letter)] for letter in "YMD")
    with suppress(ValueError):
        number = _MONTHS.get(month[:3].lower()) or int(month)
        return date(int(year) + 2000 * (len(year) < 4), number, int(day)).toordinal()
    return 0
