"""Write sampled channels for drives, spreadsheets and MATLAB."""

import csv
import os
import struct
import sys

import numpy as np
import scipy.io
import xarray as xr
from numpy.typing import NDArray

from ..atomic import atomic_path
from .headings import heading_for

# Data types and array classes of the level 5 MAT-file format.
_MI_INT8, _MI_INT32, _MI_UINT32, _MI_MATRIX, _MI_UTF16, _MI_UTF32 = 1, 5, 6, 14, 17, 18
_MX_CELL, _MX_CHAR = 1, 4


def write_csv(path: str | os.PathLike[str], samples: xr.DataArray) -> None:
    """Write samples as UTF-8 CSV: one header line, then a row per sample with the time first.

    Each number has the fewest digits that read back bit for bit. A name that could be taken
    for a formula, a number, the time or a name with a unit gets a leading apostrophe.

    Parameters
    ----------
    path : str or path-like
        The file. If writing fails, an existing one is left whole.
    samples : xarray.DataArray
        Dimensions ``("t", "channel")``, with ``t`` in seconds.
    """
    t, u, names = _unpack(samples)
    with atomic_path(path) as temporary, temporary.open("w", encoding="utf-8", newline="") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(["t", *map(heading_for, names)])
        writer.writerows(row.tolist() for row in np.column_stack([t, u]))


def write_mat(path: str | os.PathLike[str], samples: xr.DataArray) -> None:
    """Write samples as a level 5 MAT-file, ready for ``lsim(sys, u, t)``.

    The variables are ``t`` (a column), ``u`` (a row per sample) and ``channels`` (a cell array
    of names).

    Parameters
    ----------
    path : str or path-like
        The file. If writing fails, an existing one is left whole.
    samples : xarray.DataArray
        Dimensions ``("t", "channel")``, with ``t`` in seconds.
    """
    t, u, names = _unpack(samples)
    with atomic_path(path) as temporary, temporary.open("wb") as file:
        scipy.io.savemat(file, {"t": t[:, None], "u": u})
        file.write(_row_array(_MX_CELL, len(names), "channels", b"".join(map(_text, names))))


def _text(text: str) -> bytes:
    """Return a character array in units of one width.

    SciPy writes UTF-8 and counts characters, while Octave counts bytes and so cuts a name short.
    """
    wide = any(ord(char) > 0xFFFF for char in text)
    kind, bits = (_MI_UTF32, 32) if wide else (_MI_UTF16, 16)
    data = text.encode(f"utf-{bits}-{sys.byteorder[0]}e", "replace")
    return _row_array(_MX_CHAR, len(text), "", _element(kind, data))


def _row_array(array_class: int, length: int, name: str, content: bytes) -> bytes:
    flags = _element(_MI_UINT32, struct.pack("=II", array_class, 0))
    size = _element(_MI_INT32, struct.pack("=ii", min(length, 1), length))
    return _element(_MI_MATRIX, flags + size + _element(_MI_INT8, name.encode()) + content)


def _element(kind: int, data: bytes) -> bytes:
    return struct.pack("=II", kind, len(data)) + data + bytes(-len(data) % 8)


def _unpack(samples: xr.DataArray) -> tuple[NDArray[np.float64], NDArray[np.float64], list[str]]:
    """Return times, values and names, refusing what a drive must never be sent."""
    if np.iscomplexobj(samples):
        raise ValueError("The samples are complex. Export real and imaginary parts as channels.")
    t = np.asarray(samples["t"], dtype=np.float64)
    u = np.asarray(samples.transpose("t", "channel"), dtype=np.float64)
    names = [str(name) for name in samples["channel"].values]
    if not (np.isfinite(t).all() and np.isfinite(u).all()):
        raise ValueError("The samples hold NaN or infinity, so nothing was written.")
    if (t[1:] <= t[:-1]).any():
        raise ValueError("The times do not increase strictly, so nothing was written.")
    if len(set(names)) < len(names):
        raise ValueError(f"The channels need distinct names, not {names}.")
    return t, u, names
