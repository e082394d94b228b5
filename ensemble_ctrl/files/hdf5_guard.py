"""Keeps a damaged file from hanging or crashing the process, as it can inside HDF5."""

import hashlib
import os
import subprocess
import sys
from contextlib import suppress

SIGNATURE = b"\x89HDF\r\n\x1a\n"
# Follows the end of the HDF5 data, where readers do not look.
SEAL = b"\nsha256:"
# Reading takes milliseconds, and a megabyte more takes about ten more.
PATIENCE_SECONDS = 3
BYTES_PER_SECOND = 5e6
# Errors are for the real read to explain, so only a hang or a crash ends this with a failure.
_TRIAL = """
import faulthandler, io, sys
try:
    import h5py
    image = io.BytesIO(sys.stdin.buffer.read())
    faulthandler.dump_traceback_later(float(sys.argv[1]), exit=True)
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
    patience = PATIENCE_SECONDS + len(image) / BYTES_PER_SECOND
    # A frozen application has no interpreter to start.
    if sys.executable and not getattr(sys, "frozen", False):
        with suppress(OSError):
            trial = subprocess.run(
                [sys.executable, "-P", "-c", _TRIAL, str(patience)],
                input=image,
                capture_output=True,
                env=os.environ | {"PYTHONPATH": os.pathsep.join(filter(None, sys.path))},
            )
            return trial.returncode == 0
    return True
