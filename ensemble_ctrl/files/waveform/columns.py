"""Gather a table's columns, and tell the time from the channels."""

from array import array
from collections import Counter
from collections.abc import Sequence

from .headings import TimeHint, split_unit, time_hint
from .layout import Layout, columns_named
from .numbers import CELL_BREAK, Column, looks_like_number, quote
from .rows import split_rows

# Cells are packed into one string per column this often, which bounds their memory.
_CELLS_PER_BATCH = 200_000

_ROW_NUMBER_HEADINGS = {"", "#", "index", "no", "no.", "nr", "nr.", "row", "sample", "unnamed: 0"}


def gather_columns(lines: Sequence[str], stop: int, layout: Layout) -> list[Column]:
    """Return the columns of the table, which ends with line `stop`."""
    width = layout.width
    # A last column of occasional notes may lack its delimiter, but no cell of the first row may.
    least = width if layout.delimiter == " " else min(width, layout.first.width)
    numbers = array("q")
    batches: list[list[str]] = []
    batch: list[str] = []
    for line, cells in split_rows(lines, layout.first.line - 1, stop, layout.delimiter):
        if len(cells) != width:
            if len(cells) < least or "".join(cells[width:]).strip():
                raise ValueError(_ragged(lines, line, len(cells), layout))
            cells = (cells + [""] * width)[:width]
        if len(batch) >= _CELLS_PER_BATCH:
            batches.append([CELL_BREAK.join(batch[k::width]) for k in range(width)])
            batch = []
        numbers.append(line)
        batch += cells
    batches.append([CELL_BREAK.join(batch[k::width]) for k in range(width)])
    return [
        Column(quote(heading) if heading else str(k), CELL_BREAK.join(parts), numbers)
        for k, (heading, *parts) in enumerate(zip(layout.headings, *batches, strict=True))
    ]


def choose_time(layout: Layout, columns: Sequence[Column], time: str | int | None) -> int:
    """Return the position of the time column."""
    header = layout.header
    if time is not None:
        position = _position(time, layout, "time")
        if header and looks_like_number(header.cell(position)):
            raise ValueError(
                f"line {header.line} has the time {quote(header.cell(position))} but is no "
                f"row of samples. Correct it, or skip it with lines=({header.line + 1}, None)."
            )
        return position
    if header is None:
        return next(k for k, column in enumerate(columns) if not column.is_empty())
    hints = [
        max(time_hint(row.cell(k)) for row in (header, *layout.units)) for k in range(layout.width)
    ]
    best = max(hints)
    if best is not TimeHint.NONE and hints.count(best) == 1:
        return hints.index(best)
    raise ValueError(
        f"line {header.line}: {'several' if best else 'none'} of the headings "
        f"{_listed(layout.headings)} name the time. Pass time= with its column's name or "
        f"position or, if this is no header, lines=({layout.first.line}, None)."
    )


def choose_channels(
    layout: Layout, columns: Sequence[Column], time: int, channels: Sequence[str | int] | None
) -> list[int]:
    """Return the positions of the channels."""
    if channels is None:
        chosen = [
            k
            for k, (heading, column) in enumerate(zip(layout.headings, columns, strict=True))
            if k != time
            and (heading or not column.is_empty())
            and not (k == 0 and layout.header and _numbers_the_rows(heading, column))
        ]
    else:
        chosen = [_position(channel, layout, "channels") for channel in channels]
        if len({time, *chosen}) <= len(chosen):
            raise ValueError(
                f"channels={list(channels)!r} repeats a column or holds the time, column {time}."
            )
    if not chosen:
        raise ValueError("there is no column besides the time. Check delimiter= and channels=.")
    return chosen


def channel_names(headings: Sequence[str]) -> list[str]:
    """Return distinct names for the channels with these headings."""
    names = [
        split_unit(heading)[0] if heading.startswith("'") else split_unit(heading)[0] or f"u[{k}]"
        for k, heading in enumerate(headings)
    ]
    while len(counts := Counter(names)) < len(names):
        names = [f"{name}[{k}]" if counts[name] > 1 else name for k, name in enumerate(names)]
    return names


def _position(key: str | int, layout: Layout, keyword: str) -> int:
    if not isinstance(key, str):
        if 0 <= key < layout.width:
            return key
        raise ValueError(f"{keyword}= asks for column {key}, of columns 0 to {layout.width - 1}.")
    if layout.header is None:
        raise ValueError(
            f"{keyword}= asks for {key!r}, but no header stands above line {layout.first.line}. "
            "Give the column's position, counting from 0."
        )
    found = columns_named(key, layout.headings)
    if len(found) != 1:
        raise ValueError(
            f"line {layout.header.line}: {keyword}= asks for {key!r}, which matches "
            f"{len(found) or 'none'} of the headings {_listed(layout.headings)}. Give a heading "
            "or a position, counting from 0."
        )
    return found[0]


def _numbers_the_rows(heading: str, column: Column) -> bool:
    if heading.casefold() not in _ROW_NUMBER_HEADINGS:
        return False
    cells = [cell.strip() for cell in column.cells()]
    return any(all(cell == str(k) for k, cell in enumerate(cells, first)) for first in (0, 1))


def _listed(headings: Sequence[str]) -> str:
    return ", ".join(map(quote, headings))


def _ragged(lines: Sequence[str], line: int, count: int, layout: Layout) -> str:
    model = layout.header or layout.first
    if line == layout.first.line:
        way_out = f"skip the header with lines=({line}, None)"
    else:
        way_out = f"end the table above it with lines=(1, {line - 1})"
    return (
        f"line {line}: {quote(lines[line - 1])} has {count} cell{'s' * (count != 1)} with "
        f"delimiter={layout.delimiter!r}, but line {model.line} has {layout.width}. "
        f"Correct it, or {way_out}."
    )
