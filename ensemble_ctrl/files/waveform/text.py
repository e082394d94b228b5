"""From the bytes of a waveform file to its lines of text."""

import codecs
import os

# Reading takes several times a file's size in memory. This much holds a million rows of
# twelve full-precision columns, and still fits on a laptop.
MAX_FILE_BYTES = 256 * 2**20

# What Western Windows programs write when they do not write Unicode.
LEGACY_ENCODING = "cp1252"

# Enough characters to show where the zero bytes of unmarked UTF-16 fall.
_PROBE_BYTES = 4096

# UTF-32 comes first because its little-endian mark begins with UTF-16's.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_OTHER_FORMATS = {
    b"PK\x03\x04": "a workbook or a zip archive",
    b"\xd0\xcf\x11\xe0": "an Excel workbook",
    b"\x1f\x8b": "a gzip archive",
    b"\x89HDF": "an HDF5 or netCDF file",
    b"\x93NUMPY": "a NumPy array file",
    b"MATLAB 5.0 MAT": "a MAT-file",
    b"MATLAB 7.3 MAT": "a MAT-file",
}


def read_lines(
    path: str | os.PathLike[str], encoding: str | None, *, lenient: bool = False
) -> tuple[list[str], bool]:
    """Read a text file of limited size.

    Parameters
    ----------
    path : str or path-like
        The file.
    encoding : str or None
        The encoding of a file without a byte-order mark; None detects it.
    lenient : bool
        Whether bytes of an unknown code page are replaced, for a reader that only needs numbers.

    Returns
    -------
    lines : list of str
        The lines without their endings, numbered as an editor numbers them.
    guessed : bool
        Whether the text was taken for `LEGACY_ENCODING` for want of evidence.
    """
    text, guessed = _decode(_read_bytes(path), encoding, lenient)
    # Old instruments end a file with Ctrl-Z, or pad it to a whole block.
    text = text.lstrip("\ufeff").rstrip("\x1a\0")
    if "\0" in text:
        line = len(_split_lines(text[: text.index("\0")]))
        raise ValueError(
            f"line {line} holds a zero byte, so the file is damaged or is not text. "
            "If it is text, name its encoding, as in encoding='utf-16-le'."
        )
    return _split_lines(text), guessed


def _read_bytes(path: str | os.PathLike[str]) -> bytes:
    with open(os.path.expanduser(path), "rb") as file:
        if os.fstat(file.fileno()).st_size <= MAX_FILE_BYTES:
            # A pipe reports no size, so the read is bounded too.
            data = file.read(MAX_FILE_BYTES + 1)
            if len(data) <= MAX_FILE_BYTES:
                return data
    raise ValueError(
        f"the file is larger than the limit of {MAX_FILE_BYTES // 2**20} MiB. Export fewer "
        "samples, or load the arrays yourself and use InputSignal.from_samples."
    )


def _decode(data: bytes, encoding: str | None, lenient: bool) -> tuple[str, bool]:
    for signature, kind in _OTHER_FORMATS.items():
        if data.startswith(signature):
            raise ValueError(f"this is {kind}, not text. Unpack it, or save it as plain text.")
    marked = next((name for mark, name in _MARKS.items() if data.startswith(mark)), None)
    known = marked or encoding or _unmarked_utf16(data)
    if known:
        return _decode_as(data, known), False
    try:
        return data.decode("utf-8"), False
    except UnicodeDecodeError:
        if lenient:
            return data.decode(LEGACY_ENCODING, "replace"), True
        return _decode_as(data, LEGACY_ENCODING), True


def _unmarked_utf16(data: bytes) -> str | None:
    """Digits and delimiters in UTF-16 have a zero in every other byte."""
    even, odd = data[:_PROBE_BYTES:2], data[1:_PROBE_BYTES:2]
    mostly_zero = tuple(2 * half.count(0) > len(half) for half in (even, odd))
    if mostly_zero == (False, True):
        return "utf-16-le"
    return "utf-16-be" if mostly_zero == (True, False) else None


def _decode_as(data: bytes, encoding: str) -> str:
    try:
        return data.decode(encoding)
    except LookupError:
        raise ValueError(
            f"encoding={encoding!r} is not a text encoding. Try 'utf-8' or 'cp1252'."
        ) from None
    except UnicodeDecodeError as error:
        line = len(_split_lines(data[: error.start].decode(encoding, "replace")))
        raise ValueError(
            f"line {line}: {data[error.start : error.end]!r} is not {encoding} text. Unless the "
            "file is damaged, name its encoding, as in encoding='cp1251' or encoding='shift_jis'."
        ) from None


def _split_lines(text: str) -> list[str]:
    # str.splitlines also breaks at characters that editors show inside a line.
    return text.replace("\r\n", "\n").replace("\r", "\n").split("\n")
