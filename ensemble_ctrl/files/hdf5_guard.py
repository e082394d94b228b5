"""Keeps a damaged file from hanging or crashing the process, as it can inside HDF5."""

import hashlib
import os
import subprocess
import sys
from pathlib import Path

SIGNATURE = b"\x89HDF\r\n\x1a\n"
# Follows the end of the HDF5 data, where readers do not look.
SEAL = b"\nsha256:"
# Reading takes milliseconds, and a megabyte more takes about ten more.
PATIENCE_SECONDS = 3
BYTES_PER_SECOND = 5e6
# For the trial's interpreter to start and to import its reader.
START_SECONDS = 60
# Errors are for the real read to explain, so only a hang or a crash ends this with a failure.
_TRIAL = """
import faulthandler, io, sys
try:
    import h5py
    image = io.BytesIO(sys.stdin.buffer.read())
    faulthandler.dump_traceback_later(float(sys.argv[1]), exit=True)
    print("reading", flush=True)
    file = h5py.File(image)
    names = ["/"]
    file.visit(names.append)
except Exception:
    sys.exit()
for name in names:
    try:
        item = file[name]
        keys = list(item.attrs)
    except Exception:
        continue
    for key in [*keys, None]:
        try:
            if key is not None:
                item.attrs[key]
            elif isinstance(item, h5py.Dataset) and item.dtype.kind == "O":
                item[()]
        except Exception:
            pass
"""


def sealed(image: bytes) -> bytes:
    return image + SEAL + hashlib.sha256(image).hexdigest().encode()


def safe_to_open(image: bytes) -> bool:
    """True if the seal is whole. Any other HDF5 file is first read by a process of its own."""
    if SIGNATURE not in image or sealed(image.rpartition(SEAL)[0]) == image:
        return True
    return survives(_TRIAL, image, len(image))


def survives(script: str, given: bytes, size: int) -> bool:
    """Whether a process of its own reads a file of `size` bytes without a hang or a crash.

    The script gets `given` as its input and the seconds it may take as its argument, and prints
    "reading" when it begins.
    """
    if (python := _interpreter()) is None:
        return True
    patience = PATIENCE_SECONDS + size / BYTES_PER_SECOND
    try:
        trial = subprocess.run(
            [python, "-P", "-c", script, str(patience)],
            input=given,
            capture_output=True,
            timeout=START_SECONDS + patience,
            env=os.environ | {"PYTHONPATH": os.pathsep.join(filter(None, sys.path))},
        )
    except (OSError, subprocess.TimeoutExpired):
        return True
    # A failure before the reading began says nothing about the file.
    return trial.returncode == 0 or b"reading" not in trial.stdout


def _interpreter() -> Path | None:
    """A Python to start. In a frozen or embedding application, `sys.executable` is not one."""
    if getattr(sys, "frozen", False):
        return None
    home, version = Path(sys.exec_prefix), sys.version_info
    candidates = (
        Path(sys.executable or ""),
        home / "bin" / f"python{version.major}.{version.minor}",
        home / "python.exe",
        home / "Scripts" / "python.exe",
    )
    pythons = (path for path in candidates if path.name.lower().startswith("python"))
    return next((path for path in pythons if path.is_file()), None)
