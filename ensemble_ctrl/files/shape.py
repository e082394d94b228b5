"""Read and write a pulse as a Bruker JCAMP-DX shape: amplitude in percent, phase in degrees."""

import os
import re
from collections.abc import Sequence
from datetime import datetime

import numpy as np
import xarray as xr
from numpy.typing import NDArray
from scipy.special import cosdg, sindg

from ..support import checks
from .atomic import atomic_path
from .waveform.numbers import CELL_BREAK, Column, cut_short, looks_like_number, parse_column, quote
from .waveform.text import read_lines

CHANNELS = ("ux", "uy")

# The instrument writes seven digits, so 100 % is known no better than this.
_ROUNDING = 1e-6
# Library shapes overshoot a little: Q3 peaks at 100.003 %. Much more is no percentage.
_MOST_PERCENT = 101
# Times that went through a text file stay this close to an even grid, in steps.
_UNEVENNESS = 1e-4

# A spreadsheet quotes a label that holds a comma.
_LABEL = re.compile(r'[\s"]*##([^=]*)=?(.*)')
_COMMENT = re.compile(r"\$\$|#|//|^\s*[%;]")
# The first that a row holds parts its numbers; any other comma is a decimal mark.
_SEPARATORS = tuple(map(re.compile, (r"\s*[;|]\s*", r"\s*,\s+|\s+,\s*", r"\s+", ",")))
_PADDING = " \t\u00a0,;|\"'"


def read_shape(
    path: str | os.PathLike[str], duration: float, peak: float, encoding: str | None = None
) -> xr.DataArray:
    """Read a shape as held samples of the field.

    Parameters
    ----------
    path : str or path-like
        The file.
    duration, peak : float
        The length of the pulse, and the amplitude that 100 % stands for.
    encoding : str, optional
        The encoding of a file without a byte-order mark.

    Returns
    -------
    xarray.DataArray
        Dimensions ``("t", "channel")``. The last row is repeated at `duration`.
    """
    try:
        # Only titles and comments depend on the code page, and they are not used.
        lines, _ = read_lines(path, encoding, lenient=True)
        amplitudes, phases, decimal = _columns(lines, _row_numbers(lines))
        percent, degrees = (
            parse_column(column, decimal, grouped=False, advice="Correct the row.")[0]
            for column in (amplitudes, phases)
        )
        if (beyond := np.abs(percent) > _MOST_PERCENT).any():
            raise ValueError(
                f"{amplitudes.describe(int(beyond.argmax()))} is over 100. A row holds the "
                "amplitude in percent of the peak, then the phase in degrees."
            )
    except ValueError as error:
        raise ValueError(f"{os.fspath(path)}: {error}") from None
    if doubt := cut_short(phases, len(lines)):
        checks.warn(f"{os.fspath(path)}: {doubt}")
    field = peak * (percent / 100)[:, None] * np.column_stack([cosdg(degrees), sindg(degrees)])
    return xr.DataArray(
        np.vstack([field, field[-1]]),
        dims=("t", "channel"),
        coords={"t": np.linspace(0, duration, len(field) + 1), "channel": list(CHANNELS)},
    )


def write_shape(
    path: str | os.PathLike[str], samples: xr.DataArray, title: str | None, peak: float | None
) -> None:
    """Write held samples of the field as a shape.

    Parameters
    ----------
    path : str or path-like
        The file. If writing fails, an existing one is left whole.
    samples : xarray.DataArray
        Dimensions ``("t", "channel")`` and the attribute ``hold``. The last sample ends the pulse.
    title : str or None
        None is the file's name.
    peak : float or None
        The amplitude that 100 % stands for. None is the largest of the pulse.
    """
    if not isinstance(title, str | None):
        raise TypeError(f"title must be text, not {title!r:.80}.")
    field = _evenly_held_field(samples)
    largest = float(np.abs(field).max())
    if peak is None:
        peak = largest
    elif largest > peak * (1 + _ROUNDING):
        raise ValueError(
            f"The amplitude √(ux² + uy²) reaches {largest:.7g}, above peak={peak:.7g}, and a shape "
            "ends at 100 %. Raise peak=, or leave it out."
        )
    share = field / (peak or 1)
    percent = np.minimum(100 * np.abs(share), 100)
    # Rounded to the digits written first, so that no phase comes out as 360.
    degrees = np.where(percent > 0, np.angle(share, deg=True), 0) % 360
    degrees[degrees.round(4) == 360] = 0
    now = datetime.now()
    labels = {
        "TITLE": _as_value(os.path.basename(path) if title is None else title),
        "JCAMP-DX": "5.00 Bruker JCAMP library",
        "DATA TYPE": "Shape Data",
        "ORIGIN": "ensemble_ctrl",
        "OWNER": "<>",
        "DATE": f"{now:%Y/%m/%d}",
        "TIME": f"{now:%H:%M:%S}",
        "MINX": f"{percent.min():.6e}",
        "MAXX": f"{percent.max():.6e}",
        "MINY": f"{degrees.min():.6e}",
        "MAXY": f"{degrees.max():.6e}",
        "$SHAPE_EXMODE": "None",
        "$SHAPE_TOTROT": f"{0:.6e}",
        "$SHAPE_BWFAC": f"{0:.6e}",
        "$SHAPE_INTEGFAC": f"{abs(share.mean()):.6e}",
        "$SHAPE_MODE": "1",
        "$ENSEMBLE_CTRL_DURATION": repr(float(samples["t"][-1])),
        "$ENSEMBLE_CTRL_PEAK": repr(peak),
        "NPOINTS": str(len(field)),
        "XYPOINTS": "(XY..XY)",
    }
    with atomic_path(path) as temporary, temporary.open("w", encoding="utf-8", newline="") as file:
        file.writelines(f"##{label}= {value}\n" for label, value in labels.items())
        np.savetxt(file, np.column_stack([percent, degrees]), "%.6e", ", ")
        file.write("##END=\n")


def _row_numbers(lines: Sequence[str]) -> list[int]:
    """Return the lines that hold samples, having checked the labels around them."""
    labels = {number: _labelled(line) for number, line in enumerate(lines, 1)}
    opened, closed = _table_limits(lines, labels)
    rows = [k for k in range(opened + 1, closed) if not labels[k][0] and _content(lines[k - 1])]
    if not rows:
        raise ValueError(f"line {opened}: no rows of amplitude and phase follow ##XYPOINTS=.")
    for number in rows:
        _pair(lines, number)  # A stray line is a better message than the count that it spoils.
    for number, (label, count) in labels.items():
        # TopSpin 3.5 also uses this label to count how often the file was saved.
        is_count = label == "NPOINTS" and "modification sequence" not in lines[number - 1]
        if is_count and not re.fullmatch(rf"\+?0*{len(rows)}([.,]0*)?", count):
            raise ValueError(
                f"line {number}: NPOINTS is {quote(count)}, but lines {rows[0]} to {rows[-1]} "
                f"hold {len(rows)} rows. Unless the file is cut short or damaged, correct NPOINTS."
            )
    return rows


def _table_limits(lines: Sequence[str], labels: dict[int, tuple[str, str]]) -> tuple[int, int]:
    """Return the lines of ##XYPOINTS= and of ##END=, which may be the one after the last."""
    opened = closed = 0
    for number, line in enumerate(lines, 1):
        label, value = labels[number]
        where = f"line {number}: {quote(line.strip())}"
        if closed and (label == "XYPOINTS" or (_content(line) and _starts_with_number(line))):
            raise ValueError(f"{where} follows ##END= on line {closed}. Keep one shape to a file.")
        if _is_of_another_kind(label, value):
            raise ValueError(
                f"{where} marks a spectrum, a gradient or other data, not a pulse shape with "
                "rows of amplitude and phase under ##XYPOINTS= (XY..XY)."
            )
        if label == "XYPOINTS":
            if opened:
                raise ValueError(f"{where} repeats line {opened}. Keep one shape to a file.")
            opened = number
        elif label == "END" and opened:
            closed = closed or number
    if not opened:
        raise ValueError(_without_table(lines))
    return opened, closed or len(lines) + 1


def _labelled(line: str) -> tuple[str, str]:
    """Return a line's label and value, or empty text."""
    if not (match := _LABEL.match(line)):
        return "", ""
    # JCAMP-DX ignores the case of a label, and these characters in it.
    label = re.sub(r"[-\s/_]", "", match[1]).strip(_PADDING).upper()
    return label, _content(match[2])


def _content(line: str) -> str:
    return _COMMENT.split(line, maxsplit=1)[0].rstrip(_PADDING).strip()


def _starts_with_number(line: str) -> bool:
    return looks_like_number(re.split(r'[\s,;|"]', line.strip(_PADDING))[0])


def _is_of_another_kind(label: str, value: str) -> bool:
    if label == "DATATYPE":
        # Since version 3.5, TopSpin's shape tool saves a shape as "Parameter Values".
        return bool(value) and not re.search("shape|pulse|parameter", value, re.IGNORECASE)
    if label == "XYPOINTS":
        return not re.fullmatch(r"[\s(XY.…)]*", value, re.IGNORECASE)
    return label in ("XYDATA", "PEAKTABLE", "NTUPLES")


def _without_table(lines: Sequence[str]) -> str:
    filled = [number for number, line in enumerate(lines, 1) if line.strip()]
    if not filled:
        return "the file is empty."
    number = next((k for k in filled if _starts_with_number(lines[k - 1])), filled[-1])
    return (
        f"line {number}: {quote(lines[number - 1])} has no ##XYPOINTS= (XY..XY) above it, so "
        "this is no Bruker shape. Add that line above rows of amplitude and phase, or read a "
        "table of times and values with InputSignal.from_csv."
    )


def _pair(lines: Sequence[str], number: int) -> list[str]:
    # A comma beside a quote is never a decimal mark.
    text = re.sub('",|,"', ";", _content(lines[number - 1])).replace('"', "")
    cells = next((cells for mark in _SEPARATORS if len(cells := mark.split(text)) > 1), [text])
    if len(cells) != 2 or not any(map(looks_like_number, cells)):
        raise ValueError(
            f"line {number}: {quote(lines[number - 1])} is not an amplitude and a phase. "
            "Correct the row, or start a comment with $$."
        )
    return cells


def _columns(lines: Sequence[str], rows: list[int]) -> tuple[Column, Column, str]:
    """Return the amplitudes, the phases and their decimal mark."""
    cells = zip(*(_pair(lines, number) for number in rows), strict=True)
    amplitudes, phases = (
        Column(name, CELL_BREAK.join(column), rows)
        for name, column in zip(("'amplitude'", "'phase'"), cells, strict=True)
    )
    text = amplitudes.text + phases.text
    if "." in text or "," not in text:
        return amplitudes, phases, "."
    for number in rows:
        if re.fullmatch(r"[^\s,;|]*,[^\s,;|]*", _content(lines[number - 1])):
            raise ValueError(
                f"line {number}: {quote(lines[number - 1])} is one number, as the other rows "
                "have decimal commas. Add its phase."
            )
    return amplitudes, phases, ","


def _evenly_held_field(samples: xr.DataArray) -> NDArray[np.complex128]:
    """Return ux + i uy on each step, refusing what a shape cannot hold."""
    names, t = samples["channel"].values.tolist(), samples["t"].values
    if len(names) != 2:
        raise ValueError(
            f"A shape holds two channels, ux and uy, and this input has {len(names)}. Make one "
            "with InputSignal.from_samples(t, [ux, uy], 'zoh'), with zeros for a missing channel, "
            "or write this one with to_csv."
        )
    way_out = "Write input.resample(dt, hold='zoh') and verify that, or design with dt= and "
    way_out += "hold='zoh'."
    if (hold := samples.attrs.get("hold")) != "zoh":
        form = "joins its samples by straight lines" if hold else "is smooth"
        raise ValueError(f"A shape holds each sample for a step, and this input {form}. {way_out}")
    even, step = np.linspace(t[0], t[-1], len(t), retstep=True)
    if np.abs(t - even).max() > _UNEVENNESS * step:
        raise ValueError(
            f"A shape's steps are equal, and this input's run from {np.diff(t).min():.7g} to "
            f"{np.diff(t).max():.7g}. {way_out}"
        )
    if abs(t[0]) > _UNEVENNESS * step:
        raise ValueError(
            f"A shape starts at time zero, and this input at {t[0]:g}. Move it there with "
            "InputSignal.from_samples(t - t[0], input(t), 'zoh'), where t = input.breakpoints."
        )
    if set(names) == set(CHANNELS):
        samples = samples.sel(channel=list(CHANNELS))
    ux, uy = samples.transpose("channel", "t").values[:, :-1]
    return ux + 1j * uy


def _as_value(text: str) -> str:
    """Return text that stays on its line, and starts neither a label nor a comment."""
    printable = "".join(char if char.isprintable() else " " for char in text)
    return re.sub(r"([#$])(?=\1)", r"\1 ", " ".join(printable.split()))
