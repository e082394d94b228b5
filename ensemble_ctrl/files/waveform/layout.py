"""Find the table in a waveform file: its header, its units and its first row of samples."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from .headings import TimeHint, seconds_per, split_unit, time_hint
from .numbers import count_numbers, looks_like_number, quote
from .rows import COMMENT_MARK, detect_delimiter, is_comment, split_headings, split_rows

# Instruments write tens of lines of settings; the samples must start within this many.
HEAD_LINES = 1000

# Names, then perhaps units, descriptions and data types.
_MAX_HEADER_ROWS = 4

_RULER = re.compile(r"[-=_*+|:\s]*[-=_*]{3}[-=_*+|:\s]*")
_DECIMAL_COMMA = re.compile(r"\s*[-+]?\d+,\d+\s*")
_CLOCK = re.compile(r"\d+:\d\d")


class Row(NamedTuple):
    """The number of a line, and its cells."""

    line: int
    cells: list[str]

    def cell(self, column: int) -> str:
        """Return a cell, which is empty beyond the row's end."""
        return self.cells[column] if column < len(self.cells) else ""

    @property
    def width(self) -> int:
        """The number of cells, not counting empty ones at the end."""
        return max((k + 1 for k, cell in enumerate(self.cells) if cell), default=0)


@dataclass(frozen=True)
class Layout:
    """Where the parts of a table are.

    Attributes
    ----------
    delimiter : str
        The character between cells.
    header : Row or None
        The headings.
    units : list of Row
        The rows between the header and the samples.
    first : Row
        The first row of samples.
    """

    delimiter: str
    header: Row | None
    units: list[Row]
    first: Row

    @property
    def width(self) -> int:
        """The number of columns."""
        if self.header is None:
            return self.first.width
        return max(self.header.width, min(len(self.header.cells), self.first.width))

    @property
    def headings(self) -> list[str]:
        """The heading of each column, empty where there is none."""
        return [self.header.cell(k) if self.header else "" for k in range(self.width)]


def find_layout(
    lines: Sequence[str], start: int, stop: int, delimiter: str | None, time: str | int | None
) -> Layout:
    """Find the table in ``lines[start:stop]``.

    Parameters
    ----------
    lines : sequence of str
        All the lines of the file.
    start, stop : int
        The slice of `lines` that holds the table.
    delimiter : str or None
        The character between cells; None detects it.
    time : str, int or None
        The time column's name or position, if the user gave one.
    """
    stop = min(stop, start + HEAD_LINES)
    detected = delimiter is None
    delimiter = delimiter or detect_delimiter(lines, start, stop)
    rows = [
        Row(line, _trimmed(cells))
        for line, cells in split_rows(lines, start, stop, delimiter)
        if not _RULER.fullmatch(" ".join(cells))
    ]
    index = _first_samples(rows, time)
    if index is None:
        found = f"line {rows[-1].line} is {quote(lines[rows[-1].line - 1])}" if rows else "no rows"
        raise ValueError(
            f"found no row with a time and a value as plain numbers ({found}). Check "
            f"delimiter=, or pass lines=(first, last) if the table starts after line {stop}."
        )
    above, first = rows[:index], rows[index]
    if delimiter == " ":
        above = [Row(line, split_headings(lines[line - 1], first.width)) for line, _ in above]
    comments = _comments(lines, above[-1].line if above else start, first, delimiter)
    block = _header_block(above, first, time) or _header_block(comments, first, time)
    block = block or _unrecognised_header(above, first, delimiter)
    if not block:
        if (
            detected
            and above
            and all(_DECIMAL_COMMA.fullmatch(lines[k - 1]) for k, _ in rows[index:])
        ):
            raise ValueError(
                f"line {first.line}: {quote(lines[first.line - 1])} may be one number with a "
                f"decimal comma under the heading on line {above[-1].line}, without a time. If "
                "it is a time and a value, pass delimiter=','."
            )
        return Layout(delimiter, None, [], first)
    header, *units = block
    # Below the header, any number makes a row of samples, however broken the rest is.
    for k, row in enumerate(units):
        if count_numbers(row.cells)[0] and not is_comment(lines[row.line - 1]):
            units, first = units[:k], row
            break
    return Layout(delimiter, _without_single_quotes(header), units, first)


def columns_named(name: str, headings: Sequence[str]) -> list[int]:
    """Return the columns with this heading or, if there are none, this name before a unit."""
    exact = [k for k, heading in enumerate(headings) if heading == name]
    return exact or [k for k, heading in enumerate(headings) if split_unit(heading)[0] == name]


def _trimmed(cells: list[str]) -> list[str]:
    # After an apostrophe, even trailing blanks belong to the name.
    return [cell.lstrip() if cell.lstrip().startswith("'") else cell.strip() for cell in cells]


def _without_single_quotes(row: Row) -> Row:
    if all(re.fullmatch(r"('.*'\s*)?", cell) for cell in row.cells):
        return Row(row.line, [cell.strip()[1:-1] for cell in row.cells])
    return row


def _time_columns(row: Row, time: str | int | None, hint: TimeHint = TimeHint.STRONG) -> list[int]:
    cells = _without_single_quotes(row).cells
    if isinstance(time, str):
        return columns_named(time, cells)
    # "Time,14:02:51" tells when the record was taken.
    if any(map(_CLOCK.match, cells)):
        return []
    return [k for k, cell in enumerate(cells) if time_hint(cell) >= hint]


def _first_samples(rows: list[Row], time: str | int | None) -> int | None:
    """Return the index of the first row that is all numbers, or has a time and a value."""
    columns = [time] if isinstance(time, int) else []
    for index, row in enumerate(rows):
        numbers, others = count_numbers(row.cells)
        if numbers > 1 and (not others or any(looks_like_number(row.cell(k)) for k in columns)):
            return index
        if not isinstance(time, int):
            columns = _time_columns(row, time) or columns
    # The table is not readable as it stands. Finding it all the same gives a better message.
    for least in (2, 1):
        for index, row in enumerate(rows):
            if len(row.cells) > 1 and count_numbers(row.cells)[0] >= least:
                return index
    return None


def _comments(lines: Sequence[str], start: int, first: Row, delimiter: str) -> list[Row]:
    """Return the comments just above the samples that have a cell for each column."""
    rows = []
    for index in range(start, first.line - 1):
        if not is_comment(lines[index]):
            continue
        text = COMMENT_MARK.sub("", lines[index], count=1)
        cells = next((cells for _, cells in split_rows([text], 0, 1, delimiter)), [])
        if delimiter == " " or len(cells) == 1:
            cells = split_headings(text.replace(",", " "), first.width)
        row = Row(index + 1, _trimmed(cells))
        if row.width == first.width:
            rows.append(row)
    return rows


def _header_block(above: list[Row], first: Row, time: str | int | None) -> list[Row]:
    """Return a header that points out the time column, followed by the rows below it."""
    for count in range(1, len(above) + 1):
        block = above[-count:]
        if block[0].width > 1 and _time_columns(block[0], time):
            return block
        # Broken samples do not count: the header above them leads to a message about them.
        if sum(not any(map(looks_like_number, row.cells)) for row in block) >= _MAX_HEADER_ROWS:
            break
    if above and _time_columns(above[-1], time, TimeHint.WEAK) and above[-1].width > 1:
        has_names = len(above) > 1 and above[-2].width == first.width
        return above[-2:] if has_names and any(map(seconds_per, above[-1].cells)) else above[-1:]
    return []


def _unrecognised_header(above: list[Row], first: Row, delimiter: str) -> list[Row]:
    """Return the row above the samples as a header, or nothing if it is a title."""
    if not above:
        return []
    row = above[-1]
    filled = [cell for cell in row.cells if cell]
    if not looks_like_number(filled[0]):
        if row.width == first.width:
            return [row]
        if len(filled) == 1 or delimiter == " ":
            return []
    raise ValueError(
        f"line {row.line}: {quote(delimiter.join(row.cells))} is neither a header for the "
        f"{first.width} columns below it nor a whole row of samples. Correct it, or skip it "
        f"with lines=({first.line}, None)."
    )
