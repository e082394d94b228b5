"""What an instrument's settings say about time, and where they stand among the samples."""

import re
from collections.abc import Iterator, Sequence
from decimal import Context, Decimal
from enum import Enum, auto
from typing import NamedTuple

from .headings import seconds_per, split_unit
from .numbers import looks_like_number, quote
from .rows import Row
from .stamps import split_quantity, stamp_kind

# Far more digits than a file or a float holds, so the only rounding is the last one.
EXACT = Context(prec=60, traps=[])

# Beside the samples, a setting takes a name, a value, and a unit or an empty cell.
SIDE_WIDTH = 3


class Role(Enum):
    """What a setting tells."""

    START = auto()
    STEP = auto()
    RATE = auto()
    UNIT = auto()


_SPELLINGS = {
    Role.START: "start t0 x0 xstart xzero xorigin hoffset",
    Role.STEP: "increment tinc xinc xincr xincrement deltax deltat dt timestep hresolution "
    "sampleinterval samplinginterval sampletime samplingtime sampleperiod samplingperiod",
    Role.RATE: "samplerate samplingrate samplefrequency samplingfrequency",
    Role.UNIT: "horizontalunit horizontalunits hunit xunit xunits xdimension",
}
_ROLES = {name: role for role, names in _SPELLINGS.items() for name in names.split()}
_ASSIGNMENT = re.compile(r"([^=:]*)[=:]?\s*(.*)", re.DOTALL)
_RATE_UNIT = re.compile(r"([kKMG]?)(?:Hz|Sa?/s|[sS]ps)")
_RATE_PREFIXES = {"": 1, "k": 10**3, "K": 10**3, "M": 10**6, "G": 10**9}
_NUMBER_AND_UNIT = re.compile(r"([-+]?[.,]?\d[\d.,]*(?:[eE][-+]?\d+)?)\s*([^\W\d_][^\s\d]*)?")
_SIDE_VALUE = re.compile(r"(.*:)?\s*[-+]?[.,]?\d")


class Setting(NamedTuple):
    """One value that a file states.

    Attributes
    ----------
    role : Role
        What it tells.
    name, value, unit : str
        Its parts as written.
    line : int
        The line of its name.
    name_column, column : int
        The columns of its name and of its value.
    """

    role: Role
    name: str
    value: str
    unit: str
    line: int
    name_column: int
    column: int

    def describe(self) -> str:
        """Point a message at the setting."""
        return f"line {self.line}: {quote(self.name)} of {quote(self.value)}"

    def number(self) -> Decimal:
        """Return the start or the step, in the setting's unit or, for a rate, in seconds."""
        number = EXACT.create_decimal(self.value.replace(",", "."))
        if self.role is Role.RATE:
            unit = _RATE_UNIT.fullmatch(self.unit or "Hz")
            number = EXACT.divide(1, number * _RATE_PREFIXES[unit[1]]) if unit else Decimal("nan")
        return number

    def seconds(self) -> Decimal | None:
        """Return the seconds in the unit of `number`, if the file states a known one."""
        return Decimal(1) if self.role is Role.RATE else seconds_per(self.unit)


def find_settings(rows: Sequence[Row]) -> list[Setting]:
    """Return the settings about time, whose values follow their names or stand below them."""
    found = []
    for row, below in zip(rows, [*rows[1:], Row(0, [])], strict=False):
        for k, cell in enumerate(row.cells):
            name, inline = _ASSIGNMENT.findall(cell)[0]
            bare, unit = split_unit(name)
            role = _ROLES.get(re.sub(r"[\W_]", "", bare).casefold())
            if role is Role.UNIT:
                found.append(Setting(role, name, inline or row.cell(k + 1), "", row.line, k, k + 1))
            elif role:
                values = [(k, inline)] if inline else list(_values_after(row, k))
                for column, value in values or [(k, below.cell(k))]:
                    if match := _NUMBER_AND_UNIT.fullmatch(value):
                        after = row.cell(column + 1) if column > k else ""
                        after = after if seconds_per(after) or _RATE_UNIT.fullmatch(after) else ""
                        stated = match[2] or unit or after
                        found.append(
                            Setting(role, name.strip(), match[1], stated, row.line, k, column)
                        )
    return found


def steps_among(settings: Sequence[Setting]) -> list[Setting]:
    """Return the settings that give the time between samples: steps, else rates."""
    steps = [setting for setting in settings if setting.role is Role.STEP]
    return steps or [setting for setting in settings if setting.role is Role.RATE]


def side_columns(rows: Sequence[Row]) -> list[int]:
    """Return the first column of each list of settings that stands to the left of samples."""
    for index, top in enumerate(rows):
        if top.width >= SIDE_WIDTH + 2 and _starts_side_list(rows[index:], 0):
            return [k for k in range(top.width) if _starts_side_list(rows[index:], k)]
        if all(map(looks_like_number, filter(None, top.cells))):
            break
    return []


def _values_after(row: Row, column: int) -> Iterator[tuple[int, str]]:
    """Yield the numbers that follow a name: one, or one for each channel."""
    for k in range(column + 1, row.width):
        if looks_like_number(row.cells[k]) or split_quantity(row.cells[k])[1]:
            yield k, row.cells[k]
        elif row.cells[k]:
            if k == column + 1 and _NUMBER_AND_UNIT.fullmatch(row.cells[k]):
                yield k, row.cells[k]
            return


def _starts_side_list(rows: Sequence[Row], k: int) -> bool:
    if not (rows[0].cell(k)[:1].isalpha() and _SIDE_VALUE.match(rows[0].cell(k + 1))):
        return False
    names = [row.cell(k) for row in rows if row.cell(k)]
    samples = [
        row for row in rows if all(looks_like_number(row.cell(k + SIDE_WIDTH + j)) for j in (0, 1))
    ]
    return (
        len(set(names)) == len(names) > 1
        and bool(rows[0].cell(k + SIDE_WIDTH))
        and not any(looks_like_number(name) or stamp_kind(name) for name in names)
        and not any(looks_like_number(row.cell(k + SIDE_WIDTH - 1)) for row in rows)
        and len(samples) > 1
    )
