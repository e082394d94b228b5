"""From lines of text to rows of cells."""

import csv
import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from .numbers import count_numbers, looks_like_number
from .stamps import stamp_kind

# In order of preference. A space stands for any run of blanks.
_DELIMITERS = ("\t", ";", ",", "|", " ")

# A spreadsheet heading or note has a few line breaks at most; more means a stray quote.
_MAX_LINES_IN_CELL = 10

_RULER = re.compile(r"[-=_*+|:\s]*[-=_*]{3}[-=_*+|:\s]*")

COMMENT_MARK = re.compile(r'\s*(#+|%+|//|"(?=#))')
# "#N/A,1.5" is a broken sample, which must not vanish as a comment.
_SPREADSHEET_ERROR = re.compile(
    r'\s*"?#(?:(?:N/[AD]|NV|[A-Z¡¿][A-Z/0]*[!?])"?(?:[,;\t|]|$| +[-+#\d])'
    r'|##+"?[,;\t|][" ]*[-+\d])'
)
_TRAILING_COMMENT = re.compile(r"([-+.,;|eE\d\s]*\d)\s+(?:#|%|//)\s*[^\W\d_]{2}.*")
_BLANK_SEPARATED = re.compile(r'"([^"]*)"|(\S+)')
# Words, each with the unit that follows it: "Time (ms)", "Zeit in ms", "t / s".
_BRACKETED = r"(?:\[[^\]]*\]|\([^)]*\))"
_HEADING = re.compile(rf'"([^"]*)"|({_BRACKETED}|\S+(?:\s+{_BRACKETED}|\s+(?:in|/)\s+\S+)?)')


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


def is_comment(line: str) -> bool:
    """Say whether a line is a comment."""
    return bool(COMMENT_MARK.match(line)) and not _SPREADSHEET_ERROR.match(line)


def split_rows(
    lines: Sequence[str], start: int, stop: int, delimiter: str
) -> Iterator[tuple[int, list[str]]]:
    """Yield the line number and cells of each row that is neither empty nor a comment.

    Parameters
    ----------
    lines : sequence of str
        All the lines of the file.
    start, stop : int
        The slice of `lines` to split.
    delimiter : str
        The character between cells.
    """
    separator = None if delimiter == " " else delimiter
    number = start
    while number < stop:
        line = lines[number]
        number = first = number + 1
        if "#" in line or "%" in line or "//" in line:
            if is_comment(line):
                continue
            if match := _TRAILING_COMMENT.fullmatch(line):
                line = match[1]
        if '"' not in line:
            cells = line.split(separator)
        elif separator is None:
            cells = [quoted or bare for quoted, bare in _BLANK_SEPARATED.findall(line)]
        else:
            cells, number = _split_quoted(lines, first, stop, delimiter)
        if cells and (cells[0].strip() or "".join(cells).strip()):
            yield first, cells


def trimmed_rows(lines: Sequence[str], start: int, stop: int, delimiter: str) -> list[Row]:
    """Return the rows of `split_rows` that are no rulers, with their cells trimmed."""
    return [
        Row(line, trimmed(cells))
        for line, cells in split_rows(lines, start, stop, delimiter)
        if not _RULER.fullmatch(" ".join(cells))
    ]


def trimmed(cells: list[str]) -> list[str]:
    """Return the cells without the blanks around them."""
    # After an apostrophe, even trailing blanks belong to the name.
    return [cell.lstrip() if cell.lstrip().startswith("'") else cell.strip() for cell in cells]


def count_values(cells: Sequence[str]) -> tuple[int, int]:
    """Count as `count_numbers` does, but take dates and clock readings beside a number too."""
    numbers, others = count_numbers(cells)
    if not (numbers and others):
        return numbers, others
    stamps = sum(not looks_like_number(cell) and bool(stamp_kind(cell)) for cell in cells)
    return numbers + stamps, others - stamps


def split_headings(line: str, width: int) -> list[str]:
    """Split blank-separated headings, which may hold blanks too, into `width` if possible."""
    words = [quoted or bare for quoted, bare in _HEADING.findall(line)]
    aligned = re.split(r"\s{2,}|\t", line.strip())
    return aligned if len(words) != width and len(aligned) == width else words


def detect_delimiter(lines: Sequence[str], start: int, stop: int) -> str:
    """Return the delimiter that cuts ``lines[start:stop]`` into the most rows of numbers."""
    scores = {}
    for delimiter in _DELIMITERS:
        rows = [cells for _, cells in split_rows(lines, start, stop, delimiter) if len(cells) > 1]
        # Dates in the titles alone say nothing about the table.
        stamped = any(count_values(cells) != count_numbers(cells) for cells in rows[-1:])
        counts = list(map(count_values if stamped else count_numbers, rows))
        scores[delimiter] = (
            sum(numbers > 1 for numbers, _ in counts),
            sum(numbers > 1 and not others for numbers, others in counts),
            sum(numbers > 0 for numbers, _ in counts),
        )
    # Between tabs, the blank in "1 250" groups thousands and must not start a column.
    if scores["\t"][-1] >= scores[" "][0]:
        del scores[" "]
    return max(scores, key=scores.__getitem__)


def _split_quoted(
    lines: Sequence[str], first: int, stop: int, delimiter: str
) -> tuple[list[str], int]:
    """Return the cells of the row that starts on line `first`, and its last line's number."""
    text = ""
    for index in range(first - 1, min(first + _MAX_LINES_IN_CELL, stop)):
        # A stray quote must not swallow the samples below it.
        if text and count_numbers(lines[index].split(delimiter))[0] > 1:
            break
        text += lines[index] + "\n"
        try:
            cells = next(csv.reader([text], delimiter=delimiter, skipinitialspace=True))
        except csv.Error:
            break
        if not (cells[-1].endswith("\n") and text.count('"') % 2):
            return cells, index + 1
    return lines[first - 1].split(delimiter), first
