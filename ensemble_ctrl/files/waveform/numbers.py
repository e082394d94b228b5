"""From the text of a column to its numbers."""

import re
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

# Text files hold no zero byte, so it can separate cells.
CELL_BREAK = "\0"

# A message quotes enough of a cell to find it.
_QUOTED_LENGTH = 40

# The fewest numbers that show a fixed format, and the most that are compared.
_FORMAT_ROWS = (3, 100)

# Loose on purpose: a misspelt number still marks a row of samples, and is then reported.
_NUMBER_LIKE = re.compile(
    r"[-+−]?([.,]?\d+([.,'’\u00a0\u202f]\d+)*\.?([eEdD][-+−]?\d+)?|nan|inf|infinity)", re.IGNORECASE
)
# float() also takes "1_000" and "nan".
_NOT_PLAIN = re.compile(r"[^-+.0-9eE \t\0]")
_RESPELLINGS = str.maketrans("−Dd\u00a0\u202f\u2009", "-ee   ")
_MAYBE_VALUE = re.compile(r"(?:^|\0)[-+−.,('\s]*(?:[\d#]|nan\b|inf\b|n/a\b)", re.IGNORECASE)
_CLOCK = re.compile(r"\d:\d\d|\d+[-/.]\d+[-/.]\d+")
_MAYBE_THOUSANDS = re.compile(r"\s*[-+−]?[1-9]\d{0,2}[.,]\d{3}\s*")
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}([.,'’ ])\d{3}(?:\1\d{3})*(?!\1)(?:[.,]\d*)?")


@dataclass(frozen=True)
class Column:
    """The cells of one column.

    Attributes
    ----------
    label : str
        What messages call the column.
    text : str
        The cells joined by `CELL_BREAK`, which takes far less memory than a list.
    line_numbers : sequence of int
        The line of each cell.
    """

    label: str
    text: str
    line_numbers: Sequence[int]

    def cells(self) -> list[str]:
        """Return the cells."""
        return self.text.split(CELL_BREAK)

    def is_empty(self) -> bool:
        """Say whether every cell is empty."""
        return re.search(r"[^\s\0]", self.text) is None

    def is_remarks(self) -> bool:
        """Say whether the column holds words, and nothing that may be a broken number."""
        return not self.is_empty() and _MAYBE_VALUE.search(self.text) is None

    def describe(self, row: int) -> str:
        """Point a message at one cell."""
        cell = self.cells()[row].strip()
        value = quote(cell) if cell else "the cell"
        return f"line {self.line_numbers[row]}: {value} in column {self.label}"


def quote(text: str) -> str:
    """Quote a file's text for a message."""
    return repr(text if len(text) <= _QUOTED_LENGTH else text[:_QUOTED_LENGTH] + "…")


def looks_like_number(cell: str) -> bool:
    """Say whether a cell is meant as a number, in any spelling."""
    return _NUMBER_LIKE.fullmatch(cell.strip()) is not None


def count_numbers(cells: Iterable[str]) -> tuple[int, int]:
    """Count the cells that look like numbers, and the other cells that are not empty."""
    kinds = [looks_like_number(cell) for cell in cells if cell.strip()]
    return sum(kinds), len(kinds) - sum(kinds)


def detect_decimal(columns: Sequence[Column], delimiter: str) -> tuple[str, bool]:
    """Return the decimal mark, and whether the other mark groups thousands. Raise if in doubt."""
    point, comma = (next(_cells_with(mark, columns), None) for mark in ".,")
    if point and comma:
        for decimal, group in (".,", ",."):
            if _groups_thousands(group, decimal, columns, delimiter):
                return decimal, True
        raise ValueError(
            f"{comma[0].describe(comma[1])} has a comma, and {point[0].describe(point[1])} a "
            "point. If one of them groups thousands, name the other: decimal='.' or decimal=','."
        )
    mark, first = (",", comma) if comma else (".", point)
    other = "." if comma else ","
    if first and _groups_thousands(mark, other, columns, delimiter):
        return other, True
    customary = delimiter == ";" if comma else delimiter not in ";\t"
    if first and not customary:
        cells = (cell for _, _, cell in _cells_with(mark, columns))
        if all(map(_MAYBE_THOUSANDS.fullmatch, cells)):
            raise ValueError(
                f"{first[0].describe(first[1])} may have a decimal mark or a thousands "
                "separator. Name the decimal mark: decimal='.' or decimal=','."
            )
    return mark, False


def parse_column(
    column: Column, decimal: str, *, grouped: bool, advice: str
) -> tuple[NDArray[np.float64], list[str]]:
    """Convert a column to finite, correctly rounded floats.

    Parameters
    ----------
    column : Column
        The cells.
    decimal : {".", ","}
        The decimal mark.
    grouped : bool
        Whether the other mark may group thousands. Blanks and apostrophes always may.
    advice : str
        The way out that a message about a bad cell offers.

    Returns
    -------
    values : ndarray, shape (rows,)
    spelled : list of str
        The same numbers as Python spells them, for exact arithmetic.
    """
    text = column.text.translate(_RESPELLINGS)
    # The second attempt is slow, and few files need it.
    for ungroup in (False, True):
        if ungroup:
            marks = " '’" + {".": ",", ",": "."}[decimal] * grouped
            text = CELL_BREAK.join(_ungroup(cell, marks) for cell in text.split(CELL_BREAK))
        # Swapped, not replaced, so that a stray point is refused.
        plain = text.translate(str.maketrans(",.", ".,")) if decimal == "," else text
        spelled = plain.split(CELL_BREAK)
        if not _NOT_PLAIN.search(plain):
            with suppress(ValueError):
                values = np.fromiter(map(float, spelled), np.float64, len(spelled))
                if np.isfinite(values).all():
                    return values, spelled
    row = next(row for row, cell in enumerate(spelled) if not _is_finite_number(cell))
    fault = _fault(column.cells()[row].translate(_RESPELLINGS).strip(), decimal, advice)
    raise ValueError(f"{column.describe(row)} {fault}")


def cut_short(column: Column, line_count: int) -> str:
    """Return a warning if the file seems to end inside the last number of its last column.

    That shows only where a program wrote all the numbers above it in one fixed format.
    """
    if column.line_numbers[-1] != line_count:
        return ""
    *above, last = (
        re.sub(r"\d", "0", re.sub(r"^[-+]?\d*|[-+]", "", cell.strip()))
        for cell in column.text.rsplit(CELL_BREAK, _FORMAT_ROWS[1] + 1)[-_FORMAT_ROWS[1] - 1 :]
    )
    fixed = len(above) >= _FORMAT_ROWS[0] and len(set(above)) == 1
    if not (fixed and above[0] != last and above[0].startswith(last)):
        return ""
    return (
        f"{column.describe(-1)} is shorter than the numbers above it and has no line ending, so "
        "the file may be cut off. If it is whole, end the line."
    )


def _cells_with(mark: str, columns: Sequence[Column]) -> Iterator[tuple[Column, int, str]]:
    for column in columns:
        if mark in column.text:
            for row, cell in enumerate(column.cells()):
                if mark in cell and (looks_like_number(cell) or _grouping(cell)):
                    yield column, row, cell


def _grouping(cell: str) -> str:
    """Return the character that could group a cell's thousands, or nothing."""
    match = _GROUPED.fullmatch(cell.translate(_RESPELLINGS).strip())
    return match[1] if match else ""


def _groups_thousands(group: str, decimal: str, columns: Sequence[Column], delimiter: str) -> bool:
    """Say whether `group` can only be a thousands separator."""
    proven = False
    for column in columns:
        for _, _, cell in _cells_with(group, [column]):
            if _grouping(cell) != group:
                return False
            proven = proven or decimal in cell or cell.count(group) > 1
        # Two columns may come from programs with different marks, but one column does not, and
        # nor does a file whose delimiter is the other mark.
        if not proven and (group in column.text or group == delimiter):
            cells = (cell for _, _, cell in _cells_with(decimal, [column]))
            proven = not all(map(_MAYBE_THOUSANDS.fullmatch, cells))
    return proven


def _ungroup(cell: str, marks: str) -> str:
    match = _GROUPED.fullmatch(cell.strip())
    return cell.replace(match[1], "") if match and match[1] in marks else cell


def _is_finite_number(cell: str) -> bool:
    try:
        return not _NOT_PLAIN.search(cell) and abs(float(cell)) < np.inf
    except ValueError:
        return False


def _fault(cell: str, decimal: str, advice: str) -> str:
    if not cell:
        return f"is empty, and gaps are never filled in. {advice}"
    if _GROUPED.fullmatch(cell):
        return "seems to group thousands. Name the decimal mark: decimal='.' or decimal=','."
    if _CLOCK.search(cell):
        return f"is a date or a clock reading, not a plain number. {advice}"
    if looks_like_number(cell) and {".": ",", ",": "."}[decimal] in cell:
        return f"is not a number with decimal={decimal!r}. {advice}"
    return f"is not a finite number. {advice}"
